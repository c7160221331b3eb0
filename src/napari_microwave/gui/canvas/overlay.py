"""Paints titles, legends and marks on one more image, over napari's layers.

Words keep their size at any zoom, and are never read as markup. This module holds all that we take
from napari's private canvas. That may change with any minor release, so pyproject.toml bounds
napari's version.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from napari.utils.theme import get_theme
from pyqtgraph.functions import mkColor, ndarray_from_qimage
from qtpy.QtCore import QLineF, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QFont, QImage, QLinearGradient, QPainter, QPen
from vispy.scene.visuals import Image
from vispy.visuals.transforms import STTransform

from napari_microwave.gui.canvas.layers import SCALE
from napari_microwave.gui.geometry import Points
from napari_microwave.gui.pictures.marks import GUIDE, LINE, WHITE, Dots, Lines, Mark, Text, ticks
from napari_microwave.gui.pictures.panels import BANNER_PIXELS, LINE_PIXELS, Bar, Key, Panel
from napari_microwave.gui.state import State

_SMALL, _LARGE = 11, 13  # pixels of the two fonts
_FADING_PIXELS = (1.8, 9)  # lines this far apart are gone, and at their strongest
_NEIGHBOUR_PIXELS = 10  # a title may reach so far past its panel


class Overlay(Image):
    """A vispy image that is painted as the canvas is drawn, so it never lags behind the camera."""

    def __init__(self, viewer: Any, state: State) -> None:
        canvas = viewer.window._qt_viewer.canvas  # keeping it would keep a closed window alive
        self._viewer, self._visuals, self._draw = viewer, canvas.layer_to_visual, canvas.events.draw
        self.widget, self._held = canvas.native, False
        self.widget.setUpdateBehavior(self.widget.UpdateBehavior.PartialUpdate)  # see `hold`
        self._state = state
        self.renew()
        super().__init__(np.zeros((1, 1, 4), np.uint8), texture_format="auto", clim=(0, 255))
        self.set_gl_state("translucent", depth_test=False, cull_face=False)
        self.order, self.transform = 1000, STTransform()
        self.parent = canvas.central_widget.parent

    def renew(self) -> None:
        """Has it painted again. No layer is touched."""
        self._painted_for: object = None
        self.widget.update()

    def hold(self, held: bool) -> None:
        """Keeps the last picture on the screen while the layers change, one after another."""
        if held != self._held:
            self._held = held
            self._draw.block() if held else self._draw.unblock()
            self.widget.update()

    def projection(self, panel: Panel) -> Callable[[np.ndarray], np.ndarray]:
        """From a panel's own millimetres to the canvas's pixels, (..., x | y)."""
        view, box = self._state.view, self._box(panel)
        matrix = (box.transform * box.scene.transform).map(np.eye(4))  # homogeneous
        axes = view.axes[::-1][: self._viewer.dims.ndisplay]  # as vispy takes them

        def project(points: Points) -> np.ndarray:
            seen = (view.lifted(points) + panel.shift_mm)[..., axes]
            mapped = seen @ matrix[: len(axes)] + matrix[3]
            return mapped[..., :2] / mapped[..., 3:]

        return project

    def _box(self, panel: Panel) -> Any:
        """The vispy ViewBox that a panel's layer is drawn in."""
        return self._visuals[panel.layer].node.parent.parent

    def _prepare_draw(self, view: Any) -> Any:
        """vispy calls this for each frame. The image is painted anew only if it would differ."""
        viewer, ratio = self._viewer, self.widget.devicePixelRatioF()
        shown = [
            each
            for each in self._state.panels
            if each.layer in self._visuals and each.layer.visible
        ]
        looks = [self.projection(each)(np.eye(4, 3)).tolist() for each in shown]
        looks += [getattr(each.layer, name, None) for each in shown for name in SCALE]
        if (wanted := (looks, viewer.canvas.size, ratio, viewer.theme)) != self._painted_for:
            self._painted_for = wanted
            self.set_data(self._painted(shown, ratio))
            self.transform.scale = 1 / ratio, 1 / ratio
        return super()._prepare_draw(view)

    def _painted(self, panels: list[Panel], ratio: float) -> np.ndarray:
        """(row, column, rgba), with `ratio` of the device's pixels to each of Qt's."""
        viewer, ends = self._viewer, np.reshape(self._state.line, (-1, 2, 3))
        line = Lines(ends, LINE, 2), Dots(ends[:, 0], LINE, 3)  # the profile's
        rows, columns = (max(round(size * ratio), 1) for size in viewer.canvas.size)
        image = QImage(columns, rows, QImage.Format.Format_ARGB32_Premultiplied)
        image.setDevicePixelRatio(ratio)
        image.fill(0)
        ink = get_theme(viewer.theme).text.as_hex(format="long")
        with Painter(image, ink, viewer.scene.camera.zoom) as painter:
            for panel in panels:
                box = self._box(panel)
                painter.setClipRect(*map(round, (*box.pos, *box.size)))
                painter.panel(panel, self.projection(panel), line if panel.volume else ())
            painter.setClipping(False)
            if banner := self._state.banner:
                painter.banner(banner, viewer.canvas.size[1])
        image = image.convertToFormat(QImage.Format.Format_RGBA8888)
        return ndarray_from_qimage(image).copy()


class Painter(QPainter):
    """Paints panels' words and marks. `ink` is the theme's text colour, and `zoom` pixels a mm."""

    def __init__(self, image: QImage, ink: str, zoom: float) -> None:
        super().__init__(image)
        self._ink, self._zoom = ink, zoom
        self.setRenderHint(QPainter.RenderHint.Antialiasing)

    def banner(self, words: str, width: float) -> None:
        """A red warning of up to two lines, across the top."""
        box = QRectF(0, 0, width, BANNER_PIXELS)
        self.fillRect(box, QColor("#c62828"))
        self._use_font(_LARGE, bold=True)
        self.setPen(QColor(WHITE))
        flags = int(Qt.AlignmentFlag.AlignCenter) | int(Qt.TextFlag.TextWordWrap)
        self.drawText(box.adjusted(8, 0, -8, 0), flags, self._elided(words, 1.8 * width))

    def panel(self, panel: Panel, project: Any, more: Sequence[Mark] = ()) -> None:
        """Its marks and `more`, its legend and its title. `project` leads from mm to pixels."""
        self._use_font(_SMALL)
        self._taken: list[QRectF] = []
        for mark in (*panel.marks, *more):
            if isinstance(mark, Lines):
                self._lines(mark, project(mark.segments))
            elif isinstance(mark, Dots):
                self._dots(mark, project(mark.points))
            else:
                self._text(mark, project)
        (x, y), (height, width) = project(panel.centre_mm), panel.size_mm * self._zoom
        top = y + height / 2 + panel.below + 4
        if isinstance(panel.legend, Key):
            self._key(panel.legend, x, top)
        elif panel.legend is not None:
            self._bar(panel.legend, panel.layer, x, top, width)
        # A long title is set smaller, then in fewer letters, and only then cut short.
        title, room = panel.title, width + _NEIGHBOUR_PIXELS
        self._use_font(_LARGE)
        if self._width(title) > room:
            self._use_font(_SMALL)
        if self._width(title) > room:
            title = title.replace(" at ", ", ").replace(" = ", "=").removesuffix(" mm")
        title_y = y - height / 2 - panel.above - 3
        self._write(self._elided(title, room), x, title_y, (-1, 0), panel.accent)

    def _use_font(self, pixels: int, bold: bool = False) -> None:
        font = QFont()
        font.setPixelSize(pixels)
        font.setBold(bold)
        self.setFont(font)

    def _width(self, words: str) -> int:
        return self.fontMetrics().horizontalAdvance(words)

    def _elided(self, words: str, room: float) -> str:
        return self.fontMetrics().elidedText(words, Qt.TextElideMode.ElideRight, int(room))

    def _box(self, words: str, x: float, y: float, side: Any) -> QRectF:
        """`side` is (down | across), each from −1 to 1: where the words stand from the point."""
        width, height = self._width(words), self.fontMetrics().height()
        return QRectF(x + (side[1] - 1) * width / 2, y + (side[0] - 1) * height / 2, width, height)

    def _write(self, words: str, x: float, y: float, side: Any, colour: str = "") -> None:
        box = self._box(words, x, y, side)
        self.setPen(mkColor(colour or self._ink))
        self.drawText(round(box.left()), round(box.top() + self.fontMetrics().ascent()), words)

    def _text(self, text: Text, project: Any) -> None:
        """Where other words stand already, these try the other side, and else wait for a zoom."""
        at, side = project(text.at), np.array(text.side)
        if text.outward_of is not None:
            away = (at - project(text.outward_of))[::-1]
            side = away / max(np.abs(away).max(), 1e-9)
        for tried in (side, -side):
            x, y = at + text.gap * tried[::-1]
            box = self._box(text.words, x, y, tried).adjusted(-1, 2, 1, -2)
            if not any(map(box.intersects, self._taken)):
                self._taken.append(box)
                self._write(text.words, x, y, tried, text.colour)
                return

    def _lines(self, lines: Lines, pixels: np.ndarray) -> None:
        colour = mkColor(lines.colour)
        if lines.spacing_mm is not None:
            strength = np.interp(lines.spacing_mm * self._zoom, _FADING_PIXELS, (0, 1))
            colour.setAlphaF(0.7 * strength**0.6)
        if colour.alpha() and len(pixels):
            self.setPen(QPen(colour, lines.width))
            self.drawLines([QLineF(*line) for line in pixels.reshape(-1, 4).tolist()])

    def _dots(self, dots: Dots, pixels: np.ndarray) -> None:
        self.setPen(Qt.PenStyle.NoPen)
        self.setBrush(mkColor(dots.colour))
        for x, y in pixels.reshape(-1, 2).tolist():
            self.drawEllipse(QPointF(x, y), dots.radius, dots.radius)

    def _key(self, key: Key, middle: float, top: float) -> None:
        columns = [key.entries[n : n + key.rows] for n in range(0, len(key.entries), key.rows)]
        widths = [24 + max(self._width(words) for _, words in column) for column in columns]
        left = middle - sum(widths) / 2 + 5
        for column, width in zip(columns, widths, strict=True):
            for row, (colour, words) in enumerate(column):
                y = top + LINE_PIXELS * (row + 0.5)
                self.fillRect(QRectF(left, y - 5, 10, 10), mkColor(colour))
                self._write(words, left + 14, y, (0, 1))
            left += width

    def _bar(self, bar: Bar, layer: Any, middle: float, top: float, room: float) -> None:
        (low, high), words = layer.contrast_limits, self._width(bar.quantity) + 8
        length = float(np.clip(room - words - 16, 50, 150))
        left = middle + min(length + words, room) / 2 - length  # the words may stand out
        shares, ramp = np.linspace(0, 1, 33), QLinearGradient(left, 0, left + length, 0)
        for share, rgba in zip(shares, layer.colormap.map(shares**layer.gamma), strict=True):
            ramp.setColorAt(share, QColor.fromRgbF(*rgba.clip(0, 1)))
        self.setBrush(ramp)
        self.setPen(QColor(GUIDE))
        self.drawRect(QRectF(left, top + 1, length, 9))
        self._write(bar.quantity, left - 8, top + 5, (0, -1))
        for value in ticks(low, high, 3 if length < 120 else 4):
            x = left + length * (value - low) / (high - low)
            self.drawLine(QLineF(x, top + 10, x, top + 13))
            self._write(f"{value:.3g}", x, top + 12, (1, 0))
        if bar.mark is not None and low <= bar.mark <= high:
            x = left + length * (bar.mark - low) / (high - low)
            self.fillRect(QRectF(x - 1, top - 1, 2, 13), QColor(WHITE))
