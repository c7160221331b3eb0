"""The settings as controls, made from their model: the essentials in sight, and the rest folded."""

import re
from collections.abc import Callable, Set
from contextlib import suppress
from functools import partial
from typing import Any, Literal, get_args, get_origin

from magicgui.widgets import CheckBox, ComboBox, LineEdit
from qtpy.QtCore import Qt
from qtpy.QtGui import QCursor
from qtpy.QtWidgets import QFileDialog, QLabel, QLineEdit, QMenu, QStyle, QToolButton, QWidget

from napari_microwave.errors import SettingError
from napari_microwave.gui.controller import Controller
from napari_microwave.gui.dock.widgets import (
    ERROR,
    Choice,
    Grid,
    Note,
    Page,
    View,
    capitalised,
    column,
    narrow,
    put,
    styled,
    written,
)
from napari_microwave.gui.inputs import can_be_imaged
from napari_microwave.gui.state import State, blank_cells
from napari_microwave.io.downloads import PREFIX
from napari_microwave.io.toml_files import SCANNER_SAMPLES
from napari_microwave.model.phantoms.tissues import (
    CONVENTIONS,
    PERMITTIVITY,
    AmbiguousLabels,
    Tissue,
)
from napari_microwave.model.scene import frequency_ghz
from napari_microwave.runs.choices import RADAR, idle_settings
from napari_microwave.settings import Settings
from napari_microwave.settings.model import PATHS, VIEWS

# What stands in sight, above the tabs.
OF_A_PHANTOM = ("weights", "noise", "omega", "preset", "scanner")
OF_A_SCAN = ("background_permittivity", "background_conductivity", "band_ghz", "preset", "scanner")

_FIELDS: dict[str, Any] = Settings.model_fields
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
    "override_voxel_mm": "Override voxel size",
    "voxel_mm": "Voxel size",
    "walls": "Boundary",
    "cutoff": "End taper",
    "logarithmic": "Optimise log ε",
    "tie_conductivity": "Tie σ to ε",
}
# The names of choices in their lists.
_PRESETS = {
    "multiview": "multiview: 6 waves",
    "paper": "paper: one wave",
    "tissue": "tissue: real ε and σ",
    "scanner": "scanner: 3D array",
    "ring": "ring: 2D array",
}
_NAMES = {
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
# The tooltips of those names.
_TIPS = {
    "multiview: 6 waves": "The paper's problem, lit from all six sides.",
    "paper: one wave": "The paper's own set-up and method.",
    "tissue: real ε and σ": "Plane waves through measured tissue values, with σ unknown.",
    "scanner: 3D array": "An array of antennas round a breast, simulated or measured.",
    "ring: 2D array": "One slice in a ring of antennas. It takes seconds.",
    "CG": "Conjugate gradients",
    "DBIM": "Gauss-Newton: the distorted Born iterative method",
    "DAS": "Delay and sum",
    "DMAS": "Delay, multiply and sum",
}
# What the menu of a path offers besides a file.
_OFFERED = {
    "labels": {name: name for name in (*CONVENTIONS, PERMITTIVITY)},
    "scanner": {PREFIX + name: words for name, words in SCANNER_SAMPLES.items()},
}


class _Words(ComboBox):
    null_string = "unset"


class Field:
    """One setting's row, whose control magicgui makes from the setting's type.

    Words are chosen from a list, and a truth value is ticked. All else is typed as text, so that
    the model judges it and a blank can mean "unset".
    """

    def __init__(self, key: str, change: Callable[..., None]) -> None:
        self._key, self._change, info = key, change, _FIELDS[key]
        self._kinds = kinds = info.annotation, *get_args(info.annotation)
        self._optional = type(None) in kinds
        self._value: Any = None
        self._widget: Any
        if listed := [v for kind in kinds if get_origin(kind) is Literal for v in get_args(kind)]:
            names = _PRESETS if key == "preset" else _NAMES
            choices = [(names.get(value, str(value)), value) for value in listed]
            self._widget = _Words(choices=choices, nullable=self._optional)
            for row, (name, _) in enumerate(choices):
                self._widget.native.setItemData(row, _TIPS.get(name), Qt.ItemDataRole.ToolTipRole)
        elif info.annotation is bool:
            self._widget = CheckBox()
        else:
            self._widget = LineEdit()
            blank = "none" if key in PATHS else "automatic" if key == "band_ghz" else "unset"
            self._widget.native.setPlaceholderText(blank * self._optional)
        self._widget.changed.connect(self._on_change)
        tip = f"{info.description} Its name in files and commands is {key}."
        self.control = control = narrow(self._widget.native, tip)
        self.title, self.problem = styled(QLabel(title(key)), tip, wordWrap=True), Note(ERROR)
        self.unit = QLabel(info.json_schema_extra["unit"])
        self.parts = [self.title, control] + [self.unit] * bool(self.unit.text())
        if key in (*PATHS, "views"):
            icons = QStyle.StandardPixmap
            icon = icons.SP_DirOpenIcon if key in PATHS else icons.SP_ArrowDown
            side = control.ActionPosition.TrailingPosition
            control.addAction(control.style().standardIcon(icon), side).triggered.connect(
                self._offer
            )

    def put(self, value: Any) -> None:
        """What the user has typed stays as it is typed. A long number is shown rounded."""
        if value != self._value:
            self._value = value
            if isinstance(self._widget, LineEdit):
                value = f"{value:.6g}" if isinstance(value, float) else written(value)
            put(self._widget, value)

    def _on_change(self, value: Any) -> None:
        self._value = self._parsed(value.strip()) if isinstance(self._widget, LineEdit) else value
        self._change(**{self._key: self._value})

    def _parsed(self, text: str) -> Any:
        if not text and self._optional:
            return None
        if any(get_origin(kind) is tuple for kind in self._kinds):
            return text.strip("()[]").replace(",", " ").split()
        return text if str in self._kinds else text.replace(",", ".")

    def _offer(self) -> None:
        """A menu of files and samples, or of the views to tick."""
        entry, key = self.control, self._key
        menu = styled(QMenu(entry), attribute=Qt.WidgetAttribute.WA_DeleteOnClose)
        if key in PATHS:
            for text, words in _OFFERED.get(key, {}).items():
                menu.addAction(words, partial(entry.setText, text))
            kinds = "TOML (*.toml)" if key == "scanner" else ""
            menu.addAction("Browse…", partial(browse, entry, title(key), kinds))
            menu.addAction("None", entry.clear)
        else:
            ticked = self._value
            for view in VIEWS:
                toggled = [v for v in ticked if v != view] if view in ticked else [*ticked, view]
                action = menu.addAction(view, partial(entry.setText, " ".join(toggled)))
                styled(action, checkable=True, checked=view in ticked)
        menu.popup(QCursor.pos())


class Fold(QWidget):
    """A heading that shows or hides a grid."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.grid = Grid()
        self.heading = styled(
            QToolButton(),
            "Show or hide these settings",
            text=name,
            checkable=True,
            toolButtonStyle=Qt.ToolButtonStyle.ToolButtonTextBesideIcon,
            styleSheet="background: transparent; border: none; font-weight: bold",
        )
        self.heading.toggled.connect(self._unfold)
        column(self.heading, self.grid, on=self)
        self._unfold(False)

    def _unfold(self, opened: bool) -> None:
        self.heading.setArrowType(Qt.ArrowType.DownArrow if opened else Qt.ArrowType.RightArrow)
        self.grid.setVisible(opened)


class Form(View, Page):
    """The Settings tab. The layer to image and the essential settings stand apart, in `top`."""

    follows = ("layer", "typed", "cells", "run", "runs", "error", "refusal")
    essentials: tuple[str, ...] = ()
    _idle: Set[str] = set()  # the settings that do not apply, as of the last form that was right
    _flagged: object = None  # the last error that brought its field into sight

    def build(self, controller: Controller) -> None:
        """A field for each setting, folded by group, and the table of tissues."""
        labels = ", ".join(f"{tissue:d} {tissue.key}" for tissue in Tissue)
        self.picker = narrow(
            Choice(controller.choose),
            "Any Image or Labels layer, or a measurement file that is open. To paint an opened "
            f"phantom, use these labels: {labels}.",
        )
        self.top = Grid([self.picker])
        self._folds = {group: Fold(group) for group in dict.fromkeys(map(_group, _FIELDS))}
        self.fields = {key: Field(key, controller.change) for key in _FIELDS if key != "tissues"}
        self._problems = {key: field.problem for key, field in self.fields.items()}
        self.cells = self._tissue_table(self._folds[_group("tissues")].grid)
        self.hold(*self._folds.values())
        loop, events = controller.loop, controller.viewer.layers.events
        loop.listen(
            lambda: loop.soon(self._draw_layers), events.inserted, events.removed, events.renamed
        )

    def draw(self, state: State) -> None:
        """Shows only the settings that apply, and a problem under its field."""
        measured, scan = bool(state.measured), bool(state.scan)
        if state.run and not state.layer:
            measured = state.run.truth is None
            scan = measured and state.run.settings.sources != "plane_waves"
        self._draw_layers()
        self._arrange(OF_A_SCAN if scan else OF_A_PHANTOM)
        with suppress(SettingError):
            settings = Settings.from_preset(**state.typed)
            self._idle = idle_settings(settings, measured, scan).keys() - (RADAR if scan else set())
            gigahertz = frequency_ghz(settings.omega, settings.background_permittivity)
            unit = f"= {gigahertz:.2g} GHz" if gigahertz < 10 else f"= {gigahertz:.0f} GHz"
            self.fields["omega"].unit.setText("no pulse" if "omega" in self._idle else unit)
            for cell, text in blank_cells(settings).items():
                self.cells[cell].native.setPlaceholderText(text)
        for cell, entry in self.cells.items():
            put(entry, state.cells.get(cell, ""))
        error = state.error or state.refusal
        wrong, problem = fault(error)
        idle = self._idle - {wrong}
        for key, field in self.fields.items():
            field.put(state.typed[key])
            field.control.setEnabled(key not in idle)
            for part in field.parts:
                part.setVisible(key not in idle or key in self.essentials and scan == measured)
        used = {_group(key) for key in _FIELDS.keys() - idle - {*self.essentials}}
        for group, fold in self._folds.items():
            fold.setVisible(group in used)
        for key, note in self._problems.items():
            note.put(capitalised(problem) * (key == wrong))
        if wrong == "omega":
            self.fields[wrong].unit.clear()
        if wrong and wrong not in self.essentials and error is not self._flagged:
            self._flagged, state.tab = error, "Settings"
            self._folds[_group(wrong)].heading.setChecked(True)
            self.content.adjustSize()
            self.ensureWidgetVisible(self._problems[wrong])

    def _draw_layers(self) -> None:
        """A run whose layer is not open has a stand-in."""
        state, layers = self.state, filter(can_be_imaged, self.controller.viewer.layers)
        names = {layer: layer.name for layer in layers}
        if (run := state.run) and not state.layer:
            names = {
                None: f"{run.layer.name} (not open)" if run.layer else "A saved result"
            } | names
        self.picker.put(names, state.layer)

    def _arrange(self, essentials: tuple[str, ...]) -> None:
        """Puts each field into its fold or on top, with a row below it for its problem."""
        if essentials != self.essentials:
            self.essentials = essentials
            for place, (key, field) in enumerate(self.fields.items()):
                grid = self._folds[_group(key)].grid
                if key in essentials:
                    grid, place = self.top, essentials.index(key)
                grid.place(2 * place + 1, *field.parts)
                grid.place(2 * place + 2, field.problem)

    def _tissue_table(self, grid: Grid) -> dict[tuple[str, int], LineEdit]:
        """ε and σ of each tissue. A blank cell keeps the value of the chosen weights."""
        cells = {}
        grid.place(0, "Label and tissue", "ε/ε₀", "σ, S/m")
        grid.cells.setColumnStretch(2, 1)
        for tissue in list(Tissue)[1:]:
            name, entries = tissue.key.replace("_", " "), []
            for n, quantity in enumerate(("relative permittivity", "conductivity in S/m")):
                cells[tissue.key, n] = cell = LineEdit()
                cell.changed.connect(partial(self.controller.change_tissue, (tissue.key, n)))
                entries += [narrow(cell.native, f"The {quantity} of {name}, before the division.")]
            grid.place(tissue, f"{tissue:d}  {name}", *entries)
        self._problems["tissues"] = note = Note(ERROR)
        grid.place(len(Tissue), note)
        return cells


def title(key: str) -> str:
    """A setting's name in the form."""
    return _TITLES.get(key) or re.sub("_(mm|ghz|gb|ns)$", "", key).replace("_", " ").capitalize()


def fault(error: Exception | None) -> tuple[str, str]:
    """The key of the field that an error is shown under, and its problem. Else both are empty."""
    if isinstance(error, AmbiguousLabels):
        return "labels", str(error)
    if isinstance(error, SettingError) and error.key in _FIELDS:
        return error.key, error.problem
    return "", ""


def in_form_words(text: str) -> str:
    """Names each `setting` of a message as the form does."""

    def named(match: re.Match[str]) -> str:
        if (key := match[1]) not in _FIELDS:
            return match[0]
        place = "" if key in OF_A_PHANTOM + OF_A_SCAN else f" (Settings > {_group(key)})"
        return f"“{title(key)}”{place}"

    return re.sub(r"`(\w+)`", named, text)


def browse(entry: QLineEdit, name: str, kinds: str = "") -> None:
    """Lets the user choose the file that an entry names."""
    if path := QFileDialog.getOpenFileName(entry, name, entry.text(), kinds)[0]:
        entry.setText(path)


def _group(key: str) -> str:
    """The heading that a setting is folded under."""
    if key == "tissues":
        return "Tissue values"
    return capitalised(_FIELDS[key].json_schema_extra["group"])
