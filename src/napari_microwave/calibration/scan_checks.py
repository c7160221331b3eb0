"""The checks of a scan between antennas, which name likely faults before any image is made.

They look at the array, at the empty scan beside its model, and at the scan beside the empty scan.
A fault of the empty scan is named if undoing it explains the data far better. The thresholds are
empirical; `benchmarks/verdict.py` spoils scans by these faults, and counts what is flagged.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import combinations, product
from operator import attrgetter

import numpy as np

from napari_microwave.calibration.empty_fit import (
    EmptyFit,
    dipole_model,
    fitted_correction,
    lossy,
    port_sums,
)
from napari_microwave.calibration.gains import groups_of
from napari_microwave.calibration.scattered_field import chosen_frequencies
from napari_microwave.errors import SettingError
from napari_microwave.model.materials import loss_scale
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import norm, unit
from napari_microwave.settings import Settings
from napari_microwave.survey.coverage import FEWEST_PAIRS, absent_ports, sphere_centre, too_few
from napari_microwave.survey.scan import Scan

# Misfits of an empty scan: one that needs no explaining, one that a right guess reaches, and one
# with which the calibration cannot be trusted.
_CLOSE, _FITS, _POOR = 0.03, 0.1, 0.4
_BETTER = 0.6  # of the misfit, for each fault named: free gains let any guess help a little
_LIQUIDS = 0.6, 100  # ε of air and of water, with room for an array of another size
_WIDE_S_PER_M = 5.0  # the standard deviation of a prior on σ that rules out no usual liquid
_SMALLEST_MM = 30.0  # across an array. No smaller one holds a breast.
_MOST_ANTENNAS, _SUSPECTS, _FREQUENCIES = 64, 6, 4  # they bound the time, as each guess is a fit
_LONGEST_DELAY_NS = 0.12  # between neighbours, that an object may cause

_MISFIT = attrgetter("misfit")


def scan_findings(
    scan: Scan, scene: Scene, settings: Settings, empty_scanner: Callable[[], Scan]
) -> Iterator[str]:
    """Sentences that each name a likely fault of the scan, and its remedy.

    `empty_scanner` is called only for a scene with a scanner. Its `values` are the modelled empty
    scan, at some of the scan's frequencies.
    """
    yield from absent_ports(settings.ports_off, scan.antennas)
    scan = scan.without_ports(settings.ports_off)
    scan = scan.with_channels(scan.lengths_mm > 0)  # two ports at one place are no pair
    pairs = len(np.unique(np.sort(scan.channels), axis=0))
    yield from too_few(pairs, FEWEST_PAIRS[3 - scan.flat])
    if not pairs:
        return
    try:
        chosen_frequencies(scan, scene, settings)
    except SettingError as refusal:  # which a run would meet
        yield str(refusal)
        if scene.scanner is not None:
            return
    if (span := np.ptp(scan.antennas.positions_mm, axis=0).max()) < _SMALLEST_MM:
        yield (
            f"The antennas span only {span:.3g} mm. If their table is in cm or inches, state that "
            "in its headings, as in x_cm."
        )
    if scan.empty is None or scan.antennas.directions is None:
        return
    if np.allclose(scan.values, scan.empty, rtol=1e-5, atol=0):
        yield "The scan and the empty scan are identical, so nothing is there. Check both files."
    if (band := scan.in_band(settings.band_ghz)).values.size:
        scan = band
    if not (scan.values.any() and np.any(scan.empty)):
        yield "The scan or the empty scan is zero throughout. Measure it again."
        return
    model = empty_scanner() if scene.scanner else scan
    count = len(model.frequencies_ghz)  # antennas are modelled best in the lower half of the band
    model = model.at(np.unique(np.linspace(count // 8, count // 2, _FREQUENCIES).astype(int)))
    rows = np.searchsorted(scan.frequencies_ghz, model.frequencies_ghz)
    fit = EmptyFit.of(_thinned(scan.at(rows)), scene.liquid(settings.frequency_ghz))
    if scene.scanner is not None:
        matrix = np.zeros((len(rows), *[len(scan.antennas)] * 2), complex)
        matrix[:, *model.channels.T] = matrix[:, *model.channels.T[::-1]] = model.values
        fit = replace(fit, solved=matrix)
    if np.any(fit.scan.empty):
        # Decided once: second gains would also make up for some of each wrong guess.
        yield from _of_the_empty_scan(replace(fit, switched=fit.gains.switched), scene)
    yield from _between_scans(scan)


def _thinned(scan: Scan) -> Scan:
    """With only some of a large array's antennas, or the first of many positions."""
    if scan.calibration == "opposite":
        return scan
    groups = groups_of(scan.channels)
    first = groups == groups.min()
    kept = first | ~np.isin(groups, groups[scan.channels.max(axis=1) >= _MOST_ANTENNAS])
    for ends in scan.channels.T:
        if len(used := np.unique(ends[first])) > _MOST_ANTENNAS:
            kept &= np.isin(ends, used[:: 1 + (len(used) - 1) // _MOST_ANTENNAS])
    return scan.with_channels(kept)


# The empty scan beside its model.


def _of_the_empty_scan(stated: EmptyFit, scene: Scene) -> Iterator[str]:
    """The faults whose undoing explains the empty scan best, and then those of single ports."""
    best, of_dipoles = stated, stated.solved is None
    if stated.misfit > _CLOSE:
        enough = min(_BETTER * stated.misfit, _POOR)
        best = min((f for f in _mix_ups(stated) if f.misfit < enough), key=_MISFIT, default=stated)
    if stated.scan.calibration == "opposite":  # its calibration allows for horns that differ
        yield from best.faults
        return
    if best.misfit > _CLOSE and of_dipoles:
        # With free gains, a mix-up may fit a wrong liquid's scan fairly well, so they compete.
        guesses = [best, stated] if best.faults else [stated]
        if stated.misfit > _POOR:  # a wrong liquid hides the sign of time
            guesses.append(_conjugated(stated))
        fits = (_with_its_liquid(guess, scene) for guess in guesses)
        likely = (fit for fit in fits if not fit.faults or fit.misfit < _POOR)
        best = min(likely, key=lambda fit: fit.misfit / _BETTER ** len(fit.faults))
    table = "the antenna table" if of_dipoles else "the scanner file"
    advice = f": each fits the other's place in {table}. Check that and their cables"
    best = _unswapped(best, advice)
    yield from best.faults
    # Any misfit spreads to a port's partners, so one is blamed only far above the median.
    if odd := sorted(best.scan.antennas.ports[_outliers(best, 2.5)].tolist()):
        yield (
            f"The empty scan does not fit at port {_listed(odd)}: dead, or with another position "
            f"or direction than in {table}. Check that, or set ports_off={_listed(odd, ',')}."
        )
    if best.misfit > _POOR:
        left = f"{min(best.misfit, 1):.0%} of the empty scan unexplained"
        yield (
            f"Dipoles in this liquid leave {left}, so the calibration cannot be trusted. Check the "
            "table's port numbers, positions and directions, the unit of frequency, and that "
            "nothing reflects in the empty scanner."
            if of_dipoles
            else f"The scanner as described leaves {left}, so the calibration cannot be trusted. "
            "Check its file: the liquid, the walls, and each wire's port and place."
        )
    elif not (best.faults or odd):
        advice = " in the scan, but not in the empty scan. Check their cables"
        yield from _unswapped(best.with_scan(empty=best.scan.values), advice).faults


def _mix_ups(stated: EmptyFit) -> Iterator[EmptyFit]:
    """The fit with each of the usual mix-ups undone.

    Another unit is tried in the stated liquid alone, since lengths times c give the same fields as
    ε and σ times c². In an unknown liquid, no scan can tell cm from inches.
    """
    scan, places = stated.scan, stated.scan.antennas.positions_mm
    exchanged = (
        "The scan looks emptier than the empty scan, so the two seem to be exchanged. Give the one "
        "with nothing but the liquid as the empty scan."
    )
    yield stated.with_scan(exchanged, empty=scan.values)
    yield _conjugated(stated)
    if scan.calibration == "opposite":
        # A horn's beam passes for a loss, and its phase centre for a denser medium, so no other
        # liquid is sought.
        yield replace(stated, liquid=lossy(1, 0, scan.frequencies_ghz)).with_scan(
            "The empty scan matches air. It needs background_permittivity=1 and "
            "background_conductivity=0: check the liquid, and set those."
        )
        return
    if stated.solved is not None:
        return
    for factor, name in ((10, "cm"), (25.4, "inches"), (0.1, "tenths of what is stated")):
        yield stated.with_antennas(
            f"The empty scan matches an array {factor:g} times this size, so the antenna table "
            f"seems to be in {name}. Correct the unit in its headings.",
            positions_mm=factor * places,
        )
    # The rest is for rings. With free gains, nearly any model fits one that is tiny.
    if np.ptp(places[:, 2]) > 1 or np.ptp(places, axis=0).max() < _SMALLEST_MM:
        return
    kind, preset = ("points, in 3D", "scanner") if scan.flat else ("lines, in 2D", "ring")
    matches = "The empty scan matches antennas that are"
    yield stated.with_scan(f"{matches} {kind}. Use the preset {preset}.", flat=not scan.flat)
    upright = 0 * places + [0, 0, 1]
    tangents = unit(np.cross(upright, places - places.mean(axis=0)))
    for directions, name in ((upright, "z (TM)"), (tangents, "the ring (TE)")):
        fault = f"{matches} polarised along {name}. Correct their directions."
        yield stated.with_antennas(fault, directions=directions)


def _conjugated(fit: EmptyFit) -> EmptyFit:
    return fit.with_scan(
        "The phases run the wrong way: the data use the time factor exp(−iωt), where a network "
        "analyser and this program use exp(+jωt). Take the complex conjugate of both scans.",
        empty=np.asarray(fit.scan.empty).conj(),
    )


def _with_its_liquid(start: EmptyFit, scene: Scene) -> EmptyFit:
    """The fit in another liquid, or with what passes for one; `start` if none is much better."""
    fit, ghz = _in_any_liquid(start, scene), start.scan.frequencies_ghz
    change = fit.liquid[0] - start.liquid[0]
    liquid, loss = scene.background, scene.background_conductivity
    permittivity, conductivity = liquid + change.real, loss - change.imag * loss_scale(ghz[0])
    # A small change is not worth a warning, unless even the best liquid fits poorly.
    is_alike = abs(change.real) <= 0.04 * liquid and abs(conductivity - loss) <= 0.03 + 0.2 * loss
    if is_alike and fit.misfit < _FITS:
        return start
    shifted, shift_mm = _moved_outwards(replace(fit, liquid=start.liquid), permittivity / liquid)
    alone = (replace(fit, scan=fit.scan.at(n), liquid=fit.liquid[n]) for n in np.c_[: len(ghz)])
    dispersive = replace(fit, liquid=np.hstack([_liquid_fitted(one).liquid for one in alone]))
    low, high = dispersive.liquid[[0, -1]].real
    unlike = f"a liquid of ε = {liquid:g} and σ = {loss:g} S/m"
    # Dispersion has more freedom, so it must fit far better, and change ε by over 5 %. Moved
    # antennas have less, so they may fit a little worse.
    if dispersive.misfit < min(_BETTER * fit.misfit, _FITS) and abs(high / low - 1) > 0.05:
        fit = dispersive
        advice = (
            f"Its dispersion is another: ε goes from about {low:.3g} at {ghz[0]:.2g} GHz to "
            f"{high:.3g} at {ghz[-1]:.2g} GHz. Give a probe's table with --liquid, or the pole "
            "with `background_relaxation`."
        )
    elif shifted.misfit < min(1.2 * fit.misfit, _FITS):
        fit, unlike = shifted, "the antennas' positions"
        advice = (
            f"It matches positions about {abs(shift_mm):.2g} mm further "
            f"{'out' if shift_mm > 0 else 'in'}, in the liquid as it is stated. The table should "
            "give each antenna's phase centre. If it does, measure the liquid again."
        )
    elif fit.misfit > _FITS:
        advice = (
            f"No other liquid matches it either: the best leaves {fit.misfit:.0%} unexplained. "
            "Measure the liquid with a probe, and describe the scanner in a file (--scanner)."
        )
    else:
        advice = (
            f"It matches background_permittivity={permittivity:.3g} and background_conductivity="
            f"{abs(round(conductivity, 3)):.2g}: check the liquid, and set those."
        )
    # Any fit helps a little, so it must remove a fifth of the misfit to be worth naming.
    if fit.misfit > min(0.8 * start.misfit, _POOR):
        return start
    return fit.with_scan(f"The empty scan does not match {unlike}. {advice}")


def _in_any_liquid(start: EmptyFit, scene: Scene) -> EmptyFit:
    """The fit with the best ε and σ. A dispersive liquid keeps its pole.

    Far from the right liquid the phases wrap. So a poor fit starts from the best of a table of
    refractive indices n from air to water, with no loss, with some and with much, in S/m over n.
    """
    ghz, guesses = start.scan.frequencies_ghz, [start]
    pole = start.liquid - lossy(scene.background, scene.background_conductivity, ghz)
    if start.misfit > _POOR:
        for n, loss in product(np.arange(1, 9.5, 0.25), (0, 0.08, 0.25)):
            guesses.append(replace(start, liquid=pole + lossy(n**2, loss * n, ghz)))
    fit = _liquid_fitted(first := min(guesses, key=_MISFIT))
    return fit if _LIQUIDS[0] < (fit.liquid - pole)[0].real < _LIQUIDS[1] else first


def _liquid_fitted(start: EmptyFit) -> EmptyFit:
    """The nearest best fit with any ε and σ added to the liquid's, under a prior that is wide."""
    ghz = start.scan.frequencies_ghz
    model = dipole_model(start, np.column_stack([lossy(1, 0, ghz), lossy(0, 1, ghz)]))
    prior_sd = np.pad([abs(start.liquid[0]), _WIDE_S_PER_M], (0, 3 * len(start.scan.antennas)))
    # Steps go on while they promise a tenth of a misfit that needs no explaining.
    return fitted_correction(model, prior_sd, [0.003] * 8)[2]


def _moved_outwards(start: EmptyFit, denser: float) -> tuple[EmptyFit, float]:
    """The fit with all antennas moved outwards alike, as from a bowl's centre or a cylinder's axis.

    That the best liquid seems `denser` than the stated one by some factor tells roughly how far
    they move, which is returned in mm.
    """
    places, tried = start.scan.antennas.positions_mm, []
    from_axis = (places - places.mean(axis=0)) * [1, 1, 0]
    for outwards in (places - sphere_centre(places), from_axis):
        radius = norm(outwards).mean()
        for mm in (np.sqrt(denser) - 1) * radius * np.linspace(0.9, 1.1, 5):
            tried.append((start.with_antennas(positions_mm=places + mm * unit(outwards)), mm))
    return min(tried, key=lambda each: each[0].misfit)


def _unswapped(fit: EmptyFit, advice: str) -> EmptyFit:
    """The fit after each exchange of two ill-fitting ports that helps both of them.

    A swap is only tried, so a port need not stand out as far as one that is blamed.
    """
    for pair in map(list, combinations(_outliers(fit, 1.3), 2)):
        order = np.arange(len(fit.scan.antennas))
        order[pair] = pair[::-1]
        first, second = np.sort(fit.scan.antennas.ports[pair])
        fault = f"Ports {first} and {second} seem to be swapped{advice}."
        swapped = fit.with_scan(fault, channels=order[fit.scan.channels])
        if swapped.port_misfits[pair].max() < _BETTER * fit.port_misfits[pair].min():
            fit = swapped
    return fit


def _outliers(fit: EmptyFit, times_median: float) -> np.ndarray:
    """The rows of the antennas that fit poorly and far worse than most, the worst first.

    A misfit under 0.25 is not poor, whatever the others have: the verdict allows the model as much.
    """
    misfits = fit.port_misfits
    worst = np.argsort(-misfits)[:_SUSPECTS]
    return worst[misfits[worst] > max(times_median * np.nanmedian(misfits), 0.25)]


def _listed(ports: Iterable[int], joint: str = ", ") -> str:
    return joint.join(map(str, ports))


# The scan beside the empty scan.


def _between_scans(scan: Scan) -> Iterator[str]:
    """A difference between the two scans that no object explains.

    At low frequencies, neighbouring antennas hear each other almost alike with the object and
    without. So the two scans should agree there in size and phase, and be coherent. Without
    neighbours an object may change any channel, and only a gross factor tells of a fault. A port
    counts as dead if its amplitude differs fivefold.

    Neighbours lie within 0.45 of the longest channel, which on a ring is about 54°. A scan less its
    empty scan is both weaker than that and incoherent with it. A delay is sought only between
    scans that are coherent enough to have one.
    """
    near, by_ports = scan.lengths_mm < 0.45 * scan.lengths_mm.max(), scan.calibration == "ports"
    by_neighbours = not by_ports or near.sum() >= 4
    if by_ports and by_neighbours:
        scan = scan.with_channels(near)
    scan = scan.at(np.arange(len(scan.frequencies_ghz) // 2 + 1))
    both = np.array([scan.values, scan.empty])
    sizes = norm(both).clip(1e-150)
    agreement = np.vecdot(both[1], both[0]) / sizes.prod(axis=0)
    scale, coherence = np.median(sizes[0] / sizes[1]), np.median(abs(agreement))
    if by_neighbours and coherence < 0.6 and scale < 0.8:
        yield (
            "The incident wave is missing from the scan: the empty scan seems to be subtracted "
            "already. Give both as they were measured."
        )
    elif by_neighbours and coherence < 0.5:
        yield (
            "Even between neighbouring antennas the scan is unlike the empty scan. Measure both "
            "with the same cables, calibration and sign of the phase."
        )
    elif not (0.6 < scale < 1.6 if by_neighbours else 0.02 < scale < 4):
        yield (
            f"The scan is {float(f'{scale:.2g}'):g} times the empty scan, more than an object "
            "explains. Measure and save both with the same power, calibration and unit."
        )
    elif not by_neighbours:
        return
    elif coherence > 0.8 and abs(delay := _delay_ns(scan, agreement)) > _LONGEST_DELAY_NS:
        yield (
            f"The scan has a delay of {delay:.2g} ns against the empty scan, even between "
            "neighbouring antennas. Measure both with the same cables and calibration."
        )
    elif by_ports:
        weaker, stronger = np.sort([port_sums(scan, p) for p in np.mean(abs(both) ** 2, axis=1)], 0)
        changed = np.intersect1d(np.flatnonzero(weaker <= stronger / 25), scan.channels)
        if dead := scan.antennas.ports[changed].tolist():
            yield (
                f"Port {_listed(dead)} is dead, or far weaker in one scan than in the other. Check "
                f"its cable, or set ports_off={_listed(dead, ',')}."
            )


def _delay_ns(scan: Scan, agreement: np.ndarray) -> float:
    """The delay that best matches the phases of `agreement` (frequency,), short of aliasing."""
    if len(ghz := scan.frequencies_ghz) < 2:
        return 0.0
    delays = np.linspace(-1, 1, 4001) * min(0.5 / np.median(np.diff(ghz)), 20)
    stride = 1 + len(ghz) // 1000
    matches = np.exp(2j * np.pi * np.outer(delays, ghz[::stride])) @ agreement[::stride]
    return delays[matches.real.argmax()]
