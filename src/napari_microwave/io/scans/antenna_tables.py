"""Antenna tables: each port's position, and its dipole's direction."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.io.scans.sweeps import listed
from napari_microwave.io.table_rows import Row, parse_number, read_table
from napari_microwave.io.units import LENGTH
from napari_microwave.io.writing import write_csv
from napari_microwave.survey.scan import Antennas

SMALLEST_MM, LARGEST_MM = 5.0, 20_000.0  # across an array
_AXES = ("x", "y", "z")
_ALONG = ("dx", "dy", "dz")
_DIRECTION = "dir|direction|dipole|pol|polari[sz]ation|orientation"
_COLUMNS = {
    **{f"d{a}": f"({_DIRECTION}|[dup]) ?{a}|{a} ?({_DIRECTION})" for a in _AXES},
    **{axis: f"(pos)?{axis}(pos)?" for axis in _AXES},
    "direction": _DIRECTION,
    "port": "ports?",
    "number": "antenna|ant|number|no|nr|id|index|channel|element",
}
_UNHEADED = {3: _AXES, 4: ("port", *_AXES), 7: ("port", *_AXES, *_ALONG)}


def read_antennas(path: str | Path, unit: str = "mm") -> Antennas:
    """Sorted by port. `unit` holds where the table states none."""
    with naming(path):
        headed = read_table(Path(path).expanduser(), _COLUMNS, _AXES)
        rows = headed or read_table(Path(path).expanduser(), _COLUMNS, _AXES, _UNHEADED)
        if not rows:
            raise InputError(
                "no table of antennas is found in it. Give it the headings "
                "port, x_mm, y_mm, z_mm, dx, dy, dz, and a row for each port."
            )
        ports = _ports(rows, bool(headed))
        # "x, y, z (m)" states the unit once.
        shared = next((rows[0].units[axis] for axis in _AXES if axis in rows[0].units), unit)
        rows = [replace(row, units={**dict.fromkeys(_AXES, shared), **row.units}) for row in rows]
        positions = np.array([[row.number(axis, LENGTH) for axis in _AXES] for row in rows])
        directed = any({"direction", *_ALONG} & row.cells.keys() for row in rows)
        order = np.argsort(ports)
        directions = np.array([_direction(rows[k]) for k in order]) if directed else None
        return checked_antennas(Antennas(ports[order], positions[order], directions))


def write_antennas(path: str | Path, antennas: Antennas, overwrite: bool = False) -> None:
    columns = {"port": antennas.ports}
    columns |= dict(zip((f"{axis}_mm" for axis in _AXES), antennas.positions_mm.T, strict=True))
    if antennas.directions is not None:
        columns |= dict(zip(_ALONG, antennas.directions.T, strict=True))
    rows = [
        {name: round(values[k].item(), 6) for name, values in columns.items()}
        for k in range(len(antennas))
    ]
    write_csv(path, rows, overwrite)


def checked_antennas(antennas: Antennas) -> Antennas:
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


def _ports(rows: list[Row], headed: bool) -> np.ndarray:
    column = next((c for c in ("port", "number") if any(c in row.cells for row in rows)), None)
    if column is None:
        # Only a bare list of positions goes by its order: a heading may be one that we miss.
        if headed:
            raise InputError("no column gives the ports. Add one with the heading port.")
        return np.arange(1, len(rows) + 1)
    ports = []
    for row in rows:
        number = parse_number(re.sub(r"^[^\W\d_]+[ _#]*", "", row.text(column)))
        if number is None or not 0 <= number <= 10**9 or number % 1:
            raise InputError(
                f"{row.place} has the port {row.text(column)[:40]!r}. Give its whole number."
            )
        ports.append(int(number))
    return np.array(ports)


def _direction(row: Row) -> list[float]:
    if "direction" not in row.cells or row.cells.keys() & set(_ALONG):
        return [row.number(column) for column in _ALONG]
    if not (named := re.fullmatch(r"'?([+-]?)e?([xyz])", row.text("direction").lower())):
        raise InputError(
            f"{row.place} has the direction {row.text('direction')[:40]!r}. Write x, y or z, or "
            "give it in the columns dx, dy and dz."
        )
    return [float(f"{named[1]}1") * (axis == named[2]) for axis in _AXES]
