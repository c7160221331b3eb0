"""The mouse on the canvas: a click picks a receiver, and a drag draws the profile line."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.components import ViewerModel
from qtpy.QtWidgets import QAbstractButton

from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.dock.presenter import Presenter

_CLICK_PIXELS = 4


class Pointer:
    """Draws instead of panning while `profile` is checked."""

    def __init__(self, viewer: ViewerModel, presenter: Presenter, profile: QAbstractButton) -> None:
        self._viewer, self._presenter, self._profile = viewer, presenter, profile
        viewer.mouse_drag_callbacks.append(self._on_press)
        profile.toggled.connect(self._arm)

    def close(self) -> None:
        self._profile.setChecked(False)
        self._viewer.mouse_drag_callbacks.remove(self._on_press)

    def _arm(self, armed: bool) -> None:
        if armed:
            self._viewer.dims.ndisplay = 2
        self._viewer.scene.camera.mouse_pan = not armed

    def _on_press(self, viewer: ViewerModel, event: Any) -> Iterator[None]:
        picture, plane = self._presenter.result, Plane.of(viewer)
        if picture is None or plane.solid:
            return
        start, pressed_at = plane.flat(event.position[-3:]), np.array(event.pos)
        shift, dragged = picture.layout(plane).at_home(start), False
        yield
        while event.type == "mouse_move":
            dragged = dragged or np.abs(event.pos - pressed_at).max() > _CLICK_PIXELS
            if dragged and self._profile.isChecked():
                line = np.array([start, plane.flat(event.position[-3:])]) + shift
                self._presenter.amend(line_mm=plane.lifted(line))
            yield
        if self._profile.isChecked():
            self._profile.setChecked(False)
            if not dragged:
                self._presenter.amend(line_mm=None)
        elif not dragged and (probe := picture.probed(plane, start)) is not None:
            self._presenter.amend(probe=probe)
