"""Small scanners as the tables of their files, and the S-parameters that `simulate` gives them."""

from dataclasses import fields, is_dataclass

import numpy as np
import tomli_w
from scipy.spatial import ConvexHull

import napari_microwave as mw

INF = float("inf")
LIQUID = {"permittivity": 10, "conductivity": 0.2}
OPEN_WATER = {"material": "liquid", "box_mm": [[-INF] * 3, [INF] * 3]}


def box(lower, upper, material="metal", **more):
    return {"material": material, "box_mm": [list(lower), list(upper)], **more}


def cylinder(start, end, radius, material="metal", **more):
    ends = [list(start), list(end)]
    return {"material": material, "cylinder_mm": ends, "radius_mm": radius, **more}


def hole(solid):
    return {key: value for key, value in solid.items() if key != "material"}


def as_triangles(*boxes):
    corners = np.indices((2, 2, 2)).reshape(3, -1).T
    faces = corners[ConvexHull(corners).simplices]
    triangles = np.vstack([np.array(each["box_mm"], float)[faces, [0, 1, 2]] for each in boxes])
    return {"material": boxes[0].get("material"), "triangles_mm": triangles.tolist()}


def wire(start, end, feed, radius=0.5, **more):
    points = [list(start), list(end)]
    return {"wire_mm": points, "feed_mm": list(feed), "radius_mm": radius, "gap_mm": 3, **more}


def dipole(x, y, lean=0.0, half=10):
    return wire((x - lean, y, -half), (x + lean, y, half), (x, y, 0))


def monopole(x, y, floor, into=0.0):
    return wire((x, y, floor - into), (x, y, floor + 20), (x, y, floor + 1.5))


DIPOLES = dipole(21.3, 5.1), dipole(-5.1, 21.3, lean=6), dipole(-21.3, -5.1), dipole(5.1, -21.3)


def moved(table, turn, offset):
    """A solid, a hole or an antenna. A box that is turned becomes triangles."""
    if table == OPEN_WATER:
        return table
    if "box_mm" in table and not np.allclose(turn, np.eye(3)):
        rest = {key: value for key, value in table.items() if key != "box_mm"}
        table = rest | {"triangles_mm": as_triangles(table)["triangles_mm"]}
    places = {k: v for k, v in table.items() if k.endswith("_mm") and isinstance(v, list)}
    holes = {"holes": [moved(each, turn, offset) for each in table.get("holes", [])]}
    places = {key: (value @ turn.T + offset).tolist() for key, value in places.items()}
    return table | places | (holes if "holes" in table else {})


def shifted(part, offset):
    """A scanner, or any part of one, moved by an offset. Every array in it holds points."""
    if isinstance(part, tuple):
        return tuple(shifted(each, offset) for each in part)
    if is_dataclass(part):
        return type(part)(*(shifted(getattr(part, each.name), offset) for each in fields(part)))
    return part + offset if isinstance(part, np.ndarray) else part


def write_scanner(path, solids, antennas=DIPOLES, materials=None, **more):
    numbered = [{"port": port, **table} for port, table in enumerate(antennas, 1)]
    materials = {"liquid": LIQUID} | (materials or {})
    tables = {"materials": materials, "solid": list(solids), "antenna": numbered, **more}
    path.write_text(tomli_w.dumps(tables))
    return path


def empty_scan(folder, solids, antennas=DIPOLES, materials=None, step_mm=4, **changes):
    """(frequency, port, port) on a grid of about `step_mm`, behind the same cables each time."""
    scanner = write_scanner(folder / "scanner.toml", solids, antennas, materials)
    values = np.full((3, 3, 3), 10.0)
    np.savez(folder / "nothing.npz", permittivity=values, conductivity=values / 50, voxel_mm=1)
    changes = {"noise": 0, "band_ghz": (1, 2), "sampling_mm": step_mm / 0.6, "threads": 1} | changes
    settings = mw.Settings.from_preset("scanner", scanner=str(scanner), **changes)
    medium = mw.place(mw.load_phantom(folder / "nothing.npz"), settings)
    scan, ports = mw.simulate(medium, settings).scan, len(antennas)
    matrix = np.zeros((len(scan.frequencies_ghz), ports, ports), complex)
    matrix[:, *scan.channels.T] = scan.empty
    return matrix


def difference(found, right, ports=4):
    """Relative, over the transmissions between the first ports."""
    between = ~np.eye(ports, dtype=bool)
    found, right = (matrix[:, :ports, :ports][:, between] for matrix in (found, right))
    return np.linalg.norm(found - right) / np.linalg.norm(right)
