"""What a user may tell the inversion beyond the data."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.model.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Prior:
    """Volumes are on `scene.voxels`."""

    start: np.ndarray | None = None  # ε, relative to vacuum; the liquid's in a scanner's patient
    outline: np.ndarray | None = None  # 0 where the object is not, else up to 1
    conductivity: np.ndarray | None = None  # S/m, where it is known
    # Where the start is a result on these voxels: its mesh, and ε and σ (ε | σ, node), scaled.
    earlier: tuple[Mesh, np.ndarray] | None = None
