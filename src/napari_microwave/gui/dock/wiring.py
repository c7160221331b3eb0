"""Makes the parts of the dock follow each other."""

from contextlib import suppress
from dataclasses import replace

from napari_microwave.analysis.radar import RadarImage
from napari_microwave.errors import SettingError
from napari_microwave.gui.canvas.radar_picture import RadarPicture
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.buttons import Buttons
from napari_microwave.gui.dock.commands import Commands
from napari_microwave.gui.dock.files import FileMenu
from napari_microwave.gui.dock.parts import Parts
from napari_microwave.gui.dock.wording import NO_PHANTOM, NOT_OPEN, outcome, position
from napari_microwave.gui.work.activities import WaveFrame
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.spreads import Spread
from napari_microwave.runs.choices import LIQUID
from napari_microwave.runs.record import COMPUTER_SETTINGS


class Wiring:
    def __init__(self, parts: Parts, commands: Commands, files: FileMenu, buttons: Buttons) -> None:
        self._parts, self._commands, self._buttons = parts, commands, buttons
        self._following = False  # the form is being filled from a run, and not by the user
        export = files.export_table
        parts.regions.export.clicked.connect(lambda: export("regions.csv", parts.regions.rows))
        parts.profile.export.clicked.connect(lambda: export("profile.csv", parts.profile.rows()))
        parts.run_table.export.clicked.connect(lambda: export("runs.csv", parts.run_table.rows()))
        parts.run_table.close_button.clicked.connect(commands.close_run)
        parts.ports.compare.clicked.connect(commands.compare_empty)
        parts.picker.chosen.connect(self.follow_phantom)
        parts.picker.edited.connect(self._on_edit)
        parts.form.changed.connect(self._on_edit)
        parts.form.kept.connect(parts.status.text.say)
        parts.previewer.ready.connect(self._on_preview)
        parts.previewer.checked.connect(self._on_checked)
        parts.previewer.failed.connect(self._on_refusal)
        parts.runner.advanced.connect(self._on_iterate)
        parts.runner.waved.connect(self._on_wave)
        parts.runner.beamformed.connect(self._on_radar)
        parts.runner.compared.connect(parts.ports.show_comparison)
        parts.runner.failed.connect(parts.report)
        parts.inspector.selected.connect(self._on_selection)
        parts.presenter.presented.connect(self._on_presented)
        parts.presenter.rested.connect(parts.ring.follow)
        parts.presenter.failed.connect(parts.report)
        parts.presenter.rested.connect(self._on_rest)
        parts.regions.failed.connect(parts.report)
        parts.pointer.port_clicked.connect(self._on_port)
        parts.pointer.channel_clicked.connect(parts.ports.pick)
        parts.pointer.channel_clicked.connect(lambda: parts.tabs.setCurrentWidget(parts.ports))
        parts.pointer.pointed.connect(commands.image_point)
        parts.runner.spread.connect(self._on_spread)
        parts.ports.switched.connect(self._on_port)
        parts.ports.picked.connect(self._on_channel)
        parts.ports.banded.connect(lambda band: parts.form.change(band_ghz=band))
        parts.run_table.chosen.connect(parts.inspector.select)
        parts.run_table.renamed.connect(self._on_rename)
        changes = parts.picker.chosen, parts.previewer.ready, parts.runner.changed
        for signal in (*changes, parts.inspector.selected):
            signal.connect(self._buttons.refresh)
        parts.viewer.dims.events.ndisplay.connect(self._on_mode)
        parts.pointer.probed.connect(lambda: parts.tabs.setCurrentWidget(parts.plots))

    def close(self) -> None:
        self._parts.viewer.dims.events.ndisplay.disconnect(self._on_mode)

    def follow_phantom(self) -> None:
        parts = self._parts
        picker, form = parts.picker, parts.form
        parts.board.subject = picker.layer
        parts.ring.forget()
        parts.ports.show_comparison(None)
        if picker.measured is not None:
            form.settings = picker.measured.settings
        form.show_for(picker.measured is not None, picker.scan is not None)
        form.of_the_input = () if picker.scan is None else (*LIQUID, "polarisation", "scanner")
        if not parts.runner.running and picker.layer is not None:
            parts.presenter.refocus()
            parts.presenter.show_setup(None)
            self._on_edit()
            if picker.scan is not None and not self._following:
                parts.tabs.setCurrentWidget(parts.ports)
        parts.previewer.update()

    def _on_edit(self) -> None:
        parts = self._parts
        parts.status.error.say("")
        parts.ports.show_comparison(None)
        self._buttons.show_obstacle("")
        if not (parts.runner.running or self._following):
            parts.runner.cancel()  # a wave or a comparison of what is no longer set
            parts.inspector.select(None)
        parts.previewer.update()

    def _on_preview(self, picture: SetupPicture | None) -> None:
        parts = self._parts
        parts.form.flag(None)
        if parts.presenter.result is None:
            parts.board.layers.begin_anew()
        if parts.picker.layer is not None:
            parts.board.layers.keep_above(parts.picker.layer)
        self._buttons.show_obstacle("" if picture is None else picture.preview.obstacle)
        parts.ports.offer(picture)
        self._on_wave(None)

    def _on_checked(self, picture: SetupPicture) -> None:
        self._buttons.show_obstacle(picture.preview.obstacle)
        self._parts.ports.offer(picture)
        if not isinstance(self._parts.board.picture, RadarPicture):
            self._on_wave(None)

    def _on_refusal(self, error: Exception) -> None:
        parts = self._parts
        parts.status.estimate.say("")
        parts.status.warning.say("")
        parts.report(error)
        self._buttons.show_obstacle(str(error))

    def _on_wave(self, wave: WaveFrame | None) -> None:
        parts = self._parts
        picture = parts.previewer.picture
        parts.presenter.show_setup(
            picture and replace(picture, wave=wave, channel=parts.ports.channel)
        )

    def _on_channel(self) -> None:
        if isinstance(picture := self._parts.board.picture, SetupPicture) and picture.sweep:
            self._on_wave(picture.wave)

    def _on_spread(self, spread: Spread) -> None:
        parts = self._parts
        if spread.run is parts.inspector.run:
            parts.presenter.amend(spread=spread)

    def _on_rename(self) -> None:
        parts = self._parts
        parts.inspector.refresh()
        parts.run_table.refresh(parts.inspector.run)
        parts.presenter.update()

    def _on_rest(self) -> None:
        parts = self._parts
        if self._commands.tidying and parts.previewer.settled:
            self._commands.tidying = False
            parts.board.tidy()
        parts.regions.refresh()
        parts.profile.refresh()

    def _on_radar(self, image: RadarImage) -> None:
        parts = self._parts
        if (scan := parts.picker.scan) is not None:
            parts.presenter.refocus()
            parts.board.layers.begin_anew()
            off = parts.form.settings.ports_off  # an edit would have cancelled the image
            parts.presenter.show_setup(RadarPicture(image, scan.antennas, off))

    def _on_port(self, port: int) -> None:
        with suppress(SettingError):  # the form shows it already
            self._parts.form.toggle_port(port)

    def _on_iterate(self, last: bool) -> None:
        parts = self._parts
        run = parts.runner.running
        refined = run is not None and len({it.level for it in run.iterates[-2:]}) > 1
        parts.inspector.refresh()
        parts.presenter.update(urgent=last or refined)

    def _on_selection(self) -> None:
        parts = self._parts
        run = parts.inspector.run
        if not parts.runner.busy:
            parts.status.rest("" if run is None else outcome(run))
        following, self._following = self._following, True
        try:
            if run is not None and run is not parts.runner.running:
                self._follow_run(run)
            elif run is None and parts.picker.layer is None:
                parts.picker.choose(None)
        finally:
            self._following = following

    def _follow_run(self, run: KeptRun) -> None:
        """The form and the phantom become the run's own. The computer stays as it is set."""
        parts = self._parts
        computer = {key: parts.form.fields[key].value for key in COMPUTER_SETTINGS}
        layer = run.layer and run.layer()
        stand_in = f"{run.input_name or run.name} (not open)" if run.layer else "A saved result"
        parts.picker.choose(layer if layer in list(parts.viewer.layers) else None, stand_in)
        if parts.picker.layer is None:
            measured = run.truth is None
            parts.form.show_for(measured, measured and run.settings.sources != "plane_waves")
        parts.form.settings = run.settings
        parts.form.change(**computer)

    def _on_presented(self) -> None:
        parts = self._parts
        picture = parts.board.picture
        result, layer = parts.presenter.result, parts.picker.layer
        parts.picker.show_layer(picture is None or isinstance(picture, SetupPicture))
        found, selection = parts.board.layers.get("Permittivity"), parts.viewer.layers.selection
        if result is not None and found is not None and selection.active is layer:
            selection.active = found
        parts.plots.show_hint(result is None)
        parts.inspector.details.say("" if result is None else position(result.frame.iterate))
        credit = "" if layer is None else str(layer.metadata.get("credit", ""))
        parts.status.describe(picture, credit)
        if layer is None and result is None:
            parts.status.estimate.say(NO_PHANTOM)
        elif layer is None and not parts.status.estimate.text():
            parts.status.estimate.say(NOT_OPEN)
        self._buttons.refresh()

    def _on_mode(self) -> None:
        parts = self._parts
        if parts.viewer.dims.ndisplay == 3 and parts.presenter.result is not None:
            parts.tabs.setCurrentWidget(parts.inspector)  # it has the threshold and the cut
        self._buttons.refresh()
