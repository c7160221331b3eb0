"""Shows one picture in a viewer, and keeps it in the current slice."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer

from napari_microwave.gui.canvas.drawings import LINE
from napari_microwave.gui.canvas.framing import Framing
from napari_microwave.gui.canvas.layers import DrawnLayers
from napari_microwave.gui.canvas.notes import Dots, Lines
from napari_microwave.gui.canvas.painter import BANNER_PIXELS
from napari_microwave.gui.canvas.panels import Layout, Panel
from napari_microwave.gui.canvas.pictures import Picture
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.screen import Placed, Screen
from napari_microwave.gui.canvas.setup_picture import SUBJECT, SetupPicture

_DONE = object()


class Board:
    """Draws in short steps, behind the last whole picture. `wake` asks for calls of `step`."""

    def __init__(self, viewer: ViewerModel, wake: Callable[[], None] = lambda: None) -> None:
        self.viewer, self.layers, self._wake = viewer, DrawnLayers(viewer), wake
        self.screen = Screen(viewer) if hasattr(viewer, "window") else None
        self.picture: Picture | None = None
        self.subject: Layer | None = None  # the user's layer, which a set-up is drawn round
        self.placed: dict[str, Placed] = {}
        self.line_mm: np.ndarray | None = None  # (start | end, axis) of the profile
        self.on_swap: Callable[[], None] = lambda: None  # for changes that belong to the picture
        self._framing = Framing(viewer)
        self._layout: Layout | None = None
        self._steps: Iterator[None] | None = None
        self._outdated = self._turned = self._new_subject = self._untidy = False
        self._plane = Plane.of(viewer)
        self._point = np.zeros(3)  # where the user has put the slice along each axis
        self._stepping = self._new_view = False  # then it is not the user who moves a slice
        dims, canvas = viewer.dims.events, viewer.canvas
        self._connections = [
            *((event, self._follow_slice) for event in (dims.point, dims.order, dims.ndisplay)),
            (canvas.events.size, self._redraw),
            (canvas.grid.events, self._on_home),
            (viewer.events.reset_view, self._on_home),
            (viewer.scene.camera.events.orientation, self._on_home),
            (viewer.scene.camera.events.angles, self._on_turn),
        ]
        for event, listener in self._connections:
            event.connect(listener)

    def close(self) -> None:
        for event, listener in self._connections:
            event.disconnect(listener)
        while self._steps is not None:  # a layer may be half made
            self.step()
        self.layers.close()
        if self.screen is not None:
            self.screen.close()

    @property
    def settled(self) -> bool:
        return not (self._outdated or self._turned or self.drawing)

    @property
    def drawing(self) -> bool:
        """Some layers have changed already, and others not yet."""
        return self._steps is not None

    @property
    def plane(self) -> Plane:
        """A 2D scene is drawn flat in either mode."""
        plane = Plane.of(self.viewer)
        if self.picture is None:
            return plane
        solid = plane.solid and self.picture.site.thin is None
        return replace(plane, position_mm=float(self._point[plane.normal]), solid=solid)

    def show(self, picture: Picture | None) -> None:
        self.picture = picture
        self._redraw()

    def show_line(self, line_mm: np.ndarray | None) -> None:
        """Only its notes change, so no layer is drawn again."""
        self.line_mm = line_mm
        self._show_notes()

    def tiles(self) -> dict[str, Placed]:
        """The panels that show a slice of one of the picture's images."""
        images = {} if self.picture is None or self.plane.solid else self.picture.images()
        return {role: placed for role, placed in self.placed.items() if role in images}

    def focus(self) -> None:
        """For a new subject: brings the camera and the slices to the next picture."""
        self._new_subject = True
        self._on_home()

    def tidy(self) -> None:
        """Removes the layers that the picture does not use, as it is drawn again."""
        self._untidy = True
        self._redraw()

    def step(self) -> None:
        if self._steps is None:
            self._steps = self._draw() if self._outdated else self._turn()
        steps, self._steps, self._stepping = self._steps, None, True
        try:
            if next(steps, _DONE) is not _DONE:
                self._steps = steps
        finally:
            self._stepping = False
            if self.screen is not None and not self.drawing:
                self.screen.hold(False)

    def settle(self) -> None:
        while not self.settled:
            self.step()

    def turn_to(self, normal: int, position_mm: float) -> None:
        self._face(normal)
        self._point[normal] = position_mm
        self._redraw()

    def _face(self, normal: int) -> None:
        dims = self.viewer.dims
        if normal != self.plane.normal:
            dims.ndim = max(dims.ndim, 3)  # the first layer may be yet to come
            extra = dims.ndim - 3
            others = [axis + extra for axis in range(3) if axis != normal]
            dims.order = (*range(extra), normal + extra, *others)

    def _redraw(self) -> None:
        self._outdated = True
        self._wake()

    def _on_home(self) -> None:
        self._framing.take_camera()
        self._redraw()

    def _on_turn(self) -> None:
        if self._plane.solid and len(self.placed) > 1:
            self._turned = True
            self._wake()

    def _follow_slice(self) -> None:
        plane, former = Plane.of(self.viewer), self._plane
        self._plane = plane
        if (plane.axes, plane.solid) != (former.axes, former.solid):
            self._new_view = True
            self._on_home()
        elif plane != former and not (self._stepping or self._new_view):
            self._point[plane.normal] = plane.position_mm
            self._redraw()
        if self._outdated and self.screen is not None and self.placed:
            self.screen.hold(True)  # napari has just sliced the flat layers away

    def _draw(self) -> Iterator[None]:
        if self.screen is not None:
            self.screen.hold(True)
        picture = self.picture
        if picture is not None:
            self._choose_slices(picture)
        self._outdated = False
        plane, panels = self.plane, []
        yield
        for panel in () if picture is None else picture.panels(plane):
            panels.append(panel)
            yield
        if self._outdated and self.plane.axes != plane.axes:
            return
        self.on_swap()
        yield
        if self._untidy:
            self._untidy = False
            yield from self.layers.remove_unused()
        if picture is None:
            yield from self.layers.draw({}, {}, None)
            self._layout = None
        else:
            self._layout = self._laid_out(panels, bool(picture.banner))
            drawings = {panel.role: panel.drawing for panel in panels if panel.drawing is not None}
            yield from self.layers.draw(drawings, self._shifts(panels), picture.site)
            self._layout = self._laid_out(panels, bool(picture.banner))
            self._frame(panels)
            yield
            # napari moves its sliders as layers come and go, and as the view changes.
            dims = self.viewer.dims
            if dims.ndim >= 3:
                dims.set_point(range(dims.ndim - 3, dims.ndim), self._point.tolist())
        self._new_view &= self._outdated
        self._place(panels)

    def _turn(self) -> Iterator[None]:
        self._turned = False
        if panels := [each.panel for each in self.placed.values()]:
            self._frame(panels)
            self._place(panels)
        yield from ()

    def _frame(self, panels: list[Panel]) -> None:
        assert self._layout is not None
        self._framing.frame(self._layout, panels[0].centre_mm, self.plane)
        self.layers.move(self._shifts(panels))
        self._turned = False

    def _laid_out(self, panels: list[Panel], banner: bool) -> Layout:
        canvas = self.viewer.canvas
        if canvas.grid.enabled:
            return Layout.stacked(
                panels, np.divide(canvas.size, canvas.grid.actual_shape(self.viewer.layers))
            )
        return Layout.of(panels, np.array(canvas.size), BANNER_PIXELS * banner)

    def _shifts(self, panels: list[Panel]) -> dict[str, np.ndarray]:
        """They follow the camera, so that in 3D each panel turns about its own centre."""
        if self._layout is None:
            return {}
        home, directions = panels[0].centre_mm, self._framing.directions(self.plane)
        offsets = self._layout.offsets
        return {p.role: home - p.centre_mm + offsets[p.role] @ directions for p in panels}

    def _place(self, panels: list[Panel]) -> None:
        shifts = self._shifts(panels) if panels else {}
        layers = {
            p.role: self.subject if p.role == SUBJECT else self.layers.get(p.role) for p in panels
        }
        self.placed = {p.role: Placed(p, layers[p.role], shifts[p.role]) for p in panels}
        self._show_notes()

    def _show_notes(self) -> None:
        if self.screen is None:
            return
        placed, plane, line = dict(self.placed), self.plane, self.line_mm
        if line is not None:
            line = line if plane.solid else plane.lifted(plane.flat(line))
            marks = Lines(line[None], LINE, 2), Dots(line[:1], LINE, 3)
            for role in {*self.tiles(), "Isosurface", "Reference isosurface"} & placed.keys():
                panel = placed[role].panel
                placed[role] = replace(
                    placed[role], panel=replace(panel, notes=[*panel.notes, *marks])
                )
        self.screen.show(list(placed.values()), "" if self.picture is None else self.picture.banner)

    def _choose_slices(self, picture: Picture) -> None:
        """Most phantoms read best across z, and a 2D scene has no other side."""
        thin = picture.site.thin
        if self._new_subject:
            self._point = np.array(picture.interest_mm, float)
        if self._new_subject or (thin is not None and not self._sliced_by_user):
            self._face(2 if thin is None else thin)
        self._new_subject = False

    @property
    def _sliced_by_user(self) -> bool:
        """A ring's set-up follows the slice that the user turns to."""
        shape = np.shape(getattr(self.subject, "data", ()))
        return isinstance(self.picture, SetupPicture) and sum(size > 1 for size in shape) == 3
