"""The start image and the outline that settings name, on the voxels of a scene."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from napari_microwave.analysis.scores import patient_voxels
from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.files import naming
from napari_microwave.io.hdf5 import kind_of
from napari_microwave.io.phantoms.formats import read_stored
from napari_microwave.io.results.stored import load_result
from napari_microwave.model.medium import Prior, resampled
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings


def load_prior(scene: Scene, settings: Settings) -> Prior:
    start = outline = earlier = None
    if settings.start_image is not None:
        with naming(settings.start_image):
            path = settings.files().get("start_image")
            image = load_result(path).final if path and kind_of(path) == "result" else None
            if image is None:
                values, grid = _read(settings.start_image, scene)
            else:
                values, grid = image.permittivity(), _placed(image.scene.voxels, scene)
                earlier = _on_its_mesh(image, scene)
            if not values.min() >= 1 and image is None:
                raise InputError("it holds values below 1. Give ε relative to vacuum.")
            start = resampled(values, grid, scene.voxels, scene.background)
            start = np.where(patient_voxels(scene), scene.background, start)  # she starts as drawn
    if settings.outline is not None:
        with naming(settings.outline):
            values, grid = _read(settings.outline, scene)
            outline = _outline(values != 0, grid, scene.voxels)
            if not outline.any():
                raise InputError("it is zero all over the imaged region. Mark the object with 1.")
    return Prior(start, outline, earlier=earlier)


def _outline(marked: np.ndarray, grid: VoxelGrid, wanted: VoxelGrid) -> np.ndarray:
    """On the `wanted` voxels. Where a face of its volume cuts the object, that may go on."""
    padded = np.pad(marked, 1).astype(np.float32)
    for axis in range(3):
        for side in (0, -1):
            if marked.take(side, axis).any():
                np.moveaxis(padded, axis, 0)[side] = 1
    to_padded = np.linalg.solve(grid.affine, wanted.affine)
    to_padded[:3, 3] += 1
    return ndimage.affine_transform(
        padded, to_padded.round(9), output_shape=wanted.shape, order=1, mode="nearest"
    )


def _on_its_mesh(image: Iterate, scene: Scene) -> tuple[Mesh, np.ndarray] | None:
    if image.scene.voxels != scene.voxels:
        return None
    conductivity = image.nodal_conductivity
    if conductivity is None:
        conductivity = np.zeros_like(image.nodal_permittivity)
    # The liquid may have been fitted to each scan anew.
    units = [
        [image.scene.background / scene.background],
        [image.scene.conductivity_unit / scene.conductivity_unit],
    ]
    return image.mesh, np.array([image.nodal_permittivity, conductivity]) * units


def _read(path: str, scene: Scene) -> tuple[np.ndarray, VoxelGrid]:
    stored = read_stored(Path(path).expanduser())
    if (grid := stored.grid) is None:
        raise InputError("it does not say where its voxels lie. Save it as NIfTI, with an affine.")
    return stored.values.reshape(grid.shape).astype(np.float32), _placed(grid, scene)


def _placed(grid: VoxelGrid, scene: Scene) -> VoxelGrid:
    if not resampled(np.ones(grid.shape, np.float32), grid, scene.voxels, 0.0).any():
        raise InputError(
            "it lies outside the imaged region. Give it in the scan's own frame, in mm."
        )
    return grid
