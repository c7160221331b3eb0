"""The misfit, one receiver's traces and the profile, with axes."""

import html
from collections.abc import Mapping

import numpy as np
import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QFont
from qtpy.QtWidgets import QVBoxLayout, QWidget

from napari_microwave.gui.canvas.cuts import profile
from napari_microwave.gui.canvas.drawings import FOUND, REFERENCE
from napari_microwave.gui.canvas.panels import Curve, misfit_curves
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.dock.labels import Note
from napari_microwave.gui.work.kept_runs import KeptRun

_DECADE = 10  # a narrower range would leave a logarithmic axis without numbers
_HINT = "The misfit and the receiver traces appear here during a run."


class Chart(pg.PlotWidget):
    def __init__(self, bottom: str, left: str, explanation: str) -> None:
        super().__init__()
        self.lines: dict[str, pg.PlotDataItem] = {}
        self._titles = {"bottom": bottom, "left": left}
        self._ink = "gray"
        self.setToolTip(explanation)
        self.setMinimumHeight(90)
        self.setMenuEnabled(False)
        font = QFont()
        font.setPointSize(7)
        for side in self._titles:
            self.getAxis(side).setStyle(tickFont=font, maxTextLevel=1)
            self.getAxis(side).enableAutoSIPrefix(False)
        self.getAxis("left").setWidth(46)

    def sizeHint(self) -> QSize:
        return QSize(200, 140)

    def apply_theme(self, name: str) -> None:
        theme = get_theme(name)
        self._ink = theme.text.as_hex(format="long")
        self.setBackground(theme.background.as_hex(format="long"))
        for side, title in self._titles.items():
            self.getAxis(side).setTextPen(self._ink)
            self.setLabel(side, title, color=self._ink, **{"font-size": "8pt"})

    def draw(self, curves: Mapping[str, Curve]) -> None:
        if list(curves) != list(self.lines):
            self.clear()
            self.lines = {name: self.plot(connect="finite") for name in curves}
            key = (
                f'<span style="color:{colour}">{html.escape(name)}</span>'
                for name, (*_, colour) in curves.items()
            )
            self.setTitle(" &nbsp; ".join(key), size="8pt")
        for name, (x, y, colour) in curves.items():
            self.lines[name].setData(x, y, pen=colour)


class Plots(QWidget):
    def __init__(self) -> None:
        super().__init__()
        self.misfit = Chart(
            "iterate", "misfit", "In units of the noise floor, if there is noise. A curve a stage."
        )
        self.traces = Chart(
            "time, ns", "E, V/m", "Click a receiver in the data panels to see its traces."
        )
        self.profile = Chart("distance, mm", "ε/ε₀", "The permittivity along the green line.")
        self.charts = self.misfit, self.traces, self.profile
        self._hint = Note()
        self._hint.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self._hint.setMargin(12)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 0, 0, 0)
        column.setSpacing(0)
        for part in (self._hint, *self.charts):
            column.addWidget(part)
        self.show_hint(True)

    def show_hint(self, wanted: bool) -> None:
        """In place of the charts, while no run is on show."""
        self._hint.say(_HINT if wanted else "")
        self.misfit.setVisible(not wanted)
        if wanted:
            self.traces.hide()
            self.profile.hide()

    def draw_history(self, run: KeptRun, other: KeptRun | None) -> None:
        curves = misfit_curves(run.iterates)
        if other is not None:
            curves[other.name] = (*misfit_curves(other.iterates)["misfit"][:2], REFERENCE)
        values = np.concatenate([y for _, y, _ in curves.values()])
        values = values[np.isfinite(values)]
        self.misfit.setLogMode(y=bool(len(values) and values.max() > _DECADE * values.min()))
        self.misfit.draw(curves)

    def draw_probes(self, picture: ResultPicture) -> None:
        frame, face, probe = picture.frame, picture.face, picture.probe
        if face is not None and probe is not None and frame.run.traces is not None:
            self.traces.draw(face.curves(frame.run.traces, probe.receiver, probe.component))
        self.traces.setVisible(probe is not None)
        self.profile.setVisible(picture.line_mm is not None)
        if picture.line_mm is not None:
            images = (frame.reference, REFERENCE), (frame.found, FOUND)
            self.profile.draw(
                {
                    image.name: (*profile(frame, image.permittivity, picture.line_mm), colour)
                    for image, colour in images
                    if image is not None
                }
            )
