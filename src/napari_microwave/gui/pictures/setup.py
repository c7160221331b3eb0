"""The pictures before a reconstruction: the set-up of a phantom or a scan, and a radar image.

They are made in a thread, and raise `InputError` for a run that cannot work.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from napari_microwave.analysis.findings import passed_checks
from napari_microwave.gui.geometry import (
    Box,
    ViewerTransform,
    Viewpoint,
    bounds,
    grown,
    scene_on,
    sides,
)
from napari_microwave.gui.inputs import TISSUE_COLOURS, Input, PhantomLayer, Prepared, ScanFile
from napari_microwave.gui.pictures.data import RawScan, channel_of
from napari_microwave.gui.pictures.marks import (
    FOUND,
    GUIDE,
    LINE,
    MEASURED,
    REFERENCE,
    Dots,
    Lines,
    Text,
    antenna_marks,
    edges,
    shown_at,
    wave_marks,
)
from napari_microwave.gui.pictures.panels import (
    FIRST_THRESHOLD,
    TISSUE,
    Bar,
    Entries,
    Key,
    Look,
    Panel,
    Picture,
    Volume,
    fading,
    framed,
    image,
    isosurface,
    scale_top,
    solid,
    tile,
)
from napari_microwave.gui.pictures.scanner import DrawnScanner
from napari_microwave.gui.runs import WaveFrame, duration
from napari_microwave.gui.tasks import Task
from napari_microwave.gui.writers import write_whole
from napari_microwave.io.scans.loading import MeasurementFile, NeedsEmpty, RadarOnly
from napari_microwave.io.summary import radar_outcome
from napari_microwave.model.medium import voxel_centres
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.phantoms.tissues import Tissue, tissue_values
from napari_microwave.model.scene import Scene
from napari_microwave.runs.analyses import beamform
from napari_microwave.runs.placing import blank_measurements
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Antennas, Scan

SUBJECT = "Subject"  # the role of the user's own layer
_ROOM = 0.08  # round an antenna for its number, as a share of the picture
_WAVE_COLOURS = fading("viridis", 0, 0.4)  # the phantom shows where there is no field


class SetupPicture(Picture):
    """The user's layer among its sources and receivers, with what a run of it would cost."""

    settings: Settings
    antennas: Antennas | None = None  # in the viewer; None for plane waves
    layer_mm: Any = np.empty((0, 3))  # the box of a phantom's layer, uncropped
    legend: Entries = []  # of the layer's labels
    features: dict[str, Any] = {}  # what napari says of the label under the pointer
    raw: RawScan | None = None
    passed: tuple[str, ...] = ()  # the checks of a scan that found nothing
    obstacle = ""  # why it cannot be reconstructed

    def __init__(self, layer: Any, transform: ViewerTransform, scan: Scan | None) -> None:
        self.layer, self.transform, self.subject = layer, transform, transform
        self.credit = layer.metadata.get("credit", "")
        self.antennas = transform.antennas(scan.antennas) if scan else None

    def panels(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """The subject, and over it a scanner's glass and a wave."""
        off = self.settings.ports_off
        scanner = DrawnScanner(view, off)
        box = scanner.box_mm
        if antennas := self.antennas:
            box = grown(box, antennas.positions_mm)
            sources, shown = antenna_marks(antennas, view, box, off), shown_at(antennas, view, box)
            far = not np.allclose(shown, view.lifted(antennas.positions_mm))
            entries = [(MEASURED, f"{len(antennas)} antennas" + ", drawn nearer" * far)]
            entries.append((GUIDE, "off: click an antenna"))
            box, antennas = grown(box, shown, _ROOM), replace(antennas, positions_mm=shown)
        else:
            sources, count = wave_marks(self.settings, view), len(self.settings.views)
            entries = [(FOUND, f"{count} plane wave{'s' * (count > 1)}"), (MEASURED, "receivers")]
        box = bounds(box, self.layer_mm)
        region = view.placement.points(view.scene.region_mm)
        outline = Lines(
            edges(region if view.solid else view.flat(region)), REFERENCE + "90" * view.solid
        )
        key = Key([*self.legend, (REFERENCE, "imaged region Ω_IN"), *scanner.entries, *entries], 2)
        marks = *scanner.lines(), *sources, outline
        subject = framed(SUBJECT, view, (0, 0), marks, box, title=self.layer.name, legend=key)
        subject.layer, subject.antennas = self.layer, antennas
        over = subject.cell, subject.centre_mm, subject.size_mm
        yield subject
        if view.solid and view.scene.scanner:
            yield Panel("Scanner", *over, scanner.glass())
        if wave := look.wave:
            drawing = _wave(wave, box) | {"interpolation2d": "linear"}
            yield Panel("Wave", *over, drawing, legend=Bar(wave.quantity), below=subject.foot)
        if self.raw and not view.solid:
            mosaic, item = self.raw.mosaic, channel_of(self.raw.ports, look.channel)
            size = 0.6 * subject.size_mm[1] * np.array([1, len(mosaic.columns)])
            yield mosaic.panel(view, (1, 0), size, item)

    def _assess(self, prepared: Prepared) -> tuple[str, ...]:
        """Takes in the forecast and the checks, and returns what those found."""
        (expected, found), self.settings = prepared.assessed(), prepared.settings
        nodes = Mesh(self.transform.scene.grid(self.settings.sampling_mm)).node_count
        cost = f"{duration(expected.seconds)} and {expected.memory_gb:.1f} GB"
        self.summary = f"Starts from {nodes:,} FE nodes. Takes about {cost}."
        self.warnings = *prepared.notes, *found, *expected.warnings
        return found


class PhantomSetup(SetupPicture):
    """A phantom's set-up. Beside it stands the phantom as the coarse mesh samples it."""

    def __init__(self, layer: Any, given: PhantomLayer, settings: Settings) -> None:
        prepared = given.prepared(settings)
        planned = blank_measurements(prepared.source, settings)
        super().__init__(layer, ViewerTransform(planned.scene, prepared.placement), planned.scan)
        self._assess(prepared)
        self.layer_mm, self.tissues = given.box_mm, self.transform.volume(prepared.tissues)
        if planned.scene.flat and sides(prepared.crop_mm).all():
            self.crop_mm = prepared.crop_mm
        self._sampled = self._as_sampled(prepared, planned.scene)
        if given.file and given.file.labelled:
            self._describe_labels(given.data, given.file.phantom.named_curves)

    def panels(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """The set-up, and the sampled phantom."""
        yield from super().panels(view, look)
        values, liquid = self._sampled, view.scene.background
        title = "As the coarse mesh samples it"
        top = scale_top(values.max(), liquid)
        if not view.solid:
            yield tile(Volume("Sampled phantom", "", "ε/ε₀", values, top), view, (0, 1), title)
            return
        level = liquid + FIRST_THRESHOLD * (top - liquid)
        patches = isosurface(values, level, view), *self.glass(view)
        key = Key([(TISSUE, f"ε/ε₀ above {level:.3g}")])
        yield solid("Isosurface", view, (0, 1), title, patches, legend=key)

    def _as_sampled(self, prepared: Prepared, scene: Scene) -> np.ndarray:
        """ε at the coarse node that is nearest to each drawn voxel."""
        grid = scene.grid(self.settings.sampling_mm)
        nodal = prepared.source.on(Mesh(grid), scene)[0].reshape(grid.inner_shape)
        # The padding stands for everything outside Ω_IN, which is liquid.
        values = np.pad(nodal, 1, constant_values=1) * np.float32(scene.background)
        centres = voxel_centres(self.transform.scene)
        for axis, nodes in enumerate(scene.lattice_mm(grid, 0)):
            nearest = np.floor((centres[axis] - nodes[0]) / (nodes[1] - nodes[0]) + 1.5)
            values = values.take(nearest.astype(int), axis, mode="clip")
        return self.transform.placement.volume(values)

    def _describe_labels(self, labels: np.ndarray, named_curves: bool) -> None:
        """Finds the legend, each tissue's values, and the middle of a tumour that is imaged."""
        settings, present = self.settings, np.unique(labels[::2, ::2, ::2])
        self.legend = [
            ([*kind.values()][0], f"{name} ({min(kind):d}{f'–{max(kind):d}' * (len(kind) > 1)})")
            for name, kind in TISSUE_COLOURS.items()
            if np.isin([*kind], present).any() or Tissue.MALIGNANT in kind
        ]
        rows: dict[str, Any] = {
            "liquid": (settings.background_permittivity, settings.background_conductivity)
        }
        for tissue in list(Tissue)[1:]:
            rows[tissue.key.replace("_", ", ")] = tissue_values(
                tissue, settings.frequency_ghz, settings.tissue_table, named_curves=named_curves
            )
        self.features = {
            "index": [*map(int, Tissue)],
            "tissue": [*rows],
            "ε": [f"{permittivity:.3g} ε₀" for permittivity, _ in rows.values()],
            "σ": [f"{conductivity:.3g} S/m" for _, conductivity in rows.values()],
        }
        for tissue in (Tissue.BENIGN, Tissue.MALIGNANT):  # the last that is there counts
            if (marked := self.tissues == tissue).any():
                widest = [marked.sum(axis=others).argmax() for others in ((1, 2), (0, 2), (0, 1))]
                self.interest_mm = self.transform.point(widest)


class ScanSetup(SetupPicture):
    """A measurement file's set-up. Below it stand the S-matrices of a scan."""

    def __init__(self, layer: Any, given: ScanFile, settings: Settings) -> None:
        scan = given.file.scan
        super().__init__(layer, ViewerTransform(given.scene(settings)), scan)
        self._given, self.settings, self.summary = given, settings, "Checking the data…"
        self.raw = RawScan(scan, settings) if scan else None

    def checked(self) -> Self:
        """With what the checks find. They solve the empty scanner, which takes a while."""
        new = copy(self)
        try:
            prepared = self._given.prepared(self.settings)
        except (NeedsEmpty, RadarOnly):
            new.warnings = self._given.file.spectra().notes
            new.summary = new.obstacle = (
                "Press Beamform for a radar image. A permittivity would need the antennas' "
                "directions, transmission between them, and an empty scan."
            )
        else:
            new.passed = passed_checks(prepared.source, prepared.settings, new._assess(prepared))
        return new


class RadarPicture(Picture):
    """The radar image of a scan, which is an intensity and never called ε."""

    def __init__(self, file: MeasurementFile, settings: Settings) -> None:
        scan, self.credit = file.spectra(), file.credit
        self.image = self.subject = self.layer = made = beamform(scan, settings)
        self.transform = transform = ViewerTransform(scene_on(made.voxels, made.permittivity))
        self._antennas, self.ports_off = transform.antennas(scan.antennas), settings.ports_off
        self.interest_mm = np.array(made.peak_mm)
        self.summary, self.warnings = radar_outcome(made), made.warnings
        self.banner = "There is no clear peak. Do not trust its place." * (not made.clear_peak)
        values = transform.volume(made.intensity)
        write = partial(write_whole, made.intensity, made.voxels)
        self.volume = Volume(
            "Radar intensity", "Radar", "intensity / peak", values, key="intensity", write=write
        )

    def volumes(self, look: Look) -> list[Volume]:
        """The intensity alone."""
        return [self.volume]

    def panels(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """One, among the antennas."""
        antennas, peak = self._antennas, self.interest_mm
        box = grown(view.box_mm, antennas.positions_mm)
        marks = [*antenna_marks(antennas, view, box, self.ports_off)]
        box = grown(box, shown_at(antennas, view, box), _ROOM)
        title = "Radar intensity: where something scatters, not what it is"
        if view.solid:
            parts = (0, 0), title, [isosurface(self.volume.values, 0.5, view)]
            key = Key([(TISSUE, "intensity above half its peak")])
            yield solid(
                "Isosurface", view, *parts, legend=key, marks=marks, box=box, volume=self.volume
            )
            return
        if view.passes(peak):
            marks += [Dots(peak, LINE, 3), Text("peak", peak, (-1, 1), LINE)]
        bar = Bar("intensity over its peak")
        yield tile(self.volume, view, (0, 0), title, marks=marks, box=box, legend=bar)


def set_up(layer: Any, given: Input, settings: Settings, task: Task) -> SetupPicture:
    """The picture of a layer. A scan's is reported first, so that it is drawn before its checks."""
    if isinstance(given, PhantomLayer):
        return PhantomSetup(layer, given, settings)
    task.report(unchecked := ScanSetup(layer, given, settings))
    task.sleep()
    return unchecked.checked()


def _wave(wave: WaveFrame, box: Box) -> dict[str, Any]:
    """The part of a wave within a box. A scanner's grid reaches beyond what is shown of it."""
    step = sides(wave.box_mm) / np.subtract(wave.strength.shape, 1).clip(1)
    first, last = np.rint((box - wave.box_mm[0]) / step.clip(1e-9)).clip(0).astype(int)
    shown = wave.strength[*map(slice, first, last + 1)]
    return image(shown, wave.box_mm[0] + first * step, step, wave.limits, _WAVE_COLOURS)
