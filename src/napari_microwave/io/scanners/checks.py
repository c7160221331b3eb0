"""Whether the parts of a scanner fit together, and fit a scan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.model.materials import AIR
from napari_microwave.model.scanner import CONTACT_MM, Scanner, Solid, Wire
from napari_microwave.model.shapes import nearest_shares
from napari_microwave.survey.scan import Antennas, Scan

_SLACK_MM = 0.1  # for coordinates that were rounded
_PIECE_MM = 5.0  # wires are tested in pieces no longer than this
_LEAST_BATH_MM = 35.0  # a tank of 350 mm in cm is smaller, and no useful tank is


def check_solids(solids: Sequence[Solid]) -> None:
    """Against the limits of a file, which lie well above what laboratories bring."""
    materials = {solid.material for solid in solids}
    _within(sum(1 + len(solid.holes) for solid in solids), 2000, "solids and holes")
    # Each relaxation time needs arrays of its own over the whole grid.
    _within(len({m.relaxation_ps for m in materials if m.relaxation}), 16, "relaxation times")


def check_scanner(scanner: Scanner) -> None:
    wires = scanner.antennas
    check_solids(scanner.solids)
    _within(len(wires), 512, "antennas")
    _within(len(scanner.positions), 720, "positions")
    _within(len(scanner.positions) * len(wires), 20_000, "antennas in all its positions")
    _within(max(len(wire.points_mm) for wire in wires), 2000, "points in one wire")
    _within(sum(len(wire.points_mm) for wire in wires), 20_000, "points in all its wires")
    _within(sum(wire.pieces_mm.sum() for wire in wires), 100_000, "mm of wire")
    _check_liquid(scanner)
    for wire in wires:
        if problem := _feed_problem(wire):
            raise InputError(f"the antenna of port {wire.port}: {problem}")
    _check_places(scanner)
    _check_apart(wires)
    for position, (placed, _) in zip(scanner.positions, scanner.in_positions, strict=False):
        with naming(f"position {position.file}"):
            _check_places(placed)


def check_ports(scanner: Scanner, ports: int, source: object = "the scanner") -> None:
    """Against the number of ports in a scan. The message begins with `source`."""
    if (antennas := len(scanner.antennas)) == ports:
        return
    first, last = min(antennas, ports) + 1, max(antennas, ports)
    which = f"port {last}" if first == last else f"ports {first} to {last}"
    lack = "the scan has no data" if antennas > ports else "there is no [[antenna]]"
    raise InputError(
        f"{source}: it has {antennas} antennas and the scan has {ports} ports, so {lack} for "
        f"{which}. Check that the two belong together."
    )


def fed_by(scan: Scan, scanner: Scanner | None) -> Scan:
    """The scan with the feeds of the scanner, if there is one, as its antennas."""
    if scanner is None:
        return scan
    ports = scan.antennas.ports
    if scan.flat or ports.min() < 1:
        raise InputError("a scanner needs a 3D scan whose ports count from 1. Leave it out.")
    if not scanner.positions:
        check_ports(scanner, int(ports.max()))
    elif ports.max() != len(scanner.positions) * len(scanner.antennas) or (
        np.ptp((ports[scan.channels] - 1) // len(scanner.antennas), axis=1).any()
    ):
        raise InputError(
            f"the scanner lists {len(scanner.positions)} positions, and the scan was not taken in "
            "those. Give a folder with a file for each, or correct its [[position]] entries."
        )
    return replace(scan, antennas=Antennas.feeds_of(scanner), channels=ports[scan.channels] - 1)


def _feed_problem(wire: Wire) -> str | None:
    if (off := wire.distances_mm(wire.feed_mm).min()) > wire.radius_mm:
        return f"`feed_mm` is {off:.3g} mm off its wire. Give a point on `wire_mm`."
    sides = wire.feed_mm + np.outer([-0.5, 0.5], wire.gap_mm * wire.direction)
    if wire.distances_mm(sides).min(axis=1).max() > wire.radius_mm + _SLACK_MM:
        return (
            f"its gap of {wire.gap_mm:g} mm reaches past an end or a bend of the wire. Keep "
            "`feed_mm`, the middle of the gap, at least half of `gap_mm` from there."
        )
    if 2 * wire.radius_mm >= wire.pieces_mm.sum():
        return f"with a `radius_mm` of {wire.radius_mm:g} it is thicker than long. Correct that."
    return None


def _within(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"it has {count:,.0f} {what}, and the limit is {limit:,}. Use fewer.")


def _check_liquid(scanner: Scanner) -> None:
    if replace(scanner.liquid, name=AIR.name) == AIR:
        return
    baths = [n for n, solid in enumerate(scanner.solids) if solid.material == scanner.liquid]
    if not baths:
        raise InputError('no solid holds the liquid. Add a [[solid]] with material = "liquid".')
    across = np.ptp(scanner.shape_bounds_mm[baths].reshape(-1, 3), axis=0).max()
    is_dry = not np.isin(scanner.solid_at(scanner.feeds_mm), baths).any()
    if is_dry and across < _LEAST_BATH_MM:
        raise InputError(
            f"{_label(scanner, baths[0])}: the liquid is only {across:.2g} mm across and holds no "
            "antenna, so its unit is not mm. For an STL file, set `stl_unit_mm`: 25.4 for inches, "
            "10 for cm or 1000 for metres."
        )


def _check_places(scanner: Scanner) -> None:
    """Only the ends of wires may touch metal, and no feed may lie in metal or in the patient."""
    pieces, ports = _pieces(scanner.antennas, CONTACT_MM + _SLACK_MM)
    pieces = np.vstack([pieces, scanner.feeds_mm[:, None].repeat(2, axis=1)])
    ports = np.append(ports, [wire.port for wire in scanner.antennas])
    free = scanner.free_shares(pieces[:, 0], pieces[:, 1])
    for piece in np.flatnonzero(free < 1)[:1]:
        start, way = pieces[piece, 0], pieces[piece, 1] - pieces[piece, 0]
        place = start + free[piece] * way
        # The first point lies on a sheet, and the second under the face of a thicker solid.
        probes = place + np.outer([2e-8, 1e-3], way) / (np.linalg.norm(way) or 1)
        solid = scanner.solid_at(probes)[scanner.is_metal_at(probes).argmax()]
        raise InputError(
            f"the antenna of port {ports[piece]}: its wire is inside the metal of "
            f"{_label(scanner, solid)} at {_place(place)}. Only an end may touch metal: move the "
            "wire, or cut a hole for it."
        )
    for number in np.flatnonzero([solid.is_patient for solid in scanner.solids]).tolist():
        for wire in np.flatnonzero(scanner.solids[number].contains(scanner.feeds_mm, -CONTACT_MM)):
            raise InputError(
                f"the antenna of port {scanner.antennas[wire].port}: its feed is inside the "
                f"patient, in {_label(scanner, number)}. Move it, or cut a hole for it."
            )


def _check_apart(wires: Sequence[Wire]) -> None:
    pieces, ports = _pieces(wires, 0.0)
    radii = np.array([wire.radius_mm for wire in wires])[ports - 1]
    reach = _PIECE_MM + 2 * radii.max() + _SLACK_MM
    pairs = KDTree(pieces.mean(axis=1)).query_pairs(reach, output_type="ndarray")
    pairs = pairs[ports[pairs[:, 0]] != ports[pairs[:, 1]]]
    shares = nearest_shares(*pieces[pairs.T])[..., None]
    nearest = (1 - shares) * pieces[pairs, 0] + shares * pieces[pairs, 1]
    room = np.linalg.norm(nearest[:, 0] - nearest[:, 1], axis=1) - radii[pairs].sum(axis=1)
    if room.min(initial=np.inf) < _SLACK_MM / 2:
        one, other = ports[pairs[room.argmin()]]
        raise InputError(
            f"the wires of ports {one} and {other} touch at {_place(nearest[room.argmin(), 0])}. "
            "Move them apart."
        )


def _pieces(wires: Sequence[Wire], spared_mm: float) -> tuple[np.ndarray, np.ndarray]:
    """Short straight pieces (piece, start | end, axis) but for the wires' ends, and their ports."""
    found = []
    for wire in wires:
        bends = np.append(0, wire.pieces_mm.cumsum())
        marks = np.append(bends, np.arange(0, bends[-1], _PIECE_MM))
        points = wire.at(np.unique(marks.clip(spared_mm, bends[-1] - spared_mm)))
        found.append(np.stack([points[:-1], points[1:]], axis=1))
    return np.vstack(found), np.repeat([wire.port for wire in wires], list(map(len, found)))


def _label(scanner: Scanner, number: int) -> str:
    name = scanner.solids[number].name
    return f"solid {number + 1}" + (f" ({name})" if name else "")


def _place(point_mm: np.ndarray) -> str:
    return f"{(point_mm.round(1) + 0.0).tolist()} mm"
