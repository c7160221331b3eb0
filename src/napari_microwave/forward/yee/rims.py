"""The free rims of metal sheets, which become thin wires.

The field is singular at a rim, and cut cells would move it by up to a cell. So a narrow bar is cut
off each rim, and a wire takes its place that is joined to the sheet at every node. A sheet in a
plane of the grid needs no wire. It merely acts wider than it is, and is trimmed by as much.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.forward.yee.segments import Segments
from napari_microwave.forward.yee.skeletons import edge_points, in_voxels, rings
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.model.shapes import Box, Cylinder, Sphere

# In cells. The first made sheets on grids of 4 and 0.8 mm agree best, over many offsets.
_WIDER = 0.15  # by so much a sheet in a plane of the grid acts wider than it is
_BAR = 0.5  # the width of the bar that is cut from a thin sheet
_PROBES = 0.8, 1.5  # in cells: the radii of two circles round an edge
_ANGLES = 0.1 + np.linspace(0, 2 * np.pi, 8, endpoint=False)  # none lies in a plane of the grid


def without_rims(scanner: Scanner, grid: YeeGrid) -> tuple[Scanner, Segments]:
    """The scanner with its sheets trimmed, and the wires along their rims."""
    step, solids, wires = float(grid.step_mm.mean()), list(scanner.solids), []
    for number, solid in enumerate(solids):
        if grid.is_planar or not solid.material.is_metal or isinstance(solid.shape, Sphere):
            continue
        lines, inwards, thickness = _rims(solid, scanner, grid)
        cells = grid.in_cells(np.hstack([lines, lines + step * inwards]))
        off_plane = np.abs(cells - cells[:, :1].round()).max(axis=1, initial=0).min(axis=1)
        is_level = (off_plane < 0.03) & (thickness < 0.06 * step)
        cuts = np.where(is_level, _WIDER, _BAR) * step + thickness / 2
        solids[number] = replace(solid, holes=(*solid.holes, *map(Cylinder, lines, cuts)))
        axes = lines + inwards * (np.median(cuts[~is_level]) / 2 if not is_level.all() else 0)
        widths = (thickness + np.hypot(thickness, cuts)) / 2  # of a round wire that acts alike
        wires.append(Segments.of(axes, widths[:, None])[~is_level])
    return replace(scanner, solids=tuple(solids)), Segments.joined(wires).within(
        Box(grid.interior_mm)
    )


def _rims(solid: Solid, scanner: Scanner, grid: YeeGrid) -> tuple[np.ndarray, ...]:
    """Lines (n, start | end, 3) along the middle of free rims, unit vectors into the sheet at their
    ends, and its thickness (n,). Lengths are in mm.

    A circle round a free rim meets metal just once, and two such circles show where the sheet runs.
    """
    step = float(grid.step_mm.mean())
    points, ways = edge_points(solid, Box(grid.interior_mm + [[-step], [step]]), step)
    some = in_voxels(points, step)[1]
    points, across = points[some], np.linalg.svd(ways[some, None])[2][:, 1:]
    circle = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) @ across
    near, far = (_passages(points, radius * step * circle, scanner) for radius in _PROBES)
    inwards = far.mean(axis=0) - near.mean(axis=0)
    is_rim = np.linalg.norm(np.ptp(far, axis=0), axis=1) < _PROBES[0] * step
    is_rim &= np.linalg.norm(inwards, axis=1) < _PROBES[1] * step
    points, near, inwards = points[is_rim], near[:, is_rim], _unit(inwards[is_rim])
    aside = near - inwards * np.sum(near * inwards, axis=-1, keepdims=True)
    points, thickness = points + aside.mean(axis=0), np.linalg.norm(aside[0] - aside[1], axis=1)

    members, neighbours = rings(points, step)
    nodes, normals = np.zeros((2, len(members), 3))
    for ring, own in enumerate(members):
        offsets, normals[ring] = points[own] - points[own].mean(axis=0), inwards[own].mean(axis=0)
        # The middle of a straight stretch, or the tip of a corner.
        nodes[ring] = points[
            own[(offsets @ normals[ring] + 0.1 * np.linalg.norm(offsets, axis=1)).argmin()]
        ]
    pairs = np.transpose(sparse.triu(neighbours).nonzero())
    thickness = np.array([thickness[own].mean() for own in members])
    return nodes[pairs], _unit(normals)[pairs], thickness[pairs].mean(axis=1)


def _passages(centres_mm: np.ndarray, corners_mm: np.ndarray, scanner: Scanner) -> np.ndarray:
    """(out | in, n, 3): where polygons (n, corner, 3) pass through metal, or NaN unless just once.

    Both count from the centres (n, 3).
    """
    starts, ends = corners_mm.reshape(-1, 3), np.roll(corners_mm, -1, axis=1).reshape(-1, 3)
    centres = centres_mm.repeat(len(_ANGLES), axis=0)
    lines, stretches = scanner.open_stretches(centres + starts, centres + ends)
    stretch, side = np.nonzero((stretches > 0) & (stretches < 1))
    line, found = lines[stretch], np.full((2, len(centres_mm), 3), np.nan)
    owner = line // len(_ANGLES)
    found[side, owner] = starts[line] + stretches[stretch, side, None] * (ends - starts)[line]
    found[:, np.bincount(owner, minlength=len(centres_mm)) != 2] = np.nan
    return found


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)
