"""The map over shots, on the workers of a dask cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from napari_microwave.errors import SettingError
from napari_microwave.solvers.execution.executor import Executor, Job, Work, Worker
from napari_microwave.solvers.execution.memory import room_by_worker, shared_threads
from napari_microwave.solvers.execution.scheduler import Scheduler, task_dropped
from napari_microwave.solvers.options import Computer

MOST_ATTEMPTS = 5  # of one map; a shot that ends worker after worker would end them all


@dataclass(frozen=True)
class Share:
    """The shots that one `RemoteWorker` solves."""

    address: str
    threads: int
    numbers: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Order:
    """All that travels to a worker for one map. What it holds already is left out."""

    job: Job
    arguments: dict[int, Sequence[Any]]
    work: Any = None
    same_discretisation: bool = False  # as that of the work before
    shots: dict[int, Any] = field(default_factory=dict)


class RemoteWorker:
    """Lives in a dask worker as a task's result, so dask frees it when its run ends or dies."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._dropped: Callable[[], bool] = lambda: False
        self._worker = Worker(threads, lambda: self._dropped())
        self._shots: dict[int, Any] = {}
        self._work: Any = None

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # A worker short of memory spills results to disk. This one comes back empty instead.
        return RemoteWorker, (self._threads,)

    def run(self, order: Order) -> dict[int, Any] | None:
        """None if the order counts on data that are gone."""
        self._shots.update(order.shots)
        if not self._shots:
            return None
        if order.work is not None:
            kept = self._work if order.same_discretisation else order.work
            self._work = replace(order.work, discretisation=kept.discretisation)
        self._dropped = task_dropped()
        return {
            number: self._worker.run(order.job, shot, self._work, order.arguments[number])
            for number, shot in self._shots.items()
        }


def shares(workers: dict[str, int], shots: int, room: dict[str, int]) -> list[Share]:
    """Spreads shots over workers by their threads. The same workers always get the same shares.

    `room` is how many solves each worker's memory holds at once.
    """
    given: dict[str, list[int]] = {worker: [] for worker in sorted(workers) if room[worker]}
    for number in range(shots):
        idlest = min(given, key=lambda worker: (len(given[worker]) + 1) / workers[worker])
        given[idlest].append(number)
    found = []
    for worker, numbers in given.items():
        if numbers:
            count, threads = shared_threads(workers[worker], min(len(numbers), room[worker]))
            found += [Share(worker, threads, tuple(numbers[n::count])) for n in range(count)]
    return found


class ClusterExecutor(Executor):
    """Gives exactly the outcomes of threads, whichever workers come and go."""

    is_remote = True

    def __init__(self, computer: Computer, cancelled: Callable[[], bool]) -> None:
        assert computer.scheduler is not None
        super().__init__(computer, cancelled)
        self._scheduler = Scheduler(computer.scheduler, cancelled)
        self._remote: dict[Share, tuple[Any, Work]] = {}  # a future `RemoteWorker`, and its work
        self._shots: Sequence[Any] = ()

    def map(
        self,
        job: Job,
        shots: Sequence[Any],
        work: Work,
        arguments: Callable[[int], Sequence[Any]],
        progress: Callable[[float], None] = lambda share: None,
        keep: Callable[[int, Any], Any] = lambda number, outcome: outcome,
    ) -> list[Any]:
        if shots is not self._shots:
            self._shots, self._remote = shots, {}
        outcomes: dict[int, Any] = {}
        for _ in range(MOST_ATTEMPTS):
            workers = self._scheduler.workers()
            room = room_by_worker(work.footprint, self._scheduler.memory(workers))
            wanted = shares(workers, len(shots), room)
            self._remote = {share: held for share, held in self._remote.items() if share in wanted}
            running = {
                self._send(share, Order(job, {n: arguments(n) for n in share.numbers}), work): share
                for share in wanted
                if not outcomes.keys() >= set(share.numbers)
            }
            outcomes |= self._gather(running, keep)
            progress(len(outcomes) / len(shots))
            if len(outcomes) == len(shots):
                return [outcomes[number] for number in range(len(shots))]
        raise SettingError(
            "scheduler",
            f"workers were lost {MOST_ATTEMPTS} times in one iteration. Read their logs, give them "
            "more memory or raise `sampling_mm`, and repeat the run.",
        )

    def close(self) -> None:
        super().close()
        self._remote.clear()
        self._scheduler.close()

    def _send(self, share: Share, order: Order, work: Any) -> Any:
        if share in self._remote:
            remote, held = self._remote[share]
            if held is not work:
                same = held.discretisation is work.discretisation
                order = replace(order, work=replace(work), same_discretisation=same)
        else:
            remote = self._scheduler.submit(RemoteWorker, share.threads, worker=share.address)
            shots = {number: self._shots[number] for number in share.numbers}
            order = replace(order, work=replace(work), shots=shots)  # a copy has no caches
        self._remote[share] = remote, work
        return self._scheduler.submit(RemoteWorker.run, remote, order, worker=share.address)

    def _gather(self, running: dict[Any, Share], keep: Callable[[int, Any], Any]) -> dict[int, Any]:
        """The outcomes that arrive. A worker that is lost is forgotten, and gives none."""
        outcomes: dict[int, Any] = {}
        while running:
            ended = self._scheduler.finished(running)
            if not ended:
                present = self._scheduler.present()
                ended = [f for f, share in running.items() if share.address not in present]
            for future in ended:
                share = running.pop(future)
                if found := future.done() and self._scheduler.outcome(future):
                    outcomes |= {number: keep(number, found.pop(number)) for number in [*found]}
                else:
                    del self._remote[share]
        return outcomes
