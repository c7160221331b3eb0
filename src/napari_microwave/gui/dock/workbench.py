"""The plugin's widget. It puts the dock together, opens it in a window, and closes it."""

from contextlib import suppress
from typing import Any
from weakref import ref

from napari.components import ViewerModel
from qtpy.QtCore import QEvent
from qtpy.QtWidgets import (
    QApplication,
)

from napari_microwave.errors import SettingError
from napari_microwave.gui.canvas.napari_private import main_window
from napari_microwave.gui.dock.buttons import Buttons
from napari_microwave.gui.dock.commands import Commands
from napari_microwave.gui.dock.files import FileMenu
from napari_microwave.gui.dock.parts import Parts
from napari_microwave.gui.dock.save_key import SaveKey
from napari_microwave.gui.dock.session import Session
from napari_microwave.gui.dock.wiring import Wiring
from napari_microwave.gui.work.compilation import compiler


class Workbench(Parts):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        # napari hands over a proxy, through which a layer is never the same object twice.
        viewer: Any = getattr(napari_viewer, "__wrapped__", napari_viewer)
        compiler()
        window: Any = main_window(viewer)
        session = Session.of(window)
        if session.workbench and (former := session.workbench()) is not None:
            former.make_way()
        super().__init__(viewer, session)
        session.workbench, self._closed = ref(self), False
        self.commands = Commands(self)
        self.files = FileMenu(self, self.commands)
        self.buttons = Buttons(self, self.commands, self.files)
        self.column.insertWidget(0, self.buttons)  # on top, where no message can move them
        self._wiring = Wiring(self, self.commands, self.files, self.buttons)
        self._save_key = SaveKey(viewer, self.files.save_labels, self)
        if window is not None:
            window.installEventFilter(self._save_key)
            viewer.window.plugins_menu.triggered.connect(self._on_menu)
        viewer.events.theme.connect(self._apply_theme)
        application: Any = QApplication.instance()
        assert application is not None
        application.aboutToQuit.connect(self.shut_down)
        # A window that closes deletes its docks without a word to them.
        worker = self.runner.worker
        self.destroyed.connect(lambda: worker.abandon())
        self.setAcceptDrops(True)
        viewer.tooltip.visible = True  # it names the tissue under the pointer
        self._apply_theme()
        self._wiring.follow_phantom()
        self.buttons.refresh()
        if session.settings is not None:
            self.form.settings = session.settings
        self.inspector.select(session.shown)

    @property
    def settled(self) -> bool:
        """Nothing is being computed or drawn."""
        working = self.runner.busy or self.files.worker.busy
        return not working and all(
            p.settled for p in (self.previewer, self.presenter, self.regions)
        )

    def shut_down(self) -> None:
        if not self._closed:
            self._closed = True
            self.runner.worker.cancel()
            self.session.running, self.session.shown = None, self.inspector.run
            with suppress(SettingError):
                self.session.settings = self.form.settings
            for part in (self.previewer, self.presenter, self.pointer, self.picker, self._wiring):
                part.close()
            self.regions.stop()
            self._save_key.deleteLater()
            self.viewer.events.theme.disconnect(self._apply_theme)

    def make_way(self) -> None:
        """For another workbench in the same window, which takes over its runs."""
        if not self._closed:
            self.shut_down()
            with suppress(LookupError):
                self.viewer.window.remove_dock_widget(self)

    def event(self, event: Any) -> bool:
        # napari closes a dock by taking the widget out of it, without a close event.
        orphaned = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if orphaned or event.type() == QEvent.Type.Close:
            self.shut_down()
        return super().event(event)

    def dragEnterEvent(self, event: Any) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: Any) -> None:
        self.files.open_later([url.toLocalFile() for url in event.mimeData().urls()])

    def _apply_theme(self) -> None:
        for chart in (*self.plots.charts, *self.ports.charts, self.profile.chart):
            chart.apply_theme(self.viewer.theme)

    def _on_menu(self, action: Any) -> None:
        """napari's entry for the workbench would hide it, if it is open."""
        if "Workbench (Microwave" in action.text() and (dock := self.parentWidget()) is not None:
            dock.show()
            dock.raise_()
