"""Shows what the inspector selects, on the canvas and in the plots, a short step at a time."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QObject, QTimer, Signal

from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.panels import ReceiverFace
from napari_microwave.gui.canvas.result_picture import Probe, ResultPicture
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.inspector import TIME_STEPS, Inspector
from napari_microwave.gui.dock.plots import Plots
from napari_microwave.gui.work.frames import Frame, frame
from napari_microwave.gui.work.tasks import Task, Worker

# A live frame is followed by a rest of so many times its cost, to leave the cores to the solver.
_REST_OVER_COST = 8
_SHORTEST_REST_SECONDS, _LONGEST_REST_SECONDS = 0.5, 5.0
_TURN_SECONDS = 0.02


class Presenter(QObject):
    presented = Signal()
    failed = Signal(Exception)

    def __init__(
        self, viewer: ViewerModel, inspector: Inspector, plots: Plots, parent: Any
    ) -> None:
        super().__init__(parent)
        self._inspector, self._plots = inspector, plots
        self._setup: SetupPicture | None = None
        self._worker = Worker(self)
        self._outdated = self._urgent = False
        self._cost_seconds = 0.0  # of the latest frame, in the thread and on the canvas
        self._chores: dict[str, Callable[[], Any]] = {}
        self._turns = QTimer(self)
        self._turns.timeout.connect(self._take_turn)
        self._rest = QTimer(self)
        self._rest.setSingleShot(True)
        self._rest.timeout.connect(self._request)
        self.board = Board(viewer, wake=lambda: self._turns.start(1))
        inspector.selected.connect(self._on_selection)
        inspector.scrubbed.connect(self.update)
        inspector.time.valueChanged.connect(self._on_time)
        inspector.difference.changed.connect(self._on_difference)

    def close(self) -> None:
        self._worker.cancel()
        self._turns.stop()
        self._rest.stop()
        self.board.close()

    @property
    def settled(self) -> bool:
        return not (self._outdated or self._worker.busy or self._chores) and self.board.settled

    @property
    def result(self) -> ResultPicture | None:
        picture = self.board.picture
        return picture if isinstance(picture, ResultPicture) else None

    def show_setup(self, picture: SetupPicture | None) -> None:
        """It waits while a run is selected that has something to show."""
        former, self._setup = self._setup, picture
        run = self._inspector.run
        if run is None or not run.iterates:
            if picture and not (former and np.array_equal(picture.origin_mm, former.origin_mm)):
                self.board.focus()  # another phantom, breast or crop
            self.board.show(picture)
            self.presented.emit()

    def update(self, urgent: bool = True) -> None:
        """Draws the selected iterate: at once, or else after the rest that the last one earned."""
        self._outdated = True
        self._urgent |= urgent
        if self._urgent or not self._rest.isActive():
            self._request()

    def amend(self, **changes: Any) -> None:
        """Changes the probe, the profile line or the tiles of the result on show."""
        if self.result is not None:
            self._show(replace(self.result, **changes))

    def _on_selection(self) -> None:
        self._worker.cancel()
        self.board.layers.begin_anew()
        self.show_setup(self._setup)
        self.update()

    def _request(self) -> None:
        if self._worker.busy or not self._outdated:
            return
        self._outdated = self._urgent = False
        run, number = self._inspector.run, self._inspector.iterate.value()
        if run is None or not run.iterates:
            return
        other = self._inspector.reference.value
        shown = self.result if self.result and self.result.frame.run is run else None

        def work(task: Task) -> tuple[Frame, ReceiverFace | None, float]:
            began = time.thread_time()
            face = shown.face if shown and shown.face else ReceiverFace.of_run(run)
            return frame(run, number, other), face, time.thread_time() - began

        self._worker.start(work, done=lambda made: self._receive(*made), failed=self.failed.emit)

    def _receive(self, new: Frame, face: ReceiverFace | None, seconds: float) -> None:
        rest = max(_SHORTEST_REST_SECONDS, _REST_OVER_COST * (seconds + self._cost_seconds))
        self._cost_seconds = 0.0
        picture = self.result
        if picture is None or picture.frame.run is not new.run:
            self.board.layers.begin_anew()
            picture = ResultPicture(new, difference=self._inspector.difference.value)
            self._cost_seconds = -np.inf  # making the layers is paid for once
        picture = replace(picture, frame=new, face=face)
        if face is not None and picture.probe is None:
            picture = replace(picture, probe=self._first_probe(face))
        other = self._inspector.reference.value
        self._chores["history"] = lambda: self._plots.draw_history(new.run, other)
        self._show(picture)
        self.presented.emit()
        self._rest.start(round(1000 * min(rest, _LONGEST_REST_SECONDS)))
        if self._urgent:
            self._request()

    def _first_probe(self, face: ReceiverFace) -> Probe:
        arrival, slider = face.arrival_ns(), self._inspector.time
        slider.blockSignals(True)
        slider.setValue(round(TIME_STEPS * arrival / face.view.times_ns[-1]))
        slider.blockSignals(False)
        return Probe(arrival, face.middle, face.main_component)

    def _show(self, picture: ResultPicture) -> None:
        self._chores["probes"] = lambda: self._plots.draw_probes(picture)
        self.board.show(picture)

    def _on_time(self, step: int) -> None:
        picture = self.result
        if picture is not None and picture.face is not None and picture.probe is not None:
            time_ns = float(picture.face.view.times_ns[-1]) * step / TIME_STEPS
            self.amend(probe=replace(picture.probe, time_ns=time_ns))

    def _on_difference(self, wanted: bool) -> None:
        self.amend(difference=wanted)

    def _take_turn(self) -> None:
        began = time.perf_counter()
        while time.perf_counter() - began < _TURN_SECONDS:
            if self._chores:
                self._chores.pop(next(iter(self._chores)))()
            elif not self.board.settled:
                self.board.step()
            else:
                self._turns.stop()
                break
        self._cost_seconds += time.perf_counter() - began
