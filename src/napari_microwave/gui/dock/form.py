"""The settings as controls: the essentials in sight, and the rest folded by group."""

from contextlib import suppress
from typing import Any

from qtpy.QtCore import QObject, Qt, Signal
from qtpy.QtWidgets import QGridLayout, QScrollArea, QToolButton, QWidget

from napari_microwave.errors import SettingError
from napari_microwave.gui.dock.fields import OF_A_PHANTOM, OF_A_SCAN, Field, described, new_grid
from napari_microwave.gui.dock.labels import stacked
from napari_microwave.gui.dock.relevance import idle
from napari_microwave.gui.dock.tissue_table import TissueTable
from napari_microwave.model.scene import frequency_ghz
from napari_microwave.runs.choices import OF_A_SCANNER
from napari_microwave.settings import Settings

# They describe the input and the machine, so another preset leaves them as they are.
_GROUPS_BEYOND_PRESETS = ("phantom", "computer")
_KEPT_IF_TYPED = ("noise", "omega")


class Fold(QWidget):
    def __init__(self, title: str, content: QWidget) -> None:
        super().__init__()
        self.content = content
        self.heading = QToolButton()
        self.heading.setText(title)
        self.heading.setToolTip("Show or hide these settings")
        self.heading.setCheckable(True)
        self.heading.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextBesideIcon)
        self.heading.setStyleSheet("background: transparent; border: none; font-weight: bold")
        self.heading.toggled.connect(self._unfold)
        stacked(self, self.heading, content)
        self._unfold(False)

    def _unfold(self, opened: bool) -> None:
        self.heading.setArrowType(Qt.ArrowType.DownArrow if opened else Qt.ArrowType.RightArrow)
        self.content.setVisible(opened)


class SettingsForm(QObject):
    """Puts the essentials into `grid`, and the other settings into `folded`."""

    changed = Signal()
    kept = Signal(str)  # says what a change of preset left as it was

    def __init__(self, grid: QGridLayout, parent: Any) -> None:
        super().__init__(parent)
        self.fields = {key: Field(key) for key in Settings.model_fields if key != "tissues"}
        self.tissues = TissueTable()
        self.folded = QScrollArea()
        self._folds: dict[str, Fold] = {}
        self._filling = False
        self._filled: dict[str, object] = {}  # so that what the user typed since can be told
        self.of_the_input: tuple[str, ...] = ()  # further settings that no preset changes
        self._grid, self._homes = grid, dict[str, tuple[QGridLayout, int]]()
        self.essentials: tuple[str, ...] = ()
        self._measured = self._scan = False
        self._idle: set[str] = set()
        self._fold_the_rest()
        self.show_for(measured=False, scan=False)
        self.settings = Settings.from_preset()
        self.tissues.changed.connect(self._on_edit)
        self.fields["scanner"].widget.changed.connect(self._on_scanner)
        for key, field in self.fields.items():
            field.on_change(self._on_preset if key == "preset" else self._on_edit)

    @property
    def settings(self) -> Settings:
        """Raises `SettingError` while a field is wrong."""
        values = {key: field.value for key, field in self.fields.items()}
        return Settings.from_preset(**values, tissues=self.tissues.value)

    @settings.setter
    def settings(self, settings: Settings) -> None:
        self._fill(settings, list(self.fields))

    def show_for(self, measured: bool, scan: bool) -> None:
        """Puts first what matters most to a phantom, or to a scan."""
        self._measured, self._scan = measured, scan
        former, self.essentials = self.essentials, OF_A_SCAN if scan else OF_A_PHANTOM
        if former != self.essentials:
            for key in former:
                self.fields[key].put(*self._homes[key])
            for place, key in enumerate(self.essentials):
                self.fields[key].put(self._grid, place)
        with suppress(SettingError):
            self._hide(idle(self.settings, measured, scan))

    def _hide(self, keys: set[str]) -> None:
        self._idle = keys
        for key, field in self.fields.items():
            field.show(key not in keys)
        used = {fold for key, fold in self._folds.items() if key not in (*keys, *self.essentials)}
        for fold in set(self._folds.values()):
            fold.setVisible(fold in used)

    def change(self, **values: object) -> None:
        """As if the user had typed them."""
        for key, value in values.items():
            self.fields[key].value = value

    def toggle_port(self, port: int) -> None:
        off = {*self.settings.ports_off} ^ {port}
        self.change(ports_off=tuple(sorted(off)))

    def flag(self, error: SettingError | None) -> None:
        """Shows a problem under its field, and nothing under the others."""
        notes = {key: field.problem for key, field in self.fields.items()}
        for key, note in {**notes, "tissues": self.tissues.problem}.items():
            problem = error.problem if error is not None and error.key == key else ""
            note.say(problem[:1].upper() + problem[1:])
        if error is not None and error.key in self._idle:
            self._hide(self._idle - {error.key})

    def unfold(self, key: str) -> None:
        fold = self._folds[key]
        fold.heading.setChecked(True)
        note = self.tissues.problem if key == "tissues" else self.fields[key].problem
        self._page.adjustSize()
        self.folded.ensureWidgetVisible(note)

    def _fold_the_rest(self) -> None:
        self._page = page = QWidget()
        column = stacked(page, margin=2)
        groups: dict[str, tuple[Fold, QGridLayout]] = {}
        for key in Settings.model_fields:
            if key == "tissues":
                self._folds[key] = Fold("Tissue values", self.tissues)
                column.addWidget(self._folds[key])
            else:
                group = described(key, "group")
                if group not in groups:
                    content = QWidget()
                    groups[group] = Fold(group.capitalize(), content), new_grid(content)
                    column.addWidget(groups[group][0])
                self._folds[key], grid = groups[group]
                self._homes[key] = grid, len(self._homes)
                self.fields[key].put(*self._homes[key])
        column.addStretch()
        self.folded.setWidget(page)
        self.folded.setWidgetResizable(True)
        self.folded.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)

    def _fill(self, settings: Settings, keys: list[str]) -> None:
        self._filling = True
        for key in keys:
            self.fields[key].value = getattr(settings, key)
            self._filled[key] = self.fields[key].value
        self.tissues.value = settings.tissues
        self._filling = False
        self._on_edit()

    def _on_scanner(self) -> None:
        """A scanner needs its preset, as on the command line."""
        if not self._filling and self.fields["scanner"].value:
            self.change(preset="scanner")

    def _on_preset(self) -> None:
        if not self._filling:
            keys = [k for k in self.fields if described(k, "group") not in _GROUPS_BEYOND_PRESETS]
            typed = [key for key in _KEPT_IF_TYPED if self.fields[key].value != self._filled[key]]
            keys = [key for key in keys if key not in (*typed, *self.of_the_input)]
            preset = Settings.from_preset(self.fields["preset"].value)
            keys = [key for key in keys if (key, preset.preset) != ("scanner", "scanner")]
            self._fill(preset, keys)
            if typed:
                own = (f"{self.fields[k].title.text()} {getattr(preset, k):g}" for k in typed)
                self.kept.emit(f"What you typed is kept. The preset has {' and '.join(own)}.")

    def _on_edit(self) -> None:
        if self._filling:
            return
        frequency = self.fields["omega"].unit
        try:
            settings = self.settings
        except SettingError as error:
            if error.key == "omega":
                frequency.setText("")
        else:
            gigahertz = frequency_ghz(settings.omega, settings.background_permittivity)
            frequency.setText(
                f"= {gigahertz:.2g} GHz" if gigahertz < 10 else f"= {gigahertz:.0f} GHz"
            )
            for key in OF_A_SCANNER:
                self.fields[key].widget.enabled = settings.scanner is None
            self._hide(idle(settings, self._measured, self._scan))
            pulsed = settings.sources == "plane_waves"
            self.fields["omega"].widget.enabled = pulsed
            if not pulsed:
                frequency.setText("no pulse")
            self.tissues.show_defaults(settings)
        self.changed.emit()
