"""What napari.yaml points to. napari imports this for any dropped file, so it starts light."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from napari_microwave.errors import Cancelled, InputError


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    """Our reader, if every path is a phantom, a scan or a result."""
    import h5py

    from napari_microwave.gui.inputs import result_file, without_companions
    from napari_microwave.io.hdf5 import kind_of
    from napari_microwave.io.phantoms.loading import is_phantom_path
    from napari_microwave.io.scans.loading import is_scan_path

    def is_ours(source: str) -> bool:
        if (file := result_file(source)) is None:
            return is_scan_path(source) or is_phantom_path(source)
        with suppress(OSError), h5py.File(file, locking=False):
            return bool(kind_of(file))
        return True  # a damaged file cannot tell its kind, and the reader has the message for that

    return read if all(map(is_ours, without_companions(path))) else None


def read(path: str | list[str]) -> list[Any]:
    """The layers of some files. The workbench shows an error, which napari would bury."""
    import napari

    from napari_microwave.gui.inputs import without_companions

    viewer, layers = napari.current_viewer(), list[Any]()
    for source in without_companions(path):
        opened = partial(_layers_of, source, viewer)
        layers += (workbench_of(viewer).controller.attempt(opened) or []) if viewer else opened()
    return layers or [(None,)]


def _sample(name: str) -> list[Any]:
    import napari

    try:
        return _layers_of(f"sample:{name}", napari.current_viewer())
    except Cancelled:
        # napari takes a sample without a layer for an error, so this one at least says why.
        raise InputError("Opening the sample was cancelled.") from None


breast = partial(_sample, "breast")
fatty = partial(_sample, "fatty")
dense = partial(_sample, "dense")
paper_test1 = partial(_sample, "paper-test1")
paper_test2 = partial(_sample, "paper-test2")
pelicano_08 = partial(_sample, "pelicano-08")
pelicano_13 = partial(_sample, "pelicano-13")
scan = partial(_sample, "scan")
fresnel = partial(_sample, "fresnel")
merit = partial(_sample, "merit")


def workbench_of(viewer: Any) -> Any:
    """The workbench of a viewer's window, which is opened if need be."""
    from napari_microwave.gui.dock.workbench import Workbench

    for widget in viewer.window.dock_widgets.values():
        if isinstance(widget, Workbench):
            return widget
    workbench = Workbench(viewer)
    # Under the name that the Plugins menu gives it, so that the menu finds it open.
    viewer.window.add_dock_widget(workbench, name="Workbench (Microwave imaging)")
    return workbench


def _layers_of(source: str, viewer: Any) -> list[Any]:
    """Without a window nothing can be asked, and a result has no workbench to draw it."""
    from napari_microwave.gui.inputs import PhantomFile, ScanFile, result_file
    from napari_microwave.io.scans.loading import find_companions, is_scan_path

    if viewer:
        return workbench_of(viewer).files.layers_of(source)
    if result_file(source):
        raise InputError(f"{source}: a result needs a window. In a script, use `load_result`.")
    if is_scan_path(source):
        return [ScanFile(source, find_companions(source)).layer_data()]
    return [PhantomFile(source).layer_data()]
