"""The stencils of the nodes on an interface, one for each way to split the cells round a node.

Such a node's basis function is a sum of fine ones: its hat, less the nodes inside the finer level.
So its stencil is that sum of plain fine stencils, in which a hanging node stands for its edge.
"""

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_microwave.model import mesh as lattice
from napari_microwave.solvers.backend import LANES, aligned_zeros
from napari_microwave.solvers.fefd.kernels.tables import PACKED_E, PACKED_W

_AXIS_PAIRS = [(a, a) for a in range(3)] + list(combinations(range(3), 2))  # as `scheme.Weights`


class InterfaceStencils(NamedTuple):
    """A pattern has a bit for each cell round the node, in the order of `lattice.corners`."""

    starts: np.ndarray  # (pattern + 1,): its first row; each has an even number
    is_fine: np.ndarray  # (row,) bool: whether the node read is one of the finer level
    offsets: np.ndarray  # (row, axis): to that node, in the steps of its level
    factors: np.ndarray  # (row, weight): of the finer level's `scheme.Weights`


def _plain_stencils(dimensions: int) -> np.ndarray:
    """(weight, *offsets): ∂aa and 6 ∂ab at unit step, as `scheme.grad_div` has them."""
    stencils = np.zeros((len(_AXIS_PAIRS), 3, 3, 3))
    for stencil, axes in zip(stencils, _AXIS_PAIRS, strict=True):
        a, b = np.eye(3, dtype=int)[list(axes)]
        c = 1 - a - b
        mixed = [(a + b, 2), (a, -2), (b, -2), (c, 1), (a + c, -1), (b + c, -1), (a + b + c, 1)]
        for offset, factor in [(a, 1)] if axes[0] == axes[1] else mixed:
            stencil[*(1 + offset)] = stencil[*(1 - offset)] = factor
        stencil[1, 1, 1] = -stencil.sum()
    return stencils if dimensions == 3 else stencils.sum(axis=2)


@cache
def interface_stencils(dimensions: int) -> InterfaceStencils:
    plain, centre = _plain_stencils(dimensions), np.zeros((3,) * dimensions)
    centre[(1,) * dimensions] = 1
    fine, coarse = (np.array(list(product(range(n), repeat=dimensions))) for n in (5, 3))
    means = sum((ends[:, None] == coarse).all(axis=2) / 2 for ends in lattice.edge_ends(fine))
    counts, places, factors = [0], [], []
    for pattern in range(2 ** (2**dimensions)):
        split = (pattern >> np.arange(2**dimensions) & 1).astype(bool).reshape((2,) * dimensions)
        # A node at the edge of these cells may still hang. It is then read as a ghost.
        inside = ~lattice.nodes_touching(lattice.children(~split))
        hat = lattice.prolonged(centre) * ~inside
        hat /= max(hat.sum(), 1)
        summed = np.array([ndimage.convolve(hat, s, mode="constant").ravel() for s in plain])
        rows = np.hstack([summed * inside.ravel(), (summed * ~inside.ravel()) @ means]).T
        used = np.flatnonzero(np.abs(rows).max(axis=1) > 1e-9)
        spare = len(used) % 2
        places.append(np.append(used, used[:spare]))
        factors.append(np.pad(rows[used], ((0, spare), (0, 0))))
        counts.append(len(used) + spare)
    read = np.concatenate(places)
    offsets = np.vstack([fine - 2, coarse - 1])[read]
    return InterfaceStencils(np.cumsum(counts), read < len(fine), offsets, np.vstack(factors))


def packed_weights(dimensions: int, coarse_weights: np.ndarray) -> np.ndarray:
    """`Fine.interface_stencils`, from the `scheme.Weights` of level 0."""
    terms = interface_stencils(dimensions).factors * (4 * coarse_weights)
    weights = aligned_zeros(len(terms), 3, LANES)
    for (a, b), term in zip(_AXIS_PAIRS, terms.T, strict=True):
        weights[:, a, PACKED_W + b] = weights[:, b, PACKED_W + a] = term
    for a in range(3):
        weights[:, a, PACKED_E + a] = terms[:, :3].sum(axis=1)
    return weights
