"""The Tikhonov functional of one stage, in the variables that the optimisers work on."""

from dataclasses import dataclass

import numpy as np

from ..settings import Settings
from .misfit import Fit, Stage
from .optimisers import projected
from .views import Views
import os

X = lambda k, d: float(os.environ.get(k, d))

_HIGHEST_CONDUCTIVITY = 20.0  # S/m, above any tissue up to 15 GHz
_CONDUCTIVITY_SCALE = X(
    "CS", 3.0
)  # a scaled σ that changes the data about as much as one unit of ε


@dataclass(frozen=True, eq=False)
class Evaluation:
    x: np.ndarray
    value: float
    gradient: np.ndarray
    model: np.ndarray  # (ε | σ, node), scaled, float32
    fit: Fit


class Objective:
    """Misfit + ½ γ ‖ε − 1‖². The variables carry √mass, so their dot product is that of L2."""

    def __init__(
        self,
        views: Views,
        stage: Stage,
        start: np.ndarray,
        settings: Settings,
        conductivity_unit: float,
    ) -> None:
        self._views, self._stage, self._start = views, stage, start
        self._gamma = settings.regularisation
        self._mass = stage.discretisation.mesh.mass
        self._unknowns = 2 if settings.conductivity == "unknown" else 1
        self._limits = np.array(
            [
                [settings.permittivity_min, settings.permittivity_max],
                [0, _HIGHEST_CONDUCTIVITY / conductivity_unit],
            ]
        )[: self._unknowns]
        self._scale = np.array([[1.0], [_CONDUCTIVITY_SCALE]])[: self._unknowns] / np.sqrt(
            self._mass
        )
        self._scale = self._scale * (start[0] / start[0].max()) ** X("PW", 0)
        self.lower, self.upper = (
            (self._limits[:, [side]] / self._scale).ravel() for side in (0, 1)
        )
        self.x0 = np.clip((start[: self._unknowns] / self._scale).ravel(), self.lower, self.upper)

    def __call__(self, x: np.ndarray) -> Evaluation:
        model = self._start.copy()
        model[: self._unknowns] = x.reshape(self._unknowns, -1) * self._scale
        fit = self._views.fit(self._stage, model)
        gradient = fit.gradient[: self._unknowns].astype(np.float64)
        contrast = model[0] - 1.0
        gradient[0] += self._gamma * self._mass * contrast
        value = fit.misfit + self._gamma / 2 * float(self._mass @ contrast**2)
        return Evaluation(x, value, (gradient * self._scale).ravel(), model, fit)

    def gradient_density(self, at: Evaluation) -> np.ndarray:
        """(node,): g, the projected L2 gradient by ε."""
        free = projected(at.gradient, at.x, self.lower, self.upper)[: len(self._mass)]
        return free / (self._scale[0] * self._mass)
