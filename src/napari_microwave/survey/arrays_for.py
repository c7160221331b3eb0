"""The array that a simulation puts round a phantom, as a laboratory would choose one to fit."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_microwave.model.medium import Medium
from napari_microwave.survey import arrays
from napari_microwave.survey.scan import Antennas

_STAND_OFF_MM = 10.0  # between the tissue and the surface that the antennas lie on
_SMALLEST_MM = 15.0  # of the half widths that an array is fitted to
_CHEST_SHARE = 0.15  # of a face of the phantom's box: tissue over this much of it is a cut


@dataclass(frozen=True)
class ArrayLayout:
    sources: str
    antenna_table: str | None
    antenna_count: int | None
    polarisation: str | None


def antennas_round(medium: Medium, layout: ArrayLayout) -> Antennas:
    """In the frame of the phantom's affine. A bowl opens towards the chest."""
    scene, occupied = medium.scene, medium.occupied
    if not occupied.any():
        occupied = ~occupied
    stride = np.maximum(2 // np.array(scene.voxels.spacing_mm), 1).astype(int)
    sparse = occupied[tuple(slice(None, None, step) for step in stride)]
    if not sparse.any():
        sparse, stride = occupied, np.ones(3, int)
    turn = np.eye(3) if scene.flat else towards_chest(occupied)
    points = np.argwhere(sparse) * stride * scene.voxels.spacing_mm @ turn
    lower, upper = points.min(axis=0), points.max(axis=0)
    centre, count = (lower + upper) / 2, layout.antenna_count or 0
    radius = max(np.hypot(*(points - centre)[:, :2].T).max(), _SMALLEST_MM) + _STAND_OFF_MM
    if layout.sources == "ring":
        array = arrays.ring(count, radius, along="tangent" if layout.polarisation == "TE" else "z")
    elif layout.sources == "cylinder":
        array = arrays.cylinder(count, radius, max(upper[2] - lower[2], 2 * _SMALLEST_MM))
    else:
        centre[2] = upper[2]
        array = arrays.bowl(count, _enclosing(points - centre) + _STAND_OFF_MM)
    assert array.directions is not None
    return replace(
        array,
        positions_mm=scene.to_world((array.positions_mm + centre) @ turn.T),
        directions=array.directions @ turn.T @ scene.world_axes.T,
    )


def towards_chest(occupied: np.ndarray) -> np.ndarray:
    """(array axis, bowl axis): a rotation whose z points to the face where most tissue ends."""
    box = occupied[ndimage.find_objects(occupied.view(np.uint8))[0]]
    shares = [box.take(end, axis).mean() for axis in (2, 1, 0) for end in (-1, 0)]
    face = int(np.argmax(shares)) if max(shares) > _CHEST_SHARE else 0
    axis, sign = 2 - face // 2, 1 - 2 * (face % 2)
    return np.roll(np.eye(3), 2 - axis, axis=1) * (1, sign, sign)


def _enclosing(points: np.ndarray) -> np.ndarray:
    """The semi-axes of a small half ellipsoid round points (point, axis) below z = 0."""
    extent = np.maximum(np.abs(points).max(axis=0), _SMALLEST_MM)
    shapes = extent * np.array([[1, 1, depth] for depth in np.geomspace(0.7, 1.5, 9)])
    fitted = [shape * max(np.linalg.norm(points / shape, axis=1).max(), 1) for shape in shapes]
    return min(fitted, key=np.prod)
