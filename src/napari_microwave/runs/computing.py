"""`simulate` and `reconstruct`, on the threads or the cluster that the settings name."""

from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

from threadpoolctl import threadpool_limits

from napari_microwave.errors import Cancelled
from napari_microwave.forward.engine import Views
from napari_microwave.forward.execution.cluster import ClusterViews
from napari_microwave.forward.execution.cores import share_cores, side_by_side
from napari_microwave.forward.execution.threaded import ThreadedViews
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.solver import Solver
from napari_microwave.forward.fefd.synthetic import simulated_views
from napari_microwave.forward.scans.synthetic import simulated_scan
from napari_microwave.inversion.adaptive_loop import AdaptiveLoop
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.replay import Journal, JournalledViews
from napari_microwave.io.priors import load_prior
from napari_microwave.model.materials import Materials
from napari_microwave.model.medium import Medium
from napari_microwave.runs.blanks import simulated_antennas
from napari_microwave.settings import SettingError, Settings
from napari_microwave.survey.measurements import Measurements


def simulate(
    medium: Medium,
    settings: Settings,
    *,
    progress: Callable[[float], None] = lambda share: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Measurements:
    """Noisy data, from a mesh that `reconstruct` cannot reach with these settings."""

    def spread(
        work: Callable[[Solver, int], Any], discretisation: Discretisation, count: int
    ) -> list[Any]:
        done: list[int] = []

        def reporting(solver: Solver, number: int) -> Any:
            outcome = work(solver, number)
            done.append(number)
            progress(len(done) / count)
            return outcome

        liquid = Materials.of(medium.scene, settings).liquid
        lanes, team = share_cores(settings, count)
        solvers = [Solver(discretisation, team, cancelled, liquid) for _ in range(lanes)]
        return side_by_side(reporting, solvers, count)

    with threadpool_limits(1, "blas"):
        if settings.sources == "plane_waves":
            return simulated_views(medium, settings, spread)
        return simulated_scan(medium, simulated_antennas(medium, settings), settings, spread)


def reconstruct(
    measurements: Measurements,
    settings: Settings,
    *,
    cancelled: Callable[[], bool] = lambda: False,
    journal: Journal | None = None,
) -> Generator[Iterate, None, None]:
    """Yields iterates from a homogeneous start; the last one says why it stopped.

    Raises `Cancelled` soon after `cancelled` returns True. With the `journal` of an interrupted run
    on the same measurements, it passes quickly through that run's iterates and goes on.
    """
    if settings.conductivity == "known" and measurements.known_conductivity is None:
        raise SettingError(
            "conductivity",
            "the measurements hold no known σ. Set it to `unknown` to reconstruct σ too.",
        )
    prior = load_prior(measurements.scene, settings)

    def check() -> None:
        if cancelled():
            raise Cancelled

    kind = ThreadedViews if settings.scheduler is None else ClusterViews
    views: Views = kind(measurements, settings, cancelled)
    if journal is not None:
        views = JournalledViews(views, journal)
    # The cores go to the views; threads inside BLAS would only fight them.
    with closing(views), threadpool_limits(1, "blas"):
        yield from AdaptiveLoop(measurements, settings, views, prior, check).run()
