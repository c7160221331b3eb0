"""A barrier for ordinary threads inside one nogil kernel.

Numba's `prange` would do, but its workqueue layer aborts the process when napari runs a parallel
kernel at the same moment.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from napari_microwave.solver.kernels.simd import address, compiled, intrinsic

_SPINS_BEFORE_YIELDING = 2000


@intrinsic
def _increment(typing: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], ir.IntType(64)(1), "seq_cst")

    return types.int64(counter), emit


@intrinsic
def _read(typing: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(args[0], "acquire", 8, typ=ir.IntType(64))

    return types.int64(counter), emit


@intrinsic
def _yield_core(typing: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
        kind = ir.FunctionType(ir.IntType(32), [])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [])

    return types.int32(), emit


@compiled
def wait_for_team(arrivals: np.ndarray, size: int) -> None:
    """Returns when all `size` threads have called it. `arrivals` is one shared int64, first 0."""
    counter = address(arrivals, 0)
    everyone = (_increment(counter) // size + 1) * size
    spins = 0
    while _read(counter) < everyone:
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:
            _yield_core()
