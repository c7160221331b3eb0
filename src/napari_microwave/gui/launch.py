"""Opens napari with the sample and the workbench."""

import gc

import napari
from qtpy.QtCore import QSize, Qt
from qtpy.QtWidgets import QDockWidget, QMainWindow

from napari_microwave.gui.dock.parts import WIDTH
from napari_microwave.gui.dock.workbench import Workbench
from napari_microwave.gui.hooks import workbench_of
from napari_microwave.gui.opening import layers_of

_ROOMY = QSize(1600, 950)  # napari's first window leaves the canvas less than half its width


def open_window() -> Workbench:
    viewer = napari.Viewer(title="napari-microwave")
    for data, properties, _ in layers_of("sample:breast"):
        viewer.add_labels(data, **properties)
    workbench = workbench_of(viewer)
    window = workbench.window()
    if isinstance(window, QMainWindow):
        if (screen := window.screen()) is not None:
            room = screen.availableGeometry()
            if window.width() < (wanted := _ROOMY.boundedTo(room.size())).width():
                window.resize(wanted)
                window.move(room.topLeft())
        # Each side of the window shrinks to the least width that its docks allow.
        docks = [dock for dock in window.findChildren(QDockWidget) if dock.isVisible()]
        window.resizeDocks(docks, [WIDTH] * len(docks), Qt.Orientation.Horizontal)
    # A full collection of what napari has imported would stall the window again and again.
    gc.freeze()
    return workbench


def launch(run: bool = False) -> None:
    """Returns when the window closes. With `run`, the reconstruction starts by itself."""
    workbench = open_window()
    if run:
        workbench.commands.run()
    napari.run()
