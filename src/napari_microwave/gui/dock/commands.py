"""What the dock's buttons do."""

from pathlib import Path

import numpy as np

from napari_microwave.gui.canvas.phantom_layers import MEASURED
from napari_microwave.gui.dock.dialogs import confirmed
from napari_microwave.gui.dock.parts import Parts
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.survey.plane_waves import AXES


class Commands:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self.tidying = False  # a closed run has left layers behind

    def run(self, folder: Path | None = None) -> None:
        """Starts a new run, in place of any that is under way."""
        parts = self._parts
        if (settings := parts.checked_settings()) is not None and parts.picker.layer is not None:
            parts.inspector.select(parts.runner.start(parts.picker.layer, settings, folder))
            parts.tabs.setCurrentWidget(parts.plots)

    def play_wave(self) -> None:
        parts = self._parts
        if (settings := parts.checked_settings()) is not None and parts.picker.layer is not None:
            parts.inspector.select(None)
            parts.board.layers.begin_anew()
            if (feeds_mm := parts.feeds_mm) is not None:
                port, axis = parts.ports.sending.value(), parts.board.plane.normal
                parts.tabs.setCurrentWidget(parts.ports)
                parts.board.turn_to(axis, feeds_mm[port - 1, axis])
                parts.runner.play_port(parts.picker.layer, settings, port)
                return
            # A front that is parallel to the slice would only flash through it.
            across = AXES[parts.board.plane.normal]
            view = min(settings.views, key=lambda name: name[1] == across)
            parts.runner.play_wave(parts.picker.layer, settings.changed(views=[view]))

    def compare_empty(self) -> None:
        parts = self._parts
        if (settings := parts.checked_settings()) is not None and parts.picker.measured is not None:
            parts.runner.compare(parts.picker.measured, settings)

    def beamform(self) -> None:
        parts = self._parts
        if (settings := parts.checked_settings()) is not None and parts.picker.scan is not None:
            parts.inspector.select(None)
            parts.runner.beamform(parts.picker.scan, settings)

    def pause_or_resume(self) -> None:
        parts = self._parts
        if parts.runner.busy:
            parts.runner.toggle_pause()
        elif parts.inspector.run is not None:
            parts.status.error.say("")
            parts.runner.resume(parts.inspector.run)

    def add_run(self, run: KeptRun) -> None:
        parts = self._parts
        parts.runner.keep(run)
        parts.presenter.refocus()
        parts.inspector.select(run)

    def close_run(self) -> None:
        """The one on show."""
        parts = self._parts
        run = parts.inspector.run
        if run is None or (
            run.unsaved and not confirmed(parts, f"{run.name} is not saved. Close it?")
        ):
            return
        if run is parts.runner.running:
            parts.runner.cancel()
        parts.inspector.select(None)
        parts.runner.runs.remove(run)
        parts.inspector.refresh()
        parts.runner.changed.emit()
        self.tidying = True

    def image_point(self, point_mm: np.ndarray | None) -> None:
        parts = self._parts
        if point_mm is None or (result := parts.presenter.result) is None:
            parts.presenter.amend(spread=None)
        elif parts.runner.running:
            parts.status.error.say("The point spread needs the solver. Wait for the run to end.")
        else:
            parts.status.error.say("")
            scans = (layer.metadata.get(MEASURED) for layer in reversed(parts.viewer.layers))
            scan = next(filter(None, scans), None)
            parts.runner.image_point(result.frame.run, result.site, point_mm, scan)
