"""The 2D measurements of the Institut Fresnel, of 2001 and of 2005.

A row is: view, receiver, GHz, total field (Re, Im), incident field (Re, Im). The files do not
give the geometry. It is that of the two papers, told apart by how the receivers are numbered.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.scans.needs import NeedsPolarisation
from napari_microwave.io.scans.scan_format import Given, ScanFormat
from napari_microwave.io.scans.sweeps import check_count
from napari_microwave.io.scans.text import count_cells, first_lines, read_long_text, split_cells
from napari_microwave.survey.arrays import ring
from napari_microwave.survey.scan import Antennas, Scan

CREDIT = (
    "Institut Fresnel, Marseille: Belkebir & Saillard, Inverse Problems 17 (2001) 1565; Geffrin, "
    "Sabouroux & Eyraud, Inverse Problems 21 (2005) S117"
)
MAX_BYTES = 2**26  # ten times the largest published file
_MOST_HEADER_LINES = 40


@dataclass(frozen=True)
class _Rig:
    source_mm: float
    receiver_mm: float
    places: int  # of the receiver, round the whole circle


_RIG_2001, _RIG_2005 = _Rig(720.0, 760.0, 72), _Rig(1670.0, 1670.0, 360)
_BLIND_DEGREES = 60  # the receiver comes no closer to the source


def is_fresnel(path: Path) -> bool:
    if path.suffix.lower() not in (".txt", ".dat", ".csv") or not path.is_file():
        return path.suffix.lower() == ".exp"
    rows = [row for row in map(_numbers, first_lines(path)[:-1]) if row][-4:]
    # Seven numbers could be an antenna table too, but that does not repeat its first column.
    return len(rows) == 4 and len({row[0] for row in rows}) < 4 and all(map(_is_data, rows))


def read_fresnel(path: Path, given: Given) -> Scan:
    """Sources have the ports from 1, and the receiver's places follow them."""
    with naming(path):
        header, rows = _parsed(read_long_text(path, MAX_BYTES))
        notes: list[str] = []
        pairs, channel = np.unique(rows[:, :2].astype(int) - 1, axis=0, return_inverse=True)
        frequencies, frequency = np.unique(rows[:, 2], return_inverse=True)
        check_count(len(frequencies) * len(pairs))
        if len(np.unique(frequency * len(pairs) + channel)) < len(rows):
            raise InputError("a view, receiver and frequency occur twice. Keep one measurement.")
        fields = np.zeros((2, len(frequencies), len(pairs)), complex)
        fields[:, frequency, channel] = (rows[:, 3::2] + 1j * rows[:, 4::2]).T
        whole = (np.isfinite(fields) & (fields != 0)).all(axis=(0, 1))
        if not whole.any():
            raise InputError("no receiver has a value at every frequency. Download it again.")
        rig, views = _geometry(pairs)
        expected = views * (rig.places * (360 - 2 * _BLIND_DEGREES) // 360 + 1)
        if (missing := expected - whole.sum()) > 0:
            notes.append(
                f"{missing:,} of the rig's {expected:,} channels are missing or incomplete, and "
                "are left out. The file may be cut short."
            )
        along_z = _polarisation(given.polarisation, header, path.stem, notes) == "TM"
        parts = [
            ring(count, radius, along="z" if along_z else "tangent")
            for count, radius in ((views, rig.source_mm), (rig.places, rig.receiver_mm))
        ]
        antennas = Antennas(
            np.arange(1, views + rig.places + 1),
            np.concatenate([part.positions_mm for part in parts]),
            np.concatenate([np.asarray(part.directions) for part in parts]),
        )
        channels = np.stack([pairs[:, 0], views + pairs[:, 1] % rig.places], axis=1)[whole]
        total, incident = fields[:, :, whole]
        scan = Scan(
            antennas, _in_ghz(frequencies), channels, total, incident, True, "opposite", (*notes,)
        )
        return given.unused_by(scan)


FORMAT = ScanFormat(
    "the Institut Fresnel's .exp", ("*.exp",), read_fresnel, is_fresnel, knows_liquid=True,
    credit=CREDIT,
)  # fmt: skip


def _numbers(line: str) -> list[float]:
    """The row's numbers, or none if it holds a word."""
    try:
        return [float(word) for word in split_cells(line)]
    except ValueError:
        return []


def _is_data(row: list[float]) -> bool:
    return len(row) == 7 and all(1 <= n <= 361 and n.is_integer() for n in row[:2]) and row[2] > 0


def _parsed(text: str) -> tuple[str, np.ndarray]:
    """The header, and the rows (row, 7)."""
    check_count(count_cells(text))
    header: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(text.split("\n"), 1):
        if _is_data(row := _numbers(line)):
            rows.append(row)
        elif not line.strip(" \t,;") or (rows and line.lstrip().startswith(("#", "%"))):
            continue
        elif not rows and len(header) < _MOST_HEADER_LINES:
            header.append(line)
        else:
            raise InputError(
                f"line {number:,} is not a view, a receiver, a frequency and four field values. "
                "Only the Institut Fresnel's 2D sets are read; if it is one, download it again."
            )
    if not rows:
        raise InputError("it has no rows of seven numbers, as the Institut Fresnel's 2D sets do.")
    return "\n".join(header), np.array(rows)


def _geometry(pairs: np.ndarray) -> tuple[_Rig, int]:
    """The rig and its number of views: those for which the receivers face away from the source."""
    view, receiver = pairs.T
    rig = _RIG_2001 if receiver.max() <= _RIG_2001.places else _RIG_2005
    for views in (36,) if rig is _RIG_2001 else (view.max() + 1, 8, 18):
        apart = (360 * receiver / rig.places - 360 * view / views) % 360
        if view.max() < views and np.abs(apart - 180).max() <= 181 - _BLIND_DEGREES:
            return rig, int(views)
    raise InputError(
        "its views and receivers are not numbered as in the Institut Fresnel's 2D sets of 2001 "
        "or 2005, so the antennas' places are unknown. Use the file as it was published."
    )


def _in_ghz(frequencies: np.ndarray) -> np.ndarray:
    for unit in (1, 1e3, 1e9):
        if frequencies[0] / unit >= 0.5 and frequencies[-1] / unit <= 40:
            return frequencies / unit
    raise InputError(f"its third column reaches {frequencies[-1]:g}. Give frequencies in GHz.")


def _polarisation(given: str | None, header: str, name: str, notes: list[str]) -> str:
    stated = set(re.findall(r"POLARI[SZ]ATION\W+(T[ME])\b", header.upper()))
    stated = stated or set(re.findall(r"\bT[ME]\b", header))
    named = set(re.findall(r"(?<![A-Z])T[ME](?![A-Za-z])", name))
    # In one case throughout, only the published names tell TE from the end of a word.
    named = named or set(
        re.findall(r"(?:^|[\W_]|DIEL|EXT|INT|RECT|^U)(T[ME])(?![A-Z])", name.upper())
    )
    found = stated or named
    if given is not None:
        if given.upper() not in ("TM", "TE"):
            raise InputError(f"the polarisation is TM or TE, not {given[:20]!r}.")
        if len(found) == 1 and given.upper() not in found:
            notes.append(f"The file says {found.pop()}, but it is read as {given.upper()}.")
        return given.upper()
    if len(found) != 1:
        raise NeedsPolarisation(
            "neither its header nor its name says whether it is TM (E along the rods) or TE. "
            "Say which, with --polarisation TM or --polarisation TE."
        )
    if len(named) == 1 and named != found:
        notes.append(f"The file's name says {named.pop()}, but its header holds.")
    return found.pop()
