"""How a scanner departs from its description, by a Gauss-Newton fit to its empty scan."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_microwave.survey.calibration import channel_gains, channel_weights
from napari_microwave.survey.empty_fit import EmptyFit, lossy, wavenumbers
from napari_microwave.survey.fields import dipole_field

_STEPS, _LOW_STEPS = 8, 2  # the first take the lower frequencies, whose phases cannot wrap
_SETTLED = 0.01  # a step of this share of each tolerance ends the fit
_SPREADS = 3  # standard deviations in a tolerance
_HAIR = 1e-5  # of a tolerance, for slopes


@dataclass(frozen=True)
class Tolerances:
    """Each field is the setting of that name."""

    liquid_tolerance: float
    antenna_tolerance_mm: float


@dataclass(frozen=True, eq=False)
class Departure:
    offsets_mm: np.ndarray  # (antenna, axis)
    factor: float = 1.0  # on the liquid's ε∞ and Δε
    conductivity: float = 0.0  # S/m, added to its static σ


def fitted_departure(
    fit: EmptyFit, start: Departure, static: float, limits: tuple[float, float, float]
) -> tuple[Departure, float]:
    """The likeliest departure, and the share of the amplitude that it is expected to explain.

    `fit` holds the empty scan and the model at `start`, and `static` is the described σ in S/m.
    `limits` are how far `factor`, `conductivity` and an offset may go. What the data cannot see,
    such as a common shift, stays as described. An array's size passes for ε, which takes it.
    """
    scan, coupling = fit.scan, _coupling(fit)
    conduction = lossy(0, 1, scan.frequencies_ghz)
    described = (fit.liquid - (static + start.conductivity) * conduction) / start.factor
    places = scan.antennas.positions_mm - start.offsets_mm
    found = np.array([start.factor - 1, start.conductivity, *start.offsets_mm.ravel()])
    scales = np.append(limits[:2], np.full(places.size, limits[2]))
    used = np.flatnonzero(scales)
    nudges, prior = _HAIR * np.diag(scales[:5]), _SPREADS**2 * np.eye(len(used))

    def modelled(nudge: np.ndarray) -> np.ndarray:
        """`nudge` (5,) is added to the liquid's two numbers, and to each way."""
        factor, conductivity = found[:2] + nudge[:2] + [1, static]
        sender, receiver = (places + found[2:].reshape(-1, 3))[scan.channels.T]
        liquid = factor * described + conductivity * conduction
        return coupling(liquid, receiver - sender + nudge[2:])

    shares = []
    for number in range(_STEPS):
        model = modelled(np.zeros(5))
        gains = channel_gains(scan, scan.values, model, fit.switched)
        weights = np.sqrt(channel_weights(model))
        slopes = weights * (np.array([modelled(nudge) for nudge in nudges]) - model) / _HAIR
        left, model = weights * (scan.values / gains.values - model), weights * model
        shares.append(np.linalg.norm(left) / np.linalg.norm(model))
        rows = slice((len(left) + 1) // 2 if number < _LOW_STEPS else None)
        ends = scan.channels, gains.paths, len(scales)
        normal, pull = _normal_equations(slopes[:, rows], model[rows], left[rows], *ends)
        variance = np.mean(np.square(np.abs(left[rows]))) / 2 + 1e-10
        pull = pull[used] - variance * prior @ (found[used] / scales[used])
        step = np.linalg.solve(normal[np.ix_(used, used)] + variance * prior, pull)
        found[used] += scales[used] * step
        found[:2] = found[:2].clip([-0.9, -static])
        if number >= _LOW_STEPS and np.abs(step).max() < _SETTLED:
            break
    explained = np.sqrt(max(shares[0] ** 2 - shares[-1] ** 2, 0))
    return Departure(found[2:].reshape(-1, 3), 1 + found[0], found[1]), float(explained)


def _coupling(fit: EmptyFit) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """(frequency, channel), from ε (frequency,) and the ways (channel, axis) to the receivers.

    It is exact for dipoles. A scanner's solve is only carried along as the direct wave changes.
    """
    scan = fit.scan
    ends, numbers = scan.channels.T, wavenumbers(scan.frequencies_ghz)
    if fit.solved is None:
        sent, heard = np.asarray(scan.antennas.directions)[ends]
        return lambda liquid, ways: np.sum(
            dipole_field(numbers, liquid, ways, sent, scan.flat) * heard, axis=-1
        )

    def direct(liquid: np.ndarray, ways: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(ways, axis=1)
        return np.exp(-1j * np.outer(numbers * np.sqrt(liquid), lengths)) / lengths

    ratio = fit.modelled / direct(fit.liquid, np.subtract(*scan.antennas.positions_mm[ends]))
    return lambda liquid, ways: ratio * direct(liquid, ways)


def _normal_equations(
    slopes: np.ndarray,
    model: np.ndarray,
    left: np.ndarray,
    channels: np.ndarray,
    paths: np.ndarray,
    size: int,
) -> tuple[np.ndarray, np.ndarray]:
    """JᵀJ and Jᵀ`left` for the liquid and the places, with the gains eliminated.

    `model` and `left` are (frequency, channel), and `slopes` has one such for each nudge.
    """
    rows, moved = np.arange(len(channels)), 2 + 3 * channels[:, ::-1, None] + np.arange(3)
    columns = np.column_stack([0 * rows, 0 * rows + 1, moved.reshape(-1, 6)])
    normal, pull = np.zeros((size, size)), np.zeros(size)
    for slope, field, residual in zip(slopes.swapaxes(0, 1), model, left, strict=True):
        entries = np.vstack([slope, -slope[2:]]).T.ravel(), (rows.repeat(8), columns.ravel())
        jacobian = sparse.csr_array(entries, shape=(len(rows), size))
        by_gain = sparse.csr_array((field.repeat(2), (rows.repeat(2), paths.ravel())))
        back, gains_back = jacobian.conj().T, by_gain.conj().T
        cross, gram = (back @ by_gain).toarray(), (gains_back @ by_gain).toarray()
        taken = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), cross.conj().T).conj().T
        normal += ((back @ jacobian).toarray() - taken @ cross.conj().T).real
        pull += (back @ residual - taken @ (gains_back @ residual)).real
    return normal, pull
