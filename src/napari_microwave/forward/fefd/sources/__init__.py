"""What lights the solves of a scan: one module for each kind of `Source`."""

from napari_microwave.forward.fefd.sources.dipole import Dipole
from napari_microwave.forward.fefd.sources.source import Antenna

ANTENNA: type[Antenna] = Dipole  # what simulation, calibration, checks and inversion all assume
