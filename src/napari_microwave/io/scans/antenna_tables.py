"""Antenna tables: the position of each port's antenna, and the direction of its dipole."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.tables import Row, numbers_in, parse_number, read_table
from napari_microwave.io.units import ANGLE, LENGTH
from napari_microwave.io.writing import write_csv
from napari_microwave.model.phantoms.tissues import listed
from napari_microwave.model.scanner import Scanner
from napari_microwave.schema import require
from napari_microwave.survey.scan import Antennas

# The words before a number that say which end of a channel it is, in tables and in file names.
TRANSMITTER = r"(tx|transmit(ter)?|sender|source|src|\bt)$"
RECEIVER = r"(rx|receiver?|rec|rcv|\br)$"
_SMALLEST_MM, _LARGEST_MM = 5.0, 20_000.0  # across an array; beyond them the unit is wrong
_Antennas = TypeVar("_Antennas", bound=Antennas)
_AXES, _ALONG = ("x", "y", "z"), ("dx", "dy", "dz")
_LENGTHS = (*_AXES, "height", "radius")
_DIRECTION = "dir|direction|dipole|pol|polari[sz]ation|orientation"
_COLUMNS = {
    **{f"d{a}": f"({_DIRECTION}|e field|[dupe]) ?{a}|{a} ?({_DIRECTION})" for a in _AXES},
    **{axis: f"(pos)?{axis}(pos)?" for axis in _AXES},
    "height": "height|h",
    "radius": "r|rho|ρ|radius",
    "elevation": "elevation|el|polar angle",
    "phi": "phi|φ|azimuth|az",
    "theta": "theta|θ|angle",
    "direction": _DIRECTION,
    "file": "files?|filename|folder",
    "unit": "units?",
    "port": "ports?",
    "number": "antenna|ant|number|no|nr|id|index|channel|element",
}
_WRITTEN = ("port", "x_mm", "y_mm", "z_mm", *_ALONG)
_UNHEADED = {3: _AXES, 4: ("port", *_AXES), 7: ("port", *_AXES, *_ALONG)}


class NeedsAntennas(InputError):
    """The scan does not say where its antennas are. Pass `antennas` or `scanner`."""


@dataclass(frozen=True, eq=False)
class AntennaTable(Antennas):
    """Antennas, with how the numbers in a scan's files lead to their ports."""

    # For each position of the array, by its file: a port's number there -> its number here.
    positions: dict[str, dict[int, int]] = field(default_factory=dict)
    receiver_shift: int = 0  # where TX1 and RX1 are two antennas, RX1 is port 1 plus this
    notes: tuple[str, ...] = ()
    ohms: dict[int, float] = field(default_factory=dict)  # by a port's number in a file, or else 50

    @classmethod
    def of_scanner(cls, scanner: Scanner) -> "AntennaTable":
        """The feeds of a scanner, in all its positions."""
        count = len(scanner.antennas)
        files = {
            position.file: {port: number * count + port for port in range(1, count + 1)}
            for number, position in enumerate(scanner.positions)
        }
        ohms = {each.port: each.impedance_ohm for each in scanner.antennas}
        return cls(**vars(Antennas.feeds_of(scanner)), positions=files, ohms=ohms)


def read_antennas(source: Any, unit: str = "mm") -> AntennaTable:
    """The antennas of a table's file, of `Antennas`, or of an array with a row for each port.

    A row of an array is a position in mm, and perhaps a direction. `unit` holds where a table
    states none.
    """
    if isinstance(source, str | PathLike):
        with naming(source):
            return checked_antennas(_read_table(Path(source).expanduser(), unit))
    if isinstance(source, Antennas):
        return checked_antennas(AntennaTable(**vars(source)))
    try:
        rows = np.array(source, float)
        rows = np.hstack([*rows]) if rows.ndim == 3 else rows  # positions and directions
    except (TypeError, ValueError):
        rows = np.empty(0)
    require(
        rows.shape[1:] in ((3,), (6,)) and len(rows) and np.isfinite(rows).all(),
        "`antennas` must be a table's path, an array as `ring` gives it, or finite numbers "
        "with a row for each port: x, y and z in mm, and then dx, dy and dz.",
    )
    directions = rows[:, 3:] if rows.shape[1] == 6 else None
    return checked_antennas(AntennaTable(np.arange(len(rows)) + 1, rows[:, :3], directions))


def write_antennas(path: str | Path, antennas: Antennas, overwrite: bool = False) -> None:
    """Writes an antenna table as CSV, with each port's place in mm and its direction."""
    antennas = read_antennas(antennas)
    columns = [antennas.ports, *antennas.positions_mm.T.round(6)]
    if antennas.directions is not None:
        columns.extend(antennas.directions.T.round(6))
    rows = [dict(zip(_WRITTEN, row, strict=False)) for row in zip(*columns, strict=True)]
    write_csv(path, rows, overwrite)


def checked_antennas(antennas: _Antennas) -> _Antennas:
    """The antennas with directions of length 1. An array that cannot exist is refused."""
    numbers, counts = np.unique(antennas.ports, return_counts=True)
    if twice := listed(numbers[counts > 1]):
        raise InputError(f"port {twice} occurs twice. Keep one row for each.")
    span = np.ptp(antennas.positions_mm, axis=0).max()
    if len(antennas) > 1 and not _SMALLEST_MM <= span <= _LARGEST_MM:
        likely = "a smaller unit than stated" if span > _LARGEST_MM else "metres: say so, as in x_m"
        raise InputError(
            f"the antennas span {span:.3g} mm, which no scanner does. Their positions seem to be "
            f"in {likely}."
        )
    if antennas.directions is None:
        return antennas
    lengths = np.linalg.norm(antennas.directions, axis=1, keepdims=True)
    if null := listed(antennas.ports[lengths[:, 0] == 0]):
        raise InputError(f"port {null} has the direction 0, 0, 0. Give that of its electric field.")
    lengths[np.abs(lengths - 1) < 1e-12] = 1  # a stored scan comes back to the bit
    return replace(antennas, directions=antennas.directions / lengths)


def _read_table(file: Path, unit: str) -> AntennaTable:
    """A table's antennas, sorted by port."""
    notes: list[str] = []
    rows = read_table(file, _COLUMNS, "xy") or read_table(file, _COLUMNS, ["radius"])
    rows = rows or _bare_rows(file, notes)
    columns = {column for row in rows for column in row.cells}
    require(
        columns & {"port", "number"}, "no column gives the ports. Add one with the heading port."
    )
    numbers, shift = _ports(rows, "port" if "port" in columns else "number")
    ports, files = _numbered_on(rows, numbers)
    positions = _positions([*_with_units(rows, unit, notes)], columns, notes)
    order, directed = ports.argsort(), columns & {"direction", *_ALONG}
    directions = np.array([_direction(rows[k]) for k in order]) if directed else None
    return AntennaTable(ports[order], positions[order], directions, files, shift, tuple(notes))


def _bare_rows(file: Path, notes: list[str]) -> list[Row]:
    """The rows of a table without headings. A list of positions goes by its order."""
    require(
        rows := read_table(file, _COLUMNS, "xy", _UNHEADED),
        "no table of antennas is found in it. Give it the headings "
        "port, x_mm, y_mm, z_mm, dx, dy, dz, and a row for each port.",
    )
    if "port" in rows[0].cells:
        return rows
    # Of three columns, the first may be the ports of a ring and not x.
    if len(rows) > 2 and np.median(np.diff(sorted(numbers_in(rows, "x")))) == 1:
        notes.append("The antenna table has no headings. Its columns are taken as port, x and y.")
        return read_table(file, _COLUMNS, "xy", {3: ("port", "x", "y")})
    return [replace(row, cells={**row.cells, "port": str(k)}) for k, row in enumerate(rows, 1)]


def _ports(rows: list[Row], column: str) -> tuple[list[int], int]:
    """The numbers (row,) in cells such as 3, A3 or RX3, and `AntennaTable.receiver_shift`."""
    found = []
    for row in rows:
        _, label, rest = re.split(r"^([^\W\d_]*)[ _#]*", row.text(column).lower())
        if (number := parse_number(rest)) is None or not 0 <= number <= 10**9 or number % 1:
            raise InputError(f"{row.place} has the port {rest[:40]!r}. Give its whole number.")
        found.append((label, int(number)))
    senders = {number for label, number in found if re.search(TRANSMITTER, label)}
    receivers = {number for label, number in found if re.search(RECEIVER, label)}
    shift = max(senders) + 1 - min(receivers) if senders & receivers else 0
    return [number + shift * bool(re.search(RECEIVER, label)) for label, number in found], shift


def _numbered_on(rows: list[Row], own: list[int]) -> tuple[np.ndarray, dict[str, dict[int, int]]]:
    """Ports (row,) that go on from one position to the next, and `AntennaTable.positions`."""
    names = list(dict.fromkeys(row.cells["file"] for row in rows if "file" in row.cells))
    repeats = len({*own}) < len(own)
    if len(names) < 2 or (len(names) == len(rows) and not repeats):
        return np.array(own), {}
    files: dict[str, dict[int, int]] = {name: {} for name in names}
    ports, stride = [], repeats * (max(own) + (0 in own))
    for row, number in zip(rows, own, strict=True):
        if number in files[name := row.text("file")]:
            raise InputError(f"port {number} occurs twice for {name}. Keep one row for each.")
        ports.append(files[name].setdefault(number, number + stride * names.index(name)))
    return np.array(ports), files


def _with_units(rows: list[Row], default: str, notes: list[str]) -> Iterator[Row]:
    """The rows with a unit for each length, which the table may state just once.

    That is in one heading, in a column of its own, or in a title such as "Positions in cm".
    """
    headed = [rows[0].units[column] for column in _LENGTHS if column in rows[0].units]
    stated = r"(?i)(?:\bin +|\bunits? *[:=] *)([^\W\d_]+)\b|(?<![\d ]) *[(\[](\w+)[)\]]"
    titled = next(filter(LENGTH.find, map("".join, re.findall(stated, rows[0].title))), default)
    if not headed and "unit" not in rows[0].cells and titled != default:
        notes.append(f"The antenna table is taken to be in {titled}, as its title says.")
    for row in rows:
        own = row.cells.get("unit")
        if own and any(LENGTH.factor(own) != LENGTH.factor(unit) for unit in headed):
            raise InputError(
                f"{row.place} is in {own}, but the headings say {headed[0]}. Keep one."
            )
        yield replace(row, units=dict.fromkeys(_LENGTHS, own or [*headed, titled][0]) | row.units)


def _positions(rows: list[Row], columns: set[str], notes: list[str]) -> np.ndarray:
    """(row, axis), mm: from the `columns` of Cartesian or cylindrical coordinates."""
    lengths = partial(numbers_in, rows, units=LENGTH)
    if columns & {"z", "height"}:
        z = lengths("z" if "z" in columns else "height")
    elif rows[0].unknown:
        raise InputError(
            f"it has no column z, and {listed(rows[0].unknown)} is not understood. Head the "
            "heights z_mm; for a ring, fill that column with 0."
        )
    else:
        z = np.zeros(len(rows))
        notes.append("The antenna table has no column z, so all antennas are taken to be at z = 0.")
    if {"x", "y"} <= columns or "radius" not in columns:
        return np.column_stack([lengths("x"), lengths("y"), z])
    if (angles := columns & {"phi", "theta", "elevation"}) not in ({"phi"}, {"theta"}):
        raise InputError(
            "beside a radius it must have one angle, round z from +x: programs count a second "
            "angle in different ways. Give r_mm, phi_deg and z_mm, or x_mm, y_mm and z_mm."
        )
    (column,) = angles
    degrees = numbers_in(rows, column, ANGLE)
    if column not in rows[0].units and 0 < np.abs(degrees).max() <= 2 * np.pi + 1e-3:
        raise InputError(f"its angles seem to be in radians. Say so, as in {column}_rad.")
    places = lengths("radius") * np.exp(1j * np.radians(degrees))
    return np.column_stack([places.real, places.imag, z])


def _direction(row: Row) -> list[float]:
    """From the columns dx, dy and dz, or from one that names an axis, such as -x or Ez."""
    if "direction" not in row.cells or row.cells.keys() & _ALONG:
        return [row.number(column) for column in _ALONG]
    if not (named := re.fullmatch(r"'?([+-]?)e?([xyz])", text := row.text("direction").lower())):
        raise InputError(
            f"{row.place} has the direction {text[:40]!r}. Write x, y or z, or give it in the "
            "columns dx, dy and dz."
        )
    return [float(f"{named[1]}1") * (axis == named[2]) for axis in _AXES]
