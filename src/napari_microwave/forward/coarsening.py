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


def box_means(image: Grid, coarse: Grid, shift: np.ndarray) -> sparse.csr_array:
    """(node, node of the image): the mean over the box round each coarse node of Ω_IN.

    `shift` (axis,) is a point's place on the coarse grid, less its place on the image's.
    """
    factors = []
    for axis, (fine, wide) in enumerate(zip(image.step, coarse.step, strict=True)):
        here, there = (
            grid.step[axis] * (grid.inner_offset[axis] + np.arange(grid.inner_shape[axis]))
            for grid in (image, coarse)
        )
        distance = np.abs(there[:, None] - shift[axis] - here)
        factors.append(sparse.csr_array(np.clip((wide + fine) / 2 - distance, 0, fine) / wide))
    return reduce(lambda first, second: sparse.kron(first, second, "csr"), factors)


def widened(grid: Grid, ratio: float) -> tuple[Grid, np.ndarray]:
    """A grid of `ratio` times the step, and its shift (3,). Ω_IN gains a cell, to hold antennas."""
    step, margin = np.array(grid.step), min(grid.inner_offset)
    cells = np.ceil((np.array(grid.inner_shape) - 1) / ratio).astype(int) + 2
    coarse = Grid.around(tuple((cells + 1).tolist()), tuple(ratio * step), margin, grid.layers)
    first = (np.array(grid.inner_shape) - 1 - ratio * cells) / 2  # in the image's cells
    shift = (ratio * margin - first - grid.inner_offset) * step
    return coarse, np.pad(shift, (0, 3 - grid.dimensions))
