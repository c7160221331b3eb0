"""A run as the workbench keeps it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from napari_microwave.forward.fits import Fit, Traces
from napari_microwave.gui.work.sites import Placement
from napari_microwave.gui.work.subjects import Measured, Specimen
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.model.medium import Medium
from napari_microwave.results import Result
from napari_microwave.runs.effects import Effects
from napari_microwave.settings import Settings, objects
from napari_microwave.survey.measurements import Measurements, View
from napari_microwave.survey.plane_waves import pulse
from napari_microwave.survey.scan import Spectra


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
        final, count = result.final, len(result.iterates)
        run = cls(name, result, truth=truth, saved=count)
        if (data := final.traces or final.spectra) is not None:
            run.data = {count - 1: data}
        if truth is None:
            run.placement = Placement.in_own_frame(final.scene)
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
