"""The difference of two scans of one array, without the ports' drift and in units of its noise."""

import numpy as np
from scipy.optimize import nnls

from napari_microwave.errors import InputError
from napari_microwave.survey.scan import Scan, Spectra

_SWEEPS, _REWEIGHTINGS = 40, 3
_LEAST_NOISE = 1e-5  # of the median channel: files are written with few digits


class Unpaired(InputError):
    """The change between two scans cannot be fitted. Their images may still be subtracted."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Reconstruct both, and give the results to `difference`.")
        self.cause = cause


class ScanPair:
    """Whitened data are flat and real. Their noise is 1, and no drift or nuisance is left in them.

    Calibrated data are flat and real too, and ordered like `Spectra.measured`.
    """

    def __init__(self, later: Scan, earlier: Scan, spectra: Spectra, nuisances: np.ndarray) -> None:
        """`spectra` are those of the earlier image. `nuisances` (kind, calibrated datum) are
        changes that may have any size, and are of no interest."""
        assert earlier.empty is not None
        ports, self._pairs, old, new = _shared_channels(later, earlier, spectra)
        rows, later_rows = (_rows(scan, spectra.frequencies_ghz) for scan in (earlier, later))
        before, after = earlier.values[rows][:, old], later.values[later_rows][:, new]
        # A switch gives each port one gain to send and another to receive.
        ends = np.array([np.unique(end, return_inverse=True)[1] for end in ports.T])
        self._paths = np.hstack([np.eye(end.max() + 1)[end] for end in ends])
        if len(ports) < 2 * self._paths.shape[1]:
            raise Unpaired(
                "The scans share too few channels to tell a change from the ports' drift."
            )
        scattered, self._shape = before - earlier.empty[rows][:, old], spectra.measured.shape
        self._gains = gains_between(scattered, spectra.measured[:, self._pairs], ends)
        change = after / gains_between(after, before, ends) - before
        self.identical = np.array_equal(after, before)

        power = np.square(np.abs(before))
        median = np.median(power, axis=1, keepdims=True)
        terms = np.stack(np.broadcast_arrays(median, power), axis=-1)
        self._noise = np.sqrt(median + power / 100)
        self._project(before, nuisances)
        # The noise has a floor, and a part that grows with the channel. A small change adds next
        # to nothing to either, and a large one only makes the test more cautious.
        for _ in range(_REWEIGHTINGS):
            left = self._without_nuisances(self._without_drift(change / self._noise))
            squares = np.square(left).reshape(*power.shape, 2).sum(axis=-1) / 2
            spare = (1 - np.square(np.abs(self._drifts)).sum(axis=2)).clip(1e-6)
            designs = terms * (spare / self._noise**2)[..., None]
            sizes = np.array([nnls(*each)[0] for each in zip(designs, squares, strict=True)])
            self._noise = np.sqrt(np.einsum("fct,ft->fc", terms, sizes.clip(_LEAST_NOISE**2)))
            self._project(before, nuisances)
        self._change = self._without_drift(change / self._noise)
        self.data = self._without_nuisances(self._change)
        whole = np.linalg.norm(self._without_drift(scattered / self._noise))
        self.share = float(np.linalg.norm(self.data) / (whole + 1e-30))  # of the earlier object's

    def whitened(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """From calibrated data to whitened ones, or the transpose of that."""
        if not transposed:
            return self._without_nuisances(self._of_calibrated(values))
        channels = self._without_nuisances(values).view(complex).reshape(self._noise.shape)
        channels = self._without_drift(channels).view(complex).reshape(self._noise.shape)
        pairs = np.zeros(self._shape, complex)
        np.add.at(pairs.T, self._pairs, (channels * self._gains.conj() / self._noise).T)
        return pairs.ravel().view(float)

    def nuisance_sizes(self, explained: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """(kind,), beside a calibrated change that is `explained`; and their sum over the noise."""
        left = self._change - (0 if explained is None else self._of_calibrated(explained))
        along = self._basis @ left
        return self._to_sizes @ along, float(np.linalg.norm(along))

    def _project(self, totals: np.ndarray, nuisances: np.ndarray) -> None:
        columns = (totals / self._noise)[..., None] * self._paths
        powers, shapes = np.linalg.eigh(columns.conj().swapaxes(1, 2) @ columns)
        scales = np.where(powers > 1e-11 * powers[:, -1:], powers, np.inf) ** -0.5
        self._drifts = columns @ (shapes * scales[:, None])  # orthonormal: (frequency, channel, n)
        seen = np.array([self._of_calibrated(values) for values in nuisances])
        kinds, strengths, basis = np.linalg.svd(seen, full_matrices=False)
        kept = strengths > 1e-6 * strengths[0]
        self._basis, self._to_sizes = basis[kept], kinds[:, kept] / strengths[kept]

    def _of_calibrated(self, values: np.ndarray) -> np.ndarray:
        pairs = values.view(complex).reshape(self._shape)
        return self._without_drift(pairs[:, self._pairs] * self._gains / self._noise)

    def _without_drift(self, channels: np.ndarray) -> np.ndarray:
        drifts = (channels.conj()[:, None] @ self._drifts).conj().swapaxes(1, 2)
        return (channels - (self._drifts @ drifts)[..., 0]).ravel().view(float)

    def _without_nuisances(self, values: np.ndarray) -> np.ndarray:
        return values - (self._basis @ values) @ self._basis


def _shared_channels(later: Scan, earlier: Scan, spectra: Spectra) -> tuple[np.ndarray, ...]:
    """Ports (channel, 2), and their columns in the spectra, the earlier and the later scan."""
    old, new = (
        {(a, b): n for n, (a, b) in enumerate(scan.antennas.ports[scan.channels].tolist())}
        for scan in (earlier, later)
    )
    pairs = {frozenset(ends): n for n, ends in enumerate(spectra.ports.tolist())}
    shared = [ends for ends in old if ends in new and frozenset(ends) in pairs]
    _, here, there = np.intersect1d(earlier.antennas.ports, later.antennas.ports, True, True)
    places = earlier.antennas.positions_mm[here], later.antennas.positions_mm[there]
    if not (shared and np.allclose(*places, atol=0.1)):
        raise Unpaired("The scans were not made with the same antennas.")
    columns = [(pairs[frozenset(ends)], old[ends], new[ends]) for ends in shared]
    return np.array(shared), *np.transpose(columns)


def _rows(scan: Scan, frequencies_ghz: np.ndarray) -> np.ndarray:
    rows = np.abs(scan.frequencies_ghz - frequencies_ghz[:, None]).argmin(axis=1)
    if not np.allclose(scan.frequencies_ghz[rows], frequencies_ghz, rtol=1e-5):
        raise Unpaired("The scans were not made at the same frequencies.")
    return rows


def gains_between(measured: np.ndarray, known: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(frequency, channel): the products of a sender's and a receiver's gain that fit best.

    `ends` (sender | receiver, channel) numbers them from 0.
    """
    power = np.square(np.abs(known))
    weights = 1 / (power + power.mean(axis=1, keepdims=True) + 1e-300)
    gains, members = np.ones_like(known), [np.eye(end.max() + 1)[end] for end in ends]
    for end, member in list(zip(ends, members, strict=True)) * _SWEEPS:
        pull = (weights * measured * (gains * known).conj()) @ member
        trust = (weights * power * np.square(np.abs(gains))) @ member
        gains *= np.where(pull != 0, pull / trust.clip(1e-300), 1)[:, end]
    return gains
