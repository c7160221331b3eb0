"""Metal that is too slender for the cells: rods, strips and wires, which become thin wires.

Cut cells hold a conductor only where it crosses their edges, and a slender one may pass between
them. So it is taken out of the solids, and its axis is kept with an equivalent radius: a quarter
of the sum of its greatest and least width. That is exact for a circle and for a flat strip.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.model.scanner import METAL, Scanner, Solid
from napari_microwave.model.shapes import Box, Cylinder, Shape, Sphere, Surface

# In cells. A circle of a radius above 1/2, or a strip wider than √3, meets edges wherever it lies.
_THICKEST, _WIDEST = 0.6, 1.75
_VOXEL = 0.25  # in cells: points of a surface are neighbours if their voxels are
_FEWEST_RINGS = 3  # of a rod that juts from a body; fewer are just its corner
_ANGLES = np.linspace(0, np.pi, 12, endpoint=False)


@dataclass(frozen=True, eq=False)
class Segments:
    """Straight lengths of wire. They are joined where they share an end."""

    ends_mm: np.ndarray  # (segment, start | end, axis)
    widths_mm: np.ndarray  # (segment, least | greatest)
    bodies: np.ndarray  # (segment,): an antenna's index, or a negative number for each rod
    gaps: np.ndarray  # (segment,), in 1/mm: one over the length of a port's gap, if it lies in one

    @classmethod
    def of(cls, ends_mm: np.ndarray, widths_mm: np.ndarray, body: int = -1) -> "Segments":
        count = len(ends_mm)
        widths = np.broadcast_to(widths_mm, (count, 2))
        return cls(ends_mm, widths, np.full(count, body), np.zeros(count))

    @classmethod
    def joined(cls, parts: Sequence["Segments"]) -> "Segments":
        parts = [cls.of(np.zeros((0, 2, 3)), np.zeros(2)), *parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.ends_mm)

    def __getitem__(self, some: np.ndarray) -> "Segments":
        return Segments(*(getattr(self, field.name)[some] for field in fields(self)))

    @property
    def radii_mm(self) -> np.ndarray:
        return self.widths_mm.sum(axis=1) / 4

    @property
    def lines_mm(self) -> np.ndarray:
        """(start | end, segment, axis)"""
        return self.ends_mm.swapaxes(0, 1)

    @property
    def spans_mm(self) -> np.ndarray:
        return self.ends_mm[:, 1] - self.ends_mm[:, 0]

    @property
    def lengths_mm(self) -> np.ndarray:
        return np.linalg.norm(self.spans_mm, axis=1)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """(segment, 3): the point at a share (segment,) of each one's length."""
        return (1 - shares[:, None]) * self.ends_mm[:, 0] + shares[:, None] * self.ends_mm[:, 1]

    def parts(self, segments: np.ndarray, shares: np.ndarray) -> "Segments":
        """Of segments (n,), each from one share of its length to another (n, 2)."""
        whole = self[segments]
        return replace(whole, ends_mm=np.stack([whole.at(share) for share in shares.T], axis=1))

    def split(self, segments: np.ndarray, shares: np.ndarray) -> "Segments":
        """With a joint in each of the segments (n,), at a share (n,) of its length."""
        segments = np.append(np.tile(np.arange(len(self)), 2), segments)
        shares = np.append(np.repeat([0.0, 1.0], len(self)), shares)
        order = np.lexsort((shares, segments))
        segments, shares = segments[order], shares[order]
        first = np.flatnonzero((np.diff(segments) == 0) & (np.diff(shares) > 0))
        return self.parts(segments[first], shares[first[:, None] + [0, 1]])

    def divided(self, longest_mm: float) -> "Segments":
        counts = np.ceil(self.lengths_mm / longest_mm - 1e-6).astype(int).clip(1)
        segments, steps = _counted(counts)
        return self.split(segments, steps / counts[segments])


def without_rods(scanner: Scanner, grid: YeeGrid) -> tuple[Scanner, Segments]:
    """The scanner without its slender metal, and the axes of that within the grid's interior."""
    step, solids, bodies = float(grid.step_mm.mean()), [], []
    around = Box(grid.interior_mm + np.array([[-3.0], [3.0]]) * step)
    for number, solid in enumerate(scanner.solids):
        if not solid.material.is_metal:
            solids.append(solid)
        elif (rod := _plain_rod(solid, scanner, around, step)) is not None:
            bodies.append(rod)
        elif solid.holes or isinstance(solid.shape, Surface):
            later = (s for s in scanner.solids[number:] if not s.material.is_metal)
            uncovered = replace(scanner, solids=(Solid(METAL, Box.EVERYWHERE), *later))
            rest, found = _slender_parts(solid, uncovered, around, step)
            solids, bodies = solids + rest, bodies + found
        else:
            solids.append(solid)
    rods = Segments.joined([replace(b, bodies=b.bodies - n) for n, b in enumerate(bodies)])
    interior = Box(grid.interior_mm)
    rods = rods.split(*interior.crossings(*rods.lines_mm))
    is_held = interior.contains(rods.ends_mm.mean(axis=1)) & (rods.lengths_mm > 1e-3)
    return replace(scanner, solids=tuple(solids)), rods[is_held]


def _is_slender(widths_mm: np.ndarray, step_mm: float) -> bool:
    return bool(widths_mm.sum() <= 4 * _THICKEST * step_mm and widths_mm[1] <= _WIDEST * step_mm)


def _plain_rod(solid: Solid, scanner: Scanner, around: Box, step_mm: float) -> Segments | None:
    """What holes and later solids leave of a slender cylinder or box. None for any other."""
    if isinstance(shape := solid.shape, Cylinder):
        ends, widths, shortest = shape.ends_mm, np.full(2, 2 * shape.radius_mm), shape.radius_mm
        aside = shape.radius_mm * np.linalg.svd(shape.axis[None])[2][1]
    elif isinstance(shape, Box):
        bounds = np.where(np.isinf(shape.bounds_mm), around.bounds_mm, shape.bounds_mm)
        sides = np.ptp(shape.bounds_mm, axis=0)
        thin, wide, long = np.argsort(sides, kind="stable")
        ends = np.where(np.arange(3) == long, bounds, bounds.mean(axis=0))
        widths = np.array([sides[thin], np.hypot(sides[thin], sides[wide])])
        shortest, aside = widths[1], np.where(np.arange(3) == wide, sides / 2, 0)
    else:
        return None
    if not _is_slender(widths, step_mm) or np.linalg.norm(ends[1] - ends[0]) < shortest:
        return None
    # A tube has no metal on its axis.
    probe = Segments.of(ends[None] + 0.999 * aside * bool(solid.holes), widths)
    lines, stretches = scanner.open_stretches(*probe.lines_mm)
    cuts = lines.repeat(2), stretches.ravel()
    is_metal = scanner.is_metal_at(probe.split(*cuts).ends_mm.mean(axis=1))
    return Segments.of(ends[None], widths).split(*cuts)[is_metal]


def _slender_parts(
    solid: Solid, uncovered: Scanner, around: Box, step_mm: float
) -> tuple[list[Solid], list[Segments]]:
    """What is left of a solid of any shape, if anything, and the rods that were taken from it.

    Lines of equal distance from one place run round a rod in small rings, whose centres trace its
    axis. This is the Reeb graph of that distance. `uncovered` is metal where no later solid lies.
    """
    points, bodies, of_triangles = _surface_points(solid, around, 0.9 * _VOXEL * step_mm)
    rings, neighbours = _rings(points, bodies, uncovered, step_mm)
    order = np.argsort(rings, kind="stable")[np.count_nonzero(rings < 0) :]
    members = np.split(order, np.flatnonzero(np.diff(rings[order])) + 1) if len(order) else []
    means = np.array([points[some].mean(axis=0) for some in members])
    sections = {}
    for ring, some in enumerate(members):
        if np.ptp(points[some], axis=0).max() < 4 * step_mm:
            near = neighbours[[ring]].indices
            section = _Section.of(points[some], means[[ring, *near]] if len(near) else points[some])
            # The wall of a narrow channel has small rings too.
            if _is_slender(section.widths, step_mm) and solid.contains(section.halo).mean() < 0.5:
                sections[ring] = section

    slender = np.array(list(sections), int)
    chains = connected_components(neighbours[slender][:, slender], directed=False)[1]
    rods, holes, emptied = [], list(solid.holes), []
    for chain in (slender[chains == number] for number in range(chains.max(initial=-1) + 1)):
        own = np.concatenate([members[ring] for ring in chain])
        anchors = np.setdiff1d(neighbours[chain].indices, chain)
        whole = _Section.of(points[own], points[own])
        if len(chain) < _FEWEST_RINGS and len(anchors) == 1:
            continue
        if not len(anchors) and np.ptp(whole.reach) < whole.widths[1]:
            continue  # a crumb or a patch, which has no axis
        rod, cavities = _traced([sections[r] for r in chain], neighbours[chain], chain, step_mm)
        if not len(anchors) and whole.widths[1] < 1.1 * rod.widths_mm.max():  # it is straight
            rod = Segments.of(whole.ends[None], whole.widths)
        rods.append(rod)
        if len(own) == np.count_nonzero(bodies == bodies[own[0]]):
            emptied.append(bodies[own[0]])
        else:
            holes += cavities
    shape, is_kept = solid.shape, ~np.isin(of_triangles, emptied)
    if isinstance(shape, Surface) and emptied:
        shape = Surface(shape.triangles_mm[is_kept])
    return [replace(solid, shape=shape, holes=tuple(holes))] if is_kept.any() else [], rods


@dataclass(frozen=True)
class _Section:
    """A stretch of a rod. All lengths are in mm."""

    centre: np.ndarray  # (3,)
    axes: np.ndarray  # (along | across | across, 3): unit vectors
    widths: np.ndarray  # (least | greatest,)
    reach: np.ndarray  # (back | forth,): of its points along the axis, from the centre

    @classmethod
    def of(cls, points: np.ndarray, guides: np.ndarray) -> "_Section":
        """Of points (n, 3) on its surface. It runs along the main axis of the `guides` (m, 3)."""
        offsets = guides - guides.mean(axis=0)
        axes = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
        local = points @ axes.T
        widths = np.ptp(local[:, 1:] @ [np.cos(_ANGLES), np.sin(_ANGLES)], axis=0)
        centre = (local.min(axis=0) + local.max(axis=0)) / 2
        reach = np.array([-0.5, 0.5]) * np.ptp(local[:, 0])
        return cls(centre @ axes, axes, np.array([widths.min(), widths.max()]).clip(1e-2), reach)

    @property
    def ends(self) -> np.ndarray:
        return self.centre + np.outer(self.reach, self.axes[0])

    @property
    def halo(self) -> np.ndarray:
        """(n, 3): points just outside it."""
        around = np.column_stack([np.cos(2 * _ANGLES), np.sin(2 * _ANGLES)]) @ self.axes[1:]
        return self.centre + 0.6 * self.widths[1] * around


def _traced(
    sections: list[_Section], neighbours: sparse.csr_array, chain: np.ndarray, step_mm: float
) -> tuple[Segments, list[Shape]]:
    """The axis through a chain of rings, and the holes that take it out of its solid."""
    links = neighbours[:, chain]
    near = [links[[ring]].indices for ring in range(len(chain))]
    centres, widths = (
        np.array([getattr(s, key) for s in sections]) for key in ("centre", "widths")
    )
    radii = 0.55 * widths[:, 1] + 0.05 * step_mm
    # A ring at a bend seems wider than the rod is.
    widths = np.array([np.median(widths[[ring, *some]], axis=0) for ring, some in enumerate(near)])
    pairs = np.transpose(sparse.triu(links).nonzero())
    parts = [Segments.of(centres[pairs], widths[pairs].mean(axis=1))]
    holes: list[Shape] = [Cylinder(centres[pair], radii[pair].max()) for pair in pairs]
    for ring, section in enumerate(sections):
        if len(near[ring]) > 1:
            holes.append(Sphere(section.centre, radii[ring]))
            continue
        is_free = neighbours[[ring]].nnz == len(near[ring])
        for tip in section.ends:
            outwards = tip - section.centre
            if np.all((centres[near[ring]] - section.centre) @ outwards < 0):
                parts.append(Segments.of(np.array([[section.centre, tip]]), widths[ring]))
                holes.append(
                    Cylinder(np.array([section.centre, tip + is_free * outwards]), radii[ring])
                )
    return Segments.joined(parts), holes


def _rings(
    points_mm: np.ndarray, bodies: np.ndarray, uncovered: Scanner, step_mm: float
) -> tuple[np.ndarray, sparse.csr_array]:
    """Each point's ring, or −1 if it is covered, and which rings are neighbours (ring, ring).

    A ring is a connected band of the surface, one cell wide, at some distance from a body's end.
    """
    voxels = np.column_stack([np.floor(points_mm / (_VOXEL * step_mm)).astype(int), 2 * bodies])
    voxels -= voxels.min(axis=0, initial=0)
    keys = np.ravel_multi_index(tuple(voxels.T), voxels.max(axis=0, initial=0) + 1)
    _, first, of_points = np.unique(keys, return_index=True, return_inverse=True)
    is_shown = uncovered.is_metal_at(points_mm[first])
    if not is_shown.any():
        return np.full(len(points_mm), -1), sparse.csr_array((0, 0))
    first = first[is_shown]
    one, other = KDTree(voxels[first]).query_pairs(1, np.inf, output_type="ndarray").T
    apart = np.linalg.norm(points_mm[first[one]] - points_mm[first[other]], axis=1) + 1e-9
    graph = sparse.csr_array((apart, (one, other)), (len(first),) * 2)
    parts, distances = connected_components(graph, directed=False)[1], np.zeros(len(first))
    for _ in range(2):  # the farthest place from anywhere is an end
        order = np.lexsort((-distances, parts))
        seeds = order[np.diff(parts[order], prepend=-1) > 0]
        distances = dijkstra(graph, directed=False, indices=seeds, min_only=True)
    bands = (distances // step_mm).clip(1)  # the first is wider, so that it closes round the rod
    is_level = bands[one] == bands[other]
    level = sparse.coo_array((is_level[is_level], (one[is_level], other[is_level])), graph.shape)
    count, rings = connected_components(level, directed=False)
    links = sparse.csr_array(
        (apart[~is_level], (rings[one[~is_level]], rings[other[~is_level]])), (count, count)
    )
    of_voxels = np.full(len(is_shown), -1)
    of_voxels[is_shown] = rings
    return of_voxels[of_points], links + links.T


def _surface_points(
    solid: Solid, around: Box, spacing_mm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (n, 3) on a solid within a box, the body of each, and that of each triangle."""
    found, shape = [], solid.shape
    for part in (shape, *solid.holes):
        vertices, faces = part.triangles(
            (around if isinstance(part, Box) else Box.EVERYWHERE).bounds_mm
        )
        links = sparse.coo_array(
            (np.ones(faces.size), (faces.ravel(), faces[:, [1, 2, 0]].ravel())),
            (len(vertices),) * 2,
        )
        bodies = connected_components(links, directed=False)[1][faces[:, 0]]
        points, triangles = _spread(vertices[faces], around, spacing_mm)
        found.append((points.clip(*shape.bounds_mm), bodies[triangles], bodies))
    points, bodies = (np.concatenate([each[n] for each in found]) for n in (0, 1))
    if not solid.holes:
        return points, bodies, found[0][2]
    # The triangles of a round hole lie a little inside it.
    is_held = solid.contains(points, 0.05 * spacing_mm)
    return points[is_held], 0 * bodies[is_held], 0 * found[0][2]


def _spread(triangles: np.ndarray, around: Box, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 3) in rows over what a box holds of triangles (t, 3, 3), and whose each is."""
    (lower, upper), numbers = around.bounds_mm, np.arange(len(triangles))
    while True:
        is_met = ((triangles.max(axis=1) >= lower) & (triangles.min(axis=1) <= upper)).all(axis=1)
        triangles, numbers = triangles[is_met], numbers[is_met]
        sides = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
        turns = (sides.argmax(axis=1)[:, None] + np.arange(3)) % 3
        triangles, bases = np.take_along_axis(triangles, turns[..., None], 1), sides.max(axis=1)
        if not (is_long := bases > 1.01 * np.linalg.norm(upper - lower)).any():
            break
        halves = triangles[is_long]
        halves[:, 0] = triangles[is_long, 1] = halves[:, :2].mean(axis=1)
        triangles, numbers = np.vstack([triangles, halves]), np.append(numbers, numbers[is_long])
    a, b, c = triangles.swapaxes(0, 1)
    heights = np.linalg.norm(np.cross(b - a, c - a), axis=1) / bases.clip(1e-12)
    rows = np.ceil(heights / spacing).astype(int).clip(1)
    owner, row = _counted(rows + 1)
    up = (row / rows[owner])[:, None]
    starts, spans = a[owner] + up * (c - a)[owner], (1 - up) * (b - a)[owner]
    steps = np.ceil(np.linalg.norm(spans, axis=1) / spacing).astype(int)
    row, step = _counted(steps + 1)
    points = starts[row] + (step / steps.clip(1)[row])[:, None] * spans[row]
    is_held = around.contains(points)
    return points[is_held], numbers[owner[row[is_held]]]


def _counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as it is counted, and beside it 0, 1, … up to its count."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
