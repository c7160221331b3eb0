"""Ideal dipoles: the usual arrays of them, and the exact field of one in a uniform liquid.

An array stands round an axis along z through `centre_mm`, and its ports are numbered from 1.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import special

from napari_microwave.model.shapes import dot, norm, spiral, unit
from napari_microwave.schema import require
from napari_microwave.survey.scan import Antennas

_MOST_ANTENNAS = 100_000  # far beyond any scanner, but a slip must not fill the memory
_ORIGIN, _UP = (0.0, 0.0, 0.0), (0.0, 0.0, 1.0)


def ring(
    count: int,
    radius_mm: float,
    *,
    along: Literal["z", "tangent", "mixed"] = "z",
    centre_mm: Sequence[float] = _ORIGIN,
) -> Antennas:
    """Evenly spaced from +x towards +y. In 2D, dipoles along z are TM and tangential ones TE."""
    _check(count, radius_mm)
    outwards = _outwards(2 * np.pi * np.arange(count) / count)
    mixed = _in_surface(radius_mm * outwards + centre_mm, outwards, outwards)
    ways = {"z": 0 * outwards + _UP, "tangent": np.cross(_UP, outwards), "mixed": mixed.directions}
    require(along in ways, f"A ring's dipoles lie along z, tangent or mixed, not {along!r}.")
    return replace(mixed, directions=ways[along])


def cylinder(
    count: int,
    radius_mm: float,
    height_mm: float,
    *,
    rings: int | None = None,
    centre_mm: Sequence[float] = _ORIGIN,
) -> Antennas:
    """Staggered rings over the height; by default as far apart as neighbours."""
    _check(count, radius_mm, height_mm)
    if rings is None:
        spacing = np.sqrt(2 * np.pi * radius_mm * height_mm / count)
        rings = min(count, max(2, round(height_mm / spacing)))
    require(1 <= rings <= count, f"{count} antennas make 1 to {count} rings, not {rings}.")
    sizes = [len(members) for members in np.array_split(range(count), rings)]
    angles = [2 * np.pi * (np.arange(size) + row % 2 / 2) / size for row, size in enumerate(sizes)]
    outwards = _outwards(np.concatenate(angles))
    heights = np.repeat(np.linspace(-0.5, 0.5, rings) * height_mm * (rings > 1), sizes)
    positions = radius_mm * outwards + np.outer(heights, _UP) + centre_mm
    return _in_surface(positions, outwards, outwards)


def bowl(
    count: int, semi_axes_mm: Sequence[float], *, centre_mm: Sequence[float] = _ORIGIN
) -> Antennas:
    """A spiral on half an ellipsoid, from its bottom up to the level of its centre."""
    semi_axes = np.asarray(semi_axes_mm, float)
    require(semi_axes.shape == (3,), "A bowl has three semi-axes: along x, along y, and its depth.")
    _check(count, *semi_axes)
    # Heights that give each antenna the same area, on the spheroid of the mean radius.
    heights = np.linspace(-1, 0, 257)
    density = np.hypot(semi_axes[:2].mean() * heights, semi_axes[2] * np.sqrt(1 - heights**2))
    area = np.cumsum(density) - density[0]
    height = np.interp((np.arange(count) + 0.5) / count, area / area[-1], heights)
    outwards, on_sphere = spiral(np.ones(count), 0 * height), spiral((1 - height**2) ** 0.5, height)
    return _in_surface(on_sphere * semi_axes + centre_mm, outwards, unit(on_sphere / semi_axes))


def _in_surface(positions_mm: np.ndarray, outwards: np.ndarray, normals: np.ndarray) -> Antennas:
    """Dipoles that lie in a surface, each turned by 60° from the last, so that none are crossed.

    All arrays are (antenna, axis). `outwards` points away from the axis.
    """
    level, numbers = np.cross(_UP, outwards), np.arange(len(normals))
    level = unit(level - normals * dot(level, normals)[:, None])
    turns = np.pi / 3 * (numbers % 3)[:, None]
    directions = np.cos(turns) * np.cross(normals, level) + np.sin(turns) * level
    return Antennas(numbers + 1, positions_mm, directions)


def _outwards(angles: np.ndarray) -> np.ndarray:
    """(angle, 3). A stored training set holds a digest of its antennas, so no bit may change."""
    return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])


def _check(count: int, *lengths_mm: float) -> None:
    require(
        count >= 1 and all(0 < length < np.inf for length in lengths_mm),
        "An array needs at least one antenna, and lengths above 0 mm.",
    )
    require(
        count <= _MOST_ANTENNAS, f"An array has at most {_MOST_ANTENNAS:,} antennas, not {count:,}."
    )


def dipole_field(
    omega: np.ndarray,
    permittivity: np.ndarray,
    offsets: np.ndarray,
    moments: np.ndarray,
    flat: bool,
) -> np.ndarray:
    """The electric field (frequency, ..., axis) at `offsets` (..., axis) from dipoles.

    It is ω² G p, for the dyadic Green's function G and the polarisations p in `moments`
    (..., axis). `omega` (frequency,) is the wavenumber in vacuum, in the inverse unit of `offsets`,
    and `permittivity` (frequency,) is the liquid's. The time factor is exp(+jωt). With x = k r, and
    p∥ the part of p along the ray,

        G p = exp(−jx) / (4πr) × [p − p∥ + (1 + jx) / x² × (3 p∥ − p)].

    If `flat`, each dipole is a line along z. With p⊥ the part of p across z, and Hankel functions
    of the second kind,

        G p = −j/4 × [H₀(x) (p − p∥) + H₁(x) / x × (2 p∥ − p⊥)].

    The field has the precision of `offsets` and `moments`.
    """
    plane = np.array([1, 1, not flat], offsets.dtype)
    distance = norm(offsets * plane)[..., None]
    outwards = offsets * plane / distance
    along = dot(outwards, moments)[..., None] * outwards
    shape, precision = (-1, *[1] * along.ndim), np.result_type(along, np.complex64)
    x = (omega * np.sqrt(permittivity + 0j)).astype(precision).reshape(shape) * distance
    strength = (omega**2).astype(precision).reshape(shape)
    if not flat:
        far = strength * np.exp(-1j * x) / (4 * np.pi * distance)
        near = far * (1 + 1j * x) / x**2
    elif x.imag.any():
        far = -0.25j * strength * special.hankel2(0, x)
        near = -0.25j * strength * special.hankel2(1, x) / x
    else:  # real arguments take a tenth of the time
        x = x.real
        far = -0.25 * strength * (special.y0(x) + 1j * special.j0(x))
        near = -0.25 * strength * (special.y1(x) + 1j * special.j1(x)) / x
    return far * (moments - along) + near * ((3 - flat) * along - moments * plane)
