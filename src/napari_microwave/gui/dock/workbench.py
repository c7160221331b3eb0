"""The plugin's widget: the buttons, the status and the tabs, and their ties to napari's window."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels
from qtpy.QtCore import QEvent, QObject, QSignalBlocker, QSize, QTimer
from qtpy.QtGui import QKeySequence
from qtpy.QtWidgets import QApplication, QMessageBox, QProgressBar, QTabWidget, QWidget

from napari_microwave.errors import InputError
from napari_microwave.gui.compilation import compiler
from napari_microwave.gui.controller import NO_PHANTOM, Controller
from napari_microwave.gui.dock.files import Files
from napari_microwave.gui.dock.form import Form, fault, in_form_words
from napari_microwave.gui.dock.inspector import Inspector, RunTable
from napari_microwave.gui.dock.measure import Profile, Regions
from napari_microwave.gui.dock.plots import Plots, Ports
from napari_microwave.gui.dock.widgets import (
    ERROR,
    WARNING,
    Note,
    Page,
    View,
    capitalised,
    column,
    confirmed,
    row,
    styled,
)
from napari_microwave.gui.geometry import Points
from napari_microwave.gui.inputs import in_3d
from napari_microwave.gui.pictures.panels import Panel, Picture
from napari_microwave.gui.runs import Activity, duration
from napari_microwave.gui.state import State
from napari_microwave.model.shapes import norm

WIDTH = 300
_RUN = "Reconstructs. A phantom's measurements are simulated first."
_NOT_OPEN = "To run again, open this result's phantom or scan."
_VERDICTS = {True: "The image explains the data.", False: "The image does NOT explain the data."}
_SCORES = {
    "blurred_error": "blurred error {:.2f}",
    "conductivity_blurred_error": "of σ {:.2f}",
    "dice": "Dice {:.2f}",
    "centroid_mm": "centroid {:.1f}\N{NO-BREAK SPACE}mm",
}
_CLICK_PIXELS, _ANTENNA_PIXELS = 4, 8


class Workbench(QWidget):
    """The dock. It makes a controller for its window's state, and a view for each part of that."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        compiler()
        # napari hands over a proxy, through which a layer is never the same object twice.
        self.viewer = viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        window = viewer.window._qt_window if hasattr(viewer, "window") else None
        for former in window.findChildren(Workbench) if window else ():
            former.shut_down()  # this one takes over its runs
            with suppress(LookupError):
                viewer.window.remove_dock_widget(former)
        self.state = (window.findChild(Keeper) or Keeper(window)).state if window else State()
        self.controller = controller = Controller(viewer, self.state, self)
        self.files = files = Files(controller)
        self.buttons, self.form = Buttons(controller, files), Form(controller)
        self.status = Status(controller)
        self.plots = Plots(controller)
        self.ports = Ports(controller)
        self.inspector, self.run_table = Inspector(controller), RunTable(controller, files)
        self.regions, self.profile = Regions(controller, files), Profile(controller, files)
        self.measure = _tabs(Regions=self.regions, Profile=self.profile)
        Mouse(controller)
        pages = {"Plots": self.plots, "Scan": self.ports, "Inspect": self.inspector}
        pages |= {"Measure": self.measure, "Runs": self.run_table, "Settings": self.form}
        self.tabs, self._names = _tabs(**pages), [*pages]
        self.tabs.setStyleSheet("QTabBar::tab { font-size: 8.5pt; padding: 3px 3px }")
        self.tabs.currentChanged.connect(lambda index: self.state.update(tab=self._names[index]))
        # The buttons are on top, where no message can move them.
        column(self.buttons, self.form.top, self.status, self.tabs, on=self, margin=4, spacing=4)
        styled(self, minimumWidth=WIDTH, acceptDrops=True)
        viewer.tooltip.visible = True  # it names the tissue under the pointer
        loop, job = controller.loop, controller.job
        loop.follow(self.draw)
        loop.listen(self._on_mode, viewer.dims.events.ndisplay)
        cast(QApplication, QApplication.instance()).aboutToQuit.connect(self.shut_down)
        self._saving = loop.timer(partial(controller.attempt, files.save_labels))
        # A window that closes deletes its docks without a word to them.
        self.destroyed.connect(lambda: job.task and job.task.stop.set())
        if window:
            window.installEventFilter(self)
            viewer.window.plugins_menu.triggered.connect(self._on_menu)

    @property
    def settled(self) -> bool:
        """Nothing is being computed or drawn."""
        return not any(timer.isActive() for timer in self.controller.loop.findChildren(QTimer))

    def draw(self) -> None:
        """A tab is offered only where it applies."""
        state, tabs = self.state, self.tabs
        ported = state.scan or state.feeds_mm is not None
        imaged = state.result or state.radar
        with QSignalBlocker(tabs):
            for index, applies in enumerate((True, ported, state.runs, imaged, state.runs, True)):
                if tabs.isTabVisible(index) != bool(applies):
                    tabs.setTabVisible(index, bool(applies))
            if tabs.isTabVisible(index := self._names.index(state.tab)):
                tabs.setCurrentIndex(index)
        tabs.setTabText(1, "Scan" if state.scan else "Ports")
        state.tab = self._names[tabs.currentIndex()]

    def shut_down(self) -> None:
        """Interrupts a run, and lets go of the viewer. The state stays with the window."""
        self.controller.loop.close()

    def sizeHint(self) -> QSize:
        """As narrow as it may be."""
        return QSize(WIDTH, 600)

    def event(self, event: Any) -> bool:
        """napari closes a dock by taking the widget out of it, without a close event."""
        orphaned = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if orphaned or event.type() == QEvent.Type.Close:
            self.shut_down()
        return super().event(event)

    def eventFilter(self, window: Any, event: Any) -> bool:
        """Takes Ctrl+S on a Labels layer. napari's dialog starts on a writer that refuses NIfTI.

        A dock that is closed has its timers blocked, and leaves the key alone.
        """
        offered = event.type() == QEvent.Type.ShortcutOverride and not self._saving.signalsBlocked()
        saving = offered and event.matches(QKeySequence.StandardKey.Save)
        if taken := saving and isinstance(self.viewer.layers.selection.active, Labels):
            event.accept()
            self._saving.start(0)  # Qt may offer one key several times
        return taken

    def dragEnterEvent(self, event: Any) -> None:
        """Files may be dropped on it."""
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: Any) -> None:
        """They open later, since the program that they come from waits until this returns."""
        paths = [url.toLocalFile() for url in event.mimeData().urls()]
        QTimer.singleShot(0, partial(self.files.open, paths))

    def _on_mode(self) -> None:
        if self.viewer.dims.ndisplay == 3 and self.state.result:
            self.state.tab = "Inspect"  # it has the threshold and the cut

    def _on_menu(self, action: Any) -> None:
        """napari's entry for the workbench would hide it, if it is open."""
        if "Workbench (Microwave" in action.text() and (dock := self.parentWidget()):
            dock.show()
            dock.raise_()


class Keeper(QObject):
    """Keeps the state while napari's window lives, and asks before quitting loses a run."""

    def __init__(self, window: Any) -> None:
        super().__init__(window)
        self.state = State()
        window.installEventFilter(self)

    def eventFilter(self, window: Any, event: Any) -> bool:
        """`viewer.close()` has closed the canvas already, and nobody may be there to answer."""
        if event.type() != QEvent.Type.Close:
            return False
        running, answers = self.state.running, QMessageBox.StandardButton
        unsaved = [run.name for run in self.state.runs if run.unsaved and run is not running]
        losses = f"{running.name} is still running. " if running else ""
        if unsaved:
            losses += f"{', '.join(unsaved)} {'are' if unsaved[1:] else 'is'} not saved. "
        watched = any(part.isVisible() for part in window.centralWidget().findChildren(QWidget))
        question = f"{losses}The workbench's Files menu saves a result. Quit all the same?"
        if losses and watched and not confirmed(window, question, answers.Discard, answers.Cancel):
            event.ignore()
            return True
        return False


class Buttons(View, QWidget):
    """Those on top of the dock. Each is offered only where it applies."""

    def build(self, controller: Controller) -> None:
        """Two rows, of which the second ends with the Files menu."""
        self.run = self.button("Run", _RUN, controller.run, styleSheet="font-weight: bold")
        tip = "Holds a run, or carries on with an unfinished one."
        self.pause = self.button("Pause", tip, controller.pause_or_resume)
        self.cancel = self.button("Cancel", "Stops, and keeps the iterates.", controller.cancel)
        tip = "Plays |E| of a plane wave, or of one port of a scanner."
        self.wave = self.button("Wave", tip, controller.play_wave)
        tip = "A radar image of a scan: where it scatters, not its ε."
        self.radar = self.button("Beamform", tip, controller.beamform)
        self.figure = self.button(
            "Figure…", "Exports what is on show, for a paper.", self.files.figure.trigger
        )
        second = row(self.wave, self.radar, self.figure, self.files)
        column(row(self.run, self.pause, self.cancel), second, on=self, spacing=3)

    def draw(self, state: State) -> None:
        """The tooltip of Run says why it is off."""
        run, free = state.run, not state.running
        obstacle = state.obstacle if state.layer else _NOT_OPEN if run else NO_PHANTOM
        styled(self.run, in_form_words(obstacle) or _RUN, enabled=not obstacle)
        resumable = bool(run and not state.busy and not run.complete and (run.input or run.truth))
        name = "Resume" if state.on_hold or resumable else "Pause"
        styled(self.pause, text=name, enabled=state.busy or resumable)
        self.cancel.setEnabled(state.busy)
        pulsed = state.layer and not state.measured and state.typed["sources"] == "plane_waves"
        styled(self.wave, visible=bool(pulsed) or state.feeds_mm is not None, enabled=free)
        styled(self.radar, visible=bool(state.scan), enabled=free)
        self.figure.setVisible(bool(state.result or state.radar))


class Status(View, Page):
    """The progress bar, and all that is said. Its height is fixed, so that nothing below moves."""

    def build(self, controller: Controller) -> None:
        """A note for each kind of message, with the most urgent first."""
        self.bar = styled(QProgressBar(), "An estimate of the work done", fixedHeight=16)
        self.error, self.verdict, self.warning = Note(ERROR), Note(), Note(WARNING)
        self.text, self.scores, self.estimate, self.credit = Note(), Note(), Note(), Note()
        first = self.error, self.bar, self.verdict, self.text, self.estimate
        self.hold(*first, self.warning, self.scores, self.credit)
        styled(self, fixedHeight=118, styleSheet="QLabel { font-size: 8.5pt }")

    def draw(self, state: State) -> None:
        """An error that belongs to a field is shown there instead."""
        result, activity = state.result, state.activity
        if state.writing and not state.busy:
            activity = Activity(f"Writing {state.writing}")
        error, picture = state.error or state.refusal, state.picture
        self.error.put("" if error is None or fault(error)[0] else _explained(error))
        self.text.put(in_form_words(state.message) or (activity.text if activity else ""))
        self.bar.setVisible(bool(activity))
        if activity:
            _, share, left = activity
            words = (
                ", paused" if state.on_hold else f", about {duration(left)} left" if left else ""
            )
            steps = 0 if share is None else 1000
            styled(self.bar, maximum=steps, value=round(steps * (share or 0)), format=f"%p%{words}")
        said = picture if picture and (result or not state.refusal) else Picture()
        self.estimate.put(
            said.summary or ("" if state.layer else _NOT_OPEN if result else NO_PHANTOM)
        )
        self.warning.put(in_form_words("\n".join(said.warnings)))
        self.credit.put(said.credit)
        known = [
            form.format(score)
            for key, form in _SCORES.items()
            if (score := said.scores.get(key)) is not None
        ]
        self.scores.put(capitalised(", ".join(known)))
        if (verdict := _VERDICTS.get(said.explained, "")) != self.verdict.text():
            colour = "#3fa34d" if said.explained else ERROR
            styled(self.verdict, styleSheet=f"font-weight: bold; color: {colour}").put(verdict)


class Mouse:
    """The mouse on the canvas: a click picks a channel or a port, unless a tool is armed."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._state, self._viewer = controller.state, controller.viewer
        loop, callbacks = controller.loop, self._viewer.mouse_drag_callbacks
        loop.listen(self._arm, self._state.events.tool)
        callbacks.append(self._on_press)
        loop.closing.callback(callbacks.remove, self._on_press)
        loop.closing.callback(self._state.update, tool="")

    def _arm(self, tool: str) -> None:
        viewer = self._viewer
        if tool:
            viewer.dims.ndisplay = 2
            if layer := viewer.layers.selection.active:
                layer.mode = "pan_zoom"  # a brush would paint along the line
        viewer.scene.camera.mouse_pan = not tool

    def _on_press(self, viewer: ViewerModel, event: Any) -> Iterator[None]:
        """napari resumes this at each move, and at the release."""
        state, view, pixel, dragged = self._state, self._state.view, np.array(event.pos), False
        if view is None:
            return
        start = in_3d(event.position)
        under = None if view.solid else self._panel_at(start)
        yield
        while event.type == "mouse_move":
            dragged = dragged or np.abs(event.pos - pixel).max() > _CLICK_PIXELS
            if dragged and under and state.tool == "line":
                state.line_role = under.role
                state.set_line(view.lifted([start, in_3d(event.position)] - under.shift_mm))
            yield
        tool, state.tool = state.tool, ""
        if tool == "spread":
            self._controller.image_point(
                view.lifted(start - under.shift_mm) if under and under.volume else None
            )
        elif dragged:
            return
        elif tool == "line":
            state.line = ()
        elif under and under.pick:
            self._controller.pick(under.pick(view.flat(start - under.shift_mm)))
        else:
            self._click_antenna(pixel)

    def _panel_at(self, point: Points) -> Panel | None:
        """The first under the mouse. In napari's grid, each layer has its own room."""
        viewer, layers = self._viewer, self._viewer.layers
        for panel in self._state.panels:
            away = np.abs(self._state.view.flat(point - panel.shift_mm - panel.centre_mm))
            if panel.layer in layers and all(away <= panel.size_mm / 2):
                room = viewer.canvas.grid.position(layers.index(panel.layer), layers)
                if room == (viewer.cursor.viewbox or (0, 0)):
                    return panel
        return None

    def _click_antenna(self, pixel: np.ndarray) -> None:
        panel, overlay = self._state.panels[0], self._controller.canvas.overlay
        active = self._viewer.layers.selection.active
        painting = active and active.mode != "pan_zoom"
        shown = panel.layer is self._state.layer and panel.layer.visible
        if (antennas := panel.antennas) and shown and overlay and not painting:
            distances = norm(overlay.projection(panel)(antennas.positions_mm) - pixel)
            if distances.min() <= _ANTENNA_PIXELS:
                self._controller.toggle_port(int(antennas.ports[distances.argmin()]))


def _tabs(**pages: QWidget) -> QTabWidget:
    tabs = QTabWidget()
    for name, page in pages.items():
        tabs.addTab(page, name)
    return tabs


def _explained(error: Exception) -> str:
    """One message for the user."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Raise `sampling_mm`, or crop the phantom."
    if isinstance(error, OSError):
        return f"{error}. Check the folder, its permissions and the free space."
    return f"Unexpected {type(error).__name__}: {error}. Please report it; the log has the details."
