"""Antenna tables: a port's position, and its dipole's direction."""

from pathlib import Path

import numpy as np

from napari_microwave.experiment.scan import Antennas
from napari_microwave.io.files import naming, read_text


def read_antennas(path: str | Path) -> Antennas:
    """The columns are port, x_mm, y_mm, z_mm, dx, dy, dz."""
    with naming(path):
        lines = read_text(Path(path).expanduser()).splitlines()
        table = np.sort(np.genfromtxt(lines, delimiter=",", names=True), order="port")
        positions = np.stack([table[f"{axis}_mm"] for axis in "xyz"], axis=1)
        directions = np.stack([table[f"d{axis}"] for axis in "xyz"], axis=1)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return Antennas(table["port"].astype(int), positions, directions)
