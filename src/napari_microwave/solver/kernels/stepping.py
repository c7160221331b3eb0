"""The time loop, which each thread of a team runs on its own planes."""

from typing import NamedTuple

import numpy as np
from numba import njit

from .barrier import wait_for_team
from .coarse import Coarse, sweep
from .fine import MEMORY, Fine, copy_nodes, step_adjoint, step_forward
from .simd import FLUSH_DENORMALS, Pointer, address, compiled, swap_float_mode

FINE_STEPS, FINE_SAMPLE = 7, 8
"""The itinerary's columns for whether the refined region steps, and its place on the tape."""


class Port(NamedTuple):
    """Nodes of the finite difference region where the field is driven or recorded."""

    slots: np.ndarray  # (node,)
    values: np.ndarray  # (step, component, node); it may end before the last step


@compiled
def _exchange(
    port: Port, step: int, field: Pointer, n: int, drive: bool, part: int, of: int
) -> None:
    if step >= len(port.values):
        return
    nodes, slots = len(port.slots), address(port.slots, 0)
    values = address(port.values, 3 * nodes * step)
    for node in range(nodes * part // of, nodes * (part + 1) // of):
        for component in range(3):
            if drive:
                field[component * n + slots[node]] += values[component * nodes + node]
            else:
                values[component * nodes + node] = field[component * n + slots[node]]


@njit(nogil=True, cache=True, error_model="numpy")
def march(
    grid: Coarse,
    fine: Fine,
    source: Port,
    record: Port,
    itinerary: np.ndarray,
    adjoint: bool,
    steps: tuple[int, int],
    shares: np.ndarray,
    arrivals: np.ndarray,
    rank: int,
) -> None:
    """Takes the steps from `steps[0]` to `steps[1]`.

    Thread `rank` sweeps its share of the planes, from `shares[rank]` to `shares[rank + 1]`, and
    thread 0 takes the refined region as well.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    team, n, m = len(shares) - 1, grid.fields.shape[2], fine.fields.shape[2]
    into_fine, into_grid = np.intp(0), np.intp(1)
    for step in range(steps[0], steps[1]):
        now, row = step % 2, address(itinerary, step * itinerary.shape[1])
        steps_fine, sample = rank == 0 and row[FINE_STEPS] != 0, row[FINE_SAMPLE]
        new = address(grid.fields, 3 * n * (1 - now))
        if steps_fine:
            field = address(grid.fields, 3 * n * now)
            copy_nodes(fine.imports, into_fine, address(fine.fields, 3 * m * now), m, field, n)
            if adjoint:
                step_adjoint(fine, now, sample)
            else:
                w, fine_w = address(grid.fields, 3 * n * (2 + now)), 3 * m * MEMORY
                copy_nodes(fine.imports, into_fine, address(fine.fields, fine_w), m, w, n)
                step_forward(fine, now, sample)
        first = row[0] + int(shares[rank] * (row[1] - row[0]))
        stop = row[0] + int(shares[rank + 1] * (row[1] - row[0]))
        sweep(grid, now, row, adjoint, first, stop)
        wait_for_team(arrivals, team)
        if steps_fine:
            copy_nodes(fine.exports, into_grid, new, n, address(fine.fields, 3 * m * (1 - now)), m)
            if not adjoint:
                w = address(grid.fields, 3 * n * (3 - now))
                copy_nodes(fine.exports, into_grid, w, n, address(fine.fields, 3 * m * MEMORY), m)
        _exchange(source, step, new, n, np.bool_(True), rank, team)
        wait_for_team(arrivals, team)
        _exchange(record, step, new, n, np.bool_(False), rank, team)
    swap_float_mode(mode)
