"""Waiting for a file with the window alive, and asking what the file does not say."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from qtpy.QtCore import QEventLoop, Qt
from qtpy.QtWidgets import (
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QFileDialog,
    QProgressBar,
    QVBoxLayout,
    QWidget,
)

from napari_microwave.errors import Cancelled
from napari_microwave.gui.dock.labels import Note
from napari_microwave.gui.work.tasks import Task, Worker

_Button = QDialogButtonBox.StandardButton


class Dialog(QDialog):
    def __init__(self, parent: QWidget, text: str, control: QWidget, buttons: Any) -> None:
        super().__init__(parent)
        self.setWindowTitle("Microwave imaging")
        self.setWindowModality(Qt.WindowModality.WindowModal)
        self.setMinimumWidth(420)
        self.note, self.control = Note(), control
        box = QDialogButtonBox(buttons)
        box.accepted.connect(self.accept)
        box.rejected.connect(self.reject)
        column = QVBoxLayout(self)
        for part in (self.note, control, box):
            column.addWidget(part)
        self.note.say(text)


def wait_for(parent: QWidget, text: str, work: Callable[[Task], Any]) -> Any:
    """The value of `work`, which runs in a thread and may report (bytes received, total)."""
    bar = QProgressBar()
    bar.setRange(0, 0)
    dialog = Dialog(parent, text, bar, _Button.Cancel)
    worker, loop = Worker(dialog), QEventLoop()
    outcome: dict[str, Any] = {"error": Cancelled()}

    def show_progress(counts: tuple[int, int]) -> None:
        received, total = counts
        bar.setRange(0, 100 if received < total else 0)
        bar.setValue(100 * received // max(total, 1))

    def end(value: Any = None, error: Exception | None = None) -> None:
        outcome.update(value=value, error=error)
        loop.quit()

    dialog.rejected.connect(loop.quit)
    worker.start(work, report=show_progress, done=end, failed=lambda error: end(error=error))
    dialog.show()
    loop.exec()
    worker.cancel()
    dialog.hide()
    dialog.deleteLater()
    if outcome["error"] is not None:
        raise outcome["error"]
    return outcome["value"]


def ask(parent: QWidget, question: str, suggestions: Sequence[str]) -> str:
    """The text that the user picks or types. None is picked beforehand, so none is a guess."""
    box = QComboBox()
    box.setEditable(True)
    box.addItems(list(suggestions))
    box.setCurrentIndex(-1)
    dialog = Dialog(parent, question, box, _Button.Ok | _Button.Cancel)
    accepted, answer = dialog.exec(), box.currentText().strip()
    dialog.deleteLater()
    if not (accepted and answer):
        raise Cancelled
    return answer


def name_to_save(parent: QWidget, name: str, suffixes: Sequence[str]) -> str:
    """A name typed without one of the suffixes gets that of the chosen filter."""
    first = next((suffix for suffix in suffixes if name.endswith(suffix)), suffixes[0])
    kinds = {f"{suffix[1:]} (*{suffix})": suffix for suffix in (first, *suffixes)}
    path, kind = QFileDialog.getSaveFileName(parent, "Save", name, ";;".join(kinds))
    if not path or path.lower().endswith(tuple(suffixes)):
        return path
    path = path.rstrip(".") + kinds.get(kind, first)
    # The dialog has asked about another name.
    if Path(path).exists() and not confirmed(parent, f"{path} exists. Replace it?"):
        raise Cancelled
    return path


def confirmed(parent: QWidget, question: str) -> bool:
    dialog = Dialog(parent, question, QWidget(), _Button.Yes | _Button.No)
    accepted = dialog.exec()
    dialog.deleteLater()
    return bool(accepted)
