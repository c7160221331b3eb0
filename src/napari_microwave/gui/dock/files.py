"""The Files menu: opening, saving and exporting."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QApplication, QFileDialog, QMenu, QPushButton

from napari_microwave.analysis.differences import difference
from napari_microwave.errors import Cancelled, InputError
from napari_microwave.gui.canvas.phantom_layers import LayerData
from napari_microwave.gui.canvas.radar_picture import RadarPicture
from napari_microwave.gui.dock.commands import Commands
from napari_microwave.gui.dock.dialogs import name_to_save, wait_for
from napari_microwave.gui.dock.figure_dialog import FigureDialog
from napari_microwave.gui.dock.opener import load_asking
from napari_microwave.gui.dock.parts import Parts
from napari_microwave.gui.dock.runner import command_for
from napari_microwave.gui.opening import reopened, without_companions
from napari_microwave.gui.work.activities import Activity
from napari_microwave.gui.work.figures import ShownFigure
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.gui.work.saving import VOLUME_SUFFIXES, write_volume
from napari_microwave.gui.work.tasks import Worker
from napari_microwave.gui.writers import write_layer
from napari_microwave.io.downloads import PREFIX, SAMPLES
from napari_microwave.io.outputs import write_difference
from napari_microwave.io.phantoms.tables import read_weights_table
from napari_microwave.io.results import outputs
from napari_microwave.io.results.stored import save_result
from napari_microwave.io.scans.native import save_measurements
from napari_microwave.io.scans.published import SCAN_SAMPLES
from napari_microwave.io.summary import read_truth
from napari_microwave.io.toml_files import load_settings
from napari_microwave.io.writing import write_csv, write_text
from napari_microwave.results import Result

_EXPORTS = {
    "Overview": ("overview.pdf", outputs.FIGURE_SUFFIXES),
    "Permittivity": ("permittivity.nii.gz", outputs.VOLUME_SUFFIXES),
    "Conductivity": ("conductivity.nii.gz", outputs.VOLUME_SUFFIXES),
    "Mesh": ("mesh.vtu", outputs.MESH_SUFFIXES),
    "History": ("history.csv", (".csv",)),
}


class FileMenu:
    """Each action asks for a path and calls the method of its name. Saving dialogs ask before
    they return the name of an existing file, so the methods replace it."""

    def __init__(self, parts: Parts, commands: Commands) -> None:
        self._parts, self._commands = parts, commands
        self.worker = Worker(parts)
        self.figure_command = ""
        self.button = QPushButton("Files")
        self.button.setToolTip("Open, save and export")
        self.menu = menu = QMenu(self.button)
        self.button.setMenu(menu)

        def add(parent: Any, text: str, ask: Callable[[], str], act: Callable[[Any], Any]) -> Any:
            return parent.addAction(text, lambda: self._attempt(ask, act))

        add(menu, "Open a file…", self._to_open("All files (*)"), self.open)
        add(menu, "Open a folder…", self._folder, self.open)
        samples = menu.addMenu("Open a sample")
        offered: dict[str, Any] = {**SAMPLES, **SCAN_SAMPLES}
        for key, sample in offered.items():
            title = sample.title.replace("&", "&&") + (" (download)" if sample.url else "")
            add(samples, title, partial(str, PREFIX + key), self.open)
        results = self._to_open("Result (*.h5)")
        self._about_a_run = [add(menu, "Compare with an earlier result…", results, self.compare)]
        objects = self._to_open("A volume of ε, a phantom, or solids in TOML (*)")
        self._about_a_run += [add(menu, "Check against a known object…", objects, self.check)]
        menu.addSeparator()
        add(menu, "Load settings…", self._to_open("Settings (*.toml)"), self.load_settings)
        add(menu, "Load tissue values…", self._to_open("Table (*.csv *.toml)"), self.load_tissues)
        add(menu, "Save settings…", self._to_save("settings.toml", (".toml",)), self.save_settings)
        menu.addAction("Copy the command line", self.copy_command)
        menu.addSeparator()
        add(menu, "Run into a folder…", self._folder, lambda path: commands.run(Path(path)))
        add(menu, "Save the result…", self._to_save("result.h5", (".h5",)), self.save_result)
        add(menu, "Save the measurements…", self._to_save("measurements.h5", (".h5",)),
            self.save_measurements)  # fmt: skip
        add(menu, "Save all outputs…", self._folder, self.save_outputs)
        self._about_a_run += menu.actions()[-3:]
        self._about_a_change = add(menu, "Save the change…", self._folder, self.save_change)
        self._figure: Any = menu.addAction("Export a figure…", self.ask_for_figure)
        self._repeat: Any = menu.addAction(
            "Copy the last figure's command", self.copy_figure_command
        )
        volume = self._to_save("intensity.nii.gz", outputs.VOLUME_SUFFIXES)
        self._radar = add(menu, "Export the radar image…", volume, self.export_radar)
        exports = menu.addMenu("Export")
        for title, (name, suffixes) in _EXPORTS.items():
            quantity = "conductivity" if title == "Conductivity" else "permittivity"
            export = partial(self.export, quantity=quantity)
            add(exports, f"{title}…", self._to_save(name, suffixes), export)
        self._about_a_run.append(menu.actions()[-1])
        menu.aboutToShow.connect(self._enable)

    def open(self, source: str) -> None:
        if source.lower().endswith(".toml"):
            self.load_settings(source)
            return
        self._parts.status.error.say("")
        for data, properties, kind in self.layers_of(source):
            getattr(self._parts.viewer, f"add_{kind}")(data, **properties)

    def layers_of(self, source: str) -> list[LayerData]:
        """The layers to add. A result has none: the workbench takes it, and draws it."""
        loaded = load_asking(source, self._parts)
        if not isinstance(loaded, KeptRun):
            return [loaded]
        self._commands.add_run(loaded)
        return []

    def compare(self, path: str) -> None:
        """The run on show stays, and so do the settings."""
        self._shown()
        self._parts.status.error.say("")
        earlier = wait_for(self._parts, f"Opening {path}", lambda _: reopened(Path(path)))
        self._parts.runner.keep(earlier)
        self._parts.inspector.compare_with(earlier)

    def check(self, source: str) -> None:
        """The object takes the truth's place beside the run on show, and gives its scores."""
        run, parts = self._shown(), self._parts
        parts.status.error.say("")
        known = wait_for(self._parts, f"Opening {source}", lambda _: read_truth(source, run.result))
        run.known, run.known_file = known, source
        parts.inspector.reference.value = None
        parts.inspector.refresh()
        parts.board.layers.begin_anew()
        parts.presenter.update()

    def ask_for_figure(self) -> None:
        try:
            figure = FigureDialog(self._parts, self._parts.board).answer()
        except Cancelled:
            return
        except InputError as error:
            self._parts.report(error)
            return
        ask = self._to_save("figure.pdf", outputs.FIGURE_SUFFIXES)
        self._attempt(ask, partial(self.export_figure, figure))

    def export_figure(self, figure: ShownFigure, path: str | Path) -> None:
        self.figure_command = figure.command(path)
        self._write(path, partial(figure.save, path))

    def copy_figure_command(self) -> None:
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(self.figure_command)
            self._say(f"Copied: {self.figure_command}")

    def export_radar(self, path: str | Path) -> None:
        if isinstance(picture := self._parts.board.picture, RadarPicture):
            image = picture.image
            self._write(path, partial(write_volume, image.intensity, image.voxels, Path(path)))

    def save_labels(self) -> None:
        """Those of the selected layer."""
        layer: Any = self._parts.viewer.layers.selection.active
        data, attributes, _ = layer.as_layer_data_tuple()

        def write(path: str) -> None:
            self._write(path, partial(write_layer, path, data, attributes))

        self._attempt(self._to_save("labels.nii.gz", (*VOLUME_SUFFIXES, ".npz")), write)

    def export_table(self, name: str, rows: list[dict[str, object]]) -> None:
        def write(path: str) -> None:
            self._write(path, partial(write_csv, path, rows, overwrite=True))

        self._attempt(self._to_save(name, (".csv",)), write)

    def open_later(self, paths: list[str]) -> None:
        """The program that files are dragged from waits until the drop has returned."""

        def open_all() -> None:
            for path in without_companions(paths):
                self._attempt(partial(str, path), self.open)

        QTimer.singleShot(0, open_all)

    def load_settings(self, path: str | Path) -> None:
        self._parts.form.settings = load_settings(path)

    def load_tissues(self, path: str | Path) -> None:
        form = self._parts.form
        form.settings = form.settings.changed(tissues=read_weights_table(path))

    def save_settings(self, path: str | Path) -> None:
        write_text(path, self._parts.form.settings.to_toml(), overwrite=True)
        self._say(f"Saved {Path(path).name}.")

    def copy_command(self) -> None:
        """That of the run on show, or else of the form."""
        parts = self._parts
        if (run := parts.inspector.run) is not None:
            command = run.command
        elif (settings := parts.checked_settings()) and parts.picker.layer is not None:
            command = command_for(parts.picker.layer, settings)
        else:
            return
        clipboard = QApplication.clipboard()
        if command is None or clipboard is None:
            parts.status.error.say(
                "No file is known to hold this phantom as it is. Save a run's measurements "
                "instead: `napari-microwave reconstruct FILE.h5 --out DIR` repeats that run."
            )
        else:
            clipboard.setText(command)
            self._say(f"Copied: {command}")

    def save_result(self, path: str | Path) -> None:
        run = self._shown()
        save = partial(save_result, truth=run.truth, credit=run.credit, overwrite=True)
        self._write(path, partial(save, path, run.result), keeps=run)

    def save_measurements(self, path: str | Path) -> None:
        run = self._shown()
        if run.measurements is None:
            raise InputError(f"{run.name} no longer holds its measurements. Run it again.")
        save = partial(save_measurements, settings=run.settings, credit=run.credit, overwrite=True)
        self._write(path, partial(save, path, run.measurements))

    def save_outputs(self, folder: str | Path) -> None:
        run = self._shown()
        write = partial(outputs.write_outputs, folder, run.result, run.truth, credit=run.credit)
        self._write(folder, write, keeps=run)

    def save_change(self, folder: str | Path) -> None:
        later, earlier = self._shown(), self._parts.inspector.earlier.value
        names = {"later": later.name, "earlier": earlier.name}

        def write() -> None:
            change = difference(later.result, earlier.result)
            write_difference(Path(folder), change, names, overwrite=False)

        self._write(folder, write)

    def export(self, path: str | Path, quantity: str = "permittivity") -> None:
        """Of the iterate on show."""
        run, number = self._shown(), self._parts.inspector.iterate.value()
        result = Result(run.settings, run.iterates[: number + 1])
        export = partial(outputs.export, truth=run.truth, quantity=quantity, overwrite=True)
        self._write(path, partial(export, result, path))

    def _shown(self) -> KeptRun:
        run = self._parts.inspector.run
        if run is None or not run.iterates:
            raise InputError("No result is on show. Start a run, or choose one under Runs.")
        return run

    def _write(
        self, path: str | Path, write: Callable[[], object], keeps: KeptRun | None = None
    ) -> None:
        parts, name = self._parts, Path(path).name
        parts.status.error.say("")
        if not parts.runner.busy:
            parts.status.show_activity(Activity(f"Writing {name}"))

        def fail(error: Exception) -> None:
            self._say("")
            parts.report(error)

        def done(_: object) -> None:
            if keeps is not None:
                keeps.saved, keeps.file = count, Path(path)
            self._say(f"Saved {name}.")

        count = len(keeps.iterates) if keeps else 0
        self.worker.start(lambda _: write(), done=done, failed=fail)

    def _say(self, text: str) -> None:
        status = self._parts.status
        (status.text.say if self._parts.runner.busy else status.rest)(text)

    def _enable(self) -> None:
        run = self._parts.inspector.run
        for action in self._about_a_run:
            action.setEnabled(bool(run and run.iterates) and not self.worker.busy)
        radar = isinstance(self._parts.board.picture, RadarPicture)
        self._figure.setEnabled((radar or bool(run and run.iterates)) and not self.worker.busy)
        self._radar.setVisible(radar)
        self._repeat.setEnabled(bool(self.figure_command))
        comparing = self._parts.inspector.earlier.value is not None
        self._about_a_change.setEnabled(comparing and not self.worker.busy)

    def _attempt(self, ask: Callable[[], str], act: Callable[[str], Any]) -> None:
        try:
            if path := ask():
                act(path)
        except Cancelled:
            pass
        except InputError as error:
            self._parts.status.error.say(str(error))

    def _folder(self) -> str:
        return QFileDialog.getExistingDirectory(self._parts, "Choose a folder")

    def _to_open(self, kinds: str) -> Callable[[], str]:
        return lambda: QFileDialog.getOpenFileName(self._parts, "Open", "", kinds)[0]

    def _to_save(self, name: str, suffixes: tuple[str, ...]) -> Callable[[], str]:
        return partial(name_to_save, self._parts, name, suffixes)
