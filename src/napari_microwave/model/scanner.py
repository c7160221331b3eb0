"""A scanner as it is built: solids of some materials, and antennas. Lengths are in mm.

The classes here are the tables of a scanner's file, as docs/scanner-file.md describes them. A
`Scanner` also answers what the solver asks of it: which material lies at a point, where a straight
line is free of metal, and how much of it a grid must hold.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import cosdg, sindg

from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.shapes import (
    CORNERS,
    ROUNDING_MM,
    Box,
    Geometry,
    Shape,
    box_round,
    dot,
    in_boxes,
    norm,
    parts_between,
    sharp_edges,
    unit,
)

# (26, 3): unit vectors from a cube's centre to its corners, edges and faces
AROUND = unit(np.delete(np.indices((3, 3, 3)).reshape(3, -1).T - 1.0, 13, axis=0))
CONTACT_MM = 1.0  # of a wire's end may lie in the metal that it touches
_HAIR_MM = 1e3 * ROUNDING_MM  # far enough from a surface to be on one side of it
_SKIN_MM = 5e-4  # what rounding leaves between two faces that were drawn as one is thinner
_TOUCH_MM = 0.05  # a design this near to metal is joined to it
_FAINT_ECHO = 0.02  # of the wave across the array: about the error of the grid itself
_ECHO_HZ = 0.5e9  # a low frequency, whose echoes are damped least
_RIM_ECHO = 0.1  # the echo of a rim, over that of a wall at the same distance


class Solid(Geometry):
    """A part of a `Scanner`, or of a known object: one shape that is filled with one material.

    `material` is a `Material`. Metal is `METAL`, or any material of 1,000 S/m or more. `shape` is a
    `Box`, a `Cylinder`, a `Sphere` or a `Surface`. `holes` is a list of such shapes. They are cut
    out of this solid alone, so what lay there before shows through. `is_patient` marks a solid,
    such as the chest, that is absent from the empty scan and is known only roughly. `name` is what
    messages call it.

        opening = Cylinder([[0, 0, -1], [0, 0, 1]], radius_mm=70)
        lid = Solid(METAL, Box([[-100, -100, 0], [100, 100, 0]]), holes=[opening], name="lid")
    """

    material: Material
    shape: Shape
    holes: tuple[Shape, ...] = ()
    is_patient: bool = False
    name: str = ""

    @cached_property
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
        for step in (0.0, *(reach * AROUND)):
            probes = (points_mm[doubtful] + step).clip(*self.shape.bounds_mm)
            doubtful = doubtful[~self.shape.contains(probes) | self._in_hole(probes, 0.0)]
        inside[doubtful] = False
        return inside

    def placed(self, axes: np.ndarray, origin_mm: np.ndarray) -> "Solid":
        """The solid whose points p have become p @ `axes` + `origin_mm`."""
        shape, *holes = (each.placed(axes, origin_mm) for each in (self.shape, *self.holes))
        return replace(self, shape=shape, holes=tuple(holes))

    def _in_hole(self, points_mm: np.ndarray, margin_mm: float) -> np.ndarray:
        inside = np.zeros(len(points_mm), bool)
        for number, near in in_boxes(points_mm, self._hole_bounds_mm, max(margin_mm, 0.0)):
            inside[near] |= self.holes[number].contains(points_mm[near], margin_mm)
        return inside

    @cached_property
    def _hole_bounds_mm(self) -> np.ndarray:
        return np.array([hole.bounds_mm for hole in self.holes])


class Wire(Geometry):
    """An antenna of a `Scanner`: a thin metal wire, whose port lies across a gap in it.

    `port` is its number in the scan, counted from 1. `points_mm` is two or more points [x, y, z] in
    mm, which straight pieces of wire join. Their order gives the port its sign. `radius_mm` is the
    wire's radius. `feed_mm` is the point [x, y, z] in the middle of the gap, and `gap_mm` is the
    gap's length, all of which must lie on one straight piece. `impedance_ohm` is the port's
    impedance, to which its S-parameters are referred. An end that touches metal is joined to it.

        dipole = Wire(1, [[65, 0, -15], [65, 0, 15]], radius_mm=0.5, feed_mm=[65, 0, 0], gap_mm=3)
    """

    port: int
    points_mm: np.ndarray
    radius_mm: float
    feed_mm: np.ndarray
    gap_mm: float
    impedance_ohm: float = 50.0

    @cached_property
    def _spans_mm(self) -> np.ndarray:
        return np.diff(self.points_mm, axis=0)

    @property
    def direction(self) -> np.ndarray:
        """(3,): the unit vector along the wire at its feed, towards its last point."""
        return unit(self._spans_mm[self.distances_mm(self.feed_mm).argmin()])

    @property
    def pieces_mm(self) -> np.ndarray:
        """(piece,): the length of each straight piece."""
        return norm(self._spans_mm)

    @property
    def bends_mm(self) -> np.ndarray:
        """(point,): how far along the wire each of its points lies."""
        return np.append(0, self.pieces_mm.cumsum())

    @property
    def body_mm(self) -> np.ndarray:
        """(point, 3): points under 1 mm apart along its axis."""
        ends = zip(self.points_mm, self.points_mm[1:], self.pieces_mm, strict=False)
        return np.vstack([np.linspace(start, end, 2 + int(mm)) for start, end, mm in ends])

    def placed(self, axes: np.ndarray, origin_mm: np.ndarray) -> "Wire":
        """The wire whose points p have become p @ `axes` + `origin_mm`."""
        points, feed = (each @ axes + origin_mm for each in (self.points_mm, self.feed_mm))
        return replace(self, points_mm=points, feed_mm=feed)

    def at(self, lengths_mm: np.ndarray) -> np.ndarray:
        """(n, 3): the points that lie so far (n,) along the wire."""
        return np.transpose([np.interp(lengths_mm, self.bends_mm, x) for x in self.points_mm.T])

    def distances_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """(..., piece): the distances from points (..., 3) to the axis of each straight piece."""
        offsets, spans = points_mm[..., None, :] - self.points_mm[:-1], self._spans_mm
        shares = (dot(offsets, spans) / dot(spans, spans)).clip(0, 1)
        return norm(offsets - shares[..., None] * spans)


class Design(Geometry):
    """An antenna in a frame of its own, which is drawn once and placed by each `Placement`.

    `solids` is a list of `Solid`s, such as a board and its sheets of metal. As in a `Scanner`, a
    later one replaces an earlier one. `port_mm` is the two ends [x, y, z] of a lumped port in mm.
    Each lies on metal, and their order gives the port its sign. `impedance_ohm` is the port's
    impedance. `name` is what messages and the scanner's file call it.

        board = Solid(Material("fr4", 4.3), Box([[-16, -5, -1.6], [16, 5, 0]]))
        arms = [Surface.polygon([[x, 0, 0], [15 * x, -4, 0], [15 * x, 4, 0]]) for x in (-1, 1)]
        bow_tie = Design([board, *(Solid(METAL, arm) for arm in arms)], [[-1, 0, 0], [1, 0, 0]])
    """

    solids: tuple[Solid, ...]
    port_mm: np.ndarray
    impedance_ohm: float = 50.0
    name: str = "design"

    @cached_property
    def drawn(self) -> "Scanner":
        """Its solids alone, to be asked what lies at a point or along a line."""
        return Scanner(AIR, self.solids, ())

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        """(lower | upper, axis): the box round its solids."""
        return box_round(self.drawn.shape_bounds_mm.reshape(-1, 3))

    @cached_property
    def dielectrics(self) -> list[Material]:
        """The materials of its solids but metal, each once."""
        return [*dict.fromkeys(s.material for s in self.solids if not s.material.is_metal)]

    @property
    def thinnest_mm(self) -> float:
        """The least extent of any of its dielectrics along an axis, such as a board's thickness."""
        boxes = [solid.shape.bounds_mm for solid in self.solids if not solid.material.is_metal]
        return min((np.ptp(box, axis=0).min() for box in boxes), default=np.inf)

    @cached_property
    def edges_mm(self) -> np.ndarray:
        """(edge, start | end, 3): the sharp edges of its solids and their holes."""
        # A hole is held within its solid, so that its edges are the rims that it cuts.
        held = zip(self.drawn.shapes, self.drawn.shape_bounds_mm, strict=True)
        return np.vstack([sharp_edges(*shape.triangles(box), 0.8) for shape, box in held])

    @cached_property
    def cage_mm(self) -> np.ndarray:
        """(line, start | end, 3): lines along all edges and round faces of its solids."""
        meshes = (solid.shape.triangles(Box.EVERYWHERE.bounds_mm) for solid in self.solids)
        return np.vstack([sharp_edges(*mesh, 0.9999) for mesh in meshes])

    @cached_property
    def body_mm(self) -> np.ndarray:
        """(point, 3): points throughout its solids, about a twentieth of its size apart."""
        step = np.ptp(self.bounds_mm, axis=0).max() / 20
        lines = [
            np.linspace(low, high, 2 + int((high - low) / step)) for low, high in self.bounds_mm.T
        ]
        points = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 3)
        return points[np.any([solid.contains(points, step / 2) for solid in self.solids], axis=0)]


class Placement(Geometry):
    """An antenna of a `Scanner` that is a `Design`, in one pose.

    `port` is its number in the scan, counted from 1. The design's origin comes to lie at
    `origin_mm`, and its x and y axes point along `x_axis` and `y_axis`, which are at right angles.
    Its z axis follows by the right-hand rule. Each is [x, y, z] in the scanner's frame.

        upright = Placement(1, bow_tie, origin_mm=[70, 0, -40], x_axis=[0, 0, 1], y_axis=[0, 1, 0])
    """

    port: int
    design: Design
    origin_mm: np.ndarray
    x_axis: np.ndarray
    y_axis: np.ndarray

    @cached_property
    def axes(self) -> np.ndarray:
        """(x | y | z, 3): the design's axes as unit vectors in the scanner's frame."""
        z_axis = np.cross(self.x_axis, self.y_axis)
        return unit(np.array([self.x_axis, np.cross(z_axis, self.x_axis), z_axis]))

    def to_scanner(self, points_mm: np.ndarray) -> np.ndarray:
        """Points (..., 3) of the design, in the scanner's frame."""
        return points_mm @ self.axes + self.origin_mm

    @cached_property
    def solids(self) -> tuple[Solid, ...]:
        """The design's solids, in the scanner's frame."""
        return tuple(solid.placed(self.axes, self.origin_mm) for solid in self.design.solids)

    @property
    def impedance_ohm(self) -> float:
        """That of the design's port."""
        return self.design.impedance_ohm

    @property
    def feed_mm(self) -> np.ndarray:
        """(3,): the middle of the port."""
        return self.to_scanner(self.design.port_mm.mean(axis=0))

    @property
    def direction(self) -> np.ndarray:
        """(3,): the unit vector from the port's first end to its second."""
        return unit(self.design.port_mm[1] - self.design.port_mm[0]) @ self.axes

    @property
    def body_mm(self) -> np.ndarray:
        """(point, 3): points throughout its solids."""
        return self.to_scanner(self.design.body_mm)

    def placed(self, axes: np.ndarray, origin_mm: np.ndarray) -> "Placement":
        """The antenna whose points p have become p @ `axes` + `origin_mm`."""
        origin, *own = np.array([self.origin_mm, self.x_axis, self.y_axis]) @ axes
        return Placement(self.port, self.design, origin + origin_mm, *own)


@dataclass(frozen=True)
class Position:
    """One of several positions of a `Scanner` in a scan, by how it differs from the drawing.

    `file` is the name of its file or subfolder in the scan's folder. `raised_mm` is how far all
    antennas are raised along z, and `turned_deg` is how far they are turned. `turntable_deg` is how
    far the object is turned. Turns are in degrees about the z axis, from +x towards +y. The solids
    stay where they are drawn.
    """

    file: str
    raised_mm: float = 0.0
    turned_deg: float = 0.0
    turntable_deg: float = 0.0


def turn(degrees: float) -> np.ndarray:
    """The matrix (3, 3) of a turn about the z axis. It is exact for right angles."""
    cos, sin = cosdg(degrees), sindg(degrees)
    return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])


class Scanner(Geometry):
    """A scanner as it is built. It serves wherever the path of a scanner's file does.

    `liquid` is the `Material` that the object displaces. `solids` is a list of `Solid`s, one of
    which must be filled with that liquid unless it is air. Space is air until a solid fills it, and
    a later solid replaces an earlier one where they overlap. So list a tank's wall first, and its
    liquid after it. `antennas` is a list with a `Wire` or a `Placement` for each port.
    `positions` is a list of `Position`s, and is left out if the scan is taken as the scanner is
    drawn. All lengths are in mm, in one frame of your choice. docs/scanner-file.md gives the rules
    and the limits.

        oil = Material("oil", permittivity=7, conductivity=0.16)
        bath = Solid(oil, Cylinder([[0, 0, -90], [0, 0, 0]], radius_mm=85))
        settings = Settings.from_preset("scanner", scanner=Scanner(oil, [bath], dipoles))
    """

    liquid: Material
    solids: tuple[Solid, ...]
    antennas: tuple[Wire | Placement, ...]
    positions: tuple[Position, ...] = ()

    @classmethod
    def open_liquid(cls, liquid: Material) -> "Scanner":
        """A liquid without end, and nothing in it. Ideal dipoles stand in this."""
        return cls(liquid, (Solid(liquid, Box.EVERYWHERE),), ())

    @cached_property
    def is_open_liquid(self) -> bool:
        """Whether it is an `open_liquid`, in which nothing guides a wave or rings."""
        return self == self.open_liquid(self.liquid)

    @property
    def patient(self) -> list[Solid]:
        """The solids that are absent from the empty scan."""
        return [solid for solid in self.solids if solid.is_patient]

    @property
    def wires(self) -> list[Wire]:
        """The antennas that are wires."""
        return [antenna for antenna in self.antennas if isinstance(antenna, Wire)]

    @property
    def placements(self) -> list[Placement]:
        """The antennas that are designs."""
        return [antenna for antenna in self.antennas if isinstance(antenna, Placement)]

    @cached_property
    def designs(self) -> tuple[Design, ...]:
        """The designs of its antennas, each once."""
        return tuple(dict.fromkeys(placed.design for placed in self.placements))

    @cached_property
    def materials(self) -> tuple[Material, ...]:
        """Air, metal, the liquid, and then the other materials of solids and designs, each once."""
        solids = chain(self.solids, *(design.solids for design in self.designs))
        return tuple(dict.fromkeys([AIR, METAL, self.liquid, *(s.material for s in solids)]))

    @cached_property
    def shapes(self) -> list[Shape]:
        """The shapes of the solids, and then those of their holes."""
        return [s.shape for s in self.solids] + [hole for s in self.solids for hole in s.holes]

    @cached_property
    def shape_bounds_mm(self) -> np.ndarray:
        """(shape, lower | upper, axis): the box round each. A hole ends where its solid does."""
        own = [solid.shape.bounds_mm for solid in self.solids]
        holes = [h.bounds_mm.clip(*s.shape.bounds_mm) for s in self.solids for h in s.holes]
        return np.reshape(own + holes, (-1, 2, 3))

    @property
    def feeds_mm(self) -> np.ndarray:
        """(port, 3): the middle of each antenna's gap."""
        return np.array([antenna.feed_mm for antenna in self.antennas])

    @property
    def directions(self) -> np.ndarray:
        """(port, 3): unit vectors along the antennas' ports."""
        return np.array([antenna.direction for antenna in self.antennas])

    @cached_property
    def stands_on_metal(self) -> np.ndarray:
        """(port, first | last): whether metal lies within a wire's radius of each of its ends.

        For a design, both tell whether it touches the scanner's metal.
        """
        found = np.zeros((len(self.antennas), 2), bool)
        for held, antenna in zip(found, self.antennas, strict=True):
            if isinstance(antenna, Wire):
                tips = antenna.points_mm[[0, -1], None] + antenna.radius_mm * AROUND
                held[:] = self.is_metal_at(tips).max(axis=1)
            elif any(solid.material.is_metal for solid in self.solids):
                edges = antenna.to_scanner(antenna.design.cage_mm).swapaxes(0, 1)[:, :, None]
                held[:] = np.any(self.free_shares(*edges + _TOUCH_MM * (2 * CORNERS - 1)) < 1)
        return found

    @cached_property
    def joined(self) -> list[Placement]:
        """The designs that touch the scanner's metal."""
        return [each for each in self.placements if self.stands_on_metal[each.port - 1, 0]]

    # Other states of the same scanner

    def without_patient(self) -> "Scanner":
        """The scanner as the empty scan finds it."""
        return replace(self, solids=tuple(s for s in self.solids if not s.is_patient))

    def filled_with(self, liquid: Material) -> "Scanner":
        """The scanner with another liquid in the place of its own."""

        def filled(part: Any) -> Any:
            solids = [
                replace(s, material=liquid) if s.material == self.liquid else s for s in part.solids
            ]
            return replace(part, solids=solids)

        designs = {design: filled(design) for design in self.designs}
        antennas = [
            a if isinstance(a, Wire) else replace(a, design=designs[a.design])
            for a in self.antennas
        ]
        return replace(filled(self), liquid=liquid, antennas=antennas)

    def with_antennas_moved(self, offsets_mm: np.ndarray) -> "Scanner":
        """The scanner with each antenna moved by its offset (port, 3).

        A stem that stands on metal grows or shrinks, and so stays on it.
        """
        antennas = []
        for antenna, offset, held in zip(
            self.antennas, offsets_mm, self.stands_on_metal, strict=True
        ):
            moved = antenna.placed(np.eye(3), offset)
            if isinstance(moved, Wire):
                points = moved.points_mm.copy()
                for end in np.array([0, -1])[held]:
                    along = unit(moved._spans_mm[end])
                    points[end] -= along * (offset @ along)
                moved = replace(moved, points_mm=points)
            antennas.append(moved)
        return replace(self, antennas=tuple(antennas))

    @cached_property
    def in_positions(self) -> list[tuple["Scanner", np.ndarray]]:
        """For each position: the scanner as it then stands, and the object's turn (3, 3)."""
        found = []
        for position in self.positions:
            antennas = (a.placed(turn(position.turned_deg).T, np.zeros(3)) for a in self.antennas)
            turned = Scanner(self.liquid, self.solids, tuple(antennas))
            raised = np.tile([0, 0, position.raised_mm], (len(self.antennas), 1))
            found.append((turned.with_antennas_moved(raised), turn(position.turntable_deg)))
        return found or [(replace(self), np.eye(3))]

    # What lies at a point, or along a line. Antennas are left out.

    def material_at(self, points_mm: np.ndarray) -> np.ndarray:
        """(...): the index into `materials` at each of the points (..., 3)."""
        return self._material_of_solid[self.solid_at(points_mm)]

    def is_metal_at(self, points_mm: np.ndarray) -> np.ndarray:
        """(...): whether each of the points (..., 3) lies in metal, or on it."""
        return self._is_metal[self.solid_at(points_mm)]

    def solid_at(self, points_mm: np.ndarray) -> np.ndarray:
        """(...): the index into `solids` of what shows at each point (..., 3), or −1 in the air.

        Metal keeps its surface, even where a later solid reaches up to it.
        """
        found, on_rim = self._painted(points := points_mm.reshape(-1, 3))
        rim = np.flatnonzero(on_rim)
        for step in _HAIR_MM * AROUND[AROUND.all(axis=1)]:
            beside = self._painted(points[rim] + step)[0]
            found[rim] = np.where(self._is_metal[beside], beside, found[rim])
        return found.reshape(points_mm.shape[:-1])

    def _painted(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Paints the solids in their order, and gives the last one at each point.

        It also marks the points that only a solid's surface took from metal. They may lie on the
        metal's own surface, as where a liquid fills a metal tank.
        """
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

    @cached_property
    def _material_of_solid(self) -> np.ndarray:
        """(solid + 1,): indices into `materials`. The last stands for the air."""
        index = {material: number for number, material in enumerate(self.materials)}
        return np.array([*(index[solid.material] for solid in self.solids), index[AIR]], np.int16)

    @cached_property
    def _is_metal(self) -> np.ndarray:
        return self._material_of_solid == self.materials.index(METAL)

    def open_stretches(
        self, starts_mm: np.ndarray, ends_mm: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parts of straight lines (n, 3) that are free of metal, however thin that metal is.

        It gives the line of each (stretch,), and the shares of that line at which the stretch
        begins and ends (stretch, 2). They are sorted by line and place.
        """
        spans, found = ends_mm - starts_mm, []
        reach = abs(spans).max(initial=0) / 2
        for number, near in in_boxes(starts_mm + spans / 2, self.shape_bounds_mm, reach):
            lines, shares = self.shapes[number].crossings(starts_mm[near], ends_mm[near])
            found.append((near[lines], shares))
        lines, parts = parts_between(len(spans), *found)
        solids = self.solid_at(starts_mm[lines] + parts.mean(axis=1)[:, None] * spans[lines])
        is_metal, lengths_mm = self._is_metal[solids], norm(spans)
        is_sheet = np.array([solid.is_sheet for solid in self.solids] + [False])[solids]

        def runs() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Joins neighbouring parts that are alike. It marks the first of each run, gives the
            ends of each run, and marks the parts of runs that are thinner than `_SKIN_MM`."""
            begins = np.diff(2 * lines + is_metal, prepend=-1) != 0
            ends = np.c_[parts[begins, 0], parts[np.roll(begins, -1), 1]]
            share = ends[:, 1] - ends[:, 0]
            is_thin = (share < 1) & (share * lengths_mm[lines[begins]] < _SKIN_MM)
            return begins, ends, is_thin[begins.cumsum() - 1]

        is_metal &= is_sheet | ~runs()[2]  # rounding leaves no skin of metal,
        begins, ends, is_thin = runs()
        is_open = ~(is_metal | is_thin)[begins]  # and no open seam
        return lines[begins][is_open], ends[is_open]

    def free_shares(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> np.ndarray:
        """(...): the share of each straight line (..., 3) that lies before any metal on it."""
        starts, ends = np.broadcast_arrays(starts_mm, ends_mm)
        lines, stretches = self.open_stretches(starts.reshape(-1, 3), ends.reshape(-1, 3))
        shares, is_first = np.zeros(starts.shape[:-1]), stretches[:, 0] == 0
        shares.flat[lines[is_first]] = stretches[is_first, 1]
        return shares

    # How much of it the waves can feel

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        """(lower | upper, axis): the box round the antennas and the faces that their waves feel."""
        return self.bounds_round(self.feeds_mm)

    def bounds_round(self, points_mm: np.ndarray) -> np.ndarray:
        """A box (lower | upper, axis) round points (n, 3), the antennas, and the faces that matter.

        Those are the faces near the array, those whose echo is not faint, and the patient's
        nearest. Any other face may as well lie at infinity.
        """
        core = box_round(np.vstack([points_mm, *(antenna.body_mm for antenna in self.antennas)]))
        near_mm, planes = norm(core[1] - core[0]) / 2, self.shape_bounds_mm
        distances, echoes = self._echoes(core, 2 * near_mm)
        nearest = distances.min(axis=(1, 2), keepdims=True)
        matters = echoes > _FAINT_ECHO
        patient = np.flatnonzero([solid.is_patient for solid in self.solids])
        matters[patient] |= (distances == nearest)[patient]
        matters &= np.isfinite(planes)
        is_held = (nearest <= near_mm) | matters.any(axis=(1, 2), keepdims=True)
        matters |= is_held & (abs(planes - planes.clip(*core)) <= near_mm)
        return box_round(np.vstack([core, *np.where(matters, planes, core[0])]))

    def _echoes(self, array_mm: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each face of `shape_bounds_mm`: its distance d from an array's box (2, 3), and a
        rough size of its echo over that of the wave across the array, whose diagonal is w.

        In a liquid that damps by α, that is w / (w + 2d) × exp(−2αd). It is lower by 4 / (1 + n)²
        outside a liquid of the refractive index n, and lower for a face that is narrower than d.
        """
        planes = self.shape_bounds_mm.clip(-1e9, 1e9)
        # Each face is a flat box: (shape, side, axis of its normal, lower | upper, axis).
        faces = np.where(np.eye(3)[:, None], planes[..., None, None], planes[:, None, None])
        nearest = array_mm.mean(axis=0).clip(faces[..., 0, :], faces[..., 1, :])
        wet = planes[: len(self.solids)][[s.material == self.liquid for s in self.solids]]
        shore = nearest.clip(*box_round(wet.reshape(-1, 3))) if len(wet) else nearest
        far, wet_far = (norm(at - at.clip(*array_mm)) for at in (nearest, shore))
        index = np.sqrt(self.liquid.permittivity_at(_ECHO_HZ))
        echoes = np.exp(4e-3 * np.pi * _ECHO_HZ / speed_of_light * index.imag * wet_far)
        echoes *= width / (width + 2 * far + _HAIR_MM)
        echoes[far > wet_far] *= 4 / abs(1 + index) ** 2
        sides = np.sort(np.ptp(faces, axis=-2))[..., 1:]
        narrowness = (sides / (far[..., None] + _HAIR_MM)).clip(_RIM_ECHO, 1).prod(axis=-1)
        # A rod that passes the array leads waves to its end, and back.
        is_guide = (far.min(axis=(1, 2), keepdims=True) <= width / 2) & (sides[..., 1] < width / 4)
        return far, echoes * np.where(is_guide, 1, narrowness)
