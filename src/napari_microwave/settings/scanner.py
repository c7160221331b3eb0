"""A scanner as a user states it: the schema of its TOML text, and the checks of how it fits.

docs/scanner-file.md gives the keys and the limits. `ScannerEntry` is the whole text, and has one
class for each kind of table in it. Pydantic checks each key by itself. The method `built` of each
class then checks the keys together, and makes the part of the `Scanner`. `scanner_text` is the
way back. All lengths are in mm.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, fields, replace
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, WrapValidator
from scipy.spatial import KDTree

from napari_microwave.errors import InputError
from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.scanner import (
    AROUND,
    CONTACT_MM,
    Design,
    Placement,
    Position,
    Scanner,
    Solid,
    Wire,
    turn,
)
from napari_microwave.model.shapes import (
    FOIL_MM,
    Box,
    Cylinder,
    Shape,
    Sphere,
    Surface,
    box_round,
    meet,
    nearest_shares,
    unit,
)
from napari_microwave.schema import (
    Schema,
    as_toml,
    between,
    hint,
    numbered,
    parse_toml,
    readable_version,
    require,
    validated,
    wanted,
    within,
)

FORMAT_VERSION = 2
_LARGEST_MM = 1e4  # from the origin
# In S/m. From here on a surface has under 5 Ω up to 3 GHz, and no grid resolves the field inside.
_GOOD_CONDUCTOR = 1e3
_SLACK_MM = 0.1  # for coordinates that were rounded
_PIECE_MM = 5.0  # wires are tested in pieces no longer than this
_LEAST_BATH_MM = 35.0  # a tank of 350 mm in cm is smaller, and no useful tank is
_IN_MM = "in mm and not in metres"

# The key that gives each shape, and the keys that may go with it.
_SHAPES = {
    "box_mm": (),
    "cylinder_mm": ("radius_mm",),
    "sphere_mm": ("radius_mm",),
    "stl": ("stl_unit_mm", "stl_offset_mm"),
    "triangles_mm": (),
    "polygon_mm": (),
    "gerber": ("gerber_z_mm",),
}
_WIRE_KEYS = ("wire_mm", "radius_mm", "feed_mm", "gap_mm")
_POSE_KEYS = ("design", "origin_mm", "x_axis", "y_axis")
_KEY_OF = {Box: "box_mm", Cylinder: "cylinder_mm", Sphere: "sphere_mm", Surface: "triangles_mm"}

Surfaces = Callable[["ShapeEntry", bool], np.ndarray]
"""Gives the closed surface (triangle, corner, axis) of an entry with a file or `triangles_mm`.

The switch tells whether an open surface is a sheet. Otherwise it is a fault.
"""


def _points(what: str, *shape: int, endless: bool = False) -> WrapValidator:
    """For `Annotated`: an array (*shape, axis), where -1 stands for any length from 2."""

    def test(given: list[Any]) -> Any:
        points = np.array(given)
        is_near = (np.abs(points) <= _LARGEST_MM) | (np.isinf(points) & endless)
        sizes = [max(len(points), 2) if size < 0 else size for size in shape]
        return points.shape == (*sizes, 3) and is_near.all()

    limits = "within 10 m of the origin. Only a box may reach to inf"
    return wanted(f"{what} as [x, y, z] in mm, {limits}", test)


Point = Annotated[list[float], _points("one point")]
_HEIGHTS = wanted(
    "the height of copper in mm, or the two heights of a board's faces",
    lambda z: np.abs(z).max() <= _LARGEST_MM and (np.ndim(z) == 0 or (len(z) == 2 and np.ptp(z))),
)
Ohms = Annotated[float, between(1e-3, 1e6, "in ohms")]
Angle = Annotated[float, between(-720, 720, "in degrees")]


class Entry(Schema):
    """A table of a scanner's file. Text in quotes is never taken for a number or a switch."""

    model_config = ConfigDict(strict=True, allow_inf_nan=True)


class MaterialEntry(Entry):
    """A line of [materials]: a Debye curve, with the fields of `Material`."""

    permittivity: Annotated[float, between(1, 1e4, "relative to vacuum")]
    conductivity: Annotated[float, between(0, 1e8, "in S/m")] = 0.0
    relaxation: Annotated[float, between(0, 1e4, "which is Δε")] = 0.0
    relaxation_ps: Annotated[float, between(0, 1e6, "in ps")] = 0.0
    loss_tangent: Annotated[float, between(0, 10, "which is tan δ")] = 0.0
    loss_tangent_ghz: Annotated[float, between(1e-3, 1e3, "in GHz")] = 0.0

    def built(self, name: str) -> Material:
        require(name.lower() not in ("air", "metal"), "it is built in. Remove it, or rename it.")
        require(
            "relaxation" in self.model_fields_set or not self.relaxation_ps,
            "`relaxation_ps` needs `relaxation`, which is Δε. Add it.",
        )
        require(
            self.relaxation_ps >= 0.01 or not self.relaxation,
            "`relaxation_ps` is missing, or under 0.01. Give τ in ps.",
        )
        is_metal = self.conductivity >= _GOOD_CONDUCTOR and name != "liquid"
        material = Material(name, **self.model_dump(exclude={"loss_tangent", "loss_tangent_ghz"}))
        if self.loss_tangent:
            require(self.loss_tangent_ghz, "`loss_tangent_ghz` is missing. Give its frequency.")
            is_alone = not (self.conductivity or self.relaxation)
            require(is_alone, "`loss_tangent` is the whole loss. Remove the other keys of loss.")
            return material.with_loss_tangent(self.loss_tangent, self.loss_tangent_ghz)
        return METAL if is_metal else material


class ShapeEntry(Entry):
    """The shape of a solid or of a hole. Exactly one key of `_SHAPES` gives it."""

    name: str = ""
    box_mm: Annotated[list[list[float]], _points("two points", 2, endless=True)] = []
    cylinder_mm: Annotated[list[list[float]], _points("two points", 2)] = []
    sphere_mm: Point = []
    radius_mm: Annotated[float, between(0, _LARGEST_MM, _IN_MM)] = 0.0
    triangles_mm: Annotated[list[list[list[float]]], _points("triangles, with points", -1, 3)] = []
    polygon_mm: Annotated[list[list[float]], _points("three or more points", -1)] = []
    stl: str = ""
    stl_unit_mm: Annotated[float, between(1e-6, 1e6, "the mm in one unit of the file")] = 1.0
    stl_offset_mm: Point = [0, 0, 0]
    gerber: str = ""
    gerber_z_mm: Annotated[float | list[float], _HEIGHTS] = 0.0

    def shape(self, material: Material | None, surfaces: Surfaces, in_design: bool) -> Shape:
        """The shape of a solid of `material`, or with None that of a hole."""
        is_metal = bool(material and material.is_metal)
        # In any other solid, thinness betrays a length in metres.
        may_be_thin = is_metal or in_design or not material
        keys = [key for key in _SHAPES if key in self.model_fields_set]
        given = " and ".join(keys) or "no shape"
        require(len(keys) == 1, f"it has {given}. Give one of {', '.join(_SHAPES)}.")
        for key in self.model_fields_set & {"radius_mm", "gerber_z_mm", *_SHAPES["stl"]}:
            require(key in _SHAPES[given], f"`{key}` does not belong with `{given}`. Remove it.")
        remedy = "Set `stl_unit_mm`: 1000 for metres." if self.stl else "Give mm, not metres."
        if "radius_mm" in _SHAPES[given]:
            least = 0.5 if self.sphere_mm else 0.01 if may_be_thin else 0.2
            require(self.radius_mm >= least, f"`radius_mm` is missing, or under {least}. {remedy}")
        shape: Shape
        if self.box_mm:
            shape = Box(np.sort(self.box_mm, axis=0))
        elif self.sphere_mm:
            shape = Sphere(np.array(self.sphere_mm), self.radius_mm)
        elif self.cylinder_mm:
            length = math.dist(*self.cylinder_mm)
            require(length >= 1e-3, "the ends of `cylinder_mm` coincide. Move them apart.")
            require(length >= 0.5 or may_be_thin, f"its axis is {length:.3g} mm long. {remedy}")
            shape = Cylinder(np.array(self.cylinder_mm), self.radius_mm)
        elif self.polygon_mm:
            require(is_metal or not material, "only metal may be a sheet, as `polygon_mm` is.")
            require(len(self.polygon_mm) > 2, "`polygon_mm` needs three or more points.")
            _at_most(2000, "points in `polygon_mm`", len(self.polygon_mm))
            # A hole must cut through its sheet, however the points of both were rounded.
            shape = Surface.polygon(np.array(self.polygon_mm), FOIL_MM if material else _SLACK_MM)
        else:
            require(
                is_metal or not self.gerber or np.ndim(self.gerber_z_mm),
                "only metal may be a sheet. Give `gerber_z_mm` two heights.",
            )
            shape = Surface(surfaces(self, is_metal and in_design))
        lower, upper = shape.bounds_mm
        flat = lower[lower == upper]  # a sheet is flat along one axis
        is_something = len(flat) < 2 and np.isfinite(flat).all()
        require(is_something, f"`{given}` encloses nothing. Give two opposite corners.")
        across = max(upper - lower)
        least = 0.1 if in_design and not self.stl else 1
        require(across >= least, f"`{given}` is {across:.3g} mm across. {remedy}")
        require(
            not self.stl or np.abs(shape.bounds_mm).max() <= _LARGEST_MM,
            "`stl` reaches over 10 m from the origin. Set `stl_unit_mm` and `stl_offset_mm`.",
        )
        return shape


class SolidEntry(ShapeEntry):
    """A [[solid]]: a shape that is filled with one material."""

    material: str
    holes: list[ShapeEntry] = []
    patient: bool = False

    def built(self, materials: dict[str, Material], surfaces: Surfaces, in_design: bool) -> Solid:
        if not (material := materials.get(self.material)):
            remedy = hint(self.material, materials)
            raise InputError(f"`{self.material}` is not in [materials]. {remedy}")
        shape = self.shape(material, surfaces, in_design)

        def cut(entry: ShapeEntry) -> Shape:
            hole = entry.shape(None, surfaces, in_design)
            lower, upper = shape.bounds_mm
            meets = (hole.bounds_mm[0] <= upper) & (hole.bounds_mm[1] >= lower)
            require(meets.all(), "it lies outside its solid. Move it, or remove it.")
            return hole

        solid = Solid(material, shape, _each("hole", self.holes, cut), self.patient, self.name)
        require(
            material.is_metal or not solid.is_sheet,
            "it has no thickness, which only metal may lack. Give it some.",
        )
        return solid


class DesignEntry(Entry):
    """A [design.NAME]: one antenna in a frame of its own."""

    port_mm: Annotated[list[list[float]], _points("two points", 2)]
    impedance_ohm: Ohms = 50.0
    solid: list[SolidEntry] = []

    def built(self, name: str, materials: dict[str, Material], surfaces: Surfaces) -> Design:
        solids = _each("solid", self.solid, lambda entry: entry.built(materials, surfaces, True))
        return Design(solids, np.array(self.port_mm), self.impedance_ohm, name)


class PoseEntry(Entry):
    """A port, and the keys that place a design there."""

    name: Any = ""  # for the user alone
    port: Annotated[int, between(1, math.inf, "since ports count from 1")]
    design: str = ""
    origin_mm: Point = []
    x_axis: Point = []
    y_axis: Point = []

    def _needs(self, keys: Sequence[str], others: Sequence[str] = ()) -> None:
        for key in keys:
            require(key in self.model_fields_set, f"`{key}` is missing. Add it.")
        for key in self.model_fields_set.intersection(others):
            raise InputError(f"`{key}` does not belong with `{keys[0]}`. Remove it.")

    def placement(self, designs: dict[str, Design]) -> Placement:
        self._needs(_POSE_KEYS, (*_WIRE_KEYS, "impedance_ohm"))
        if self.design not in designs:
            remedy = hint(self.design, designs) if designs else "Add it."
            raise InputError(f"there is no [design.{self.design}]. {remedy}")
        origin, x_axis, y_axis = np.array([self.origin_mm, self.x_axis, self.y_axis])
        require(
            abs(x_axis @ y_axis) < 0.02 * np.linalg.norm(np.cross(x_axis, y_axis)),
            "`x_axis` and `y_axis` are not at right angles. Correct one of them.",
        )
        return Placement(self.port, designs[self.design], origin, x_axis, y_axis)


class AntennaEntry(PoseEntry):
    """An [[antenna]]: a design in one pose, or a thin wire whose port lies across a gap in it."""

    wire_mm: Annotated[list[list[float]], _points("two or more points", -1)] = []
    radius_mm: Annotated[float, between(0.01, _LARGEST_MM, _IN_MM)] = 0.0
    feed_mm: Point = []
    gap_mm: Annotated[float, between(0.05, _LARGEST_MM, _IN_MM)] = 0.0
    impedance_ohm: Ohms = 50.0

    def built(self, designs: dict[str, Design]) -> Wire | Placement:
        with within(f"the antenna of port {self.port}"):
            if self.design or (self.origin_mm and not self.wire_mm):
                return self.placement(designs)
            self._needs(_WIRE_KEYS, _POSE_KEYS)
        keys = self.model_dump(exclude={"name", "wire_mm", *_POSE_KEYS})
        return Wire(points_mm=np.array(self.wire_mm), **keys)


class RingEntry(PoseEntry):
    """A [[ring]]: the pose of its first antenna, which the others repeat round the z axis."""

    count: Annotated[int, between(1, 512, "of antennas")]
    step_deg: Angle | None = None

    def built(self, designs: dict[str, Design]) -> list[Placement]:
        first = self.placement(designs)
        step = 360 / self.count if self.step_deg is None else self.step_deg
        return [
            replace(first.placed(turn(n * step).T, np.zeros(3)), port=self.port + n)
            for n in range(self.count)
        ]


class PositionEntry(Entry):
    """A [[position]], with the fields of `Position`."""

    file: Annotated[str, wanted("the name of its scan's file or subfolder", str.strip)]
    raised_mm: Annotated[float, between(-_LARGEST_MM, _LARGEST_MM, "in mm")] = 0.0
    turned_deg: Angle = 0.0
    turntable_deg: Angle = 0.0


class ScannerEntry(Entry):
    """The whole text, of a scanner or of solids alone."""

    materials: dict[str, MaterialEntry] = {}
    solid: list[SolidEntry] = []
    design: dict[str, DesignEntry] = {}
    antenna: list[AntennaEntry] = []
    ring: list[RingEntry] = []
    position: list[PositionEntry] = []

    @classmethod
    def parsed(cls, text: str) -> "ScannerEntry":
        tables = parse_toml(text)
        require(tables, "it is empty. docs/scanner-file.md gives an example.")
        for key in ("format_version", "version"):
            readable_version(tables.pop(key, FORMAT_VERSION), FORMAT_VERSION)
        return validated(cls, tables)

    def _materials(self) -> dict[str, Material]:
        materials = {"air": AIR, "metal": METAL}
        for name, entry in self.materials.items():
            with within(f"material `{name}`"):
                materials[name] = entry.built(name)
        return materials

    def solids(self, surfaces: Surfaces) -> tuple[Solid, ...]:
        materials = self._materials()
        return _each("solid", self.solid, lambda entry: entry.built(materials, surfaces, False))

    def built(self, surfaces: Surfaces) -> Scanner:
        """Leaves how the parts fit together to `check_scanner`."""
        solids = self.solids(surfaces)
        require(
            "liquid" in self.materials,
            "[materials] has no `liquid`. Give that name to what the object displaces; for air, "
            "write liquid = { permittivity = 1 }.",
        )
        require(self.antenna or self.ring, "it has no antennas. Add an [[antenna]] for each port.")
        _at_most(512, "antennas", len(self.antenna) + sum(ring.count for ring in self.ring))
        _at_most(32, "designs", len(self.design))
        materials, designs = self._materials(), {}
        for name, design in self.design.items():
            with within(f"design `{name}`"):
                designs[name] = design.built(name, materials, surfaces)
        rings = _each("ring", self.ring, lambda entry: entry.built(designs))
        antennas = sum(rings, [entry.built(designs) for entry in self.antenna])
        antennas.sort(key=lambda antenna: antenna.port)
        for port, antenna in enumerate(antennas, 1):
            remedy = "Number the ports from 1, each once."
            require(antenna.port >= port, f"two antennas have port {antenna.port}. {remedy}")
            require(antenna.port == port, f"no antenna has port {port}. {remedy}")
        for file, count in Counter(entry.file.lower() for entry in self.position).items():
            require(count == 1, f"two positions have {file!r}. Give each a name of its own.")
        positions = tuple(Position(**vars(entry)) for entry in self.position)
        return Scanner(materials["liquid"], solids, tuple(antennas), positions)


def _each(noun: str, entries: Sequence[Any], build: Callable[[Any], Any]) -> tuple[Any, ...]:
    """Builds each entry of a list, and names the one that is wrong."""
    parts = []
    for index, entry in enumerate(entries):
        with within(numbered(noun, index, entry.name)):
            parts.append(build(entry))
    return tuple(parts)


def as_stated(entry: ShapeEntry, may_be_open: bool = False) -> np.ndarray:
    """The `Surfaces` of a stored text, whose triangles were mended before they were stored."""
    require(entry.triangles_mm, "a stored scanner cannot name a file. Give `triangles_mm`.")
    return np.array(entry.triangles_mm)


def scanner_text(scanner: Scanner) -> str:
    """The TOML of a scanner. It names no other file, and reads back to the same numbers."""
    names = {AIR: "air", METAL: "metal", scanner.liquid: "liquid"}
    for material in scanner.materials:
        name = "metal" if material.is_metal else material.name
        while not material.is_metal and name.lower() in map(str.lower, names.values()):
            name += "'"  # two materials of one name stay apart
        names.setdefault(material, name)
    # A scanner of wires keeps the text that earlier releases wrote, and that runs are known by.
    lines = [f"format_version = {FORMAT_VERSION if scanner.placements else 1}"]

    def add(heading: str, **keys: Any) -> None:
        lines.extend(["", heading, *(f"{key} = {as_toml(value)}" for key, value in keys.items())])

    def add_solids(heading: str, solids: Sequence[Solid]) -> None:
        for solid in solids:
            keys = {"name": solid.name, "material": names[solid.material]}
            keys |= _shape_keys(solid.shape)
            add(heading, **keys, holes=[*map(_shape_keys, solid.holes)], patient=solid.is_patient)

    for material, name in names.items():
        if name not in ("air", "metal"):
            numbers = {key: n for key, n in asdict(material).items() if n and key != "name"}
            add(f"[materials.{as_toml(name)}]", **numbers)
    add_solids("[[solid]]", scanner.solids)
    designs: dict[Design, str] = {}
    for design in scanner.designs:
        name = design.name or "design"
        while name in designs.values():
            name += "'"
        designs[design], table = name, f"design.{as_toml(name)}"
        add(f"[{table}]", port_mm=design.port_mm, impedance_ohm=design.impedance_ohm)
        add_solids(f"[[{table}.solid]]", design.solids)
    for antenna in scanner.antennas:
        keys = {field.name: getattr(antenna, field.name) for field in fields(antenna)}
        if isinstance(antenna, Wire):
            add("[[antenna]]", wire_mm=keys.pop("points_mm"), **keys)
        else:
            add("[[antenna]]", **keys | {"design": designs[antenna.design]})
    for position in scanner.positions:
        add("[[position]]", **asdict(position))
    return "\n".join(lines) + "\n"


def solids_text(solids: Sequence[Solid]) -> str:
    """The TOML of solids alone, such as those of a known object."""
    return scanner_text(Scanner(Material("liquid"), tuple(solids), ()))


def _shape_keys(shape: Shape) -> dict[str, Any]:
    """The fields of a shape are its points, and then its radius if it has one."""
    return dict(zip((_KEY_OF[type(shape)], "radius_mm"), astuple(shape), strict=False))


def check_solids(solids: Sequence[Solid]) -> None:
    """Checks the limits on solids, which lie well above what laboratories bring."""
    _at_most(2000, "solids and holes", sum(1 + len(solid.holes) for solid in solids))
    # Each relaxation time needs arrays of its own over the whole grid.
    times = {solid.material.relaxation_ps for solid in solids if solid.material.relaxation}
    _at_most(16, "relaxation times", len(times))


def check_scanner(scanner: Scanner) -> None:
    """Checks the limits, and then that all parts fit together in every position."""
    wires, count = scanner.wires, len(scanner.antennas)
    points = [len(wire.points_mm) for wire in wires]
    check_solids(sum((design.solids for design in scanner.designs), scanner.solids))
    _at_most(720, "positions", len(scanner.positions))
    _at_most(20_000, "antennas in all its positions", len(scanner.positions) * count)
    _at_most(2000, "points in one wire", max(points, default=0))
    _at_most(20_000, "points in all its wires", sum(points))
    _at_most(100_000, "mm of wire", sum(wire.pieces_mm.sum() for wire in wires))
    _check_liquid(scanner)
    for wire in wires:
        with within(f"the antenna of port {wire.port}"):
            _check_wire(wire)
    for design in scanner.designs:
        with within(f"design `{design.name}`"):
            _check_design(design)
    _check_places(scanner)
    if wires:
        _check_apart(wires)
    _check_clear(scanner)
    for position, (placed, _) in zip(scanner.positions, scanner.in_positions, strict=False):
        with within(f"position {position.file}"):
            _check_places(placed)


def _at_most(limit: int, what: str, count: float) -> None:
    require(count <= limit, f"it has {count:,.0f} {what}, and the limit is {limit:,}. Use fewer.")


def _check_liquid(scanner: Scanner) -> None:
    """A liquid other than air must fill a solid. A tiny one with no antenna is in a wrong unit."""
    if replace(scanner.liquid, name=AIR.name) == AIR:
        return
    baths = [n for n, solid in enumerate(scanner.solids) if solid.material == scanner.liquid]
    require(baths, 'no solid holds the liquid. Add a [[solid]] with material = "liquid".')
    across = np.ptp(scanner.shape_bounds_mm[baths].reshape(-1, 3), axis=0).max()
    require(
        across >= _LEAST_BATH_MM or np.isin(scanner.solid_at(scanner.feeds_mm), baths).any(),
        f"{_solid(scanner, baths[0])}: the liquid is only {across:.2g} mm across and holds no "
        "antenna, so its unit is not mm. For an STL file, set `stl_unit_mm`: 25.4 for inches, "
        "10 for cm or 1000 for metres.",
    )


def _check_wire(wire: Wire) -> None:
    """A wire must be longer than thick, with its whole gap on one straight piece."""
    length = wire.pieces_mm.sum()
    require(wire.pieces_mm.all(), "`wire_mm` has the same point twice in a row. Remove one.")
    require(length >= 1, f"`wire_mm` is {length:.3g} mm long. Give mm, not metres.")
    off = wire.distances_mm(wire.feed_mm).min()
    require(off <= wire.radius_mm, f"`feed_mm` is {off:.3g} mm off its wire. Give a point on it.")
    sides = wire.feed_mm + np.outer([-0.5, 0.5], wire.gap_mm * wire.direction)
    require(
        wire.distances_mm(sides).min(axis=1).max() <= wire.radius_mm + _SLACK_MM,
        f"its gap of {wire.gap_mm:g} mm reaches past an end or a bend of the wire. Keep "
        "`feed_mm`, the middle of the gap, at least half of `gap_mm` from there.",
    )
    require(2 * wire.radius_mm < length, "it is thicker than long. Correct `radius_mm`.")


def _check_design(design: Design) -> None:
    """A design must be finite, with a port that runs from metal to metal through none."""
    drawn, ends = design.drawn, design.port_mm
    for number, solid in enumerate(design.solids):
        with within(_solid(drawn, number)):
            require(not solid.is_patient, "a design cannot hold the patient. Remove `patient`.")
            bounds = [shape.bounds_mm for shape in (solid.shape, *solid.holes)]
            require(np.isfinite(bounds).all(), "a design must have an end. Replace `inf`.")
    has_metal = any(solid.material.is_metal for solid in design.solids)
    require(has_metal, 'it has no metal. Add a solid with material = "metal".')
    triangles = sum(len(s.triangles_mm) for s in drawn.shapes if isinstance(s, Surface))
    _at_most(100_000, "triangles", triangles)
    across, length = np.ptp(design.bounds_mm, axis=0).max(), math.dist(*ends)
    require(across >= 1, f"it is {across:.3g} mm across. Give mm, not metres.")
    require(length >= 0.05, f"`port_mm` is {length:.3g} mm long. Move its ends apart.")
    for end in ends:
        is_held = drawn.free_shares(end, end + _SLACK_MM / 2 * AROUND).min() < 1
        require(is_held, f"the end of `port_mm` at {end} mm is not on metal. Move it there.")
    spared = min(CONTACT_MM, length / 4) * unit(ends[1] - ends[0])
    require(
        drawn.free_shares(ends[0] + spared, ends[1] - spared) == 1,
        "`port_mm` runs through metal or along it, which shorts it. Lay it across a gap.",
    )


def _check_places(scanner: Scanner) -> None:
    """No antenna may lie in metal or in the patient, though it may touch them."""
    if scanner.wires:
        _check_out_of_metal(scanner)
    feeds = scanner.feeds_mm
    for antenna, is_buried in zip(scanner.antennas, scanner.is_metal_at(feeds), strict=True):
        points, part = antenna.feed_mm[None], "its feed"
        if isinstance(antenna, Placement):
            points, part = np.r_[points, antenna.to_scanner(antenna.design.cage_mm[:, 0])], "it"
            # The filling of a waveguide takes the place of the wall that it is set in.
            if is_buried and (
                antenna.design.drawn.solid_at(antenna.design.port_mm.mean(axis=0)) < 0
                or scanner.is_metal_at(points[:, None] + _SLACK_MM * AROUND).all()
            ):
                raise InputError(
                    f"the antenna of port {antenna.port}: it is inside the metal of "
                    f"{_solid(scanner, int(scanner.solid_at(points[0])))}. Move it, or cut a "
                    "hole for it."
                )
        for number, solid in enumerate(scanner.solids):
            if solid.is_patient and solid.contains(points, -CONTACT_MM).any():
                raise InputError(
                    f"the antenna of port {antenna.port}: {part} is inside the patient, in "
                    f"{_solid(scanner, number)}. Move it, or cut a hole for it."
                )


def _check_out_of_metal(scanner: Scanner) -> None:
    """Only the ends of wires may touch metal."""
    feeds = np.array([wire.feed_mm for wire in scanner.wires])
    starts, ends, wires = _pieces(scanner.wires, CONTACT_MM + _SLACK_MM)
    # Each feed is one more piece, of no length.
    starts, ends, wires = np.r_[starts, feeds], np.r_[ends, feeds], np.r_[wires, : len(feeds)]
    free = scanner.free_shares(starts, ends)
    for piece in np.flatnonzero(free < 1):
        way = ends[piece] - starts[piece]
        place = starts[piece] + free[piece] * way
        # The first point lies on a sheet, and the second under the face of a thicker solid.
        probes = place + np.outer([2e-8, 1e-3], way) / (np.linalg.norm(way) or 1)
        solid = scanner.solid_at(probes)[scanner.is_metal_at(probes).argmax()]
        raise InputError(
            f"the antenna of port {scanner.wires[wires[piece]].port}: its wire is inside the metal "
            f"of {_solid(scanner, solid)} at {place.round(1) + 0} mm. Only an end may touch metal: "
            "move the wire, or cut a hole for it."
        )


def _check_clear(scanner: Scanner) -> None:
    """No antenna may touch a design. Its lines are tried on that design, as if all were metal."""
    cages = [
        a.to_scanner(a.design.cage_mm)
        if isinstance(a, Placement)
        else np.stack([a.points_mm[:-1], a.points_mm[1:]], axis=1)
        for a in scanner.antennas
    ]
    boxes = np.stack([box_round(cage.reshape(-1, 3)) for cage in cages], axis=1)
    for placed in scanner.placements:
        solids = tuple(replace(solid, material=METAL) for solid in placed.design.solids)
        for other in np.flatnonzero(meet(boxes, boxes[:, placed.port - 1])):
            lines = (cages[other] - placed.origin_mm).swapaxes(0, 1) @ placed.axes.T
            lines = lines[:, meet(np.sort(lines, axis=0), placed.design.bounds_mm)]
            if other + 1 != placed.port and lines.size:
                require(
                    Scanner(AIR, solids, ()).free_shares(*lines).min() == 1,
                    f"the antennas of ports {placed.port} and {other + 1} touch. Part them.",
                )


def _check_apart(antennas: Sequence[Wire]) -> None:
    """No two wires may touch. A k-d tree finds the pieces that are near enough to be measured."""
    starts, ends, wires = _pieces(antennas, 0.0)
    radii = np.array([wire.radius_mm for wire in antennas])[wires]
    reach = _PIECE_MM + 2 * radii.max() + _SLACK_MM
    pairs = KDTree((starts + ends) / 2).query_pairs(reach, output_type="ndarray")
    pairs = pairs[wires[pairs[:, 0]] != wires[pairs[:, 1]]]
    shares = nearest_shares(*np.stack([starts, ends], axis=1)[pairs.T])[..., None]
    nearest = (1 - shares) * starts[pairs] + shares * ends[pairs]
    room = np.linalg.norm(nearest[:, 0] - nearest[:, 1], axis=1) - radii[pairs].sum(axis=1)
    for pair in np.flatnonzero(room < _SLACK_MM / 2):
        one, other = (antennas[index].port for index in wires[pairs[pair]])
        place = nearest[pair, 0].round(1) + 0
        raise InputError(f"the wires of ports {one} and {other} touch at {place} mm. Part them.")


def _pieces(wires: Sequence[Wire], spared_mm: float) -> tuple[np.ndarray, ...]:
    """Cuts wires into short straight pieces, but for `spared_mm` at each of their ends.

    Returns the starts and the ends (piece, axis), and the index (piece,) of the wire of each.
    """
    found = []
    for index, wire in enumerate(wires):
        bends = np.append(0, wire.pieces_mm.cumsum())
        marks = np.append(bends, np.arange(0, bends[-1], _PIECE_MM))
        points = wire.at(np.unique(marks.clip(spared_mm, bends[-1] - spared_mm)))
        found.append((points[:-1], points[1:], np.full(len(points) - 1, index)))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _solid(scanner: Scanner, index: int) -> str:
    return numbered("solid", index, scanner.solids[index].name)
