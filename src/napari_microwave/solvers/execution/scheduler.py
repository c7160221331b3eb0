"""The connection to a dask scheduler. `distributed` is an extra, and is imported only here."""

import time
from collections.abc import Callable, Collection
from importlib.metadata import version
from math import inf
from typing import Any

from napari_microwave.errors import Cancelled, SettingError
from napari_microwave.solvers.execution.machine import free_bytes

CONNECT_SECONDS = 5
WORKER_WAIT_SECONDS = 120
POLL_SECONDS = 0.2


class Scheduler:
    """Its methods raise `Cancelled` on request, and `SettingError` if the cluster is unusable."""

    def __init__(self, address: str, cancelled: Callable[[], bool]) -> None:
        try:
            import distributed
        except ImportError:
            raise SettingError(
                "scheduler",
                "it needs dask.distributed. Install `napari-microwave[cluster]`, or unset it.",
            ) from None
        self._address, self._cancelled = address, cancelled
        self._memory: dict[str, tuple[float, float]] = {}
        try:
            self._client = distributed.Client(
                address, timeout=CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError, TypeError) as error:
            raise SettingError(
                "scheduler",
                f"no scheduler answers at {address}. Start one as docs/cluster.md shows, with "
                "`dask scheduler --host 127.0.0.1 --dashboard-address 127.0.0.1:0`, and give the "
                "address that it prints. Whoever can reach it can run any code.",
            ) from error

    def workers(self) -> dict[str, int]:
        """The threads of each worker, by address. Waits a while if there is none."""
        deadline = time.monotonic() + WORKER_WAIT_SECONDS
        while not (workers := self.present()):
            if time.monotonic() > deadline:
                raise SettingError(
                    "scheduler",
                    f"{self._address} has had no worker for {WORKER_WAIT_SECONDS} s. Start some "
                    f"as docs/cluster.md shows, with `dask worker {self._address} --host 127.0.0.1 "
                    "--dashboard-address 127.0.0.1:0` on the scheduler's machine.",
                )
            time.sleep(POLL_SECONDS)
        if new := workers.keys() - self._memory.keys():
            self._check_versions(new)
            found = self._client.run(_worker_memory, workers=list(new), on_error="ignore")
            self._memory |= {worker: found.get(worker, (inf, inf)) for worker in new}
        return workers

    def memory(self, workers: Collection[str]) -> dict[str, tuple[float, float]]:
        """For each of these `workers`, its limit and its machine's free bytes when first seen."""
        return {worker: self._memory[worker] for worker in workers}

    def present(self) -> dict[str, int]:
        """Like `workers`, but at once."""
        if self._cancelled():
            raise Cancelled
        try:
            if self._client.status == "running":
                return self._client.nthreads()
        except (OSError, AttributeError):  # the client drops its connection from another thread
            pass
        raise SettingError(
            "scheduler", f"{self._address} stopped answering. Start it again, and repeat the run."
        )

    def submit(self, work: Callable[..., Any], *arguments: Any, worker: str | None = None) -> Any:
        import dask

        # Data go to their worker once, inside the task that first needs them.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(work, *arguments, workers=worker, pure=False)

    def finished(self, futures: Collection[Any]) -> list[Any]:
        """Those of the futures that are done, after a short wait for the first."""
        deadline = time.monotonic() + POLL_SECONDS
        while not (done := [future for future in futures if future.done()]):
            if time.monotonic() > deadline:
                break
            time.sleep(0.002)
        return done

    def outcome(self, future: Any) -> Any:
        """A task's result, or None if that went down with its worker. Raises what the task did."""
        from distributed import KilledWorker

        while True:
            try:
                return future.result(timeout=5 * POLL_SECONDS)
            except (KilledWorker, Cancelled):
                return None
            except TimeoutError:
                if self._cancelled():
                    raise Cancelled from None
                if not future.done():
                    return None
            except BaseException:
                if future.cancelled():
                    return None
                raise

    def close(self) -> None:
        """The workers drop all that they hold for this connection, and stop its tasks."""
        self._client.close()

    def _check_versions(self, workers: set[str]) -> None:
        ours = version("napari-microwave")
        found = self._client.run(
            version, "napari-microwave", workers=list(workers), on_error="return"
        )
        for worker, theirs in found.items():
            if isinstance(theirs, str | ImportError) and theirs != ours:
                raise SettingError(
                    "scheduler",
                    f"the worker {worker} lacks napari-microwave {ours}. Start the scheduler and "
                    "the workers from an environment like this one.",
                )


def worker_limit(worker: Any) -> float:
    """The bytes that a dask worker can use. Beyond them it pauses, and is soon killed."""
    memory = worker.memory_manager
    return float((memory.memory_limit or inf) * (memory.memory_pause_fraction or 0.95))


def _worker_memory(dask_worker: Any) -> tuple[float, float]:
    return worker_limit(dask_worker), free_bytes()


def task_dropped() -> Callable[[], bool]:
    """Inside a task: a `cancelled` callback that turns true once nobody waits for the task."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return lambda: task.state == "cancelled"
