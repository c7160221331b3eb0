"""The time loop, and how a team of ordinary threads shares it.

The loop is a sequence of phases. A phase has one share for each thread, and ends when all shares
are done. A thread takes its own share, and then any that is still free, so nobody waits for a
thread that has lost its core between two phases. Numba's `prange` has no such thing, and its
workqueue layer aborts the process when napari runs a parallel kernel at the same moment.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from napari_microwave.solvers.backend import (
    FLUSH_DENORMALS,
    ON_X86,
    address,
    atomic_add,
    atomic_read,
    cached,
    compare_and_swap,
    compiled,
    doze,
    pause,
    swap_float_mode,
    table_row,
)
from napari_microwave.solvers.fefd.coarse import Coarse, sweep
from napari_microwave.solvers.fefd.fine import Fine, Share, part_of, perform
from napari_microwave.solvers.fefd.scheme import (
    FINE_STEPS,
    MEMORY,
    Range,
    Solve,
    State,
    buffer,
    state_at,
)

# A team's board has one row for all, and one for each share, with the phases that it was taken in.
_LINE = 16  # counters a row, so that each row has its own cache lines
_DONE, _SPINS, _STALLED = 0, _LINE - 2, _LINE - 1  # in the first row
# About 0.2 ms of spinning before a thread sleeps. On a crowded machine it sleeps almost at once,
# which frees its core and lets the others take its shares.
_PATIENT_SPINS, _WARY_SPINS = (8_000, 300) if ON_X86 else (200_000, 8_000)
_SLEEPS_OF_A_STALL = 25  # so long a wait means that a thread lost its core within a share
_WARY_SECONDS = 0.3  # for so long after a stall, the machine counts as crowded


@compiled
def _copy(s: State, pairs: np.ndarray, to: int, of: int, share: Share) -> None:
    """Copies from the second slot of each pair in buffer `of`, to the first in buffer `to`."""
    target, source = buffer(s, to), buffer(s, of)
    for pair in part_of(0, len(pairs), share):
        first, second = table_row(pairs, pair, 2)
        for axis in range(3):
            target[axis * s.n + first] = source[axis * s.n + second]


@compiled
def _border(schedule: np.ndarray, steps: Range, number: int, size: int) -> int:
    """The first plane of a share. Borders keep apart, so that their wedges never meet."""
    early, late, count = schedule[steps[0]], schedule[steps[1] - 1], steps[1] - steps[0]
    first, stop = min(early[0], late[0]), max(early[1], late[1])
    if number == 0 or number == size:
        return first - count if number == 0 else stop + count
    return first + max(number * (stop - first) // size, 2 * count * number)


@compiled
def _work(solve: Solve, grid: Coarse, fine: Fine, steps: Range, phase: int, share: Share) -> None:
    """Phase 0 sweeps the grid. The later ones step the refined region, or else sweep the wedges.

    The refined region imports the field round it before its step, and exports its rim after it.
    """
    (number, size), step, schedule, layout = share, steps[0], solve.schedule, fine.layout
    refined, first = schedule[step, FINE_STEPS], _border(schedule, steps, number, size)
    s = state_at(solve, step, 0, True)
    if phase == 0:
        sweep(solve, grid, steps, (first, _border(schedule, steps, number + 1, size)), np.intp(1))
        if refined:
            _copy(s, layout.imports, s.now, s.now, share)
            if not solve.adjoint:
                _copy(s, layout.imports, np.intp(MEMORY), s.memory, share)
    elif refined:
        perform(solve, fine, step, phase - 1, share)
        if phase == len(fine.tasks):
            _copy(s, layout.exports, s.old, s.old, share)
            if not solve.adjoint:
                _copy(s, layout.exports, s.new_memory, np.intp(MEMORY), share)
    elif number > 0:
        sweep(solve, grid, steps, (first, first), np.intp(-1))


@cached
def _march(
    solve: Solve, grid: Coarse, fine: Fine, steps: Range, board: np.ndarray, rank: int
) -> None:
    """Takes `steps`, as thread `rank` of the team that `board` is for.

    While the refined region rests, several steps are fused: each share is first a slab that narrows
    with every step, and then the wedge that was left at its border.
    """
    mode, done = swap_float_mode(FLUSH_DENORMALS), address(board, _DONE)
    size, refined, step, ended = len(board) - 1, solve.schedule[:, FINE_STEPS], steps[0], 0
    while step < steps[1]:
        stop, last = step + 1, min(step + grid.fused_steps, steps[1])
        while stop < last and not (refined[step] or refined[stop]):
            stop += 1
        for phase in range(1 + (len(fine.tasks) if refined[step] else stop > step + 1)):
            for turn in range(rank, rank + size):
                taken = address(board, (1 + turn % size) * _LINE)
                if atomic_read(taken) == ended and compare_and_swap(taken, ended, ended + 1):
                    _work(solve, grid, fine, (step, stop), phase, (turn % size, size))
                    atomic_add(done, 1)
            ended, spins = ended + 1, board[0, _SPINS]
            while atomic_read(done) < ended * size:
                spins -= 1
                if spins > 0:
                    pause()
                else:
                    doze()
            if spins < -_SLEEPS_OF_A_STALL:
                board[0, _STALLED] = 1
        step = stop
    swap_float_mode(mode)


class Team:
    """The threads that share one solve. The calling thread is the first of them."""

    def __init__(self, threads: int) -> None:
        self._size, self._wary_until = threads, 0.0
        self._others = ThreadPoolExecutor(threads, "solver")

    def march(self, solve: Solve, grid: Coarse, fine: Fine, steps: Range) -> None:
        """Takes a range of time steps."""
        board = np.zeros((1 + self._size, _LINE), np.int64)
        board[0, _SPINS] = _WARY_SPINS if time.monotonic() < self._wary_until else _PATIENT_SPINS
        work = partial(_march, solve, grid, fine, steps, board)
        others = [self._others.submit(work, rank) for rank in range(1, self._size)]
        work(0)
        # Once any member returns, all is done. One that is late finds no share left.
        for other in others:
            other.cancel()
        if board[0, _STALLED]:
            self._wary_until = time.monotonic() + _WARY_SECONDS
