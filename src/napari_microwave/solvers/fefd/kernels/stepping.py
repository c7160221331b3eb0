"""The time loop, which every thread of a team runs."""

import numpy as np

from napari_microwave.solvers.backend import FLUSH_DENORMALS, cached, compiled, swap_float_mode
from napari_microwave.solvers.fefd.kernels.coarse import coarse_buffer, sweep
from napari_microwave.solvers.fefd.kernels.fine import fine_buffer
from napari_microwave.solvers.fefd.kernels.fine_tasks import perform
from napari_microwave.solvers.fefd.kernels.interfaces import copy_nodes
from napari_microwave.solvers.fefd.kernels.sharing import await_end, report_done, take
from napari_microwave.solvers.fefd.kernels.tables import (
    COARSE_SLOT,
    FIELD,
    FINE_SLOT,
    FINE_STEPS,
    MEMORY,
    X_START,
    X_STOP,
    Coarse,
    Fine,
    Range,
    Share,
    Solve,
)


@compiled
def _import_refined(grid: Coarse, fine: Fine, solve: Solve, step: int, share: Share) -> None:
    n, m, now, column = grid.fields.shape[2], fine.fields.shape[2], step % 2, np.intp(FINE_SLOT)
    field = coarse_buffer(grid, FIELD + now)
    copy_nodes(fine.imports, share, column, fine_buffer(fine, FIELD + now), m, field, n)
    if not solve.adjoint:
        w = coarse_buffer(grid, MEMORY + now)
        copy_nodes(fine.imports, share, column, fine_buffer(fine, MEMORY), m, w, n)


@compiled
def _export_refined(grid: Coarse, fine: Fine, solve: Solve, step: int, share: Share) -> None:
    n, m, new = grid.fields.shape[2], fine.fields.shape[2], 1 - step % 2
    field, column = coarse_buffer(grid, FIELD + new), np.intp(COARSE_SLOT)
    copy_nodes(fine.exports, share, column, field, n, fine_buffer(fine, FIELD + new), m)
    if not solve.adjoint:
        w = coarse_buffer(grid, MEMORY + new)
        copy_nodes(fine.exports, share, column, w, n, fine_buffer(fine, MEMORY), m)


@compiled
def _border(solve: Solve, steps: Range, number: int, size: int) -> int:
    """The first plane of a share. Borders keep apart, so that their wedges never meet."""
    table, count = solve.schedule, steps[1] - steps[0]
    first = min(table[steps[0], X_START], table[steps[1] - 1, X_START])
    stop = max(table[steps[0], X_STOP], table[steps[1] - 1, X_STOP])
    if number == 0 or number == size:
        return first - count if number == 0 else stop + count
    return first + max(number * (stop - first) // size, 2 * count * number)


@compiled
def _work(grid: Coarse, fine: Fine, solve: Solve, steps: Range, task: int, share: Share) -> None:
    """Task 0 sweeps the grid. The later ones step the refined region, or else sweep the wedges."""
    (number, size), step = share, steps[0]
    refined, first = solve.schedule[step, FINE_STEPS], _border(solve, steps, number, size)
    if task == 0:
        sweep(grid, solve, steps, (first, _border(solve, steps, number + 1, size)), np.intp(1))
        if refined:
            _import_refined(grid, fine, solve, step, share)
    elif refined:
        perform(fine, solve, step, task - 1, share)
        if task == len(solve.tasks):
            _export_refined(grid, fine, solve, step, share)
    elif number > 0:
        sweep(grid, solve, steps, (first, first), np.intp(-1))


@cached
def march(
    grid: Coarse, fine: Fine, solve: Solve, steps: Range, board: np.ndarray, rank: int
) -> None:
    """Takes `steps`, as thread `rank` of the team that `board` is for.

    While the refined region rests, several steps are fused: each share is first a slab that narrows
    with every step, and then the wedge that was left at its border.
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    size, refined, step, phase = len(board) - 1, solve.schedule[:, FINE_STEPS], steps[0], 0
    while step < steps[1]:
        stop, last = step + 1, min(step + grid.fused_steps, steps[1])
        while stop < last and not (refined[step] or refined[stop]):
            stop += 1
        for task in range(1 + (len(solve.tasks) if refined[step] else stop > step + 1)):
            for turn in range(size):
                number = (rank + turn) % size
                if take(board, phase, number):
                    _work(grid, fine, solve, (step, stop), task, (number, size))
                    report_done(board)
            await_end(board, phase)
            phase += 1
        step = stop
    swap_float_mode(mode)
