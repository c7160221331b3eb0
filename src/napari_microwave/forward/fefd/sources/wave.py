"""A plane wave in open space. Sums of them stand for antennas far outside the grid."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.forward.fefd.dispersion import grid_wavenumber
from napari_microwave.forward.fefd.loads import Load, entering_load
from napari_microwave.forward.fefd.sources.source import Source
from napari_microwave.forward.fefd.sweep import Sweep


@dataclass(frozen=True, eq=False)
class Wave(Source):
    """Its E lies along `direction`, and its phase is 0 at `point`."""

    heading: np.ndarray  # (axis,)

    def load(self, sweep: Sweep) -> tuple[Load, np.ndarray]:
        discretisation, grid = sweep.discretisation, sweep.discretisation.mesh.grid
        heading = self.heading[: grid.dimensions]
        # It starts on the first absorbing node, before the corner of Ω that it meets first.
        corner = np.where(heading < 0, np.subtract(grid.shape, 2 * grid.layers), -1) * grid.step
        load = entering_load(
            heading, self.direction, corner, sweep.waveform, discretisation, sweep.liquid
        )
        wavenumber = grid_wavenumber(sweep.grid_omega, heading, discretisation, sweep.liquid)
        return load, np.exp(1j * wavenumber * (heading @ (self.point[: grid.dimensions] - corner)))

    def field(
        self, offsets: np.ndarray, omega: float, permittivity: complex, flat: bool
    ) -> np.ndarray:
        depth = offsets @ self.heading.astype(np.float32)
        phase = np.complex64(-1j * omega * np.sqrt(permittivity)) * depth
        return np.outer(self.direction.astype(np.float32), np.exp(phase))
