"""The one way to open measurements, for Python, the command line and the window.

    given = find_companions(path, Companions(...))   what lies beside the scan; Python skips this
    file = open_file(path, given)                    reads everything, and chooses `file.defaults`
    file = file.using(settings, stated)              adds the liquid, and a mesh step that suits it
    measurements = file.measurements(file.settings)  puts the scan in a scene

What is lacking raises `NeedsAntennas`, `NeedsPolarisation`, `NeedsEmpty` or `RadarOnly`. The
window asks for it, and the messages tell the command line's users.
"""

import re
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, cast

import h5py
import numpy as np

from napari_microwave.errors import InputError, SettingError
from napari_microwave.io.downloads import PREFIX, Progress
from napari_microwave.io.files import first_bytes, naming
from napari_microwave.io.hdf5 import kind_of
from napari_microwave.io.liquids import LIQUID_KEYS, described_fit, is_probe_table, liquid_settings
from napari_microwave.io.scans.antenna_tables import AntennaTable, read_antennas
from napari_microwave.io.scans.assembly import EMPTY, Companions
from napari_microwave.io.scans.folders import holds_sweeps, read_sweeps
from napari_microwave.io.scans.formats import FORMAT_NAMES
from napari_microwave.io.scans.gprmax import is_gprmax, read_gprmax
from napari_microwave.io.scans.native import MeasurementsLayout, describing, read_stored
from napari_microwave.io.scans.published import (
    FRESNEL_CREDIT,
    SCAN_SAMPLES,
    is_fresnel,
    is_merit,
    read_fresnel,
    read_merit,
    scan_sample,
)
from napari_microwave.io.toml_files import fed_by, naming_settings, read_scanner, read_solids
from napari_microwave.model.materials import Material
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.simulation.scenes import in_scanner, planned, scan_settings, with_suited_step
from napari_microwave.survey.scan import USUAL_OHMS, Measurements, Scan

# The scans of other programs. The first that recognises a path reads it.
_READERS = {
    is_merit: read_merit,
    is_fresnel: read_fresnel,
    is_gprmax: read_gprmax,
    holds_sweeps: read_sweeps,
}
# The words that mark a companion's name, and those that any name may have.
_EMPTY_WORDS = {"empty", "background", "blank"}
_TABLE_WORDS = {"antenna", "antennas", "antennae", "array", "ports", "positions"}
_IDLE_WORDS = {"scan", "tank", "table", "locations", "liquid", "only"}
_IDLE_LIQUID = "The scanner gives the liquid, so {} has no effect."


class NeedsEmpty(InputError):
    """Nothing calibrates the scan. Pass `empty`."""


class RadarOnly(InputError):
    """The scan cannot give a permittivity, but `beamform` can show where something scatters."""


def open_measurements(
    path: Any,
    *,
    empty: Any = None,
    antennas: Any = None,
    liquid: str | Path | Material | None = None,
    scanner: str | Path | Scanner | None = None,
    known: Any = None,
    known_object: Any = None,
    **changes: Any,
) -> tuple[Measurements, Settings]:
    """What `reconstruct` needs: the measurements, and the settings for them with `changes`.

    The arguments are those of `load_scan`. `liquid` is a `Material` or a dielectric probe's table,
    and gives the liquid's settings that `changes` do not.
    """
    polarisation = changes.get("polarisation")
    file = open_file(
        path, Companions(empty, antennas, known, known_object, scanner, liquid, polarisation)
    )
    changes["scanner"] = file.defaults.scanner
    # A preset replaces the settings that suit the file, as it does on the command line.
    settings = (Settings.from_preset if "preset" in changes else file.defaults.changed)(**changes)
    file = file.using(settings, changes)
    if file.scan and file.scanner:
        file = file.noting(*(_IDLE_LIQUID.format(f"`{k}`") for k in LIQUID_KEYS if k in changes))
    measurements = file.measurements(file.settings)
    return measurements, file.decided(measurements, file.settings)


def load_measurements(
    path: Any,
    *,
    sampling_mm: float | None = None,
    empty: Any = None,
    antennas: Any = None,
    settings: Settings | None = None,
    scanner: str | Path | Scanner | None = None,
) -> Measurements:
    """Reads measurements as `open_measurements` does, but returns no settings with them."""
    stated = settings or Settings()
    scanner = scanner or stated.scanner
    file = open_file(
        path, Companions(empty, antennas, scanner=scanner, polarisation=stated.polarisation)
    )
    settings = settings or file.using(file.defaults).settings
    step = settings.sampling_mm if sampling_mm is None else sampling_mm
    return file.measurements(settings.changed(sampling_mm=step, scanner=None))  # the file has it


def load_scan(
    path: Any,
    *,
    empty: Any = None,
    antennas: Any = None,
    polarisation: str | None = None,
    scanner: str | Path | Scanner | None = None,
    known: Any = None,
    known_object: Any = None,
) -> Scan:
    """Spectra between antennas, as they were measured: only repeated sweeps are averaged.

    `path`, `empty` and `known` are each a path, an `skrf.Network`, a list or `NetworkSet` of
    repeated sweeps, a dict of networks that are named like a folder's files, or a `Scan`.
    `antennas` is a table's path, an array as `ring` gives it, or a row of x, y, z and perhaps dx,
    dy, dz for each port. `known` is the scan of the solids in `known_object`, a file or a list.
    """
    given = Companions(empty, antennas, known, known_object, scanner, polarisation=polarisation)
    return open_file(path, given).spectra()


@dataclass(frozen=True)
class MeasurementFile:
    """Measurements of any format as they were read, before the settings put them in a scene."""

    path: Path  # for messages
    companions: Companions  # as they were given
    scan: Scan | None  # None for time traces
    stored: MeasurementsLayout | None  # for a file in our own layout
    scanner: Scanner | None  # given with the file, or stored in it
    credit: str
    knows_liquid: bool  # or else that of `defaults` is only a preset's
    defaults: Settings  # what suits the file, unless the user says otherwise
    settings: Settings  # as `using` chose them
    remarks: tuple[str, ...] = ()  # for the user: how `using` found the liquid

    def spectra(self) -> Scan:
        """The scan, for work that time traces cannot serve."""
        if self.scan is None:
            raise InputError(
                f"{self.path}: it holds time traces of plane waves, not spectra between antennas. "
                "Use `reconstruct` on it."
            )
        return self.scan

    def noting(self, *notes: str) -> "MeasurementFile":
        """The file with further notes on its scan."""
        return replace(self, scan=self.spectra().noting(*notes))

    def using(self, settings: Settings, stated: Collection[str] = ()) -> "MeasurementFile":
        """The file with these `settings`, the companions' liquid, and a mesh step that suits it.

        The keys that the user has `stated` keep their values.
        """
        file = replace(self, settings=settings)
        if self.companions.liquid is not None:
            file = file._in_liquid(self.companions.liquid, stated)
        if self.stored or "sampling_mm" in stated:
            return file
        step = with_suited_step(self.spectra(), in_scanner(file.settings, self.scanner)).sampling_mm
        return replace(file, settings=file.settings.changed(sampling_mm=step))

    def _in_liquid(self, liquid: Any, stated: Collection[str]) -> "MeasurementFile":
        """A Debye pole is fitted over the band that is used, to a table or to any other curve."""
        name = "`liquid`" if isinstance(liquid, Material) else liquid
        if self.scan and self.scanner:
            return self.noting(_IDLE_LIQUID.format(name))
        if self.stored:
            raise InputError(f"{self.path}: it states its own liquid. Leave out {name}.")
        ghz, ends = self.settings.frequency_ghz, self.spectra().frequencies_ghz[[0, -1]]
        band = tuple(np.clip(self.settings.band_ghz or ends, *ends))
        if not isinstance(liquid, Material):
            fit = described_fit(liquid, band, ghz)
        elif liquid.is_metal:
            raise InputError("`liquid` is a metal. Give a dielectric.")
        elif liquid.alpha or liquid.further_poles:
            fit = liquid_settings(liquid.debye_fit(ghz, band, liquid.relaxation_ps), ghz)
            fit["findings"] = ["The liquid is replaced by the nearest curve of one Debye pole."]
        else:
            fit = liquid_settings(liquid, ghz)
        remarks = [f"{name}: {words}" for words in fit.get("notes", ())]
        remarks += [f"`{k}` is as you set it, not as fitted." for k in LIQUID_KEYS if k in stated]
        with naming(name):
            settings = self.settings.changed(**{k: fit[k] for k in LIQUID_KEYS if k not in stated})
        file = self.noting(*fit.get("findings", ()))
        return replace(file, settings=settings, knows_liquid=True, remarks=tuple(remarks))

    def measurements(self, settings: Settings) -> Measurements:
        """The data in a scene. `settings` give what the file leaves open, such as the mesh step."""
        with naming_settings(self.path):
            stored = self.stored.measurements(settings) if self.stored else None
        if stored and not self.scan:
            return stored
        # It is read anew, since the window's user may have edited it or chosen another.
        scanner = self.scanner if settings.scanner is None else read_scanner(settings.scanner)
        scan = self.spectra()
        with naming(self.path):
            require(
                stored or _unusual_ohms(scanner) == _unusual_ohms(self.scanner),
                "it was read for other impedances. Open it again in this scanner.",
            )
            scan = scan if scanner == self.scanner else fed_by(scan, scanner)
            _require_model(scan)
        if stored and scanner == stored.scene.scanner:
            return replace(stored, scan=scan)
        if stored:
            voxels = stored.scene.voxels if self._simulated_with else None
            return replace(stored, scan=scan, scene=planned(scan, settings, voxels, scanner).scene)
        if settings.sources == "ring":  # its antennas are taken as lines along z
            if scanner or np.ptp(scan.antennas.positions_mm[:, 2]) > 1:
                raise SettingError(
                    "scanner" if scanner else "preset",
                    "`ring` is for a table of antennas at one height z. Use the preset `scanner`.",
                )
            scan = replace(scan, flat=True)
        return planned(scan, settings, scanner=scanner)

    def decided(self, measurements: Measurements, settings: Settings) -> Settings:
        """`settings`, with those that the file decides."""
        return describing(measurements, settings).changed(**self._simulated_with)

    @property
    def _simulated_with(self) -> dict[str, Any]:
        """The settings that made its data, if we simulated them."""
        if self.stored and self.stored.settings:
            return self.stored.defaults.model_dump(include={"noise", "seed", "omega"})
        return {}


def open_file(source: Any, given: Companions, progress: Progress | None = None) -> MeasurementFile:
    """Reads a scan with its companions. `progress` follows the download of a `sample:NAME`."""
    name, own = str(source) if _is_path(source) else "the scan", {}
    if sample := scan_sample(source):
        with naming(name):
            folder = sample.folder(progress)
        own = {k: folder / file for k, file in sample.companions.items() if vars(given)[k] is None}
        source = folder / sample.scan
    loaded = _loaded(replace(given, **own))
    with naming_settings(name):
        scan, stored = _read(_expanded(source), loaded)
        if loaded.known_object:
            scan = _with_known_object(None if stored else scan, loaded.known_object)
        defaults = stored.defaults if stored else scan_settings(cast(Scan, scan))
        defaults = defaults.changed(**sample.settings) if sample else defaults
        if scanner := loaded.scanner:
            if scan is None:
                raise InputError("it holds plane waves, which no scanner sends. Leave that out.")
            idle = "The scanner gives the antennas, so their table has no effect."
            scan = fed_by(scan if given.antennas is None else scan.noting(idle), scanner)
            path = str(given.scanner) if _is_path(given.scanner) else None
            defaults = in_scanner(defaults, scanner).changed(scanner=path)
        elif stored:
            scanner = stored.stored_scanner
    in_air = bool(scan and scan.calibration == "opposite")  # the Institut Fresnel's
    described = sample or stored
    credit = described.credit if described else FRESNEL_CREDIT * in_air
    knows_liquid = bool(described or scanner or in_air)
    return MeasurementFile(
        Path(name), given, scan, stored, scanner, credit, knows_liquid, defaults, defaults
    )


def is_scan_path(path: str | Path) -> bool:
    """Whether a path holds measurements of any kind, judged by its name and its first bytes."""
    with suppress(OSError, ValueError):
        return bool(scan_sample(path) or _reader(path) or kind_of(path) == "measurements")
    return False


def needs_liquid(path: str | Path) -> bool:
    """Whether a path holds a scan that does not say which liquid it was taken in."""
    return _reader(path) not in (None, read_fresnel)


def find_companions(path: str | Path, given: Companions | None = None) -> Companions:
    """`given`, with the empty scan and the antenna table that lie beside a scan, if it lacks them.

    They are sought only for formats that need them, and taken only if their names leave no doubt.
    """
    given, path = given or Companions(), Path(path).expanduser().absolute()
    empty = table = None
    with suppress(OSError):
        path.stat()
        if (reader := _reader(path)) in (read_sweeps, read_gprmax):
            empty = _empty_beside(path)
        if reader is read_gprmax and path.is_file():  # one file stands for its folder
            empty = empty or _empty_beside(path.parent)
        if reader is read_sweeps and not given.scanner:
            near = [*path.parent.iterdir(), *(path.iterdir() if path.is_dir() else ())]
            tables = (file for file in near if re.search(r"(?i)\.(csv|tsv|txt|xlsx)$", file.name))
            table = _named_for(path, tables, _TABLE_WORDS)
    for key, what, file in (("empty", "empty scan", empty), ("antennas", "antenna table", table)):
        if file and vars(given)[key] is None:
            given = replace(given, **{key: file}, found=(*given.found, f"Found the {what} {file}"))
    return given


def _empty_beside(path: Path) -> Path | None:
    """A folder's empty scan is a folder, and a file's has the same suffix."""
    alike = (
        other
        for other in path.parent.iterdir()
        if (other.is_dir() if path.is_dir() else other.suffix.lower() == path.suffix.lower())
    )
    return None if _words(path) & _EMPTY_WORDS else _named_for(path, alike, _EMPTY_WORDS)


def _named_for(scan: Path, files: Iterable[Path], marks: set[str]) -> Path | None:
    """The one file with a mark that shares most words with the scan, and is named for no other."""
    own = _words(scan)
    shared = {
        file: len(words & own)
        for file in files
        if (words := _words(file)) & marks and words <= own | marks | _IDLE_WORDS
    }
    best = [file for file, count in shared.items() if count == max(shared.values())]
    return best[0] if len(best) == 1 else None


def _words(path: Path) -> set[str]:
    """The words and numbers of a name. A hidden file has none, nor has a spreadsheet's lock."""
    name = re.sub(r"^(\.|~\$).*", "", path.name if path.is_dir() else path.stem)
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|\d+|[^\W\d_]+", name)}


def _loaded(given: Companions) -> Companions:
    """The companions as a reader gets them: the descriptions are read, and paths are expanded."""
    kinds = {"scanner": Scanner, "liquid": Material, "known_object": list | tuple}
    for key, kind in kinds.items():
        if not isinstance(value := vars(given)[key], str | PathLike | kind | None):
            raise InputError(
                f"`{key}` is of the type {type(value).__name__}. Give a path, or a `Scanner`, a "
                "`Material` and a list of `Solid`s for the scanner, the liquid and a known object."
            )
    require(
        (given.known is None) == (given.known_object is None),
        "A known object needs both its scan (--known) and a file of its solids "
        "(--known-object). Give both, or neither.",
    )
    scanner = table = None
    if given.scanner is not None:
        table = AntennaTable.of_scanner(scanner := read_scanner(given.scanner))
    elif given.antennas is not None:
        table = read_antennas(given.antennas)
    solids = None if given.known is None else read_solids(given.known_object)
    empty, known = _expanded(given.empty), _expanded(given.known)
    return Companions(empty, table, known, solids, scanner, polarisation=given.polarisation)


def _read(source: Any, given: Companions) -> tuple[Scan | None, MeasurementsLayout | None]:
    """The scan, unless it holds time traces, and the whole file if it is in our own layout."""
    scans = given.scans(source)
    has_others = len(scans) > 1 or (given.antennas is not None and not given.scanner)
    if isinstance(source, Scan):
        if not has_others:
            return source, None
        if source.known_object or source.calibration == "opposite":
            raise InputError("it holds its own calibration. Give it alone.")
        empty = None if source.empty is None else replace(source, values=source.empty, std=None)
        antennas = given.antennas or read_antennas(source.antennas)
        given = replace(given, empty=scans.get(EMPTY, empty), antennas=antennas)
        return replace(read_sweeps(source, given), flat=source.flat), None
    if not all(map(_is_path, scans.values())):
        return read_sweeps(source, given), None
    if str(source).startswith(PREFIX) and not source.exists():
        names = ", ".join(PREFIX + name for name in SCAN_SAMPLES)
        raise InputError(f"there is no such scan. Use {names}; `run` takes a phantom.")
    source.stat()
    scan: Scan | None
    if reader := _reader(source):
        scan, stored = reader(source, given), None
    else:
        stored = _read_stored(source)
        scan = stored.stored_scan
    if scan and has_others and reader in (None, read_fresnel):
        scan = scan.noting("The file has its own antennas and empty scan, so yours are not used.")
    return scan, stored


def _reader(path: str | Path) -> Callable[[Path, Companions], Scan] | None:
    return next((read for holds, read in _READERS.items() if holds(_expanded(path))), None)


def _read_stored(path: Path) -> MeasurementsLayout:
    """A file that no other reader knows. If it is not in our layout, the error says what it is."""
    if is_probe_table(path):
        raise InputError("it is a dielectric probe's table. Give it as --liquid, beside a scan.")
    if path.is_file() and first_bytes(path, 6) == b"MATLAB" and kind_of(path) is None:
        raise InputError(
            "it is a MATLAB file without the variables `S` and `freq`. Save S-parameters under "
            "those names, outside any struct, or write traces with h5create and h5write as "
            "docs/files.md lays them out. If it is a phantom, use `run`."
        )
    require(
        path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path),
        f"it holds no measurements in a format that is read: {FORMAT_NAMES}; a folder or zip "
        "archive of those; gprMax's outputs; the Institut Fresnel's .exp; MERIT's .csv; or our "
        ".h5 layout. If it is a phantom, use `run`.",
    )
    return read_stored(path)


def _with_known_object(scan: Scan | None, solids: tuple[Solid, ...]) -> Scan:
    """A scan that was read with a known object's, with its solids. It is None for a stored file."""
    if scan is None or scan.calibration == "opposite":
        raise InputError("it holds its own calibration. Leave out the known object.")
    if any(solid.is_patient for solid in solids):
        raise InputError("the known object has `patient = true`. Remove that.")
    if scan.known is not None and np.allclose(scan.known, np.asarray(scan.empty), atol=0):
        raise InputError("the known object's scan is the empty scan. Check both files.")
    return replace(scan, known_object=solids)


def _require_model(scan: Scan) -> None:
    """Refuses a scan that lacks what a permittivity needs."""
    radar = "`napari-microwave beamform` needs no model, and shows where something scatters."
    if np.equal(*scan.channels.T).all():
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


def _unusual_ohms(scanner: Scanner | None) -> set[tuple[int, float]]:
    antennas = scanner.antennas if scanner else ()
    return {(a.port, a.impedance_ohm) for a in antennas if a.impedance_ohm != USUAL_OHMS}


def _is_path(source: object) -> bool:
    return isinstance(source, str | PathLike)


def _expanded(source: Any) -> Any:
    return Path(source).expanduser() if _is_path(source) else source
