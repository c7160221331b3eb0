"""How the cores are shared between views."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import TypeVar

from napari_microwave.forward.execution.machine import usable_cores
from napari_microwave.settings import Settings

Lane = TypeVar("Lane")
Outcome = TypeVar("Outcome")

_LARGEST_TEAM = 8  # more threads on one solve mostly wait for each other


def thread_count(settings: Settings) -> int:
    return settings.threads or usable_cores()


def share_cores(settings: Settings, views: int) -> tuple[int, int]:
    """How many views run side by side, and how many threads each of them gets."""
    threads = thread_count(settings)
    lanes = min(threads, views)
    return lanes, min(threads // lanes, _LARGEST_TEAM)


def side_by_side(
    work: Callable[[Lane, int], Outcome], lanes: Sequence[Lane], views: int
) -> list[Outcome]:
    """`work(lane, view)` for each view, on whichever lane is free: a busy machine slows some."""
    free: SimpleQueue[Lane] = SimpleQueue()
    for lane in lanes:
        free.put(lane)

    def run(view: int) -> Outcome:
        lane = free.get()
        try:
            return work(lane, view)
        finally:
            free.put(lane)

    with ThreadPoolExecutor(len(lanes), thread_name_prefix="view") as pool:
        return list(pool.map(run, range(views)))
