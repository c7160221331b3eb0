"""A ball in a small box, which reconstructs in a second or two."""

import numpy as np

from napari_microwave import Settings, place
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.voxels import VoxelGrid

CENTRE_MM = (28.0, 40.0, 32.0)


def ball_phantom(permittivity=15.0, conductivity=0.3):
    shape = (17, 19, 18)
    distance = np.linalg.norm(4.0 * np.moveaxis(np.indices(shape), 0, -1) - CENTRE_MM, axis=-1)
    inside = np.clip((16 - distance) / 4, 0, 1)
    return Phantom(
        "ball",
        VoxelGrid.from_spacing(shape, 4.0),
        permittivity=5 + (permittivity - 5) * inside,
        conductivity=conductivity * inside,
    )


def small_settings(**changes):
    defaults = {"views": "+x/y -y/z +z/x", "omega": 25, "sampling_mm": 5, "iterations": 6}
    return Settings.from_preset("tissue", **{**defaults, **changes})


def ball_medium(settings, **values):
    return place(ball_phantom(**values), settings)
