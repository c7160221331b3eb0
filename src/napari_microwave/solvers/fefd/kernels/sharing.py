"""How ordinary threads share the phases of one nogil kernel.

A phase has one share for each thread of the team, and ends when all shares are done. A thread takes
its own share, and then any that is still free, so nobody waits for a thread that has lost its core
between two phases. Numba's `prange` has no such thing, and its workqueue layer aborts the process
when napari runs a parallel kernel at the same moment.
"""

import numpy as np

from napari_microwave.solvers.backend import (
    ON_X86,
    address,
    atomic_add,
    atomic_read,
    compare_and_swap,
    compiled,
    doze,
    inlined,
    pause,
)
from napari_microwave.solvers.fefd.kernels.tables import Range, Share

_LINE = 16  # counters from one in use to the next, so that each has its own cache line
_DONE, _SPINS, _STALLED = 0, _LINE - 2, _LINE - 1  # in the board's first row
# About 0.2 ms of spinning before a thread sleeps. On a crowded machine it sleeps almost at once,
# which frees its core and lets the others take its shares.
_PATIENT_SPINS, _WARY_SPINS = (8_000, 300) if ON_X86 else (200_000, 8_000)
_SLEEPS_OF_A_STALL = 25  # so long a wait means that a thread lost its core within a share


def new_board(size: int, wary: bool) -> np.ndarray:
    """(1 + share, counter): the shares done in all, then the phases that each was taken in."""
    board = np.zeros((1 + size, _LINE), np.int64)
    board[0, _SPINS] = _WARY_SPINS if wary else _PATIENT_SPINS
    return board


def has_stalled(board: np.ndarray) -> bool:
    return bool(board[0, _STALLED])


@inlined
def take(board: np.ndarray, phase: int, share: int) -> bool:
    """Whether this thread is the one to do that share. Phases are numbered from 0."""
    counter = address(board, (1 + share) * _LINE)
    return atomic_read(counter) == phase and compare_and_swap(counter, phase, phase + 1)


@inlined
def report_done(board: np.ndarray) -> None:
    atomic_add(address(board, _DONE), 1)


@compiled
def await_end(board: np.ndarray, phase: int) -> None:
    spins = board[0, _SPINS]
    while atomic_read(address(board, _DONE)) < (phase + 1) * (len(board) - 1):
        spins -= 1
        if spins > 0:
            pause()
        else:
            doze()
    if spins < -_SLEEPS_OF_A_STALL:
        board[0, _STALLED] = 1


@inlined
def part_of(first: int, stop: int, share: Share) -> Range:
    number, size = share
    return first + (stop - first) * number // size, first + (stop - first) * (number + 1) // size
