"""A scanner as a user states it: the schema of its TOML text, and the checks of how it fits.

docs/scanner-file.md gives the keys and the limits. `ScannerEntry` is the whole text, and has one
class for each kind of table in it. Pydantic checks each key by itself. The method `built` of each
class then checks the keys together, and makes the part of the `Scanner`. `scanner_text` is the
way back. All lengths are in mm.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict, astuple, replace
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict, WrapValidator
from scipy.spatial import KDTree

from napari_microwave.errors import InputError
from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.scanner import CONTACT_MM, Position, Scanner, Solid, Wire
from napari_microwave.model.shapes import Box, Cylinder, Shape, Sphere, Surface, nearest_shares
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

FORMAT_VERSION = 1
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
}
_KEY_OF = {Box: "box_mm", Cylinder: "cylinder_mm", Sphere: "sphere_mm", Surface: "triangles_mm"}

Surfaces = Callable[["ShapeEntry"], np.ndarray]
"""Gives the closed surface (triangle, corner, axis) of an entry with `stl` or `triangles_mm`."""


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
        return METAL if is_metal else Material(name, **vars(self))


class ShapeEntry(Entry):
    """The shape of a solid or of a hole. Exactly one key of `_SHAPES` gives it."""

    name: str = ""
    box_mm: Annotated[list[list[float]], _points("two points", 2, endless=True)] = []
    cylinder_mm: Annotated[list[list[float]], _points("two points", 2)] = []
    sphere_mm: Point = []
    radius_mm: Annotated[float, between(0, _LARGEST_MM, _IN_MM)] = 0.0
    triangles_mm: Annotated[list[list[list[float]]], _points("triangles, with points", -1, 3)] = []
    stl: str = ""
    stl_unit_mm: Annotated[float, between(1e-6, 1e6, "the mm in one unit of the file")] = 1.0
    stl_offset_mm: Point = [0, 0, 0]

    def shape(self, may_be_thin: bool, surfaces: Surfaces) -> Shape:
        """Metal and holes `may_be_thin`. In any other solid, that betrays a length in metres."""
        keys = [key for key in _SHAPES if key in self.model_fields_set]
        given = " and ".join(keys) or "no shape"
        require(len(keys) == 1, f"it has {given}. Give one of {', '.join(_SHAPES)}.")
        for key in self.model_fields_set & {"radius_mm", *_SHAPES["stl"]}:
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
        else:
            shape = Surface(surfaces(self))
        lower, upper = shape.bounds_mm
        flat = lower[lower == upper]  # a sheet is flat along one axis
        is_something = len(flat) < 2 and np.isfinite(flat).all()
        require(is_something, f"`{given}` encloses nothing. Give two opposite corners.")
        across = max(upper - lower)
        require(across >= 1, f"`{given}` is {across:.3g} mm across. {remedy}")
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

    def built(self, materials: dict[str, Material], surfaces: Surfaces) -> Solid:
        if not (material := materials.get(self.material)):
            remedy = hint(self.material, materials)
            raise InputError(f"`{self.material}` is not in [materials]. {remedy}")
        shape = self.shape(material.is_metal, surfaces)

        def cut(entry: ShapeEntry) -> Shape:
            hole = entry.shape(True, surfaces)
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


class AntennaEntry(Entry):
    """An [[antenna]]: a thin wire, whose port lies across a gap in it."""

    name: Any = ""  # for the user alone
    port: Annotated[int, between(1, math.inf, "since ports count from 1")]
    wire_mm: Annotated[list[list[float]], _points("two or more points", -1)]
    radius_mm: Annotated[float, between(0.01, _LARGEST_MM, _IN_MM)]
    feed_mm: Point
    gap_mm: Annotated[float, between(0.05, _LARGEST_MM, _IN_MM)]
    impedance_ohm: Annotated[float, between(1e-3, 1e6, "in ohms")] = 50.0

    def built(self) -> Wire:
        return Wire(
            points_mm=np.array(self.wire_mm), **self.model_dump(exclude={"name", "wire_mm"})
        )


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
    antenna: list[AntennaEntry] = []
    position: list[PositionEntry] = []

    @classmethod
    def parsed(cls, text: str) -> "ScannerEntry":
        tables = parse_toml(text)
        require(tables, "it is empty. docs/scanner-file.md gives an example.")
        for key in ("format_version", "version"):
            readable_version(tables.pop(key, FORMAT_VERSION), FORMAT_VERSION)
        return validated(cls, tables)

    def solids(self, surfaces: Surfaces) -> tuple[Solid, ...]:
        materials = {"air": AIR, "metal": METAL}
        for name, entry in self.materials.items():
            with within(f"material `{name}`"):
                materials[name] = entry.built(name)
        return _each("solid", self.solid, lambda entry: entry.built(materials, surfaces))

    def built(self, surfaces: Surfaces) -> Scanner:
        """Leaves how the parts fit together to `check_scanner`."""
        solids = self.solids(surfaces)
        require(
            "liquid" in self.materials,
            "[materials] has no `liquid`. Give that name to what the object displaces; for air, "
            "write liquid = { permittivity = 1 }.",
        )
        require(self.antenna, "it has no antennas. Add an [[antenna]] for each port.")
        wires = sorted((entry.built() for entry in self.antenna), key=lambda wire: wire.port)
        for port, wire in enumerate(wires, 1):
            remedy = "Number the ports from 1, each once."
            require(wire.port >= port, f"two antennas have port {wire.port}. {remedy}")
            require(wire.port == port, f"no antenna has port {port}. {remedy}")
        for file, count in Counter(entry.file.lower() for entry in self.position).items():
            require(count == 1, f"two positions have {file!r}. Give each a name of its own.")
        positions = tuple(Position(**vars(entry)) for entry in self.position)
        return Scanner(self.materials["liquid"].built("liquid"), solids, tuple(wires), positions)


def _each(noun: str, entries: Sequence[ShapeEntry], build: Callable[[Any], Any]) -> tuple[Any, ...]:
    """Builds each entry of a list, and names the one that is wrong."""
    parts = []
    for index, entry in enumerate(entries):
        with within(numbered(noun, index, entry.name)):
            parts.append(build(entry))
    return tuple(parts)


def as_stated(entry: ShapeEntry) -> np.ndarray:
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
    lines = [f"format_version = {FORMAT_VERSION}"]

    def add(heading: str, **keys: Any) -> None:
        lines.extend(["", heading, *(f"{key} = {as_toml(value)}" for key, value in keys.items())])

    for material, name in names.items():
        if name not in ("air", "metal"):
            numbers = {key: n for key, n in asdict(material).items() if n and key != "name"}
            add(f"[materials.{as_toml(name)}]", **numbers)
    for solid in scanner.solids:
        keys = {"name": solid.name, "material": names[solid.material], **_shape_keys(solid.shape)}
        add("[[solid]]", **keys, holes=[*map(_shape_keys, solid.holes)], patient=solid.is_patient)
    for keys in map(asdict, scanner.antennas):
        add("[[antenna]]", wire_mm=keys.pop("points_mm"), **keys)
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
    """Checks the limits, and then that liquid, solids and wires fit together in every position."""
    wires = scanner.antennas
    points = [len(wire.points_mm) for wire in wires]
    check_solids(scanner.solids)
    _at_most(512, "antennas", len(wires))
    _at_most(720, "positions", len(scanner.positions))
    _at_most(20_000, "antennas in all its positions", len(scanner.positions) * len(wires))
    _at_most(2000, "points in one wire", max(points))
    _at_most(20_000, "points in all its wires", sum(points))
    _at_most(100_000, "mm of wire", sum(wire.pieces_mm.sum() for wire in wires))
    _check_liquid(scanner)
    for wire in wires:
        with within(f"the antenna of port {wire.port}"):
            _check_wire(wire)
    _check_places(scanner)
    _check_apart(wires)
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


def _check_places(scanner: Scanner) -> None:
    """Only the ends of wires may touch metal, and no feed may lie in metal or in the patient."""
    feeds = scanner.feeds_mm
    starts, ends, wires = _pieces(scanner.antennas, CONTACT_MM + _SLACK_MM)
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
            f"the antenna of port {wires[piece] + 1}: its wire is inside the metal of "
            f"{_solid(scanner, solid)} at {place.round(1) + 0} mm. Only an end may touch metal: "
            "move the wire, or cut a hole for it."
        )
    for number, solid in enumerate(scanner.solids):
        for wire in np.flatnonzero(solid.is_patient and solid.contains(feeds, -CONTACT_MM)):
            raise InputError(
                f"the antenna of port {wire + 1}: its feed is inside the patient, in "
                f"{_solid(scanner, number)}. Move it, or cut a hole for it."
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
        one, other = wires[pairs[pair]] + 1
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
