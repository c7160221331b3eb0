"""The free rims of metal sheets, which become thin wires.

The field is singular at a rim, and cut cells would move it by up to a cell. So a narrow bar is cut
off each rim, and a wire takes its place that is joined to the sheet at every node.

Between unlike materials, as under a liquid in air, the bar would leave a gap of the wrong one. Such
a rim stays, and is only trimmed by what the grid adds to it.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from napari_microwave.model.scanner import Scanner
from napari_microwave.model.shapes import Box, Cylinder, Sphere
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.segments import RIM, Segments
from napari_microwave.solvers.fdtd.skeletons import edge_points, in_voxels, rings

# In cells. The first made sheets on grids of 4 and 0.8 mm agree best, over many offsets.
_WIDER = 0.15  # by so much a thin sheet in a plane of the grid acts wider than it is
_BAR = 0.5  # the width of the bar that is cut from a thin sheet
_PROBES = np.array([1.5, 1.1, 0.8, 0.55, 0.3])  # the radii of circles round an edge
_THICKEST = 0.8  # a thicker plate meets enough edges of the grid
_ROUNDING = 0.05  # lengths that differ by less are alike
_UNLIKE = 3.0  # a ratio of |ε| at 1 GHz
_ANGLES = 0.1 + np.linspace(0, 2 * np.pi, 8, endpoint=False)  # none lies in a plane of the grid


class Rims(NamedTuple):
    trimmed: Scanner  # without the bars along the rims
    wires: Segments
    anchors_mm: np.ndarray  # (point, 3): on the sheets, a cell behind the wires


def rims_of(scanner: Scanner, grid: YeeGrid) -> Rims:
    step, solids = float(grid.step_mm.mean()), list(scanner.solids)
    wires, anchors = [], [np.zeros((0, 3))]
    # The rims are the same with and without a patient, so that their errors cancel.
    empty = replace(scanner, solids=tuple(solid for solid in solids if not solid.is_patient))
    for number, solid in enumerate(solids):
        if grid.is_planar or not solid.material.is_metal or isinstance(solid.shape, Sphere):
            continue
        lines, inwards, thickness = _free_rims(number, scanner, grid)
        if not len(lines):
            continue
        behind, bars = lines + step * inwards, _BAR * step + thickness / 2
        axes = lines + inwards * np.median(bars) / 2  # one inset for all keeps them joined
        aside = _unit(np.cross(lines[:, 1] - lines[:, 0], inwards.mean(axis=1))) * bars[:, None]
        is_wire = _are_alike(axes.mean(axis=1) + aside, axes.mean(axis=1) - aside, empty)
        cells = grid.in_cells(np.hstack([lines, behind]))
        off_plane = np.abs(cells - cells[:, :1].round()).max(axis=1).min(axis=1)
        is_cut = is_wire | (off_plane + thickness / step < _ROUNDING)
        holes = map(Cylinder, lines[is_cut], np.where(is_wire, bars, _WIDER * step)[is_cut])
        solids[number] = replace(solid, holes=(*solid.holes, *holes))
        widths = (thickness + np.hypot(thickness, bars)) / 2  # of a round wire that acts alike
        wires.append(Segments.of(axes, widths[:, None], RIM)[is_wire])
        anchors.append(behind.reshape(-1, 3))
    held = Segments.joined(wires).within(Box(grid.interior_mm))
    return Rims(replace(scanner, solids=tuple(solids)), held, np.vstack(anchors))


def _are_alike(one_mm: np.ndarray, other_mm: np.ndarray, scanner: Scanner) -> np.ndarray:
    """(n,): of the materials at two sets of points (n, 3)."""
    moduli = np.abs([material.permittivity_at(1e9) for material in scanner.materials])
    ratios = moduli[scanner.material_at(one_mm)] / moduli[scanner.material_at(other_mm)]
    return np.maximum(ratios, 1 / ratios) < _UNLIKE


def _free_rims(number: int, scanner: Scanner, grid: YeeGrid) -> tuple[np.ndarray, ...]:
    """Lines (n, start | end, 3) along the middle of one solid's free rims, the way into the
    sheet at their ends, and its thickness (n,). Lengths are in mm."""
    step = float(grid.step_mm.mean())
    solid, around = scanner.solids[number], Box(grid.interior_mm + [[-step], [step]])
    later = (s.shape for s in scanner.solids[number:] if not (s.material.is_metal or s.is_patient))
    points, ways = edge_points(solid.shape, [*solid.holes, *later], around, step)
    some = in_voxels(points, step)[1]
    points, inwards, thickness = _on_rims(points[some], ways[some], scanner, step)
    members, neighbours = rings(points, step)
    middles = [own[KDTree(points[own]).query(points[own].mean(axis=0))[1]] for own in members]
    lines: list[tuple[int, int]] = []
    for one, other in np.transpose(sparse.triu(neighbours).nonzero()):
        ends, own = [middles[one], middles[other]], np.append(members[one], members[other])
        # A corner between the two spans a triangle with them.
        cosines = np.sum(np.prod(_unit(points[ends, None] - points[own]), axis=0), axis=1)
        away = np.linalg.norm(np.cross(*(points[ends, None] - points[own])), axis=1) * (
            cosines < 0.1
        )
        if away.max() > _ROUNDING * step**2:
            ends.insert(1, corner := own[away.argmax()])
            inwards[corner] = inwards[ends[0]] + inwards[ends[2]]
            inwards[corner] /= 1 + max(inwards[ends[0]] @ inwards[ends[2]], 0)
        lines += pairwise(ends)
    pairs = np.array(lines, np.intp).reshape(-1, 2)
    return points[pairs], inwards[pairs], thickness[pairs].mean(axis=1)


def _on_rims(
    points_mm: np.ndarray, ways: np.ndarray, scanner: Scanner, step_mm: float
) -> tuple[np.ndarray, ...]:
    """Of points (n, 3) on edges that run along `ways`, those on free rims: moved to the middle of
    the sheet, with unit vectors into it and its thickness.

    No circle round a free rim meets metal twice. The two widest that meet it alike show where the
    sheet runs.
    """
    across = np.linalg.svd(ways[:, None])[2][:, 1:]
    circle = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)]) @ across * step_mm
    found = [_passages(points_mm, radius * circle, scanner) for radius in _PROBES]
    counts, met = map(np.array, zip(*found, strict=True))
    pairs = np.array([met[1:], met[:-1]])  # (near | far, pair, out | in, n, 3)
    inwards = _unit(pairs[1].mean(axis=1) - pairs[0].mean(axis=1))[:, None]
    pairs -= inwards * np.sum(pairs * inwards, axis=-1, keepdims=True)
    thickness, farther = np.linalg.norm(pairs[:, :, 0] - pairs[:, :, 1], axis=-1)
    offsets = pairs[0].mean(axis=1)  # to the sheet's middle, or beyond it if the sheet is curved
    off = np.linalg.norm(offsets, axis=-1)
    fits = (np.abs(farther - thickness) < _ROUNDING * step_mm) & (counts.max(axis=0) <= 1)
    fits &= thickness < np.minimum(0.95 * _PROBES[1:, None], _THICKEST) * step_mm
    fits &= off < (thickness + _BAR * step_mm) / 2
    (some,) = np.nonzero(fits.any(axis=0))
    best = fits.argmax(axis=0)[some], some
    middles = points_mm[some] + _unit(offsets[best]) * np.minimum(off, thickness / 2)[best][:, None]
    return middles, inwards[:, 0][best], thickness[best]


def _passages(
    centres_mm: np.ndarray, corners_mm: np.ndarray, scanner: Scanner
) -> tuple[np.ndarray, np.ndarray]:
    """How often (n,) polygons (n, corner, 3) pass through metal, and where (out | in, n, 3).

    That is NaN unless they do so just once. All places count from the centres (n, 3).
    """
    starts, ends = corners_mm.reshape(-1, 3), np.roll(corners_mm, -1, axis=1).reshape(-1, 3)
    centres = centres_mm.repeat(len(_ANGLES), axis=0)
    lines, stretches = scanner.open_stretches(centres + starts, centres + ends)
    stretch, side = np.nonzero((stretches > 0) & (stretches < 1))
    line, found = lines[stretch], np.full((2, len(centres_mm), 3), np.nan)
    owner = line // len(_ANGLES)
    found[side, owner] = starts[line] + stretches[stretch, side, None] * (ends - starts)[line]
    counts = np.bincount(owner, minlength=len(centres_mm)) / 2
    found[:, counts != 1] = np.nan
    return counts, found


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)
