"""Paints titles, legends and notes. Words keep their size at any zoom, and are never markup."""

from collections.abc import Callable
from typing import Any

import numpy as np
from qtpy.QtCore import QLineF, QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QFont, QFontMetrics, QLinearGradient, QPainter, QPen

from napari_microwave.gui.canvas.drawings import ALARM, GUIDE, WHITE
from napari_microwave.gui.canvas.guides import ticks
from napari_microwave.gui.canvas.notes import INK, Bar, Dots, Key, Lines, Text
from napari_microwave.gui.canvas.panels import LINE_PIXELS, Panel

Projection = Callable[[np.ndarray], np.ndarray]  # (..., axis) in mm → (..., x | y) in pixels

BANNER_PIXELS = 46
_FADING_PIXELS = (1.8, 9)  # lines this far apart are gone, and at their strongest
_LONGEST_BAR_PIXELS = 150
_NEIGHBOUR_PIXELS = 10  # a title may reach so far past its panel


class Painter:
    def __init__(self, painter: QPainter, ink: str) -> None:
        self._painter, self._ink = painter, ink
        self._small, self._large = QFont(), QFont()
        self._small.setPixelSize(11)
        self._large.setPixelSize(13)
        self._taken: list[QRectF] = []  # by a panel's notes so far
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)

    def banner(self, words: str, width: float) -> None:
        painter, box = self._painter, QRectF(0, 0, width, BANNER_PIXELS)
        painter.fillRect(box, QColor(ALARM))
        font = QFont(self._large)
        font.setBold(True)
        painter.setFont(font)
        painter.setPen(QColor(WHITE))
        words = QFontMetrics(font).elidedText(words, Qt.TextElideMode.ElideRight, int(1.8 * width))
        flags = int(Qt.AlignmentFlag.AlignCenter) | int(Qt.TextFlag.TextWordWrap)
        painter.drawText(box.adjusted(8, 0, -8, 0), flags, words)

    def panel(self, panel: Panel, layer: Any, project: Projection, zoom: float) -> None:
        self._taken = []
        for note in panel.notes:
            if isinstance(note, Lines):
                self._lines(note, project, zoom)
            elif isinstance(note, Dots):
                self._dots(note, project)
            else:
                self._text(note, project)
        (x, y), (height, width) = project(panel.centre_mm), panel.size_mm * zoom
        self._painter.setFont(self._large)
        room = int(width + _NEIGHBOUR_PIXELS)
        if QFontMetrics(self._large).horizontalAdvance(panel.title) > room:
            self._painter.setFont(self._small)
        title, metrics = panel.title, self._painter.fontMetrics()
        if metrics.horizontalAdvance(title) > room:
            title = title.replace(" at ", ", ").replace(" = ", "=").removesuffix(" mm")
        title = metrics.elidedText(title, Qt.TextElideMode.ElideRight, room)
        self._write(title, x, y - height / 2 - panel.above - 3, (-1, 0), panel.accent or INK)
        self._painter.setFont(self._small)
        top = y + height / 2 + panel.below + 4
        if isinstance(panel.legend, Key):
            self._key(panel.legend, x, top)
        elif panel.legend is not None and hasattr(layer, "contrast_limits"):
            self._bar(panel.legend, layer, x, top, width)

    def _colour(self, name: str) -> QColor:
        name = self._ink if name == INK else name
        colour = QColor(name[:7])
        colour.setAlpha(int(name[7:] or "ff", 16))
        return colour

    def _box(self, words: str, x: float, y: float, side: Any) -> QRectF:
        """`side` is (down | across), each from −1 to 1: where the words stand from the point."""
        metrics = self._painter.fontMetrics()
        width, height = metrics.horizontalAdvance(words), metrics.height()
        return QRectF(x + (side[1] - 1) * width / 2, y + (side[0] - 1) * height / 2, width, height)

    def _write(self, words: str, x: float, y: float, side: Any, colour: str = INK) -> None:
        box, ascent = self._box(words, x, y, side), self._painter.fontMetrics().ascent()
        self._painter.setPen(self._colour(colour))
        self._painter.drawText(QPointF(round(box.left()), round(box.top() + ascent)), words)

    def _text(self, text: Text, project: Projection) -> None:
        at, side = project(text.at), np.array(text.side, float)
        if text.outward_of is not None:
            away = (at - project(text.outward_of))[::-1]
            side = away / max(np.abs(away).max(), 1e-9)
        self._painter.setFont(self._small)
        # Where other words stand already, these try the other side, and else wait for a zoom.
        for tried in (side, -side):
            x, y = at + text.gap * tried[::-1]
            box = self._box(text.words, x, y, tried).adjusted(-1, 2, 1, -2)
            if not any(map(box.intersects, self._taken)):
                self._taken.append(box)
                self._write(text.words, x, y, tried, text.colour)
                return

    def _lines(self, lines: Lines, project: Projection, zoom: float) -> None:
        colour, painter = self._colour(lines.colour), self._painter
        if lines.spacing_mm is not None:
            colour.setAlphaF(
                np.interp(lines.spacing_mm * zoom, _FADING_PIXELS, (0, 1)) ** 0.6 * 0.7
            )
        if colour.alpha() and len(lines.segments):
            painter.setPen(QPen(colour, lines.width))
            ends = project(lines.segments).reshape(-1, 4).tolist()
            painter.drawLines([QLineF(*line) for line in ends])

    def _dots(self, dots: Dots, project: Projection) -> None:
        self._painter.setPen(Qt.PenStyle.NoPen)
        self._painter.setBrush(self._colour(dots.colour))
        for x, y in project(dots.points).tolist():
            self._painter.drawEllipse(QPointF(x, y), dots.radius, dots.radius)

    def _key(self, key: Key, middle: float, top: float) -> None:
        metrics = self._painter.fontMetrics()
        columns = [key.entries[n : n + key.rows] for n in range(0, len(key.entries), key.rows)]
        widths = [24 + max(metrics.horizontalAdvance(words) for _, words in c) for c in columns]
        left = middle - sum(widths) / 2 + 5
        for column, width in zip(columns, widths, strict=True):
            for row, (colour, words) in enumerate(column):
                y = top + LINE_PIXELS * (row + 0.5)
                self._painter.fillRect(QRectF(left, y - 5, 10, 10), self._colour(colour))
                self._write(words, left + 14, y, (0, 1))
            left += width

    def _bar(self, bar: Bar, layer: Any, middle: float, top: float, room: float) -> None:
        painter, (low, high) = self._painter, layer.contrast_limits
        words = painter.fontMetrics().horizontalAdvance(bar.quantity) + 8
        length = float(np.clip(room - words - 16, 50, _LONGEST_BAR_PIXELS))
        left = middle + min(length + words, room) / 2 - length  # the words may stand out
        shares, ramp = np.linspace(0, 1, 33), QLinearGradient(left, 0, left + length, 0)
        for share, rgba in zip(shares, layer.colormap.map(shares**layer.gamma), strict=True):
            ramp.setColorAt(share, QColor.fromRgbF(*rgba.clip(0, 1)))
        painter.setBrush(ramp)
        painter.setPen(self._colour(GUIDE))
        painter.drawRect(QRectF(left, top + 1, length, 9))
        self._write(bar.quantity, left - 8, top + 5, (0, -1))
        for value in ticks(low, high, most=3 if length < 120 else 4):
            x = left + length * (value - low) / (high - low)
            painter.drawLine(QLineF(x, top + 10, x, top + 13))
            self._write(f"{value:.3g}", x, top + 12, (1, 0))
        if bar.mark is not None and low <= bar.mark <= high:
            x = left + length * (bar.mark - low) / (high - low)
            painter.setPen(QPen(QColor(WHITE), 2))
            painter.drawLine(QLineF(x, top, x, top + 11))
