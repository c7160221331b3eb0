"""Self-calibration: the scanner as it was built, found from scans of what is known.

No scanner is quite as drawn. So the liquid and the antennas' places are fitted to the empty scan,
and the scan of a known object, if there is one, corrects the gains. docs/scanner.md describes both.

Here the first number of a correction is the share by which the liquid's ε∞ and Δε grow, and the
second is what its static σ gains in S/m. The antennas' offsets follow.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from napari_microwave.cache import cached_array
from napari_microwave.calibration.empty_fit import (
    Derivatives,
    EmptyFit,
    dipole_model,
    fitted_correction,
    lossy,
)
from napari_microwave.calibration.gains import amplitude_share, channel_gains
from napari_microwave.calibration.scattered_field import chosen_frequencies
from napari_microwave.errors import InputError
from napari_microwave.model.materials import Material
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scanner import Scanner, turn
from napari_microwave.model.scene import LIGHT_MM_PER_NS, Scene
from napari_microwave.model.shapes import box_round, norm
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.antennas import (
    Setup,
    Terminals,
    Wires,
    in_channels,
    setups_of,
)
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver
from napari_microwave.solvers.fdtd.thin_wires import Currents
from napari_microwave.survey.scan import Antennas, Measurements, Scan

# The fit to the empty scan.
_FREQUENCIES = 6  # nearer ones tell the same
# A scanner is solved once for each step, so on a grid that may be coarser than `sampling_mm`.
_CELLS_A_WAVE, _COARSEST = 10.5, 1.5
# The share of the empty scan's amplitude that each step must promise to explain. In a scanner a
# step costs a solve, and the grid's own error promises up to 0.04.
_WORTH_AMONG_DIPOLES, _WORTH_IN_A_SCANNER = (0.03, *[0.002] * 11), (0.06, 0.02, 0.02, 0.02)
_TOLERANCE_IN_SD = 4  # of a place: all of many antennas must end within the tolerance
_BETTER = 0.7  # a fit is used if it leaves under this share of the description's misfit,
_FITS = 0.25  # and under this misfit, above which the verdict fails an image anyway
_AS_GOOD = 1.1, 0.01  # a factor on a misfit, and what is added to it: no scan tells such two apart
_LEAST_SHARE = 0.01  # of the liquid's ε: a smaller change has no second reading worth a solve
_PAIRS_AN_ANTENNA = 2.5  # with fewer, some gains and places would fit any scan
_MOST_ANTENNAS = 256  # whose places are fitted, since the normal equations are dense
_LEAST_CONDUCTIVITY = 0.1  # S/m: a smaller σ may be off by as much as this one
_ABOVE = 1.002  # a second frequency over the first, for a derivative
_SWITCHED = (
    "The ports send and receive through different paths, as behind a switch matrix, so each is "
    "calibrated with two gains."
)

# The known object.
_KEPT_FREQUENCIES = 21  # beside those that the inversion fits, so that the checks have a sweep
_FLAT_STEP = 0.25  # of `sampling_mm`: a plane is cheap, and metal is drawn in whole cells
_FAINT = 0.02  # of the direct wave: a scattered field below this is lost in the ports' drift
_STANDS_OUT = 0.1  # of the direct wave: a channel that scatters less counts less, for that reason
# An object spoils the image if its scattered field departs from its model by more than the first.
# If it stands in for the empty scan, the second holds for its whole scan,
_UNLIKE_FIELD, _UNLIKE_SCAN = 0.5, 0.15
_MOST_LEFT = 0.3  # and this is the most that it may leave in the imaged object's own field


def self_calibrated(
    measurements: Measurements, settings: Settings, cancelled: Callable[[], bool] = lambda: False
) -> Measurements:
    """With the liquid, places and gains that their empty scan and any known object show.

    Their notes say what has changed. If nothing needs to or can, they are returned as they are.
    """
    scene, scan = measurements.scene, measurements.scan
    if scan is None or scan.empty is None or scan.antennas.directions is None:
        return measurements
    if scan.calibration == "opposite" or not scan.empty.any():
        return measurements
    with closing(Executor(settings, cancelled)) as executor:
        if scan.known is not None or not scan.known_object:  # else `empty` is the known object's
            with suppress(InputError):  # the checks name the cause, and a run meets it
                scene, scan = _by_empty_scan(scene, scan, settings, executor)
        if scan.known_object:
            scan = _by_known_object(scene, scan, settings, executor)
    if scan.notes == measurements.notes:
        return measurements
    return replace(measurements, scene=scene, scan=scan)


# The fit to the empty scan.


def _by_empty_scan(
    scene: Scene, scan: Scan, settings: Settings, executor: Executor
) -> tuple[Scene, Scan]:
    """With the fitted liquid and places, if they are clearly better than the description."""
    described, scanner = scene, scene.scanner
    liquid = scanner.liquid if scanner else scene.liquid(settings.frequency_ghz)
    rows, count = chosen_frequencies(scan, scene, settings), len((scanner or scan).antennas)
    top_hz = float(1e9 * scan.frequencies_ghz[rows[-1]])  # so that the image takes the same modes
    top = rows[len(rows) // 2] if scanner else rows[-1]  # for its coarse grid
    used = scan.at(np.unique(np.linspace(rows[0], top, _FREQUENCIES).astype(int)))
    # A scanner's first position tells all.
    used = used.with_channels((used.lengths_mm > 0) & (used.channels[:, 0] < count))
    used = used.without_ports(settings.ports_off)
    channels, empty = used.channels, np.asarray(used.empty)
    if len(np.unique(np.sort(channels), axis=0)) <= _PAIRS_AN_ANTENNA * len(np.unique(channels)):
        return scene, scan
    # The fit gets only what it needs, so that runs with other objects or settings share its cache.
    used = Scan(scan.antennas, used.frequencies_ghz, channels, empty, empty, scan.flat)
    share = settings.liquid_tolerance * (scene.background > 1.1)  # air is air
    reach_mm = settings.antenna_tolerance_mm * (count <= _MOST_ANTENNAS)
    inputs = used, liquid, scanner, share, reach_mm, settings.sampling_mm, top_hz
    found = cached_array(_fit_to_empty_scan, *inputs, executor=executor)
    (before, after, switched, size), correction = found[:4].tolist(), found[4:]
    if correction.any():
        liquid, scanner, offsets = _corrected(liquid, scanner, correction)
        (real, loss), pole = liquid.values_at(settings.frequency_ghz), scene.background_relaxation
        scene = replace(
            scene,
            background=real,
            background_conductivity=loss,
            background_relaxation=pole and (liquid.relaxation, pole[1]),
            scanner=scanner,
        )
        if scanner:
            antennas = Antennas.feeds_of(scanner)
        else:
            antennas = replace(scan.antennas, positions_mm=scan.antennas.positions_mm + offsets)
        scan = replace(scan, antennas=antennas, other_size=size)
        scan = scan.noting(_report(described, scene, scan, correction, before, after))
    if switched and after < _FITS and _SWITCHED not in scan.notes:
        scan = scan.noting(_SWITCHED)
    return scene, scan


def _fit_to_empty_scan(
    scan: Scan,
    liquid: Material,
    scanner: Scanner | None,
    share: float,
    reach_mm: float,
    sampling_mm: float,
    top_hz: float,
    executor: Executor,
) -> np.ndarray:
    """The fit in which ε may change by a `share`, and each antenna may move by `reach_mm`.

    It is one array for the cache: the misfits before and after, whether the ports are switched,
    `Scan.other_size`, and then the correction. That is zero unless it is within those tolerances
    and clearly better.
    """
    ghz, count = scan.frequencies_ghz, len((scanner or scan).antennas)
    start, static, conduction = EmptyFit.of(scan, liquid), liquid.conductivity, lossy(0, 1, ghz)
    by_liquid = np.column_stack([start.liquid - static * conduction, conduction])
    wave_mm = LIGHT_MM_PER_NS / (ghz[-1] * np.sqrt(start.liquid[-1]).real)
    step_mm = np.clip(wave_mm / _CELLS_A_WAVE, sampling_mm, _COARSEST * sampling_mm)

    def scanner_model(correction: np.ndarray) -> tuple[EmptyFit, Derivatives]:
        placed = _corrected(liquid, scanner, correction)[1].in_positions[0][0]
        matrix, slopes = empty_with_slopes(placed, 1e9 * ghz, step_mm, executor, top_hz)
        slopes = slopes[:, *scan.channels.T]
        slopes = np.dstack([slopes[..., :1] * by_liquid[:, None], slopes[..., 1:]])
        return replace(start, solved=matrix), list(slopes)

    # A liquid's σ is less sure than its ε, so it may be off by twice the share.
    limits = share, 2 * share * max(static, _LEAST_CONDUCTIVITY)
    prior_sd = np.append(limits, np.full(3 * count, reach_mm / _TOLERANCE_IN_SD))
    model = scanner_model if scanner else dipole_model(start, by_liquid)
    worth = _WORTH_IN_A_SCANNER if scanner else _WORTH_AMONG_DIPOLES
    # A design's own error lets any step promise something. So its first must promise what a fit
    # needs in the end, or `DesignFit` is left to mend it.
    needed = (1 - _BETTER**2) ** 0.5 if scanner and scanner.placements else 0.0
    correction, before, after = fitted_correction(model, prior_sd, worth, needed)

    offsets, factor, size = correction[2:].reshape(-1, 3), 1 + correction[0], 1.0
    within = all(abs(correction[:2]) <= limits) and norm(offsets).max() <= reach_mm
    if not (within and after.misfit < min(_BETTER * before.misfit, _FITS)):
        correction, after = 0 * correction, before
    # A liquid that is off by over half is no slip of the array's size.
    if _LEAST_SHARE < abs(correction[0]) <= 0.5 and reach_mm:
        # Lengths times c give the same fields as ε and σ times c², unless walls tell them apart.
        places = scan.antennas.positions_mm[:count] + offsets
        offsets = offsets + (factor**0.5 - 1) * (places - places.mean(axis=0))
        other, _ = model(np.append([0, (static + correction[1]) / factor - static], offsets))
        if other.misfit < _AS_GOOD[0] * after.misfit + _AS_GOOD[1]:
            size = factor**0.5
    return np.array([before.misfit, after.misfit, after.gains.switched, size, *correction])


def _corrected(
    liquid: Material, scanner: Scanner | None, correction: np.ndarray
) -> tuple[Material, Any, np.ndarray]:
    """The liquid and any scanner with a correction applied, and its offsets (antenna, axis).

    A scanner's offsets are those in its first position.
    """
    (share, gained), offsets = correction[:2].tolist(), correction[2:].reshape(-1, 3)
    liquid = replace(
        liquid,
        permittivity=max((1 + share) * liquid.permittivity, 1.0),
        conductivity=max(liquid.conductivity + gained, 0.0),
        relaxation=max(1 + share, 0) * liquid.relaxation,
    )
    if scanner:
        back = turn(scanner.positions[0].turned_deg if scanner.positions else 0)
        scanner = scanner.with_antennas_moved(offsets @ back).filled_with(liquid)
    return liquid, scanner, offsets


def _report(
    old: Scene, new: Scene, scan: Scan, correction: np.ndarray, before: float, after: float
) -> str:
    """The note that says what the fit has changed. `before` and `after` are its misfits."""
    moves_mm, parts = norm(correction[2:].reshape(-1, 3)), []
    if correction[:2].any():
        parts.append(
            f"the liquid has ε = {new.background:.3g} and σ = {new.background_conductivity:.3g} "
            f"S/m, not {old.background:.3g} and {old.background_conductivity:.3g}"
        )
    if moves_mm.max() >= 0.05:  # less would be printed as 0.0 mm
        parts.append(
            f"the antennas moved by {np.sqrt(np.mean(moves_mm**2)):.1f} mm (rms), and most at port "
            f"{scan.antennas.ports[moves_mm.argmax()]}, by {moves_mm.max():.1f} mm"
        )
    report = (
        f"The scanner is imaged as fitted to the empty scan: {'; '.join(parts)}. That leaves "
        f"{after:.0%} of the empty scan unexplained, where the description left {before:.0%}."
    )
    if (size := scan.other_size) != 1:
        report += (
            f" An array {abs(size - 1):.1%} {'larger' if size > 1 else 'smaller'} than described, "
            "in a liquid of the stated ε, explains it as well. The image's ε and σ would then be "
            f"{abs(size**-2 - 1):.0%} {'lower' if size > 1 else 'higher'}, and the error bars "
            "cover both readings. To decide, measure the liquid or the array, and set "
            "`liquid_tolerance` or `antenna_tolerance_mm` to 0."
        )
    return report


class _ProbedWires(Wires):
    """Wires that read more than their ports: each current, and then ∇V along x, y and z, per mm."""

    def terminals(self, grid: YeeGrid, wires: Currents) -> Terminals:
        on_edges, on_currents = super().terminals(grid, wires)
        own, count = wires.weights[:, : grid.edge_count], len(wires.gaps)

        def moved(by: int) -> sparse.csr_array:
            edges = (own.indices + by) % grid.edge_count
            return sparse.csr_array((own.data, edges, own.indptr), own.shape, copy=True)

        strides = zip(np.cumprod([1, *grid.shape[:2]]), grid.steps, strict=True)
        slopes = [(moved(stride) - moved(-stride)) / (2 * step) for stride, step in strides]
        on_edges = sparse.vstack([on_edges, sparse.csr_array(own.shape), *slopes], "csr")
        return on_edges, sparse.vstack([on_currents, sparse.eye_array(4 * count, count)], "csr")


def empty_with_slopes(
    scanner: Scanner,
    frequencies_hz: np.ndarray,
    step_mm: float,
    executor: Executor,
    top_hz: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """An empty scanner's S (frequency, port, port), and its derivatives, from one solve.

    They are (frequency, port, port, 1 + 3 ports): by the liquid's complex ε, and by each wire's x,
    y and z. Most of a wave's way lies in the liquid, where a denser one acts as a higher frequency
    does. By reciprocity, moving a wire by δ changes S_ij by

        −2 δ · Σ (I_i ∇V_j + I_j ∇V_i),

    summed along it. I_i is its current while port i is driven, and V_j the voltage that the field
    of port j induces.
    """
    hertz, ports = np.append(frequencies_hz, _ABOVE * frequencies_hz), len(scanner.antennas)
    wires = _ProbedWires.of(scanner, top_hz)
    grid = Setup(wires, scanner, np.arange(ports)).grid(step_mm)
    solver = YeeSolver(wires, scanner.without_patient(), grid, hertz, 1.0).rung_out(executor)
    read, above = np.split(solver.solve(executor)[0], 2)
    matrix, (currents, *gradients) = read[..., :ports], np.split(read[..., ports:], 4, axis=2)
    liquid, denser = scanner.liquid.permittivity_at(hertz).reshape(2, -1, 1, 1)
    slopes = [(above[..., :ports] - matrix) / (_ABOVE**2 * denser - liquid)]
    for own in solver.drawn[1].bodies == np.arange(ports)[:, None]:
        for gradient in gradients:
            half = currents[..., own] @ gradient[..., own].mT
            slopes.append(-(half + half.mT) / 2)  # each reading holds a factor of −2
    return matrix, np.stack(slopes, axis=-1)


# The known object.


def _by_known_object(scene: Scene, scan: Scan, settings: Settings, executor: Executor) -> Scan:
    """A plain scan with its empty scan, at some frequencies of the band and without reflections.

    An antenna's gain towards the object is not its gain towards the other antennas. So the ports'
    gains are fitted once more, to the known object's scattered field. If no empty scan was
    measured, it is the known object's scan less that object's modelled field.
    """
    rows = chosen_frequencies(scan, scene, settings)
    scan = scan.at(np.union1d(rows, np.linspace(rows[0], rows[-1], _KEPT_FREQUENCIES).astype(int)))
    liquid = scene.liquid(settings.frequency_ghz)
    dipoles = EmptyFit.of(scan.without_ports(settings.ports_off), liquid)
    scan, solids = dipoles.scan, scan.known_object
    in_own_frame = replace(scene, voxels=VoxelGrid(scene.voxels.shape, np.eye(4)))  # the object's
    setups = setups_of(scan, in_own_frame, liquid)
    step_mm = settings.sampling_mm * (_FLAT_STEP if scene.flat else 1)
    inputs = solids, setups, scan.channels, 1e9 * scan.frequencies_ghz, step_mm
    filled, empty = cached_array(_solved, *inputs, executor=executor)
    scattered, measured = filled - empty, np.asarray(scan.empty)
    if scene.scanner is None:  # the direct wave is known better than a grid gives it
        unit = np.vecdot(empty, dipoles.modelled) / np.vecdot(empty, empty)
        scattered, empty = unit[:, None] * scattered, dipoles.modelled
    (x, y, z), (x2, y2, z2) = box_round(np.vstack([solid.shape.bounds_mm for solid in solids]))
    names = ", ".join(solid.name or f"a solid of {solid.material.name}" for solid in solids)
    name = (
        f"The known object ({names}), from ({x:.4g}, {y:.4g}, {z:.4g}) to "
        f"({x2:.4g}, {y2:.4g}, {z2:.4g}) mm,"
    )
    strength = amplitude_share(scattered, empty)
    plane = f"cross the plane z = {scan.antennas.positions_mm[0, 2]:g} mm, " * scene.flat
    require(
        strength > _FAINT,
        f"{name} scatters only {strength:.1%} of the direct wave on the solver's grid, too little "
        f"to calibrate by. It must {plane}lie among the antennas, and differ from the liquid. "
        "Check its place and unit, or use a thicker one.",
    )
    if scan.known is None:
        gains = channel_gains(scan, measured, total := empty + scattered).values
        misfit = amplitude_share(measured / gains - total, total)
        scan = replace(scan, empty=measured - gains * scattered)
        # What the model misses of the known object's field is taken for the imaged object's.
        imaged = amplitude_share((scan.values - scan.empty) / gains, empty)
        most = min(_UNLIKE_SCAN, _MOST_LEFT * imaged / strength)
        how, remedy = "stands in for the empty scan", "measure the empty scanner too"
    else:
        found = (scan.known - measured) / channel_gains(scan, measured, empty).values
        sure = abs(scattered) / np.hypot(abs(scattered), _STANDS_OUT * abs(empty))
        factors = channel_gains(scan, sure * found, sure * scattered, switched=False).values
        misfit = amplitude_share(found / factors - scattered, scattered)
        # A correction counts as far as it stands out from its own error, as in Wiener's filter.
        error = misfit**2 * len(np.unique(scan.channels)) / len(scan.channels) * 2
        size = np.mean(abs(factors - 1) ** 2, axis=1, keepdims=True)
        factors = 1 + (factors - 1) * (1 - error / size.clip(error + 1e-30))
        std = None if scan.std is None else scan.std / abs(factors)
        scan = replace(scan, values=measured + (scan.values - measured) / factors, std=std)
        how = f"corrects the channels' gains by {np.median(abs(factors - 1)):.0%}"
        most, remedy = _UNLIKE_FIELD, "use an object that scatters more"
    require(
        misfit <= most,
        f"{name} has a scan that departs from its model by {misfit:.0%}, and over {most:.0%} would "
        f"spoil the image. Check its place, size and material and the scanner, or {remedy}.",
    )
    note = f"The known object {how}. Its scan then departs from its model by {misfit:.0%}."
    return replace(scan, known=None, known_object=()).noting(note)


def _solved(
    known: tuple,
    setups: list[Setup],
    channels: np.ndarray,
    hertz: np.ndarray,
    step_mm: float,
    executor: Executor,
) -> np.ndarray:
    """(with the `known` object's solids | without them, frequency, channel), solved on one grid."""
    found = []
    for setup in setups:
        empty = setup.scanner.without_patient()
        filled = replace(empty, solids=empty.solids + known)
        grid = replace(setup, scanner=filled).grid(step_mm)
        lowest = min(s.material.permittivity for s in filled.solids) if empty.is_open_liquid else 1
        solver = YeeSolver(setup.antennas, filled, grid, hertz, lowest)
        window_s = max(solver.rung_out(executor).window_s, solver.likely_window_s)
        solver = solver.retuned(duration_s=window_s)
        found.append([each.solve(executor)[0] for each in (solver, replace(solver, scanner=empty))])
    return np.array([in_channels(setups, each, channels) for each in zip(*found, strict=True)])
