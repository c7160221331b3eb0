"""The adaptive loop: the paper's Algorithms 3, 4 and 5."""

import itertools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.inversion import stages
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.objective import Functional, Objective
from napari_microwave.inversion.optimisers import OPTIMISERS, Minimiser, driven
from napari_microwave.inversion.options import Method
from napari_microwave.inversion.regularisers import UsersTerm
from napari_microwave.inversion.replay import Journal, recalled
from napari_microwave.inversion.starts import dense_objects
from napari_microwave.inversion.uniform_objects import Surface, UniformObjects, surface_of
from napari_microwave.simulation.engine import Stage
from napari_microwave.simulation.simulation import Simulation

_FIRST_DECREASE = 0.5  # the share of the excess misfit that a first step aims to remove
_FAR_BETTER, _AS_GOOD, _NOT_FAR_WORSE = 0.5, 1.5, 4.0  # of the misfit above the noise
_NEAR = 0.3  # of the scattered amplitude: about what a hop to the next band leaves
_TYPICAL_ITERATIONS = 15  # of a stage; only the progress estimate uses it
_REFINED_STAGE = 2  # the time of the stage on a refined mesh, over one on the first; likewise


class Reached(NamedTuple):
    """The end of a stage."""

    last: Iterate
    model: np.ndarray  # (ε | σ, node)
    gradient: np.ndarray  # (node,): the paper's g
    simulation: Simulation
    surface: Surface | None  # where the model is one of `UniformObjects`


class AdaptiveLoop:
    """`conclude` adds the verdict to the last iterate. The regulariser and optimiser are a user's.

    `without_priors` makes a simulation that takes nothing for tissue. It is tried if the first one
    leaves too much of the data unexplained, or shows an object that those priors distort.
    """

    def __init__(
        self,
        simulation: Simulation,
        method: Method,
        conclude: Callable[[Reached], Iterate],
        journal: Journal | None = None,
        regulariser: Any = None,
        optimiser: Minimiser | None = None,
        without_priors: Callable[[], Simulation] | None = None,
    ) -> None:
        self._first, self._method, self._conclude = simulation, method, conclude
        self._journal, self._regulariser = journal, regulariser
        self._without_priors = without_priors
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
        self._numbers, self._progress, self._began = itertools.count(), 0.0, time.perf_counter()

    def run(self) -> Iterator[Iterate]:
        method, former, earlier = self._method, None, None
        if (later := self._first.from_earlier()) and self._starts_near(later):
            # Uniform objects keep their values if the regularisers count from them.
            earlier = later.start_model if self._uniform(later, later.start_model) else None
            reached = yield from self._on_mesh(later, [later.stage], later.mesh.depth, earlier)
        else:
            reached = yield from self._on_mesh(self._first, self._first.first_stages, level=0)
        if self._without_priors and (needed := _needed_to_drop_priors(reached)):
            yield reached.last
            other = self._without_priors()
            second = yield from self._on_mesh(other, other.first_stages, level=0)
            reached = yield from self._better_of(reached, second, needed)
        if earlier is None or reached.simulation.engine is not self._first.engine:
            reached = yield from self._as_uniform_objects(reached)
        for level in itertools.count(reached.last.level + 1):
            last, model, gradient, simulation, surface = reached
            if surface:
                lowest = float(surface.values[0].min())
                method = stages.for_edges(self._method, lowest, simulation.scene.background)
            if reason := stages.refinement_end(last, former, simulation.spread, method):
                break
            yield last
            found = model[0] - (simulation.background[0] - 1)  # without a drawn chest
            former, mesh = last, stages.refined(last.mesh, found, gradient, method)
            simulation = simulation.refined(mesh, model)
            if surface:
                objects = UniformObjects(simulation, surface, self._journal)
                reached = yield from self._minimise(simulation, objects, level, 0)
            else:
                reached = yield from self._on_mesh(simulation, [simulation.stage], level)
        if surface:  # what the objects leave unexplained may be an inclusion
            yield last
            simulation = simulation.at(simulation.stage, model)
            objective = Objective(simulation, method, None, self._journal, reference=model)
            reached = yield from self._minimise(simulation, objective, last.level, 0)
            reason = stages.refinement_end(reached.last, None, simulation.spread, method) or reason
        yield replace(self._conclude(reached), stopped=reason, progress=1.0)

    def _uniform(self, simulation: Simulation, model: np.ndarray) -> Surface | None:
        """The surface of the model's objects, if they are to be fitted as of one material each."""
        has_priors = self._method.smoothness and self._regulariser is None
        is_sought = not simulation.materials.conductivity_is_known
        applies = self._method.optimiser == "gauss-newton" and has_priors and is_sought
        return surface_of(simulation, model) if applies else None

    def _as_uniform_objects(self, reached: Reached) -> Generator[Iterate, None, Reached]:
        """Objects of one material each in the place of an image, if it shows such and they fit."""
        method, simulation = self._method, reached.simulation
        if not (surface := self._uniform(simulation, reached.model)):
            return reached
        yield reached.last
        simulation = simulation.at(simulation.stage, reached.model)
        objects = UniformObjects(simulation, surface, self._journal)
        level = reached.last.level
        second = yield from self._minimise(
            simulation, objects, level, int(level < method.refinements)
        )
        return (yield from self._better_of(reached, second, _NOT_FAR_WORSE))

    def _other_start(self, reached: Reached) -> Simulation | None:
        """The same band from the dense object that fits it best, if it may be in a false minimum.

        Without tissue's priors, even a false minimum fits well enough to hop on.
        """
        simulation, stage = reached.simulation, reached.simulation.stage
        stalled = reached.last.stage_ended != stages.FITTED
        doubted = stalled or simulation.engine is not self._first.engine
        if not (doubted and stages.fits_poorly(reached.last, simulation.spread, self._method)):
            return None

        def misfit(model: np.ndarray) -> float:
            return recalled(self._journal, stage, model, lambda: simulation.fit(model)).misfit

        scored = ((misfit(start), start) for start in dense_objects(simulation, reached.model))
        least, best = min(scored, key=lambda pair: pair[0], default=(np.inf, reached.model))
        return simulation.at(stage, best) if least < misfit(simulation.start_model) else None

    def _starts_near(self, simulation: Simulation) -> bool:
        """Whether its start explains so much of the data that no frequency hopping is needed."""
        objective = Objective(simulation, self._method, journal=self._journal)
        return simulation.residuals(objective(objective.x0).model).whole.unexplained < _NEAR

    def _better_of(
        self, first: Reached, second: Reached, needed: float
    ) -> Generator[Iterate, None, Reached]:
        """The second wins if its misfit above the noise is under `needed` times the first's."""
        spread = second.simulation.spread
        ours, theirs = (stages.excess(end.last, spread) for end in (first, second))
        # Near the noise, both are too small for their ratio to tell.
        if theirs < needed * ours + max(needed - 1, 0) * first.last.noise_floor:
            return second
        yield second.last
        again = replace(first.last, seconds=second.last.seconds, progress=second.last.progress)
        return first._replace(last=replace(again, stage=next(self._numbers), iteration=0))

    def _on_mesh(
        self,
        simulation: Simulation,
        planned: Sequence[Stage],
        level: int,
        reference: np.ndarray | None = None,
    ) -> Generator[Iterate, None, Reached]:
        """Yields the iterates of some stages but the very last, which it returns."""
        model = simulation.start_model
        term = None if self._regulariser is None else UsersTerm(self._regulariser, simulation)

        def minimised(staged: Simulation, after: int) -> Generator[Iterate, None, Reached]:
            objective = Objective(staged, self._method, term, self._journal, reference)
            return self._minimise(staged, objective, level, after)

        for number, stage in enumerate(planned):
            after = len(planned) - 1 - number + max(self._method.refinements - level, 0)
            reached = yield from minimised(simulation.at(stage, model), after)
            if number == 0 and len(planned) > 1 and (other := self._other_start(reached)):
                yield reached.last
                second = yield from minimised(other, after)
                reached = yield from self._better_of(reached, second, _FAR_BETTER)
            model = reached.model
            if stage is not planned[-1]:
                yield reached.last
        return reached

    def _minimise(
        self, simulation: Simulation, objective: Functional, level: int, after: int
    ) -> Generator[Iterate, None, Reached]:
        """One stage, `after` which come so many more at most."""
        method, materials, spread = self._method, simulation.materials, simulation.spread
        number, place = next(self._numbers), max(len(self._milestones) - 2 - after, 0)
        typical = min(_TYPICAL_ITERATIONS, method.stopping.iterations / 2)
        history: list[Iterate] = []
        first = objective(objective.x0)
        decrease = objective.decrease(first, _FIRST_DECREASE * stages.excess(first.fit, spread))
        with closing(self._optimiser(objective, first, objective.bounds, decrease)) as points:
            for iteration, point in enumerate(points):
                gradient = objective.gradient_density(point)
                share = 1 - np.exp(-iteration / typical)
                done = float(np.interp(share, (0, 1), self._milestones[place : place + 2]))
                self._progress = max(self._progress, done)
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
                    progress=self._progress,
                    traces=point.fit.traces,
                    spectra=point.fit.spectra,
                )
                history.append(replace(iterate, traces=None, spectra=None))
                if reason := stages.stage_end(history, spread, after, method):
                    break
                yield iterate
        reason = reason or "the line search found no lower point"
        kept = gradient.astype(np.float32) if method.algorithm == 5 else None
        last = replace(iterate, stage_ended=reason, nodal_gradient=kept)
        surface = objective.surface(point.x) if isinstance(objective, UniformObjects) else None
        return Reached(last, point.model, gradient, simulation, surface)


def _needed_to_drop_priors(reached: Reached) -> float:
    """How well an image without them must fit; 0 where nothing speaks against them."""
    simulation, model = reached.simulation, reached.model
    materials, surface = simulation.materials, surface_of(simulation, model)
    if surface and materials.may_distort(surface.values[0]):
        return _AS_GOOD
    if (simulation.background[0] != 1).any():
        return 0.0  # a misdrawn chest gives the other signs too
    if materials.is_no_tissue(model, simulation.background, simulation.mesh.mass):
        return _AS_GOOD
    # More freedom always fits a little better.
    return _FAR_BETTER if simulation.residuals(model).are_doubtful else 0.0
