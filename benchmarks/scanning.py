"""A breast in the scanner, as the inversion holds it."""

import numpy as np


def breast_model(medium, materials, scene, mesh):
    """(ε | σ, node), float32: the medium's means round the nodes, within an image's bounds."""
    model = materials.model_of(*medium.on(mesh, scene))
    model[0] = model[0].clip(*materials.bounds)
    return model.astype(np.float32)


def held_model(simulation, medium):
    """`breast_model`, but liquid where the inversion holds it so."""
    model = breast_model(medium, simulation.materials, simulation.scene, simulation.mesh)
    return np.where(simulation.free, model, simulation.materials.empty(1))
