"""Metal that is too slender for the cells: rods, strips and wires, which become thin wires.

Cut cells hold a conductor only where it crosses their edges, and a slender one may pass between
them. So it is taken out of the solids, and its axis is kept with an equivalent radius: a quarter
of the sum of its greatest and least width. That is exact for a circle and for a flat strip.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from napari_microwave.model.materials import METAL
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.model.shapes import Box, Cylinder, Shape, Sphere, Surface
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.segments import Segments
from napari_microwave.solvers.fdtd.skeletons import grouped, rings, surface_points

# In cells. A circle of a radius above 1/2, or a strip wider than √3, meets edges wherever it lies.
_THICKEST, _WIDEST = 0.6, 1.75
_NARROWEST = 0.6  # in cells: of a strip whose two rims can be told apart
_FEWEST_RINGS = 3  # of a rod that juts from a body; fewer are just its corner
_ANGLES = np.linspace(0, np.pi, 12, endpoint=False)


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
    return replace(scanner, solids=tuple(solids)), rods.within(Box(grid.interior_mm))


def _is_slender(widths_mm: np.ndarray, step_mm: float) -> bool:
    return bool(widths_mm.sum() <= 4 * _THICKEST * step_mm and widths_mm[1] <= _WIDEST * step_mm)


def _is_flat(widths_mm: np.ndarray, step_mm: float) -> bool:
    return bool(widths_mm[1] > max(_NARROWEST * step_mm, 2 * widths_mm[0]))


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

    `uncovered` is metal where no later solid lies.
    """
    points, bodies, of_triangles = surface_points(solid, around, step_mm)
    if len(uncovered.solids) > 1:
        is_shown = uncovered.is_metal_at(points)
        points, bodies = points[is_shown], bodies[is_shown]
    members, neighbours = rings(points, step_mm, bodies)
    means = np.array([points[some].mean(axis=0) for some in members])
    sections = {}
    for ring, some in enumerate(members):
        if np.ptp(points[some], axis=0).max() < 4 * step_mm:
            near = neighbours[[ring]].indices
            section = _Section.of(points[some], means[[ring, *near]] if len(near) else points[some])
            # A band across a wide sheet is narrow too, but long, and a channel lies in metal.
            is_ring = np.ptp(section.reach) < 1.4 * step_mm + 0.5 * section.widths[1]
            is_ring &= _is_slender(section.widths, step_mm)
            if is_ring and solid.contains(section.halo).mean() < 0.5:
                sections[ring] = section

    # The wires along its two rims serve better for a flat neck of a wider body.
    parts = connected_components(neighbours, directed=False)[1]
    in_wider = np.isin(parts, np.delete(parts, list(sections)))
    slender = np.array(
        [r for r, s in sections.items() if not (in_wider[r] and _is_flat(s.widths, step_mm))], int
    )
    chains = connected_components(neighbours[slender][:, slender], directed=False)[1]
    rods, holes, emptied = [], list(solid.holes), []
    for chain in (slender[some] for some in grouped(chains)):
        own = np.concatenate([members[ring] for ring in chain])
        anchors = np.setdiff1d(neighbours[chain].indices, chain)
        whole = _Section.of(points[own], points[own])
        is_crumb = not len(anchors) and np.ptp(whole.reach) < whole.widths[1]
        if len(chain) < _FEWEST_RINGS and (len(anchors) == 1 or is_crumb):
            continue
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
