"""What was sent and what was received, in physical units."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.scene import Scene
from napari_microwave.survey.plane_waves import PlaneWave
from napari_microwave.survey.scan import Scan

if TYPE_CHECKING:
    import skrf


@dataclass(frozen=True, eq=False)
class View:
    """One plane wave, and the time traces of the electric field that it gives at receivers."""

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


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """The data, and the scene that they were taken in: all that an inversion is told.

    It never holds the true ε. It has either `views`, which are time traces of plane waves, or a
    `scan`, which holds spectra between antennas.
    """

    scene: Scene
    views: tuple[View, ...]
    known_conductivity: np.ndarray | None = None  # S/m on `scene.voxels`
    scan: Scan | None = None

    def __repr__(self) -> str:
        scene, names = self.scene, ", ".join(view.source.name for view in self.views)
        return (
            f"<Measurements in a liquid of ε = {scene.background:.4g} and σ = "
            f"{scene.background_conductivity:.3g} S/m, for {scene.voxels.shape} voxels:\n"
            f" {self.scan or f'time traces of the plane waves {names}'}>"
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """For the user: what reading left out or had to assume."""
        return self.scan.notes if self.scan else ()

    def to_network(self, empty: bool = False) -> "skrf.Network":
        """The scan as it was measured, or its `empty` scan, as scikit-rf's network.

        Channels that were not measured, or were left out, are 0. The reference impedances are
        those of the scanner's antennas, or 50 Ω.
        """
        if self.scan is None:
            raise InputError("These are time traces of plane waves, which have no S-parameters.")
        if self.scene.scanner is None:
            return self.scan.to_network(empty)
        ohms = [antenna.impedance_ohm for antenna in self.scene.scanner.antennas]
        return self.scan.to_network(empty, np.resize(ohms, self.scan.antennas.ports.max()))
