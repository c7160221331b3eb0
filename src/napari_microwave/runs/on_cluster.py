"""Whole runs on a dask cluster, one for each worker thread. The workers need no shared disk."""

from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import replace
from functools import reduce
from itertools import islice
from typing import Any, TypeVar

from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.medium import Medium
from napari_microwave.results import Result
from napari_microwave.runs.computing import reconstruct, simulate
from napari_microwave.runs.effects import Effects
from napari_microwave.runs.forecast import forecast
from napari_microwave.solvers.cluster import Scheduler, task_dropped, worker_limit
from napari_microwave.solvers.executor import budget_a_thread

Name = TypeVar("Name")


def run_on_cluster(
    address: str,
    runs: Iterable[tuple[Name, Medium, Result, Effects]],
    cancelled: Callable[[], bool],
) -> Generator[tuple[Name, Medium, Result | InputError], None, None]:
    """Yields each run as it ends. Takes no more from `runs` than the workers can begin.

    Each of `runs` has a result without iterates, which holds its settings and its notes.
    """
    waiting = iter(runs)
    running: dict[Any, tuple[Name, Medium]] = {}
    with closing(Scheduler(address, cancelled)) as scheduler:
        while True:
            free = max(0, sum(scheduler.workers().values()) - len(running))
            for name, medium, begun, effects in islice(waiting, free):
                running[scheduler.submit(_run, medium, begun, effects)] = name, medium
            if not running:
                return
            for future in scheduler.finished(running):
                outcome = scheduler.outcome(future)
                # Dask itself repeats a run whose worker was lost, and gives up after a few.
                if future.done():
                    lost = InputError("the run ended several workers. Give them more memory.")
                    scheduler.present()  # raises if it is the scheduler that was lost
                    yield *running.pop(future), outcome or lost


def _run(medium: Medium, begun: Result, effects: Effects) -> Result | InputError:
    from distributed import get_worker

    settings, worker, cancelled = begun.settings, get_worker(), task_dropped()
    share_gb = max(budget_a_thread(worker_limit(worker), worker.state.nthreads) / 1e9, 1e-3)
    memory_gb = min(share_gb, settings.memory_gb or share_gb)
    here = settings.changed(threads=1, scheduler=None, memory_gb=memory_gb)
    try:
        expected = forecast(medium, here)  # refuses what would not fit, before the simulation
        begun = replace(begun, notes=(*begun.notes, *expected.warnings))
        measurements = simulate(medium, here, cancelled=cancelled)
        iterates = reconstruct(measurements, here, cancelled=cancelled)
        return effects.added_to(reduce(Result.extended, iterates, begun))
    except InputError as error:
        if isinstance(error, SettingError) and error.key == "memory_gb" and memory_gb == share_gb:
            return InputError(
                f"the run needs more than the {share_gb:.2g} GB of one worker thread. Start the "
                "workers with a higher `--memory-limit` or fewer threads, or raise `sampling_mm`."
            )
        return error
