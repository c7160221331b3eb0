"""Spectra between numbered ports, before anything is known of the antennas."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.scans.parameters import without_placeholders

MOST_VALUES = 2**24  # frequencies times channels: 64 ports at 4,096 frequencies
LOWEST_GHZ, HIGHEST_GHZ = 0.01, 300.0  # of the top of a sweep
SAME_FREQUENCY = 1e-6  # relative
USUAL_OHMS = 50.0


@dataclass(frozen=True, eq=False)
class Sweep:
    frequencies_ghz: np.ndarray  # (frequency,), rising
    ports: np.ndarray  # (channel, transmitter | receiver): port numbers
    values: np.ndarray  # (frequency, channel), complex; an exact zero was not measured
    notes: tuple[str, ...] = ()
    is_matrix: bool = False  # one file's, which states how many ports there are
    # Both like `values`, where sweeps were repeated: how many each value is the mean of, and the
    # sum of their squared distances from it.
    counts: np.ndarray | None = None
    scatter: np.ndarray | None = None
    ohms: np.ndarray | None = None  # (port,), real: the reference impedances that a file states

    def nearest(self, frequencies_ghz: np.ndarray) -> np.ndarray:
        """The row that lies nearest to each of these frequencies."""
        rows = np.arange(len(self.frequencies_ghz))
        return np.rint(np.interp(frequencies_ghz, self.frequencies_ghz, rows)).astype(int)

    def with_channels(self, kept: np.ndarray) -> "Sweep":
        """`kept` is a mask (channel,), or indices."""
        counts, scatter = (None if a is None else a[:, kept] for a in (self.counts, self.scatter))
        ports, values = self.ports[kept], self.values[:, kept]
        return replace(self, ports=ports, values=values, counts=counts, scatter=scatter)

    def referred_to(self, ohms: Sequence[float]) -> "Sweep":
        """One file's matrices at other reference impedances (port,), if it states its own."""
        if self.ohms is None or np.array_equal(self.ohms, ohms):
            return self
        matrices = self.values.reshape(-1, len(ohms), len(ohms)).transpose(0, 2, 1)
        matrices = _renormalised(matrices, self.ohms, np.array(ohms))
        values = matrices.transpose(0, 2, 1).reshape(self.values.shape)
        return replace(self, values=values, ohms=np.array(ohms))

    def tallies(self) -> tuple[np.ndarray, np.ndarray]:
        """`counts` and `scatter`, also of a single sweep."""
        if self.counts is None or self.scatter is None:
            return (self.values != 0).astype(int), np.zeros(self.values.shape)
        return self.counts, self.scatter


class Trace(NamedTuple):
    """One S-parameter, as an analyser shows it."""

    receiver: int
    transmitter: int
    frequencies_ghz: np.ndarray  # (frequency,)
    values: np.ndarray  # (frequency,), complex


def check_count(values: int) -> None:
    if values > MOST_VALUES:
        raise InputError(
            f"it holds {values:,} values, over the limit of {MOST_VALUES:,}. "
            "Save fewer frequencies."
        )


def from_matrices(
    frequencies_ghz: np.ndarray,
    matrices: np.ndarray,
    notes: Sequence[str],
    numbers: np.ndarray | None = None,
    ohms: np.ndarray | None = None,
    waves: str = "power",
) -> Sweep:
    """`matrices` are S (frequency, receiver, transmitter) between the ports `numbers`, or 1, 2…

    `ohms` (frequency, port) are their reference impedances. Where those are complex, `waves` is
    scikit-rf's name for the definition of S.
    """
    count = matrices.shape[1]
    if ohms is not None:
        if not (ohms.real > 0).all():
            raise InputError("its reference impedance is not above 0. Correct that line.")
        if (ohms != ohms[0].real).any():
            matrices = _renormalised(matrices, ohms, USUAL_OHMS, waves)
            ohms = np.full((1, count), USUAL_OHMS)
        ohms = ohms[0].real
    if numbers is not None:
        order = np.argsort(numbers)
        matrices, numbers = matrices[:, order][:, :, order], numbers[order]
        ohms = None if ohms is None else ohms[order]
    rows = np.indices((count, count)).reshape(2, -1).T
    ports = rows + 1 if numbers is None else numbers[rows]
    values = matrices.transpose(0, 2, 1).reshape(len(matrices), -1)
    return checked(Sweep(frequencies_ghz, ports, values, tuple(notes), is_matrix=True, ohms=ohms))


def from_traces(
    traces: Sequence[Trace], notes: list[str], ohms: Mapping[int, np.ndarray] | None = None
) -> Sweep:
    """The traces of one parameter follow each other. `ohms` has each port's (frequency,), if any.

    A lone trace is S21 or S11, since the name of its file tells its antennas.
    """
    parts: dict[tuple[int, int], list[Trace]] = {}
    for trace in traces:
        parts.setdefault(trace[:2], []).append(trace)
    swept = {key: np.concatenate([t.frequencies_ghz for t in own]) for key, own in parts.items()}
    frequencies = swept[max(swept, key=lambda key: key[0] != key[1])]
    if others := [key for key in parts if not same_frequencies(swept[key], frequencies)]:
        names = listed(f"S{receiver},{sender}" for receiver, sender in others)
        notes.append(f"{names}: at other frequencies than its first transmission, so left out.")
    kept = [key for key in parts if key not in others]
    numbers, places = np.unique(kept, return_inverse=True)
    stated = np.transpose([ohms[port] for port in numbers]) if ohms else None
    check_count(len(frequencies) * len(numbers) ** 2)
    matrices = np.zeros((len(frequencies), len(numbers), len(numbers)), complex)
    for key, place in zip(kept, places.reshape(-1, 2), strict=True):
        matrices[:, *place] = np.concatenate([trace.values for trace in parts[key]])
    if len(kept) == 1:
        if kept[0][0] < kept[0][1]:
            matrices, stated = matrices[:, ::-1, ::-1], None if stated is None else stated[:, ::-1]
        numbers = np.arange(len(numbers)) + 1
    return from_matrices(frequencies, without_placeholders(matrices, notes), notes, numbers, stated)


def _renormalised(
    matrices: np.ndarray, old: np.ndarray, new: np.ndarray | float, waves: str = "power"
) -> np.ndarray:
    from skrf.network import renormalize_s  # slow to import

    old, new = (np.broadcast_to(ohms, matrices.shape[:2]).astype(complex) for ohms in (old, new))
    return np.where(matrices != 0, renormalize_s(matrices, old, new, "power", waves), 0)


def checked(sweep: Sweep) -> Sweep:
    """With rising frequencies, each once and above 0, and with zeros for what is not a number.

    Whole sweeps that follow each other are averaged.
    """
    written = sweep.frequencies_ghz
    frequencies, counts = np.unique(written, return_counts=True)
    if not len(frequencies) or not np.isfinite(frequencies).all() or frequencies[0] < 0:
        raise InputError(
            "its frequencies are missing, negative or not numbers. Save a sweep over frequency, "
            "not over time or power."
        )
    if not LOWEST_GHZ <= frequencies[-1] <= HIGHEST_GHZ:
        raise InputError(
            f"its frequencies end at {frequencies[-1]:.3g} GHz, which no microwave scanner uses. "
            "Correct the unit of frequency that it states; or if these are times, save the sweep "
            "over frequency."
        )
    values = np.where(np.isfinite(sweep.values), sweep.values, 0)
    order, first = np.argsort(written, kind="stable"), np.cumsum(counts) - counts
    whole, notes = counts.min(), list(sweep.notes)
    if (again := counts > whole).any():
        earlier, later = values[order[first[again]]], values[order[first[again] + whole]]
        share = np.linalg.norm(later - earlier) / (np.linalg.norm(earlier) or 1)
        # Segments of a sweep share their ends, which is worth no word if they agree there.
        if share > 0.05 or (again[1:] & again[:-1]).any():
            notes.append(
                f"{again.sum()} frequencies from {frequencies[again][0]:g} to "
                f"{frequencies[again][-1]:g} GHz come once more than the rest, as in overlapping "
                "segments or a second sweep that was cut short. The later values differ by "
                f"{100 * share:.0f} %, and are left out."
            )
    elif whole == 1 and len({*np.sign(np.diff(written))}) > 1:
        notes.append("Its frequencies start anew, as in a second sweep. They are sorted into one.")
    used = frequencies > 0
    one = replace(sweep, frequencies_ghz=frequencies[used], notes=tuple(notes))
    return averaged([replace(one, values=values[order[first[used] + k]]) for k in range(whole)])


def averaged(repeats: Sequence[Sweep]) -> Sweep:
    """The mean of sweeps of the same channels at the same frequencies."""
    if len(repeats) == 1:
        return repeats[0]
    values = np.array([sweep.values for sweep in repeats])
    counts, scatter = map(np.array, zip(*(sweep.tallies() for sweep in repeats), strict=True))
    mean = np.sum(counts * values, axis=0) / counts.sum(axis=0).clip(1)
    scatter = np.sum(scatter + counts * np.abs(values - mean) ** 2, axis=0)
    return replace(repeats[0], values=mean, counts=counts.sum(axis=0), scatter=scatter)


def joined(parts: Sequence[Sweep]) -> Sweep:
    """All channels of sweeps at the same frequencies. One that several measured is their mean.

    They took different paths through the switch, so their differences are not counted as noise.
    """
    ports, where = np.unique(np.vstack([p.ports for p in parts]), axis=0, return_inverse=True)

    def total(arrays: Iterable[np.ndarray]) -> np.ndarray:
        columns = np.hstack(list(arrays)).T
        sums = np.zeros((len(ports), columns.shape[1]), columns.dtype)
        np.add.at(sums, where.ravel(), columns)
        return sums.T

    paths = total((part.values != 0).astype(int) for part in parts).clip(1)
    sweep = Sweep(parts[0].frequencies_ghz, ports, total(part.values for part in parts) / paths)
    if all(part.counts is None for part in parts):
        return sweep
    counts, scatter = map(total, zip(*(part.tallies() for part in parts), strict=True))
    # Each path has spent one of its sweeps on a mean of its own.
    scatter *= (counts - 1).clip(0) / (counts - paths).clip(1)
    return replace(sweep, counts=counts, scatter=scatter)


def listed(numbers: Iterable[object], most: int = 12) -> str:
    words = [str(number) for number in numbers]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def listed_pairs(ports: np.ndarray) -> str:
    """`ports` is (channel, 2). A pair is named once, whichever way it was measured."""
    return listed((f"{a}–{b}" for a, b in np.unique(np.sort(ports, axis=1), axis=0)), 20)


def same_frequencies(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, SAME_FREQUENCY, 0)
