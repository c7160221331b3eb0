"""Opening a phantom: from a file, a folder, a sample's name, or an array in memory."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms import uwcem
from napari_microwave.io.phantoms.formats import FILENAME_PATTERNS, is_phantom_path, read_stored
from napari_microwave.io.phantoms.samples import (
    PELICANO_CREDIT,
    PREFIX,
    SAMPLES,
    Progress,
    sample_path,
)
from napari_microwave.io.phantoms.tissue_tables import read_label_table
from napari_microwave.io.phantoms.volume import StoredVolume, require_real
from napari_microwave.phantoms.labels import LabelTable, phantom_from_labels
from napari_microwave.phantoms.phantom import Phantom
from napari_microwave.phantoms.regions import Breast, select_region
from napari_microwave.phantoms.tissues import CONVENTIONS, PERMITTIVITY, AmbiguousLabels
from napari_microwave.phantoms.voxels import VoxelGrid, checked_shape

__all__ = [
    "FILENAME_PATTERNS",
    "is_phantom_path",
    "load_grid",
    "load_phantom",
    "phantom_from_array",
    "select_region",
]


def load_phantom(
    source: str | Path,
    *,
    labels: str | None = None,
    breast: Breast = "auto",
    crop: Sequence[int] | None = None,
    voxel_mm: Sequence[float] | None = None,
    variable: str | None = None,
    progress: Progress | None = None,
) -> Phantom:
    """Read a file, a UWCEM folder or `sample:NAME`.

    labels: what the numbers mean, where the file does not prove it: a convention's name,
        "permittivity", or the path of a CSV or TOML tissue table.
    breast, crop: the part to keep; see `select_region`.
    voxel_mm: the voxel size of a file that gives none, or to which a mesh is resampled.
    variable: the array to take from a file that holds several.
    progress: told the bytes received and the total while a sample downloads.
    """
    meaning = _meaning(labels)
    with naming(source):
        name, stored = _read(source, voxel_mm, variable, progress)
        phantom = _interpreted(stored, stored.resolved_grid(voxel_mm), name, meaning)
        return select_region(phantom, breast, crop)


def load_grid(
    source: str | Path, *, voxel_mm: Sequence[float] | None = None, variable: str | None = None
) -> VoxelGrid:
    """The uncropped grid of a phantom file, whether or not its labels can be recognised."""
    with naming(source):
        return _read(source, voxel_mm, variable, None)[1].resolved_grid(voxel_mm)


def phantom_from_array(
    data: ArrayLike,
    grid: VoxelGrid,
    name: str,
    labels: str | None = None,
    *,
    conductivity: ArrayLike | None = None,
) -> Phantom:
    """A phantom from a copy of a 3D array, such as the data of an Image or Labels layer.

    `labels` is as for `load_phantom`. With `conductivity` (S/m), `data` is the permittivity.
    """
    meaning = _meaning(labels)
    with naming(name):
        shape = checked_shape(np.shape(data))
        values = np.array(data).reshape(shape)
        require_real(values.dtype)
        stored = StoredVolume(values, grid)
        if conductivity is not None:
            stored = replace(stored, labels=PERMITTIVITY, conductivity=np.array(conductivity))
        return _interpreted(stored, grid, name, meaning)


def _meaning(labels: str | None) -> str | LabelTable | None:
    if labels is None:
        return None
    if str(labels).lower() in (*CONVENTIONS, PERMITTIVITY):
        return str(labels).lower()
    if not Path(labels).expanduser().is_file():
        raise InputError(
            f"`labels` is {str(labels)!r}, which is neither a convention nor a file. Use "
            f"{', '.join(CONVENTIONS)}, {PERMITTIVITY}, or the path of a CSV or TOML tissue table."
        )
    return read_label_table(labels)


def _read(
    source: str | Path,
    voxel_mm: Sequence[float] | None,
    variable: str | None,
    progress: Progress | None,
) -> tuple[str, StoredVolume]:
    """The phantom's name and what its file holds."""
    if str(source).startswith(PREFIX):
        key = str(source).removeprefix(PREFIX)
        stored = read_stored(sample_path(key, progress), voxel_mm, variable)
        return SAMPLES[key].title, replace(stored, credit=SAMPLES[key].credit)
    path = Path(source).expanduser().absolute()
    if not path.exists():
        raise InputError("there is no such file or folder. Check the path.")
    stored = read_stored(path, voxel_mm, variable)
    if uwcem.part_of(path):
        return path.parent.name, stored
    name = path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem
    if stored.labels in ("pelicano_detailed", "pelicano_simple"):
        # Every exam's files have the same names; its folder tells them apart.
        return f"{path.parent.name} {name}", replace(stored, credit=PELICANO_CREDIT)
    return name, stored


def _interpreted(
    stored: StoredVolume, grid: VoxelGrid, name: str, meaning: str | LabelTable | None
) -> Phantom:
    if meaning is None and stored.labels == PERMITTIVITY and stored.conductivity is None:
        raise AmbiguousLabels(
            "there is a permittivity but no conductivity. Add `conductivity` in S/m, "
            f"or set `labels` to {PERMITTIVITY} for a lossless phantom.",
            [PERMITTIVITY],
        )
    # A file with both quantities has no labels, whatever the settings hold for other files.
    if meaning is None or stored.conductivity is not None:
        meaning = stored.labels
    if meaning != PERMITTIVITY:
        return phantom_from_labels(
            stored.values, grid, name, meaning, fraction=stored.fraction, credit=stored.credit
        )
    conductivity = stored.conductivity
    if conductivity is None:
        conductivity = np.zeros(stored.values.shape, np.float32)
    return Phantom(name, grid, stored.credit, permittivity=stored.values, conductivity=conductivity)
