"""The map over shots: each is one source's solve. Here they run side by side in threads."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from queue import SimpleQueue
from typing import Any, Protocol, TypeVar

from threadpoolctl import ThreadpoolController

from napari_microwave.solvers.execution.machine import usable_cores
from napari_microwave.solvers.execution.memory import Footprint, budget_bytes, workers_within
from napari_microwave.solvers.options import Computer

T = TypeVar("T")
Job = Callable[..., Any]
"""`job(shot, work, solver, *arguments)`. A cluster must be able to import it."""

_libraries = cache(ThreadpoolController)  # finding them takes longer than a small solve


class Work(Protocol):
    """What stays the same over many maps. It is a dataclass."""

    @property
    def discretisation(self) -> Any:
        """Work that has the same one shares its solvers."""

    @property
    def footprint(self) -> Footprint: ...
    def solver(self, threads: int, cancelled: Callable[[], bool]) -> Any: ...


class Worker:
    """Solves one shot after another, and keeps one solver for the current discretisation."""

    def __init__(self, threads: int, cancelled: Callable[[], bool]) -> None:
        self._threads, self._cancelled = threads, cancelled
        self._discretisation = self._solver = None

    def run(self, job: Job, shot: Any, work: Work, arguments: Sequence[Any]) -> Any:
        if self._discretisation is not work.discretisation:
            self._discretisation = self._solver = None  # frees the old arrays first
            self._solver = work.solver(self._threads, self._cancelled)
            self._discretisation = work.discretisation
        return job(shot, work, self._solver, *arguments)


class Executor:
    is_remote = False

    def __init__(self, computer: Computer, cancelled: Callable[[], bool] = lambda: False) -> None:
        self.threads, self.cancelled = computer.threads or usable_cores(), cancelled
        self._computer, self._budget = computer, budget_bytes(computer)
        self._workers: list[Worker] = []
        self._pool: ThreadPoolExecutor | None = None

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Work other than shots. It stays in this process, and with one thread in this thread."""
        if self.threads == 1:
            done: Future[T] = Future()
            done.set_result(function(*arguments))
            return done
        self._pool = self._pool or ThreadPoolExecutor(self.threads, thread_name_prefix="products")
        return self._pool.submit(function, *arguments)

    def each(self, function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """Like the built-in `map`, by `submit`."""
        futures = [self.submit(function, *row) for row in zip(*arguments, strict=False)]
        return [future.result() for future in futures]

    def workers_for(self, footprint: Footprint, shots: int) -> tuple[int, int]:
        """How many shots run side by side in this process, and the threads of each."""
        return workers_within(footprint, shots, self.threads, self._budget, self._computer)

    def map(
        self,
        job: Job,
        shots: Sequence[Any],
        work: Work,
        arguments: Callable[[int], Sequence[Any]],
        progress: Callable[[float], None] = lambda share: None,
        keep: Callable[[int, Any], Any] = lambda number, outcome: outcome,
    ) -> list[Any]:
        """The outcomes in the order of `shots`. `arguments` gives each one's, from its number.

        `keep` takes each outcome in this process, and what it returns is kept in its place.
        """
        count, threads = self.workers_for(work.footprint, len(shots))
        if count != len(self._workers):
            self._workers = [Worker(threads, self.cancelled) for _ in range(count)]
        # A shot takes whichever worker is idle, since a busy machine slows some.
        idle: SimpleQueue[Worker] = SimpleQueue()
        for worker in self._workers:
            idle.put(worker)
        done = []

        def run(number: int) -> Any:
            worker = idle.get()
            try:
                outcome = keep(number, worker.run(job, shots[number], work, arguments(number)))
            finally:
                idle.put(worker)
            done.append(number)
            progress(len(done) / len(shots))
            return outcome

        # Threads inside BLAS would fight the shots, and their number changes the rounding.
        with (
            _libraries().limit(limits=1, user_api="blas"),
            ThreadPoolExecutor(count, thread_name_prefix="shot") as pool,
        ):
            return list(pool.map(run, range(len(shots))))

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
        self._workers, self._pool = [], None
