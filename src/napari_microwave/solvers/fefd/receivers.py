"""Receivers on the grid."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from napari_microwave.errors import InputError
from napari_microwave.model.mesh import OVERLAP, Grid
from napari_microwave.model.scene import Scene


@dataclass(frozen=True, eq=False)
class Receivers:
    """Interpolation from grid nodes to points, and its transpose. In open space it is cubic."""

    nodes: np.ndarray  # (node, axis)
    weights: sparse.csr_array | None  # (receiver, node); None if each receiver is its own node
    components: tuple[int, ...]

    @classmethod
    def at(
        cls,
        positions_mm: np.ndarray,
        scene: Scene,
        grid: Grid,
        components: tuple[int, ...] = (0, 1, 2),
    ) -> "Receivers":
        points = scene.to_scaled(positions_mm)[:, : grid.dimensions]
        index, last = np.round(points / grid.step, 4), np.subtract(grid.shape, 1 + 2 * grid.layers)
        outside = ((index < 0) | (index > last)).any(axis=1)
        _refuse(outside, positions_mm, "outside the domain", "Widen it, or correct the positions.")
        if not grid.layers:
            remedy = f"Keep {OVERLAP} mesh steps between them: shrink the region or `sampling_mm`."
            wrong = beside_the_image(positions_mm, scene, grid)
            _refuse(wrong, positions_mm, "in or beside the imaged region", remedy)
        corners, shares = _interpolation(grid, points, order=3 if grid.layers else 1)
        used = shares != 0
        nodes, columns = np.unique(corners[used], axis=0, return_inverse=True)
        if len(nodes) == len(index) == used.sum():
            return cls(corners[used], None, components)
        entries = shares[used].astype(np.float32), (np.nonzero(used)[0], columns.ravel())
        return cls(nodes, sparse.csr_array(entries), components)

    def read(self, field: np.ndarray) -> np.ndarray:
        """(time, 3, node) → (time, component, receiver)."""
        if self.components != (0, 1, 2):
            field = field[:, self.components]
        return field if self.weights is None else _along_last_axis(self.weights, field)

    def spread(self, traces: np.ndarray) -> np.ndarray:
        """The transpose of `read`."""
        if self.weights is not None:
            traces = _along_last_axis(self.weights.T, traces)
        if self.components == (0, 1, 2):
            return traces
        field = np.zeros((len(traces), 3, len(self.nodes)), traces.dtype)
        field[:, self.components] = traces
        return field


def beside_the_image(positions_mm: np.ndarray, scene: Scene, grid: Grid) -> np.ndarray:
    """(receiver,): marks those that would read the interior of Ω_FEM, with Neumann boundaries."""
    points = scene.to_scaled(positions_mm)[:, : grid.dimensions]
    corners, shares = _interpolation(grid, points, order=1)
    inner = corners - grid.inner_start
    in_fem = ((inner > -OVERLAP) & (inner < np.add(grid.inner_shape, 1))).all(axis=2)
    return (in_fem & (shares != 0)).any(axis=1)


def _interpolation(grid: Grid, points: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (point, node, axis) and Lagrange weights (point, node), for scaled points in Ω.

    `order` is 1 or 3. Cubic weights reach one cell past Ω, which only open space has.
    """
    index = np.round(points / grid.step, 4) + grid.layers
    first = np.minimum(index.astype(int), np.subtract(grid.shape, 2 + grid.layers)) - order // 2
    offsets = np.array(list(product(range(order + 1), repeat=grid.dimensions)))
    nodes = first[:, None] + offsets
    if order == 1:
        return nodes, np.prod(1 - np.abs(index[:, None] - nodes), axis=2)
    local, weights = (index - first)[:, None], np.ones(nodes.shape)
    for other in range(order + 1):
        gap = offsets - other
        weights *= np.where(gap == 0, 1, (local - other) / np.where(gap == 0, 1, gap))
    return nodes, weights.prod(axis=2)


def _along_last_axis(matrix: sparse.sparray, array: np.ndarray) -> np.ndarray:
    return (array.reshape(-1, array.shape[-1]) @ matrix.T).reshape(*array.shape[:-1], -1)


def _refuse(wrong: np.ndarray, positions_mm: np.ndarray, where: str, remedy: str) -> None:
    if wrong.any():
        first = tuple(positions_mm[wrong][0].round(1).tolist())
        raise InputError(f"{wrong.sum()} receivers lie {where}, the first at {first} mm. {remedy}")
