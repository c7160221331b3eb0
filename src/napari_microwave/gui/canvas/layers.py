"""Keeps napari's layers in step with the panels of a picture."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from napari.components import Dims, LayerList, ViewerModel
from napari.layers import Image, Layer, Surface

from napari_microwave.gui.geometry import Viewpoint
from napari_microwave.gui.inputs import IN_MM, ROLE
from napari_microwave.gui.pictures.data import DATA
from napari_microwave.gui.pictures.panels import NO_PATCH, Drawing, Panel
from napari_microwave.gui.pictures.result import QUANTITIES
from napari_microwave.gui.writers import WRITER

Steps = Iterator[None]  # work that yields often, so that the window stays alive

SCALE = ("contrast_limits", "colormap", "gamma")  # the user's to change, and shared by like images
_ON_ONE_SCALE = [(q.title(), f"Reference {q}", f"{q.title()} difference") for q in QUANTITIES]
# Even hidden, these would move the sliders' steps off the phantom's slices, so they are emptied.
_OFF_THE_VOXELS = ("Wave", DATA)
_BLANK = {Surface: (*NO_PATCH[:2], np.empty(0, np.float32)), Image: np.zeros((1, 1, 1), np.float32)}


class DrawnLayers:
    """One layer for each role. It respects what the user does to one: rename, hide, delete.

    A property is set only when a drawing asks for another value than the last one did. Layers that
    a picture does not use are hidden, not removed, since making a layer is slow.
    """

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._list = viewer, viewer.layers
        self._layers: dict[str, Any] = {}
        self._asked: dict[str, Drawing] = {}  # what each layer was last given
        self._drawn: dict[str, Drawing] = {}  # of the picture on show, before its panels are moved
        self._hidden: set[str] = set()  # by us, and not by the user
        self._fresh: set[str] = set()  # their colour scale may overrule the user's, once
        for layer in viewer.layers:  # those of a dock that was closed
            if role := layer.metadata.get(ROLE):
                self._adopt(role, layer, {})

    def get(self, role: str) -> Any:
        """The layer of a role, or None if there is none or the user has deleted it."""
        layer = self._layers.get(role)
        return layer if layer is not None and layer in self._list else None

    def begin_anew(self) -> None:
        """Lets deleted layers come back, and colour limits follow a subject that needs others."""
        self._layers = {role: layer for role, layer in self._layers.items() if self.get(role)}
        self._fresh = set(self._layers)

    def remove_unused(self) -> Steps:
        """Takes the layers that the picture does not use out of the viewer."""
        with self._list.batched_update():
            for role in self._layers.keys() - self._drawn.keys():
                if layer := self.get(role):
                    self._list.remove(layer)
                del self._layers[role]
                yield
        yield

    def keep_above(self, layer: Layer) -> None:
        """Moves another layer under all of these, so that it covers none of them."""
        order = [each for each in self._list if each is layer or each in self._layers.values()]
        if layer in order[1:]:
            self._list.move(self._list.index(layer), self._list.index(order[0]))

    def release_copy(self, event: Any) -> None:
        """A duplicate is the user's snapshot. It starts hidden, or it would cover the live one."""
        copy = event.value
        if self.get(copy.metadata.get(ROLE)) not in (None, copy):
            copy.visible, copy.metadata[ROLE] = False, ""

    def draw(self, panels: list[Panel], view: Viewpoint | None) -> Steps:
        """Brings the layers of these panels up to date, and puts all others away."""
        dims, former = self._viewer.dims, self._drawn
        self._drawn = {panel.role: panel.drawing for panel in panels if panel.drawing}
        for panel in (panel for panel in panels if panel.drawing):
            role, drawing = panel.role, dict(self._drawn[panel.role])
            drawing["translate"] = drawing["translate"] + panel.shift_mm
            wanted, data = drawing.pop("visible", True), drawing["data"]
            if (
                isinstance(data, tuple)
                and dims.ndisplay == dims.ndim == 3
                and not _rolls_surfaces()
            ):
                drawing["data"] = data[0][:, dims.order], *data[1:]
            if role not in self._layers:
                yield from self._add(role, drawing)
            if layer := self.get(role):
                panel.layer, layer.metadata[WRITER] = layer, panel.write
                yield from self._set(role, drawing)
                self._fresh.discard(role)
                # The user may have switched on a layer that was hidden already.
                if wanted or former.get(role, {}).get("visible", True):
                    yield from self._show(role, wanted)
        for role in filter(self.get, self._layers.keys() - self._drawn.keys()):
            if role in former or role in self._hidden:
                yield from self._show(role, False)
            if role in former:
                rest, kind = {"translate": former[role]["translate"]}, type(self._layers[role])
                if kind is Surface or role in _OFF_THE_VOXELS:
                    rest["data"] = _BLANK[kind]
                    rest |= {"scale": view.spacing_mm, "translate": view.origin_mm} if view else {}
                yield from self._set(role, rest)

    def move(self, panels: list[Panel]) -> None:
        """Puts each panel's layer at its shift, all at once."""
        for panel in panels:
            if panel.drawing and self.get(panel.role):
                place = {"translate": panel.drawing["translate"] + panel.shift_mm}
                list(self._set(panel.role, place))

    def _add(self, role: str, drawing: Drawing) -> Steps:
        """Empty and hidden at first, and in pieces: all at once it would hold the window."""
        kind = Surface if isinstance(drawing["data"], tuple) else Image
        blank = {"name": role, **drawing, "data": _BLANK[kind]}
        layer = kind(**blank, **IN_MM, metadata={ROLE: role}, visible=False)
        self._adopt(role, layer, blank)
        yield
        selected = self._list.selection.active
        yield from appended(self._list, layer)
        for found, *_ in _ON_ONE_SCALE:
            self._share_scale(found)
        if selected in self._list and selected.visible:
            self._list.selection.active = selected
        yield

    def _adopt(self, role: str, layer: Layer, asked: Drawing) -> None:
        self._layers[role], self._asked[role] = layer, asked
        self._hidden.add(role)
        for name in SCALE:
            layer.events[name].connect(lambda: self._share_scale(role))

    def _share_scale(self, role: str) -> None:
        """An image, its reference and their difference take the colour scale of this one."""
        roles = next((each for each in _ON_ONE_SCALE if role in each and self.get(role)), ())
        for other, name in product(filter(None, map(self.get, roles)), SCALE):
            if getattr(other, name) != (value := getattr(self._layers[role], name)):
                setattr(other, name, value)

    def _set(self, role: str, drawing: Drawing) -> Steps:
        layer, asked = self._layers[role], self._asked[role]
        for name, value in drawing.items():
            last, asked[name] = asked.get(name), value
            users = name in SCALE and last is not None and not _same(last, getattr(layer, name))
            if _same(value, last) or (users and role not in self._fresh):
                continue
            if name == "data" and not layer.visible:
                asked["scale"] = None  # only setting that renews a hidden layer's extent
            if name == "contrast_limits":
                layer.contrast_limits_range = value
            # A move in 3D leaves a surface as it is, and uploading it again takes long.
            moved = (name, type(layer), self._viewer.dims.ndisplay) == ("translate", Surface, 3)
            with layer.events.set_data.blocker() if moved else nullcontext():
                setattr(layer, name, value)
            yield

    def _show(self, role: str, wanted: bool) -> Steps:
        """Only a layer that we have hidden is shown again."""
        layer = self._layers[role]
        if role in self._hidden if wanted else layer.visible:
            self._hidden.discard(role) if wanted else self._hidden.add(role)
            layer.visible = wanted
            yield


def appended(layers: LayerList, layer: Layer) -> Steps:
    """Adds a layer in two steps, of which the second updates the canvas and the sliders."""
    with layers.batched_update():
        layers.append(layer)
        yield
    yield


@cache
def _rolls_surfaces() -> bool:
    """Whether napari orders a surface's vertices in 3D as the axes are rolled. 0.9.2 does not."""
    layer = Surface((np.eye(3), np.array([[0, 1, 2]])))
    layer._slice_dims(Dims(ndim=3, ndisplay=3, order=(2, 0, 1)))
    return not np.array_equal(layer._view_vertices, np.eye(3))


def _same(first: Any, second: Any) -> bool:
    """Equality of two values of a layer's property. Colour maps go by their names."""
    if isinstance(first, tuple):
        return second is not None and all(map(_same, first, second))
    if isinstance(first, np.ndarray):
        return first is second or second is not None and np.array_equal(first, second, True)
    return getattr(first, "name", first) == getattr(second, "name", second)
