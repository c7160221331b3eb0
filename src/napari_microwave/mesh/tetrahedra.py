"""The mesh as explicit points and tetrahedra, for export and for drawing."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from napari_microwave.mesh.grid import OVERLAP
from napari_microwave.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """All of Ω_FEM, hanging nodes included."""

    mesh: Mesh
    index: np.ndarray  # (point, axis), on the finest lattice, from the first node of Ω_IN
    cells: np.ndarray  # (tetrahedron, 4), positively oriented
    levels: np.ndarray  # (tetrahedron,)

    @property
    def points(self) -> np.ndarray:
        """(point, axis): positions from the origin of Ω."""
        grid = self.mesh.grid
        return (self.index / 2**self.mesh.depth + grid.inner_start) * grid.step

    def at_points(self, values: np.ndarray, outside: float) -> np.ndarray:
        """A nodal function at every point; it is `outside` in the overlap."""
        dense = self.mesh.on_lattice(values, self.mesh.depth)
        inside = ((self.index >= 0) & (self.index < dense.shape)).all(axis=1)
        result = np.full(len(self.index), outside, values.dtype)
        result[inside] = dense[tuple(self.index[inside].T)]
        return result


def _kuhn_corners() -> np.ndarray:
    """(6, 4, axis): the corners of the tetrahedra of a unit cell."""
    paths = np.zeros((6, 4, 3), int)
    for path, order in zip(paths, permutations(range(3)), strict=True):
        path[1:] = np.eye(3, dtype=int)[list(order)].cumsum(axis=0)
        if np.linalg.det(path[1:]) < 0:
            path[[2, 3]] = path[[3, 2]]
    return paths


def tetrahedra(mesh: Mesh) -> Tetrahedra:
    margin = OVERLAP * 2**mesh.depth
    shape = np.add(mesh.lattice_shape(mesh.depth), 2 * margin)
    strides = np.array([shape[1] * shape[2], shape[2], 1])
    keys = []
    for level in range(mesh.depth + 1):
        leaves = np.pad(mesh.leaves(level), OVERLAP * 2**level, constant_values=level == 0)
        first = np.argwhere(leaves) @ strides
        corners = first[:, None, None] + _kuhn_corners() @ strides
        keys.append(corners.reshape(-1, 4) * 2 ** (mesh.depth - level))
    used, cells = np.unique(np.concatenate(keys), return_inverse=True)
    return Tetrahedra(
        mesh,
        index=np.stack(np.unravel_index(used, shape), axis=1) - margin,
        cells=cells.reshape(-1, 4),
        levels=np.repeat(np.arange(mesh.depth + 1, dtype=np.uint8), [len(k) for k in keys]),
    )
