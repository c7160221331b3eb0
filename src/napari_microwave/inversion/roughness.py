"""A penalty that removes speckle and spares edges."""

import numpy as np
from scipy import sparse

from napari_microwave.mesh.mesh import Mesh

_EDGE_SLOPE = 40.0  # about 1.5 backgrounds in 4 mm; steeper slopes are penalised ever less


class Roughness:
    """Σ over the axes of ∫ ½ log(1 + (∂u / s)²), where s is the slope that counts as an edge."""

    def __init__(self, mesh: Mesh) -> None:
        nodes = sparse.eye_array(mesh.size, format="csr")
        slopes, volumes = [], []
        for level, axis, tails, heads in mesh.axis_edges():
            length = mesh.grid.step[axis] / 2**level
            slopes.append((nodes[heads] - nodes[tails]) / (length * _EDGE_SLOPE))
            volumes.append(np.full(len(tails), mesh.cell_volume(level)))
        self._slopes, self._volumes = sparse.vstack(slopes), np.concatenate(volumes)

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The value for a nodal function, and its gradient (node,)."""
        slopes = self._slopes @ values
        growth = 1 + slopes**2
        value = float(self._volumes @ np.log(growth)) / 2
        return value, self._slopes.T @ (self._volumes * slopes / growth)
