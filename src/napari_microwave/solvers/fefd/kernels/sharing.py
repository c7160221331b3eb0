"""How ordinary threads share the phases of one nogil kernel.

A phase has one share for each thread of the team, and ends when all shares are done. A thread takes
its own share, and then any that is still free, so nobody waits for a thread that has lost its core
between two phases. Numba's `prange` has no such thing, and its workqueue layer aborts the process
when napari runs a parallel kernel at the same moment.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_microwave.solvers.fefd.kernels.tables import Range, Share
from napari_microwave.solvers.simd import ON_X86, address, compiled, inlined, intrinsic

_LINE = 16  # counters from one in use to the next, so that each has its own cache line
_DONE, _SPINS, _STALLED = 0, _LINE - 2, _LINE - 1  # in the board's first row
# About 0.2 ms of spinning before a thread sleeps. On a crowded machine it sleeps almost at once,
# which frees its core and lets the others take its shares.
_PATIENT_SPINS, _WARY_SPINS = (8_000, 300) if ON_X86 else (200_000, 8_000)
_SLEEP_MICROSECONDS = 10
_SLEEPS_OF_A_STALL = 25  # so long a wait means that a thread lost its core within a share

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def new_board(size: int, wary: bool) -> np.ndarray:
    """(1 + share, counter): the shares done in all, then the phases that each was taken in."""
    board = np.zeros((1 + size, _LINE), np.int64)
    board[0, _SPINS] = _WARY_SPINS if wary else _PATIENT_SPINS
    return board


def has_stalled(board: np.ndarray) -> bool:
    return bool(board[0, _STALLED])


@intrinsic
def _increment(typing: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], _INT64(1), "seq_cst")

    return types.int64(counter), emit


@intrinsic
def _increment_from(typing: Any, counter: Any, expected: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        outcome = builder.cmpxchg(args[0], args[1], builder.add(args[1], _INT64(1)), "seq_cst")
        return builder.extract_value(outcome, 1)

    return types.boolean(counter, types.int64), emit


@intrinsic
def _read(typing: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(args[0], "acquire", 8, typ=_INT64)

    return types.int64(counter), emit


def _call(builder: Any, name: str, returned: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returned, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def _pause(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if ON_X86:
            _call(builder, "llvm.x86.sse2.pause", ir.VoidType())
        return context.get_dummy_value()

    return types.void(), emit


@intrinsic
def _sleep(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if sys.platform == "win32":  # whose shortest sleep outlasts many steps
            return _call(builder, "SwitchToThread", _INT32)
        return _call(builder, "usleep", _INT32, _INT32(_SLEEP_MICROSECONDS))

    return types.int32(), emit


@inlined
def take(board: np.ndarray, phase: int, share: int) -> bool:
    """Whether this thread is the one to do that share. Phases are numbered from 0."""
    counter = address(board, (1 + share) * _LINE)
    return _read(counter) == phase and _increment_from(counter, phase)


@inlined
def report_done(board: np.ndarray) -> None:
    _increment(address(board, _DONE))


@compiled
def await_end(board: np.ndarray, phase: int) -> None:
    spins = board[0, _SPINS]
    while _read(address(board, _DONE)) < (phase + 1) * (len(board) - 1):
        spins -= 1
        if spins > 0:
            _pause()
        else:
            _sleep()
    if spins < -_SLEEPS_OF_A_STALL:
        board[0, _STALLED] = 1


@inlined
def part_of(first: int, stop: int, share: Share) -> Range:
    number, size = share
    return first + (stop - first) * number // size, first + (stop - first) * (number + 1) // size
