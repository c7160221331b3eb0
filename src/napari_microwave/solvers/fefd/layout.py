"""Where the nodes of a grid lie in the kernels' arrays."""

from collections.abc import Sequence
from math import prod
from typing import TypeVar

import numpy as np

from napari_microwave.model.mesh import Grid
from napari_microwave.solvers.backend import LANES
from napari_microwave.solvers.fefd.kernels.tables import ORIGIN

Value = TypeVar("Value")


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


def _round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
