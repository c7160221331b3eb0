"""The small parts that the dock is built from: text, controls, layouts, a table and dialogs.

File names and messages pass through them, so none reads its text as markup. A control tells its
listener only what the user does, and `put` shows a value without telling anyone. Controls that are
made from a value's type, in the form and in dialogs, are magicgui's.
"""

import html
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain, product
from typing import Any

from magicgui.widgets.bases import ValueWidget
from qtpy.QtCore import QEvent, QObject, QSignalBlocker, Qt
from qtpy.QtWidgets import (
    QAbstractScrollArea,
    QBoxLayout,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QGridLayout,
    QHeaderView,
    QLabel,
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
STEPS = 200  # of a slider that is continuous
Rows = Sequence[Mapping[str, object]]
_Answer = QMessageBox.StandardButton
_Button = QDialogButtonBox.StandardButton
_Policy = QSizePolicy.Policy
_STRETCH = QHeaderView.ResizeMode.Stretch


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
        """A button for an action. If that is refused, the dock says why."""
        made = styled(QPushButton(text), tip, **properties)
        made.clicked.connect(lambda: self.controller.attempt(action))
        return made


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


def put(widget: ValueWidget, value: Any) -> None:
    """Shows a value in one of magicgui's controls. The cursor stays in a text that is the same."""
    if widget.value != value:
        with widget.changed.blocked():
            widget.value = value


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
    """A list of runs or layers. magicgui's would move an entry to its end when that is renamed."""

    def __init__(self, chosen: Listener) -> None:
        super().__init__()
        self._names: dict[Any, str] = {}
        self.currentIndexChanged.connect(lambda row: chosen([*self._names][row]))

    def put(self, names: dict[Any, str], chosen: Any) -> None:
        """Offers some values by their `names`. If `chosen` is not among them, it shows none."""
        with QSignalBlocker(self):
            if names != self._names:
                self._names = names
                self.clear()
                self.addItems(names.values())
            self.setCurrentIndex([*self._names, chosen].index(chosen))


class Slider(QSlider):
    """A slider with a `label` for its value. That has a fixed room, or the slider would move."""

    def __init__(self, moved: Listener) -> None:
        super().__init__(Qt.Orientation.Horizontal)
        self.label = styled(QLabel(), minimumWidth=60)
        self.valueChanged.connect(moved)

    def put(self, value: float, words: str, maximum: int = STEPS) -> None:
        """The handle stays where the mouse holds it."""
        with QSignalBlocker(self):
            self.setMaximum(maximum)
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
        self.cells = styled(QGridLayout(self), verticalSpacing=3, horizontalSpacing=5)
        self.cells.setContentsMargins(0, 0, 0, 0)
        for number in wide:
            self.cells.setColumnStretch(number, 1)
        for number, parts in enumerate(rows):
            self.place(number, *parts)

    def place(self, number: int, *parts: Any) -> None:
        """Fills a row with widgets or texts. Its last part reaches to the right edge."""
        for at, part in enumerate(parts):
            widget = QLabel(part) if isinstance(part, str) else part
            self.cells.addWidget(widget, number, at, 1, max(3 - at, 1) if part is parts[-1] else 1)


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
        self._shown = ""
        self._across = styled(self.horizontalHeader(), hidden=True, sectionResizeMode=_STRETCH)
        down = self.verticalHeader()
        styled(down, minimumSectionSize=16, maximumSectionSize=32, highlightSections=False)

    def put(self, columns: Rows, editable: str = "") -> None:
        """The keys name the rows. Cells are kept, so that one which is being edited stays so."""
        if repr(columns) == self._shown:
            return
        self._shown, widest = repr(columns), 38
        keys = dict.fromkeys(chain(*columns))
        with QSignalBlocker(self):
            styled(self, columnCount=len(columns), rowCount=len(keys), verticalHeaderLabels=keys)
            for (across, values), (down, key) in product(enumerate(columns), enumerate(keys)):
                if (item := self.item(down, across)) is None:
                    self.setItem(down, across, item := QTableWidgetItem())
                if key != editable:
                    item.setFlags(item.flags() & ~Qt.ItemFlag.ItemIsEditable)
                text = str((value := values.get(key)) or "")
                if isinstance(value, float):
                    text = f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
                    widest = max(widest, self.fontMetrics().horizontalAdvance(text))
                styled(item, text and str(value), text=text)
        self._across.setMinimumSectionSize(widest + 10)  # it scrolls, and cuts no number short
        self._fit_rows()

    def resizeEvent(self, event: Any) -> None:
        """Words may wrap otherwise."""
        super().resizeEvent(event)
        self._fit_rows()

    def _fit_rows(self) -> None:
        """Once. A header that does so by itself measures all rows for each cell that changes."""
        self._across.resizeSections(_STRETCH)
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

    def progress(task: Task, received: int, total: int) -> None:
        task.sleep()
        task.report(100 * received // max(total, 1))

    def show(percent: int) -> None:
        styled(bar, maximum=100 if percent < 100 else 0, value=percent)  # then it is unpacked

    dialog.rejected.connect(worker.cancel)
    worker.submit(lambda task: work(partial(progress, task)), lambda _: dialog.accept(), show)
    dialog.ask()
    return worker.task.outcome.result()


def confirmed(parent: Any, question: str, yes: Any = _Answer.Yes, no: Any = _Answer.No) -> bool:
    """Whether the user answers a question with the button `yes`."""
    box = QMessageBox(QMessageBox.Icon.Warning, "Microwave imaging", question, yes | no, parent)
    answer = styled(box, textFormat=Qt.TextFormat.PlainText, defaultButton=no).exec()
    box.deleteLater()
    return answer == yes
