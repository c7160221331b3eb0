"""The small parts that the dock is built from: text, controls, layouts, a table and dialogs.

File names and messages pass through them, so none reads its text as markup. A control tells its
listener only what the user does, and its method `put` shows a value without telling anyone.
"""

import html
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from qtpy.QtCore import QEvent, QObject, QSignalBlocker, Qt
from qtpy.QtWidgets import (
    QAbstractScrollArea,
    QBoxLayout,
    QCheckBox,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QGridLayout,
    QHeaderView,
    QLabel,
    QLineEdit,
    QMessageBox,
    QProgressBar,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QSlider,
    QTableWidget,
    QTableWidgetItem,
    QTabWidget,
    QWidget,
)

from napari_microwave.errors import Cancelled
from napari_microwave.gui.controller import Controller
from napari_microwave.gui.tasks import Listener, Task, Worker

ERROR, WARNING = "#e5484d", "#c98a00"
Rows = Sequence[Mapping[str, object]]
_Answer = QMessageBox.StandardButton
_Button = QDialogButtonBox.StandardButton
_Policy = QSizePolicy.Policy


class View:
    """A part of the dock that shows the state. It comes before a Qt class among the bases.

    A subclass has two methods. `build` makes its controls, which call the controller or set a field
    of the state. `draw` shows the state, after any field that it `follows` has changed. If it names
    none, it follows all.
    """

    follows: tuple[str, ...] = ()
    build: Any
    draw: Any

    def __init__(self, controller: Controller, files: Any = None) -> None:
        super().__init__()
        self.controller, self.state, self.files = controller, controller.state, files
        self.build(controller)
        controller.loop.follow(partial(self.draw, self.state), *self.follows)

    def button(self, text: str, tip: str, action: Callable[[], Any], **properties: Any) -> Any:
        """A button for an action that may be refused."""
        return button(text, tip, partial(self.controller.attempt, action), **properties)


def styled(widget: Any, /, tip: str = "", **properties: Any) -> Any:
    """The widget, with a tooltip and with Qt properties by their names, such as `wordWrap`."""
    if tip:  # Qt wraps only rich text, and has no plain format for tooltips
        widget.setToolTip(f"<p>{html.escape(tip)}</p>")
    for name, value in properties.items():
        getattr(widget, f"set{capitalised(name)}")(value)
    return widget


def capitalised(text: str) -> str:
    """With a capital first letter, and the others as they are."""
    return text[:1].upper() + text[1:]


def written(value: Any) -> str:
    """A setting as it is typed."""
    if isinstance(value, tuple):
        return " ".join(map(written, value))
    return "" if value is None else str(value).removesuffix(".0" * isinstance(value, float))


def narrow(control: Any, tip: str = "", **properties: Any) -> Any:
    """`styled`, so that it does not widen the dock, and scrolling past does not change it."""
    control.setSizePolicy(_Policy.Ignored, _Policy.Fixed)
    control.installEventFilter(_WheelGuard(control))
    return styled(
        control, tip, minimumWidth=50, focusPolicy=Qt.FocusPolicy.StrongFocus, **properties
    )


class _WheelGuard(QObject):
    def eventFilter(self, watched: Any, event: Any) -> bool:
        if passing := event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
        return passing


def button(text: str, tip: str, clicked: Callable[[], object], **properties: Any) -> QPushButton:
    """A button that calls `clicked`."""
    made = styled(QPushButton(text), tip, **properties)
    made.clicked.connect(lambda: clicked())
    return made


class Note(QLabel):
    """Wrapped text that takes no room while it is empty."""

    def __init__(self, colour: str = "") -> None:
        super().__init__()
        policy = styled(self, wordWrap=True, textFormat=Qt.TextFormat.PlainText).sizePolicy()
        self.setSizePolicy(styled(policy, horizontalPolicy=_Policy.Ignored))
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        styled(self, styleSheet=colour and f"color: {colour}", hidden=True)

    def put(self, text: str) -> None:
        """Shows the text, or hides."""
        styled(self, text=text, visible=bool(text))


class Choice(QComboBox):
    """A list of named values."""

    def __init__(self, chosen: Listener | None, choices: Iterable[tuple[str, Any]] = ()) -> None:
        super().__init__()
        self._choices: list[tuple[str, Any]] = []
        self.offer(choices)
        self.currentIndexChanged.connect(lambda: chosen and chosen(self.value))

    @property
    def value(self) -> Any:
        """The one that is chosen."""
        return self._choices[self.currentIndex()][1]

    def offer(self, choices: Iterable[tuple[str, Any]]) -> "Choice":
        """Replaces the list, if it differs."""
        if (choices := list(choices)) != self._choices:
            with QSignalBlocker(self):
                self._choices = choices
                self.clear()
                self.addItems([name for name, _ in choices])
        return self

    def put(self, value: Any) -> None:
        """Chooses it, or nothing if it is not offered."""
        rows = [row for row, (_, each) in enumerate(self._choices) if each == value]
        with QSignalBlocker(self):
            self.setCurrentIndex(rows[0] if rows else -1)


class Tick(QCheckBox):
    """A box to tick."""

    def __init__(self, clicked: Listener, text: str = "") -> None:
        super().__init__(text)
        self.put = self.setChecked
        self.clicked.connect(lambda: clicked(self.isChecked()))


class Entry(QLineEdit):
    """A line of text, which `parse` turns into a value. A long number is shown rounded."""

    def __init__(self, edited: Listener, parse: Callable[[str], Any]) -> None:
        super().__init__()
        self._edited, self._parse, self.value = edited, parse, None
        self.textChanged.connect(self._on_text)

    def put(self, value: Any) -> None:
        """What the user has typed stays as it is typed."""
        if value != self.value:
            with QSignalBlocker(self):
                self.value = value
                self.setText(f"{value:.6g}" if isinstance(value, float) else written(value))

    def _on_text(self, text: str) -> None:
        self.value = self._parse(text.strip())
        self._edited(self.value)


class Slider(QSlider):
    """A slider with a `label` for its value. That has a fixed room, or the slider would move."""

    def __init__(self, moved: Listener, **properties: Any) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.label = styled(QLabel(), minimumWidth=60)
        styled(self, **properties).valueChanged.connect(moved)

    def put(self, value: float, words: str, maximum: int | None = None) -> None:
        """The handle stays where the mouse holds it."""
        with QSignalBlocker(self):
            self.setMaximum(self.maximum() if maximum is None else maximum)
            if not self.isSliderDown():
                self.setValue(round(value))
        self.label.setText(words)


def column(
    *parts: Any, on: Any = None, margin: int = 0, spacing: int = 2, across: bool = False
) -> Any:
    """Parts below each other, `on` a widget or on a new one.

    Charts, tables and tabs take the spare room. While they are hidden, a part of None takes it.
    """
    on, direction = on or QWidget(), QBoxLayout.Direction
    layout = QBoxLayout(direction.LeftToRight if across else direction.TopToBottom, on)
    styled(layout, spacing=spacing).setContentsMargins(*[margin] * 4)
    for part in parts:
        grows = isinstance(part, QAbstractScrollArea | QTabWidget)
        layout.addStretch(1) if part is None else layout.addWidget(part, 100 * grows)
    return on


def row(*parts: QWidget) -> QWidget:
    """Parts beside each other."""
    return column(*parts, spacing=3, across=True)


class Grid(QWidget):
    """Rows of titles and controls. The `wide` columns take the spare room."""

    def __init__(self, *rows: Sequence[Any], wide: Sequence[int] = (1,)) -> None:
        super().__init__()
        self._cells = styled(QGridLayout(self), verticalSpacing=3, horizontalSpacing=5)
        self._cells.setContentsMargins(0, 0, 0, 0)
        self.widen(*wide)
        for number, parts in enumerate(rows):
            self.place(number, *parts)

    def widen(self, *columns: int) -> None:
        """Lets these take a share of the spare room."""
        for number in columns:
            self._cells.setColumnStretch(number, 1)

    def place(self, number: int, *parts: Any) -> None:
        """Fills a row with widgets or texts. Its last part reaches to the right edge."""
        for at, part in enumerate(parts):
            span = max(3 - at, 1) if part is parts[-1] else 1
            self._cells.addWidget(
                QLabel(part) if isinstance(part, str) else part, number, at, 1, span
            )


class Page(QScrollArea):
    """A column of parts that scrolls if it does not fit."""

    def hold(self, *parts: Any) -> None:
        """Takes them in."""
        self.content = column(*parts, None, margin=2)
        off = Qt.ScrollBarPolicy.ScrollBarAlwaysOff
        styled(self, widget=self.content, widgetResizable=True, horizontalScrollBarPolicy=off)


class Table(QTableWidget):
    """A table for a narrow dock: each thing has a column, and each of its properties a row."""

    def __init__(self) -> None:
        super().__init__()
        self.setStyleSheet("QTableView, QHeaderView::section { font-size: 8.5pt; padding: 1px }")
        self.setSelectionBehavior(self.SelectionBehavior.SelectColumns)
        self.setSelectionMode(self.SelectionMode.SingleSelection)
        stretch, self._shown = QHeaderView.ResizeMode.Stretch, ""
        self._across = styled(self.horizontalHeader(), hidden=True, sectionResizeMode=stretch)
        down = self.verticalHeader()
        styled(down, minimumSectionSize=16, maximumSectionSize=32, highlightSections=False)

    def put(self, columns: Rows, editable: str = "") -> None:
        """The keys name the rows. Cells are kept, so that one which is being edited stays so."""
        if repr(columns) == self._shown:
            return
        self._shown, widest = repr(columns), 38
        keys = list(dict.fromkeys(key for values in columns for key in values))
        with QSignalBlocker(self):
            styled(self, columnCount=len(columns), rowCount=len(keys), verticalHeaderLabels=keys)
            for across, values in enumerate(columns):
                for down, key in enumerate(keys):
                    if (item := self.item(down, across)) is None:
                        self.setItem(down, across, item := QTableWidgetItem())
                    text = str((value := values.get(key)) or "")
                    if isinstance(value, float):
                        text = f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
                        widest = max(widest, self.fontMetrics().horizontalAdvance(text))
                    flags = item.flags() | (edit := Qt.ItemFlag.ItemIsEditable)
                    styled(
                        item,
                        text and str(value),
                        text=text,
                        flags=flags if key == editable else flags ^ edit,
                    )
        self._across.setMinimumSectionSize(widest + 10)  # it scrolls, and cuts no number short
        self._fit_rows()

    def resizeEvent(self, event: Any) -> None:
        """Words may wrap otherwise."""
        super().resizeEvent(event)
        self._fit_rows()

    def _fit_rows(self) -> None:
        """Once. A header that does so by itself measures all rows for each cell that changes."""
        self._across.resizeSections(QHeaderView.ResizeMode.Stretch)
        self.resizeRowsToContents()


class Dialog(QDialog):
    """A text over some controls, with the buttons OK and Cancel."""

    def __init__(self, parent: QWidget, text: str, *controls: QWidget, ok: bool = True) -> None:
        super().__init__(parent)
        modality, self.note = Qt.WindowModality.WindowModal, Note()
        styled(self, windowTitle="Microwave imaging", windowModality=modality, minimumWidth=420)
        box = QDialogButtonBox(_Button.Ok | _Button.Cancel if ok else _Button.Cancel)
        box.accepted.connect(self.accept)
        box.rejected.connect(self.reject)
        column(self.note, *controls, box, on=self, margin=9, spacing=6)
        self.note.put(text)

    def ask(self) -> None:
        """Shows it once, and raises `Cancelled` unless the user agrees."""
        accepted = self.exec()
        self.deleteLater()
        if not accepted:
            raise Cancelled


def wait_for(parent: QWidget, text: str, work: Callable[[Any], Any]) -> Any:
    """The value of `work(progress)`, which runs in a thread and may tell of a download's bytes."""
    bar = styled(QProgressBar(), maximum=0)
    dialog = Dialog(parent, text, bar, ok=False)
    worker = Worker(dialog, lambda _: dialog.accept())

    def with_progress(task: Task) -> Any:
        def progress(received: int, total: int) -> None:
            task.sleep()
            task.report(
                {"maximum": 100 * (received < total), "value": 100 * received // max(total, 1)}
            )

        return work(progress)

    dialog.rejected.connect(worker.cancel)
    worker.submit(with_progress, lambda _: dialog.accept(), lambda shown: styled(bar, **shown))
    dialog.ask()
    return worker.task.outcome.result()


def confirmed(parent: Any, question: str, yes: Any = _Answer.Yes, no: Any = _Answer.No) -> bool:
    """Whether the user answers a question with the button `yes`."""
    box = QMessageBox(QMessageBox.Icon.Warning, "Microwave imaging", question, yes | no, parent)
    answer = styled(box, textFormat=Qt.TextFormat.PlainText, defaultButton=no).exec()
    box.deleteLater()
    return answer == yes
