"""The bare command, which opens napari."""

import os
import sys
from argparse import Namespace
from importlib.util import find_spec

from napari_microwave.errors import InputError

_HEADLESS = "`napari-microwave run sample:breast --out out` needs no window."


def open_window(arguments: Namespace) -> None:
    # Qt would abort the process over either of these.
    display = any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")))
    if sys.platform == "linux" and not display:
        raise InputError(f"there is no display to open napari on. {_HEADLESS}")
    if not any(map(find_spec, ("PyQt6", "PySide6", "PyQt5"))):
        raise InputError(
            f"napari needs a Qt binding. Install `napari-microwave[pyqt6]`. {_HEADLESS}"
        )
    from napari_microwave.gui.launch import launch

    launch(run=arguments.run)
