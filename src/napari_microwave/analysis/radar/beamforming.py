"""From a scan to a radar image, with how far its peak can be trusted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from napari_microwave.analysis.radar.focusing import Echoes, echoes_from, focused
from napari_microwave.analysis.radar.options import RadarOptions
from napari_microwave.analysis.radar.regions import Region, region_for
from napari_microwave.calibration.empty_fit import EmptyFit, lossy, modelled_channels
from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import LIGHT_MM_PER_NS
from napari_microwave.survey.scan import Scan
from napari_microwave.survey.sentences import absent_ports

CLEAR_DB = 1.5  # of the peak over the strongest clutter, by delay and sum
_SWEPT = 17
_BEAM_SHARE = 0.085  # of a ring's radius
_IN_PHASE = 0.7  # of the power that the peak's echoes would have in perfect phase
_LIKE_DIPOLES = 0.5  # the share of a reference scan that they may leave unexplained
_VOXELS_A_WAVELENGTH = 16  # at the highest frequency


@dataclass(frozen=True, eq=False)
class RadarImage:
    """How strongly each place scatters. It is no permittivity, and has no unit."""

    intensity: np.ndarray  # on `voxels`, with a peak of 1; 0 outside the imaged region
    voxels: VoxelGrid  # its affine gives mm in the scan's own frame
    peak_mm: tuple[float, ...]
    signal_to_clutter_db: float | None  # None where the peak's lobe fills the image
    clear_peak: bool
    permittivity: float  # that it was focused with
    sweep: np.ndarray | None  # (tried, permittivity | focus), with a best focus of 1
    warnings: tuple[str, ...]


def radar_image(scan: Scan, options: RadarOptions) -> RadarImage:
    """The image of the scan less its reference, which is `scan.empty`."""
    warnings = [*scan.notes, *absent_ports(options.ports_off, scan.antennas)]
    echoes = _echoes(scan, options, warnings)
    slowest = (options.permittivity_sweep or [options.background_permittivity])[-1]
    wavelength = LIGHT_MM_PER_NS / np.sqrt(slowest) / echoes.frequencies_ghz[-1]
    if scan.calibration == "opposite" and options.radar_region_mm is None:
        # Horns stand far off, and light only the middle of their ring.
        half = _BEAM_SHARE * np.linalg.norm(echoes.antennas_mm, axis=1).min()
        options = replace(options, radar_region_mm=(-half, -half, 0, half, half, 0))
    region = region_for(echoes.antennas_mm, wavelength / _VOXELS_A_WAVELENGTH, options, scan.flat)
    warnings += region.notes
    permittivity, sweep = options.background_permittivity, None
    if options.permittivity_sweep is not None:
        sweep = _swept(echoes, region, *options.permittivity_sweep)
        permittivity = float(sweep[sweep[:, 1].argmax(), 0])
        if permittivity in sweep[[0, -1], 0]:
            warnings.append(
                f"The focus is best at the end of the sweep, ε = {permittivity:.3g}. Widen "
                "`permittivity_sweep`."
            )
    multiply = options.beamformer == "dmas"
    values = focused(echoes, region.points_mm, permittivity, multiply)
    if not values.any():
        raise SettingError("beamformer", "no two channels agree anywhere. Use das.")
    intensity = np.zeros(region.voxels.shape, np.float32)
    intensity[region.inside] = values / values.max()
    ratio = _signal_to_clutter_db(intensity)
    at_peak = echoes_from(echoes, region.points_mm[values.argmax()], permittivity)
    doubts = _doubts(intensity, region, ratio, at_peak, CLEAR_DB * (2 if multiply else 1))
    warnings += [*_ambiguity(echoes, region, permittivity), *doubts]
    peak = tuple((region.points_mm[values.argmax()].round(3) + 0.0).tolist())
    return RadarImage(
        intensity, region.voxels, peak, ratio, not doubts, permittivity, sweep, tuple(warnings)
    )


def _echoes(scan: Scan, options: RadarOptions, warnings: list[str]) -> Echoes:
    """One signal for each pair of antennas, with a peak of about 1."""
    scan = scan.without_ports(options.ports_off)
    low, high = options.band_ghz or (0, np.inf)
    band = (scan.frequencies_ghz >= low * (1 - 1e-9)) & (scan.frequencies_ghz <= high * (1 + 1e-9))
    frequencies = scan.frequencies_ghz[band]
    if not len(frequencies) or len(scan.channels) < 2:
        raise InputError(
            f"{len(scan.channels)} channels at {len(frequencies)} frequencies give no image. "
            "Measure more, or check `band_ghz` and `ports_off`."
        )
    values, gains = scan.values[band], None
    if scan.empty is not None:
        values = values - scan.empty[band]
    else:
        warnings.append(
            "There is no reference scan, so the antennas' own signals remain and may hide all "
            "else. Give one with --reference: the empty scanner, or the object turned."
        )
        values = values - _common_part(scan, values)
    if np.abs(values).max() <= 1e-12 * np.abs(scan.values).max():
        raise InputError("The scan and its reference are identical. Give two different scans.")
    if scan.empty is not None and not options.antenna_delay_ns:
        gains = _gains(replace(scan, frequencies_ghz=frequencies, values=scan.empty[band]), options)
    if gains is not None:
        values = values * np.exp(-1j * np.angle(gains))
    values = values * np.exp(4j * np.pi * options.antenna_delay_ns * frequencies)[:, None]
    pairs, pair = np.unique(np.sort(scan.channels, axis=1), axis=0, return_inverse=True)
    means = np.zeros((len(pairs), len(frequencies)), complex)
    np.add.at(means, pair, (values / np.bincount(pair)[pair]).T)
    # An antenna's own reflection is far stronger, and drifts, so it serves only where it must.
    between = pairs[:, 0] != pairs[:, 1]
    if gains is not None or between.sum() > len(np.unique(pairs)):
        pairs, means = pairs[between], means[between]
    used, channels = np.unique(pairs, return_inverse=True)
    positions = scan.antennas.positions_mm[used]
    known = scan.antennas.directions
    directions = None if gains is None or known is None else known[used]
    values = means.T / np.abs(means).max()
    return Echoes(positions, channels.reshape(-1, 2), frequencies, values, directions)


def _gains(reference: Scan, options: RadarOptions) -> np.ndarray | None:
    """(frequency, channel), if the reference is like dipoles in the liquid: an empty scanner."""
    reference = replace(reference, empty=None)
    modelled = modelled_channels(reference)
    # With few channels, some gains would fit any scan.
    too_few = reference.calibration == "ports" and modelled.sum() < 3 * len(reference.antennas)
    if reference.antennas.directions is None or too_few:
        return None
    loss = options.background_permittivity, options.background_conductivity
    fit = EmptyFit(reference.with_channels(modelled), lossy(*loss, reference.frequencies_ghz))
    if reference.calibration == "opposite":
        return replace(fit, scan=reference).gains.values
    if fit.misfit > _LIKE_DIPOLES:
        return None
    gains = np.ones_like(reference.values)
    gains[:, modelled] = fit.gains.values
    return gains


def _common_part(scan: Scan, values: np.ndarray) -> np.ndarray:
    """The mean of the channels whose antennas are equally far apart, where there are several."""
    ends = scan.antennas.positions_mm[scan.channels]
    apart = np.rint(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1))
    common = np.zeros_like(values)
    for distance in np.unique(apart):
        if (alike := apart == distance).sum() > 3:
            common[:, alike] = values[:, alike].mean(axis=1, keepdims=True)
    return common


def _swept(echoes: Echoes, region: Region, low: float, high: float) -> np.ndarray:
    """The focus is the peak of delay and sum: echoes add in phase only at their true speed."""
    indices = np.argwhere(region.inside)
    sparse = (indices % (2 if region.voxels.is_2d else 3) == 0).all(axis=1)
    sparse[0] = True
    permittivities = np.linspace(np.sqrt(low), np.sqrt(high), _SWEPT) ** 2
    focus = []
    for permittivity in permittivities:
        rough = focused(echoes, region.points_mm[sparse], permittivity, False)
        near = np.abs(indices - indices[sparse][rough.argmax()]).max(axis=1) <= 3
        focus.append(focused(echoes, region.points_mm[near], permittivity, False).max())
    return np.column_stack([permittivities.round(2), np.divide(focus, max(focus))])


def _signal_to_clutter_db(intensity: np.ndarray) -> float | None:
    """The peak over the strongest local maximum outside its own half-power lobe."""
    lobes = ndimage.label(intensity >= 0.5, np.ones((3, 3, 3)))[0]
    own = lobes == lobes.flat[intensity.argmax()]
    summits = (intensity == ndimage.maximum_filter(intensity, 3)) & ~own & (intensity > 0)
    return float(-10 * np.log10(intensity[summits].max())) if summits.any() else None


def _doubts(
    intensity: np.ndarray, region: Region, ratio: float | None, at_peak: np.ndarray, least: float
) -> list[str]:
    """`at_peak` (channel,) are the echoes from the brightest place."""
    remedy = "Check the reference scan, `antenna_delay_ns` and `background_permittivity`."
    if ratio is not None and ratio < least:
        return [f"There is no clear peak: it stands only {ratio:.1f} dB over the clutter. {remedy}"]
    if (share := np.mean(intensity[region.inside] >= 0.5)) > 0.25:
        return [f"There is no clear peak: {share:.0%} of the image is half as bright. {remedy}"]
    # Echoes of random phase sum to an exponential power, and the largest of n is about ln n.
    by_chance = np.log(len(region.points_mm)) * np.sum(np.abs(at_peak) ** 2)
    if np.abs(at_peak.sum()) ** 2 < min(by_chance, _IN_PHASE * np.abs(at_peak).sum() ** 2):
        return [f"There is no clear peak: its echoes agree no better than noise may. {remedy}"]
    neighbours = np.ones((3, 3, 1 if region.voxels.is_2d else 3), bool)
    if not ndimage.binary_erosion(region.inside, neighbours).flat[intensity.argmax()]:
        return [
            "There is no clear peak: the brightest place is at the edge of the image, so what "
            f"scatters may lie outside it or at an antenna. {remedy}"
        ]
    return []


def _ambiguity(echoes: Echoes, region: Region, permittivity: float) -> list[str]:
    """A sweep in steps of Δf cannot tell echoes apart that are 1/Δf from each other."""
    if len(echoes.frequencies_ghz) < 2:
        return ["One frequency gives no range, so the image may hold ghosts. Sweep a band."]
    step_ghz = np.median(np.diff(echoes.frequencies_ghz))
    across_mm = np.ptp(region.points_mm, axis=0).max()
    if (needed := LIGHT_MM_PER_NS / np.sqrt(permittivity) / across_mm) >= step_ghz:
        return []
    return [
        f"Frequencies {1000 * step_ghz:.0f} MHz apart may leave ghosts in an image this large. "
        f"Sweep in steps under {1000 * needed:.0f} MHz, or narrow `radar_region_mm`."
    ]
