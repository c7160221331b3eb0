"""Draws the state's picture in the slice on show, and points the camera at it."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels

from napari_microwave.gui.canvas.layers import DrawnLayers, Steps
from napari_microwave.gui.canvas.overlay import Overlay
from napari_microwave.gui.geometry import OBLIQUE, Viewpoint
from napari_microwave.gui.inputs import PHANTOM, is_ours
from napari_microwave.gui.pictures.panels import Look, Panel, Picture, arranged
from napari_microwave.gui.state import Loop, State


class Canvas:
    """A view of the state. It draws in short steps, while the last whole picture stays on screen.

    New iterates keep the user's slice and camera. Another subject brings the slices to its point
    of interest. What has been drawn goes back into the state, as `view` and `panels`.
    """

    def __init__(self, viewer: ViewerModel, loop: Loop) -> None:
        self._viewer, self._loop, self._state = viewer, loop, loop.state
        self.layers = DrawnLayers(viewer)
        self.overlay: Any = Overlay(viewer, loop.state) if hasattr(viewer, "window") else None
        self.outdated = False  # a drawing is due, and has not begun
        self.untidy = False  # a closed run has left layers behind
        self._drawing = False
        self._last: Any = None  # the last picture
        self._subject: object = None
        self._shown: object = None  # which of the user's layers was last put on show
        self._point = np.zeros(3)  # where the user has put the slice along each axis
        self._orientation, self._turning = self._seen(), False
        self._camera_left: Any = None  # as we left it; None if it is ours to set
        dims, camera = viewer.dims.events, viewer.scene.camera.events
        loop.follow(
            self.redraw, "layer", "setup", "radar", "result", *(f.name for f in fields(Look))
        )
        loop.follow(self._name_tissues, "setup")
        loop.listen(self._name_tissues, dims.ndisplay, position="first")
        loop.listen(self._on_dims, dims.point, dims.order, dims.ndisplay)
        loop.listen(self.redraw, viewer.canvas.events.size)
        loop.listen(
            self._home, viewer.canvas.grid.events, viewer.events.reset_view, camera.orientation
        )
        loop.listen(lambda: loop.soon(self._on_turn), camera.angles)
        loop.listen(self.layers.release_copy, viewer.layers.events.inserted)
        if self.overlay:
            loop.follow(self.overlay.renew, "line")
            loop.listen(self.overlay.renew, self._state.events.panels)
            loop.closing.callback(setattr, self.overlay, "parent", None)
            loop.closing.callback(self.overlay.hold, False)

    def redraw(self) -> None:
        """Asks for one more drawing."""
        if not self.outdated:
            self.outdated = True
            self._loop.gradually(self._draw())

    def turn_to(self, normal: int, position_mm: float) -> None:
        """Shows the slice across an axis."""
        self._face(normal)
        self._point[normal] = position_mm
        self.redraw()

    def select_image(self) -> None:
        """Makes the found ε napari's active layer."""
        self._viewer.layers.selection.active = self.layers.get("Permittivity")

    def _seen(self) -> tuple[list[int], bool]:
        """The last three axes as (normal, down, across), and whether napari is in 3D."""
        dims = self._viewer.dims
        axes = [axis - dims.ndim + 3 for axis in dims.order if axis >= dims.ndim - 3]
        return axes if len(axes) == 3 else [0, 1, 2], dims.ndisplay == 3

    def _face(self, normal: int) -> None:
        dims = self._viewer.dims
        if normal != self._seen()[0][0]:
            dims.ndim = max(dims.ndim, 3)  # the first layer may be yet to come
            *extra, x, y, z = range(dims.ndim)
            dims.order = *extra, *sorted((x, y, z), key=lambda axis: axis != x + normal)

    def _home(self) -> None:
        self._camera_left = None
        self.redraw()

    def _on_dims(self) -> None:
        """napari moves its sliders too, as layers come and go and as the view turns."""
        dims, normal = self._viewer.dims, self._seen()[0][0]
        by_user = dims.ndim >= 3 and not (self._loop.stepping or self._turning)
        if self._seen() != self._orientation:
            self._orientation, self._turning = self._seen(), True
            self._home()
        elif by_user and self._point[normal] != dims.point[normal - 3]:
            self.turn_to(normal, dims.point[normal - 3])
        if self.outdated and self.overlay and self._state.panels:
            self.overlay.hold(True)  # napari has just sliced the flat layers away

    def _on_turn(self) -> None:
        """The panels follow the camera, so that in 3D each turns about its own centre."""
        view, panels = self._state.view, [*self._state.panels]
        if view and view.solid and panels[1:] and not (self.outdated or self._drawing):
            self._frame(panels, view)

    def _draw(self) -> Steps:
        self._drawing = True
        if self.overlay:
            self.overlay.hold(True)
        try:
            yield from self._steps(replace(self._state))
        finally:
            self._drawing = False
            if self.overlay:
                self.overlay.hold(False)

    def _steps(self, state: State) -> Steps:
        """`state` is a copy, which stays as it is between the steps."""
        picture, dims, view, panels = state.picture, self._viewer.dims, None, []
        try:
            if picture:
                self._focus(picture, state)
        finally:
            self.outdated = False
        axes, solid = self._seen()
        if picture:
            view = Viewpoint(picture.transform, axes, float(self._point[axes[0]]), solid)
            for panel in picture.panels(view, state):
                panels.append(panel)
                yield
        if self._seen() != (axes, solid):
            return
        self._state.banner = picture.banner if picture else ""
        self._show_input(state)
        yield
        if view:
            self._shift(panels, view)
        yield from self.layers.draw(panels, view)
        if state.result and self._viewer.layers.selection.active in (state.layer, None):
            self.select_image()
        if self.untidy and (state.setup or not state.layer):
            self.untidy = False
            yield from self.layers.remove_unused()
        if view:
            self._frame(panels, view)
            if dims.ndim >= 3:
                dims.set_point(range(dims.ndim - 3, dims.ndim), self._point.tolist())
        self._turning &= self.outdated
        volumes = picture.volumes(state) if picture else ()
        self._state.update(view=view, panels=tuple(panels), volumes=tuple(volumes))

    def _focus(self, picture: Picture, state: State) -> None:
        """Most phantoms read best across z, and a 2D scene has no other side.

        Another layer, breast or crop is a new subject. A ring's other slice is not: the user may
        turn to any, and is brought to one that the settings name.
        """
        transform, thin = picture.transform, picture.transform.thin
        last, self._last = self._last, picture
        if (subject := (picture.subject, state.wave is None)) != self._subject:
            self._subject = subject
            self.layers.begin_anew()
        moved = last and thin is None and (last.transform.box_mm != transform.box_mm).any()
        if moved or not last or last.layer != picture.layer:
            self._point, self._camera_left = np.array(picture.interest_mm, float), None
            self._face(2)
        named = picture is not last and state.typed["slice_index"] is not None
        if thin is not None and (named or picture.crop_mm is None):
            self._face(thin)
            if picture.crop_mm is not None:
                self._point[thin] = transform.origin_mm[thin]

    def _show_input(self, state: State) -> None:
        """The chosen layer gives way to an image, and our other layers give way to it."""
        layers = self._viewer.layers
        shown = None if state.result or state.radar else state.layer
        if state.setup:
            self.layers.keep_above(state.layer)
        if (shown, state.layer) != self._shown:
            self._shown = shown, state.layer
            for layer in layers:
                if layer is state.layer or is_ours(layer):
                    layer.visible = layer is shown
            if shown in layers:
                layers.selection.active = shown

    def _name_tissues(self) -> None:
        """In 2D only: in 3D napari fails on a label's features until the pointer has moved."""
        setup, flat = self._state.setup, self._viewer.dims.ndisplay == 2
        for layer in self._viewer.layers:
            if isinstance(layer, Labels) and PHANTOM in layer.metadata:
                layer.features = setup.features if setup and layer is setup.layer and flat else {}

    def _shift(self, panels: list[Panel], view: Viewpoint) -> tuple[np.ndarray, float]:
        """Gives each panel its shift. Returns the centre and the zoom that show them all."""
        canvas, camera, cells = self._viewer.canvas, self._viewer.scene.camera, panels
        room = np.divide(canvas.size, canvas.grid.actual_shape(self._viewer.layers))
        if canvas.grid.enabled:  # it gives each layer a room of its own
            cells = [replace(panel, cell=(0, 0), span=(1, 1)) for panel in panels]
        offsets, centre, zoom = arranged(cells, room, bool(self._state.banner))
        # The directions down and across the screen, in the viewer.
        if view.solid:
            up = np.array(camera.up_direction)
            sign = 1 if camera.handedness == "right" else -1
            across = sign * np.cross(camera.view_direction, up)
            directions = np.array([-up, across])[:, np.argsort(view.axes)]
        else:
            plain = camera.orientation[1] == "down", camera.orientation[2] == "right"
            directions = view.vector(np.diag(np.where(plain, 1, -1)))
        home = panels[0].centre_mm
        for panel, offset in zip(panels, offsets, strict=True):
            panel.shift_mm = home - panel.centre_mm + offset @ directions
        return (home + centre @ directions)[view.axes], zoom

    def _frame(self, panels: list[Panel], view: Viewpoint) -> None:
        """Lays the panels out, and aims the camera for as long as the user leaves it alone."""
        camera, left = self._viewer.scene.camera, self._camera_left
        if left is None and self._viewer.dims.ndisplay == 3:
            camera.set_view_direction(tuple(OBLIQUE) if view.solid else (-1, 0, 0))
        centre, zoom = self._shift(panels, view)
        if left is None or np.allclose(left, [*camera.center[1:], camera.zoom], atol=1e-3):
            camera.zoom, camera.center = zoom, tuple(centre)
            self._camera_left = [*camera.center[1:], camera.zoom]
        self.layers.move(panels)
