"""Runs one solve for each source side by side, within the cores and the memory of this machine.

A *shot* is one source with its data: a plane wave, or a port. A *job* is a function of one shot,
such as its misfit. The *work* is what all shots share, and it makes their solvers. `cluster.py`
does the same on the workers of a dask cluster.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from itertools import count
from math import ceil
from pathlib import Path
from typing import Any, Protocol, TypeVar

import psutil
from threadpoolctl import ThreadpoolController

from napari_microwave.errors import SettingError
from napari_microwave.settings import Settings

RUNTIME_BYTES = 0.34e9  # Python with NumPy, SciPy, Numba and the file libraries
BYTES_AN_UNKNOWN = 750  # the optimiser's history, the mesh's tables and the iterates
_MOST_THREADS = 8  # more on one solve mostly wait for each other

ROOT = Path("/")
# The files of a control group's limit and of its use: version 2, its throttle, and version 1.
_MEMORY_FILES = {
    "memory.max": "memory.current",
    "memory.high": "memory.current",
    "memory.limit_in_bytes": "memory.usage_in_bytes",
}

T = TypeVar("T")
Job = Callable[..., Any]
"""`job(shot, work, solver, *arguments)`. A cluster must be able to import it."""

_libraries = cache(ThreadpoolController)  # finding them takes longer than a small solve


def usable_cores() -> int:
    """The physical cores, within this process's affinity and any CPU quota of Linux."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [allowed, psutil.cpu_count(logical=False)]
    for group in _control_groups():
        match _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota.isdigit():  # "max" and −1 stand for none
                limits.append(ceil(int(quota) / int(period)))
    return min(filter(None, limits), default=1)


def free_bytes() -> int:
    """What can still be allocated, on the host and within every control group above us."""
    free = [psutil.virtual_memory().available]
    for group in _control_groups():
        words = _words(group, "memory.stat")
        stat = dict(zip(words[::2], map(int, words[1::2]), strict=False))
        # Cached files count as used, but Linux gives them up on demand.
        names = "active_file", "inactive_file"
        cached = sum(stat.get(f"total_{name}", stat.get(name, 0)) for name in names)
        for files in _MEMORY_FILES.items():
            match _words(group, *files):
                case [limit, used] if limit != "max":
                    free.append(int(limit) - max(int(used) - cached, 0))
    return max(min(free), 0)


def _control_groups() -> Iterator[Path]:
    """The folders of this process's control groups, which hold the limits of a container or job.

    psutil sees only the host. A job's limit often lies in a group above the process's own, and a
    container sees its own group as the topmost, so all those above are included.
    """
    for line in _text(ROOT / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        own = Path(path.lstrip("/"))
        for mount in {controllers, *controllers.split(",")}:  # version 2 names none
            yield from (ROOT / "sys/fs/cgroup" / mount / part for part in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _words(folder: Path, *names: str) -> list[str]:
    """The words in those of the files that exist."""
    return [word for name in names for word in _text(folder / name).split()]


@dataclass(frozen=True)
class Footprint:
    """The memory that some work takes, in bytes: once, and for each solve that is running."""

    shared: float = 0.0
    solve: float = 1.0

    def solves_within(self, budget: float) -> int:
        """How many solves can run at once in so many bytes, which may be infinite."""
        return int(min(max((budget - self.shared) / self.solve, 0), 2**16))


def shared_threads(threads: int, shots: int) -> tuple[int, int]:
    """How many shots run side by side, and how many threads each of them gets."""
    workers = min(threads, shots)
    return workers, min(threads // workers, _MOST_THREADS)


class Work(Protocol):
    """What all shots share, and what stays the same over many jobs. It is a dataclass."""

    @property
    def discretisation(self) -> Any:
        """The grid and time step. Work that has the same one shares its solvers."""

    @property
    def footprint(self) -> Footprint:
        """The memory that it takes."""

    def solver(self, threads: int, cancelled: Callable[[], bool]) -> Any:
        """A new solver, which takes one shot at a time on so many threads."""


class Worker:
    """Solves one shot after another, and keeps one solver for the current discretisation."""

    def __init__(self, threads: int, cancelled: Callable[[], bool]) -> None:
        self.threads, self.cancelled = threads, cancelled
        self._discretisation = self._solver = None

    def run(self, job: Job, shot: Any, work: Work, arguments: Sequence[Any]) -> Any:
        """The outcome of the job for one shot."""
        if self._discretisation != work.discretisation:
            self._discretisation = self._solver = None  # frees the old arrays first
            self._solver = work.solver(self.threads, self.cancelled)
            self._discretisation = work.discretisation
        return job(shot, work, self._solver, *arguments)


class Executor:
    """Maps jobs over shots on the threads of this process. Their number changes no bit."""

    def __init__(self, settings: Settings, cancelled: Callable[[], bool] = lambda: False) -> None:
        self.threads, self.cancelled = settings.threads or usable_cores(), cancelled
        self._allowed_gb = settings.memory_gb
        self._budget = 1e9 * (settings.memory_gb or 0) or free_bytes() + RUNTIME_BYTES
        self._idle: list[Worker] = []
        self._pool = ThreadPoolExecutor(self.threads, "products")  # starts no thread until used

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        """Starts work other than shots, in this process. With one thread it is done at once."""
        if self.threads > 1:
            return self._pool.submit(function, *arguments)
        done: Future[T] = Future()
        done.set_result(function(*arguments))
        return done

    def each(self, function: Callable[..., T], *arguments: Iterable[Any]) -> list[T]:
        """Like the built-in `map`, on the threads of this process."""
        return list((self._pool.map if self.threads > 1 else map)(function, *arguments))

    def workers_for(self, footprint: Footprint, shots: int) -> tuple[int, int]:
        """How many shots run side by side in this process, and the threads of each.

        Short of memory, fewer shots run at once, each on more threads. Raises `SettingError` if
        not even one fits.
        """
        if room := footprint.solves_within(self._budget):
            return shared_threads(self.threads, min(shots, room))
        limit, remedy = ("allowed", "Raise it, raise") if self._allowed_gb else ("free", "Raise")
        raise SettingError(
            "memory_gb",
            f"the run needs at least {(footprint.shared + footprint.solve) / 1e9:.2g} GB, and "
            f"{self._budget / 1e9:.2g} GB are {limit}. {remedy} `sampling_mm` (memory falls as its "
            "third power), lower `refinements` or `refined_share`, or crop the phantom.",
        )

    def map(
        self,
        job: Job,
        shots: Sequence[Any],
        work: Work,
        arguments: Callable[[int], Sequence[Any]],
        progress: Callable[[float], None] = lambda share: None,
        keep: Callable[[int, Any], Any] = lambda number, outcome: outcome,
    ) -> list[Any]:
        """The job's outcomes, in the order of `shots`.

        `arguments` gives each shot's further arguments, from its number. `keep` takes each outcome
        in this process as it arrives, and what it returns is kept in its place.
        """
        workers, threads = self.workers_for(work.footprint, len(shots))
        if workers != len(self._idle):
            self._idle = [Worker(threads, self.cancelled) for _ in range(workers)]
        idle, done = self._idle, count(1)

        def run(number: int) -> Any:
            worker = idle.pop()  # whichever is idle, since a busy machine slows some
            try:
                outcome = keep(number, worker.run(job, shots[number], work, arguments(number)))
            finally:
                idle.append(worker)
            progress(next(done) / len(shots))
            return outcome

        # Threads inside BLAS would fight the shots, and their number changes the rounding.
        with _libraries().limit(limits=1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
            return list(pool.map(run, range(len(shots))))

    def close(self) -> None:
        """Ends the threads and frees the solvers. The executor can still be used."""
        self._pool.shutdown()
        self._idle, self._pool = [], ThreadPoolExecutor(self.threads, "products")
