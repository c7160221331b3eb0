"""A sweep: the `Scan` that one file holds, between ports whose antennas are not known yet.

Every reader ends in `sweep_of`, `from_matrices` or `from_traces`. Those sort the frequencies,
average repeated sweeps, and write zero for whatever was not measured.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from numpy.linalg import norm

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, read_text
from napari_microwave.model.phantoms.tissues import listed
from napari_microwave.schema import require
from napari_microwave.survey.scan import USUAL_OHMS, Antennas, Scan

MOST_BYTES = 2**28  # 40 ports at 1,601 frequencies take about 100 MB
MOST_VALUES = 2**24  # frequencies times channels: 64 ports at 4,096 frequencies
LOWEST_GHZ, HIGHEST_GHZ = 0.01, 300.0  # of the top of a sweep
SAME_FREQUENCY = 1e-6  # relative
DOUBTFUL = 0.05  # the share by which two measurements of one thing may differ without a note
_FLOOR_DB = -150  # no analyser measures below it
_PLAIN_SIGNS = {"\x1a": "", "\ufeff": "", "\xa0": " ", "\N{MINUS SIGN}": "-"}
_FORMS = {
    "ri": "real and imaginary parts (RI)",
    "ma": "magnitudes and angles in degrees (MA)",
    "db": "decibels and angles in degrees (DB)",
}

# By receiver and transmitter: the parts of that S-parameter, each (GHz | value, frequency).
Traces = dict[tuple[int, int], list[np.ndarray]]


def sweep_of(
    ports: np.ndarray, frequencies_ghz: np.ndarray, values: np.ndarray, notes: Iterable[str] = ()
) -> Scan:
    """A sweep from `values` (frequency, channel) between `ports` (channel, transmitter | receiver).

    The frequencies may come in any order. Whole sweeps that follow each other are averaged, and
    0 Hz is left out.
    """
    frequencies, counts = np.unique(frequencies_ghz, return_counts=True)
    top = frequencies.max(initial=0)
    require(
        LOWEST_GHZ <= top <= HIGHEST_GHZ and frequencies[0] >= 0,
        f"its frequencies are negative or end at {top:.3g} GHz, which "
        "no microwave scanner uses. Correct the unit that it states; or if these are times or "
        "powers, save a sweep over frequency.",
    )
    values = np.where(np.isfinite(values), values, 0)[frequencies_ghz.argsort(kind="stable")]
    # Each frequency's first row, and the number of whole sweeps.
    first, whole = counts.cumsum() - counts, counts.min()
    used, again = frequencies > 0, counts > whole
    repeats = [_unplaced(ports, frequencies[used], values[first[used] + k]) for k in range(whole)]
    sweep = pooled(repeats, repeated=True).noting(*notes)
    earlier, later = values[first[again]], values[first[again] + whole]
    # Segments of a sweep share their ends, which is worth no word.
    if (share := norm(later - earlier) / (norm(earlier) or 1)) > DOUBTFUL:
        return sweep.noting(
            f"{again.sum()} frequencies from {frequencies[again][0]:g} to "
            f"{frequencies[again][-1]:g} GHz come once more than the rest, as in overlapping "
            "segments or a second sweep that was cut short. The later values differ by "
            f"{100 * share:.0f} %, and are left out."
        )
    return sweep


def from_matrices(
    frequencies_ghz: np.ndarray,
    matrices: np.ndarray,
    notes: list[str],
    numbers: Sequence[int] | None = None,
    ohms: np.ndarray | None = None,
    waves: str = "power",
) -> Scan:
    """A sweep from S (frequency, receiver, transmitter) between the ports `numbers`, or 1, 2, …

    `ohms` (frequency, port) are the reference impedances, if the file states any. Where they vary
    or are complex, S is converted to 50 Ω, and `waves` is scikit-rf's name for its definition.
    """
    ports = np.array(numbers or range(1, matrices.shape[1] + 1))
    order = ports.argsort()
    matrices = _without_placeholders(matrices, ports, notes)
    if ohms is not None:
        require((ohms.real > 0).all(), "its reference impedance is not above 0. Correct that.")
        if (ohms != ohms[0].real).any():
            matrices = _renormalised(matrices, ohms, USUAL_OHMS, waves)
            ohms = np.full(ohms.shape, USUAL_OHMS)
        ohms = ohms[0, order].real
    rows = np.array([*product(order, repeat=2)])  # (channel, transmitter | receiver)
    values = matrices.mT[:, *rows.T]
    return replace(sweep_of(ports[rows], frequencies_ghz, values, notes), ohms=ohms)


def from_traces(
    traces: Traces, notes: list[str], ohms: Mapping[int, np.ndarray] | None = None
) -> Scan:
    """A sweep from single S-parameters. `ohms` has each port's impedance (frequency,), if any.

    A lone trace becomes S21 or S11, since the name of its file tells its antennas.
    """
    whole = {key: np.hstack(parts) for key, parts in traces.items()}
    frequencies = whole[max(whole, key=lambda key: (key[0] != key[1], whole[key].size))][0].real
    kept = {key: s for key, (own, s) in whole.items() if same_frequencies(own.real, frequencies)}
    if others := listed(f"S{r},{t}" for r, t in whole if (r, t) not in kept):
        notes.append(f"{others}: at other frequencies than the rest, so left out.")
    numbers = list(dict.fromkeys(port for r, t in kept for port in (t, r)))
    check_count(len(frequencies) * len(numbers) ** 2)
    matrices = np.zeros((len(frequencies), len(numbers), len(numbers)), complex)
    for (r, t), values in kept.items():
        matrices[:, numbers.index(r), numbers.index(t)] = values
    stated = np.transpose([ohms[port] for port in numbers]) if ohms else None
    return from_matrices(frequencies, matrices, notes, numbers if len(kept) > 1 else None, stated)


def complex_values(
    first: np.ndarray, second: np.ndarray, form: str, is_s: bool = True
) -> np.ndarray:
    """Complex values from pairs of numbers in Touchstone's `form`: ri, ma or db.

    S-parameters are refused if they are plainly in another form, or have angles in radians.
    """
    telling = np.isfinite(first) & np.isfinite(second) & (second != 0)
    if is_s and telling.sum() >= 10:  # fewer can look like any form by chance
        _check_form(first[telling], second[telling], form)
    with np.errstate(all="ignore"):
        if form == "ri":
            return first + 1j * second
        return (10 ** (first / 20) if form == "db" else first) * np.exp(1j * np.radians(second))


def _check_form(first: np.ndarray, second: np.ndarray, form: str) -> None:
    """A passive network's parts lie within ±1, its levels below 0 dB, and its angles vary."""
    size, negative, seen = np.median(np.abs(first)), np.mean(first < 0), form
    span = np.ptp(second)
    if np.abs([first, second]).max() <= 1 and 0.1 < negative < 0.9:
        seen = "ri"
    elif span > 4 and not negative and size < min(np.median(np.abs(second)) / 5, 1):
        seen = "ma"
    elif span > 4 and first.max() < 1 and negative > 0.95 and size > 1:
        seen = "db"
    require(
        seen == form,
        f"it says that it holds {_FORMS[form]}, but its numbers are plainly {_FORMS[seen]}. "
        "Correct the line that says so.",
    )
    if form != "ri" and 5 < span < 6.3 and np.abs(second).max() < 6.3:  # just one turn
        raise InputError(
            "its angles are plainly in radians. Save degrees, or in a table add (rad) to their "
            "heading."
        )


def _without_placeholders(matrices: np.ndarray, ports: np.ndarray, notes: list[str]) -> np.ndarray:
    """S (frequency, receiver, transmitter), with zero for what an analyser did not measure.

    Analysers write a round level such as −200 dB for that, or one value such as 1 + 0j throughout.
    """
    matrices = np.where(np.isfinite(matrices), matrices, 0)
    levels = 20 * np.log10(np.where(matrices != 0, np.abs(matrices), 1))
    between, is_sweep = ~np.eye(len(ports), dtype=bool), len(matrices) > 2
    unmeasured = (levels < -199) & (np.abs(levels - levels.round(-1)) < 1e-5)
    unmeasured |= is_sweep & (np.ptp(levels, axis=0) < 1e-3) & (levels[0] < _FLOOR_DB)
    unmeasured |= (matrices == 1).all(axis=0) & (between | is_sweep)
    unmeasured |= is_sweep & between & (matrices == matrices[0]).all(axis=0) & (matrices[0] != 0)
    if unmeasured.any():
        pairs = ports[np.argwhere(unmeasured.any(axis=0))]
        names = (f"S{r}{',' * (len(ports) > 9)}{t}" for r, t in pairs)
        notes.append(
            f"{listed(names, 3)}: a constant {levels[unmeasured][0]:.0f} dB, which is an "
            'analyser\'s placeholder for "not measured", and is left out.'
        )
    return np.where(unmeasured, 0, matrices)


def referred_to(sweep: Scan, ohms: Sequence[float]) -> Scan:
    """One file's sweep at other reference impedances (port,), if it states its own."""
    if sweep.ohms is None or np.array_equal(sweep.ohms, ohms):
        return sweep
    matrices = sweep.values.reshape(-1, len(ohms), len(ohms)).mT
    values = _renormalised(matrices, sweep.ohms, ohms).mT
    return replace(sweep, values=values.reshape(sweep.values.shape), ohms=np.array(ohms))


def _renormalised(matrices: np.ndarray, old: Any, new: Any, waves: str = "power") -> np.ndarray:
    from skrf.network import renormalize_s  # slow to import

    old, new = (np.full(matrices.shape[:2], ohms, complex) for ohms in (old, new))
    return np.where(matrices != 0, renormalize_s(matrices, old, new, "power", waves), 0)


def renumbered(sweep: Scan, numbers: Mapping[int, int]) -> Scan:
    """A sweep with other port numbers, less the channels of ports that `numbers` does not map."""
    ports = np.array([numbers.get(port, -1) for port in sweep.antennas.ports])
    return replace(sweep, antennas=replace(sweep.antennas, ports=ports)).without_ports((-1,))


def pooled(parts: Sequence[Scan], *, repeated: bool = False) -> Scan:
    """All channels of sweeps at the same frequencies. One that several measured is their mean.

    If the sweeps are `repeated`, their scatter about that mean is kept, to give the noise. Other
    sweeps reach a channel by different paths through a switch, so their differences are no noise.
    """
    if len(parts) == 1:
        return parts[0]
    ports, column = np.unique(np.vstack([p.ports for p in parts]), axis=0, return_inverse=True)
    column = column.ravel()  # NumPy 2.0.0 gives it a second axis

    def total(array: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(array), len(ports)), array.dtype)
        np.add.at(sums.T, column, array.T)
        return sums

    values = np.hstack([part.values for part in parts])
    counts, scatter = np.dstack([repeats_of(part) for part in parts])
    weights = counts if repeated else np.sign(counts)
    mean = total(weights * values) / total(weights).clip(1)
    sweep = _unplaced(ports, parts[0].frequencies_ghz, mean)
    if repeated:
        scatter = total(scatter + counts * np.abs(values - mean[:, column]) ** 2)
    elif any(part.repeats is not None for part in parts):
        # Each path has spent one degree of freedom on a mean of its own.
        scatter = total(scatter) * (total(counts) - 1).clip(0) / total(counts - weights).clip(1)
    else:
        return sweep
    return replace(sweep, repeats=np.array([total(counts), scatter]))


def repeats_of(sweep: Scan) -> np.ndarray:
    """`Scan.repeats`, also of a single sweep."""
    if sweep.repeats is None:
        return np.array([sweep.values != 0, np.zeros(sweep.values.shape)])
    return sweep.repeats


def _unplaced(ports: np.ndarray, frequencies_ghz: np.ndarray, values: np.ndarray) -> Scan:
    numbers, rows = np.unique(ports, return_inverse=True)
    antennas = Antennas(numbers, np.full((len(numbers), 3), np.nan), None)
    return Scan(antennas, frequencies_ghz, rows, values)


def sweep_text(file: File, limit: int = MOST_BYTES) -> str:
    """A long text of numbers, with plain spaces and signs. Too many are refused before parsing."""
    text = read_text(file, limit)
    for odd, plain in _PLAIN_SIGNS.items():
        text = text.replace(odd, plain)
    require(text and not text.isspace(), "it is empty. Save or download it again.")
    if len(text) > 4 * MOST_VALUES:  # a value takes at least two digits and two gaps
        check_count(re.subn(r"[^\s,;]+", "", text, count=2 * MOST_VALUES + 2)[1] // 2)
    return text


def check_count(values: int) -> None:
    """Refuses a scan of too many complex values."""
    if values > MOST_VALUES:
        raise InputError(f"it is over the limit of {MOST_VALUES:,} values. Save fewer frequencies.")


def same_frequencies(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sweeps have the same frequencies, as far as files round them."""
    return first.shape == second.shape and np.allclose(first, second, SAME_FREQUENCY, 0)
