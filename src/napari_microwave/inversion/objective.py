"""The functional that a stage minimises, and the checkpoints of its evaluations.

    J(x) = Φ(misfit(model(x))) + Σ regularisers(model(x))

The maps of `model/maps.py` lead from the optimiser's variables x to the model, and the transposes
of their derivatives lead the gradient back. Φ is the identity where the noise is known, and else
the `likelihood`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from math import log
from typing import Any, Protocol

import numpy as np

from napari_microwave.errors import Cancelled
from napari_microwave.inversion.optimisers import (
    Bounds,
    Evaluation,
    Function,
    preconditioned_minimum,
    projected,
)
from napari_microwave.inversion.regularisation import Term, built_in
from napari_microwave.model.maps import CONDUCTIVITY_SCALE, NodalMap, TiedConductivity
from napari_microwave.settings import Settings
from napari_microwave.simulation.residuals import Fit
from napari_microwave.simulation.simulation import Simulation

# The scale of σ's departure from the tissue line, over that of σ itself, which varies more.
_DEPARTURE_SHARE = 0.4
# Along each axis, about so many nodes change the data alike. A step moves them together, and meets
# that much more of the misfit's curvature than one node would. Six would stall a misdrawn chest.
_NODES_TOGETHER = 3
_LEAST_MISFIT = 0.5 * 0.03**2  # of a 3 % residual: no model of an antenna is better than this
# More than this is the image's fault. Taken for noise, it would let the priors erase the image.
_MOST_MISFIT = 0.5 * 0.2**2
_SAME = 1e-3  # of two models: far above the rounding of float32, and far below what an image shows

Checkpoint = dict[str, Any]
Fitter = Callable[[np.ndarray], tuple[np.ndarray, Fit]]
"""From a model to its fit. It also returns the model, which may then be a checkpoint's."""


class Journal(Protocol):
    """Where one run keeps its checkpoints, by number. A dict will do; `runs` has one on disk."""

    def get(self, number: int, /) -> Checkpoint | None: ...
    def __setitem__(self, number: int, checkpoint: Checkpoint, /) -> None: ...


class Checkpoints:
    """The models that a run has solved for, in order, each with what came of it.

    A resumed run goes through them again without a solve, which also gives its optimiser back its
    memory. It takes each model from the checkpoint, so it does not matter if another processor or
    library rounds differently on the way there.
    """

    def __init__(self, journal: Journal | None = None) -> None:
        self._journal, self._numbers = journal, itertools.count()

    def recalled(
        self,
        kind: str,
        simulation: Simulation,
        model: np.ndarray,
        compute: Callable[[], Checkpoint],
    ) -> Checkpoint:
        """The next checkpoint if it is of this kind, band and model, or else a computed one."""
        number, task = next(self._numbers), f"{kind} {simulation.stage.width:.4g} {model.shape}"
        kept = None if self._journal is None else self._journal.get(number)
        if kept and kept["task"] == task and np.allclose(kept["model"], model, _SAME, _SAME):
            return kept
        made = {"task": task, "model": model, **compute()}
        if self._journal is not None:
            self._journal[number] = {name: made[name] for name in made.keys() - {"fit"}}
        return made

    def fit(self, simulation: Simulation, model: np.ndarray) -> tuple[np.ndarray, Fit]:
        """The model and its fit. A checkpoint's lacks the predicted data, which are large."""

        def solved() -> Checkpoint:
            fit = simulation.stage.fit(model)
            return {"fit": fit, "misfits": [fit.misfit, fit.noise_floor], "gradient": fit.gradient}

        found = self.recalled("fit", simulation, model, solved)
        misfit, noise_floor = map(float, found["misfits"])
        return found["model"], found.get("fit") or Fit(misfit, noise_floor, found["gradient"])


def likelihood(misfit: float) -> tuple[float, float]:
    """Φ = log(misfit + floor), which stands for the misfit where the noise is not known, and Φ′.

    It is the negative log-likelihood for the noise level that suits the residual best. So the
    residual itself sets the regularisers' weight. Above `_MOST_MISFIT` it goes on as a line.
    """
    variance = min(misfit, _MOST_MISFIT) + _LEAST_MISFIT
    return log(variance) + (misfit + _LEAST_MISFIT) / variance, 1 / variance


class Functional(ABC):
    """What a stage minimises, as a function of flat variables x that start at `x0`."""

    x0: np.ndarray
    bounds: Bounds

    def __init__(self, simulation: Simulation, checkpoints: Checkpoints) -> None:
        self.simulation, self._checkpoints = simulation, checkpoints

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self._evaluated(x, partial(self._checkpoints.fit, self.simulation))

    def newton_point(self, at: Evaluation) -> np.ndarray:
        """The variables that minimise the functional with the fields of `at` held fixed.

        That is the distorted Born approximation, in which an evaluation costs no solve.
        """

        def step() -> Checkpoint:
            linearised: Any = self.simulation.stage.linearised(at.model)  # a scan's

            def born(model: np.ndarray) -> tuple[np.ndarray, Fit]:
                if self.simulation.engine.executor.cancelled():
                    raise Cancelled
                misfit, gradient = linearised.misfit(model)
                return model, Fit(misfit, at.fit.noise_floor, gradient)

            return {"x": self._minimum(lambda x: self._evaluated(x, born), at, linearised)}

        return self._checkpoints.recalled(type(self).__name__, self.simulation, at.model, step)["x"]

    @abstractmethod
    def gradient_density(self, at: Evaluation) -> np.ndarray:
        """The paper's g (node,): the gradient by ε in the inner product of L2."""

    @abstractmethod
    def _evaluated(self, x: np.ndarray, fitted: Fitter) -> Evaluation:
        """The functional at x, with the misfit that `fitted` gives."""

    @abstractmethod
    def _minimum(self, evaluate: Function, at: Evaluation, born: Any) -> np.ndarray:
        """The variables at about the minimum of a cheap function, sought from `at`."""


class Objective(Functional):
    """The Tikhonov functional of an image, with one ε and one σ for each free node.

    The variables are ε or log ε, and then σ if that is unknown. They carry a factor √mass, so that
    their plain dot product is that of L2 on any mesh. The regularisers count from the `reference`
    model, which is the background if None.
    """

    def __init__(
        self,
        simulation: Simulation,
        settings: Settings,
        checkpoints: Checkpoints,
        users_term: Term | None = None,
        reference: np.ndarray | None = None,
    ) -> None:
        super().__init__(simulation, checkpoints)
        materials, start, free = simulation.materials, simulation.start_model, simulation.free
        self._settings, self._noise_is_known = settings, simulation.engine.noise_is_known
        self._reference = simulation.background if reference is None else reference
        self._users_term, self._users_weight = users_term, 1.0
        self._terms: list[Term] | None = None  # their weights await the first fit
        # Tissue's σ follows its ε closely, and L-BFGS-B finds that far sooner if it is told.
        ties = (
            materials.tissue_line and self._noise_is_known and not materials.conductivity_is_known
        )
        self._tie = TiedConductivity(materials, start, free) if ties else None
        start = self._tie.inverse(start) if self._tie else start
        index = slice(None) if free.all() else np.flatnonzero(free)
        second = CONDUCTIVITY_SCALE * (_DEPARTURE_SHARE if ties else 1)
        scale = np.outer([1, second], simulation.mesh.mass[index] ** -0.5)[materials.unknown_rows]
        self._map = NodalMap(start, index, scale, settings.logarithmic)
        lowest, highest = materials.model_bounds
        lowest[1] = -highest[1] if ties else 0
        self.bounds = self._map.inverse(lowest), self._map.inverse(highest)
        self.x0 = self._map.inverse(start).clip(*self.bounds)

    def gradient_density(self, at: Evaluation) -> np.ndarray:
        """The paper's g (node,), without the parts that would lead out of the bounds."""
        slope, mass = self._map.slope(at.model), self.simulation.mesh.mass[self._map.free]
        gradient = projected(at.gradient, at.x, self.bounds).reshape(slope.shape)
        return self._map.placed(gradient / (slope * mass))[0]

    def _evaluated(self, x: np.ndarray, fitted: Fitter) -> Evaluation:
        # The built-in terms see a tied σ as its departure, and are worked out beside the solves.
        untied = self._map(x)
        exact = self._tie(untied) if self._tie else untied
        beside = self._terms and self.simulation.engine.executor.submit(self._of_terms, untied)
        model, fit = fitted(exact.astype(np.float32))
        if self._terms is None:
            self._terms = built_in(
                self.simulation, self._settings, fit.noise_floor, self._reference
            )
            self._users_weight = fit.misfit if self._noise_is_known else 1.0
        value, slope = (fit.misfit, 1.0) if self._noise_is_known else likelihood(fit.misfit)
        gradient = slope * fit.gradient.astype(float)
        if self._users_term:
            own, by_model = self._users_term(exact)
            value += self._users_weight * own
            gradient += self._users_weight * by_model
        if self._tie:
            gradient = self._tie.transposed_times(untied, gradient)
        for own, by_model in beside.result() if beside else self._of_terms(untied):
            value, gradient = value + own, gradient + by_model
        return Evaluation(x, value, self._map.transposed_times(model, gradient), model, fit, slope)

    def _of_terms(self, model: np.ndarray) -> list[tuple[float, np.ndarray]]:
        return [term(model) for term in self._terms or ()]

    def _minimum(self, evaluate: Function, at: Evaluation, born: Any) -> np.ndarray:
        inverse = self._inverse_hessian(at, born.curvature())
        found = preconditioned_minimum(evaluate, at, self.bounds, inverse)
        # The variables of the model in float32, which is the one that is solved. Gauss-Newton is
        # for scans, whose σ is never tied.
        return self._map.inverse(found.model).clip(*self.bounds)

    def _inverse_hessian(self, at: Evaluation, of_misfit: np.ndarray) -> Callable[..., Any]:
        """A preconditioner: the inverse of the Hessian's 2 × 2 block for each node's ε and σ.

        The tissue line couples the two, so the diagonal alone would not do.
        """
        model, slope = at.model.astype(float), self._map.slope(at.model)
        together = _NODES_TOGETHER**self.simulation.mesh.grid.dimensions
        curvature = np.insert(together * of_misfit * at.slope, 2, 0, axis=0)
        for term in filter(None, [*(self._terms or ()), self._users_term]):
            curvature += term.curvature(model)
        diagonal = self._map.sought(curvature) * slope**2
        diagonal += 1e-6 * diagonal.mean()  # for nodes that neither data nor terms reach
        coupling = curvature[2, self._map.free] * slope.prod(axis=0) * (len(slope) - 1)
        own = (1 / (diagonal - coupling**2 / diagonal[::-1])).astype(np.float32)
        other = (-own * coupling / diagonal[::-1]).astype(np.float32)
        return lambda x: (own * (rows := x.reshape(own.shape)) + other * rows[::-1]).ravel()
