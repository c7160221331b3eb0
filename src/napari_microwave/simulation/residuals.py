"""What comparing a model with the data gives: the fit, and how much of the data is left over.

The scattered field is what the object adds: the data less those of the empty scene. Energies are
sums of squares, weighted as in the misfit.
"""

from dataclasses import astuple, dataclass
from math import sqrt
from operator import add
from typing import Self

import numpy as np
from scipy import spatial

_SURE = 3  # standard deviations, beyond which a sum is not put down to chance

# The error that an image is not blamed for, as a share of the incident wave: the mesh's own, or
# where that is taken out, by an empty scan or an exact incident wave, the instrument's drift.
MESH_ERROR, DRIFT = 0.02, 0.01
MOST_TOLERANCE = 0.38  # of the scattered amplitude; it is also the tolerance of plane waves
_USUAL = 0.5  # of the tolerance: what a right image usually leaves


@dataclass(frozen=True, eq=False)
class Traces:
    """One view's smoothed data beside the model's, both (time, receiver, component) in V/m."""

    times_ns: np.ndarray
    smoothed: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class Spectra:
    """A scan's scattered field beside the model's, both complex (frequency, channel)."""

    frequencies_ghz: np.ndarray  # (frequency,)
    ports: np.ndarray  # (channel, transmitter | receiver): port numbers
    measured: np.ndarray
    predicted: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    """A model's misfit with its gradient, and the data that it predicts."""

    misfit: float
    noise_floor: float  # the misfit that the noise alone is expected to give
    gradient: np.ndarray  # (ε | σ, node), float32
    traces: Traces | None = None
    spectra: Spectra | None = None


@dataclass(frozen=True)
class Energies:
    """The scattered field, the residual and the errors of some channels, as sums of squares."""

    channels: int = 0  # pairs of a source and a receiver
    scattered: float = 0.0
    residual: float = 0.0
    noise: float = 0.0  # what noise is expected to add to each of those two
    noise_variance: float = 0.0  # of that sum
    model_error: float = 0.0
    # What neighbouring receivers have in common. It is no noise, whatever level was stated.
    shared_scattered: float = 0.0
    shared_residual: float = 0.0

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(add, astuple(self), astuple(other)))

    @property
    def has_signal(self) -> bool:
        """Whether the scattered field is surely more than noise."""
        return self._surely(self.scattered, self.shared_scattered) > 0

    @property
    def unexplained(self) -> float:
        """The share of the scattered amplitude that is left, and is surely more than noise."""
        left = self._surely(self.residual, self.shared_residual)
        signal = max(self.scattered - self.noise, self.shared_scattered, left)
        return sqrt(left / signal) if left > 0 else 0.0

    @property
    def structure(self) -> float:
        """0 for a residual of pure noise, and up to 1 for a smooth one."""
        return self.shared_residual / self.residual if self.residual else 0.0

    def _surely(self, total: float, shared: float) -> float:
        """The part of an energy that neither noise, nor chance, nor the model's error explains."""
        # A stated noise above the sum itself is wrong, and must not widen the margin.
        scale = min(1, total / self.noise) if self.noise else 0
        chance = _SURE * scale * sqrt(self.noise_variance)
        return max(max(total - self.noise, shared) - chance - self.model_error, 0)


@dataclass(frozen=True)
class Residuals:
    """What an image leaves of the data, in all and part by part. The verdict is made from it."""

    whole: Energies
    parts: dict[str, Energies]  # by view or by port, as the user knows them
    is_scan: bool = False
    held_out: Energies | None = None  # of channels that the fit never saw
    # The share of the scattered amplitude that a right image may leave, for the model's own error.
    tolerance: float = MOST_TOLERANCE
    # The share of the empty scan that the model leaves. It is 0 for horns, which are not modelled.
    empty_misfit: float = 0.0

    @property
    def are_doubtful(self) -> bool:
        """Whether more is left than a right image usually leaves."""
        return self.whole.unexplained > _USUAL * self.tolerance


def trace_energies(
    scattered: np.ndarray,
    residual: np.ndarray,
    model_error: float,
    positions_mm: np.ndarray,
    smoother: np.ndarray,
    noise: float,
) -> Energies:
    """The energies of one view, from traces (smoothed time, component, receiver).

    `noise` is the standard deviation of the data, before the matrix `smoother` acts on them.
    """
    covariance = noise**2 * (smoother.astype(float) @ smoother.T)
    shared = [0.0, 0.0]
    if len(positions_mm) > 1:
        distances, nearest = spatial.KDTree(positions_mm).query(positions_mm, 2)
        apart = distances[:, 1] > 0
        shared = [inner(t[..., apart], t[..., nearest[apart, 1]]) for t in (scattered, residual)]
    traces = scattered[0].size
    return Energies(
        len(positions_mm), inner(scattered, scattered), inner(residual, residual),
        traces * float(covariance.trace()), 2 * traces * inner(covariance, covariance), model_error,
        *shared,
    )  # fmt: skip


def inner(first: np.ndarray, second: np.ndarray) -> float:
    """Re Σ first × conj(second), summed in double precision."""
    return float((first * second.conj()).real.sum(dtype=np.float64))
