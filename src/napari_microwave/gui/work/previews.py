"""What a run would be, worked out before it starts."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from napari_microwave.execution.forecast import forecast
from napari_microwave.experiment.medium import Medium, place
from napari_microwave.experiment.scene import Scene
from napari_microwave.mesh.mesh import Mesh
from napari_microwave.phantoms.phantom import Phantom
from napari_microwave.phantoms.regions import select_region
from napari_microwave.settings import Settings

# Larger phantoms are drawn from every so many voxels, which keeps the viewer quick.
MOST_DRAWN_VOXELS = 1_500_000


@dataclass(frozen=True, eq=False)
class Specimen:
    """A phantom layer as a thread may see it."""

    read: Callable[[Settings], Phantom]  # a copy of what the layer holds now, uncropped
    origin_mm: np.ndarray  # (axis,): its first voxel, in the viewer

    def placed(self, settings: Settings) -> tuple[Medium, np.ndarray]:
        """The part that the settings choose, and where its first voxel lies in the viewer."""
        whole = self.read(settings)
        part = select_region(whole, settings.breast, settings.crop)
        first = np.linalg.solve(whole.grid.affine, part.grid.affine[:, 3])[:3]
        return place(part, settings), self.origin_mm + first * whole.grid.spacing_mm


@dataclass(frozen=True, eq=False)
class Preview:
    scene: Scene  # on the voxels that are drawn
    origin_mm: np.ndarray  # (axis,): the scene's first voxel, in the viewer
    views: tuple[str, ...]
    receivers: str
    sampled: np.ndarray | None  # ε at the nearest coarse node, on `scene.voxels`; None if unknown
    estimate: str
    warnings: tuple[str, ...]


def drawn_voxels(scene: Scene) -> tuple[slice, ...]:
    shape = scene.voxels.shape
    stride = int(np.ceil(np.cbrt(prod(shape) / MOST_DRAWN_VOXELS)))
    return tuple(slice(None, None, min(stride, size - 1)) for size in shape)


def drawn_scene(scene: Scene) -> Scene:
    return replace(scene, voxels=scene.voxels.cropped(drawn_voxels(scene)))


def preview(
    scene: Scene, settings: Settings, origin_mm: np.ndarray, medium: Medium | None = None
) -> Preview:
    """Raises `InputError` for a run that cannot work."""
    expected = forecast(medium or scene, settings)
    drawn = drawn_scene(scene)
    sampled = None if medium is None else _sampled(medium, settings, drawn)
    views, receivers = settings.views, settings.receivers
    return Preview(drawn, origin_mm, views, receivers, sampled, str(expected), expected.warnings)


def _sampled(medium: Medium, settings: Settings, drawn: Scene) -> np.ndarray:
    grid = drawn.grid(settings.sampling_mm)
    nodal = medium.on(Mesh(grid))[0].reshape(grid.inner_shape)
    # The padding stands for everything outside Ω_IN, which is background.
    padded = np.pad(nodal, 1, constant_values=1) * np.float32(drawn.background)
    nearest = []
    for nodes, size, step in zip(
        drawn.lattice_mm(grid, 0), drawn.voxels.shape, drawn.voxels.spacing_mm, strict=True
    ):
        index = np.floor((np.arange(size) * step - nodes[0]) / (nodes[1] - nodes[0]) + 1.5)
        nearest.append(index.clip(0, len(nodes) + 1).astype(int))
    return padded[np.ix_(*nearest)]
