"""From a scene to the viewer, and from the viewer to the screen.

Throughout the window, lengths are in mm along the viewer's axes. Within the slice on show, a point
may also be flat: (down | across).
"""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Placement, Scene
from napari_microwave.model.shapes import box_round, norm, unit
from napari_microwave.survey.scan import Antennas

Points = np.ndarray  # (..., axis)
Box = np.ndarray  # (lower | upper, axis)

# Larger phantoms are drawn from every so many voxels, which keeps the viewer quick.
MOST_DRAWN_VOXELS = 1_500_000
# The camera's first direction in 3D, as (normal, down, across): from the upper right, into the cut.
OBLIQUE = np.array([-0.78, 0.36, -0.51])


class ViewerTransform:
    """Where a scene lies in the viewer, and which of its voxels are drawn.

    Without a `placement`, the viewer's coordinates are the scan's own. `scene` has the drawn voxels
    only, and `box_mm` reaches to their outer faces. `thin` is the axis along which a 2D scene has
    one voxel, or None.
    """

    def __init__(self, scene: Scene, placement: Placement | None = None) -> None:
        shape = scene.voxels.shape
        stride = int(np.ceil((prod(shape) / MOST_DRAWN_VOXELS) ** (1 / (3 - scene.flat))))
        self.kept = tuple(slice(None, None, max(1, min(stride, size - 1))) for size in shape)
        voxels = scene.voxels.cropped(self.kept)
        self.scene = replace(scene, voxels=voxels)
        self.placement = placement = placement or Placement.in_own_frame(scene.voxels)
        self.origin_mm = placement.origin_mm
        self.spacing_mm = placement.vectors(voxels.spacing_mm)
        self.shape = placement.vectors(voxels.shape)
        self.thin = placement.axes[2] if scene.flat else None
        self.box_mm = self.point([np.zeros(3) - 0.5, self.shape - 0.5])
        self.domain_mm = placement.points(scene.domain_mm)

    def point(self, indices: ArrayLike) -> Points:
        """The centres of the drawn voxels with these indices, (..., axis)."""
        return self.origin_mm + self.spacing_mm * indices

    def volume(self, values: Any) -> Any:
        """The drawn part of an array on all of the scene's voxels, along the viewer's axes.

        None stays None.
        """
        return None if values is None else self.placement.volume(values[self.kept])

    def from_world(self, points_mm: Points) -> Points:
        """Points of the phantom's or the scan's own frame, in the viewer."""
        return self.placement.points(self.scene.from_world(points_mm))

    def to_world(self, points_mm: Points) -> Points:
        """The inverse of `from_world`."""
        return self.scene.to_world((points_mm - self.origin_mm)[..., self.placement.axes])

    def antennas(self, antennas: Antennas) -> Antennas:
        """A scan's antennas, in the viewer."""
        positions, directions = self.from_world(antennas.positions_mm), antennas.directions
        if directions is not None:
            directions = self.from_world(antennas.positions_mm + directions) - positions
        return Antennas(antennas.ports, positions, directions)


class Viewpoint(ViewerTransform):
    """A viewer transform together with the way that the user looks at it.

    `axes` are the viewer's axes in the order (normal, down, across) of the screen. The slice lies
    at `position_mm` along the normal. If the view is `solid` (3D), the mesh is cut open there. A 2D
    scene is drawn flat in either of napari's modes.
    """

    def __init__(
        self, transform: ViewerTransform, axes: list[int], position_mm: float, solid: bool
    ) -> None:
        vars(self).update(vars(transform))
        self.axes, self.normal, self.position_mm = axes, axes[0], position_mm
        self.solid = solid and self.thin is None
        # A 2D scene is the same in every slice, so it comes along to the one on show.
        if self.thin == self.normal:
            self.origin_mm = self.lifted(self.origin_mm)

    def flat(self, points: ArrayLike) -> Points:
        """(..., axis) → (..., down | across)."""
        return np.asarray(points, float)[..., self.axes[1:]]

    def vector(self, flat: ArrayLike, normal: float = 0.0) -> Points:
        """(..., down | across) → (..., axis), with this component along the normal."""
        return np.insert(np.asarray(flat, float), 0, normal, axis=-1)[..., np.argsort(self.axes)]

    def lifted(self, points: Points) -> Points:
        """Where points are drawn, (..., axis): in 2D on the slice, whether flat or not."""
        if self.solid:
            return points
        return self.vector(points if points.shape[-1] == 2 else self.flat(points), self.position_mm)

    def passes(self, point: Points) -> bool:
        """Whether the slice passes within a voxel of a point. A 2D scene's always does."""
        away = np.abs(point - self.position_mm) / self.spacing_mm
        return self.thin is not None or away[self.normal] < 1

    def size_mm(self, box: Box) -> np.ndarray:
        """(down | across): a box on the screen. In 3D, as first seen and with room for numbers."""
        lengths = sides(box)
        if not self.solid:
            return self.flat(lengths)
        across = np.cross(OBLIQUE, (0, 1, 0))
        directions = unit(np.array([np.cross(across, OBLIQUE), across]))
        return np.abs(directions) @ lengths[self.axes] * (1, 1.1)


def bounds(*points: Points) -> Box:
    """The least box round all these points and boxes."""
    return box_round(np.vstack(points))


def middle(points: Points) -> Points:
    """Of a box, or of any points."""
    return points.mean(axis=0)


def sides(box: Box) -> np.ndarray:
    """(axis,): the lengths of a box."""
    return box[1] - box[0]


def longest_side(box: Box) -> float:
    """Of a box, in mm."""
    return sides(box).max()


def grown(box: Box, points: Points, share: float = 0) -> Box:
    """`box` with room for those points that lie near it, and a `share` of its size round each."""
    size = longest_side(box)
    near = points[norm(points - middle(box)) < size]
    return bounds(box, near - share * size, near + share * size)


def index_box(voxels: VoxelGrid) -> Box:
    """The indices of the first and the last voxel."""
    return np.array([(1, 1, 1), voxels.shape]) - 1


def scene_on(voxels: VoxelGrid, background: float) -> Scene:
    """A scene that fills these voxels, for what is drawn but never solved."""
    box = index_box(voxels) * voxels.spacing_mm
    return Scene(voxels, box, box, background)
