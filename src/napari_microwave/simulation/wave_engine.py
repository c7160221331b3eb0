"""The engine for time traces of plane waves: the paper's FE/FD solver."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from math import ceil, log, pi, sqrt
from typing import Any

import numpy as np

from napari_microwave.model.maps import MaterialMap, MaterialOptions
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import OVERLAP, Mesh
from napari_microwave.simulation import wave_synthetic as synthetic
from napari_microwave.simulation.engine import Linearised, Map, Snapshot
from napari_microwave.simulation.fits import Fit
from napari_microwave.simulation.residuals import Energies, Residuals
from napari_microwave.simulation.wave_views import ViewShot
from napari_microwave.solvers.executor import (
    BYTES_AN_UNKNOWN,
    RUNTIME_BYTES,
    Executor,
    Footprint,
    Job,
)
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.receivers import Receivers, beside_the_image
from napari_microwave.solvers.fefd.sites import Sites
from napari_microwave.solvers.fefd.stage import (
    CoarseGrid,
    WaveStage,
    alias_free_stride,
    box_means,
    solver_bytes,
)
from napari_microwave.solvers.options import Recording, WaveOptions
from napari_microwave.survey.coverage import FEWEST_RECEIVERS
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.smoothing import Smoothing

_NARROWING = 1.8  # the most that the smoothing narrows between stages of the first mesh
_RESOLVED = 0.4  # the narrowest smoothing, over the time that the slowest wave takes for a cell
_WELL_RESOLVED = 0.6  # the same where a finer mesh follows, which then does the rest better
_SAMPLED = 0.75  # the narrowest smoothing, over the time step
_COARSE_STEPS, _FEWEST_COARSE_CELLS = (1.5, 2.0), 14
_COARSELY_RESOLVED = {"absorbing": 0.7, "reflecting": 0.55}  # like _RESOLVED, on those grids
_TRACE_COPIES = 4  # of one view, in a solve and its smoothing
TRACE_BYTES_A_FIT = 2**20  # larger traces leave a cluster only with every so many fits
_SECONDS_A_NODE_STEP = {"reflecting": 3e-9, "absorbing": 4.5e-9}  # see docs/performance.md
_SYNTHETIC_COST = 2.5  # in fits on the last mesh


class WaveEngine:
    """Its misfit is the mean over the views."""

    noise_is_known = True

    def __init__(
        self,
        measurements: Measurements,
        materials: MaterialOptions,
        options: WaveOptions,
        executor: Executor,
    ) -> None:
        self._views, self.scene = measurements.views, measurements.scene
        self.materials = MaterialMap.of(self.scene, materials)
        self._options, self.executor = options, executor
        self.shots: Sequence[Any] = [ViewShot(view, self.scene) for view in self._views]
        times = [view.times_ns / self.scene.time_unit_ns for view in self._views]
        self._duration = float(min(t[-1] for t in times))
        self._sampling = max(float(np.diff(t).max()) for t in times)
        self._traces = [view.field[0].size for view in self._views]
        self._fits_until_traces = 0

    def background(self, mesh: Mesh) -> np.ndarray:
        return self.materials.empty(mesh.size)

    def free(self, mesh: Mesh) -> np.ndarray:
        """All but the nodes that a receiver reads, where the gradient is not exact."""
        free = np.ones(mesh.size + 1, bool)
        if mesh.grid.layers:
            positions = np.unique(np.vstack([view.positions_mm for view in self._views]), axis=0)
            nodes = Receivers.at(positions, self.scene, mesh.grid).nodes
            free[Sites(Discretisation(mesh, 1, 1), nodes).mesh_numbers] = False
        return free[:-1]

    def first_stages(self) -> list[WaveStage]:
        """On the unrefined mesh, ε may be anything allowed."""
        options = self._options
        grid = self.scene.grid(options.sampling_mm, absorbing_cells=options.absorbing_cells)
        discretisation = self.discretised(Mesh(grid))
        sampled = self._narrowest(discretisation)
        if not options.continuation:
            return [self.stage(discretisation, sampled)]
        cell_time = np.cbrt(grid.cell_volume) * sqrt(self.materials.bounds[1])
        resolved = _RESOLVED if options.refined_narrowing is None else _WELL_RESOLVED
        narrowest = max(resolved * cell_time, sampled)
        size = max(np.multiply(grid.step, grid.inner_shape))
        widest = max(options.widest_smoothing * size, narrowest)
        count = ceil(log(widest / narrowest, _NARROWING)) + 1
        stages = [self.stage(discretisation, w) for w in np.geomspace(widest, narrowest, count)]
        for ratio in _COARSE_STEPS if grid.layers or options.coarse_stages else ():
            least = _COARSELY_RESOLVED[self.scene.walls] * ratio * cell_time
            wide = [stage for stage in stages[:-1] if stage.width >= least]
            if wide and (coarse := self._coarser(ratio)):
                means = box_means(grid, coarse.mesh.grid)
                for number, stage in enumerate(wide):
                    stand_in = replace(self.stage(coarse, stage.width), stands_in=True)
                    stages[number] = replace(stage, coarse=CoarseGrid(stand_in, means))
        return stages

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        return np.array([mesh.transfer(values, finer) for values in model])

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: WaveStage) -> WaveStage:
        """With the smoothing that the mesh resolves for the current image."""
        discretisation = self.discretised(mesh)
        # A percentile, because single nodes on an interface keep a large step beside a high ε.
        cell_time = np.percentile(mesh.local_step * np.sqrt(model[0]), 99.9)
        narrowed = former.width / (self._options.refined_narrowing or 1)
        narrowest = max(narrowed, self._narrowest(discretisation))
        return self.stage(discretisation, np.clip(_RESOLVED * cell_time, narrowest, former.width))

    def discretised(self, mesh: Mesh) -> Discretisation:
        # The small tolerance keeps the time step of data that were simulated with these settings.
        return Discretisation.stable(mesh, self._duration, self._lowest * (1 + 1e-9))

    def stage(self, discretisation: Discretisation, width: float) -> WaveStage:
        smoothing = Smoothing(float(width), discretisation.duration, self._options.cutoff)
        sources, materials = [view.source for view in self._views], self.materials
        stride = alias_free_stride(sources, self.scene, discretisation.time_step, smoothing)
        data = sum(v.field.size * (1 if v.empty_field is None else 2) for v in self._views)
        data += sum(self._traces) * len(smoothing.times)
        unknowns = discretisation.mesh.size * materials.unknown_rows.stop
        footprint = Footprint(
            RUNTIME_BYTES + 4 * data + BYTES_AN_UNKNOWN * unknowns,
            solver_bytes(discretisation, self._lowest, stride)
            + 4 * _TRACE_COPIES * max(self._traces) * discretisation.steps,
        )
        return WaveStage(
            discretisation, materials, footprint, smoothing, stride, self._options.calibrate
        )

    def spread(self, stage: WaveStage) -> float:
        return sqrt(2 * sqrt(2 * pi) * stage.width / (sum(self._traces) * stage.smoothing.duration))

    def data(self, stage: WaveStage) -> tuple[np.ndarray, np.ndarray]:
        traces, deviations = zip(*self._each(ViewShot.data, stage), strict=True)
        return _flat(traces), np.repeat(deviations, [part.size for part in traces])

    def predict(self, stage: WaveStage, model: np.ndarray) -> np.ndarray:
        return _flat(self._each(ViewShot.predict, stage, model))

    def jacobian(self, stage: WaveStage, model: np.ndarray) -> tuple[Map, Map]:
        def transposed(values: np.ndarray) -> np.ndarray:
            parts = np.split(
                values, np.cumsum(self._traces[:-1], dtype=int) * len(stage.smoothing.times)
            )
            job = ViewShot.transposed_times
            return np.sum(self.executor.map(job, self.shots, stage, lambda n: (model, parts[n])), 0)

        return lambda v: _flat(self._each(ViewShot.jacobian_times, stage, model, v)), transposed

    def fit(self, stage: WaveStage, model: np.ndarray) -> Fit:
        """Sums in the order of the views, so that no result depends on who computed what."""
        if (coarse := stage.coarse) is not None:
            inner = self.fit(coarse.stage, coarse.restricted(model))
            return replace(inner, gradient=coarse.lifted(inner.gradient).astype(np.float32))
        traced = self._fits_until_traces <= 0
        fits = self.executor.map(
            ViewShot.fit, self.shots, stage, lambda number: (model, traced and not number)
        )
        self._fits_until_traces -= 1
        if traced and self.executor.is_remote:
            self._fits_until_traces = 2 * fits[0].traces.predicted.nbytes // TRACE_BYTES_A_FIT
        return Fit(
            misfit=sum(fit.misfit for fit in fits) / len(fits),
            noise_floor=sum(fit.noise_floor for fit in fits) / len(fits),
            gradient=np.mean([fit.gradient for fit in fits], axis=0),
            traces=fits[0].traces,
        )

    def linearised(self, stage: WaveStage, model: np.ndarray) -> Linearised:
        raise NotImplementedError("each product with this Jacobian would cost two solves a view")

    def residuals(self, stage: WaveStage, model: np.ndarray) -> Residuals:
        found = self._each(ViewShot.energies, stage, model)
        names = [f"view {number} ({view.source.name})" for number, view in enumerate(self._views)]
        by_view, set_up = dict(zip(names, found, strict=True)), "timing, scale, liquid, `walls`"
        return Residuals(sum(found, Energies()), by_view, FEWEST_RECEIVERS, set_up)

    def fit_seconds(self, stage: WaveStage) -> float:
        solved = (stage.coarse.stage if stage.coarse else stage).discretisation
        node_steps = 2 * len(self.shots) * solved.steps * solved.step_cost
        return _SECONDS_A_NODE_STEP[self.scene.walls] * node_steps

    def synthetic_seconds(self, stages: Sequence[WaveStage]) -> float:
        return _SYNTHETIC_COST * self.fit_seconds(stages[-1])

    def synthetic(
        self, medium: Medium, recording: Recording, progress: Callable[[float], None]
    ) -> Measurements:
        grid, depth = self.scene.grid(self._options.sampling_mm), recording.deepest_level + 1
        if recording.finer_simulation:
            grid, depth = grid.halved(), depth - 1
        mesh = synthetic.data_mesh(medium, grid, depth)
        work, values = synthetic.solves_of(medium, self.materials, mesh, self._duration)
        layouts = [(view.source, view.positions_mm) for view in self._views]
        views = self.executor.map(
            synthetic.recorded,
            layouts,
            work,
            lambda n: (self.scene, values, recording, n),
            progress,
        )
        return Measurements(self.scene, tuple(views))

    def snapshots(self, medium: Medium | None, count: int, source: int = 0) -> Iterator[Snapshot]:
        assert medium is not None
        mesh = Mesh(self.scene.grid(self._options.sampling_mm))
        work, values = synthetic.solves_of(medium, self.materials, mesh, self._duration)
        return synthetic.snapshots(self._views[source].source, self.scene, work, values, count)

    @cached_property
    def _lowest(self) -> float:
        return self.materials.lowest_permittivity

    def _each(self, job: Job, stage: WaveStage, *arguments: np.ndarray) -> list[Any]:
        return self.executor.map(job, self.shots, stage, lambda number: arguments)

    def _coarser(self, ratio: float) -> Discretisation | None:
        """None where such a grid is too small, or has receivers beside its Ω_IN."""
        scene, step = self.scene, ratio * self._options.sampling_mm
        extent = np.diff(scene.domain_mm, axis=0)[0]
        if extent.min() < _FEWEST_COARSE_CELLS * step:
            return None
        room = scene.domain_mm + np.outer([OVERLAP, -OVERLAP], extent / np.rint(extent / step))
        clipped = replace(scene, region_mm=np.clip(scene.region_mm, *room))
        if np.diff(clipped.region_mm, axis=0).min() < 1.1 * step:  # it might round to no cell
            return None
        grid = clipped.grid(step, OVERLAP, self._options.absorbing_cells)
        if not grid.layers and any(
            beside_the_image(view.positions_mm, scene, grid).any() for view in self._views
        ):
            return None
        return Discretisation.stable(Mesh(grid), self._duration, self._lowest)

    def _narrowest(self, discretisation: Discretisation) -> float:
        return _SAMPLED * max(discretisation.time_step, self._sampling)


def _flat(parts: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts], dtype=float)
