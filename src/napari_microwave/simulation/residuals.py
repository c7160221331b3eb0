"""How much of the data an image leaves over, in sums of squares that are weighted as in the fit.

The scattered field is what the object adds: the data less those of the empty scene.
"""

from dataclasses import dataclass, fields, replace
from math import hypot, sqrt
from typing import Self

import numpy as np
from scipy import spatial

from napari_microwave.calibration.calibrated_scan import CalibratedScan

_SURE = 3  # standard deviations, beyond which a sum is not put down to chance

# The error that an image is not blamed for, as a share of the incident wave: the mesh's own, or
# where that is taken out, by an empty scan or an exact incident wave, the instrument's drift.
MESH_ERROR, DRIFT = 0.02, 0.01
# The error of a right image of a scan, as a share of its scattered amplitude. It has three parts:
# what any image of a few thousand values lacks, the grid's, which grows as (k h)², and the
# antennas', which shows in the empty scan.
_OF_THE_IMAGE, _OF_THE_GRID, _OF_THE_EMPTY_SCAN = 0.08, 0.3, 1.5
_OF_TIME_TRACES = _MOST_TOLERANCE = 0.38
_USUAL = 0.5  # of the tolerance
_LEFT_OF_DRIFT = 0.05  # in a weighted channel of a scan, once the ports' drift is whitened


@dataclass(frozen=True)
class Energies:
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
        return type(self)(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def weighted(self, weight: float) -> Self:
        sums = type(self)(**{name: weight * value for name, value in vars(self).items()})
        return replace(sums, channels=self.channels, noise_variance=weight * sums.noise_variance)

    @property
    def has_signal(self) -> bool:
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
        # A stated noise above the sum itself is wrong, and must not widen the margin.
        scale = min(1, total / self.noise) if self.noise else 0
        chance = _SURE * scale * sqrt(self.noise_variance)
        return max(max(total - self.noise, shared) - chance - self.model_error, 0)


@dataclass(frozen=True)
class Residuals:
    """The last band of a run."""

    whole: Energies
    parts: dict[str, Energies]  # by view or by port, as the user knows them
    fewest: int  # channels that can give an image
    set_up: str  # what a user may have got wrong, beside sources and positions
    held_out: Energies | None = None  # of channels that the fit never saw
    # The share of the scattered amplitude that a right image may leave, for the model's own error.
    tolerance: float = _OF_TIME_TRACES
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
    """Traces are (smoothed time, component, receiver). `noise` is the data's, before `smoother`."""
    covariance = noise**2 * (smoother.astype(float) @ smoother.T)
    shared = [0.0, 0.0]
    if len(positions_mm) > 1:
        distances, nearest = spatial.KDTree(positions_mm).query(positions_mm, 2)
        apart = distances[:, 1] > 0
        shared = [_dot(t[..., apart], t[..., nearest[apart, 1]]) for t in (scattered, residual)]
    traces = scattered[0].size
    return Energies(
        len(positions_mm), _dot(scattered, scattered), _dot(residual, residual),
        traces * float(covariance.trace()), 2 * traces * _dot(covariance, covariance), model_error,
        *shared,
    )  # fmt: skip


def scan_residuals(
    data: CalibratedScan, predicted: np.ndarray, ports: np.ndarray, fewest: int, phase: float
) -> Residuals:
    """`predicted` is (frequency, channel), and `ports` has each antenna's number.

    `phase` is what the shortest wave in the liquid gains over one cell of the grid.
    """
    held, whole = ~data.fitted, data.fitting(np.ones_like(data.fitted))
    # A faint ripple of the image changes the direct wave between neighbours by more than a weak
    # object scatters. Only the fit holds that down, so the others count by their expected error.
    direct = 0 if data.totals is None else np.abs(data.totals)
    trust = 1 / np.hypot(1, held * direct * DRIFT / _OF_THE_IMAGE)
    # Whitening mixes the channels, so the fitted ones are whitened without the others.
    scattered, left = (
        trust * np.where(held, whole.whitened(field), data.whitened(field))
        for field in (data.weights * data.scattered, data.weights * (predicted - data.scattered))
    )
    noise = trust * data.weights * data.noise
    arrays = scattered, left, noise, noise**2, np.broadcast_to(trust * _LEFT_OF_DRIFT, noise.shape)

    def of(chosen: np.ndarray) -> Energies:
        return Energies(int(chosen.sum()), *(_dot(a[:, chosen], a[:, chosen]) for a in arrays))

    by_port = {
        f"port {ports[antenna]}": of((data.channels == antenna).any(axis=1))
        for antenna in np.unique(data.channels)
    }
    seen = replace(of(~held), channels=len(held))
    parts = _OF_THE_IMAGE, _OF_THE_GRID * phase**2, _OF_THE_EMPTY_SCAN * data.empty_misfit
    tolerance, unseen = min(hypot(*parts), _MOST_TOLERANCE), of(held) if held.any() else None
    empty = 0.0 if data.totals is None else data.empty_misfit
    return Residuals(seen, by_port, fewest, "timing, scale, liquid", unseen, tolerance, empty)


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float((first * second.conj()).real.sum(dtype=np.float64))
