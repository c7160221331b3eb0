"""How well a model explains the empty scan, and the liquid and places that explain it best.

The model is the solved empty scanner, or the exact coupling of dipoles in the liquid. The ports'
gains are always fitted too. Self-calibration and the checks of a scan both rest on this fit.

A *correction* to the model is a flat array of 2 + 3 × antennas numbers: two that change the liquid,
and then each antenna's offset along x, y and z in mm.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from napari_microwave.calibration.gains import Gains, channel_gains, channel_weights
from napari_microwave.model.materials import Material
from napari_microwave.model.scene import LIGHT_MM_PER_NS
from napari_microwave.model.shapes import dot
from napari_microwave.survey.arrays import dipole_field
from napari_microwave.survey.scan import Scan

_BEAM_DEGREES = 16  # seen from the centre: this near the opposite receiver, a horn is a dipole
_NUDGE = 1e-5  # of a correction, for derivatives by finite differences
_FAR_OFF = 0.3  # a misfit from which only the lower frequencies are fitted, lest phases wrap

Derivatives = Sequence[np.ndarray | sparse.csr_array]
"""For each frequency (channel, number of a correction): the derivatives of the modelled scan."""


def lossy(permittivity: float, conductivity: float, frequencies_ghz: np.ndarray) -> np.ndarray:
    """(frequency,): the complex ε of a liquid without a pole, whose conductivity is in S/m."""
    return Material("", permittivity, conductivity).permittivity_at(1e9 * frequencies_ghz)


def modelled_channels(scan: Scan) -> np.ndarray:
    """(channel,): marks all but reflections, or for horns those channels that lie in the beam."""
    lengths = scan.lengths_mm
    if scan.calibration == "opposite":
        return lengths >= np.cos(np.radians(_BEAM_DEGREES) / 2) * lengths.max()
    return lengths > 0


@dataclass(frozen=True, eq=False)
class EmptyFit:
    """`scan.empty` beside its model. The scan has directions, and only `modelled_channels`."""

    scan: Scan
    liquid: np.ndarray  # (frequency,): the complex ε, relative to vacuum
    solved: np.ndarray | None = None  # (frequency, antenna, antenna) of a scanner; None for dipoles
    switched: bool | None = None  # as `channel_gains` takes it
    faults: tuple[str, ...] = ()  # sentences: what the checks have undone to get this fit

    @classmethod
    def of(cls, scan: Scan, liquid: Material) -> Self:
        """With dipoles in this liquid, on the channels that they describe."""
        permittivity = liquid.permittivity_at(1e9 * scan.frequencies_ghz)
        return cls(scan.with_channels(modelled_channels(scan)), permittivity)

    def with_scan(self, *faults: str, **changes: object) -> Self:
        """With some fields of the scan changed, which undoes these further `faults`."""
        scan = replace(self.scan, **changes)  # type: ignore[arg-type]
        return replace(self, scan=scan, faults=self.faults + faults)

    def with_antennas(self, *faults: str, **changes: np.ndarray) -> Self:
        """The same for fields of the antennas."""
        return self.with_scan(*faults, antennas=replace(self.scan.antennas, **changes))

    @cached_property
    def modelled(self) -> np.ndarray:
        """(frequency, channel): the model, before any gain."""
        return self.dipoles() if self.solved is None else self.solved[:, *self.scan.channels.T]

    # A guess may put two antennas in one place, or far apart in a lossy liquid, or need huge gains.
    @np.errstate(all="ignore")
    def dipoles(self, nudge_mm: np.ndarray | float = 0.0) -> np.ndarray:
        """(frequency, channel): the coupling of dipoles, with each transmitter moved by (axis,)."""
        scan = self.scan
        sender, receiver = scan.antennas.positions_mm[scan.channels.T]
        sent, along = np.asarray(scan.antennas.directions)[scan.channels.T]
        omega = 2 * np.pi * scan.frequencies_ghz / LIGHT_MM_PER_NS
        field = dipole_field(omega, self.liquid, receiver - sender - nudge_mm, sent, scan.flat)
        heard = _finite(dot(field, along))
        return heard + 1e-100 * (abs(heard).max(axis=1, keepdims=True) < 1e-100)

    @cached_property
    @np.errstate(all="ignore")
    def gains(self) -> Gains:
        gains = channel_gains(self.scan, np.asarray(self.scan.empty), self.modelled, self.switched)
        return replace(gains, values=_finite(gains.values))

    @cached_property
    @np.errstate(all="ignore")
    def _powers(self) -> np.ndarray:
        """(left over | measured, channel), weighted and summed over the frequencies."""
        empty = np.asarray(self.scan.empty)
        squares = np.abs([empty - self.gains.values * self.modelled, empty]) ** 2
        return np.sum(channel_weights(empty) * squares, axis=1)

    @property
    def misfit(self) -> float:
        """The share of the empty scan's amplitude that the model leaves unexplained."""
        left, measured = self._powers.sum(axis=1)
        return float(np.sqrt(left / measured)) if measured else 1.0

    @property
    def port_misfits(self) -> np.ndarray:
        """(antenna,): the same for the channels of each; NaN where it has none."""
        left, measured = (port_sums(self.scan, power) for power in self._powers)
        return np.sqrt(left / np.where(measured > 0, measured, np.nan))


Model = Callable[[np.ndarray], tuple[EmptyFit, Derivatives]]
"""From a correction to the fit with it, and the derivatives there."""


def port_sums(scan: Scan, values: np.ndarray) -> np.ndarray:
    """(antenna,): the sum of `values` (channel,) over the channels that each takes part in."""
    return np.bincount(scan.channels.ravel(), values.repeat(2), len(scan.antennas))


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)


def dipole_model(start: EmptyFit, by_liquid: np.ndarray) -> Model:
    """The model of dipoles, to whose complex ε a correction adds `by_liquid` (frequency, 2) × it.

    A channel depends on eight numbers: the liquid's, and the offsets of its two antennas. Moving
    the receiver is the same as moving the transmitter the other way.
    """
    channels, places = start.scan.channels, start.scan.antennas.positions_mm
    of_antennas = (2 + 3 * channels[:, :, None] + np.arange(3)).reshape(-1, 6)
    columns = np.insert(of_antennas, [0, 0], [0, 1], axis=1).ravel()
    where, shape = (np.arange(len(columns)) // 8, columns), (len(channels), 2 + places.size)

    def model(correction: np.ndarray) -> tuple[EmptyFit, Derivatives]:
        fit = replace(start, liquid=start.liquid + by_liquid @ correction[:2])
        fit = fit.with_antennas(positions_mm=places + correction[2:].reshape(-1, 3))
        nudged = [replace(fit, liquid=fit.liquid + _NUDGE * by).modelled for by in by_liquid.T]
        nudged += [fit.dipoles(_NUDGE * axis) for axis in np.eye(3)]
        slopes = (np.dstack(nudged) - fit.modelled[..., None]) / _NUDGE
        entries = np.dstack([slopes, -slopes[..., 2:]])
        return fit, [sparse.csr_array((each.ravel(), where), shape) for each in entries]

    return model


def fitted_correction(
    model: Model, prior_sd: np.ndarray, worth: Sequence[float], share: float = 0.0
) -> tuple[np.ndarray, EmptyFit, EmptyFit]:
    """The likeliest correction by Gauss-Newton steps, and the fits without it and with it.

    Each number has a Gaussian prior of `prior_sd`, and stays 0 if that is 0. So what the data
    cannot see, such as a shift of all dipoles, stays as described. Each step in turn must promise
    to explain its `worth`, a share of the empty scan's amplitude, and must lower the misfit. The
    first must also promise that `share` of the misfit.
    """
    correction = np.zeros(len(prior_sd))
    first, derivatives = fit, _ = model(correction)
    for least in worth if prior_sd.any() else ():
        step, promised = _gauss_newton_step(fit, derivatives, correction, prior_sd)
        if not promised > max(least, share * first.misfit * (fit is first)):
            break
        trial, derivatives = model(correction + step)
        if not trial.misfit < fit.misfit:
            break
        correction, fit = correction + step, trial
    return correction, first, fit


@np.errstate(all="ignore")
def _gauss_newton_step(
    fit: EmptyFit, derivatives: Derivatives, correction: np.ndarray, prior_sd: np.ndarray
) -> tuple[np.ndarray, float]:
    """A step of the correction, and the share of the amplitude that it should explain.

    The gains are eliminated by variable projection. With the Jacobians J by the correction and G
    by the gains of one frequency, and P = 1 − G (Gᴴ G)⁻¹ Gᴴ, the normal equations are

        (Re Σ Jᴴ P J + Λ) step = Re Σ Jᴴ P r − Λ correction,

    where r is the residual, and Λ is its variance over that of the prior.
    """
    count = (len(derivatives) + 1) // 2 if fit.misfit > _FAR_OFF else len(derivatives)
    weights = np.sqrt(channel_weights(fit.modelled))[:count]
    fields, free = weights * fit.modelled[:count], prior_sd > 0
    residuals = _finite(weights * (fit.scan.empty / fit.gains.values)[:count] - fields)
    places = np.arange(fields.shape[1]).repeat(2), fit.gains.paths.ravel()
    normal, pull = np.zeros((free.sum(),) * 2), np.zeros(free.sum())
    for slopes, weight, field, left in zip(derivatives, weights, fields, residuals, strict=False):
        jacobian = sparse.diags_array(weight) @ slopes[:, free]
        by_gain = sparse.csr_array((field.repeat(2), places))
        back, gains_back = jacobian.conj().T, by_gain.conj().T
        products = back @ jacobian, gains_back @ jacobian, gains_back @ by_gain
        own, cross, gram = (p.toarray() if sparse.issparse(p) else p for p in products)
        taken = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), cross).conj().T
        normal += (own - taken @ cross).real
        pull += (back @ left - taken @ (gains_back @ left)).real
    prior = (np.mean(abs(residuals) ** 2) / 2 + 1e-10) / prior_sd[free] ** 2
    step = 0 * correction
    step[free] = np.linalg.solve(normal + np.diag(prior), pull - prior * correction[free])
    gained = step[free] @ (2 * pull - normal @ step[free])
    return step, np.sqrt(max(gained, 0)) / norm(fields)
