"""The adaptive loop: the paper's Algorithms 3, 4 and 5."""

import itertools
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from napari_microwave.diagnostics.checks import findings
from napari_microwave.diagnostics.verdict import judged
from napari_microwave.forward.engine import AnyStage, Views, discretised
from napari_microwave.inversion import stages
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.objective import Objective
from napari_microwave.inversion.optimisers import OPTIMISERS
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.priors import Prior
from napari_microwave.model.resampling import to_nodes
from napari_microwave.settings import Settings
from napari_microwave.survey.measurements import Measurements

_FIRST_HOPE = 0.5  # the share of the excess misfit that a first step aims to remove
_TYPICAL_ITERATIONS = 15  # of a stage; only the progress estimate uses it
_REFINED_STAGE = 2  # the time of the stage on a refined mesh, over one on the first; likewise


class AdaptiveLoop:
    """`check` is called now and then between solves, and may raise to stop the run."""

    def __init__(
        self,
        measurements: Measurements,
        settings: Settings,
        views: Views,
        prior: Prior,
        check: Callable[[], None],
    ) -> None:
        self._measurements, self._settings, self._views = measurements, settings, views
        self._prior, self._check, self._scene = prior, check, measurements.scene
        self._data, self._materials = views.observations, views.observations.materials
        mesh = Mesh(self._scene.image_grid(settings))
        self._first_stages = self._data.first_stages(discretised(mesh, self._data))
        costs = [1] * len(self._first_stages) + [_REFINED_STAGE] * settings.deepest_level
        self._milestones = np.cumsum([0, *costs]) / sum(costs)
        self._began = time.perf_counter()

    def run(self) -> Iterator[Iterate]:
        planned, former, numbers = self._first_stages, None, itertools.count()
        mesh = planned[0].discretisation.mesh
        model = self._start(mesh)
        for level in itertools.count():
            model, free = self._constrained(model, mesh)
            for stage in planned:
                last, model, gradient = yield from self._minimise(
                    stage, model, free, level, next(numbers)
                )
                if stage is not planned[-1]:
                    yield last
            if reason := stages.refinement_end(
                last, former, self._data.spread(stage), self._settings
            ):
                tallies = self._data.tallies(stage, model, self._views.solve)
                notes = scan.notes if (scan := self._measurements.scan) else ()
                found = findings(self._measurements, self._settings)
                verdict = judged(last, tallies, self._materials.bounds[1], found, notes)
                yield replace(last, stopped=reason, progress=1.0, verdict=verdict)
                return
            yield last
            former, mesh = last, stages.refined(mesh, model[0], gradient, self._settings)
            model = np.array([former.mesh.transfer(values, mesh) for values in model])
            planned = [self._data.refined_stage(discretised(mesh, self._data), model, stage)]

    def _start(self, mesh: Mesh) -> np.ndarray:
        model = self._materials.empty(mesh.size)
        if self._prior.start is not None:
            model[0] += to_nodes(self._scene, self._prior.start / self._scene.background - 1, mesh)
            model[1] = self._materials.usual_conductivity(model[0])[0].clip(0)
        return model

    def _constrained(self, model: np.ndarray, mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
        """The model with all that is given put in, and the nodes (node,) that stay free."""
        scene, free = self._scene, self._data.free(mesh)
        if self._prior.outline is not None:
            free = free & (to_nodes(scene, self._prior.outline, mesh) > 0)
        model = np.where(free, model, self._materials.empty(1)).astype(np.float32)
        known = self._measurements.known_conductivity
        if self._settings.conductivity == "known" and known is not None:
            liquid = np.float32(scene.background_conductivity)
            model[1] = (to_nodes(scene, known - liquid, mesh) + liquid) / scene.conductivity_unit
        return model, free

    def _minimise(
        self, stage: AnyStage, start: np.ndarray, free: np.ndarray, level: int, number: int
    ) -> Generator[Iterate, None, tuple[Iterate, np.ndarray, np.ndarray]]:
        """Yields a stage's iterates but the last, which it returns with its model and gradient."""
        settings, mesh, spread = self._settings, stage.discretisation.mesh, self._data.spread(stage)
        objective = Objective(self._views, stage, start, settings, free, self._check)
        final = number == len(self._milestones) - 2
        typical = min(_TYPICAL_ITERATIONS, settings.iterations / 2)
        history: list[Iterate] = []
        first = objective(objective.x0)
        hope = objective.hope(first, _FIRST_HOPE * stages.excess(first.fit, spread))
        points = OPTIMISERS[settings.optimiser](objective, first, objective.bounds, hope)
        with closing(points):
            for iteration, point in enumerate(points):
                point.model.flags.writeable = False
                gradient = objective.gradient_density(point)
                share = 1 - np.exp(-iteration / typical)
                iterate = Iterate(
                    self._scene,
                    mesh,
                    nodal_permittivity=point.model[0],
                    nodal_conductivity=self._materials.conductivity(point.model)
                    if settings.conductivity == "unknown"
                    else None,
                    level=level,
                    stage=number,
                    iteration=iteration,
                    smoothing_ns=stage.width * self._scene.time_unit_ns,
                    misfit=point.fit.misfit,
                    noise_floor=point.fit.noise_floor,
                    gradient_norm=mesh.norm(gradient),
                    seconds=time.perf_counter() - self._began,
                    progress=float(np.interp(share, (0, 1), self._milestones[number : number + 2])),
                    traces=point.fit.traces,
                    spectra=point.fit.spectra,
                )
                history.append(replace(iterate, traces=None, spectra=None))
                if reason := stages.stage_end(history, spread, final, settings):
                    break
                yield iterate
        reason = reason or "the line search found no lower point"
        kept = gradient.astype(np.float32) if settings.algorithm == 5 else None
        return replace(iterate, stage_ended=reason, nodal_gradient=kept), point.model, gradient
