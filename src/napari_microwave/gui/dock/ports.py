"""A scan before it is inverted: any channel, the band and the checks. Also a scanner's ports."""

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QCheckBox, QLabel, QScrollArea, QSizePolicy, QSpinBox, QWidget

from napari_microwave.analysis.readings import time_trace
from napari_microwave.gui.canvas.data_panels import decibels
from napari_microwave.gui.canvas.drawings import FOUND, GUIDE, MEASURED
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.fields import make_narrow, new_grid
from napari_microwave.gui.dock.labels import Note, button, stacked, tooltip
from napari_microwave.gui.dock.plots import Chart, MosaicChart
from napari_microwave.gui.work.empty_scanner import Comparison

_EXPLANATION = "The empty scanner. The gain and the cable of each port are fitted, and taken out."


class Ports(QScrollArea):
    picked = Signal()  # another channel
    switched = Signal(int)  # a port, off or on
    banded = Signal(tuple)

    def __init__(self) -> None:
        super().__init__()
        self.comparison: Comparison | None = None
        self._picture: SetupPicture | None = None
        self.sending, self.receiving, self.off = QSpinBox(), QSpinBox(), QCheckBox("off")
        self.off.setToolTip(tooltip("Leaves the first port out, as a click on its antenna does."))
        self.off.clicked.connect(lambda: self.switched.emit(self.sending.value()))
        self.compare = button(
            "Check the empty scan", "Solves the empty scanner, and plots it beside its scan."
        )
        self.note, self.checks, self.matrix = Note(), Note(), MosaicChart()
        self.spectrum = Chart("frequency, GHz", "|S|, dB", "Drag an edge of the shaded band.")
        self.trace = Chart("time, ns", "S, × 0.001", "The answer to a pulse that fills the band.")
        self.sizes = Chart("frequency, GHz", "|S|, dB", _EXPLANATION)
        self.phases = Chart("frequency, GHz", "phase, °", _EXPLANATION)
        self.charts = self.matrix, self.sizes, self.phases, self.spectrum, self.trace
        self.band = pg.LinearRegionItem(brush="#8a8f9826", pen=GUIDE)
        self.band.sigRegionChangeFinished.connect(
            lambda: self.banded.emit(tuple(round(float(f), 3) for f in self.band.getRegion()))
        )
        self.spectrum.getViewBox().addItem(self.band, ignoreBounds=True)
        self.matrix.clicked.connect(lambda item, row: self.pick(item))
        row, page = QWidget(), QWidget()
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
            box.valueChanged.connect(self.picked)
            box.setStyleSheet("min-width: 30px; padding: 1px 0")
            make_narrow(box)
            grid.addWidget(QLabel(title), 0, 2 * column)
            grid.addWidget(box, 0, 2 * column + 1)
        grid.addWidget(self.off, 0, 4)
        row.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        layout = stacked(page, row, self.compare, self.note, margin=2)
        for chart in self.charts:
            chart.setMinimumHeight(110)
            chart.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
            layout.addWidget(chart, stretch=100)
        layout.addWidget(self.checks)
        layout.addStretch(1)
        self.setWidget(page)
        self.setWidgetResizable(True)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._draw()

    @property
    def channel(self) -> tuple[int, int]:
        return self.sending.value(), self.receiving.value()

    def offer(self, picture: SetupPicture | None) -> None:
        self._picture = picture
        if picture is not None and (antennas := picture.preview.antennas) is not None:
            for box in (self.sending, self.receiving):
                box.setRange(int(antennas.ports.min()), int(antennas.ports.max()))
        self._draw()

    def pick(self, item: int) -> None:
        """A channel, by its place in the scan."""
        if self._picture is not None and (sweep := self._picture.sweep) is not None:
            self.sending.setValue(int(sweep.ports[item, 0]))
            self.receiving.setValue(int(sweep.ports[item, 1]))

    def show_comparison(self, comparison: Comparison | None) -> None:
        self.comparison = comparison
        self._draw()

    def _draw(self) -> None:
        self.note.say("")
        self.off.setText(f"{self.channel[0]} off")
        self._draw_scan()
        found = self.comparison
        channel = None if found is None else found.channel(*self.channel)
        for chart in (self.sizes, self.phases):
            chart.setVisible(channel is not None)
        if found is None:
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
        curves = decibels(both), np.degrees(phases)
        for chart, (measured, modelled) in zip((self.sizes, self.phases), curves, strict=True):
            lines = {
                "measured": (spectra.frequencies_ghz, measured, MEASURED),
                "modelled": (spectra.frequencies_ghz, modelled, FOUND),
            }
            chart.draw(lines, "S{1},{0}".format(*self.channel))

    def _draw_scan(self) -> None:
        picture = self._picture
        sweep = None if picture is None else picture.sweep
        item = None if sweep is None else sweep.item_of(self.channel)
        for chart in (self.spectrum, self.trace):
            chart.setVisible(item is not None)
        passed = () if picture is None else picture.preview.passed
        self.checks.say("\n".join(f"✓ {check}" for check in passed))
        if picture is not None:
            self.off.setChecked(self.channel[0] in picture.preview.settings.ports_off)
        if sweep is None:
            return
        if item is None:
            self.note.say("This channel is not measured.")
            return
        self.matrix.draw_mosaic(sweep.mosaic, sweep.items, item)
        frequencies, used = sweep.scan.frequencies_ghz, sweep.in_band
        kinds = zip(sweep.kinds(item).items(), (MEASURED, GUIDE, FOUND), strict=False)
        spectra, traces = {}, {}
        for (name, values), colour in kinds:
            spectra[name] = frequencies, decibels(values, floor=np.nan), colour
            traces[name] = *time_trace(frequencies[used], 1e3 * values[used]), colour
        self.spectrum.draw(spectra, "S{1},{0}".format(*self.channel))
        self.trace.draw(traces)
        self.band.blockSignals(True)
        self.band.setBounds(frequencies[[0, -1]].tolist())
        self.band.setRegion(frequencies[used][[0, -1]].tolist())
        self.band.blockSignals(False)
