"""The mesh, coloured by level: the cells that the slice cuts, or the refined region cut open."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import find_objects

from napari_microwave.gui.canvas import drawings, guides, solids
from napari_microwave.gui.canvas.drawings import DIFFERENCES, LEVELS, OVERLAP, VEIL, Patch
from napari_microwave.gui.canvas.notes import Key, Lines, Note
from napari_microwave.gui.canvas.panels import LINE_PIXELS, Panel
from napari_microwave.gui.canvas.pictures import solid_size
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.cells import Cells
from napari_microwave.gui.work.sites import Site

_RIM_CELLS, _FD_CELLS = 1, 2  # the least that is shown round the refined cells, and round Ω_FEM
_EDGE = "#0b0e14"
_DIAGONAL_SHARE = 0.3  # diagonals appear only once cells are large on the screen


def flat_mesh(cells: Cells, site: Site, plane: Plane, cell: tuple[int, int], alone: bool) -> Panel:
    """The FD grid, the overlap within it, and then each level over the one before.

    The mesh of a scan is `alone`: it holds the image, and the waves have a grid of their own.
    """
    domain, step = plane.flat(site.domain_mm), plane.flat(cells.step_mm)
    elements = plane.flat(cells.elements_mm)
    least = elements + step * [[-_FD_CELLS], [_FD_CELLS]]
    domain = np.array([np.minimum(domain[0], least[0]), np.maximum(domain[1], least[1])])
    counts = np.rint(np.ptp(domain, axis=0) / step).astype(int)
    patches = [_rectangles(domain[None], plane, DIFFERENCES)]
    notes: list[Note] = [_ruled(np.ones(counts, bool), domain[0], step, plane)]
    lower, upper = cells.elements_mm[:, plane.normal]
    if site.thin is not None or lower <= plane.position_mm <= upper:
        patches.append(_rectangles(elements[None], plane, OVERLAP))
    key = [
        (DIFFERENCES, "FD grid" + ", then absorbing layers" * cells.absorbing),
        (OVERLAP, "overlap of FD and FE"),
    ]
    if alone:
        patches, notes, key, domain = [], [], [], plane.flat(cells.region_mm)
    first = plane.flat(cells.first_mm)
    for level, present in enumerate(cut_levels(cells, site, plane)):
        size = step / 2**level
        rows, starts, stops = _runs(present)
        boxes = np.array([[rows, starts], [rows + 1, stops]]).transpose(2, 0, 1)
        patches.append(_rectangles(first + boxes * size, plane, LEVELS[level]))
        notes.append(_diagonals(present, first, size, plane))
        if level or alone:
            notes.append(_ruled(present, first, size, plane))
    entries = [*key, *_levels(cells, site)]
    centre, size = plane.lifted(domain.mean(axis=0)), np.ptp(domain, axis=0)
    drawing = drawings.surface(patches, site, plane)
    room = LINE_PIXELS // 2 * alone  # for the numbers of antennas at its edge
    return Panel(
        "Mesh", drawing, cell, centre, size, "", notes, Key(entries), above=room, below=room
    )


def cut_levels(cells: Cells, site: Site, plane: Plane) -> list[np.ndarray]:
    """For each level, (down, across): the cells in the slice. Empty outside Ω_IN."""
    depth = (plane.position_mm - cells.first_mm[plane.normal]) / cells.step_mm[plane.normal]
    if site.thin is not None:
        depth = 0
    if not -1e-6 <= depth <= cells.present[0].shape[plane.normal] + 1e-6:
        return []
    return [
        plane.cut(
            present, int(np.clip(depth * 2**level + 1e-6, 0, present.shape[plane.normal] - 1))
        )
        for level, present in enumerate(cells.present)
    ]


def solid_mesh(
    cells: Cells, site: Site, plane: Plane, cell: tuple[int, int], width_mm: float
) -> Panel:
    """Each refined level's surface behind the plane, and through it the coarse cells on the cut.

    It shows the refined region and a rim round it, enlarged to `width_mm` on the screen.
    """
    near = _near_refinement(cells)
    region = cells.first_mm + cells.step_mm * np.array([(s.start, s.stop) for s in near]).T
    centre, size_mm = region.mean(axis=0), solid_size(region, plane)
    magnified = width_mm / size_mm.max()
    depth = (plane.position_mm - cells.first_mm[plane.normal]) / cells.step_mm[plane.normal]
    # Whole cells of the coarse mesh stay, so that all levels end in one face.
    kept = int(
        np.clip(np.ceil(depth + 1e-6), near[plane.normal].start + 1, near[plane.normal].stop)
    )
    patches = []
    for level in (*range(1, len(cells.present)), 0):
        present = cells.present[level]
        if level == 0:
            present = np.zeros_like(present)
            present[near] = True
        solid = np.moveaxis(present, plane.normal, 0)[: kept * 2**level]
        solid = np.moveaxis(solid, 0, plane.normal)
        for axis, side in [(plane.normal, 1)] if level == 0 else np.ndindex(3, 2):
            exposed = _exposed(solid, axis, side)
            if level + 1 < len(cells.present) and (axis, side) == (plane.normal, 1):
                split = cells.present[level + 1][::2, ::2, ::2]
                exposed &= ~split[tuple(map(slice, solid.shape))]
            corners = cells.first_mm + _faces(exposed, axis, side) * cells.step_mm / 2**level
            light = float(solids.light(np.eye(3)[axis] * (2 * side - 1), plane))
            colour = LEVELS[level] if level else VEIL
            patch = drawings.quadrilaterals(corners, colour, min(1.2 * light, 1))
            patches.append(replace(patch, vertices=centre + magnified * (patch.vertices - centre)))
    drawing = drawings.surface(patches, site, plane, wired=True)
    notes, key = guides.solid_axes(region, plane, magnified), Key(_levels(cells, site))
    return Panel("Mesh", drawing, cell, centre, magnified * size_mm, notes=notes, legend=key)


def _near_refinement(cells: Cells) -> tuple[slice, ...]:
    """The coarse cells of a box round the refined ones, or else all."""
    shape = cells.present[0].shape
    if len(cells.present) == 1:
        return tuple(slice(0, size) for size in shape)
    (box,) = find_objects(cells.present[1][::2, ::2, ::2].astype(np.uint8))
    return tuple(
        slice(max(part.start - _RIM_CELLS, 0), min(part.stop + _RIM_CELLS, size))
        for part, size in zip(box, shape, strict=True)
    )


def _levels(cells: Cells, site: Site) -> list[tuple[str, str]]:
    step = np.delete(cells.step_mm, [] if site.thin is None else site.thin).mean()
    return [
        (
            LEVELS[level],
            f"FE level {level}, {step / 2**level:.2g} mm: {'+' * bool(level)}{n:,}",
        )
        for level, n in enumerate(cells.nodes)
    ]


def _exposed(solid: np.ndarray, axis: int, side: int) -> np.ndarray:
    """Marks the cells that have no neighbour on one side."""
    exposed = solid.copy()
    own, other = np.moveaxis(exposed, axis, 0), np.moveaxis(solid, axis, 0)
    if side:
        own[:-1] &= ~other[1:]
    else:
        own[1:] &= ~other[:-1]
    return exposed


def _faces(marked: np.ndarray, axis: int, side: int) -> np.ndarray:
    """(cell, 4, axis) in cells. The tetrahedra cut each face from its corner 0 to its corner 2."""
    square = np.insert(np.array([(0, 0), (0, 1), (1, 1), (1, 0)]), axis, side, axis=1)
    return np.argwhere(marked)[:, None] + square


def _rectangles(boxes: np.ndarray, plane: Plane, colour: str) -> Patch:
    return drawings.quadrilaterals(plane.lifted(drawings.corners_of(boxes)), colour)


def _runs(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, start and stop of each unbroken stretch of marks along a row."""
    changes = np.diff(np.pad(marked, ((0, 0), (1, 1))).astype(np.int8), axis=1)
    rows, starts = np.nonzero(changes > 0)
    return rows, starts, np.nonzero(changes < 0)[1]


def _ruled(present: np.ndarray, first: np.ndarray, size: np.ndarray, plane: Plane) -> Lines:
    """The edges of the marked cells, joined into long lines."""
    segments = []
    for turned, marks in enumerate((present, present.T)):
        padded = np.pad(marks, ((1, 1), (0, 0)))
        rows, starts, stops = _runs(padded[1:] | padded[:-1])
        ends = np.array([[rows, starts], [rows, stops]]).transpose(2, 0, 1)
        segments.append(ends[..., ::-1] if turned else ends)
    lines = plane.lifted(first + np.concatenate(segments) * size)
    return Lines(lines, _EDGE, spacing_mm=float(size.min()))


def _diagonals(present: np.ndarray, first: np.ndarray, size: np.ndarray, plane: Plane) -> Lines:
    """Where the tetrahedra, or triangles, divide the faces of the marked cells."""
    rows, columns = np.nonzero(present)
    height = len(present)
    sheared = np.zeros((sum(present.shape), height), bool)
    sheared[columns - rows + height, rows] = True
    offsets, starts, stops = _runs(sheared)
    ends = np.array([[along, along + offsets - height] for along in (starts, stops)])
    lines = plane.lifted(first + ends.transpose(2, 0, 1) * size)
    return Lines(lines, _EDGE, spacing_mm=_DIAGONAL_SHARE * float(size.min()))
