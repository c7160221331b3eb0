"""Opens napari with the sample and the workbench."""

import napari

from .dock.workbench import Workbench
from .hooks import workbench_of
from .opening import open_source


def open_window() -> Workbench:
    viewer = napari.Viewer(title="napari-microwave")
    for data, properties, _ in open_source("sample:breast"):
        viewer.add_labels(data, **properties)
    return workbench_of(viewer)


def launch(run: bool = False) -> None:
    """Returns when the window closes. With `run`, the reconstruction starts by itself."""
    workbench = open_window()
    if run:
        workbench.run()
    napari.run()
