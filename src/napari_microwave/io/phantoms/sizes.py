"""The size of a phantom's voxels: the file's or the user's, and whether any breast has it."""

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.volume import Request, StoredVolume
from napari_microwave.io.units import LENGTH
from napari_microwave.model.phantoms.tissues import NoVoxelSize
from napari_microwave.model.phantoms.voxels import VoxelGrid

# A body in metres, read as mm, is under the first; no body is over the second.
MIN_WIDTH_MM, MAX_WIDTH_MM = 1.5, 2500.0
# Voxels this fine, in a phantom this narrow, are what a breast in cm gives.
FINE_VOXEL_MM, CM_REFUSED_MM, CM_SUSPECTED_MM = 0.25, 10.0, 40.0


def chosen_grid(stored: StoredVolume, request: Request) -> VoxelGrid:
    """The file's grid. `voxel_mm` serves where that is missing, impossible or overridden."""
    own = stored.grid
    if own is None and stored.bare_spacing is not None:
        own = _from_bare_spacing(stored, request)
    if request.voxel_mm is None:
        if own is None:
            raise NoVoxelSize(
                "the file gives no voxel size. Set `voxel_mm` to its length in mm, or to three."
            )
        return checked_size(own, request)
    given = VoxelGrid.from_spacing(stored.values.shape, request.take("voxel_mm"))
    override = request.take("override_voxel_mm")
    if own is None:
        return checked_size(given, request)
    if _agree(own, given):
        return checked_size(own, request)
    if not override and _likely_unit(own) is None:
        request.notes.append(
            f"`voxel_mm` has no effect: the file's own voxel size, {_lengths(own)} mm, holds. "
            "To replace it, also set `override_voxel_mm` to true."
        )
        return checked_size(own, request)
    if not override:
        request.notes.append(
            f"The file's voxel size, {_lengths(own)} mm, fits no breast, so `voxel_mm` holds."
        )
    affine = own.affine * [*np.divide(given.spacing_mm, own.spacing_mm), 1]
    return checked_size(VoxelGrid(own.shape, affine), request)


def checked_size(grid: VoxelGrid, request: Request) -> VoxelGrid:
    """Refuses a size that no breast or scanner has, and notes one that is only unlikely."""
    size = f"voxels of {_lengths(grid)} mm make the phantom {_width(grid):.3g} mm wide"
    if unit := _likely_unit(grid):
        raise InputError(
            f"{size}, which no breast or scanner is. They may be in {unit}, that is "
            f"{_lengths(grid, LENGTH.factor(unit))} mm. Set `voxel_mm` to the true size in mm."
        )
    if _is_fine(grid) and _width(grid) < CM_SUSPECTED_MM:
        request.notes.append(
            f"{size.capitalize()}. If they are in centimetres, give their size in mm with "
            "`voxel_mm`, and set `override_voxel_mm` to true."
        )
    return grid


def _from_bare_spacing(stored: StoredVolume, request: Request) -> VoxelGrid | None:
    """Lengths without a unit are millimetres or metres, whichever gives a possible size."""
    assert stored.bare_spacing is not None
    name, lengths = stored.bare_spacing
    grid = VoxelGrid.from_spacing(stored.values.shape, lengths)
    unit = "metres" if _likely_unit(grid) == "metres" else "millimetres"
    grid = VoxelGrid.from_spacing(stored.values.shape, lengths * LENGTH.factor(unit))
    said = f"The file's {name} has no unit, and in {unit} gives voxels of {_lengths(grid)} mm."
    if request.voxel_mm is None:
        request.notes.append(f"{said} If that is wrong, set `voxel_mm`.")
        return grid
    if not _agree(grid, VoxelGrid.from_spacing(stored.values.shape, request.voxel_mm)):
        request.notes.append(f"{said} `voxel_mm` holds instead.")
    return None


def _likely_unit(grid: VoxelGrid) -> str | None:
    """What the lengths are probably in, if they cannot be millimetres."""
    width = _width(grid)
    if width < MIN_WIDTH_MM:
        return "metres" if _steps(grid).max() < 0.05 else "centimetres"
    if width < CM_REFUSED_MM and _is_fine(grid):
        return "centimetres"
    return "micrometres" if width > MAX_WIDTH_MM else None


def _steps(grid: VoxelGrid) -> np.ndarray:
    """The thickness of a slice means nothing."""
    return np.array(grid.spacing_mm[: 2 if grid.is_2d else 3])


def _width(grid: VoxelGrid) -> float:
    return float(max(size * step for size, step in zip(grid.shape, _steps(grid), strict=False)))


def _is_fine(grid: VoxelGrid) -> bool:
    return bool(_steps(grid).min() < FINE_VOXEL_MM)


def _agree(first: VoxelGrid, second: VoxelGrid) -> bool:
    return np.allclose(_steps(first), _steps(second), rtol=1e-4, atol=0)


def _lengths(grid: VoxelGrid, factor: float = 1.0) -> str:
    return " x ".join(f"{step * factor:.4g}" for step in _steps(grid))
