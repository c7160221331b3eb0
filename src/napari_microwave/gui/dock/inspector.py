"""The tabs that choose what to look at: Inspect for one run, and Runs for all side by side."""

from functools import partial
from typing import Any

import numpy as np
from qtpy.QtWidgets import QCheckBox, QLabel, QWidget

from napari_microwave.gui.controller import Controller
from napari_microwave.gui.dock.form import title
from napari_microwave.gui.dock.widgets import (
    STEPS,
    Choice,
    Grid,
    Note,
    Rows,
    Slider,
    Table,
    View,
    column,
    confirmed,
    narrow,
    row,
    styled,
    written,
)
from napari_microwave.gui.pictures.data import ScatteringMatrix
from napari_microwave.gui.runs import KeptRun, duration, position, unique_name
from napari_microwave.gui.state import State
from napari_microwave.runs.record import COMPUTER_SETTINGS
from napari_microwave.survey.plane_waves import AXES

_VERDICTS = {True: "explains its data", False: "NOT explained", None: "not judged"}
_SCORES = {"blurred_error": "Blurred error", "dice": "Dice", "centroid_mm": "Centroid, mm"}


class Inspector(View, QWidget):
    """Chooses a run, its iterate, what stands beside it, and how it is drawn."""

    def build(self, controller: Controller) -> None:
        """A row for each list and slider, then the ticks and the buttons."""
        state = controller.state
        self.shown, self.level = Choice(controller.select), Choice(self._on_level)
        self.beside, self.earlier = Choice(state.setter("beside")), Choice(state.setter("earlier"))
        self.iterate, self.cut = Slider(self._go_to), Slider(self._on_cut)
        self.time = Slider(self._on_time)
        # At a threshold of 0, the liquid itself would be drawn.
        self.threshold = Slider(lambda step: state.update(threshold=max(step, 1) / STEPS))
        tip = "Adds the absolute difference, on the same colour scale."
        self.difference = styled(QCheckBox("Difference"), tip)
        self.difference.toggled.connect(state.setter("difference"))
        tip = "The standard deviation of the final image, blurred by 4 mm."
        self.error_bar = styled(QCheckBox("Error bar"), tip)
        self.error_bar.toggled.connect(state.setter("error_bar"))
        tip = "Steps to and fro over the nearest refinement."
        self.flip = self.button("Before | after refining", tip, self._flip)
        tip = "Then click an image, to see how a point there would be imaged."
        self.spread = self.button(
            "Point spread", tip, partial(controller.arm, "spread"), checkable=True
        )
        self.details, self._rows = Note(), {}
        for name, control, tip in (
            ("Show", self.shown, "The set-up, or one of the runs so far."),
            ("Iterate", self.iterate, "Scrubs through the run. At its right end it follows it."),
            ("Mesh", self.level, "Goes to the last iterate on a level of refinement."),
            ("Data time", self.time, "The time or the frequency that the data panels show."),
            ("Threshold", self.threshold, "The ε at which the surfaces are drawn."),
            ("Cut", self.cut, "Where the mesh is cut open. Roll the axes for another plane."),
            ("Beside", self.beside, "The truth, or another run on the same voxels."),
            ("Change since", self.earlier, "Shows the last image less an earlier run's."),
        ):
            label = [control.label] if isinstance(control, Slider) else []
            self._rows[name] = [QLabel(name), narrow(control, tip), *label]
        ticks, buttons = row(self.difference, self.error_bar), row(self.flip, self.spread)
        grid = Grid(*self._rows.values(), [ticks], [buttons], [self.details])
        column(grid, None, on=self, margin=2)

    def draw(self, state: State) -> None:
        """A control is off or hidden while it would not act on the picture."""
        run, view, result = state.run, state.view, state.result
        self.shown.put(_named("Set-up", state.runs), run)
        truth = "Truth" if not run or run.truth or run.known else "Nothing"
        self.beside.put(_named(truth, state.alike), state.beside)
        self.earlier.put(_named("Nothing", state.others), state.earlier)
        levels, number = self._levels(), state.shown_number
        last = max(len(levels) - 1, 0)
        self.iterate.put(number, f"{number} of {last}" if levels else "", last)
        self.level.put({n: f"Level {n}" for n in [0, *levels]}, [*levels, 0][number])
        plain = bool(levels) and not state.earlier
        for control in (self.iterate, self.level, self.time, self.cut, self.beside):
            control.setEnabled(plain)
        self.earlier.setEnabled(bool(levels))
        self.flip.setEnabled(plain and levels[-1] > levels[0])
        final = run.result.final if run and run.complete and plain else None
        barred = bool(final and final.nodal_sd is not None)
        styled(self.difference, enabled=plain, checked=state.difference)
        styled(self.error_bar, enabled=barred, checked=state.error_bar)
        styled(self.spread, enabled=bool(final), checked=state.tool == "spread")
        self.details.put(position(result.iterate) if result else "")
        for part in self._rows["Threshold"] + self._rows["Cut"]:
            part.setVisible(bool(result and view and view.solid))
        if result and view:
            moment, data = state.probe.moment, result.data
            self.time.put(STEPS * moment, data.label(moment) if data else "")
            name = "Frequency" if isinstance(data, ScatteringMatrix) else "Data time"
            self._rows["Data time"][0].setText(name)
            level = f"{state.threshold:.0%}" if state.earlier else f"ε {result.isovalue(state):.3g}"
            self.threshold.put(STEPS * state.threshold, level)
            step = np.interp(view.position_mm, view.box_mm[:, view.normal], (0, STEPS))
            self.cut.put(step, f"{AXES[view.normal]} {view.position_mm:.0f} mm")

    def _levels(self) -> list[int]:
        """The mesh level of each iterate."""
        return [each.level for each in self.state.run.iterates] if self.state.run else []

    def _go_to(self, number: int) -> None:
        self.state.number = None if number >= self.iterate.maximum() else number

    def _on_level(self, chosen: int) -> None:
        self._go_to(sum(level <= chosen for level in self._levels()) - 1)

    def _flip(self) -> None:
        run: Any = self.state.run
        now, firsts = self.state.shown_number, run.firsts("level")
        first = int(firsts[np.abs(firsts - 0.5 - now).argmin()])
        self._go_to(first - (now >= first))

    def _on_time(self, step: int) -> None:
        self.state.probe = self.state.probe._replace(moment=step / STEPS)

    def _on_cut(self, step: int) -> None:
        if view := self.state.view:
            point = view.point(np.rint(step / STEPS * (view.shape - 1)))
            self.controller.canvas.turn_to(view.normal, point[view.normal])


class RunTable(View, QWidget):
    """A column for each run. A click shows one, and a double click on its name changes that."""

    follows = ("runs", "run", "result")

    def build(self, controller: Controller) -> None:
        """The table, over its two buttons."""
        self.table = Table()
        self.table.cellClicked.connect(lambda _, at: controller.select(self.state.runs[at]))
        self.table.itemChanged.connect(self._rename)
        tip = "Forgets the run on show, with its layers."
        self.close_button = self.button("Close run", tip, self._close)
        self.export = self.files.export_button("runs.csv", "Writes this table as CSV.", self.rows)
        column(self.table, row(self.close_button, self.export), on=self, margin=2)

    def rows(self) -> Rows:
        """One for each run. Of the settings, it has those in which the runs differ."""
        runs, rows = self.state.runs, list[dict[str, object]]()
        for run in runs:
            cells = {
                "Name": run.name,
                "Input": run.layer.name if run.layer else "a saved result",
                "Verdict": _VERDICTS[run.result.explained] if run.complete else "unfinished",
                "Time": duration(run.result.final.seconds) if run.iterates else "",
            }
            if any(other.scores for other in runs):
                cells |= {name: run.scores.get(key) for key, name in _SCORES.items()}
            for key, value in run.settings:
                differs = any(getattr(other.settings, key) != value for other in runs)
                if differs and key not in COMPUTER_SETTINGS:
                    cells[title(key)] = value if isinstance(value, float) else written(value)
            rows.append(cells)
        return rows

    def draw(self, state: State) -> None:
        """The column of the run on show is selected."""
        run, runs, table = state.run, state.runs, self.table
        table.put(self.rows(), editable="Name")
        self.close_button.setEnabled(run is not None)
        if run is None:
            table.clearSelection()
        elif not table.selectedItems() or table.currentColumn() != runs.index(run):
            table.selectColumn(runs.index(run))

    def _rename(self, item: Any) -> None:
        runs = list(self.state.runs)
        run = runs.pop(item.column())
        run.name = unique_name(item.text().strip() or run.name, runs)
        item.setText(run.name)
        self.state.touch()

    def _close(self) -> None:
        run = self.state.run
        if run and (not run.unsaved or confirmed(self, f"{run.name} is not saved. Close it?")):
            self.controller.close_run()


def _named(nothing: str, runs: Any) -> dict[KeptRun | None, str]:
    """The choices of a list of runs, whose first is none of them."""
    return {None: nothing} | {run: run.name for run in runs}
