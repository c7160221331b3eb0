"""A coarser grid for the solves of the low frequencies. The image keeps its own mesh."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

from napari_microwave.model.mesh.grid import Grid

Inner = TypeVar("Inner")


@dataclass(frozen=True, eq=False)
class CoarseGrid(Generic[Inner]):
    """The stage that is solved in place of one on the image's mesh."""

    stage: Inner
    means: sparse.csr_array  # (node, node of the image)

    def restricted(self, model: np.ndarray) -> np.ndarray:
        stage: Any = self.stage
        empty = stage.materials.empty(1)
        return (empty + (model - empty) @ self.means.T).astype(np.float32)

    def lifted(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of the derivative of `restricted`."""
        return gradient @ self.means


def box_means(image: Grid, coarse: Grid) -> sparse.csr_array:
    """(node, node of the image): the mean over the box round each coarse node of Ω_IN."""
    factors = []
    for axis, (fine, wide) in enumerate(zip(image.step, coarse.step, strict=True)):
        here, there = (
            grid.step[axis] * (grid.inner_offset[axis] + np.arange(grid.inner_shape[axis]))
            for grid in (image, coarse)
        )
        distance = np.abs(there[:, None] - here)
        factors.append(sparse.csr_array(np.clip((wide + fine) / 2 - distance, 0, fine) / wide))
    return reduce(lambda first, second: sparse.kron(first, second, "csr"), factors)
