"""The shapes that a scanner is built from. Lengths are in mm, and a shape includes its surface.

`contains` takes points (n, 3) and returns (n,) booleans. A positive margin grows the shape, and a
negative one shrinks it. `crossings` takes the starts and ends (n, 3) of straight lines, and returns
where they may pass the surface: the line of each crossing, and the share of its length before it.
`triangles` returns vertices (v, 3) and faces (f, 3), held within a box (lower | upper, axis).
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.spatial import ConvexHull

Triangles = tuple[np.ndarray, np.ndarray]
Crossings = tuple[np.ndarray, np.ndarray]

ROUNDING_MM = 1e-7  # a point this near to a surface lies on it
_SIDES = 64  # of a circle that is drawn
_FEW_BOXES = 12  # for more, sorting the points repays its cost
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T


class ByValue:
    """For frozen dataclasses that hold arrays: takes any nested sequence, and compares by value."""

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            if field.type is np.ndarray:
                array = np.array(getattr(self, field.name), dtype=float) + 0.0  # no -0.0
                array.flags.writeable = False
                object.__setattr__(self, field.name, array)

    def _values(self) -> tuple[Any, ...]:
        values = (getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]
        return tuple(v.tobytes() if isinstance(v, np.ndarray) else v for v in values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())


@dataclass(frozen=True, eq=False)
class Box(ByValue):
    corners_mm: np.ndarray  # (2, 3): opposite corners, which may be infinite

    EVERYWHERE: ClassVar["Box"]

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        return np.sort(self.corners_mm, axis=0)

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        inside, reach = np.ones(len(points_mm), bool), margin_mm + ROUNDING_MM
        for along, (lower, upper) in zip(points_mm.T, self.bounds_mm.T, strict=True):
            inside &= (along >= lower - reach) & (along <= upper + reach)
        return inside

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        first, last = _between(starts_mm, ends_mm - starts_mm, *self.bounds_mm)
        return _in_and_out(first.max(axis=1), last.min(axis=1))

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        corners = self.bounds_mm[_CORNERS, [0, 1, 2]]
        return _held(corners, ConvexHull(_CORNERS).simplices, within_mm)

    def shifted(self, offset_mm: np.ndarray) -> "Box":
        return Box(self.corners_mm + offset_mm)


Box.EVERYWHERE = Box(np.outer([-np.inf, np.inf], np.ones(3)))


@dataclass(frozen=True, eq=False)
class Cylinder(ByValue):
    ends_mm: np.ndarray  # (2, 3): the ends of its axis
    radius_mm: float

    @property
    def axis(self) -> np.ndarray:
        """(3,): a unit vector."""
        along = self.ends_mm[1] - self.ends_mm[0]
        return along / np.linalg.norm(along)

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        reach = self.radius_mm * np.sqrt((1 - self.axis**2).clip(0))
        return np.sort(self.ends_mm, axis=0) + [-reach, reach]

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        offsets, reach = points_mm - self.ends_mm.mean(axis=0), margin_mm + ROUNDING_MM
        along = offsets @ self.axis
        across_squared = np.einsum("ij,ij->i", offsets, offsets) - along**2
        half, radius = np.linalg.norm(self.ends_mm[1] - self.ends_mm[0]) / 2, self.radius_mm + reach
        return (np.abs(along) <= half + reach) & (across_squared <= radius * abs(radius))

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        offsets, spans = starts_mm - self.ends_mm[0], ends_mm - starts_mm
        length, across = np.linalg.norm(self.ends_mm[1] - self.ends_mm[0]), np.eye(3)
        across -= np.outer(self.axis, self.axis)
        first, last = _between(offsets @ self.axis, spans @ self.axis, 0.0, length)
        enters, leaves = _within_radius(offsets @ across, spans @ across, self.radius_mm)
        return _in_and_out(np.maximum(first, enters), np.minimum(last, leaves))

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        angles = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)
        across = np.linalg.svd(self.axis[None])[2][1:]
        ring = self.radius_mm * np.c_[np.cos(angles), np.sin(angles)] @ across
        vertices = (self.ends_mm[:, None] + ring).reshape(-1, 3)
        return _held(vertices, ConvexHull(vertices).simplices, within_mm)

    def shifted(self, offset_mm: np.ndarray) -> "Cylinder":
        return Cylinder(self.ends_mm + offset_mm, self.radius_mm)


@dataclass(frozen=True, eq=False)
class Sphere(ByValue):
    centre_mm: np.ndarray  # (3,)
    radius_mm: float

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        return self.centre_mm + [[-self.radius_mm], [self.radius_mm]]

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        offsets, radius = points_mm - self.centre_mm, self.radius_mm + margin_mm + ROUNDING_MM
        return np.einsum("ij,ij->i", offsets, offsets) <= radius * abs(radius)

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        offsets, spans = starts_mm - self.centre_mm, ends_mm - starts_mm
        return _in_and_out(*_within_radius(offsets, spans, self.radius_mm))

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        heights = np.linspace(-1, 1, _SIDES**2 // 4)
        # Turning by the golden angle spreads the points evenly.
        rings = np.sqrt(1 - heights**2) * np.exp(
            1j * np.pi * (3 - 5**0.5) * np.arange(len(heights))
        )
        vertices = self.centre_mm + self.radius_mm * np.c_[rings.real, rings.imag, heights]
        return _held(vertices, ConvexHull(vertices).simplices, within_mm)

    def shifted(self, offset_mm: np.ndarray) -> "Sphere":
        return Sphere(self.centre_mm + offset_mm, self.radius_mm)


@dataclass(frozen=True, eq=False)
class Surface(ByValue):
    """What a closed surface encloses. Its triangles may face either way."""

    triangles_mm: np.ndarray  # (triangle, corner, axis)

    @cached_property
    def bounds_mm(self) -> np.ndarray:
        return np.array([self.triangles_mm.min(axis=(0, 1)), self.triangles_mm.max(axis=(0, 1))])

    def contains(self, points_mm: np.ndarray, margin_mm: float = 0.0) -> np.ndarray:
        from napari_microwave.model.triangles import enclosed  # Numba is slow to import

        inside = Box(self.bounds_mm).contains(points_mm, margin_mm)
        if inside.any():
            inside[inside] = enclosed(self.triangles_mm, points_mm[inside], margin_mm + ROUNDING_MM)
        return inside

    def crossings(self, starts_mm: np.ndarray, ends_mm: np.ndarray) -> Crossings:
        from napari_microwave.model.triangles import pierced

        return pierced(self.triangles_mm, starts_mm, ends_mm)

    def triangles(self, within_mm: np.ndarray) -> Triangles:
        vertices, faces = np.unique(self.triangles_mm.reshape(-1, 3), axis=0, return_inverse=True)
        return _held(vertices, faces.reshape(-1, 3), within_mm)

    def shifted(self, offset_mm: np.ndarray) -> "Surface":
        return Surface(self.triangles_mm + offset_mm)


Shape = Box | Cylinder | Sphere | Surface


def in_boxes(
    points_mm: np.ndarray, boxes_mm: np.ndarray, reach_mm: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Each of the boxes (box, lower | upper, axis) that has points (n, 3) within reach, in order.

    Yields its number and the indices of those points. A box costs in step with the points near it.
    """
    points, reach = np.asfortranarray(points_mm, float), reach_mm + ROUNDING_MM
    lower, upper = boxes_mm[:, 0] - reach, boxes_mm[:, 1] + reach
    is_met = (lower <= points.max(axis=0, initial=-np.inf)) & (
        upper >= points.min(axis=0, initial=np.inf)
    )
    met = np.flatnonzero(is_met.all(axis=1))
    order = np.argsort(points[:, 0]) if len(met) > _FEW_BOXES else None
    points = points if order is None else np.asfortranarray(points[order])
    for number in met.tolist():
        first, stop = 0, len(points)
        if order is not None:
            first, stop = np.searchsorted(points[:, 0], [lower[number, 0], upper[number, 0]])
        found = first + np.flatnonzero(Box(boxes_mm[number]).contains(points[first:stop], reach_mm))
        if len(found):
            yield number, found if order is None else order[found]


def parts_between(count: int, *crossings: Crossings) -> tuple[np.ndarray, np.ndarray]:
    """So many lines, cut at crossings: each part's line, and its shares (part, from | to).

    They are sorted by line and place, and none is empty.
    """
    ends = np.tile(np.arange(count), 2), np.repeat([0.0, 1.0], count)
    lines, shares = map(np.concatenate, zip(ends, *crossings, strict=True))
    order = np.lexsort((shares, lines))
    lines, shares = lines[order], shares[order]
    first = np.flatnonzero((np.diff(lines) == 0) & (np.diff(shares) > 0))
    return lines[first], np.column_stack([shares[first], shares[first + 1]])


def _between(starts: np.ndarray, spans: np.ndarray, lower: Any, upper: Any) -> np.ndarray:
    """(first | last, ...): the range of t in which lower ≤ start + t span ≤ upper."""
    spans = np.where(spans == 0, 1e-30, spans)
    below, above = (lower - ROUNDING_MM - starts) / spans, (upper + ROUNDING_MM - starts) / spans
    return np.array([np.minimum(below, above), np.maximum(below, above)])


def _within_radius(offsets: np.ndarray, spans: np.ndarray, radius: float) -> np.ndarray:
    """(first | last, n): the range of t in which |offset + t span| ≤ radius. It may be empty."""
    squares = np.einsum("ij,ij->i", spans, spans) + 1e-30
    nearest = -np.einsum("ij,ij->i", offsets, spans) / squares
    gaps = offsets + nearest[:, None] * spans
    room = (radius + ROUNDING_MM) ** 2 - np.einsum("ij,ij->i", gaps, gaps)
    return nearest + np.outer([-1, 1], np.sign(room) * np.sqrt(np.abs(room) / squares))


def _in_and_out(first: np.ndarray, last: np.ndarray) -> Crossings:
    """Of lines that lie in a convex shape from `first` to `last` (n,)."""
    shares = np.array([first, last])
    side, lines = np.nonzero((first <= last) & (shares > 0) & (shares < 1))
    return lines, shares[side, lines]


def _held(vertices: np.ndarray, faces: np.ndarray, within_mm: np.ndarray) -> Triangles:
    """Presses what sticks out of the box against its sides."""
    lower, upper = np.asarray(within_mm, dtype=float)
    if (vertices.min(axis=0) > upper).any() or (vertices.max(axis=0) < lower).any():
        return vertices[:0], faces[:0]
    return vertices.clip(lower, upper), faces


def nearest_shares(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """(n, 2): how far along two segments (n, start | end, axis) they come nearest, from 0 to 1."""
    u, v, offset = one[:, 1] - one[:, 0], other[:, 1] - other[:, 0], one[:, 0] - other[:, 0]
    uu, uv, vv, uw, vw = (
        np.einsum("ij,ij->i", a, b) for a, b in ((u, u), (u, v), (v, v), (u, offset), (v, offset))
    )
    first = ((uv * vw - vv * uw) / (uu * vv - uv**2).clip(1e-12)).clip(0, 1)
    second = ((uv * first + vw) / vv.clip(1e-12)).clip(0, 1)
    return np.column_stack([((uv * second - uw) / uu.clip(1e-12)).clip(0, 1), second])
