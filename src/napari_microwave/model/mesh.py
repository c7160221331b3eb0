"""The image's mesh: a regular grid whose cells are cut into tetrahedra, and refined locally.

A Kuhn mesh cuts each cell into six tetrahedra round its diagonal (1, 1, 1), or into two triangles.
Halving the step gives a Kuhn mesh again, and each new node is the midpoint of one coarse edge. So
a level of refinement needs no list of elements: it is a boolean array on a lattice. Lengths are in
scaled units, and Ω, Ω_FEM and Ω_IN are the domains of Beilina and Lindström (2022).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import permutations, product
from math import prod

import numpy as np

OVERLAP = 2
"""Cells of Ω_OUT round Ω_IN. They belong to both schemes, are empty, and are never refined."""

MIN_MARGIN = OVERLAP + 2
"""The fewest cells between Ω_IN and the end of a grid that may be refined."""

BUFFER = 2
"""Cells of a level that surround the next finer one. Local time stepping reaches into them."""


@dataclass(frozen=True)
class Grid:
    """The coarse grid that finite differences and finite elements share, with the box Ω_IN in it.

    Its nodes lie `step` apart along three axes, or two. In open space it runs on for `layers` cells
    past each side of Ω, and all but the first of those absorb.
    """

    shape: tuple[int, ...]
    step: tuple[float, ...]
    inner_start: tuple[int, ...]
    inner_shape: tuple[int, ...]
    layers: int = 0

    def __post_init__(self) -> None:
        for nodes, start, inner in zip(self.shape, self.inner_start, self.inner_shape, strict=True):
            if inner < 2 or min(start, nodes - start - inner) < OVERLAP:
                raise ValueError(f"Ω_IN needs one cell, and {OVERLAP} more on each side: {self}")

    @cached_property
    def dimensions(self) -> int:
        return len(self.shape)

    @property
    def inner_offset(self) -> tuple[int, ...]:
        """The cells from the origin of Ω to Ω_IN."""
        return tuple(start - self.layers for start in self.inner_start)

    @property
    def inner(self) -> tuple[slice, ...]:
        """The index that cuts Ω_IN out of an array of `shape`."""
        return tuple(
            slice(start, start + n)
            for start, n in zip(self.inner_start, self.inner_shape, strict=True)
        )

    @property
    def fem_shape(self) -> tuple[int, ...]:
        """The nodes of Ω_FEM along each axis."""
        return tuple(n + 2 * OVERLAP for n in self.inner_shape)

    @property
    def cell_volume(self) -> float:
        return prod(self.step)

    def halved(self) -> "Grid":
        """The grid of the same boxes at half the step."""
        return Grid(
            tuple(2 * n - 1 for n in self.shape),
            tuple(h / 2 for h in self.step),
            tuple(2 * start for start in self.inner_start),
            tuple(2 * n - 1 for n in self.inner_shape),
            2 * self.layers,
        )


def corners(dimensions: int) -> tuple[tuple[int, ...], ...]:
    """The offsets of a cell's corners from its first node."""
    return tuple(product((0, 1), repeat=dimensions))


def alternate(dimensions: int, first: tuple[int, ...] | None = None) -> tuple[slice, ...]:
    """The index of every other entry along each axis: by default, the coarser level's nodes."""
    return tuple(slice(start, None, 2) for start in first or (0,) * dimensions)


def trimmed(array: np.ndarray, before: int, after: int) -> np.ndarray:
    """A view without so many entries at the two ends of every axis."""
    return array[tuple(slice(before, max(n - after, 0)) for n in array.shape)]


def _over_corners(mask: np.ndarray, combine: np.ufunc) -> np.ndarray:
    """A mask combined over each block of 2 × 2 × 2 entries. It is one shorter along each axis."""
    for axis in range(mask.ndim):
        whole = (slice(None),) * axis
        mask = combine(mask[*whole, 1:], mask[*whole, :-1])
    return mask


def cells_touching(nodes: np.ndarray) -> np.ndarray:
    """The mask of the cells that have a marked node as a corner."""
    return _over_corners(nodes, np.logical_or)


def nodes_touching(cells: np.ndarray) -> np.ndarray:
    """The mask of the nodes that are a corner of a marked cell."""
    return _over_corners(np.pad(cells, 1), np.logical_or)


def nodes_inside(cells: np.ndarray) -> np.ndarray:
    """The mask of the nodes that lie among marked cells only."""
    return _over_corners(np.pad(cells, 1), np.logical_and)


def grown_nodes(nodes: np.ndarray, layers: int) -> np.ndarray:
    """A mask, dilated by so many layers. It serves for cells too, whose centres form a lattice."""
    for _ in range(layers):
        nodes = nodes_touching(cells_touching(nodes))
    return nodes


def closed_cells(cells: np.ndarray) -> np.ndarray:
    """A mask of cells with its gaps of up to two cells filled: a morphological closing."""
    return ~trimmed(grown_nodes(~grown_nodes(np.pad(cells, 1), 1), 1), 1, 1)


def with_neighbours(nodes: np.ndarray) -> np.ndarray:
    """A mask of nodes, with every node added that shares an edge with one of them."""
    grown = _over_corners(np.pad(nodes, 1), np.logical_or)
    return trimmed(grown, 1, 0) | trimmed(grown, 0, 1)


def children(cells: np.ndarray) -> np.ndarray:
    """A mask of cells on the lattice of half the step: each entry twice along every axis."""
    for axis in reversed(range(cells.ndim)):  # the last is the slowest, so while the array is small
        cells = cells.repeat(2, axis)
    return cells


def parents(cells: np.ndarray) -> np.ndarray:
    """The mask of the cells of twice the step that hold a marked one."""
    return np.logical_or.reduce([cells[alternate(cells.ndim, c)] for c in corners(cells.ndim)])


def edge_ends(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two coarse nodes whose midpoint is each fine node. Indices are (node, axis)."""
    return index // 2, (index + 1) // 2


def prolonged(values: np.ndarray) -> np.ndarray:
    """The same piecewise linear function on the lattice of half the step."""
    ends = children(values)  # entries i and i + 1 are those at the `edge_ends` of fine node i
    return 0.5 * (trimmed(ends, 0, 1) + trimmed(ends, 1, 0))


@dataclass(frozen=True, eq=False)
class Mesh:
    """A Kuhn mesh of Ω_FEM whose cells in Ω_IN may be split 1 → 8 (1 → 4 in 2D), repeatedly.

    `splits[level]` marks the split cells of that level, on the lattice that covers Ω_IN at the step
    h / 2**level. A node on a coarse-fine interface hangs: its value is the mean over its coarse
    edge, which keeps functions continuous.

    A nodal function is an array (size,) over the free nodes of Ω_IN: the coarse ones in C order,
    then those that each level adds.
    """

    grid: Grid
    splits: tuple[np.ndarray, ...] = ()

    @property
    def depth(self) -> int:
        return len(self.splits)

    @property
    def _older(self) -> tuple[slice, ...]:
        """The index of the nodes that a lattice shares with the next coarser one."""
        return alternate(self.grid.dimensions)

    def cell_volume(self, level: int) -> float:
        return self.grid.cell_volume / 2 ** (self.grid.dimensions * level)

    def lattice_shape(self, level: int) -> tuple[int, ...]:
        """The nodes along each axis that cover Ω_IN at the step of `level`."""
        return tuple((n - 1) * 2**level + 1 for n in self.grid.inner_shape)

    def cells(self, level: int) -> np.ndarray:
        """Marks the cells of `level` that exist, split or not."""
        if level == 0:
            return np.ones(np.subtract(self.grid.inner_shape, 1), bool)
        return children(self.splits[level - 1])

    def leaves(self, level: int) -> np.ndarray:
        """Marks the cells of `level` that hold tetrahedra."""
        cells = self.cells(level)
        return cells & ~self.splits[level] if level < self.depth else cells

    @cached_property
    def _added_keys(self) -> list[np.ndarray]:
        """For each level, the flat lattice indices of the free nodes that it adds."""
        keys = [np.arange(prod(self.grid.inner_shape))]
        for level in range(1, self.depth + 1):
            added = nodes_inside(self.cells(level))
            added[self._older] = False
            keys.append(np.flatnonzero(added))
        return keys

    @cached_property
    def _first_node(self) -> np.ndarray:
        """The number of each level's first node, and last that of all nodes."""
        return np.cumsum([0, *map(len, self._added_keys)])

    @property
    def size(self) -> int:
        """The number of free nodes, which is the length of a nodal function."""
        return int(self._first_node[-1])

    @cached_property
    def node_count(self) -> int:
        """The number of all nodes of Ω_FEM, hanging ones included. The paper's tables give it."""
        count = prod(self.grid.fem_shape)
        for level in range(1, self.depth + 1):
            touched = nodes_touching(self.cells(level))
            count += int(np.count_nonzero(touched) - np.count_nonzero(touched[self._older]))
        return count

    def added_by(self, level: int) -> tuple[slice, np.ndarray]:
        """The nodes that `level` adds: their numbers, and lattice indices (node, axis)."""
        index = np.unravel_index(self._added_keys[level], self.lattice_shape(level))
        return slice(*self._first_node[level : level + 2]), np.column_stack(index)

    def numbers(self, index: np.ndarray, level: int) -> np.ndarray:
        """The numbers of the free nodes at `index` (node, axis) on the lattice of `level`."""
        keys = np.ravel_multi_index(tuple(index.T), self.lattice_shape(level))
        if level == 0:
            return keys
        numbers = self._first_node[level] + np.searchsorted(self._added_keys[level], keys)
        older = (reduce(np.bitwise_or, index.T) & 1) == 0
        numbers[older] = self.numbers(index[older] // 2, level - 1)
        return numbers

    @cached_property
    def points(self) -> np.ndarray:
        """(size, axis): positions from the origin of Ω."""
        cells = [self.added_by(level)[1] / 2**level for level in range(self.depth + 1)]
        return (np.concatenate(cells) + self.grid.inner_offset) * self.grid.step

    @cached_property
    def mass(self) -> np.ndarray:
        """(size,): the lumped mass, which is the integral of each basis function."""
        mass = np.full(self.size, self.grid.cell_volume)
        for level in range(1, self.depth + 1):
            added, index = self.added_by(level)
            mass[added] = volume = self.cell_volume(level)
            for end in edge_ends(index):
                mass -= volume / 2 * np.bincount(self.numbers(end, level - 1), minlength=self.size)
        return mass

    @property
    def local_step(self) -> np.ndarray:
        """(size,): the mesh function h at each node."""
        return np.cbrt(self.mass) if self.grid.dimensions == 3 else np.sqrt(self.mass)

    def axis_edges(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Unsplit edges along an axis between free nodes: level, axis, and both ends (edge,)."""
        free = self._masks(np.ones(self.size, bool))
        for level, nodes in enumerate(free):
            for axis, along in enumerate(np.eye(self.grid.dimensions, dtype=int)):
                tails = np.argwhere(np.delete(nodes, -1, axis) & np.delete(nodes, 0, axis))
                if level < self.depth:
                    tails = tails[~free[level + 1][*(2 * tails + along).T]]
                yield level, axis, self.numbers(tails, level), self.numbers(tails + along, level)

    def on_lattice(self, values: np.ndarray, level: int) -> np.ndarray:
        """A nodal function at every point of the lattice of `level` over Ω_IN."""
        coarse, *added = np.split(values, self._first_node[1:])
        dense = coarse.reshape(self.grid.inner_shape)
        for coarser in range(level):
            dense = prolonged(dense)
            if coarser < self.depth:
                dense.ravel()[self._added_keys[coarser + 1]] = added[coarser]
        return dense

    def _masks(self, marked: np.ndarray) -> list[np.ndarray]:
        """A mask of the free nodes (size,), on the lattice of each level."""
        masks = [np.zeros(self.lattice_shape(level), bool) for level in range(self.depth + 1)]
        for level, added in enumerate(np.split(marked, self._first_node[1:-1])):
            masks[level].ravel()[self._added_keys[level]] = added
            if level:
                masks[level][self._older] = masks[level - 1]
        return masks

    def transfer(self, values: np.ndarray, target: "Mesh") -> np.ndarray:
        """A nodal function at the nodes of another mesh on the same grid."""
        return np.concatenate(
            [
                self.on_lattice(values, level)[*target.added_by(level)[1].T]
                for level in range(target.depth + 1)
            ]
        )

    def refined(self, marked: np.ndarray) -> "Mesh":
        """The mesh with every cell at a marked node (size,) split once.

        Gaps of one or two cells are split too, since an interface costs more than they do.
        """
        splits = [
            closed_cells(cells_touching(at_nodes)) & self.cells(level)
            for level, at_nodes in enumerate(self._masks(marked))
        ]
        for split, earlier in zip(splits, self.splits, strict=False):
            split |= earlier
        return Mesh(self.grid, _nested(splits))


def _nested(splits: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Surrounds each level by BUFFER cells of the coarser one, all within Ω_IN."""
    for level in range(len(splits) - 1, 0, -1):
        margin = BUFFER * (2**level - 1)
        kept = np.zeros_like(splits[level])
        trimmed(kept, margin, margin)[...] = True
        splits[level] &= kept
        splits[level - 1] |= parents(grown_nodes(splits[level], BUFFER))
    return tuple(split for split in splits if split.any())


@dataclass(frozen=True, eq=False)
class Tetrahedra:
    """A mesh as explicit points and tetrahedra (triangles in 2D), for export and for drawing.

    It covers all of Ω_FEM, hanging nodes included.
    """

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
        result[inside] = dense[*self.index[inside].T]
        return result


def _kuhn_corners(dimensions: int) -> np.ndarray:
    """(tetrahedron, corner, axis): the corners of the tetrahedra of a unit cell."""
    # Each is a path from the first corner to the last, with one step along each axis.
    steps = np.array(list(permutations(np.eye(dimensions, dtype=int))))
    paths = np.insert(steps.cumsum(axis=1), 0, 0, axis=1)
    mirrored = np.linalg.det(steps) < 0
    paths[mirrored, -2:] = np.flip(paths[mirrored, -2:], axis=1)
    return paths


def tetrahedra(mesh: Mesh) -> Tetrahedra:
    """The explicit points and elements of a mesh."""
    margin = OVERLAP * 2**mesh.depth
    shape = np.add(mesh.lattice_shape(mesh.depth), 2 * margin)
    dimensions = mesh.grid.dimensions
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    keys = []
    for level in range(mesh.depth + 1):
        leaves = np.pad(mesh.leaves(level), OVERLAP * 2**level, constant_values=level == 0)
        first = np.argwhere(leaves) @ strides
        vertices = first[:, None, None] + _kuhn_corners(dimensions) @ strides
        keys.append(vertices.reshape(-1, dimensions + 1) * 2 ** (mesh.depth - level))
    used, cells = np.unique(np.concatenate(keys), return_inverse=True)
    return Tetrahedra(
        mesh,
        index=np.column_stack(np.unravel_index(used, shape)) - margin,
        cells=cells.reshape(-1, dimensions + 1),
        levels=np.repeat(np.arange(mesh.depth + 1, dtype=np.uint8), [len(k) for k in keys]),
    )
