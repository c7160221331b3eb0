"""The slice that the viewer shows, and flat shapes in it."""

from dataclasses import dataclass

import numpy as np
from napari.components import ViewerModel
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Plane:
    """Array axes by their direction on the screen. In 3D, it is where the mesh is cut open."""

    normal: int
    down: int
    across: int
    position_mm: float
    solid: bool  # the viewer is in 3D

    @classmethod
    def of(cls, viewer: ViewerModel) -> "Plane":
        dims = viewer.dims
        extra = dims.ndim - 3  # another layer may bring more axes, which come first
        if extra < 0:
            return cls(0, 1, 2, 0.0, dims.ndisplay == 3)
        normal, down, across = (axis - extra for axis in dims.order if axis >= extra)
        return cls(normal, down, across, float(dims.point[normal + extra]), dims.ndisplay == 3)

    @property
    def axes(self) -> list[int]:
        return [self.normal, self.down, self.across]

    def flat(self, points: ArrayLike) -> np.ndarray:
        """(..., axis) → (..., down | across)."""
        return np.asarray(points, float)[..., [self.down, self.across]]

    def vector(self, flat: ArrayLike, normal: float = 0.0) -> np.ndarray:
        """(..., down | across) → (..., axis)."""
        flat = np.asarray(flat, float)
        vector = np.full((*flat.shape[:-1], 3), normal)
        vector[..., [self.down, self.across]] = flat
        return vector

    def lifted(self, flat: ArrayLike) -> np.ndarray:
        """The points of the slice at (..., down | across)."""
        return self.vector(flat, self.position_mm)

    def cut(self, volume: np.ndarray, index: int) -> np.ndarray:
        """(down, across): one slice of a volume."""
        return volume.transpose(self.axes)[index]
