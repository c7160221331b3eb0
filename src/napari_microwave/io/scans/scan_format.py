"""What the module of a format of scans states about it, as its `FORMAT`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal

from napari_microwave.io.scans.needs import NeedsAntennas
from napari_microwave.model.scanner import Scanner
from napari_microwave.survey.scan import Antennas, Scan


@dataclass(frozen=True)
class Given:
    """What the user gave besides the scan."""

    empty: Path | None
    antennas: Antennas | None
    polarisation: str | None
    scanner: Scanner | None = None  # `antennas` are then its feeds

    def antennas_for(self, what: str) -> Antennas:
        """The table, for a file that has none. `what` describes that file."""
        if self.antennas is None:
            raise NeedsAntennas(
                f"it is {what}, which does not say where its antennas are. Give the scanner's "
                "file with --scanner or their table with --antennas"
                + ("." if self.empty else ", and a scan of the empty scanner with --empty.")
            )
        return self.antennas

    def unused_by(self, scan: Scan) -> Scan:
        """The scan of a file that needs no other, with a note if others were given."""
        if self.empty is None and (self.antennas is None or self.scanner is not None):
            return scan
        note = (
            "The file has its own antennas and empty scan, so those that were given are not used."
        )
        return replace(scan, notes=(*scan.notes, note))


@dataclass(frozen=True)
class ScanFormat:
    name: str  # for messages
    patterns: tuple[str, ...]  # of its files' names, in lower case
    read: Callable[[Path, Given], Scan]
    recognises: Callable[[Path], bool] | None = None  # for where `patterns` cannot tell
    companions: tuple[Literal["empty", "antennas"], ...] = ()  # those sought beside a scan
    is_series: bool = False  # one file stands for a folder of them
    knows_liquid: bool = False  # that of `scan_settings` is right, so none is asked for
    credit: str = ""

    def holds(self, path: Path) -> bool:
        if self.recognises is not None:
            return self.recognises(path)
        return any(fnmatch(path.name.lower(), pattern) for pattern in self.patterns)
