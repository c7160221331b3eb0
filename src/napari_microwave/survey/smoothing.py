"""The cut-off z_δ and the Gaussian smoothing in time, as one matrix for any sampling."""

from dataclasses import dataclass
from math import ceil, pi, sqrt

import numpy as np


@dataclass(frozen=True)
class Smoothing:
    """All times are scaled. Data and model pass through it alike, each from its own samples."""

    width: float  # the Gaussian's standard deviation
    duration: float
    cutoff: float  # the last share of `duration`, over which z_δ falls to zero

    @property
    def times(self) -> np.ndarray:
        """(smoothed time,): one sample a width loses nothing of so narrow a band."""
        return self.width * np.arange(ceil(self.duration / self.width) + 2)

    def matrix(self, times: np.ndarray) -> np.ndarray:
        """(smoothed time, time): multiplies by √z_δ, then convolves."""
        fading = np.clip((1 - times / self.duration) / self.cutoff, 0, 1)
        weights = np.gradient(times) * np.sin(pi / 2 * fading) / (sqrt(2 * pi) * self.width)
        distance = (self.times[:, None] - times) / self.width
        # Far tails would be denormal numbers, which are slow.
        return np.where(np.abs(distance) < 6, np.exp(-(distance**2) / 2) * weights, 0).astype(
            np.float32
        )


def along_time(matrix: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Applies a matrix to the first axis."""
    return (matrix @ traces.reshape(len(traces), -1)).reshape(-1, *traces.shape[1:])
