"""Faults of a scan between antennas. One is named where undoing it explains the data far better."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from napari_microwave.experiment.fields import scaled_omega
from napari_microwave.experiment.materials import Debye
from napari_microwave.experiment.scan import Scan
from napari_microwave.experiment.scene import Scene
from napari_microwave.inversion.empty_fit import EmptyFit, lossy, modelled_channels
from napari_microwave.settings import Settings

FEWEST_PAIRS = {3: 45, 2: 21}  # by dimensions: those of 10 and of 7 antennas
SMALLEST_MM = 30.0  # across an array
_CLOSE, _POOR = 0.03, 0.4  # misfits of an empty scan
_BETTER = 0.6  # of the misfit
_FREQUENCIES, _MOST_ANTENNAS, _SUSPECTS = 4, 64, 6
_LONGEST_DELAY_NS = 0.12  # between neighbours, that an object may cause


def scan_findings(scan: Scan, scene: Scene, liquid: Debye, settings: Settings) -> Iterator[str]:
    if absent := sorted({*settings.ports_off} - {*scan.antennas.ports.tolist()}):
        yield f"`ports_off` names port {_listed(absent)}, which the scan does not have."
    scan = scan.without_ports(settings.ports_off)
    scan = scan.with_channels(scan.channels[:, 0] != scan.channels[:, 1])
    pairs = len(np.unique(np.sort(scan.channels, axis=1), axis=0))
    if pairs < (fewest := FEWEST_PAIRS[2 if scan.flat else 3]):
        yield (
            f"Only {pairs} pairs of antennas are measured, too few for an image: many objects fit "
            f"them. Measure at least {fewest}, and better hundreds."
        )
    if not pairs:
        return
    if (span := np.ptp(scan.antennas.positions_mm, axis=0).max()) < SMALLEST_MM:
        yield (
            f"The antennas span only {span:.3g} mm. If their table is in cm or inches, state that "
            "in its headings, as in x_cm."
        )
    if scan.empty is None or scan.antennas.directions is None:
        return
    if np.allclose(scan.values, scan.empty, rtol=1e-5, atol=0):
        yield "The scan and the empty scan are identical, so nothing is there. Check both files."
    low, high = settings.band_ghz or (0, np.inf)
    if (band := (scan.frequencies_ghz >= low) & (scan.frequencies_ghz <= high)).any():
        scan = _at(scan, np.flatnonzero(band))
    if not (scan.values.any() and np.any(scan.empty)):
        yield "The scan or the empty scan is zero throughout. Measure it again."
        return
    # The lower half of the band is where a dipole models an antenna best.
    count = len(scan.frequencies_ghz)
    few = _at(scan, np.unique(np.linspace(count // 8, count // 2, _FREQUENCIES).astype(int)))
    few = _thinned(few.with_channels(modelled_channels(few)))
    assert few.empty is not None
    at_few = scene.background * liquid.at(scaled_omega(few.frequencies_ghz, scene))
    if len(few.channels):
        yield from _of_the_model(EmptyFit(few, at_few).of(few.empty), few.values, scene)
    yield from _between_scans(scan)


def _at(scan: Scan, rows: np.ndarray) -> Scan:
    assert scan.empty is not None
    frequencies = scan.frequencies_ghz[rows]
    return replace(
        scan, frequencies_ghz=frequencies, values=scan.values[rows], empty=scan.empty[rows]
    )


def _thinned(scan: Scan) -> Scan:
    """Without spare antennas, and with only some of a large array's."""
    kept = np.ones(len(scan.channels), bool)
    for ends in scan.channels.T:
        used = np.unique(ends)
        kept &= np.isin(ends, used[:: 1 + (len(used) - 1) // _MOST_ANTENNAS or 1])
    scan = scan.with_channels(kept) if scan.calibration == "ports" else scan
    used, channels = np.unique(scan.channels, return_inverse=True)
    rows = {name: values[used] for name, values in vars(scan.antennas).items()}
    return replace(scan, antennas=replace(scan.antennas, **rows), channels=channels.reshape(-1, 2))


def _of_the_model(empty: EmptyFit, values: np.ndarray, scene: Scene) -> Iterator[str]:
    """`values` are those of the scan itself."""
    best, found = empty, []
    if empty.misfit > _CLOSE:
        for fit, sentence in _mix_ups(empty, values):
            if fit.misfit < min(_BETTER * empty.misfit, _POOR, best.misfit):
                best, found = fit, [sentence]
    if best.misfit > _CLOSE:
        best, found = _with_its_liquid(best, found, scene)
    yield from found
    if empty.scan.calibration == "opposite":
        return  # a horn departs from a dipole, and its calibration allows for that
    best, of_ports = _ports_of_the_empty_scan(best)
    yield from of_ports
    if best.misfit > _POOR:
        yield (
            f"Dipoles in this liquid leave {min(best.misfit, 1):.0%} of the empty scan "
            "unexplained, so the calibration cannot be trusted. Check the table's port numbers, "
            "positions and directions, the unit of frequency, and that nothing reflects in the "
            "empty scanner."
        )
    elif not found and not of_ports:
        scan = best.of(values)
        for pair in _swaps(scan, _outliers(scan, 1.3))[1]:
            yield (
                f"Ports {pair} seem to be swapped in the scan, but not in the empty scan. Check "
                "their cables."
            )


def _with_its_liquid(start: EmptyFit, found: list[str], scene: Scene) -> tuple[EmptyFit, list[str]]:
    """`start` and `found`, or the fit in another liquid and the findings with that one."""
    guesses = [(start, found)]
    if not found and start.misfit > _POOR:  # a wrong liquid hides the sign of time
        guesses.append((start.of(start.scan.values.conj()), [_OTHER_SIGN]))
    fits = [(*_best_liquid(fit, scene), said) for fit, said in guesses]
    fit, permittivity, conductivity, said = min(fits, key=lambda fitted: fitted[0].misfit)
    stated = scene.background_conductivity
    differs = abs(permittivity / scene.background - 1) > 0.04
    differs |= abs(conductivity - stated) > 0.03 + 0.2 * stated
    if start.scan.calibration == "opposite":
        # A horn's phase centre is not where it is said to be, which passes for a denser medium.
        differs, permittivity = permittivity < scene.background / 1.5, float(f"{permittivity:.1g}")
    if not differs or fit.misfit > min(0.8 * start.misfit, _POOR):
        return start, found
    return fit, [
        *said,
        f"The empty scan does not match a liquid of ε = {scene.background:g} and σ = {stated:g} "
        f"S/m. It matches background_permittivity={permittivity:.3g} and "
        f"background_conductivity={round(conductivity, 3):.2g}: check the liquid, and set those.",
    ]


_OTHER_SIGN = (
    "The phases run the wrong way: the data use the time factor exp(−iωt), where a network "
    "analyser and this program use exp(+jωt). Take the complex conjugate of both scans."
)


def _mix_ups(empty: EmptyFit, values: np.ndarray) -> Iterator[tuple[EmptyFit, str]]:
    scan, antennas = empty.scan, empty.scan.antennas
    exchanged = (
        "The scan looks emptier than the empty scan, so the two seem to be exchanged. Give the one "
        "with nothing but the liquid as the empty scan."
    )
    yield empty.of(values), exchanged
    yield empty.of(scan.values.conj()), _OTHER_SIGN
    if scan.calibration == "opposite":
        return
    for factor, unit in ((10, "cm"), (25.4, "inches"), (0.1, "tenths of what is stated")):
        yield (
            empty.with_antennas(positions_mm=factor * antennas.positions_mm),
            f"The empty scan matches an array {factor:g} times this size, so the antenna table "
            f"seems to be in {unit}. Correct the unit in its headings.",
        )
    if np.ptp(antennas.positions_mm[:, 2]) > 1:
        return
    kind = (
        "points, in 3D. Use the preset scanner"
        if scan.flat
        else "lines, in 2D. Use the preset ring"
    )
    yield (
        replace(empty, scan=replace(scan, flat=not scan.flat)),
        f"The empty scan matches antennas that are {kind}.",
    )
    outwards = antennas.positions_mm - antennas.positions_mm.mean(axis=0)
    tangents = np.cross([0, 0, 1], outwards)
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True).clip(1e-9)
    for directions, name in ((0 * tangents + [0, 0, 1], "z (TM)"), (tangents, "the ring (TE)")):
        yield (
            empty.with_antennas(directions=directions),
            f"The empty scan matches antennas that are polarised along {name}. Correct their "
            "directions.",
        )


def _best_liquid(start: EmptyFit, scene: Scene) -> tuple[EmptyFit, float, float]:
    """The fit, its ε and its σ. A dispersive liquid keeps its pole."""
    from scipy.optimize import minimize  # slow to import, and a good scan does not come here

    frequencies = start.scan.frequencies_ghz
    pole = start.liquid - lossy(scene.background, scene.background_conductivity, frequencies)

    def fit(guess: np.ndarray) -> EmptyFit:
        return replace(start, liquid=pole + lossy(guess[0] ** 2, abs(guess[1]), frequencies))

    guesses = [np.array([np.sqrt(scene.background), scene.background_conductivity])]
    if start.misfit > _POOR:
        indices = np.arange(1, 9.5, 0.25)
        guesses += [np.array([n, share * n]) for n in indices for share in (0, 0.08)]
    first = min(guesses, key=lambda guess: fit(guess).misfit)
    simplex = first + np.array([[0, 0], [0.08, 0], [0, 0.05]])
    options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-3, "maxfev": 70}
    best = minimize(lambda guess: fit(guess).misfit, first, method="Nelder-Mead", options=options).x
    return fit(best), best[0] ** 2, abs(best[1])


def _swaps(fit: EmptyFit, suspects: np.ndarray) -> tuple[EmptyFit, list[str]]:
    """The fit after each exchange of two suspects that helps both, and those pairs."""
    pairs = []
    for pair in map(list, combinations(suspects, 2)):
        order = np.arange(len(fit.scan.antennas))
        order[pair] = pair[::-1]
        swapped = replace(fit, scan=replace(fit.scan, channels=order[fit.scan.channels]))
        if swapped.port_misfits[pair].max() < _BETTER * fit.port_misfits[pair].min():
            fit = swapped
            pairs.append("{} and {}".format(*np.sort(fit.scan.antennas.ports[pair])))
    return fit, pairs


def _outliers(fit: EmptyFit, times_median: float) -> np.ndarray:
    """Rows of the antennas that fit far worse than most, the worst first."""
    misfits = fit.port_misfits
    if fit.scan.calibration == "opposite" or np.isnan(misfits).all():
        return np.zeros(0, int)
    worst = np.argsort(-misfits)[:_SUSPECTS]
    return worst[misfits[worst] > max(times_median * np.nanmedian(misfits), 0.25)]


def _ports_of_the_empty_scan(fit: EmptyFit) -> tuple[EmptyFit, list[str]]:
    fit, pairs = _swaps(fit, _outliers(fit, 1.3))
    found = [
        f"Ports {pair} seem to be swapped: each fits the other's row of the antenna table. Check "
        "their cables and the table."
        for pair in pairs
    ]
    if odd := sorted(fit.scan.antennas.ports[_outliers(fit, 2.5)].tolist()):
        found.append(
            f"The empty scan does not fit at port {_listed(odd)}: dead, or with another position "
            f"or direction than the table's. Check that, or set ports_off={_listed(odd, ',')}."
        )
    return fit, found


def _between_scans(scan: Scan) -> Iterator[str]:
    """Neighbouring antennas hear each other almost alike, with the object or without."""
    apart = np.linalg.norm(np.subtract(*scan.antennas.positions_mm[scan.channels.T]), axis=1)
    near = apart < 0.45 * apart.max()
    by_neighbours = scan.calibration == "opposite" or near.sum() >= 4
    if scan.calibration == "ports" and by_neighbours:
        scan = scan.with_channels(near)
    scan = _at(scan, np.arange(len(scan.frequencies_ghz) // 2 + 1))
    values, empty = scan.values, np.asarray(scan.empty)
    powers = [np.sum(np.abs(part) ** 2, axis=1).clip(1e-300) for part in (values, empty)]
    agreement = np.sum(values * empty.conj(), axis=1) / np.sqrt(powers[0]) / np.sqrt(powers[1])
    scale, coherence = np.median(np.sqrt(powers[0] / powers[1])), np.median(np.abs(agreement))
    scaled = (
        f"The scan is {float(f'{scale:.2g}'):g} times the empty scan, more than an object "
        "explains. Measure and save both with the same power, calibration and unit."
    )
    if not by_neighbours:
        yield from [scaled] * (not 0.02 < scale < 4)
    elif coherence < 0.6 and scale < 0.8:
        yield (
            "The incident wave is missing from the scan: the empty scan seems to be subtracted "
            "already. Give both as they were measured."
        )
    elif coherence < 0.5:
        yield (
            "Even between neighbouring antennas the scan is unlike the empty scan. Measure both "
            "with the same cables, calibration and sign of the phase."
        )
    elif not 0.6 < scale < 1.6:
        yield scaled
    elif (
        coherence > 0.8
        and abs(delay := _delay_ns(scan.frequencies_ghz, agreement)) > _LONGEST_DELAY_NS
    ):
        yield (
            f"The scan has a delay of {delay:.2g} ns against the empty scan, even between "
            "neighbouring antennas. Measure both with the same cables and calibration."
        )
    elif scan.calibration == "ports":
        yield from _changed_ports(scan)


def _delay_ns(frequencies_ghz: np.ndarray, turns: np.ndarray) -> float:
    if len(frequencies_ghz) < 2:
        return 0.0
    longest = min(0.5 / np.median(np.diff(frequencies_ghz)), 20)
    delays = np.linspace(-longest, longest, 4001)
    rows = slice(None, None, 1 + len(turns) // 1000)
    phases = np.exp(2j * np.pi * np.outer(delays, frequencies_ghz[rows]))
    return float(delays[(phases @ turns[rows]).real.argmax()])


def _changed_ports(scan: Scan) -> Iterator[str]:
    rows, count = scan.channels.ravel(), len(scan.antennas)
    ours, theirs = (
        np.bincount(rows, np.repeat(np.mean(np.abs(values) ** 2, axis=0), 2), count)
        for values in (scan.values, np.asarray(scan.empty))
    )
    changed = np.isin(np.arange(count), rows) & ((ours <= theirs / 25) | (theirs <= ours / 25))
    if dead := scan.antennas.ports[changed].tolist():
        yield (
            f"Port {_listed(dead)} is dead, or far weaker in one scan than in the other. Check its "
            f"cable, or set ports_off={_listed(dead, ',')}."
        )


def _listed(ports: list[int], joint: str = ", ") -> str:
    return joint.join(map(str, ports))
