"""The controls that choose what to look at: a run, its iterate, and what to compare it with."""

from collections.abc import Sequence
from typing import Any

from magicgui.widgets import CheckBox, ComboBox
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QLabel, QSlider, QWidget

from napari_microwave.gui.canvas.data_panels import ReceiverFace
from napari_microwave.gui.canvas.pictures import FIRST_THRESHOLD
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.dock.fields import make_narrow, new_grid
from napari_microwave.gui.dock.labels import Note, button, in_a_row, tooltip
from napari_microwave.gui.work.frames import on_same_voxels
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Spectra

STEPS = 200  # of the sliders that are continuous


class Inspector(QWidget):
    selected = Signal()  # another run, or the set-up
    scrubbed = Signal()  # another iterate, or another run to compare with

    def __init__(self, runs: Sequence[KeptRun]) -> None:
        super().__init__()
        self._runs = runs
        self._filling = False
        self.shown = ComboBox(name="shown", choices=[("Set-up", None)])
        self.reference = ComboBox(name="reference", choices=[("Truth", None)])
        self.earlier = ComboBox(name="earlier", choices=[("Nothing", None)])
        self.level = ComboBox(name="level", choices=[0])
        sliders = [QSlider(Qt.Orientation.Horizontal) for _ in range(4)]
        self.iterate, self.time, self.threshold, self.cut = sliders
        for slider in sliders[1:]:
            slider.setRange(0, STEPS)
        self.threshold.setMinimum(1)  # at 0, the liquid itself would be drawn
        self.threshold.setValue(round(FIRST_THRESHOLD * STEPS))
        self.flip = button(
            "Before | after refining", "Steps to and fro over the nearest refinement.", self._flip
        )
        self._titles: dict[QWidget, QLabel] = {}
        self.difference = CheckBox(text="Difference")
        self.error_bar = CheckBox(text="Error bar", value=True)
        self.error_bar.tooltip = "The standard deviation of the final image, blurred by 4 mm."
        self.spread = button(
            "Point spread", "Then click an image, to see how a point there would be imaged."
        )
        self.spread.setCheckable(True)
        self.values = {slider: QLabel() for slider in sliders}
        self.details = Note()
        self._lay_out()
        # magicgui's own signal keeps silent when the choice is None.
        self.shown.native.currentIndexChanged.connect(self._on_shown)
        self.reference.native.currentIndexChanged.connect(self._on_scrub)
        self.earlier.native.currentIndexChanged.connect(self._on_scrub)
        self.level.changed.connect(self._on_level)
        self.iterate.valueChanged.connect(self._on_scrub)
        self.refresh()

    @property
    def run(self) -> KeptRun | None:
        return self.shown.value

    def select(self, run: KeptRun | None) -> None:
        self.refresh()
        self.shown.value = run

    def compare_with(self, earlier: KeptRun | None) -> None:
        self.refresh()
        self.earlier.value = earlier

    def refresh(self, to_newest: bool = False) -> None:
        """Takes in new runs and iterates. A slider that stood at its end stays at the end."""
        self._filling = True
        _offer(self.shown, [("Set-up", None), *((run.name, run) for run in self._runs)])
        run = self.run
        iterates = run.iterates if run else ()
        others = [other for other in self._runs if iterates and other.iterates and other is not run]
        alike = [(other.name, other) for other in others if run and on_same_voxels(run, other)]
        _offer(
            self.reference,
            [("Truth" if not run or run.truth or run.known else "Nothing", None), *alike],
        )
        _offer(self.earlier, [("Nothing", None), *((other.name, other) for other in others)])
        comparing = self.earlier.value is not None
        following = to_newest or comparing or self.iterate.value() == self.iterate.maximum()
        self.iterate.setMaximum(max(len(iterates) - 1, 0))
        if following:
            self.iterate.setValue(self.iterate.maximum())
        if iterates:
            levels = sorted({iterate.level for iterate in iterates})
            _offer(self.level, [(f"Level {level}", level) for level in levels])
            self.level.value = iterates[self.iterate.value()].level
        for control in self._about_a_run:
            control.setEnabled(bool(iterates) and not (comparing and control in self._not_a_change))
        self.flip.setEnabled(len({it.level for it in iterates}) > 1 and not comparing)
        complete = bool(iterates and iterates[-1].stopped) and not comparing
        self.spread.setEnabled(complete)
        self.error_bar.enabled = complete and iterates[-1].nodal_sd is not None
        self._filling = False

    def show_for(self, solid: bool, spectra: bool) -> None:
        """Only the controls that act on the picture."""
        self._titles[self.time].setText("Frequency" if spectra else "Data time")
        for control in (self.threshold, self.cut):
            for part in (control, self._titles[control], self.values[control]):
                part.setVisible(solid)

    def show_values(self, picture: ResultPicture, plane: Plane) -> None:
        data, moment = picture.frame.data, ""
        if picture.probe is not None and isinstance(data, Spectra):
            index = round(picture.probe.moment * (len(data.frequencies_ghz) - 1))
            moment = f"{data.frequencies_ghz[index]:.3g} GHz"
        elif picture.probe is not None and isinstance(picture.data, ReceiverFace):
            moment = f"{picture.probe.moment * picture.data.view.times_ns[-1]:.2f} ns"
        level = f"{picture.threshold:.0%}" if picture.frame.change else f"ε {picture.isovalue:.3g}"
        texts = (
            f"{picture.frame.number} of {self.iterate.maximum()}", moment, level,
            f"{AXES[plane.normal]} {plane.position_mm:.0f} mm",
        )  # fmt: skip
        for label, text in zip(self.values.values(), texts, strict=True):
            label.setText(text)

    def _flip(self) -> None:
        levels = [iterate.level for iterate in self.run.iterates] if self.run else []
        firsts = [n for n in range(1, len(levels)) if levels[n] > levels[n - 1]]
        now = self.iterate.value()
        if firsts:
            first = min(firsts, key=lambda number: abs(number - 0.5 - now))
            self.iterate.setValue(first - (now >= first))

    def _lay_out(self) -> None:
        rows = (
            ("Show", self.shown.native, "The set-up, or one of the runs so far."),
            ("Iterate", self.iterate, "Scrubs through the run. At its right end it follows it."),
            ("Mesh", self.level.native, "Goes to the last iterate on a level of refinement."),
            ("Data time", self.time, "The time or the frequency that the data panels show."),
            ("Threshold", self.threshold, "The ε at which the surfaces are drawn."),
            ("Cut", self.cut, "Where the mesh is cut open. Roll the axes for another plane."),
            ("Beside", self.reference.native, "The truth, or another run on the same voxels."),
            ("Change since", self.earlier.native, "Shows the last image less an earlier run's."),
        )
        grid = new_grid(self)
        grid.setContentsMargins(2, 4, 2, 2)
        for row, (title, control, explanation) in enumerate(rows):
            control.setToolTip(tooltip(explanation))
            make_narrow(control)
            self._titles[control] = QLabel(title)
            grid.addWidget(self._titles[control], row, 0)
            grid.addWidget(control, row, 1, 1, 1 if control in self.values else 2)
            if control in self.values:
                self.values[control].setMinimumWidth(60)  # or the slider would move under the mouse
                grid.addWidget(self.values[control], row, 2)
        self.difference.tooltip = "Adds the absolute difference, on the same colour scale."
        grid.addWidget(in_a_row(self.difference.native, self.error_bar.native), len(rows), 0, 1, 3)
        grid.addWidget(in_a_row(self.flip, self.spread), len(rows) + 1, 0, 1, 3)
        grid.addWidget(self.details, len(rows) + 2, 0, 1, 3)
        grid.setRowStretch(len(rows) + 3, 1)
        self.show_for(solid=False, spectra=False)
        self._about_a_run = (*(control for _, control, _ in rows[1:]), self.difference.native)
        self._not_a_change = (
            self.iterate, self.level.native, self.time, self.cut, self.reference.native,
            self.difference.native,
        )  # fmt: skip

    def _on_shown(self) -> None:
        if not self._filling:
            self.refresh(to_newest=True)
            self.selected.emit()

    def _on_scrub(self) -> None:
        if not self._filling:
            self.refresh()
            self.scrubbed.emit()

    def _on_level(self) -> None:
        if not self._filling and self.run is not None:
            levels = [iterate.level for iterate in self.run.iterates]
            self.iterate.setValue(sum(level <= self.level.value for level in levels) - 1)


def _offer(box: ComboBox, choices: list[tuple[str, Any]]) -> None:
    offered = [(box.native.itemText(row), value) for row, value in enumerate(box.choices)]
    if offered != choices:
        chosen, box.choices = box.value, choices
        if chosen in box.choices:  # magicgui forgets a choice whose name has changed
            box.value = chosen
