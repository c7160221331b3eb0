"""A table for a narrow dock: each thing has a column, and each of its properties a row."""

from collections.abc import Mapping, Sequence
from typing import Any

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableWidget, QTableWidgetItem

from napari_microwave.gui.dock.labels import tooltip

_MARGIN_PIXELS, _NARROWEST_PIXELS, _TWO_LINES_PIXELS = 10, 48, 32


class Table(QTableWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setStyleSheet("QTableView, QHeaderView::section { font-size: 8.5pt; padding: 1px }")
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectColumns)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        across, down = self.horizontalHeader(), self.verticalHeader()
        assert across is not None and down is not None
        across.hide()
        across.setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        down.setMinimumSectionSize(16)
        down.setMaximumSectionSize(_TWO_LINES_PIXELS)
        down.setHighlightSections(False)
        self._across, self._filling = across, ""

    def fill(self, columns: Sequence[Mapping[str, object]], editable: str = "") -> None:
        """The keys name the rows. Cells are kept, so that one which is being edited stays so."""
        rows = list(dict.fromkeys(key for column in columns for key in column))
        if (filling := repr(columns)) == self._filling:
            return
        self._filling = filling
        self.blockSignals(True)
        self.setColumnCount(len(columns))
        self.setRowCount(len(rows))
        self.setVerticalHeaderLabels(rows)
        numbers = [""]
        for across, column in enumerate(columns):
            for down, key in enumerate(rows):
                value = column.get(key)
                text = _rounded(value) if isinstance(value, float) else str(value or "")
                if (item := self.item(down, across)) is None:
                    self.setItem(down, across, item := QTableWidgetItem())
                item.setText(text)
                item.setToolTip(tooltip(str(value)) if text else "")
                flags = item.flags() | Qt.ItemFlag.ItemIsEditable
                item.setFlags(flags if key == editable else flags ^ Qt.ItemFlag.ItemIsEditable)
                numbers += [text] * isinstance(value, float)
        self.blockSignals(False)
        # With many columns the table scrolls, and cuts no number short.
        widest = max(map(self.fontMetrics().horizontalAdvance, numbers)) + _MARGIN_PIXELS
        self._across.setMinimumSectionSize(max(widest, _NARROWEST_PIXELS))
        self._fit_rows()

    def resizeEvent(self, event: Any) -> None:
        super().resizeEvent(event)
        self._fit_rows()

    def _fit_rows(self) -> None:
        """Once. A header that does so by itself measures all rows for each cell that changes."""
        self._across.resizeSections(QHeaderView.ResizeMode.Stretch)
        self.resizeRowsToContents()


def _rounded(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e6 else f"{value:.3g}"
