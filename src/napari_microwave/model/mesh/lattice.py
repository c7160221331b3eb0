"""Operations on the dense node and cell arrays of one level of a Kuhn mesh, in 3D or 2D.

A Kuhn mesh cuts each cell into six tetrahedra round the diagonal (1, 1, 1), or into two triangles.
Halving the step gives a Kuhn mesh again, and each new node is the midpoint of one coarse edge.
"""

from itertools import product

import numpy as np


def corners(dimensions: int) -> tuple[tuple[int, ...], ...]:
    return tuple(product((0, 1), repeat=dimensions))


def neighbours(dimensions: int) -> np.ndarray:
    """(neighbour, axis): the 14 nodes, or 6, that share an edge with a node."""
    ahead = np.array(corners(dimensions)[1:])
    return np.vstack([ahead, -ahead])


def alternate(dimensions: int, first: tuple[int, ...] | None = None) -> tuple[slice, ...]:
    """The index of every other entry along each axis: by default, the coarser level's nodes."""
    return tuple(slice(start, None, 2) for start in first or (0,) * dimensions)


def trimmed(array: np.ndarray, before: int, after: int) -> np.ndarray:
    """A view without so many entries at the two ends of every axis."""
    return array[tuple(slice(before, max(n - after, 0)) for n in array.shape)]


def _over_corners(mask: np.ndarray, combine: np.ufunc) -> np.ndarray:
    for axis in range(mask.ndim):
        whole = (slice(None),) * axis
        mask = combine(mask[*whole, 1:], mask[*whole, :-1])
    return mask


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


def grown_nodes(nodes: np.ndarray, layers: int) -> np.ndarray:
    for _ in range(layers):
        nodes = nodes_touching(cells_touching(nodes))
    return nodes


def closed_cells(cells: np.ndarray) -> np.ndarray:
    """`cells` with gaps of up to two cells filled."""
    return ~trimmed(grown_cells(~grown_cells(np.pad(cells, 1), 1), 1), 1, 1)


def with_neighbours(nodes: np.ndarray) -> np.ndarray:
    """`nodes` and every node that shares an edge with one of them."""
    grown = _over_corners(np.pad(nodes, 1), np.logical_or)
    return trimmed(grown, 1, 0) | trimmed(grown, 0, 1)


def children(cells: np.ndarray) -> np.ndarray:
    for axis in range(cells.ndim):
        cells = cells.repeat(2, axis)
    return cells


def parents(cells: np.ndarray) -> np.ndarray:
    return np.logical_or.reduce([cells[alternate(cells.ndim, c)] for c in corners(cells.ndim)])


def edge_ends(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two coarse nodes whose midpoint is each fine node. Indices are (node, axis)."""
    return index // 2, (index + 1) // 2


def prolonged(values: np.ndarray) -> np.ndarray:
    """The same piecewise linear function on the lattice of half the step."""
    fine = np.empty([2 * n - 1 for n in values.shape], values.dtype)
    for corner in corners(values.ndim):
        tails = tuple(slice(n - c) for n, c in zip(values.shape, corner, strict=True))
        heads = tuple(slice(c, None) for c in corner)
        fine[alternate(values.ndim, corner)] = 0.5 * (values[tails] + values[heads])
    return fine
