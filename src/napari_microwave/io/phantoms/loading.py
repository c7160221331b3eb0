"""Opening a phantom: from a file, a folder, a sample's name, or an array in memory."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError
from napari_microwave.io.downloads import PREFIX, Progress
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms import uwcem
from napari_microwave.io.phantoms.formats import is_phantom_path, read_stored
from napari_microwave.io.phantoms.samples import PELICANO_CREDIT, SAMPLES, sample_path
from napari_microwave.io.phantoms.sizes import checked_size, chosen_grid
from napari_microwave.io.phantoms.tissue_tables import read_label_table
from napari_microwave.io.phantoms.variables import with_loss
from napari_microwave.io.phantoms.volume import Request, StoredVolume, require_real
from napari_microwave.model.phantoms.labels import LabelTable, phantom_from_labels
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.regions import Breast, select_region
from napari_microwave.model.phantoms.tissues import CONVENTIONS, PERMITTIVITY, AmbiguousLabels
from napari_microwave.model.phantoms.voxels import VoxelGrid, three_axes

__all__ = ["is_phantom_path", "load_grid", "load_phantom", "phantom_from_array"]

# Above any tissue or liquid at microwave frequencies, and below any metal.
_LIKE_MILLISIEMENS = (80.0, 1e5)


def load_phantom(
    source: str | Path,
    *,
    labels: str | None = None,
    breast: Breast = "auto",
    crop: Sequence[int] | None = None,
    voxel_mm: Sequence[float] | float | None = None,
    variable: str | None = None,
    override_voxel_mm: bool = False,
    progress: Progress | None = None,
) -> Phantom:
    """Read a file, a folder or `sample:NAME`. The phantom's `notes` hold any warnings.

    labels: what the numbers mean, where the file does not prove it: a convention's name,
        "permittivity", or the path of a tissue table.
    breast, crop: the part to keep; see docs/phantoms.md.
    voxel_mm: the voxel size of a file that gives none, or to which a mesh is resampled.
    variable: the array to take from a file that holds several.
    override_voxel_mm: `voxel_mm` also replaces a size that the file gives.
    progress: told the bytes received and the total while a sample downloads.
    """
    request = Request(_checked_labels(labels), voxel_mm, variable, override_voxel_mm)
    with naming(source):
        name, stored = _read(source, request, progress)
        grid = chosen_grid(stored, request)
    meaning = _meaning(stored, request)
    with naming(source):
        return select_region(_interpreted(stored, grid, name, meaning, request), breast, crop)


def load_grid(
    source: str | Path,
    *,
    voxel_mm: Sequence[float] | float | None = None,
    variable: str | None = None,
    override_voxel_mm: bool = False,
) -> tuple[VoxelGrid, list[str]]:
    """A phantom's uncropped grid and its warnings, whether or not its labels are recognised."""
    request = Request(None, voxel_mm, variable, override_voxel_mm)
    with naming(source):
        return chosen_grid(_read(source, request, None)[1], request), request.notes


def phantom_from_array(
    data: ArrayLike,
    grid: VoxelGrid,
    name: str,
    labels: str | None = None,
    *,
    conductivity: ArrayLike | None = None,
) -> Phantom:
    """A phantom from a copy of a 3D or 2D array, such as the data of an Image or Labels layer.

    `labels` is as for `load_phantom`. With `conductivity` (S/m), `data` is the permittivity.
    """
    request = Request(_checked_labels(labels))
    with naming(name):
        shape = three_axes(np.shape(data))
        values = np.array(data).reshape(shape)
        stored = StoredVolume(values.real, checked_size(grid, request))
        if conductivity is not None:
            stored = replace(stored, labels=PERMITTIVITY, conductivity=np.array(conductivity))
        elif values.dtype.kind == "c":
            stored = with_loss(replace(stored, labels=PERMITTIVITY), values.imag, None, request)
        require_real(stored.values.dtype)
    meaning = _meaning(stored, request)
    with naming(name):
        return _interpreted(stored, grid, name, meaning, request)


def _checked_labels(labels: str | None) -> str | None:
    if labels is None:
        return None
    if str(labels).lower() in (*CONVENTIONS, PERMITTIVITY):
        return str(labels).lower()
    if not Path(labels).expanduser().is_file():
        raise InputError(
            f"`labels` is {str(labels)!r}, which is neither a convention nor a file. Use "
            f"{', '.join(CONVENTIONS)}, {PERMITTIVITY}, or the path of a tissue table."
        )
    return str(labels)


def _meaning(stored: StoredVolume, request: Request) -> str | LabelTable | None:
    """What `labels` says, unless the reader has used it, or the file has values and no labels."""
    has_values = stored.conductivity is not None and request.labels != PERMITTIVITY
    if request.labels is None or request.is_taken("labels") or has_values:
        return None
    meaning = request.take("labels")
    if meaning not in (*CONVENTIONS, PERMITTIVITY):
        return read_label_table(meaning, request.notes)
    if stored.labels not in (None, meaning, PERMITTIVITY):
        own = f"the {stored.labels} convention" if isinstance(stored.labels, str) else "its names"
        request.notes.append(f"`labels` = {meaning} replaces what the file says, which is {own}.")
    return meaning


def _read(
    source: str | Path, request: Request, progress: Progress | None
) -> tuple[str, StoredVolume]:
    """The phantom's name and what its file holds."""
    if str(source).startswith(PREFIX):
        key = str(source).removeprefix(PREFIX)
        stored = read_stored(sample_path(key, progress), request)
        return SAMPLES[key].title, replace(stored, credit=SAMPLES[key].credit)
    path = Path(source).expanduser().absolute()
    if not path.exists():
        raise InputError("there is no such file or folder. Check the path.")
    stored = read_stored(path, request)
    if uwcem.part_of(path):
        return f"{path.parent.name} {uwcem.variant(path)}".strip(), stored
    name = path.name if path.is_dir() else Path(path.name.removesuffix(".gz")).stem
    if stored.labels in ("pelicano_detailed", "pelicano_simple"):
        # Every exam's files have the same names; its folder tells them apart.
        return f"{path.parent.name} {name}", replace(stored, credit=PELICANO_CREDIT)
    return name.removesuffix(".seg"), stored


def _interpreted(
    stored: StoredVolume,
    grid: VoxelGrid,
    name: str,
    meaning: str | LabelTable | None,
    request: Request,
) -> Phantom:
    if meaning is None and stored.question:
        raise AmbiguousLabels(stored.question)
    if meaning is None and stored.labels == PERMITTIVITY and stored.conductivity is None:
        raise AmbiguousLabels(
            "there is a permittivity but no conductivity. Add `conductivity` in S/m, "
            f"or set `labels` to {PERMITTIVITY} for a lossless phantom.",
            [PERMITTIVITY],
        )

    def on_grid(volume: Any) -> Any:
        """The thin axis of a slice goes last. Any other shape is left for `Phantom` to refuse."""
        fits = volume is not None and volume.squeeze().shape == grid.shape[: 3 - grid.is_2d]
        return volume.reshape(grid.shape) if fits else volume

    meaning = stored.labels if meaning is None else meaning
    values, conductivity = on_grid(stored.values), on_grid(stored.conductivity)
    if meaning != PERMITTIVITY:
        fraction = on_grid(stored.fraction)
        phantom = phantom_from_labels(
            values, grid, name, meaning, fraction=fraction, credit=stored.credit, step=stored.step
        )
    else:
        loss = np.zeros(values.shape, np.float32) if conductivity is None else conductivity
        volumes = {"permittivity": values, "conductivity": loss}
        phantom = Phantom(name, grid, stored.credit, imaginary=stored.imaginary, **volumes)
    if stored.fraction is not None and phantom.fraction is None:
        request.notes.append("The pval has no effect, because `labels` gives values.")
    highest = 0.0 if phantom.conductivity is None else float(phantom.conductivity.max())
    if _LIKE_MILLISIEMENS[0] < highest < _LIKE_MILLISIEMENS[1]:
        request.notes.append(
            f"The conductivity reaches {highest:,.0f} S/m, which no tissue has. If it is in mS/m, "
            "say so in its name or heading, as in conductivity_mS_per_m."
        )
    return phantom.noting(*request.all_notes())
