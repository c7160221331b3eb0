"""A table for a narrow dock: each thing has a column, and each of its properties a row."""

from collections.abc import Mapping, Sequence

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from napari_microwave.gui.dock.labels import tooltip

_NARROWEST_PIXELS = 48


class Table(QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setStyleSheet("QTableView, QHeaderView::section { font-size: 8.5pt; padding: 1px }")
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectColumns)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        across, down = self.horizontalHeader(), self.verticalHeader()
        assert across is not None and down is not None
        across.hide()
        across.setMinimumSectionSize(_NARROWEST_PIXELS)
        across.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        down.setMinimumSectionSize(16)
        down.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)

    def fill(self, columns: Sequence[Mapping[str, object]], editable: str = "") -> None:
        """The keys name the rows. Cells are kept, so that one which is being edited stays so."""
        rows = list(dict.fromkeys(key for column in columns for key in column))
        self.blockSignals(True)
        self.setColumnCount(len(columns))
        self.setRowCount(len(rows))
        self.setVerticalHeaderLabels(rows)
        for across, column in enumerate(columns):
            for down, key in enumerate(rows):
                value = column.get(key)
                text = f"{value:.4g}" if isinstance(value, float) else str(value or "")
                if (item := self.item(down, across)) is None:
                    self.setItem(down, across, item := QTableWidgetItem())
                item.setText(text)
                item.setToolTip(tooltip(text))
                flags = item.flags() | Qt.ItemFlag.ItemIsEditable
                item.setFlags(flags if key == editable else flags ^ Qt.ItemFlag.ItemIsEditable)
        self.blockSignals(False)
