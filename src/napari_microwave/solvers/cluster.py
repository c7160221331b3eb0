"""Solves on the workers of a dask cluster. `distributed` is an extra, and is imported only here.

`Scheduler` is the connection, which whole runs use too. `ClusterExecutor` spreads the shots of one
run over it, so that their data travel only once.
"""

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from math import inf
from typing import Any, NamedTuple

from napari_microwave.errors import Cancelled, SettingError
from napari_microwave.settings import Settings
from napari_microwave.solvers.executor import (
    RUNTIME_BYTES,
    Executor,
    Footprint,
    Job,
    Worker,
    free_bytes,
    shared_threads,
)

CONNECT_SECONDS = 5
WORKER_WAIT_SECONDS = 120
_POLL_SECONDS = 0.2  # between looks at the cancel flag and at the workers
_MOST_ATTEMPTS = 5  # of one map; a shot that ends worker after worker would end them all


def _unusable(cause: str) -> SettingError:
    return SettingError("scheduler", cause)


class Scheduler:
    """The connection to a dask scheduler.

    Its methods raise `Cancelled` on request, and `SettingError` if the cluster is unusable.
    `budgets` holds the bytes that each worker could use when `workers` first saw it.
    """

    def __init__(self, address: str, cancelled: Callable[[], bool]) -> None:
        self._address, self._cancelled = address, cancelled
        self.budgets: dict[str, float] = {}
        try:
            from distributed import Client

            self._client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except ImportError:
            raise _unusable(
                "it needs dask.distributed. Install `napari-microwave[cluster]`, or unset it."
            ) from None
        except (OSError, ValueError, TypeError) as error:
            raise _unusable(
                f"no scheduler answers at {address}. Start one as docs/cluster.md shows, with "
                "`dask scheduler --host 127.0.0.1 --dashboard-address 127.0.0.1:0`, and give the "
                "address that it prints. Whoever can reach it can run any code."
            ) from error

    def present(self) -> dict[str, int]:
        """The threads of each worker that is there now, by its address."""
        if self._cancelled():
            raise Cancelled
        # The client may drop its connection at any moment, from another thread.
        with suppress(OSError, AttributeError):
            if self._client.status == "running":
                return self._client.nthreads()
        raise _unusable(f"{self._address} stopped answering. Start it again, and repeat the run.")

    def workers(self) -> dict[str, int]:
        """Like `present`, but waits a while if there is none, and checks those that are new."""
        deadline = time.monotonic() + WORKER_WAIT_SECONDS
        while not (workers := self.present()):
            if time.monotonic() > deadline:
                raise _unusable(
                    f"{self._address} has had no worker for {WORKER_WAIT_SECONDS} s. Start some "
                    f"as docs/cluster.md shows, with `dask worker {self._address} --host 127.0.0.1 "
                    "--dashboard-address 127.0.0.1:0` on the scheduler's machine."
                )
            time.sleep(_POLL_SECONDS)
        if new := list(workers.keys() - self.budgets.keys()):
            # The first question is one that a worker can answer without this package.
            ask, ours = partial(self._client.run, workers=new), version("napari-microwave")
            for worker, theirs in ask(version, "napari-microwave", on_error="return").items():
                if isinstance(theirs, str | ImportError) and theirs != ours:
                    raise _unusable(
                        f"the worker {worker} lacks napari-microwave {ours}. Start the scheduler "
                        "and the workers from an environment like this one."
                    )
            # One that has just been lost gives no answer, and is soon forgotten.
            self.budgets |= dict.fromkeys(new, inf) | ask(_budget, on_error="ignore")
        return workers

    def submit(self, work: Callable[..., Any], *arguments: Any, worker: str | None = None) -> Any:
        """Starts a task, on any worker or on the one named, and returns its future."""
        import dask

        # Data go to their worker once, inside the task that first needs them.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(work, *arguments, workers=worker, pure=False)

    def finished(self, futures: Collection[Any]) -> list[Any]:
        """Those of the futures that are done, after a short wait for the first."""
        deadline = time.monotonic() + _POLL_SECONDS
        while time.monotonic() < deadline and not any(future.done() for future in futures):
            time.sleep(0.002)
        return [future for future in futures if future.done()]

    def outcome(self, future: Any) -> Any:
        """A task's result, or None if that went down with its worker. Raises what the task did."""
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=5 * _POLL_SECONDS)
            except TimeoutError:
                if self._cancelled():
                    raise Cancelled from None
                if not future.done():
                    return None
            except BaseException as error:
                if isinstance(error, KilledWorker | Cancelled) or future.cancelled():
                    return None
                raise

    def close(self) -> None:
        """The workers drop all that they hold for this connection, and stop its tasks."""
        self._client.close()


def _budget(dask_worker: Any) -> float:
    """On a worker: the bytes that it can use. Beyond them it pauses, and is soon killed."""
    memory = dask_worker.memory_manager
    limit = (memory.memory_limit or inf) * (memory.memory_pause_fraction or 0.95)
    return min(limit, free_bytes() + RUNTIME_BYTES)


def thread_budget() -> float:
    """Inside a task: the bytes for one of the runs that a worker's threads do side by side."""
    from distributed import get_worker

    worker = get_worker()
    return RUNTIME_BYTES + (_budget(worker) - RUNTIME_BYTES) / worker.state.nthreads


def task_dropped() -> Callable[[], bool]:
    """Inside a task: a `cancelled` callback that turns true once nobody waits for the task."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return lambda: task.state == "cancelled"


class Share(NamedTuple):
    """The shots that one `RemoteWorker` solves, at which dask worker and on how many threads."""

    address: str
    threads: int
    numbers: tuple[int, ...]


def shares(
    workers: dict[str, int], budgets: dict[str, float], footprint: Footprint, shots: int
) -> list[Share]:
    """Spreads shots over workers in proportion to their threads, and within their memory.

    The same workers always get the same shares.
    """
    room = {worker: footprint.solves_within(budgets[worker]) for worker in sorted(workers)}
    if not any(room.values()):
        raise _unusable(
            f"one solve needs {(footprint.shared + footprint.solve) / 1e9:.2g} GB, and no worker "
            f"may use over {max(budgets[worker] for worker in workers) / 1e9:.2g} GB. Start the "
            "workers with a higher `--memory-limit`, or raise `sampling_mm`."
        )
    given: dict[str, list[int]] = {worker: [] for worker in room if room[worker]}
    for number in range(shots):
        given[min(given, key=lambda w: (len(given[w]) + 1) / workers[w])].append(number)
    found = []
    for worker, numbers in given.items():
        if numbers:
            count, threads = shared_threads(workers[worker], min(len(numbers), room[worker]))
            found += [Share(worker, threads, tuple(numbers[n::count])) for n in range(count)]
    return found


@dataclass(frozen=True, eq=False)
class Order:
    """All that travels to a `RemoteWorker` for one job. What it holds already is left out."""

    job: Job
    arguments: dict[int, Sequence[Any]]  # by the number of the shot
    shots: dict[int, Any]
    work: Any
    same_discretisation: bool  # as that of the work before


class RemoteWorker(Worker):
    """A `Worker` with its shots and its work.

    It lives in a dask worker as a task's result, so dask frees it when its run ends or dies.
    """

    _shots: Any = None
    _work: Any = None
    _dropped: Any = None

    def __init__(self, threads: int) -> None:
        super().__init__(threads, lambda: self._dropped())  # a solver outlives many tasks

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker short of memory spills results to disk. This one comes back empty instead.
        return RemoteWorker, (self.threads,)

    def serve(self, order: Order) -> dict[int, Any] | None:
        """The outcomes by the number of the shot, or None if the data of those are gone."""
        self._shots, self._dropped = order.shots or self._shots, task_dropped()
        if not self._shots:
            return None
        if order.work is not None:
            kept = self._work if order.same_discretisation else order.work
            self._work = replace(order.work, discretisation=kept.discretisation)
        return {
            number: self.run(order.job, self._shots[number], self._work, arguments)
            for number, arguments in order.arguments.items()
        }


class ClusterExecutor(Executor):
    """Maps jobs over shots on a cluster, with the outcomes of threads, whoever comes and goes."""

    def __init__(self, settings: Settings, cancelled: Callable[[], bool]) -> None:
        super().__init__(settings, cancelled)
        self._scheduler = Scheduler(str(settings.scheduler), cancelled)
        self._remote: dict[Share, tuple[Any, Any]] = {}  # a future `RemoteWorker`, and its work
        self._shots: Sequence[Any] = ()

    def map(
        self,
        job: Job,
        shots: Sequence[Any],
        work: Any,
        arguments: Callable[[int], Sequence[Any]],
        progress: Callable[[float], None] = lambda share: None,
        keep: Callable[[int, Any], Any] = lambda number, outcome: outcome,
    ) -> list[Any]:
        """As `Executor.map`. The shots of a worker that is lost are shared out again."""
        scheduler, outcomes = self._scheduler, dict[int, Any]()
        if shots is not self._shots:
            self._shots, self._remote = shots, {}
        for _ in range(_MOST_ATTEMPTS):
            wanted = shares(scheduler.workers(), scheduler.budgets, work.footprint, len(shots))
            self._remote = {share: held for share, held in self._remote.items() if share in wanted}
            running = {
                self._send(share, job, work, arguments): share
                for share in wanted
                if set(share.numbers) - outcomes.keys()
            }
            while running:
                if not (ended := scheduler.finished(running)):
                    present = scheduler.present()
                    ended = [f for f, share in running.items() if share.address not in present]
                for future in ended:
                    share = running.pop(future)
                    if found := future.done() and scheduler.outcome(future):
                        outcomes |= {n: keep(n, found.pop(n)) for n in share.numbers}
                    else:
                        del self._remote[share]
            progress(len(outcomes) / len(shots))
            if len(outcomes) == len(shots):
                return [outcomes[number] for number in range(len(shots))]
        raise _unusable(
            f"workers were lost {_MOST_ATTEMPTS} times in one iteration. Read their logs, give "
            "them more memory or raise `sampling_mm`, and repeat the run."
        )

    def close(self) -> None:
        """Frees all that the workers hold, and ends the connection."""
        super().close()
        self._remote.clear()
        self._scheduler.close()

    def _send(self, share: Share, job: Job, work: Any, arguments: Callable[[int], Any]) -> Any:
        """Starts the job on one share, and returns the future of its outcomes."""
        submit, shots = partial(self._scheduler.submit, worker=share.address), {}
        remote, held = self._remote.get(share, (None, None))
        if held is None:
            remote = submit(RemoteWorker, share.threads)
            shots = {number: self._shots[number] for number in share.numbers}
        self._remote[share] = remote, work
        same = held is not None and held.discretisation == work.discretisation
        fresh = None if held is work else work
        order = Order(job, {n: arguments(n) for n in share.numbers}, shots, fresh, same)
        return submit(RemoteWorker.serve, remote, order)
