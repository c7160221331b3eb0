"""The time loop, which each thread of a team runs on its own planes."""

import numpy as np
from numba import njit

from napari_microwave.solver.kernels.barrier import wait_for_team
from napari_microwave.solver.kernels.coarse import Coarse, Range, Solve, sweep
from napari_microwave.solver.kernels.fine import (
    MEMORY,
    Fine,
    copy_nodes,
    step_adjoint,
    step_forward,
)
from napari_microwave.solver.kernels.simd import FLUSH_DENORMALS, address, compiled, swap_float_mode

FINE_STEPS, FINE_SAMPLE = 7, 8
"""The itinerary's columns for whether the refined region steps, and its place on the tape."""


@compiled
def _step_refined(grid: Coarse, fine: Fine, solve: Solve, step: int) -> None:
    n, m, now, into_fine = grid.fields.shape[2], fine.fields.shape[2], step % 2, np.intp(0)
    field, sample = address(grid.fields, 3 * n * now), solve.itinerary[step, FINE_SAMPLE]
    copy_nodes(fine.imports, into_fine, address(fine.fields, 3 * m * now), m, field, n)
    if solve.adjoint:
        step_adjoint(fine, now, sample)
    else:
        w = address(grid.fields, 3 * n * (2 + now))
        copy_nodes(fine.imports, into_fine, address(fine.fields, 3 * m * MEMORY), m, w, n)
        step_forward(fine, now, sample)


@compiled
def _export_refined(grid: Coarse, fine: Fine, solve: Solve, step: int) -> None:
    n, m, new, into_grid = grid.fields.shape[2], fine.fields.shape[2], 1 - step % 2, np.intp(1)
    field = address(grid.fields, 3 * n * new)
    copy_nodes(fine.exports, into_grid, field, n, address(fine.fields, 3 * m * new), m)
    if not solve.adjoint:
        w = address(grid.fields, 3 * n * (2 + new))
        copy_nodes(fine.exports, into_grid, w, n, address(fine.fields, 3 * m * MEMORY), m)


@compiled
def _border(solve: Solve, steps: Range, shares: np.ndarray, rank: int) -> int:
    """The first plane of a thread. Borders keep apart, so that their wedges never meet."""
    table, count, team = solve.itinerary, steps[1] - steps[0], len(shares) - 1
    first = min(table[steps[0], 0], table[steps[1] - 1, 0])
    stop = max(table[steps[0], 1], table[steps[1] - 1, 1])
    if rank == 0 or rank == team:
        return first - count if rank == 0 else stop + count
    if table[steps[0], FINE_STEPS]:
        return first + int(shares[rank] * (stop - first))
    return first + rank * max((stop - first) // team, 2 * count)


@njit(nogil=True, cache=True, error_model="numpy")
def march(
    grid: Coarse,
    fine: Fine,
    solve: Solve,
    steps: Range,
    shares: np.ndarray,
    arrivals: np.ndarray,
    rank: int,
) -> None:
    """Takes `steps`, as thread `rank` of a team.

    While the refined region rests, several steps are fused: each thread sweeps a narrowing slab,
    and then the wedge that was left at its border. Otherwise thread 0 takes the refined region,
    and each thread the planes between `shares[rank]` and `shares[rank + 1]` of all.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    team, refined, step = len(shares) - 1, solve.itinerary[:, FINE_STEPS], steps[0]
    while step < steps[1]:
        stop, last = step + 1, min(step + grid.fused_steps, steps[1])
        while stop < last and not (refined[step] or refined[stop]):
            stop += 1
        fused = step, stop
        planes = _border(solve, fused, shares, rank), _border(solve, fused, shares, rank + 1)
        if rank == 0 and refined[step]:
            _step_refined(grid, fine, solve, step)
        sweep(grid, solve, fused, planes, np.intp(1))
        wait_for_team(arrivals, team)
        if rank > 0:
            sweep(grid, solve, fused, (planes[0], planes[0]), np.intp(-1))
        elif refined[step]:
            _export_refined(grid, fine, solve, step)
        wait_for_team(arrivals, team)
        step = stop
    swap_float_mode(mode)
