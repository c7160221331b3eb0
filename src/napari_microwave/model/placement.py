"""Where a scene's voxels lie along the axes of a viewer, or of a figure."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.model.phantoms.voxels import VoxelGrid


@dataclass(frozen=True, eq=False)
class Placement:
    origin_mm: np.ndarray = field(default_factory=lambda: np.zeros(3))  # of the first voxel
    axes: tuple[int, ...] = (0, 1, 2)  # the viewer's axis for each of the scene's

    @classmethod
    def in_own_frame(cls, voxels: VoxelGrid) -> "Placement":
        """The viewer's coordinates are those of the scan, wherever its voxels lie along them."""
        affine = voxels.affine
        aligned = np.allclose(affine[:3, :3], np.diag(voxels.spacing_mm))
        return cls(affine[:3, 3]) if aligned else cls()

    def vectors(self, values: ArrayLike) -> np.ndarray:
        """(..., scene axis) → (..., viewer axis)."""
        return np.asarray(values)[..., np.argsort(self.axes)]

    def points(self, positions_mm: ArrayLike) -> np.ndarray:
        return self.vectors(positions_mm) + self.origin_mm

    def volume(self, values: np.ndarray) -> np.ndarray:
        """An array over the scene's axes, or over the first two of them."""
        return np.atleast_3d(values).transpose(np.argsort(self.axes))
