"""Keeps napari's layers in step with a set of drawings."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import LayerList, ViewerModel
from napari.layers import Image, Layer, Surface
from napari.utils.colormaps import ensure_colormap

from napari_microwave.gui.canvas.drawings import Drawing
from napari_microwave.gui.canvas.napari_private import rolls_surfaces
from napari_microwave.gui.work.sites import Site

ROLE, WRITER = "napari_microwave.role", "napari_microwave.writer"
IN_MM: dict[str, Any] = {"units": ("mm",) * 3, "axis_labels": ("x", "y", "z")}

_ON_ONE_SCALE = (
    ("Permittivity", "Reference", "Difference"),
    ("Conductivity", "Reference conductivity", "Conductivity difference"),
)
# Even hidden, these would move the sliders' steps off the phantom's slices, so they are emptied.
_OFF_THE_VOXELS = ("Wave", "Receiver data")
_BLANK: dict[str, Any] = {
    "surface": (np.empty((0, 3)), np.empty((0, 3), int), np.empty(0, np.float32)),
    "image": np.zeros((1, 1, 1), np.float32),
}


class DrawnLayers:
    """A layer for each role. What the user does to one (renames, hides, deletes) is respected."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._layers: dict[str, Layer] = {}
        self._drawn: dict[str, Drawing] = {}
        self._put_away: set[str] = set()
        self._fresh: set[str] = set()
        # As last asked for. A layer that has others got them from the user.
        self._limits: dict[str, tuple[float, float]] = {}
        self._maps: dict[str, str] = {}
        for layer in viewer.layers:  # those of a dock that was closed
            if (role := layer.metadata.get(ROLE)) and role not in self._layers:
                self._adopt(role, layer)
                self._put_away.add(role)
        viewer.layers.events.inserted.connect(self._release_copy)

    def close(self) -> None:
        self._viewer.layers.events.inserted.disconnect(self._release_copy)

    def get(self, role: str) -> Layer | None:
        layer = self._layers.get(role)
        return layer if layer is not None and layer in self._viewer.layers else None

    def begin_anew(self) -> None:
        """Lets deleted layers come back, and colour limits follow a subject that needs others."""
        self._layers = {r: layer for r in self._layers if (layer := self.get(r)) is not None}
        self._fresh = set(self._layers)

    def remove_unused(self) -> Iterator[None]:
        """Takes the layers that the picture does not use out of the viewer."""
        with self._viewer.layers.batched_update():
            for role in self._layers.keys() - self._drawn.keys():
                if (layer := self.get(role)) is not None:
                    self._viewer.layers.remove(layer)
                self._layers.pop(role, None)
                yield
        yield

    def keep_above(self, layer: Layer) -> None:
        """Moves another layer under all of these, so that it covers none of them."""
        layers = self._viewer.layers
        indices = [index for index, own in enumerate(layers) if own in self._layers.values()]
        if indices and layer in layers and layers.index(layer) > indices[0]:
            layers.move(layers.index(layer), indices[0])

    def draw(
        self, drawings: Mapping[str, Drawing], shifts: Mapping[str, np.ndarray], site: Site | None
    ) -> Iterator[None]:
        """Yields after each short piece of the work. Roles without a drawing are put away."""
        dims = self._viewer.dims
        for role, drawing in drawings.items():
            if drawing.kind == "surface" and dims.ndisplay == dims.ndim == 3:
                drawing = _in_order(drawing, dims.order)
            if role not in self._layers:
                assert site is not None
                yield from self._add(role, drawing, site)
            if (layer := self.get(role)) is not None:
                yield from self._update(role, layer, drawing, shifts[role])
            self._drawn[role] = drawing
            yield
        for role in [role for role in self._layers if role not in drawings]:
            yield from self._put(role, site)

    def move(self, shifts: Mapping[str, np.ndarray]) -> None:
        for role, shift in shifts.items():
            if (layer := self.get(role)) is not None and role in self._drawn:
                self._translate(layer, self._drawn[role].origin_mm + shift)

    def _translate(self, layer: Layer, origin_mm: np.ndarray) -> None:
        if not np.allclose(layer.translate, origin_mm):
            # A move in 3D leaves a surface as it is, and uploading it again takes long.
            whole = isinstance(layer, Surface) and self._viewer.dims.ndisplay == 3
            with layer.events.set_data.blocker() if whole else nullcontext():
                layer.translate = origin_mm

    def _put(self, role: str, site: Site | None) -> Iterator[None]:
        layer, drawing = self.get(role), self._drawn.pop(role, None)
        if layer is None or not (drawing or (layer.visible and role in self._put_away)):
            return
        if layer.visible:
            layer.visible = False
            self._put_away.add(role)
            yield
        if isinstance(layer, Surface) or role in _OFF_THE_VOXELS:
            layer.data = _BLANK["surface" if isinstance(layer, Surface) else "image"]
            yield
            if site is not None:
                layer.scale, layer.translate = site.spacing_mm, site.origin_mm
        elif drawing is not None:
            self._translate(layer, drawing.origin_mm)
        yield

    def _add(self, role: str, drawing: Drawing, site: Site) -> Iterator[None]:
        """Empty and hidden at first, and in pieces: all at once it would hold the window."""
        properties = {"name": role, "metadata": {ROLE: role}, "visible": False, **IN_MM}
        properties |= {"scale": site.spacing_mm, "translate": site.origin_mm, **drawing.style}
        layer = Layer.create(_BLANK[drawing.kind], properties, drawing.kind)
        self._adopt(role, layer)
        self._put_away.add(role)
        self._limits[role] = drawing.style["contrast_limits"]
        self._maps[role] = ensure_colormap(drawing.style["colormap"]).name
        self._drawn.pop(role, None)
        yield
        layers = self._viewer.layers
        selected = layers.selection.active
        for _ in appended(layers, layer):
            self._layers[role] = layer
            yield
        if selected in layers and selected.visible:
            layers.selection.active = selected
        yield

    def _adopt(self, role: str, layer: Layer) -> None:
        self._layers[role] = layer
        if any(role in group for group in _ON_ONE_SCALE):
            layer.events.contrast_limits.connect(self._share_scale)
            layer.events.colormap.connect(self._share_scale)
            layer.events.gamma.connect(self._share_scale)
            for other in self._on_the_scale_of(layer)[:1]:
                _copy_scale(other, layer)

    def _release_copy(self, event: Any) -> None:
        """A duplicate is the user's snapshot. It starts hidden, or it would cover the live one."""
        copy = event.value
        original = self.get(copy.metadata.get(ROLE, ""))
        if original is not None and original is not copy:
            copy.visible, copy.metadata[ROLE] = False, ""

    def _on_the_scale_of(self, layer: Layer) -> list[Image]:
        group = next(group for group in _ON_ONE_SCALE if layer.metadata[ROLE] in group)
        others = [self.get(role) for role in group]
        return [other for other in others if isinstance(other, Image) and other is not layer]

    def _share_scale(self, event: Any) -> None:
        for other in self._on_the_scale_of(event.source):
            _copy_scale(event.source, other)

    def _update(self, role: str, layer: Any, drawing: Drawing, shift: np.ndarray) -> Iterator[None]:
        former = self._drawn.get(role)
        layer.metadata[WRITER] = drawing.write
        if former is None or not _same(drawing.data, former.data):
            layer.data = drawing.data
            yield
        for name, value in drawing.follows.items():
            if former is None or not _same(value, former.follows.get(name)):
                setattr(layer, name, value)
                yield
        self._translate(layer, drawing.origin_mm + shift)
        yield
        limits, last = drawing.style["contrast_limits"], self._limits.get(role)
        untouched = last is None or np.allclose(layer.contrast_limits, last)
        if limits != last and (untouched or role in self._fresh):
            layer.contrast_limits_range = layer.contrast_limits = limits
        self._limits[role] = limits
        self._fresh.discard(role)
        if isinstance(layer, Image):
            wanted = ensure_colormap(drawing.style["colormap"])
            if layer.colormap.name == self._maps.get(role, layer.colormap.name) != wanted.name:
                layer.colormap = wanted
            self._maps[role] = wanted.name
        if drawing.hidden and layer.visible and not (former and former.hidden):
            self._put_away.add(role)
            layer.visible = False
        elif not drawing.hidden and role in self._put_away:
            yield
            self._put_away.remove(role)
            layer.visible = True


def appended(layers: LayerList, layer: Layer) -> Iterator[None]:
    """In two steps, of which the second brings the canvas and the sliders up to date."""
    with layers.batched_update():
        layers.append(layer)
        yield
    yield


def _in_order(drawing: Drawing, order: tuple[int, ...]) -> Drawing:
    """In 3D napari 0.9 takes a surface's vertices as they are, however the axes are rolled."""
    if order == (0, 1, 2) or rolls_surfaces():
        return drawing
    vertices, *rest = drawing.data
    return replace(drawing, data=(vertices[:, order], *rest))


def _copy_scale(source: Image, target: Image) -> None:
    for name in ("contrast_limits", "colormap", "gamma"):
        if getattr(target, name) != getattr(source, name):
            setattr(target, name, getattr(source, name))


def _same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, tuple) and isinstance(second, tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray):
        return np.array_equal(first, second, equal_nan=True)
    return bool(first == second)
