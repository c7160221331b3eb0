"""The Tikhonov functional of one stage, in the variables that the optimisers work on."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log

import numpy as np

from napari_microwave.errors import Cancelled
from napari_microwave.inversion.optimisers import preconditioned_minimum, projected
from napari_microwave.inversion.options import Method
from napari_microwave.inversion.regularisers import Term, built_in
from napari_microwave.inversion.replay import Journal, recalled
from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.simulation.engine import Linearised, Map
from napari_microwave.simulation.fits import Fit
from napari_microwave.simulation.simulation import Simulation

_DEPARTURE_SHARE = 0.4  # of σ's scale, for its departure from what is usual
# Along each axis, about so many nodes change the data alike. A step moves them together, and meets
# that much more of the misfit's curvature than one node would. Six would stall a misdrawn chest.
_NODES_TOGETHER = 3
_LEAST_MISFIT = 0.5 * 0.03**2  # no model of an antenna is better than this
# More than this is the image's fault. Taken for noise, it would let the priors erase the image.
_MOST_MISFIT = 0.5 * 0.2**2


def likelihood(misfit: float) -> tuple[float, float]:
    """What stands for the misfit where the noise is not known, and its slope.

    The slope is 1 over the misfit that is put down to noise and to the model's error.
    """
    variance = min(misfit, _MOST_MISFIT) + _LEAST_MISFIT
    return log(variance) + (misfit + _LEAST_MISFIT) / variance, 1 / variance


@dataclass(frozen=True, eq=False)
class Evaluation:
    x: np.ndarray
    value: float
    gradient: np.ndarray
    model: np.ndarray  # (ε | σ, node), scaled, float32
    fit: Fit


class Functional:
    """What a stage minimises, as a function of flat variables x."""

    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]

    def __init__(self, simulation: Simulation, journal: Journal | None) -> None:
        self._simulation, self._journal = simulation, journal

    def __call__(self, x: np.ndarray) -> Evaluation:
        def fit(model: np.ndarray) -> Fit:
            return recalled(self._journal, stage, model, lambda: self._simulation.fit(model))

        stage = self._simulation.stage
        return self._evaluated(x, fit)

    def decrease(self, at: Evaluation, excess: float) -> float:
        """How far the value falls if the misfit falls by `excess`."""
        is_known = self._simulation.engine.noise_is_known
        return excess if is_known else excess * likelihood(at.fit.misfit)[1]

    def gradient_density(self, at: Evaluation) -> np.ndarray:
        """(node,): the paper's g, the L2 gradient by ε."""
        raise NotImplementedError

    def _evaluated(self, x: np.ndarray, fitted: Callable[[np.ndarray], Fit]) -> Evaluation:
        raise NotImplementedError

    def _in_born_approximation(
        self,
        at: Evaluation,
        minimum: Callable[[Callable[[np.ndarray], Evaluation], Linearised], np.ndarray],
        kind: str,
    ) -> np.ndarray:
        """The outcome (2, n) of `minimum`, for the functional in the fields of `at`."""

        def step() -> Fit:
            linearised = self._simulation.linearised(at.model)

            def fit(model: np.ndarray) -> Fit:
                if self._simulation.engine.executor.cancelled():
                    raise Cancelled
                misfit, gradient = linearised.function(model)
                return Fit(misfit, at.fit.noise_floor, gradient)

            return Fit(0.0, 0.0, minimum(lambda x: self._evaluated(x, fit), linearised))

        # The fields behind a step are too large to keep, so its outcome is kept, as a gradient.
        return recalled(self._journal, self._simulation.stage, at.model, step, kind).gradient


class Objective(Functional):
    """Misfit + regularisers, as a function of ε or log ε, then σ if that is unknown.

    Where the noise is not known, the misfit's logarithm takes its place: that is the likelihood
    for the noise level that suits the residual best. The variables are those of the free
    nodes. They carry √mass, so their plain dot product is that of L2 on any mesh.
    """

    def __init__(
        self,
        simulation: Simulation,
        method: Method,
        users_term: Term | None = None,
        journal: Journal | None = None,
        reference: np.ndarray | None = None,
    ) -> None:
        """The regularisers count from the `reference` model, which is the background if None."""
        super().__init__(simulation, journal)
        self._method = method
        self._reference = simulation.background if reference is None else reference
        self._start, self._logarithmic = simulation.start_model, method.logarithmic
        materials, free = simulation.materials, simulation.free
        self._usual, self._unknowns = materials.usual_conductivity, materials.unknown_rows
        self._mass = simulation.mesh.mass
        self._free = slice(None) if free.all() else np.flatnonzero(free)
        self._noise_is_known = known = simulation.engine.noise_is_known
        self._users_term, self._users_weight = users_term, 1.0
        self._terms: list[Term] | None = None  # their weights await the first fit
        # Tissue's σ follows its ε closely, and L-BFGS-B finds that far sooner if it is told.
        self._tied = bool(materials.tissue_line and known and self._unknowns.stop == 2)
        second = CONDUCTIVITY_SCALE * (_DEPARTURE_SHARE if self._tied else 1)
        self._scale = np.outer([1, second], self._mass[self._free] ** -0.5)[self._unknowns]
        (lowest, highest), most = materials.bounds, materials.highest_conductivity
        self.bounds = (
            self._variables(np.array([[lowest], [-most if self._tied else 0]])),
            self._variables(np.array([[highest], [most]])),
        )
        self.x0 = self._within_bounds(self._start)

    def newton_point(self, at: Evaluation) -> np.ndarray:
        """The variables that minimise the functional in the distorted Born approximation."""

        def minimum(evaluate: Callable[[np.ndarray], Evaluation], born: Linearised) -> np.ndarray:
            inverse = self._inverse_hessian(at, born.curvature())
            return preconditioned_minimum(evaluate, at, self.bounds, inverse).model

        return self._within_bounds(self._in_born_approximation(at, minimum, "step"))

    def gradient_density(self, at: Evaluation) -> np.ndarray:
        """(node,): the paper's g, the L2 gradient by ε, projected on the bounds."""
        free = projected(at.gradient, at.x, self.bounds)[: self._scale.shape[1]]
        density = np.zeros(len(self._mass))
        density[self._free] = free / (self._slope(at.model)[0] * self._mass[self._free])
        return density

    def _inverse_hessian(self, at: Evaluation, of_misfit: np.ndarray) -> Map:
        """Of each node by itself, with its ε and σ together."""
        model, slope = at.model.astype(float), self._slope(at.model)
        together = _NODES_TOGETHER**self._simulation.mesh.grid.dimensions
        curvature, coupling = together * of_misfit * likelihood(at.fit.misfit)[1], 0 * model[0]
        for term in filter(None, [*(self._terms or ()), self._users_term]):
            curvature, coupling = curvature + term.curvature(model), coupling + term.coupling(model)
        diagonal = curvature[self._unknowns, self._free] * slope**2
        diagonal += 1e-6 * diagonal.mean()
        coupling = coupling[self._free] * slope.prod(axis=0) * (len(slope) - 1)
        own = (1 / (diagonal - coupling**2 / diagonal[::-1])).astype(np.float32)
        other = (-own * coupling / diagonal[::-1]).astype(np.float32)
        return lambda x: (own * (rows := x.reshape(own.shape)) + other * rows[::-1]).ravel()

    def _within_bounds(self, model: np.ndarray) -> np.ndarray:
        values = model[:, self._free]
        if self._tied:
            values = np.array([values[0], values[1] - self._usual(values[0])[0]])
        return np.clip(self._variables(values), *self.bounds)

    def _variables(self, values: np.ndarray) -> np.ndarray:
        unknowns = values[self._unknowns].astype(np.float64)
        if self._logarithmic:
            unknowns[0] = np.log(unknowns[0])
        return (unknowns / self._scale).ravel()

    def _slope(self, model: np.ndarray) -> np.ndarray:
        """(unknown, free node): the derivative of each unknown by its variable."""
        slope = self._scale.copy()
        if self._logarithmic:
            slope[0] *= model[0, self._free]
        return slope

    def _evaluated(self, x: np.ndarray, fitted: Callable[[np.ndarray], Fit]) -> Evaluation:
        unknowns = x.reshape(self._scale.shape) * self._scale
        if self._logarithmic:
            unknowns[0] = np.exp(unknowns[0])
        exact = self._start.astype(np.float64)
        exact[self._unknowns, self._free] = unknowns
        model = exact.astype(np.float32)
        if self._tied:
            usual, along = self._usual(exact[0])
            exact[1] = 0
            exact[1, self._free] = unknowns[1]
            model[1, self._free] = np.maximum(unknowns[1] + usual[self._free], 0)
        # The terms see a tied σ as its departure from the usual. They run beside the misfit.
        beside = self._terms and self._simulation.engine.executor.submit(self._of_terms, exact)
        fit = fitted(model)
        value, gradient = fit.misfit, fit.gradient.astype(np.float64)
        if self._terms is None:
            self._terms = built_in(self._simulation, self._method, fit.noise_floor, self._reference)
            self._users_weight = fit.misfit if self._noise_is_known else 1.0
        if not self._noise_is_known:
            value, weight = likelihood(value)
            gradient *= weight
        if self._users_term is not None:
            own, slope = self._users_term(model.astype(float) if self._tied else exact)
            value, gradient = (
                value + self._users_weight * own,
                gradient + self._users_weight * slope,
            )
        if self._tied:
            gradient[1] *= (model[1] > 0) | (gradient[1] < 0)
            gradient[0] += along * gradient[1]
        for own, slope in beside.result() if beside else self._of_terms(exact):
            value, gradient = value + own, gradient + slope
        gradient = gradient[self._unknowns, self._free] * self._slope(model)
        return Evaluation(x, value, gradient.ravel(), model, fit)

    def _of_terms(self, model: np.ndarray) -> list[tuple[float, np.ndarray]]:
        return [term(model) for term in self._terms or ()]
