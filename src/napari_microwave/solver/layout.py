"""Where the nodes of a mesh lie in the kernels' arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import TypeVar

import numpy as np

from napari_microwave.mesh import lattice
from napari_microwave.mesh.grid import Grid
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.solver.kernels.simd import LANES
from napari_microwave.solver.kernels.tables import GHOST_COLUMNS, ORIGIN, RUN_COLUMNS

Value = TypeVar("Value")

_ROW_OFFSETS = np.array(
    [(0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (1, 1, 0), (-1, -1, 0)]
)
_WINDOW_MARGIN = 3  # coarse cells: the rim's neighbours, theirs, and one to spare
_SHELL = 4  # cells of a level inside its rim


def kernel_axes(grid: Grid) -> list[int]:
    """The kernels' axis for x, y and z. A 2D grid lies in their first and last, to fill vectors."""
    return [0, 1, 2] if grid.dimensions == 3 else [0, 2, 1]


def on_kernel_axes(values: Sequence[Value], across: Value) -> tuple[Value, Value, Value]:
    """One value for each axis of a grid, as the kernels' three. 2D has `across` in the middle."""
    return values[0], values[1] if len(values) == 3 else across, values[-1]


def row_pitch(grid: Grid) -> int:
    return _round_up(grid.shape[-1] + 2, LANES)


def slot_count(used: int) -> int:
    """Slots for one component, such that different arrays fall into different cache sets."""
    return _round_up(used + ORIGIN + LANES, 1024) + 80


def coarse_slots(grid: Grid, index: np.ndarray) -> np.ndarray:
    """The slots of the grid's nodes at `index` (node, axis)."""
    row = index[:, 0] * grid.shape[1] + index[:, 1] if grid.dimensions == 3 else index[:, 0]
    return ORIGIN + row * row_pitch(grid) + index[:, -1]


def coarse_view(grid: Grid, slots: np.ndarray) -> np.ndarray:
    """An array (..., slot) seen as (..., *grid.shape)."""
    rows = slots[..., ORIGIN : ORIGIN + prod(grid.shape[:-1]) * row_pitch(grid)]
    return rows.reshape(*slots.shape[:-1], *grid.shape[:-1], -1)[..., : grid.shape[-1]]


def aligned_zeros(*shape: int) -> np.ndarray:
    spare = np.zeros(np.prod(shape) + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + len(spare) - 16].reshape(shape)


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@dataclass(frozen=True, eq=False)
class FineLayout:
    """The index tables of `kernels.tables.Fine`, and the mesh node behind each unknown slot.

    A level owns the nodes inside its cells that no finer level covers. It applies its plain stencil
    to them and to one layer beyond, reading ghosts interpolated from the coarser level. A node on
    the rim of a finer level sums that layer: its basis function is a sum of those fine ones.
    """

    starts: np.ndarray
    runs: np.ndarray
    near_runs: np.ndarray
    vectors: np.ndarray
    ghosts: np.ndarray
    rim: np.ndarray
    rim_slots: np.ndarray
    rim_weights: np.ndarray
    imports: np.ndarray
    exports: np.ndarray
    active: np.ndarray
    reached: np.ndarray
    node_slots: np.ndarray
    node_numbers: np.ndarray
    shells: np.ndarray  # the slots of the rims, and of the refined nodes near them

    @property
    def slots(self) -> int:
        return self.active.shape[1]


@dataclass(frozen=True, eq=False)
class _Level:
    """Nodes as flat indices into one level's lattice over the window."""

    shape: tuple[int, ...]
    first_slot: int
    stored: np.ndarray
    owned: np.ndarray  # (stored,) bool
    rim: np.ndarray  # (stored,) bool
    shell: np.ndarray  # (stored,) bool
    swept: np.ndarray
    near: np.ndarray  # the swept nodes next to the rim
    near_read: np.ndarray  # those, and the nodes that their stencils read

    def index(self, keys: np.ndarray) -> np.ndarray:
        return np.stack(np.unravel_index(keys, self.shape), axis=1)

    def keys(self, index: np.ndarray | tuple) -> np.ndarray:
        return np.dot(index, np.cumprod([1, *self.shape[:0:-1]])[::-1])

    def slots(self, keys: np.ndarray) -> np.ndarray:
        return self.first_slot + np.searchsorted(self.stored, keys)

    def runs(self, keys: np.ndarray) -> np.ndarray:
        firsts = np.flatnonzero(np.diff(keys, prepend=-2) > 1)
        offsets = _ROW_OFFSETS if len(self.shape) == 3 else _ROW_OFFSETS[:, ::2]
        rows = [self.slots(keys[firsts] + offset) for offset in self.keys(offsets)]
        return np.stack([*rows, np.diff(firsts, append=len(keys))], axis=1)


def _levels(mesh: Mesh, corner: np.ndarray, stop: np.ndarray) -> list[_Level]:
    """The node sets of every level in the window of coarse cells from `corner` to `stop`."""
    splits = []
    for level, split in enumerate(mesh.splits):
        box = zip(
            (corner + _WINDOW_MARGIN) * 2**level, (stop - _WINDOW_MARGIN) * 2**level, strict=True
        )
        splits.append(np.pad(split[tuple(slice(*ends) for ends in box)], _WINDOW_MARGIN * 2**level))
    splits.append(np.zeros((stop - corner) * 2**mesh.depth, bool))

    levels, first_slot, coarser_rim = [], LANES, np.empty(0, bool)
    for level, split in enumerate(splits):
        covered = lattice.nodes_inside(split)
        rim = lattice.nodes_touching(split) & ~covered
        if level == 0:
            owned = lattice.with_neighbours(rim) & ~covered
            swept, shell = owned & ~rim, rim
        else:
            inside = lattice.nodes_inside(lattice.children(splits[level - 1]))
            outer_rim = np.zeros_like(inside)
            outer_rim[lattice.alternate(inside.ndim)] = coarser_rim
            owned = inside & ~covered
            swept = (owned & ~rim) | (lattice.with_neighbours(outer_rim) & ~inside)
            shell = owned & (lattice.grown_nodes(outer_rim, _SHELL) | lattice.grown_nodes(rim, 1))
        stored = np.flatnonzero(lattice.with_neighbours(swept) | rim)
        masks = [mask.ravel()[stored] for mask in (owned, rim, shell)]
        near = lattice.with_neighbours(rim) & swept
        sets = map(np.flatnonzero, (swept, near, lattice.with_neighbours(near) | rim))
        levels.append(_Level(rim.shape, first_slot, stored, *masks, *sets))
        first_slot += _round_up(len(stored) + 2 * LANES, LANES)
        coarser_rim = rim
    return levels


def _rim_sums(level: _Level, finer: _Level) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the rim nodes: how many finer slots each one sums, those slots, and their weights."""
    centres = finer.keys(2 * level.index(level.stored[level.rim]))
    offsets = finer.keys(lattice.neighbours(len(finer.shape)))
    slots = finer.slots(centres[:, None] + np.append(0, offsets))
    # Nodes inside the finer level are absent from the rim's basis functions.
    summed = ~finer.owned[slots - finer.first_slot]
    hat = np.where(summed, np.array([1.0] + [0.5] * len(offsets)), 0.0)
    weights = hat / hat.sum(axis=1, keepdims=True)
    return summed.sum(axis=1), slots[summed], weights[summed]


def _vectors(slots: np.ndarray) -> np.ndarray:
    return np.unique(slots // LANES * LANES)


def fine_layout(mesh: Mesh) -> FineLayout:
    tables: dict[str, list[np.ndarray]] = {
        name: [np.empty((0, *columns), int)]
        for name, columns in {
            **dict.fromkeys(("rim", "rim_counts", "rim_slots", "rim_weights"), ()),
            **dict.fromkeys(("node_slots", "node_numbers", "vectors", "shells"), ()),
            **dict.fromkeys(("runs", "near_runs"), (RUN_COLUMNS,)),
            **{"ghosts": (GHOST_COLUMNS,), "imports": (2,), "exports": (2,)},
        }.items()
    }
    levels, corner = [], np.zeros(mesh.grid.dimensions, int)
    if mesh.depth:
        split = np.argwhere(mesh.splits[0])
        corner = split.min(axis=0) - _WINDOW_MARGIN
        levels = _levels(mesh, corner, split.max(axis=0) + 1 + _WINDOW_MARGIN)
    slots_in_all = slot_count(levels[-1].first_slot + len(levels[-1].stored)) if levels else 0
    active, reached = np.zeros((2, mesh.depth + 1, slots_in_all), np.float32)

    def counts() -> list[int]:
        counted = "runs", "ghosts", "rim", "near_runs", "vectors"  # as `Fine.starts` has them
        return [sum(map(len, tables[name])) for name in counted]

    # Ghosts are filled anew before they are read, so a vector of nothing else takes no steps.
    live = [
        _vectors(level.first_slot + np.flatnonzero(level.owned | (number == 0)))
        for number, level in enumerate(levels)
    ]
    starts = []
    for number, level in enumerate(levels):
        starts.append([level.first_slot, *counts()])
        slots = level.first_slot + np.arange(len(level.stored))
        index = level.index(level.stored)
        tables["runs"].append(level.runs(level.swept))
        tables["near_runs"].append(level.runs(level.near))
        tables["shells"].append(slots[level.shell])
        active[: number + 1, slots[level.owned]] = 1

        if number == 0:
            on_grid = coarse_slots(mesh.grid, index + corner + mesh.grid.inner_start)
            pairs = np.stack([slots, on_grid], axis=1)
            tables["imports"].append(pairs[~level.owned])
            tables["exports"].append(pairs[level.owned])
        else:
            coarser = levels[number - 1]
            ends = [coarser.slots(coarser.keys(e)) for e in lattice.edge_ends(index[~level.owned])]
            tables["ghosts"].append(np.stack([slots[~level.owned], *ends], axis=1))
            tables["vectors"].append(_vectors(coarser.slots(coarser.near_read)))
            reached[number, level.first_slot :] = 1
            reached[number, coarser.slots(np.append(coarser.near, coarser.stored[coarser.rim]))] = 1
        tables["vectors"] += live[number:]

        if number < mesh.depth:
            active[number + 1, slots[level.rim]] = 1
            tables["rim"].append(slots[level.rim])
            sums = _rim_sums(level, levels[number + 1])
            for name, column in zip(("rim_counts", "rim_slots", "rim_weights"), sums, strict=True):
                tables[name].append(column)

        index += corner * 2**number
        unknown = level.owned & ((index >= 0) & (index < mesh.lattice_shape(number))).all(axis=1)
        tables["node_slots"].append(slots[unknown])
        tables["node_numbers"].append(mesh.numbers(index[unknown], number))
    starts.append([slots_in_all, *counts()])

    joined = {name: np.concatenate(parts) for name, parts in tables.items()}
    rim_counts, weights = joined.pop("rim_counts"), joined.pop("rim_weights")
    stops = np.cumsum(rim_counts)
    joined["rim"] = np.stack([joined["rim"], stops - rim_counts, stops], axis=1)
    return FineLayout(
        starts=np.array(starts),
        rim_weights=weights.astype(np.float32),
        active=active,
        reached=reached,
        **{name: np.ascontiguousarray(table, np.int32) for name, table in joined.items()},
    )
