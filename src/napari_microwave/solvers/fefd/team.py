"""The threads that share one solve."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from napari_microwave.solvers.fefd.kernels.sharing import has_stalled, new_board

_WARY_SECONDS = 0.3  # after a sign that other work wants the cores


class Team:
    """The calling thread is its first member."""

    def __init__(self, threads: int) -> None:
        self._size, self._wary_until = threads, 0.0
        self._others = ThreadPoolExecutor(max(threads - 1, 1), thread_name_prefix="solver")

    def run(self, work: Callable[[np.ndarray, int], None]) -> None:
        """`work` takes the last two arguments of `march`."""
        board = new_board(self._size, wary=time.monotonic() < self._wary_until)
        others = [self._others.submit(work, board, rank) for rank in range(1, self._size)]
        # Once any member returns, all is done. One that is late finds no share left.
        work(board, 0)
        for other in others:
            other.cancel()
        if has_stalled(board):
            self._wary_until = time.monotonic() + _WARY_SECONDS
