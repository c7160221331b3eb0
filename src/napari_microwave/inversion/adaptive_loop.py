"""The adaptive loop: the paper's Algorithms 3, 4 and 5."""

import itertools
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.forward.residuals import Residuals
from napari_microwave.forward.simulation import Simulation
from napari_microwave.inversion import stages
from napari_microwave.inversion.iterates import Iterate, Verdict
from napari_microwave.inversion.objective import Objective
from napari_microwave.inversion.optimisers import OPTIMISERS, Minimiser, driven
from napari_microwave.inversion.options import Method
from napari_microwave.inversion.regularisers import Term, UsersTerm
from napari_microwave.inversion.replay import Journal

_FIRST_DECREASE = 0.5  # the share of the excess misfit that a first step aims to remove
_TYPICAL_ITERATIONS = 15  # of a stage; only the progress estimate uses it
_REFINED_STAGE = 2  # the time of the stage on a refined mesh, over one on the first; likewise


class AdaptiveLoop:
    """`judge` gives the verdict on the last iterate. The regulariser and optimiser are a user's."""

    def __init__(
        self,
        simulation: Simulation,
        method: Method,
        judge: Callable[[Iterate, Residuals], Verdict],
        journal: Journal | None = None,
        regulariser: Any = None,
        optimiser: Minimiser | None = None,
        error_bars: Callable[[Simulation, np.ndarray], np.ndarray | None] = lambda *_: None,
    ) -> None:
        self._first, self._method, self._judge, self._journal = simulation, method, judge, journal
        self._regulariser, self._error_bars = regulariser, error_bars
        if not (optimiser is None or callable(optimiser)):
            raise InputError(
                "`optimiser` must be a function of (function, x0, bounds, callback). The built-in "
                "ones are chosen by the setting of that name."
            )
        self._optimiser: Any = (
            partial(driven, optimiser) if optimiser else OPTIMISERS[str(method.optimiser)]
        )
        costs = [1] * len(simulation.first_stages) + [_REFINED_STAGE] * method.refinements
        self._milestones = np.cumsum([0, *costs]) / sum(costs)
        self._began = time.perf_counter()

    def run(self) -> Iterator[Iterate]:
        simulation, method, former, numbers = self._first, self._method, None, itertools.count()
        planned = simulation.first_stages
        for level in itertools.count():
            model = simulation.start_model
            term = None if self._regulariser is None else UsersTerm(self._regulariser, simulation)
            for stage in planned:
                last, model, gradient = yield from self._minimise(
                    simulation.at(stage, model), term, level, next(numbers)
                )
                if stage is not planned[-1]:
                    yield last
            if reason := stages.refinement_end(last, former, simulation.spread, method):
                verdict = self._judge(last, simulation.residuals(model))
                last = replace(last, nodal_sd=self._error_bars(simulation, model))
                yield replace(last, stopped=reason, progress=1.0, verdict=verdict)
                return
            yield last
            found = model[0] - (simulation.background[0] - 1)  # without a drawn chest
            former, mesh = last, stages.refined(last.mesh, found, gradient, method)
            simulation = simulation.refined(mesh, model)
            planned = [simulation.stage]

    def _minimise(
        self, simulation: Simulation, term: Term | None, level: int, number: int
    ) -> Generator[Iterate, None, tuple[Iterate, np.ndarray, np.ndarray]]:
        """Yields a stage's iterates but the last, which it returns with its model and gradient."""
        method, materials, spread = self._method, simulation.materials, simulation.spread
        objective = Objective(simulation, method, term, self._journal)
        final = number == len(self._milestones) - 2
        typical = min(_TYPICAL_ITERATIONS, method.stopping.iterations / 2)
        history: list[Iterate] = []
        first = objective(objective.x0)
        decrease = objective.decrease(first, _FIRST_DECREASE * stages.excess(first.fit, spread))
        with closing(self._optimiser(objective, first, objective.bounds, decrease)) as points:
            for iteration, point in enumerate(points):
                gradient = objective.gradient_density(point)
                share = 1 - np.exp(-iteration / typical)
                reported = materials.as_reported(point.model)
                reported.flags.writeable = False
                iterate = Iterate(
                    simulation.scene,
                    simulation.mesh,
                    nodal_permittivity=reported[0],
                    nodal_conductivity=None if materials.conductivity_is_known else reported[1],
                    level=level,
                    stage=number,
                    iteration=iteration,
                    smoothing_ns=simulation.stage.width * simulation.scene.time_unit_ns,
                    misfit=point.fit.misfit,
                    noise_floor=point.fit.noise_floor,
                    gradient_norm=simulation.mesh.norm(gradient),
                    seconds=time.perf_counter() - self._began,
                    progress=float(np.interp(share, (0, 1), self._milestones[number : number + 2])),
                    traces=point.fit.traces,
                    spectra=point.fit.spectra,
                )
                history.append(replace(iterate, traces=None, spectra=None))
                if reason := stages.stage_end(history, spread, final, method):
                    break
                yield iterate
        reason = reason or "the line search found no lower point"
        kept = gradient.astype(np.float32) if method.algorithm == 5 else None
        return replace(iterate, stage_ended=reason, nodal_gradient=kept), point.model, gradient
