"""A scanner as it is built: materials, solids and wire antennas, in its own frame and in mm."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import cosdg, sindg

from napari_microwave.model.phantoms.dielectrics import VACUUM_PERMITTIVITY
from napari_microwave.model.shapes import ROUNDING_MM, ByValue, Shape

_HAIR_MM = 1e3 * ROUNDING_MM  # far enough from a surface to be on one side of it
_AROUND = np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0)
_AROUND /= np.linalg.norm(_AROUND, axis=1, keepdims=True)  # (26, 3): unit vectors


@dataclass(frozen=True)
class Material:
    """A Debye medium, or a perfect conductor."""

    name: str
    permittivity: float = 1.0  # ε∞
    conductivity: float = 0.0  # static, in S/m
    relaxation: float = 0.0  # Δε
    relaxation_ps: float = 0.0  # τ
    is_metal: bool = False  # the numbers then mean nothing

    def permittivity_at(self, frequencies_hz: np.ndarray | float) -> np.ndarray:
        """The relative permittivity ε′ − jε″, in the shape of the frequencies."""
        jw = 2j * np.pi * np.asarray(frequencies_hz)
        pole = self.relaxation / (1 + jw * self.relaxation_ps * 1e-12)
        return self.permittivity + pole + self.conductivity / (jw * VACUUM_PERMITTIVITY)


AIR = Material("air")
METAL = Material("metal", is_metal=True)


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
        return bool(np.equal(*self.shape.bounds_mm).any())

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
        for step in (0.0, *(reach * _AROUND)):
            if not len(doubtful):
                break
            probes = (points_mm[doubtful] + step).clip(*self.shape.bounds_mm)
            found = self.shape.contains(probes) & ~self._in_hole(probes, 0.0)
            inside[doubtful[found]], doubtful = True, doubtful[~found]
        return inside

    def _in_hole(self, points_mm: np.ndarray, margin_mm: float) -> np.ndarray:
        return np.logical_or.reduce([hole.contains(points_mm, margin_mm) for hole in self.holes])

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

    @property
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
        return found or [(self, np.eye(3))]

    @property
    def patient(self) -> list[Solid]:
        return [solid for solid in self.solids if solid.is_patient]

    @property
    def materials(self) -> tuple[Material, ...]:
        """Air, metal, the liquid, and then the others, each once."""
        return tuple(dict.fromkeys([AIR, METAL, self.liquid, *(s.material for s in self.solids)]))

    def material_at(self, points_mm: np.ndarray, with_patient: bool = True) -> np.ndarray:
        """(n,) indices into `materials`, for points (n, 3). Wires are left out."""
        found, on_rim = self._painted(points_mm, with_patient)
        rim, metal = np.flatnonzero(on_rim), self.materials.index(METAL)
        for step in _HAIR_MM * _AROUND[_AROUND.all(axis=1)] if len(rim) else ():
            found[rim[self._painted(points_mm[rim] + step, with_patient)[0] == metal]] = metal
        return found

    def _painted(self, points_mm: np.ndarray, with_patient: bool) -> tuple[np.ndarray, np.ndarray]:
        """The last material at each point, and where only a solid's surface took it from metal."""
        found = np.zeros(len(points_mm), np.int16)
        on_rim, on_sheet = np.zeros((2, len(points_mm)), bool)
        materials, points_mm = self.materials, np.asfortranarray(points_mm)
        for solid in self.solids:
            if solid.is_patient and not with_patient:
                continue
            inside = solid.contains(points_mm)
            if solid.material.is_metal:
                on_sheet |= inside & solid.is_sheet
            else:
                taken = np.flatnonzero(inside & (found == materials.index(METAL)))
                rim = taken[~solid.contains(points_mm[taken], -_HAIR_MM)]
                on_rim[rim], inside[rim] = True, ~on_sheet[rim]
            found[inside] = materials.index(solid.material)
        return found, on_rim

    @property
    def feeds_mm(self) -> np.ndarray:
        """(port, 3)"""
        return np.array([wire.feed_mm for wire in self.antennas])

    @property
    def directions(self) -> np.ndarray:
        """(port, 3): unit vectors along the wires at their feeds."""
        return np.array([wire.direction for wire in self.antennas])

    @property
    def bounds_mm(self) -> np.ndarray:
        """(lower | upper, axis): round the wires and every face that is not at infinity."""
        parts = [wire.points_mm for wire in self.antennas]
        for solid in self.solids:
            bounds = solid.shape.bounds_mm
            parts += [bounds, *(hole.bounds_mm.clip(*bounds) for hole in solid.holes)]
        finite = np.ma.masked_invalid(np.concatenate(parts))
        return np.array([finite.min(axis=0), finite.max(axis=0)])

    def filled_with(self, liquid: Material) -> "Scanner":
        solids = (
            replace(s, material=liquid) if s.material == self.liquid else s for s in self.solids
        )
        return replace(self, liquid=liquid, solids=tuple(solids))

    def with_wires_moved(self, offsets_mm: np.ndarray) -> "Scanner":
        """By offsets (port, 3). A stem that stands on metal grows or shrinks, and stays on it."""
        wires, metal = [], self.materials.index(METAL)
        around = np.vstack([np.eye(3), -np.eye(3)])
        ends = [w.points_mm[[0, -1], None] + w.radius_mm * around for w in self.antennas]
        held = (self.material_at(np.reshape(ends, (-1, 3))) == metal).reshape(-1, 2, 6).any(axis=2)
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
