"""Where a radar image is formed: in what the antennas surround, or in what they face."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from napari_microwave.analysis.radar.options import RadarOptions
from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.phantoms.voxels import VoxelGrid

USUAL_VOXELS, MOST_VOXELS = 300_000, 8_000_000
_THIN = 0.03  # of the array's longest extent
_CLEARANCE = 0.06  # of that extent: next to an antenna, its own reflection is all there is


@dataclass(frozen=True, eq=False)
class Region:
    voxels: VoxelGrid
    inside: np.ndarray  # `voxels.shape`, bool
    points_mm: np.ndarray  # (voxel inside, axis)
    notes: tuple[str, ...]


def region_for(
    antennas_mm: np.ndarray, finest_mm: float, options: RadarOptions, flat: bool = False
) -> Region:
    """`finest_mm` is the step that the band calls for. A `flat` scan is imaged across z."""
    notes: list[str] = []
    if options.radar_region_mm is None:
        axes, box, contains = _natural(antennas_mm, flat, notes)
    else:
        axes, box, contains = np.eye(3), np.reshape(options.radar_region_mm, (2, 3)), None
    sides = box[1] - box[0]
    spanned = sides[sides > 0]
    fitting = (prod(spanned) / USUAL_VOXELS) ** (1 / max(len(spanned), 1))
    step = options.radar_step_mm or _rounded_up(max(finest_mm, fitting))
    first, last = np.ceil(box[0] / step - 1e-9) * step, np.floor(box[1] / step + 1e-9) * step
    first, counts = np.where(sides > 0, first, box[0]), ((last - first) / step + 1.5).clip(1) // 1
    if prod(counts) > MOST_VOXELS or np.sum(counts > 2) < 2:
        raise SettingError(
            "radar_step_mm",
            f"{step:g} mm gives {' x '.join(f'{count:.0f}' for count in counts)} voxels, but an "
            f"image has 3 x 3 to {MOST_VOXELS:,}. Change it, or `radar_region_mm`.",
        )
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes.T * step, first @ axes])
    voxels = VoxelGrid((int(counts[0]), int(counts[1]), int(counts[2])), affine)
    points = np.indices(voxels.shape).reshape(3, -1).T @ voxels.affine[:3, :3].T + affine[:3, 3]
    inside = np.ones(len(points), bool)
    if contains is not None:
        inside = contains(points @ axes.T)
        clearance = _CLEARANCE * np.ptp(antennas_mm, axis=0).max()
        near = KDTree(antennas_mm).query(points[inside], distance_upper_bound=clearance)[0]
        inside[inside] = np.isinf(near)
    if not inside.any():
        raise InputError("No room is left between the antennas. Set `radar_region_mm`.")
    return Region(voxels, inside.reshape(voxels.shape), points[inside], tuple(notes))


def _rounded_up(step: float) -> float:
    decade = 10.0 ** np.floor(np.log10(step))
    return next(n * decade for n in (1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10) if n * decade >= step)


def _natural(
    antennas_mm: np.ndarray, flat: bool, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Axes (axis, 3), a box (lower | upper, axis) along them, and which of its points count."""
    axes, rank = _axes(antennas_mm)
    if flat and rank == 1:
        axes = axes[[0, 2, 1]]  # else the line would look along z, where nothing varies
    local = antennas_mm @ axes.T
    spread, extent = local[:, :rank], np.ptp(local, axis=0).max()
    box = np.array([local.min(axis=0), local.max(axis=0)])
    box[:, rank:] = local[:, rank:].mean(axis=0)
    if rank > 1:
        faces = ConvexHull(spread).equations

        def beyond(points: np.ndarray) -> np.ndarray:
            """How far outside the antennas' hull."""
            parts = np.array_split(points[:, :rank], 1 + len(points) * len(faces) // 2**22)
            return np.concatenate([(p @ faces[:, :-1].T + faces[:, -1]).max(axis=1) for p in parts])

        if rank == 3 or beyond(local).min() > -_CLEARANCE * extent:
            centre, radius = _sphere(spread)
            # An arc faces all of its circle, and a bowl reaches to its sphere's centre.
            reach = np.array([centre - radius, centre + radius]) if rank == 2 else centre[None]
            if radius:
                box[:, :rank] = np.sort(np.vstack([box[:, :rank], reach]), axis=0)[[0, -1]]
            return axes, box, lambda points: (beyond(points) <= 0) | (
                np.linalg.norm(points[:, :rank] - centre, axis=1) < radius
            )  # fmt: skip
    # A line or a plane of antennas hears both its sides alike.
    side = -1 if box[0, rank] > _CLEARANCE * extent else 1
    box[:, rank] += side * extent * np.array([_CLEARANCE, 1])[::side]
    towards = ", ".join(f"{round(part, 2) + 0.0:g}" for part in side * axes[rank])
    notes.append(
        f"The antennas lie in a {('line', 'plane')[rank - 1]}, which cannot tell its sides apart. "
        f"The side towards ({towards}) is shown; set `radar_region_mm` for another."
    )
    return axes, box, lambda points: np.ones(len(points), bool)


def _axes(antennas_mm: np.ndarray) -> tuple[np.ndarray, int]:
    """Axes (axis, 3) with those first that the array spans, and how many it spans."""
    principal = np.linalg.svd(antennas_mm - antennas_mm.mean(axis=0))[2]
    extents = np.ptp(antennas_mm @ principal.T, axis=0)
    if not extents.any():
        raise InputError("Antennas at one place give a range, not an image. Measure at several.")
    rank = int(np.sum(extents > _THIN * extents.max()))
    plain = np.ptp(antennas_mm, axis=0) > _THIN * extents.max()
    if plain.sum() == rank:
        # A line looks along z, unless it lies along z.
        order = np.argsort(~plain, kind="stable")
        return np.eye(3)[order[[0, 2, 1]] if rank == 1 else order], rank
    if rank == 1:
        down = np.eye(3)[2] - principal[0, 2] * principal[0]
        down /= np.linalg.norm(down)
        return np.array([principal[0], down, np.cross(principal[0], down)]), rank
    return principal, rank


def _sphere(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The sphere or circle that the points lie on; of radius 0 if there is none."""
    system = np.column_stack([2 * points, np.ones(len(points))])
    centre = np.linalg.lstsq(system, np.sum(points**2, axis=1))[0][:-1]
    distances = np.linalg.norm(points - centre, axis=1)
    fits = distances.std() < _THIN * distances.mean() < _THIN * 1.5 * np.ptp(points, axis=0).max()
    return centre, float(distances.mean()) if fits else 0.0
