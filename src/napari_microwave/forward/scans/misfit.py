"""The misfit of a scan at one frequency, in the distorted Born approximation."""

import numpy as np

from napari_microwave.forward.scans.jacobian import Jacobian
from napari_microwave.survey.calibrated_scan import CalibratedScan


class LinearisedMisfit:
    """½ |weights × (residual + J δχ)|², less what the ports' drift explains."""

    def __init__(
        self,
        data: CalibratedScan,
        row: int,
        jacobian: Jacobian,
        weights: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        """`row` is the frequency's; `weights` and `residual` are (channel,)."""
        self._data, self._row, self._jacobian, self._weights = data, row, jacobian, weights
        self._value, self._gradient = self._squared(residual)

    def __call__(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        """The value for δχ (node,), and the p (node,) by which it changes as Re Σ p dχ."""
        if not change.any():
            return self._value, self._gradient
        square, product = self._squared(self._jacobian.times(change))
        return self._value + float(
            (self._gradient @ change).real
        ) + square, self._gradient + product

    def _squared(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        weighted = self._data.whitened(self._row, self._weights * values)
        back = self._weights * self._data.whitened(self._row, weighted).conj()
        return float(np.vdot(weighted, weighted).real) / 2, self._jacobian.transposed_times(back)
