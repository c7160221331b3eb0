"""What was sent and what was received, in physical units."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.model.scene import Scene
from napari_microwave.survey.plane_waves import PlaneWave
from napari_microwave.survey.scan import Scan


@dataclass(frozen=True, eq=False)
class View:
    source: PlaneWave
    positions_mm: np.ndarray  # (receiver, axis), in the frame of `Scene`
    times_ns: np.ndarray  # (time,), rising
    field: np.ndarray  # (time, receiver, component), V/m
    components: tuple[int, ...] = (0, 1, 2)  # the axes that were measured
    empty_field: np.ndarray | None = None  # like `field`, with nothing in the scene
    noise: float | None = None  # standard deviation of `field` − `empty_field`, V/m, if known

    @property
    def far(self) -> np.ndarray:
        """The numbers of the receivers in the farther half of their distances from the source."""
        depth = self.positions_mm[:, self.source.axis] * (1 - 2 * self.source.lit_side)
        return np.flatnonzero(depth >= (depth.min() + depth.max()) / 2)


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that the inversion is told. It never holds the true ε.

    It has either `views`, which are time traces, or a `scan`, which is spectra between antennas.
    """

    scene: Scene
    views: tuple[View, ...]
    known_conductivity: np.ndarray | None = None  # S/m on `scene.voxels`
    scan: Scan | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """For the user: what reading left out or had to assume."""
        return self.scan.notes if self.scan else ()
