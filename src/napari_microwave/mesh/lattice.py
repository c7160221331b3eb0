"""Operations on the dense node and cell arrays of one level of a Kuhn mesh.

A Kuhn mesh cuts each cell into six tetrahedra round the diagonal (1, 1, 1). Halving the step gives
a Kuhn mesh again, and each new node is the midpoint of one coarse edge.
"""

from itertools import product

import numpy as np

CORNERS = tuple(product((0, 1), repeat=3))
NEIGHBOURS = (*CORNERS[1:], *((-i, -j, -k) for i, j, k in CORNERS[1:]))
"""The 14 nodes that share an edge with a node."""


def corner_view(nodes: np.ndarray, corner: tuple[int, ...]) -> np.ndarray:
    """For each cell, the entry of `nodes` at one of its corners."""
    return nodes[tuple(slice(c, n - 1 + c) for c, n in zip(corner, nodes.shape, strict=True))]


def _over_corners(mask: np.ndarray, combine: np.ufunc) -> np.ndarray:
    mask = combine(mask[1:], mask[:-1])
    mask = combine(mask[:, 1:], mask[:, :-1])
    return combine(mask[:, :, 1:], mask[:, :, :-1])


def cells_touching(nodes: np.ndarray) -> np.ndarray:
    return _over_corners(nodes, np.logical_or)


def nodes_touching(cells: np.ndarray) -> np.ndarray:
    return _over_corners(np.pad(cells, 1), np.logical_or)


def nodes_inside(cells: np.ndarray) -> np.ndarray:
    return _over_corners(np.pad(cells, 1), np.logical_and)


def grown_cells(cells: np.ndarray, layers: int) -> np.ndarray:
    for _ in range(layers):
        cells = cells_touching(nodes_touching(cells))
    return cells


def closed_cells(cells: np.ndarray) -> np.ndarray:
    """`cells` with gaps of up to two cells filled."""
    return ~grown_cells(~grown_cells(np.pad(cells, 1), 1), 1)[1:-1, 1:-1, 1:-1]


def with_neighbours(nodes: np.ndarray) -> np.ndarray:
    """`nodes` and every node that shares an edge with one of them."""
    grown = _over_corners(np.pad(nodes, 1), np.logical_or)
    return grown[1:, 1:, 1:] | grown[:-1, :-1, :-1]


def children(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(2, 0).repeat(2, 1).repeat(2, 2)


def parents(cells: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce([cells[i::2, j::2, k::2] for i, j, k in CORNERS])


def edge_ends(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two coarse nodes whose midpoint is each fine node. Indices are (node, axis)."""
    return index // 2, (index + 1) // 2


def prolonged(values: np.ndarray) -> np.ndarray:
    """The same piecewise linear function on the lattice of half the step."""
    fine = np.empty([2 * n - 1 for n in values.shape], values.dtype)
    for i, j, k in CORNERS:
        nx, ny, nz = np.subtract(values.shape, (i, j, k))
        fine[i::2, j::2, k::2] = 0.5 * (values[:nx, :ny, :nz] + values[i:, j:, k:])
    return fine
