"""What is added to the misfit, to choose among the images that fit the data alike."""

import numpy as np

from napari_microwave.experiment.materials import Materials
from napari_microwave.inversion.roughness import Roughness, Variation
from napari_microwave.mesh.mesh import Mesh

CONDUCTIVITY_SCALE = 3.0
"""A scaled σ that changes the data about as much as one unit of ε."""

_ROUNDED_SLOPE = 3.0  # about a tenth in 4 mm
_OF_PERMITTIVITY, _OF_DEPARTURE, _OF_DEPARTURE_SIZE = 0.09, 0.3, 5.0


class Speckle:
    """For data whose noise is known: the `Roughness` of ε, and of σ where that is unknown."""

    def __init__(self, mesh: Mesh, unknowns: int) -> None:
        self._roughness, self._scales = Roughness(mesh), (1, CONDUCTIVITY_SCALE)[:unknowns]

    def added(self, weight: float, model: np.ndarray, value: float, gradient: np.ndarray) -> float:
        """`value` with the penalty, whose gradient is added to `gradient` (ε | σ, node)."""
        for values, part, scale in zip(model, gradient, self._scales, strict=False):
            roughness, derivative = self._roughness(values / scale)
            value += weight * roughness
            part += weight / scale * derivative
        return value


class ImagePrior:
    """For data whose error is unknown; it is weighed against the logarithm of the misfit.

    It takes means over the `free` nodes: of the variation of log ε, and of the variation and the
    square of σ's departure from what is usual for that ε. Models are (ε | σ, node).
    """

    def __init__(self, mesh: Mesh, free: np.ndarray, materials: Materials, weight: float) -> None:
        self._materials, self._variation = materials, Variation(mesh, _ROUNDED_SLOPE, free)
        self._mass = mesh.mass * free
        self._weight = weight / self._mass.sum()

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and its gradient."""
        departure, along = self._departure(model)
        edges, by_logarithm = self._variation(np.log(model[0]))
        steps, by_departure = self._variation(departure)
        size = _OF_DEPARTURE_SIZE * self._mass * departure
        value = _OF_PERMITTIVITY * edges + _OF_DEPARTURE * steps + float(size @ departure) / 2
        by_conductivity = (_OF_DEPARTURE * by_departure + size) / CONDUCTIVITY_SCALE
        by_permittivity = _OF_PERMITTIVITY * by_logarithm / model[0] - along * by_conductivity
        return self._weight * value, self._weight * np.array([by_permittivity, by_conductivity])

    def curvature(self, model: np.ndarray) -> np.ndarray:
        """About the diagonal of its Hessian."""
        departure, along = self._departure(model)
        second = _OF_DEPARTURE * self._variation.curvature(departure)
        second = (second + _OF_DEPARTURE_SIZE * self._mass) / CONDUCTIVITY_SCALE**2
        first = _OF_PERMITTIVITY * self._variation.curvature(np.log(model[0])) / model[0] ** 2
        return self._weight * np.array([first + along**2 * second, second])

    def _departure(self, model: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        usual, slope = self._materials.usual_conductivity(model[0])
        return (model[1] - usual) / CONDUCTIVITY_SCALE, slope
