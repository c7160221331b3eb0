"""The time loop, which each thread of a team runs on its own planes."""

import numpy as np

from napari_microwave.solver.kernels.barrier import wait_for_team
from napari_microwave.solver.kernels.caching import cached
from napari_microwave.solver.kernels.coarse import coarse_buffer, sweep
from napari_microwave.solver.kernels.fine import (
    copy_nodes,
    fine_buffer,
    finish_step,
    step_adjoint,
    step_forward,
)
from napari_microwave.solver.kernels.simd import FLUSH_DENORMALS, compiled, swap_float_mode
from napari_microwave.solver.kernels.tables import (
    COARSE_SLOT,
    FIELD,
    FINE_SAMPLE,
    FINE_SLOT,
    FINE_STEPS,
    MEMORY,
    X_START,
    X_STOP,
    Coarse,
    Fine,
    Range,
    Solve,
)


@compiled
def _step_refined(grid: Coarse, fine: Fine, solve: Solve, step: int) -> None:
    n, m, now, column = grid.fields.shape[2], fine.fields.shape[2], step % 2, np.intp(FINE_SLOT)
    field, sample = coarse_buffer(grid, FIELD + now), solve.itinerary[step, FINE_SAMPLE]
    copy_nodes(fine.imports, column, fine_buffer(fine, FIELD + now), m, field, n)
    if solve.adjoint:
        step_adjoint(fine, now, sample)
    else:
        w = coarse_buffer(grid, MEMORY + now)
        copy_nodes(fine.imports, column, fine_buffer(fine, MEMORY), m, w, n)
        step_forward(fine, now, sample)
    finish_step(fine, solve, step)


@compiled
def _export_refined(grid: Coarse, fine: Fine, solve: Solve, step: int) -> None:
    n, m, new = grid.fields.shape[2], fine.fields.shape[2], 1 - step % 2
    field, column = coarse_buffer(grid, FIELD + new), np.intp(COARSE_SLOT)
    copy_nodes(fine.exports, column, field, n, fine_buffer(fine, FIELD + new), m)
    if not solve.adjoint:
        w = coarse_buffer(grid, MEMORY + new)
        copy_nodes(fine.exports, column, w, n, fine_buffer(fine, MEMORY), m)


@compiled
def _border(solve: Solve, steps: Range, shares: np.ndarray, rank: int) -> int:
    """The first plane of a thread. Borders keep apart, so that their wedges never meet."""
    table, count, team = solve.itinerary, steps[1] - steps[0], len(shares) - 1
    first = min(table[steps[0], X_START], table[steps[1] - 1, X_START])
    stop = max(table[steps[0], X_STOP], table[steps[1] - 1, X_STOP])
    if rank == 0 or rank == team:
        return first - count if rank == 0 else stop + count
    if table[steps[0], FINE_STEPS]:
        return first + int(shares[rank] * (stop - first))
    return first + rank * max((stop - first) // team, 2 * count)


@cached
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
