"""The engine for time traces of plane waves: its stages, and the sums over its views.

It solves with the paper's FE/FD scheme. `plane_wave_shots` holds the work on each view.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from math import ceil, log, pi, sqrt
from typing import Any, Self

import numpy as np
from scipy import ndimage, sparse

from napari_microwave.errors import InputError
from napari_microwave.model.medium import Medium, box_weights
from napari_microwave.model.mesh import OVERLAP, Grid, Mesh
from napari_microwave.settings import Settings
from napari_microwave.simulation.plane_wave_shots import Solves, ViewShot, recorded
from napari_microwave.simulation.residuals import Energies, Fit, Residuals, Traces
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


class WaveStage:
    """The `Stage` of plane waves: a mesh, and the band of the data that a smoothing leaves.

    The smoothing has the scaled `width`, or else the narrowest that the time steps resolve. The
    misfit is the views' mean.

    Long waves may be solved on a coarser grid, while the image keeps its own mesh. `coarse` is then
    the stage that `stands_in` there, and `means` (its node, node of the image) averages the image.

    With a `model` it is the `Linearisation` there, whose every product takes two solves a view.
    """

    coarse: "WaveStage | None" = None
    means: sparse.csr_array
    model: np.ndarray

    def __init__(
        self, engine: "WaveEngine", mesh: Mesh, width: float, stands_in: bool = False
    ) -> None:
        views, scene, settings = engine.views, engine.scene, engine.settings
        self.engine, self.mesh, self.shots = engine, mesh, len(views)
        # The small tolerance keeps the time step of data that were simulated with these settings.
        stepped = Discretisation.stable(mesh, engine.duration, engine.lowest * (1 + 1e-9))
        self.width = float(max(width, _SAMPLED * max(stepped.time_step, engine.sampling)))
        smoothing = Smoothing(self.width, engine.duration, settings.cutoff)
        band = max(view.source.band() for view in views) * scene.time_unit_ns
        stride = smoothing.stride(band, stepped.time_step)

        traces = np.array([view.field[0].size for view in views])
        self._sizes = traces * len(smoothing.times)  # of each view's smoothed data
        raw = sum(view.field.size * (1 if view.empty_field is None else 2) for view in views)
        unknowns = mesh.size * engine.materials.unknown_rows.stop
        self.footprint = Footprint(
            RUNTIME_BYTES + 4 * (raw + sum(self._sizes)) + BYTES_AN_UNKNOWN * unknowns,
            stepped.solver_bytes(engine.lowest, stride)
            + 4 * _TRACE_COPIES * max(traces) * stepped.steps,
        )
        node_steps = 2 * self.shots * stepped.steps * stepped.step_cost
        self.seconds = _SECONDS_A_NODE_STEP[scene.walls] * node_steps
        # √(2/N), where a smoothed trace holds one independent number in each √(2π) widths.
        self.misfit_sd = sqrt(2 * sqrt(2 * pi) * self.width / (sum(traces) * engine.duration))
        self.work = Solves(
            stepped, engine.materials, scene, settings, self.footprint, smoothing, stride, stands_in
        )

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        traces, deviations = zip(*self._each(ViewShot.data), strict=True)
        return _flat(traces), np.repeat(deviations, self._sizes)

    def linearised(self, model: np.ndarray) -> Self:
        linearisation = copy(self)
        linearisation.model = model
        return linearisation

    def predicted(self) -> np.ndarray:
        return _flat(self._each(ViewShot.predict, self.model))

    def times(self, change: np.ndarray) -> np.ndarray:
        return _flat(self._each(ViewShot.jacobian_times, self.model, change))

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        parts = np.split(data, self._sizes.cumsum())
        return np.sum(self._map(ViewShot.transposed_times, lambda n: (self.model, parts[n])), 0)

    def fit(self, model: np.ndarray) -> Fit:
        """The views are summed in their own order, so that it does not matter who solved what."""
        engine = self.engine
        if self.coarse:
            empty = engine.materials.empty(1)
            fit = self.coarse.fit((empty + (model - empty) @ self.means.T).astype(np.float32))
            return replace(fit, gradient=(fit.gradient @ self.means).astype(np.float32))
        traced = engine.fits_until_traces <= 0
        fits = self._map(ViewShot.fit, lambda number: (model, traced and not number))
        engine.fits_until_traces -= 1
        if traced and engine.settings.scheduler:
            engine.fits_until_traces = 2 * fits[0].traces.predicted.nbytes // TRACE_BYTES_A_FIT
        return Fit(
            sum(fit.misfit for fit in fits) / self.shots,
            sum(fit.noise_floor for fit in fits) / self.shots,
            np.mean([fit.gradient for fit in fits], axis=0),
            fits[0].traces,
        )

    def traces(self, model: np.ndarray) -> Traces:
        """Those that `fit` gives, for which only the first view is solved."""
        executor, first = self.engine.executor, self.engine.shots[:1]
        return executor.map(ViewShot.fit, first, self.work, lambda _: (model, True))[0].traces

    def residuals(self, model: np.ndarray) -> Residuals:
        found, views = self._each(ViewShot.energies, model), enumerate(self.engine.views)
        by_view = {f"view {number} ({view.source.name})": found[number] for number, view in views}
        return Residuals(sum(found, Energies()), by_view)

    def _map(self, job: Job, arguments: Callable[[int], tuple]) -> Any:
        """A job's outcome for each view. `arguments` gives its own, from its number."""
        return self.engine.executor.map(job, self.engine.shots, self.work, arguments)

    def _each(self, job: Job, *arguments: Any) -> Any:
        return self._map(job, lambda number: arguments)


class WaveEngine:
    """The `Engine` for views of plane waves.

    `duration` is the shortest recording, `sampling` the longest step in any, and `lowest` the least
    ε∞ of any allowed model. All are scaled.
    """

    noise_is_known = True
    fits_until_traces = 0

    def __init__(self, measurements: Measurements, settings: Settings, executor: Executor) -> None:
        self.views, self.scene = measurements.views, measurements.scene
        self.settings, self.executor = settings, executor
        self.materials = material_map(self.scene, settings)
        self.lowest = self.materials.lowest_permittivity
        self.shots: list = [ViewShot(view) for view in self.views]
        times = [view.times_ns / self.scene.time_unit_ns for view in self.views]
        self.duration = float(min(t[-1] for t in times))
        self.sampling = max(np.diff(t).max() for t in times)

    def background(self, mesh: Mesh) -> np.ndarray:
        """The model of the liquid."""
        return self.materials.empty(mesh.size)

    def free(self, mesh: Mesh) -> np.ndarray:
        """(node,): all but the nodes that a receiver reads, where the gradient is not exact."""
        read, grid = np.zeros(mesh.grid.shape, bool), mesh.grid
        for view in self.views if grid.layers else ():  # between walls, they keep away anyway
            read[*Receivers(view.positions_mm, self.scene, grid).nodes.T] = True
        read = read[grid.inner].ravel()
        return ~np.pad(read, (0, mesh.size - len(read)))

    def first_stages(self) -> list[WaveStage]:
        """Those on the unrefined mesh, whose smoothing narrows to what any allowed ε resolves."""
        scene, settings = self.scene, self.settings
        grid = scene.grid(settings.sampling_mm, absorbing_cells=settings.absorbing_cells)
        if not settings.continuation:
            return [WaveStage(self, Mesh(grid), 0)]
        cell_time = np.cbrt(grid.cell_volume) * sqrt(self.materials.bounds[1])
        resolved = _WELL_RESOLVED if settings.deepest_level else _RESOLVED
        last = WaveStage(self, Mesh(grid), resolved * cell_time)
        size = max(np.multiply(grid.step, grid.inner_shape))
        widest = max(settings.widest_smoothing * size, last.width)
        widths = np.geomspace(widest, last.width, ceil(log(widest / last.width, _NARROWING)) + 1)
        stages = [WaveStage(self, last.mesh, width) for width in widths[:-1]]
        # Each of these is solved on the coarsest grid that resolves it.
        for ratio in _COARSE_STEPS if grid.layers or settings.coarse_stages else ():
            least = _COARSELY_RESOLVED[scene.walls] * ratio * cell_time
            wide = [stage for stage in stages if stage.width >= least]
            if wide and (mesh := self._coarser(ratio * settings.sampling_mm)):
                lattices = scene.lattice_mm(grid, 0), scene.lattice_mm(mesh.grid, 0)
                along_axes = map(box_weights, *lattices, scene.steps_mm(mesh.grid))
                means = reduce(partial(sparse.kron, format="csr"), along_axes)
                for stage in wide:
                    coarse = WaveStage(self, mesh, stage.width, stands_in=True)
                    stage.coarse, stage.means, stage.seconds = coarse, means, coarse.seconds
        return [*stages, last]

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        """The same piecewise linear model on a finer mesh."""
        return np.array([mesh.transfer(values, finer) for values in model])

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: WaveStage) -> WaveStage:
        """The stage on a refined mesh, with the smoothing that it resolves for this image."""
        # A percentile, because single nodes on an interface keep a large step beside a high ε.
        cell_time = np.percentile(mesh.local_step * np.sqrt(model[0]), 99.9)
        narrowest = former.width / self.settings.refined_narrowing
        return WaveStage(self, mesh, np.clip(_RESOLVED * cell_time, narrowest, former.width))

    def synthetic_seconds(self, last: WaveStage) -> float:
        return _SYNTHETIC_COST * last.seconds

    def synthetic(self, medium: Medium, progress: Callable[[float], None]) -> Measurements:
        """Simulated data, from a mesh that is refined once more than the inversion's can be."""
        grid, depth = self.scene.grid(self.settings.sampling_mm), self.settings.deepest_level + 1
        if self.settings.finer_simulation:
            grid, depth = grid.halved(), depth - 1
        work, values = self._solves(medium, data_mesh(medium, grid, depth))
        layouts = [(view.source, view.positions_mm) for view in self.views]
        views = self.executor.map(recorded, layouts, work, lambda n: (values, n), progress)
        return Measurements(self.scene, tuple(views))

    def snapshots(self, medium: Any, count: int, source: int = 0) -> Iterator[Snapshot]:
        """About `count` pictures of one view's wave on its way through a `Medium`."""
        work, values = self._solves(medium, Mesh(self.scene.grid(self.settings.sampling_mm)))
        solver, load = work.solver(1, self.executor.cancelled), work.load(self.views[source].source)
        solver.set_medium(values)
        for time, strength in solver.snapshots(load, max(1, work.discretisation.steps // count)):
            yield Snapshot(time * self.scene.time_unit_ns, strength, self.scene.domain_mm)

    def _solves(self, medium: Medium, mesh: Mesh) -> tuple[Solves, np.ndarray]:
        """The work of solving a true medium, and that medium as the solver takes it."""
        values = medium.for_solver(mesh, self.materials)
        lowest = min(self.lowest, float(values[0].min()))
        stepped = Discretisation.stable(mesh, self.duration, lowest)
        return Solves(stepped, self.materials, self.scene, self.settings), values

    def _coarser(self, step_mm: float) -> Mesh | None:
        """A stand-in grid. None where it would be too small, or have receivers beside its Ω_IN."""
        scene, extent = self.scene, np.ptp(self.scene.domain_mm, axis=0)
        if extent.min() < _FEWEST_COARSE_CELLS * step_mm:
            return None
        room = scene.domain_mm + np.outer([OVERLAP, -OVERLAP], extent / np.rint(extent / step_mm))
        clipped = replace(scene, region_mm=np.clip(scene.region_mm, *room))
        if np.diff(clipped.region_mm, axis=0).min() < 1.1 * step_mm:  # it might round to no cell
            return None
        grid = clipped.grid(step_mm, OVERLAP, self.settings.absorbing_cells)
        try:
            for view in () if grid.layers else self.views:
                Receivers(view.positions_mm, scene, grid)
        except InputError:
            return None
        return Mesh(grid)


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


def _flat(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts, axis=None, dtype=float)
