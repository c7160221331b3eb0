"""Measures of a nodal function that grow with speckle and spare edges."""

import numpy as np
from scipy import sparse

from napari_microwave.model.mesh.mesh import Mesh

_EDGE_SLOPE = 40.0  # about 1.5 backgrounds in 4 mm; steeper slopes are penalised ever less


class Roughness:
    """Σ over the axes of ∫ ½ log(1 + (∂u / s)²), where s is the slope that counts as an edge."""

    def __init__(
        self, mesh: Mesh, edge_slope: float = _EDGE_SLOPE, free: np.ndarray | None = None
    ) -> None:
        """Edges with no end among the `free` nodes (node,) are left out."""
        nodes = sparse.eye_array(mesh.size, format="csr")
        slopes, volumes = [], []
        for level, axis, tails, heads in mesh.axis_edges():
            if free is not None:
                tails, heads = np.array([tails, heads])[:, free[tails] | free[heads]]
            length = mesh.grid.step[axis] / 2**level
            slopes.append((nodes[heads] - nodes[tails]) / (length * edge_slope))
            volumes.append(np.full(len(tails), mesh.cell_volume(level)))
        self._slopes, self._volumes = sparse.vstack(slopes), np.concatenate(volumes)

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The value for a nodal function, and its gradient (node,)."""
        slopes = self._slopes @ values
        growth = 1 + slopes**2
        value = float(self._volumes @ np.log(growth)) / 2
        return value, self._slopes.T @ (self._volumes * slopes / growth)


class Variation(Roughness):
    """Σ over the axes of ∫ √(1 + (∂u / s)²) − 1: total variation, rounded off below the slope s."""

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        slopes = self._slopes @ values
        lengths = np.sqrt(1 + slopes**2)
        return float(self._volumes @ (lengths - 1)), self._slopes.T @ (
            self._volumes * slopes / lengths
        )

    def curvature(self, values: np.ndarray) -> np.ndarray:
        """(node,): the diagonal of the quadratic that touches it from above at `values`."""
        return self._slopes.power(2).T @ (self._volumes / np.hypot(1, self._slopes @ values))
