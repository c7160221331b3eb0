"""From the sweeps of an object, of the empty scanner and of a known object to one `Scan`.

It keeps the channels and frequencies that all of them measured. Whatever it leaves out or has to
assume becomes a note.
"""

from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from statistics import median_high
from typing import Any, TypeVar

import numpy as np
from numpy.linalg import norm

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.scans.sweeps import DOUBTFUL, SAME_FREQUENCY, repeats_of, same_frequencies
from napari_microwave.model.phantoms.tissues import listed
from napari_microwave.schema import require
from napari_microwave.survey.scan import Antennas, Scan

SCAN, EMPTY, KNOWN = "scan", "empty scan", "known object's scan"  # the roles of sweeps
_DEAD = 1e-2  # a port's strongest channel, beside that of the median port
_UNLIKE = 0.3  # the spread of repeats, as a share of their signal, beyond which they are none
_OUTLIER = 5  # a channel's spread, beside the median channel's
_DEGREES = 8  # of freedom in each variance: with fewer, some would be near zero by chance
_Read = TypeVar("_Read")


@dataclass(frozen=True)
class Companions:
    """What the user gives beside a scan: paths, or the objects that `open_measurements` takes.

    The reader of a format gets `antennas` as an `AntennaTable`, and `scanner` as a `Scanner`.
    """

    empty: Any = None
    antennas: Any = None
    known: Any = None  # the scan of the `known_object`
    known_object: Any = None
    scanner: Any = None
    liquid: Any = None
    polarisation: Any = None  # TM or TE, for a 2D file that does not say
    found: Any = ()  # sentences for the user: which of them were found beside the scan

    def scans(self, source: object) -> dict[str, Any]:
        """A scan, and those that calibrate it, by their roles."""
        roles = {SCAN: source, EMPTY: self.empty, KNOWN: self.known}
        return {role: each for role, each in roles.items() if each is not None or role == SCAN}


def for_each(read: Callable[[Any], _Read], scans: Mapping[str, Any]) -> dict[str, _Read]:
    """`read` of each role's scan. A message names the role, unless the scan itself is at fault."""
    found = {}
    for role, scan in scans.items():
        with nullcontext() if role == SCAN else naming(f"its {role}"):
            found[role] = read(scan)
    return found


def assembled(sweeps: Mapping[str, Scan], antennas: Antennas, said: Iterable[str] = ()) -> Scan:
    """One scan between `antennas`, from the sweeps of each role. Its notes begin with `said`."""
    scan, notes = sweeps[SCAN], [*said, *sweeps[SCAN].notes]
    for role, sweep in sweeps.items():
        notes += [f"In the {role}: {note}" for note in sweep.notes if note not in scan.notes]
    ports, columns = _matched_channels(sweeps)
    frequencies = _shared_frequencies(sweeps, notes)
    # (role, frequency, channel)
    values: Any = np.array([_resampled(sweeps[r], columns[r], frequencies) for r in sweeps])
    # First the frequencies that most channels have, and then the channels that have all those.
    counts = values.all(axis=0).sum(axis=1)
    require(counts.any(), "every value is zero, or the scans have other ports. Measure all alike.")
    if not (swept := counts > counts.max() / 2).all():
        notes.append(f"{listed(frequencies[~swept])} GHz: few values or none, so left out.")
    frequencies, values = frequencies[swept], values[:, swept]
    whole = values.all(axis=1)  # (role, channel)
    kept = whole.all(axis=0)
    _require_antennas(ports[kept], antennas.ports)
    if spare := listed(np.setdiff1d(antennas.ports, ports)):
        notes.append(f"Port {spare}: in the antenna table, but not in the scan.")
    if dead := _dead_ports(ports, np.abs(values).mean(axis=1) * kept):
        notes.append(f"Port {listed(dead)}: next to no signal, so left out. Check its cable.")
    alive = ~np.isin(ports, dead).any(axis=1)
    notes += _missing(ports[alive], whole[:, alive], sweeps)
    kept &= alive
    require(kept.any(), "no channel has a value at every frequency. Measure it again.")

    def picked(role: str, array: np.ndarray) -> np.ndarray:
        return array[_nearest(sweeps[role], frequencies)][:, columns[role][kept]]

    # One analyser is as noisy in all sweeps, so the first that was repeated tells the noise.
    spreads = {role: _noise(sweep, role, notes) for role, sweep in sweeps.items()}
    noise = [picked(role, each) for role, each in spreads.items() if each is not None]
    std = noise[0] / np.sqrt(picked(SCAN, repeats_of(scan)[0]).clip(1)) if noise else None
    order = antennas.ports.argsort()
    channels = order[antennas.ports[order].searchsorted(ports[kept])]
    placed = Antennas(antennas.ports, antennas.positions_mm, antennas.directions)
    # Without an empty scan, the known object's takes its place.
    arrays = dict(zip(("values", "empty", "known"), values[:, :, kept], strict=False))
    return Scan(placed, frequencies, channels, notes=tuple(notes), std=std, **arrays)


def _matched_channels(sweeps: Mapping[str, Scan]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The ports (channel, 2) of all channels, and their columns (channel,) in each sweep, or −1.

    The scan's channels come first. By reciprocity, a reference that was measured only the other
    way serves as well.
    """
    measured = {
        role: {(a, b): k for k, (a, b) in enumerate(each.ports.tolist()) if each.values[:, k].any()}
        for role, each in sweeps.items()
    }
    pairs = dict.fromkeys(map(tuple, sweeps[SCAN].ports.tolist()))
    for own in measured.values():
        pairs |= {(a, b): None for a, b in own if a != b and (b, a) not in pairs}
    columns = {}
    for role, own in measured.items():
        mirrored = {(b, a): k for (a, b), k in own.items() if (a, b) not in measured[SCAN]} | own
        columns[role] = np.array([mirrored.get(pair, -1) for pair in pairs])
    return np.array(list(pairs)), columns


def _shared_frequencies(sweeps: Mapping[str, Scan], notes: list[str]) -> np.ndarray:
    """The coarsest sweep's frequencies within all bands, since a finer one interpolates better."""
    swept = [sweep.frequencies_ghz for sweep in sweeps.values()]
    if all(same_frequencies(swept[0], each) for each in swept):
        return swept[0]
    low, high = max(f[0] for f in swept), min(f[-1] for f in swept)
    band = low * (1 - SAME_FREQUENCY), high * (1 + SAME_FREQUENCY)
    shared = min((sweep.in_band(band).frequencies_ghz for sweep in sweeps.values()), key=len)
    if not len(shared):
        bands = listed(f"from {f[0]:g} to {f[-1]:g} GHz" for f in swept)
        raise InputError(f"the scans run {bands}. Measure all over the same band.")
    notes.append(
        f"The scans have different frequencies. {len(shared)} from {shared[0]:g} to "
        f"{shared[-1]:g} GHz are used, interpolated where one scan lacks them."
    )
    return shared


def _nearest(sweep: Scan, frequencies: np.ndarray) -> np.ndarray:
    """The sweep's row that lies nearest to each frequency."""
    rows = np.arange(len(sweep.values))
    return np.rint(np.interp(frequencies, sweep.frequencies_ghz, rows)).astype(int)


def _resampled(sweep: Scan, columns: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(frequency, channel): a sweep's values in these columns, at the `wanted` frequencies.

    Cables turn the phase quickly, so each channel's delay is taken out while it is interpolated.
    """
    values, frequencies = np.where(columns >= 0, sweep.values[:, columns], 0), sweep.frequencies_ghz
    if same_frequencies(frequencies[nearest := _nearest(sweep, wanted)], wanted):
        return values[nearest]
    from scipy.interpolate import CubicSpline  # slow to import

    steps = np.diff(frequencies)
    usual = np.isclose(steps, median_high(steps), rtol=0.05)
    turns = (values[1:] * values[:-1].conj())[usual].sum(axis=0)
    # A delay is positive, which settles the whole turns up to one in a step.
    slope = ((np.angle(turns) - np.pi / 8) % (-2 * np.pi) + np.pi / 8) / steps[usual].mean()
    slow = CubicSpline(frequencies, values * np.exp(-1j * np.outer(frequencies, slope)))(wanted)
    return slow * np.exp(1j * np.outer(wanted, slope)) * values.all(axis=0)


def _require_antennas(used: np.ndarray, known: np.ndarray) -> None:
    """Each port that is `used` must be among those that are `known` to the antenna table."""
    if absent := listed(np.setdiff1d(used, known)):
        hint = "Add a row for each."
        if np.isin(used - 1, known).all():
            hint = "The table counts from 0: add 1 to its port numbers."
        elif np.isin(used + 1, known).all():
            hint = "The scan counts from 0: take 1 from the table's port numbers."
        raise InputError(f"the antenna table has no row for port {absent}. {hint}")


def _dead_ports(ports: np.ndarray, sizes: np.ndarray) -> list[int]:
    """The ports whose transmissions all but vanish in any sweep. `sizes` is (role, channel)."""
    between = np.not_equal(*ports.T)
    if not (sizes := sizes[:, between]).any():
        return []
    numbers, rows = np.unique(ports[between], return_inverse=True)
    strongest = np.zeros((len(numbers), len(sizes)))
    np.maximum.at(strongest, rows, sizes.T[:, None])
    weak = (strongest < _DEAD * np.median(strongest[strongest.any(axis=1)], axis=0)).any(axis=1)
    # A port with few partners, such as one of many round one transmitter, may only be distant.
    partners = np.bincount(rows.ravel(), np.repeat(sizes[0] > 0, 2))
    has_neighbours = partners >= max(partners.max() / 2, min(len(numbers) / 2, 4))
    return numbers[(partners == 0) | (weak & has_neighbours)].tolist()


def _missing(ports: np.ndarray, whole: np.ndarray, roles: Iterable[str]) -> list[str]:
    """Notes on the transmissions that are left out. `whole` (role, channel) marks the complete."""
    between = np.not_equal(*ports.T)
    lost = between & ~whole.all(axis=0)
    kept = {*map(tuple, ports[between & ~lost].tolist())}
    if not any((b, a) in kept for a, b in kept):
        # A scan in one direction lacks nothing, by reciprocity.
        lost &= [(b, a) not in kept for a, b in ports.tolist()]
    places = {"": lost & ~whole.any(axis=0)}
    for role, own in zip(roles, whole, strict=True):
        places[f" in the {role}"] = lost & ~own & ~places[""]
    return [
        f"{there.sum():,} channels are zero or missing{place}, and are left out: "
        f"{_listed_pairs(ports[there])}."
        for place, there in places.items()
        if there.any()
    ]


def _noise(sweep: Scan, role: str, notes: list[str]) -> np.ndarray | None:
    """(frequency, channel): the standard deviation of a single sweep, if the repeats tell it."""
    if sweep.repeats is None:
        return sweep.std
    from scipy.ndimage import convolve1d  # slow to import

    degrees, scatter = (sweep.repeats[0] - 1).clip(0), sweep.repeats[1]
    spread = np.sqrt(scatter.sum(axis=0) / degrees.sum(axis=0).clip(1))
    signal = np.sqrt(np.mean(np.abs(sweep.values) ** 2, axis=0))
    # Reflections are far stronger, so they count only where nothing else was measured.
    between = (signal > 0) & np.not_equal(*sweep.ports.T)
    used, varied = between if between.any() else signal > 0, spread > 1e-12 * signal
    known = used & varied
    share = norm(spread[known]) / (norm(signal[known]) or 1)
    differ = f"repeated sweeps of the {role} differ by {100 * share:.0f} % of their mean"
    if share > _UNLIKE:
        worst = _listed_pairs(sweep.ports[known & (spread > _UNLIKE * signal)])
        raise InputError(f"{differ}, at the ports {worst}, so they are not the same measurement.")
    if known.sum() < used.sum() / 2:
        notes.append(f"Most channels of the {role} have no repeats that differ, so tell no noise.")
        return None
    usual = np.median(spread[known])
    is_odd = known & (spread > DOUBTFUL * signal) & (spread > _OUTLIER * usual)
    if odd := _listed_pairs(sweep.ports[is_odd]):
        notes.append(f"The repeats of the {role} disagree at the ports {odd}. Check those files.")
    elif share > DOUBTFUL:
        notes.append(f"The {differ}. They are averaged all the same: check that nothing moved.")
    # Noise changes slowly along a sweep, so neighbouring frequencies make up for few repeats.
    window = np.ones(int(np.ceil(_DEGREES / np.median(degrees[:, known]).clip(1))) | 1)
    scatter, degrees = convolve1d([scatter, degrees], window, axis=1)
    variance = varied * scatter / degrees.clip(1)
    typical = np.median(variance[:, known], axis=1, keepdims=True)
    return np.sqrt(np.select([variance > 0, typical > 0], [variance, typical], usual**2))


def _listed_pairs(ports: np.ndarray) -> str:
    """Channels (channel, 2) in a sentence. A pair is named once, whichever way it was measured."""
    return listed((f"{a}–{b}" for a, b in np.unique(np.sort(ports), axis=0)), 20)
