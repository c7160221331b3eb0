"""How waves in the liquid travel on the grid, which is a little slower than they should."""

import numpy as np

from napari_microwave.model.maps import Debye
from napari_microwave.solvers.fefd.discretisation import Discretisation

_NEWTON_STEPS = 6


def grid_wavenumber(
    omega: np.ndarray, heading: np.ndarray, discretisation: Discretisation, liquid: Debye
) -> np.ndarray:
    """(frequency,): that of a plane wave along `heading`, for ω that the grid carries well."""
    step, dt = np.array(discretisation.mesh.grid.step), discretisation.time_step
    # ω² times the liquid's complex ε, as leapfrog and the trapezoidal rule have it.
    wanted = (2 / dt * np.sin(omega * dt / 2)) ** 2 * liquid.at(2 / dt * np.tan(omega * dt / 2))
    exact = k = omega * np.sqrt(liquid.at(omega))
    carried = np.abs(exact) * step.max() < 1.6
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            phase = np.outer(k, heading * step)
            value = np.sum((2 / step * np.sin(phase / 2)) ** 2, axis=1)
            k = k - (value - wanted) / np.sum(2 * heading / step * np.sin(phase), axis=1)
    return np.where(carried, k, exact)
