"""Which points a closed surface of triangles encloses, and where lines pass through it.

A point is enclosed if a ray from it along z crosses an odd number of triangles.
"""

from contextlib import suppress

import numba
import numpy as np

# Rays are moved aside by this, in mm, so that they meet no edge of a regular mesh.
_ASIDE = 2**0.5 * 1e-8, np.pi * 1e-8
_RIM_MM = 1e-6  # a line this near to a triangle meets it, so that none slips between two
_COLUMNS = 256  # along x and along y


def enclosed(triangles_mm: np.ndarray, points_mm: np.ndarray, margin_mm: float) -> np.ndarray:
    """(point,) booleans, for triangles (triangle, corner, axis) and a margin of either sign."""
    order, spans, starts = _in_columns(triangles_mm, points_mm, abs(margin_mm) + _ASIDE[1])
    points = np.ascontiguousarray(points_mm[order], float)
    odd, near = _sweep(triangles_mm.copy(), spans, points, starts, abs(margin_mm))
    inside = np.empty(len(points), bool)
    inside[order] = odd | near if margin_mm > 0 else odd & ~near
    return inside


def pierced(
    triangles_mm: np.ndarray, starts_mm: np.ndarray, ends_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each meeting of a line with a triangle or its rim: the line, and the share before it."""
    lines = np.stack([starts_mm, ends_mm], axis=1).astype(float)
    reach = np.abs(ends_mm - starts_mm).max(initial=0) / 2 + _RIM_MM
    order, spans, starts = _in_columns(triangles_mm, lines.mean(axis=1), reach)
    found = np.reshape(_meetings(triangles_mm.copy(), spans, lines[order], starts), (-1, 2))
    return order[found[:, 0].astype(int)], found[:, 1]


def _in_columns(
    triangles_mm: np.ndarray, points_mm: np.ndarray, reach_mm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A triangle meets only the points under it, which sorting into columns puts side by side.

    Returns that order, each triangle's first and last column along x and y (triangle, 4), and each
    column's first point.
    """
    lower, upper = triangles_mm.min(axis=1) - reach_mm, triangles_mm.max(axis=1) + reach_mm
    origin = lower.min(axis=0)[:2]
    width = (upper.max(axis=0)[:2] - origin) / _COLUMNS

    def column(positions: np.ndarray) -> np.ndarray:
        return ((positions[:, :2] - origin) / width).clip(0, _COLUMNS - 1).astype(np.int64)

    keys = (column(points_mm) @ [_COLUMNS, 1]).astype(np.uint16)
    starts = np.r_[0, np.bincount(keys, minlength=_COLUMNS**2).cumsum()]
    return np.argsort(keys, kind="stable"), np.c_[column(lower), column(upper)], starts


@numba.njit(nogil=True)
def _meetings(
    triangles: np.ndarray, spans: np.ndarray, lines: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Pairs of a line's number and a share, flat. `lines` is (line, start | end, axis)."""
    found = []
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        normal = _normal(a, b, c)
        bottom, top = min(a[2], b[2], c[2]) - _RIM_MM, max(a[2], b[2], c[2]) + _RIM_MM
        for row in range(spans[t, 0] * _COLUMNS, (spans[t, 2] + 1) * _COLUMNS, _COLUMNS):
            for i in range(starts[row + spans[t, 1]], starts[row + spans[t, 3] + 1]):
                heights = lines[i, 0, 2], lines[i, 1, 2]
                if min(heights) > top or max(heights) < bottom:
                    continue
                p, q = lines[i, 0], lines[i, 1]
                before, after = _dot(_less(p, a), normal), _dot(_less(q, a), normal)
                if before * after >= 0:
                    continue
                s, way = before / (before - after), _less(q, p)
                at = p[0] + s * way[0], p[1] + s * way[1], p[2] + s * way[2]
                if _under(at, a, b, c, normal) or _to_rim(at, a, b, c) <= _RIM_MM:
                    found.append(float(i))
                    found.append(s)
    return np.array(found)


@numba.njit(nogil=True)
def _sweep(
    triangles: np.ndarray,
    spans: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    reach: float,
) -> tuple[np.ndarray, np.ndarray]:
    """For each point, whether an odd number of triangles lie above it, and any within reach."""
    odd, near = np.zeros(len(points), np.bool_), np.zeros(len(points), np.bool_)
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        normal = _normal(a, b, c)
        slab = reach * _dot(normal, normal) ** 0.5
        bottom, top = min(a[2], b[2], c[2]) - reach, max(a[2], b[2], c[2]) + reach
        for row in range(spans[t, 0] * _COLUMNS, (spans[t, 2] + 1) * _COLUMNS, _COLUMNS):
            for i in range(starts[row + spans[t, 1]], starts[row + spans[t, 3] + 1]):
                if points[i, 2] > top or slab == 0:
                    continue
                p = points[i]
                ray = p[0] + _ASIDE[0], p[1] + _ASIDE[1], p[2]
                if _dot(_less(a, ray), normal) * normal[2] > 0:
                    odd[i] ^= _under(ray, a, b, c, (0.0, 0.0, normal[2]))
                if not near[i] and p[2] >= bottom and abs(_dot(_less(p, a), normal)) <= slab:
                    near[i] = _to_rim(p, a, b, c) <= reach or _under(p, a, b, c, normal)
    return odd, near


with suppress(RuntimeError):  # raised if no folder can be written
    _sweep.enable_caching()
    _meetings.enable_caching()

Vector = np.ndarray | tuple[float, float, float]  # tuples, since they cost no allocation


@numba.njit
def _under(p: Vector, a: Vector, b: Vector, c: Vector, up: Vector) -> bool:
    """Whether p lies within the triangle, seen from the side that `up` points to."""
    sides = _normal(p, a, b), _normal(p, b, c), _normal(p, c, a)
    return min(_dot(sides[0], up), _dot(sides[1], up), _dot(sides[2], up)) > 0


@numba.njit
def _to_rim(p: Vector, a: Vector, b: Vector, c: Vector) -> float:
    return min(_gap(p, a, b), _gap(p, b, c), _gap(p, c, a))


@numba.njit
def _gap(p: Vector, a: Vector, b: Vector) -> float:
    """From p to the segment ab."""
    u, v = _less(p, a), _less(b, a)
    s = min(max(_dot(u, v) / _dot(v, v), 0.0), 1.0)
    rest = u[0] - s * v[0], u[1] - s * v[1], u[2] - s * v[2]
    return _dot(rest, rest) ** 0.5


@numba.njit
def _normal(a: Vector, b: Vector, c: Vector) -> Vector:
    u, v = _less(b, a), _less(c, a)
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@numba.njit
def _less(u: Vector, v: Vector) -> Vector:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@numba.njit
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
