"""The Files menu: opening with the questions that a file leaves open, saving and exporting."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Container
from qtpy.QtWidgets import (
    QApplication,
    QComboBox,
    QFileDialog,
    QLineEdit,
    QMenu,
    QPushButton,
)

from napari_microwave.errors import Cancelled, InputError
from napari_microwave.gui.controller import Controller
from napari_microwave.gui.dock.form import browse
from napari_microwave.gui.dock.widgets import (
    ERROR,
    Dialog,
    Grid,
    Note,
    Rows,
    View,
    confirmed,
    styled,
    wait_for,
)
from napari_microwave.gui.inputs import (
    LayerData,
    PhantomFile,
    ScanFile,
    absolute,
    result_file,
    without_companions,
)
from napari_microwave.gui.pictures.panels import Writer
from napari_microwave.gui.pictures.result import ChangePicture, ResultPicture
from napari_microwave.gui.runs import KeptRun
from napari_microwave.gui.state import State
from napari_microwave.gui.writers import VOLUME_SUFFIXES, write_layer
from napari_microwave.io import figures, outputs
from napari_microwave.io.downloads import PREFIX, SAMPLES
from napari_microwave.io.outputs import write_difference
from napari_microwave.io.phantoms.tables import read_weights_table
from napari_microwave.io.results import save_result
from napari_microwave.io.scans.antenna_tables import NeedsAntennas
from napari_microwave.io.scans.assembly import Companions
from napari_microwave.io.scans.loading import find_companions, is_scan_path, needs_liquid
from napari_microwave.io.scans.native import save_measurements
from napari_microwave.io.scans.published import SCAN_SAMPLES, NeedsPolarisation
from napari_microwave.io.summary import read_truth
from napari_microwave.io.toml_files import load_settings
from napari_microwave.io.writing import write_csv, write_text
from napari_microwave.model.phantoms.tissues import NeedsSetting
from napari_microwave.results import Result
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.survey.plane_waves import AXES

_SAMPLES: dict[str, Any] = {PREFIX + key: each for key, each in (SAMPLES | SCAN_SAMPLES).items()}
_EXPORTS = {
    "overview.pdf": figures.FIGURE_SUFFIXES,
    "permittivity.nii.gz": outputs.VOLUME_SUFFIXES,
    "conductivity.nii.gz": outputs.VOLUME_SUFFIXES,
    "mesh.vtu": outputs.MESH_SUFFIXES,
    "history.csv": (),
}
# The title and the hint of each entry in a scan's dialog. The first six name files.
_OF_A_SCAN = {
    "empty": ("Empty scan", "none: radar images only"),
    "known": ("Known object's scan", "optional: beside the empty scan, or in its place"),
    "known_object": ("Known object", "a TOML file of its solids"),
    "scanner": ("Scanner", "its TOML file, in place of all below"),
    "antennas": ("Antenna table", "a row for each port"),
    "liquid": ("Liquid's table", "a dielectric probe's; or give ε and σ below"),
    "background_permittivity": ("Liquid's ε/ε₀", "such as 10; air is 1"),
    "background_conductivity": ("Liquid's σ, S/m", "such as 0.15; blank is 0"),
}
# In a figure's dialog.
_PANELS = {"second": "Second run", "error-bar": "Error bar"}
_UNTICKED = ("difference", "mesh", "data")
_QUANTITIES = [("Permittivity ε", "permittivity"), ("Conductivity σ", "conductivity")]
_WIDTHS = [
    (f"One column, {figures.COLUMN_MM:g} mm", figures.COLUMN_MM),
    ("One and a half, 120 mm", 120.0),
    (f"Two columns, {figures.PAGE_MM:g} mm", figures.PAGE_MM),
]
_SAME_IN_MATPLOTLIB = ("inferno", "viridis", "magma", "plasma", "cividis", "gray", "turbo")


class Files(View, QPushButton):
    """The button with its menu. A saving dialog asks before it replaces a file."""

    def build(self, controller: Controller) -> None:
        """Its menu. Most entries need something: a run, a change, an image or a figure."""
        self._writer = controller.loop.worker(writing="")
        self._figure_command = ""
        self._needs: dict[Any, str] = {}
        controller.loop.closing.callback(self.state.update, writing="")
        menu: Any = QMenu(self)
        styled(self, "Open, save and export", text="Files", menu=menu)

        def add(text: str, act: Callable[[], object], need: str = "", within: Any = menu) -> Any:
            action = within.addAction(text, lambda: controller.attempt(act))
            self._needs[action] = need
            return action

        add("Open a file…", lambda: self.open(self._file("All files (*)")))
        add("Open a folder…", lambda: self.open(self._folder()))
        samples = menu.addMenu("Open a sample")
        for source, sample in _SAMPLES.items():
            name = sample.title.replace("&", "&&") + " (download)" * bool(sample.url)
            add(name, partial(self._open, source), within=samples)
        add("Compare with an earlier result…", self._compare, "run")
        add("Check against a known object…", self._check, "run")
        menu.addSeparator()
        add(
            "Load settings…",
            lambda: controller.fill(load_settings(self._file("Settings (*.toml)"))),
        )
        add("Load tissue values…", self._load_tissues)
        add("Save settings…", self._save_settings)
        add("Copy the command line", self._copy_command)
        menu.addSeparator()
        add("Run into a folder…", lambda: controller.run(self._folder()))
        add("Save the result…", self._save_result, "run")
        add("Save the measurements…", self._save_measurements, "run")
        add("Save all outputs…", self._save_outputs, "run")
        add("Save the change…", self._save_change, "change")
        self.figure = add("Export a figure…", self._export_figure, "image")
        add("Copy the last figure's command", lambda: self._copy(self._figure_command), "figure")
        self._radar = add("Export the radar image…", self._export_radar, "image")
        exports = menu.addMenu("Export")
        for name in _EXPORTS:
            add(name.partition(".")[0].title() + "…", partial(self._export, name), "run", exports)

    def draw(self, state: State) -> None:
        """An entry is off while what it needs is lacking, or while a file is being written."""
        there = {
            "run": state.result,
            "change": isinstance(state.result, ChangePicture),
            "image": state.result or state.radar,
            "figure": self._figure_command,
        }
        for action, need in self._needs.items():
            action.setEnabled(not need or bool(there[need]) and not state.writing)
        self._radar.setVisible(state.picture is state.radar is not None)

    def open(self, paths: Any) -> None:
        """Opens one path or several: settings, phantoms, scans or results."""
        for source in without_companions(paths):
            self.controller.attempt(partial(self._open, source))

    def layers_of(self, source: str) -> list[LayerData]:
        """The layers to add. A result has none: the workbench takes it, and draws it."""
        if path := result_file(source):
            self.controller.select(self._keep(path))
            return []
        return [self._open_scan(source) if is_scan_path(source) else self._open_phantom(source)]

    def export_button(self, name: str, tip: str, rows: Callable[[], Rows]) -> QPushButton:
        """A button that writes a table as CSV."""
        return self.button("Export…", tip, lambda: self._save(name, _replacing(write_csv, rows())))

    def save_labels(self) -> None:
        """Those of the selected layer."""
        layer: Any = self.controller.viewer.layers.selection.active
        data, attributes, _ = layer.as_layer_data_tuple()
        write = partial(write_layer, data=data, attributes=attributes)
        self._save("labels.nii.gz", write, (*VOLUME_SUFFIXES, ".npz"))

    @property
    def _run(self) -> Any:
        """The run on show, for the entries that need one."""
        return self.state.run

    # Opening.

    def _open(self, source: str) -> None:
        if source.lower().endswith(".toml"):
            self.controller.fill(load_settings(source))
        else:
            for data, properties, kind in self.layers_of(source):
                getattr(self.controller.viewer, f"add_{kind}")(data, **properties)

    def _file(self, kinds: str) -> str:
        return _unless_empty(QFileDialog.getOpenFileName(self, "Open", "", kinds)[0])

    def _folder(self) -> Path:
        return Path(_unless_empty(QFileDialog.getExistingDirectory(self, "Choose a folder")))

    def _wait(self, source: str, work: Callable[[Any], Any]) -> Any:
        sample = _SAMPLES.get(source)
        name = f"{sample.title}\n\n{sample.credit}" if sample else source
        return wait_for(self, f"Opening {name}", work)

    def _ask(self, question: str, suggestions: Sequence[str], editable: bool = True) -> str:
        """The text that the user picks or types. None is picked beforehand, so none is a guess."""
        box = QComboBox()
        box.addItems(suggestions)
        Dialog(self, question, styled(box, editable=editable, currentIndex=-1)).ask()
        return _unless_empty(box.currentText().strip())

    def _keep(self, path: Path) -> KeptRun:
        return self.controller.keep(self._wait(str(path), lambda _: KeptRun.opened(path)))

    def _open_phantom(self, source: str, **answers: Any) -> LayerData:
        """Asks once for each setting that the file leaves open."""
        try:
            return self._wait(
                source, lambda tell: PhantomFile(source, tell, **answers).layer_data()
            )
        except NeedsSetting as error:
            if (key := error.key) in answers:
                raise
            sizes = ("0.5 0.5 0.5", "1 1 1", "2 2 2")
            text = self._ask(str(error), sizes if key == "voxel_mm" else error.candidates)
        answers[key] = getattr(Settings().changed(**{key: text}), key)
        return self._open_phantom(source, **answers)

    def _open_scan(self, source: str) -> LayerData:
        """A file that holds all that it needs opens at once. Else the user gives the rest."""
        name, found = Path(source).name, find_companions(source)

        def opened(given: Companions, **stated: Any) -> LayerData:
            return self._wait(
                source, lambda tell: ScanFile(source, given, tell, **stated).layer_data()
            )

        if needs_liquid(source):
            return ScanDialog(self, name, found).answered(opened)
        try:
            return opened(found)
        except NeedsPolarisation:
            text = f"{name} does not say whether E lies along the rods (TM) or across them (TE)."
            mode = self._ask(text, ("TM", "TE"), editable=False)
            return opened(replace(found, polarisation=mode), polarisation=mode)

    def _compare(self) -> None:
        """The run on show stays, and so do the settings."""
        self.state.earlier = self._keep(Path(self._file("Result (*.h5)")))

    def _check(self) -> None:
        """The object takes the truth's place beside the run on show, and gives its scores."""
        run, source = self._run, self._file("A volume of ε, a phantom, or solids in TOML (*)")
        run.known = self._wait(source, lambda _: read_truth(source, run.result))
        run.known_file = source
        self.state.beside = None
        self.state.touch()

    def _load_tissues(self) -> None:
        table = read_weights_table(self._file("Table (*.csv *.toml)"))
        self.controller.fill(self.state.settings.changed(tissues=table))

    # Saving.

    def _save(
        self, name: str, write: Writer, suffixes: Sequence[str] = (), keeps: Any = None
    ) -> Path:
        """Asks for a path, and writes there. A name without a suffix gets the chosen filter's."""
        first = name[name.index(".") :]
        kinds = {f"{suffix[1:]} (*{suffix})": suffix for suffix in (first, *suffixes)}
        path, kind = QFileDialog.getSaveFileName(self, "Save", name, ";;".join(kinds))
        if not _unless_empty(path).lower().endswith((first, *suffixes)):
            path = path.rstrip(".") + kinds.get(kind, first)
            # The dialog has asked about another name.
            if Path(path).exists() and not confirmed(self, f"{path} exists. Replace it?"):
                raise Cancelled
        return self._write(Path(path), write, keeps)

    def _write(self, path: Path, write: Writer, keeps: Any = None) -> Path:
        """In a thread. The run that it `keeps` then counts as saved."""
        # A second task would silence the first, and with it any error.
        require(not self.state.writing, f"{self.state.writing} is being written. Wait for that.")
        count = keeps and len(keeps.iterates)

        def done(_: object) -> None:
            if keeps:
                keeps.saved, keeps.file = count, path
            self.state.update(writing="", message=f"Saved {path.name}.")

        self.state.update(writing=path.name, message="")
        self._writer.submit(lambda _: write(path), done)
        return path

    def _copy(self, command: str) -> None:
        styled(QApplication.clipboard(), text=command)
        self.state.message = f"Copied: {command}"

    def _copy_command(self) -> None:
        """That of the run on show, or else of the form."""
        if self._run:
            command = self._run.command
        else:
            given, settings = self.controller.checked_input()
            command = given.command(settings)
        require(
            command,
            "No file is known to hold this phantom as it is. Save a run's measurements instead: "
            "`napari-microwave reconstruct FILE.h5 --out DIR` repeats that run.",
        )
        self._copy(command)

    def _save_settings(self) -> None:
        self._save("settings.toml", _replacing(write_text, self.state.settings.to_toml()))

    def _save_result(self) -> None:
        run = self._run
        write = _replacing(save_result, run.result, truth=run.truth, credit=run.credit)
        self._save("result.h5", write, keeps=run)

    def _save_measurements(self) -> None:
        run = self._run
        require(run.measurements, f"{run.name} no longer holds its measurements. Run it again.")
        write = _replacing(
            save_measurements, run.measurements, settings=run.settings, credit=run.credit
        )
        self._save("measurements.h5", write)

    def _save_outputs(self) -> None:
        run = self._run
        write = partial(
            outputs.write_outputs, result=run.result, truth=run.truth, credit=run.credit
        )
        self._write(self._folder(), write, run)

    def _save_change(self) -> None:
        shown: Any = self.state.result
        names = {"later": shown.run.name, "earlier": shown.other.name}
        self._write(
            self._folder(),
            lambda path: write_difference(path, shown.change, names, overwrite=False),
        )

    def _export(self, name: str) -> None:
        """Of the iterate on show."""
        run = self._run
        quantity = "conductivity" if "conductivity" in name else "permittivity"
        result = Result(run.settings, run.iterates[: self.state.shown_number + 1])
        export = partial(outputs.export, result, truth=run.truth, quantity=quantity, overwrite=True)
        self._save(name, export, _EXPORTS[name])

    def _export_radar(self) -> None:
        radar: Any = self.state.radar
        self._save("intensity.nii.gz", radar.volume.write, outputs.VOLUME_SUFFIXES)

    def _export_figure(self) -> None:
        """Asks for the panels and the width, and takes all else from the canvas.

        In its command, what no file holds yet stands as a word in capitals.
        """
        result, radar = self.state.result, self.state.radar
        shown: Any = [radar and radar.image]
        words = ["BEAMFORMED"]
        if result:
            run, other = result.run, result.other
            shown = run.result, result.truth, other and other.result
            words = [str(run.file or "RESULT"), *["--truth", run.known_file] * bool(run.known)]
            words += ["--second", str(other.file or "SECOND")] if other else []
        options = self._figure_options(result)

        def save(path: Path) -> None:
            figures.save_figure(path, figures.plot(*shown, **options), overwrite=True)

        path = self._save("figure.pdf", save, figures.FIGURE_SUFFIXES)
        words += [*figures.figure_arguments(options), "--out", str(path)]
        self._figure_command = shlex.join(["napari-microwave", "figure", *words])

    def _figure_options(self, result: ResultPicture | None) -> dict[str, Any]:
        """Those of `plot` for what is on show. In 3D, the slice is where the mesh is cut."""
        state, view = self.state, self.state.view
        present: dict[str, object] = {"image": True, "profile": state.line}
        options: dict[str, Any] = {
            "axes": "".join(AXES[axis] for axis in view.axes),
            "slice_mm": round(view.position_mm, 4) if view.thin is None else None,
            "line_mm": state.line or None,
            "origin_mm": view.placement.origin_mm.round(4).tolist(),
            "array_axes": "".join(AXES[axis] for axis in view.placement.axes),
        }
        if result:
            run, other, data = result.run, result.other, result.data
            present = {
                "truth": result.truth,
                "image": True,
                "second": other,
                "difference": other or result.truth,
                "error-bar": result.images["error bar"],
                "mesh": True,
                "profile": state.line,
                "data": run.result.final.traces or run.result.final.spectra,
            }
            options["iterate"] = None if result.iterate.stopped else result.number
            options["names"] = other and (run.name, other.name)
            options["channel"] = data.channel(state.probe) if data else None
        lossy = bool(result and result.images["found"][1:])
        options |= self._ask_for_figure([*filter(present.get, present)], lossy)
        role = options["quantity"].capitalize() if result else "Radar intensity"
        if layer := self.controller.canvas.layers.get(role):
            options["limits"] = [float(f"{limit:.6g}") for limit in layer.contrast_limits]
            options["colormap"] = _colours(layer)
        return options

    def _ask_for_figure(self, panels: list[str], lossy: bool) -> dict[str, Any]:
        ticks = [
            CheckBox(
                name=name, text=_PANELS.get(name, name.capitalize()), value=name not in _UNTICKED
            )
            for name in panels
        ]
        quantity = ComboBox(label="Quantity", choices=_QUANTITIES)
        width = ComboBox(label="Width", choices=_WIDTHS, value=figures.PAGE_MM)
        form = Container(widgets=[*ticks, *[quantity] * lossy, width])
        text = "The figure takes the slice, axes, colour map and limits that are on show."
        Dialog(self, text, form.native).ask()
        chosen = [tick.name for tick in ticks if tick.value]
        require(chosen, "A figure needs a panel. Tick one or more.")
        return {"panels": chosen, "quantity": quantity.value, "width_mm": width.value}


class ScanDialog(Dialog):
    """Asks for a scan's companions and its liquid.

    The files that were found are filled in. The liquid is not, so that it is never a guess.
    """

    def __init__(self, parent: Files, name: str, found: Companions) -> None:
        self.entries, self.problem, rows = dict[str, QLineEdit](), Note(ERROR), []
        for key, (title, hint) in _OF_A_SCAN.items():
            entry = styled(QLineEdit(str(getattr(found, key, None) or "")), placeholderText=hint)
            ask = partial(browse, entry, title)
            choose = parent.button(
                "Choose…", "A folder's path can be typed.", ask, autoDefault=False
            )
            rows.append((title, entry, choose if hasattr(found, key) else ""))
            self.entries[key] = entry
        for key in list(_OF_A_SCAN)[4:]:
            self.entries["scanner"].textChanged.connect(
                lambda text, entry=self.entries[key]: entry.setEnabled(not text.strip())
            )
        text = (
            f"{name} needs a scan with nothing but the liquid in the scanner, the places of the "
            "antennas, and the liquid. A scanner's file gives the last two. For radar, a turned "
            "scan may be the empty one."
        )
        super().__init__(parent, text, Grid(*rows), self.problem)
        self.setMinimumWidth(560)

    def answered(self, opened: Callable[..., LayerData]) -> LayerData:
        """Asks until the scan can be `opened` with the answers, and says what was wrong."""
        try:
            while self.exec():
                try:
                    return self._attempt(opened)
                except NeedsAntennas:  # its own words name options of the command line
                    self.problem.put(
                        "Choose the antenna table or a scanner: the scan does not place its "
                        "antennas."
                    )
                except InputError as error:
                    self.problem.put(str(error))
            raise Cancelled
        finally:
            self.deleteLater()

    def _attempt(self, opened: Callable[..., LayerData]) -> LayerData:
        *paths, permittivity, conductivity = (
            entry.text().strip() * entry.isEnabled() for entry in self.entries.values()
        )
        files = {key: absolute(path) for key, path in zip(_OF_A_SCAN, paths, strict=False) if path}
        if "liquid" in files and (permittivity or conductivity):
            raise InputError("Give either the liquid's table or its ε and σ.")
        if "liquid" in files or "scanner" in files:
            return opened(Companions(**files))
        require(
            permittivity,
            "Give the liquid's ε, its table, or a scanner. Its σ can be corrected later, under "
            "Settings.",
        )
        return opened(
            Companions(**files),
            background_permittivity=permittivity.replace(",", "."),
            background_conductivity=conductivity.replace(",", ".") or 0,
        )


def _replacing(write: Callable[..., object], *given: Any, **options: Any) -> Writer:
    """`write(path, ...)` as a function of the path, which replaces what is there."""
    return lambda path: write(path, *given, **options, overwrite=True)


def _unless_empty(answer: str) -> str:
    """A dialog's answer. An empty one raises `Cancelled`."""
    if not answer:
        raise Cancelled
    return answer


def _colours(layer: Any) -> tuple[str, ...]:
    """A layer's colour map for a figure: its name in matplotlib, or else some of its colours."""
    name = layer.colormap.name.removeprefix("fading ")
    if name in _SAME_IN_MATPLOTLIB and layer.gamma == 1:
        return (name,)
    rgb = np.rint(255 * layer.colormap.map(np.linspace(0, 1, 17) ** layer.gamma)[:, :3])
    return tuple(f"#{bytes(each).hex()}" for each in rgb.astype(np.uint8))
