"""A coarser grid for the solves of the low frequencies. The image keeps its own mesh."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from napari_microwave.mesh.grid import Grid
from napari_microwave.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Coarsening:
    mesh: Mesh
    shift: np.ndarray  # (3,): a point's place on this mesh, less its place on the image's
    means: sparse.csr_array  # (node, node of the image): over each coarse node's box

    @classmethod
    def of(cls, grid: Grid, ratio: float) -> "Coarsening":
        """`grid` is the image's. The new Ω_IN is a coarse cell wider, to spread antennas in."""
        step, offset = np.array(grid.step), np.array(grid.inner_offset)
        cells = np.ceil((np.array(grid.inner_shape) - 1) / ratio).astype(int) + 2
        margin = min(grid.inner_offset)
        coarse = Grid.around(tuple((cells + 1).tolist()), tuple(ratio * step), margin, grid.layers)
        first = (np.array(grid.inner_shape) - 1 - ratio * cells) / 2  # in the image's cells
        boxes = []
        for nodes, count, start in zip(grid.inner_shape, cells + 1, first, strict=True):
            distance = np.abs(start + ratio * np.arange(count)[:, None] - np.arange(nodes))
            boxes.append(sparse.csr_array(np.clip((ratio + 1) / 2 - distance, 0, 1) / ratio))
        shift = np.zeros(3)
        shift[: grid.dimensions] = (ratio * margin - first - offset) * step
        return cls(Mesh(coarse), shift, reduce(lambda a, b: sparse.kron(a, b, "csr"), boxes))
