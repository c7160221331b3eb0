"""A scanner's ports: the one whose wave is played, and the empty scanner beside its model."""

from collections.abc import Callable

import numpy as np
from qtpy.QtWidgets import QLabel, QSpinBox, QWidget

from napari_microwave.gui.canvas.drawings import FOUND, MEASURED
from napari_microwave.gui.dock.fields import make_narrow, new_grid
from napari_microwave.gui.dock.labels import Note, button, stacked, tooltip
from napari_microwave.gui.dock.plots import Chart
from napari_microwave.gui.work.empty_scanner import Comparison

_EXPLANATION = "The empty scanner. The gain and the cable of each port are fitted, and taken out."


class Ports(QWidget):
    def __init__(self, compare: Callable[[], object]) -> None:
        super().__init__()
        self.comparison: Comparison | None = None
        self.sending, self.receiving = QSpinBox(), QSpinBox()
        self.compare = button(
            "Check the empty scan",
            "Solves the empty scanner, and plots it beside its scan.",
            compare,
        )
        self.note = Note()
        self.sizes = Chart("frequency, GHz", "|S|, dB", _EXPLANATION)
        self.phases = Chart("frequency, GHz", "phase, °", _EXPLANATION)
        self.charts = self.sizes, self.phases
        row = QWidget()
        grid = new_grid(row)
        grid.setColumnStretch(3, 1)
        choices = (
            ("Port", self.sending, "The port that sends. The button Wave plays its field."),
            ("to", self.receiving, "The port that receives, in the plots."),
        )
        for column, (title, box, explanation) in enumerate(choices):
            box.setRange(1, 2)
            box.setValue(column + 1)
            box.setToolTip(tooltip(explanation))
            box.valueChanged.connect(self._draw)
            make_narrow(box)
            grid.addWidget(QLabel(title), 0, 2 * column)
            grid.addWidget(box, 0, 2 * column + 1)
        layout = stacked(self, row, self.compare, self.note, margin=2)
        for chart in self.charts:
            layout.addWidget(chart, stretch=100)
        layout.addStretch(1)
        self._draw()

    def offer(self, count: int) -> None:
        for box in (self.sending, self.receiving):
            box.setMaximum(count)

    def show_comparison(self, comparison: Comparison | None) -> None:
        self.comparison = comparison
        self._draw()

    def _draw(self) -> None:
        found, sender, receiver = self.comparison, self.sending.value(), self.receiving.value()
        channel = None if found is None else found.channel(sender, receiver)
        for chart in self.charts:
            chart.setVisible(channel is not None)
        if found is None:
            self.note.say("")
            return
        whole = f"The model leaves {found.unexplained:.0%} of all transmissions unexplained"
        if channel is None:
            self.note.say(f"{whole}. This channel is not measured, or is off.")
            return
        self.note.say(f"{whole}, and {found.unexplained_of(channel):.0%} of this channel.")
        spectra = found.spectra
        both = np.array([spectra.measured[:, channel], spectra.predicted[:, channel]])
        # The measured phase follows the model's, so that no whole turn comes between them.
        phases = np.unwrap(np.angle(both[1])) + np.angle(both * both[1].conj())
        curves = 20 * np.log10(np.abs(both).clip(1e-12)), np.degrees(phases)
        for chart, (measured, modelled) in zip(self.charts, curves, strict=True):
            lines = {
                "measured": (spectra.frequencies_ghz, measured, MEASURED),
                "modelled": (spectra.frequencies_ghz, modelled, FOUND),
            }
            chart.draw(lines, f"S{receiver},{sender}")
