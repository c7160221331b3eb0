"""The start image and the outline that settings name, on the voxels of a scene."""

from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.formats import read_stored
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.priors import Prior
from napari_microwave.model.resampling import resampled
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings


def load_prior(scene: Scene, settings: Settings) -> Prior:
    start = outline = None
    if settings.start_image is not None:
        with naming(settings.start_image):
            values, grid = _read(settings.start_image, scene)
            if not values.min() >= 1:
                raise InputError("it holds values below 1. Give ε relative to vacuum.")
            start = resampled(values, grid, scene.voxels, scene.background)
    if settings.outline is not None:
        with naming(settings.outline):
            values, grid = _read(settings.outline, scene)
            outline = resampled((values != 0).astype(np.float32), grid, scene.voxels, 0.0)
            if not outline.any():
                raise InputError("it is zero all over the imaged region. Mark the object with 1.")
    return Prior(start, outline)


def _read(path: str, scene: Scene) -> tuple[np.ndarray, VoxelGrid]:
    stored = read_stored(Path(path).expanduser())
    if (grid := stored.grid) is None:
        raise InputError("it does not say where its voxels lie. Save it as NIfTI, with an affine.")
    if not resampled(np.ones(grid.shape, np.float32), grid, scene.voxels, 0.0).any():
        raise InputError(
            "it lies outside the imaged region. Give it in the scan's own frame, in mm."
        )
    return stored.values.reshape(grid.shape).astype(np.float32), grid
