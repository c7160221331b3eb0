"""Writes what a layer stands for: on all of its voxels, and in the frame of its phantom or scan."""

from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.gui.work.frames import Volumes
from napari_microwave.gui.work.sites import Site
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.outputs import export
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.io.writing import atomic
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import (
    CONVENTIONS,
    Tissue,
    recognise_convention,
    uwcem_media_numbers,
)
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.results import Result
from napari_microwave.settings import Settings

_WRITERS = {
    ".nii.gz": write_volume,
    ".nii": write_volume,
    ".mha": write_volume,
    ".nrrd": write_volume,
}
VOLUME_SUFFIXES = tuple(_WRITERS)


def write_volume(values: np.ndarray, grid: VoxelGrid, path: Path) -> None:
    write = next((w for suffix, w in _WRITERS.items() if path.name.lower().endswith(suffix)), None)
    if write is None:
        raise InputError(f"{path}: this layer is saved as {', '.join(VOLUME_SUFFIXES)}.")
    with atomic(path, overwrite=True) as partial:
        write(partial, values, grid)


def write_drawn(values: np.ndarray, site: Site, path: Path) -> None:
    """For a volume that exists only on the drawn voxels."""
    write_volume(values.transpose(site.placement.axes), site.scene.voxels, path)


def write_image(image: Volumes, conductivity: bool, site: Site, path: Path) -> None:
    source = image if image.whole is None else image.whole
    values: Any = source.conductivity if conductivity else source.permittivity
    if source is image:
        write_drawn(np.asarray(values), site, path)
    else:
        write_volume(values() if callable(values) else values, image.whole.scene.voxels, path)


def write_mesh(settings: Settings, iterate: Iterate, path: Path) -> None:
    export(Result(settings, (iterate,)), path, overwrite=True)


def write_surface(vertices_mm: np.ndarray, faces: np.ndarray, site: Site, path: Path) -> None:
    import meshio

    if not len(faces):
        raise InputError("The surface is empty. Lower the threshold under Inspect.")
    points = site.scene.to_world((vertices_mm - site.origin_mm)[:, site.placement.axes])
    with atomic(path, overwrite=True) as partial:
        meshio.vtu.write(partial, meshio.Mesh(points, [("triangle", faces)]))


def write_tissues(phantom: Phantom, path: Path) -> None:
    """In labels that prove their convention, so that the file opens without a question."""
    tissues = phantom.tissues
    assert tissues is not None
    present = [Tissue(int(code)) for code in np.flatnonzero(np.bincount(tissues.ravel()))]
    if path.suffix.lower() == ".npz":
        arrays = {"tissues": tissues}
        if phantom.fraction is not None and Tissue.BENIGN not in present:
            arrays = {"mtype": uwcem_media_numbers(tissues), "pval": phantom.fraction}
        with atomic(path, overwrite=True) as partial, partial.open("wb") as stream:
            np.savez_compressed(stream, allow_pickle=False, affine=phantom.grid.affine, **arrays)
        return
    names = ("uwcem", "pelicano_detailed")
    for name in names[::-1] if phantom.named_curves else names:
        numbers = {tissue: label for label, tissue in CONVENTIONS[name].items()}
        try:
            proven = recognise_convention([numbers[tissue] for tissue in present]) == name
        except (KeyError, InputError):
            continue
        if proven:
            table = np.array([numbers.get(tissue, 0) for tissue in Tissue], np.float32)
            write_volume(table[tissues], phantom.grid, path)
            return
    raise InputError(
        f"{path}: so few tissues would not show what their labels mean. Save the layer as .npz, "
        "which says so itself."
    )
