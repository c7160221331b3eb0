"""From the sweeps of a scan and of its empty scan to the channels that both measured."""

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.scans.noise import standard_deviation
from napari_microwave.io.scans.sweeps import (
    SAME_FREQUENCY,
    Sweep,
    listed,
    listed_pairs,
    same_frequencies,
)
from napari_microwave.survey.scan import Antennas, Scan

_DEAD = 1e-2  # a port's strongest channels, beside those of the median port


def assembled(sweep: Sweep, empty: Sweep | None, antennas: Antennas) -> Scan:
    """The channels and frequencies that both sweeps measured, between the table's antennas."""
    notes = [*sweep.notes]
    frequencies, values, ports = sweep.frequencies_ghz, sweep.values[None], sweep.ports
    if empty is not None:
        notes += [f"In the empty scan: {note}" for note in empty.notes if note not in sweep.notes]
        ports, columns = _shared_channels(sweep, empty)
        frequencies, values = _side_by_side(sweep, empty, columns, notes)
    measured = (values != 0).all(axis=0)  # (frequency, channel)
    # A frequency that most channels lack is dropped, and then each channel that has a gap.
    swept = measured.sum(axis=1) > measured.sum(axis=1).max() / 2
    if not swept.any():
        raise InputError("every value is zero, in it or in its empty scan. Measure it again.")
    if not swept.all():
        notes.append(
            f"{np.sum(~swept)} frequencies hold few values or none, and are left out: "
            f"{listed(f'{f:g}' for f in frequencies[~swept])} GHz."
        )
    frequencies, values, kept = frequencies[swept], values[:, swept], measured[swept].all(axis=0)
    _check_table(np.unique(ports[kept]), np.unique(ports), antennas, notes)
    if dead := _dead_ports(ports, np.abs(values).mean(axis=1) * kept):
        notes.append(
            f"{_ports(dead)}: next to no signal, so left out. Check the cable and the switch."
        )
    alive = ~np.isin(ports, dead).any(axis=1)
    notes += _missing(ports[alive], (values != 0).all(axis=1)[:, alive])
    kept &= alive
    if not kept.any():
        raise InputError("no channel has a value at every frequency. Measure it again.")
    order = np.argsort(antennas.ports)
    channels = order[np.searchsorted(antennas.ports, ports[kept], sorter=order)]
    values = values[:, :, kept]
    reference = None if empty is None else values[1]
    if (std := standard_deviation(sweep, empty, notes)) is not None:
        std = std[sweep.nearest(frequencies)][:, np.flatnonzero(kept)]
    plain = Antennas(antennas.ports, antennas.positions_mm, antennas.directions)
    return Scan(plain, frequencies, channels, values[0], reference, notes=tuple(notes), std=std)


def _missing(ports: np.ndarray, whole: np.ndarray) -> list[str]:
    """`whole` is (scan | empty scan, channel): whether it has a value at every frequency."""
    lost = ~whole.all(axis=0) & (ports[:, 0] != ports[:, 1])
    kept = {(a, b) for a, b in ports[whole.all(axis=0)].tolist() if a != b}
    if not any((b, a) in kept for a, b in kept):
        # A scan in one direction lacks nothing, by reciprocity.
        lost &= np.array([(b, a) not in kept for a, b in ports.tolist()], bool)
    places = {"": ~whole.any(axis=0)}
    if len(whole) == 2:
        places |= {" in the scan": whole[1], " in the empty scan": whole[0]}
    return [
        f"{count:,} channels are zero or missing{place}, and are left out: "
        f"{listed_pairs(ports[lost & there])}."
        for place, there in places.items()
        if (count := np.sum(lost & there))
    ]


def _ports(numbers: list[int]) -> str:
    return f"Port{'s' * (len(numbers) > 1)} {listed(numbers)}"


def _check_table(used: np.ndarray, named: np.ndarray, table: Antennas, notes: list[str]) -> None:
    if absent := np.setdiff1d(used, table.ports).tolist():
        hint = "Add a row for each."
        if np.isin(used, table.ports + 1).all():
            hint = "The table counts from 0: add 1 to its port numbers."
        elif np.isin(used + 1, table.ports).all():
            hint = "The scan counts from 0: take 1 from the table's port numbers."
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


def _shared_channels(sweep: Sweep, empty: Sweep) -> tuple[np.ndarray, np.ndarray]:
    """The scan's channels (channel, 2), then those that only the empty scan has; and for each
    its column in the empty scan, or -1."""
    ours, theirs = (
        {(a, b): k for k, (a, b) in enumerate(each.ports.tolist()) if each.values[:, k].any()}
        for each in (sweep, empty)
    )
    named = [(a, b) for a, b in sweep.ports.tolist()]
    known = {*named, *((b, a) for a, b in named)}
    pairs = named + [pair for pair in theirs if pair not in known and pair[0] != pair[1]]
    # By reciprocity, an empty scan that was measured only the other way serves as well.
    columns = np.array(
        [theirs.get((a, b), -1 if (b, a) in ours else theirs.get((b, a), -1)) for a, b in pairs]
    )
    counts = [len(np.unique(each.ports)) for each in (sweep, empty)]
    is_other_matrix = counts[0] != counts[1] and sweep.is_matrix and empty.is_matrix
    if is_other_matrix or not known & {(a, b) for a, b in empty.ports.tolist()}:
        raise InputError(
            f"it has {counts[0]} ports, and the other scan has {counts[1]} or other ones. "
            "Measure both with the same ports."
        )
    return np.array(pairs), columns


def _side_by_side(
    sweep: Sweep, empty: Sweep, columns: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Shared frequencies, and values (scan | empty scan, frequency, channel)."""
    values = np.pad(sweep.values, ((0, 0), (0, len(columns) - len(sweep.ports))))
    reference = np.where(columns >= 0, empty.values[:, columns], 0)
    first, second = sweep.frequencies_ghz, empty.frequencies_ghz
    if same_frequencies(first, second):
        return first, np.stack([values, reference])
    # The coarser sweep gives the frequencies, since the finer one interpolates better.
    low, high = max(first[0], second[0]), min(first[-1], second[-1])
    inside = [
        f[(f > low * (1 - SAME_FREQUENCY)) & (f < high * (1 + SAME_FREQUENCY))]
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
        [_resampled(first, values, shared), _resampled(second, reference, shared)]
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
