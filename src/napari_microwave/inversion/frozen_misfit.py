"""The misfit of a scan at one frequency, while the fields stay as they are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_microwave.inversion.calibrated_scan import CalibratedScan
from napari_microwave.inversion.jacobian import Jacobian

MOST_SENDERS = 40


@dataclass(frozen=True, eq=False)
class Sample:
    """The channels whose curvature stands for that of all.

    Every pair of antennas is a channel, so a product with the whole Jacobian costs the square of
    their number. The channels of a fixed number of antennas cost in proportion to it.
    """

    data: CalibratedScan  # which fits those channels alone
    senders: np.ndarray | None  # (sender,): rows of the fields; None for all
    share: float  # of the fitted channels

    @classmethod
    def of(cls, data: CalibratedScan, antennas: np.ndarray) -> Self:
        """`antennas` (row,) are those that the fields belong to."""
        if len(antennas) <= MOST_SENDERS:
            return cls(data, None, 1.0)
        senders = np.sort(np.random.default_rng(0).permutation(len(antennas))[:MOST_SENDERS])
        kept = data.fitted & np.isin(data.channels, antennas[senders]).any(axis=1)
        return cls(data.fitting(kept), senders, kept.sum() / data.fitted.sum())

    def jacobian(self, whole: Jacobian) -> Jacobian:
        """Of the channels that are fitted here. Either end of a channel may send."""
        channels = whole.channels[self.data.fitted]
        if self.senders is None:
            return replace(whole, channels=channels)
        channels = np.where(np.isin(channels[:, :1], self.senders), channels, channels[:, ::-1])
        channels[:, 0] = np.searchsorted(self.senders, channels[:, 0])
        sent, unmixed = whole.sent[self.senders], np.eye(len(whole.heard), dtype=np.float32)
        return replace(whole, sent=sent, mixing=unmixed, channels=channels)


class FrozenMisfit:
    """½ |weights × (residual + J δχ)|². At δχ = 0 its value and slope are those of all channels."""

    def __init__(
        self,
        data: CalibratedScan,
        sample: Sample,
        row: int,
        jacobian: Jacobian,
        weights: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        """`row` is the frequency's; `weights` and `residual` are (channel,)."""
        self._sample, self._row, self._jacobian, self._weights = sample, row, jacobian, weights
        self._value, back = self._squared(data, residual)
        self._pull = jacobian.transposed_times(back)

    def __call__(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        """The value for δχ (node,), and the p (node,) by which it changes as Re Σ p dχ."""
        value, pull, sample = self._value, self._pull, self._sample
        if not change.any():
            return value, pull
        linear, kept = float((pull @ change).real), sample.data.fitted
        jacobian, moved = sample.jacobian(self._jacobian), np.zeros(len(kept), complex)
        moved[kept] = jacobian.times(change)
        square, back = self._squared(sample.data, moved)
        square /= sample.share
        # The true square is at least this, so a poor sample cannot take the misfit below zero.
        if linear**2 > 4 * value * square:
            return value + linear + linear**2 / (4 * value), pull * (1 + linear / (2 * value))
        return value + linear + square, pull + jacobian.transposed_times(back[kept]) / sample.share

    def _squared(self, data: CalibratedScan, values: np.ndarray) -> tuple[float, np.ndarray]:
        """½ |weighted values|², and the conjugate of its gradient."""
        weighted = data.discounted(self._row, self._weights * values)
        back = self._weights * data.discounted(self._row, weighted).conj()
        return float(np.vdot(weighted, weighted).real) / 2, back
