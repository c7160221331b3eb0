"""The mouse, on a viewer without a canvas."""

from napari.utils.interactions import (
    mouse_move_callbacks,
    mouse_press_callbacks,
    mouse_release_callbacks,
)
from vispy.app import MouseEvent

from napari_microwave.gui.canvas.plane import Plane


def drag(viewer, *points):
    """Presses at the first point (down | across, mm), moves through the rest, and releases."""
    steps = [("mouse_press", mouse_press_callbacks, points[0])]
    steps += [("mouse_move", mouse_move_callbacks, point) for point in points[1:]]
    for kind, deliver, point in [*steps, ("mouse_release", mouse_release_callbacks, points[-1])]:
        event = MouseEvent(kind, pos=point[::-1], button=1)
        event.position = Plane.of(viewer).lifted(point)
        deliver(viewer, _Dragging(event))


class _Dragging:
    is_dragging = True

    def __init__(self, event):
        self.__wrapped__ = event  # napari swaps each new event in under this name

    def __getattr__(self, name):
        return getattr(self.__wrapped__, name)
