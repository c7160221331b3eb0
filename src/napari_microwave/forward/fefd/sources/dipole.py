"""A short electric dipole in Ω_IN: the model of an antenna."""

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.forward.fefd.loads import Load
from napari_microwave.forward.fefd.points import interpolation
from napari_microwave.forward.fefd.sources.source import Antenna
from napari_microwave.forward.fefd.sweep import Sweep
from napari_microwave.survey.fields import couplings, dipole_field


class Dipole(Antenna):
    couplings = staticmethod(couplings)

    def load(self, sweep: Sweep) -> tuple[Load, np.ndarray]:
        """The pulse is its moment, ∫J."""
        grid, moment = sweep.discretisation.mesh.grid, sweep.waveform
        (nodes,), (shares,) = interpolation(grid, self.point[None, : grid.dimensions], order=3)
        nodes, shares = nodes[shares != 0], shares[shares != 0]
        inner = nodes - grid.inner_start
        if ((inner < 0) | (inner >= grid.inner_shape)).any():
            raise InputError(
                "An antenna lies within two mesh steps of the edge of the imaged region, or beyond "
                "it. Widen the region, or lower `sampling_mm`."
            )
        increments = np.diff(moment, prepend=0, append=moment[-1])[:, None]
        load = Load(None, nodes, increments, np.outer(shares, self.direction), is_current=True)
        return load, np.ones(len(sweep.omega))

    def field(
        self, offsets: np.ndarray, omega: float, permittivity: complex, flat: bool
    ) -> np.ndarray:
        moment = self.direction.astype(np.float32)
        return dipole_field(np.array([omega]), np.array([permittivity]), offsets, moment, flat)[0].T
