"""One row of the form for each setting, made from the settings model."""

import re
from functools import partial
from typing import Any, Literal, get_args, get_origin

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QCursor
from qtpy.QtWidgets import (
    QCompleter,
    QFileDialog,
    QGridLayout,
    QLabel,
    QLineEdit,
    QMenu,
    QSizePolicy,
    QStyle,
    QWidget,
)

from napari_microwave.gui.dock.labels import ERROR, Note, tooltip
from napari_microwave.io.downloads import PREFIX
from napari_microwave.io.scanners import SCANNER_SAMPLES
from napari_microwave.model.phantoms.tissues import CONVENTIONS, PERMITTIVITY
from napari_microwave.settings import Settings

ESSENTIALS = ("scanner", "preset", "weights", "noise", "omega")
_TITLES = {
    "omega": "ω",
    "weights": "Tissue values",
    "background_conductivity": "Liquid's σ",
    "beta": "β",
    "tol1": "tol₁",
    "tol2": "tol₂",
    "background_permittivity": "Liquid's ε",
    "permittivity_min": "Lowest ε",
    "permittivity_max": "Highest ε",
    "receiver_spacing_mm": "Spacing",
    "tumour_diameter_mm": "Tumour size",
    "gradient_tolerance": "θ",
    "regularisation": "γ",
    "continuation": "Frequency hopping",
    "widest_smoothing": "First width",
    "stage_reduction": "Reduction",
    "norm_tolerance": "‖ε‖ change",
    "refine_by_contrast": "By contrast",
}
_CHOICES = {
    "test1": "paper, Test 1",
    "test2": "paper, Test 2",
    "cole-cole": "Cole-Cole",
    "plane_waves": "plane waves",
    "lbfgsb": "L-BFGS-B",
    "cg": "conjugate gradients",
    "gauss-newton": "Gauss-Newton (DBIM)",
    "das": "delay and sum",
    "dmas": "delay, multiply and sum",
}
_SUGGESTIONS = {
    "labels": [*CONVENTIONS, PERMITTIVITY],
    "polarisation": ["TM", "TE"],
    "scanner": [PREFIX + name for name in SCANNER_SAMPLES],
    "walls": ["reflecting", "absorbing"],
}


def described(key: str, aspect: Literal["group", "unit"]) -> str:
    extra = Settings.model_fields[key].json_schema_extra
    assert isinstance(extra, dict)
    return str(extra[aspect])


class Field:
    """Numbers are typed as text, so that the model judges them and a blank can mean "unset"."""

    def __init__(self, key: str) -> None:
        info = Settings.model_fields[key]
        self.key = key
        kinds = (info.annotation, *get_args(info.annotation))
        self._several = any(get_origin(kind) is tuple for kind in kinds)
        self._optional = type(None) in kinds
        self._free_text = str in kinds
        self.widget: ComboBox | CheckBox | LineEdit
        if get_origin(info.annotation) is Literal:
            self.widget = ComboBox(
                name=key, choices=[(_CHOICES.get(v, str(v)), v) for v in get_args(info.annotation)]
            )
        elif info.annotation is bool:
            self.widget = CheckBox(name=key)
            self.widget.text = ""  # the row's title names it
        else:
            self.widget = LineEdit(name=key)
            self.widget.native.setPlaceholderText("unset" if self._optional else "")
            if key in _SUGGESTIONS:
                self.widget.native.setCompleter(QCompleter(_SUGGESTIONS[key], self.widget.native))
        if key == "scanner":
            self._offer_scanners()
        self.title = QLabel(_title(key))
        self.unit = QLabel(described(key, "unit"))
        self.problem = Note(ERROR)
        for part in (self.title, self.widget.native):
            part.setToolTip(tooltip(f"{info.description} Its name in files and commands is {key}."))

    @property
    def value(self) -> Any:
        """As typed; the model converts it."""
        value = self.widget.value
        if not isinstance(self.widget, LineEdit):
            return value
        text = str(value).strip()
        if not text and self._optional:
            return None
        if self._several:
            return text.strip("()[]").replace(",", " ").split()
        return text if self._free_text else text.replace(",", ".")

    @value.setter
    def value(self, value: Any) -> None:
        self.widget.value = written(value) if isinstance(self.widget, LineEdit) else value

    def _offer_scanners(self) -> None:
        entry = self.widget.native
        entry.setPlaceholderText("none")
        self.menu = QMenu(entry)
        for name, title in SCANNER_SAMPLES.items():
            self.menu.addAction(title, partial(entry.setText, PREFIX + name))
        self.menu.addAction("A scanner's file…", self._browse)
        self.menu.addAction("None", entry.clear)
        icon = entry.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
        choose = entry.addAction(icon, QLineEdit.ActionPosition.TrailingPosition)
        choose.triggered.connect(lambda: self.menu.popup(QCursor.pos()))

    def _browse(self) -> None:
        entry = self.widget.native
        if path := QFileDialog.getOpenFileName(entry, "Scanner", entry.text(), "TOML (*.toml)")[0]:
            entry.setText(path)

    def add_to(self, grid: QGridLayout) -> None:
        row, control = grid.rowCount(), self.widget.native
        make_narrow(control)
        grid.addWidget(self.title, row, 0)
        grid.addWidget(control, row, 1, 1, 1 if self.unit.text() else 2)
        if self.unit.text():
            grid.addWidget(self.unit, row, 2)
        grid.addWidget(self.problem, row + 1, 0, 1, 3)


def in_form_words(text: str) -> str:
    """Names each `setting` of a message as the form does."""

    def named(match: re.Match[str]) -> str:
        key = match[1]
        if key not in Settings.model_fields:
            return match[0]
        place = "" if key in ESSENTIALS else f" (Settings > {described(key, 'group').capitalize()})"
        return f"“{_title(key)}”{place}"

    return re.sub(r"`(\w+)`", named, text)


def written(value: Any) -> str:
    if isinstance(value, tuple):
        return " ".join(map(written, value))
    if isinstance(value, float):
        return str(value).removesuffix(".0")
    return "" if value is None else str(value)


def new_grid(parent: QWidget) -> QGridLayout:
    grid = QGridLayout(parent)
    grid.setContentsMargins(0, 0, 0, 0)
    grid.setVerticalSpacing(3)
    grid.setHorizontalSpacing(5)
    grid.setColumnStretch(1, 1)
    return grid


def make_narrow(control: Any) -> None:
    """A long entry does not widen the dock, and scrolling past a control does not change it."""
    control.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
    control.setMinimumWidth(50)
    control.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
    control.installEventFilter(_WheelGuard(control))


class _WheelGuard(QObject):
    def eventFilter(self, watched: Any, event: Any) -> bool:
        if event.type() == QEvent.Type.Wheel and not watched.hasFocus():
            event.ignore()
            return True
        return False


def _title(key: str) -> str:
    words = re.sub("_(mm|ghz|gb|ns)$", "", key).replace("_", " ")
    return _TITLES.get(key, words.capitalize())
