"""Where the nodes in and round a refined region lie in the kernels' arrays."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from napari_microwave.model import mesh as lattice
from napari_microwave.model.mesh import Mesh
from napari_microwave.solvers.backend import LANES
from napari_microwave.solvers.fefd.interface_stencils import interface_stencils
from napari_microwave.solvers.fefd.kernels.tables import (
    CHUNK_COLUMNS,
    GHOST_COLUMNS,
    GHOST_SLOT,
    INTERFACE_COLUMNS,
    ORIGIN,
    VECTOR_COLUMNS,
)
from napari_microwave.solvers.fefd.layout import coarse_slots, slot_count

_ROW_OFFSETS = np.array(
    [(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (1, 1, 0), (-1, -1, 0)]
)
_WINDOW_MARGIN = 3  # coarse cells: the interface's neighbours, theirs, and one to spare
_SHELL = 4  # cells of a level inside its interface
_CHUNK = 1024  # slots
_NOWHERE = LANES  # the slot of a vector that stays zero


@dataclass(frozen=True, eq=False)
class FineLayout:
    """The index tables of `kernels.tables.Fine`, and the mesh node behind each unknown slot.

    A level owns the nodes inside its cells that no finer level covers. Those on the interface of a
    finer level have stencils of their own. The others take the plain one, which reads ghosts: the
    hanging nodes round the level. Level 0 owns the interface and its neighbours, and imports the
    next layer.

    Each level k has two tiers of vectors. Tier 2k + 1 holds the interface of the finer level and
    its neighbours, and tier 2k the rest. So a substep of level k reaches the tiers from 2k − 1 on.
    """

    tiers: np.ndarray  # (tier + 1,): the first vector of each
    vectors: np.ndarray
    chunks: np.ndarray
    swept: np.ndarray
    starts: np.ndarray
    ghosts: np.ndarray
    packed: np.ndarray
    interface: np.ndarray
    interface_terms: np.ndarray
    imports: np.ndarray
    exports: np.ndarray
    node_slots: np.ndarray
    node_numbers: np.ndarray
    interface_slots: np.ndarray
    shells: np.ndarray  # the slots of the interfaces, and of the refined nodes near them

    @property
    def slots(self) -> int:
        return len(self.swept)


@dataclass(frozen=True, eq=False)
class _Level:
    """Masks on one level's lattice over the window. Its rows are cut into vectors."""

    first_slot: int
    split: np.ndarray  # of cells; the others are of nodes
    stored: np.ndarray
    owned: np.ndarray
    interface: np.ndarray
    shell: np.ndarray

    @cached_property
    def _lead(self) -> int:
        """The lanes before a row's first node, chosen to cut the fewest runs of owned nodes."""
        pairs = self.owned[..., 1:] & self.owned[..., :-1]
        cuts = np.count_nonzero(pairs.reshape(-1, pairs.shape[-1]), axis=0)
        lanes = -np.arange(1, len(cuts) + 1) % LANES
        return int(np.bincount(lanes, cuts, LANES).argmin())

    def holding(self, nodes: np.ndarray) -> np.ndarray:
        """Marks the vectors with one of these nodes."""
        ends = self._lead, -(self._lead + nodes.shape[-1]) % LANES
        padded = np.pad(nodes, [(0, 0)] * (nodes.ndim - 1) + [ends])
        return np.logical_or.reduce(padded.reshape(*nodes.shape[:-1], -1, LANES), axis=-1)

    @cached_property
    def _vector_slots(self) -> np.ndarray:
        stored = self.holding(self.stored)
        numbers = np.cumsum(stored).reshape(stored.shape) - 1
        return np.where(stored, self.first_slot + LANES * numbers, _NOWHERE)

    @property
    def stop_slot(self) -> int:
        return int(self._vector_slots.max()) + LANES

    def slots(self, index: np.ndarray) -> np.ndarray:
        """Of the stored nodes at `index` (node, axis)."""
        vector, lane = np.divmod(index[:, -1] + self._lead, LANES)
        return self._vector_slots[*index.T[:-1], vector] + lane

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        """`Fine.vectors`, of those that are marked."""
        index = np.argwhere(vectors)
        offsets = _ROW_OFFSETS if vectors.ndim == 3 else _ROW_OFFSETS[:, ::2]
        return np.stack([self._vector_slots[*(index + offset).T] for offset in offsets], axis=1)


def _levels(mesh: Mesh, corner: np.ndarray, stop: np.ndarray) -> Iterator[_Level]:
    """Of the window of coarse cells from `corner` to `stop`."""
    splits = []
    for level, split in enumerate(mesh.splits):
        box = zip(
            (corner + _WINDOW_MARGIN) * 2**level, (stop - _WINDOW_MARGIN) * 2**level, strict=True
        )
        splits.append(np.pad(split[tuple(slice(*ends) for ends in box)], _WINDOW_MARGIN * 2**level))
    splits.append(np.zeros((stop - corner) * 2**mesh.depth, bool))

    coarser = None
    for split in splits:
        covered = lattice.nodes_inside(split)
        interface = lattice.nodes_touching(split) & ~covered
        if coarser is None:
            owned = lattice.with_neighbours(interface) & ~covered
            stored, shell = lattice.with_neighbours(owned) & ~covered, interface
        else:
            cells, outer_interface = lattice.children(coarser.split), np.zeros_like(interface)
            outer_interface[lattice.alternate(interface.ndim)] = coarser.interface
            owned = lattice.nodes_inside(cells) & ~covered
            stored = lattice.nodes_touching(cells) & ~covered
            shell = owned & (
                lattice.grown_nodes(outer_interface, _SHELL) | lattice.grown_nodes(interface, 1)
            )
        first_slot = coarser.stop_slot if coarser else ORIGIN + LANES
        coarser = _Level(first_slot, split, stored, owned, interface, shell)
        yield coarser


def _tiers(levels: list[_Level]) -> Iterator[np.ndarray]:
    """The rows of `Fine.vectors`, tier by tier. A vector of ghosts alone is in none."""
    for level in levels:
        near = level.holding(lattice.with_neighbours(level.interface) & level.owned)
        yield level.rows(level.holding(level.stored if level is levels[0] else level.owned) & ~near)
        yield level.rows(near)


def _ghosts(coarser: _Level, level: _Level) -> np.ndarray:
    index = np.argwhere(level.stored & ~level.owned)
    return np.stack([*map(coarser.slots, lattice.edge_ends(index)), level.slots(index)], axis=1)


def _interface_terms(level: _Level, finer: _Level) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each interface node's first row of the stencils, and how many; then the slots they read."""
    index, stencils = np.argwhere(level.interface), interface_stencils(level.interface.ndim)
    cells = np.array(
        [level.split[*(index + c - 1).T] for c in lattice.corners(level.interface.ndim)]
    )
    patterns = 2 ** np.arange(len(cells)) @ cells
    firsts, counts = stencils.starts[patterns], np.diff(stencils.starts)[patterns]
    rows = np.arange(counts.sum()) + np.repeat(firsts + counts - np.cumsum(counts), counts)
    nodes, fine, slots = index.repeat(counts, axis=0), stencils.is_fine[rows], np.empty_like(rows)
    slots[fine] = finer.slots(2 * nodes[fine] + stencils.offsets[rows[fine]])
    slots[~fine] = level.slots(nodes[~fine] + stencils.offsets[rows[~fine]])
    return firsts, counts, slots


def _joined(parts: list[np.ndarray], *columns: int) -> np.ndarray:
    return np.concatenate([np.empty((0, *columns), int), *parts], dtype=np.int32)


def _starts(parts: list[np.ndarray]) -> np.ndarray:
    return np.cumsum([0, *map(len, parts)])


def _seams(
    levels: list[_Level], vectors: np.ndarray, tiers: np.ndarray, slots: int
) -> dict[str, np.ndarray]:
    """The tables of ghosts and interfaces, and the chunks that they are sewn in."""
    ghosts = _joined([_ghosts(*pair) for pair in pairwise(levels)], GHOST_COLUMNS)
    lanes, places = np.arange(LANES), np.zeros(slots, int)
    places[vectors[:, :1] + lanes] = 2 * 3 * LANES * np.arange(len(vectors))[:, None] + lanes
    terms: list[np.ndarray] = []
    interface_slots, interface = [], []
    for level, finer in pairwise(levels):
        stencils, counts, read = _interface_terms(level, finer)
        firsts = _starts(terms)[-1] + np.cumsum(counts) - counts
        interface_slots.append(level.slots(np.argwhere(level.interface)))
        interface.append(np.stack([places[interface_slots[-1]], stencils, firsts, counts], axis=1))
        terms.append(read)
    is_read = np.bincount(_joined(terms), minlength=slots) > 0
    packed, packed_at = np.flatnonzero(is_read), LANES * (np.cumsum(is_read, dtype=np.int32) - 1)
    ghosts[:, :GHOST_SLOT] = packed_at[ghosts[:, :GHOST_SLOT]]

    chunks = []
    for number, level in enumerate(levels):
        edges = np.append(np.arange(level.first_slot, level.stop_slot, _CHUNK), level.stop_slot)
        tables = [
            (tiers[t], vectors[tiers[t] : tiers[t + 1], 0]) for t in (2 * number, 2 * number + 1)
        ]
        tables += [(0, ghosts[:, GHOST_SLOT]), (0, packed)]
        cuts = np.array([first + np.searchsorted(table, edges) for first, table in tables]).T
        chunks.append(np.stack([cuts[:-1], cuts[1:]], axis=2).reshape(-1, CHUNK_COLUMNS))
    interface_starts = np.append(_starts(interface), _starts(interface)[-1])[: len(chunks) + 1]
    return {
        "starts": np.stack([_starts(chunks), interface_starts], axis=1),
        "chunks": _joined(chunks, CHUNK_COLUMNS),
        "ghosts": ghosts,
        "packed": _joined([packed]),
        "interface": _joined(interface, INTERFACE_COLUMNS),
        "interface_terms": packed_at[_joined(terms)],
        "interface_slots": _joined(interface_slots),
    }


def fine_layout(mesh: Mesh) -> FineLayout:
    levels, corner = [], np.zeros(mesh.grid.dimensions, int)
    if mesh.depth:
        split = np.argwhere(mesh.splits[0])
        corner = split.min(axis=0) - _WINDOW_MARGIN
        levels = list(_levels(mesh, corner, split.max(axis=0) + 1 + _WINDOW_MARGIN))
    swept = np.zeros(slot_count(levels[-1].stop_slot) if levels else 0, np.float32)
    tiers = list(_tiers(levels)) or [_joined([], VECTOR_COLUMNS)] * 2
    vectors = _joined(tiers, VECTOR_COLUMNS)

    node_slots, node_numbers, imports, exports = [], [], [], []
    for number, level in enumerate(levels):
        index = np.argwhere(level.owned)
        slots = level.slots(index)
        swept[slots] = ~level.interface[level.owned]
        index += corner * 2**number
        unknown = ((index >= 0) & (index < mesh.lattice_shape(number))).all(axis=1)
        node_slots.append(slots[unknown])
        node_numbers.append(mesh.numbers(index[unknown], number))
    for level in levels[:1]:
        index = np.argwhere(level.stored)
        on_grid = coarse_slots(mesh.grid, index + corner + mesh.grid.inner_start)
        pairs, owned = np.stack([level.slots(index), on_grid], axis=1), level.owned[level.stored]
        imports, exports = [pairs[~owned]], [pairs[owned]]

    return FineLayout(
        tiers=_starts(tiers),
        vectors=vectors,
        swept=swept,
        imports=_joined(imports, 2),
        exports=_joined(exports, 2),
        node_slots=_joined(node_slots),
        node_numbers=_joined(node_numbers),
        shells=_joined([level.slots(np.argwhere(level.shell)) for level in levels]),
        **_seams(levels, vectors, _starts(tiers), len(swept)),
    )
