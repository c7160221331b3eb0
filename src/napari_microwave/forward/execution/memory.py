"""The memory that a stage takes, and how many views may run side by side within the budget."""

from dataclasses import dataclass
from math import prod

import numpy as np

from napari_microwave.forward.engine import AnyStage, Observations
from napari_microwave.forward.execution.cores import share_cores
from napari_microwave.forward.execution.machine import free_bytes
from napari_microwave.forward.fefd.itinerary import itinerary
from napari_microwave.settings import SettingError, Settings

_RUNTIME_BYTES = 0.34e9  # Python with NumPy, SciPy, Numba and the file libraries
_COARSE_ARRAYS, _FINE_ARRAYS = 18, 42  # float32 a node, in one solver
_OPEN_SPACE_ARRAYS = 16  # more, for poles and absorbing layers
_BYTES_AN_UNKNOWN = 750  # the optimiser's history, the mesh's tables and the iterates


@dataclass(frozen=True)
class Footprint:
    shared: float  # bytes
    lane: float  # bytes for each view that runs

    @classmethod
    def of(cls, stage: AnyStage, data: Observations, settings: Settings) -> "Footprint":
        discretisation, needs = stage.discretisation, data.needs(stage)
        mesh, lowest = discretisation.mesh, data.materials.lowest_permittivity
        lit = [
            {axis: np.array([end])} for axis, n in enumerate(mesh.grid.shape) for end in (0, n - 1)
        ]
        routes = [
            itinerary(discretisation, driven, lowest, needs.stride)
            for driven in ([{}] if mesh.grid.layers else lit)
        ]
        tape = max(route.coarse_tape for route in routes)
        tape += max(route.fine_samples for route in routes) * discretisation.tasks.taped
        coarse = _COARSE_ARRAYS + _OPEN_SPACE_ARRAYS * bool(mesh.grid.layers)
        fields = coarse * prod(mesh.grid.shape) + _FINE_ARRAYS * discretisation.layout.slots
        unknowns = mesh.size * (2 if settings.conductivity == "unknown" else 1)
        return cls(
            shared=_RUNTIME_BYTES + needs.shared + _BYTES_AN_UNKNOWN * unknowns,
            lane=4 * (tape + fields) + needs.lane,
        )


def budget_bytes(settings: Settings) -> float:
    if settings.memory_gb is not None:
        return 1e9 * settings.memory_gb
    return free_bytes() + _RUNTIME_BYTES


def budget_a_thread(worker_limit: float, threads: int) -> float:
    """The bytes for one of the runs that a worker's threads do side by side."""
    return _RUNTIME_BYTES + min(worker_limit - _RUNTIME_BYTES, free_bytes()) / threads


def lanes_by_worker(footprint: Footprint, limits: dict[str, tuple[float, float]]) -> dict[str, int]:
    """How many views each worker has room for, from its limit and its machine's free bytes."""
    budgets = {
        worker: min(limit, free + _RUNTIME_BYTES) for worker, (limit, free) in limits.items()
    }
    needed, largest = footprint.shared + footprint.lane, max(budgets.values())
    if needed > largest:
        raise SettingError(
            "scheduler",
            f"one view needs {needed / 1e9:.2g} GB, and no worker may use over {largest / 1e9:.2g} "
            "GB. Start the workers with a higher `--memory-limit`, or raise `sampling_mm`.",
        )
    return {w: max(int((b - footprint.shared) / footprint.lane), 0) for w, b in budgets.items()}


def refuse_beyond(needed: float, budget: float, settings: Settings) -> None:
    if needed > budget:
        limit, remedy = ("allowed", "Raise it, raise") if settings.memory_gb else ("free", "Raise")
        raise SettingError(
            "memory_gb",
            f"the run needs at least {needed / 1e9:.2g} GB, and {budget / 1e9:.2g} GB are {limit}. "
            f"{remedy} `sampling_mm` (memory falls as its third power), lower `refinements` or "
            "`refined_share`, or crop the phantom.",
        )


def lanes_within(
    footprint: Footprint, views: int, budget: float, settings: Settings
) -> tuple[int, int]:
    """Like `share_cores`. Short of memory, fewer views run at once, each on more threads."""
    refuse_beyond(footprint.shared + footprint.lane, budget, settings)
    return share_cores(settings, min(views, int((budget - footprint.shared) / footprint.lane)))
