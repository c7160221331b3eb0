"""What changed between two scans, fitted to their difference about the earlier image.

Subtracting two images subtracts two sets of errors. In the difference of two scans, the errors of
the model nearly cancel. docs/uncertainty.md gives the method, and `benchmarks/tumours.py` measures
the tumours found and the false alarms, by which the constants were chosen.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.linalg import norm
from scipy import ndimage
from scipy.optimize import nnls
from skimage import feature

from napari_microwave.analysis.differences import Change, Difference, Finding, Motion, distrust
from napari_microwave.analysis.scores import BLUR_MM, blurred
from napari_microwave.analysis.uncertainty import LinearisedImage
from napari_microwave.calibration.gains import port_gains
from napari_microwave.errors import InputError
from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.results import Result
from napari_microwave.simulation.residuals import Spectra
from napari_microwave.survey.coverage import is_patient, patient_voxels
from napari_microwave.survey.scan import Scan

_LEAST_NOISE = 1e-5  # of the median channel: files are written with few digits
_MOST_SHARE = 0.5  # of the earlier object's own signal: a larger change is far from linear

_SPOT_MM = 2.0  # the standard deviation of the smallest change that is sought
_DRAWS, _STEPS = 80, 15  # of noise, and of LSQR; each costs products with the Jacobian
# Patterns that the data see this much less than the plainest are damped. The fields are not exact
# enough for them, however low the noise.
_RANGE = 3.0
_DIMMEST = 0.3  # of the median sensitivity: no dimmer place is scaled up any further
_DEPARTURE = 0.5 * CONDUCTIVITY_SCALE  # the likely change of σ beside tissue's, over that of ε
_LISTED, _MOST_LISTED = 1 / 3, 5  # peaks, down to this share of the largest change

_SURE_MOTION = 6.0  # times the noise, which alone gives up to 3
_LEAK = 0.25  # of a change's signal, that may be taken for a motion
_MOTION_ERROR = 0.5  # the share of a motion's change that the image gets wrong, place by place
# After a motion, this share of all places is taken to score by chance. Without that, every moved
# breast in a bowl of dipoles raises an alarm.
_UNCHANGED = 0.9
_MOST_MOTION = 3.5  # in mm and in degrees, since a motion is allowed for to first order only
_SLOPE = np.array([1, -8, 0, 8, -1]) / 12  # a central difference of the fourth order


class Unpaired(InputError):
    """The change between two scans cannot be fitted. Their images may still be subtracted."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"{cause} Reconstruct both, and give the results to `difference`.")
        self.cause = cause


class WhitenedDifference:
    """The later scan less the earlier, in units of its noise, and without drift and nuisances.

    *Calibrated* data are those of the earlier image, ordered like `Spectra.measured`. *Whitened*
    data have one value for each channel that both scans share. Both are flat and real. Whatever a
    drift of the ports' gains or a nuisance could explain is projected out of whitened data.
    """

    def __init__(self, later: Scan, earlier: Scan, spectra: Spectra, nuisances: list) -> None:
        """`spectra` are those of the earlier image. `nuisances` (kind, calibrated datum) are
        changes that may have any size, and are of no interest."""
        later, earlier, self._pairs = _matched(later, earlier, spectra)
        before, after, channels = earlier.values, later.values, earlier.channels
        # A switch gives each port one gain to send and another to receive.
        drift = port_gains(after, before, channels, switched=True)
        paths = np.any(drift.paths[..., None] == np.unique(drift.paths), axis=1)  # (channel, gain)
        if len(paths) < 2 * paths.shape[1]:
            raise Unpaired("The scans share too few channels to tell a change from drift.")
        change, scattered = after / drift.values - before, before - earlier.empty
        self.identical, self._shape = np.array_equal(after, before), spectra.measured.shape
        gains = port_gains(scattered, spectra.measured[:, self._pairs], channels, True).values

        # The noise has a floor, and a part that grows with the channel. A small change adds next
        # to nothing to either, and a large one only makes the test more cautious.
        power = abs(before) ** 2
        terms = np.dstack(np.broadcast_arrays(np.median(power, axis=1, keepdims=True), power))
        variance = terms @ [1, 0.01]  # a first guess, of which only the ratio matters
        for _ in range(4):  # the noise is measured in a residual that depends on it
            noise = np.sqrt(variance)
            self._factors, self._change = gains / noise, change / noise
            self._drifts = (before / noise)[..., None] * paths  # (frequency, channel, gain)
            back = self._drifts.conj().mT
            self._to_drifts = np.linalg.pinv(back @ self._drifts, 1e-11, hermitian=True) @ back
            self._nuisances = np.array([self._without_drift(self._scaled(n)) for n in nuisances])
            self._to_sizes = np.linalg.pinv(self._nuisances, 1e-6)
            self.data = self._projected(self._change)
            squares = abs(self.data.view(complex).reshape(power.shape)) ** 2 / 2
            spare = 1 - np.einsum("fcg,fgc->fc", self._drifts, self._to_drifts).real
            designs = terms * (spare.clip(1e-6) / variance)[..., None]
            sizes = np.array([fit[0] for fit in map(nnls, designs, squares)])
            variance = np.vecdot(terms, sizes.clip(_LEAST_NOISE**2)[:, None])
        if norm(self.data) > _MOST_SHARE * norm(self._without_drift(scattered / noise)):
            raise Unpaired("The scans differ too much for a fit about the earlier image.")

    def whitened(self, calibrated: np.ndarray) -> np.ndarray:
        return self._projected(self._scaled(calibrated))

    def transposed(self, whitened: np.ndarray) -> np.ndarray:
        """The transpose of `whitened`. The projection is its own."""
        values = self._projected(whitened.view(complex)).view(complex).reshape(self._factors.shape)
        calibrated = np.zeros(self._shape, complex)
        np.add.at(calibrated.T, self._pairs, (values * self._factors.conj()).T)
        return calibrated.ravel().view(float)

    def nuisance_sizes(self, explained: np.ndarray) -> tuple[np.ndarray, float]:
        """(kind,), beside a calibrated change that is `explained`; and their sum over the noise."""
        sizes = self._without_drift(self._change - self._scaled(explained)) @ self._to_sizes
        return sizes, float(norm(sizes @ self._nuisances))

    def _scaled(self, calibrated: np.ndarray) -> np.ndarray:
        """(frequency, channel), complex: as the analyser would read them, over the noise."""
        return calibrated.view(complex).reshape(self._shape)[:, self._pairs] * self._factors

    def _without_drift(self, scaled: np.ndarray) -> np.ndarray:
        columns = scaled.reshape(len(self._drifts), -1, 1)
        return (columns - self._drifts @ (self._to_drifts @ columns)).ravel().view(float)

    def _projected(self, scaled: np.ndarray) -> np.ndarray:
        values = self._without_drift(scaled)
        return values - values @ self._to_sizes @ self._nuisances


def _matched(later: Scan, earlier: Scan, spectra: Spectra) -> tuple[Scan, Scan, np.ndarray]:
    """Both scans at the frequencies and channels that all three share, and each one's pair."""
    tables = later.ports, earlier.ports, spectra.ports, spectra.ports[:, ::-1]
    new, old, pairs, mirrored = ({(i, j): n for n, (i, j) in enumerate(t.tolist())} for t in tables)
    pairs |= mirrored
    shared, scans = [ends for ends in old if ends in new and ends in pairs], []
    for scan, numbers in ((later, new), (earlier, old)):
        rows = abs(scan.frequencies_ghz - spectra.frequencies_ghz[:, None]).argmin(axis=1)
        scans.append(scan.at(rows).with_channels([numbers[ends] for ends in shared]))
    places, former = (scan.antennas.positions_mm[scan.channels] for scan in scans)
    if not (shared and np.allclose(places, former, atol=0.1)):
        raise Unpaired("The scans were not made with the same antennas.")
    if not np.allclose([scan.frequencies_ghz for scan in scans], spectra.frequencies_ghz):
        raise Unpaired("The scans were not made at the same frequencies.")
    return scans[0], scans[1], np.array([pairs[ends] for ends in shared])


def change_between(
    later: Scan, earlier: Scan, image: LinearisedImage, result: Result
) -> Difference:
    """The change between two scans, fitted in the fields of the `image` of the earlier `result`.

    The *score* of a place says how much the data look like a small change of ε or σ there, in
    units of their noise. A change is the likelier where the score is high, however weak the fields.
    """
    scene, simulation, chest = image.scene, image.simulation, patient_voxels(image.scene)
    spectra, searched = simulation.stage.fit(image.model).spectra, simulation.free
    assert spectra is not None
    if scanner := scene.scanner:
        searched = searched & ~is_patient(scanner, scene.to_world(scene.nodes_mm(simulation.mesh)))
    searched, motions = image.on_lattice(searched), _unit_motions(image, chest.any())
    pair = WhitenedDifference(later, earlier, spectra, list(map(image.of_nodes, motions)))

    def matched_filter(data: np.ndarray) -> np.ndarray:
        """(ε | σ, *shape): how much of whitened data looks like a small change at each place."""
        return searched * image.blurred(image.transposed(pair.transposed(data)), _SPOT_MM)

    matched = matched_filter(pair.data)
    noise, highest = _by_chance(matched_filter, image, pair)
    scores, change = np.hypot(*matched / noise), 0 * noise
    warnings, motion, comparable = [*distrust("earlier", result)], None, True
    if pair.identical:
        warnings.append("The scans do not differ at all. Check that they are two scans.")
    else:
        own = scores**2 / noise[0].clip(_DIMMEST * np.median(noise[0, searched]))
        scales = np.array([own, _DEPARTURE * own])
        scales *= _RANGE * scores.max() / norm(scales * matched)
        prior = scales, _SPOT_MM, 1
        change = image.fitted(pair.data, (pair.whitened, pair.transposed), prior, _STEPS)

    # A change looks a little like a motion, so only what it leaves over counts as one.
    sizes, strength = pair.nuisance_sizes(explained := image.times(change))
    if strength > _SURE_MOTION and strength > _LEAK * norm(pair.whitened(explained)):
        shift, turn, _ = np.split(sizes, [2, 3] if scene.flat else [3, 6])
        mm, degrees = math.hypot(*shift), math.hypot(*turn)
        motion, comparable = Motion(mm, degrees), max(mm, degrees) <= _MOST_MOTION
        how = "allowed for, but it hides small changes" if comparable else "too far to allow for"
        warnings.append(
            f"The object has moved by about {mm:.1f} mm and {degrees:.1f}°. That is {how}."
        )
        moved = np.tensordot(sizes, motions, 1)
        noise, highest = _by_chance(matched_filter, image, pair, moved)
        # What a motion leaves over is widespread, and a tumour is not.
        scores = np.hypot(*matched / noise)
        by_chance = math.sqrt(-2 * math.log(1 - _UNCHANGED))  # by Rayleigh's law
        scores /= max(np.quantile(scores[searched], _UNCHANGED) / by_chance, 1)
    warnings += [f"Earlier image: {warning}" for warning in result.warnings]

    rise, loss_rise = (~chest * image.on_voxels(row) for row in image.reported(change))
    voxels, loss, significance = scene.voxels, result.final.conductivity(), image.on_voxels(scores)
    permittivity = Change.of(rise, result.final.permittivity(), voxels)
    conductivity = None if loss is None else Change.of(loss_rise, loss, voxels)
    trust = comparable, bool(result.explained and comparable), tuple(warnings)
    found = tuple(_findings(~chest * blurred(rise, voxels), significance, highest, voxels))
    return Difference(voxels, permittivity, conductivity, *trust, found, significance, motion)


def _by_chance(
    matched_filter: Callable[[np.ndarray], np.ndarray],
    image: LinearisedImage,
    pair: WhitenedDifference,
    moved: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The filter's noise in draws of unchanged data, and the highest squared score of each draw.

    Each draw is scored by the noise of the others, as the data are. The image does not predict a
    motion's effect exactly. So a smooth random share of `moved`, the motion's change of the model,
    is added to the noise.
    """
    rng, squares = np.random.default_rng(0), []
    for _ in range(_DRAWS):
        data = rng.standard_normal(len(pair.data))
        if moved is not None:
            wrong = image.blurred(rng.standard_normal(image.shape), BLUR_MM).ravel()
            data += pair.whitened(image.of_nodes(_MOTION_ERROR * wrong / wrong.std() * moved))
        squares.append(np.square(matched_filter(data), dtype=np.float32))
    total = sum(squares, np.array(1e-30))
    highest = [np.sum(own / (total - own).clip(1e-30), axis=0).max() for own in squares]
    return np.sqrt(total / _DRAWS), (_DRAWS - 1) * np.array(highest)


def _findings(
    smooth: np.ndarray, significance: np.ndarray, highest: np.ndarray, voxels: VoxelGrid
) -> Iterator[Finding]:
    """The peaks of the blurred change of ε, the largest first, each with its p-value.

    The highest of many squared scores follows Gumbel's law, fitted to `highest` by its moments.
    """
    peaks = feature.peak_local_max(
        abs(smooth), threshold_rel=_LISTED, exclude_border=False, num_peaks=_MOST_LISTED
    )
    reach = 2 * np.ceil(np.divide(_SPOT_MM, voxels.spacing_mm)).astype(int) + 1
    near = ndimage.maximum_filter(significance, reach)
    width = highest.std(ddof=1) * np.sqrt(6) / np.pi
    mode = highest.mean() - np.euler_gamma * width
    for peak in peaks:
        place_mm, score = tuple(voxels.to_world(peak).tolist()), float(near[*peak])
        p_value = -math.expm1(-math.exp((mode - score**2) / width))
        yield Finding(place_mm, float(smooth[*peak]), score, p_value)


def _unit_motions(image: LinearisedImage, has_patient: np.bool_) -> np.ndarray:
    """(kind, ε | σ, node): the model's change for each kind of motion, to first order.

    Those are 1 mm along each axis, 1° about each through the object's middle, and 1 mm of a
    scanner's patient along each axis.
    """
    background, places = image.simulation.background, image.scene.nodes_mm(image.simulation.mesh)
    dense = image.on_lattice(np.array([image.model - background, background]))
    slopes = [ndimage.correlate1d(dense, _SLOPE / mm, a) for a, mm in enumerate(image.steps_mm, 2)]
    shifts, of_patient = -np.stack(slopes, axis=1).reshape(2, -1, *background.shape)
    arms = (places - np.average(places, 0, abs(dense[0, 0]).ravel() + 1e-30)).T
    planes = [(0, 1)] if image.scene.flat else [(1, 2), (2, 0), (0, 1)]
    turns = [np.radians(arms[a] * shifts[b] - arms[b] * shifts[a]) for a, b in planes]
    return np.array([*shifts, *turns, *(of_patient if has_patient else [])], np.float32)
