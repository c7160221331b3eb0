"""For data whose error is unknown: what an image of tissue tends to be like."""

import numpy as np

from napari_microwave.inversion.regularisers.penalty import CONDUCTIVITY_SCALE, Penalty, Problem
from napari_microwave.inversion.regularisers.roughness import Variation

_ROUNDED_SLOPE = 3.0  # about a tenth in 4 mm
_OF_PERMITTIVITY, _OF_DEPARTURE, _OF_DEPARTURE_SIZE = 0.09, 0.3, 5.0


class ImagePrior(Penalty):
    """Means over the free nodes: of the variation of log ε, and of the variation and the square of
    σ's departure from what is usual for that ε."""

    def __init__(self, problem: Problem) -> None:
        self._materials = problem.materials
        self._variation = Variation(problem.mesh, _ROUNDED_SLOPE, problem.free)
        self._mass = problem.mesh.mass * problem.free
        self._weight = problem.settings.smoothness / self._mass.sum()

    def added(
        self, model: np.ndarray, noise_floor: float, value: float, gradient: np.ndarray
    ) -> float:
        departure, along = self._departure(model)
        edges, by_logarithm = self._variation(np.log(model[0]))
        steps, by_departure = self._variation(departure)
        size = _OF_DEPARTURE_SIZE * self._mass * departure
        own = _OF_PERMITTIVITY * edges + _OF_DEPARTURE * steps + float(size @ departure) / 2
        by_conductivity = (_OF_DEPARTURE * by_departure + size) / CONDUCTIVITY_SCALE
        by_permittivity = _OF_PERMITTIVITY * by_logarithm / model[0] - along * by_conductivity
        gradient += self._weight * np.array([by_permittivity, by_conductivity])
        return value + self._weight * own

    def curvature(self, model: np.ndarray) -> np.ndarray:
        departure, along = self._departure(model)
        second = _OF_DEPARTURE * self._variation.curvature(departure)
        second = (second + _OF_DEPARTURE_SIZE * self._mass) / CONDUCTIVITY_SCALE**2
        first = _OF_PERMITTIVITY * self._variation.curvature(np.log(model[0])) / model[0] ** 2
        return self._weight * np.array([first + along**2 * second, second])

    def _departure(self, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        usual, slope = self._materials.usual_conductivity(model[0])
        return (model[1] - usual) / CONDUCTIVITY_SCALE, slope


def penalty(problem: Problem) -> Penalty | None:
    return None if problem.noise_is_known else ImagePrior(problem)
