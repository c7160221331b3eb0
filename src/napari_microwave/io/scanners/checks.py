"""Whether the parts of a scanner fit together, and fit a scan."""

from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import naming
from napari_microwave.model.scanner import AIR, METAL, Scanner, Wire
from napari_microwave.model.shapes import Box
from napari_microwave.survey.scan import Antennas, Scan

_STEP_MM = 0.1  # between the points at which a wire is tested
_CONTACT_MM = 1.0  # of a wire's end may lie in the metal that it touches


def check_scanner(scanner: Scanner) -> None:
    is_air = replace(scanner.liquid, name=AIR.name) == AIR
    if not is_air and all(solid.material != scanner.liquid for solid in scanner.solids):
        raise InputError('no solid holds the liquid. Add a [[solid]] with material = "liquid".')
    for position, (placed, _) in zip(scanner.positions, scanner.in_positions, strict=False):
        with naming(f"position {position.file}"):
            check_scanner(placed)
    samples = {wire.port: _samples(wire) for wire in scanner.antennas}
    for wire in scanner.antennas:
        if problem := _feed_problem(wire) or _place_problem(scanner, wire, samples[wire.port]):
            raise InputError(f"the antenna of port {wire.port}: {problem}")
    for one, other in combinations(scanner.antennas, 2):
        points, reach = samples[one.port], one.radius_mm + other.radius_mm + _STEP_MM / 2
        around = Box(np.array([other.points_mm.min(axis=0), other.points_mm.max(axis=0)]))
        points = points[around.contains(points, reach)]
        if len(points) and (apart := other.distances_mm(points).min(axis=1)).min() < reach:
            raise InputError(
                f"the wires of ports {one.port} and {other.port} touch at "
                f"{_place(points[apart.argmin()])}. Move them apart."
            )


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
    if wire.distances_mm(sides).min(axis=1).max() > wire.radius_mm + _STEP_MM:
        return (
            f"its gap of {wire.gap_mm:g} mm reaches past an end or a bend of the wire. Keep "
            "`feed_mm`, the middle of the gap, at least half of `gap_mm` from there."
        )
    if 2 * wire.radius_mm >= np.linalg.norm(np.diff(wire.points_mm, axis=0), axis=1).sum():
        return f"with a `radius_mm` of {wire.radius_mm:g} it is thicker than long. Correct that."
    return None


def _place_problem(scanner: Scanner, wire: Wire, samples_mm: np.ndarray) -> str | None:
    from_ends = np.linalg.norm(samples_mm[:, None] - wire.points_mm[[0, -1]], axis=-1).min(axis=1)
    free = samples_mm[from_ends > _CONTACT_MM + _STEP_MM]
    for number, solid in reversed(list(enumerate(scanner.solids, 1))):
        label = f"solid {number}" + (f" ({solid.name})" if solid.name else "")
        if solid.material.is_metal:
            # Points beside a sheet are moved onto it, or the wire could pass between two of them.
            near = free[solid.contains(free, _STEP_MM / 2)].clip(*solid.shape.bounds_mm)
            near = np.r_[near, wire.feed_mm[None][solid.contains(wire.feed_mm[None])]]
            if len(buried := near[scanner.material_at(near) == scanner.materials.index(METAL)]):
                return (
                    f"its wire is inside the metal of {label} at {_place(buried[0])}. Only an end "
                    "may touch metal: move the wire, or cut a hole for it."
                )
        elif solid.is_patient and solid.contains(wire.feed_mm[None], -_CONTACT_MM)[0]:
            return f"its feed is inside the patient, in {label}. Move it, or cut a hole for it."
    return None


def _samples(wire: Wire) -> np.ndarray:
    """(n, 3) mm, along its axis."""
    return np.concatenate(
        [
            np.linspace(start, end, int(np.linalg.norm(end - start) / _STEP_MM) + 2)
            for start, end in pairwise(wire.points_mm)
        ]
    )


def _place(point_mm: np.ndarray) -> str:
    return f"{(point_mm.round(1) + 0.0).tolist()} mm"
