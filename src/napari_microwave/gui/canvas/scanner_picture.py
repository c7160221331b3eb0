"""The scanner round a set-up: outlines in a slice, glass with edges in 3D, and wires in both."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.measure import find_contours

from napari_microwave.gui.canvas import drawings, guides, solids
from napari_microwave.gui.canvas.drawings import GUIDE, MEASURED, SCANNER, SCANNER_GLASS, chain
from napari_microwave.gui.canvas.notes import Lines, Note
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.sites import Site
from napari_microwave.model.materials import AIR
from napari_microwave.model.scanner import Scanner, Solid

_BEYOND_MM = 8.0  # of what has no end is shown
_SAMPLES, _HATCH = 280, 7  # across a slice, and between the strokes that fill metal
_FINEST_MM = 2.0  # of the triangles round a hole
_SMALL_SHARE = 0.6  # of the scanner's size
_CREASE = np.cos(np.radians(35))  # faces that meet more sharply have an edge drawn


def with_scanner(site: Site) -> np.ndarray:
    """(lower | upper, axis): the site's domain, grown to hold its scanner if it has one."""
    if site.scene.scanner is None:
        return site.domain_mm
    corners = np.array(list(product(*_shown_mm(site.scene.scanner).T)))
    points = np.r_[site.domain_mm, _to_viewer(site, corners)]
    return np.array([points.min(axis=0), points.max(axis=0)])


def marks(
    site: Site, plane: Plane, ports_off: Collection[int]
) -> tuple[list[Note], list[tuple[str, str]]]:
    """The lines, and a colour and a name for each kind of solid."""
    if (scanner := site.scene.scanner) is None:
        return [], []
    kinds = {solid: _kind(scanner, solid) for solid in scanner.solids if solid.material != AIR}
    notes: list[Note] = []
    if plane.solid:
        for solid, kind in kinds.items():
            notes.append(Lines(_to_viewer(site, _faces(scanner, solid)[1]), f"{SCANNER[kind]}b0"))
    else:
        notes += _outlines(scanner, kinds, site, plane)
    notes += wires(site, plane, ports_off)
    others = {solid.material.name for solid, kind in kinds.items() if kind == "other"}
    names = {"other": others.pop() if len(others) == 1 else "other solids"}
    return notes, [(SCANNER[kind], names.get(kind, kind)) for kind in dict.fromkeys(kinds.values())]


def within(notes: list[Note], plane: Plane, box: np.ndarray) -> list[Note]:
    """The `marks` of a slice, thin and cut to a box, without the wires that lie far from it."""
    lower, upper = plane.flat(box)
    kept: list[Note] = []
    for note in (note for note in notes if isinstance(note, Lines) and note.width > 1):
        flat = plane.flat(note.segments)
        inside = ((lower <= flat) & (flat <= upper)).all(axis=2).any(axis=1)
        kept.append(Lines(plane.lifted(flat[inside].clip(lower, upper)), note.colour, 1))
    return kept


def wires(site: Site, plane: Plane, ports_off: Collection[int]) -> list[Note]:
    if (scanner := site.scene.scanner) is None:
        return []
    notes: list[Note] = []
    reach = guides.NEAR_SHARE * np.ptp(with_scanner(site), axis=0).max()
    for wire in scanner.antennas:
        points = _to_viewer(site, wire.points_mm)
        colour, width = GUIDE if wire.port in ports_off else MEASURED, 2
        if not plane.solid:
            depths = points[:, plane.normal] - plane.position_mm
            if max(depths.min(), -depths.max()) > reach:
                colour, width = f"{colour}50", 1
            points = plane.lifted(plane.flat(points))
        notes.append(Lines(chain(points), colour, width))
    return notes


def glass(site: Site, plane: Plane) -> drawings.Drawing:
    scanner, patches = site.scene.scanner, []
    assert scanner is not None
    across = np.ptp(scanner.bounds_mm, axis=0).max()
    for solid in (solid for solid in scanner.solids if solid.material != AIR):
        triangles = _to_viewer(site, _faces(scanner, solid)[0])
        normals, faces = _normals(triangles), np.arange(3 * len(triangles)).reshape(-1, 3)
        light = np.maximum(solids.light(normals, plane), solids.light(-normals, plane)).repeat(3)
        # A small part would be lost in the faint glass of a wall.
        size = np.ptp(solid.shape.bounds_mm, axis=0).max()
        colour = SCANNER_GLASS[_kind(scanner, solid)][int(size < _SMALL_SHARE * across)]
        patches.append(drawings.Patch(triangles.reshape(-1, 3), faces, colour, light))
    drawing = drawings.surface(patches, site, plane)
    # With depth, the near walls would hide all that is drawn after them.
    return replace(drawing, follows=drawing.follows | {"blending": "translucent_no_depth"})


def _kind(scanner: Scanner, solid: Solid) -> str:
    if solid.is_patient or solid.material.is_metal:
        return "patient" if solid.is_patient else "metal"
    return "liquid" if solid.material == scanner.liquid else "other"


def _shown_mm(scanner: Scanner) -> np.ndarray:
    return scanner.bounds_mm + [[-_BEYOND_MM], [_BEYOND_MM]]


def _to_viewer(site: Site, points_mm: np.ndarray) -> np.ndarray:
    return site.placement.points(site.scene.from_world(points_mm))


def _outlines(scanner: Scanner, kinds: dict[Solid, str], site: Site, plane: Plane) -> list[Note]:
    """Of what is left of each material once later solids and holes have replaced it."""
    lower, upper = plane.flat(with_scanner(site))
    step = (upper - lower) / (_SAMPLES - 1)
    indices = np.indices((_SAMPLES, _SAMPLES)).reshape(2, -1).T
    in_scene = (plane.lifted(lower + indices * step) - site.origin_mm)[:, list(site.placement.axes)]
    points = site.scene.to_world(in_scene)
    found, notes = scanner.material_at(points), list[Note]()

    def draw(segments: np.ndarray, colour: str, width: float) -> None:
        notes.append(Lines(plane.lifted(lower + segments * step), colour, width))

    for material, kind in dict.fromkeys((solid.material, kind) for solid, kind in kinds.items()):
        own = [s for s in kinds if (s.material, kinds[s]) == (material, kind)]
        mask = found == scanner.materials.index(material)
        mask[mask] = np.any([solid.contains(points[mask]) for solid in own], axis=0)
        fields = [gaussian_filter(mask.reshape(_SAMPLES, -1).astype(float), 0.8)]
        # A sheet, or a wall thinner than a step, could lie between the samples.
        for solid in (s for s in own if np.ptp(s.shape.bounds_mm, axis=0).min() < 3 * step.max()):
            fields.append(solid.contains(points, step.max() / 2).reshape(_SAMPLES, -1) * 1.0)
        lines = [chain(line) for field in fields for line in find_contours(field, 0.5)]
        draw(
            np.concatenate([np.empty((0, 2, 2)), *lines]),
            SCANNER[kind],
            4 if material.is_metal else 1.5,
        )
        if material.is_metal:
            strokes = indices[mask & (indices.sum(axis=1) % _HATCH == 0)]
            draw(strokes[:, None] + [[-0.5, 0.5], [0.5, -0.5]], f"{SCANNER[kind]}60", 1)
    return notes


@lru_cache(maxsize=64)
def _faces(scanner: Scanner, solid: Solid) -> tuple[np.ndarray, np.ndarray]:
    """Triangles (n, 3, axis) and sharp edges (m, 2, axis), in the scanner's frame."""
    shown = _shown_mm(scanner)
    within = solid.shape.bounds_mm.clip(*shown)
    parts, edges = [], []
    for shape in (solid.shape, *solid.holes):
        vertices, faces = shape.triangles(within)
        parts.append(vertices[faces])
        edges.append(_creases(vertices, faces))
    triangles, done = np.concatenate(parts), []
    while solid.holes and len(triangles):
        centres = triangles.mean(axis=1)
        reach = np.linalg.norm(triangles - centres[:, None], axis=2).max(axis=1)
        near = np.any([hole.contains(centres, reach.max()) for hole in solid.holes], axis=0)
        near &= (reach > _FINEST_MM) & _normals(triangles).any(axis=1)
        done.append(triangles[~near & solid.contains(centres, _FINEST_MM / 4)])
        triangles = _halved(triangles[near])
    return np.concatenate([triangles, *done]), np.concatenate(edges)


def _halved(triangles: np.ndarray) -> np.ndarray:
    """Each is cut in two at the middle of its longest side."""
    first = np.linalg.norm(triangles - np.roll(triangles, -1, axis=1), axis=2).argmax(axis=1)
    a, b, c = (triangles[np.arange(len(first)), (first + turn) % 3] for turn in range(3))
    return np.r_[np.stack([a, (a + b) / 2, c], axis=1), np.stack([(a + b) / 2, b, c], axis=1)]


def _normals(triangles: np.ndarray) -> np.ndarray:
    """Of unit length, or zero for a triangle of no area."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    return normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-12)


def _creases(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(m, 2, axis). Every edge of a closed surface has two faces, which sorting brings together."""
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=-1).reshape(-1, 2))
    one, other = np.lexsort(edges.T).reshape(-1, 2).T
    normals = _normals(vertices[faces]).repeat(3, axis=0)
    sharp = np.abs((normals[one] * normals[other]).sum(axis=1)) < _CREASE
    return vertices[edges[one[sharp]]]
