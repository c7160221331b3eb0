"""The engine for time traces of plane waves: its stages, and the sums over its views.

It solves with the paper's FE/FD scheme. `plane_wave_shots` holds the work on each view.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import ceil, log, pi, sqrt
from typing import Any

import numpy as np
from scipy import ndimage, sparse

from napari_microwave.errors import InputError
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import OVERLAP, Grid, Mesh
from napari_microwave.settings import Settings
from napari_microwave.simulation.plane_wave_shots import Solves, ViewShot, WaveStage, recorded
from napari_microwave.simulation.residuals import Energies, Fit, Residuals
from napari_microwave.simulation.scenes import material_map
from napari_microwave.simulation.simulation import Snapshot
from napari_microwave.solvers.executor import (
    BYTES_AN_UNKNOWN,
    RUNTIME_BYTES,
    Executor,
    Footprint,
    Job,
)
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.sources import Receivers
from napari_microwave.survey.plane_waves import Smoothing
from napari_microwave.survey.scan import Measurements

# A stage's smoothing must hide what its mesh cannot carry. The widths below are in units of the
# time that the slowest wave takes to cross a cell.
_RESOLVED = 0.4  # the narrowest smoothing
_WELL_RESOLVED = 0.6  # the same where a finer mesh follows, which then does the rest better
_COARSELY_RESOLVED = {"absorbing": 0.7, "reflecting": 0.55}  # the same on a stand-in grid
_SAMPLED = 0.75  # the narrowest smoothing, over the time step, which must resolve the Gaussian
_NARROWING = 1.8  # the most from one stage to the next; a wide hop risks a false minimum
_COARSE_STEPS = 1.5, 2.0  # of the stand-in grids, over the image's step
_FEWEST_COARSE_CELLS = 14  # across Ω; a smaller grid has little room beside its margins

_FAINT_CONTRAST = 0.02  # below it, a node of the truth counts as liquid
_TRACE_COPIES = 4  # of one view, in a solve and its smoothing
TRACE_BYTES_A_FIT = 2**20  # larger traces leave a cluster only with every so many fits
_SECONDS_A_NODE_STEP = {"reflecting": 3e-9, "absorbing": 4.5e-9}  # see docs/performance.md
_SYNTHETIC_COST = 2.5  # of simulating the data, in fits on the last mesh


class WaveEngine:
    """The `Engine` for views of plane waves. Its stages are `WaveBand`s."""

    noise_is_known = True

    def __init__(self, measurements: Measurements, settings: Settings, executor: Executor) -> None:
        self.views, self.scene = measurements.views, measurements.scene
        self.materials = material_map(self.scene, settings)
        self._settings, self.executor = settings, executor
        self.shots: Sequence[Any] = [ViewShot(view, self.scene) for view in self.views]
        times = [view.times_ns / self.scene.time_unit_ns for view in self.views]
        self.duration = float(min(t[-1] for t in times))
        self._sampling = max(float(np.diff(t).max()) for t in times)
        self.traces = [view.field[0].size for view in self.views]
        self._lowest, self.fits_until_traces = self.materials.lowest_permittivity, 0

    def background(self, mesh: Mesh) -> np.ndarray:
        """The model of the liquid."""
        return self.materials.empty(mesh.size)

    def free(self, mesh: Mesh) -> np.ndarray:
        """(node,): all but the nodes that a receiver reads, where the gradient is not exact."""
        free, grid = np.ones(mesh.grid.shape, bool), mesh.grid
        if grid.layers:  # between reflecting walls, receivers keep away from the image
            positions = np.unique(np.vstack([view.positions_mm for view in self.views]), axis=0)
            free[*Receivers(positions, self.scene, grid).nodes.T] = False
        return np.append(free[grid.inner], np.ones(mesh.size - free[grid.inner].size, bool))

    def first_stages(self) -> list["WaveBand"]:
        """Those on the unrefined mesh, whose smoothing narrows to what any allowed ε resolves."""
        settings = self._settings
        grid = self.scene.grid(settings.sampling_mm, absorbing_cells=settings.absorbing_cells)
        discretisation = self.discretised(Mesh(grid))
        sampled = self._narrowest(discretisation)
        if not settings.continuation:
            return [WaveBand(self, self.stage(discretisation, sampled))]
        cell_time = np.cbrt(grid.cell_volume) * sqrt(self.materials.bounds[1])
        resolved = _WELL_RESOLVED if settings.deepest_level else _RESOLVED
        narrowest = max(resolved * cell_time, sampled)
        size = max(np.multiply(grid.step, grid.inner_shape))
        widest = max(settings.widest_smoothing * size, narrowest)
        count = ceil(log(widest / narrowest, _NARROWING)) + 1
        stages = [self.stage(discretisation, w) for w in np.geomspace(widest, narrowest, count)]
        # Each but the last is solved on the coarsest grid that resolves it.
        for ratio in _COARSE_STEPS if grid.layers or settings.coarse_stages else ():
            least = _COARSELY_RESOLVED[self.scene.walls] * ratio * cell_time
            wide = [stage for stage in stages[:-1] if stage.smoothing.width >= least]
            if wide and (coarse := self._coarser(ratio)):
                means = _box_means(grid, coarse.grid)
                for number, stage in enumerate(wide):
                    stand_in = replace(self.stage(coarse, stage.smoothing.width), stands_in=True)
                    stages[number] = replace(stage, coarse=(stand_in, means))
        return [WaveBand(self, stage) for stage in stages]

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        """The same piecewise linear model on a finer mesh."""
        return np.array([mesh.transfer(values, finer) for values in model])

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: "WaveBand") -> "WaveBand":
        """The stage on a refined mesh, with the smoothing that it resolves for this image."""
        discretisation = self.discretised(mesh)
        # A percentile, because single nodes on an interface keep a large step beside a high ε.
        cell_time = np.percentile(mesh.local_step * np.sqrt(model[0]), 99.9)
        narrowed = former.width / self._settings.refined_narrowing
        narrowest = max(narrowed, self._narrowest(discretisation))
        width = np.clip(_RESOLVED * cell_time, narrowest, former.width)
        return WaveBand(self, self.stage(discretisation, width))

    def discretised(self, mesh: Mesh) -> Discretisation:
        """The mesh with a time step that is stable for any allowed model."""
        # The small tolerance keeps the time step of data that were simulated with these settings.
        return Discretisation.stable(mesh, self.duration, self._lowest * (1 + 1e-9))

    def stage(self, discretisation: Discretisation, width: float) -> WaveStage:
        """The stage with a smoothing of this scaled width."""
        smoothing = Smoothing(float(width), self.duration, self._settings.cutoff)
        band = max(view.source.band() for view in self.views) * self.scene.time_unit_ns
        stride = smoothing.stride(band, discretisation.time_step)
        data = sum(v.field.size * (1 if v.empty_field is None else 2) for v in self.views)
        data += sum(self.traces) * len(smoothing.times)
        unknowns = discretisation.mesh.size * self.materials.unknown_rows.stop
        traces = _TRACE_COPIES * max(self.traces) * discretisation.steps
        footprint = Footprint(
            RUNTIME_BYTES + 4 * data + BYTES_AN_UNKNOWN * unknowns,
            discretisation.solver_bytes(self._lowest, stride) + 4 * traces,
        )
        calibrate = self._settings.calibrate
        return WaveStage(discretisation, self.materials, footprint, smoothing, stride, calibrate)

    def synthetic_seconds(self, last: "WaveBand") -> float:
        return _SYNTHETIC_COST * last.seconds

    def synthetic(self, medium: Medium, progress: Callable[[float], None]) -> Measurements:
        """Simulated data, from a mesh that is refined once more than the inversion's can be."""
        grid, depth = self.scene.grid(self._settings.sampling_mm), self._settings.deepest_level + 1
        if self._settings.finer_simulation:
            grid, depth = grid.halved(), depth - 1
        work, values = self._solves(medium, data_mesh(medium, grid, depth))
        layouts = [(view.source, view.positions_mm) for view in self.views]
        views = self.executor.map(
            recorded, layouts, work, lambda n: (self.scene, values, self._settings, n), progress
        )
        return Measurements(self.scene, tuple(views))

    def snapshots(self, medium: Medium | None, count: int, source: int = 0) -> Iterator[Snapshot]:
        """About `count` pictures of one view's wave on its way through a medium."""
        assert medium is not None
        work, values = self._solves(medium, Mesh(self.scene.grid(self._settings.sampling_mm)))
        solver, scene = work.solver(1, self.executor.cancelled), self.scene
        solver.set_medium(values)
        load, steps = work.load(self.views[source].source, scene), work.discretisation.steps
        for time, strength in solver.snapshots(load, every=max(1, steps // count)):
            yield Snapshot(time * scene.time_unit_ns, strength, scene.domain_mm)

    def _solves(self, medium: Medium, mesh: Mesh) -> tuple[Solves, np.ndarray]:
        """The work of solving a true medium, and that medium as the solver takes it."""
        values = medium.for_solver(mesh, self.materials)
        lowest = min(self._lowest, float(values[0].min()))
        discretisation = Discretisation.stable(mesh, self.duration, lowest)
        return Solves(discretisation, self.materials, Footprint()), values

    def _coarser(self, ratio: float) -> Discretisation | None:
        """A stand-in grid. None where it would be too small, or have receivers beside its Ω_IN."""
        scene, step = self.scene, ratio * self._settings.sampling_mm
        extent = np.ptp(scene.domain_mm, axis=0)
        if extent.min() < _FEWEST_COARSE_CELLS * step:
            return None
        room = scene.domain_mm + np.outer([OVERLAP, -OVERLAP], extent / np.rint(extent / step))
        clipped = replace(scene, region_mm=np.clip(scene.region_mm, *room))
        if np.diff(clipped.region_mm, axis=0).min() < 1.1 * step:  # it might round to no cell
            return None
        grid = clipped.grid(step, OVERLAP, self._settings.absorbing_cells)
        try:
            for view in () if grid.layers else self.views:
                Receivers(view.positions_mm, scene, grid)
        except InputError:
            return None
        return Discretisation.stable(Mesh(grid), self.duration, self._lowest)

    def _narrowest(self, discretisation: Discretisation) -> float:
        return _SAMPLED * max(discretisation.time_step, self._sampling)


@dataclass(frozen=True, eq=False)
class WaveBand:
    """The `Stage` of plane waves: the band that a smoothing leaves. Its misfit is the views' mean.

    With a `model` it is the `Linearisation` there, whose every product takes two solves a view.
    """

    engine: WaveEngine
    work: WaveStage
    model: np.ndarray | None = None

    @cached_property
    def mesh(self) -> Mesh:
        return self.work.mesh

    @property
    def width(self) -> float:
        return self.work.smoothing.width

    @property
    def misfit_sd(self) -> float:
        """√(2/N), where a smoothed trace holds one independent number in each √(2π) widths."""
        return sqrt(
            2 * sqrt(2 * pi) * self.width / (sum(self.engine.traces) * self.engine.duration)
        )

    @property
    def shots(self) -> int:
        return len(self.engine.shots)

    @property
    def footprint(self) -> Footprint:
        return self.work.footprint

    @property
    def seconds(self) -> float:
        solved = (self.work.coarse[0] if self.work.coarse else self.work).discretisation
        node_steps = 2 * self.shots * solved.steps * solved.step_cost
        return _SECONDS_A_NODE_STEP[self.engine.scene.walls] * node_steps

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        traces, deviations = zip(*self._each(ViewShot.data), strict=True)
        return _flat(traces), np.repeat(deviations, [part.size for part in traces])

    def linearised(self, model: np.ndarray) -> "WaveBand":
        return replace(self, model=model)

    def predicted(self) -> np.ndarray:
        return _flat(self._each(ViewShot.predict, self.model))

    def times(self, change: np.ndarray) -> np.ndarray:
        return _flat(self._each(ViewShot.jacobian_times, self.model, change))

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        parts = np.split(data, np.cumsum(self.engine.traces) * len(self.work.smoothing.times))
        return np.sum(self._map(ViewShot.transposed_times, lambda n: (self.model, parts[n])), 0)

    def fit(self, model: np.ndarray) -> Fit:
        """The views are summed in their own order, so that it does not matter who solved what."""
        engine = self.engine
        if self.work.coarse:
            (stand_in, means), empty = self.work.coarse, engine.materials.empty(1)
            coarse = (empty + (model - empty) @ means.T).astype(np.float32)
            fit = WaveBand(engine, stand_in).fit(coarse)
            return replace(fit, gradient=(fit.gradient @ means).astype(np.float32))
        traced = engine.fits_until_traces <= 0
        fits = self._map(ViewShot.fit, lambda number: (model, traced and not number))
        engine.fits_until_traces -= 1
        if traced and engine.executor.is_remote:
            engine.fits_until_traces = 2 * fits[0].traces.predicted.nbytes // TRACE_BYTES_A_FIT
        return Fit(
            sum(fit.misfit for fit in fits) / len(fits),
            sum(fit.noise_floor for fit in fits) / len(fits),
            np.mean([fit.gradient for fit in fits], axis=0),
            fits[0].traces,
        )

    def residuals(self, model: np.ndarray) -> Residuals:
        found, views = self._each(ViewShot.energies, model), enumerate(self.engine.views)
        by_view = {f"view {number} ({view.source.name})": found[number] for number, view in views}
        return Residuals(sum(found, Energies()), by_view)

    def _map(self, job: Job, arguments: Callable[[int], tuple[Any, ...]]) -> list[Any]:
        """A job's outcome for each view. `arguments` gives its own, from its number."""
        return self.engine.executor.map(job, self.engine.shots, self.work, arguments)

    def _each(self, job: Job, *arguments: Any) -> list[Any]:
        return self._map(job, lambda number: arguments)


def data_mesh(medium: Medium, grid: Grid, depth: int) -> Mesh:
    """A mesh of `depth` levels to simulate on: one over all tissue, the rest where it is dense."""
    coarse = mesh = Mesh(grid)
    permittivity, conductivity = medium.on(coarse)
    liquid = medium.scene.background_conductivity / medium.scene.conductivity_unit
    contrast = np.abs(permittivity - 1) + _FAINT_CONTRAST * (np.abs(conductivity - liquid) > 1)
    # Scattered patches would cost more in interfaces than in nodes.
    thick = ndimage.gaussian_filter(contrast.reshape(grid.inner_shape), 1).ravel()
    middle = coarse.points.mean(axis=0)
    for level in range(depth):
        indicator, threshold = coarse.transfer(thick if level else contrast, mesh), _FAINT_CONTRAST
        if level:  # each level doubles the time steps, so it gets half as many nodes
            budget = coarse.size // 2 ** (level + 1)
            threshold = max(threshold, np.partition(indicator, -budget)[-budget] * (1 + 1e-6))
        marked = indicator >= threshold
        # An empty scene too must come from a mesh that the inversion cannot reach.
        marked[np.argmin(np.square(mesh.points - middle).sum(axis=1))] = True
        mesh = mesh.refined(marked)
    return mesh


def _box_means(image: Grid, coarse: Grid) -> sparse.csr_array:
    """(node, node of the image): the mean over the box round each coarse node of Ω_IN."""
    factors = []
    for axis, (fine, wide) in enumerate(zip(image.step, coarse.step, strict=True)):
        here, there = (
            grid.step[axis] * (grid.inner_offset[axis] + np.arange(grid.inner_shape[axis]))
            for grid in (image, coarse)
        )
        overlap = np.clip((wide + fine) / 2 - np.abs(there[:, None] - here), 0, fine)
        factors.append(sparse.csr_array(overlap / wide))
    return reduce(lambda first, second: sparse.kron(first, second, "csr"), factors)


def _flat(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts, axis=None, dtype=float)
