"""The tabs of charts: Plots for a run, and Scan for a scan or a scanner before it is inverted."""

import html
from itertools import zip_longest
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.colormaps import ensure_colormap
from napari.utils.theme import get_theme
from qtpy.QtCore import QSignalBlocker, QSize, Qt
from qtpy.QtGui import QFont
from qtpy.QtWidgets import QCheckBox, QSizePolicy, QSpinBox, QWidget

from napari_microwave.gui.controller import Controller
from napari_microwave.gui.dock.widgets import Grid, Note, Page, View, column, narrow, styled
from napari_microwave.gui.pictures.data import Curves, Mosaic, bode, channel_of
from napari_microwave.gui.pictures.marks import FOUND, GUIDE, LEVELS, REFERENCE
from napari_microwave.gui.pictures.result import ResultPicture
from napari_microwave.gui.runs import KeptRun, unexplained
from napari_microwave.gui.state import State

_TITLE_PIXELS = 16


class Chart(pg.PlotWidget):
    """A small plot in the viewer's theme, with the key of its lines as its title."""

    def __init__(self, controller: Controller, tip: str) -> None:
        super().__init__()
        self.lines: dict[str, pg.PlotDataItem] = {}
        self._viewer, self._shown = controller.viewer, ()
        styled(self, tip, minimumHeight=60, menuEnabled=False, hidden=True)
        self.bottom, self.left = map(self.getAxis, ("bottom", "left"))
        for axis in (self.bottom, self.left):
            axis.setStyle(tickFont=styled(QFont(), pointSize=7), maxTextLevel=1)
            axis.enableAutoSIPrefix(False)
        self.left.setWidth(46)
        self.bottom.setHeight(30)  # or its title stands nearer to the next chart
        self.plotItem.layout.setContentsMargins(1, 1, 1, 4)
        self._curves: Curves | None = None
        controller.loop.listen(lambda: self.put(self._curves), self._viewer.events.theme)

    def sizeHint(self) -> QSize:
        """pyqtgraph's own would take much of the window."""
        return QSize(200, 110)

    def put(self, curves: Curves | None) -> None:
        """Shows them, or hides."""
        self._curves = curves
        self.setVisible(curves is not None)
        if curves is None:
            return
        bottom, left, lines, title = curves
        shown: Any = bottom, left, [*lines], title, self._viewer.theme
        if shown != self._shown:
            self._shown, theme = shown, get_theme(self._viewer.theme)
            ink = theme.text.as_hex(format="long")
            self.setBackground(theme.background.as_hex(format="long"))
            for axis, words in ((self.bottom, bottom), (self.left, left)):
                axis.setTextPen(ink)
                axis.setLabel(words, color=ink, **{"font-size": "8pt"})
            self.clear()
            self.lines = {name: self.plot(connect="finite") for name in lines}
            key = [f'<span style="color:{lines[n][2]}">{html.escape(n)}</span>' for n in lines]
            self.setTitle(" &nbsp; ".join([html.escape(title), *key]), size="8pt")
            # A long title would push the plot aside.
            styled(self.plotItem.titleLabel, minimumWidth=0, maximumHeight=_TITLE_PIXELS)
            self.plotItem.layout.setRowFixedHeight(0, _TITLE_PIXELS)
        for name, (x, y, colour) in lines.items():
            self.lines[name].setData(x, y, pen=colour)


class MosaicChart(Chart):
    """The data's panel in 3D, where the canvas has no place for a flat picture."""

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller, "Click a receiver or a channel.")
        self._pick, self._box = controller.pick, self.getViewBox()
        self._image, self._mark = pg.ImageItem(axisOrder="row-major"), pg.ScatterPlotItem()
        self._box.addItem(self._image)
        self._box.addItem(self._mark)
        self.invertY()
        self.setMouseEnabled(False, False)
        self.scene().sigMouseClicked.connect(self._on_click)

    def put_mosaic(self, mosaic: Mosaic, item: int | None, row: int = 0) -> None:
        """With a square on the pixel of `item`."""
        self.put(Curves("", "", {}, mosaic.title))
        self._mosaic, colours = mosaic, ensure_colormap(mosaic.colours).map(np.linspace(0, 1, 256))
        self._image.setImage(mosaic.image, levels=mosaic.limits, lut=np.uint8(255 * colours))
        for d, axis, names in ((0, self.left, mosaic.rows), (1, self.bottom, mosaic.columns)):
            places = np.arange(len(names)) * mosaic.pitch[d] + mosaic.items.shape[d] / 2
            axis.setTicks([[*zip(places, names, strict=True)]])
            axis.showLabel(False)
        self.showAxis("left", any(mosaic.rows))
        marked = mosaic.places(item, row)[:1, ::-1]
        self._mark.setData(pos=marked, symbol="s", size=7, pen="k", brush="w")

    def _on_click(self, event: Any) -> None:
        point = self._box.mapSceneToView(event.scenePos())
        self._pick(self._mosaic.item_at(np.array([point.y(), point.x()])))


class Plots(View, QWidget):
    """The misfit of the run on show, and the data of one receiver or channel."""

    follows = ("panels",)

    def build(self, controller: Controller) -> None:
        """The charts, which stay hidden until there is something to plot."""
        self.misfit = Chart(
            controller, "In units of the noise floor, if there is noise. A curve a stage."
        )
        self.traces = Chart(controller, "Click a receiver or a channel in the data panels.")
        self.phases, self.mosaic = (
            Chart(controller, "The phase of the same channel."),
            MosaicChart(controller),
        )
        self._hint = styled(Note(), alignment=Qt.AlignmentFlag.AlignCenter, margin=12)
        column(self._hint, self.misfit, self.mosaic, self.traces, self.phases, on=self, spacing=0)

    def draw(self, state: State) -> None:
        """A hint stands in place of the charts while no run is on show."""
        result = state.result
        self._hint.put(
            "The misfit and the receiver traces appear here during a run." * (not result)
        )
        self.misfit.put(self._history(result) if result else None)
        charts = result.data.charts(state.probe) if result and result.data else []
        if result and charts and state.view and state.view.solid:
            self.mosaic.put_mosaic(result.mosaic(state), *state.probe[1:])
            del charts[1:]  # there is no room for four
        else:
            self.mosaic.put(None)
        _fill([self.traces, self.phases], charts)

    def _history(self, result: ResultPicture) -> Curves:
        """The misfit at each iterate, with an upright line for each refinement."""
        iterates, other = result.run.iterates, self.state.beside
        lines, floor = {"misfit": (*_misfits(result.run), FOUND)}, iterates[0].noise_floor
        if floor:
            lines["noise floor"] = np.array([0, len(iterates) - 1]), np.ones(2), GUIDE
        if other:
            lines[other.name] = *_misfits(other), REFERENCE
        values = np.concatenate([y for _, y, _ in lines.values()])
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        # Within a decade a logarithmic axis has no numbers, or else all of them over each other.
        decades = [[(power, f"{10.0**power:g}") for power in range(-20, 20)]]
        self.misfit.setLogMode(y=(wide := bool(high > 10 * low)))
        self.misfit.left.setTicks(decades if wide else None)
        if len(at := result.run.firsts("level").repeat(3)):
            lines["refined"] = at - 0.5, np.resize([low, high, np.nan], len(at)), LEVELS[1]
        return Curves("iterate", "misfit / floor" if floor else "misfit", lines)


class Ports(View, Page):
    """One channel of a scan with its band, its checks, and the empty scanner's model."""

    follows = ("setup", "channel", "empty_check", "view", "busy")

    def build(self, controller: Controller) -> None:
        """The two ports, over the charts."""
        self.sending = self._port("The port that sends. The button Wave plays its field.")
        self.receiving = self._port("The port that receives, in the plots.")
        self.off = styled(QCheckBox(), "Leaves the first port out, as a click on its antenna does.")
        self.off.clicked.connect(lambda: controller.toggle_port(self.sending.value()))
        tip = "Solves the empty scanner, and plots it beside its scan."
        self.compare = self.button("Check the empty scan", tip, controller.check_empty)
        self.note, self.checks, self.matrix = Note(), Note(), MosaicChart(controller)
        tip = "The empty scanner. The gain and the cable of each port are fitted, and taken out."
        self.sizes, self.phases = Chart(controller, tip), Chart(controller, tip)
        self.spectrum = Chart(controller, "Drag an edge of the shaded band.")
        self.trace = Chart(controller, "The answer to a pulse that fills the band.")
        charts = self.matrix, self.sizes, self.phases, self.spectrum, self.trace
        self.band = band = pg.LinearRegionItem(brush=f"{GUIDE}26", pen=GUIDE)
        band.sigRegionChangeFinished.connect(
            lambda: controller.change(band_ghz=tuple(np.round(band.getRegion(), 3).tolist()))
        )
        self.spectrum.getViewBox().addItem(band, ignoreBounds=True)
        for each in charts:
            each.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Expanding)
            each.setMinimumHeight(110)
        ports = narrow(Grid(["Port", self.sending, "to", self.receiving, self.off], wide=(1, 3)))
        self.hold(ports, self.compare, self.note, *charts, self.checks)

    def draw(self, state: State) -> None:
        """Of the channel between the two ports."""
        setup, check = state.setup, state.empty_check
        styled(
            self.compare,
            visible=bool(state.scan and state.feeds_mm is not None),
            enabled=not state.busy,
        )
        self.checks.put("\n".join(f"✓ {passed}" for passed in (setup.passed if setup else ())))
        if setup and setup.antennas:
            ports, sending = setup.antennas.ports.tolist(), state.channel[0]
            for box, port in zip((self.sending, self.receiving), state.channel, strict=True):
                with QSignalBlocker(box):
                    styled(box, minimum=min(ports), maximum=max(ports), value=port)
            self._on_port()  # if one was beyond this array's
            styled(self.off, text=f"{sending} off", checked=sending in setup.settings.ports_off)
        name, note, scanned, modelled = "S{1},{0}".format(*state.channel), "", [], []
        raw = setup.raw if setup else None
        self.matrix.setVisible(solid := bool(raw and state.view and state.view.solid))
        if raw:
            if (item := channel_of(raw.ports, state.channel)) is None:
                note = "This channel is not measured."
            else:
                scanned = raw.charts(item, name)
            if solid:
                self.matrix.put_mosaic(raw.mosaic, item)
            if not any(line.moving for line in self.band.lines):
                with QSignalBlocker(self.band):
                    styled(self.band, bounds=raw.frequencies_ghz[[0, -1]], region=raw.band_ghz)
        if check:
            note = f"The model leaves {check.unexplained:.0%} of all transmissions unexplained"
            if (item := channel_of(check.spectra.ports, state.channel)) is None:
                note += ". This channel is not measured, or is off."
            else:
                note += f", and {unexplained(check.spectra, item):.0%} of this channel."
                modelled = bode(check.spectra, item, name, "|S|, dB", "modelled")
        self.note.put(note)
        _fill([self.sizes, self.phases], modelled)
        _fill([self.spectrum, self.trace], scanned)

    def _port(self, tip: str) -> QSpinBox:
        box = narrow(QSpinBox(), tip, styleSheet="min-width: 30px; padding: 1px 0")
        box.valueChanged.connect(self._on_port)
        return box

    def _on_port(self) -> None:
        self.state.channel = self.sending.value(), self.receiving.value()


def _fill(charts: list[Chart], contents: list[Curves]) -> None:
    """Those that are left over are hidden."""
    for chart, curves in zip_longest(charts, contents):
        chart.put(curves)


def _misfits(run: KeptRun) -> Any:
    """The iterates' numbers, and their misfits over the noise floor if the data have noise.

    Each stage fits its own band of the data, so NaN parts the stages. It also stands for a misfit
    of zero, which has no place on a logarithmic axis.
    """
    misfits = [each.misfit / (each.noise_floor or 1) or np.nan for each in run.iterates]
    return np.insert([*enumerate(misfits)], run.firsts("stage"), np.nan, axis=0).T
