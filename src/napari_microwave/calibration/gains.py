"""The unknown gains of a scanner's ports, fitted to a scan whose field is known.

Cables, switches and antennas multiply the channel from port i to port j by g_i g_j, with one
complex gain for each port and frequency. Dividing the scan by its model channel by channel would
fail for crossed dipoles, which hear almost nothing. So the gains minimise

    Σ w_ij |measured_ij − g_i g_j modelled_ij|²,

with the weights w of `channel_weights`. Arrays of data are complex (frequency, channel), and
`channels` is (channel, transmitter | receiver).
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from napari_microwave.model.shapes import components
from napari_microwave.survey.scan import Scan

# Two gains a port must beat one by these factors, in reciprocity or else in variance. The second
# is higher, since without reciprocity to tell, they also take up some of the model's error.
_MORE_RECIPROCAL, _LESS_VARIANCE = 2.0, 2.5
_LEAST_EXPLAINED = 0.025  # of the amplitude: second gains that explain less are not worth having


@dataclass(frozen=True, eq=False)
class Gains:
    """The factor between each channel and its model: measured ≈ `values` × modelled."""

    values: np.ndarray  # (frequency, channel), complex
    paths: np.ndarray  # (channel, sending | receiving): the numbers of the two gains in each
    switched: bool = False  # a port has one gain to send and another to receive


def channel_gains(
    scan: Scan, measured: np.ndarray, modelled: np.ndarray, switched: bool | None = None
) -> Gains:
    """The gains of a scan's channels, in the way that the scan is calibrated.

    If `switched` is None, the data decide whether the ports lie behind a switch matrix. A horn is
    a dipole only near its axis, so each transmitter of a scan of horns gets the gain that its
    farthest receiver shows.
    """
    channels, senders = scan.channels, scan.channels[:, 0]
    if scan.calibration == "opposite":
        order = np.lexsort((-scan.lengths_mm, senders))
        farthest = order[np.searchsorted(senders[order], senders)]
        return Gains(measured[:, farthest] / modelled[:, farthest], channels[:, [0, 0]])
    first = port_gains(measured, modelled, channels, bool(switched))
    if switched is not None or not len(np.intersect1d(*channels.T)):
        return first
    second = port_gains(measured, modelled, channels, switched=True)
    return second if _is_switched(measured, modelled, first, second) else first


def port_gains(
    measured: np.ndarray, modelled: np.ndarray, channels: np.ndarray, switched: bool
) -> Gains:
    """The products g_i g_j that fit best, with two gains for each port if it is `switched`.

    Groups of ports that never hear each other, such as positions of an array, are fitted apart.
    """
    paths = channels + [0, switched * (channels.max() + 1)]
    weights, groups = channel_weights(modelled), groups_of(paths)
    terms = weights * measured * modelled.conj(), weights * abs(modelled) ** 2
    products = np.ones(measured.shape, complex)
    for own in groups == np.unique(groups)[:, None]:
        ends = np.unique(paths[own], return_inverse=True)[1].reshape(-1, 2)
        gains = _factorised(*(_symmetric(term[:, own], ends) for term in terms))
        products[:, own] = gains[:, ends[:, 0]] * gains[:, ends[:, 1]]
    return Gains(products, paths, switched)


def channel_weights(values: np.ndarray) -> np.ndarray:
    """The weights of squared residuals, 1 / (|S|² + mean |S|²), so that no few channels decide.

    The strongest channels are those of neighbours, where an antenna's model is poorest.
    """
    power = abs(values) ** 2
    return 1 / (power + power.mean(axis=1, keepdims=True)).clip(1e-300)


def amplitude_share(part: np.ndarray, whole: np.ndarray) -> float:
    """The ratio of their amplitudes (frequency, channel), with no few channels deciding."""
    weights = np.sqrt(channel_weights(whole))
    return float(norm(weights * part) / norm(weights * whole))


def pair_means(values: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean of S_ij and S_ji in each channel, one channel of each pair, and their counts.

    Those are (frequency, channel), (pair,) and (channel,). A count is 2 if both were measured.
    """
    keys = np.sort(channels) @ [channels.max() + 1, 1]
    _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    sums, counts = np.zeros_like(values), np.bincount(pair)[pair]
    np.add.at(sums.T, pair, values.T)
    return sums[:, pair] / counts, first, counts


def groups_of(channels: np.ndarray) -> np.ndarray:
    """(channel,): the number of each one's group of ports. Groups never hear each other."""
    return components(channels.max() + 1, *channels.T)[channels[:, 0]]


def _symmetric(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(frequency, port, port): each channel's value, added at (i, j) and at (j, i)."""
    matrix = np.zeros((len(values), *[ends.max() + 1] * 2), values.dtype)
    np.add.at(matrix.T, tuple(ends.T), values.T)
    return matrix + matrix.swapaxes(1, 2)


def _factorised(overlap: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The gains g (frequency, port) for which overlap_ij ≈ g_i power_ij g_j. A silent port gets 1.

    `power` is positive, so the leading Takagi vector u of the symmetric `overlap`, for which
    overlap u* = s u, has the phases of g. It is the sum or the difference of the two leading
    singular vectors, even where no port both sends and receives. The gains start from those phases
    at one common size. Each sweep takes them halfway to the least-squares solution for fixed
    partners, g_i = Σ_j overlap_ij g_j* / Σ_j power_ij |g_j|².
    """
    left, _, right = np.linalg.svd(overlap)
    plus, minus = left[..., 0] + right[:, 0], left[..., 0] - right[:, 0]
    takagi = np.where(norm(plus, axis=1, keepdims=True) > 1, plus, 1j * minus)
    gains = np.exp(1j * np.angle(takagi))
    level = np.einsum("fi,fij,fj->f", gains.conj(), overlap, gains.conj())
    gains = gains[..., None] * np.sqrt(level / power.sum(axis=(1, 2)).clip(1e-300))[:, None, None]
    for _ in range(40):  # a fixed number, since the phases start nearly right
        weight = power @ abs(gains) ** 2
        gains = (gains + overlap @ gains.conj() / np.where(weight > 0, weight, np.inf)) / 2
    return np.where(gains != 0, gains, 1)[..., 0]


def _is_switched(measured: np.ndarray, modelled: np.ndarray, one: Gains, two: Gains) -> bool:
    """Whether two gains for each port explain the data clearly better than one.

    The model's error is reciprocal. So where enough pairs were measured both ways, the gap between
    S_ij and S_ji decides without it, in logarithms, lest a few channels do. Otherwise the variances
    of the two residuals are compared, as in an F-test.
    """
    _, first, counts = pair_means(measured, one.paths)
    fewer, more = len(np.unique(one.paths)), len(np.unique(two.paths))
    spare, extra = len(counts) - more, more - fewer
    if len(counts) - len(first) >= 2 * extra:
        doubled = counts > 1
        size, gaps = abs(modelled[:, doubled]), []
        strong = size >= np.median(size, axis=1, keepdims=True)
        for calibrated in (measured / one.values, measured / two.values):
            means = pair_means(calibrated, one.paths)[0]
            apart = abs(calibrated - means) / abs(means).clip(1e-300)
            # Below 1e-4, a gap is the rounding of a file.
            gaps.append(np.log(apart[:, doubled][strong] + 1e-4).mean())
        return bool(gaps[0] - gaps[1] > np.log(_MORE_RECIPROCAL))
    # Both are judged in the same units, so that neither gains by making a port louder.
    weights = channel_weights(modelled) / abs(one.values) ** 2
    fits = np.array([0 * modelled, one.values * modelled, two.values * modelled])
    whole, left_by_one, left_by_two = np.sum(weights * abs(measured - fits) ** 2, axis=2)
    ratio = np.median(left_by_one / (spare + extra) / (left_by_two / max(spare, 1) + 1e-12))
    explained = np.median((left_by_one - left_by_two) / whole)
    return bool(spare >= extra and ratio > _LESS_VARIANCE and explained > _LEAST_EXPLAINED**2)
