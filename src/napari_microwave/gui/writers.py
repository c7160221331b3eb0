"""File > Save Selected Layers."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.gui.canvas.layers import WRITER
from napari_microwave.gui.canvas.phantom_layers import OPENED, mm_per_unit
from napari_microwave.gui.work.saving import write_tissues, write_volume
from napari_microwave.model.phantoms.voxels import VoxelGrid, three_axes


def write_layer(path: str, data: Any, attributes: dict[str, Any]) -> list[str]:
    """Our layers keep the frame of their phantom or scan, wherever the canvas has put them."""
    metadata, file = attributes.get("metadata", {}), Path(path)
    if (write := metadata.get(WRITER)) is not None:
        write(file)
    elif isinstance(data, tuple) or attributes.get("multiscale") or attributes.get("rgb"):
        raise InputError(f"{attributes.get('name')} is neither a volume nor one of our meshes.")
    else:
        _write_array(file, np.asarray(data), attributes, metadata.get(OPENED))
    return [path]


def _write_array(path: Path, data: np.ndarray, attributes: dict[str, Any], opened: Any) -> None:
    affine, count = np.eye(4), min(data.ndim, 3)
    to_mm = mm_per_unit(attributes["units"])
    affine[range(count), range(count)] = np.multiply(attributes["scale"], to_mm)[-count:]
    affine[:count, 3] = np.multiply(attributes["translate"], to_mm)[-count:]
    grid = VoxelGrid(three_axes(data.shape[-count:]), affine)
    if opened is not None and opened.describes(grid):
        grid = opened.phantom.grid
    if opened is None or opened.phantom.tissues is None:
        write_volume(data.reshape(grid.shape), grid, path)
    else:
        write_tissues(replace(opened.phantom, grid=grid, tissues=data.reshape(grid.shape)), path)
