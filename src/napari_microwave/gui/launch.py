"""Opens napari with the sample and the workbench."""

import gc

import napari
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QDockWidget

from napari_microwave.gui.dock.workbench import WIDTH, Workbench
from napari_microwave.gui.hooks import workbench_of
from napari_microwave.gui.inputs import PhantomFile

_ROOMY = QSize(1600, 950)  # napari's first window leaves the canvas less than half its width


def open_window() -> Workbench:
    """A new window, as large as the screen allows and with narrow docks."""
    viewer = napari.Viewer(title="napari-microwave")
    data, properties, _ = PhantomFile("sample:breast").layer_data()
    viewer.add_labels(data, **properties)
    workbench = workbench_of(viewer)
    window = workbench.window()
    room = window.screen().availableGeometry()
    if window.width() < (wanted := _ROOMY.boundedTo(room.size())).width():
        window.resize(wanted)
        window.move(room.topLeft())
    docks = [dock for dock in window.findChildren(QDockWidget) if dock.isVisible()]
    window.resizeDocks(docks, [WIDTH] * len(docks), Qt.Orientation.Horizontal)
    # A full collection of what napari has imported would stall the window again and again.
    gc.freeze()
    return workbench


def launch(run: bool = False) -> None:
    """Returns when the window closes. With `run`, the reconstruction starts by itself."""
    workbench = open_window()
    if run:
        workbench.controller.run()
    napari.run()
