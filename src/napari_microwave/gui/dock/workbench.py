"""The plugin's widget. It lays out the parts of the dock, and makes them follow each other."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import ref

import numpy as np
from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QSize
from qtpy.QtWidgets import (
    QApplication,
    QSizePolicy,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

from napari_microwave.errors import InputError
from napari_microwave.gui.canvas.napari_private import main_window
from napari_microwave.gui.canvas.radar_picture import RadarPicture
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.dialogs import confirmed
from napari_microwave.gui.dock.fields import in_form_words, new_grid
from napari_microwave.gui.dock.files import FileMenu
from napari_microwave.gui.dock.form import SettingsForm
from napari_microwave.gui.dock.inspector import Inspector
from napari_microwave.gui.dock.labels import button, in_a_row, tooltip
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
from napari_microwave.gui.dock.save_key import SaveKey
from napari_microwave.gui.dock.session import Session
from napari_microwave.gui.dock.slices import RingSlice
from napari_microwave.gui.dock.status import Status
from napari_microwave.gui.dock.wording import NO_PHANTOM, outcome, position
from napari_microwave.gui.work.activities import WaveFrame
from napari_microwave.gui.work.compilation import compiler
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.spreads import Spread
from napari_microwave.gui.work.tasks import explained
from napari_microwave.model.phantoms.tissues import AmbiguousLabels
from napari_microwave.radar.beamforming import RadarImage
from napari_microwave.runs.command_line import LIQUID
from napari_microwave.runs.record import COMPUTER_SETTINGS
from napari_microwave.settings import SettingError, Settings
from napari_microwave.survey.plane_waves import AXES

WIDTH = 300
_RUN = "Reconstructs. A phantom's measurements are simulated first."
_NOT_OPEN = "To run again, open this result's phantom or scan."


class Workbench(QWidget):
    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__()
        # napari hands over a proxy, through which a layer is never the same object twice.
        self.viewer: ViewerModel = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self._closed = self._following = self._tidying = False
        self._obstacle = ""  # why the set-up cannot be run
        compiler()
        window: Any = main_window(self.viewer)
        self._session = session = Session.of(window)
        if session.workbench and (former := session.workbench()) is not None:
            former.make_way()
        session.workbench = ref(self)
        settings, shown = session.settings, session.shown

        essentials = QWidget()
        grid = new_grid(essentials)
        self.picker = PhantomPicker(self.viewer, self)
        grid.addWidget(self.picker.box.native, 0, 0, 1, 3)
        self.form = SettingsForm(grid, self)
        self.status, self.plots = Status(), Plots()
        self.ports = Ports(self.compare_empty)
        self.runner = Runner(session, self.status, self)
        self.inspector = Inspector(self.runner.runs)
        self.previewer = Previewer(self.viewer, self.form, self.picker, self)
        self.presenter = Presenter(self.viewer, self.inspector, self.plots, session, self)
        self._board = board = self.presenter.board
        self.regions = Regions(board, lambda: export("regions.csv", self.regions.rows))
        self.profile = Profile(board, lambda: export("profile.csv", self.profile.rows()))
        self.run_table = RunTable(
            self.runner.runs, self.close_run, lambda: export("runs.csv", self.run_table.rows())
        )
        self.pointer = Pointer(self.viewer, self.presenter, self.profile, self.inspector.spread)
        self._ring = RingSlice(self._board, self.form)
        self.files = FileMenu(self, self)
        export = self.files.export_table
        self._save_key = SaveKey(self.viewer, self.files.save_labels, self)
        if window is not None:
            window.installEventFilter(self._save_key)
        self._lay_out(essentials)
        self._connect()
        self.setAcceptDrops(True)
        self.viewer.tooltip.visible = True  # it names the tissue under the pointer
        self._apply_theme()
        self._follow_phantom()
        self._update_buttons()
        if settings is not None:
            self.form.settings = settings
        self.inspector.select(shown)

    @property
    def settled(self) -> bool:
        """Nothing is being computed or drawn."""
        working = self.runner.busy or self.files.worker.busy
        return not working and all(
            p.settled for p in (self.previewer, self.presenter, self.regions)
        )

    def run(self, folder: Path | None = None) -> None:
        """Starts a new run, in place of any that is under way."""
        if (settings := self.checked_settings()) is not None and self.picker.layer is not None:
            self.inspector.select(self.runner.start(self.picker.layer, settings, folder))
            self.tabs.setCurrentWidget(self.plots)

    def play_wave(self) -> None:
        if (settings := self.checked_settings()) is not None and self.picker.layer is not None:
            self.inspector.select(None)
            self._board.layers.begin_anew()
            if (feeds_mm := self._feeds_mm) is not None:
                port, axis = self.ports.sending.value(), self._board.plane.normal
                self.tabs.setCurrentWidget(self.ports)
                self._board.turn_to(axis, feeds_mm[port - 1, axis])
                self.runner.play_port(self.picker.layer, settings, port)
                return
            # A front that is parallel to the slice would only flash through it.
            across = AXES[self._board.plane.normal]
            view = min(settings.views, key=lambda name: name[1] == across)
            self.runner.play_wave(self.picker.layer, settings.changed(views=[view]))

    def compare_empty(self) -> None:
        if (settings := self.checked_settings()) is not None and self.picker.measured is not None:
            self.runner.compare(self.picker.measured, settings)

    @property
    def _feeds_mm(self) -> np.ndarray | None:
        """(port, axis) in the viewer, if the set-up has a scanner."""
        picture = self.previewer.picture
        if picture is None or picture.preview.antennas is None or not picture.site.scene.scanner:
            return None
        return picture.preview.antennas.positions_mm

    def beamform(self) -> None:
        if (settings := self.checked_settings()) is not None and self.picker.scan is not None:
            self.inspector.select(None)
            self.runner.beamform(self.picker.scan, settings)

    def pause_or_resume(self) -> None:
        if self.runner.busy:
            self.runner.toggle_pause()
        elif self.inspector.run is not None:
            self.status.error.say("")
            self.runner.resume(self.inspector.run)

    def add_run(self, run: KeptRun) -> None:
        self.runner.keep(run)
        self.presenter.refocus()
        self.inspector.select(run)

    def close_run(self) -> None:
        """The one on show."""
        run = self.inspector.run
        if run is None or (
            run.unsaved and not confirmed(self, f"{run.name} is not saved. Close it?")
        ):
            return
        if run is self.runner.running:
            self.runner.cancel()
        self.inspector.select(None)
        self.runner.runs.remove(run)
        self.inspector.refresh()
        self._tidying = True
        self._update_buttons()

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

    def shut_down(self) -> None:
        if not self._closed:
            self._closed = True
            self.runner.worker.cancel()
            self._session.running, self._session.shown = None, self.inspector.run
            with suppress(SettingError):
                self._session.settings = self.form.settings
            for part in (self.previewer, self.presenter, self.pointer, self.picker):
                part.close()
            self.regions.stop()
            self._save_key.deleteLater()
            self.viewer.events.theme.disconnect(self._apply_theme)
            self.viewer.dims.events.ndisplay.disconnect(self._on_mode)

    def make_way(self) -> None:
        """For another workbench in the same window, which takes over its runs."""
        if not self._closed:
            self.shut_down()
            with suppress(LookupError):
                self.viewer.window.remove_dock_widget(self)

    def sizeHint(self) -> QSize:
        return QSize(WIDTH, 600)

    def event(self, event: Any) -> bool:
        # napari closes a dock by taking the widget out of it, without a close event.
        orphaned = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if orphaned or event.type() == QEvent.Type.Close:
            self.shut_down()
        return super().event(event)

    def dragEnterEvent(self, event: Any) -> None:
        event.setAccepted(any(url.isLocalFile() for url in event.mimeData().urls()))

    def dropEvent(self, event: Any) -> None:
        self.files.open_later([url.toLocalFile() for url in event.mimeData().urls()])

    def _lay_out(self, essentials: QWidget) -> None:
        self.run_button = button("Run", _RUN, self.run)
        self.run_button.setStyleSheet("font-weight: bold")
        self.pause_button = button(
            "Pause", "Holds a run, or carries on with an unfinished one.", self.pause_or_resume
        )
        self.cancel_button = button("Cancel", "Stops, and keeps the iterates.", self.runner.cancel)
        self.wave_button = button(
            "Wave", "Plays |E| of a plane wave, or of one port of a scanner.", self.play_wave
        )
        self.radar_button = button(
            "Beamform", "A radar image of a scan: where it scatters, not its ε.", self.beamform
        )
        self.figure_button = button(
            "Figure…", "Exports what is on show, for a paper.", self.files.ask_for_figure
        )
        buttons = QVBoxLayout()
        buttons.setSpacing(3)
        for row in (
            (self.run_button, self.pause_button, self.cancel_button),
            (self.wave_button, self.radar_button, self.figure_button, self.files.button),
        ):
            for part in row:
                part.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            buttons.addWidget(in_a_row(*row))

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

        column = QVBoxLayout(self)
        column.setContentsMargins(4, 2, 4, 2)
        column.setSpacing(4)
        self.setMinimumWidth(WIDTH)
        column.addLayout(buttons)  # on top, where no message can move them
        column.addWidget(essentials)
        column.addWidget(self.status)
        column.addWidget(self.tabs, stretch=1)

    def _connect(self) -> None:
        self.picker.chosen.connect(self._follow_phantom)
        self.picker.edited.connect(self._on_edit)
        self.form.changed.connect(self._on_edit)
        self.form.kept.connect(self.status.text.say)
        self.previewer.ready.connect(self._on_preview)
        self.previewer.failed.connect(self._on_refusal)
        self.runner.advanced.connect(self._on_iterate)
        self.runner.waved.connect(self._on_wave)
        self.runner.beamformed.connect(self._on_radar)
        self.runner.compared.connect(self.ports.show_comparison)
        self.runner.failed.connect(self.report)
        self.inspector.selected.connect(self._on_selection)
        self.presenter.presented.connect(self._on_presented)
        self.presenter.rested.connect(self._ring.follow)
        self.presenter.failed.connect(self.report)
        self.presenter.rested.connect(self._on_rest)
        self.regions.failed.connect(self.report)
        self.pointer.port_clicked.connect(self._on_port)
        self.pointer.channel_clicked.connect(self.ports.pick)
        self.pointer.channel_clicked.connect(lambda: self.tabs.setCurrentWidget(self.ports))
        self.pointer.pointed.connect(self._on_point)
        self.runner.spread.connect(self._on_spread)
        self.ports.switched.connect(self._on_port)
        self.ports.picked.connect(self._on_channel)
        self.ports.banded.connect(lambda band: self.form.change(band_ghz=band))
        self.run_table.chosen.connect(self.inspector.select)
        self.run_table.renamed.connect(self._on_rename)
        for signal in (
            self.picker.chosen, self.previewer.ready, self.runner.changed, self.inspector.selected,
        ):  # fmt: skip
            signal.connect(self._update_buttons)
        self.viewer.events.theme.connect(self._apply_theme)
        self.viewer.dims.events.ndisplay.connect(self._on_mode)
        self.pointer.probed.connect(lambda: self.tabs.setCurrentWidget(self.plots))
        if (window := getattr(self.viewer, "window", None)) is not None:
            window.plugins_menu.triggered.connect(self._on_menu)
        application: Any = QApplication.instance()
        assert application is not None
        application.aboutToQuit.connect(self.shut_down)
        # A window that closes deletes its docks without a word to them.
        worker = self.runner.worker
        self.destroyed.connect(lambda: worker.abandon())

    def _follow_phantom(self) -> None:
        picker, form = self.picker, self.form
        self._board.subject = picker.layer
        self._ring.forget()
        self.ports.show_comparison(None)
        if picker.measured is not None:
            form.settings = picker.measured.settings
        form.show_for(picker.measured is not None, picker.scan is not None)
        form.of_the_input = () if picker.scan is None else (*LIQUID, "polarisation", "scanner")
        if not self.runner.running and picker.layer is not None:
            self.presenter.refocus()
            self.presenter.show_setup(None)
            self._on_edit()
            if picker.scan is not None and not self._following:
                self.tabs.setCurrentWidget(self.ports)
        self.previewer.update()

    def _on_edit(self) -> None:
        self.status.error.say("")
        self.ports.show_comparison(None)
        self._show_obstacle("")
        if not (self.runner.running or self._following):
            self.runner.cancel()  # a wave or a comparison of what is no longer set
            self.inspector.select(None)
        self.previewer.update()

    def _on_preview(self, picture: SetupPicture | None) -> None:
        self.form.flag(None)
        if self.presenter.result is None:
            self._board.layers.begin_anew()
        if self.picker.layer is not None:
            self._board.layers.keep_above(self.picker.layer)
        self._show_obstacle("" if picture is None else picture.preview.obstacle)
        self.ports.offer(picture)
        self._on_wave(None)

    def _on_refusal(self, error: Exception) -> None:
        self.status.estimate.say("")
        self.status.warning.say("")
        self.report(error)
        self._show_obstacle(str(error))

    def _show_obstacle(self, obstacle: str) -> None:
        self._obstacle = obstacle
        if self.picker.layer is None:
            obstacle = _NOT_OPEN if self.inspector.run else NO_PHANTOM
        self.run_button.setEnabled(not obstacle)
        self.run_button.setToolTip(tooltip(in_form_words(obstacle) or _RUN))

    def _on_wave(self, wave: WaveFrame | None) -> None:
        picture = self.previewer.picture
        self.presenter.show_setup(
            picture and replace(picture, wave=wave, channel=self.ports.channel)
        )

    def _on_channel(self) -> None:
        if isinstance(picture := self._board.picture, SetupPicture) and picture.sweep:
            self._on_wave(picture.wave)

    def _on_point(self, point_mm: np.ndarray | None) -> None:
        if point_mm is None or (result := self.presenter.result) is None:
            self.presenter.amend(spread=None)
        elif self.runner.running:
            self.status.error.say("The point spread needs the solver. Wait for the run to end.")
        else:
            self.status.error.say("")
            self.runner.image_point(result.frame.run, result.site, point_mm)

    def _on_spread(self, spread: Spread) -> None:
        if spread.run is self.inspector.run:
            self.presenter.amend(spread=spread)

    def _on_rename(self) -> None:
        self.inspector.refresh()
        self.run_table.refresh(self.inspector.run)
        self.presenter.update()

    def _on_rest(self) -> None:
        if self._tidying and self.previewer.settled:
            self._tidying = False
            self._board.layers.remove_unused()
        self.regions.refresh()
        self.profile.refresh()

    def _on_radar(self, image: RadarImage) -> None:
        if (scan := self.picker.scan) is not None:
            self.presenter.refocus()
            self._board.layers.begin_anew()
            self.presenter.show_setup(RadarPicture(image, scan.antennas))

    def _on_port(self, port: int) -> None:
        with suppress(SettingError):  # the form shows it already
            self.form.toggle_port(port)

    def _on_iterate(self, last: bool) -> None:
        run = self.runner.running
        refined = run is not None and len({it.level for it in run.iterates[-2:]}) > 1
        self.inspector.refresh()
        self.presenter.update(urgent=last or refined)

    def _on_selection(self) -> None:
        run = self.inspector.run
        if not self.runner.busy:
            self.status.rest("" if run is None else outcome(run))
        following, self._following = self._following, True
        try:
            if run is not None and run is not self.runner.running:
                self._follow_run(run)
            elif run is None and self.picker.layer is None:
                self.picker.choose(None)
        finally:
            self._following = following

    def _follow_run(self, run: KeptRun) -> None:
        """The form and the phantom become the run's own. The computer stays as it is set."""
        computer = {key: self.form.fields[key].value for key in COMPUTER_SETTINGS}
        layer = run.layer and run.layer()
        stand_in = f"{run.input_name or run.name} (not open)" if run.layer else "A saved result"
        self.picker.choose(layer if layer in list(self.viewer.layers) else None, stand_in)
        self.form.settings = run.settings
        self.form.change(**computer)

    def _on_presented(self) -> None:
        picture = self._board.picture
        result, layer = self.presenter.result, self.picker.layer
        self.picker.show_layer(picture is None or isinstance(picture, SetupPicture))
        found, selection = self._board.layers.get("Permittivity"), self.viewer.layers.selection
        if result is not None and found is not None and selection.active is layer:
            selection.active = found
        self.plots.show_hint(result is None)
        self.inspector.details.say("" if result is None else position(result.frame.iterate))
        credit = "" if layer is None else str(layer.metadata.get("credit", ""))
        self.status.describe(picture, credit)
        if layer is None and result is None:
            self.status.estimate.say(NO_PHANTOM)
        elif layer is None and not self.status.estimate.text():
            self.status.estimate.say(_NOT_OPEN)
        self._update_buttons()

    def _apply_theme(self) -> None:
        for chart in (*self.plots.charts, *self.ports.charts, self.profile.chart):
            chart.apply_theme(self.viewer.theme)

    def _on_mode(self) -> None:
        if self.viewer.dims.ndisplay == 3 and self.presenter.result is not None:
            self.tabs.setCurrentWidget(self.inspector)  # it has the threshold and the cut
        self._update_buttons()

    def _on_menu(self, action: Any) -> None:
        """napari's entry for the workbench would hide it, if it is open."""
        if "Workbench (Microwave" in action.text() and (dock := self.parentWidget()) is not None:
            dock.show()
            dock.raise_()

    def _update_buttons(self) -> None:
        runner, shown, picker = self.runner, self.inspector.run, self.picker
        resumable = not runner.busy and shown is not None and shown.resumable
        self.pause_button.setText("Resume" if runner.paused or resumable else "Pause")
        self.pause_button.setEnabled(runner.busy or resumable)
        self.cancel_button.setEnabled(runner.busy)
        simulated = picker.layer is not None and picker.measured is None
        pulsed = self.form.fields["sources"].value == "plane_waves"
        ports = 0 if self._feeds_mm is None else len(self._feeds_mm)
        self.wave_button.setEnabled(bool(simulated and pulsed or ports) and not runner.running)
        self.wave_button.setVisible(bool(simulated and pulsed or ports))
        self.radar_button.setVisible(scan := picker.scan is not None)
        self.radar_button.setEnabled(scan and not runner.running)
        picture = self._board.picture
        self.figure_button.setVisible(imaged := isinstance(picture, ResultPicture | RadarPicture))
        wanted = {
            self.ports: bool(ports) or scan, self.measure: imaged,
            self.inspector: bool(runner.runs), self.run_table: bool(runner.runs),
        }  # fmt: skip
        for tab, applies in wanted.items():
            if self.tabs.isTabVisible(index := self.tabs.indexOf(tab)) != applies:
                self.tabs.setTabVisible(index, applies)
        self.tabs.setTabText(self.tabs.indexOf(self.ports), "Scan" if scan else "Ports")
        self.ports.compare.setVisible(scan and bool(ports))
        self.ports.compare.setEnabled(not runner.busy)
        self.ports.matrix.setVisible(scan and self._board.plane.solid)
        self.run_table.refresh(shown)
        self._show_obstacle(self._obstacle)
