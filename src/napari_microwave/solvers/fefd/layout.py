"""Where each node of a mesh lies in the kernels' arrays, and the stencils where two levels meet.

The coarse grid takes the first slots, row by row. The nodes in and round the refined region follow,
level by level, packed into vectors.

A level *owns* the nodes inside its cells that no finer level covers. Those on the *interface* of a
finer level have stencils of their own. The others take the plain one, which also reads *ghosts*:
the hanging nodes round the level, each the mean over its coarse edge. Level 0 owns the interface
and its neighbours, and imports the next layer from the coarse grid.

Each level k has two *tiers* of vectors. Tier 2k + 1 holds the interface of the finer level and its
neighbours, and tier 2k the rest. So a substep of level k reaches the tiers from 2k − 1 on.
"""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, pairwise, product
from math import prod
from typing import Any

import numpy as np
from scipy import ndimage

from napari_microwave.model import mesh as lattice
from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.solvers.backend import LANES, aligned_zeros, whole_vectors
from napari_microwave.solvers.fefd.fine import PACKED_W, Layout
from napari_microwave.solvers.fefd.scheme import ORIGIN

_ROW_OFFSETS = np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1], [0] * 7]).T  # as `Rows`
_AXIS_PAIRS = [(0, 0), (1, 1), (2, 2), *combinations(range(3), 2)]  # as the stencil weights
_WINDOW_MARGIN = 3  # coarse cells: the interface's neighbours, theirs, and one to spare
_SHELL = 4  # cells inside an interface that are viscous; the waves that grow are up to three long
_CHUNK = 1024  # slots that stay in cache while they are stepped and packed


# The coarse grid


def on_kernel_axes(values: Sequence[Any], across: Any) -> tuple[Any, ...]:
    """One value for each axis of a grid, as the kernels' three.

    A 2D grid lies along their first and last, so that it fills vectors. `across` is for the other.
    """
    return values[0], values[1] if len(values) == 3 else across, values[-1]


def kernel_axes(grid: Grid) -> list[int]:
    """The kernels' axis for x, y and z, and the other way round."""
    return [0, 1, 2] if grid.dimensions == 3 else [0, 2, 1]


def row_pitch(grid: Grid) -> int:
    """The slots of a row: its nodes, a mirror image past each end, and padding."""
    return whole_vectors(grid.shape[-1] + 2)


def coarse_size(grid: Grid) -> int:
    """The slots that the coarse grid takes."""
    return _padded(prod(grid.shape[:-1]) * row_pitch(grid))


def _padded(slots: int) -> int:
    """With room to read past both ends, and such that different arrays use different cache sets."""
    return whole_vectors(slots + ORIGIN + LANES, 1024) + 80


# The stencils of an interface


@cache
def _interface_stencils(dimensions: int) -> tuple[np.ndarray, ...]:
    """The stencil of an interface node, for each pattern of split cells round it.

    Such a node's basis function is a sum of fine ones: its hat, less the nodes inside the finer
    level. So its stencil is that sum of plain fine stencils, in which a hanging node stands for
    its edge. A pattern has a bit for each cell, in the order of `lattice.corners`.

    Returns each pattern's first row, and for each row: whether the node that it reads is of the
    finer level, the offset (row, axis) in that node's steps, and the factors (row, 6) of the finer
    level's stencil weights.
    """
    plain, centre = np.zeros((6, 3, 3, 3)), np.pad(np.ones((1,) * dimensions), 1)
    for stencil, axes in zip(plain, _AXIS_PAIRS, strict=True):  # ∂aa and 6 ∂ab, as in `grad_div`
        a, b = np.eye(3, dtype=int)[list(axes)]
        c = 1 - a - b
        mixed = [(a + b, 2), (a, -2), (b, -2), (c, 1), (a + c, -1), (b + c, -1), (a + b + c, 1)]
        for offset, factor in [(a, 1)] if axes[0] == axes[1] else mixed:
            stencil[*(1 + offset)] = stencil[*(1 - offset)] = factor
        stencil[1, 1, 1] = -stencil.sum()
    plain = plain if dimensions == 3 else plain.sum(axis=2)

    fine, coarse = (np.argwhere(np.ones((n,) * dimensions)) for n in (5, 3))
    means = sum((ends[:, None] == coarse).all(axis=2) / 2 for ends in lattice.edge_ends(fine))
    nodes, factors = [], []
    for bits in product((True, False), repeat=2**dimensions):
        whole = np.reshape(bits[::-1], (2,) * dimensions)
        # A node at the edge of these cells may still hang. It is then read as a ghost.
        inside = ~lattice.nodes_touching(lattice.children(whole))
        hat = lattice.prolonged(centre) * ~inside
        hat /= max(hat.sum(), 1)
        summed = np.array([ndimage.convolve(hat, s, mode="constant").ravel() for s in plain])
        rows = np.hstack([summed * inside.ravel(), (summed * ~inside.ravel()) @ means]).T
        used = np.flatnonzero(np.abs(rows).max(axis=1) > 1e-9)
        spare = len(used) % 2  # the kernel takes the rows in pairs
        nodes.append(np.append(used, used[:spare]))
        factors.append(np.pad(rows[used], ((0, spare), (0, 0))))
    read = np.concatenate(nodes)
    offsets = np.vstack([fine - 2, coarse - 1])[read]
    return _starts(nodes), read < len(fine), offsets, np.vstack(factors)


def packed_stencils(dimensions: int, coarse_weights: np.ndarray) -> np.ndarray:
    """`Fine.stencils`: the Laplacian in the lanes of E, and grad div in those of W."""
    terms = _interface_stencils(dimensions)[-1] * (4 * coarse_weights)
    weights = aligned_zeros(len(terms), 3, LANES)
    for (a, b), term in zip(_AXIS_PAIRS, terms.T, strict=True):
        weights[:, a, PACKED_W + b] = weights[:, b, PACKED_W + a] = term
        weights[:, a, a] = terms[:, :3].sum(axis=1)
    return weights


# The refined region


def _vectors_holding(nodes: np.ndarray) -> np.ndarray:
    """Cuts the rows of a mask into vectors, and marks those with a marked node."""
    return np.logical_or.reduceat(nodes, range(0, nodes.shape[-1], LANES), axis=-1)


class _Level:
    """One level of the mesh, as masks on its lattice over a window round the refined region.

    `split` marks cells, and the other masks nodes. The rows are cut into vectors, and those that
    hold a stored node get slots, from `first` to `stop`. All others share one vector of zeros.
    """

    def __init__(self, split: np.ndarray, coarser: "_Level | None", zeros: int) -> None:
        uncovered = ~lattice.nodes_inside(split)
        self.split, self.interface = split, lattice.nodes_touching(split) & uncovered
        near = lattice.with_neighbours(self.interface) & uncovered
        if coarser is None:
            self.owned, self.shell, self.first = near, self.interface, zeros + 2 * LANES
            self.stored = stepped = lattice.with_neighbours(near) & uncovered
        else:
            cells, outer = lattice.children(coarser.split), np.zeros_like(near)
            outer[lattice.alternate(outer.ndim)] = coarser.interface
            self.owned = stepped = lattice.nodes_inside(cells) & uncovered
            self.stored, self.first = lattice.nodes_touching(cells) & uncovered, coarser.stop
            self.shell = lattice.grown_nodes(outer, _SHELL) | lattice.grown_nodes(self.interface, 1)

        stored, near = _vectors_holding(self.stored), _vectors_holding(near & self.owned)
        self.stop: int = self.first + LANES * stored.sum()
        self._vector_slots = np.full(stored.shape, zeros)
        self._vector_slots[stored] = np.arange(self.first, self.stop, LANES)
        self.tiers = self._rows(_vectors_holding(stepped) & ~near), self._rows(near)

    def slots(self, index: np.ndarray) -> np.ndarray:
        """Those of the stored nodes at `index` (node, axis)."""
        vector, lane = np.divmod(index[:, -1], LANES)
        return self._vector_slots[*index.T[:-1], vector] + lane

    def ghosts(self, coarser: "_Level") -> np.ndarray:
        """(ghost, 3): the slots of the two ends of its coarse edge, and its own."""
        index = np.argwhere(self.stored & ~self.owned)
        return _beside(*map(coarser.slots, lattice.edge_ends(index)), self.slots(index))

    def interface_terms(self, finer: "_Level") -> tuple[np.ndarray, ...]:
        """Each interface node's slot, first row of the stencils and count; then the slots read."""
        index = np.argwhere(self.interface)
        starts, is_fine, offsets, _ = _interface_stencils(self.split.ndim)
        corners = enumerate(lattice.corners(self.split.ndim))
        patterns = sum(2**bit * self.split[*(index + corner - 1).T] for bit, corner in corners)
        firsts, counts = starts[patterns], np.diff(starts)[patterns]
        rows = np.arange(counts.sum()) + np.repeat(firsts + counts - np.cumsum(counts), counts)
        nodes, fine, slots = index.repeat(counts, axis=0), is_fine[rows], np.empty_like(rows)
        slots[fine] = finer.slots(2 * nodes[fine] + offsets[rows[fine]])
        slots[~fine] = self.slots(nodes[~fine] + offsets[rows[~fine]])
        return self.slots(index), firsts, counts, slots

    def _rows(self, vectors: np.ndarray) -> np.ndarray:
        """(vector, 7): the `Rows` of those that are marked."""
        offsets = _ROW_OFFSETS if vectors.ndim == 3 else _ROW_OFFSETS[:, ::2]
        return self._vector_slots[*(np.argwhere(vectors) + offsets[:, None]).T]


def _levels(mesh: Mesh) -> tuple[list[_Level], Any]:
    """The levels of a mesh, and the first coarse cell of their window. Unrefined, it has none."""
    if not mesh.depth:
        return [], None
    cells, levels = np.argwhere(mesh.splits[0]), list[_Level]()
    lower, upper = cells.min(axis=0), cells.max(axis=0) + 1
    for level, split in enumerate([*mesh.splits, np.zeros_like(mesh.cells(mesh.depth))]):
        window = np.pad(split[*map(slice, lower << level, upper << level)], _WINDOW_MARGIN << level)
        levels.append(_Level(window, levels[-1] if level else None, coarse_size(mesh.grid) + LANES))
    return levels, lower - _WINDOW_MARGIN


def _joined(parts: list[np.ndarray], *columns: int) -> np.ndarray:
    """One table of int32, which may be empty."""
    return np.concatenate([np.empty((0, *columns), int), *parts], dtype=np.int32)


def _starts(parts: list[np.ndarray]) -> np.ndarray:
    """Where each part begins once they are joined, and where the last ends."""
    return np.cumsum([0, *map(len, parts)])


def _beside(*columns: Any) -> np.ndarray:
    """The table of these columns, of which any may be one number."""
    return np.column_stack(np.broadcast_arrays(*columns))


def fine_layout(mesh: Mesh) -> Layout:
    """The update tables of a mesh's refined region. They are empty if it has none."""
    grid, coarse, (levels, corner) = mesh.grid, coarse_size(mesh.grid), _levels(mesh)
    size = _padded(levels[-1].stop) if levels else coarse
    tiers = [tier for level in levels for tier in level.tiers]
    vectors, tier_starts = _joined(tiers, 7), _starts(tiers)

    # The interfaces. Each slot has a place in `Fine.forces`.
    places, lanes = np.zeros(size, np.int32), np.arange(LANES)
    places[vectors[:, :1] + lanes] = 6 * LANES * np.arange(len(vectors))[:, None] + lanes
    interfaces, terms = [], list[np.ndarray]()
    for number, (level, finer) in enumerate(pairwise(levels)):
        slots, stencils, counts, read = level.interface_terms(finer)
        firsts = _starts(terms)[-1] + np.cumsum(counts) - counts
        interfaces.append(_beside(places[slots], stencils, firsts, counts, 4**number))
        terms.append(read)

    # They and the ghosts read packed copies. From here on, places are in `Fine.packed_values`.
    packed = np.flatnonzero(np.bincount(_joined(terms)))
    places[packed] = LANES * np.arange(len(packed))
    ghosts = _joined([finer.ghosts(level) for level, finer in pairwise(levels)], 3)
    ghosts[:, :2] = places[ghosts[:, :2]]

    chunks = []
    for number, level in enumerate(levels):
        edges = np.append(np.arange(level.first, level.stop, _CHUNK), level.stop)
        tables = *(tier[:, 0] for tier in level.tiers), ghosts[:, 2], packed
        cuts = _beside(*(table.searchsorted(edges) for table in tables))
        cuts[:, :2] += tier_starts[2 * number : 2 * number + 2]
        chunks.append(cuts)

    # How the owned nodes relate to the mesh's unknowns, and to the coarse grid. Each node
    # starts with its slot in that grid, and a level that owns it writes its own over that.
    owners = np.resize(
        np.arange(ORIGIN, coarse, dtype=np.int32), (*grid.shape[:-1], row_pitch(grid))
    )
    kinds, node_slots = np.zeros(size, np.int8), np.resize(owners[grid.inner], mesh.size)
    imports, exports = [], []
    for number, level in enumerate(levels):
        index, owned = np.argwhere(level.owned), level.owned
        slots, index = level.slots(index), index + (corner << number)
        kinds[slots] = 1 + level.shell[owned] + level.interface[owned] * (2 if number else 1)
        free = ((index >= 0) & (index < mesh.lattice_shape(number))).all(axis=1)
        node_slots[mesh.numbers(index[free], number)] = slots[free]
        shared = ~(index % 2**number).any(axis=1)
        on_grid = (index[shared] >> number) + grid.inner_start
        if number == 0:
            rim = np.argwhere(level.stored & ~owned)
            imports = [_beside(level.slots(rim), owners[*(rim + corner + grid.inner_start).T])]
            exports = [_beside(owners[*on_grid.T], slots)]
        owners[*on_grid.T] = slots[shared]

    return Layout(
        vectors=vectors,
        tiers=tier_starts,
        chunks=_joined(chunks, 4),
        chunk_starts=_starts(chunks),
        packed=_joined([packed]),
        ghosts=ghosts,
        interface=_joined(interfaces, 5),
        interface_starts=_starts(interfaces),
        terms=places[_joined(terms)],
        imports=_joined(imports, 2),
        exports=_joined(exports, 2),
        kinds=kinds[coarse:],
        owners=owners,
        node_slots=node_slots,
    )
