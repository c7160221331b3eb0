"""How a scanner departs from its description, by a Gauss-Newton fit to its empty scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from napari_microwave.calibration.empty_fit import EmptyFit, lossy
from napari_microwave.calibration.gains import channel_weights

_SPREADS = 4  # standard deviations in the tolerance of a place, and one in the liquid's
_HAIR = 1e-5  # of ε or of a mm, for slopes
_FAR_OFF = 0.3  # a misfit from which only the lower frequencies are fitted, lest phases wrap

Slopes = Sequence[np.ndarray | sparse.csr_array]
"""For each frequency (channel, 2 + 3 antennas): the model's, by each number of a departure.

A departure holds the share by which the liquid's ε∞ and Δε grow, what its static σ gains in S/m,
and then each antenna's offset along x, y and z in mm.
"""
Model = Callable[[np.ndarray], tuple[EmptyFit, Slopes]]


@dataclass(frozen=True)
class Tolerances:
    """Each field is the setting of that name."""

    liquid_tolerance: float
    antenna_tolerance_mm: float


def fitted_departure(
    model: Model, limits: np.ndarray, worth: Sequence[float]
) -> tuple[np.ndarray, EmptyFit, EmptyFit]:
    """The likeliest departure of about the size of `limits`, and the fits without and with it.

    Each step in turn must promise to explain its `worth`, a share of the empty scan's amplitude.
    What the data cannot see, such as a common shift, stays as described. An array's size passes
    for ε, which takes it.
    """
    found = np.zeros(len(limits))
    first, slopes = fit, _ = model(found)
    for least in worth if limits.any() else ():
        step, explained = _step(fit, slopes, found, np.append(limits[:2], limits[2:] / _SPREADS))
        if not explained > least:
            break
        trial, slopes = model(found + step)
        if not trial.misfit < fit.misfit:
            break
        found, fit = found + step, trial
    return found, first, fit


def liquid_parts(fit: EmptyFit, static: float) -> np.ndarray:
    """(frequency, 2): the slopes of the complex ε by a departure. `static` is the σ in S/m."""
    conduction = lossy(0, 1, fit.scan.frequencies_ghz)
    return np.column_stack([fit.liquid - static * conduction, conduction])


def dipole_model(described: EmptyFit, static: float) -> Model:
    parts, channels = liquid_parts(described, static), described.scan.channels
    places, rows = described.scan.antennas.positions_mm, np.arange(len(channels))
    moved = 2 + 3 * channels[:, :, None] + np.arange(3)
    where = rows.repeat(8), np.column_stack([0 * rows, 0 * rows + 1, *moved.swapaxes(0, 1)]).ravel()

    def model(departure: np.ndarray) -> tuple[EmptyFit, Slopes]:
        fit = replace(described, liquid=described.liquid + parts @ departure[:2])
        fit = fit.with_antennas(positions_mm=places + departure[2:].reshape(-1, 3))
        nudged = [replace(fit, liquid=fit.liquid + _HAIR * part).dipoles() for part in parts.T]
        nudged += [fit.dipoles(_HAIR * axis) for axis in np.eye(3)]
        slopes = (np.stack(nudged, axis=2) - fit.modelled[..., None]) / _HAIR
        entries = np.concatenate([slopes, -slopes[..., 2:]], axis=2).reshape(len(slopes), -1)
        return fit, [sparse.csr_array((e, where), (len(rows), len(departure))) for e in entries]

    return model


def _step(
    fit: EmptyFit, slopes: Slopes, found: np.ndarray, spreads: np.ndarray
) -> tuple[np.ndarray, float]:
    """With the gains eliminated, and the share of the amplitude that it should explain."""
    count = (len(slopes) + 1) // 2 if fit.misfit > _FAR_OFF else len(slopes)
    weights = np.sqrt(channel_weights(fit.modelled))[:count]
    fields = weights * fit.modelled[:count]
    with np.errstate(all="ignore"):
        left = np.nan_to_num(weights * (fit.scan.values / fit.gains.values)[:count] - fields)
    places, used = (np.arange(fields.shape[1]).repeat(2), fit.gains.paths.ravel()), spreads > 0
    normal, pull = np.zeros((used.sum(),) * 2), np.zeros(used.sum())
    for slope, weight, field, residual in zip(slopes, weights, fields, left, strict=False):
        jacobian = sparse.diags_array(weight) @ slope[:, used]
        by_gain = sparse.csr_array((field.repeat(2), places))
        back, gains_back = jacobian.conj().T, by_gain.conj().T
        own, cross, gram = map(_dense, (back @ jacobian, back @ by_gain, gains_back @ by_gain))
        taken = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), cross.conj().T).conj().T
        normal += (own - taken @ cross.conj().T).real
        pull += (back @ residual - taken @ (gains_back @ residual)).real
    prior = (np.mean(np.square(np.abs(left))) / 2 + 1e-10) / np.square(spreads[used])
    step = np.zeros(len(found))
    step[used] = np.linalg.solve(normal + np.diag(prior), pull - prior * found[used])
    gained = step[used] @ (2 * pull - normal @ step[used])
    return step, float(np.sqrt(max(gained, 0)) / np.linalg.norm(fields))


def _dense(matrix: np.ndarray | sparse.csr_array) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
