"""The locally refined tetrahedral mesh, and nodal functions on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from math import prod

import numpy as np

from napari_microwave.model.mesh import lattice
from napari_microwave.model.mesh.grid import Grid

BUFFER = 2
"""Cells of a level that surround the next finer one. Local time stepping reaches into them."""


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
        return lattice.alternate(self.grid.dimensions)

    def cell_volume(self, level: int) -> float:
        return self.grid.cell_volume / 2 ** (self.grid.dimensions * level)

    def lattice_shape(self, level: int) -> tuple[int, ...]:
        return tuple((n - 1) * 2**level + 1 for n in self.grid.inner_shape)

    def cells(self, level: int) -> np.ndarray:
        """Marks the cells of `level` that exist, split or not."""
        if level == 0:
            return np.ones(np.subtract(self.grid.inner_shape, 1), bool)
        return lattice.children(self.splits[level - 1])

    def leaves(self, level: int) -> np.ndarray:
        """Marks the cells of `level` that hold tetrahedra."""
        cells = self.cells(level)
        return cells & ~self.splits[level] if level < self.depth else cells

    @cached_property
    def _added_keys(self) -> tuple[np.ndarray, ...]:
        """For each level from 1, the flat lattice indices of the free nodes that it adds."""
        keys = []
        for level in range(1, self.depth + 1):
            added = lattice.nodes_inside(self.cells(level))
            added[self._older] = False
            keys.append(np.flatnonzero(added))
        return tuple(keys)

    @cached_property
    def _first_node(self) -> np.ndarray:
        return np.cumsum([0, prod(self.grid.inner_shape), *map(len, self._added_keys)])

    @property
    def size(self) -> int:
        return int(self._first_node[-1])

    @cached_property
    def node_count(self) -> int:
        """All nodes of Ω_FEM, hanging ones included."""
        count = prod(self.grid.fem_shape)
        for level in range(1, self.depth + 1):
            touched = lattice.nodes_touching(self.cells(level))
            count += int(np.count_nonzero(touched) - np.count_nonzero(touched[self._older]))
        return count

    def added_by(self, level: int) -> tuple[slice, np.ndarray]:
        """The nodes that `level` adds: their numbers, and lattice indices (node, axis)."""
        numbers = slice(*self._first_node[level : level + 2])
        keys = self._added_keys[level - 1] if level else np.arange(numbers.stop)
        return numbers, np.stack(np.unravel_index(keys, self.lattice_shape(level)), axis=1)

    def numbers(self, index: np.ndarray, level: int) -> np.ndarray:
        """The numbers of the free nodes at `index` (node, axis) on the lattice of `level`."""
        keys = np.ravel_multi_index(tuple(index.T), self.lattice_shape(level))
        if level == 0:
            return keys
        numbers = self._first_node[level] + np.searchsorted(self._added_keys[level - 1], keys)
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
            for end in lattice.edge_ends(index):
                mass -= volume / 2 * np.bincount(self.numbers(end, level - 1), minlength=self.size)
        return mass

    @property
    def local_step(self) -> np.ndarray:
        """(size,): the mesh function h at each node."""
        return np.cbrt(self.mass) if self.grid.dimensions == 3 else np.sqrt(self.mass)

    def norm(self, values: np.ndarray) -> float:
        """The L2 norm over Ω_IN of a nodal function (..., size)."""
        return float(np.sqrt(np.sum(self.mass * np.square(values))))

    def axis_edges(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Unsplit edges along an axis between free nodes: level, axis, and both ends (edge,)."""
        free = [np.ones(self.grid.inner_shape, bool)]
        for level in range(1, self.depth + 1):
            free.append(lattice.nodes_inside(self.cells(level)))
            free[level][self._older] = free[level - 1]
        for level, nodes in enumerate(free):
            for axis, along in enumerate(np.eye(self.grid.dimensions, dtype=int)):
                tails = np.argwhere(np.delete(nodes, -1, axis) & np.delete(nodes, 0, axis))
                if level < self.depth:
                    tails = tails[~free[level + 1][*(2 * tails + along).T]]
                yield level, axis, self.numbers(tails, level), self.numbers(tails + along, level)

    def on_lattice(self, values: np.ndarray, level: int) -> np.ndarray:
        """A nodal function at every point of the lattice of `level` over Ω_IN."""
        dense = values[: self._first_node[1]].reshape(self.grid.inner_shape)
        for finer in range(1, level + 1):
            dense = lattice.prolonged(dense)
            if finer <= self.depth:
                added = slice(*self._first_node[finer : finer + 2])
                dense.ravel()[self._added_keys[finer - 1]] = values[added]
        return dense

    def transfer(self, values: np.ndarray, target: "Mesh") -> np.ndarray:
        """A nodal function at the nodes of another mesh on the same grid."""
        return np.concatenate(
            [
                self.on_lattice(values, level)[tuple(target.added_by(level)[1].T)]
                for level in range(target.depth + 1)
            ]
        )

    def refined(self, marked: np.ndarray) -> "Mesh":
        """The mesh with every cell at a marked node (size,) split once.

        Gaps of one or two cells are split too, since an interface costs more than they do.
        """
        splits = list(self.splits)
        at_nodes = np.zeros(self.grid.inner_shape, bool)
        for level in range(self.depth + 1):
            if level:
                coarse, at_nodes = at_nodes, np.zeros(self.lattice_shape(level), bool)
                at_nodes[self._older] = coarse
            added, index = self.added_by(level)
            at_nodes[tuple(index.T)] = marked[added]
            wanted = lattice.closed_cells(lattice.cells_touching(at_nodes)) & self.cells(level)
            if level < self.depth:
                splits[level] = splits[level] | wanted
            else:
                splits.append(wanted)
        return Mesh(self.grid, _nested(splits))


def _nested(splits: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Surrounds each level by BUFFER cells of the coarser one, all within Ω_IN."""
    for level in range(len(splits) - 1, 0, -1):
        margin = BUFFER * (2**level - 1)
        kept = np.zeros_like(splits[level])
        lattice.trimmed(kept, margin, margin)[...] = True
        splits[level] = splits[level] & kept
        buffered = lattice.grown_cells(splits[level], BUFFER)
        splits[level - 1] = splits[level - 1] | lattice.parents(buffered)
    return tuple(split for split in splits if split.any())
