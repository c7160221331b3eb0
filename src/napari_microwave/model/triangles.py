"""Which points a closed surface of triangles encloses, and where straight lines pass through it.

A point is enclosed if a ray from it along z crosses an odd number of triangles. The points are
sorted into columns along z, so that each triangle is tested only against those above and below it.
Triangles are arrays (triangle, corner, axis), and all lengths are in mm.
"""

from contextlib import suppress

import numba
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Vector = np.ndarray | tuple[float, float, float]  # tuples, since they cost no allocation

_ASIDE_MM = 2**0.5 * 1e-8, np.pi * 1e-8  # moves the rays, so they meet no edge of a regular mesh
_RIM_MM = 1e-6  # a line this near to a triangle meets it, so that none slips between two
_COLUMNS = 256  # along x and along y; their numbers fit 16 bits, which NumPy sorts in linear time


def enclosed(triangles_mm: np.ndarray, points_mm: np.ndarray, margin_mm: float) -> np.ndarray:
    """(point,) booleans. A positive margin grows the body, and a negative one shrinks it."""
    order, columns = _in_columns(triangles_mm, points_mm, abs(margin_mm) + _ASIDE_MM[1])
    points, inside = np.ascontiguousarray(points_mm[order], float), np.empty(len(order), bool)
    odd, near = _cast_rays(triangles_mm.copy(), *columns, points, abs(margin_mm))
    inside[order] = np.where(near, margin_mm > 0, odd)
    return inside


def pierced(
    triangles_mm: np.ndarray, starts_mm: np.ndarray, ends_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each meeting of a line with a triangle or its rim: the line, and the share before it."""
    lines = np.stack([starts_mm, ends_mm], axis=1, dtype=float)
    reach = abs(ends_mm - starts_mm).max(initial=0) / 2 + _RIM_MM
    order, columns = _in_columns(triangles_mm, lines.mean(axis=1), reach)
    numbers, shares = _meetings(triangles_mm.copy(), *columns, lines[order])
    return order[numbers], shares


def _in_columns(
    triangles_mm: np.ndarray, points_mm: np.ndarray, reach_mm: float
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Sorts points into columns, and finds the columns within reach of each triangle.

    It gives the order of the points, and two tables. `spans` (triangle, 4) holds each triangle's
    first column along x and y, and then those after its last. `starts` (x, y) is the first point of
    each column, and has one more y for the end of the last.
    """
    lower, upper = triangles_mm.min(axis=1) - reach_mm, triangles_mm.max(axis=1) + reach_mm
    origin = lower.min(axis=0)[:2]
    width = (upper.max(axis=0)[:2] - origin) / _COLUMNS

    def column(positions: np.ndarray) -> np.ndarray:
        return ((positions[:, :2] - origin) / width).clip(0, _COLUMNS - 1).astype(int)

    keys = (column(points_mm) @ [_COLUMNS, 1]).astype(np.uint16)
    starts = np.r_[0, np.bincount(keys, minlength=_COLUMNS**2).cumsum()]
    starts = sliding_window_view(starts, _COLUMNS + 1)[::_COLUMNS]
    return np.argsort(keys, kind="stable"), (np.c_[column(lower), column(upper) + 1], starts)


@numba.njit(nogil=True)
def _meetings(
    triangles: np.ndarray, spans: np.ndarray, starts: np.ndarray, lines: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Like `pierced`, for lines (line, start | end, axis) that are sorted into columns."""
    numbers, shares = [], []
    for t, (x0, y0, x1, y1) in enumerate(spans):
        a, b, c = triangles[t]
        normal = _normal(a, b, c)
        bottom, top = min(a[2], b[2], c[2]) - _RIM_MM, max(a[2], b[2], c[2]) + _RIM_MM
        for x in range(x0, x1):
            for i in range(starts[x, y0], starts[x, y1]):
                heights = lines[i, 0, 2], lines[i, 1, 2]
                if min(heights) > top or max(heights) < bottom:
                    continue
                p, q = lines[i, 0], lines[i, 1]
                before, after = _dot(_less(p, a), normal), _dot(_less(q, a), normal)
                if before * after < 0:
                    share = before / (before - after)
                    if _is_over(_less(p, _less(p, q), share), a, b, c, normal, _RIM_MM):
                        numbers.append(i)
                        shares.append(share)
    return np.array(numbers), np.array(shares)


@numba.njit(nogil=True)
def _cast_rays(
    triangles: np.ndarray, spans: np.ndarray, starts: np.ndarray, points: np.ndarray, reach: float
) -> np.ndarray:
    """(2, point): whether an odd number of triangles lie above each point, and any within reach."""
    odd, near = found = np.zeros((2, len(points)), np.bool_)
    for t, (x0, y0, x1, y1) in enumerate(spans):
        a, b, c = triangles[t]
        normal = _normal(a, b, c)
        slab = reach * _dot(normal, normal) ** 0.5
        bottom, top = min(a[2], b[2], c[2]) - reach, max(a[2], b[2], c[2]) + reach
        for x in range(x0, x1):
            for i in range(starts[x, y0], starts[x, y1]):
                if points[i, 2] > top or slab == 0:
                    continue
                p = points[i]
                ray = p[0] + _ASIDE_MM[0], p[1] + _ASIDE_MM[1], p[2]
                if _dot(_less(a, ray), normal) * normal[2] > 0:
                    odd[i] ^= _is_over(ray, a, b, c, (0.0, 0.0, normal[2]), 0.0)
                if not near[i] and p[2] >= bottom and abs(_dot(_less(p, a), normal)) <= slab:
                    near[i] = _is_over(p, a, b, c, normal, reach)
    return found


with suppress(RuntimeError):  # raised if no folder can be written
    _meetings.enable_caching()
    _cast_rays.enable_caching()


@numba.njit
def _is_over(p: Vector, a: Vector, b: Vector, c: Vector, up: Vector, reach: float) -> bool:
    """Whether p lies within the triangle abc as seen from `up`, or within reach of its rim."""
    is_within = True
    for start, end in ((a, b), (b, c), (c, a)):
        u, v = _less(p, start), _less(end, start)
        if reach:
            rest = _less(u, v, min(max(_dot(u, v) / _dot(v, v), 0.0), 1.0))
            if _dot(rest, rest) <= reach**2:
                return True
        is_within &= _dot(_normal(p, start, end), up) > 0
    return is_within


@numba.njit
def _normal(a: Vector, b: Vector, c: Vector) -> Vector:
    """(b − a) × (c − a)"""
    u, v = _less(b, a), _less(c, a)
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@numba.njit
def _less(u: Vector, v: Vector, share: float = 1.0) -> Vector:
    """u − share × v"""
    return u[0] - share * v[0], u[1] - share * v[1], u[2] - share * v[2]


@numba.njit
def _dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]
