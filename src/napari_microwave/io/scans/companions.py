"""The empty scan and the antenna table that lie beside a scan, found by their names."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from napari_microwave.io.scans.formats import format_of

_EMPTY_WORDS = {"empty", "background", "blank"}
_TABLE_WORDS = {"antenna", "antennas", "antennae", "array", "ports", "positions"}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_IDLE_WORDS = {"scan", "tank", "table", "locations", "liquid", "only"}


@dataclass(frozen=True)
class Companions:
    empty: Any = None
    antennas: Any = None
    known: Any = None
    known_object: Any = None
    scanner: Any = None
    liquid: Any = None
    polarisation: Any = None
    found: Any = ()


def find_companions(path: str | Path, given: Companions | None = None) -> Companions:
    given, beside = given or Companions(), _beside(path)
    for key, what in (("empty", "empty scan"), ("antennas", "antenna table")):
        idle = getattr(given, key) or (key == "antennas" and given.scanner)
        if not idle and (file := getattr(beside, key)):
            given = replace(given, **{key: file}, found=(*given.found, f"Found the {what} {file}"))
    return given


def _beside(path: str | Path) -> Companions:
    """Only for formats that need them, and only where the names leave no doubt."""
    path = Path(path).expanduser().absolute()
    try:
        path.stat()
        if (known := format_of(path)) is None or not known.companions:
            return Companions()
        beside = _listing(path.parent)
        tables = [file for file in beside if file.suffix.lower() in _TABLE_SUFFIXES]
        if path.is_dir():
            tables += [file for file in _listing(path) if file.suffix.lower() in _TABLE_SUFFIXES]
            alike = [folder for folder in beside if folder.is_dir()]
        else:
            alike = [file for file in beside if file.suffix.lower() == path.suffix.lower()]
        empty = None if _words(path) & _EMPTY_WORDS else _best(path, alike, _EMPTY_WORDS)
        if empty is None and known.is_series and path.is_file():
            empty = _beside(path.parent).empty
        found = {"empty": empty, "antennas": _best(path, tables, _TABLE_WORDS)}
        return Companions(**{key: found[key] for key in known.companions})
    except OSError:
        return Companions()


def named_after(scan: Path) -> tuple[Path, Path]:
    """Where a simulation writes the empty scan and the antenna table."""
    return scan.with_stem(f"{scan.stem}_empty"), scan.with_name(f"{scan.stem}_antennas.csv")


def _listing(folder: Path) -> list[Path]:
    return [file for file in folder.iterdir() if not file.name.startswith((".", "~$"))]


def _words(path: Path) -> set[str]:
    name = path.name if path.is_dir() else path.stem
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|\d+|[^\W\d_]+", name)}


def _best(scan: Path, files: list[Path], marks: set[str]) -> Path | None:
    """The file with a mark that shares most words with the scan, and is named for no other."""
    own = _words(scan)
    shared = {
        file: len(words & own)
        for file in files
        if (words := _words(file)) & marks and words <= own | marks | _IDLE_WORDS
    }
    best = [file for file, count in shared.items() if count == max(shared.values())]
    return best[0] if len(best) == 1 else None
