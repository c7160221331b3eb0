"""The gains of cables and antennas, from a scan of the empty scene."""

import numpy as np

_SWEEPS = 40


def port_gains(
    measured: np.ndarray, modelled: np.ndarray, channels: np.ndarray, antennas: int
) -> np.ndarray:
    """g (frequency, antenna), such that `measured` ≈ g_i g_j `modelled`: (frequency, channel) each.

    Dividing channel by channel would fail for crossed dipoles, which hear almost nothing. A port
    with no channel gets 1. Only products g_i g_j over channels mean anything.
    """
    size = np.abs(modelled)
    # Strong channels are those of neighbours, where a dipole is the poorest model of an antenna.
    weights = 1 / (size**2 + np.mean(size**2, axis=1, keepdims=True))
    pull = _symmetric(weights * measured * modelled.conj(), channels, antennas)
    trust = _symmetric(weights * size**2, channels, antennas)
    # pull is about diag(g) trust diag(g), and trust is positive, so the leading singular vectors
    # have the phases of g. Their sum also serves where no antenna both sends and receives.
    left, _, right = np.linalg.svd(pull)
    gains = _levelled(_common(left[..., 0], right[:, 0]), pull, trust)
    for _ in range(_SWEEPS):
        weight = np.einsum("fij,fj->fi", trust, np.abs(gains) ** 2)
        best = np.einsum("fij,fj->fi", pull, gains.conj()) / np.where(weight > 0, weight, np.inf)
        gains = (gains + best) / 2
    return np.where((trust.sum(axis=2) > 0) & (gains != 0), gains, 1)


def _symmetric(values: np.ndarray, channels: np.ndarray, antennas: int) -> np.ndarray:
    matrix = np.zeros((len(values), antennas, antennas), values.dtype)
    np.add.at(matrix, (np.arange(len(values))[:, None], *channels.T), values)
    return matrix + matrix.transpose(0, 2, 1)


def _common(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A vector u with pull u* = s u, from singular vectors of the symmetric pull."""
    plus, minus = left + right, left - right
    return np.where(np.linalg.norm(plus, axis=1, keepdims=True) > 1, plus, 1j * minus)


def _levelled(gains: np.ndarray, pull: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """`gains` times the one number that fits best."""
    power = np.abs(gains) ** 2
    fitted = np.einsum("fi,fij,fj->f", gains.conj(), pull, gains.conj())
    return gains * np.sqrt(fitted / np.einsum("fi,fij,fj->f", power, trust, power))[:, None]


def opposite_gains(
    measured: np.ndarray, modelled: np.ndarray, channels: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """(frequency, channel): each transmitter's gain at the receiver that is farthest from it."""
    distances = np.linalg.norm(np.subtract(*positions[channels.T]), axis=1)
    opposite = np.empty(len(channels), int)
    for transmitter in np.unique(channels[:, 0]):
        own = np.flatnonzero(channels[:, 0] == transmitter)
        opposite[own] = own[distances[own].argmax()]
    return measured[:, opposite] / modelled[:, opposite]
