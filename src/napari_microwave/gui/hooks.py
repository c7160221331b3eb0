"""What napari.yaml points to. napari imports this for any dropped file, so it starts light."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari_microwave.errors import Cancelled, InputError

if TYPE_CHECKING:
    from napari_microwave.gui.dock.workbench import Workbench

PLUGIN, DISPLAY_NAME, WIDGET = "napari-microwave", "Microwave imaging", "Workbench"


def get_reader(path: str | list[str]) -> Callable[[Any], list[Any]] | None:
    from napari_microwave.gui.opening import is_scan, result_file, without_companions
    from napari_microwave.io.hdf5 import kind_of
    from napari_microwave.io.phantoms.loading import is_phantom_path

    def is_ours(one: str) -> bool:
        if (file := result_file(one)) is None:
            return is_scan(one) or is_phantom_path(one)
        # A damaged file cannot tell its kind, and the reader has the message for that.
        return bool(kind_of(file)) or _is_damaged(file)

    return read if all(map(is_ours, without_companions(_listed(path)))) else None


def read(path: str | list[str]) -> list[Any]:
    from napari_microwave.gui.opening import without_companions

    workbench = current_workbench()
    layers: list[Any] = []
    for source in without_companions(_listed(path)):
        try:
            layers += _open(source, workbench)
        except Cancelled:
            break
        except InputError as error:
            if workbench is None:
                raise
            # napari would bury the message under one of its own.
            workbench.status.error.say(str(error))
    return layers or [(None,)]


def _sample(name: str) -> list[Any]:
    try:
        return _open(f"sample:{name}", current_workbench())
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


def current_workbench() -> "Workbench | None":
    """The current window's workbench, which is opened if need be. None without a window."""
    import napari

    viewer = napari.current_viewer()
    return None if viewer is None else workbench_of(viewer)


def workbench_of(viewer: Any) -> "Workbench":
    from napari_microwave.gui.dock.workbench import Workbench

    for widget in viewer.window.dock_widgets.values():
        if isinstance(widget, Workbench):
            return widget
    workbench = Workbench(viewer)
    # Under the name that the Plugins menu gives it, so that the menu finds it open.
    viewer.window.add_dock_widget(workbench, name=f"{WIDGET} ({DISPLAY_NAME})")
    return workbench


def _open(source: str, workbench: "Workbench | None") -> list[Any]:
    from napari_microwave.gui.opening import layers_of

    return layers_of(source) if workbench is None else workbench.files.layers_of(source)


def _listed(path: str | list[str]) -> list[str]:
    return [str(one) for one in path] if isinstance(path, list) else [str(path)]


def _is_damaged(file: Path) -> bool:
    import h5py

    try:
        h5py.File(file, "r", locking=False).close()
    except OSError:
        return True
    return False
