"""napari's vispy canvas, with one more image over its layers: that of the painter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Layer
from napari.utils.theme import get_theme
from qtpy.QtGui import QImage, QPainter
from vispy.scene.visuals import Image
from vispy.visuals.transforms import STTransform

from napari_microwave.gui.canvas.napari_private import Canvas
from napari_microwave.gui.canvas.painter import Painter, Projection
from napari_microwave.gui.canvas.panels import Panel


@dataclass(frozen=True, eq=False)
class Placed:
    panel: Panel
    layer: Any  # None once the user has deleted it
    shift_mm: np.ndarray  # (axis,)


class _Sheet(Image):
    """Is painted as the canvas is drawn, so it never lags behind the camera."""

    def __init__(self, paint: Callable[[], None]) -> None:
        self._paint = paint
        super().__init__(np.zeros((1, 1, 4), np.uint8), texture_format="auto", clim=(0, 255))
        self.set_gl_state("translucent", depth_test=False, cull_face=False)

    def _prepare_draw(self, view: Any) -> Any:
        self._paint()
        return super()._prepare_draw(view)


class Screen:
    def __init__(self, viewer: Any) -> None:
        self._viewer, self._canvas = viewer, Canvas(viewer)
        self.widget = self._canvas.widget
        self._placed: Sequence[Placed] = ()
        self._banner, self._held = "", False
        self.widget.setUpdateBehavior(self.widget.UpdateBehavior.PartialUpdate)  # see `hold`
        self._painted_for: object = None
        self._sheet = _Sheet(self._paint)
        self._sheet.order, self._sheet.transform = 1000, STTransform()
        self._sheet.parent = self._canvas.root

    def close(self) -> None:
        self.hold(False)
        self._sheet.parent = None

    def show(self, placed: Sequence[Placed], banner: str) -> None:
        self._placed, self._banner, self._painted_for = placed, banner, None
        self._sheet.visible = bool(placed or banner)

    def hold(self, held: bool) -> None:
        """Keeps the last picture on the screen while the layers change, one after another."""
        if held != self._held:
            self._held, draw = held, self._canvas.draw_event
            if held:
                draw.block()
            else:
                draw.unblock()
                self.widget.update()

    def projection(self, placed: Placed) -> Projection:
        """From a panel's own millimetres to the canvas's pixels."""
        matrix = self._matrix(placed.layer)

        def project(points: np.ndarray) -> np.ndarray:
            mapped = (points + placed.shift_mm) @ matrix[:3] + matrix[3]
            return mapped[..., :2] / mapped[..., 3:]

        return project

    def _matrix(self, layer: Layer) -> np.ndarray:
        """(axis | 1, x | y | depth | w)."""
        dims, view = self._viewer.dims, self._canvas.view(layer)
        basis = np.zeros((4, 4))
        basis[3, 3] = 1
        for column, axis in enumerate(dims.displayed[::-1]):
            if axis >= dims.ndim - 3:
                basis[axis - dims.ndim + 3, column] = 1
        return (view.transform * view.scene.transform).map(basis)

    def _paint(self) -> None:
        viewer = self._viewer
        shown = [each for each in self._placed if self._canvas.shows(each.layer)]
        (height, width), ratio = viewer.canvas.size, self.widget.devicePixelRatioF()
        looks = [(self._matrix(p.layer).tobytes(), *_colours(p.layer)) for p in shown]
        wanted = looks, height, width, ratio, viewer.theme
        if wanted == self._painted_for:
            return
        self._painted_for = wanted
        rows, columns = max(round(height * ratio), 1), max(round(width * ratio), 1)
        image = QImage(columns, rows, QImage.Format.Format_ARGB32_Premultiplied)
        image.setDevicePixelRatio(ratio)
        image.fill(0)
        qt_painter = QPainter(image)
        try:
            painter = Painter(qt_painter, get_theme(viewer.theme).text.as_hex(format="long"))
            for each in shown:
                view = self._canvas.view(each.layer)
                qt_painter.setClipRect(*map(round, (*view.pos, *view.size)))
                painter.panel(
                    each.panel, each.layer, self.projection(each), viewer.scene.camera.zoom
                )
            qt_painter.setClipping(False)
            if self._banner:
                painter.banner(self._banner, width)
        finally:
            qt_painter.end()
        image = image.convertToFormat(QImage.Format.Format_RGBA8888)
        bits: Any = image.constBits()
        if hasattr(bits, "setsize"):  # PyQt's pointer has no length
            bits.setsize(image.sizeInBytes())
        self._sheet.set_data(np.frombuffer(bits, np.uint8).reshape(rows, columns, 4).copy())
        self._sheet.transform.scale = 1 / ratio, 1 / ratio


def _colours(layer: Any) -> tuple[Any, ...]:
    if not hasattr(layer, "gamma"):
        return ()
    return tuple(layer.contrast_limits), layer.colormap.name, layer.gamma
