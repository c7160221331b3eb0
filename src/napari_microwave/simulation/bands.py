"""A scan's misfit on one band of frequencies, and its linearisation about a model.

    misfit = ½ × mean over frequencies and channels of |W w (predicted − measured)|²

Both are scattered fields: the scan less the empty scan, so that the grid's error in the direct wave
cancels. The weights w give every channel a size of about 1, and W weighs down what a drift of the
ports' gains could explain. Arrays of data are complex (frequency, channel).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from napari_microwave.calibration.scattered_field import Calibration
from napari_microwave.model.maps import MaterialMap
from napari_microwave.simulation.residuals import (
    DRIFT,
    MOST_TOLERANCE,
    Energies,
    Residuals,
    inner,
)
from napari_microwave.solvers.fdtd.jacobian import Jacobian
from napari_microwave.survey.scan import Scan

_DRIFT_OVER_ERROR = 0.3  # a port's relative drift, over the weighted error of a channel
_MODEL_ERROR = 0.04  # of a weighted channel
_LEFT_OF_DRIFT = 0.05  # in a weighted channel, once the ports' drift is whitened
_LEAST_SCATTERED = 0.02  # of the empty scan: less than this is drift, and is not weighted up
_HELD_OUT_OF = 16  # of so many channels, one is left out of the fit to test what it predicts
# The error of a right image, as a share of the scattered amplitude. It has three parts: what any
# image of a few thousand values lacks, the grid's, which grows as (k h)², and the antennas', which
# shows in the empty scan.
_OF_THE_IMAGE, _OF_THE_GRID, _OF_THE_EMPTY_SCAN = 0.08, 0.3, 1.5


class ErrorModel:
    """The weights w and the whitening W of a scattered field, and its standard deviations.

    Between neighbours the direct wave is so strong that 1 % of it rivals the scattered one. A drift
    δ of the gains adds A δ to the weighted data, where A (channel, port) holds their total field.
    So the errors have the covariance 1 + s² A Aᴴ, and W is its inverse square root.

    Only the `fitted` channels (channel,) are whitened: by default all but every sixteenth.
    """

    def __init__(self, calibration: Calibration, fitted: np.ndarray | None = None) -> None:
        self.calibration, scan = calibration, calibration.scattered
        assert scan.empty is not None and scan.std is not None
        self.scan, self.noise, count = scan, scan.std, len(scan.channels)
        order = np.random.default_rng(0).permutation(count)
        self.fitted = order >= count // _HELD_OUT_OF if fitted is None else fitted
        self.drifts = scan.calibration == "ports"  # horns are calibrated anew in each scan
        least = _LEAST_SCATTERED * np.median(abs(scan.empty), axis=1, keepdims=True)
        size = np.hypot(_typical_sizes(scan, falling=self.drifts), least)
        self.weights, self.totals = 1 / size, self.drifts * (scan.empty + scan.values) / size

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of a real or imaginary part, from noise, drift and model."""
        error = _MODEL_ERROR * np.hypot(1, _DRIFT_OVER_ERROR * np.sqrt(2) * abs(self.totals))
        return np.hypot(self.noise, error / self.weights) / np.sqrt(2)

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """W times the weighted residuals of the lowest frequencies. W is its own adjoint."""
        both = zip(residuals, self._factors, strict=False)
        return np.array([r - a @ (g @ (adjoint @ r)) for r, (a, adjoint, g) in both])

    @cached_property
    def _factors(self) -> list[tuple[sparse.csr_array, sparse.csc_array, np.ndarray]]:
        """For each frequency A, Aᴴ and G, such that W = 1 − A G Aᴴ."""
        places, found = (np.arange(len(self.fitted)).repeat(2), self.calibration.paths.ravel()), []
        for totals in self.fitted * self.totals:
            by_drift = sparse.csr_array((totals.repeat(2), places))
            adjoint = by_drift.conj().T
            powers, shapes = np.linalg.eigh((adjoint @ by_drift).toarray())
            spread = np.sqrt(1 + _DRIFT_OVER_ERROR**2 * powers)
            gains = _DRIFT_OVER_ERROR**2 / (spread * (1 + spread))  # (1 − 1/spread) / powers
            found.append((by_drift, adjoint, shapes * gains @ shapes.conj().T))
        return found

    def residuals(self, predicted: np.ndarray, phase: float) -> Residuals:
        """What a prediction leaves over. The shortest wave gains `phase` over one grid cell."""
        scan, held = self.scan, ~self.fitted
        whole = ErrorModel(self.calibration, np.ones_like(held))
        # A faint ripple of the image changes the direct wave between neighbours by more than a weak
        # object scatters. Only the fit holds that down, so others count by their expected error.
        trust = 1 / np.hypot(1, held * abs(self.totals) * DRIFT / _OF_THE_IMAGE)
        # Whitening mixes the channels, so the fitted ones are whitened without the others.
        scattered, left = (
            trust * np.where(held, whole.whitened(field), self.whitened(field))
            for field in (self.weights * scan.values, self.weights * (predicted - scan.values))
        )
        noise = trust * self.weights * self.noise
        arrays = scattered, left, noise, noise**2, trust * _LEFT_OF_DRIFT

        def of(chosen: np.ndarray) -> Energies:
            return Energies(int(chosen.sum()), *(inner(a[:, chosen], a[:, chosen]) for a in arrays))

        ports, empty = scan.ports, self.calibration.empty_misfit
        by_port = {f"port {port}": of((ports == port).any(axis=1)) for port in np.unique(ports)}
        errors = hypot(_OF_THE_IMAGE, _OF_THE_GRID * phase**2, _OF_THE_EMPTY_SCAN * empty)
        seen, unseen = replace(of(~held), channels=len(held)), of(held) if held.any() else None
        tolerance = min(errors, MOST_TOLERANCE)
        return Residuals(seen, by_port, True, unseen, tolerance, self.drifts * empty)


def _typical_sizes(scan: Scan, falling: bool) -> np.ndarray:
    """The typical size of each channel, from all that are about as long if it falls with length.

    A channel's own size would lift crossed dipoles, where the model is at its worst.
    """
    distances = scan.lengths_mm
    width = 0.12 * distances.max() if falling else np.inf
    lengths = np.linspace(distances.min(), distances.max(), 24)
    near = np.exp(-0.5 * np.square((distances[:, None] - lengths) / width))
    sizes = np.sqrt(np.square(abs(scan.values)) @ near / near.sum(axis=0))
    return np.array([np.interp(distances, lengths, size) for size in sizes])


@dataclass(eq=False)
class ScanLinearisation:
    """A band's data and their derivative at one model, from the fields of its solves.

    By reciprocity, a small change δε changes S_ij in proportion to ∫ δε E_i · E_j, so no product
    with the Jacobian needs a further solve. Scripts and Gauss-Newton both use this.
    """

    errors: ErrorModel
    count: int  # the band is so many of the lowest frequencies
    materials: MaterialMap
    free: np.ndarray  # (free node,): their numbers
    components: int  # of the field that are not zero throughout
    model: np.ndarray  # (ε | σ, node)
    parts: list[Jacobian]  # one for each set-up

    def __post_init__(self) -> None:
        fitted, count = self.errors.fitted, self.count
        self._order = np.argsort(np.concatenate([part.own for part in self.parts]))
        self.scattered = self._joined([part.predicted for part in self.parts])
        self._weights = fitted * self.errors.weights[:count] / sqrt(count * fitted.sum())

    def predicted(self) -> np.ndarray:
        return as_real(self.scattered[: self.count])

    def times(self, change: np.ndarray) -> np.ndarray:
        medium = self._slopes * change[0, self.free]
        medium[1] += change[1, self.free]
        return as_real(self._joined([part.times(medium, self.count) for part in self.parts]))

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        data = (data[::2] + 1j * data[1::2]).reshape(self.count, -1)
        return self._by_model(self.model, [part.transposed_times for part in self.parts], data)

    def misfit(self, trial: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit of any model in these fields, and its gradient (ε | σ, node).

        That is the distorted Born approximation, which is exact at the model that was solved.
        """
        errors, weights = self.errors, self._weights
        medium = self.materials.medium(trial[:, self.free].astype(float))
        data, transposed = zip(*(part.born(medium, self.count) for part in self.parts), strict=True)
        left = errors.whitened(weights * (self._joined(data) - errors.scan.values[: self.count]))
        gradient = self._by_model(trial, transposed, weights * errors.whitened(left))
        return float(np.vdot(left, left).real) / 2, gradient

    def curvature(self) -> np.ndarray:
        """About the diagonal (ε | σ, node) of the misfit's Gauss-Newton Hessian."""
        spectrum = self.parts[-1].spectrum[: self.count]
        sensitivity = sum(part.sensitivity(self._weights[:, part.own]) for part in self.parts)
        diagonal, slopes = np.zeros(self.model.shape), (spectrum @ self._slopes, spectrum[:, 1:2])
        diagonal[:, self.free] = [(np.square(abs(s)) * sensitivity).sum(axis=0) for s in slopes]
        return diagonal / self.components

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self.materials.slopes(self.model[:, self.free])

    def _joined(self, data: Sequence[np.ndarray]) -> np.ndarray:
        """The set-ups' data, in the order of the scan's channels."""
        return np.hstack(data).take(self._order, axis=1)

    def _by_model(
        self, model: np.ndarray, transposed: Sequence[Any], data: np.ndarray
    ) -> np.ndarray:
        """The gradient by a model, from each set-up's transposed Jacobian by its medium."""
        gradient, both = np.zeros(model.shape), zip(transposed, self.parts, strict=True)
        by_medium: Any = sum(each(data[:, part.own]) for each, part in both)
        gradient[:, self.free] = self.materials.model_gradient(model[:, self.free], by_medium)
        return gradient


def as_real(data: np.ndarray) -> np.ndarray:
    """Complex data as a script gets them, with real and imaginary parts side by side."""
    return data.flatten().view(float)
