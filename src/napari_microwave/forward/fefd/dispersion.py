"""How waves in the liquid travel on the grid, which is a little slower than they should."""

import numpy as np

from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.model.materials import Debye

_NEWTON_STEPS = 6


def stepped_permittivity(omega: np.ndarray, time_step: float, liquid: Debye) -> np.ndarray:
    """ω² times the liquid's complex ε, as leapfrog and the trapezoidal rule have it."""
    half = omega * time_step / 2
    return (2 / time_step * np.sin(half)) ** 2 * liquid.at(2 / time_step * np.tan(half))


def grid_wavenumber(
    omega: np.ndarray, heading: np.ndarray, discretisation: Discretisation, liquid: Debye
) -> np.ndarray:
    """(frequency,): that of a plane wave along `heading`, for ω that the grid carries well."""
    step = np.array(discretisation.mesh.grid.step)
    wanted = stepped_permittivity(omega, discretisation.time_step, liquid)
    exact = k = omega * np.sqrt(liquid.at(omega))
    carried = np.abs(exact) * step.max() < 1.6
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            phase = np.outer(k, heading * step)
            value = np.sum((2 / step * np.sin(phase / 2)) ** 2, axis=1)
            k = k - (value - wanted) / np.sum(2 * heading / step * np.sin(phase), axis=1)
    return np.where(carried, k, exact)


def matched_omega(omega: np.ndarray, discretisation: Discretisation, liquid: Debye) -> np.ndarray:
    """The ω at which the grid's wavelength, over all directions, is the liquid's true one."""
    grid = discretisation.mesh.grid
    k = (omega * np.sqrt(liquid.at(omega))).real
    fourth_powers = 3 / (grid.dimensions + 2)  # the mean of Σ nᵢ⁴ over unit vectors n
    in_space = fourth_powers * np.mean(np.square(grid.step)) * k**2
    return omega * (1 - (in_space - (omega * discretisation.time_step) ** 2) / 24)
