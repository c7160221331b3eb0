"""A run as the workbench keeps it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain, count
from pathlib import Path
from typing import Any
from weakref import ref

import numpy as np

from napari_microwave.analysis.scores import Scores
from napari_microwave.gui.work.subjects import Measured, Specimen
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import Placement
from napari_microwave.results import Result
from napari_microwave.runs.effects import Effects
from napari_microwave.settings import Settings, objects
from napari_microwave.simulation.fits import Fit, Traces
from napari_microwave.survey.plane_waves import pulse
from napari_microwave.survey.scan import Measurements, Spectra, View


@dataclass(eq=False)
class KeptRun:
    """Its task fills it in, and replaces whole attributes only, so any thread may read it."""

    name: str
    result: Result
    subject: Specimen | Measured | None = None
    placement: Placement = field(default_factory=Placement)
    truth: Medium | None = None
    body: np.ndarray | None = None  # marks all tissue, on the truth's voxels
    measurements: Measurements | None = None
    data: dict[int, Traces | Spectra] = field(default_factory=dict)  # by the iterate's number
    effects: Effects | None = None  # follows which of the given settings are used
    saved: int = 0  # the iterates that a file holds
    journal: dict[bytes, Fit] = field(default_factory=dict)  # lets a run without a folder resume
    folder: Path | None = None  # receives the outputs, and what a resumption needs
    credit: str = ""
    command: str | None = None  # repeats the run; None if its phantom is in no file
    file: Path | None = None  # that holds its result
    layer: ref[Any] | None = None  # of its phantom or scan
    input_name: str = ""
    known: Medium | None = None  # an object to score it against, in the place of `truth`
    known_file: str = ""
    scores: Scores = field(default_factory=dict)  # of its last iterate

    @property
    def settings(self) -> Settings:
        return self.result.settings

    @property
    def iterates(self) -> tuple[Iterate, ...]:
        return self.result.iterates

    @property
    def resumable(self) -> bool:
        complete = bool(self.iterates and self.result.final.stopped)
        return not complete and any((self.measurements, self.truth, self.subject))

    @property
    def unsaved(self) -> bool:
        return self.saved < len(self.iterates)

    @property
    def latest_data(self) -> Traces | Spectra | None:
        data = self.data
        return data[max(data)] if data else None

    @classmethod
    def reopened(cls, name: str, result: Result, truth: Medium | None) -> "KeptRun":
        final, saved = result.final, len(result.iterates)
        run = cls(name, result, truth=truth, saved=saved)
        if (data := final.traces or final.spectra) is not None:
            run.data = {saved - 1: data}
        if truth is None:
            run.placement = Placement.in_own_frame(final.scene.voxels)
        return run

    def first_view(self, traces: Traces) -> View | None:
        """A result file keeps no raw data, but its settings tell where simulated receivers lay."""
        if self.measurements is not None:
            return self.measurements.views[0]
        if self.truth is None:
            return None
        settings, scene = self.settings, self.truth.scene
        source = pulse(settings.views[0], settings.omega, scene)
        positions = objects.wave_layout(settings).positions_mm(source, scene)
        return View(source, positions, traces.times_ns, traces.smoothed)


def unique_name(name: str, runs: Iterable[KeptRun]) -> str:
    """The lists in the dock go by name."""
    names, taken = chain([name], (f"{name} ({n})" for n in count(2))), {run.name for run in runs}
    return next(name for name in names if name not in taken)
