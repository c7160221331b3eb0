"""Keeps napari's layers in step with a set of drawings."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.colormaps import ensure_colormap

from napari_microwave.gui.canvas.drawings import VOLUME_MAPS, Drawing

ROLE = "napari_microwave.role"
IN_MM: dict[str, Any] = {"units": ("mm",) * 3, "axis_labels": ("x", "y", "z")}

# From the bottom of the layer list to its top.
ROLES = (
    "Sampled phantom",
    "Wave",
    "Set-up",
    "Receiver data",
    "Conductivity difference",
    "Reference conductivity",
    "Conductivity",
    "Difference",
    "Reference",
    "Permittivity",
    "Plots",
    "Mesh",
    "Isosurfaces",
    "Captions",
)
_ON_ONE_SCALE = (
    ("Permittivity", "Reference", "Difference"),
    ("Conductivity", "Reference conductivity", "Conductivity difference"),
)
_WITH_COLOUR_BAR = ("Sampled phantom", "Wave", "Permittivity", "Conductivity")
# Even hidden, such a layer would move the slider's steps off the phantom's slices.
_WIDER_THAN_THE_PHANTOM = ("Wave",)
_OWN_MAPS = {colours.name for colours in VOLUME_MAPS}  # any other is the user's choice
_DONE = object()


class DrawnLayers:
    """A layer for each role. What the user does to one (renames, hides, deletes) is respected."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._layers: dict[str, Layer] = {}
        self._drawn: dict[str, Drawing] = {}
        self._pending: dict[str, Drawing | None] = {}
        self._steps: Iterator[None] | None = None  # of the role being drawn
        self._put_away: set[str] = set()
        self._limits: dict[str, tuple[float, float] | None] = {}
        for layer in viewer.layers:  # those of a dock that was closed
            if ROLE in layer.metadata:
                self._adopt(layer.metadata[ROLE], layer)
                self._put_away.add(layer.metadata[ROLE])

    def get(self, role: str) -> Layer | None:
        layer = self._layers.get(role)
        return layer if layer is not None and layer in self._viewer.layers else None

    @property
    def settled(self) -> bool:
        return not self._pending and self._steps is None

    def want(self, drawings: Mapping[str, Drawing]) -> None:
        """Replaces what is still to be drawn. Roles without a drawing are hidden."""
        shown = [
            role for role, layer in self._layers.items() if role in self._drawn or layer.visible
        ]
        self._pending = {**{role: None for role in shown if role not in drawings}, **drawings}

    def begin_anew(self) -> None:
        """Lets the layers that the user deleted come back."""
        self._layers = {role: layer for role in ROLES if (layer := self.get(role)) is not None}

    def keep_above(self, layer: Layer) -> None:
        """Moves another layer under all of these, so that it covers none of them."""
        layers = self._viewer.layers
        indices = [index for index, own in enumerate(layers) if own in self._layers.values()]
        if indices and layers.index(layer) > indices[0]:
            layers.move(layers.index(layer), indices[0])

    def draw_next(self) -> None:
        """Does one short piece of the work, so that the window can breathe before the next."""
        if self._steps is None:
            role = next(iter(self._pending))
            self._steps = self._draw(role, self._pending.pop(role))
        steps, self._steps = self._steps, None
        if next(steps, _DONE) is not _DONE:
            self._steps = steps

    def _draw(self, role: str, drawing: Drawing | None) -> Iterator[None]:
        layer = self.get(role)
        if drawing is None:
            self._drawn.pop(role, None)
            if layer is not None and role in _WIDER_THAN_THE_PHANTOM:
                self._viewer.layers.remove(self._layers.pop(role))
            elif layer is not None and layer.visible:
                layer.visible = False
                self._put_away.add(role)
            return
        if role not in self._layers:
            yield from self._add(role, drawing)
        elif layer is not None:
            self._update(role, layer, drawing)
        self._drawn[role], self._limits[role] = drawing, drawing.style.get("contrast_limits")

    def _add(self, role: str, drawing: Drawing) -> Iterator[None]:
        properties = {"name": role, "metadata": {ROLE: role}, **IN_MM}
        layer = Layer.create(
            drawing.data, {**properties, **drawing.style, **drawing.follows}, drawing.kind
        )
        self._adopt(role, layer)
        yield
        layers = self._viewer.layers
        selected = layers.selection.active
        # Inserting it in its place would upset the layer list's Qt model.
        layers.append(layer)
        self._layers[role] = layer
        yield
        above = [self.get(other) for other in ROLES[ROLES.index(role) + 1 :]]
        indices = [layers.index(other) for other in above if other is not None]
        if indices and layer in layers:
            layers.move(layers.index(layer), min(indices))
        yield
        if selected in layers and role != "Permittivity":
            layers.selection.active = selected
        yield
        if role in _WITH_COLOUR_BAR:
            layer.colorbar.size = (12, 120)
            layer.colorbar.font_size = 8
            layer.colorbar.position = "middle_right" if role == "Conductivity" else "top_right"
            layer.colorbar.visible = True

    def _adopt(self, role: str, layer: Layer) -> None:
        self._layers[role] = layer
        if any(role in group for group in _ON_ONE_SCALE):
            layer.events.contrast_limits.connect(self._share_scale)
            layer.events.colormap.connect(self._share_scale)
            layer.events.gamma.connect(self._share_scale)
            for other in self._on_the_scale_of(layer)[:1]:
                _copy_scale(other, layer)

    def _on_the_scale_of(self, layer: Layer) -> list[Image]:
        group = next(group for group in _ON_ONE_SCALE if layer.metadata[ROLE] in group)
        others = [self.get(role) for role in group if role in self._drawn]
        return [other for other in others if isinstance(other, Image) and other is not layer]

    def _share_scale(self, event: Any) -> None:
        for other in self._on_the_scale_of(event.source):
            _copy_scale(event.source, other)

    def _update(self, role: str, layer: Layer, drawing: Drawing) -> None:
        former = self._drawn.get(role)
        changes = {
            name: value
            for name, value in drawing.follows.items()
            if former is None or not _same(value, former.follows.get(name))
        }
        if former is None or not _same(drawing.data, former.data):
            changes = {"data": drawing.data, **changes}
        for name, value in changes.items():
            setattr(layer, name, value)
        # The user's colour limits give way only to a subject that needs others.
        if (limits := drawing.style.get("contrast_limits")) != self._limits.get(role):
            layer.contrast_limits_range = layer.contrast_limits = limits
        if isinstance(layer, Image):
            wanted = ensure_colormap(drawing.style["colormap"])
            if {layer.colormap.name, wanted.name} == _OWN_MAPS:
                layer.colormap = wanted
        if role in self._put_away:
            self._put_away.remove(role)
            layer.visible = True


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
