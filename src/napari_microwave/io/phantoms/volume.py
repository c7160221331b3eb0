"""What a phantom file holds, before its numbers are given a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.phantoms.voxels import VoxelGrid

# MetaImage and most NRRD files count x to the left and y to the back. This is its own inverse.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
MM_PER_UNIT = {"m": 1e3, "meter": 1e3, "cm": 10.0, "um": 1e-3, "micron": 1e-3}


@dataclass(frozen=True, eq=False)
class StoredVolume:
    """`values`: 3D labels or relative permittivities, with the optional volumes of that shape.

    grid: None if the file gives no voxel size.
    labels: what the file itself says the values mean, as for the setting `labels`.
    fraction: UWCEM's pval. conductivity: S/m.
    """

    values: np.ndarray
    grid: VoxelGrid | None
    labels: str | None = None
    fraction: np.ndarray | None = None
    conductivity: np.ndarray | None = None
    credit: str = ""

    def resolved_grid(self, voxel_mm: Sequence[float] | None = None) -> VoxelGrid:
        """The file's own grid, or else one of voxels of `voxel_mm`."""
        if self.grid is not None:
            return self.grid
        if voxel_mm is None:
            raise InputError(
                "the file gives no voxel size. Set `voxel_mm` to its three lengths in mm."
            )
        return VoxelGrid.from_spacing(self.values.shape, voxel_mm)


def require_real(dtype: np.dtype) -> None:
    """Refuse colours, complex numbers, text and pickled objects."""
    if dtype.kind not in "iubf":
        raise InputError(
            f"the voxels are of type {dtype}, not real numbers. "
            "Save one label or real value a voxel."
        )


def spatial_axes(sizes: Sequence[int]) -> list[int]:
    """The two or three axes of a file that lie in space, without those of a series of one frame."""
    axes = list(range(len(sizes)))
    while len(axes) > 3:
        axes.remove(max(axis for axis in axes if sizes[axis] == 1))
    return axes


def affine_from_steps(steps: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
    """(4, 4) from a column for each array axis. A 2D image is as thick as its shorter step."""
    rows, columns = steps.shape
    affine = np.eye(4)
    affine[:rows, :columns] = steps
    if origin is not None:
        affine[:rows, 3] = origin
    if columns == 2:
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        thickness = np.linalg.norm(steps, axis=0).min()
        affine[:3, 2] = normal * thickness / (np.linalg.norm(normal) or 1)
    return affine
