"""What a user may know beforehand, on the voxels of a scene: an image to start from, an outline.

Each is a file, which is placed by its affine, or an object.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.files import naming
from napari_microwave.io.hdf5 import kind_of
from napari_microwave.io.phantoms.formats import read_stored
from napari_microwave.io.results import load_result, result_file
from napari_microwave.model.medium import Prior, on_voxels, resampled
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.results import Result
from napari_microwave.settings import Settings
from napari_microwave.settings.model import Held, held
from napari_microwave.survey.coverage import patient_voxels


def load_prior(scene: Scene, settings: Settings) -> Prior:
    """The prior that two settings name or hold.

    outline: a path, or an array on `scene.voxels`, that is zero where there is only liquid; or a
        `Phantom`, of which all but the liquid counts.
    start_image: ε relative to vacuum: a path, an array on `scene.voxels`, a `Phantom`, an `Iterate`
        or a `Result`.
    """
    start = outline = earlier = None
    if name := settings.start_image:
        with naming("`start_image`" if isinstance(name, Held) else name):
            source = held(name)
            if image := _iterate(source):
                values, grid = image.permittivity(), _overlapping(image.scene.voxels, scene)
                earlier = _on_its_mesh(image, scene)
            else:
                values, grid = _volume(source, scene, settings)
                if not values.min() >= 1:
                    raise InputError("it holds values below 1. Give ε relative to vacuum.")
            start = resampled(values, grid, scene.voxels, scene.background)
            start = np.where(patient_voxels(scene), scene.background, start)  # she starts as drawn
    if name := settings.outline:
        with naming("`outline`" if isinstance(name, Held) else name):
            source = held(name)
            values, grid = _volume(source, scene, settings)
            if isinstance(source, Phantom):
                contrast = values - np.float32(scene.background)
                values = contrast if source.tissues is None else source.tissues
                if values.all():
                    raise InputError("none of its voxels holds the liquid. Give a mask instead.")
            outline = _resampled_outline(values != 0, grid, scene.voxels)
            if not outline.any():
                raise InputError("it is zero all over the imaged region. Mark the object with 1.")
    return Prior(start, outline, earlier=earlier)


def _iterate(source: Any) -> Iterate | None:
    """The image of an earlier reconstruction, if the source is one, or its file or folder."""
    if isinstance(source, str | Path) and kind_of(result_file(source)) == "result":
        source = load_result(source)
    source = source.final if isinstance(source, Result) else source
    return source if isinstance(source, Iterate) else None


def _volume(source: Any, scene: Scene, settings: Settings) -> tuple[np.ndarray, VoxelGrid]:
    """The numbers of a file or an array, or a phantom's ε; and where they lie."""
    if isinstance(source, Phantom):
        values, _ = source.properties(
            background=scene.background,
            frequency_ghz=settings.frequency_ghz,
            table=settings.tissue_table,
        )
        # Placing a phantom in a scanner moves and turns it, but keeps its array.
        is_placed = scene.scanner and source.grid.shape == scene.voxels.shape
        return values, scene.voxels if is_placed else _overlapping(source.grid, scene)
    if not isinstance(source, str | Path):
        return on_voxels(scene, source, "a prior"), scene.voxels
    stored = read_stored(Path(source).expanduser())
    if stored.grid is None or stored.unitless:
        raise InputError("it does not say where its voxels lie. Save it as NIfTI, with an affine.")
    values = stored.values.reshape(stored.grid.shape).astype(np.float32)
    return values, _overlapping(stored.grid, scene)


def _overlapping(grid: VoxelGrid, scene: Scene) -> VoxelGrid:
    """The grid, if it covers any of the scene's voxels."""
    if not resampled(np.ones(grid.shape, np.float32), grid, scene.voxels, 0.0).any():
        raise InputError("it lies outside the imaged region. Give it in the scan's frame, in mm.")
    return grid


def _resampled_outline(marked: np.ndarray, grid: VoxelGrid, wanted: VoxelGrid) -> np.ndarray:
    """An outline on the `wanted` voxels, from 0 to 1.

    Where a face of its volume cuts the object, that may go on, so all beyond the face is marked.
    """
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
    """An image's mesh, and its ε and σ in this scene's units, if it lies on the scene's voxels.

    The liquid sets those units, and it may have been fitted to each scan anew.
    """
    if image.scene.voxels != scene.voxels:
        return None
    units = [
        [image.scene.background / scene.background],
        [image.scene.conductivity_unit / scene.conductivity_unit],
    ]
    return image.mesh, image.nodal * units
