"""For data whose noise is known: the `Roughness` of ε, and of σ where that is unknown."""

import numpy as np

from napari_microwave.inversion.regularisers.penalty import CONDUCTIVITY_SCALE, Penalty, Problem
from napari_microwave.inversion.regularisers.roughness import Roughness

_WEIGHT = 28e3  # about one for each edge of a 4 mm mesh, in a unit volume


class Speckle(Penalty):
    def __init__(self, problem: Problem) -> None:
        self._roughness = Roughness(problem.mesh)
        unknown = problem.settings.conductivity == "unknown"
        self._scales = (1, CONDUCTIVITY_SCALE) if unknown else (1,)
        # noise floor × spread² is the misfit that makes the data e times less likely.
        self._weight = problem.settings.smoothness * problem.spread**2 * _WEIGHT

    def added(
        self, model: np.ndarray, noise_floor: float, value: float, gradient: np.ndarray
    ) -> float:
        weight = self._weight * noise_floor
        for values, part, scale in zip(model, gradient, self._scales, strict=False):
            roughness, derivative = self._roughness(values / scale)
            value += weight * roughness
            part += weight / scale * derivative
        return value


def penalty(problem: Problem) -> Penalty | None:
    return Speckle(problem) if problem.noise_is_known and problem.settings.smoothness else None
