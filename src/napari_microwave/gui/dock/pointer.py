"""The mouse on the canvas: a click picks a channel or a port, and a drag draws the profile."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QAbstractButton

from napari_microwave.gui.canvas.guides import shown_at
from napari_microwave.gui.canvas.mosaic_panel import DATA, pixel_at
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.canvas.screen import Placed
from napari_microwave.gui.canvas.setup_picture import SUBJECT, SetupPicture
from napari_microwave.gui.dock.presenter import Presenter
from napari_microwave.gui.dock.profile import Profile

_CLICK_PIXELS, _ANTENNA_PIXELS = 4, 8


class Pointer(QObject):
    """Draws instead of panning while `profile` is checked."""

    probed = Signal()
    channel_clicked = Signal(int)  # its place in the scan
    pointed = Signal(object)  # a place in the image, or None for a click beside it
    port_clicked = Signal(int)

    def __init__(
        self, viewer: ViewerModel, presenter: Presenter, profile: Profile, spread: QAbstractButton
    ) -> None:
        super().__init__()
        self._viewer, self._presenter, self._profile = viewer, presenter, profile.draw
        self._spread = spread
        spread.toggled.connect(self._arm)
        self._set_line = profile.set_line
        viewer.mouse_drag_callbacks.append(self._on_press)
        profile.draw.toggled.connect(self._arm)

    def close(self) -> None:
        self._profile.setChecked(False)
        self._spread.setChecked(False)
        self._viewer.mouse_drag_callbacks.remove(self._on_press)

    def _arm(self, armed: bool) -> None:
        if armed:
            self._viewer.dims.ndisplay = 2
            if (layer := self._viewer.layers.selection.active) is not None:
                layer.mode = "pan_zoom"  # a brush would paint along the line
        self._viewer.scene.camera.mouse_pan = not armed

    def _on_press(self, viewer: ViewerModel, event: Any) -> Iterator[None]:
        board, pressed_at, dragged = self._presenter.board, np.array(event.pos), False
        plane, start = board.plane, self._world(event)
        under = None if plane.solid else self._panel_at(plane, start)
        yield
        while event.type == "mouse_move":
            dragged = dragged or np.abs(event.pos - pressed_at).max() > _CLICK_PIXELS
            if dragged and under is not None and self._profile.isChecked():
                line = plane.flat([start, self._world(event)] - under.shift_mm)
                self._set_line(plane.lifted(line), under.panel.role)
            yield
        picture = board.picture
        if self._profile.isChecked():
            self._profile.setChecked(False)
            if not dragged:
                self._set_line(None, "")
        elif self._spread.isChecked():
            self._spread.setChecked(False)
            image = under if under and under.panel.role in board.tiles() else None
            self.pointed.emit(image and plane.lifted(plane.flat(start - image.shift_mm)))
        elif dragged:
            return
        elif under is not None and under.panel.role == DATA:
            self._click_data(pixel_at(under.panel, plane, plane.flat(start - under.shift_mm)))
        elif isinstance(picture, SetupPicture):
            self._click_antenna(picture, pressed_at)

    def _click_data(self, pixel: np.ndarray) -> None:
        picture = self._presenter.board.picture
        if isinstance(picture, SetupPicture) and (sweep := picture.sweep) is not None:
            if found := sweep.mosaic.item_at(sweep.items, pixel):
                self.channel_clicked.emit(found[0])
        elif isinstance(picture, ResultPicture) and picture.data and (mosaic := picture.mosaic()):
            found = mosaic.item_at(picture.data.items, pixel)
            if found is not None:
                self._presenter.probe(*found)
                self.probed.emit()

    def _world(self, event: Any) -> np.ndarray:
        return np.pad(np.array(event.position, float), (3, 0))[-3:]

    def _panel_at(self, plane: Plane, point: np.ndarray) -> Placed | None:
        viewer, cursor = self._viewer, self._viewer.cursor
        for placed in self._presenter.board.placed.values():
            away = np.abs(plane.flat(point - placed.shift_mm - placed.panel.centre_mm))
            if placed.layer in viewer.layers and (away <= placed.panel.size_mm / 2).all():
                cell = viewer.canvas.grid.position(viewer.layers.index(placed.layer), viewer.layers)
                if cell == (cursor.viewbox or (0, 0)):
                    return placed
        return None

    def _click_antenna(self, picture: SetupPicture, pixel: np.ndarray) -> None:
        board, antennas = self._presenter.board, picture.preview.antennas
        placed, active = board.placed.get(SUBJECT), self._viewer.layers.selection.active
        painting = active is not None and active.mode != "pan_zoom"
        if antennas is None or board.screen is None or placed is None or painting:
            return
        if placed.layer in self._viewer.layers and placed.layer.visible:
            marks = board.screen.projection(placed)(
                shown_at(antennas, board.plane, picture.marked_mm)
            )
            distances = np.linalg.norm(marks - pixel, axis=1)
            if distances.min() <= _ANTENNA_PIXELS:
                self.port_clicked.emit(int(antennas.ports[distances.argmin()]))
