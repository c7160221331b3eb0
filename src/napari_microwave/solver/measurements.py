"""What was sent and what was received, in physical units."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from napari_microwave.phantoms.scene import Scene

AXES = "xyz"


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """A wave that enters through one face of Ω. That face and the opposite one absorb."""

    kind: ClassVar[str] = "plane_wave"

    name: str  # direction/polarisation, such as "+z/y"
    times_ns: np.ndarray  # (sample,)
    field: np.ndarray  # (sample,): V/m incident on the lit face; zero before and after

    @property
    def axis(self) -> int:
        return AXES.index(self.name[1])

    @property
    def lit_side(self) -> int:
        """0 for the lower face of Ω along `axis`, 1 for the upper."""
        return int(self.name[0] == "-")

    @property
    def polarisation(self) -> int:
        return AXES.index(self.name[3])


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
    """All that the inversion is told. It never holds the true ε."""

    scene: Scene
    views: tuple[View, ...]
    known_conductivity: np.ndarray | None = None  # S/m on `scene.voxels`
