"""From a phantom to a layer, and from any 3D layer back to a phantom.

A layer lies along its array's axes, in mm, since napari slices badly across a permuting affine.
The true orientation stays with the phantom in the layer's metadata, and reaches every export.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import DirectLabelColormap

from napari_microwave.experiment.measurements import Measurements
from napari_microwave.gui.canvas.layers import IN_MM, ROLE
from napari_microwave.gui.work.previews import Specimen, drawn_scene
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.loading import phantom_from_array
from napari_microwave.phantoms.phantom import Phantom
from napari_microwave.phantoms.tissues import Tissue
from napari_microwave.phantoms.voxels import VoxelGrid
from napari_microwave.settings import Settings

OPENED, MEASURED = "napari_microwave.opened", "napari_microwave.measured"

LayerData = tuple[np.ndarray, dict[str, Any], str]

_COLOURS = {
    Tissue.BACKGROUND: "transparent",
    Tissue.SKIN: "#d9a08b",
    Tissue.MUSCLE: "#8c3b3b",
    Tissue.GLAND_HIGH: "#5e3c99",
    Tissue.GLAND_MEDIAN: "#8069b5",
    Tissue.GLAND_LOW: "#a698cf",
    Tissue.TRANSITION: "#c7b5b0",
    Tissue.FAT_HIGH: "#dcbf6b",
    Tissue.FAT_MEDIAN: "#e8d08a",
    Tissue.FAT_LOW: "#f2e2ad",
    Tissue.MALIGNANT: "#e6243c",
    Tissue.BENIGN: "#2ca58d",
}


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


@dataclass(frozen=True, eq=False)
class Measured:
    """A measurement file. Its layer shows the empty scene, from which a run starts."""

    measurements: Measurements
    path: Path
    settings: Settings

    def layer_data(self, credit: str) -> LayerData:
        scene = drawn_scene(self.measurements.scene)
        properties = {
            "name": f"{self.path.stem} (measurements)",
            "scale": scene.voxels.spacing_mm,
            "colormap": "inferno",
            "contrast_limits": (0.0, self.settings.permittivity_max * scene.background),
            "metadata": {MEASURED: self, "credit": credit},
            **IN_MM,
        }
        return np.full(scene.voxels.shape, scene.background, np.float32), properties, "image"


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
    colours: dict[int | None, str] = {int(tissue): colour for tissue, colour in _COLOURS.items()}
    colours[None] = "white"  # a label that is no tissue
    properties |= {"colormap": DirectLabelColormap(color_dict=colours), "opacity": 1.0}
    return values, properties, "labels"


def can_be_phantom(layer: Layer) -> bool:
    if not isinstance(layer, Image | Labels) or ROLE in layer.metadata:
        return False
    return not getattr(layer, "rgb", False)


def specimen_of(layer: Image | Labels, settings: Settings) -> Specimen:
    """A 3D layer with no unit of length is given millimetres, so that results lie on it."""
    if layer.ndim == 3 and not any(unit.is_compatible_with("mm") for unit in layer.units):
        layer.units = IN_MM["units"]
    opened = layer.metadata.get(OPENED)
    if opened is None and settings.voxel_mm is not None and layer.ndim == 3:
        wanted = np.divide(settings.voxel_mm, mm_per_unit(layer))
        if not np.allclose(layer.scale, wanted):
            layer.scale = wanted
    data, name = layer.data[0] if layer.multiscale else layer.data, layer.name
    to_mm = mm_per_unit(layer)
    origin = np.multiply(layer.data_to_world(np.zeros(layer.ndim)), to_mm)
    steps = np.multiply([layer.data_to_world(row) for row in np.eye(layer.ndim)], to_mm) - origin

    def read(settings: Settings) -> Phantom:
        # This refuses anything that is no volume, before the axes are counted on.
        with naming(name):
            grid = VoxelGrid.from_spacing(data.shape, 1.0)
        axes = [axis for axis, size in enumerate(data.shape) if size > 1]
        affine = np.eye(4)
        affine[:3, :3], affine[:3, 3] = steps[np.ix_(axes, axes)].T, origin[axes]
        grid = replace(grid, affine=affine)
        if opened is None:
            return phantom_from_array(data, grid, name, settings.labels)
        phantom = opened.phantom
        if grid.shape == phantom.grid.shape and np.allclose(
            grid.spacing_mm, phantom.grid.spacing_mm
        ):
            grid = phantom.grid
        quantity = "permittivity" if phantom.tissues is None else "tissues"
        return replace(phantom, grid=grid, **{quantity: np.array(data)})

    return Specimen(read, np.resize(origin[::-1], 3)[::-1])


def unedited(layer: Image | Labels) -> Opened | None:
    """How the layer was opened, if opening it that way again gives what it holds now."""
    opened = layer.metadata.get(OPENED)
    if opened is None or not np.allclose(layer.scale, opened.phantom.grid.spacing_mm):
        return None
    return opened if checksum(layer.data) == opened.checksum else None


def mm_per_unit(layer: Layer) -> list[float]:
    return [(1 * u).m_as("mm") if u.is_compatible_with("mm") else 1.0 for u in layer.units]
