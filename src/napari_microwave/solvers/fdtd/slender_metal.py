"""Finds the metal that is too slender for the cells of a grid, and turns it into thin wires.

**Rods**, strips and wires could pass between the edges, and cut cells would miss them. So they are
taken out of the solids, and their axes are kept. A plain cylinder or box gives its axis at once.
Any other solid is covered with points. Lines of equal distance from one end of a slender body run
round it in small *rings*, whose centres trace its axis. The rings and their neighbours are the Reeb
graph of that distance.

**The free rim of a sheet** has a singular field, and cut cells would move it by up to a cell. So a
narrow bar is cut off the rim, and a wire takes its place that is joined to the sheet at every node.
Between unlike materials, as under a liquid in air, the bar would leave a gap of the wrong one. Such
a rim stays, and is only trimmed by what the grid adds to it.

All lengths are in mm, and `step` is the grid's. The constants are in cells.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array, triu
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from napari_microwave.model.materials import METAL
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.model.shapes import (
    Box,
    Cylinder,
    Shape,
    Sphere,
    Surface,
    Triangles,
    box_round,
    circle,
    components,
    counted,
    dot,
    grouped,
    least_of_each,
    meet,
    norm,
    normals_of,
    normals_to,
    sharp_edges,
    sides_of,
    unit,
)
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.wire_network import RIM, Metalwork, Segments

# A circle of a radius above 1/2, or a strip wider than √3, meets edges wherever it lies.
_THICKEST_ROD, _WIDEST_STRIP = 0.6, 1.75
_NARROWEST_STRIP = 0.6  # whose two rims can be told apart
_FEWEST_RINGS = 3  # of a rod that juts from a body; fewer are just its corner

# By so much a thin sheet in a plane of the grid acts wider than it is. This value made sheets on
# grids of 4 and 0.8 mm agree best, over many offsets.
_WIDER = 0.15
_BAR = 0.5  # the width of the bar that is cut from a thin sheet
_THICKEST_SHEET = 0.8  # a thicker plate meets enough edges of the grid
_RADII = np.array([1.5, 1.1, 0.8, 0.55, 0.3])  # of the circles that probe an edge for a sheet
_OCTAGON = circle(8, 0.1)  # turned, so that no corner lies in a plane of the grid
_ROUNDING = 0.05  # lengths that differ by less are alike
_UNLIKE = 3.0  # a ratio of |ε| at 1 GHz

_VOXEL = 0.25  # points are neighbours if their voxels are
_SPACING = 0.9 * _VOXEL  # of the points, so that they skip no voxel
_SHARP = 0.9  # the cosine between two faces, below which they meet in an edge


def metalwork(scanner: Scanner, grid: YeeGrid) -> Metalwork:
    """The scanner's metal, sorted for one grid. Thin wires end where the absorbing layers begin."""
    bulk, rods = _without_rods(scanner, grid)
    trimmed, rims, anchors = _without_rims(bulk, grid)
    held_rods, held_rims = (Segments.joined(w).within(Box(grid.interior_mm)) for w in (rods, rims))
    return Metalwork(scanner, bulk, trimmed, held_rods, held_rims, anchors)


# Rods


def _without_rods(scanner: Scanner, grid: YeeGrid) -> tuple[Scanner, list[Segments]]:
    """The scanner without its slender metal, and the axis of each rod."""
    step, solids, rods = grid.step_mm.mean(), list[Solid](), list[Segments]()
    around = Box(grid.interior_mm + [[-3 * step], [3 * step]])
    for number, solid in enumerate(scanner.solids):
        is_metal = solid.material.is_metal
        if is_metal and (rod := _plain_rod(solid, scanner, around, step)) is not None:
            rods.append(rod)
        elif is_metal and (solid.holes or isinstance(solid.shape, Surface)):
            later = (s for s in scanner.solids[number:] if not s.material.is_metal)
            uncovered = replace(scanner, solids=(Solid(METAL, Box.EVERYWHERE), *later))
            rest, found = _slender_parts(solid, uncovered, around, step)
            solids, rods = solids + rest, rods + found
        else:
            solids.append(solid)
    numbered = [Segments(rod.ends_mm, rod.widths_mm, -n) for n, rod in enumerate(rods, 1)]
    return replace(scanner, solids=tuple(solids)), numbered


def _is_slender(widths: np.ndarray, step: float) -> bool:
    """Whether a cross-section of these widths (least | greatest) could slip between the edges."""
    return widths.sum() <= 4 * _THICKEST_ROD * step and widths[1] <= _WIDEST_STRIP * step


def _plain_rod(solid: Solid, scanner: Scanner, around: Box, step: float) -> Segments | None:
    """What holes and later solids leave of a slender cylinder or box. None for any other solid."""
    if isinstance(shape := solid.shape, Cylinder):
        ends, widths, shortest = shape.ends_mm, np.full(2, 2 * shape.radius_mm), shape.radius_mm
        aside = shape.radius_mm * normals_to(shape.axis)[0]
    elif isinstance(shape, Box):
        bounds = np.where(np.isinf(shape.bounds_mm), around.bounds_mm, shape.bounds_mm)
        sides = np.ptp(shape.bounds_mm, axis=0)
        thin, wide, long = np.argsort(sides, kind="stable")
        ends = np.where(np.arange(3) == long, bounds, bounds.mean(axis=0))
        widths = np.array([sides[thin], np.hypot(sides[thin], sides[wide])])
        shortest, aside = widths[1], np.where(np.arange(3) == wide, sides / 2, 0)
    else:
        return None
    if not _is_slender(widths, step) or norm(ends[1] - ends[0]) < shortest:
        return None
    # A tube has no metal on its axis.
    probe = ends[:, None] + 0.999 * aside * bool(solid.holes)
    shares = np.r_[0, scanner.open_stretches(*probe)[1].ravel(), 1].reshape(-1, 2)  # of the metal
    return Segments(ends[None], widths).parts(np.zeros(len(shares), int), shares)


class _Section:
    """A straight stretch of a rod, fitted to points (n, 3) on its surface.

    It runs along the principal axis of the `guides` (m, 3). Its `widths` (least | greatest) are
    measured in twelve directions across that axis, and `halo` (12, 3) are points just outside it.
    """

    def __init__(self, points: np.ndarray, guides: np.ndarray) -> None:
        offsets = guides - guides.mean(axis=0)
        axes = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
        local = points @ axes.T
        self.widths = box_round(np.ptp(local[:, 1:] @ circle(24)[:12].T, axis=0)).clip(1e-2)
        self.centre, self.length = box_round(local).mean(axis=0) @ axes, np.ptp(local[:, 0])
        self.ends = self.centre + np.outer([-self.length / 2, self.length / 2], axes[0])
        self.halo = self.centre + 0.6 * self.widths[1] * (circle(12) @ axes[1:])


def _slender_parts(
    solid: Solid, uncovered: Scanner, around: Box, step: float
) -> tuple[list[Solid], list[Segments]]:
    """What is left of a solid of any shape, if anything, and the rods that were taken from it.

    `uncovered` is metal wherever no later solid lies.
    """
    points, bodies, of_triangles = _surface_points(solid, around, step)
    is_shown = uncovered.is_metal_at(points)
    points, bodies = points[is_shown], bodies[is_shown]
    members, neighbours = _rings(points, step, bodies)
    means, sections = np.array([points[some].mean(axis=0) for some in members]), {}
    for ring, own in enumerate(points[some] for some in members):
        if np.ptp(own, axis=0).max() < 4 * step:
            near = neighbours[[ring]].indices
            section = _Section(own, means[[ring, *near]] if len(near) else own)
            # A band across a wide sheet is narrow too, but long, and a channel lies in metal.
            is_ring = section.length < 1.4 * step + 0.5 * section.widths[1]
            is_ring &= _is_slender(section.widths, step)
            if is_ring and solid.contains(section.halo).mean() < 0.5:
                sections[ring] = section

    # The wires along its two rims serve better for a flat neck of a wider body.
    parts = connected_components(neighbours, directed=False)[1]
    in_wider = np.isin(parts, np.delete(parts, list(sections)))
    slender = np.fromiter(sections, int)
    thin, wide = np.reshape([section.widths for section in sections.values()], (-1, 2)).T
    slender = slender[~in_wider[slender] | (wide <= np.maximum(_NARROWEST_STRIP * step, 2 * thin))]
    chains = connected_components(neighbours[slender][:, slender], directed=False)[1]
    rods, holes, emptied = [], list(solid.holes), []
    for chain in (slender[some] for some in grouped(chains)):
        own = np.concatenate([members[ring] for ring in chain])
        anchors = len(np.setdiff1d(neighbours[chain].indices, chain))
        whole = _Section(points[own], points[own])
        is_crumb = not anchors and whole.length < whole.widths[1]
        if len(chain) < _FEWEST_RINGS and (anchors == 1 or is_crumb):
            continue
        rod, cavities = _traced([sections[r] for r in chain], neighbours[chain], chain, step)
        is_straight = not anchors and whole.widths[1] < 1.1 * rod.widths_mm.max()
        rods.append(Segments(whole.ends[None], whole.widths) if is_straight else rod)
        if len(own) == np.count_nonzero(bodies == bodies[own[0]]):
            emptied.append(bodies[own[0]])
        else:
            holes += cavities
    shape, is_kept = solid.shape, ~np.isin(of_triangles, emptied)
    if isinstance(shape, Surface):
        shape = Surface(shape.triangles_mm[is_kept])
    return [replace(solid, shape=shape, holes=tuple(holes))] if is_kept.any() else [], rods


def _traced(
    sections: list[_Section], neighbours: csr_array, chain: np.ndarray, step: float
) -> tuple[Segments, list[Shape]]:
    """The axis through a chain of rings, and the holes that take that rod out of its solid.

    `neighbours` is (ring of the chain, any ring).
    """
    links = neighbours[:, chain]
    near = links.tolil().rows
    centres = np.array([section.centre for section in sections])
    widths = np.array([section.widths for section in sections])
    radii = 0.55 * widths[:, 1] + 0.05 * step  # of the holes, which must leave no metal behind
    # A ring at a bend seems wider than the rod is.
    widths = np.array([np.median(widths[[ring, *some]], axis=0) for ring, some in enumerate(near)])
    pairs = np.transpose(triu(links).nonzero())
    parts = [Segments(centres[pairs], widths[pairs].mean(axis=1))]
    holes: list[Shape] = [Cylinder(centres[pair], radii[pair].max()) for pair in pairs]
    for ring, (centre, some) in enumerate(zip(centres, near, strict=True)):
        if len(some) > 1:
            holes.append(Sphere(centre, radii[ring]))
            continue
        is_free = neighbours[[ring]].nnz == len(some)
        for tip in sections[ring].ends:
            if np.all((centres[some] - centre) @ (outwards := tip - centre) < 0):
                parts.append(Segments(np.array([[centre, tip]]), widths[ring]))
                holes.append(Cylinder(np.array([centre, tip + is_free * outwards]), radii[ring]))
    return Segments.joined(parts), holes


# Rims


def _without_rims(scanner: Scanner, grid: YeeGrid) -> tuple[Scanner, list[Segments], np.ndarray]:
    """The scanner without the bars along its rims, their wires, and `Metalwork.anchors_mm`."""
    step, solids = grid.step_mm.mean(), list(scanner.solids)
    wires, anchors = [], [np.zeros((0, 3))]
    # The rims are the same with and without a patient, so that their errors cancel.
    empty = scanner.without_patient()
    moduli = np.abs([material.permittivity_at(1e9) for material in empty.materials])
    for number, solid in enumerate(solids):
        if grid.is_planar or not solid.material.is_metal or isinstance(solid.shape, Sphere):
            continue
        lines, inwards, thickness = _free_rims(number, scanner, grid)
        if not len(lines):
            continue
        behind, bars = lines + step * inwards, _BAR * step + thickness / 2
        axes = lines + inwards * np.median(bars) / 2  # one inset for all keeps them joined
        aside = unit(np.cross(lines[:, 1] - lines[:, 0], inwards.mean(axis=1))) * bars[:, None]
        one, other = (moduli[empty.material_at(axes.mean(axis=1) + by)] for by in (aside, -aside))
        is_wire = (one < _UNLIKE * other) & (other < _UNLIKE * one)
        cells = grid.in_cells(np.hstack([lines, behind]))
        off_plane = abs(cells - cells[:, :1].round()).max(axis=1).min(axis=1)
        is_cut = is_wire | (off_plane + thickness / step < _ROUNDING)
        holes = map(Cylinder, lines[is_cut], np.where(is_wire, bars, _WIDER * step)[is_cut])
        solids[number] = replace(solid, holes=(*solid.holes, *holes))
        widths = (thickness + np.hypot(thickness, bars)) / 2  # of a round wire that acts alike
        wires.append(Segments(axes, widths[:, None], RIM)[is_wire])
        anchors.append(behind.reshape(-1, 3))
    return replace(scanner, solids=tuple(solids)), wires, np.vstack(anchors)


def _free_rims(number: int, scanner: Scanner, grid: YeeGrid) -> tuple[np.ndarray, ...]:
    """Lines (n, start | end, 3) along the middle of one solid's free rims.

    It also gives the way into the sheet at each of their ends, and the sheet's thickness (n,).
    """
    step = grid.step_mm.mean()
    solid, around = scanner.solids[number], Box(grid.interior_mm + [[-step], [step]])
    later = (s.shape for s in scanner.solids[number:] if not (s.material.is_metal or s.is_patient))
    points, ways = _edge_points(solid.shape, [*solid.holes, *later], around, step)
    some = _in_voxels(points, step)[1]
    points, inwards, thickness = _on_rims(points[some], ways[some], scanner, step)
    members, neighbours = _rings(points, step)
    middles = [own[KDTree(points[own]).query(points[own].mean(axis=0))[1]] for own in members]
    lines: list[tuple[int, int]] = []
    for one, other in np.transpose(triu(neighbours).nonzero()):
        ends, own = [middles[one], middles[other]], np.append(members[one], members[other])
        # A corner between the two spans a triangle with them, whose angle there is not blunt.
        legs = points[ends, None] - points[own]
        areas = norm(np.cross(*legs)) * (dot(*unit(legs)) < 0.1)
        if areas.max() > _ROUNDING * step**2:
            first, last = inwards[ends]
            ends.insert(1, corner := own[areas.argmax()])
            inwards[corner] = (first + last) / (1 + max(first @ last, 0))
        lines += pairwise(ends)
    pairs = np.array(lines, int).reshape(-1, 2)
    return points[pairs], inwards[pairs], thickness[pairs].mean(axis=1)


def _on_rims(
    points: np.ndarray, ways: np.ndarray, scanner: Scanner, step: float
) -> tuple[np.ndarray, ...]:
    """Of points (n, 3) on edges that run along `ways`, those that lie on free rims.

    They are moved to the middle of the sheet, and come with unit vectors into it and its thickness.
    No circle round a free rim meets metal twice. The two widest that meet it alike show where the
    sheet runs.
    """
    octagons = _OCTAGON @ normals_to(ways) * step
    found = [_passages(points, radius * octagons, scanner) for radius in _RADII]
    counts, met = map(np.array, zip(*found, strict=True))
    pairs = np.array([met[1:], met[:-1]])  # (near | far, pair of circles, out | in, n, 3)
    inwards = unit(pairs[1].mean(axis=1) - pairs[0].mean(axis=1))[:, None]
    pairs -= inwards * np.sum(pairs * inwards, axis=-1, keepdims=True)
    thickness, farther = norm(pairs[:, :, 0] - pairs[:, :, 1])
    offsets = pairs[0].mean(axis=1)  # to the sheet's middle, or beyond it if the sheet is curved
    off = norm(offsets)
    fits = (abs(farther - thickness) < _ROUNDING * step) & (counts.max(axis=0) <= 1)
    fits &= thickness < np.minimum(0.95 * _RADII[1:, None], _THICKEST_SHEET) * step
    fits &= off < (thickness + _BAR * step) / 2
    some = np.flatnonzero(fits.any(axis=0))
    best = fits.argmax(axis=0)[some], some
    middles = points[some] + unit(offsets[best]) * np.minimum(off, thickness / 2)[best][:, None]
    return middles, inwards[:, 0][best], thickness[best]


def _passages(
    centres: np.ndarray, corners: np.ndarray, scanner: Scanner
) -> tuple[np.ndarray, np.ndarray]:
    """How often (n,) polygons (n, corner, 3) pass through metal, and where (out | in, n, 3).

    That is NaN unless they do so just once. All places count from the centres (n, 3).
    """
    sides = np.array([corners, np.roll(corners, -1, axis=1)])
    lines, stretches = scanner.open_stretches(*(centres[:, None] + sides).reshape(2, -1, 3))
    stretch, end = np.nonzero((stretches > 0) & (stretches < 1))
    owner, side = np.divmod(lines[stretch], len(_OCTAGON))
    (starts, ends), found = sides[:, owner, side], np.full((2, *centres.shape), np.nan)
    found[end, owner] = starts + stretches[stretch, end, None] * (ends - starts)
    counts = np.bincount(owner, minlength=len(centres)) / 2
    found[:, counts != 1] = np.nan
    return counts, found


# Clouds of points, and their rings


def _rings(
    points: np.ndarray, step: float, bodies: np.ndarray | int = 0
) -> tuple[list[np.ndarray], csr_array]:
    """The points of each ring, which is a cell wide, and the neighbours (ring, ring)."""
    if not len(points):
        return [], csr_array((0, 0))
    voxels, first, of_points = _in_voxels(points, step, bodies)
    pairs = KDTree(voxels).query_pairs(1, np.inf, output_type="ndarray").T
    apart = norm(np.subtract(*points[first[pairs]])) + 1e-9
    graph = csr_array((apart, tuple(pairs)), (len(first),) * 2)
    parts, distances = components(len(first), *pairs), np.zeros(len(first))
    for _ in range(2):  # the farthest place from anywhere is an end
        seeds = least_of_each(parts, -distances)
        distances = dijkstra(graph, directed=False, indices=seeds, min_only=True)
    is_level = np.equal(*np.rint(distances / step)[pairs])
    labels = components(len(first), *pairs[:, is_level])
    members = grouped(labels[of_points])
    entries = apart[~is_level], tuple(labels[pairs[:, ~is_level]])
    links = csr_array(entries, (len(members),) * 2)
    return members, links + links.T


def _in_voxels(
    points: np.ndarray, step: float, bodies: np.ndarray | int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voxels (voxel, 4) that hold points, a point in each, and the voxel of each point.

    The fourth coordinate keeps bodies apart.
    """
    voxels = np.insert(np.floor(points / (_VOXEL * step)), 3, 2 * bodies, axis=1).astype(int)
    voxels -= voxels.min(axis=0, initial=0)
    keys = np.ravel_multi_index(tuple(voxels.T), voxels.max(axis=0, initial=0) + 1)
    _, first, of_points = np.unique(keys, return_index=True, return_inverse=True)
    return voxels[first], first, of_points


def _surface_points(solid: Solid, around: Box, step: float) -> tuple[np.ndarray, ...]:
    """Points (n, 3) on a solid within a box, the body of each, and that of each triangle."""
    vertices, faces = _mesh(solid.shape, around)
    bodies = components(len(vertices), *sides_of(faces).T)[faces[:, 0]]
    points, triangles = _spread(vertices[faces], around, step)
    if not solid.holes:
        return points, bodies[triangles], bodies
    walls = np.vstack([np.take(*_mesh(hole, around), axis=0) for hole in solid.holes])
    cuts = _cuts(vertices[faces], solid.holes, around, step)[0]
    points = np.vstack([points, _spread(walls, around, step)[0], cuts])
    # The triangles of a round hole lie a little inside it.
    points = points[solid.contains(points, 0.01 * step)]
    return points, np.zeros(len(points), int), 0 * bodies


def _edge_points(shape: Shape, cutters: Sequence[Shape], around: Box, step: float) -> np.ndarray:
    """(2, n, 3): points on a shape's sharp edges and where others cut it, and their directions."""
    vertices, faces = _mesh(shape, around)
    lines = sharp_edges(vertices, faces, _SHARP)
    lines = lines[np.ptp(lines, axis=1).max(axis=1) > 1e-3]
    points, owners = _spread(lines[:, [0, 1, 1]], around, step)
    sharp = points, lines[owners, 1] - lines[owners, 0]
    return np.hstack([sharp, _cuts(vertices[faces], cutters, around, step)])


def _mesh(shape: Shape, around: Box) -> Triangles:
    """A shape's surface. Only a box is cropped, since it may be endless and keeps its form."""
    return shape.triangles((around if isinstance(shape, Box) else Box.EVERYWHERE).bounds_mm)


def _cuts(triangles: np.ndarray, cutters: Sequence[Shape], around: Box, step: float) -> np.ndarray:
    """(2, n, 3): points where shapes cut triangles (t, 3, 3), and vectors along the cuts.

    Rows cross each triangle in three directions. Rows that are moved a little meet the same cut
    close by, which gives its direction.
    """
    found = [np.zeros((2, 0, 3))]
    triangles = _cropped(triangles, around)[0] if cutters else triangles[:0]
    triangles = np.vstack([np.roll(triangles, turn, axis=1) for turn in range(3)])
    rows, moved = (_rows(triangles, step, shift)[0] for shift in (0.0, 0.01))
    boxes = box_round(rows)
    for cutter in cutters:
        near = meet(boxes, cutter.bounds_mm)
        points, beside = _crossed(cutter, *rows[:, near]), _crossed(cutter, *moved[:, near])
        if len(points) and len(beside):
            apart, nearest = KDTree(beside).query(points)
            is_kept = around.contains(points) & (apart > 1e-6) & (apart < 0.05 * step)
            found.append(np.array([points, beside[nearest] - points])[:, is_kept])
    return np.hstack(found)


def _crossed(shape: Shape, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The points (n, 3) at which straight lines pass through a shape's surface."""
    lines, shares = shape.crossings(starts, ends)
    return starts[lines] + shares[:, None] * (ends - starts)[lines]


def _spread(triangles: np.ndarray, around: Box, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 3) in rows over what a box holds of triangles (t, 3, 3), and whose each is."""
    triangles, numbers = _cropped(triangles, around)
    (starts, ends), owners = _rows(triangles, step)
    counts = np.ceil(norm(ends - starts) / (_SPACING * step)).astype(int)
    row, place = counted(counts + 1)
    points = starts[row] + (place / counts.clip(1)[row])[:, None] * (ends - starts)[row]
    is_held = around.contains(points)
    return points[is_held], numbers[owners[row[is_held]]]


def _rows(triangles: np.ndarray, step: float, shift: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Lines (start | end, row, 3) along each triangle's first side, and the triangle of each.

    They lie at most `_SPACING` apart, and are moved towards its tip by a share `shift` of that.
    """
    a, b, c = triangles.swapaxes(0, 1)
    heights = norm(normals_of(triangles)) / norm(b - a).clip(1e-12)
    counts = np.ceil(heights / (_SPACING * step)).astype(int).clip(1)
    owners, row = counted(counts + 1)
    up = ((row + shift) / counts[owners])[:, None]
    return np.array([(1 - up) * end[owners] + up * c[owners] for end in (a, b)]), owners


def _cropped(triangles: np.ndarray, around: Box) -> tuple[np.ndarray, np.ndarray]:
    """Parts of triangles that meet a box and are no longer than it, and the triangle of each.

    Longer ones are halved, so that a table costs no more than its part near the grid. The first
    side of each part is its longest.
    """
    box, numbers = around.bounds_mm, np.arange(len(triangles))
    while True:
        is_met = meet(box_round(triangles.swapaxes(0, 1)), box)
        triangles, numbers = triangles[is_met], numbers[is_met]
        sides = norm(np.roll(triangles, -1, axis=1) - triangles)
        turns = (sides.argmax(axis=1)[:, None] + np.arange(3)) % 3
        triangles = np.take_along_axis(triangles, turns[..., None], 1)
        if not (is_long := sides.max(axis=1) > 1.01 * norm(box[1] - box[0])).any():
            return triangles, numbers
        halves = triangles[is_long]
        halves[:, 0] = triangles[is_long, 1] = halves[:, :2].mean(axis=1)
        triangles, numbers = np.vstack([triangles, halves]), np.append(numbers, numbers[is_long])
