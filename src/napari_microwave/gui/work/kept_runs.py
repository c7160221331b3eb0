"""A run as the workbench keeps it, and the work that advances it."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from napari_microwave.execution.computing import reconstruct, simulate
from napari_microwave.execution.forecast import forecast
from napari_microwave.experiment.measurements import Measurements
from napari_microwave.experiment.medium import Medium
from napari_microwave.gui.work.compilation import compiler
from napari_microwave.gui.work.previews import Specimen
from napari_microwave.gui.work.tasks import Task
from napari_microwave.inversion.iterates import Iterate, Result
from napari_microwave.inversion.misfit import Fit, Traces
from napari_microwave.runs.run import Run
from napari_microwave.settings import Settings
from napari_microwave.solver.simulation import wave_frames

_WAVE_FRAME_SECONDS = 0.08


@dataclass(eq=False)
class KeptRun:
    """Its task fills it in, and replaces whole attributes only, so any thread may read it."""

    name: str
    result: Result
    specimen: Specimen | None = None
    origin_mm: np.ndarray = field(default_factory=lambda: np.zeros(3))  # of the scene's first voxel
    truth: Medium | None = None
    measurements: Measurements | None = None
    traces: Traces | None = None  # the latest that were computed
    journal: dict[bytes, Fit] = field(default_factory=dict)  # lets a run without a folder resume
    folder: Path | None = None  # receives the outputs, and what a resumption needs
    credit: str = ""
    command: str | None = None  # repeats the run; None if its phantom is in no file

    @property
    def settings(self) -> Settings:
        return self.result.settings

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        return self.result.iterates

    @property
    def resumable(self) -> bool:
        complete = bool(self.iterates and self.result.final.stopped)
        return not complete and any((self.measurements, self.truth, self.specimen))


@dataclass(frozen=True)
class Activity:
    """What a task is doing while it has no iterate to show."""

    text: str
    share: float | None = None


@dataclass(frozen=True, eq=False)
class WaveFrame:
    time_ns: float
    strength: np.ndarray  # (x, y, z): |E| in V/m at the coarse nodes of Ω
    domain_mm: np.ndarray  # (lower | upper, axis), in the viewer


def advance(run: KeptRun, task: Task) -> None:
    """Takes a run from wherever it stands to its end. Reports activities and iterates."""
    settings = run.settings
    if run.truth is None and run.specimen is not None:
        task.report(Activity("Placing the phantom"))
        run.truth, run.origin_mm = run.specimen.placed(settings)
    source = run.truth or run.measurements
    assert source is not None
    forecast(run.truth or source.scene, settings)
    _await_compiler(task)

    def progress(share: float) -> None:
        task.report(Activity("Simulating the measurements", share))

    if run.measurements is None:
        progress(0)
    if run.folder is not None:
        with Run(run.folder, source, settings, credit=run.credit) as kept:
            run.measurements = kept.measurements(progress=progress, cancelled=task.cancelled)
            _collect(run, kept.iterates(cancelled=task.cancelled), task)
        return
    if run.measurements is None:
        assert run.truth is not None
        run.measurements = simulate(
            run.truth, settings, progress=progress, cancelled=task.cancelled
        )
    iterates = reconstruct(
        run.measurements, settings, cancelled=task.cancelled, journal=run.journal
    )
    _collect(run, iterates, task)


def _collect(run: KeptRun, iterates: Generator[Iterate, None, None], task: Task) -> None:
    known = len(run.iterates)
    task.report(Activity("Returning to the last iterate" if known else "Starting the inversion"))
    with closing(iterates):
        for number, iterate in enumerate(iterates):
            # What the user saw at the moment of cancelling is what is kept.
            if not task.cancelled() and number >= known:
                run.traces = iterate.traces or run.traces
                run.result = run.result.extended(iterate)
                task.report(iterate)


def play_wave(specimen: Specimen, settings: Settings, task: Task) -> None:
    """Reports the frames of the first view's wave, at the pace of a film."""
    medium, origin_mm = specimen.placed(settings)
    forecast(medium, settings)
    _await_compiler(task)
    for time_ns, strength in wave_frames(medium, settings):
        task.report(WaveFrame(time_ns, strength, medium.scene.domain_mm + origin_mm))
        task.sleep(_WAVE_FRAME_SECONDS)


def _await_compiler(task: Task) -> None:
    if compiler().poll() is None:
        task.report(Activity("Preparing the solver. The first time, it is compiled."))
    while compiler().poll() is None:
        task.sleep(0.05)
