"""What changed between two scans, fitted to their difference about the earlier image.

Subtracting two images subtracts two sets of errors. In the difference of two scans, the errors of
the model nearly cancel. docs/uncertainty.md gives the method, and `benchmarks/tumours.py` measures
the tumours found and the false alarms, by which the constants were chosen.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.optimize import nnls

from napari_microwave.analysis.differences import Change, Difference, Finding, Motion, distrust
from napari_microwave.analysis.scores import BLUR_MM, blurred, patient_voxels
from napari_microwave.analysis.uncertainty import LinearisedImage
from napari_microwave.calibration.gains import port_gains
from napari_microwave.errors import InputError
from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.results import Result
from napari_microwave.survey.coverage import is_patient
from napari_microwave.survey.scan import Scan, Spectra

_REWEIGHTINGS = 3  # of the noise, which is measured in a residual that depends on it
_LEAST_NOISE = 1e-5  # of the median channel: files are written with few digits
_MOST_SHARE = 0.5  # of the earlier object's own signal: a larger change is far from linear

_SPOT_MM = 2.0  # the standard deviation of the smallest change that is sought
_DRAWS, _STEPS = 80, 15  # of noise, and of LSQR; each costs products with the Jacobian
_FOCUS = 2  # the power of its score to which a place's freedom grows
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
_MOST_MM = _MOST_DEGREES = 3.5  # a motion is allowed for to first order, and was tried up to 3
_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12  # a central difference of the fourth order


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

    def __init__(self, later: Scan, earlier: Scan, spectra: Spectra, nuisances: np.ndarray) -> None:
        """`spectra` are those of the earlier image. `nuisances` (kind, calibrated datum) are
        changes that may have any size, and are of no interest."""
        later, earlier, self._pairs = _matched(later, earlier, spectra)
        before, after, channels = earlier.values, later.values, earlier.channels
        # A switch gives each port one gain to send and another to receive.
        drift = port_gains(after, before, channels, switched=True)
        paths = np.any(drift.paths[..., None] == np.unique(drift.paths), axis=1)  # (channel, gain)
        if len(paths) < 2 * paths.shape[1]:
            raise Unpaired(
                "The scans share too few channels to tell a change from the ports' drift."
            )
        change, scattered = after / drift.values - before, before - earlier.empty
        self.identical, self._shape = np.array_equal(after, before), spectra.measured.shape
        self._gains = port_gains(scattered, spectra.measured[:, self._pairs], channels, True).values

        # The noise has a floor, and a part that grows with the channel. A small change adds next
        # to nothing to either, and a large one only makes the test more cautious.
        power = np.square(np.abs(before))
        terms = np.dstack(np.broadcast_arrays(np.median(power, axis=1, keepdims=True), power))
        self._assume_noise(terms @ [1, 0.01], before[..., None] * paths, nuisances)
        for _ in range(_REWEIGHTINGS):
            left = self._without_nuisances(self._without_drift(change / self._noise))
            squares = np.abs(left.view(complex).reshape(power.shape)) ** 2 / 2
            spare = (1 - np.sum(np.abs(self._drifts) ** 2, axis=2)).clip(1e-6)
            designs = terms * (spare / self._noise**2)[..., None]
            sizes = np.array([fit[0] for fit in map(nnls, designs, squares)]).clip(_LEAST_NOISE**2)
            self._assume_noise(
                np.vecdot(terms, sizes[:, None]), before[..., None] * paths, nuisances
            )
        self._change = self._without_drift(change / self._noise)
        self.data = self._without_nuisances(self._change)
        whole = np.linalg.norm(self._without_drift(scattered / self._noise))
        if np.linalg.norm(self.data) > _MOST_SHARE * whole:
            raise Unpaired("The scans differ too much for a fit about the earlier image.")

    def whitened(self, calibrated: np.ndarray) -> np.ndarray:
        return self._without_nuisances(self._of_calibrated(calibrated))

    def transposed(self, whitened: np.ndarray) -> np.ndarray:
        """The transpose of `whitened`."""
        values = self._without_drift(self._without_nuisances(whitened).view(complex))
        values = values.view(complex).reshape(self._noise.shape) * self._gains.conj() / self._noise
        calibrated = np.zeros(self._shape, complex)
        np.add.at(calibrated.T, self._pairs, values.T)
        return calibrated.ravel().view(float)

    def nuisance_sizes(self, explained: np.ndarray) -> tuple[np.ndarray, float]:
        """(kind,), beside a calibrated change that is `explained`; and their sum over the noise."""
        along = self._basis @ (self._change - self._of_calibrated(explained))
        return self._to_sizes @ along, float(np.linalg.norm(along))

    def _assume_noise(
        self, variance: np.ndarray, drifts: np.ndarray, nuisances: np.ndarray
    ) -> None:
        """Makes orthonormal bases of the nuisances, and of `drifts` (frequency, channel, gain)."""
        self._noise = np.sqrt(variance)
        columns = drifts / self._noise[..., None]
        powers, shapes = np.linalg.eigh(columns.conj().mT @ columns)
        scales = np.where(powers > 1e-11 * powers[:, -1:], powers, np.inf) ** -0.5
        self._drifts = columns @ (shapes * scales[:, None])
        seen = list(map(self._of_calibrated, nuisances))
        kinds, strengths, basis = np.linalg.svd(seen, full_matrices=False)
        kept = strengths > 1e-6 * strengths[0]
        self._basis, self._to_sizes = basis[kept], kinds[:, kept] / strengths[kept]

    def _of_calibrated(self, values: np.ndarray) -> np.ndarray:
        pairs = values.view(complex).reshape(self._shape)
        return self._without_drift(pairs[:, self._pairs] * self._gains / self._noise)

    def _without_drift(self, values: np.ndarray) -> np.ndarray:
        """From complex values (frequency, channel) over their noise, to flat and real ones."""
        columns = values.reshape(*self._noise.shape, 1)
        drifts = (columns.conj().mT @ self._drifts).conj().mT
        return (columns - self._drifts @ drifts).ravel().view(float)

    def _without_nuisances(self, values: np.ndarray) -> np.ndarray:
        return values - (self._basis @ values) @ self._basis


def _matched(later: Scan, earlier: Scan, spectra: Spectra) -> tuple[Scan, Scan, np.ndarray]:
    """Both scans at the frequencies and channels that all three share, and each one's pair."""
    new, old, pairs = (
        {tuple(ends): number for number, ends in enumerate(ports.tolist())}
        for ports in (later.ports, earlier.ports, np.sort(spectra.ports))
    )
    shared = [ends for ends in old if ends in new and tuple(sorted(ends)) in pairs]
    scans = []
    for scan, numbers in ((later, new), (earlier, old)):
        rows = np.abs(scan.frequencies_ghz - spectra.frequencies_ghz[:, None]).argmin(axis=1)
        scans.append(scan.at(rows).with_channels([numbers[ends] for ends in shared]))
    places = [scan.antennas.positions_mm[scan.channels] for scan in scans]
    if not (shared and np.allclose(places[0], places[1], atol=0.1)):
        raise Unpaired("The scans were not made with the same antennas.")
    if not np.allclose([scan.frequencies_ghz for scan in scans], spectra.frequencies_ghz):
        raise Unpaired("The scans were not made at the same frequencies.")
    return scans[0], scans[1], np.array([pairs[tuple(sorted(ends))] for ends in shared])


class ChangeFinder:
    """Compares any number of later scans with an earlier one, in the fields of its image.

    The *score* of a place says how much the data look like a small change of ε or σ there, in
    units of their noise. The image lies on the unrefined mesh.
    """

    def __init__(self, image: LinearisedImage, earlier: Scan, result: Result) -> None:
        self._image, self._earlier, self._result = image, earlier, result
        scene, simulation = image.scene, image.simulation
        self._spectra, searched = simulation.fit(image.model).spectra, simulation.free
        self._places_mm, self._chest = scene.nodes_mm(simulation.mesh), patient_voxels(scene)
        if scene.scanner is not None:
            searched = searched & ~is_patient(scene.scanner, scene.to_world(self._places_mm))
        self._searched, self._motions = image.on_lattice(searched), self._unit_motions()
        self._motion_data = np.array(list(map(image.of_nodes, self._motions)))

    def difference(self, later: Scan, earlier: Scan | None = None) -> Difference:
        """The change since the earlier scan, or since another of the object as it was imaged."""
        assert self._spectra is not None
        image, result, voxels = self._image, self._result, self._image.scene.voxels
        pair = WhitenedDifference(later, earlier or self._earlier, self._spectra, self._motion_data)
        matched, (noise, highest) = self._matched_filter(pair, pair.data), self._by_chance(pair)
        scores = np.hypot(*matched / noise)
        change = 0 * noise if pair.identical else self._fitted(pair, matched, noise[0], scores)
        warnings, motion, comparable = [*distrust("earlier", result)], None, True
        # A change looks a little like a motion, so only what it leaves over counts as one.
        own = image.times(change)
        sizes, strength = pair.nuisance_sizes(own)
        if strength > max(_SURE_MOTION, _LEAK * float(np.linalg.norm(pair.whitened(own)))):
            axes = len(image.shape)
            motion = Motion(math.hypot(*sizes[:axes]), math.hypot(*sizes[axes : 3 * axes - 3]))
            comparable = motion.mm <= _MOST_MM and motion.degrees <= _MOST_DEGREES
            way = (
                "allowed for, but it hides small changes" if comparable else "too far to allow for"
            )
            far = f"{motion.mm:.1f} mm and {motion.degrees:.1f}°"
            warnings.append(f"The object has moved by about {far}. That is {way}.")
            noise, highest = self._by_chance(pair, np.tensordot(sizes, self._motions, 1))
            # What a motion leaves over is widespread, and a tumour is not. By chance, scores
            # follow Rayleigh's law.
            scores = np.hypot(*matched / noise)
            usual = np.quantile(scores[self._searched], _UNCHANGED)
            scores /= max(usual / np.sqrt(-2 * np.log1p(-_UNCHANGED)), 1)
        if pair.identical:
            warnings.append("The scans do not differ at all. Check that they are two scans.")
        warnings += [f"Earlier image: {warning}" for warning in result.warnings]

        rise, loss_rise = (~self._chest * image.on_voxels(row) for row in image.reported(change))
        permittivity = Change.of(rise, result.final.permittivity(), voxels)
        loss, significance = result.final.conductivity(), image.on_voxels(scores)
        conductivity = None if loss is None else Change.of(loss_rise, loss, voxels)
        trust = comparable, bool(result.explained and comparable), tuple(warnings)
        findings = tuple(self._findings(rise, significance, highest))
        return Difference(
            voxels, permittivity, conductivity, *trust, findings, significance, motion
        )

    def _matched_filter(self, pair: WhitenedDifference, data: np.ndarray) -> np.ndarray:
        """(ε | σ, *shape): how much of whitened data looks like a small change at each place."""
        back = self._image.transposed(pair.transposed(data))
        return self._searched * self._image.blurred(back, _SPOT_MM)

    def _by_chance(
        self, pair: WhitenedDifference, moved: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """If nothing changed: the noise of the matched filter, and each draw's highest score².

        The image does not predict a motion's effect exactly. So a smooth random share of `moved`,
        the motion's change of the model, is added to each draw.
        """
        image, rng = self._image, np.random.default_rng(0)
        squares = np.empty((_DRAWS, 2, *image.shape), np.float32)
        for square in squares:
            data = rng.standard_normal(len(pair.data))
            if moved is not None:
                wrong = image.blurred(rng.standard_normal(image.shape), BLUR_MM).ravel()
                data += pair.whitened(image.of_nodes(_MOTION_ERROR * wrong / wrong.std() * moved))
            square[...] = self._matched_filter(pair, data) ** 2
        total = squares.sum(axis=0, dtype=float) + 1e-30
        # Each draw is scored by the noise of the others, as the data are.
        highest = [np.sum(own / (total - own).clip(1e-30), axis=0).max() for own in squares]
        return np.sqrt(total / _DRAWS), (_DRAWS - 1) * np.array(highest)

    def _fitted(
        self, pair: WhitenedDifference, matched: np.ndarray, noise: np.ndarray, scores: np.ndarray
    ) -> np.ndarray:
        """The change. It is the likelier, the more it stands out, however weak the fields are."""
        image = self._image
        own = scores**_FOCUS / noise.clip(_DIMMEST * np.median(noise[self._searched]))
        scales = np.array([own, _DEPARTURE * own])
        scales *= _RANGE * scores.max() / np.linalg.norm(scales * matched)
        prior = (
            lambda white: image.blurred(scales * white, _SPOT_MM),
            lambda change: scales * image.blurred(change, _SPOT_MM),
        )
        return image.fitted(pair.data, (pair.whitened, pair.transposed), prior, _STEPS)

    def _findings(
        self, change: np.ndarray, significance: np.ndarray, highest: np.ndarray
    ) -> Iterator[Finding]:
        """The peaks of the blurred change of ε, the largest first, each with its p-value.

        The highest of many squared scores follows Gumbel's law, which is fitted to `highest` by its
        moments.
        """
        voxels = self._image.scene.voxels
        smooth = blurred(change, voxels)
        size = np.abs(smooth) * ~self._chest
        peaks = np.argwhere(
            (size == ndimage.maximum_filter(size, 3)) & (size > _LISTED * size.max())
        )
        reach = 2 * np.ceil(np.divide(_SPOT_MM, voxels.spacing_mm)).astype(int) + 1
        near = ndimage.maximum_filter(significance, reach)
        width = highest.std(ddof=1) * np.sqrt(6) / np.pi
        mode = highest.mean() - np.euler_gamma * width
        for peak in peaks[np.argsort(-size[*peaks.T])[:_MOST_LISTED]]:
            place_mm, score = tuple(voxels.to_world(peak).tolist()), float(near[*peak])
            p_value = -math.expm1(-math.exp((mode - score**2) / width))
            yield Finding(place_mm, float(smooth[*peak]), score, p_value)

    def _unit_motions(self) -> np.ndarray:
        """(kind, ε | σ, node): the model's change for each kind of motion, to first order.

        Those are 1 mm along each axis, 1° about each through the object's middle, and 1 mm of a
        scanner's patient along each axis.
        """
        image, background = self._image, self._image.simulation.background
        contrast, places = image.model - background, self._places_mm
        arms = (places - np.average(places, 0, np.abs(contrast[0]) + 1e-30)).T
        shifts = self._shifted(contrast)
        planes = [(0, 1)] if image.scene.flat else [(1, 2), (2, 0), (0, 1)]
        turns = [np.radians(arms[a] * shifts[b] - arms[b] * shifts[a]) for a, b in planes]
        chest = self._shifted(background) if self._chest.any() else []
        return np.array([*shifts, *turns, *chest], np.float32)

    def _shifted(self, model: np.ndarray) -> list[np.ndarray]:
        """For each axis (ε | σ, node): the change of a model that is shifted by 1 mm."""
        dense, steps = self._image.on_lattice(model), enumerate(self._image.steps_mm, 1)
        return [ndimage.correlate1d(dense, -_DERIVATIVE / mm, a).reshape(2, -1) for a, mm in steps]
