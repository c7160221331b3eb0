"""Shows one picture in a viewer, and keeps it in the current slice."""

from collections.abc import Callable

import numpy as np
from napari.components import ViewerModel
from napari.utils.theme import get_theme

from napari_microwave.gui.canvas.drawings import Lettering
from napari_microwave.gui.canvas.layers import DrawnLayers
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.canvas.setup_picture import SetupPicture

Picture = SetupPicture | ResultPicture

_OVERLAY_PIXELS = (40, 50)  # kept free for the scale bar below, and the colour bar to the right
_ROOM_TO_TURN = 0.85
_CAPTION_UNITS = 2.5


class Board:
    """Draws in short steps. `wake` asks the owner to call `step` until `settled`."""

    def __init__(self, viewer: ViewerModel, wake: Callable[[], None] = lambda: None) -> None:
        self.viewer, self.layers, self._wake = viewer, DrawnLayers(viewer), wake
        self.picture: Picture | None = None
        self._composed, self._centred = True, True
        self._plane = Plane.of(viewer)
        self._framed_for: tuple[object, ...] | None = None
        self._camera_as_left: np.ndarray | None = None
        dims = viewer.dims.events
        self._events = dims.point, dims.order, dims.ndisplay
        for event in self._events:
            event.connect(self._follow_slice)
        viewer.events.theme.connect(self._redraw)
        viewer.canvas.events.size.connect(self._redraw)

    def close(self) -> None:
        for event in self._events:
            event.disconnect(self._follow_slice)
        self.viewer.events.theme.disconnect(self._redraw)
        self.viewer.canvas.events.size.disconnect(self._redraw)

    @property
    def settled(self) -> bool:
        return self._composed and self.layers.settled and self._centred

    def show(self, picture: Picture | None) -> None:
        self.picture = picture
        self._redraw()

    def focus(self) -> None:
        """For a new subject: brings the camera and the slice to the next picture."""
        self._take_camera()
        self._centred = False
        self._wake()

    def _take_camera(self) -> None:
        self._camera_as_left = self._framed_for = None

    def step(self) -> None:
        if not self._composed:
            self._compose()
        elif not self.layers.settled:
            self.layers.draw_next()
        elif not self._centred:
            self._centre_slice()

    def settle(self) -> None:
        while not self.settled:
            self.step()

    def _centre_slice(self) -> None:
        """Moves the slice to the middle of the picture's voxels, unless it is well within them."""
        self._centred = True
        plane, dims = Plane.of(self.viewer), self.viewer.dims
        if self.picture is None or dims.ndim < 3:
            return
        voxels, first = self.picture.scene.voxels, self.picture.origin_mm[plane.normal]
        count, step = voxels.shape[plane.normal], voxels.spacing_mm[plane.normal]
        if not 0.1 < (plane.position_mm - first) / (count * step) < 0.9:
            dims.set_point(dims.ndim - 3 + plane.normal, first + count // 2 * step)

    def _redraw(self) -> None:
        self._composed = False
        self._wake()

    def _follow_slice(self) -> None:
        plane, former = Plane.of(self.viewer), self._plane
        if (plane.down, plane.across, plane.solid) != (former.down, former.across, former.solid):
            self._take_camera()
        if plane != former:
            self._plane = plane
            self._redraw()

    def _compose(self) -> None:
        self._composed = True
        if self.picture is None:
            self.layers.want({})
            return
        plane = Plane.of(self.viewer)
        ink = get_theme(self.viewer.theme).text.as_hex(format="long")
        bounds = self.picture.bounds(plane)
        self._frame(plane, bounds)
        # Captions keep their size on the screen, so they are sized for the picture as a whole.
        points = _CAPTION_UNITS * self.picture.unit(plane) * self._fitting_zoom(bounds)
        lettering = Lettering(ink, float(np.clip(round(points), 5, 11)))
        self.layers.want(self.picture.drawings(plane, lettering))

    def _fitting_zoom(self, bounds: np.ndarray) -> float:
        room = np.subtract(self.viewer.canvas.size, _OVERLAY_PIXELS).clip(1)
        return 0.97 * float(np.min(room / np.ptp(bounds, axis=0)))

    def _frame(self, plane: Plane, bounds: np.ndarray) -> None:
        """Fits a new layout to the canvas, for as long as the user leaves the camera alone."""
        camera, size = self.viewer.scene.camera, self.viewer.canvas.size
        wanted = (*bounds.ravel().round(3), *size)
        moved = self._camera_as_left is not None and not np.allclose(
            self._camera_as_left, camera.center[1:], atol=1e-3
        )
        if wanted == self._framed_for or moved:
            return
        camera.zoom = zoom = self._fitting_zoom(bounds) * (_ROOM_TO_TURN if plane.solid else 1)
        middle = bounds.mean(axis=0) + np.divide(_OVERLAY_PIXELS, 2 * zoom)
        camera.center = (plane.position_mm if plane.solid else 0.0, *middle)
        self._framed_for, self._camera_as_left = wanted, middle
