"""A breast in the scanner, as the inversion holds it: the top band, and a model of the breast."""

import numpy as np

from napari_microwave.forward.engine import discretised
from napari_microwave.model.mesh.mesh import Mesh


def top_band(views, scene, settings):
    """The last stage on the unrefined mesh."""
    data, mesh = views.observations, Mesh(scene.image_grid(settings))
    return data.first_stages(discretised(mesh, data))[-1]


def breast_model(medium, materials, scene, mesh):
    """(ε | σ, node), float32: the medium's means round the nodes, within an image's bounds."""
    permittivity, conductivity = medium.on(mesh, scene)
    permittivity = permittivity.clip(*materials.bounds)
    static = materials.static_conductivity(permittivity, conductivity)
    return np.array([permittivity, static], np.float32)


def held_model(views, stage, medium, scene):
    """`breast_model`, but liquid where the inversion holds it so."""
    mesh, materials = stage.discretisation.mesh, stage.materials
    model = breast_model(medium, materials, scene, mesh)
    return np.where(views.observations.free(mesh), model, materials.empty(1))
