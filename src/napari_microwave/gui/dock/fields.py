"""One row of the form for each setting, made from the settings model."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, get_args, get_origin

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import QEvent, QObject, Qt
from qtpy.QtGui import QCursor
from qtpy.QtWidgets import (
    QComboBox,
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
from napari_microwave.io.toml_files import SCANNER_SAMPLES
from napari_microwave.model.phantoms.tissues import CONVENTIONS, PERMITTIVITY
from napari_microwave.settings import Settings
from napari_microwave.settings.model import PATHS

# What stands in sight, above the tabs.
OF_A_PHANTOM = ("weights", "noise", "omega", "preset", "scanner")
OF_A_SCAN = ("background_permittivity", "background_conductivity", "band_ghz", "preset", "scanner")
_TITLES = {
    "omega": "ω",
    "weights": "Scaling weights",
    "background_conductivity": "Liquid's σ",
    "background_permittivity": "Liquid's ε",
    "background_relaxation": "Liquid's pole",
    "beta": "Marking threshold",
    "tol1": "Least change",
    "tol2": "Least gradient",
    "permittivity_min": "Lowest ε",
    "permittivity_max": "Highest ε",
    "tumour_diameter_mm": "Tumour size",
    "regularisation": "Tikhonov weight",
    "continuation": "Frequency hopping",
    "widest_smoothing": "First smoothing",
    "norm_tolerance": "Norm tolerance",
    "override_voxel_mm": "Override voxel size",
    "voxel_mm": "Voxel size",
    "walls": "Boundary",
    "cutoff": "End taper",
    "logarithmic": "Optimise log ε",
    "tie_conductivity": "Tie σ to ε",
}
_SYMBOLS = {"tol1": "tol₁", "tol2": "tol₂"}
_PURPOSES = {
    "multiview": ("6 waves", "The paper's problem, lit from all six sides."),
    "paper": ("one wave", "The paper's own set-up and method."),
    "tissue": ("real ε and σ", "Plane waves through measured tissue values, with σ unknown."),
    "scanner": ("3D array", "An array of antennas round a breast, simulated or measured."),
    "ring": ("2D array", "One slice in a ring of antennas. It takes seconds."),
}
_CHOICES: dict[Any, str] = {
    None: "unset",
    "test1": "paper, Test 1",
    "test2": "paper, Test 2",
    "cole-cole": "Cole-Cole",
    "plane_waves": "plane waves",
    "lbfgsb": "L-BFGS-B",
    "cg": "CG",
    "gauss-newton": "DBIM",
    "das": "DAS",
    "dmas": "DMAS",
}
# The tooltips of choices whose whole name would not fit.
_IN_FULL = {
    "cg": "Conjugate gradients",
    "gauss-newton": "Gauss-Newton: the distorted Born iterative method",
    "das": "Delay and sum",
    "dmas": "Delay, multiply and sum",
    **{name: purpose for name, (_, purpose) in _PURPOSES.items()},
}
_OFFERED = {
    "labels": {name: name for name in (*CONVENTIONS, PERMITTIVITY)},
    "scanner": {PREFIX + name: words for name, words in SCANNER_SAMPLES.items()},
}
_VIEWS = [f"{sign}{a}/{p}" for a in "xyz" for sign in "+-" for p in "xyz" if p != a]


def described(key: str, aspect: Literal["group", "unit"]) -> str:
    extra = Settings.model_fields[key].json_schema_extra
    assert isinstance(extra, dict)
    return str(extra[aspect])


class Field:
    """Numbers are typed as text, so that the model judges them and a blank can mean "unset"."""

    def __init__(self, key: str) -> None:
        info = Settings.model_fields[key]
        self.key = key
        self._in_full: dict[str, str] = {}  # a number that is shown rounded, by that text
        kinds = (info.annotation, *get_args(info.annotation))
        self._several = any(get_origin(kind) is tuple for kind in kinds)
        self._optional = type(None) in kinds
        self._free_text = str in kinds
        self.widget: ComboBox | CheckBox | LineEdit
        if listed := [v for kind in kinds if get_origin(kind) is Literal for v in get_args(kind)]:
            choices = [(_CHOICES.get(v, str(v)), v) for v in [None] * self._optional + listed]
            if key == "preset":
                choices = [(f"{v}: {_PURPOSES[v][0]}", v) for v in listed]
            self.widget = ComboBox(name=key, choices=choices)
            for row, name in enumerate(
                listed if key in ("preset", "optimiser", "beamformer") else ()
            ):
                self.widget.native.setItemData(row, _IN_FULL.get(name), Qt.ItemDataRole.ToolTipRole)
        elif info.annotation is bool:
            self.widget = CheckBox(name=key)
            self.widget.text = ""  # the row's title names it
        else:
            self.widget = LineEdit(name=key)
            blank = "automatic" if key == "band_ghz" else "unset"
            self.widget.native.setPlaceholderText(blank if self._optional else "")
        if key in (*PATHS, "views"):
            self._offer_choices()
        self.title = QLabel(title(key))
        self.unit = QLabel(described(key, "unit"))
        self.problem = Note(ERROR)
        self.title.setWordWrap(True)
        symbol = f" The paper calls it {_SYMBOLS[key]}." if key in _SYMBOLS else ""
        explanation = f"{info.description}{symbol} Its name in files and commands is {key}."
        for part in (self.title, self.widget.native):
            part.setToolTip(tooltip(explanation))
        make_narrow(self.widget.native)

    @property
    def value(self) -> Any:
        """As typed; the model converts it."""
        value = self.widget.value
        if not isinstance(self.widget, LineEdit):
            return value
        text = self._in_full.get(str(value), str(value).strip())
        if not text and self._optional:
            return None
        if self._several:
            return text.strip("()[]").replace(",", " ").split()
        return text if self._free_text else text.replace(",", ".")

    @value.setter
    def value(self, value: Any) -> None:
        if isinstance(self.widget, LineEdit):
            text = f"{value:.6g}" if isinstance(value, float) else written(value)
            self._in_full, value = {text: written(value)}, text
        self.widget.value = value

    def on_change(self, listener: Callable[[], object]) -> None:
        """magicgui's own signal keeps silent when the choice is None."""
        native = self.widget.native
        signal = (
            native.currentIndexChanged if isinstance(native, QComboBox) else self.widget.changed
        )
        signal.connect(lambda *_: listener())

    def _offer_choices(self) -> None:
        entry = self.widget.native
        self.menu = QMenu(entry)
        if self.key == "views":
            ticks: dict[str, Any] = {
                view: self.menu.addAction(view, partial(self._toggle, view)) for view in _VIEWS
            }

            def tick() -> None:
                for view, action in ticks.items():
                    action.setCheckable(True)
                    action.setChecked(view in self.value)

            self.menu.aboutToShow.connect(tick)
        else:
            entry.setPlaceholderText("none")
            for text, words in _OFFERED.get(self.key, {}).items():
                self.menu.addAction(words, partial(entry.setText, text))
            self.menu.addAction("Browse…", self._browse)
            self.menu.addAction("None", entry.clear)
        icon = entry.style().standardIcon(
            getattr(
                QStyle.StandardPixmap, "SP_DirOpenIcon" if self.key in PATHS else "SP_ArrowDown"
            )
        )
        choose = entry.addAction(icon, QLineEdit.ActionPosition.TrailingPosition)
        choose.triggered.connect(lambda: self.menu.popup(QCursor.pos()))

    def _toggle(self, view: str) -> None:
        views = self.value
        self.value = tuple(v for v in views if v != view) if view in views else (*views, view)

    def _browse(self) -> None:
        entry, kinds = self.widget.native, "TOML (*.toml)" if self.key == "scanner" else ""
        if path := QFileDialog.getOpenFileName(entry, title(self.key), entry.text(), kinds)[0]:
            entry.setText(path)

    def put(self, grid: QGridLayout, place: int) -> None:
        """It leaves the grid that it was in."""
        row, control = 2 * place + 1, self.widget.native
        united = bool(described(self.key, "unit"))
        grid.addWidget(self.title, row, 0)
        grid.addWidget(control, row, 1, 1, 1 if united else 2)
        if united:
            grid.addWidget(self.unit, row, 2)
        grid.addWidget(self.problem, row + 1, 0, 1, 3)

    def show(self, wanted: bool) -> None:
        for part in (self.title, self.widget.native, self.unit):
            part.setVisible(wanted and part.parent() is not None)


def in_form_words(text: str) -> str:
    """Names each `setting` of a message as the form does."""

    def named(match: re.Match[str]) -> str:
        key = match[1]
        if key not in Settings.model_fields:
            return match[0]
        place = (
            ""
            if key in OF_A_PHANTOM + OF_A_SCAN
            else f" (Settings > {described(key, 'group').capitalize()})"
        )
        return f"“{title(key)}”{place}"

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


def title(key: str) -> str:
    words = re.sub("_(mm|ghz|gb|ns)$", "", key).replace("_", " ")
    return _TITLES.get(key, words.capitalize())
