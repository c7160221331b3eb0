"""Saves a layer: on all of its voxels, and in the frame of its phantom or scan."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.gui.geometry import Points, ViewerTransform
from napari_microwave.gui.inputs import PHANTOM, mm_per_unit
from napari_microwave.io.outputs import save_volume
from napari_microwave.io.writing import atomic
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import (
    CONVENTIONS,
    Tissue,
    recognise_convention,
    uwcem_media_numbers,
)
from napari_microwave.model.phantoms.voxels import VoxelGrid, three_axes
from napari_microwave.schema import require

WRITER = "napari_microwave.writer"  # in a layer's metadata: a function that saves it to a path
VOLUME_SUFFIXES = ".nii.gz", ".nii", ".mha", ".nrrd"


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """What napari calls for File > Save Selected Layers."""
    metadata, file = attributes.get("metadata", {}), Path(path)
    if write := metadata.get(WRITER):
        write(file)
        return [path]
    if isinstance(data, tuple) or attributes.get("multiscale") or attributes.get("rgb"):
        raise InputError(f"{attributes.get('name')} is neither a volume nor one of our meshes.")
    affine, count, to_mm = np.eye(4), min(data.ndim, 3), mm_per_unit(attributes["units"])
    affine[:count, :count] = np.diag((attributes["scale"] * to_mm)[-count:])
    affine[:count, 3] = (attributes["translate"] * to_mm)[-count:]
    grid = VoxelGrid(three_axes(data.shape[-count:]), affine)
    values = np.reshape(data, grid.shape)
    phantom = metadata[PHANTOM].holding(values, grid) if PHANTOM in metadata else None
    if phantom and phantom.tissues is not None:
        _write_tissues(phantom, phantom.tissues, file)
    else:
        write_whole(values, phantom.grid if phantom else grid, file)
    return [path]


def write_whole(values: Any, grid: VoxelGrid, path: Path) -> None:
    """A volume, which may be given as a function that computes it."""
    is_known = path.name.lower().endswith(VOLUME_SUFFIXES)
    require(is_known, f"{path}: this layer is saved as {', '.join(VOLUME_SUFFIXES)}.")
    save_volume(path, values() if callable(values) else values, grid, overwrite=True)


def write_drawn(values: np.ndarray, transform: ViewerTransform, path: Path) -> None:
    """A volume that exists only on the drawn voxels."""
    write_whole(values.transpose(transform.placement.axes), transform.scene.voxels, path)


def write_surface(points_mm: Points, faces: np.ndarray, path: Path) -> None:
    """Triangles, as VTU."""
    import meshio

    require(len(faces), "The surface is empty. Lower the threshold under Inspect.")
    with atomic(path, overwrite=True) as partial:
        meshio.vtu.write(partial, meshio.Mesh(points_mm, [("triangle", faces)]))


def _write_tissues(phantom: Phantom, tissues: np.ndarray, path: Path) -> None:
    """In labels that prove their convention, so that the file opens without a question."""
    present = [*map(Tissue, np.unique(tissues).tolist())]
    if path.suffix.lower() == ".npz":
        arrays = {"tissues": tissues}
        if phantom.fraction is not None and Tissue.BENIGN not in present:
            arrays = {"mtype": uwcem_media_numbers(tissues), "pval": phantom.fraction}
        with atomic(path, overwrite=True) as partial, partial.open("wb") as stream:
            np.savez_compressed(stream, allow_pickle=False, affine=phantom.grid.affine, **arrays)
        return
    names, proven = ("uwcem", "pelicano_detailed"), None
    for name in names[::-1] if phantom.named_curves else names:
        numbers = {tissue: label for label, tissue in CONVENTIONS[name].items()}
        with suppress(KeyError, InputError):
            proven = recognise_convention([numbers[tissue] for tissue in present]) == name
        if proven:
            table = np.array([numbers.get(tissue, 0) for tissue in Tissue], np.float32)
            write_whole(table[tissues], phantom.grid, path)
            return
    raise InputError(
        f"{path}: so few tissues would not show what their labels mean. Save the layer as .npz, "
        "which says so itself."
    )
