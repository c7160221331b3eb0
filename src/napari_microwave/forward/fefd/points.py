"""Points between the nodes of the grid: how they are read, and by the same weights driven."""

from itertools import product

import numpy as np

from napari_microwave.model.mesh.grid import Grid


def interpolation(grid: Grid, points: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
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
