"""The table of ε and σ for each tissue. A blank cell keeps the value of the chosen weights."""

from collections.abc import Mapping

from magicgui.widgets import LineEdit
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QLabel, QWidget

from napari_microwave.gui.dock.fields import make_narrow, new_grid, written
from napari_microwave.gui.dock.labels import ERROR, Note, tooltip
from napari_microwave.model.phantoms.tissues import Tissue, tissue_values
from napari_microwave.settings import Settings

_COLUMNS = {"ε/ε₀": "relative permittivity", "σ, S/m": "conductivity in S/m"}


class TissueTable(QWidget):
    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.cells: dict[str, list[LineEdit]] = {}
        # A curve has no cells of its own; it holds until its tissue's cells are filled.
        self._curves: dict[str, list[str]] = {}
        self.problem = Note(ERROR)
        grid = new_grid(self)
        grid.setColumnStretch(2, 1)
        for column, heading in enumerate(("Label and tissue", *_COLUMNS)):
            grid.addWidget(QLabel(heading), 0, column)
        for row, tissue in enumerate(list(Tissue)[1:], start=1):
            name = tissue.key.replace("_", " ")
            grid.addWidget(QLabel(f"{tissue:d}  {name}"), row, 0)
            self.cells[tissue.key] = [LineEdit(), LineEdit()]
            for column, quantity in enumerate(_COLUMNS.values()):
                cell = self.cells[tissue.key][column]
                cell.native.setToolTip(tooltip(f"The {quantity} of {name}, before the division."))
                cell.changed.connect(lambda: self.changed.emit())
                make_narrow(cell.native)
                grid.addWidget(cell.native, row, 1 + column)
        grid.addWidget(self.problem, grid.rowCount(), 0, 1, 3)

    @property
    def value(self) -> dict[str, list[str]]:
        return self._curves | {
            key: [c.value.strip().replace(",", ".") or c.native.placeholderText() for c in cells]
            for key, cells in self.cells.items()
            if any(cell.value.strip() for cell in cells)
        }

    @value.setter
    def value(self, table: Mapping[str, tuple[float, ...]]) -> None:
        self._curves = {key: list(map(repr, row)) for key, row in table.items() if len(row) > 2}
        table = {key: row for key, row in table.items() if key not in self._curves}
        for key, cells in self.cells.items():
            for column, cell in enumerate(cells):
                cell.value = written(table[key][column]) if key in table else ""

    def show_defaults(self, settings: Settings) -> None:
        weights = settings.changed(tissues=self._curves).tissue_table
        for key, cells in self.cells.items():
            values = tissue_values(Tissue[key.upper()], settings.frequency_ghz, weights)
            for cell, number in zip(cells, values, strict=True):
                cell.native.setPlaceholderText(f"{number:.3g}")
