"""A scanner with designs, put on a graded mesh for openEMS. Lengths are in mm.

Each solid must be a box along the axes, or a thin metal rod. A rod becomes the square post of the
same capacitance. A sheet's rim lies a third of a cell beyond its last line, where the mesh gives
the sheet its true size (the *thirds rule*).
"""

import hashlib
import json
import subprocess
import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.constants import epsilon_0

from napari_microwave import Box, Cylinder, Scanner, Solid

KEPT = Path(tempfile.gettempdir(), "checks")
RADIUS_OF_SQUARE = 0.59  # of the rod that acts like a square post, over the post's side
GROWTH = 0.35  # of a cell's size, for each mm from the nearest fine line
AIR_MM, AIR_CELL_MM, LAYER_CELLS = 25.0, 5.0, 8  # round an open scanner
HAIR_MM = 1e-3


def as_box(solid):
    box = solid.shape.bounds_mm
    if isinstance(rod := solid.shape, Cylinder):
        half = (1 - abs(rod.axis)) * rod.radius_mm / RADIUS_OF_SQUARE / 2
        box = np.sort(rod.ends_mm, axis=0) + [-half, half]
    return Solid(solid.material, Box(box))


def graded(fixed, fine, fine_mm, coarse_mm, is_open):
    """Lines along one axis through all the `fixed` and `fine` ones, and dense near the latter."""
    ends = min(*fixed, *fine), max(*fixed, *fine)
    outer = [ends[0] - AIR_MM, ends[1] + AIR_MM] * is_open
    stops = np.unique(np.round([*fixed, *fine, *outer], 6))
    lines = [stops[0]]
    for start, end in pairwise(stops):
        at = np.linspace(start, end, 200)
        sizes = np.minimum(
            fine_mm + GROWTH * abs(at[:, None] - fine).min(axis=1),
            np.minimum(coarse_mm + GROWTH * abs(at - at.clip(*ends)), AIR_CELL_MM),
        )
        cells = np.append(0, np.cumsum(np.diff(at) / sizes[1:]))
        count = max(1, int(cells[-1] + 0.9))
        lines.extend(np.interp(np.linspace(0, cells[-1], count + 1)[1:], cells, at))
    layer = AIR_CELL_MM * np.arange(1, 1 + LAYER_CELLS * is_open)
    return np.concatenate([lines[0] - layer[::-1], lines, lines[-1] + layer])


def mesh(drawn, scanner, fine_mm, coarse_mm, is_open):
    """The lines along each axis. `drawn` is the scanner with its designs as plain solids."""
    found = []
    for axis, along in enumerate(np.eye(3)):
        fixed, fine = [], []
        for number, solid in enumerate(drawn.solids):
            box, is_design = solid.shape.bounds_mm, number >= len(scanner.solids)
            if solid.is_sheet and np.ptp(box[:, axis]):
                for end, out in zip(box[:, axis], (-1, 1), strict=True):
                    beyond = np.linspace(*box, 5) * (1 - along) + (end + out * HAIR_MM) * along
                    if not drawn.is_metal_at(beyond).all():
                        fine += [end - out * fine_mm / 3, end + out * 2 * fine_mm / 3]
            elif np.isfinite(box).all():
                is_fine = solid.is_sheet or (is_design and not is_open)
                (fine if is_fine else fixed).extend(box[:, axis])
        found.append(graded(fixed, np.array(fine), fine_mm, coarse_mm, is_open))
    return found


def solids_of(drawn):
    """Each box with its ε and σ, or with None for metal, which keeps its surface."""
    solids = []
    for number, solid in enumerate(drawn.solids):
        box, material = solid.shape.bounds_mm.clip(-1e3, 1e3), solid.material
        outward = np.outer([-1, 1], [HAIR_MM] * 3)
        if material.is_metal:
            solids.append(((box + outward).tolist(), None))
            continue
        faces = np.where(np.eye(3), (box + 4 * outward)[:, None], box.mean(axis=0))
        is_walled = Scanner(drawn.liquid, drawn.solids[:number], ()).is_metal_at(faces)
        values = {"epsilon": material.permittivity, "kappa": material.conductivity}
        solids.append(((box + np.where(is_walled, -1, 2) * outward).tolist(), values))
    return solids


def port_of(antenna, drawn, lines):
    """Its box, its axis, and the capacitance in F of its cells. It is as wide as its metal."""
    ends, axis = antenna.to_scanner(antenna.design.port_mm), int(abs(antenna.direction).argmax())
    metal = [s for s in drawn.solids if s.material.is_metal and s.contains(ends[1:], HAIR_MM)[0]]
    box = metal[-1].shape.bounds_mm.copy()
    box[:, axis] = np.sort(ends[:, axis])
    cells = []  # the walls of the dual cells that its probe of current encloses
    for own, line in enumerate(lines):
        lower, upper = box[:, own]
        if own == axis:
            first = np.searchsorted(line, lower + HAIR_MM) - 1
            last = np.searchsorted(line, upper - HAIR_MM)
            cells.append(line[[first, last]])
        else:
            first = np.searchsorted(line, lower - HAIR_MM)
            last = np.searchsorted(line, upper + HAIR_MM) - 1
            inner = line[first : last + 1]
            cells.append(
                np.r_[line[first - 1 : first + 1].mean(), inner, line[last : last + 2].mean()]
            )
        box[:, own] = line[[first, last]]
    middles = np.stack(np.meshgrid(*((c[1:] + c[:-1]) / 2 for c in cells), indexing="ij"), axis=-1)
    permittivity = np.array([m.permittivity for m in drawn.materials])[drawn.material_at(middles)]
    volume = np.einsum("ijk,i,j,k", permittivity, *map(np.diff, cells))
    farad = 1e-3 * epsilon_0 * volume / np.ptp(box[:, axis]) ** 2
    box[:, axis] = box[:: int(round(antenna.direction[axis])), axis].copy()
    return box.tolist(), axis, farad


def described(scanner, hertz, fine_mm, coarse_mm, steps):
    """The model for openems_boxes.py."""
    every = [*scanner.solids, *(solid for placed in scanner.antennas for solid in placed.solids)]
    drawn = Scanner(scanner.liquid, [as_box(solid) for solid in every], ())
    is_open = not scanner.solids[0].material.is_metal
    lines = mesh(drawn, scanner, fine_mm, coarse_mm, is_open)
    solids = solids_of(drawn)
    if not is_open:  # air behind the metal would only shorten the time step
        solids.insert(0, (solids[0][0], {"epsilon": scanner.liquid.permittivity}))
    return {
        "hertz": hertz.tolist(),
        "steps": steps,
        "boundary": f"PML_{LAYER_CELLS}" if is_open else "PEC",
        "lines": [line.tolist() for line in lines],
        "solids": solids,
        "ports": [port_of(antenna, drawn, lines) for antenna in scanner.antennas],
    }


def first_column(scanner, hertz, fine_mm, coarse_mm, steps):
    """S (frequency, port) by openEMS. It is kept on disk, beside the model and openEMS's log."""
    model = json.dumps(described(scanner, hertz, fine_mm, coarse_mm, steps)).encode()
    result = (
        KEPT / f"{scanner.antennas[0].design.name}-{hashlib.sha256(model).hexdigest()[:12]}.npy"
    )
    if not result.exists():
        KEPT.mkdir(exist_ok=True)
        given, script = result.with_suffix(".json"), Path(__file__).with_name("openems_boxes.py")
        given.write_bytes(model)
        with result.with_suffix(".log").open("wb") as log:
            subprocess.run(
                ["/usr/bin/python3", "-I", script, given, result], check=True, stdout=log
            )
    return np.load(result)
