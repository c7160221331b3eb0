"""The start image and the outline that settings name, on the voxels of a scene."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.formats import read_stored
from napari_microwave.model.priors import Prior
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings


def load_prior(scene: Scene, settings: Settings) -> Prior:
    start = outline = None
    if settings.start_image is not None:
        with naming(settings.start_image):
            values, to_file = _read(settings.start_image, scene)
            if not values.min() >= 1:
                raise InputError("it holds values below 1. Give ε relative to vacuum.")
            start = _resampled(values, to_file, scene, scene.background)
    if settings.outline is not None:
        with naming(settings.outline):
            values, to_file = _read(settings.outline, scene)
            outline = _resampled(values != 0, to_file, scene, 0.0)
            if not outline.any():
                raise InputError("it is zero all over the imaged region. Mark the object with 1.")
    return Prior(start, outline)


def _read(path: str, scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the affine (4, 4) from the scene's voxels to theirs."""
    stored = read_stored(Path(path).expanduser())
    if stored.grid is None:
        raise InputError("it does not say where its voxels lie. Save it as NIfTI, with an affine.")
    values = stored.values.reshape(stored.grid.shape)
    return values, np.linalg.solve(stored.grid.affine, scene.voxels.affine)


def _resampled(values: np.ndarray, to_file: np.ndarray, scene: Scene, outside: float) -> np.ndarray:
    def moved(volume: np.ndarray) -> np.ndarray:
        shape = scene.voxels.shape
        return ndimage.affine_transform(
            volume, to_file, output_shape=shape, order=1, mode="grid-constant"
        )

    if not moved(np.ones(values.shape, np.float32)).any():
        raise InputError(
            "it lies outside the imaged region. Give it in the scan's own frame, in mm."
        )
    return moved(values.astype(np.float32) - np.float32(outside)) + np.float32(outside)
