"""The Tikhonov functional of one stage, in the variables that the optimisers work on."""

from collections.abc import Callable
from dataclasses import dataclass
from math import log

import numpy as np

from napari_microwave.forward.engine import AnyStage, Linearised, Views
from napari_microwave.forward.fits import Fit
from napari_microwave.inversion.optimisers import projected, scaled_minimum
from napari_microwave.inversion.regularisers import penalties_of
from napari_microwave.inversion.regularisers.penalty import CONDUCTIVITY_SCALE, Problem
from napari_microwave.settings import Settings

_HIGHEST_CONDUCTIVITY = 20.0  # S/m, above any tissue up to 15 GHz
_DEPARTURE_SHARE = 0.4  # of σ's scale, for its departure from what is usual
_LEAST_MISFIT = 0.5 * 0.03**2  # no model of an antenna is better than this


@dataclass(frozen=True, eq=False)
class Evaluation:
    x: np.ndarray
    value: float
    gradient: np.ndarray
    model: np.ndarray  # (ε | σ, node), scaled, float32
    fit: Fit


class Objective:
    """Misfit + penalties, as a function of ε or log ε, then σ if that is unknown.

    Where the noise is not known, the misfit's logarithm takes its place: that is the likelihood
    for the noise level that suits the residual best. The variables are those of the `free` nodes
    (node,). They carry √mass, so their plain dot product is that of L2 on any mesh.
    """

    def __init__(
        self,
        views: Views,
        stage: AnyStage,
        start: np.ndarray,
        settings: Settings,
        free: np.ndarray,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self._views, self._stage, self._start, self._check = views, stage, start, check
        self._logarithmic, data = settings.logarithmic, views.observations
        mesh, materials = stage.discretisation.mesh, stage.materials
        self._usual = materials.usual_conductivity
        self._mass, self._free = mesh.mass, slice(None) if free.all() else np.flatnonzero(free)
        self._unknowns = slice(2 if settings.conductivity == "unknown" else 1)
        self._noise_is_known = known = data.noise_is_known
        self._penalties = penalties_of(
            Problem(mesh, free, materials, settings, known, data.spread(stage))
        )
        # Tissue's σ follows its ε closely, and L-BFGS-B finds that far sooner if it is told.
        self._tied = bool(materials.tissue_line and known and self._unknowns.stop == 2)
        second = CONDUCTIVITY_SCALE * (_DEPARTURE_SHARE if self._tied else 1)
        scales = np.outer([1, second], self._mass[self._free] ** -0.5)
        self._scale = scales[self._unknowns]
        (lowest, highest), most = (
            materials.bounds,
            _HIGHEST_CONDUCTIVITY / materials.conductivity_unit,
        )
        self.bounds = (
            self._variables(np.array([[lowest], [-most if self._tied else 0]])),
            self._variables(np.array([[highest], [most]])),
        )
        self.x0 = self._within_bounds(start)

    def __call__(self, x: np.ndarray) -> Evaluation:
        return self._evaluated(x, lambda model: self._views.fit(self._stage, model))

    def hope(self, at: Evaluation, excess: float) -> float:
        """How far the value falls if the misfit falls by `excess`."""
        return excess if self._noise_is_known else excess / (at.fit.misfit + _LEAST_MISFIT)

    def newton_point(self, at: Evaluation) -> np.ndarray:
        """The variables that minimise the functional while the fields stay as they are `at`."""

        def towards(linearised: Linearised) -> np.ndarray:
            def fit(model: np.ndarray) -> Fit:
                self._check()
                misfit, gradient = linearised.function(model)
                return Fit(misfit, at.fit.noise_floor, gradient)

            curvature = linearised.curvature() / (at.fit.misfit + _LEAST_MISFIT)
            for penalty in self._penalties:
                curvature = curvature + penalty.curvature(at.model.astype(float))
            diagonal = curvature[self._unknowns, self._free] * self._slope(at.model) ** 2
            found = scaled_minimum(
                lambda x: self._evaluated(x, fit), at, self.bounds, diagonal.ravel()
            )
            return found.model

        return self._within_bounds(self._views.step(self._stage, at.model, towards))

    def gradient_density(self, at: Evaluation) -> np.ndarray:
        """(node,): the paper's g, the L2 gradient by ε, projected on the bounds."""
        free = projected(at.gradient, at.x, self.bounds)[: self._scale.shape[1]]
        density = np.zeros(len(self._mass))
        density[self._free] = free / (self._slope(at.model)[0] * self._mass[self._free])
        return density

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
        fit = fitted(model)
        value, gradient = fit.misfit, fit.gradient.astype(np.float64)
        if self._tied:
            gradient[1] *= (model[1] > 0) | (gradient[1] < 0)
            gradient[0] += along * gradient[1]
        if not self._noise_is_known:
            value, gradient = log(value + _LEAST_MISFIT), gradient / (value + _LEAST_MISFIT)
        for penalty in self._penalties:
            value = penalty.added(exact, fit.noise_floor, value, gradient)
        gradient = gradient[self._unknowns, self._free] * self._slope(model)
        return Evaluation(x, value, gradient.ravel(), model, fit)
