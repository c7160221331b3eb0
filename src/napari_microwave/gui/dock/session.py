"""What outlives the dock: a viewer's runs and settings. Quitting asks before it loses them."""

from typing import Any
from weakref import ref

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QMainWindow, QMessageBox, QWidget

from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.settings import Settings

_Answer = QMessageBox.StandardButton


class Session(QObject):
    """A child of the viewer's window, so that it ends with it."""

    def __init__(self, window: Any) -> None:
        super().__init__(window)
        self.runs: list[KeptRun] = []
        self.started = 0
        self.running: KeptRun | None = None
        self.shown: KeptRun | None = None
        self.settings: Settings | None = None
        self.workbench: ref[Any] | None = None
        if window is not None:
            window.installEventFilter(self)

    @classmethod
    def of(cls, window: QWidget | None) -> "Session":
        return (window and window.findChild(cls)) or cls(window)

    def losses(self) -> str:
        """What quitting now would lose, or ""."""
        running = self.running
        unsaved = [run.name for run in self.runs if run.unsaved and run is not running]
        sentences = [f"{running.name} is still running."] if running else []
        if unsaved:
            sentences.append(f"{', '.join(unsaved)} {'are' if unsaved[1:] else 'is'} not saved.")
        return " ".join(sentences)

    def eventFilter(self, window: Any, event: Any) -> bool:
        if event.type() != QEvent.Type.Close or not self.losses() or _closed_by_code(window):
            return False
        box = QMessageBox(QMessageBox.Icon.Warning, "Microwave imaging", "", parent=window)
        box.setTextFormat(box.textFormat().PlainText)
        box.setText(
            f"{self.losses()} The workbench's Files menu saves a result. Quit all the same?"
        )
        box.setStandardButtons(_Answer.Discard | _Answer.Cancel)
        box.setDefaultButton(_Answer.Cancel)
        refused = box.exec() != _Answer.Discard
        box.deleteLater()
        if refused:
            event.ignore()
        return refused


def _closed_by_code(window: QMainWindow) -> bool:
    """`viewer.close()` has closed the canvas already, and nobody may be there to answer."""
    centre = window.centralWidget()
    children = [] if centre is None else centre.findChildren(QWidget)
    return not any(child.isVisible() for child in children)
