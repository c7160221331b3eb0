"""Exact fields in the empty scene. All is in scaled units, and the time factor is exp(+jωt).

`Materials.of(scene, settings).debye.at(omega)` gives the liquid's complex ε.
"""

import numpy as np
from scipy import special

from napari_microwave.model.scene import Scene
from napari_microwave.survey.scan import Antennas


def scaled_omega(frequencies_ghz: np.ndarray, scene: Scene) -> np.ndarray:
    return 2 * np.pi * scene.time_unit_ns * np.asarray(frequencies_ghz)


def scaled_antennas(antennas: Antennas, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Positions from the origin of Ω, and directions: (antenna, axis) each, along the scene's."""
    assert antennas.directions is not None
    points = scene.to_scaled(scene.from_world(antennas.positions_mm))
    return points, antennas.directions @ np.linalg.inv(scene.world_axes).T


def dipole_field(
    omega: np.ndarray,
    permittivity: np.ndarray,
    offsets: np.ndarray,
    moments: np.ndarray,
    flat: bool,
) -> np.ndarray:
    """E (frequency, ..., axis) at `offsets` (..., axis) from polarisations `moments` (..., axis).

    `omega` and `permittivity` are (frequency,). In a `flat` scene each dipole is a line along z.
    The field has the precision of `offsets` and `moments`.
    """
    plane = np.array([1, 1, not flat], offsets.dtype)
    offsets = offsets * plane
    distance = np.linalg.norm(offsets, axis=-1, keepdims=True)
    outwards = offsets / distance
    along = np.sum(outwards * moments, axis=-1, keepdims=True) * outwards
    shape, precision = (-1, *[1] * along.ndim), np.result_type(along, np.complex64)
    omega = omega.reshape(shape)
    x = (omega * np.sqrt(permittivity + 0j).reshape(shape)).astype(precision) * distance
    strength = (omega**2).astype(precision)
    if flat:
        far, near = (-0.25j * strength * values for values in _hankels(x))
        near = near / x
        return far * (moments - along) + near * (2 * along - moments * plane)
    far = strength * np.exp(-1j * x) / (4 * np.pi * distance)
    return far * (moments - along) + far * (1 + 1j * x) / x**2 * (3 * along - moments)


def _hankels(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the second kind, and the orders 0 and 1. Real arguments take a tenth of the time."""
    if x.imag.any():
        return special.hankel2(0, x), special.hankel2(1, x)
    x = x.real
    return special.j0(x) - 1j * special.y0(x), special.j1(x) - 1j * special.y1(x)
