"""What is added to the misfit, to choose among the images that fit the data alike."""

import numpy as np

from napari_microwave.experiment.materials import Materials
from napari_microwave.inversion.roughness import Roughness, Variation
from napari_microwave.knobs import K
from napari_microwave.mesh.mesh import Mesh

CONDUCTIVITY_SCALE = 3.0
"""A scaled σ that changes the data about as much as one unit of ε."""


class ImagePrior:
    """For data whose error is unknown. It is weighed against the logarithm of the misfit."""

    def __init__(self, mesh: Mesh, free: np.ndarray, materials: Materials, weight: float) -> None:
        self._materials = materials
        s = K.get("s", 3.0)
        self._edges = (Roughness if K.get("cauchy") else Variation)(mesh, s, free)
        self._sedges = Variation(mesh, K.get("s2", 3.0), free)
        self._volume = float(mesh.mass[free].sum())
        self._mass = mesh.mass * free
        self._w = weight * K.get("a", 0.02) * s / self._volume
        self._w2 = weight * K.get("b", 0.1) * K.get("s2", 3.0) / self._volume
        self._w3 = weight * K.get("c", 5.0) / self._volume

    def _shape(self, permittivity):
        p = K.get("p", 0.0)
        if p == 0:
            return np.log(permittivity), 1 / permittivity
        return permittivity**p / p, permittivity ** (p - 1)

    def __call__(self, model: np.ndarray) -> tuple[float, np.ndarray]:
        shaped, slope = self._shape(model[0])
        value, by_shape = self._edges(shaped)
        usual, along = self._materials.usual_conductivity(model[0])
        departure = (model[1] - usual) / CONDUCTIVITY_SCALE
        v2, by_departure = self._sedges(departure)
        by_departure = (
            self._w2 * by_departure + self._w3 * self._mass * departure
        ) / CONDUCTIVITY_SCALE
        value = self._w * value + self._w2 * v2 + self._w3 / 2 * float(self._mass @ departure**2)
        return value, np.array([self._w * slope * by_shape - along * by_departure, by_departure])

    def curvature(self, model: np.ndarray) -> np.ndarray:
        shaped, slope = self._shape(model[0])
        usual, along = self._materials.usual_conductivity(model[0])
        departure = (model[1] - usual) / CONDUCTIVITY_SCALE
        second = (
            self._w2 * self._sedges.curvature(departure) + self._w3 * self._mass
        ) / CONDUCTIVITY_SCALE**2
        return np.array(
            [self._w * slope**2 * self._edges.curvature(shaped) + along**2 * second, second]
        )
