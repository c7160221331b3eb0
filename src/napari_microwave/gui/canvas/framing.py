"""Points the camera at a layout, for as long as the user leaves the camera alone."""

import numpy as np
from napari.components import ViewerModel

from napari_microwave.gui.canvas.panels import Layout
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.solids import OBLIQUE


class Framing:
    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._camera = viewer, viewer.scene.camera
        self._as_left: np.ndarray | None = None

    def take_camera(self) -> None:
        self._as_left = None

    def directions(self, plane: Plane) -> np.ndarray:
        """(down | across, axis): the directions of the screen, in the world."""
        camera = self._camera
        if plane.solid:
            up, view = np.array(camera.up_direction), np.array(camera.view_direction)
            sign = 1 if camera.handedness == "right" else -1
            return np.array([-up, sign * np.cross(view, up)])[:, np.argsort(plane.axes)]
        signs = camera.orientation[1] == "down", camera.orientation[2] == "right"
        return plane.vector(np.diag(np.where(signs, 1.0, -1.0)))

    def frame(self, layout: Layout, home_mm: np.ndarray, plane: Plane) -> None:
        camera = self._camera
        if self._as_left is not None and not np.allclose(self._as_left, self._state(), atol=1e-3):
            return
        if self._as_left is None and self._viewer.dims.ndisplay == 3:
            view = OBLIQUE if plane.solid else np.array([-1.0, 0, 0])
            up = np.cross(view, np.cross((0, -1, 0), view))
            camera.set_view_direction(tuple(view), tuple(up / np.linalg.norm(up)))
        centre = (home_mm + layout.middle @ self.directions(plane))[plane.axes]
        camera.zoom, camera.center = layout.zoom, tuple(centre)
        self._as_left = self._state()

    def _state(self) -> np.ndarray:
        return np.array([*self._camera.center[1:], self._camera.zoom])
