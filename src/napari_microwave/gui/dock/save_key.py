"""Ctrl+S on a Labels layer. napari's own dialog starts on a writer that refuses NIfTI."""

from collections.abc import Callable
from typing import Any

from napari.components import ViewerModel
from napari.layers import Labels
from qtpy.QtCore import QEvent, QObject, QTimer
from qtpy.QtGui import QKeySequence


class SaveKey(QObject):
    """Install it as an event filter of the viewer's window."""

    def __init__(self, viewer: ViewerModel, save: Callable[[], object], parent: Any) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self._once = QTimer(self)  # Qt may offer one key several times
        self._once.setSingleShot(True)
        self._once.timeout.connect(save)

    def eventFilter(self, window: Any, event: Any) -> bool:
        offered = event.type() == QEvent.Type.ShortcutOverride
        if not (offered and event.matches(QKeySequence.StandardKey.Save)):
            return False
        if taken := isinstance(self._viewer.layers.selection.active, Labels):
            event.accept()
            self._once.start(0)
        return taken
