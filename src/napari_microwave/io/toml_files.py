"""Reads the TOML files that users write: scanners, the solids of known objects, and settings.

The package `settings` has their schemas. This module finds the files, and those that they name.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError, SettingError
from napari_microwave.io.downloads import PACKAGED, PREFIX
from napari_microwave.io.files import mistaken_kind, naming, read_text
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.schema import require, within
from napari_microwave.settings.model import Settings, with_paths_from
from napari_microwave.settings.scanner import (
    ScannerEntry,
    ShapeEntry,
    Surfaces,
    as_stated,
    check_scanner,
    check_solids,
    scanner_text,
    solids_text,
)
from napari_microwave.survey.scan import Antennas, Scan

SCANNER_SAMPLES = {
    "bath": "24 monopoles in a plastic bath",
    "chamber": "32 dipoles in a metal chamber",
    "printed": "24 printed bow-ties in a plastic bath",
}
_SAMPLE_FILES = {PREFIX + name: PACKAGED / f"{name}.toml" for name in SCANNER_SAMPLES}
_MAX_BYTES = 2**27  # of a scanner's file, and of each STL file


def load_settings(path: str | Path, preset: str | None = None) -> Settings:
    """Keys that the TOML file lacks come from `preset`, or else from the preset that it names."""
    with naming_settings(path):
        path = Path(path).expanduser()
        return with_paths_from(path.parent, Settings.from_toml(read_text(path), preset))


@contextmanager
def naming_settings(source: object) -> Iterator[None]:
    """Like `naming`, and a wrong setting is blamed on `source` too."""
    with naming(source):
        try:
            yield
        except SettingError as error:
            raise InputError(str(error)) from error


def is_scanner_path(source: str) -> bool:
    """Whether a name is that of a scanner. The file is not opened."""
    return source.lower().endswith(".toml") or source in _SAMPLE_FILES


def read_scanner(source: str | Path | Scanner) -> Scanner:
    """Gives a checked scanner: that of a TOML file, or a sample such as `sample:bath`.

    A `Scanner` that was built in Python is checked as its file would be.
    """
    with _entries(scanner_text(source) if isinstance(source, Scanner) else str(source)) as read:
        check_scanner(scanner := ScannerEntry.built(*read))
        return scanner


def read_solids(source: str | Path | Sequence[Solid]) -> tuple[Solid, ...]:
    """Gives checked solids. Their file has a scanner's format, but needs no liquid or antennas."""
    with _entries(solids_text(source) if isinstance(source, list | tuple) else str(source)) as read:
        check_solids(solids := ScannerEntry.solids(*read))
        require(solids, "it has no solids. Add a [[solid]] for each.")
        return solids


@contextmanager
def _entries(source: str) -> Iterator[tuple[ScannerEntry, Surfaces]]:
    """The entries of a scanner's file, and what reads its surfaces. Errors name the file.

    `source` may also be the text itself, as the setting `scanner` holds it for a `Scanner`.
    """
    if "\n" in source:
        with within("the scanner"):
            yield ScannerEntry.parsed(source), _mended
        return
    with naming(source):
        is_known = source in _SAMPLE_FILES or not source.startswith(PREFIX)
        require(is_known, f"there is no such scanner. Use {' or '.join(_SAMPLE_FILES)}.")
        if kind := mistaken_kind(source):
            raise InputError(kind)
        path = _SAMPLE_FILES.get(source) or Path(source).expanduser()
        yield ScannerEntry.parsed(read_text(path, _MAX_BYTES)), partial(_mended, folder=path.parent)


def _mended(entry: ShapeEntry, may_be_open: bool, folder: Path | None = None) -> np.ndarray:
    """The closed surface (triangle, corner, axis) of an entry. Its file counts from `folder`."""
    from napari_microwave.io.surfaces import closed_surface, read_stl  # most scanners have none

    if not (folder and (name := entry.stl or entry.gerber)):
        with within("`triangles_mm`"):
            return closed_surface(as_stated(entry), may_be_open)
    path = folder / Path(name.replace("\\", "/")).expanduser()
    with naming(path):
        if entry.gerber:
            from napari_microwave.io.gerber import read_gerber

            return read_gerber(path, entry.gerber_z_mm)
        require(path.stat().st_size <= _MAX_BYTES, "it is over 128 MiB. Export fewer triangles.")
        triangles = read_stl(path) * entry.stl_unit_mm + entry.stl_offset_mm
        return closed_surface(triangles, may_be_open)


def check_ports(scanner: Scanner, ports: int) -> None:
    """Checks that a scan has as many `ports` as the scanner."""
    if (count := len(scanner.antennas)) != ports:
        fewer, more = sorted((count, ports))
        lack = "the scan has no data" if count > ports else "there is no [[antenna]]"
        which = f"ports {fewer + 1} to {more}" if more > fewer + 1 else f"port {more}"
        raise InputError(
            f"the scanner has {count} antennas and the scan has {ports} ports, so {lack} for "
            f"{which}. Check that the two belong together."
        )


def fed_by(scan: Scan, scanner: Scanner | None) -> Scan:
    """The scan with the feeds of the scanner, if there is one, as its antennas."""
    if scanner is None:
        return scan
    ports, count = scan.antennas.ports, len(scanner.antennas)
    channels = ports[scan.channels] - 1
    require(
        ports.min() > 0 and not scan.flat,
        "a scanner needs a 3D scan whose ports count from 1. Leave it out.",
    )
    if positions := len(scanner.positions):
        # Ports are numbered on from one position to the next, and no channel joins two of them.
        require(
            ports.max() == positions * count and not np.diff(channels // count).any(),
            f"the scanner lists {positions} positions, and the scan was not taken in those. Give "
            "a folder with a file for each, or correct its [[position]] entries.",
        )
    else:
        check_ports(scanner, ports.max())
    return replace(scan, antennas=Antennas.feeds_of(scanner), channels=channels)
