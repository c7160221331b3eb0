"""A scan as the inversion fits it: the scattered field in the model's units, with its weights."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.optimize import nnls

from napari_microwave.calibration.gains import channel_gains, channel_weights, pair_means
from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.maps import Debye
from napari_microwave.model.scene import Scene
from napari_microwave.survey.arrays import scaled_antennas, scaled_omega
from napari_microwave.survey.scan import Scan

_MOST_FREQUENCIES = 7  # nearer ones tell the same, and each costs memory and time
WELL_RESOLVED, _BARELY_RESOLVED = 7.0, 5.0  # nodes a wavelength in the liquid
_DRIFT_OVER_ERROR = 0.3  # a port's relative drift, over the weighted error of a channel
_MODEL_ERROR = 0.04  # of a weighted channel
_HELD_OUT_OF = 16  # of so many channels, one is left out of the fit


_SAME_PLACE = 1e-3  # scaled
_LEAST_SCATTERED = 0.02  # of the empty scan: less than this is drift, and is not weighted up


def chosen_frequencies(
    scan: Scan,
    scene: Scene,
    liquid: Debye,
    band_ghz: tuple[float, float] | None,
    sampling_mm: float,
) -> np.ndarray:
    """The rows of the scan that are fitted: evenly spread over what the mesh resolves."""
    frequencies = scan.frequencies_ghz
    lowest, highest = band_ghz or (0, np.inf)
    rows = np.flatnonzero(
        (frequencies > lowest * (1 - 1e-9)) & (frequencies < highest * (1 + 1e-9))
    )
    if not len(rows):
        raise SettingError(
            "band_ghz",
            f"the scan runs from {frequencies[0]:g} to {frequencies[-1]:g} GHz, and has no "
            "frequency in this band. Widen it, or unset it.",
        )
    omega = scaled_omega(frequencies[rows], scene)
    step = max(scene.grid(sampling_mm).step)
    nodes = 2 * np.pi / (omega * np.sqrt(liquid.at(omega)).real * step)
    if nodes[0] < _BARELY_RESOLVED:
        raise SettingError(
            "sampling_mm",
            f"at {frequencies[rows[0]]:g} GHz, the scan's lowest frequency, a wave in the liquid "
            f"spans only {nodes[0]:.1f} mesh steps. Lower it to "
            f"{sampling_mm * nodes[0] / (1.5 * WELL_RESOLVED):.2g}.",
        )
    needed = _BARELY_RESOLVED if band_ghz else min(WELL_RESOLVED, nodes[0] / 1.5)
    rows = rows[nodes >= max(needed, _BARELY_RESOLVED)]
    # Far below the top of the band the field takes longer to settle than a solve lasts.
    usable = frequencies[rows]
    targets = np.linspace(max(usable[0], usable[-1] / 8), usable[-1], _MOST_FREQUENCIES)
    return rows[np.unique(np.abs(usable - targets[:, None]).argmin(axis=1))]


def usable_channels(scan: Scan, scene: Scene, ports_off: tuple[int, ...]) -> Scan:
    """Without the ports that are off, and without reflections.

    A dipole's own is not modelled, and a wire's made no image better; see docs/results.md.
    """
    if scan.antennas.directions is None:
        raise InputError(
            "The antennas have no directions, so their fields cannot be modelled. Add the columns "
            "dx, dy and dz to their table, or use `beamform`, which shows where an object is."
        )
    if unknown := sorted(set(ports_off) - set(scan.antennas.ports.tolist())):
        raise SettingError("ports_off", f"the scan has no port {unknown[0]}. Correct the number.")
    scan = scan.without_ports(ports_off)
    points = scaled_antennas(scan.antennas, scene)[0]
    apart = np.linalg.norm(np.subtract(*points[scan.channels.T]), axis=1) > _SAME_PLACE
    if not apart.any():
        raise InputError(
            "The scan has no channel from one antenna to another, and an image of ε needs many. "
            "Switch ports on again, or use `beamform`, which works with reflections."
        )
    return scan.with_channels(apart)


@dataclass(frozen=True, eq=False)
class CalibratedScan:
    """Arrays are (frequency, channel). A pair of antennas is one channel, whichever one sent."""

    channels: np.ndarray  # (channel, transmitter | receiver)
    scattered: np.ndarray  # the scan less the empty scan
    weights: np.ndarray  # they give `scattered` a size of about 1
    noise: np.ndarray  # the standard deviation of `scattered`; 0 where unknown
    fitted: np.ndarray  # (channel,) bool. The others show how well the image predicts.
    totals: np.ndarray | None  # the weighted field that drifts, where the ports have gains
    paths: np.ndarray  # like `channels`: the numbers of the two gains that drift in each
    empty_misfit: float = 0.0  # the share of the empty scan's amplitude that the model leaves

    @classmethod
    def of(cls, scan: Scan, rows: np.ndarray, modelled: np.ndarray) -> Self:
        """`modelled` (frequency, channel) is the empty scan of the model, at `rows` of the scan."""
        if scan.empty is None:
            raise InputError(
                "There is no scan of the empty scanner, which calibrates each port's cable and "
                "gain. Measure one with only the liquid in it and give it with --empty, or use "
                "`beamform`, which shows where an object is."
            )
        places, channels = scan.antennas.positions_mm, scan.channels
        with np.errstate(all="ignore"):
            gains = channel_gains(scan, scan.empty[rows], modelled)
            scattered = (scan.values[rows] - scan.empty[rows]) / gains.values
        if not np.isfinite(scattered).all():
            raise InputError(
                "The empty scan is zero where it should calibrate a port. Measure it again, or "
                "leave that port out with `ports_off`."
            )

        weights, left = channel_weights(modelled), scan.empty[rows] / gains.values - modelled
        powers = [np.sum(weights * np.abs(values) ** 2) for values in (left, modelled)]
        mean, first, pair = pair_means(scattered, channels)
        if scan.std is None:
            variance = _reciprocal_variance(scan, scattered, modelled, gains.switched)[:, first]
        else:  # the empty scan is as noisy
            variance = 2 * pair_means(np.abs(scan.std[rows] / gains.values) ** 2, channels)[0]
        noise = np.sqrt(variance / np.bincount(pair))
        # In the mean of both directions a port's two gains drift as one.
        paths = (channels if len(pair) > 1.5 * len(first) else gains.paths)[first]
        channels, modelled = channels[first], modelled[:, first]
        distances = np.linalg.norm(np.subtract(*places[channels.T]), axis=1)
        least = _LEAST_SCATTERED * np.median(np.abs(modelled), axis=1, keepdims=True)
        size = np.hypot(_by_distance(mean, distances, scan.calibration == "ports"), least)
        totals = (modelled + mean) / size if scan.calibration == "ports" else None
        order = np.random.default_rng(0).permutation(len(channels))
        fitted = order >= len(channels) // _HELD_OUT_OF
        return cls(
            channels,
            mean,
            1 / size,
            noise,
            fitted,
            totals,
            paths,
            float(np.sqrt(powers[0] / powers[1])),
        )

    @property
    def std(self) -> np.ndarray:
        """Of the real or the imaginary part of `scattered`: noise, drift and the model's error."""
        drift = 0 if self.totals is None else _DRIFT_OVER_ERROR * np.sqrt(2) * np.abs(self.totals)
        error = _MODEL_ERROR * np.hypot(1, drift) / self.weights
        return np.hypot(self.noise, error) / np.sqrt(2)

    def fitting(self, fitted: np.ndarray) -> Self:
        return replace(self, fitted=fitted)

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """Weighted residuals of the lowest frequencies, less what the ports' drift explains.

        Between neighbours the direct wave is so strong that 1 % of it rivals the scattered one.
        The map is Hermitian, so it is its own adjoint.
        """
        if self.totals is None:
            return residuals
        return np.array(
            [
                residual - by_drift @ (shrinking @ (by_channel @ residual))
                for residual, (by_drift, by_channel, shrinking) in zip(
                    residuals, self._drifts, strict=False
                )
            ]
        )

    @cached_property
    def _drifts(self) -> list[tuple[sparse.csr_array, sparse.csr_array, np.ndarray]]:
        """For each frequency A, Aᴴ and G, such that 1 − A G Aᴴ whitens model error plus drift.

        A is (channel, port): what a drift of each port's gain does to the fitted channels.
        """
        assert self.totals is not None
        places = np.arange(len(self.channels)).repeat(2), self.paths.ravel()
        found = []
        for totals in self.fitted * self.totals:
            by_drift = sparse.csr_array((totals.repeat(2), places))
            by_channel = sparse.csr_array(by_drift.conj().T)
            powers, shapes = np.linalg.eigh((by_channel @ by_drift).toarray())
            spread = np.sqrt(1 + _DRIFT_OVER_ERROR**2 * powers)
            gains = _DRIFT_OVER_ERROR**2 / (spread * (1 + spread))  # (1 − 1/spread) / powers
            found.append((by_drift, by_channel, shapes * gains @ shapes.conj().T))
        return found


def _reciprocal_variance(
    scan: Scan, scattered: np.ndarray, modelled: np.ndarray, switched: bool
) -> np.ndarray:
    """(frequency, channel): S_ij and S_ji differ by noise, and behind a switch by its drift too.

    One part of the noise is a floor. Another grows with the signal, as between neighbours.
    """
    means, first, pair = pair_means(scattered, scan.channels)
    left, totals = scattered - means[:, pair], modelled + means[:, pair]
    doubled, spare = np.bincount(pair)[pair] > 1, len(pair) - len(first)
    if switched and spare > (ports := len(np.unique(scan.channels))):
        drifts = channel_gains(scan, totals + left, totals, switched=True).values
        left, spare = left - (drifts - 1) * totals, spare - ports + 1
    variances = np.zeros(left.shape)
    for variance, gaps, power in zip(
        variances, np.abs(left) ** 2, np.abs(totals) ** 2, strict=True
    ):
        if (squares := gaps[doubled] * doubled.sum() / max(spare, 1)).any():
            terms, variance[:] = np.column_stack([0 * power + power.mean(), power]), squares.mean()
            for _ in range(4):  # a square is as uncertain as it is large
                doubt = variance[doubled]
                variance[:] = terms @ nnls(terms[doubled] / doubt[:, None], squares / doubt)[0]
    return variances


def _by_distance(values: np.ndarray, distances: np.ndarray, falling: bool) -> np.ndarray:
    """The typical size of each channel, from all that are about as long.

    A channel's own size would lift crossed dipoles, where the model is at its worst.
    """
    width = 0.12 * distances.max() if falling else np.inf
    lengths = np.linspace(distances.min(), distances.max(), 24)
    near = np.exp(-0.5 * np.square((distances[:, None] - lengths) / width))
    sizes = np.sqrt(np.square(np.abs(values)) @ near / near.sum(axis=0))
    return np.array([np.interp(distances, lengths, size) for size in sizes])
