"""Other start values, for a first band that has ended in a false minimum.

A large object of high ε delays the wave by over half a period. A fit from the liquid then ends in a
faint or an absorbing object, and no descent leads on from there. But it does find the place.
"""

from collections.abc import Iterator

import numpy as np

from napari_microwave.simulation.simulation import Simulation

_OF_HIGHEST = 0.4, 0.6, 0.8  # an object's ε, over the upper bound
_RADII = np.linspace(0.15, 0.7, 8)  # of the balls, over that of the imaged region


def dense_objects(simulation: Simulation, model: np.ndarray) -> Iterator[np.ndarray]:
    """Models (ε | σ, node): the shape in which `model` exceeds the background, and balls there."""
    materials, background, mesh = simulation.materials, simulation.background, simulation.mesh

    def filled(shape: np.ndarray, share: float) -> np.ndarray:
        high = np.array([share * materials.bounds[1]])
        dense = np.array([high, materials.usual_conductivity(high)[0].clip(0)])
        return simulation.constrained(np.where(shape, dense, background))

    rise, loss = (model - background).clip(0)
    masses, amounts = mesh.mass * simulation.free, np.hypot(rise, loss / materials.omega)
    if not (weights := masses * amounts**3).any():
        return
    for share in _OF_HIGHEST:
        yield filled(amounts > weights.sum() / (masses @ amounts**2) / 2, share)
    distances = np.linalg.norm(mesh.points - weights @ mesh.points / weights.sum(), axis=1)
    dimensions = mesh.grid.dimensions
    reach = (masses.sum() / (np.pi * (1 + dimensions) / 3)) ** (1 / dimensions)
    for radius in reach * _RADII:
        yield filled(distances < radius, _OF_HIGHEST[-1])
