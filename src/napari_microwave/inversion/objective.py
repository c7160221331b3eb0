"""The Tikhonov functional of one stage, in the variables that the optimisers work on."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.inversion.misfit import Fit, Stage
from napari_microwave.inversion.optimisers import projected
from napari_microwave.inversion.roughness import Roughness
from napari_microwave.inversion.views import Views
from napari_microwave.settings import Settings

_HIGHEST_CONDUCTIVITY = 20.0  # S/m, above any tissue up to 15 GHz
_CONDUCTIVITY_SCALE = 3.0  # a scaled σ that changes the data about as much as one unit of ε
_ROUGHNESS_WEIGHT = 28e3  # about one for each edge of a 4 mm mesh, in a unit volume


@dataclass(frozen=True, eq=False)
class Evaluation:
    x: np.ndarray
    value: float
    gradient: np.ndarray
    model: np.ndarray  # (ε | σ, node), scaled, float32
    fit: Fit


class Objective:
    """Misfit + ½ γ ‖ε − 1‖² + roughness, as a function of ε or log ε, then σ if that is unknown.

    The variables carry √mass, so their plain dot product is that of L2 on any mesh. `spread` is
    `schedule.noise_spread`.
    """

    def __init__(
        self,
        views: Views,
        stage: Stage,
        start: np.ndarray,
        settings: Settings,
        conductivity_unit: float,
        spread: float,
    ) -> None:
        self._views, self._stage, self._start = views, stage, start
        self._gamma, self._logarithmic = settings.regularisation, settings.logarithmic
        self._mass = stage.discretisation.mesh.mass
        self._roughness = Roughness(stage.discretisation.mesh)
        # noise floor × spread² is the misfit that makes the data e times less likely.
        self._smoothness = settings.smoothness * spread**2 * _ROUGHNESS_WEIGHT
        self._unknowns = slice(2 if settings.conductivity == "unknown" else 1)
        self._scale = np.outer([1, _CONDUCTIVITY_SCALE], self._mass**-0.5)[self._unknowns]
        highest = _HIGHEST_CONDUCTIVITY / conductivity_unit
        self.bounds = (
            self._variables(np.array([[settings.permittivity_min], [0]])),
            self._variables(np.array([[settings.permittivity_max], [highest]])),
        )
        self.x0 = np.clip(self._variables(start), *self.bounds)

    def _variables(self, model: np.ndarray) -> np.ndarray:
        unknowns = model[self._unknowns].astype(np.float64)
        if self._logarithmic:
            unknowns[0] = np.log(unknowns[0])
        return (unknowns / self._scale).ravel()

    def _slope(self, model: np.ndarray) -> np.ndarray:
        """(unknown, node): the derivative of each unknown by its variable."""
        slope = self._scale.copy()
        if self._logarithmic:
            slope[0] *= model[0]
        return slope

    def __call__(self, x: np.ndarray) -> Evaluation:
        unknowns = x.reshape(self._scale.shape) * self._scale
        if self._logarithmic:
            unknowns[0] = np.exp(unknowns[0])
        model = self._start.copy()
        model[self._unknowns] = unknowns
        fit = self._views.fit(self._stage, model)
        contrast = unknowns[0] - 1
        value = fit.misfit + self._gamma / 2 * float(self._mass @ contrast**2)
        gradient = fit.gradient[self._unknowns].astype(np.float64)
        gradient[0] += self._gamma * self._mass * contrast
        if weight := self._smoothness * fit.noise_floor:
            scales = 1, _CONDUCTIVITY_SCALE
            for values, part, scale in zip(unknowns, gradient, scales, strict=False):
                roughness, derivative = self._roughness(values / scale)
                value += weight * roughness
                part += weight / scale * derivative
        return Evaluation(x, value, (gradient * self._slope(model)).ravel(), model, fit)

    def gradient_density(self, at: Evaluation) -> np.ndarray:
        """(node,): the paper's g, the L2 gradient by ε, projected on the bounds."""
        free = projected(at.gradient, at.x, self.bounds)[: len(self._mass)]
        return free / (self._slope(at.model)[0] * self._mass)
