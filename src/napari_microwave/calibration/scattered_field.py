"""The data that the inversion fits: a scan's scattered field, in the units of its model.

It is the scan less the empty scan, divided by the ports' gains, at the frequencies that the mesh
resolves. S_ij is averaged with S_ji, and their difference shows the noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from napari_microwave.calibration.gains import amplitude_share, channel_gains, pair_means
from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.scene import LIGHT_MM_PER_NS, Scene
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.survey.scan import Scan

_MOST_FREQUENCIES = 7  # nearer ones tell the same, and each costs memory and time
# Mesh steps to a wavelength in the liquid: for a band that we choose, and for a user's.
WELL_RESOLVED, _BARELY_RESOLVED = 7.0, 5.0
_SAME_PLACE_MM = 0.1  # two antennas this near are one, and their channel is a reflection


def chosen_frequencies(scan: Scan, scene: Scene, settings: Settings) -> np.ndarray:
    """The numbers of the frequencies that are fitted: evenly spread over what the mesh resolves."""
    frequencies, band_ghz, step_mm = scan.frequencies_ghz, settings.band_ghz, settings.sampling_mm
    liquid = scene.liquid(settings.frequency_ghz)
    if not len(ghz := scan.in_band(band_ghz).frequencies_ghz):
        raise SettingError(
            "band_ghz",
            f"the scan runs from {frequencies[0]:g} to {frequencies[-1]:g} GHz, and has no "
            "frequency in this band. Widen it, or unset it.",
        )
    wavelengths_mm = LIGHT_MM_PER_NS / (ghz * np.sqrt(liquid.permittivity_at(1e9 * ghz)).real)
    nodes = wavelengths_mm / scene.steps_mm(scene.grid(step_mm)).max()
    if nodes[0] < _BARELY_RESOLVED:
        raise SettingError(
            "sampling_mm",
            f"at {ghz[0]:g} GHz, the scan's lowest frequency, a wave in the liquid spans only "
            f"{nodes[0]:.1f} mesh steps. Lower it to "
            f"{step_mm * nodes[0] / (1.5 * WELL_RESOLVED):.2g}.",
        )
    # A coarse mesh is asked for less, so that the band still spans a factor of 1.5.
    needed = np.clip(nodes[0] / 1.5, _BARELY_RESOLVED, WELL_RESOLVED)
    usable = ghz[nodes >= (_BARELY_RESOLVED if band_ghz else needed)]
    # Far below the top of the band the field takes longer to settle than a solve lasts.
    targets = np.linspace(max(usable[0], usable[-1] / 8), usable[-1], _MOST_FREQUENCIES)
    nearest = usable[abs(usable - targets[:, None]).argmin(axis=1)]
    return np.unique(np.searchsorted(frequencies, nearest))


def usable_channels(scan: Scan, ports_off: tuple[int, ...]) -> Scan:
    """The scan without the ports that are off, and without reflections.

    A dipole's own is not modelled, and a wire's made no image better; see docs/results.md.
    """
    require(
        scan.antennas.directions is not None,
        "The antennas have no directions, so their fields cannot be modelled. Add the columns "
        "dx, dy and dz to their table, or use `beamform`, which shows where an object is.",
    )
    if unknown := set(ports_off).difference(scan.antennas.ports):
        raise SettingError("ports_off", f"the scan has no port {min(unknown)}. Correct the number.")
    scan = scan.without_ports(ports_off)
    apart = scan.lengths_mm > _SAME_PLACE_MM
    require(
        apart.any(),
        "The scan has no channel from one antenna to another, and an image of ε needs many. "
        "Switch ports on again, or use `beamform`, which works with reflections.",
    )
    return scan.with_channels(apart)


class Calibration(NamedTuple):
    """A scan's scattered field, and what its gains tell of the errors in it."""

    # One channel for each pair of antennas. Its `empty` is the model's, and its `std` 0 if unknown.
    scattered: Scan
    paths: np.ndarray  # (channel, 2): the numbers of the two gains that drift in each
    empty_misfit: float  # the share of the empty scan's amplitude that the model leaves


def calibrate(scan: Scan, modelled: np.ndarray) -> Calibration:
    """Divides out the gains that turn `modelled` (frequency, channel) into the empty scan."""
    if scan.empty is None:
        raise InputError(
            "There is no scan of the empty scanner, which calibrates each port's cable and gain. "
            "Measure one with only the liquid in it and give it with --empty, or use `beamform`, "
            "which shows where an object is."
        )
    with np.errstate(all="ignore"):
        gains, channels = channel_gains(scan, scan.empty, modelled), scan.channels
        scattered = (scan.values - scan.empty) / gains.values
    require(
        np.isfinite(scattered).all(),
        "The empty scan is zero where it should calibrate a port. Measure it again, or leave "
        "that port out with `ports_off`.",
    )
    means, first, counts = pair_means(scattered, channels)
    if scan.std is None:
        variance = _reciprocal_variance(scan, scattered, modelled, gains.switched)
    else:  # the empty scan is as noisy
        variance = 2 * pair_means(abs(scan.std / gains.values) ** 2, channels)[0]
    averaged = replace(scan, values=means, empty=modelled, std=np.sqrt(variance / counts))
    # In the mean of both directions a port's two gains drift as one. Most pairs must have both.
    paths = channels if counts[first].mean() > 1.5 else gains.paths
    misfit = amplitude_share(scan.empty / gains.values - modelled, modelled)
    return Calibration(averaged.with_channels(first), paths[first], misfit)


def _reciprocal_variance(
    scan: Scan, scattered: np.ndarray, modelled: np.ndarray, switched: bool
) -> np.ndarray:
    """The noise's variance (frequency, channel), from how S_ij and S_ji differ.

    Behind a switch they also differ by its drift, which is fitted and taken off. One part of the
    noise is a floor. Another grows with the signal, as between neighbours.
    """
    means, first, counts = pair_means(scattered, scan.channels)
    left, totals = scattered - means, modelled + means
    doubled, spare = counts > 1, len(counts) - len(first)
    if switched and spare > (ports := len(np.unique(scan.channels))):
        drifts = channel_gains(scan, totals + left, totals, switched=True).values
        left, spare = left - (drifts - 1) * totals, spare - ports + 1
    variances = np.zeros(left.shape)
    for variance, gaps, power in zip(variances, abs(left) ** 2, abs(totals) ** 2, strict=True):
        if (squares := gaps[doubled] * doubled.sum() / max(spare, 1)).any():
            terms, variance[:] = np.column_stack([0 * power + power.mean(), power]), squares.mean()
            for _ in range(4):  # a square is as uncertain as it is large
                doubt = variance[doubled]
                variance[:] = terms @ nnls(terms[doubled] / doubt[:, None], squares / doubt)[0]
    return variances
