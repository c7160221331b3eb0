"""One short pulse, and its field at chosen frequencies."""

from dataclasses import dataclass
from functools import cached_property
from math import pi

import numpy as np

from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.dispersion import matched_omega
from napari_microwave.model.materials import Debye

_TOP_OVER_PEAK = 2.1  # of the pulse's spectrum, which has 40 % of its peak at the highest ω
_HALF_LENGTH = 4.2  # of the pulse, in standard deviations
_OVERSAMPLING = 3.6  # samples a period of the highest ω, so that the pulse's tail cannot alias
_CROSSINGS_LOSSY, _CROSSINGS_LOSSLESS = 1.6, 3.0
_FADING = 0.25  # the last share of a recording


def settling_time(width: float, omega: np.ndarray, liquid: Debye) -> float:
    """How long a solve lasts in a scene of this `width`. Echoes die sooner in a lossy liquid."""
    crossings = _CROSSINGS_LOSSY if liquid.conductivity * width > 1 else _CROSSINGS_LOSSLESS
    pulse = 2 * _HALF_LENGTH * _TOP_OVER_PEAK / omega.max()
    return float(pulse + max(crossings * width, 2 * pi / omega.min()))


@dataclass(frozen=True, eq=False)
class Sweep:
    """The pulse that covers `omega` (frequency,), and the Fourier sum that reads it."""

    discretisation: Discretisation
    liquid: Debye
    omega: np.ndarray

    @property
    def every(self) -> int:
        """The steps from one sample to the next."""
        return max(
            1, int(2 * pi / (_OVERSAMPLING * self.omega.max() * self.discretisation.time_step))
        )

    @cached_property
    def waveform(self) -> np.ndarray:
        """(step,): a Gaussian's derivative, which leaves no charge behind."""
        phase = self.discretisation.times * self.omega.max() / _TOP_OVER_PEAK - _HALF_LENGTH
        return np.where(phase < 1.5 * _HALF_LENGTH, phase * np.exp(-np.square(phase) / 2), 0)

    @cached_property
    def grid_omega(self) -> np.ndarray:
        return matched_omega(self.omega, self.discretisation, self.liquid)

    @cached_property
    def _fourier(self) -> np.ndarray:
        """(real | imaginary × frequency, sample), for a source whose spectrum is 1."""
        times, duration = self.discretisation.times, self.discretisation.duration
        waves = np.exp(-1j * np.outer(self.grid_omega, times))
        fading = np.sin(pi / 2 * np.minimum((1 - times / duration) / _FADING, 1)) ** 2
        matrix = self.every * waves * fading / (waves @ self.waveform)[:, None]
        sampled = matrix[:, self.every - 1 :: self.every]
        return np.concatenate([sampled.real, sampled.imag], dtype=np.float32)

    def spectra(self, samples: np.ndarray) -> list[np.ndarray]:
        """For each frequency an array (...), complex64, from `samples` (sample, ...)."""
        parts = (self._fourier @ samples.reshape(len(samples), -1)).reshape(
            2, -1, *samples.shape[1:]
        )
        spectra = [np.empty(samples.shape[1:], np.complex64) for _ in self.omega]
        for spectrum, real, imaginary in zip(spectra, *parts, strict=True):
            spectrum.real, spectrum.imag = real, imaginary
        return spectra
