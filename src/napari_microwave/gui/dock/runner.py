"""Starts, pauses, cancels and resumes runs, and keeps them."""

import shlex
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from weakref import ref

import numpy as np
from napari.layers import Image, Labels
from qtpy.QtCore import QObject, Signal

from napari_microwave.analysis.radar import RadarImage
from napari_microwave.gui.canvas.phantom_layers import MEASURED, specimen_of, subject_of, unedited
from napari_microwave.gui.dock.session import Session
from napari_microwave.gui.dock.status import Status
from napari_microwave.gui.dock.wording import outcome
from napari_microwave.gui.work.activities import Activity, WaveFrame, advance, play_port, play_wave
from napari_microwave.gui.work.empty_scanner import Comparison, compared
from napari_microwave.gui.work.kept_runs import KeptRun, unique_name
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.spreads import Spread, spread_at
from napari_microwave.gui.work.subjects import Measured
from napari_microwave.gui.work.tasks import Task, Worker
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.results import Result
from napari_microwave.runs.analyses import beamform
from napari_microwave.runs.choices import command_line
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Scan

# The raw data and the journal of a run can take gigabytes, so only the latest runs keep theirs.
_RUNS_WITH_DATA = 2


class Runner(QObject):
    changed = Signal()  # between idle, running and paused
    advanced = Signal(bool)  # the run has a new iterate; True if it is the last
    waved = Signal(object)  # a `WaveFrame`, or None at the end
    beamformed = Signal(object)  # a `RadarImage`
    compared = Signal(object)  # a `Comparison`
    spread = Signal(object)  # a `Spread`
    failed = Signal(Exception)

    def __init__(self, session: Session, status: Status, parent: Any) -> None:
        super().__init__(parent)
        self._session, self.runs = session, session.runs
        self.worker = Worker(self)
        self._status = status
        self._paused_at = self._began = 0.0

    @property
    def running(self) -> KeptRun | None:
        return self._session.running

    @property
    def busy(self) -> bool:
        return self.worker.busy

    @property
    def paused(self) -> bool:
        return self.busy and self.worker.task is not None and self.worker.task.paused

    def start(
        self, layer: Image | Labels, settings: Settings, folder: Path | None = None
    ) -> KeptRun:
        self.cancel()
        self.runs[:] = [run for run in self.runs if run.iterates]
        for run in self.runs[: 1 - _RUNS_WITH_DATA]:
            if run.truth is not None:
                run.measurements, run.journal = None, {}
        self._session.started += 1
        run = KeptRun(f"Run {self._session.started}", Result(settings), subject_of(layer, settings))
        run.folder, run.credit = folder, str(layer.metadata.get("credit", ""))
        run.name, run.command = unique_name(run.name, self.runs), command_for(layer, settings)
        run.layer, run.input_name = ref(layer), layer.name
        self.runs.append(run)
        self.resume(run)
        return run

    def keep(self, run: KeptRun) -> None:
        """For one that was opened."""
        run.name = unique_name(run.name, self.runs)
        self.runs.append(run)

    def resume(self, run: KeptRun) -> None:
        self.cancel()
        self._session.running, self._began = run, time.monotonic()
        self._status.show_activity(Activity("Starting"))
        self._start(partial(advance, run), self._on_end)

    def play_wave(self, layer: Image | Labels, settings: Settings) -> None:
        self.cancel()
        self._start(partial(play_wave, specimen_of(layer, settings), settings), self._on_end)

    def play_port(self, layer: Image | Labels, settings: Settings, port: int) -> None:
        self.cancel()
        self._start(partial(play_port, subject_of(layer, settings), settings, port), self._on_end)

    def compare(self, measured: Measured, settings: Settings) -> None:
        def done(comparison: Comparison) -> None:
            self._on_end()
            self.compared.emit(comparison)

        self.cancel()
        self._start(partial(compared, measured, settings), done)

    def image_point(
        self, run: KeptRun, site: Site, point_mm: np.ndarray, scan: Measured | None
    ) -> None:
        def done(spread: Spread) -> None:
            self._on_end()
            words = f"At half its peak, a point spreads over {', '.join(spread.widths)}."
            if spread.borrowed:
                words += f" This takes {spread.borrowed} to be the scan of {run.name}."
            self._status.rest(words)
            self.spread.emit(spread)

        self.cancel()
        self._start(partial(spread_at, run, site, point_mm, scan), done)

    def beamform(self, scan: Scan, settings: Settings) -> None:
        def done(image: RadarImage) -> None:
            self._on_end()
            self.beamformed.emit(image)

        self.cancel()
        self._status.show_activity(Activity("Focusing the echoes"))
        self._start(lambda _: beamform(scan, settings), done)

    def toggle_pause(self) -> None:
        task = self.worker.task
        if not self.busy or task is None:
            return
        task.paused = not task.paused
        if task.paused:
            self._paused_at = time.monotonic()
            self._status.bar.setFormat("%p%, paused")
        else:
            self._began += time.monotonic() - self._paused_at
            self._status.bar.setFormat("%p%")
        self.changed.emit()

    def cancel(self) -> None:
        """Takes effect at once. The thread ends by itself, at the solver's next look."""
        if self.busy:
            self.worker.cancel()
            self._on_end()

    def _start(self, work: Callable[[Task], Any], done: Callable[[Any], None]) -> None:
        self.worker.start(work, report=self._on_report, done=done, failed=self._on_failure)
        self.changed.emit()

    def _on_report(self, report: Activity | Iterate | WaveFrame) -> None:
        if isinstance(report, Activity):
            self._began = time.monotonic()
            self._status.show_activity(report)
        elif isinstance(report, WaveFrame):
            self._status.rest("")
            self.waved.emit(report)
        else:
            self._status.show_progress(report, time.monotonic() - self._began)
            self.advanced.emit(False)

    def _on_end(self, nothing: None = None) -> None:
        run, self._session.running = self.running, None
        self._status.rest("" if run is None else outcome(run))
        if run is None:
            self.waved.emit(None)
        else:
            self.advanced.emit(True)
        self.changed.emit()

    def _on_failure(self, error: Exception) -> None:
        self._on_end()
        self.failed.emit(error)


def command_for(layer: Image | Labels, settings: Settings) -> str | None:
    """None for a phantom that no file holds."""
    if (measured := layer.metadata.get(MEASURED)) is not None:
        words = shlex.split(command_line(measured.source, settings))
        for option, path in vars(measured.companions).items():
            words += [] if path is None else [f"--{option.replace('_', '-')}={path}"]
        return shlex.join([words[0], "reconstruct", *words[2:]])
    if (opened := unedited(layer)) is None:
        return None
    needed = {"labels": None, "voxel_mm": None, "variable": None, **opened.answers}
    return command_line(opened.source, settings.changed(**needed))
