"""Six dipoles in a lossy metal box under a chest: a scanner that is solved in a second."""

from pathlib import Path

import numpy as np

from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.voxels import VoxelGrid

CHANGES = {"sampling_mm": 10, "refinements": 0, "iterations": 1, "band_ghz": (0.9, 1.1)}
OPTIONS = "--set sampling_mm=10 --set refinements=0 --set iterations=1 --set band_ghz=0.9,1.1"

_TANK = """
[materials]
liquid = { permittivity = 12, conductivity = 0.5 }
fat = { permittivity = 5, conductivity = 0.3 }

[[solid]]
name = "box"
material = "metal"
box_mm = [[-inf, -inf, -inf], [inf, inf, 0]]

[[solid]]
material = "liquid"
box_mm = [[-50, -50, -70], [50, 50, 0]]
"""
_CHEST = """
[[solid]]
material = "fat"
box_mm = [[-inf, -inf, 0], [inf, inf, inf]]
patient = true
"""


def write_scanner(path: Path, ports: int = 6, chest: bool = True) -> Path:
    text = _TANK + _CHEST * chest
    for row in range(ports):
        x, y = (38 * f(2 * np.pi * row / 6) for f in (np.cos, np.sin))
        z = -45 + 20 * (row % 2)
        text += f"""
[[antenna]]
port = {row + 1}
wire_mm = [[{x:.1f}, {y:.1f}, {z - 15}], [{x:.1f}, {y:.1f}, {z + 15}]]
radius_mm = 0.5
feed_mm = [{x:.1f}, {y:.1f}, {z}]
gap_mm = 4
"""
    path.write_text(text)
    return path


def cone(affine: np.ndarray | None = None, radius: float = 5) -> Phantom:
    """Of fat in voxels of 4 mm, 32 mm high. Its base is the first face along the first axis."""
    i, j, k = np.indices((10, 25, 25))
    tissues = 8 * ((i < 8) & (np.hypot(j - 12, k - 12) <= radius * (1 - i / 10)))
    grid = VoxelGrid(tissues.shape, np.diag([4, 4, 4, 1]) if affine is None else affine)
    return Phantom("cone", grid, tissues=tissues.astype(np.uint8))


def write_cone(path: Path) -> Path:
    values = np.where(cone().tissues, 25, 12).astype(np.float32)
    np.savez(path, permittivity=values, conductivity=values / 24, voxel_mm=4)
    return path
