"""A user's hand on a workbench whose viewer has no canvas: the mouse, the menu and dialogs."""

from contextlib import contextmanager
from unittest.mock import patch

from napari.utils.interactions import (
    mouse_move_callbacks,
    mouse_press_callbacks,
    mouse_release_callbacks,
)
from qtpy.QtCore import QTimer
from qtpy.QtGui import QAction
from qtpy.QtWidgets import QComboBox, QDialog, QFileDialog, QProgressBar
from vispy.app import MouseEvent


def drag(viewer, *points):
    """Presses at the first point (down | across, mm), moves through the rest, and releases."""
    steps = [("mouse_press", mouse_press_callbacks, points[0])]
    steps += [("mouse_move", mouse_move_callbacks, point) for point in points[1:]]
    for kind, deliver, point in [*steps, ("mouse_release", mouse_release_callbacks, points[-1])]:
        event = MouseEvent(kind, pos=point[::-1], button=1)
        event.position = list(viewer.dims.point)
        for axis, mm in zip(viewer.dims.displayed, point, strict=True):
            event.position[axis] = mm
        deliver(viewer, _Dragging(event))


class _Dragging:
    is_dragging = True

    def __init__(self, event):
        self.__wrapped__ = event  # napari swaps each new event in under this name

    def __getattr__(self, name):
        return getattr(self.__wrapped__, name)


def type_in(workbench, **values):
    """Into the fields of the form."""
    for key, value in values.items():
        control = workbench.form.fields[key].control
        if isinstance(control, QComboBox):
            choose(control, value)
        else:
            control.setText(" ".join(map(str, value)) if isinstance(value, tuple) else str(value))


def choose(box, start):
    """The entry of a list that starts with this text."""
    names = [box.itemText(row) for row in range(box.count())]
    box.setCurrentIndex(next(n for n, name in enumerate(names) if name.startswith(str(start))))


@contextmanager
def choosing(path):
    """Every file dialog answers with this path, and with its last filter."""

    def file(parent, title, name, kinds):
        return str(path), kinds.split(";;")[-1]

    def folder(*_):
        return str(path)

    with patch.multiple(
        QFileDialog, getOpenFileName=file, getSaveFileName=file, getExistingDirectory=folder
    ):
        yield


def menu(workbench, start, path=""):
    """The entry of the Files menu that starts with this text."""
    actions = workbench.files.findChildren(QAction)
    action = next(action for action in actions if action.text().startswith(start))
    assert action.isEnabled()
    with choosing(path):
        action.trigger()


@contextmanager
def answering(workbench, *steps):
    """Hands each question that is asked to the next of these functions, and then agrees."""
    timer, remaining = QTimer(), list(steps)

    def answer():
        for dialog in workbench.findChildren(QDialog):
            if dialog.isVisible() and not dialog.findChild(QProgressBar):
                if remaining:
                    remaining.pop(0)(dialog)
                    dialog.accept()
                else:
                    dialog.reject()

    timer.timeout.connect(answer)
    timer.start(10)
    try:
        yield
    finally:
        timer.stop()
    assert not remaining


def show(workbench, run):
    """A run that was computed beforehand, as if it had just been opened."""
    workbench.controller.select(workbench.controller.keep(run))


def panel(workbench, role):
    """That of the canvas which shows this layer."""
    return next(each for each in workbench.state.panels if each.role == role)
