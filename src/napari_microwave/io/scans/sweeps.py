"""Spectra between numbered ports, before anything is known of the antennas."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.survey.scan import Antennas, Scan

MOST_VALUES = 2**24  # frequencies times channels: 64 ports at 4,096 frequencies
LOWEST_GHZ, HIGHEST_GHZ = 0.01, 300.0  # of the top of a sweep
_SAME_FREQUENCY = 1e-6  # relative
_DEAD = 1e-2  # a port's strongest channels, beside those of the median port


@dataclass(frozen=True, eq=False)
class Sweep:
    frequencies_ghz: np.ndarray  # (frequency,), rising
    ports: np.ndarray  # (channel, transmitter | receiver): port numbers
    values: np.ndarray  # (frequency, channel), complex; an exact zero was not measured
    notes: tuple[str, ...] = ()


def check_count(values: int) -> None:
    if values > MOST_VALUES:
        raise InputError(
            f"it holds {values:,} values, over the limit of {MOST_VALUES:,}. "
            "Save fewer frequencies."
        )


def checked(sweep: Sweep) -> Sweep:
    """With rising frequencies, each once and above 0, and with zeros for what is not a number."""
    frequencies, first = np.unique(sweep.frequencies_ghz, return_index=True)
    if not len(frequencies) or not np.isfinite(frequencies).all() or frequencies[0] < 0:
        raise InputError("its frequencies are missing, negative or not numbers. Save it again.")
    if not LOWEST_GHZ <= frequencies[-1] <= HIGHEST_GHZ:
        raise InputError(
            f"its frequencies end at {frequencies[-1]:.3g} GHz, which no microwave scanner uses. "
            "Correct the unit of frequency that it states."
        )
    # Segments of a sweep share their ends, but a whole second sweep is another measurement.
    if len(frequencies) <= len(sweep.frequencies_ghz) / 2:
        raise InputError("it holds each frequency more than once. Save one sweep in a file.")
    values = sweep.values[first[frequencies > 0]]
    values[~np.isfinite(values)] = 0
    return replace(sweep, frequencies_ghz=frequencies[frequencies > 0], values=values)


def assembled(sweep: Sweep, empty: Sweep | None, antennas: Antennas) -> Scan:
    """The channels and frequencies that both sweeps measured, between the table's antennas."""
    notes = [*sweep.notes, *(empty.notes if empty else ())]
    frequencies, values, ports = sweep.frequencies_ghz, sweep.values[None], sweep.ports
    if empty is not None:
        frequencies, values = _side_by_side(sweep, empty, notes)
    measured = (values != 0).all(axis=0)  # (frequency, channel)
    # A frequency that most channels lack is dropped, and then each channel that has a gap.
    swept = measured.sum(axis=1) > measured.sum(axis=1).max() / 2
    if not swept.any():
        raise InputError("every value is zero, in it or in its empty scan. Measure it again.")
    if not swept.all():
        notes.append(f"{np.sum(~swept)} frequencies hold few values or none, and are left out.")
    frequencies, values, kept = frequencies[swept], values[:, swept], measured[swept].all(axis=0)
    _check_table(np.unique(ports[kept]), np.unique(ports), antennas, notes)
    if dead := _dead_ports(ports, np.abs(values).mean(axis=1) * kept):
        notes.append(
            f"{_ports(dead)}: next to no signal, so left out. Check the cable and the switch."
        )
    alive = ~np.isin(ports, dead).any(axis=1)
    if missing := np.sum(alive & ~kept & (ports[:, 0] != ports[:, 1])):
        notes.append(f"{missing:,} channels are zero or missing, and are left out.")
    kept &= alive
    if not kept.any():
        raise InputError("no channel has a value at every frequency. Measure it again.")
    order = np.argsort(antennas.ports)
    channels = order[np.searchsorted(antennas.ports, ports[kept], sorter=order)]
    values = values[:, :, kept]
    reference = None if empty is None else values[1]
    return Scan(antennas, frequencies, channels, values[0], reference, notes=tuple(notes))


def listed(numbers: Iterable[object], most: int = 12) -> str:
    words = [str(number) for number in numbers]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if words[most:] else "")


def same_frequencies(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, _SAME_FREQUENCY, 0)


def _ports(numbers: list[int]) -> str:
    return f"Port{'s' * (len(numbers) > 1)} {listed(numbers)}"


def _check_table(used: np.ndarray, named: np.ndarray, table: Antennas, notes: list[str]) -> None:
    if absent := np.setdiff1d(used, table.ports).tolist():
        hint = "Add a row for each."
        if np.isin(used, table.ports + 1).all():
            hint = "The table counts from 0: add 1 to its port numbers."
        raise InputError(f"the antenna table has no row for port {listed(absent)}. {hint}")
    if spare := np.setdiff1d(table.ports, named).tolist():
        notes.append(f"{_ports(spare)}: in the antenna table, but not in the scan.")


def _dead_ports(ports: np.ndarray, sizes: np.ndarray) -> list[int]:
    """`sizes` is (scan | empty scan, channel). A port that is dead in either is of no use."""
    between = ports[:, 0] != ports[:, 1]
    if not sizes[:, between].any():
        return []
    numbers, rows = np.unique(ports[between], return_inverse=True)
    dead = np.zeros(len(numbers), bool)
    for size in sizes[:, between]:
        strongest = np.zeros(len(numbers))
        np.maximum.at(strongest, rows.reshape(-1, 2), size[:, None])
        # With one transmitter, a weak receiver may only be a distant one.
        has_neighbours = np.bincount(rows.ravel(), np.repeat(size > 0, 2)) >= len(numbers) / 2
        weak = strongest < _DEAD * np.median(strongest[strongest > 0])
        dead |= (strongest == 0) | (weak & has_neighbours)
    return numbers[dead].tolist()


def _side_by_side(sweep: Sweep, empty: Sweep, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Shared frequencies, and values (scan | empty scan, frequency, channel of `sweep`)."""
    columns = {pair: column for column, pair in enumerate(map(tuple, empty.ports.tolist()))}
    found = np.array([columns.get(pair, -1) for pair in map(tuple, sweep.ports.tolist())])
    ours, theirs = np.unique(sweep.ports), np.unique(empty.ports)
    if (found < 0).all() or (len(ours) != len(theirs) and len(columns) == len(theirs) ** 2):
        raise InputError(
            f"it has {len(ours)} ports, and the other scan has {len(theirs)} or other ones. "
            "Measure both with the same ports."
        )
    reference = np.where(found >= 0, empty.values[:, found], 0)
    first, second = sweep.frequencies_ghz, empty.frequencies_ghz
    if same_frequencies(first, second):
        return first, np.stack([sweep.values, reference])
    # The coarser sweep gives the frequencies, since the finer one interpolates better.
    low, high = max(first[0], second[0]), min(first[-1], second[-1])
    inside = [
        f[(f > low * (1 - _SAME_FREQUENCY)) & (f < high * (1 + _SAME_FREQUENCY))]
        for f in (first, second)
    ]
    shared = min(inside, key=len)
    if not len(shared):
        raise InputError(
            f"it runs from {first[0]:g} to {first[-1]:g} GHz, and the other scan from "
            f"{second[0]:g} to {second[-1]:g} GHz. Measure both over the same band."
        )
    notes.append(
        f"The two scans have different frequencies. {len(shared)} from {shared[0]:g} to "
        f"{shared[-1]:g} GHz are used, interpolated where one scan lacks them."
    )
    return shared, np.stack(
        [_resampled(first, sweep.values, shared), _resampled(second, reference, shared)]
    )


def _resampled(frequencies: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # slow to import

    nearest = np.rint(np.interp(wanted, frequencies, np.arange(len(frequencies)))).astype(int)
    if same_frequencies(frequencies[nearest], wanted):
        return values[nearest]
    # Cables turn the phase quickly, so each channel's delay is taken out while interpolating.
    steps = np.diff(frequencies)
    usual = np.isclose(steps, np.sort(steps)[len(steps) // 2], rtol=0.05)
    turns = np.sum((values[1:] * values[:-1].conj())[usual], axis=0)
    # A delay is positive, which settles the whole turns up to one in a step.
    slope = ((np.angle(turns) - np.pi / 8) % (-2 * np.pi) + np.pi / 8) / steps[usual].mean()
    slow = CubicSpline(frequencies, values * np.exp(-1j * np.outer(frequencies, slope)))(wanted)
    return slow * np.exp(1j * np.outer(wanted, slope)) * (values != 0).all(axis=0)
