"""The scanner round a scene: outlines in a slice, glass with edges in 3D, and antennas in both."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_microwave.gui.geometry import (
    Box,
    Points,
    Viewpoint,
    bounds,
    longest_side,
    sides,
)
from napari_microwave.gui.pictures.marks import GUIDE, MEASURED, NEAR_SHARE, Lines, chain, isolines
from napari_microwave.gui.pictures.panels import CLEAR, FAINT, SCANNER, Drawing, Patch, lit, surface
from napari_microwave.model.materials import AIR
from napari_microwave.model.scanner import Design, Placement, Scanner, Solid, Wire
from napari_microwave.model.shapes import norm, normals_of, sharp_edges, unit

_BEYOND_MM = np.array([[-8], [8]])  # so much is shown of what has no end
_SAMPLES, _HATCH = 280, 7  # across a slice, and between the strokes that fill metal
_FINEST_MM = 2.0  # of the triangles round a hole
_SMALL_SHARE = 0.6  # of the scanner's size: a smaller part would be lost in a wall's faint glass
_CREASE = np.cos(np.radians(35))  # faces that meet more sharply have an edge drawn


class DrawnScanner:
    """A scene's scanner as it is seen. If the scene has none, nothing is drawn.

    `box_mm` holds the scene's domain and the scanner. `entries` names each kind of solid.
    """

    def __init__(self, view: Viewpoint, ports_off: Collection[int]) -> None:
        self._view, self._off, self.box_mm = view, ports_off, view.domain_mm
        self._scanner: Any = view.scene.scanner
        self._kinds: dict[Solid, str] = {}
        self._boards: list[Placement] = self._scanner.placements if self._scanner else []
        if scanner := self._scanner:
            corners = np.array(list(product(*(scanner.bounds_mm + _BEYOND_MM).T)))
            self.box_mm = bounds(self.box_mm, view.from_world(corners))
            self._kinds = {s: _kind(scanner, s) for s in scanner.solids if s.material != AIR}
        others = {solid.material.name for solid, kind in self._kinds.items() if kind == "other"}
        names = {"other": others.pop() if len(others) == 1 else "other solids"}
        self.entries = [(SCANNER[k], names.get(k, k)) for k in dict.fromkeys(self._kinds.values())]
        self.entries += [(SCANNER["board"], "boards")] * bool(self._boards)

    def lines(self) -> Iterator[Lines]:
        """The solids' outlines or edges, and then the antennas."""
        if self._view.solid:
            for solid, kind in self._kinds.items():
                creases = self._view.from_world(_triangulated(self._scanner, solid)[1])
                yield Lines(creases, f"{SCANNER[kind]}b0")
        elif self._kinds:
            yield from self._outlines()
        yield from self.antennas()

    def antennas(self) -> Iterator[Lines]:
        """Wires and the edges of designs. Far from the slice, a wire is faint, a design hidden."""
        view, reach = self._view, NEAR_SHARE * longest_side(self.box_mm)
        for antenna in self._scanner.antennas if self._scanner else ():
            depths = view.from_world(antenna.body_mm)[:, view.normal] - view.position_mm
            far = not view.solid and bool(max(depths.min(), -depths.max()) > reach)
            live = GUIDE if antenna.port in self._off else MEASURED
            if isinstance(antenna, Wire):
                yield Lines(chain(view.from_world(antenna.points_mm)), live + "50" * far, 2 - far)
            elif not far:
                for solid in antenna.design.solids:
                    creases = antenna.to_scanner(_triangulated(antenna.design, solid)[1])
                    colour = live if solid.material.is_metal else SCANNER["board"]
                    yield Lines(view.from_world(creases), colour, 1.2)

    def glass(self) -> Drawing:
        """The solids in 3D. With depth, the near walls would hide all that is drawn after them."""
        view, parts, patches = self._view, [], []
        for solid, kind in self._kinds.items():
            share = longest_side(solid.shape.bounds_mm) / longest_side(self._scanner.bounds_mm)
            colour = SCANNER[kind] + (CLEAR if share < _SMALL_SHARE else FAINT)
            parts.append((_triangulated(self._scanner, solid)[0], colour))
        for placed in self._boards:
            for solid in placed.design.solids:
                colour = (
                    SCANNER["metal"] + CLEAR
                    if solid.material.is_metal
                    else SCANNER["board"] + FAINT
                )
                parts.append((placed.to_scanner(_triangulated(placed.design, solid)[0]), colour))
        for in_scanner, colour in parts:
            triangles = view.from_world(in_scanner)
            normals = unit(normals_of(triangles))
            faces = np.arange(3 * len(triangles)).reshape(-1, 3)
            light = np.maximum(lit(normals, view), lit(-normals, view)).repeat(3)
            patches.append(Patch(triangles.reshape(-1, 3), faces, colour, light))
        return surface(patches, view) | {"blending": "translucent_no_depth"}

    def _outlines(self) -> Iterator[Lines]:
        """Of what is left of each material once later solids and holes have replaced it."""
        view, scanner, alike = self._view, self._scanner, defaultdict(list)
        lower, upper = view.flat(self.box_mm)
        step = (upper - lower) / (_SAMPLES - 1)
        indices = np.indices((_SAMPLES, _SAMPLES)).reshape(2, -1).T
        points = view.to_world(view.lifted(lower + indices * step))
        found = scanner.material_at(points)
        for solid, kind in self._kinds.items():
            alike[solid.material, kind].append(solid)
        for (material, kind), own in alike.items():
            mask = found == scanner.materials.index(material)
            mask[mask] = np.any([solid.contains(points[mask]) for solid in own], axis=0)
            fields = [gaussian_filter(1.0 * mask.reshape(_SAMPLES, -1), 0.8)]
            # A sheet, or a wall thinner than a step, could lie between the samples.
            for solid in own:
                if sides(solid.shape.bounds_mm).min() < 3 * step.max():
                    fields.append(solid.contains(points, step.max() / 2).reshape(_SAMPLES, -1))
            segments = np.concatenate([isolines(field, 0.5) for field in fields])
            yield Lines(lower + segments * step, SCANNER[kind], 4 if material.is_metal else 1.5)
            if material.is_metal:
                hatched = mask & (indices.sum(axis=1) % _HATCH == 0)
                strokes = indices[hatched, None] + [[-0.5, 0.5], [0.5, -0.5]]
                yield Lines(lower + strokes * step, f"{SCANNER[kind]}60")


def within(lines: Iterable[Lines], view: Viewpoint, box: Box) -> Iterator[Lines]:
    """A scanner's `lines` in a slice, thin and cut to a box, without the faint ones."""
    lower, upper = view.flat(box)
    for segments, colour, width, _ in lines:
        flat = view.flat(view.lifted(segments))
        inside = ((lower <= flat) & (flat <= upper)).all(axis=2).any(axis=1)
        if width > 1:
            yield Lines(flat[inside].clip(lower, upper), colour)


def _kind(scanner: Scanner, solid: Solid) -> str:
    """A key of `SCANNER`."""
    if solid.is_patient or solid.material.is_metal:
        return "patient" if solid.is_patient else "metal"
    return "liquid" if solid.material == scanner.liquid else "other"


@lru_cache(maxsize=64)
def _triangulated(owner: Scanner | Design, solid: Solid) -> tuple[np.ndarray, np.ndarray]:
    """A solid's triangles (n, 3, axis) and sharp edges (m, 2, axis), in its owner's frame.

    Triangles near a hole are halved until they are small, and those within it are dropped.
    """
    shown = solid.shape.bounds_mm.clip(*owner.bounds_mm + _BEYOND_MM)
    meshes = [shape.triangles(shown) for shape in (solid.shape, *solid.holes)]
    triangles, done = np.concatenate([vertices[faces] for vertices, faces in meshes]), []
    while solid.holes and len(triangles):
        centres = triangles.mean(axis=1)
        reach = norm(triangles - centres[:, None]).max(axis=1)
        near = np.any([hole.contains(centres, reach.max()) for hole in solid.holes], axis=0)
        near &= (reach > _FINEST_MM) & normals_of(triangles).any(axis=1)
        done.append(triangles[~near & solid.contains(centres, _FINEST_MM / 4)])
        triangles = _halved(triangles[near])
    creases = [sharp_edges(*mesh, _CREASE) for mesh in meshes]
    return np.concatenate([triangles, *done]), np.concatenate(creases)


def _halved(triangles: Points) -> Points:
    """Each is cut in two at the middle of its longest side."""
    first = norm(triangles - np.roll(triangles, -1, axis=1)).argmax(axis=1)
    a, b, c = (triangles[range(len(first)), (first + turn) % 3] for turn in range(3))
    return np.hstack([[a, (a + b) / 2, c], [(a + b) / 2, b, c]]).swapaxes(0, 1)
