"""The adaptive loop: the paper's Algorithms 3, 4 and 5."""

import itertools
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from napari_microwave.experiment.measurements import Measurements
from napari_microwave.experiment.resampling import to_nodes
from napari_microwave.inversion import stages
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.misfit import Stage
from napari_microwave.inversion.objective import Objective
from napari_microwave.inversion.optimisers import OPTIMISERS
from napari_microwave.inversion.views import Views
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.settings import Settings
from napari_microwave.solver.discretisation import Discretisation

_FIRST_HOPE = 0.5  # the share of the excess misfit that a first step aims to remove
_TYPICAL_ITERATIONS = 15  # of a stage; only the progress estimate uses it
_REFINED_STAGE = 2  # the time of the stage on a refined mesh, over one on the first; likewise


class AdaptiveLoop:
    def __init__(self, measurements: Measurements, settings: Settings, views: Views) -> None:
        self._measurements, self._settings, self._views = measurements, settings, views
        self._scene = scene = measurements.scene
        self._grid = scene.grid(settings.sampling_mm)
        times = [view.times_ns / scene.time_unit_ns for view in measurements.views]
        self._duration = float(min(t[-1] for t in times))
        model_step = self._discretised(Mesh(self._grid)).time_step
        self._time_step = max(model_step, *(float(np.diff(t).max()) for t in times))
        self._traces = sum(view.field[0].size for view in measurements.views)
        self._widths = stages.first_widths(self._grid, settings, self._time_step)
        costs = [1] * len(self._widths) + [_REFINED_STAGE] * settings.deepest_level
        self._milestones = np.cumsum([0, *costs]) / sum(costs)
        self._began = time.perf_counter()

    def run(self) -> Iterator[Iterate]:
        mesh, widths, former = Mesh(self._grid), self._widths, None
        model = self._with_known_conductivity(np.repeat([[1], [0]], mesh.size, axis=1), mesh)
        sources, numbers = [view.source for view in self._measurements.views], itertools.count()
        for level in itertools.count():
            discretisation = self._discretised(mesh)
            for width in widths:
                stage = Stage.of(discretisation, width, sources, self._scene, self._settings)
                last, model, gradient = yield from self._minimise(
                    stage, model, level, next(numbers)
                )
                if width != widths[-1]:
                    yield last
            spread = stages.noise_spread(self._traces, stage.smoothing)
            if reason := stages.refinement_end(last, former, spread, self._settings):
                yield replace(last, stopped=reason, progress=1.0)
                return
            yield last
            former, mesh = last, stages.refined(mesh, model[0], gradient, self._settings)
            model = np.array([former.mesh.transfer(values, mesh) for values in model])
            model = self._with_known_conductivity(model, mesh)
            widths = [stages.refined_width(mesh, model[0], width, self._time_step)]

    def _discretised(self, mesh: Mesh) -> Discretisation:
        # The small tolerance keeps the time step of data that were simulated with these settings.
        return Discretisation.stable(
            mesh, self._duration, self._settings.permittivity_min * (1 + 1e-9)
        )

    def _with_known_conductivity(self, model: np.ndarray, mesh: Mesh) -> np.ndarray:
        model, known = model.astype(np.float32), self._measurements.known_conductivity
        if self._settings.conductivity == "known" and known is not None:
            model[1] = to_nodes(self._scene, known, mesh) / self._scene.conductivity_unit
        return model

    def _minimise(
        self, stage: Stage, start: np.ndarray, level: int, number: int
    ) -> Generator[Iterate, None, tuple[Iterate, np.ndarray, np.ndarray]]:
        """Yields a stage's iterates but the last, which it returns with its model and gradient."""
        settings, mesh = self._settings, stage.discretisation.mesh
        spread = stages.noise_spread(self._traces, stage.smoothing)
        unit = self._scene.conductivity_unit
        objective = Objective(self._views, stage, start, settings, unit, spread)
        final = number == len(self._milestones) - 2
        history: list[Iterate] = []
        first = objective(objective.x0)
        hope = _FIRST_HOPE * stages.excess(first.fit, spread)
        points = OPTIMISERS[settings.optimiser](objective, first, objective.bounds, hope)
        with closing(points):
            for iteration, point in enumerate(points):
                point.model.flags.writeable = False
                gradient = objective.gradient_density(point)
                share = 1 - np.exp(-iteration / _TYPICAL_ITERATIONS)
                iterate = Iterate(
                    self._scene,
                    mesh,
                    nodal_permittivity=point.model[0],
                    nodal_conductivity=point.model[1]
                    if settings.conductivity == "unknown"
                    else None,
                    level=level,
                    stage=number,
                    iteration=iteration,
                    smoothing_ns=stage.smoothing.width * self._scene.time_unit_ns,
                    misfit=point.fit.misfit,
                    noise_floor=point.fit.noise_floor,
                    gradient_norm=mesh.norm(gradient),
                    seconds=time.perf_counter() - self._began,
                    progress=float(np.interp(share, (0, 1), self._milestones[number : number + 2])),
                    traces=point.fit.traces,
                )
                history.append(replace(iterate, traces=None))
                if reason := stages.stage_end(history, spread, final, settings):
                    break
                yield iterate
        reason = reason or "the line search found no lower point"
        return replace(iterate, stage_ended=reason), point.model, gradient
