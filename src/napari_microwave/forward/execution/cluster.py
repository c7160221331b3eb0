"""The misfit of all views, computed by the workers of a dask cluster."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from napari_microwave.forward.engine import AnyStage, Lane, Part, Views
from napari_microwave.forward.execution.cores import share_cores, thread_count
from napari_microwave.forward.execution.memory import Footprint, lanes_by_worker
from napari_microwave.forward.execution.scheduler import Scheduler, task_dropped
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.inversion.observations import observations
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.settings import SettingError, Settings
from napari_microwave.survey.measurements import Measurements

TRACE_BYTES_A_FIT = 2**20  # larger traces travel only with every so many fits
MOST_ATTEMPTS = 5  # of one fit; a view that ends worker after worker would end them all


@dataclass(frozen=True)
class Share:
    """The views that one lane of one worker fits."""

    worker: str
    threads: int
    numbers: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Order:
    """All that travels to a lane for one fit. What it holds already is left out."""

    model: np.ndarray
    with_traces: bool
    stage: AnyStage | None = None
    same_mesh: bool = False  # as that of the stage before
    views: dict[int, Part] = field(default_factory=dict)


class WorkerLane:
    """Lives on a worker as the result of a task, so dask frees it when its run ends or dies."""

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._dropped: Callable[[], bool] = lambda: False
        self._lane = Lane(threads, lambda: self._dropped())
        self._views: dict[int, Part] = {}
        self._stage: AnyStage | None = None

    def __reduce__(self) -> tuple[type, tuple[int]]:
        # A worker short of memory spills results to disk. This one comes back empty instead.
        return WorkerLane, (self._threads,)

    def fit(self, order: Order) -> dict[int, Any] | None:
        """None if the order counts on data that are gone."""
        self._views.update(order.views)
        if not self._views:
            return None
        if order.stage is not None:
            kept = self._stage if order.same_mesh and self._stage else order.stage
            self._stage = _on(order.stage, kept.discretisation)
        assert self._stage is not None
        self._dropped = task_dropped()
        return {
            number: self._lane.fit(view, self._stage, order.model, order.with_traces and not number)
            for number, view in self._views.items()
        }


def shares(
    workers: dict[str, int], views: int, settings: Settings, room: dict[str, int]
) -> list[Share]:
    """Spreads views over workers by their threads. The same workers always get the same shares.

    `room` is how many views each worker's memory holds at once.
    """
    given: dict[str, list[int]] = {worker: [] for worker in sorted(workers) if room[worker]}
    for number in range(views):
        given[min(given, key=lambda worker: (len(given[worker]) + 1) / workers[worker])].append(
            number
        )
    found = []
    for worker, numbers in given.items():
        if numbers:
            threads = min(workers[worker], 256)
            at_once = min(len(numbers), room[worker])
            lanes, team = share_cores(settings.changed(threads=threads), at_once)
            found += [Share(worker, team, tuple(numbers[lane::lanes])) for lane in range(lanes)]
    return found


class ClusterViews(Views):
    """Gives exactly the fits of `ThreadedViews`, whichever workers come and go."""

    def __init__(
        self, measurements: Measurements, settings: Settings, cancelled: Callable[[], bool]
    ) -> None:
        assert settings.scheduler is not None
        data = observations(measurements, settings, thread_count(settings))
        super().__init__(data)
        self._settings = settings
        self._scheduler = Scheduler(settings.scheduler, cancelled)
        self._lanes: dict[Share, tuple[Any, AnyStage]] = {}  # a future `WorkerLane`, and its stage
        self._fits_until_traces = 0
        self._footprint: Callable[..., Footprint] = lru_cache(1)(
            lambda stage: Footprint.of(stage, data, settings)
        )

    def solve(self, stage: AnyStage, model: np.ndarray) -> list[Any]:
        count = len(self.observations.parts)
        fits: dict[int, Any] = {}
        for _ in range(MOST_ATTEMPTS):
            workers = self._scheduler.workers()
            room = lanes_by_worker(self._footprint(stage), self._scheduler.memory(workers))
            wanted = shares(workers, count, self._settings, room)
            self._lanes = {share: lane for share, lane in self._lanes.items() if share in wanted}
            undone = [share for share in wanted if not fits.keys() >= set(share.numbers)]
            fits |= self._gather({self._send(share, stage, model): share for share in undone})
            if len(fits) == count:
                break
        else:
            raise SettingError(
                "scheduler",
                f"workers were lost {MOST_ATTEMPTS} times in one iteration. Read their logs, give "
                "them more memory or raise `sampling_mm`, and repeat the run.",
            )
        self._fits_until_traces -= 1
        if (traces := getattr(fits[0], "traces", None)) is not None:
            self._fits_until_traces = 2 * traces.predicted.nbytes // TRACE_BYTES_A_FIT
        return [fits[number] for number in range(count)]

    def close(self) -> None:
        self._lanes.clear()
        self._scheduler.close()

    def _send(self, share: Share, stage: AnyStage, model: np.ndarray) -> Any:
        order = Order(model, with_traces=self._fits_until_traces <= 0)
        if share in self._lanes:
            lane, held = self._lanes[share]
            if held is not stage:
                same_mesh = held.discretisation is stage.discretisation
                order = replace(order, stage=_without_caches(stage), same_mesh=same_mesh)
        else:
            lane = self._scheduler.submit(WorkerLane, share.threads, worker=share.worker)
            views = {number: self.observations.parts[number] for number in share.numbers}
            order = replace(order, stage=_without_caches(stage), views=views)
        self._lanes[share] = lane, stage
        return self._scheduler.submit(WorkerLane.fit, lane, order, worker=share.worker)

    def _gather(self, running: dict[Any, Share]) -> dict[int, Any]:
        """The fits that arrive. A lane that is lost is forgotten, and gives none."""
        fits: dict[int, Any] = {}
        while running:
            ended = self._scheduler.finished(running)
            if not ended:
                present = self._scheduler.present()
                ended = [future for future, share in running.items() if share.worker not in present]
            for future in ended:
                share = running.pop(future)
                if found := future.done() and self._scheduler.outcome(future):
                    fits |= found
                else:
                    del self._lanes[share]
        return fits


def _without_caches(stage: AnyStage) -> AnyStage:
    mesh = stage.discretisation.mesh
    bare = replace(stage.discretisation, mesh=Mesh(mesh.grid, mesh.splits))
    return _on(stage, bare)


def _on(stage: Any, discretisation: Discretisation) -> AnyStage:
    return replace(stage, discretisation=discretisation)
