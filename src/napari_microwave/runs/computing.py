"""The numerical code behind settings, on the threads or the cluster that they name."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from napari_microwave.analysis.findings import findings_after
from napari_microwave.analysis.uncertainty import LinearisedImage, error_bars
from napari_microwave.analysis.verdict import contents_of, judged
from napari_microwave.calibration.self_calibration import self_calibrated
from napari_microwave.errors import SettingError
from napari_microwave.inversion.adaptive_loop import AdaptiveLoop
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.objective import Journal
from napari_microwave.inversion.optimisers import Minimiser
from napari_microwave.io.priors import load_prior
from napari_microwave.model.medium import Medium
from napari_microwave.runs.placing import blank_measurements
from napari_microwave.settings import Settings
from napari_microwave.simulation import simulation
from napari_microwave.simulation.plane_waves import WaveEngine
from napari_microwave.simulation.scans import ScanEngine
from napari_microwave.simulation.scenes import for_any_material
from napari_microwave.simulation.simulation import Engine, Snapshot
from napari_microwave.solvers.cluster import ClusterExecutor
from napari_microwave.solvers.executor import Executor
from napari_microwave.survey.scan import Measurements


def engine_of(
    measurements: Measurements, settings: Settings, cancelled: Callable[[], bool] = lambda: False
) -> Engine:
    """The engine for this kind of data, on this computer's threads or on a cluster."""
    executor = (ClusterExecutor if settings.scheduler else Executor)(settings, cancelled)
    kind: Callable[..., Engine] = WaveEngine if measurements.views else ScanEngine
    return kind(measurements, settings, executor)


def check_optimiser(measurements: Measurements, settings: Settings) -> None:
    """Refuses Gauss-Newton for plane waves, where each of its inner steps would cost solves."""
    if settings.optimiser == "gauss-newton" and measurements.views:
        raise SettingError(
            "optimiser", "Gauss-Newton needs a scan between antennas. Use `lbfgsb` for plane waves."
        )


class Simulation(simulation.Simulation):
    """The forward operator of any measurements, on their first mesh. docs/api.md describes it."""

    def __init__(
        self,
        measurements: Measurements,
        settings: Settings,
        *,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> None:
        known = measurements.known_conductivity if settings.conductivity == "known" else None
        if settings.conductivity == "known" and known is None:
            raise SettingError(
                "conductivity",
                "the measurements hold no known σ. Set it to `unknown` to reconstruct σ too.",
            )
        measurements = self.measurements = self_calibrated(measurements, settings, cancelled)
        prior = replace(load_prior(measurements.scene, settings), conductivity=known)
        super().__init__(engine_of(measurements, settings, cancelled), prior)


def simulate(
    medium: Medium,
    settings: Settings,
    *,
    progress: Callable[[float], None] = lambda share: None,
    cancelled: Callable[[], bool] = lambda: False,
) -> Measurements:
    """Noisy data, from a mesh that `reconstruct` cannot reach with these settings."""
    engine = engine_of(blank_measurements(medium, settings), settings, cancelled)
    with closing(engine.executor), threadpool_limits(1, "blas"):
        made = engine.synthetic(medium, progress)
    known = medium.conductivity if settings.conductivity == "known" else None
    return replace(made, known_conductivity=known)


def snapshots(
    subject: Medium | Measurements, settings: Settings, count: int = 60, source: int = 0
) -> Iterator[Snapshot]:
    """One source's wave on its way through a medium, or through the empty scanner of a scan."""
    here = settings.changed(scheduler=None)
    if isinstance(subject, Measurements):
        return engine_of(subject, here).snapshots(None, count, source)
    return engine_of(blank_measurements(subject, here), here).snapshots(subject, count, source)


def reconstruct(
    measurements: Measurements,
    settings: Settings,
    *,
    regulariser: Any = None,
    optimiser: Minimiser | None = None,
    cancelled: Callable[[], bool] = lambda: False,
    journal: Journal | None = None,
) -> Generator[Iterate, None, None]:
    """Yields iterates from a homogeneous start; the last one says why it stopped.

    docs/api.md describes a `regulariser` and an `optimiser` of one's own. Raises `Cancelled` soon
    after `cancelled` returns True. With the `journal` of an interrupted run on the same
    measurements, it passes quickly through that run's iterates and goes on.
    """
    if optimiser is None:
        check_optimiser(measurements, settings)

    def again(chosen: Settings) -> simulation.Simulation:
        built = first.measurements
        engine, prior = engine_of(built, chosen, cancelled), load_prior(built.scene, chosen)
        return stack.enter_context(simulation.Simulation(engine, prior))

    # The cores go to the shots; threads inside BLAS would only fight them.
    with ExitStack() as stack, threadpool_limits(1, "blas"):
        first = stack.enter_context(Simulation(measurements, settings, cancelled=cancelled))
        other = for_any_material(first.measurements, settings)
        second = None if other is None or regulariser is not None else partial(again, other)
        loop = AdaptiveLoop(first, settings, journal, regulariser, optimiser, second)
        last, model, _, final, _ = yield from loop.run()
        highest = float(final.materials.as_reported(final.model(final.bounds[1]))[0].max())
        found = findings_after(measurements, first.measurements, settings)
        residuals, image = final.stage.residuals(model), LinearisedImage(final, model)
        deviations = error_bars(image, residuals.whole, first.measurements)
        gave_way = final.engine is not first.engine
        contents = contents_of(final, model, gave_way, residuals.are_doubtful)
        verdict = judged(last, residuals, highest, found, first.measurements.notes, contents)
        yield replace(last, verdict=verdict, nodal_sd=deviations)
