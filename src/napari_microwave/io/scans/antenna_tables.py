"""Antenna tables: each port's position, and its dipole's direction."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.scans.file_names import RECEIVER, TRANSMITTER
from napari_microwave.io.scans.sweeps import USUAL_OHMS, listed
from napari_microwave.io.table_rows import Row, parse_number, read_table
from napari_microwave.io.units import ANGLE, LENGTH
from napari_microwave.io.writing import write_csv
from napari_microwave.model.scanner import Scanner
from napari_microwave.survey.scan import Antennas

SMALLEST_MM, LARGEST_MM = 5.0, 20_000.0  # across an array
_Antennas = TypeVar("_Antennas", bound=Antennas)
_AXES = ("x", "y", "z")
_ALONG = ("dx", "dy", "dz")
_DIRECTION = "dir|direction|dipole|pol|polari[sz]ation|orientation"
_DIRECTIONS = {f"d{a}": f"({_DIRECTION}|e field|[dupe]) ?{a}|{a} ?({_DIRECTION})" for a in _AXES}
_OTHERS = {
    "direction": _DIRECTION,
    "file": "files?|filename|folder",
    "unit": "units?",
    "port": "ports?",
    "number": "antenna|ant|number|no|nr|id|index|channel|element",
}
_CARTESIAN = {**_DIRECTIONS, **{axis: f"(pos)?{axis}(pos)?" for axis in _AXES}, **_OTHERS}
_WITHOUT_Z = {**_CARTESIAN, "z": "height|h"}
_POLAR = {
    **_DIRECTIONS,
    "z": "z|height|h",
    "radius": "r|rho|ρ|radius",
    "elevation": "elevation|el|polar angle",
    "phi": "phi|φ|azimuth|az",
    "theta": "theta|θ|angle",
    **_OTHERS,
}
_LAYOUTS = ((_CARTESIAN, _AXES), (_WITHOUT_Z, ("x", "y")), (_POLAR, ("radius",)))
_UNHEADED = {3: _AXES, 4: ("port", *_AXES), 7: ("port", *_AXES, *_ALONG)}


@dataclass(frozen=True, eq=False)
class AntennaTable(Antennas):
    """Antennas, with how the numbers in a scan's files lead to their ports."""

    # For each file of a scan in several positions: a port's number there -> its number here.
    positions: dict[str, dict[int, int]] = field(default_factory=dict)
    receiver_shift: int = 0  # where TX1 and RX1 are two antennas, RX1 is port 1 plus this
    notes: tuple[str, ...] = ()
    impedances_ohm: dict[int, float] = field(default_factory=dict)  # by a port's number in a file

    @classmethod
    def of(cls, antennas: Antennas) -> "AntennaTable":
        return cls(**vars(antennas))

    @classmethod
    def of_scanner(cls, scanner: Scanner) -> "AntennaTable":
        count = len(scanner.antennas)
        files = {
            position.file: {port: number * count + port for port in range(1, count + 1)}
            for number, position in enumerate(scanner.positions)
        }
        ohms = {wire.port: wire.impedance_ohm for wire in scanner.antennas}
        return cls(**vars(Antennas.feeds_of(scanner)), positions=files, impedances_ohm=ohms)

    def ohms(self, ports: Iterable[int]) -> list[float]:
        """What the model refers these ports' S-parameters to."""
        return [self.impedances_ohm.get(port, USUAL_OHMS) for port in ports]

    def at(self, position: str, own_numbers: bool = False) -> "AntennaTable":
        """The antennas of one position, perhaps with the numbers that they have in its file."""
        ports = self.positions[position]
        rows = np.searchsorted(self.ports, list(ports.values()))
        directions = None if self.directions is None else self.directions[rows]
        numbers = np.array(list(ports)) if own_numbers else self.ports[rows]
        places = self.positions_mm[rows]
        return replace(
            self, ports=numbers, positions_mm=places, directions=directions, positions={}, notes=()
        )


def read_antennas(path: str | Path, unit: str = "mm") -> AntennaTable:
    """Sorted by port. `unit` holds where the table states none."""
    with naming(path):
        notes: list[str] = []
        file = Path(path).expanduser()
        headed = next(filter(None, (read_table(file, *layout) for layout in _LAYOUTS)), [])
        rows = headed or _with_ports(read_table(file, _CARTESIAN, _AXES, _UNHEADED), notes)
        if not rows:
            raise InputError(
                "no table of antennas is found in it. Give it the headings "
                "port, x_mm, y_mm, z_mm, dx, dy, dz, and a row for each port."
            )
        numbers, shift = _ports(rows, bool(headed))
        ports, files = _numbered_on(rows, numbers)
        unit = _unit_in_title(rows[0], notes) or unit
        positions = _positions([_with_unit(row, unit) for row in rows], notes)
        directed = any({"direction", *_ALONG} & row.cells.keys() for row in rows)
        if not directed and len(rows[0].unknown) > 1:
            notes.append(
                f"The antenna table's columns {listed(rows[0].unknown)} are not understood. If "
                "they give directions, head them dx, dy and dz."
            )
        order = np.argsort(ports)
        directions = np.array([_direction(rows[k]) for k in order]) if directed else None
        table = AntennaTable(ports[order], positions[order], directions, files, shift, tuple(notes))
        return checked_antennas(table)


def write_antennas(path: str | Path, antennas: Antennas, overwrite: bool = False) -> None:
    """Writes an antenna table as CSV, with each port's place in mm and its direction."""
    columns = {"port": antennas.ports}
    columns |= dict(zip((f"{axis}_mm" for axis in _AXES), antennas.positions_mm.T, strict=True))
    if antennas.directions is not None:
        columns |= dict(zip(_ALONG, antennas.directions.T, strict=True))
    rows = [
        {name: round(values[k].item(), 6) for name, values in columns.items()}
        for k in range(len(antennas))
    ]
    write_csv(path, rows, overwrite)


def checked_antennas(antennas: _Antennas) -> _Antennas:
    """With directions of length 1. An array that cannot exist is refused."""
    numbers, counts = np.unique(antennas.ports, return_counts=True)
    if (counts > 1).any():
        raise InputError(f"port {listed(numbers[counts > 1])} occurs twice. Keep one row for each.")
    span = np.ptp(antennas.positions_mm, axis=0).max()
    if len(antennas) > 1 and not SMALLEST_MM <= span <= LARGEST_MM:
        likely = "metres: state that unit, as in x_m" if span < 5 else "a smaller unit than stated"
        raise InputError(
            f"the antennas span {span:.3g} mm, which no scanner does. "
            + (f"Their positions seem to be in {likely}." if span else "Give their positions.")
        )
    if antennas.directions is None:
        return antennas
    lengths = np.linalg.norm(antennas.directions, axis=1, keepdims=True)
    if not lengths.all():
        raise InputError(
            f"port {listed(antennas.ports[lengths[:, 0] == 0])} has the direction 0, 0, 0. "
            "Give the direction of its electric field."
        )
    lengths[np.abs(lengths - 1) < 1e-12] = 1  # a stored scan comes back to the bit
    return replace(antennas, directions=antennas.directions / lengths)


def _with_ports(rows: list[Row], notes: list[str]) -> list[Row]:
    """Of three columns without headings, the first may be the ports of a ring and not x."""
    if len(rows) < 3 or "port" in rows[0].cells:
        return rows
    first = np.sort([parse_number(row.text("x")) or 0 for row in rows])
    if (
        (first % 1).any()
        or first[0] < 0
        or np.diff(first).min() < 1
        or np.median(np.diff(first)) > 1
    ):
        return rows
    notes.append("The antenna table has no headings. Its columns are taken as port, x and y.")
    names = dict(zip(_AXES, ("port", "x", "y"), strict=True))
    return [replace(row, cells={names[k]: cell for k, cell in row.cells.items()}) for row in rows]


def _unit_in_title(row: Row, notes: list[str]) -> str | None:
    """As in "Positions in cm", "unit: cm" or "Positions (cm)", for a table that has no other."""
    if "unit" in row.cells or row.units.keys() & {*_AXES, "radius"}:
        return None
    stated = r"(?i)(?:\bin +|\bunits? *[:=] *)([^\W\d_]+)\b|(?<![\d ]) *[(\[](\w+)[)\]]"
    unit = next(filter(LENGTH.find, map("".join, re.findall(stated, row.title))), None)
    if unit is not None and LENGTH.factor(unit) != 1:
        notes.append(f"The antenna table is taken to be in {unit}, as its title says.")
    return unit


def _with_unit(row: Row, default: str) -> Row:
    """The unit may be stated once: in one heading, or in a column of its own."""
    lengths = (*_AXES, "radius")
    headed = [row.units[column] for column in lengths if column in row.units]
    own = row.cells.get("unit")
    if own and any(LENGTH.factor(own) != LENGTH.factor(unit) for unit in headed):
        raise InputError(f"{row.place} is in {own}, but the headings say {headed[0]}. Keep one.")
    shared = own or (headed[0] if headed else default)
    return replace(row, units={**dict.fromkeys(lengths, shared), **row.units})


def _positions(rows: list[Row], notes: list[str]) -> np.ndarray:
    """(row, axis), mm."""
    columns = {column for row in rows for column in row.cells}

    def lengths(column: str) -> np.ndarray:
        return np.array([row.number(column, LENGTH) for row in rows])

    if "z" not in columns:
        if rows[0].unknown:
            raise InputError(
                f"it has no column z, and {listed(rows[0].unknown)} is not understood. Head the "
                "heights z_mm; for a ring, fill that column with 0."
            )
        notes.append("The antenna table has no column z, so all antennas are taken to be at z = 0.")
    z = lengths("z") if "z" in columns else np.zeros(len(rows))
    if "radius" not in columns:
        return np.column_stack([lengths("x"), lengths("y"), z])
    named = columns & {"phi", "theta", "elevation"}
    if named not in ({"phi"}, {"theta"}):
        raise InputError(
            "beside a radius it must have one angle, round z from +x: programs count a second "
            "angle in different ways. Give r_mm, phi_deg and z_mm, or x_mm, y_mm and z_mm."
        )
    column = named.pop()
    degrees = np.array([row.number(column, ANGLE) for row in rows])
    if column not in rows[0].units and 0 < np.abs(degrees).max() <= 2 * np.pi + 1e-3:
        raise InputError(f"its angles seem to be in radians. Say so, as in {column}_rad.")
    places = lengths("radius") * np.exp(1j * np.radians(degrees))
    return np.column_stack([places.real, places.imag, z])


def _numbered_on(rows: list[Row], own: np.ndarray) -> tuple[np.ndarray, dict[str, dict[int, int]]]:
    """Ports (row,) that go on from one position to the next, and `AntennaTable.positions`."""
    names = list(dict.fromkeys(row.cells["file"] for row in rows if "file" in row.cells))
    repeats = len(np.unique(own)) < len(own)
    if len(names) < 2 or (len(names) == len(rows) and not repeats):
        return own, {}
    index = np.array([names.index(row.text("file")) for row in rows])
    for k, name in enumerate(names):
        numbers, counts = np.unique(own[index == k], return_counts=True)
        if (counts > 1).any():
            twice = listed(numbers[counts > 1])
            raise InputError(f"port {twice} occurs twice for {name}. Keep one row for each.")
    ports = own + repeats * index * (own.max() + (own.min() == 0))
    return ports, {
        name: dict(zip(own[index == k].tolist(), ports[index == k].tolist(), strict=True))
        for k, name in enumerate(names)
    }


def _ports(rows: list[Row], headed: bool) -> tuple[np.ndarray, int]:
    """(row,), and `AntennaTable.receiver_shift`."""
    column = next((c for c in ("port", "number") if any(c in row.cells for row in rows)), None)
    if column is None:
        # Only a bare list of positions goes by its order: a heading may be one that we miss.
        if headed:
            raise InputError("no column gives the ports. Add one with the heading port.")
        return np.arange(1, len(rows) + 1), 0
    ports = []
    for row in rows:
        number = parse_number(re.sub(r"^[^\W\d_]+[ _#]*", "", row.text(column)))
        if number is None or not 0 <= number <= 10**9 or number % 1:
            raise InputError(
                f"{row.place} has the port {row.text(column)[:40]!r}. Give its whole number."
            )
        ports.append(int(number))
    labels = [re.sub(r"[\W\d_]+$", "", row.text(column).lower()) for row in rows]
    numbers = np.array(ports)
    sends, receives = (
        np.array([bool(re.search(role, label)) for label in labels])
        for role in (TRANSMITTER, RECEIVER)
    )
    if not np.isin(numbers[receives], numbers[sends]).any():
        return numbers, 0
    shift = int(numbers[sends].max() + 1 - numbers[receives].min())
    return numbers + shift * receives, shift


def _direction(row: Row) -> list[float]:
    if "direction" not in row.cells or row.cells.keys() & set(_ALONG):
        return [row.number(column) for column in _ALONG]
    if not (named := re.fullmatch(r"'?([+-]?)e?([xyz])", row.text("direction").lower())):
        raise InputError(
            f"{row.place} has the direction {row.text('direction')[:40]!r}. Write x, y or z, or "
            "give it in the columns dx, dy and dz."
        )
    return [float(f"{named[1]}1") * (axis == named[2]) for axis in _AXES]
