"""All that we take from napari's private parts, for which it has no public way.

They may change with any minor release, so pyproject.toml bounds napari's version.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from napari.components import Dims
from napari.layers import Layer, Surface
from qtpy.QtWidgets import QWidget


def main_window(viewer: Any) -> QWidget | None:
    return viewer.window._qt_window if hasattr(viewer, "window") else None


class Canvas:
    """The vispy canvas of a viewer with a window."""

    def __init__(self, viewer: Any) -> None:
        canvas = viewer.window._qt_viewer.canvas
        self.widget, self.draw_event = canvas.native, canvas.events.draw
        self.root = canvas.central_widget.parent  # the vispy node that holds all views
        self._visuals: Mapping[Layer, Any] = canvas.layer_to_visual

    def shows(self, layer: Layer) -> bool:
        return layer in self._visuals and layer.visible

    def view(self, layer: Layer) -> Any:
        """The vispy ViewBox that a layer is drawn in."""
        return self._visuals[layer].node.parent.parent


@cache
def rolls_surfaces() -> bool:
    """Whether napari orders a surface's vertices in 3D as the axes are rolled."""
    layer = Surface((np.eye(3), np.array([[0, 1, 2]])))
    layer._slice_dims(Dims(ndim=3, ndisplay=3, order=(2, 0, 1)))
    return not np.array_equal(layer._view_vertices, np.eye(3))
