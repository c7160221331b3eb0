"""The runs side by side: a click shows one, and a double click on its name changes that."""

from collections.abc import Sequence
from typing import Any

from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_microwave.gui.dock.fields import title, written
from napari_microwave.gui.dock.labels import button, in_a_row, stacked
from napari_microwave.gui.dock.tables import Table
from napari_microwave.gui.work.kept_runs import KeptRun, unique_name
from napari_microwave.gui.work.previews import duration
from napari_microwave.runs.record import COMPUTER_SETTINGS
from napari_microwave.settings import Settings

_VERDICTS = {True: "explains its data", False: "NOT explained", None: "not judged"}
_SCORES = {"blurred_error": "Blurred error", "dice": "Dice", "centroid_mm": "Centroid, mm"}


class RunTable(QWidget):
    chosen = Signal(object)  # a `KeptRun`
    renamed = Signal()

    def __init__(self, runs: Sequence[KeptRun]) -> None:
        super().__init__()
        self._runs = runs
        self.table = Table()
        self.table.cellClicked.connect(lambda _, column: self.chosen.emit(self._runs[column]))
        self.table.itemChanged.connect(self._rename)
        self.close_button = button("Close run", "Forgets the run on show, with its layers.")
        self.export = button("Export…", "Writes this table as CSV.")
        stacked(self, self.table, in_a_row(self.close_button, self.export), margin=2)

    def rows(self) -> list[dict[str, object]]:
        """One for each run. Of the settings, it has those in which the runs differ."""
        differing = [
            key
            for key in Settings.model_fields
            if key not in COMPUTER_SETTINGS
            and len({repr(getattr(run.settings, key)) for run in self._runs}) > 1
        ]
        scored = _SCORES if any(run.scores for run in self._runs) else {}
        rows: list[dict[str, object]] = []
        for run in self._runs:
            done = bool(run.iterates and run.result.final.stopped)
            rows.append(
                {
                    "Name": run.name,
                    "Input": run.input_name,
                    "Verdict": _VERDICTS[run.result.explained] if done else "unfinished",
                    "Time": duration(run.result.final.seconds) if run.iterates else "",
                    **{name: run.scores.get(key) for key, name in scored.items()},
                    **{title(key): _cell(getattr(run.settings, key)) for key in differing},
                }
            )
        return rows

    def refresh(self, shown: KeptRun | None) -> None:
        self.table.fill(self.rows(), editable="Name")
        self.close_button.setEnabled(shown is not None)
        if shown is None or shown not in self._runs:
            self.table.clearSelection()
        elif not self.table.selectedItems() or self.table.currentColumn() != self._runs.index(
            shown
        ):
            self.table.selectColumn(self._runs.index(shown))

    def _rename(self, item: Any) -> None:
        run = self._runs[item.column()]
        others = [other for other in self._runs if other is not run]
        run.name = unique_name(item.text().strip() or run.name, others)
        item.setText(run.name)
        self.renamed.emit()


def _cell(setting: object) -> object:
    return setting if isinstance(setting, float) else written(setting)
