"""What the machine can do at best, and the work that a step of ours needs.

Flops are the additions, multiplications and divisions written in `fefd/scheme.py`. Bytes are each
array read or written once a step, as if neighbours always came from cache. A grid that fits in the
cache can therefore pass 100 % of the memory's bandwidth.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
from numba import njit
from threadpoolctl import threadpool_limits

from against.timing import THREADS, seconds

# A node of three components: Laplacian 30, leapfrog 15, grad-div 69 + 3 to add it, W 15.
DIFFERENCE_FLOPS, ELEMENT_FLOPS = 30 + 15, 30 + 15 + 72 + 15
# Two levels of E read and one written; elements also read ε, σ and W, and write W.
DIFFERENCE_BYTES, ELEMENT_BYTES = 4 * 9, 4 * (9 + 2 + 6)


@njit(nogil=True, fastmath=True)
def add_scaled(target, source):
    for i in range(len(target)):
        target[i] += np.float32(0.5) * source[i]


@cache
def memory_bandwidth():
    """Bytes a second: two reads and a write, over arrays far larger than the cache."""
    targets, sources = np.ones((2, THREADS, 2**25), np.float32)
    with ThreadPoolExecutor(THREADS) as pool:
        best = min(seconds(lambda: list(pool.map(add_scaled, targets, sources))) for _ in range(6))
    return 3 * targets.nbytes / best


@cache
def peak_arithmetic():
    """Flops a second of a float32 matrix product, which is all fused multiply-adds."""
    matrix = np.ones((2048, 2048), np.float32)
    with threadpool_limits(THREADS, "blas"):
        return 2 * len(matrix) ** 3 / min(seconds(lambda: matrix @ matrix) for _ in range(4))


def limits():
    return {
        "bandwidth_gb_per_second": memory_bandwidth() / 1e9,
        "peak_gflops": peak_arithmetic() / 1e9,
    }
