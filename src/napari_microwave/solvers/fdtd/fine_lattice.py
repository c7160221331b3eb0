"""One antenna's design on a Yee lattice of its own, which is fine where the design is.

The lattice lies in the design's frame. Its planes follow the design's faces, crowd where metal is
narrow or close to other metal, and draw apart away from it. Lengths are in mm. An array over edges
is (axis, x, y, z), and the edge of a node leaves it upwards along that axis.
"""

from itertools import permutations

import numpy as np
from scipy.spatial import KDTree

from napari_microwave.model.scanner import Design
from napari_microwave.model.shapes import CORNERS, Cylinder, counted, dot, norm, unit
from napari_microwave.schema import require

_CELLS_A_WAVE = 20  # of the shortest, or of the design's size if that is less
_CELLS_A_GAP = 3  # across a strip or a slot
_FINEST = 1 / 10  # of the longest step: anything thinner has no thickness
_GRADING = 0.35  # by this share a cell may be longer than its neighbour
_FAR = 40  # steps from the design to the lattice's walls
_MOST_CELLS = 3e6  # a few minutes and 2 GB
# The field is singular at the rim of a sheet, so on a lattice the sheet acts wider. It is drawn
# narrower by this share of a cell. Theory asks for 0.35, but openEMS and FEKO agreed better with
# this on three antennas.
_WIDER = 0.1


class FineLattice:
    """A design on a graded lattice, for waves that are at least `wavelength_mm` long.

    - `lines_mm` has the places of the planes along each axis.
    - `lengths_mm` (edge) is each edge's length, and `areas_mm2` (edge) the area of its cell across
      it. `widths_mm` (edge) is the mean length of that edge and the one before it.
    - `is_metal` (edge) marks the metal, and `port` (edge) is each edge's signed share of the port.
    - `shares` (dielectric, edge) tells how much of each cell each of `design.dielectrics` fills.
    """

    def __init__(self, design: Design, wavelength_mm: float) -> None:
        self.design, drawn, box = design, design.drawn, design.bounds_mm
        rims = Rims(design, min(wavelength_mm, np.ptp(box, axis=0).max()) / _CELLS_A_WAVE)
        self.lines_mm = [rims.lines(axis) for axis in range(3)]
        self.shape = tuple(map(len, self.lines_mm))
        require(
            np.prod(self.shape) <= _MOST_CELLS,
            f"it needs {np.prod(self.shape):,} cells of its own, and the limit is "
            f"{_MOST_CELLS:,.0f}. Leave out small details, or use a lower band.",
        )
        steps = [np.diff(lines, append=lines[-1] + 1) for lines in self.lines_mm]
        nodes, lengths = (np.array(np.meshgrid(*x, indexing="ij")) for x in (self.lines_mm, steps))
        self.lengths_mm, self.nodes_mm = lengths, np.moveaxis(nodes, 0, -1)
        self.widths_mm = (lengths + [np.roll(x, 1, axis) for axis, x in enumerate(lengths)]) / 2
        self.areas_mm2 = self.widths_mm.prod(axis=0) / self.widths_mm

        # Only the cells at the design are asked what they hold.
        reach = np.transpose([*map(np.searchsorted, self.lines_mm, box.T)]) + [[-2], [2]]
        near = tuple(map(slice, *reach))
        corners, cells = self.nodes_mm[near], np.moveaxis(lengths, 0, -1)[near]
        centres, is_face = corners + cells / 2, np.zeros((3, *self.shape), bool)
        for axis, way in enumerate(np.eye(3)):
            # A face is metal if any lies between the centres of its two cells.
            found = (
                drawn.free_shares(centres - way * self.widths_mm[axis][*near, None], centres) < 1
            )
            found[found] = ~rims.trim((centres - way * cells / 2)[found])
            is_face[axis][near] = found
        self.is_metal = np.zeros_like(is_face)
        for normal, along, across in permutations(range(3)):
            self.is_metal[along] |= is_face[normal] | np.roll(is_face[normal], 1, across)
        for solid in design.solids:  # a thin probe could pass between the centres
            if solid.material.is_metal and isinstance(solid.shape, Cylinder) and not solid.holes:
                self.is_metal |= self._path(solid.shape.ends_mm) != 0

        ends = [edges | np.roll(edges, 1, axis) for axis, edges in enumerate(self.is_metal)]
        on_metal = self.nodes_mm[np.any(ends, axis=0)]
        self.port = self._path(on_metal[KDTree(on_metal).query(design.port_mm)[1]]) * ~self.is_metal
        require(self.port.any(), "its port is too short for its size. Widen the gap.")
        self.port /= abs(self.port).sum()

        solids = drawn.solid_at(corners + cells * (CORNERS[:, None, None, None] + 0.5) / 2)
        self.shares = np.zeros((len(design.dielectrics), 3, *self.shape))
        for shares, material in zip(self.shares, design.dielectrics, strict=True):
            is_own = np.array([solid.material == material for solid in design.solids] + [False])
            shares[:, *near] = is_own[solids].mean(axis=0) * cells.prod(axis=-1)
            for along, across in permutations(range(3), 2):
                shares[along] = (shares[along] + np.roll(shares[along], 1, across)) / 2
        self.shares *= ~self.is_metal / (lengths * self.areas_mm2)

    def segments_mm(self, is_chosen: np.ndarray) -> np.ndarray:
        """(n, start | end, 3): the ends of the edges that are marked."""
        axes, *nodes = np.nonzero(is_chosen)
        starts, spans = self.nodes_mm[*nodes], np.eye(3)[axes] * self.lengths_mm[is_chosen, None]
        return np.stack([starts, starts + spans], axis=1)

    def _path(self, ends_mm: np.ndarray) -> np.ndarray:
        """(edge): the signed length of each on the staircase that follows a line (2, 3)."""
        node, moves, path = [], [], np.zeros((3, *self.shape))
        for axis, (lines, (start, end)) in enumerate(zip(self.lines_mm, ends_mm.T, strict=True)):
            middles = (lines[1:] + lines[:-1]) / 2
            first, last = middles.searchsorted([start, end]).tolist()
            passed = middles[min(first, last) : max(first, last)]
            moves += [((at - start) / (end - start), axis, last < first) for at in passed]
            node.append(first)
        for _, axis, falls in sorted(moves):
            node[axis] -= falls
            path[axis, *node] = -1 if falls else 1
            node[axis] += not falls
        return path * self.lengths_mm


class Rims:
    """Points along a design's sharp edges, and the size of cell that each asks for.

    `step` is the longest that any may be. `narrowest_mm` is the least width of a strip or a slot in
    a sheet, where that is under 1.5 steps.
    """

    def __init__(self, design: Design, step: float) -> None:
        self._design, self._step, finest = design, step, _FINEST * step
        starts, spans = design.edges_mm[:, 0], np.diff(design.edges_mm, axis=1)[:, 0]
        counts = np.ceil(norm(spans) / finest / 2 - 0.2).astype(int)
        edge, rank = counted(counts)
        self._points = points = starts[edge] + spans[edge] * ((rank + 0.5) / counts[edge])[:, None]
        self._tangents, on_metal = unit(spans[edge]), design.drawn.is_metal_at(points)
        # Where the faces of metal and of a dielectric nearly agree, the metal gets the plane.
        self._weights = norm(spans[edge]) / counts[edge] * np.where(on_metal, 1, 0.01)

        # A rim is *free* if, of the ways across it, metal lies along just one.
        ways = unit(np.cross(self._tangents[:, None], np.vstack([np.eye(3), -np.eye(3)])))
        ways *= design.drawn.is_metal_at(points[:, None] + finest * ways)[..., None]
        inwards = unit(ways.sum(axis=1))
        is_aside = (dot(ways, inwards[:, None]) < 0.99 * norm(ways)).any(axis=1)
        self._is_free = is_free = on_metal & inwards.any(axis=1) & ~is_aside

        pairs = KDTree(points).query_pairs(_CELLS_A_GAP * step / 2, output_type="ndarray").T
        pairs = pairs[:, on_metal[pairs].all(axis=0) & np.equal(*is_free[pairs])]
        offsets = points[pairs[1]] - points[pairs[0]]
        gaps = norm(offsets)
        are_facing = (abs(dot(offsets, self._tangents[pairs])) < 0.4 * gaps).all(axis=0)
        are_facing &= gaps > finest
        self.narrowest_mm = gaps.min(where=are_facing & is_free[pairs[0]], initial=np.inf)
        sizes = np.where(on_metal, min(step, design.thinnest_mm) / 2, step)
        for ends in pairs[:, are_facing]:
            np.minimum.at(sizes, ends, gaps[are_facing] / _CELLS_A_GAP)
        self._sizes = sizes.clip(finest)
        self._insets = _WIDER * (self._sizes * is_free)[:, None] * inwards

    def trim(self, points_mm: np.ndarray) -> np.ndarray:
        """(n,): whether each of the points (n, 3) lies in what is taken off a free rim."""
        distances, nearest = KDTree(self._points[self._is_free]).query(points_mm)
        return distances < np.append(norm(self._insets[self._is_free]), 0)[nearest]

    def lines(self, axis: int) -> np.ndarray:
        """The planes across one axis. They hold the design's faces, the longest first."""
        step, at, (low, high) = self._step, self._points[:, axis], self._design.bounds_mm[:, axis]
        places = np.arange(low - _FAR * step, high + _FAR * step, spacing := _FINEST * step / 4)
        wanted = step + _GRADING * abs(places - places.clip(low, high))
        sines = np.sqrt((1 - self._tangents[:, axis] ** 2).clip(1e-6))
        np.minimum.at(wanted, places.searchsorted(at), self._sizes / sines)
        rise = _GRADING * spacing * np.arange(len(places))
        for _ in range(2):  # upwards, and then downwards
            wanted = (np.minimum.accumulate(wanted - rise) + rise)[::-1]
        cells = np.cumsum(spacing / wanted)  # how many lie before each place

        is_flat = sines > 0.9998
        faces, face = np.unique_inverse((at + self._insets[:, axis])[is_flat].round(4))
        faces = faces[np.argsort(-np.bincount(face, self._weights[is_flat]))]
        marks = cells[[0, -1]]
        for mark in np.interp(
            np.append(faces, self._design.port_mm[:, axis].mean()), places, cells
        ):
            if abs(marks - mark).min() > 0.6:
                marks = np.sort(np.append(marks, mark))
        counts = np.ceil(np.diff(marks, prepend=marks[0]) - 0.3).cumsum()
        return np.interp(np.interp(np.arange(counts[-1] + 1), counts, marks), cells, places)
