"""Opening a phantom: from a file, a folder, a sample's name, or an array in memory.

A reader gives a `StoredVolume`. Here its voxel size is settled, then the meaning of its numbers,
and last the part of it to keep.
"""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.downloads import PELICANO_CREDIT, PREFIX, SAMPLES, Progress, sample_path
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.formats import (
    HDF5_SUFFIXES,
    SUFFIXES,
    Request,
    StoredVolume,
    read_stored,
    uwcem_files,
    uwcem_name,
)
from napari_microwave.io.phantoms.named_arrays import (
    NamedArray,
    holds_phantom,
    stored_array,
)
from napari_microwave.io.phantoms.tables import read_label_table
from napari_microwave.io.units import CONDUCTIVITY, LENGTH
from napari_microwave.model.phantoms.phantom import Phantom, phantom_from_labels
from napari_microwave.model.phantoms.regions import Breast, select_region
from napari_microwave.model.phantoms.tissues import (
    CONVENTIONS,
    PERMITTIVITY,
    AmbiguousLabels,
    ImpossibleVoxelSize,
    NoVoxelSize,
    listed,
)
from napari_microwave.model.phantoms.voxels import VoxelGrid

# A body in metres, read as mm, is under the first; no body is over the second.
MIN_WIDTH_MM, MAX_WIDTH_MM = 1.5, 2500.0
# Voxels this fine, in a phantom this narrow, are what a breast in cm gives.
FINE_VOXEL_MM, CM_REFUSED_MM, CM_SUSPECTED_MM = 0.25, 10.0, 40.0
# In S/m: above any tissue or liquid at microwave frequencies, and below any metal.
MOST_TISSUE_CONDUCTIVITY, LEAST_METAL_CONDUCTIVITY = 80.0, 1e5
_MEANINGS = (*CONVENTIONS, PERMITTIVITY)


def load_phantom(
    source: str | Path | np.ndarray | Phantom,
    *,
    labels: str | Path | Mapping[Any, Any] | None = None,
    conductivity: str | Path | np.ndarray | None = None,
    breast: Breast = "auto",
    crop: Sequence[int] | None = None,
    voxel_mm: Sequence[float] | float | None = None,
    variable: str | None = None,
    override_voxel_mm: bool = False,
    progress: Progress | None = None,
) -> Phantom:
    """Read a file, a folder, `sample:NAME` or a 3D or 2D array. Its `notes` hold any warnings.

    A phantom that is loaded already passes through, and only `breast` and `crop` act on it.

    labels: what the numbers mean, where the file does not prove it: a convention's name,
        "permittivity", or a tissue table, as a path or as a dict such as {1: "fat"}.
    conductivity: S/m, as an array or a file. The source then holds the permittivity.
    breast, crop: the part to keep; see docs/phantoms.md.
    voxel_mm: the voxel size of an array or a file that gives none, or for resampling a mesh.
    variable: the array to take from a file that holds several.
    override_voxel_mm: `voxel_mm` also replaces a size that the file gives.
    progress: told the bytes received and the total while a sample downloads.
    """
    if isinstance(source, Phantom):
        return select_region(source, breast, crop)
    request = Request(_checked_labels(labels), voxel_mm, variable, override_voxel_mm)
    with naming(source if isinstance(source, os.PathLike | str) else "The phantom"):
        if isinstance(source, os.PathLike | str):
            name, stored = _read(os.fspath(source), request, progress, conductivity is None)
        else:
            name, stored = "array", stored_array(source, request)
        return select_region(_phantom(stored, name, conductivity, request), breast, crop)


def phantom_from_array(
    data: np.ndarray, grid: VoxelGrid, name: str, labels: Any = None, *, conductivity: Any = None
) -> Phantom:
    """Like `load_phantom` for an array that has a name and a place, such as a layer's data."""
    request = Request(_checked_labels(labels))
    with naming(name):
        stored = replace(stored_array(data, request), grid=grid)
        return _phantom(stored, name, conductivity, request)


def is_phantom_path(path: str | Path) -> bool:
    """Whether a path is one for `load_phantom`, judged by its name; HDF5 by the names in it."""
    path = Path(path)
    if path.is_dir():
        return bool(uwcem_files(path))
    if path.suffix.lower() not in HDF5_SUFFIXES:
        return path.name.lower().endswith((*SUFFIXES, ".zip")) or any(uwcem_name(path))
    with suppress(OSError, InputError):
        return holds_phantom(path)
    return False


def _checked_labels(labels: Any) -> Any:
    """The name of a meaning in lower case, or a tissue table as it is."""
    if str(labels).lower() in _MEANINGS:
        return str(labels).lower()
    is_file = isinstance(labels, str | os.PathLike) and Path(labels).expanduser().is_file()
    if not (labels is None or is_file or isinstance(labels, Mapping)):
        raise InputError(
            f"`labels` is {str(labels)[:200]!r}, which is neither a convention nor a file. Use "
            f"{', '.join(_MEANINGS)}, or a tissue table."
        )
    return labels


def _read(
    source: str, request: Request, progress: Progress | None, seek_conductivity: bool
) -> tuple[str, StoredVolume]:
    """The phantom's name, and what its file holds."""
    if source.startswith(PREFIX):
        key = source.removeprefix(PREFIX)
        stored = read_stored(sample_path(key, progress), request)
        return SAMPLES[key].title, replace(stored, credit=SAMPLES[key].credit)
    path = Path(source).expanduser().absolute()
    stored = read_stored(path, request)
    part, variant = uwcem_name(path)
    if part or path.is_dir():
        return f"{path.parent.name} {variant}".strip() if part else path.name, stored
    if stored.labels in ("pelicano_detailed", "pelicano_simple"):
        # Every exam's files have the same names; its folder tells them apart.
        return f"{path.parent.name} {_stem(path)}", replace(stored, credit=PELICANO_CREDIT)
    lacks_loss = stored.conductivity is None and request.labels in (None, PERMITTIVITY)
    if seek_conductivity and lacks_loss and _named(path).kind == PERMITTIVITY:
        _add_conductivity_beside(stored, path, request)
    return _stem(path).removesuffix(".seg"), stored


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _named(path: Path) -> NamedArray:
    """What a file's name says of the one array in it."""
    return NamedArray(_stem(path).replace(".", "_"))


def _add_conductivity_beside(stored: StoredVolume, path: Path, request: Request) -> None:
    """A format of one volume needs two files, such as eps_1.nii.gz and sigma_1.nii.gz.

    A partner that cannot be used is refused, since without it the phantom would have no loss.
    """
    wanted = "conductivity", _named(path).qualifier
    siblings = path.parent.glob("*" + path.name.removeprefix(_stem(path)))
    partners = [file for file in siblings if (_named(file).kind, _named(file).qualifier) == wanted]
    if len(partners) > 1:
        raise InputError(f"any of {listed(partners)} may be its conductivity. Keep one beside it.")
    for file in partners:
        _add_conductivity(stored, file)
        request.notes.append(f"The conductivity is that of {file.name}, beside it.")


def _add_conductivity(stored: StoredVolume, source: Any) -> None:
    """Take the stored values for ε, with σ from an array or a file on the same voxels."""
    request, is_path = Request(variable="conductivity"), isinstance(source, str | Path)
    with naming(source if is_path else "`conductivity`"):
        if not is_path:
            other = stored_array(source, request)
        else:
            other = read_stored(path := Path(source).expanduser(), request)
            if not other.unit and _named(path).kind == "conductivity":
                other.unit = _named(path).unit
        if other.conductivity is not None:
            raise InputError("it is complex, and not real numbers. Give it in S/m.")
        is_elsewhere = other.grid and stored.grid and other.grid != stored.grid
        if is_elsewhere or other.values.shape != stored.values.shape:
            raise InputError(
                f"it has the shape {other.values.shape}, or a place of its own. Give it on the "
                f"voxels of the permittivity, which has the shape {stored.values.shape}; or take "
                "it away, if it does not belong to that."
            )
        stored.conductivity = other.values * CONDUCTIVITY.factor(other.unit)
    stored.labels, stored.imaginary = PERMITTIVITY, False


def _phantom(stored: StoredVolume, name: str, conductivity: Any, request: Request) -> Phantom:
    """The whole phantom, with every warning in its `notes`."""
    if conductivity is not None:
        _add_conductivity(stored, conductivity)
    grid, notes, values = _chosen_grid(stored, request), request.notes, stored.values
    try:
        if (meaning := _meaning(stored, request)) != PERMITTIVITY:
            phantom = phantom_from_labels(values, grid, name, meaning)
        else:
            loss = stored.conductivity
            loss = np.zeros_like(values, np.float32) if loss is None else loss
            phantom = Phantom(name, grid, permittivity=values, conductivity=loss)
    except AmbiguousLabels as error:
        error.grid, error.warnings = grid, notes
        raise
    fraction = None if phantom.tissues is None else stored.fraction
    if fraction is None and stored.fraction is not None:
        notes.append("The pval has no effect, because `labels` gives values.")
    highest = 0 if phantom.conductivity is None else phantom.conductivity.max()
    if MOST_TISSUE_CONDUCTIVITY < highest < LEAST_METAL_CONDUCTIVITY:
        notes.append(
            f"The conductivity reaches {highest:,.0f} S/m, which no tissue has. If it is in mS/m, "
            "say so in its name or heading, as in conductivity_mS_per_m."
        )
    if request.variable is not None:
        notes.append("The setting `variable` has no effect: this kind of file holds one volume.")
    phantom = replace(phantom, credit=stored.credit, fraction=fraction, imaginary=stored.imaginary)
    return phantom.noting(*notes)


def _meaning(stored: StoredVolume, request: Request) -> Any:
    """What the values mean: what `labels` says, or else the file. None leaves it to the numbers."""
    labels = request.labels
    if stored.conductivity is not None:
        if labels not in (None, PERMITTIVITY):
            request.notes.append("The setting `labels` has no effect: ε and σ are given.")
        return PERMITTIVITY
    if labels is None:
        if stored.question:
            raise AmbiguousLabels(stored.question)
        if stored.labels == PERMITTIVITY:
            raise AmbiguousLabels(
                "there is a permittivity but no conductivity. Add `conductivity` in S/m, "
                f"or set `labels` to {PERMITTIVITY} for a lossless phantom.",
                [PERMITTIVITY],
            )
        return stored.labels
    if labels not in _MEANINGS:
        return read_label_table(labels, request.notes)
    if stored.labels not in (None, labels, PERMITTIVITY):
        own = f"the {stored.labels} convention" if isinstance(stored.labels, str) else "its names"
        request.notes.append(f"`labels` = {labels} replaces what the file says, which is {own}.")
    return labels


def _chosen_grid(stored: StoredVolume, request: Request) -> VoxelGrid:
    """The file's grid. `voxel_mm` serves where that is missing, impossible or overridden.

    A size that no breast or scanner has is refused, and one that is only unlikely is noted.
    """
    grid, notes = stored.grid, request.notes
    if request.voxel_mm is not None:
        given = VoxelGrid.from_spacing(stored.values.shape, request.voxel_mm)
        if grid is None or stored.unitless:
            grid = given
        elif not np.allclose(_steps(grid), _steps(given), rtol=1e-4, atol=0):
            own = f"The file's voxel size, {_lengths(grid)} mm,"
            if is_impossible := not request.override_voxel_mm and _likely_unit(grid):
                notes.append(f"{own} fits no breast, so `voxel_mm` holds.")
            if is_impossible or request.override_voxel_mm:
                grid = _scaled(grid, np.divide(given.spacing_mm, grid.spacing_mm))
            else:
                notes.append(f"{own} holds. For `voxel_mm` to replace it, set `override_voxel_mm`.")
    elif grid is None:
        raise NoVoxelSize("it gives no voxel size. Set `voxel_mm` to a length in mm, or to three.")
    elif stored.unitless:
        unit = "metres" if _likely_unit(grid) == "metres" else "millimetres"
        grid = _scaled(grid, LENGTH.factor(unit))
        notes.append(
            f"The file's {stored.unitless} has no unit, and in {unit} gives voxels of "
            f"{_lengths(grid)} mm. If that is wrong, set `voxel_mm`."
        )
    if request.override_voxel_mm and request.voxel_mm is None:
        notes.append("The setting `override_voxel_mm` has no effect without `voxel_mm`.")
    size = f"voxels of {_lengths(grid)} mm make the phantom {_width(grid):.3g} mm wide"
    if unit := _likely_unit(grid):
        raise ImpossibleVoxelSize(
            f"{size}, which no breast or scanner is. They may be in {unit}, that is "
            f"{_lengths(_scaled(grid, LENGTH.factor(unit)))} mm. "
            "Set `voxel_mm` to the true size in mm."
        )
    if min(_steps(grid)) < FINE_VOXEL_MM and _width(grid) < CM_SUSPECTED_MM:
        notes.append(
            f"{size.capitalize()}. If they are in centimetres, give their size in mm with "
            "`voxel_mm`, and set `override_voxel_mm` to true."
        )
    return grid


def _likely_unit(grid: VoxelGrid) -> str:
    """What the lengths are probably in, if they cannot be millimetres; and else ""."""
    width, steps = _width(grid), _steps(grid)
    if width < MIN_WIDTH_MM and max(steps) < 0.05:  # as metres, larger voxels would exceed 5 cm
        return "metres"
    if width < MIN_WIDTH_MM or width < CM_REFUSED_MM and min(steps) < FINE_VOXEL_MM:
        return "centimetres"
    return "micrometres" if width > MAX_WIDTH_MM else ""


def _scaled(grid: VoxelGrid, factors: Any) -> VoxelGrid:
    """With longer steps along its axes, and the same origin and directions."""
    return VoxelGrid(grid.shape, grid.affine * [*np.broadcast_to(factors, 3), 1])


def _steps(grid: VoxelGrid) -> tuple[float, ...]:
    """The voxel size in mm, without the thickness of a slice, which means nothing."""
    return grid.spacing_mm[: 3 - grid.is_2d]


def _width(grid: VoxelGrid) -> float:
    return max(size * step for size, step in zip(grid.shape, _steps(grid), strict=False))


def _lengths(grid: VoxelGrid) -> str:
    return " x ".join(f"{step:.4g}" for step in _steps(grid))
