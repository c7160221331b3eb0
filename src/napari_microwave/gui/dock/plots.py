"""The misfit and one receiver's traces, with axes."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg
from napari.utils.colormaps import ensure_colormap
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Qt, Signal
from qtpy.QtGui import QFont
from qtpy.QtWidgets import QWidget

from napari_microwave.gui.canvas.data_panels import Curve, Curves, Mosaic
from napari_microwave.gui.canvas.drawings import FOUND, GUIDE, LEVELS, REFERENCE
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.dock.labels import Note, stacked
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.inversion.iterates import Iterate

_TITLE_PIXELS = 16
_DECADE = 10  # a narrower range would leave a logarithmic axis without numbers
_HINT = "The misfit and the receiver traces appear here during a run."


def misfit_curves(iterates: Sequence[Iterate]) -> dict[str, Curve]:
    """Against the iterate's number, and in units of the noise floor if the data have noise.

    Each stage fits its own band of the data, so NaN parts the stages.
    """
    stages = np.array([iterate.stage for iterate in iterates])
    breaks = np.flatnonzero(np.diff(stages)) + 1
    numbers = np.insert(np.arange(len(iterates), dtype=float), breaks, np.nan)

    misfits = np.array([iterate.misfit / (iterate.noise_floor or 1) for iterate in iterates])
    misfits[misfits <= 0] = np.nan  # no logarithmic axis has a place for it
    curves = {"misfit": (numbers, np.insert(misfits, breaks, np.nan), FOUND)}
    if iterates[0].noise_floor:
        curves["noise floor"] = (numbers[[0, -1]], np.ones(2), GUIDE)
    return curves


class Chart(pg.PlotWidget):
    def __init__(self, bottom: str, left: str, explanation: str) -> None:
        super().__init__()
        self.lines: dict[str, pg.PlotDataItem] = {}
        self._titles = {"bottom": bottom, "left": left}
        self._ink, self._title = "gray", ""
        self.setToolTip(explanation)
        self.setMinimumHeight(60)
        self.setMenuEnabled(False)
        font = QFont()
        font.setPointSize(7)
        for side in self._titles:
            self.getAxis(side).setStyle(tickFont=font, maxTextLevel=1)
            self.getAxis(side).enableAutoSIPrefix(False)
        self.getAxis("left").setWidth(46)
        self.getAxis("bottom").setHeight(30)  # or its title stands nearer to the next chart
        self.plotItem.layout.setContentsMargins(1, 1, 1, 4)

    def sizeHint(self) -> QSize:
        return QSize(200, 110)

    def apply_theme(self, name: str) -> None:
        theme = get_theme(name)
        self._ink = theme.text.as_hex(format="long")
        self.setBackground(theme.background.as_hex(format="long"))
        self._label_axes()

    def draw_curves(self, curves: Curves) -> None:
        if (titles := {"bottom": curves.bottom, "left": curves.left}) != self._titles:
            self._titles = titles
            self._label_axes()
        self.draw(curves.lines, curves.title)

    def _label_axes(self) -> None:
        for side, title in self._titles.items():
            self.getAxis(side).setTextPen(self._ink)
            self.setLabel(side, title, color=self._ink, **{"font-size": "8pt"})

    def draw(self, curves: Mapping[str, Curve], title: str = "") -> None:
        if list(curves) != list(self.lines) or title != self._title:
            self.clear()
            self._title = title
            self.lines = {name: self.plot(connect="finite") for name in curves}
            key = (
                f'<span style="color:{colour}">{html.escape(name)}</span>'
                for name, (*_, colour) in curves.items()
            )
            self.setTitle(" &nbsp; ".join([html.escape(title), *key]), size="8pt")
            self.plotItem.titleLabel.setMinimumWidth(0)  # a long one would push the plot aside
            self.plotItem.titleLabel.setMaximumHeight(_TITLE_PIXELS)
            self.plotItem.layout.setRowFixedHeight(0, _TITLE_PIXELS)
        for name, (x, y, colour) in curves.items():
            self.lines[name].setData(x, y, pen=colour)


class MosaicChart(Chart):
    """The data's panel, for 3D, where the canvas has no place for a flat picture."""

    clicked = Signal(int, int)  # a receiver or a channel, and the row

    def __init__(self) -> None:
        super().__init__("", "", "Click a receiver or a channel.")
        self._shown: tuple[Mosaic, np.ndarray] | None = None
        self.image, self._mark = pg.ImageItem(axisOrder="row-major"), pg.ScatterPlotItem()
        for item in (self.image, self._mark):
            self.getViewBox().addItem(item)
        self.invertY()
        self.setMouseEnabled(False, False)
        self.scene().sigMouseClicked.connect(self._on_click)
        self.hide()

    def draw_mosaic(self, mosaic: Mosaic, items: np.ndarray, item: int, row: int = 0) -> None:
        self._shown = mosaic, items
        colours = 255 * ensure_colormap(mosaic.colours).map(np.linspace(0, 1, 256))
        self.image.setImage(mosaic.joined(), levels=mosaic.limits, lut=colours.astype(np.uint8))
        sides = ("left", mosaic.rows), ("bottom", mosaic.columns)
        for (side, names), pitch, size in zip(sides, mosaic.pitch, items.shape, strict=True):
            self.getAxis(side).setTicks([[(n * pitch + size / 2, s) for n, s in enumerate(names)]])
            self.getAxis(side).showLabel(False)
        self.showAxis("left", any(mosaic.rows))
        marked = np.argwhere(items == item)[:1] + 0.5 + mosaic.pitch * (row, 0)
        self._mark.setData(pos=marked[:, ::-1], symbol="s", size=7, pen="k", brush="w")
        self.draw({}, mosaic.title)

    def _on_click(self, event: Any) -> None:
        point = self.getViewBox().mapSceneToView(event.scenePos())
        pixel = np.floor([point.y(), point.x()]).astype(int)
        if self._shown and (found := self._shown[0].item_at(self._shown[1], pixel)):
            self.clicked.emit(*found)


class Plots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.misfit = Chart(
            "iterate", "misfit", "In units of the noise floor, if there is noise. A curve a stage."
        )
        self.traces = Chart(
            "time, ns", "E, V/m", "Click a receiver or a channel in the data panels."
        )
        self.phases = Chart("frequency, GHz", "phase, °", "The phase of the same channel.")
        self.mosaic = MosaicChart()
        self.charts = self.misfit, self.mosaic, self.traces, self.phases
        self._hint = Note()
        self._hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._hint.setMargin(12)
        stacked(self, self._hint, *self.charts, spacing=0)
        self.show_hint(True)

    def show_hint(self, wanted: bool) -> None:
        """In place of the charts, while no run is on show."""
        self._hint.say(_HINT if wanted else "")
        self.misfit.setVisible(not wanted)
        if wanted:
            for chart in self.charts:
                chart.hide()

    def draw_history(self, run: KeptRun, other: KeptRun | None) -> None:
        curves = misfit_curves(run.iterates)
        if other is not None:
            curves[other.name] = (*misfit_curves(other.iterates)["misfit"][:2], REFERENCE)
        values = np.concatenate([y for _, y, _ in curves.values()])
        values = values[np.isfinite(values)]
        logarithmic = bool(len(values) and values.max() > _DECADE * values.min())
        self.misfit.setLogMode(y=logarithmic)
        # pyqtgraph would number every step within a decade, one over the other.
        decades = [[(power, f"{10.0**power:g}") for power in range(-20, 20)]]
        self.misfit.getAxis("left").setTicks(decades if logarithmic else None)
        levels = np.array([iterate.level for iterate in run.iterates])
        if len(values) and levels[-1]:
            # An upright line for each refinement.
            at = np.repeat(np.flatnonzero(np.diff(levels)) + 0.5, 3)
            heights = np.resize([values.min(), values.max(), np.nan], len(at))
            curves["refined"] = at, heights, LEVELS[1]
        left = "misfit / floor" if run.iterates[0].noise_floor else "misfit"
        self.misfit.draw_curves(Curves("iterate", left, curves))

    def draw_probes(self, picture: ResultPicture, solid: bool) -> None:
        frame, panel, probe = picture.frame, picture.data, picture.probe
        wanted = panel.charts(frame.data, probe) if panel and probe and frame.data else []
        for number, chart in enumerate((self.traces, self.phases)):
            chart.setVisible(number < len(wanted))
            if number < len(wanted):
                chart.draw_curves(wanted[number])
        mosaic = picture.mosaic() if solid else None
        self.mosaic.setVisible(mosaic is not None)
        if mosaic and panel and probe:
            self.phases.hide()  # there is no room for four
            self.mosaic.draw_mosaic(mosaic, panel.items, probe.item, probe.row)
