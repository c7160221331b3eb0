"""The shapes that a scanner is built from, and tools for points, lines, triangles and indices.

Lengths are in mm. Points are arrays (n, 3), and a box is an array (lower | upper, axis). A shape
includes its surface. Each shape has these members, which are all that the solver asks of it:

- `bounds_mm` is the least box round it.
- `contains(points_mm, margin_mm)` gives (n,) booleans. A positive margin grows the shape, and a
  negative one shrinks it.
- `crossings(starts_mm, ends_mm)` tells where straight lines may pass through its surface. It gives
  the line of each crossing, and the share of that line's length before it.
- `placed(axes, origin_mm)` is the shape whose points p have become p @ axes + origin.
- `triangles(within_mm)` gives the vertices (v, 3) and faces (f, 3) of its surface, held in a box.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from math import dist
from typing import Any, ClassVar, dataclass_transform

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull

from napari_microwave.schema import require

Triangles = tuple[np.ndarray, np.ndarray]
Crossings = tuple[np.ndarray, np.ndarray]

ROUNDING_MM = 1e-7  # a point this near to a surface lies on it
FOIL_MM = 0.01  # the thickness of a sheet that is held as a `Surface`
CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T  # (8, 3): of the unit cube
_FLAT_MM = 0.02  # the points of a polygon may be this far off its plane, by rounding
_SIDES = 64  # of a circle that is drawn as a polygon
_FEW_BOXES = 12  # for more, sorting the points repays its cost


@dataclass_transform(frozen_default=True)
class Geometry:
    """The base of all parts of a scanner. It makes each a frozen dataclass that compares by value.

    A field of points takes any nested sequence, and a field of parts takes a list.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclass(cls, frozen=True, eq=False, repr=False)

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type is np.ndarray:
                value = np.array(value, float) + 0.0  # -0.0 has other bytes than 0.0
                value.flags.writeable = False
            vars(self)[field.name] = tuple(value) if isinstance(value, list) else value

    def _key(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))
        return tuple(v.tobytes() if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        """One short line. Many points or parts are counted, and a material is named."""

        def shown(name: str) -> str:
            value = getattr(self, name)
            if isinstance(value, tuple) or np.size(value) > 9:
                return f"{len(value)} {name.removesuffix('_mm')}"
            if isinstance(value, np.ndarray):
                value = value.round(3).tolist()
            return f"{name}={getattr(value, 'name', value)!r}"

        parts = (shown(field.name) for field in fields(self))
        return f"{type(self).__name__}({', '.join(parts)})"


class Box(Geometry):
    """A box whose edges lie along the axes: the shape of a `Solid`, or of a hole in one.

    `corners_mm` is any two opposite corners, as [[x, y, z], [x, y, z]] in mm. A coordinate may be
    infinite, which makes a box without end, and `Box.EVERYWHERE` is all of space. A metal box of
    no thickness is a sheet.

        floor = Box([[-inf, -inf, -inf], [inf, inf, -90]])
    """

    corners_mm: np.ndarray

    EVERYWHERE: ClassVar["Box"]

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        return np.sort(self.corners_mm, axis=0)

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        return _in_box(points_mm, self.bounds_mm, margin_mm)

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        first, last = _between(starts_mm, ends_mm - starts_mm, *self.bounds_mm)
        return _in_and_out(first.max(axis=1), last.min(axis=1))

    def placed(self, axes: np.ndarray, origin_mm: np.ndarray) -> "Shape":
        if np.allclose(axes, axes.round(), atol=1e-9):
            return Box(self.corners_mm @ axes.round() + origin_mm)
        foil = np.outer([-0.5, 0.5], np.ptp(self.bounds_mm, axis=0) == 0) * FOIL_MM
        vertices, faces = Box(self.bounds_mm + foil).triangles(Box.EVERYWHERE.bounds_mm)
        return Surface(vertices[faces] @ axes + origin_mm)

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        return _held(self.bounds_mm[CORNERS, [0, 1, 2]], ConvexHull(CORNERS).simplices, within_mm)


Box.EVERYWHERE = Box(np.outer([-np.inf, np.inf], np.ones(3)))


class Cylinder(Geometry):
    """A round cylinder with flat ends: the shape of a `Solid`, or of a hole in one.

    `ends_mm` is the two ends of its axis, as [[x, y, z], [x, y, z]] in mm, and the axis may run in
    any direction. `radius_mm` is its radius in mm.

        bath = Cylinder([[0, 0, -90], [0, 0, 0]], radius_mm=85)
    """

    ends_mm: np.ndarray
    radius_mm: float

    @cached_property
    def _length_mm(self) -> float:
        return dist(*self.ends_mm)

    @cached_property
    def axis(self) -> np.ndarray:
        """(3,): the unit vector from its first end to its second."""
        return (self.ends_mm[1] - self.ends_mm[0]) / self._length_mm

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        reach = self.radius_mm * np.sqrt((1 - self.axis**2).clip(0))
        return np.sort(self.ends_mm, axis=0) + [-reach, reach]

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        offsets, reach = points_mm - self.ends_mm.mean(axis=0), margin_mm + ROUNDING_MM
        along, radius = offsets @ self.axis, self.radius_mm + reach
        is_near_axis = dot(offsets, offsets) - along**2 <= radius * abs(radius)
        return is_near_axis & (abs(along) <= self._length_mm / 2 + reach)

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        offsets, spans = starts_mm - self.ends_mm[0], ends_mm - starts_mm
        across = np.eye(3) - np.outer(self.axis, self.axis)
        first, last = _between(offsets @ self.axis, spans @ self.axis, 0.0, self._length_mm)
        enters, leaves = _within_radius(offsets @ across, spans @ across, self.radius_mm)
        return _in_and_out(np.maximum(first, enters), np.minimum(last, leaves))

    def placed(self, axes: np.ndarray, origin_mm: np.ndarray) -> "Shape":
        return Cylinder(self.ends_mm @ axes + origin_mm, self.radius_mm)

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        ring = self.radius_mm * circle(_SIDES) @ normals_to(self.axis)
        vertices = (self.ends_mm[:, None] + ring).reshape(-1, 3)
        return _held(vertices, ConvexHull(vertices).simplices, within_mm)


class Sphere(Geometry):
    """A ball: the shape of a `Solid`, or of a hole in one.

    `centre_mm` is its centre, as [x, y, z] in mm, and `radius_mm` is its radius in mm.

        ball = Sphere([10, 0, -40], radius_mm=12.5)
    """

    centre_mm: np.ndarray
    radius_mm: float

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        return self.centre_mm + [[-self.radius_mm], [self.radius_mm]]

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        offsets, radius = points_mm - self.centre_mm, self.radius_mm + margin_mm + ROUNDING_MM
        return dot(offsets, offsets) <= radius * abs(radius)

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        offsets, spans = starts_mm - self.centre_mm, ends_mm - starts_mm
        return _in_and_out(*_within_radius(offsets, spans, self.radius_mm))

    def placed(self, axes: np.ndarray, origin_mm: np.ndarray) -> "Shape":
        return Sphere(self.centre_mm @ axes + origin_mm, self.radius_mm)

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        heights = np.linspace(-1, 1, _SIDES**2 // 4)
        vertices = self.centre_mm + self.radius_mm * spiral(np.sqrt(1 - heights**2), heights)
        return _held(vertices, ConvexHull(vertices).simplices, within_mm)


class Surface(Geometry):
    """All that a closed surface of triangles encloses: the shape of a `Solid`, or of a hole in one.

    `triangles_mm` is an array of the shape (n, 3, 3). It has n triangles, each of three corners
    [x, y, z] in mm, as an STL file holds them. The triangles may face either way.
    """

    triangles_mm: np.ndarray

    @classmethod
    def polygon(cls, points_mm: np.ndarray, thickness_mm: float = FOIL_MM) -> "Surface":
        """A flat sheet, whose outline runs through points (n, 3). It need not be convex.

        A sheet is held as a foil of 0.01 mm, which every solver takes for no thickness.
        """
        from manifold3d import CrossSection

        middle = np.mean(points_mm, axis=0)
        axes = np.linalg.svd(points_mm - middle, full_matrices=False)[2]
        flat = (points_mm - middle) @ axes.T
        off = abs(flat[:, 2]).max()
        require(
            off <= _FLAT_MM, f"the polygon is {off:.2g} mm off flat. Put its points in a plane."
        )
        outline = CrossSection.even_odd([flat[:, :2]])
        # The signed area differs from the covered one wherever the outline winds another way.
        signed = np.cross(flat, np.roll(flat, 1, axis=0))[:, 2].sum() / 2
        require(
            abs(outline.area() - abs(signed)) < 1e-5 * outline.area() > 1e-10,
            "the polygon crosses itself or encloses nothing. List its points in order round it.",
        )
        mesh = outline.extrude(thickness_mm).translate((0, 0, -thickness_mm / 2)).to_mesh64()
        return cls(np.array(mesh.vert_properties)[mesh.tri_verts] @ axes + middle)

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        return box_round(self.triangles_mm.reshape(-1, 3))

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        from napari_microwave.model.triangles import enclosed  # Numba is slow to import

        inside = _in_box(points_mm, self.bounds_mm, margin_mm)
        if inside.any():
            inside[inside] = enclosed(self.triangles_mm, points_mm[inside], margin_mm + ROUNDING_MM)
        return inside

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        from napari_microwave.model.triangles import pierced

        return pierced(self.triangles_mm, starts_mm, ends_mm)

    def placed(self, axes: np.ndarray, origin_mm: np.ndarray) -> "Shape":
        return Surface(self.triangles_mm @ axes + origin_mm)

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        vertices, faces = np.unique(self.triangles_mm.reshape(-1, 3), axis=0, return_inverse=True)
        return _held(vertices, faces.reshape(-1, 3), within_mm)


Shape = Box | Cylinder | Sphere | Surface


def _in_box(points_mm: np.ndarray, box_mm: np.ndarray, margin_mm: float) -> np.ndarray:
    inside, reach = np.ones(len(points_mm), bool), margin_mm + ROUNDING_MM
    for along, lower, upper in zip(points_mm.T, *box_mm, strict=True):
        inside &= (along >= lower - reach) & (along <= upper + reach)
    return inside


def _between(starts: np.ndarray, spans: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """(first | last, ...): the range of t in which lower ≤ start + t span ≤ upper."""
    spans = np.where(spans == 0, 1e-30, spans)
    below, above = (lower - ROUNDING_MM - starts) / spans, (upper + ROUNDING_MM - starts) / spans
    return np.array([np.minimum(below, above), np.maximum(below, above)])


def _within_radius(offsets: np.ndarray, spans: np.ndarray, radius: float) -> np.ndarray:
    """(first | last, n): the range of t in which |offset + t span| ≤ radius. It may be empty."""
    squares = dot(spans, spans) + 1e-30
    nearest = -dot(offsets, spans) / squares
    gaps = offsets + nearest[:, None] * spans
    room = (radius + ROUNDING_MM) ** 2 - dot(gaps, gaps)
    return nearest + np.outer([-1, 1], np.sign(room) * np.sqrt(abs(room) / squares))


def _in_and_out(first: np.ndarray, last: np.ndarray) -> Crossings:
    """The crossings of lines that lie in a convex shape from the share `first` to `last` (n,)."""
    shares = np.array([first, last])
    side, lines = np.nonzero((first <= last) & (shares > 0) & (shares < 1))
    return lines, shares[side, lines]


def _held(vertices: np.ndarray, faces: np.ndarray, within_mm: np.ndarray) -> Triangles:
    """A surface within a box. What sticks out is pressed against the box's sides."""
    if not meet(box_round(vertices), within_mm):
        return vertices[:0], faces[:0]
    return vertices.clip(*within_mm), faces


# Points and straight lines


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The scalar products of vectors along the last axis."""
    return np.einsum("...i,...i", one, other)


def norm(vectors: np.ndarray) -> np.ndarray:
    """The lengths of vectors along the last axis."""
    return np.linalg.norm(vectors, axis=-1)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors along the last axis, scaled to the length 1. A zero vector stays zero."""
    return vectors / norm(vectors)[..., None].clip(1e-12)


def normals_to(vectors: np.ndarray) -> np.ndarray:
    """(..., 2, 3): two unit vectors at right angles to each vector (..., 3), and to each other."""
    return np.linalg.svd(vectors[..., None, :])[2][..., 1:, :]


def box_round(points: np.ndarray) -> np.ndarray:
    """The least box (lower | upper, axis) that holds points (n, 3)."""
    return np.array([points.min(axis=0), points.max(axis=0)])


def meet(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(...): whether boxes (lower | upper, ..., axis) overlap or touch."""
    return ((one[0] <= other[1]) & (one[1] >= other[0])).all(axis=-1)


def circle(count: int, first_angle: float = 0.0) -> np.ndarray:
    """(count, 2): points at equal steps round the unit circle."""
    angles = first_angle + np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.c_[np.cos(angles), np.sin(angles)]


def spiral(radii: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """(n, 3): points round the z axis. Each is turned by the golden angle, which spreads them."""
    turned = radii * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(len(radii)))
    return np.c_[turned.real, turned.imag, heights]


def in_boxes(
    points_mm: np.ndarray, boxes_mm: np.ndarray, reach_mm: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Each of the boxes (box, lower | upper, axis) that has points (n, 3) within reach, in order.

    It yields the box's number and the indices of those points. Among many boxes the points are
    sorted along x, so that a box costs time in step with the points near it.
    """
    if not len(points_mm):
        return
    points, reach = np.asfortranarray(points_mm, float), reach_mm + ROUNDING_MM
    grown = boxes_mm + [[-reach], [reach]]
    met = np.flatnonzero(meet(grown.swapaxes(0, 1), box_round(points)))
    if is_sorted := len(met) > _FEW_BOXES:
        order = np.argsort(points[:, 0])
        points = np.asfortranarray(points[order])
    for number in met.tolist():
        first, stop = points[:, 0].searchsorted(grown[number, :, 0]) if is_sorted else (0, None)
        found = first + np.flatnonzero(_in_box(points[first:stop], boxes_mm[number], reach_mm))
        if len(found):
            yield number, order[found] if is_sorted else found


def parts_between(count: int, *crossings: Crossings) -> tuple[np.ndarray, np.ndarray]:
    """Cuts so many lines at crossings. It gives each part's line, and its shares (part, from | to).

    The parts are sorted by line and place, and none is empty.
    """
    ends = np.tile(np.arange(count), 2), np.repeat([0.0, 1.0], count)
    lines, shares = map(np.concatenate, zip(ends, *crossings, strict=True))
    order = np.lexsort((shares, lines))
    lines, shares = lines[order], shares[order]
    first = np.flatnonzero((np.diff(lines) == 0) & (np.diff(shares) > 0))
    return lines[first], np.c_[shares[first], shares[first + 1]]


def nearest_shares(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(n, 2): how far along two segments (n, start | end, axis) they come nearest, from 0 to 1."""
    u, v, w = one[:, 1] - one[:, 0], other[:, 1] - other[:, 0], one[:, 0] - other[:, 0]
    uu, uv, vv, uw, vw = dot(u, u), dot(u, v), dot(v, v), dot(u, w), dot(v, w)
    first = ((uv * vw - vv * uw) / (uu * vv - uv**2).clip(1e-12)).clip(0, 1)
    second = ((uv * first + vw) / vv.clip(1e-12)).clip(0, 1)
    return np.c_[((uv * second - uw) / uu.clip(1e-12)).clip(0, 1), second]


# Triangles


def normals_of(triangles: np.ndarray) -> np.ndarray:
    """(n, 3): the normals of triangles (n, corner, axis), each as long as twice its area."""
    return np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])


def sides_of(faces: np.ndarray) -> np.ndarray:
    """(3 × face, 2): the vertices that each side joins. Side k runs from corner k to the next."""
    return faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)


def sharp_edges(vertices: np.ndarray, faces: np.ndarray, cosine: float) -> np.ndarray:
    """(n, start | end, axis): the edges whose two faces meet at an angle of a lesser cosine."""
    normals, ends = unit(normals_of(vertices[faces])), np.sort(sides_of(faces))
    # The surface is closed, so sorting brings the two sides on each edge together.
    one, other = np.argsort(ends @ [len(vertices), 1])[: len(ends) // 2 * 2].reshape(-1, 2).T
    return vertices[ends[one[abs(dot(normals[one // 3], normals[other // 3])) < cosine]]]


# Indices and graphs


def counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each index as often as it is counted, and beside it 0, 1, … up to its count."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]


def grouped(labels: np.ndarray) -> list[np.ndarray]:
    """For each of the labels 0, 1, …, the indices that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.bincount(labels).cumsum())[:-1]


def least_of_each(keys: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each different key (n, ...), in rising order, the first index of its least rank (n,)."""
    order = np.argsort(ranks, kind="stable")
    return order[np.unique(keys[order], axis=0, return_index=True)[1]]


def components(count: int, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(count,): the connected component of each node, in a graph that links `one` to `other`."""
    links = coo_array((np.ones(len(one)), (one, other)), (count, count))
    return connected_components(links, directed=False)[1]
