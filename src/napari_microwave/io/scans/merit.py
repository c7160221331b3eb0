"""MERIT's scans: rows of complex numbers, with three tables beside them."""

import re
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.scans.antenna_tables import read_antennas
from napari_microwave.io.scans.assembly import assembled
from napari_microwave.io.scans.scan_format import Given, ScanFormat
from napari_microwave.io.scans.sweeps import Sweep, check_count, checked
from napari_microwave.io.scans.text import count_cells, first_lines, read_long_text, split_cells
from napari_microwave.survey.scan import Scan

FREQUENCIES, CHANNELS, ANTENNAS = "frequencies.csv", "channel_names.csv", "antenna_locations.csv"
MAX_BYTES = 2**26
_COMPLEX = re.compile(r"\d ?[+-] ?[\d.,]+(e[+-]?\d+)?[ij]\b", re.IGNORECASE)


def is_merit(path: Path) -> bool:
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt") and path.is_file()
    return is_table and any(map(_COMPLEX.search, first_lines(path)))


def read_merit(path: Path, given: Given) -> Scan:
    reference = _sweep(given.empty, path) if given.empty else None
    sweep = _sweep(path)
    antennas = given.antennas or read_antennas(_beside([path], ANTENNAS), unit="m")
    return assembled(sweep, reference, antennas)


FORMAT = ScanFormat("MERIT's .csv", ("*.csv",), read_merit, is_merit)


def _sweep(path: Path, tables_beside: Path | None = None) -> Sweep:
    """A scan in a folder without the tables takes those beside `tables_beside`."""
    with naming(path):
        values = _numbers(path)
        homes = [path] if tables_beside is None else [path, tables_beside]
        frequencies = _numbers(_beside(homes, FREQUENCIES)).real.ravel()
        ports = _numbers(_beside(homes, CHANNELS)).real
        if ports.shape[1] != 2 or (ports % 1).any() or not 0 <= ports.min() <= ports.max() < 1e9:
            raise InputError(f"{CHANNELS} must give two antenna numbers in each row. Correct it.")
        if values.shape != (len(frequencies), len(ports)):
            raise InputError(
                f"it has {len(values)} rows of {values.shape[1]} values, but {FREQUENCIES} and "
                f"{CHANNELS} describe {len(frequencies)} of {len(ports)}. Use the tables that "
                "came with it, or download it again."
            )
        return checked(Sweep(frequencies / 1e9, ports.astype(int), values))


def _beside(scans: list[Path], name: str) -> Path:
    for scan in scans:
        if found := sorted(file for file in scan.parent.iterdir() if file.name.lower() == name):
            return found[0]
    raise InputError(
        f"{name} is not beside it. A scan in MERIT's format needs {FREQUENCIES}, {CHANNELS} and "
        f"{ANTENNAS} in its folder."
    )


def _numbers(path: Path) -> np.ndarray:
    """(row, column), complex. Words above the first row are a title, or headings."""
    with naming(path):
        rows: list[np.ndarray] = []
        text = read_long_text(path, MAX_BYTES).lower().replace("i", "j")
        text = re.sub(r" ([+-]) (?=\d)", r"\1", text)  # as MATLAB prints them
        check_count(count_cells(text))
        for number, line in enumerate(text.split("\n"), 1):
            try:
                row = np.array([complex(cell) for cell in split_cells(line)])
            except ValueError:
                if (rows or _COMPLEX.search(line)) and not line.startswith(("#", "%")):
                    raise InputError(
                        f"line {number} holds something that is not a number. Correct it."
                    ) from None
                continue
            if rows and len(row) not in (0, len(rows[0])):
                raise InputError(
                    f"line {number} has {len(row)} values, and the first has {len(rows[0])}. "
                    "It may be cut short: download or save it again."
                )
            if len(row):
                rows.append(row)
        if not rows:
            raise InputError("it holds no numbers. Download or save it again.")
        return np.array(rows)
