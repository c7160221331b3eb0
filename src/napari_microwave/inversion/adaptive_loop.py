"""The adaptive loop of Beilina and Lindström (2022), with frequency hopping and restarts.

`AdaptiveLoop.run` is the paper's Algorithm 4: minimise on a mesh, refine it where the image has
contrast, carry the image over, and minimise again until the image stops changing. Algorithm 5
refines where the gradient is large instead, and Algorithm 3 stays on one mesh.

A *stage* is one minimisation, on one mesh and for one band of frequencies. `Stages` runs them and
reports their iterates. The restarts, which guard the first image against false minima and wrong
priors, stand apart below. Every rule goes by the noise, the mesh and the image, never by a truth.
"""

import itertools
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from math import sqrt
from typing import Any, NamedTuple

import numpy as np

from napari_microwave.inversion.iterates import ITERATION_LIMIT, Iterate
from napari_microwave.inversion.objective import Checkpoints, Functional, Journal, Objective
from napari_microwave.inversion.optimisers import OPTIMISERS, Minimiser, adapted
from napari_microwave.inversion.regularisation import UsersTerm
from napari_microwave.inversion.uniform_objects import Objects, UniformObjects, objects_in
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.shapes import norm
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.simulation.residuals import Fit
from napari_microwave.simulation.simulation import Simulation, Stage

_AT_NOISE = "the misfit reached the noise floor"
_FITTED = "the band is fitted well enough to hop to the next"

_FIRST_DECREASE = 0.5  # the share of the excess misfit that a first step aims to remove
_RECENT = 3  # iterations of a gradient method, over which its progress is judged
_REFINED_COST = 3  # of a gradient step on a refined mesh, which must earn as much more
_HOPPING_COST = 6  # likewise of a Gauss-Newton step, where higher frequencies are waiting
_STEPS_BEFORE_REFINING = 3  # of Gauss-Newton on the whole band; the finer mesh does the rest
_POOR_MISFIT = 0.5 * 0.12**2  # of a scan, above the noise: a right minimum leaves under 12 %
# For the estimate of progress only: a stage's iterations, and a refined stage's relative time.
_TYPICAL_ITERATIONS, _REFINED_STAGE = 15, 2

# A mesh blurs an edge, which adds 1 to 3 % to an object's contrast. For each further refinement:
# the share of the liquid's ε below which that is much of the object's own, and the least liquid.
_NEEDS_AN_EDGE = (0.5, 4.0), (0.06, 40.0)

# A second attempt is kept if its excess misfit is under so many times the first's. More freedom
# always fits a little better, and a few unknowns in the place of thousands always fit worse.
_FAR_BETTER, _AS_GOOD, _NOT_FAR_WORSE = 0.5, 1.5, 4.0
_NEAR = 0.3  # of the scattered amplitude: about what a hop to the next band leaves
_DENSE_SHARES = 0.4, 0.6, 0.8  # of the upper bound: the ε of an object to start from
_BALL_RADII = np.linspace(0.15, 0.7, 8)  # likewise the size of a ball, over the imaged region's


class StageResult(NamedTuple):
    """Where a stage has ended."""

    last: Iterate
    model: np.ndarray  # (ε | σ, node)
    gradient: np.ndarray  # (node,): the paper's g
    simulation: Simulation
    objects: Objects | None  # where the model is made of objects of one material each


Steps = Generator[Iterate, None, StageResult]


class AdaptiveLoop:
    """One reconstruction. The regulariser and the optimiser are a user's own, if any.

    `without_priors` makes a simulation of the same data that does not take the object for tissue.
    """

    def __init__(
        self,
        simulation: Simulation,
        settings: Settings,
        journal: Journal | None,
        regulariser: Any,
        optimiser: Minimiser | None,
        without_priors: Callable[[], Simulation] | None,
    ) -> None:
        require(
            optimiser is None or callable(optimiser),
            "`optimiser` must be a function of (function, x0, bounds, callback). The built-in ones "
            "are chosen by the setting of that name.",
        )
        if optimiser:  # it is treated as a gradient method, whatever the settings name
            settings = settings.changed(optimiser="lbfgsb")
        self._first, self._settings, self._checkpoints = simulation, settings, Checkpoints(journal)
        self._regulariser, self._without_priors = regulariser, without_priors
        self._stages = Stages(settings, optimiser, len(simulation.first_stages))

    def run(self) -> Steps:
        """Algorithm 4, whose steps the comments name.

        It yields every iterate but the last. That one is returned, and says why the run stopped.
        """
        # Steps 1 and 2: choose the first mesh, and minimise on it.
        result, previous = (yield from self._first_image()), None
        # Step 4: stop when ‖ε − ε_previous‖ < tol₁ or ‖g‖ < tol₂.
        while not (reason := refinement_end(result, previous, self._settings)):
            previous, model, gradient, simulation, objects = result
            # Step 3: refine where |hε| ≥ β max |hε|. A drawn chest does not count.
            found = model[0] - (simulation.background[0] - 1)
            mesh = refined_mesh(previous.mesh, found, gradient, self._settings)
            # Step 4: interpolate ε and σ on the new mesh, whose time step keeps the CFL condition.
            finer = simulation.refined(mesh, model)
            # Step 2 again.
            result = yield from self._minimised(finer, objects, previous.level + 1, 0)
        if result.objects:
            result = yield from self._freed(result)
            reason = refinement_end(result, None, self._settings) or reason
        yield from self._stages.held[:-1]
        return result._replace(last=replace(result.last, stopped=reason, progress=1.0))

    def _minimised(
        self, simulation: Simulation, objects: Objects | None, level: int, after: int
    ) -> Steps:
        """One stage on the whole band: of the uniform `objects` if any, and else of the image."""
        if objects is None:
            return self._hop(simulation, [simulation.stage], level)
        functional = UniformObjects(simulation, objects, self._checkpoints)
        return self._stages.minimise(functional, level, after)

    def _hop(
        self,
        simulation: Simulation,
        bands: Sequence[Stage],
        level: int,
        reference: np.ndarray | None = None,
    ) -> Steps:
        """Frequency hopping on one mesh: each band starts from the image of the one before."""
        term = None if self._regulariser is None else UsersTerm(self._regulariser, simulation)

        def minimised(band: Stage, start: np.ndarray, after: int) -> Steps:
            staged = simulation.at(band, start)
            objective = Objective(staged, self._settings, self._checkpoints, term, reference)
            return self._stages.minimise(objective, level, after)

        model = simulation.start_model
        for number, band in enumerate(bands):
            after = len(bands) - 1 - number + max(self._settings.deepest_level - level, 0)
            result = yield from minimised(band, model, after)
            if number == 0 and len(bands) > 1 and (start := self._other_start(result)) is not None:
                second = yield from minimised(band, start, after)
                result = self._stages.better_of(result, second, _FAR_BETTER)
            model = result.model
        return result

    # Restarts and changes of prior. docs/method.md tells when each is tried.

    def _first_image(self) -> Steps:
        """The image that the refining begins with.

        It starts from an earlier image if that fits well enough, and else from the background. It
        is made again without tissue's priors if they seem wrong, and then as objects of one
        material each if it shows such.
        """
        first, earlier = self._first, None
        if (later := first.from_earlier()) and self._starts_near(later):
            # Uniform objects keep their values if the regularisers count from them.
            earlier = later.start_model if self._objects(later, later.start_model) else None
            result = yield from self._hop(later, [later.stage], later.mesh.depth, earlier)
        else:
            result = yield from self._hop(first, first.first_stages, 0)
        if self._without_priors and (needed := needed_to_drop_priors(result)):
            other = self._without_priors()
            second = yield from self._hop(other, other.first_stages, 0)
            result = self._stages.better_of(result, second, needed)
        simulation, level = result.simulation, result.last.level
        is_settled = earlier is not None and simulation.engine is first.engine
        if not is_settled and (objects := self._objects(simulation, result.model)):
            again = simulation.at(simulation.stage, result.model)
            after = int(level < self._settings.deepest_level)
            second = yield from self._minimised(again, objects, level, after)
            result = self._stages.better_of(result, second, _NOT_FAR_WORSE)
        return result

    def _freed(self, result: StageResult) -> Steps:
        """Uniform objects with every node free again, since what they leave may be an inclusion.

        The regularisers count from the objects, and so keep their values.
        """
        again = result.simulation.at(result.simulation.stage, result.model)
        objective = Objective(again, self._settings, self._checkpoints, reference=result.model)
        freed = yield from self._stages.minimise(objective, result.last.level, 0)
        return freed._replace(objects=result.objects)

    def _starts_near(self, simulation: Simulation) -> bool:
        """Whether its start explains so much of the data that no frequency hopping is needed."""
        objective = Objective(simulation, self._settings, self._checkpoints)
        return simulation.stage.residuals(objective(objective.x0).model).whole.unexplained < _NEAR

    def _objects(self, simulation: Simulation, model: np.ndarray) -> Objects | None:
        """The model's objects, if they are to be fitted as of one material each."""
        has_priors = self._settings.smoothness and self._regulariser is None
        is_sought = not simulation.materials.conductivity_is_known
        applies = self._settings.optimiser == "gauss-newton" and has_priors and is_sought
        return objects_in(simulation, model) if applies else None

    def _other_start(self, result: StageResult) -> np.ndarray | None:
        """The dense object that fits the lowest band best, if that may be in a false minimum.

        Without tissue's priors, even a false minimum fits well enough to hop on.
        """
        simulation, last = result.simulation, result.last
        doubted = last.stage_ended != _FITTED or simulation.engine is not self._first.engine
        is_poor = excess(last, simulation.stage.misfit_sd) > _POOR_MISFIT
        # Only Gauss-Newton comes near its minimum in a few steps, so nothing is known of others.
        if not (doubted and is_poor and self._settings.optimiser == "gauss-newton"):
            return None
        starts = simulation.start_model, *dense_objects(simulation, result.model)
        best = np.argmin([self._checkpoints.fit(simulation, start)[1].misfit for start in starts])
        return starts[best] if best else None


def dense_objects(simulation: Simulation, model: np.ndarray) -> Iterator[np.ndarray]:
    """Start models (ε | σ, node) for a lowest band that has ended in a false minimum.

    A large object of high ε delays the wave by over half a period, which is cycle skipping. A fit
    from the liquid then ends in a faint or an absorbing object, but it does find the place. So
    these fill that shape, and balls round its centre, with a high ε.
    """
    materials, background, mesh = simulation.materials, simulation.background, simulation.mesh

    def filled(shape: np.ndarray, share: float) -> np.ndarray:
        high = np.array([share * materials.bounds[1]])
        dense = np.array([high, materials.usual_conductivity(high)[0].clip(0)])
        return simulation.constrained(np.where(shape, dense, background))

    rise, loss = (model - background).clip(0)
    masses, amounts = mesh.mass * simulation.free, np.hypot(rise, loss / materials.omega)
    if not (weights := masses * amounts**3).any():
        return
    for share in _DENSE_SHARES:  # the shape is where the image has over half its usual contrast
        yield filled(amounts > weights.sum() / (masses @ amounts**2) / 2, share)
    distances = norm(mesh.points - weights @ mesh.points / weights.sum())
    dimensions = mesh.grid.dimensions
    # The radius of a disc or a ball as large as the imaged region.
    reach = (masses.sum() / (np.pi * (1 + dimensions) / 3)) ** (1 / dimensions)
    for radius in reach * _BALL_RADII:
        yield filled(distances < radius, _DENSE_SHARES[-1])


def needed_to_drop_priors(result: StageResult) -> float:
    """The ratio of misfits that an image without tissue's priors must beat; 0 if none is tried."""
    simulation, model = result.simulation, result.model
    materials, objects = simulation.materials, objects_in(simulation, model)
    if objects and materials.may_distort(objects.values[0]):
        return _AS_GOOD
    if (simulation.background[0] != 1).any():
        return 0.0  # a misdrawn chest gives the other signs too
    if materials.is_no_tissue(model, simulation.background, simulation.mesh.mass):
        return _AS_GOOD
    return _FAR_BETTER if simulation.stage.residuals(model).are_doubtful else 0.0


class Stages:
    """Runs a reconstruction's minimisations one by one, and numbers and times their iterates.

    The last iterate of a stage is `held` back until the next stage begins, since it may prove to
    be the run's last, which carries the verdict.
    """

    def __init__(self, settings: Settings, optimiser: Minimiser | None, bands: int) -> None:
        self._settings, self._numbers = settings, itertools.count()
        self._optimiser: Any = (
            partial(adapted, optimiser) if optimiser else OPTIMISERS[settings.optimiser]
        )
        costs = [1] * bands + [_REFINED_STAGE] * settings.deepest_level
        self._milestones = np.cumsum([0, *costs]) / sum(costs)
        self._progress, self._began = 0.0, time.perf_counter()
        self.held: list[Iterate] = []

    def minimise(self, functional: Functional, level: int, after: int) -> Steps:
        """One stage on a mesh that was refined `level` times, `after` which so many may follow."""
        yield from self.held
        settings, simulation = self._settings, functional.simulation
        scene, mesh, materials = simulation.scene, simulation.mesh, simulation.materials
        number, place = next(self._numbers), max(len(self._milestones) - 2 - after, 0)
        typical = min(_TYPICAL_ITERATIONS, settings.iterations / 2)
        hops = after > settings.deepest_level  # a higher band follows, not just a finer mesh
        history: list[Iterate] = []
        first, misfit_sd = functional(functional.x0), simulation.stage.misfit_sd
        decrease = _FIRST_DECREASE * excess(first.fit, misfit_sd) * first.slope
        with closing(self._optimiser(functional, first, functional.bounds, decrease)) as points:
            for iteration, point in enumerate(points):
                share = -np.expm1(-iteration / typical)
                done = float(np.interp(share, (0, 1), self._milestones[place : place + 2]))
                self._progress = max(self._progress, done)
                gradient = functional.gradient_density(point)
                reported = materials.as_reported(point.model)
                reported.flags.writeable = False
                iterate = Iterate(
                    scene,
                    mesh,
                    nodal_permittivity=reported[0],
                    nodal_conductivity=None if materials.conductivity_is_known else reported[1],
                    level=level,
                    stage=number,
                    iteration=iteration,
                    smoothing_ns=simulation.stage.width * scene.time_unit_ns,
                    misfit=point.fit.misfit,
                    noise_floor=point.fit.noise_floor,
                    gradient_norm=_norm(mesh, gradient),
                    seconds=time.perf_counter() - self._began,
                    progress=self._progress,
                    traces=point.fit.traces,
                    spectra=point.fit.spectra,
                )
                history.append(replace(iterate, traces=None, spectra=None))
                if reason := stage_end(history, misfit_sd, after > 0, hops, settings):
                    break
                yield iterate
        reason = reason or "the line search found no lower point"
        kept = gradient.astype(np.float32) if settings.algorithm == 5 else None
        self.held = [replace(iterate, stage_ended=reason, nodal_gradient=kept)]
        objects = functional.objects(point.x) if isinstance(functional, UniformObjects) else None
        return StageResult(self.held[0], point.model, gradient, simulation, objects)

    def better_of(self, first: StageResult, second: StageResult, needed: float) -> StageResult:
        """The second if its excess misfit is under `needed` times the first's, or else the first.

        The first is then reported once more, as a stage of its own, so that it is seen to return.
        """
        ours, theirs, misfit_sd = first.last, second.last, second.simulation.stage.misfit_sd
        # Near the noise, both are too small for their ratio to tell.
        allowance = max(needed - 1, 0) * ours.noise_floor
        if excess(theirs, misfit_sd) < needed * excess(ours, misfit_sd) + allowance:
            return second
        again = replace(ours, seconds=theirs.seconds, progress=theirs.progress)
        self.held.append(replace(again, stage=next(self._numbers), iteration=0))
        return first._replace(last=self.held[-1])


def _norm(mesh: Mesh, values: np.ndarray) -> float:
    """The L2 norm of a nodal function over Ω_IN."""
    return sqrt(mesh.mass @ values**2)


def excess(fit: Fit | Iterate, misfit_sd: float) -> float:
    """The misfit that is surely not noise, and a little more, so that progress has a measure.

    `misfit_sd` is the relative standard deviation of the misfit of pure noise. Two of those are put
    down to chance, and a tenth of that margin is the little more.
    """
    surely = max(fit.misfit - fit.noise_floor * (1 + 2 * misfit_sd), 0)
    return surely + 0.2 * misfit_sd * fit.noise_floor


def iteration_limit(level: int, settings: Settings) -> int:
    """The most iterations of a stage on a mesh that was refined `level` times."""
    return min(settings.iterations, settings.refined_iterations) if level else settings.iterations


def stage_end(
    history: Sequence[Iterate], misfit_sd: float, goes_on: bool, hops: bool, settings: Settings
) -> str:
    """Why the stage with these iterates ends now, or "".

    The run `goes_on` if another stage may follow, and `hops` if that one has a higher band.
    """
    last = history[-1]
    left = excess(last, misfit_sd)
    # The discrepancy principle: the misfit is within two standard deviations of the noise's.
    if settings.stop_at_noise and last.misfit <= last.noise_floor * (1 + 2 * misfit_sd):
        return _AT_NOISE
    if last.gradient_norm <= settings.gradient_tolerance:
        return "the gradient norm fell to θ"
    if last.iteration >= iteration_limit(last.level, settings):
        return ITERATION_LIMIT
    if goes_on and left < settings.stage_reduction * excess(history[0], misfit_sd):
        return _FITTED
    newton = settings.optimiser == "gauss-newton"
    if newton and goes_on and not hops and last.iteration >= _STEPS_BEFORE_REFINING:
        return "the finer mesh will do the rest better"
    # The first steps of a stage are short: the optimiser has yet to learn the curvature.
    learning, window = (1, 1) if newton else (2 * _RECENT, _RECENT)
    if last.iteration >= learning:
        recent = history[-1 - window :]
        # After a poor fit, slow steps may be the way off a plateau.
        may_hop = newton and hops and left <= _POOR_MISFIT
        # A slow step of Gauss-Newton on a refined mesh is often followed by better ones.
        cost = _HOPPING_COST if may_hop else _REFINED_COST if last.level and not newton else 1
        if recent[0].misfit - last.misfit < window * settings.stagnation * left * cost:
            return "the misfit stagnated"
        norms = [_norm(last.mesh, iterate.nodal_permittivity) for iterate in recent]
        if abs(np.diff(norms)).max() < settings.norm_tolerance * norms[-1]:
            return "‖ε‖ stabilised"
    return ""


def refinement_end(result: StageResult, previous: Iterate | None, settings: Settings) -> str:
    """Why the mesh of this result is the final one, or "". `previous` ended the mesh before.

    The paper stops when ‖g‖ < tol₂, or when ‖ε − ε_previous‖ < tol₁. Uniform objects of a low ε
    in a dense liquid get further meshes, for a sharper edge.
    """
    last, most = result.last, settings.deepest_level
    if last.stage_ended == _AT_NOISE:
        return "the data are explained down to the noise"
    if most and result.objects:
        lowest, needs = result.objects.values[0].min(), _NEEDS_AN_EDGE[: settings.edge_refinements]
        most += sum(lowest < share and last.scene.background > least for share, least in needs)
    if last.level >= most:
        return f"{last.stage_ended} on the last mesh allowed"
    if last.gradient_norm < settings.tol2:
        return "the gradient norm fell below tol₂"
    if previous is not None:
        before = previous.mesh.transfer(previous.nodal_permittivity, last.mesh)
        if _norm(last.mesh, last.nodal_permittivity - before) < settings.tol1:
            return "ε changed by less than tol₁ between meshes"
    return ""


def indicator(
    mesh: Mesh, permittivity: np.ndarray, gradient: np.ndarray | None, settings: Settings
) -> tuple[np.ndarray, float] | None:
    """The error indicator (node,), and the value from which it marks a node for refinement.

    It is |hε| in Algorithm 4, and |g| in Algorithm 5, which gives None without a gradient. A node
    is marked from β times the maximum, but no more than `refined_share` of all are.
    """
    if settings.algorithm != 5:
        gradient = mesh.local_step * (permittivity - settings.refine_by_contrast)
    if gradient is None:
        return None
    values = np.abs(gradient)
    share = np.quantile(values, 1 - settings.refined_share)
    return values, max(settings.beta * values.max(), share)


def refined_mesh(
    mesh: Mesh, permittivity: np.ndarray, gradient: np.ndarray, settings: Settings
) -> Mesh:
    """The mesh with its cells split wherever the `indicator` marks a node."""
    found = indicator(mesh, permittivity, gradient, settings)
    assert found
    return mesh.refined(found[0] >= found[1])
