"""How the parts of the dock follow each other."""

from contextlib import suppress
from typing import Any

from qtpy.QtCore import QObject

from napari_microwave.gui.canvas.radar_picture import RadarPicture
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.host import Host
from napari_microwave.gui.dock.pointer import Pointer
from napari_microwave.gui.dock.slices import RingSlice
from napari_microwave.gui.dock.wording import NO_PHANTOM, outcome, position
from napari_microwave.gui.work.activities import WaveFrame
from napari_microwave.radar.beamforming import RadarImage
from napari_microwave.runs.command_line import LIQUID
from napari_microwave.settings import SettingError


class Wiring(QObject):
    def __init__(self, workbench: Host, pointer: Pointer, parent: Any) -> None:
        super().__init__(parent)
        self._bench, self._board = workbench, workbench.presenter.board
        self._ring = RingSlice(self._board, workbench.form)
        workbench.picker.chosen.connect(self.follow_phantom)
        workbench.picker.edited.connect(self._on_edit)
        workbench.form.changed.connect(self._on_edit)
        workbench.form.kept.connect(workbench.status.text.say)
        workbench.previewer.ready.connect(self._on_preview)
        workbench.previewer.failed.connect(self._on_refusal)
        workbench.runner.advanced.connect(self._on_iterate)
        workbench.runner.waved.connect(self._on_wave)
        workbench.runner.beamformed.connect(self._on_radar)
        workbench.runner.failed.connect(workbench.report)
        workbench.inspector.selected.connect(self._on_selection)
        workbench.presenter.presented.connect(self._on_presented)
        workbench.presenter.rested.connect(self._ring.follow)
        workbench.presenter.failed.connect(workbench.report)
        pointer.port_clicked.connect(self._on_port)

    def follow_phantom(self) -> None:
        bench, picker, form = self._bench, self._bench.picker, self._bench.form
        self._board.subject = picker.layer
        self._ring.forget()
        if picker.measured is not None:
            form.settings = picker.measured.settings
        for key in ("weights", "noise"):  # they belong to a simulation
            form.fields[key].widget.enabled = picker.measured is None
        form.of_the_input = () if picker.scan is None else (*LIQUID, "polarisation")
        if not bench.runner.running and picker.layer is not None:
            bench.presenter.refocus()
            bench.presenter.show_setup(None)
            self._on_edit()
        bench.previewer.update()

    def _on_edit(self) -> None:
        bench = self._bench
        bench.status.error.say("")
        if not bench.runner.running:
            bench.inspector.select(None)
        bench.previewer.update()

    def _on_preview(self, picture: SetupPicture | None) -> None:
        bench = self._bench
        bench.form.flag(None)
        if bench.presenter.result is None:
            self._board.layers.begin_anew()
        if bench.picker.layer is not None:
            self._board.layers.keep_above(bench.picker.layer)
        bench.presenter.show_setup(picture)

    def _on_refusal(self, error: Exception) -> None:
        self._bench.status.estimate.say("")
        self._bench.status.warning.say("")
        self._bench.report(error)

    def _on_wave(self, wave: WaveFrame | None) -> None:
        self._bench.presenter.show_setup(self._bench.previewer.with_wave(wave))

    def _on_radar(self, image: RadarImage) -> None:
        if (scan := self._bench.picker.scan) is not None:
            self._bench.presenter.refocus()
            self._board.layers.begin_anew()
            self._bench.presenter.show_setup(RadarPicture(image, scan.antennas))

    def _on_port(self, port: int) -> None:
        with suppress(SettingError):  # the form shows it already
            self._bench.form.toggle_port(port)

    def _on_iterate(self, last: bool) -> None:
        run = self._bench.runner.running
        refined = run is not None and len({it.level for it in run.iterates[-2:]}) > 1
        self._bench.inspector.refresh()
        self._bench.presenter.update(urgent=last or refined)

    def _on_selection(self) -> None:
        run = self._bench.inspector.run
        if not self._bench.runner.busy:
            self._bench.status.rest("" if run is None else outcome(run))

    def _on_presented(self) -> None:
        bench, picture = self._bench, self._board.picture
        result, layer = bench.presenter.result, bench.picker.layer
        bench.picker.show_layer(picture is None or isinstance(picture, SetupPicture))
        found, selection = self._board.layers.get("Permittivity"), bench.viewer.layers.selection
        if result is not None and found is not None and selection.active is layer:
            selection.active = found
        bench.plots.show_hint(result is None)
        bench.inspector.details.say("" if result is None else position(result.frame.iterate))
        credit = "" if layer is None else str(layer.metadata.get("credit", ""))
        bench.status.describe(picture, credit)
        if layer is None and result is None:
            bench.status.estimate.say(NO_PHANTOM)
