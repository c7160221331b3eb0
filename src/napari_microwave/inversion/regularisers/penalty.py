"""What a penalty is. Its module has `penalty(problem)`, which gives None where it has no part."""

from typing import NamedTuple

import numpy as np

from napari_microwave.model.materials import Materials
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.settings import Settings

CONDUCTIVITY_SCALE = 3.0
"""A scaled σ that changes the data about as much as one unit of ε."""


class Problem(NamedTuple):
    mesh: Mesh
    free: np.ndarray  # (node,) bool
    materials: Materials
    settings: Settings
    noise_is_known: bool  # if not, penalties are weighed against the logarithm of the misfit
    spread: float  # of the misfit of pure noise, over its mean


class Penalty:
    """Models and gradients are (ε | σ, node), scaled. A tied σ is its departure from the usual."""

    def added(
        self, model: np.ndarray, noise_floor: float, value: float, gradient: np.ndarray
    ) -> float:
        """`value` with the penalty, whose gradient is added to `gradient`."""
        raise NotImplementedError

    def curvature(self, model: np.ndarray) -> np.ndarray | float:
        """About the diagonal of its Hessian. It only scales the inner steps of Gauss-Newton."""
        return 0.0
