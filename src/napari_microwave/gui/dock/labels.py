"""Text in the dock. File names and messages pass through it, so none is read as markup."""

import html
from collections.abc import Callable

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QHBoxLayout, QLabel, QPushButton, QSizePolicy, QVBoxLayout, QWidget

ERROR, WARNING = "#e5484d", "#c98a00"


class Note(QLabel):
    """Wrapped text that takes no room while it is empty."""

    def __init__(self, colour: str | None = None) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        policy = self.sizePolicy()
        policy.setHorizontalPolicy(QSizePolicy.Policy.Ignored)
        self.setSizePolicy(policy)
        if colour:
            self.setStyleSheet(f"color: {colour}")
        self.hide()

    def say(self, text: str) -> None:
        self.setText(text)
        self.setVisible(bool(text))


def tooltip(text: str) -> str:
    """Qt wraps only rich text, and has no plain format for tooltips."""
    return f"<p>{html.escape(text)}</p>"


def button(text: str, explanation: str, clicked: Callable[[], object] | None = None) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tooltip(explanation))
    if clicked is not None:
        made.clicked.connect(lambda: clicked())
    return made


def in_a_row(*parts: QWidget) -> QWidget:
    row = QWidget()
    layout = QHBoxLayout(row)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(3)
    for part in parts:
        layout.addWidget(part)
    return row


def stacked(parent: QWidget, *parts: QWidget, margin: int = 0, spacing: int = 2) -> QVBoxLayout:
    column = QVBoxLayout(parent)
    column.setContentsMargins(margin, margin, margin, margin)
    column.setSpacing(spacing)
    for part in parts:
        column.addWidget(part)
    return column
