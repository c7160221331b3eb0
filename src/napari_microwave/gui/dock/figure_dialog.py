"""Asks for a figure's panels and width. All else is taken from the canvas."""

from dataclasses import replace
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container
from qtpy.QtWidgets import QDialogButtonBox, QWidget

from napari_microwave.errors import Cancelled, InputError
from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.radar_picture import RadarPicture
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.dock.dialogs import Dialog
from napari_microwave.gui.work.figures import ShownFigure
from napari_microwave.io.figures import COLUMN_MM, PAGE_MM, FigureOptions
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Spectra

_Button = QDialogButtonBox.StandardButton
_TITLES = {"second": "Second run", "error-bar": "Error bar"}
_WIDTHS = {"One column": COLUMN_MM, "One and a half": 120.0, "Two columns": PAGE_MM}
_SAME_IN_MATPLOTLIB = ("inferno", "viridis", "magma", "plasma", "cividis", "gray", "turbo")


def on_show(board: Board, quantity: str = "permittivity") -> ShownFigure:
    """With every panel that can be drawn. In 3D, the slice is where the mesh is cut."""
    picture, plane = board.picture, board.plane
    if not isinstance(picture, ResultPicture | RadarPicture):
        raise InputError("No image is on show. Start a run, or choose one under Runs.")
    site, line, radar = picture.site, board.line_mm, isinstance(picture, RadarPicture)
    layer: Any = board.layers.get("Radar intensity" if radar else quantity.capitalize())
    options = FigureOptions(
        quantity=quantity,
        axes="".join(AXES[axis] for axis in plane.axes),
        slice_mm=round(plane.position_mm, 4) if site.thin is None else None,
        line_mm=None if line is None else tuple(line.ravel().tolist()),
        origin_mm=tuple(site.origin_mm.round(4).tolist()),
        array_axes="".join(AXES[axis] for axis in site.placement.axes),
    )
    if layer is not None:
        limits = tuple(float(f"{limit:.6g}") for limit in layer.contrast_limits)
        options = replace(options, limits=limits, colormap=_colours(layer))
    profiled = ("profile",) * (line is not None)
    if isinstance(picture, RadarPicture):
        return ShownFigure(picture.image, replace(options, panels=("image", *profiled)))
    frame, probe, channel = picture.frame, picture.probe, None
    run, second = frame.run, frame.earlier or frame.other
    if probe is not None and isinstance(frame.data, Spectra):
        channel = tuple(frame.data.ports[probe.item].tolist())
    elif probe is not None:
        channel = probe.item, probe.row
    present = {
        "truth": run.known or run.truth,
        "image": True,
        "second": second,
        "difference": second or run.known or run.truth,
        "error-bar": frame.error_bars,
        "mesh": True,
        "profile": profiled,
        "data": run.result.final.traces or run.result.final.spectra,
    }
    options = replace(
        options,
        panels=tuple(name for name, there in present.items() if there),
        iterate=None if frame.iterate.stopped else frame.number,
        channel=channel,
        names=None if second is None else (run.name, second.name),
    )
    return ShownFigure(run, options, second)


class FigureDialog(Dialog):
    def __init__(self, parent: QWidget, board: Board) -> None:
        self._board, picture = board, board.picture
        self.panels = {
            name: CheckBox(
                text=_TITLES.get(name, name.capitalize()),
                value=name not in ("difference", "mesh", "data"),
            )
            for name in on_show(board).options.panels or ()
        }
        quantities = [("Permittivity ε", "permittivity"), ("Conductivity σ", "conductivity")]
        self.quantity = ComboBox(label="Quantity", choices=quantities)
        widths = [(f"{name}, {mm:g} mm", mm) for name, mm in _WIDTHS.items()]
        self.width_mm = ComboBox(label="Width", choices=widths, value=PAGE_MM)
        lossy = picture is not None and "Conductivity" in picture.images()
        parts = [*self.panels.values(), *[self.quantity] * lossy, self.width_mm]
        self._form: Container[Any] = Container(widgets=parts)
        text = "The figure takes the slice, axes, colour map and limits that are on show."
        super().__init__(parent, text, self._form.native, _Button.Ok | _Button.Cancel)

    def answer(self) -> ShownFigure:
        accepted = self.exec()
        self.deleteLater()
        if not accepted:
            raise Cancelled
        panels = tuple(name for name, box in self.panels.items() if box.value)
        if not panels:
            raise InputError("A figure needs a panel. Tick one or more.")
        shown = on_show(self._board, self.quantity.value)
        options = replace(shown.options, panels=panels, width_mm=self.width_mm.value)
        return replace(shown, options=options)


def _colours(layer: Any) -> tuple[str, ...]:
    name = layer.colormap.name.removeprefix("fading ")
    if name in _SAME_IN_MATPLOTLIB and layer.gamma == 1:
        return (name,)
    rgb = np.rint(255 * layer.colormap.map(np.linspace(0, 1, 17) ** layer.gamma)[:, :3])
    return tuple("#{:02x}{:02x}{:02x}".format(*row) for row in rgb.astype(int).tolist())
