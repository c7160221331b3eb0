"""Radar imaging: where something scatters, from the antennas' positions alone.

Each channel's spectrum becomes an analytic signal s_ij(t). Delay and sum reads it at the time that
a straight path through a point x takes, at the speed v of one permittivity:

    I(x) = |Σ s_ij((|x − x_i| + |x − x_j|) / v)|².

Delay, multiply and sum adds the products of all pairs of channels instead. docs/radar.md says how
the image is used.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import log10, prod

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, KDTree
from scipy.spatial.distance import cdist

from napari_microwave.calibration.empty_fit import EmptyFit
from napari_microwave.calibration.gains import pair_means
from napari_microwave.errors import SettingError
from napari_microwave.model.materials import Material
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import LIGHT_MM_PER_NS
from napari_microwave.model.shapes import box_round, norm, unit
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.survey.coverage import Coverage, absent_ports, sphere_centre
from napari_microwave.survey.scan import Scan

_LIKE_DIPOLES = 0.5  # the share of a reference scan that they may leave, if it is an empty scanner
_SAMPLES_A_PERIOD = 48  # of the highest frequency: the nearest sample is then within 8°
_CHUNK = 2**14  # points, so that their delays stay in the cache
_USUAL_VOXELS, _MOST_VOXELS = 300_000, 8_000_000  # they bound the time of an image
_THIN = 0.03  # of the array's longest extent: an array that is thinner is a plane or a line
_CLEARANCE = 0.06  # of that extent: next to an antenna, its own reflection is all there is
_BEAM_SHARE = 0.085  # of a ring's radius: horns stand far off, and light only its middle
# A clear peak stands so far over the clutter, or twice that where channels are multiplied. With
# the other doubts, pure noise on MERIT's array gives one for 1 seed in 20.
_CLEAR_DB = 1.5
_IN_PHASE = 0.7  # of the power that the peak's echoes would have in perfect phase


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

    def __repr__(self) -> str:
        return (
            f"<RadarImage: {self.voxels.shape} voxels, focused with ε = {self.permittivity:.3g},\n"
            f" peak at {self.peak_mm} mm, clear: {self.clear_peak}, {len(self.warnings)} warnings>"
        )


def radar_image(scan: Scan, settings: Settings) -> RadarImage:
    """The image of the scan less its reference, which is `scan.empty`."""
    warnings = [*scan.notes, *absent_ports(settings.ports_off, scan.antennas)]
    if scan.empty is None:
        warnings.append(
            "There is no reference scan, so the antennas' own signals remain and may hide all "
            "else. Give one with --reference: the empty scanner, or the object turned."
        )
    echoes = _echoes(scan.without_ports(settings.ports_off).in_band(settings.band_ghz), settings)
    voxels, inside = _region(echoes, settings, warnings)
    points, permittivity = voxels.to_world(np.argwhere(inside)), settings.background_permittivity
    sweep = None
    if settings.permittivity_sweep:
        sweep = _swept(echoes, voxels, inside, settings.permittivity_sweep)
        permittivity = float(sweep[sweep[:, 1].argmax(), 0])
        if permittivity in sweep[[0, -1], 0]:
            warnings.append(
                f"The focus is best at the end of the sweep, ε = {permittivity:.3g}. Widen "
                "`permittivity_sweep`."
            )
    # A sweep in steps of Δf cannot tell echoes apart that are 1/Δf from each other.
    needed = LIGHT_MM_PER_NS / np.sqrt(permittivity) / np.ptp(points, axis=0).max()
    if np.ptp(ghz := echoes.frequencies_ghz) >= needed * (len(ghz) - 1):
        warnings.append(
            "So few frequencies may leave ghosts in an image this large. Sweep a band in steps "
            f"under {1000 * needed:.0f} MHz, or narrow `radar_region_mm`."
        )

    multiply = settings.beamformer == "dmas"
    values = _focused(echoes, points, permittivity, multiply)
    if not values.any():
        raise SettingError("beamformer", "no two channels agree anywhere. Use das.")
    intensity, peak = np.zeros(voxels.shape, np.float32), points[[values.argmax()]]
    intensity[inside] = values / values.max()
    at_peak = np.ravel([echo for _, echo in _arrivals(echoes, peak, permittivity)])
    # The clutter is the strongest local maximum outside the peak's own half-power lobe.
    lobes = ndimage.label(intensity >= 0.5, np.ones((3, 3, 3)))[0]
    is_summit = intensity == ndimage.maximum_filter(intensity, 3)
    clutter = intensity[is_summit & (lobes != lobes.flat[intensity.argmax()])].max(initial=0)
    ratio = -10 * log10(clutter) if clutter else None
    doubt = _doubt(intensity, inside, at_peak)
    if ratio is not None and ratio < _CLEAR_DB * (2 if multiply else 1):
        doubt = f"it stands only {ratio:.1f} dB over the clutter"
    if doubt:
        warnings.append(
            f"There is no clear peak: {doubt}. Check the reference scan, `antenna_delay_ns` and "
            "`background_permittivity`."
        )
    peak_mm = tuple((peak[0].round(3) + 0.0).tolist())
    said = tuple(warnings)
    return RadarImage(intensity, voxels, peak_mm, ratio, not doubt, permittivity, sweep, said)


# The echoes.


def _echoes(scan: Scan, settings: Settings) -> Scan:
    """One signal for each pair of antennas, of a size up to 1, with the time 0 at the antennas.

    The antennas keep their directions only if the signs of their dipoles are known.
    """
    ghz, count = scan.frequencies_ghz, len(scan.channels)
    require(
        len(ghz) and count > 1,
        f"{count} channels at {len(ghz)} frequencies give no image. Measure more, or check "
        "`band_ghz` and `ports_off`.",
    )
    scattered = scan.values - (_common_part(scan) if scan.empty is None else scan.empty)
    require(
        abs(scattered).max() > 1e-12 * abs(scan.values).max(),
        "The scan and its reference are identical. Give two different scans.",
    )
    scan = replace(scan, values=scattered)
    if fit := _empty_fit(scan, settings):
        scan, turns = fit.scan, -np.angle(fit.gains.values)
    else:
        scan = replace(scan, antennas=replace(scan.antennas, directions=None))
        turns = 4 * np.pi * settings.antenna_delay_ns * ghz[:, None]
    means, first, _ = pair_means(scan.values * np.exp(1j * turns), scan.channels)
    echoes = replace(scan, values=means / abs(means).max()).with_channels(first)
    # An antenna's own reflection is far stronger, and drifts, so it serves only where it must.
    between = np.not_equal(*echoes.channels.T)
    is_enough = between.sum() > len(np.unique(echoes.channels))
    return echoes.with_channels(between) if is_enough else echoes


def _common_part(scan: Scan) -> np.ndarray:
    """The mean of the channels whose antennas are equally far apart, where there are several."""
    common, apart = 0 * scan.values, np.rint(scan.lengths_mm)
    for distance in np.unique(apart):
        if (alike := apart == distance).sum() > 3:  # of fewer, the mean holds the echo too
            common[:, alike] = scan.values[:, alike].mean(axis=1, keepdims=True)
    return common


def _empty_fit(scan: Scan, settings: Settings) -> EmptyFit | None:
    """The fit that gives the cables' delays, if the reference is an empty scanner of dipoles."""
    if scan.empty is None or scan.antennas.directions is None or settings.antenna_delay_ns:
        return None
    liquid = Material("", settings.background_permittivity, settings.background_conductivity)
    fit = EmptyFit.of(scan, liquid)
    if scan.calibration == "opposite":
        return replace(fit, scan=scan)
    is_enough = len(fit.scan.channels) >= 3 * len(scan.antennas)  # else some gains fit any scan
    return fit if is_enough and fit.misfit <= _LIKE_DIPOLES else None


# Focusing.


def _arrivals(
    echoes: Scan, points_mm: np.ndarray, permittivity: float, rooted: bool = False
) -> Iterator[tuple[slice, np.ndarray]]:
    """Each channel's echo (point,) from each chunk of the points, with the slice of that chunk.

    Between dipoles, an echo is weighted by the product of their directions across the two rays.
    If `rooted`, each has the root of its size, so that a product is in the unit of one signal.
    """
    antennas, interval_ns = echoes.antennas, 1 / (_SAMPLES_A_PERIOD * echoes.frequencies_ghz[-1])
    samples_a_mm = np.sqrt(permittivity) / LIGHT_MM_PER_NS / interval_ns
    # Only the times are needed at which an echo from these points can arrive.
    centre = points_mm.mean(axis=0, keepdims=True)
    reach, distances = cdist(points_mm, centre).max(), cdist(antennas.positions_mm, centre)
    first = int(max(distances.min() - reach, 0) * samples_a_mm)
    times = np.arange(2 * first, 2 * (distances.max() + reach) * samples_a_mm + 4) * interval_ns
    phases = np.exp(2j * np.pi * np.outer(echoes.frequencies_ghz, times)).astype(np.complex64)
    signals = echoes.values.T.astype(np.complex64) @ phases  # (channel, time)
    if rooted:
        signals /= np.sqrt(abs(signals)).clip(1e-30)
    for start in range(0, len(points_mm), _CHUNK):
        chunk = slice(start, start + _CHUNK)
        paths = cdist(antennas.positions_mm, points_mm[chunk])
        delays = np.rint(paths * samples_a_mm).astype(np.intp) - first
        if antennas.directions is not None:  # arrays are (antenna, axis, point)
            rays = points_mm[chunk].T - antennas.positions_mm[..., None]
            rays = (rays / paths[:, None].clip(1e-9)).astype(np.float32)
            along = antennas.directions[..., None].astype(np.float32)
            across = along - rays * np.sum(rays * along, axis=1, keepdims=True)
        for signal, (i, j) in zip(signals, echoes.channels.tolist(), strict=True):
            echo = signal.take(delays[i] + delays[j])
            if antennas.directions is not None:
                echo *= np.einsum("ap,ap->p", across[i], across[j])
            yield chunk, echo


def _focused(
    echoes: Scan, points_mm: np.ndarray, permittivity: float, multiply: bool = False
) -> np.ndarray:
    """(point,): the intensity. The sum over all pairs of echoes e is (|Σ e|² − Σ |e|²) / 2."""
    total, power = np.zeros(len(points_mm), np.complex64), np.zeros(len(points_mm), np.float32)
    for chunk, echo in _arrivals(echoes, points_mm, permittivity, multiply):
        total[chunk] += echo
        if multiply:
            power[chunk] += abs(echo) ** 2
    summed = abs(total).astype(float) ** 2
    return ((summed - power).clip(0) / 2) ** 2 if multiply else summed


def _swept(
    echoes: Scan, voxels: VoxelGrid, inside: np.ndarray, ends: tuple[float, float]
) -> np.ndarray:
    """(tried, permittivity | focus). Echoes add in phase only at their true speed.

    The focus is the peak of delay and sum. It is sought on some of the voxels, and then near there.
    """
    indices, focus = np.argwhere(inside), []
    is_kept = (indices % (2 if voxels.is_2d else 3) == 0).all(axis=1)
    some = np.vstack([indices[0], indices[is_kept]])
    permittivities = np.linspace(ends[0] ** 0.5, ends[1] ** 0.5, 17) ** 2  # even in their index
    for permittivity in permittivities:
        rough = some[_focused(echoes, voxels.to_world(some), permittivity).argmax()]
        near = indices[abs(indices - rough).max(axis=1) <= 3]
        focus.append(_focused(echoes, voxels.to_world(near), permittivity).max())
    return np.column_stack([permittivities.round(2), focus / np.max(focus)])


def _doubt(intensity: np.ndarray, inside: np.ndarray, at_peak: np.ndarray) -> str | None:
    """Why the peak is not clear, whatever the clutter. `at_peak` (channel,) are its echoes."""
    # A peak whose half-power lobe fills a quarter of the image locates nothing.
    if (share := np.mean(intensity[inside] >= 0.5)) > 0.25:
        return f"{share:.0%} of the image is half as bright"
    # Echoes of random phase sum to an exponential power, and the largest of n is about ln n.
    by_chance = np.log(inside.sum()) * np.sum(abs(at_peak) ** 2)
    if abs(at_peak.sum()) ** 2 < min(by_chance, _IN_PHASE * abs(at_peak).sum() ** 2):
        return "its echoes agree no better than noise may"
    neighbours = np.ones(np.minimum(inside.shape, 3))
    if not ndimage.binary_erosion(inside, neighbours).flat[intensity.argmax()]:
        return (
            "the brightest place is at the edge of the image, so what scatters may lie outside it "
            "or at an antenna"
        )
    return None


# Where the image is formed.


def _region(echoes: Scan, settings: Settings, warnings: list[str]) -> tuple[VoxelGrid, np.ndarray]:
    """The voxels, and a mask of those that are imaged. A warning may be added.

    Unless the settings give a box, that is what the antennas surround, or else what they face.
    """
    places, box = echoes.antennas.positions_mm[np.unique(echoes.channels)], settings.radar_region_mm
    if box is None and echoes.calibration == "opposite":
        half = _BEAM_SHARE * norm(places).min()
        box = -half, -half, 0, half, half, 0
    if box is not None:
        voxels = _voxels(np.eye(3), np.reshape(box, (2, 3)), echoes, settings)
        return voxels, np.ones(voxels.shape, bool)
    axes, rank = _axes(places, echoes.flat)
    local = places @ axes.T
    spread, extent = local[:, :rank], np.ptp(local, axis=0).max()
    ends = box_round(local)
    ends[:, rank:] = local[:, rank:].mean(axis=0)
    surrounds = rank > 1
    if surrounds:
        normals, offsets = np.hsplit(ConvexHull(spread).equations, [rank])
        # In a plane, a ring has all its antennas near their hull.
        surrounds = rank == 3 or (normals @ spread.T + offsets).max(0).min() > -_CLEARANCE * extent
    if surrounds:
        centre = sphere_centre(spread)
        radii = norm(spread - centre)
        # A sphere much larger than the array is that of a nearly flat one.
        is_round = radii.std() < _THIN * radii.mean() < _THIN * 1.5 * extent
        radius = radii.mean() * is_round
        if is_round:  # an arc faces all of its circle, and a bowl reaches to its sphere's centre
            reach = centre + np.array([[-radius], [radius]]) * (rank == 2)
            ends[:, :rank] = box_round(np.vstack([ends[:, :rank], reach]))
    else:
        side = -1 if ends[0, rank] > _CLEARANCE * extent else 1
        ends[:, rank] += side * extent * np.array([_CLEARANCE, 1])[::side]
        towards = ", ".join(f"{round(part, 2):zg}" for part in side * axes[rank])
        warnings.append(
            f"The antennas lie in a {'line' if rank == 1 else 'plane'}, which cannot tell its "
            f"sides apart. The side towards ({towards}) is shown; set `radar_region_mm` for "
            "another."
        )
    voxels = _voxels(axes, ends, echoes, settings)
    points = voxels.to_world(np.indices(voxels.shape).reshape(3, -1).T)
    clearance = _CLEARANCE * np.ptp(places, axis=0).max()
    inside = np.isinf(KDTree(places).query(points, distance_upper_bound=clearance)[0])
    if surrounds:
        local = points @ axes[:rank].T
        in_hull = Coverage(normals, -offsets, centre).holds(local)
        inside &= in_hull | (norm(local - centre) < radius)
    require(inside.any(), "No room is left between the antennas. Set `radar_region_mm`.")
    return voxels, inside.reshape(voxels.shape)


def _axes(places_mm: np.ndarray, flat: bool) -> tuple[np.ndarray, int]:
    """Unit vectors (axis, 3), with those first that the array spans, and how many it spans.

    They are the frame's own if that can be. A line looks along its second axis. That is z if it
    can be, but lies across z in a `flat` scan, in which nothing varies along z.
    """
    axes = np.linalg.svd(places_mm - places_mm.mean(axis=0))[2]
    extents = np.ptp(places_mm @ axes.T, axis=0)
    require(extents.any(), "Antennas at one place give a range, not an image. Measure at several.")
    rank = np.sum(extents > _THIN * extents.max())
    is_thin = np.ptp(places_mm, axis=0) <= _THIN * extents.max()
    if is_thin.sum() == 3 - rank:
        axes = np.eye(3)[np.argsort(is_thin, kind="stable")]
    elif rank == 1:
        axes[2] = unit(np.eye(3)[2] - axes[0, 2] * axes[0])
        axes[1] = np.cross(axes[0], axes[2])
    return axes[[0, 2, 1]] if rank == 1 and not flat else axes, rank


def _voxels(axes: np.ndarray, box_mm: np.ndarray, echoes: Scan, settings: Settings) -> VoxelGrid:
    """Voxels over a box (lower | upper, axis) along `axes`, at multiples of a round step."""
    slowest = max(settings.permittivity_sweep or [settings.background_permittivity])
    wavelength = LIGHT_MM_PER_NS / np.sqrt(slowest) / echoes.frequencies_ghz[-1]
    spanned = box_mm[1] > box_mm[0]
    fitting = (prod(np.ptp(box_mm, axis=0)[spanned]) / _USUAL_VOXELS) ** (1 / max(spanned.sum(), 1))
    least = max(wavelength / 16, fitting)  # so that a peak spans several voxels
    steps = 10 ** np.floor(np.log10(least)) * np.array([1, 1.5, 2, 2.5, 3, 4, 5, 7.5, 10])
    step = settings.radar_step_mm or steps[steps >= least][0]
    first = np.ceil(box_mm[0] / step - 1e-9)
    counts = (np.floor(box_mm[1] / step + 1e-9) - first + 1).clip(1)
    if prod(counts) > _MOST_VOXELS or np.sum(counts > 2) < 2:
        raise SettingError(
            "radar_step_mm",
            f"{step:g} mm gives {' x '.join(f'{count:.0f}' for count in counts)} voxels, but an "
            f"image has 3 x 3 to {_MOST_VOXELS:,}. Change it, or `radar_region_mm`.",
        )
    affine = np.eye(4)
    affine[:3] = np.column_stack([axes.T * step, np.where(spanned, first * step, box_mm[0]) @ axes])
    return VoxelGrid(tuple(counts.astype(int).tolist()), affine)
