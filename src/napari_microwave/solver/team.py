"""The threads that share one solve."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from napari_microwave.solver.kernels.sharing import new_board


class Team:
    """The calling thread is its first member."""

    def __init__(self, threads: int) -> None:
        self._size = threads
        self._others = ThreadPoolExecutor(max(threads - 1, 1), thread_name_prefix="solver")

    def run(self, work: Callable[[np.ndarray, int], None]) -> None:
        """`work` takes the last two arguments of `march`."""
        board = new_board(self._size)
        others = [self._others.submit(work, board, rank) for rank in range(1, self._size)]
        # Once any member returns, all is done. One that is late finds no share left.
        work(board, 0)
        for other in others:
            other.cancel()
