"""What the solver and the inversion need of a source."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.forward.fefd.loads import Load
from napari_microwave.forward.fefd.sweep import Sweep


@dataclass(frozen=True, eq=False)
class Source:
    point: np.ndarray  # (axis,), scaled
    direction: np.ndarray  # (axis,): a unit vector

    def load(self, sweep: Sweep) -> tuple[Load, np.ndarray]:
        """The load, and the factors (frequency,) that give its spectra a strength of 1."""
        raise NotImplementedError

    def field(
        self, offsets: np.ndarray, omega: float, permittivity: complex, flat: bool
    ) -> np.ndarray:
        """(component, place), complex64: its exact E in the liquid.

        `offsets` (place, axis) are from `point`, in float32.
        """
        raise NotImplementedError


class Antenna(Source):
    """A source in Ω_IN that also receives: it hears E by the weights of its own load."""

    @staticmethod
    def couplings(
        omega: np.ndarray,
        permittivity: np.ndarray,
        antennas: tuple[np.ndarray, np.ndarray],
        channels: np.ndarray,
        flat: bool,
    ) -> np.ndarray:
        """(frequency, channel): what such antennas hear of each other in the liquid.

        `antennas` are their points and directions, in the unit of length whose inverse `omega` has.
        """
        raise NotImplementedError
