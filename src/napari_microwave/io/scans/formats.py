"""The formats of scans from other programs."""

from importlib import import_module
from pathlib import Path

from napari_microwave.io.scans.scan_format import ScanFormat

# In this package, each with a `FORMAT`. The first that holds a path reads it.
_MODULES = (
    "merit",
    "fresnel",
    "gprmax",
    "analysers",
)
FORMATS: list[ScanFormat] = [import_module(f"{__package__}.{name}").FORMAT for name in _MODULES]
FILENAME_PATTERNS = tuple(pattern for known in FORMATS for pattern in known.patterns)


def format_of(path: Path) -> ScanFormat | None:
    return next((known for known in FORMATS if known.holds(path)), None)
