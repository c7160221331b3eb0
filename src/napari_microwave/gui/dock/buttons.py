"""The buttons on top of the dock. They, and the tabs, are offered only where they apply."""

from qtpy.QtWidgets import (
    QWidget,
)

from napari_microwave.gui.canvas.radar_picture import RadarPicture
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.dock.commands import Commands
from napari_microwave.gui.dock.fields import in_form_words
from napari_microwave.gui.dock.files import FileMenu
from napari_microwave.gui.dock.labels import button, in_a_row, stacked, tooltip
from napari_microwave.gui.dock.parts import Parts
from napari_microwave.gui.dock.wording import NO_PHANTOM, NOT_OPEN

_RUN = "Reconstructs. A phantom's measurements are simulated first."


class Buttons(QWidget):
    def __init__(self, parts: Parts, commands: Commands, files: FileMenu) -> None:
        super().__init__()
        self._parts = parts
        self._obstacle = ""  # why the set-up cannot be run
        self.run = button("Run", _RUN, commands.run)
        self.run.setStyleSheet("font-weight: bold")
        self.pause = button(
            "Pause", "Holds a run, or carries on with an unfinished one.", commands.pause_or_resume
        )
        self.cancel = button("Cancel", "Stops, and keeps the iterates.", parts.runner.cancel)
        self.wave = button(
            "Wave", "Plays |E| of a plane wave, or of one port of a scanner.", commands.play_wave
        )
        self.radar = button(
            "Beamform", "A radar image of a scan: where it scatters, not its ε.", commands.beamform
        )
        self.figure = button(
            "Figure…", "Exports what is on show, for a paper.", files.ask_for_figure
        )
        rows = stacked(self, spacing=3)
        rows.addWidget(in_a_row(self.run, self.pause, self.cancel))
        rows.addWidget(in_a_row(self.wave, self.radar, self.figure, files.button))

    def show_obstacle(self, obstacle: str) -> None:
        parts = self._parts
        self._obstacle = obstacle
        if parts.picker.layer is None:
            obstacle = NOT_OPEN if parts.inspector.run else NO_PHANTOM
        self.run.setEnabled(not obstacle)
        self.run.setToolTip(tooltip(in_form_words(obstacle) or _RUN))

    def refresh(self) -> None:
        parts = self._parts
        runner, shown, picker = parts.runner, parts.inspector.run, parts.picker
        resumable = not runner.busy and shown is not None and shown.resumable
        self.pause.setText("Resume" if runner.paused or resumable else "Pause")
        self.pause.setEnabled(runner.busy or resumable)
        self.cancel.setEnabled(runner.busy)
        simulated = picker.layer is not None and picker.measured is None
        pulsed = parts.form.fields["sources"].value == "plane_waves"
        ports = 0 if parts.feeds_mm is None else len(parts.feeds_mm)
        self.wave.setEnabled(bool(simulated and pulsed or ports) and not runner.running)
        self.wave.setVisible(bool(simulated and pulsed or ports))
        self.radar.setVisible(scan := picker.scan is not None)
        self.radar.setEnabled(scan and not runner.running)
        picture = parts.board.picture
        self.figure.setVisible(imaged := isinstance(picture, ResultPicture | RadarPicture))
        wanted = {
            parts.ports: bool(ports) or scan, parts.measure: imaged,
            parts.inspector: bool(runner.runs), parts.run_table: bool(runner.runs),
        }  # fmt: skip
        for tab, applies in wanted.items():
            if parts.tabs.isTabVisible(index := parts.tabs.indexOf(tab)) != applies:
                parts.tabs.setTabVisible(index, applies)
        parts.tabs.setTabText(parts.tabs.indexOf(parts.ports), "Scan" if scan else "Ports")
        parts.ports.compare.setVisible(scan and bool(ports))
        parts.ports.compare.setEnabled(not runner.busy)
        parts.ports.matrix.setVisible(scan and parts.board.plane.solid)
        parts.run_table.refresh(shown)
        self.show_obstacle(self._obstacle)
