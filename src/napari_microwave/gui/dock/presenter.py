"""Shows what the inspector selects, on the canvas and in the plots, a short step at a time."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QObject, QTimer, Signal
from qtpy.QtWidgets import QSlider

from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.change_picture import ChangePicture
from napari_microwave.gui.canvas.data_panels import DataPanel, ReceiverFace, data_panel
from napari_microwave.gui.canvas.pictures import Picture
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.inspector import STEPS, Inspector
from napari_microwave.gui.dock.plots import Plots
from napari_microwave.gui.dock.session import Session
from napari_microwave.gui.work.frames import Frame, change_frame, frame
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.replays import can_replay, replay
from napari_microwave.gui.work.tasks import Task, Worker
from napari_microwave.survey.scan import Spectra

# A live frame is followed by a rest of so many times its cost, to leave the cores to the solver.
_REST_OVER_COST = 8
_SHORTEST_REST_SECONDS, _LONGEST_REST_SECONDS = 0.5, 5.0
_SCRUBBING_SECONDS = 0.2
_TURN_SECONDS, _LONG_TURN_SECONDS = 0.01, 0.03
_PAINT_MS = 15  # between two pictures, so that the first reaches the screen


class Presenter(QObject):
    presented = Signal()  # with the layers of the new picture about to change
    rested = Signal()  # all is drawn
    failed = Signal(Exception)

    def __init__(
        self, viewer: ViewerModel, inspector: Inspector, plots: Plots, session: Session, parent: Any
    ) -> None:
        super().__init__(parent)
        self._inspector, self._plots, self._session = inspector, plots, session
        self._setup: Picture | None = None
        self._worker = Worker(self)
        self._replayer, self._replaying = Worker(self), -1
        self._outdated = self._urgent = False
        self._cost_seconds = 0.0  # of the latest frame, in the thread and on the canvas
        self._chores: dict[str, Callable[[], Any]] = {}
        self._turns = QTimer(self)
        self._turns.timeout.connect(self._take_turn)
        self._rest = QTimer(self)
        self._rest.setSingleShot(True)
        self._rest.timeout.connect(self._request)
        self.board = Board(viewer, wake=self._wake)
        self.board.on_swap = self._on_swap
        self._box_mm: np.ndarray | None = None
        self._compared: tuple[KeptRun, KeptRun] | None = None  # the runs of the change on show
        inspector.threshold.valueChanged.connect(lambda step: self.amend(threshold=step / STEPS))
        plots.mosaic.clicked.connect(self.probe)
        inspector.cut.valueChanged.connect(self._on_cut)
        inspector.selected.connect(self._on_selection)
        inspector.scrubbed.connect(self.update)
        inspector.time.valueChanged.connect(self._on_time)
        inspector.difference.changed.connect(lambda wanted: self.amend(difference=wanted))
        inspector.error_bar.changed.connect(lambda wanted: self.amend(error_bar=wanted))

    def close(self) -> None:
        self._worker.cancel()
        self._replayer.cancel()
        self._turns.stop()
        self._rest.stop()
        self.board.close()

    @property
    def settled(self) -> bool:
        return not (
            self._outdated or self._worker.busy or self._replayer.busy or self._turns.isActive()
        )

    @property
    def result(self) -> ResultPicture | None:
        picture = self.board.picture
        return picture if isinstance(picture, ResultPicture) else None

    def show_setup(self, picture: Picture | None) -> None:
        """It waits while a run is selected that has something to show."""
        self._setup = picture
        run = self._inspector.run
        if run is None or not run.iterates:
            self._focus_if_new(picture)
            self.board.show(picture)

    def _focus_if_new(self, picture: Picture | None) -> None:
        """Another phantom, breast or crop. A ring's other slice is the same subject."""
        if picture is None:
            return
        site = picture.site
        placed = picture.preview.phantom if isinstance(picture, SetupPicture) else None
        box = site.box_mm if site.thin is None else np.delete(site.box_mm, site.thin, axis=1)
        sliced = placed is not None and site.thin is not None and placed.part_shape[2] > 1
        if self._box_mm is None or not (sliced or np.array_equal(box, self._box_mm)):
            self.board.focus()
        self._box_mm = box

    def refocus(self) -> None:
        """On the next picture, even if that lies where the last one did."""
        self._box_mm = None

    def update(self, urgent: bool = True) -> None:
        """Draws the selected iterate: at once, or else after the rest that the last one earned."""
        self._outdated = True
        self._urgent |= urgent
        if self._urgent or not self._rest.isActive():
            self._request()

    def amend(self, **changes: Any) -> None:
        """Changes the probe or the tiles of the result on show."""
        if self.result is not None:
            self.board.show(replace(self.result, **changes))

    def probe(self, item: int, row: int) -> None:
        if self.result is not None and self.result.probe is not None:
            self.amend(probe=replace(self.result.probe, item=item, row=row))

    def _on_selection(self) -> None:
        self._worker.cancel()
        self._replayer.cancel()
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
        other, earlier = self._inspector.reference.value, self._inspector.earlier.value
        shown = self.result if self.result and self.result.frame.run is run else None

        def work(task: Task) -> tuple[Frame, DataPanel | None, float]:
            began = time.thread_time()
            made = frame(run, number, other) if earlier is None else change_frame(run, earlier)
            panel = shown.data if shown else None
            if panel is None or (isinstance(panel, ReceiverFace) and not panel.raw):
                panel = data_panel(run, made.data)
            return made, panel, time.thread_time() - began

        def fail(error: Exception) -> None:
            self._inspector.compare_with(None)
            self.failed.emit(error)

        self._worker.start(work, done=lambda made: self._receive(*made), failed=fail)

    def _receive(self, new: Frame, panel: DataPanel | None, seconds: float) -> None:
        rest = max(_SHORTEST_REST_SECONDS, _REST_OVER_COST * (seconds + self._cost_seconds))
        self._cost_seconds = 0.0
        picture, kind = self.result, ResultPicture if new.change is None else ChangePicture
        if picture is None or picture.frame.run is not new.run or type(picture) is not kind:
            self.board.layers.begin_anew()
            threshold = self._inspector.threshold.value() / STEPS
            picture = kind(new, difference=self._inspector.difference.value, threshold=threshold)
            picture = replace(picture, error_bar=self._inspector.error_bar.value)
            self._focus_if_new(picture)
            self._cost_seconds = -np.inf  # making the layers is paid for once
        picture = replace(picture, frame=new, data=panel)
        pair = None if new.earlier is None else (new.run, new.earlier)
        if pair != self._compared:
            self._compared = pair
            if pair:
                self.board.layers.begin_anew()
                self.board.focus()
        if panel is not None and picture.probe is None:
            picture = replace(picture, probe=panel.first_probe())
            _set_quietly(self._inspector.time, panel.first_probe().moment)
        other = self._inspector.reference.value
        self._chores["history"] = lambda: self._plots.draw_history(new.run, other)
        self.board.show(picture)
        self._rest.start(round(1000 * min(rest, _LONGEST_REST_SECONDS)))
        if self._urgent:
            self._request()
        self._replay(new)

    def _replay(self, shown: Frame) -> None:
        """Once the slider rests on an iterate. A run under way keeps the cores."""
        run, number = shown.run, shown.number
        if number == self._replaying and self._replayer.busy:
            return
        self._replayer.cancel()
        if can_replay(run, number) and run is not self._session.running:

            def work(task: Task) -> None:
                task.sleep(_SCRUBBING_SECONDS)
                replay(run, number, task)

            self._replaying = number
            self._replayer.start(work, done=lambda _: self.update(), failed=self.failed.emit)

    def _on_swap(self) -> None:
        plane, result, inspector = self.board.plane, self.result, self._inspector
        if result is not None:
            inspector.show_for(plane.solid, isinstance(result.frame.data, Spectra))
            inspector.show_values(result, plane)
            self._chores["probes"] = lambda: self._plots.draw_probes(result, plane.solid)
            if not inspector.cut.isSliderDown():
                lower, upper = result.site.box_mm[:, plane.normal]
                _set_quietly(inspector.cut, (plane.position_mm - lower) / (upper - lower))
        self.presented.emit()

    def _on_time(self, step: int) -> None:
        picture = self.result
        if picture is not None and picture.probe is not None:
            self.amend(probe=replace(picture.probe, moment=step / STEPS))

    def _on_cut(self, step: int) -> None:
        if self.result is not None:
            site, axis = self.result.site, self.board.plane.normal
            index = round(step / STEPS * (site.shape[axis] - 1))
            self.board.turn_to(axis, site.origin_mm[axis] + index * site.spacing_mm[axis])

    def _wake(self) -> None:
        if not self._turns.isActive():
            self._turns.start(1)

    def _take_turn(self) -> None:
        began = time.perf_counter()
        self._turns.setInterval(1)
        while time.perf_counter() - began < _TURN_SECONDS:
            if self._chores:
                self._chores.pop(next(iter(self._chores)))()
            elif not self.board.settled:
                self.board.step()
                if not self.board.drawing:
                    self._turns.start(_PAINT_MS)
                    break
            else:
                self._turns.stop()
                self.rested.emit()
                break
        self._cost_seconds += (seconds := time.perf_counter() - began)
        if seconds > _LONG_TURN_SECONDS and self._turns.isActive():
            self._turns.start(_PAINT_MS)  # or Qt's painting and the next turn would be one hold


def _set_quietly(slider: QSlider, share: float) -> None:
    slider.blockSignals(True)
    slider.setValue(round(STEPS * share))
    slider.blockSignals(False)
