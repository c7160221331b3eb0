"""A new kind of antenna is one class, named in one line."""

import numpy as np
from napari_microwave.forward.fefd.sources.dipole import Dipole
from napari_microwave.forward.fefd.sources.source import Antenna
from references import tiny_ring

from napari_microwave import Result, reconstruct, score, simulate
from napari_microwave.forward.fefd import sources

QUARTER_TURN = np.array([[0, 0, 1.0], [0, 1, 0], [-1, 0, 0]])


class Turned(Antenna):
    """Its current flows across the direction of its table, which turns TM into TE."""

    def load(self, sweep):
        return Dipole(self.point, self.direction @ QUARTER_TURN).load(sweep)

    def field(self, *place_and_liquid):
        return Dipole(self.point, self.direction @ QUARTER_TURN).field(*place_and_liquid)

    @staticmethod
    def couplings(omega, permittivity, antennas, channels, flat):
        turned = antennas[0], antennas[1] @ QUARTER_TURN
        return Dipole.couplings(omega, permittivity, turned, channels, flat)


def imaged(data):
    return Result.collect(reconstruct(data, tiny_ring.SETTINGS), tiny_ring.SETTINGS)


def test_simulation_calibration_checks_and_inversion_all_follow_it(monkeypatch):
    medium = tiny_ring.medium()
    with monkeypatch.context() as patch:
        patch.setattr(sources, "ANTENNA", Turned)
        data = simulate(medium, tiny_ring.SETTINGS)
        result = imaged(data)
    assert result.explained and not result.warnings
    assert score(result.final, medium)["blurred_error"] < 0.3
    assert not imaged(data).explained
