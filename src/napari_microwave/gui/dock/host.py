"""What the Files menu needs of the workbench, which imports it."""

from pathlib import Path
from typing import Protocol

from napari.components import ViewerModel

from napari_microwave.gui.dock.form import SettingsForm
from napari_microwave.gui.dock.inspector import Inspector
from napari_microwave.gui.dock.phantom_picker import PhantomPicker
from napari_microwave.gui.dock.presenter import Presenter
from napari_microwave.gui.dock.runner import Runner
from napari_microwave.gui.dock.status import Status
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.settings import Settings


class Host(Protocol):
    viewer: ViewerModel
    form: SettingsForm
    picker: PhantomPicker
    inspector: Inspector
    runner: Runner
    status: Status
    presenter: Presenter

    def run(self, folder: Path | None = None) -> None: ...
    def add_run(self, run: KeptRun) -> None: ...
    def checked_settings(self) -> Settings | None: ...
    def report(self, error: Exception) -> None: ...
