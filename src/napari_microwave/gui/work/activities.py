"""What the runner's task does: it advances a run, or plays a wave."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_microwave.gui.work.compilation import compiler
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.subjects import Measured, Specimen
from napari_microwave.gui.work.tasks import Task
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import Placement
from napari_microwave.results import Result
from napari_microwave.runs.computing import reconstruct, simulate, snapshots
from napari_microwave.runs.effects import Effects
from napari_microwave.runs.forecast import forecast
from napari_microwave.runs.run import Run
from napari_microwave.settings import Settings
from napari_microwave.settings.objects import in_scanner
from napari_microwave.survey.scan import Measurements

_WAVE_FRAME_SECONDS = 0.08
_SHOWN_DB = 70.0  # below the strongest field of a port, which lies in its gap


@dataclass(frozen=True)
class Activity:
    """What a task is doing while it has no iterate to show."""

    text: str
    share: float | None = None


@dataclass(frozen=True, eq=False)
class WaveFrame:
    time_ns: float
    strength: np.ndarray  # (x, y, z): |E| on a lattice over the domain
    domain_mm: np.ndarray  # (lower | upper, axis), in the viewer
    limits: tuple[float, float] = (0.0, 1.2)
    quantity: str = "|E|, V/m"


def advance(run: KeptRun, task: Task) -> None:
    """Takes a run from wherever it stands to its end. Reports activities and iterates."""
    if isinstance(run.subject, Specimen) and run.truth is None:
        task.report(Activity("Placing the phantom"))
        run.effects = Effects(run.settings)
        placed = run.subject.placed(run.settings, run.effects)
        notes = (*placed.notes, *forecast(placed.medium, run.settings).warnings)
        decided = in_scanner(run.settings, placed.medium.scene.scanner)
        run.result, run.placement = Result(decided, notes=notes), placed.placement
        run.truth, run.body = placed.medium, placed.body
    elif isinstance(run.subject, Measured) and run.measurements is None:
        task.report(Activity("Checking the scan"))
        run.effects = Effects(run.settings, stated=run.subject.file.defaults)
        measurements, decided, expected, notes = run.subject.prepared(run.settings, run.effects)
        run.result = Result(decided, notes=(*notes, *expected.warnings))
        run.measurements, run.placement = (
            measurements,
            Placement.in_own_frame(measurements.scene.voxels),
        )
    settings, source = run.settings, run.truth or run.measurements
    assert source is not None
    await_compiler(task)

    def progress(share: float) -> None:
        task.report(Activity("Simulating the measurements", share))

    if run.measurements is None:
        progress(0)
    if run.folder is not None:
        told: dict[str, Any] = {"credit": run.credit, "notes": run.result.notes}
        with Run(run.folder, source, settings, effects=run.effects, **told) as kept:
            run.measurements = kept.measurements(progress=progress, cancelled=task.cancelled)
            _collect(run, kept.iterates(cancelled=task.cancelled), task)
        run.saved, run.file = len(run.iterates), run.folder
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
                if iterate.spectra is not None:
                    run.data = {**run.data, number: iterate.spectra}
                elif iterate.traces is not None:
                    run.data = {number: iterate.traces}  # megabytes each, so only the latest
                result = run.result.extended(iterate)
                run.result = (
                    run.effects.added_to(result) if iterate.stopped and run.effects else result
                )
                task.report(iterate)


def play_wave(specimen: Specimen, settings: Settings, task: Task) -> None:
    """Reports the frames of the first view's wave, at the pace of a film."""
    placed = specimen.placed(settings)
    medium = placed.medium
    forecast(medium, settings)
    await_compiler(task)
    for time_ns, strength, box_mm in snapshots(medium, settings):
        task.report(WaveFrame(time_ns, strength, placed.placement.points(box_mm)))
        task.sleep(_WAVE_FRAME_SECONDS)


def play_port(subject: Specimen | Measured, settings: Settings, port: int, task: Task) -> None:
    """Like `play_wave`, for one port of a scanner. A scan's scanner is empty."""
    source: Medium | Measurements
    if isinstance(subject, Specimen):
        placed = subject.placed(settings)
        source, placement = placed.medium, placed.placement
    else:
        source = subject.file.measurements(settings)
        placement = Placement.in_own_frame(source.scene.voxels)
    forecast(source, settings)
    await_compiler(task)
    task.report(Activity(f"Solving port {port}"))
    # All frames come first, since the scale follows from the strongest.
    frames = []
    for snapshot in snapshots(source, settings, source=port - 1):
        frames.append(snapshot)
        task.sleep(0)
    peak = max(strength.max() for _, strength, _ in frames)
    for time_ns, strength, box_mm in frames:
        decibels = placement.volume(20 * np.log10((strength / peak).clip(1e-9)))
        box, quantity = placement.points(box_mm), f"|E| of port {port}, dB"
        task.report(WaveFrame(time_ns, decibels, box, (-_SHOWN_DB, 0.0), quantity))
        task.sleep(_WAVE_FRAME_SECONDS)


def await_compiler(task: Task) -> None:
    if compiler().poll() is None:
        task.report(Activity("Preparing the solver. The first time, it is compiled."))
    while compiler().poll() is None:
        task.sleep(0.05)
