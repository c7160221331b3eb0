"""The settings as controls, made from their model: the essentials in sight, and the rest folded."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, Literal, get_args, get_origin

from qtpy.QtCore import Qt
from qtpy.QtGui import QCursor
from qtpy.QtWidgets import QFileDialog, QLabel, QLineEdit, QMenu, QStyle, QToolButton, QWidget

from napari_microwave.errors import SettingError
from napari_microwave.gui.controller import Controller
from napari_microwave.gui.dock.widgets import (
    ERROR,
    Choice,
    Entry,
    Grid,
    Note,
    Page,
    Tick,
    View,
    capitalised,
    column,
    narrow,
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
_SYMBOLS = {"tol1": " The paper calls it tol₁.", "tol2": " The paper calls it tol₂."}
# A choice's name in its list, and its tooltip.
_CHOICES = {
    "multiview": ("multiview: 6 waves", "The paper's problem, lit from all six sides."),
    "paper": ("paper: one wave", "The paper's own set-up and method."),
    "tissue": (
        "tissue: real ε and σ",
        "Plane waves through measured tissue values, with σ unknown.",
    ),
    "scanner": ("scanner: 3D array", "An array of antennas round a breast, simulated or measured."),
    "ring": ("ring: 2D array", "One slice in a ring of antennas. It takes seconds."),
    "lbfgsb": ("L-BFGS-B", ""),
    "cg": ("CG", "Conjugate gradients"),
    "gauss-newton": ("DBIM", "Gauss-Newton: the distorted Born iterative method"),
    "das": ("DAS", "Delay and sum"),
    "dmas": ("DMAS", "Delay, multiply and sum"),
}
_NAMES = {
    None: "unset",
    "test1": "paper, Test 1",
    "test2": "paper, Test 2",
    "cole-cole": "Cole-Cole",
    "plane_waves": "plane waves",
}
# What the menu of a path offers besides a file.
_OFFERED = {
    "labels": {name: name for name in (*CONVENTIONS, PERMITTIVITY)},
    "scanner": {PREFIX + name: words for name, words in SCANNER_SAMPLES.items()},
}


class Field:
    """One setting's row. Numbers are typed as text, so that the model judges them."""

    def __init__(self, key: str, change: Callable[..., None]) -> None:
        def changed(value: Any) -> None:
            change(**{key: value})

        self._key, info = key, _FIELDS[key]
        self._kinds = kinds = info.annotation, *get_args(info.annotation)
        optional = [None] * (type(None) in kinds)
        self.control: Any
        if listed := [v for kind in kinds if get_origin(kind) is Literal for v in get_args(kind)]:
            worded: Any = _CHOICES if key in ("preset", "optimiser", "beamformer") else {}
            values = optional + listed
            words = [worded.get(v, (_NAMES.get(v, str(v)), "")) for v in values]
            self.control = Choice(changed, zip((name for name, _ in words), values, strict=True))
            for number, (_, tip) in enumerate(words):
                self.control.setItemData(number, tip, Qt.ItemDataRole.ToolTipRole)
        elif info.annotation is bool:
            self.control = Tick(changed)
        else:
            blank = "none" if key in PATHS else "automatic" if key == "band_ghz" else "unset"
            self.control = styled(
                Entry(changed, self._parsed), placeholderText=blank * len(optional)
            )
        if key in (*PATHS, "views"):
            icons = QStyle.StandardPixmap
            icon = icons.SP_DirOpenIcon if key in PATHS else icons.SP_ArrowDown
            side = QLineEdit.ActionPosition.TrailingPosition
            action = self.control.addAction(self.control.style().standardIcon(icon), side)
            action.triggered.connect(self._offer)
        tip = f"{info.description}{_SYMBOLS.get(key, '')} Its name in files and commands is {key}."
        self.title, self.problem = styled(QLabel(title(key)), tip, wordWrap=True), Note(ERROR)
        self.unit = QLabel(info.json_schema_extra["unit"])
        self.parts = self.title, narrow(self.control, tip), *[self.unit] * bool(self.unit.text())

    def move_to(self, grid: Grid, place: int) -> None:
        """It leaves the grid that it was in."""
        grid.place(2 * place + 1, *self.parts)
        grid.place(2 * place + 2, self.problem)

    def _parsed(self, text: str) -> Any:
        if not text and type(None) in self._kinds:
            return None
        if any(get_origin(kind) is tuple for kind in self._kinds):
            return text.strip("()[]").replace(",", " ").split()
        return text if str in self._kinds else text.replace(",", ".")

    def _offer(self) -> None:
        """A menu of the views to tick, or of files and samples."""
        entry = self.control
        menu = styled(QMenu(self.control), attribute=Qt.WidgetAttribute.WA_DeleteOnClose)
        for view in VIEWS if self._key == "views" else ():
            others = tuple(other for other in entry.value if other != view)
            toggled = written(others if view in entry.value else (*others, view))
            action = menu.addAction(view, partial(entry.setText, toggled))
            styled(action, checkable=True, checked=view in entry.value)
        if self._key in PATHS:
            for text, words in _OFFERED.get(self._key, {}).items():
                menu.addAction(words, partial(entry.setText, text))
            kinds = "TOML (*.toml)" * (self._key == "scanner")
            menu.addAction("Browse…", partial(browse, entry, self.title.text(), kinds))
            menu.addAction("None", entry.clear)
        menu.popup(QCursor.pos())


class Fold(QWidget):
    """A heading that shows or hides a grid."""

    def __init__(self, name: str) -> None:
        super().__init__()
        self.grid, self.heading = Grid(), QToolButton()
        styled(self.heading, "Show or hide these settings", text=name, checkable=True)
        self.heading.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.heading.setStyleSheet("background: transparent; border: none; font-weight: bold")
        self.heading.toggled.connect(self._unfold)
        column(self.heading, self.grid, on=self)
        self._unfold(False)

    def _unfold(self, opened: bool) -> None:
        self.heading.setArrowType(Qt.ArrowType.DownArrow if opened else Qt.ArrowType.RightArrow)
        self.grid.setVisible(opened)


class Form(View, Page):
    """The Settings tab. The layer to image and the essential settings stand apart, in `top`."""

    follows = ("layer", "typed", "cells", "run", "runs", "error", "refusal")

    def build(self, controller: Controller) -> None:
        """A field for each setting, folded by group, and the table of tissues."""
        labels = ", ".join(f"{tissue:d} {tissue.key}" for tissue in Tissue)
        self.picker = narrow(
            Choice(controller.choose),
            "Any Image or Labels layer, or a measurement file that is open. To paint an opened "
            f"phantom, use these labels: {labels}.",
        )
        self.top, self.essentials = Grid([self.picker]), tuple[str, ...]()
        self._folds = {group: Fold(group) for group in dict.fromkeys(map(_group, _FIELDS))}
        self.fields = {key: Field(key, controller.change) for key in _FIELDS if key != "tissues"}
        self._problems = {key: field.problem for key, field in self.fields.items()}
        self._idle: set[str] = set()
        self._flagged: object = None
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
                self.cells[cell].setPlaceholderText(text)
        for cell, entry in self.cells.items():
            entry.put(state.cells.get(cell))
        error = state.error or state.refusal
        wrong, problem = fault(error)
        idle = self._idle - {wrong}
        for key, field in self.fields.items():
            field.control.put(state.typed[key])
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
        choices = [(layer.name, layer) for layer in layers]
        if (run := state.run) and not state.layer:
            choices.insert(
                0, (f"{run.layer.name} (not open)" if run.layer else "A saved result", None)
            )
        self.picker.offer(choices).put(state.layer)

    def _arrange(self, essentials: tuple[str, ...]) -> None:
        if essentials != self.essentials:
            self.essentials = essentials
            for place, (key, field) in enumerate(self.fields.items()):
                home = self._folds[_group(key)].grid, place
                field.move_to(*(self.top, essentials.index(key)) if key in essentials else home)

    def _tissue_table(self, grid: Grid) -> dict[tuple[str, int], Entry]:
        """ε and σ of each tissue. A blank cell keeps the value of the chosen weights."""
        cells, quantities = {}, ("relative permittivity", "conductivity in S/m")
        grid.place(0, "Label and tissue", "ε/ε₀", "σ, S/m")
        grid.widen(2)
        for tissue in list(Tissue)[1:]:
            name = tissue.key.replace("_", " ")
            for n, quantity in enumerate(quantities):
                edited = partial(self.controller.change_tissue, (tissue.key, n))
                entry = Entry(edited, lambda text: text.replace(",", "."))
                cells[tissue.key, n] = narrow(
                    entry, f"The {quantity} of {name}, before the division."
                )
            grid.place(tissue, f"{tissue:d}  {name}", cells[tissue.key, 0], cells[tissue.key, 1])
        self._problems["tissues"] = Note(ERROR)
        grid.place(len(Tissue), self._problems["tissues"])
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
        return f"“{title(key)}”" + f" (Settings > {_group(key)})" * (
            key not in OF_A_PHANTOM + OF_A_SCAN
        )

    return re.sub(r"`(\w+)`", named, text)


def browse(entry: QLineEdit, name: str, kinds: str = "") -> None:
    """Lets the user choose the file that an entry names."""
    if path := QFileDialog.getOpenFileName(entry, name, entry.text(), kinds)[0]:
        entry.setText(path)


def _group(key: str) -> str:
    """The heading that a setting is folded under."""
    return (
        "Tissue values"
        if key == "tissues"
        else capitalised(_FIELDS[key].json_schema_extra["group"])
    )
