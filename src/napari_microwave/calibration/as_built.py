"""Measurements with the liquid and the antennas' places that their empty scan shows."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from napari_microwave.cache import cached_array
from napari_microwave.calibration.calibrated_scan import chosen_frequencies
from napari_microwave.calibration.departures import (
    Model,
    Slopes,
    dipole_model,
    fitted_departure,
    liquid_parts,
)
from napari_microwave.calibration.displacements import empty_with_slopes
from napari_microwave.calibration.empty_fit import EmptyFit
from napari_microwave.calibration.known_object import by_known_object
from napari_microwave.errors import InputError
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.scanner import Scanner, turn
from napari_microwave.model.scene import LIGHT_MM_PER_NS
from napari_microwave.settings import Settings, objects
from napari_microwave.solvers.executor import Executor
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Antennas, Scan

_FREQUENCIES, _CELLS_A_WAVE, _COARSEST = 6, 10.5, 1.5  # the last is over `sampling_mm`
# The share of the empty scan's amplitude that each step must promise to explain. In a scanner a
# step costs a solve, and the grid's own error promises up to 0.04.
_WORTH_AMONG_DIPOLES, _WORTH_IN_A_SCANNER = (0.03, *[0.002] * 11), (0.06, 0.02, 0.02, 0.02)
_BETTER, _FITS = 0.7, 0.25  # of the described scanner's misfit; a misfit
_AS_GOOD = 1.1, 0.01  # a factor on a misfit, and what is added to it
_LEAST_SHARE = 0.01  # of the liquid's ε: a smaller change has no second reading worth a solve
_PAIRS_AN_ANTENNA = 2.5  # with fewer, some gains and places would fit any scan
_MOST_ANTENNAS = 256  # whose places are fitted
_LEAST_CONDUCTIVITY = 0.1  # S/m: a smaller σ may be off by as much as this one
_SWITCHED = (
    "The ports send and receive through different paths, as behind a switch matrix, so each is "
    "calibrated with two gains."
)


def as_built(
    measurements: Measurements, settings: Settings, cancelled: Callable[[], bool] = lambda: False
) -> Measurements:
    """The description stays unless a fit within the tolerances is clearly better. Notes tell."""
    scan = measurements.scan
    if scan is None or scan.empty is None or scan.antennas.directions is None:
        return measurements
    if scan.calibration == "opposite" or not scan.empty.any():
        return measurements
    with closing(Executor(objects.computer(settings), cancelled)) as executor:
        if scan.known is not None or not scan.known_object:
            with suppress(InputError):  # the checks name it, and a run meets it
                measurements = _fitted(measurements, settings, executor)
        return (
            by_known_object(measurements, settings, executor) if scan.known_object else measurements
        )


def _fitted(described: Measurements, settings: Settings, executor: Executor) -> Measurements:
    scene, scan, options = described.scene, described.scan, objects.scan_options(settings)
    assert scan is not None
    liquid = MaterialMap.of(scene, objects.materials(settings)).debye
    rows = chosen_frequencies(scan, scene, liquid, options.band_ghz, options.sampling_mm)
    top = rows[-1] if scene.scanner is None else rows[len(rows) // 2]  # for a coarse grid
    rows = np.unique(np.linspace(rows[0], top, _FREQUENCIES).astype(int))
    count = len(scene.scanner.antennas if scene.scanner else scan.antennas)
    scan = scan.with_channels(scan.channels[:, 0] < count)  # a scanner's first position tells all
    fit = EmptyFit.at(
        scan.frequencies_ghz[rows], scan.without_ports(options.ports_off), scene, liquid
    )
    # Only the empty scan is kept, so that the fit is cached for all scans that share it.
    own, channels = fit.scan, fit.scan.channels
    empty = Scan(own.antennas, own.frequencies_ghz, channels, np.asarray(own.empty), flat=own.flat)
    fit = replace(fit, scan=empty)
    if len(np.unique(np.sort(channels), axis=0)) <= _PAIRS_AN_ANTENNA * len(np.unique(channels)):
        return described
    static, given = liquid.conductivity * scene.conductivity_unit, objects.tolerances(settings)
    share = given.liquid_tolerance * (scene.background > 1.1)  # air is air
    reach_mm = given.antenna_tolerance_mm * (count <= _MOST_ANTENNAS)
    limits = np.full(2 + 3 * count, reach_mm)
    limits[:2] = share, 2 * share * max(static, _LEAST_CONDUCTIVITY)
    if scene.scanner is None:
        found = _outcome(dipole_model(fit, static), limits, _WORTH_AMONG_DIPOLES, static)
    else:
        inputs = fit, scene.scanner, limits, options.sampling_mm
        found = cached_array(_scanner_outcome, *inputs, executor=executor)
    (before, was_switched, after, switched, size), departure = found[:5], found[5:]
    moves = np.linalg.norm(departure[2:].reshape(-1, 3), axis=1)
    within = (np.abs(departure[:2]) <= limits[:2]).all() and moves.max() <= reach_mm
    if within and after < min(_BETTER * before, _FITS):
        best = _departed(described, departure, static, float(size))
        notes = [_report(described, best, moves, (before, after))]
    else:
        best, notes, after, switched = described, [], before, was_switched
    if switched and after < _FITS and _SWITCHED not in best.notes:
        notes.append(_SWITCHED)
    assert best.scan is not None
    return replace(best, scan=replace(best.scan, notes=(*best.notes, *notes))) if notes else best


def _outcome(
    model: Model, limits: np.ndarray, worth: tuple[float, ...], static: float
) -> np.ndarray:
    """The misfit, and whether ports are switched, before and after the fit; `Scan.other_size`;
    and then the departure. `static` is the described liquid's σ in S/m."""
    found, before, after = fitted_departure(model, limits, worth)
    size = 1.0
    if _LEAST_SHARE < abs(found[0]) <= min(limits[0], 0.5) and limits[2:].any():
        # Lengths times c give the same fields as ε and σ times c², unless walls tell them apart.
        factor, offsets = 1 + found[0], found[2:].reshape(-1, 3)
        places = before.scan.antennas.positions_mm[: len(offsets)] + offsets
        offsets = offsets + (np.sqrt(factor) - 1) * (places - places.mean(axis=0))
        other, _ = model(np.append([0, (static + found[1]) / factor - static], offsets))
        if other.misfit < _AS_GOOD[0] * after.misfit + _AS_GOOD[1]:
            size = np.sqrt(factor)
    fits = before.misfit, before.gains.switched, after.misfit, after.gains.switched
    return np.array([*fits, size, *found])


def _scanner_outcome(
    fit: EmptyFit, scanner: Scanner, limits: np.ndarray, sampling_mm: float, executor: Executor
) -> np.ndarray:
    ghz, channels = fit.scan.frequencies_ghz, fit.scan.channels
    wave_mm = LIGHT_MM_PER_NS / (ghz[-1] * np.sqrt(fit.liquid[-1]).real)
    step_mm = float(np.clip(wave_mm / _CELLS_A_WAVE, sampling_mm, _COARSEST * sampling_mm))
    parts = liquid_parts(fit, scanner.liquid.conductivity)[:, None]

    def model(departure: np.ndarray) -> tuple[EmptyFit, Slopes]:
        moved = _departed_scanner(scanner, departure).in_positions[0][0]
        matrix, slopes = empty_with_slopes(moved, 1e9 * ghz, step_mm, executor)
        slopes = slopes[:, *channels.T]
        slopes = np.concatenate([slopes[..., :1] * parts, slopes[..., 1:]], axis=2)
        return replace(fit, solved=matrix), list(slopes)

    return _outcome(model, limits, _WORTH_IN_A_SCANNER, scanner.liquid.conductivity)


def _departed_scanner(scanner: Scanner, departure: np.ndarray) -> Scanner:
    """The offsets are those in its first position."""
    liquid, (share, conductivity) = scanner.liquid, departure[:2].tolist()
    liquid = replace(
        liquid,
        permittivity=max((1 + share) * liquid.permittivity, 1.0),
        conductivity=max(liquid.conductivity + conductivity, 0.0),
        relaxation=max(1 + share, 0.0) * liquid.relaxation,
    )
    back = turn(scanner.positions[0].turned_deg if scanner.positions else 0)
    return scanner.with_wires_moved(departure[2:].reshape(-1, 3) @ back).filled_with(liquid)


def _departed(
    described: Measurements, departure: np.ndarray, static: float, other_size: float
) -> Measurements:
    """On the same voxels. `static` is the described liquid's σ in S/m, without its pole's loss."""
    scene, scan, factor = described.scene, described.scan, 1 + float(departure[0])
    assert scan is not None
    pole, loss = scene.background_relaxation, max(scene.background_conductivity - static, 0.0)
    scene = replace(
        scene,
        background=factor * scene.background,
        background_conductivity=max(static + float(departure[1]), 0.0) + factor * loss,
        background_relaxation=pole and (factor * pole[0], pole[1]),
        scanner=scene.scanner and _departed_scanner(scene.scanner, departure),
    )
    if scene.scanner is None:
        places = scan.antennas.positions_mm + departure[2:].reshape(-1, 3)
        antennas = replace(scan.antennas, positions_mm=places)
    else:
        antennas = Antennas.feeds_of(scene.scanner)
    return replace(
        described, scene=scene, scan=replace(scan, antennas=antennas, other_size=other_size)
    )


def _report(
    described: Measurements,
    fitted: Measurements,
    moves_mm: np.ndarray,
    misfits: tuple[float, float],
) -> str:
    assert fitted.scan is not None
    old, new = ((m.scene.background, m.scene.background_conductivity) for m in (described, fitted))
    parts = []
    if not np.allclose(old, new):
        parts.append(
            "the liquid has ε = {:.3g} and σ = {:.3g} S/m, not {:.3g} and {:.3g}".format(*new, *old)
        )
    if moves_mm.max() >= 0.05:
        parts.append(
            f"the antennas moved by {np.sqrt(np.mean(moves_mm**2)):.1f} mm (rms), and most at port "
            f"{fitted.scan.antennas.ports[moves_mm.argmax()]}, by {moves_mm.max():.1f} mm"
        )
    report = (
        f"The scanner is imaged as fitted to the empty scan: {'; '.join(parts)}. That leaves "
        f"{misfits[1]:.0%} of the empty scan unexplained, where the description left "
        f"{misfits[0]:.0%}."
    )
    if (size := fitted.scan.other_size) != 1:
        report += (
            f" An array {abs(size - 1):.1%} {'larger' if size > 1 else 'smaller'} than described, "
            f"in a liquid of the stated ε, explains it as well. The image's ε and σ would then be "
            f"{abs(size**-2 - 1):.0%} {'lower' if size > 1 else 'higher'}, and the error bars "
            "cover both readings. To decide, measure the liquid or the array, and set "
            "`liquid_tolerance` or `antenna_tolerance_mm` to 0."
        )
    return report
