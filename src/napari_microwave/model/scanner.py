"""A scanner as it is built: materials, solids and wire antennas, in its own frame and in mm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import cosdg, sindg

from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.shapes import ROUNDING_MM, Box, ByValue, Shape, in_boxes, parts_between

_HAIR_MM = 1e3 * ROUNDING_MM  # far enough from a surface to be on one side of it
_SKIN_MM = 5e-4  # what rounding leaves between two faces that were drawn as one is thinner
AROUND = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0)
AROUND /= np.linalg.norm(AROUND, axis=1, keepdims=True)  # (26, 3): unit vectors
CONTACT_MM = 1.0  # of a wire's end may lie in the metal that it touches
_FAINT_ECHO = 0.02  # of the wave across the array: about the error of the grid itself
_ECHO_HZ = 0.5e9  # a low frequency, whose echoes are damped least
_RIM_ECHO = 0.1  # of a rim, over that of a wall at the same distance


@dataclass(frozen=True)
class Solid:
    material: Material
    shape: Shape
    holes: tuple[Shape, ...] = ()  # cut out of this solid alone
    is_patient: bool = False  # absent from the empty scan, and known only roughly
    name: str = ""

    @property
    def is_sheet(self) -> bool:
        """Whether it has no thickness."""
        return bool(np.ptp(self.shape.bounds_mm, axis=0).min() < _SKIN_MM)

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        """(n,) booleans for points (n, 3). A positive margin grows it, also into its holes."""
        inside = self.shape.contains(points_mm, margin_mm)
        if not (self.holes and inside.any()):
            return inside
        if margin_mm < 0:
            return inside & ~self._in_hole(points_mm, -margin_mm)
        # Shrinking a hole would close one that is flush with a face, or cut in a sheet. So a point
        # near a hole's surface counts only if some of the solid is left within the margin.
        reach = max(margin_mm, _HAIR_MM)
        inside[inside] = ~self._in_hole(points_mm[inside], -reach)
        doubtful = np.flatnonzero(inside)[self._in_hole(points_mm[inside], reach)]
        inside[doubtful] = False
        for step in (0.0, *(reach * AROUND)):
            if not len(doubtful):
                break
            probes = (points_mm[doubtful] + step).clip(*self.shape.bounds_mm)
            found = self.shape.contains(probes) & ~self._in_hole(probes, 0.0)
            inside[doubtful[found]], doubtful = True, doubtful[~found]
        return inside

    def _in_hole(self, points_mm: np.ndarray, margin_mm: float) -> np.ndarray:
        inside = np.zeros(len(points_mm), bool)
        for number, near in in_boxes(points_mm, self._hole_bounds_mm, max(margin_mm, 0.0)):
            inside[near] |= self.holes[number].contains(points_mm[near], margin_mm)
        return inside

    @cached_property
    def _hole_bounds_mm(self) -> np.ndarray:
        return np.array([hole.bounds_mm for hole in self.holes])

    def shifted(self, offset_mm: np.ndarray) -> "Solid":
        holes = tuple(hole.shifted(offset_mm) for hole in self.holes)
        return replace(self, shape=self.shape.shifted(offset_mm), holes=holes)


@dataclass(frozen=True, eq=False)
class Wire(ByValue):
    """A thin wire antenna, whose port lies across a gap in it."""

    port: int  # from 1
    points_mm: np.ndarray  # (k, 3): joined by straight segments
    radius_mm: float
    feed_mm: np.ndarray  # (3,): the middle of the gap
    gap_mm: float
    impedance_ohm: float = 50.0

    @property
    def direction(self) -> np.ndarray:
        """(3,): the unit vector along the wire at its feed, towards its last point."""
        along = np.diff(self.points_mm, axis=0)[self.distances_mm(self.feed_mm).argmin()]
        return along / np.linalg.norm(along)

    @property
    def pieces_mm(self) -> np.ndarray:
        """(segment,): the length of each."""
        return np.linalg.norm(np.diff(self.points_mm, axis=0), axis=1)

    def at(self, lengths_mm: np.ndarray) -> np.ndarray:
        """(n, 3): the points so far (n,) along it."""
        bends = np.append(0, self.pieces_mm.cumsum())
        return np.transpose([np.interp(lengths_mm, bends, along) for along in self.points_mm.T])

    def distances_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """(..., segment): from points (..., 3) to the axis of each segment."""
        along = np.diff(self.points_mm, axis=0)
        offsets = points_mm[..., None, :] - self.points_mm[:-1]
        share = ((offsets * along).sum(axis=-1) / (along**2).sum(axis=-1)).clip(0, 1)
        return np.linalg.norm(offsets - share[..., None] * along, axis=-1)

    def shifted(self, offset_mm: np.ndarray) -> "Wire":
        return replace(self, points_mm=self.points_mm + offset_mm, feed_mm=self.feed_mm + offset_mm)


@dataclass(frozen=True)
class Position:
    """One of several in which a scan is taken. Turns are about the z axis, from +x towards +y."""

    file: str  # the name of its part of the scan
    raised_mm: float = 0.0  # the antennas
    turned_deg: float = 0.0  # the antennas
    turntable_deg: float = 0.0  # the object


def turn(degrees: float) -> np.ndarray:
    """The matrix (3, 3) of a turn about the z axis. It is exact for right angles."""
    cos, sin = cosdg(degrees), sindg(degrees)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Scanner:
    """A later solid replaces an earlier one, but metal keeps its surface. All else is air."""

    liquid: Material  # what the object displaces
    solids: tuple[Solid, ...]
    antennas: tuple[Wire, ...]  # in the order of their ports
    positions: tuple[Position, ...] = ()  # none where the scan is taken as it is drawn

    @cached_property
    def in_positions(self) -> list[tuple["Scanner", np.ndarray]]:
        """For each: the scanner as it then stands, and the turn (3, 3) from the object's frame."""
        found = []
        for position in self.positions:
            by = turn(position.turned_deg).T
            wires = (
                replace(w, points_mm=w.points_mm @ by, feed_mm=w.feed_mm @ by)
                for w in self.antennas
            )
            turned = Scanner(self.liquid, self.solids, tuple(wires))
            raised = np.tile([0, 0, position.raised_mm], (len(self.antennas), 1))
            found.append((turned.with_wires_moved(raised), turn(position.turntable_deg)))
        return found or [(replace(self), np.eye(3))]

    @property
    def patient(self) -> list[Solid]:
        return [solid for solid in self.solids if solid.is_patient]

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """Air, metal, the liquid, and then the others, each once."""
        return tuple(dict.fromkeys([AIR, METAL, self.liquid, *(s.material for s in self.solids)]))

    @cached_property
    def shapes(self) -> list[Shape]:
        """Those of the solids, and then their holes."""
        return [s.shape for s in self.solids] + [hole for s in self.solids for hole in s.holes]

    @cached_property
    def shape_bounds_mm(self) -> np.ndarray:
        """(shape, lower | upper, axis). A hole ends where its solid does."""
        own = [solid.shape.bounds_mm for solid in self.solids]
        holes = [h.bounds_mm.clip(*s.shape.bounds_mm) for s in self.solids for h in s.holes]
        return np.reshape(own + holes, (-1, 2, 3))

    def material_at(self, points_mm: np.ndarray) -> np.ndarray:
        """(n,) indices into `materials`, for points (n, 3). Wires are left out."""
        return self._material_of_solid[self.solid_at(points_mm)]

    def is_metal_at(self, points_mm: np.ndarray) -> np.ndarray:
        return self._is_metal[self.solid_at(points_mm)]

    def solid_at(self, points_mm: np.ndarray) -> np.ndarray:
        """(n,) indices into `solids` of what shows at points (n, 3), or −1 in the air."""
        found, on_rim = self._painted(points_mm)
        rim = np.flatnonzero(on_rim)
        for step in _HAIR_MM * AROUND[AROUND.all(axis=1)] if len(rim) else ():
            beside = self._painted(points_mm[rim] + step)[0]
            found[rim] = np.where(self._is_metal[beside], beside, found[rim])
        return found

    def open_stretches(
        self, starts_mm: np.ndarray, ends_mm: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parts of straight lines (n, 3) that are free of metal, however thin that is.

        Returns the line of each (stretch,), and where along it the stretch begins and ends
        (stretch, 2), from 0 to 1. They are sorted by line and place.
        """
        spans, count = ends_mm - starts_mm, len(starts_mm)
        if not count:
            return np.zeros(0, int), np.zeros((0, 2))
        found, reach = [], np.abs(spans).max() / 2
        for number, near in in_boxes(starts_mm + spans / 2, self.shape_bounds_mm, reach):
            lines, shares = self.shapes[number].crossings(starts_mm[near], ends_mm[near])
            found.append((near[lines], shares))
        lines, parts = parts_between(count, *found)
        solids = self.solid_at(starts_mm[lines] + parts.mean(axis=1)[:, None] * spans[lines])
        is_metal = self._is_metal[solids]
        is_sheet = np.array([solid.is_sheet for solid in self.solids] + [False])[solids]

        def runs(is_metal: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Of neighbours that are alike: the first part, the ends, and each part's thinness."""
            begins = np.diff(2 * lines + is_metal, prepend=-1) != 0
            last = np.roll(begins, -1)
            ends = np.column_stack([parts[begins, 0], parts[last, 1]])
            share = ends[:, 1] - ends[:, 0]
            is_thin = (share < 1) & (share * lengths_mm[lines[begins]] < _SKIN_MM)
            return np.flatnonzero(begins), ends, is_thin[begins.cumsum() - 1]

        lengths_mm = np.linalg.norm(spans, axis=1)
        is_metal &= is_sheet | ~runs(is_metal)[2]  # rounding leaves no skin,
        first, ends, is_thin = runs(is_metal)
        is_open = ~(is_metal | is_thin)[first]  # and no seam
        return lines[first[is_open]], ends[is_open]

    def free_shares(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> np.ndarray:
        """(n,): the share of each straight line (n, 3) that lies before any metal on it."""
        lines, stretches = self.open_stretches(starts_mm, ends_mm)
        shares, is_first = np.zeros(len(starts_mm)), stretches[:, 0] == 0
        shares[lines[is_first]] = stretches[is_first, 1]
        return shares

    @cached_property
    def _material_of_solid(self) -> np.ndarray:
        """(solid + 1,): indices into `materials`. The last stands for the air."""
        index = {material: number for number, material in enumerate(self.materials)}
        return np.array([*(index[solid.material] for solid in self.solids), index[AIR]], np.int16)

    @cached_property
    def _is_metal(self) -> np.ndarray:
        return self._material_of_solid == self.materials.index(METAL)

    def _painted(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last solid at each point, and where only a solid's surface took it from metal."""
        found = np.full(len(points_mm), -1, np.int16)
        on_rim, on_sheet = np.zeros((2, len(points_mm)), bool)
        for number, inside in in_boxes(points_mm, self.shape_bounds_mm[: len(self.solids)], 0.0):
            solid = self.solids[number]
            if solid.holes or not isinstance(solid.shape, Box):
                inside = inside[solid.contains(points_mm[inside])]
            if solid.material.is_metal:
                on_sheet[inside] |= solid.is_sheet
            elif len(taken := inside[self._is_metal[found[inside]]]):
                rim = taken[~solid.contains(points_mm[taken], -_HAIR_MM)]
                on_rim[rim] = True
                inside = np.setdiff1d(inside, rim[on_sheet[rim]], assume_unique=True)
            found[inside] = number
        return found, on_rim

    @property
    def feeds_mm(self) -> np.ndarray:
        """(port, 3)"""
        return np.array([wire.feed_mm for wire in self.antennas])

    @property
    def directions(self) -> np.ndarray:
        """(port, 3): unit vectors along the wires at their feeds."""
        return np.array([wire.direction for wire in self.antennas])

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        """(lower | upper, axis): round the wires, and the faces that their waves can feel."""
        return self.bounds_round(self.feeds_mm)

    def bounds_round(self, points_mm: np.ndarray) -> np.ndarray:
        """A box (lower | upper, axis) round points (n, 3), the wires, and the faces that matter.

        Those are the faces near the array, those whose echo is not faint, and the patient's
        nearest. Any other may as well lie at infinity.
        """
        points = np.vstack([points_mm, *(wire.points_mm for wire in self.antennas)])
        core = np.array([points.min(axis=0), points.max(axis=0)])
        near_mm, planes = np.linalg.norm(core[1] - core[0]) / 2, self.shape_bounds_mm
        distances, echoes = self._echoes(core)
        nearest = distances.min(axis=(1, 2), keepdims=True)
        matters = echoes > _FAINT_ECHO
        for number in np.flatnonzero([solid.is_patient for solid in self.solids]):
            matters[number] |= distances[number] == nearest[number]
        matters &= np.isfinite(planes)
        is_held = (nearest <= near_mm) | matters.any(axis=(1, 2), keepdims=True)
        matters |= is_held & (np.abs(planes - planes.clip(*core)) <= near_mm)
        held = np.vstack([core, np.where(matters, planes, core[0]).reshape(-1, 3)])
        return np.array([held.min(axis=0), held.max(axis=0)])

    def _echoes(self, array_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each face of `shape_bounds_mm`: its distance d from an array's box (2, 3) of the
        width w, and its echo over the wave across that array.

        In a liquid that damps by α, that is w / (w + 2d) × exp(−2αd). It is lower by 4 / (1 + n)²
        outside a liquid of the index n, and lower for a face that is narrower than d.
        """
        planes, width = (
            self.shape_bounds_mm.clip(-1e9, 1e9),
            np.linalg.norm(np.ptp(array_mm, axis=0)),
        )
        # Each face is a flat box: (shape, side, axis of its normal, lower | upper, axis).
        faces = np.where(np.eye(3)[:, None], planes[..., None, None], planes[:, None, None])
        nearest = array_mm.mean(axis=0).clip(faces[..., 0, :], faces[..., 1, :])
        wet = planes[: len(self.solids)][[s.material == self.liquid for s in self.solids]]
        shore = nearest.clip(wet[:, 0].min(axis=0), wet[:, 1].max(axis=0)) if len(wet) else nearest
        far, wet_far = (np.linalg.norm(at - at.clip(*array_mm), axis=-1) for at in (nearest, shore))
        index = np.sqrt(self.liquid.permittivity_at(_ECHO_HZ))
        echoes = np.exp(4e-3 * np.pi * _ECHO_HZ / speed_of_light * index.imag * wet_far)
        echoes *= width / (width + 2 * far + _HAIR_MM)
        echoes[far > wet_far] *= 4 / abs(1 + index) ** 2
        sides = np.sort(np.ptp(faces, axis=-2), axis=-1)[..., 1:]
        narrowness = (sides / (far[..., None] + _HAIR_MM)).clip(_RIM_ECHO, 1).prod(axis=-1)
        # A rod that passes the array leads waves to its end, and back.
        is_guide = (far.min(axis=(1, 2), keepdims=True) <= width / 2) & (sides[..., 1] < width / 4)
        return far, echoes * np.where(is_guide, 1, narrowness)

    def filled_with(self, liquid: Material) -> "Scanner":
        solids = (
            replace(s, material=liquid) if s.material == self.liquid else s for s in self.solids
        )
        return replace(self, liquid=liquid, solids=tuple(solids))

    def with_wires_moved(self, offsets_mm: np.ndarray) -> "Scanner":
        """By offsets (port, 3). A stem that stands on metal grows or shrinks, and stays on it."""
        wires = []
        around = np.vstack([np.eye(3), -np.eye(3)])
        ends = [w.points_mm[[0, -1], None] + w.radius_mm * around for w in self.antennas]
        held = self.is_metal_at(np.reshape(ends, (-1, 3))).reshape(-1, 2, 6).max(axis=2)
        for wire, offset, on_metal in zip(self.antennas, offsets_mm, held, strict=True):
            wires.append(wire.shifted(offset))
            points = wires[-1].points_mm.copy()
            for end, inner in np.array([(0, 1), (-1, -2)])[on_metal]:
                along = wire.points_mm[inner] - wire.points_mm[end]
                along /= np.linalg.norm(along)
                points[end] = wire.points_mm[end] + (offset - along * (offset @ along))
            wires[-1] = replace(wires[-1], points_mm=points)
        return replace(self, antennas=tuple(wires))

    def shifted(self, offset_mm: np.ndarray) -> "Scanner":
        """Moved by an offset (3,)."""
        solids = tuple(solid.shifted(offset_mm) for solid in self.solids)
        return replace(
            self, solids=solids, antennas=tuple(w.shifted(offset_mm) for w in self.antennas)
        )
