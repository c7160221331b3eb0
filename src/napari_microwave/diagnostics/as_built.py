"""Measurements with the liquid and the antennas' places that their empty scan shows."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.forward.execution.executor import Executor
from napari_microwave.forward.yee.engine import ScanEngine
from napari_microwave.model.materials import Debye, Materials
from napari_microwave.settings import Settings, objects
from napari_microwave.survey.calibrated_scan import chosen_frequencies
from napari_microwave.survey.departures import Departure, fitted_departure
from napari_microwave.survey.empty_fit import EmptyFit
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Antennas

_FREQUENCIES, _MOST_SOLVES = 6, 4
# Shares of the empty scan's amplitude. A coarse grid's own error lets a fit explain up to 0.025.
_WORTH_FITTING, _WORTH_SOLVING = 0.04, 0.02
_BETTER, _FITS = 0.7, 0.25  # of the described scanner's misfit; a misfit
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
        try:
            return _fitted(measurements, settings, executor)
        except InputError:  # the checks name it, and a run meets it
            return measurements


def _fitted(described: Measurements, settings: Settings, executor: Executor) -> Measurements:
    first = fit = _empty_fit(described, settings, executor)
    channels, count = fit.scan.channels, len(fit.scan.antennas)
    if len(np.unique(np.sort(channels), axis=0)) < _PAIRS_AN_ANTENNA * len(np.unique(channels)):
        return described
    scene, liquid, given = (
        described.scene,
        _liquid(described, settings),
        objects.tolerances(settings),
    )
    static = liquid.conductivity * scene.conductivity_unit
    share = given.liquid_tolerance * (scene.background > 1.1)  # air is air
    reach_mm = given.antenna_tolerance_mm * (count <= _MOST_ANTENNAS)
    limits = share, 2 * share * max(static, _LEAST_CONDUCTIVITY), reach_mm
    best, departure = described, Departure(np.zeros((count, 3)))
    for _ in range(_MOST_SOLVES if any(limits) and first.misfit > _WORTH_FITTING else 0):
        decided = replace(fit, switched=fit.gains.switched)
        guess, explained = fitted_departure(decided, departure, static, limits)
        if not explained > (_WORTH_FITTING if best is described else _WORTH_SOLVING):
            break
        moved = _departed(described, guess, liquid)
        if (trial := _empty_fit(moved, settings, executor)).misfit >= fit.misfit:
            break
        best, departure, fit = moved, guess, trial
    moves = np.linalg.norm(departure.offsets_mm, axis=1)
    sizes = abs(departure.factor - 1), abs(departure.conductivity), moves.max()
    if fit.misfit < min(_BETTER * first.misfit, _FITS) and np.all(np.less_equal(sizes, limits)):
        notes = [_report(described, best, moves, (first.misfit, fit.misfit))]
    else:
        best, fit, notes = described, first, []
    assert best.scan is not None
    notes += [_SWITCHED] * (fit.gains.switched and fit.misfit < _FITS)
    notes = [note for note in notes if note not in best.notes]
    return replace(best, scan=replace(best.scan, notes=(*best.notes, *notes))) if notes else best


def _empty_fit(measurements: Measurements, settings: Settings, executor: Executor) -> EmptyFit:
    """A scanner is solved on the inversion's first grid, so each solve is kept on disk."""
    scene, scan, options = measurements.scene, measurements.scan, objects.scan_options(settings)
    assert scan is not None
    liquid, solved = _liquid(measurements, settings), None
    if scene.scanner is None:
        rows = chosen_frequencies(scan, scene, liquid, options.band_ghz, options.sampling_mm)
        frequencies = scan.frequencies_ghz[rows[:_FREQUENCIES]]
    else:
        engine = ScanEngine(measurements, objects.materials(settings), options, executor)
        solved = engine.empty_scan(0)
        rows = np.linspace(0, len(solved.frequencies_ghz) - 1, _FREQUENCIES).astype(int)
        frequencies = solved.frequencies_ghz[np.unique(rows)]
    fit = EmptyFit.at(frequencies, scan.without_ports(options.ports_off), scene, liquid, solved)
    if not len(fit.scan.channels):
        raise InputError("No antenna hears another.")
    return fit.of(np.asarray(fit.scan.empty))


def _liquid(measurements: Measurements, settings: Settings) -> Debye:
    return Materials.of(measurements.scene, objects.materials(settings)).liquid


def _departed(described: Measurements, departure: Departure, liquid: Debye) -> Measurements:
    """On the same voxels."""
    scene, scan, factor = described.scene, described.scan, float(departure.factor)
    assert scan is not None
    static = liquid.conductivity * scene.conductivity_unit
    conductivity = max(static + float(departure.conductivity), 0.0)
    pole, scanner = scene.background_relaxation, scene.scanner
    antennas = replace(
        scan.antennas, positions_mm=scan.antennas.positions_mm + departure.offsets_mm
    )
    if scanner is not None:
        own = scanner.liquid
        scanner = scanner.with_wires_moved(departure.offsets_mm).filled_with(
            replace(
                own, permittivity=max(factor * own.permittivity, 1.0), conductivity=conductivity,
                relaxation=factor * own.relaxation,
            )
        )  # fmt: skip
        antennas = Antennas.feeds_of(scanner)
    scene = replace(
        scene,
        background=factor * scene.background,
        background_conductivity=conductivity
        + factor * max(scene.background_conductivity - static, 0),
        background_relaxation=pole and (factor * pole[0], pole[1]),
        scanner=scanner,
    )
    return replace(described, scene=scene, scan=replace(scan, antennas=antennas))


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
    if moves_mm.any():
        parts.append(
            f"the antennas moved by {np.sqrt(np.mean(moves_mm**2)):.1f} mm (rms), and most at port "
            f"{fitted.scan.antennas.ports[moves_mm.argmax()]}, by {moves_mm.max():.1f} mm"
        )
    return (
        f"The scanner is imaged as fitted to the empty scan: {'; '.join(parts)}. That leaves "
        f"{misfits[1]:.0%} of the empty scan unexplained, where the description left "
        f"{misfits[0]:.0%}."
    )
