"""How many solves run side by side, within the threads and the memory."""

from dataclasses import dataclass

from napari_microwave.errors import SettingError
from napari_microwave.solvers.execution.machine import free_bytes
from napari_microwave.solvers.options import Computer

RUNTIME_BYTES = 0.34e9  # Python with NumPy, SciPy, Numba and the file libraries
BYTES_AN_UNKNOWN = 750  # the optimiser's history, the mesh's tables and the iterates
_MOST_THREADS = 8  # more on one solve mostly wait for each other


@dataclass(frozen=True)
class Footprint:
    shared: float = 0.0  # bytes
    solve: float = 1.0  # bytes for each solve that runs


def shared_threads(threads: int, shots: int) -> tuple[int, int]:
    """How many shots run side by side, and how many threads each of them gets."""
    workers = min(threads, shots)
    return workers, min(threads // workers, _MOST_THREADS)


def budget_bytes(computer: Computer) -> float:
    if computer.memory_gb is not None:
        return 1e9 * computer.memory_gb
    return free_bytes() + RUNTIME_BYTES


def budget_a_thread(worker_limit: float, threads: int) -> float:
    """The bytes for one of the runs that a worker's threads do side by side."""
    return RUNTIME_BYTES + min(worker_limit - RUNTIME_BYTES, free_bytes()) / threads


def room_by_worker(footprint: Footprint, limits: dict[str, tuple[float, float]]) -> dict[str, int]:
    """How many solves each worker has room for, from its limit and its machine's free bytes."""
    budgets = {worker: min(limit, free + RUNTIME_BYTES) for worker, (limit, free) in limits.items()}
    needed, largest = footprint.shared + footprint.solve, max(budgets.values())
    if needed > largest:
        raise SettingError(
            "scheduler",
            f"one solve needs {needed / 1e9:.2g} GB, and no worker may use over "
            f"{largest / 1e9:.2g} GB. Start the workers with a higher `--memory-limit`, or raise "
            "`sampling_mm`.",
        )
    return {
        worker: int(min(max((budget - footprint.shared) / footprint.solve, 0), 2**16))
        for worker, budget in budgets.items()
    }


def refuse_beyond(needed: float, budget: float, computer: Computer) -> None:
    if needed > budget:
        limit, remedy = ("allowed", "Raise it, raise") if computer.memory_gb else ("free", "Raise")
        raise SettingError(
            "memory_gb",
            f"the run needs at least {needed / 1e9:.2g} GB, and {budget / 1e9:.2g} GB are {limit}. "
            f"{remedy} `sampling_mm` (memory falls as its third power), lower `refinements` or "
            "`refined_share`, or crop the phantom.",
        )


def workers_within(
    footprint: Footprint, shots: int, threads: int, budget: float, computer: Computer
) -> tuple[int, int]:
    """Like `shared_threads`. Short of memory, fewer shots run at once, each on more threads."""
    refuse_beyond(footprint.shared + footprint.solve, budget, computer)
    return shared_threads(threads, min(shots, int((budget - footprint.shared) / footprint.solve)))
