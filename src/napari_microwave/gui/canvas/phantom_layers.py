"""From a phantom to a layer, and from any layer back to a phantom.

A layer lies along its array's axes, in mm, since napari slices badly across a permuting affine.
The true orientation stays with the phantom in the layer's metadata, and reaches every export.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from zlib import crc32

import numpy as np
from napari.layers import Image, Labels, Layer

from napari_microwave.gui.canvas.layers import IN_MM, ROLE
from napari_microwave.gui.canvas.tissue_labels import tissue_colours
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.subjects import Measured, Specimen
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.loading import phantom_from_array
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape
from napari_microwave.model.scene import Placement
from napari_microwave.settings import Settings

OPENED, MEASURED = "napari_microwave.opened", "napari_microwave.measured"

LayerData = tuple[np.ndarray, dict[str, Any], str]


@dataclass(frozen=True, eq=False)
class Opened:
    """A phantom, and how to open it again."""

    phantom: Phantom
    source: str  # a path, or `sample:NAME`
    answers: dict[str, Any]  # the settings that the file needed: labels, voxel_mm, variable
    checksum: int  # of the layer's data, which painting changes in place

    @classmethod
    def of(cls, phantom: Phantom, source: str, answers: dict[str, Any]) -> "Opened":
        return cls(phantom, source, answers, checksum(_shown(phantom)))

    def describes(self, grid: VoxelGrid) -> bool:
        """Whether a layer on `grid` still has the phantom's voxels."""
        own = self.phantom.grid
        return grid.shape == own.shape and np.allclose(grid.spacing_mm, own.spacing_mm)

    def __deepcopy__(self, memo: object) -> "Opened":
        return self  # napari copies a layer's metadata with the layer


def scan_layer(measured: Measured) -> LayerData:
    """It shows the empty scene, from which a run starts."""
    scene = measured.scene(measured.settings)
    site = Site.of(scene, Placement.in_own_frame(scene.voxels))
    properties = {
        "name": f"{measured.file.path.stem} (measurements)",
        "scale": site.spacing_mm,
        "translate": site.origin_mm,
        "colormap": "inferno",
        "contrast_limits": (0.0, 8 * scene.background),
        "metadata": {MEASURED: measured, "credit": measured.file.credit},
        **IN_MM,
    }
    return np.full(site.shape, scene.background, np.float32), properties, "image"


def checksum(values: np.ndarray) -> int:
    return crc32(np.ravel(values, order="K").data)


def _shown(phantom: Phantom) -> np.ndarray:
    values = phantom.permittivity if phantom.tissues is None else phantom.tissues
    assert values is not None
    return values


def layer_data(opened: Opened) -> LayerData:
    """A napari layer data tuple: Labels for tissues, or an Image of the permittivity."""
    phantom, values = opened.phantom, _shown(opened.phantom)
    properties = {
        "name": phantom.name,
        "scale": phantom.grid.spacing_mm,
        "metadata": {OPENED: opened, "credit": phantom.credit},
        **IN_MM,
    }
    if phantom.tissues is None:
        limits = (0.0, float(values.max()))
        return values, {**properties, "colormap": "inferno", "contrast_limits": limits}, "image"
    properties |= {"colormap": tissue_colours(), "opacity": 1.0}
    return values, properties, "labels"


def can_be_phantom(layer: Layer) -> bool:
    if not isinstance(layer, Image | Labels) or ROLE in layer.metadata:
        return False
    return not getattr(layer, "rgb", False)


def subject_of(layer: Image | Labels, settings: Settings) -> Specimen | Measured:
    return layer.metadata.get(MEASURED) or specimen_of(layer, settings)


def specimen_of(layer: Image | Labels, settings: Settings) -> Specimen:
    """A layer with no unit of length is given millimetres, so that results lie on it."""
    if layer.ndim <= 3 and not any(unit.is_compatible_with("mm") for unit in layer.units):
        layer.units = IN_MM["units"][: layer.ndim]
    opened = layer.metadata.get(OPENED)
    if opened is None and settings.voxel_mm is not None and layer.ndim == 3:
        wanted = np.divide(settings.voxel_mm, mm_per_unit(layer.units))
        if not np.allclose(layer.scale, wanted):
            layer.scale = wanted
    data, name = layer.data[0] if layer.multiscale else layer.data, layer.name
    to_mm = mm_per_unit(layer.units)
    origin = np.multiply(layer.data_to_world(np.zeros(layer.ndim)), to_mm)
    steps = np.multiply([layer.data_to_world(row) for row in np.eye(layer.ndim)], to_mm) - origin

    # The scene's axes are the layer's long ones. A slice's thin one comes last.
    long = [axis for axis, size in enumerate(data.shape) if size > 1][:3]
    seen = [axis + 3 - layer.ndim for axis in long]
    seen = (
        [*seen, *(axis for axis in range(3) if axis not in seen)]
        if min(seen, default=0) >= 0
        else [0, 1, 2]
    )

    def read(settings: Settings) -> Phantom:
        # This refuses anything that is no volume or slice, before the axes are counted on.
        with naming(name):
            shape = checked_shape(data.shape)
        affine, count = np.eye(4), len(long)
        affine[:count, :count], affine[:count, 3] = steps[np.ix_(long, long)].T, origin[long]
        if count == 2:
            affine[2, 2] = np.linalg.norm(steps[long[0]])
        grid, values = VoxelGrid(shape, affine), np.array(data).reshape(shape)
        if opened is None:
            return phantom_from_array(values, grid, name, settings.labels)
        phantom = opened.phantom
        if count == 2:
            affine[2, 2] = phantom.grid.spacing_mm[2]
        grid = phantom.grid if opened.describes(VoxelGrid(shape, affine)) else grid
        quantity = "permittivity" if phantom.tissues is None else "tissues"
        return replace(phantom, grid=grid, **{quantity: values})

    return Specimen(read, Placement(np.pad(origin, (3, 0))[-3:], tuple(seen)))


def unedited(layer: Image | Labels) -> Opened | None:
    """How the layer was opened, if opening it that way again gives what it holds now."""
    opened = layer.metadata.get(OPENED)
    if opened is None or not np.allclose(layer.scale, opened.phantom.grid.spacing_mm):
        return None
    return opened if checksum(layer.data) == opened.checksum else None


def mm_per_unit(units: Sequence[Any]) -> list[float]:
    return [(1 * u).m_as("mm") if u.is_compatible_with("mm") else 1.0 for u in units]
