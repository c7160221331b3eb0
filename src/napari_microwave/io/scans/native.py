"""Measurement files: time traces of plane waves or a scan between antennas, in our HDF5 layout.

docs/files.md describes the layout, whose units are physical. `MeasurementsLayout` is the whole
file. `read_stored` reads it, and `save_measurements` writes it, or else Touchstone files.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from math import pi
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, NonNegativeFloat

from napari_microwave.io.files import naming
from napari_microwave.io.hdf5 import Layout, dataset, load, optional, save
from napari_microwave.io.scans.antenna_tables import checked_antennas, write_antennas
from napari_microwave.io.scans.formats import is_touchstone
from napari_microwave.io.scans.sweeps import HIGHEST_GHZ
from napari_microwave.io.scans.touchstone import named_after, write_touchstone
from napari_microwave.io.scenes import ANY_CASE, SceneLayout, Vector, scene_entries
from napari_microwave.io.toml_files import fed_by
from napari_microwave.io.writing import atomic, claim
from napari_microwave.model.phantoms.tissues import listed
from napari_microwave.model.scene import Scene
from napari_microwave.schema import require, wanted, within
from napari_microwave.settings.model import VIEWS, Settings
from napari_microwave.settings.scanner import ScannerEntry, as_stated, solids_text
from napari_microwave.simulation.scenes import in_scanner, planned, scan_settings
from napari_microwave.survey.plane_waves import AXES, PlaneWave, pulse
from napari_microwave.survey.scan import Antennas, Measurements, Scan, View, matrix_size

_FEWEST_TIMES, _MOST_TIMES = 8, 100_000
_MOST_CROSSINGS = 100  # of the domain; a longer recording is surely in the wrong unit
_SHORTEST_NS = 1e-4  # of a recording; a shorter one is in seconds
_OPEN_STEP_MM = 5.0  # a solve in open space is dear, so the first mesh is coarser there

_SPECTRA = "frequency", "channel"
_TRACES = "time", "receiver", "component"
_GHZ = wanted("one over the pulse's length in GHz, not MHz or Hz", lambda f: 0 < f <= HIGHEST_GHZ)


def _checked_times(times: np.ndarray) -> np.ndarray:
    """(time,), ns: the samples of a trace or of a waveform."""
    count, span = len(times), np.ptp(times)
    require(3 <= count <= _MOST_TIMES, f"it has {count:,} samples. Resample to 8 to 100,000.")
    require(np.diff(times).min() > 0, "it does not rise throughout. Sort it, and drop repeats.")
    require(span >= _SHORTEST_NS, f"it spans {span:.3g} ns, so it seems to be in seconds. Give ns.")
    return times


_TIMES = AfterValidator(_checked_times)
# The solver works with the receivers innermost in memory.
_BY_RECEIVER = AfterValidator(lambda field: field.mT.copy().mT)


class SourceLayout(Layout):
    """The plane wave of a view: its direction, and a raised-cosine pulse or any other waveform."""

    kind: Literal["plane_wave"] = "plane_wave"
    direction: Annotated[str | None, ANY_CASE] = None
    polarisation: Annotated[str | None, ANY_CASE] = None
    heading: Vector | None = None
    electric: Vector | None = None
    frequency_ghz: Annotated[float | None, _GHZ] = None
    amplitude: float = 1.0
    times_ns: Annotated[np.ndarray | None, _TIMES] = optional(float, "time")
    field: np.ndarray | None = optional(float, "time")

    @classmethod
    def entries_of(cls, wave: PlaneWave) -> dict[str, Any]:
        entries = vars(wave) | {
            "kind": wave.kind,
            "direction": wave.name[:2],
            "polarisation": wave.name[3],
        }
        if wave.heading or wave.electric:
            entries["heading"], entries["electric"] = wave.unit_vectors
        return entries

    def wave(self, scene: Scene) -> PlaneWave:
        """The wave along an axis, or the oblique one if vectors are given."""
        if self.times_ns is None and self.field is None:
            sent = pulse("", 2 * pi * self.needed("frequency_ghz") * scene.time_unit_ns, scene)
            waveform = sent.times_ns, sent.field * self.amplitude
        else:
            waveform = self.needed("times_ns"), self.needed("field")
        require(waveform[1].any(), "`field` is zero throughout. Give the incident wave in V/m.")
        if self.heading or self.electric:
            wave = PlaneWave.oblique(self.needed("heading"), self.needed("electric"), *waveform)
            # Unit vectors are kept as they are, so that a stored wave comes back to the bit.
            stated = replace(wave, heading=self.heading, electric=self.electric)
            return stated if np.allclose(wave.unit_vectors, stated.unit_vectors, 0, 1e-12) else wave
        name = f"{self.needed('direction')}/{self.needed('polarisation')}"
        require(
            name in VIEWS,
            f"there is no wave {name:.40}. Give a `direction` among +x, -x, +y, -y, +z and -z, "
            "and an axis across it as `polarisation`; or the vectors `heading` and `electric`.",
        )
        return PlaneWave(name, *waveform)


class ViewLayout(Layout):
    """The time traces of one plane wave, in V/m, and the receivers that recorded them."""

    source: SourceLayout
    times_ns: Annotated[np.ndarray, _TIMES] = dataset(float, "time")
    positions_mm: np.ndarray = dataset(float, "receiver", 3)
    components: Annotated[str, ANY_CASE] = AXES
    field: Annotated[np.ndarray, _BY_RECEIVER] = dataset(np.float32, *_TRACES)
    empty_field: Annotated[np.ndarray | None, _BY_RECEIVER] = optional(np.float32, *_TRACES)
    noise: NonNegativeFloat | None = None

    @classmethod
    def entries_of(cls, view: View) -> dict[str, Any]:
        return vars(view) | {"components": "".join(AXES[axis] for axis in view.components)}

    def view(self, scene: Scene, origin_mm: np.ndarray) -> View:
        """In the scene's frame, and on a clock that starts with the source at the latest."""
        with within("source"):
            source = self.source.wave(scene)
        positions, letters = self.positions_mm - origin_mm, self.components
        require(
            np.allclose(positions, positions.clip(*scene.domain_mm), 0, 1e-4),
            "`positions_mm` has receivers outside `domain_mm`. Widen it, or correct the "
            "positions; both are in mm, not in metres.",
        )
        require(
            len({*letters} & {*AXES}) == len(letters) == self.field.shape[2],
            f"`components` is {letters!r:.40}, and `field` has {self.field.shape[2]}. Name each "
            "axis once, such as 'xz'.",
        )
        start = min(0.0, source.times_ns[0])  # all is at rest before this
        source = replace(source, times_ns=source.times_ns - start)
        kept = slice(np.searchsorted(self.times_ns, start - 1e-9), None)
        times = (self.times_ns[kept] - start).clip(0)
        require(
            len(times) >= _FEWEST_TIMES, "`times_ns` has under 8 samples of the wave. Add more."
        )
        crossing = scene.size[source.axis] * scene.time_unit_ns
        peak = source.times_ns[np.abs(source.field).argmax()]
        require(
            peak <= 1000 * crossing, "the pulse is far too slow for the domain. Check its unit."
        )
        require(
            1 <= times[-1] / (crossing + peak) <= _MOST_CROSSINGS,
            f"`times_ns` ends at {times[-1]:.3g} ns, but the pulse needs {crossing + peak:.3g} ns "
            "to cross the domain. Record from 1 to 100 times as long as that, and check that "
            "times are in ns and lengths in mm.",
        )
        components = tuple(map(AXES.index, letters))
        empty = None if self.empty_field is None else self.empty_field[kept]
        return View(source, positions, times, self.field[kept], components, empty, self.noise)


class AntennasLayout(Layout):
    """The antennas of a scan, with the fields of `Antennas`."""

    ports: np.ndarray = dataset(int, "antenna")
    positions_mm: np.ndarray = dataset(float, "antenna", 3)
    directions: np.ndarray | None = optional(float, "antenna", 3)


class ScanLayout(Layout):
    """Spectra between antennas, with the fields of `Scan`. Here `channels` holds port numbers."""

    antennas: AntennasLayout
    frequencies_ghz: np.ndarray = dataset(float, "frequency")
    channels: np.ndarray = dataset(int, "channel", 2)
    values: np.ndarray = dataset(complex, *_SPECTRA)
    empty: np.ndarray | None = optional(complex, *_SPECTRA)
    std: np.ndarray | None = optional(float, *_SPECTRA)
    known: np.ndarray | None = optional(complex, *_SPECTRA)
    known_object: str | None = optional(str)
    flat: bool = False
    calibration: Literal["ports", "opposite"] = "ports"
    notes: list[str] = []

    @classmethod
    def entries_of(cls, scan: Scan) -> dict[str, Any]:
        solids = scan.known_object and solids_text(scan.known_object)
        return vars(scan) | {"channels": scan.ports, "known_object": solids}

    def scan(self) -> Scan:
        """The checked scan, whose `channels` are rows of its antennas."""
        ports, ghz = self.antennas.ports, self.frequencies_ghz
        require(
            0 <= ports.min() <= ports.max() <= 10**9,
            "`antennas/ports` holds something other than port numbers. Number them from 1.",
        )
        require(
            np.diff(ghz, prepend=0).min() > 0,
            "`frequencies_ghz` does not rise from above 0. Sort it, and drop repeats.",
        )
        require(ghz[-1] <= HIGHEST_GHZ, f"`frequencies_ghz` reaches {ghz[-1]:g}. Give it in GHz.")
        lacking = np.setdiff1d(self.channels, ports)
        require(not len(lacking), f"`channels` has port {listed(lacking)}, which `antennas` lacks.")
        require(
            self.std is None or self.std.min() > 0,
            "`std` is not above 0 throughout. Correct it, or leave it out.",
        )
        order, text = np.argsort(ports), self.known_object
        made: dict[str, Any] = {
            "antennas": checked_antennas(Antennas(**vars(self.antennas))),
            "channels": order[np.searchsorted(ports[order], self.channels)],
            "known_object": ScannerEntry.parsed(text).solids(as_stated) if text else (),
            "notes": tuple(self.notes),
        }
        return Scan(**vars(self) | made)


class MeasurementsLayout(SceneLayout):
    """A measurement file. It has either `views`, by any names, or a `scan`."""

    kind = "measurements"
    newest = 3

    known_conductivity: np.ndarray | None = optional(np.float32, "x", "y", "z", packed=True)
    views: dict[str, ViewLayout] = {}
    scan: ScanLayout | None = None

    @cached_property
    def stored_scan(self) -> Scan | None:
        """The scan, or None for time traces."""
        if self.scan is None:
            return None
        with within("scan"):
            scan = self.scan.scan()
        # A file from elsewhere may list its antennas in another order than its scanner does.
        return scan if self.format else fed_by(scan, self.stored_scanner)

    @cached_property
    def defaults(self) -> Settings:
        """The settings that it was saved with, or else ones that suit it."""
        if self.settings is not None:
            # The file holds its scanner, and was perhaps made on another computer.
            return self.stored_settings().changed(threads=None, memory_gb=None, scanner=None)
        if self.stored_scan:
            return self._in_its_liquid(scan_settings(self.stored_scan))
        return self._settings_for_traces()

    def measurements(self, settings: Settings) -> Measurements:
        """The data in their scene. `settings` give what the file leaves open."""
        if scan := self.stored_scan:
            if self.domain_mm is None:
                return planned(scan, self._in_its_liquid(settings), scanner=self.stored_scanner)
            scene = self.scene()[0]
            return Measurements(scene, (), self._conductivity(scene), scan)
        receivers = np.concatenate([view.positions_mm for view in self.views.values()])
        span = np.ptp(receivers, axis=0).max()
        require(
            not 0 < span < 1, f"`positions_mm` spans {span:.3g} mm. Give it in mm, not in metres."
        )
        scene, origin = self.scene(settings, receivers)
        if not self.format and "background_conductivity" not in self.model_fields_set:
            pole = scene.background_relaxation or settings.background_relaxation
            loss = settings.background_conductivity
            scene = replace(scene, background_conductivity=loss, background_relaxation=pole)
        views = []
        for name, view in self.views.items():
            with within(f"views/{name}"):
                views.append(view.view(scene, origin))
        return Measurements(scene, tuple(views), self._conductivity(scene))

    def _settings_for_traces(self) -> Settings:
        """Time traces from elsewhere get the preset `tissue`, whatever their liquid."""
        # A laboratory's materials may lie off tissue's line of σ, and leaving it takes iterations.
        tissue = Settings.from_preset("tissue", iterations=60)
        if self.assumed_walls() == "absorbing":
            is_wide = np.diff(self.needed("domain_mm"), axis=0).min() >= 20 * _OPEN_STEP_MM
            step = _OPEN_STEP_MM if is_wide else tissue.sampling_mm
            # Real tissue has poles.
            tissue = tissue.changed(dispersion="tissue", sampling_mm=step, refined_iterations=4)
        # The bounds are relative to the liquid, and keep the values of ε that the preset gives.
        ratio = tissue.background_permittivity / self.needed("background_permittivity")
        return tissue.changed(
            permittivity_min=min(tissue.permittivity_min * ratio, 1),
            permittivity_max=np.clip(tissue.permittivity_max * ratio, 1.5, 100),
        )

    def _in_its_liquid(self, settings: Settings) -> Settings:
        """`settings` with the liquid that the file or its scanner states."""
        if self.stored_scanner:
            return in_scanner(settings, self.stored_scanner)
        return settings.changed(
            background_permittivity=self.needed("background_permittivity"),
            background_conductivity=self.background_conductivity,
            background_relaxation=self.background_relaxation,
        )

    def _conductivity(self, scene: Scene) -> np.ndarray | None:
        """(x, y, z), S/m: the known σ on the scene's voxels, if the file has it."""
        if (known := self.known_conductivity) is None:
            return None
        require(self.voxels, "`known_conductivity` has no grid. Describe it in the group `voxels`.")
        shape = scene.voxels.shape
        known = known if known.shape == shape else known.T
        require(
            known.shape == shape and known.min() >= 0,
            f"`known_conductivity` must have the shape {shape} of `voxels`, and be in S/m, from 0.",
        )
        return known


def read_stored(path: str | Path) -> MeasurementsLayout:
    """Reads a measurement file of ours, or one that another program wrote in the same layout."""
    file = load(path, MeasurementsLayout)
    with naming(path):
        require(
            bool(file.views) != bool(file.scan),
            "`views` is empty or missing, or stands beside `scan`. Give either a group for each "
            "view, or the scan.",
        )
    return file


def describing(measurements: Measurements, settings: Settings) -> Settings:
    """`settings`, with those that describe the scene and the pulses taken from the data."""
    scene, views = measurements.scene, measurements.views
    settings = settings.changed(
        scaling=scene.scaling,
        background_permittivity=scene.background,
        background_conductivity=scene.background_conductivity,
        background_relaxation=scene.background_relaxation,
    )
    if not views:
        return settings
    # The area under a raised cosine is its peak times half its period, which is π / ω.
    height = np.abs(views[0].source.field)
    width_ns = np.trapezoid(height, views[0].source.times_ns) / height.max()
    omega = round(float(pi * scene.time_unit_ns / width_ns), 6)
    return settings.changed(views=[view.source.name for view in views], omega=omega)


def save_measurements(
    path: str | Path,
    measurements: Measurements,
    *,
    settings: Settings | None = None,
    credit: str = "",
    overwrite: bool = False,
) -> None:
    """HDF5, with the `settings` that it is reconstructed with unless others are given.

    Under a name such as scan.s40p it is Touchstone, with scan_empty.s40p and scan_antennas.csv.
    The scan of a scanner gets no table.
    """
    scan, scene = measurements.scan, measurements.scene
    path = claim_measurements(path, scan and scan.antennas.ports, overwrite)
    if scan and is_touchstone(path):
        _save_touchstone(path, scan, measurements, overwrite)
    else:
        entries = vars(measurements) | {"views": dict(enumerate(measurements.views))}
        save(path, MeasurementsLayout, entries | scene_entries(scene, settings, credit), overwrite)


def _save_touchstone(path: Path, scan: Scan, measurements: Measurements, overwrite: bool) -> None:
    scanner = measurements.scene.scanner
    require(
        not (scan.known_object or (scanner and scanner.positions)),
        f"{path}: Touchstone holds no positions or known object. Name a .h5 file.",
    )
    empty, table = named_after(path)
    ohms = measurements.to_network().z0[0].real
    # All are whole before any is replaced, or a full disk would pair a scan with another's files.
    with ExitStack() as stack:
        for file, values in ((path, scan.values), (empty, scan.empty)):
            if values is not None:
                write_touchstone(
                    stack.enter_context(atomic(file, overwrite)), scan, values, True, ohms
                )
        if scanner:
            table.unlink(missing_ok=True)  # with a table, its antennas would pass for dipoles
        else:
            write_antennas(table, scan.antennas, overwrite)
        if scan.empty is None:
            empty.unlink(missing_ok=True)  # an earlier scan's would be taken for this one's


def claim_measurements(path: str | Path, ports: Any, overwrite: bool) -> Path:
    """Refuses, before a simulation, a name that cannot be written.

    `ports` are the numbers of the antennas, or None for plane waves.
    """
    path = claim(path, overwrite)
    if is_touchstone(path):
        with within(path):
            require(
                ports is not None,
                "Touchstone holds what antennas measure, not plane waves. Use the preset scanner "
                "or ring, or name a .h5 file.",
            )
            count = matrix_size(ports)
            require(
                path.suffix.lower() == f".s{count}p",
                f"the array has {count} ports. Name it {path.stem}.s{count}p.",
            )
        for companion in named_after(path):
            claim(companion, overwrite)
    return path
