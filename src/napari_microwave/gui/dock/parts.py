"""The parts of the dock, and their layout."""

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QSize
from qtpy.QtWidgets import (
    QTabWidget,
    QWidget,
)

from napari_microwave.errors import InputError, SettingError
from napari_microwave.gui.dock.fields import new_grid
from napari_microwave.gui.dock.form import SettingsForm
from napari_microwave.gui.dock.inspector import Inspector
from napari_microwave.gui.dock.labels import stacked
from napari_microwave.gui.dock.phantom_picker import PhantomPicker
from napari_microwave.gui.dock.plots import Plots
from napari_microwave.gui.dock.pointer import Pointer
from napari_microwave.gui.dock.ports import Ports
from napari_microwave.gui.dock.presenter import Presenter
from napari_microwave.gui.dock.previewer import Previewer
from napari_microwave.gui.dock.profile import Profile
from napari_microwave.gui.dock.regions import Regions
from napari_microwave.gui.dock.run_table import RunTable
from napari_microwave.gui.dock.runner import Runner
from napari_microwave.gui.dock.session import Session
from napari_microwave.gui.dock.slices import RingSlice
from napari_microwave.gui.dock.status import Status
from napari_microwave.gui.dock.wording import NO_PHANTOM
from napari_microwave.gui.work.tasks import explained
from napari_microwave.model.phantoms.tissues import AmbiguousLabels
from napari_microwave.settings import Settings

WIDTH = 300


class Parts(QWidget):
    def __init__(self, viewer: ViewerModel, session: Session) -> None:
        super().__init__()
        self.viewer, self.session = viewer, session
        essentials = QWidget()
        grid = new_grid(essentials)
        self.picker = PhantomPicker(viewer, self)
        grid.addWidget(self.picker.box.native, 0, 0, 1, 3)
        self.form = SettingsForm(grid, self)
        self.status, self.plots, self.ports = Status(), Plots(), Ports()
        self.runner = Runner(session, self.status, self)
        self.inspector = Inspector(session.runs)
        self.previewer = Previewer(viewer, self.form, self.picker, self)
        self.presenter = Presenter(viewer, self.inspector, self.plots, session, self)
        self.board = self.presenter.board
        self.regions, self.profile = Regions(self.board), Profile(self.board)
        self.run_table = RunTable(session.runs)
        self.pointer = Pointer(viewer, self.presenter, self.profile, self.inspector.spread)
        self.ring = RingSlice(self.board, self.form)

        self.measure = QTabWidget()
        self.measure.addTab(self.regions, "Regions")
        self.measure.addTab(self.profile, "Profile")
        self.tabs = QTabWidget()
        self.tabs.setStyleSheet("QTabBar::tab { font-size: 8.5pt; padding: 3px 3px }")
        self.tabs.addTab(self.plots, "Plots")
        self.tabs.addTab(self.ports, "Scan")
        self.tabs.addTab(self.inspector, "Inspect")
        self.tabs.addTab(self.measure, "Measure")
        self.tabs.addTab(self.run_table, "Runs")
        self.tabs.addTab(self.form.folded, "Settings")

        self.column = stacked(self, essentials, self.status, spacing=4)
        self.column.setContentsMargins(4, 2, 4, 2)
        self.column.addWidget(self.tabs, stretch=1)
        self.setMinimumWidth(WIDTH)

    def sizeHint(self) -> QSize:
        return QSize(WIDTH, 600)

    @property
    def feeds_mm(self) -> np.ndarray | None:
        """(port, axis) in the viewer, if the set-up has a scanner."""
        picture = self.previewer.picture
        if picture is None or picture.preview.antennas is None or not picture.site.scene.scanner:
            return None
        return picture.preview.antennas.positions_mm

    def checked_settings(self) -> Settings | None:
        """The form's settings, or None after saying what stands in the way."""
        try:
            settings = self.form.settings
            if self.picker.layer is None:
                raise InputError(f"There is no phantom. {NO_PHANTOM}")
        except InputError as error:
            self.report(error)
            return None
        self.status.error.say("")
        return settings

    def report(self, error: Exception) -> None:
        """Shows one message: under the field at fault, or else above the progress bar."""
        if isinstance(error, AmbiguousLabels):
            error = SettingError("labels", str(error))
        if isinstance(error, SettingError) and error.key in Settings.model_fields:
            self.status.error.say("")
            self.form.flag(error)
            if error.key not in self.form.essentials:
                self.tabs.setCurrentWidget(self.form.folded)
                self.form.unfold(error.key)
        else:
            self.form.flag(None)
            self.status.error.say(explained(error))
