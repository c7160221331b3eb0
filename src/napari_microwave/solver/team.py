"""The threads that share one solve."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np


class Team:
    """`fine_share` is the work of the refined region over that of the coarse grid."""

    def __init__(self, threads: int, fine_share: float) -> None:
        self._shares = np.linspace(-fine_share, 1, threads + 1).clip(0)
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="solver")

    def run(self, work: Callable[[np.ndarray, np.ndarray, int], None]) -> None:
        """`work` takes the last three arguments of `march`."""
        member = partial(work, self._shares, np.zeros(1, np.int64))
        # No member runs in this thread: a Ctrl-C here would leave the others at the barrier.
        list(self._pool.map(member, range(len(self._shares) - 1)))
