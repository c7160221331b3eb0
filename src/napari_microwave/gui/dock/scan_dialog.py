"""Asks for what a scan's file does not hold: its companions, its liquid and its polarisation."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtWidgets import (
    QComboBox,
    QDialogButtonBox,
    QFileDialog,
    QLabel,
    QLineEdit,
    QWidget,
)

from napari_microwave.errors import Cancelled
from napari_microwave.gui.dock.dialogs import Dialog
from napari_microwave.gui.dock.fields import new_grid
from napari_microwave.gui.dock.labels import ERROR, Note, button
from napari_microwave.gui.opening import absolute
from napari_microwave.io.scans.assembly import Companions

_Button = QDialogButtonBox.StandardButton
_FILES = {
    "empty": ("Empty scan", "none: radar images only"),
    "known": ("Known object's scan", "optional: beside the empty scan, or in its place"),
    "known_object": ("Known object", "a TOML file of its solids"),
    "scanner": ("Scanner", "its TOML file, in place of all below"),
    "antennas": ("Antenna table", "a row for each port"),
    "liquid": ("Liquid's table", "a dielectric probe's; or give ε and σ below"),
}
_LIQUID = {
    "background_permittivity": ("Liquid's ε/ε₀", "such as 10; air is 1"),
    "background_conductivity": ("Liquid's σ, S/m", "such as 0.15; blank is 0"),
}


class ScanDialog(Dialog):
    """The files that were found are filled in. The liquid is not, so that it is never a guess."""

    def __init__(self, parent: QWidget, name: str, found: Companions, polarisation: bool) -> None:
        form = QWidget()
        text = f"{name} does not say whether E lies along the rods (TM) or across them (TE)."
        if not polarisation:
            text = (
                f"{name} needs a scan with nothing but the liquid in the scanner, the places of "
                "the antennas, and the liquid. A scanner's file gives the last two. "
                "For radar, a turned scan may be the empty one."
            )
        super().__init__(parent, text, form, _Button.Ok | _Button.Cancel)
        self.setMinimumWidth(560)
        self.entries: dict[str, QLineEdit] = {}
        self.polarisation, self.problem = QComboBox(), Note(ERROR)
        self.polarisation.addItems(["TM", "TE"])
        self.polarisation.setCurrentIndex(-1)
        grid = new_grid(form)
        if polarisation:
            grid.addWidget(QLabel("Polarisation"), 0, 0)
            grid.addWidget(self.polarisation, 0, 1)
        for row, (key, (title, hint)) in enumerate(
            () if polarisation else (_FILES | _LIQUID).items()
        ):
            self.entries[key] = entry = QLineEdit(str(getattr(found, key, None) or ""))
            entry.setPlaceholderText(hint)
            grid.addWidget(QLabel(title), row, 0)
            grid.addWidget(entry, row, 1)
            if key in _FILES:
                browse = button(
                    "Choose…", "A folder's path can be typed.", partial(self._browse, key)
                )
                browse.setAutoDefault(False)
                grid.addWidget(browse, row, 2)
        if not polarisation:
            self.entries["scanner"].textChanged.connect(self._on_scanner)
        grid.addWidget(self.problem, grid.rowCount(), 0, 1, 3)

    def answers(self, problem: str) -> tuple[Companions, dict[str, Any]]:
        """Shows the dialog, with what was wrong last time. Returns the files and the settings,
        among which `liquid` may be a probe's table."""
        self.problem.say(problem)
        if not self.exec():
            raise Cancelled
        if not self.entries:
            return Companions(), {"polarisation": self.polarisation.currentText() or None}
        typed = {key: entry.text().strip() for key, entry in self.entries.items()}
        files = {key: Path(typed[key]).expanduser() if typed[key] else None for key in _FILES}
        table, companions = (
            files["liquid"],
            Companions(*(files[key] for key in ("empty", "antennas", "known", "known_object"))),
        )
        permittivity, conductivity = (typed[key].replace(",", ".") for key in _LIQUID)
        if typed["scanner"]:
            return replace(companions, antennas=None), {"scanner": absolute(typed["scanner"])}
        if table is not None:
            if permittivity or conductivity:
                return self.answers("Give either the liquid's table or its ε and σ.")
            return companions, {"liquid": table}
        if not permittivity:
            return self.answers(
                "Give the liquid's ε, its table, or a scanner. Its σ can be corrected later, "
                "under Settings."
            )
        return companions, dict(zip(_LIQUID, (permittivity, conductivity or 0), strict=True))

    def _on_scanner(self, text: str) -> None:
        for key in self.entries.keys() - {"empty", "known", "known_object", "scanner"}:
            self.entries[key].setEnabled(not text.strip())

    def _browse(self, key: str) -> None:
        entry = self.entries[key]
        if path := QFileDialog.getOpenFileName(self, _FILES[key][0], entry.text())[0]:
            entry.setText(path)
