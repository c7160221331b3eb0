"""What a user may tell the inversion beyond the data."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Prior:
    """All are on `scene.voxels`."""

    start: np.ndarray | None = None  # ε, relative to vacuum
    outline: np.ndarray | None = None  # 0 where there is only liquid, else 1
    conductivity: np.ndarray | None = None  # S/m, where it is known
