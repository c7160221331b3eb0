"""Self-calibration of a design: how its antennas as built differ from the drawing.

A board is etched, soldered and plugged a little otherwise than it is drawn. That changes how it
sends and how it scatters, which no gain of a port can mend. But all antennas of one design are off
alike, so they share one change δZ of the impedance between their modes. To first order,

    δS_ij = Σ I_iaᵀ δZ I_ja,

summed over the antennas a, where I_ia are the currents on a while port i is driven. So δZ is fitted
to the empty scan at each frequency, and then corrects any solve from that solve's own currents.
"""

import numpy as np

from napari_microwave.calibration.gains import channel_gains, channel_weights
from napari_microwave.solvers.fdtd.antennas import Setup
from napari_microwave.survey.scan import Scan

_PATTERNS = 12  # of current, between which δZ is sought; 20 or 32 predicted an object no better
_DAMPING = 1e-4  # of the normal equations' trace; a hundred times less or more is about as good
_CHANNELS_AN_UNKNOWN = 4  # at least, so a small array gets fewer patterns
_MOST_CHANNELS = 2000  # that are fitted
_ROUNDS = 3  # of fitting the gains and δZ in turn


class DesignFit:
    """The δZ of each design in one set-up, at the frequencies of a scan.

    A *solve* is (frequency, sender, terminal): S, and then the currents of the probed antennas.
    `empty` is that of the empty scanner, and `bodies` (current,) has the antenna of each current.
    """

    def __init__(self, scan: Scan, setup: Setup, empty: np.ndarray, bodies: np.ndarray) -> None:
        ports, designs = empty.shape[1], {a.port - 1: a.design for a in setup.scanner.placements}
        own = np.flatnonzero(np.isin(scan.channels, setup.rows).all(axis=1))
        scan = scan.with_channels(np.random.default_rng(0).permutation(own)[:_MOST_CHANNELS])
        pairs = np.searchsorted(setup.rows, scan.channels)
        groups: dict[tuple, list[np.ndarray]] = {}
        for body in np.unique(bodies):
            columns = ports + np.flatnonzero(bodies == body)
            groups.setdefault((designs[body], len(columns)), []).append(columns)
        unknowns = len(np.unique(np.sort(pairs), axis=0)) / _CHANNELS_AN_UNKNOWN / len(groups)
        count = int(np.clip((2 * unknowns + 0.25) ** 0.5 - 0.5, 1, _PATTERNS))

        # The patterns are the leading singular vectors of the currents in the empty scanner.
        self._patterns = []
        for columns in map(np.array, groups.values()):
            currents = empty[..., columns].reshape(len(empty), -1, columns.shape[1])
            vectors = np.linalg.eigh(currents.conj().mT @ currents)[1]
            self._patterns.append((columns, vectors[:, None, :, ::-1][..., :count]))

        upper = np.triu_indices(count)
        products = np.array(
            [c[:, pairs[:, 0]].mT @ c[:, pairs[:, 1]] for c in self._amounts(empty)]
        )
        slopes = np.dstack(list((products + products.mT)[..., *upper]))  # (frequency, channel, δZ)

        # Much of δS is only a gain of each port. That part is left to the calibration, so that the
        # derivative of a solve also holds for the corrected one, and the fit stays nearly linear.
        modelled, uses = empty[:, *pairs.T], np.eye(ports)[pairs].sum(axis=1)
        weights, by_gains = (
            np.sqrt(channel_weights(modelled))[..., None],
            modelled[..., None] * uses,
        )
        as_gains = np.linalg.pinv(weights * by_gains) @ (weights * slopes)
        found = _fitted(scan, modelled, slopes - by_gains @ as_gains)
        gains = as_gains @ found[..., None]
        self._gains = gains + gains.mT

        self._impedances = np.zeros((len(groups), len(empty), 1, count, count), complex)
        self._impedances[..., 0, *upper] = found.reshape(len(empty), len(groups), -1).swapaxes(0, 1)
        self._impedances += self._impedances.mT

    def change(self, solve: np.ndarray) -> np.ndarray:
        """(frequency, sender, receiver): what δZ adds to the S of a solve."""
        matrix, both = (
            solve[..., : solve.shape[1]],
            zip(self._amounts(solve), self._impedances, strict=True),
        )
        added = sum(np.einsum("fiak,fjak->fij", c @ z, c, optimize=True) for c, z in both)
        return added - self._gains * matrix

    def _amounts(self, solve: np.ndarray) -> list[np.ndarray]:
        """For each design (frequency, sender, antenna, pattern): its currents in the patterns."""
        return [solve[..., columns] @ patterns for columns, patterns in self._patterns]


def _fitted(scan: Scan, modelled: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The x (frequency, unknown) that makes `modelled` + `slopes` x fit the empty scan."""
    measured, weights = np.asarray(scan.empty), np.sqrt(channel_weights(modelled))[..., None]
    found = np.zeros((len(slopes), slopes.shape[2], 1), complex)
    for _ in range(_ROUNDS):
        corrected = modelled + (slopes @ found)[..., 0]
        gains = channel_gains(scan, measured, corrected)
        # What a change of the gains could explain is projected out.
        uses = (gains.paths[..., None] == np.unique(gains.paths)).sum(axis=1)
        by_gains = np.linalg.qr(weights * corrected[..., None] * uses)[0]
        rows = weights * slopes - by_gains @ (by_gains.conj().mT @ (weights * slopes))
        normal, left = rows.conj().mT @ rows, np.nan_to_num(measured / gains.values) - modelled
        traces = np.trace(normal.real, axis1=1, axis2=2)[:, None, None].clip(1e-300)
        damped = normal + _DAMPING * traces * np.eye(slopes.shape[2])
        found = np.linalg.solve(damped, rows.conj().mT @ (weights * left[..., None]))
    return found[..., 0]
