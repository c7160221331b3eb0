"""A run as the window keeps it, and all else that needs the solver. It runs in a task's thread."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from napari_microwave.analysis.scores import Scores
from napari_microwave.calibration.gains import channel_gains, channel_weights
from napari_microwave.calibration.self_calibration import self_calibrated
from napari_microwave.errors import InputError
from napari_microwave.gui.compilation import compiler
from napari_microwave.gui.geometry import Box, Points, ViewerTransform
from napari_microwave.gui.inputs import Input, ScanFile
from napari_microwave.gui.tasks import Task
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.results import load_result, load_truth
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import Placement
from napari_microwave.results import Result
from napari_microwave.runs.analyses import point_spread
from napari_microwave.runs.computing import Simulation, engine_of, reconstruct, simulate, snapshots
from napari_microwave.runs.forecast import forecast
from napari_microwave.runs.run import Run
from napari_microwave.settings import Settings
from napari_microwave.simulation.plane_waves import WaveStage
from napari_microwave.simulation.residuals import Spectra, Traces
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Measurements

_FRAME_SECONDS = 0.08  # of a wave's film
_SHOWN_DB = 70  # below the strongest field of a port, which lies in its gap


class Activity(NamedTuple):
    """What a task is doing, with the share of it that is done and the time that is left."""

    text: str
    share: float | None = None
    seconds_left: float | None = None


@dataclass(eq=False)
class WaveFrame:
    """One moment of a wave: its strength (x, y, z) on a lattice that fills a box of the viewer."""

    strength: np.ndarray
    box_mm: Box
    limits: tuple[float, float]
    quantity: str


@dataclass(eq=False)
class PointSpread:
    """The image of a small rise of ε at one point, on the drawn voxels and over its peak."""

    point_mm: Points
    values: np.ndarray
    widths: list[str]  # at half the peak, along each axis
    message: str


@dataclass(eq=False)
class EmptyCheck:
    """The empty scanner as measured, with the ports' gains taken out, beside its model."""

    spectra: Spectra
    unexplained: float  # the share of all transmissions


@dataclass(eq=False)
class KeptRun:
    """A reconstruction that was started or opened in this window.

    Its task fills it in, and replaces whole attributes only, so any thread may read it.
    """

    name: str
    result: Result
    layer: Any = None  # of its phantom or scan; None for a saved result
    input: Input | None = None
    command: str | None = None  # repeats it
    folder: Path | None = None  # receives the outputs, and what a resumption needs
    placement: Placement | None = None
    truth: Medium | None = None
    tissues: np.ndarray | None = None  # their labels, on the truth's voxels
    measurements: Measurements | None = None
    data: dict[int, Traces | Spectra] = field(default_factory=dict)  # by the iterate's number
    journal: Any = field(default_factory=dict)  # lets a run without a folder resume
    file: Path | None = None  # that holds its result
    saved: int = 0  # the iterates that this file holds
    known: Medium | None = None  # an object to score it against, in the place of `truth`
    known_file: str = ""
    scores: Scores = field(default_factory=dict)  # of its last iterate

    @classmethod
    def opened(cls, path: Path) -> Self:
        """From a result file, which holds the last iterate's data and no raw ones."""
        result, truth = load_result(path), load_truth(path)
        name = path.parent.name if path.name == "result.h5" else path.stem
        run = cls(name, result, truth=truth, file=path, saved=len(result.iterates))
        if data := result.final.traces or result.final.spectra:
            run.data = {run.saved - 1: data}
        run.placement = Placement() if truth else None
        return run

    @property
    def settings(self) -> Settings:
        """As its input has decided them."""
        return self.result.settings

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        """Those so far."""
        return self.result.iterates

    @property
    def complete(self) -> bool:
        """Whether it has reached its end."""
        return bool(self.iterates and self.result.final.stopped)

    @property
    def unsaved(self) -> bool:
        """Whether it has iterates that no file holds."""
        return self.saved < len(self.iterates)

    @property
    def credit(self) -> str:
        """That of its phantom or scan."""
        return self.layer.metadata.get("credit", "") if self.layer else ""

    @property
    def outcome(self) -> str:
        """How it ended, in words."""
        if not self.iterates:
            return ""
        final = self.result.final
        if not final.stopped:
            return f"{self.name} is unfinished. {position(final)}"
        if not final.ran_out:
            return f"{self.name} ended: {final.stopped}."
        return (
            f"{self.name} ended at iteration {final.iteration}, the last that its finest mesh is "
            f"allowed. A higher `{'refined_' * bool(final.level)}iterations` may sharpen the image."
        )

    def firsts(self, of: str) -> np.ndarray:
        """The numbers of the iterates that begin another "stage" or "level"."""
        return np.flatnonzero(np.diff([getattr(each, of) for each in self.iterates])) + 1

    def has_voxels_of(self, other: Any) -> bool:
        """Whether another run's image can stand beside this one's as it is."""
        own, its = (run.result.final.scene.voxels for run in (self, other))
        return own.shape == its.shape and np.allclose(own.affine, its.affine, atol=1e-3)

    def advance(self, task: Task) -> None:
        """Takes it from wherever it stands to its end. It reports activities and iterates."""
        if self.input and not (self.truth or self.measurements):
            scanned = isinstance(self.input, ScanFile)
            task.report("Checking the scan" if scanned else "Placing the phantom")
            prepared = self.input.prepared(self.settings)
            expected, found = prepared.assessed()
            notes = *prepared.notes, *found, *expected.warnings, *prepared.idle
            self.result = Result(prepared.settings, notes=notes)
            self.placement, self.tissues = prepared.placement, prepared.tissues
            setattr(self, "measurements" if scanned else "truth", prepared.source)

        def progress(share: float) -> None:
            task.report(Activity("Simulating the measurements", share))

        await_compiler(task)
        if self.measurements is None:
            progress(0)
        if self.folder is None:
            given = self._raw_data(task, progress=progress), self.settings
            self._collect(reconstruct(*given, cancelled=task.cancelled, journal=self.journal), task)
            return
        source: Any = self.truth or self.measurements
        with Run(
            self.folder, source, self.settings, credit=self.credit, notes=self.result.notes
        ) as run:
            self.measurements = run.measurements(progress=progress, cancelled=task.cancelled)
            self._collect(run.iterates(cancelled=task.cancelled), task)
        self.saved, self.file = len(self.iterates), self.folder

    def can_replay(self, number: int) -> bool:
        """Whether an iterate lacks its traces, and they can be solved again."""
        traced = any(isinstance(each, Traces) for each in self.data.values())
        return traced and number not in self.data and bool(self.measurements or self.truth)

    def replay(self, number: int, task: Task) -> None:
        """Solves an iterate's traces again. They take the place of the last that were."""
        task.sleep(0.2)  # the slider may move on
        await_compiler(task)
        iterate, here = self.iterates[number], self.settings.changed(scheduler=None)
        simulation = Simulation(self._raw_data(task), here, cancelled=task.cancelled)
        engine: Any = simulation.engine
        stage = WaveStage(engine, iterate.mesh, iterate.smoothing_ns / iterate.scene.time_unit_ns)
        model = engine.materials.model_of(*iterate.nodal)
        traces = stage.traces(simulation.at(stage, model).start_model)  # with the known σ
        latest = max(self.data)
        self.data = {number: traces, latest: self.data[latest]}

    def spread_at(self, point_mm: Points, scan: ScanFile | None, task: Task) -> PointSpread:
        """The point-spread function at a place of the viewer. A saved result may borrow `scan`."""
        await_compiler(task)
        task.report("Imaging a point")
        measurements, borrowed = self._raw_data(task), ""
        if measurements is None:
            if scan is None:
                raise InputError(
                    f"{self.name} does not hold its scan. Open that too, and choose {self.name} "
                    "again under Runs."
                )
            measurements = scan.file.measurements(self.settings)
            borrowed = f" This takes {scan.source} to be the scan of {self.name}."
        transform = ViewerTransform(self.result.final.scene, self.placement)
        place = transform.to_world(np.where(transform.shape > 1, point_mm, transform.origin_mm))
        found = point_spread(measurements, self.result, place.tolist(), cancelled=task.cancelled)
        along = sorted(zip(transform.placement.axes, found.widths_mm, strict=False))
        widths = [f"{AXES[axis]} {width:.3g} mm" for axis, width in along]
        message = f"At half its peak, a point spreads over {', '.join(widths)}.{borrowed}"
        return PointSpread(point_mm, transform.volume(found.values), widths, message)

    def _raw_data(self, task: Task, **options: Any) -> Any:
        """Its measurements, if it has any. A truth and its seed give them again."""
        if self.measurements is None and self.truth is not None:
            self.measurements = simulate(
                self.truth, self.settings, cancelled=task.cancelled, **options
            )
        return self.measurements

    def _collect(self, iterates: Generator[Iterate, None, None], task: Task) -> None:
        known = len(self.iterates)
        task.report("Returning to the last iterate" if known else "Starting the inversion")
        with closing(iterates):
            for number, iterate in enumerate(iterates):
                # What the user saw at the moment of cancelling is what is kept.
                if not task.cancelled() and number >= known:
                    if iterate.spectra:
                        self.data = self.data | {number: iterate.spectra}
                    elif iterate.traces:
                        self.data = {number: iterate.traces}  # megabytes each, so only the latest
                    self.result = self.result.extended(iterate)
                    task.report(iterate)


def play_wave(given: Input, settings: Settings, port: int | None, task: Task) -> None:
    """Reports the frames of the first plane wave, or of a port's, at the pace of a film.

    A scan's scanner is empty. A port's field is in dB below its peak, so all frames come first.
    """
    prepared = given.prepared(settings)
    placement = ViewerTransform(prepared.source.scene, prepared.placement).placement
    forecast(prepared.source, settings)  # it refuses what would not fit
    await_compiler(task)
    frames: Any = snapshots(prepared.source, settings, source=port - 1 if port else 0)
    limits, name = (0, 1.2), "|E|, V/m"
    if port:
        task.report(f"Solving port {port}")
        frames = list(takewhile(lambda _: not task.cancelled(), frames))
        task.sleep()
        peak = max(strength.max() for _, strength, _ in frames)
        frames = [(t, 20 * np.log10((e / peak).clip(1e-9)), box) for t, e, box in frames]
        limits, name = (-_SHOWN_DB, 0), f"|E| of port {port}, dB"
    for time_ns, strength, box_mm in frames:
        quantity = f"{name}, at {time_ns:.2f} ns"
        task.report(
            WaveFrame(placement.volume(strength), placement.points(box_mm), limits, quantity)
        )
        task.sleep(_FRAME_SECONDS)


def check_empty(given: ScanFile, settings: Settings, task: Task) -> EmptyCheck:
    """Solves the empty scanner, and fits a gain to each port of its scan."""
    await_compiler(task)
    task.report("Solving the empty scanner")
    measurements, decided, *_ = given.prepared(settings.changed(scheduler=None))
    calibrated = self_calibrated(measurements, decided, task.cancelled)
    engine: Any = engine_of(calibrated, decided, task.cancelled)
    scan = engine.empty_scan().without_ports(settings.ports_off)
    # Leakage adds to a reflection, so transmissions alone give the gains.
    between = np.not_equal(*scan.channels.T)
    gains = channel_gains(scan, between * scan.empty, between * scan.values)
    spectra = Spectra(scan.frequencies_ghz, scan.ports, scan.empty / gains.values, scan.values)
    # Unweighted, the share would be that of neighbours alone.
    weights = np.sqrt(channel_weights(scan.values[:, between]))
    return EmptyCheck(spectra, unexplained(spectra, between, weights))


def unexplained(spectra: Spectra, channels: Any, weights: Any = 1) -> float:
    """‖w (measured − predicted)‖ / ‖w measured‖, over some channels."""
    measured, predicted = (weights * s[:, channels] for s in (spectra.measured, spectra.predicted))
    return float(np.linalg.norm(measured - predicted) / np.linalg.norm(measured))


def await_compiler(task: Task) -> None:
    """Waits for the process that compiles the solvers."""
    while compiler().poll() is None:
        task.report("Preparing the solver. The first time, it is compiled.")
        task.sleep(0.05)


def unique_name(name: str, runs: Sequence[KeptRun], number: int = 1) -> str:
    """`name`, with a number if another run has it, so that the user can tell them apart."""
    tried = f"{name} ({number})" if number > 1 else name
    return unique_name(name, runs, number + 1) if any(r.name == tried for r in runs) else tried


def position(iterate: Iterate) -> str:
    """Where an iterate stands in its run, and how well it fits."""
    floor = iterate.noise_floor
    return (
        f"Stage {iterate.stage + 1}, mesh level {iterate.level}, iteration {iterate.iteration}\n"
        f"Misfit {iterate.misfit:.3g}"
    ) + (f", {iterate.misfit / floor:.4g} × the noise floor" if floor else "")


def duration(seconds: float) -> str:
    """In seconds or in minutes."""
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
