"""The mesh as explicit points and tetrahedra (triangles in 2D), for export and for drawing."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from napari_microwave.model.mesh.grid import OVERLAP
from napari_microwave.model.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """All of Ω_FEM, hanging nodes included."""

    mesh: Mesh
    index: np.ndarray  # (point, axis), on the finest lattice, from the first node of Ω_IN
    cells: np.ndarray  # (tetrahedron, corner), positively oriented
    levels: np.ndarray  # (tetrahedron,)

    @property
    def points(self) -> np.ndarray:
        """(point, axis): positions from the origin of Ω."""
        grid = self.mesh.grid
        return (self.index / 2**self.mesh.depth + grid.inner_offset) * grid.step

    def at_points(self, values: np.ndarray, outside: float) -> np.ndarray:
        """A nodal function at every point; it is `outside` in the overlap."""
        dense = self.mesh.on_lattice(values, self.mesh.depth)
        inside = ((self.index >= 0) & (self.index < dense.shape)).all(axis=1)
        result = np.full(len(self.index), outside, values.dtype)
        result[inside] = dense[tuple(self.index[inside].T)]
        return result


def _kuhn_corners(dimensions: int) -> np.ndarray:
    """(tetrahedron, corner, axis): the corners of the tetrahedra of a unit cell."""
    orders = list(permutations(range(dimensions)))
    paths = np.zeros((len(orders), dimensions + 1, dimensions), int)
    for path, order in zip(paths, orders, strict=True):
        path[1:] = np.eye(dimensions, dtype=int)[list(order)].cumsum(axis=0)
        if np.linalg.det(path[1:]) < 0:
            path[[-2, -1]] = path[[-1, -2]]
    return paths


def tetrahedra(mesh: Mesh) -> Tetrahedra:
    margin = OVERLAP * 2**mesh.depth
    shape = np.add(mesh.lattice_shape(mesh.depth), 2 * margin)
    dimensions = mesh.grid.dimensions
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    keys = []
    for level in range(mesh.depth + 1):
        leaves = np.pad(mesh.leaves(level), OVERLAP * 2**level, constant_values=level == 0)
        first = np.argwhere(leaves) @ strides
        corners = first[:, None, None] + _kuhn_corners(dimensions) @ strides
        keys.append(corners.reshape(-1, dimensions + 1) * 2 ** (mesh.depth - level))
    used, cells = np.unique(np.concatenate(keys), return_inverse=True)
    return Tetrahedra(
        mesh,
        index=np.stack(np.unravel_index(used, shape), axis=1) - margin,
        cells=cells.reshape(-1, dimensions + 1),
        levels=np.repeat(np.arange(mesh.depth + 1, dtype=np.uint8), [len(k) for k in keys]),
    )
