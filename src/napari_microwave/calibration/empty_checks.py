"""Faults that show in an empty scan, beside the empty scanner or exact dipoles in the liquid.

One is named where undoing it explains the data far better.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from napari_microwave.calibration.departures import dipole_model, fitted_departure
from napari_microwave.calibration.empty_fit import EmptyFit, lossy
from napari_microwave.calibration.gains import groups_of
from napari_microwave.model.maps import Debye
from napari_microwave.model.scene import Scene
from napari_microwave.survey.scan import Scan
from napari_microwave.survey.sentences import port_list

_CLOSE, _FITS, _POOR = 0.03, 0.1, 0.4  # misfits of an empty scan
_BETTER = 0.6  # of the misfit
_LIQUIDS = 0.6, 100  # ε of air and of water, with room for an array of another size
_USUAL_MM = 50, 500  # across an array. Beyond, both its unit and the liquid may be wrong.
_MOST_ANTENNAS, _SUSPECTS, _FREQUENCIES = 64, 6, 4
_OTHER_SIGN = (
    "The phases run the wrong way: the data use the time factor exp(−iωt), where a network "
    "analyser and this program use exp(+jωt). Take the complex conjugate of both scans."
)


def empty_findings(scan: Scan, scene: Scene, liquid: Debye, solved: Scan | None) -> Iterator[str]:
    """`scan` has an empty scan and directions. `solved` is as `EmptyFit.at` takes it."""
    # The lower half of the band is where antennas are modelled best.
    count = len(frequencies := (solved or scan).frequencies_ghz)
    rows = np.unique(np.linspace(count // 8, count // 2, _FREQUENCIES).astype(int))
    fit = _thinned(EmptyFit.at(frequencies[rows], scan, scene, liquid, solved))
    if len(fit.scan.channels):
        empty = fit.of(np.asarray(fit.scan.empty))
        # Decided once: second gains would also make up for some of each wrong guess.
        empty = replace(empty, switched=empty.gains.switched)
        yield from _of_the_model(empty, fit.scan.values, scene)


def _thinned(fit: EmptyFit) -> EmptyFit:
    """With only some of a large array's antennas, or the first of many positions."""
    scan = fit.scan
    if scan.calibration == "opposite" or not len(scan.channels):
        return fit
    kept = (groups := groups_of(scan.channels)) == 0
    for group in range(1, groups.max() + 1):
        if len(np.unique(scan.channels[groups <= group])) <= _MOST_ANTENNAS:
            kept = groups <= group
    for ends in scan.channels.T:
        used = np.unique(ends[groups == 0])
        if len(used) > _MOST_ANTENNAS:
            kept &= np.isin(ends, used[:: 1 + (len(used) - 1) // _MOST_ANTENNAS])
    return replace(fit, scan=scan.with_channels(kept))


def _of_the_model(empty: EmptyFit, values: np.ndarray, scene: Scene) -> Iterator[str]:
    """`values` are those of the scan itself."""
    best, found = empty, []
    if empty.misfit > _CLOSE:
        for fit, sentence in _mix_ups(empty, values):
            if fit.misfit < min(_BETTER * empty.misfit, _POOR, best.misfit):
                best, found = fit, [sentence]
    if best.misfit > _CLOSE and empty.solved is None:
        # With free gains, a mix-up may fit a wrong liquid's scan fairly well, so they compete.
        guesses = [(best, found)] + [(empty, [])] * len(found)
        span_mm = np.ptp(empty.scan.antennas.positions_mm, axis=0).max()
        if best.misfit > _FITS and not _USUAL_MM[0] < span_mm < _USUAL_MM[1]:
            guesses += [(fit, [sentence]) for fit, sentence in _other_units(empty)]
        fits = [_with_its_liquid(*guess, scene) for guess in guesses]
        fits = [(fit, said) for fit, said in fits if not said or fit.misfit < _POOR]
        best, found = min(fits, key=lambda each: each[0].misfit / _BETTER ** len(each[1]))
    yield from found
    if empty.scan.calibration == "opposite":
        return  # a horn departs from a dipole, and its calibration allows for that
    best, of_ports = _ports_of_the_empty_scan(best)
    yield from of_ports
    if best.misfit > _POOR and empty.solved is not None:
        yield (
            f"The scanner as described leaves {min(best.misfit, 1):.0%} of the empty scan "
            "unexplained, so the calibration cannot be trusted. Check its file: the liquid, the "
            "walls, and each wire's port and place."
        )
    elif best.misfit > _POOR:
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
    if not differs and fit.misfit < _FITS or start.scan.calibration == "opposite" and not differs:
        return start, found
    unlike = (
        f"The empty scan does not match a liquid of ε = {scene.background:g} and σ = {stated:g} S/m"
    )
    advice = (
        f"It matches background_permittivity={permittivity:.3g} and "
        f"background_conductivity={round(conductivity, 3):.2g}: check the liquid, and set those."
    )
    if start.scan.calibration == "ports":
        shifted, shift_mm = _best_shift(
            replace(fit, liquid=start.liquid), permittivity / scene.background
        )
        dispersive, ends = _best_dispersion(fit)
        if (
            dispersive.misfit < min(_BETTER * fit.misfit, _FITS)
            and abs(ends[1] / ends[0] - 1) > 0.05
        ):
            low, high = start.scan.frequencies_ghz[[0, -1]]
            fit, advice = dispersive, (
                f"Its dispersion is another: ε goes from about {ends[0]:.3g} at {low:.2g} GHz to "
                f"{ends[1]:.3g} at {high:.2g} GHz. Give a probe's table with --liquid, or the pole "
                "with `background_relaxation`."
            )  # fmt: skip
        elif shifted.misfit < min(1.2 * fit.misfit, _FITS):
            fit, unlike = shifted, "The empty scan does not match the antennas' positions"
            advice = (
                f"It matches positions about {abs(shift_mm):.2g} mm further "
                f"{'out' if shift_mm > 0 else 'in'}, in the liquid as it is stated. The table "
                "should give each antenna's phase centre. If it does, measure the liquid again."
            )
        elif fit.misfit > _FITS:
            advice = (
                f"No other liquid matches it either: the best leaves {fit.misfit:.0%} unexplained. "
                "Measure the liquid with a probe, and describe the scanner in a file (--scanner)."
            )
    if fit.misfit > min(0.8 * start.misfit, _POOR):
        return start, found
    return fit, [*said, f"{unlike}. {advice}"]


def _best_shift(start: EmptyFit, denser: float) -> tuple[EmptyFit, float]:
    """The fit with all antennas moved outwards alike, and by how many mm.

    A liquid that seems `denser` by some factor tells roughly how far.
    """
    places, tried = start.scan.antennas.positions_mm, []
    squares = np.square(places).sum(axis=1)
    middle = places.mean(axis=0)
    terms = np.column_stack([2 * (places - middle), np.ones(len(places))])
    centre = middle + np.linalg.lstsq(terms, squares - 2 * places @ middle, rcond=1e-3)[0][:3]
    for outwards in (places - centre, (places - middle) * [1, 1, 0]):  # a bowl, or a cylinder
        radii = np.linalg.norm(outwards, axis=1, keepdims=True).clip(1e-9)
        for shift in (np.sqrt(denser) - 1) * radii.mean() * np.linspace(0.9, 1.1, 5):
            tried.append(
                (start.with_antennas(positions_mm=places + shift * outwards / radii), shift)
            )
    return min(tried, key=lambda each: each[0].misfit)


def _best_dispersion(start: EmptyFit) -> tuple[EmptyFit, np.ndarray]:
    """The fit with a liquid for each frequency, and its ε at the lowest and the highest."""
    liquid, limits = start.liquid.copy(), np.zeros(2 + 3 * len(start.scan.antennas))
    limits[:2] = 1.0, 5.0
    for row in np.arange(len(liquid))[:, None]:
        one = replace(start, scan=start.scan.at(row), liquid=liquid[row])
        liquid[row] = fitted_departure(dipole_model(one, 0), limits, [0.003] * 8)[2].liquid
    return replace(start, liquid=liquid), liquid[[0, -1]].real


def _mix_ups(empty: EmptyFit, values: np.ndarray) -> Iterator[tuple[EmptyFit, str]]:
    scan, antennas = empty.scan, empty.scan.antennas
    exchanged = (
        "The scan looks emptier than the empty scan, so the two seem to be exchanged. Give the one "
        "with nothing but the liquid as the empty scan."
    )
    yield empty.of(values), exchanged
    yield empty.of(scan.values.conj()), _OTHER_SIGN
    if scan.calibration == "opposite" or empty.solved is not None:
        return
    yield from _other_units(empty)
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


def _other_units(empty: EmptyFit) -> Iterator[tuple[EmptyFit, str]]:
    if empty.scan.calibration == "opposite":
        return
    for factor, unit in ((10, "cm"), (25.4, "inches"), (0.1, "tenths of what is stated")):
        yield (
            empty.with_antennas(positions_mm=factor * empty.scan.antennas.positions_mm),
            f"The empty scan matches an array {factor:g} times this size, so the antenna table "
            f"seems to be in {unit}. Correct the unit in its headings.",
        )


def _best_liquid(start: EmptyFit, scene: Scene) -> tuple[EmptyFit, float, float]:
    """The fit, its ε and its σ. A dispersive liquid keeps its pole."""
    from scipy.optimize import minimize  # slow to import, and a good scan does not come here

    frequencies = start.scan.frequencies_ghz
    pole = start.liquid - lossy(scene.background, scene.background_conductivity, frequencies)

    def fit(guess: np.ndarray) -> EmptyFit:
        permittivity = np.clip(guess[0] ** 2, *_LIQUIDS)
        return replace(start, liquid=pole + lossy(permittivity, abs(guess[1]), frequencies))

    guesses = [np.array([np.sqrt(scene.background), scene.background_conductivity])]
    if start.misfit > _POOR:
        indices = np.arange(1, 9.5, 0.25)
        guesses += [np.array([n, share * n]) for n in indices for share in (0, 0.08, 0.25)]
    first = min(guesses, key=lambda guess: fit(guess).misfit)
    simplex = first + np.array([[0, 0], [0.08, 0], [0, 0.05]])
    options = {"initial_simplex": simplex, "xatol": 3e-3, "fatol": 1e-3, "maxfev": 70}
    best = minimize(lambda guess: fit(guess).misfit, first, method="Nelder-Mead", options=options).x
    return fit(best), float(np.clip(best[0] ** 2, *_LIQUIDS)), abs(best[1])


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
    table = "the antenna table" if fit.solved is None else "the scanner file"
    found = [
        f"Ports {pair} seem to be swapped: each fits the other's place in {table}. Check that and "
        "their cables."
        for pair in pairs
    ]
    if odd := sorted(fit.scan.antennas.ports[_outliers(fit, 2.5)].tolist()):
        found.append(
            f"The empty scan does not fit at port {port_list(odd)}: dead, or with another position "
            f"or direction than in {table}. Check that, or set ports_off={port_list(odd, ',')}."
        )
    return fit, found
