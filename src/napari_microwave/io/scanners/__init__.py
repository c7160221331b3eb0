"""The TOML file that describes a scanner. docs/scanner-file.md gives its keys."""

from napari_microwave.io.scanners.checks import check_ports, check_scanner, fed_by
from napari_microwave.io.scanners.reading import (
    SCANNER_SAMPLES,
    is_scanner_path,
    read_scanner,
    read_solids,
    scanner_from_text,
    solids_from_text,
)
from napari_microwave.io.scanners.writing import scanner_text, solids_text

__all__ = [
    "SCANNER_SAMPLES",
    "check_ports",
    "check_scanner",
    "fed_by",
    "is_scanner_path",
    "read_scanner",
    "read_solids",
    "scanner_from_text",
    "scanner_text",
    "solids_from_text",
    "solids_text",
]
