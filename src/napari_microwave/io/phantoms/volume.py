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
