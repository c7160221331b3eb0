"""Arrays of dipoles round an axis along z, about `centre_mm`. Ports are numbered from 1."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.survey.scan import Antennas

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_MOST_ANTENNAS = 100_000
_ORIGIN = (0.0, 0.0, 0.0)


def ring(
    count: int,
    radius_mm: float,
    *,
    along: Literal["z", "tangent", "mixed"] = "z",
    centre_mm: Sequence[float] = _ORIGIN,
) -> Antennas:
    """Evenly spaced from +x towards +y. In 2D, dipoles along z are TM and tangential ones TE."""
    _check(count, radius_mm)
    angles = 2 * np.pi * np.arange(count) / count
    positions = radius_mm * _outwards(angles) + centre_mm
    if along == "mixed":
        return _tangential(positions, angles, _outwards(angles))
    if along not in ("z", "tangent"):
        raise InputError(f"A ring's dipoles lie along z, tangent or mixed, not {along!r}.")
    directions = _round_z(angles) if along == "tangent" else np.tile([0.0, 0, 1], (count, 1))
    return Antennas(np.arange(1, count + 1), positions, directions)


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
    if not 1 <= rings <= count:
        raise InputError(f"{count} antennas make 1 to {count} rings, not {rings}.")
    sizes = [len(members) for members in np.array_split(np.arange(count), rings)]
    angles = np.concatenate(
        [2 * np.pi * (np.arange(size) + level % 2 / 2) / size for level, size in enumerate(sizes)]
    )
    positions = radius_mm * _outwards(angles)
    if rings > 1:
        positions[:, 2] = np.repeat(np.linspace(-0.5, 0.5, rings) * height_mm, sizes)
    return _tangential(positions + centre_mm, angles, _outwards(angles))


def bowl(
    count: int, semi_axes_mm: Sequence[float], *, centre_mm: Sequence[float] = _ORIGIN
) -> Antennas:
    """A spiral on half an ellipsoid, from its bottom up to the level of its centre."""
    semi_axes = np.asarray(semi_axes_mm, float)
    if semi_axes.shape != (3,):
        raise InputError("A bowl has three semi-axes: along x, along y, and its depth.")
    _check(count, *semi_axes)
    # Heights that give each antenna the same area, on the spheroid of the mean radius.
    heights = np.linspace(-1, 0, 257)
    density = np.hypot(semi_axes[:2].mean() * heights, semi_axes[2] * np.sqrt(1 - heights**2))
    area = np.cumsum(density) - density[0]
    height = np.interp((np.arange(count) + 0.5) / count, area / area[-1], heights)
    angles = _GOLDEN_ANGLE * np.arange(count)
    on_sphere = _outwards(angles) * np.sqrt(1 - height**2)[:, None]
    on_sphere[:, 2] = height
    return _tangential(on_sphere * semi_axes + centre_mm, angles, _unit(on_sphere / semi_axes))


def _tangential(positions: np.ndarray, angles: np.ndarray, normals: np.ndarray) -> Antennas:
    """Dipoles in the surface, each turned by 60° from the last, so that none are crossed."""
    level = _round_z(angles)
    level = _unit(level - normals * np.sum(level * normals, axis=1, keepdims=True))
    turns = np.pi / 3 * (np.arange(len(positions)) % 3)[:, None]
    directions = np.cos(turns) * np.cross(normals, level) + np.sin(turns) * level
    return Antennas(np.arange(1, len(positions) + 1), positions, directions)


def _outwards(angles: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], axis=1)


def _round_z(angles: np.ndarray) -> np.ndarray:
    return np.stack([-np.sin(angles), np.cos(angles), np.zeros_like(angles)], axis=1)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _check(count: int, *lengths_mm: float) -> None:
    if count < 1 or not all(0 < length < np.inf for length in lengths_mm):
        raise InputError("An array needs at least one antenna, and lengths above 0 mm.")
    if count > _MOST_ANTENNAS:
        raise InputError(f"An array has at most {_MOST_ANTENNAS:,} antennas, not {count:,}.")
