"""The gains of cables, switches and antennas, from a scan whose field is known."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from napari_microwave.survey.scan import Scan

_SWEEPS = 40
_STANDS_OUT = 0.1  # of the direct wave
# Two gains a port must beat one by so much. Without reciprocity to tell, they also take up some of
# the model's error.
_MORE_RECIPROCAL, _LESS_VARIANCE = 2.0, 2.5
_LEAST_EXPLAINED = 0.025  # of the amplitude, by the second gains


@dataclass(frozen=True, eq=False)
class Gains:
    values: np.ndarray  # (frequency, channel): measured ≈ values × modelled
    paths: np.ndarray  # (channel, sending | receiving): numbers of the two factors of each
    switched: bool = False  # a port has one factor to send, and another to receive


def channel_gains(
    scan: Scan, measured: np.ndarray, modelled: np.ndarray, switched: bool | None = None
) -> Gains:
    """For (frequency, channel) values of the scan's channels. The data decide `switched` if None.

    Dividing channel by channel would fail for crossed dipoles, which hear almost nothing.
    """
    channels = scan.channels
    if scan.calibration == "opposite":
        return Gains(_opposite(measured, modelled, channels, scan.antennas.positions_mm), channels)

    def fitted(switched: bool) -> Gains:
        paths = channels + [0, switched * len(scan.antennas)]
        return Gains(_products(measured, modelled, paths), paths, switched)

    if switched is not None or not len(np.intersect1d(*channels.T)):
        return fitted(bool(switched))
    one, two = fitted(False), fitted(True)
    return two if _is_switched(measured, modelled, one, two) else one


def channel_weights(modelled: np.ndarray) -> np.ndarray:
    """Of squares. Strong channels are those of neighbours, where an antenna's model is poorest."""
    power = np.square(np.abs(modelled))
    return 1 / (power + power.mean(axis=1, keepdims=True))


def pair_means(values: np.ndarray, channels: np.ndarray) -> tuple[np.ndarray, ...]:
    """The mean of S_ij and S_ji (frequency, pair), a channel of each pair, and each one's pair."""
    keys = np.sort(channels) @ [channels.max() + 1, 1]
    _, first, pair = np.unique(keys, return_index=True, return_inverse=True)
    means = np.zeros((len(values), len(first)), values.dtype)
    np.add.at(means.T, pair, (values / np.bincount(pair)[pair]).T)
    return means, first, pair


def groups_of(channels: np.ndarray) -> np.ndarray:
    """(channel,): from 0, the number of each one's group of ports. Groups never hear each other."""
    size = channels.max() + 1
    heard = sparse.coo_array((np.ones(len(channels)), tuple(channels.T)), shape=(size, size))
    labels = connected_components(heard, directed=False)[1]
    return np.unique(labels[channels[:, 0]], return_inverse=True)[1]


def known_corrections(
    scan: Scan, measured: np.ndarray, modelled: np.ndarray, direct: np.ndarray
) -> np.ndarray:
    """(frequency, channel): factors on the empty scan's gains, from a known object's field.

    An antenna's gain towards the object is not its gain towards the other antennas. A channel
    counts as far as the scattered field stands out from the `direct` wave, which drifts.
    """
    sure = np.abs(modelled) / np.hypot(np.abs(modelled), _STANDS_OUT * np.abs(direct))
    return channel_gains(scan, sure * measured, sure * modelled, switched=False).values


def _is_switched(measured: np.ndarray, modelled: np.ndarray, one: Gains, two: Gains) -> bool:
    factors, (_, first, pair) = (
        [len(np.unique(g.paths)) for g in (one, two)],
        pair_means(measured, one.paths),
    )
    extra, spare, doubled = (
        factors[1] - factors[0],
        len(pair) - factors[1],
        np.bincount(pair)[pair] > 1,
    )
    if len(pair) - len(first) >= 2 * extra:
        # The model's error is reciprocal, so S_ij − S_ji tells without it. In logarithms, no few
        # channels decide.
        size = np.abs(modelled[:, doubled])
        strong, gaps = size >= np.median(size, axis=1, keepdims=True), []
        for calibrated in (measured / one.values, measured / two.values):
            means = pair_means(calibrated, one.paths)[0][:, pair]
            apart = np.abs(calibrated - means) / np.abs(means).clip(1e-300)
            gaps.append(np.log(apart[:, doubled][strong] + 1e-4).mean())
        return bool(gaps[0] - gaps[1] > np.log(_MORE_RECIPROCAL))
    # Both are judged in the same units, so that neither gains by making a port louder.
    scale = np.sqrt(channel_weights(modelled)) / np.abs(one.values)
    left = [np.sum(np.abs(scale * (measured - g.values * modelled)) ** 2, 1) for g in (one, two)]
    ratio = left[0] / (spare + extra) / (left[1] / max(spare, 1) + 1e-12)
    explained = np.median((left[0] - left[1]) / np.sum(np.abs(scale * measured) ** 2, axis=1))
    return bool(
        spare >= extra and np.median(ratio) > _LESS_VARIANCE and explained > _LEAST_EXPLAINED**2
    )


def _products(measured: np.ndarray, modelled: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """(frequency, channel): the products g_i g_j that fit best."""
    weights, groups = channel_weights(modelled), groups_of(paths)
    terms = weights * measured * modelled.conj(), weights * np.square(np.abs(modelled))
    products = np.ones(measured.shape, complex)
    for own in groups == np.arange(groups.max() + 1)[:, None]:
        ends = np.unique(paths[own], return_inverse=True)[1].reshape(-1, 2)
        factors = _factors(*(_symmetric(term[:, own], ends) for term in terms))
        products[:, own] = factors[:, ends[:, 0]] * factors[:, ends[:, 1]]
    return products


def _factors(pull: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """g (frequency, port), where `pull` is about diag(g) `trust` diag(g). A silent port gets 1."""
    # Since trust is positive, the leading singular vectors have the phases of g. Their sum also
    # serves where no port both sends and receives.
    left, _, right = np.linalg.svd(pull)
    phases = np.exp(1j * np.angle(_common(left[..., 0], right[:, 0])))
    gains = _levelled(phases, pull, trust)
    for _ in range(_SWEEPS):
        weight = (trust @ np.square(np.abs(gains))[..., None])[..., 0]
        best = (pull @ gains.conj()[..., None])[..., 0] / np.where(weight > 0, weight, np.inf)
        gains = (gains + best) / 2
    return np.where((trust.sum(axis=2) > 0) & (gains != 0), gains, 1)


def _symmetric(values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    matrix = np.zeros((len(values), *[ends.max() + 1] * 2), values.dtype)
    np.add.at(matrix, (np.arange(len(values))[:, None], *ends.T), values)
    return matrix + matrix.transpose(0, 2, 1)


def _common(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A vector u with pull u* = s u, from singular vectors of the symmetric pull."""
    plus, minus = left + right, left - right
    return np.where(np.linalg.norm(plus, axis=1, keepdims=True) > 1, plus, 1j * minus)


def _levelled(gains: np.ndarray, pull: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """`gains`, of size 1, times the one number that fits best."""
    fitted = np.einsum("fi,fij,fj->f", gains.conj(), pull, gains.conj())
    return gains * np.sqrt(fitted / trust.sum(axis=(1, 2)).clip(1e-300))[:, None]


def _opposite(
    measured: np.ndarray, modelled: np.ndarray, channels: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """(frequency, channel): each transmitter's gain at the receiver that is farthest from it."""
    distances = np.linalg.norm(np.subtract(*positions[channels.T]), axis=1)
    opposite = np.empty(len(channels), int)
    for transmitter in np.unique(channels[:, 0]):
        own = np.flatnonzero(channels[:, 0] == transmitter)
        opposite[own] = own[distances[own].argmax()]
    return measured[:, opposite] / modelled[:, opposite]
