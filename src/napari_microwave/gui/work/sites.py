"""Where a scene lies in the viewer. All that is drawn is given along the viewer's axes, in mm."""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from napari_microwave.model.scene import Placement, Scene
from napari_microwave.survey.scan import Antennas

# Larger phantoms are drawn from every so many voxels, which keeps the viewer quick.
MOST_DRAWN_VOXELS = 1_500_000


@dataclass(frozen=True, eq=False)
class Site:
    """A scene on the voxels that are drawn. Boxes are (lower | upper, axis)."""

    scene: Scene
    placement: Placement
    kept: tuple[slice, ...]  # the drawn voxels among all

    @classmethod
    def of(cls, scene: Scene, placement: Placement) -> "Site":
        shape = scene.voxels.shape
        stride = int(np.ceil((prod(shape) / MOST_DRAWN_VOXELS) ** (1 / (3 - scene.flat))))
        kept = tuple(slice(None, None, max(1, min(stride, size - 1))) for size in shape)
        return cls(replace(scene, voxels=scene.voxels.cropped(kept)), placement, kept)

    @property
    def origin_mm(self) -> np.ndarray:
        return self.placement.origin_mm

    @property
    def spacing_mm(self) -> np.ndarray:
        return self.placement.vectors(self.scene.voxels.spacing_mm)

    @property
    def shape(self) -> np.ndarray:
        return self.placement.vectors(self.scene.voxels.shape)

    @property
    def thin(self) -> int | None:
        """The axis along which a 2D scene has one voxel."""
        return self.placement.axes[2] if self.scene.flat else None

    @property
    def box_mm(self) -> np.ndarray:
        """To the outer faces of the voxels."""
        return self.origin_mm + self.spacing_mm * [np.full(3, -0.5), self.shape - 0.5]

    @property
    def region_mm(self) -> np.ndarray:
        return self.placement.points(self.scene.region_mm)

    @property
    def domain_mm(self) -> np.ndarray:
        return self.placement.points(self.scene.domain_mm)

    def volume(self, values: np.ndarray) -> np.ndarray:
        """The drawn part of an array on all of the scene's voxels."""
        return self.placement.volume(values[self.kept])

    def antennas(self, antennas: Antennas) -> Antennas:
        """From the scan's frame to the viewer's."""
        to_scene = np.linalg.inv(self.scene.voxels.affine[:3, :3] / self.scene.voxels.spacing_mm).T
        positions = (antennas.positions_mm - self.scene.voxels.affine[:3, 3]) @ to_scene
        directions = antennas.directions
        if directions is not None:
            directions = self.placement.vectors(directions @ to_scene)
        return Antennas(antennas.ports, self.placement.points(positions), directions)
