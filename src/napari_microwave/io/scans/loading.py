"""One way in for measurements of any format."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_microwave.errors import InputError, SettingError
from napari_microwave.io.downloads import PREFIX, Progress
from napari_microwave.io.files import naming
from napari_microwave.io.hdf5 import kind_of
from napari_microwave.io.liquids import LIQUID_KEYS, LiquidFit, fit_liquid, is_probe_table
from napari_microwave.io.scans import native
from napari_microwave.io.scans.antenna_tables import AntennaTable, checked_antennas, read_antennas
from napari_microwave.io.scans.companions import Companions
from napari_microwave.io.scans.formats import FORMATS, format_of
from napari_microwave.io.scans.known_scans import with_known
from napari_microwave.io.scans.needs import NeedsEmpty, RadarOnly
from napari_microwave.io.scans.samples import SCAN_SAMPLES, sample_folder, scan_sample
from napari_microwave.io.scans.scan_format import Given
from napari_microwave.io.scans.sweeps import USUAL_OHMS
from napari_microwave.io.toml_files import fed_by, read_scanner, read_solids
from napari_microwave.model.scanner import Scanner
from napari_microwave.settings import Settings
from napari_microwave.settings.objects import in_scanner, planned, scan_settings, with_suited_step
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Antennas, Scan

Location = str | Path


def is_scan_path(path: Location) -> bool:
    """Whether a path holds measurements of any kind, judged by its name and its first bytes."""
    if scan_sample(path):
        return True
    path = Path(path).expanduser()
    try:
        return format_of(path) is not None or kind_of(path) == native.KIND
    except (OSError, ValueError):
        return False


def load_scan(
    path: Location,
    *,
    empty: Location | None = None,
    antennas: Location | Antennas | None = None,
    polarisation: str | None = None,
    scanner: Location | None = None,
    known: Location | None = None,
    known_object: Location | None = None,
) -> Scan:
    """Spectra between antennas, as they were measured: only repeated sweeps are averaged."""
    return MeasurementFile.open(
        path, empty=empty, antennas=antennas, polarisation=polarisation, scanner=scanner,
        known=known, known_object=known_object,
    ).spectra()  # fmt: skip


@dataclass(frozen=True)
class MeasurementFile:
    """Measurements of any format, before the settings are chosen."""

    path: Path
    scan: Scan | None  # None for time traces
    defaults: Settings  # what it is reconstructed with, unless the user says otherwise
    credit: str = ""
    knows_liquid: bool = False  # or else that of `defaults` is only a preset's
    is_native: bool = False  # in our own layout
    is_simulated: bool = False  # `defaults` are the settings that it was made with
    liquid: LiquidFit | None = None  # where a probe's table gave it
    scanner: Scanner | None = None  # given with the file, or stored in it
    companions: Companions = Companions()
    settings: Settings = field(default_factory=Settings)
    remarks: tuple[str, ...] = ()

    def using(self, settings: Settings, stated: Collection[str] = ()) -> "MeasurementFile":
        file, remarks = self, []
        if (table := self.companions.liquid) is not None:
            own = {key: getattr(settings, key) for key in LIQUID_KEYS if key in stated}
            file, settings = self.in_liquid(table, settings)
            settings = settings.changed(**own)
            if file.liquid is not None:
                remarks.append(f"{table}: {file.liquid}")
                remarks += [f"`{key}` is as you set it, not as fitted." for key in own]
        return replace(file, settings=file.suiting(settings, stated), remarks=tuple(remarks))

    @classmethod
    def open(
        cls,
        path: Location,
        *,
        empty: Location | None = None,
        antennas: Location | Antennas | None = None,
        polarisation: str | None = None,
        scanner: Location | Scanner | None = None,
        known: Location | None = None,
        known_object: Location | None = None,
        progress: Progress | None = None,
    ) -> "MeasurementFile":
        """`path` may be `sample:NAME`, and `progress` then follows its download."""
        if known is not None or known_object is not None:
            if known is None or known_object is None:
                raise InputError(
                    "A known object needs both its scan (--known) and a file of its solids "
                    "(--known-object). Give both, or neither."
                )
            solids = read_solids(known_object)
            read = partial(
                cls.open,
                path,
                antennas=antennas,
                polarisation=polarisation,
                scanner=scanner,
                progress=progress,
            )
            scan = None if empty is None else read(empty=empty).scan
            try:
                file = read(empty=known)
            except InputError as error:
                error.args = (str(error).replace("empty scan", "known object's scan"),)
                raise
            with naming(path):
                if file.is_native:
                    raise InputError("it holds its own calibration. Leave out the known object.")
                return replace(file, scan=with_known(scan, file.spectra(), solids))
        if scanner is None:
            return cls._read(path, empty, antennas, polarisation, None, progress)
        name = None if isinstance(scanner, Scanner) else str(scanner)
        built = scanner if isinstance(scanner, Scanner) else read_scanner(scanner)
        file = cls._read(path, empty, AntennaTable.of_scanner(built), polarisation, built, progress)
        with naming(path):
            if file.scan is None:
                raise InputError("it holds plane waves, which no scanner sends. Leave that out.")
            scan = fed_by(file.scan, built)
        if antennas is not None:
            idle = "The scanner gives the antennas, so their table has no effect."
            scan = replace(scan, notes=(*scan.notes, idle))
        defaults = in_scanner(file.defaults, built).changed(scanner=name)
        return replace(file, scan=scan, defaults=defaults, knows_liquid=True, scanner=built)

    @classmethod
    def _read(
        cls,
        path: Location,
        empty: Location | None,
        antennas: Location | Antennas | None,
        polarisation: str | None,
        scanner: Scanner | None,
        progress: Progress | None,
    ) -> "MeasurementFile":
        if sample := scan_sample(path):
            with naming(path):
                folder = sample_folder(sample, progress)
            empty = empty or (folder / sample.empty if sample.empty else None)
            antennas = antennas or (folder / sample.antennas if sample.antennas else None)
            file = cls._read(folder / sample.scan, empty, antennas, polarisation, scanner, None)
            defaults = file.defaults.changed(**sample.settings)
            return replace(file, defaults=defaults, credit=sample.credit, knows_liquid=True)
        path = Path(path).expanduser()
        if isinstance(antennas, Antennas):
            table: Antennas | None = checked_antennas(antennas)
        else:
            table = None if antennas is None else read_antennas(antennas)
        empty = None if empty is None else Path(empty).expanduser()
        given = Given(empty, table, polarisation, scanner)
        with naming(path):
            if str(path).startswith(PREFIX) and not path.exists():
                names = ", ".join(PREFIX + name for name in SCAN_SAMPLES)
                raise InputError(f"there is no such scan. Use {names}; `run` takes a phantom.")
            path.stat()
            if known := format_of(path):
                scan = known.read(path, given)
                if isinstance(table, AntennaTable):
                    scan = replace(scan, notes=(*table.notes, *scan.notes))
                return cls(path, scan, scan_settings(scan), known.credit, known.knows_liquid)
            _refuse_other_kinds(path)
        stored, found = native.load_stored_settings(path), native.read_stored_scan(path)
        defaults = stored or native.foreign_settings(path)
        found = found and given.unused_by(found)
        return cls(
            path, found, defaults, native.load_credit(path), knows_liquid=True, is_native=True,
            is_simulated=stored is not None, scanner=native.read_stored_scanner(path),
        )  # fmt: skip

    def spectra(self) -> Scan:
        if self.scan is None:
            raise InputError(
                f"{self.path}: it holds time traces of plane waves, not spectra between antennas. "
                "Use `reconstruct` on it."
            )
        return self.scan

    def in_liquid(
        self, table: Location, settings: Settings, noted: bool = False
    ) -> tuple["MeasurementFile", Settings]:
        """With the liquid of a probe's table, which is fitted over the band that is used.

        The fit's warnings join the scan's notes, and so does the fit itself if it is `noted`.
        """
        if self.scan is not None and self.scanner is not None:
            idle = f"The scanner gives the liquid, so {table} has no effect."
            return replace(self, scan=replace(self.scan, notes=(*self.scan.notes, idle))), settings
        if self.scan is None or self.is_native:
            raise InputError(f"{self.path}: it states its own liquid. Leave out {table}.")
        low, high = settings.band_ghz or (0, np.inf)
        band = np.clip([low, high], *self.scan.frequencies_ghz[[0, -1]])
        fit = fit_liquid(table, (band[0], band[1]))
        with naming(table):
            settings = settings.changed(**fit.settings(settings.frequency_ghz))
        scan = replace(self.scan, notes=(*self.scan.notes, *[str(fit)] * noted, *fit.warnings))
        return replace(self, scan=scan, liquid=fit, knows_liquid=True), settings

    def suiting(self, settings: Settings, stated: Collection[str]) -> Settings:
        """With the step that suits their liquid, unless that is among the `stated` keys."""
        if self.scan is None or self.is_native or "sampling_mm" in stated:
            return settings
        suited = with_suited_step(self.scan, in_scanner(settings, self.scanner))
        return settings.changed(sampling_mm=suited.sampling_mm)

    def measurements(self, settings: Settings) -> Measurements:
        """`settings` give what the file leaves open, such as a scan's liquid and the mesh step."""
        if self.scan is None:
            return native.read_measurements(self.path, settings)
        # It is read anew, since the window's user may have edited it or chosen another.
        scanner = self.scanner if settings.scanner is None else read_scanner(settings.scanner)
        with naming(self.path):
            if not self.is_native and _unusual_ohms(scanner) != _unusual_ohms(self.scanner):
                raise InputError(
                    "it was read for other port impedances. Open it again, with this scanner."
                )
            scan = self.scan if scanner == self.scanner else fed_by(self.scan, scanner)
            _require_model(scan)
        if not self.is_native:
            if settings.sources == "ring" and scanner is not None:
                raise SettingError("scanner", "it is imaged in 3D. Use the preset `scanner`.")
            scan = _flattened(scan) if settings.sources == "ring" else scan
            return planned(scan, settings, scanner=scanner)
        stored = native.read_measurements(self.path, settings)
        if scanner != stored.scene.scanner:
            voxels = stored.scene.voxels if self.is_simulated else None
            stored = replace(stored, scene=planned(scan, settings, voxels, scanner).scene)
        return replace(stored, scan=scan)

    def decided(self, measurements: Measurements, settings: Settings) -> Settings:
        """`settings`, with those that the file decides."""
        settings = native.describing(measurements, settings)
        if self.is_simulated:
            made = self.defaults
            settings = settings.changed(noise=made.noise, seed=made.seed, omega=made.omega)
        return settings


def open_file(
    source: Location, companions: Companions, progress: Progress | None = None
) -> MeasurementFile:
    given = {k: v for k, v in vars(companions).items() if k not in ("liquid", "found")}
    file = MeasurementFile.open(source, **given, progress=progress)
    return replace(file, companions=companions, settings=file.defaults)


def needs_liquid(source: Location) -> bool:
    known = None if scan_sample(source) else format_of(Path(source).expanduser())
    return known is not None and not known.knows_liquid


def open_measurements(
    path: Location,
    *,
    empty: Location | None = None,
    antennas: Location | Antennas | None = None,
    liquid: Location | None = None,
    scanner: Location | None = None,
    known: Location | None = None,
    known_object: Location | None = None,
    **changes: Any,
) -> tuple[Measurements, Settings]:
    """What `reconstruct` needs: the measurements, and the settings for them with `changes`.

    `liquid` is a dielectric probe's table, which gives the liquid's settings that `changes` do not.
    `known` is the scan of an object whose solids the file `known_object` describes.
    """
    file = MeasurementFile.open(
        path, empty=empty, antennas=antennas, polarisation=changes.get("polarisation"),
        scanner=scanner, known=known, known_object=known_object,
    )  # fmt: skip
    changes["scanner"] = file.defaults.scanner
    # A preset replaces the settings that suit the file, as it does on the command line.
    settings = (Settings.from_preset if "preset" in changes else file.defaults.changed)(**changes)
    if liquid is not None:
        file, settings = file.in_liquid(liquid, settings)
        settings = settings.changed(**{key: changes[key] for key in changes.keys() & LIQUID_KEYS})
    settings = file.suiting(settings, changes)
    measurements = file.measurements(settings)
    if file.scanner and measurements.scan and (keys := sorted(changes.keys() & LIQUID_KEYS)):
        idle = [f"The scanner gives the liquid, so `{key}` has no effect." for key in keys]
        scan = replace(measurements.scan, notes=(*measurements.notes, *idle))
        measurements = replace(measurements, scan=scan)
    return measurements, file.decided(measurements, settings)


def load_measurements(
    path: Location,
    *,
    sampling_mm: float | None = None,
    empty: Location | None = None,
    antennas: Location | Antennas | None = None,
    settings: Settings | None = None,
    scanner: Location | None = None,
) -> Measurements:
    """Reads measurements as `open_measurements` does, but returns no settings with them."""
    polarisation = settings.polarisation if settings else None
    scanner = scanner or (settings.scanner if settings else None)
    file = MeasurementFile.open(
        path, empty=empty, antennas=antennas, polarisation=polarisation, scanner=scanner
    )
    settings = (settings or file.suiting(file.defaults, ())).changed(scanner=None)  # it has that
    if sampling_mm is not None:
        settings = settings.changed(sampling_mm=sampling_mm)
    return file.measurements(settings)


def _unusual_ohms(scanner: Scanner | None) -> set[tuple[int, float]]:
    wires = scanner.antennas if scanner else ()
    return {(wire.port, wire.impedance_ohm) for wire in wires if wire.impedance_ohm != USUAL_OHMS}


def _refuse_other_kinds(path: Path) -> None:
    if is_probe_table(path):
        raise InputError("it is a dielectric probe's table. Give it as --liquid, beside a scan.")
    if path.is_file():
        with path.open("rb") as stream:
            start = stream.read(8)
        if start.startswith(b"MATLAB") and kind_of(path) is None:
            raise InputError(
                "it is a MATLAB file without the variables `S` and `freq`. Save S-parameters under "
                "those names, outside any struct, or write traces with h5create and h5write as "
                "docs/files.md lays them out. If it is a phantom, use `run`."
            )
        if path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path):
            return
    raise InputError(
        "it holds no measurements in a format that is read: "
        f"{'; '.join(known.name for known in FORMATS)}; or our .h5 layout. "
        "If it is a phantom, use `run`."
    )


def _require_model(scan: Scan) -> None:
    radar = "`napari-microwave beamform` needs no model, and shows where something scatters."
    if (scan.channels[:, 0] == scan.channels[:, 1]).all():
        raise RadarOnly(f"it holds reflections alone, which give no permittivity. {radar}")
    if scan.antennas.directions is None:
        lacking = "its antennas' directions (dx, dy, dz in their table)"
        lacking += " and a scan of the empty scanner" if scan.empty is None else ""
        raise RadarOnly(f"a permittivity needs {lacking}, which it lacks. {radar}")
    if scan.empty is None:
        raise NeedsEmpty(
            "each port's gain and cable are calibrated by a scan with nothing but the liquid in "
            f"the scanner. Give one with --empty. {radar}"
        )


def _flattened(scan: Scan) -> Scan:
    """A ring of antennas, taken as lines along z."""
    if np.ptp(scan.antennas.positions_mm[:, 2]) > 1:
        raise InputError(
            "The preset ring is for antennas at one height z, and these are not. Use the preset "
            "scanner."
        )
    return replace(scan, flat=True)
