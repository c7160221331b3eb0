"""What changed between two scans, from their difference. docs/uncertainty.md gives the method."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from napari_microwave.analysis.differences import Change, Difference, Finding, Motion, distrust
from napari_microwave.analysis.lattice import LinearisedImage
from napari_microwave.analysis.scan_pairs import ScanPair, Unpaired
from napari_microwave.analysis.scores import BLUR_MM, blurred, patient_voxels
from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.results import Result
from napari_microwave.survey.coverage import is_patient
from napari_microwave.survey.scan import Scan

_SPOT_MM = 2.0  # the standard deviation of the smallest change that is sought
_DRAWS, _STEPS = 80, 15
_FOCUS = 2
# Patterns that the data see this much less than the plainest are damped. The fields are not exact
# enough for them, however low the noise.
_RANGE = 3.0
_DIMMEST = 0.3  # of the median sensitivity: no dimmer place is scaled up any further
_DEPARTURE = 0.5 * CONDUCTIVITY_SCALE  # the likely change of σ beside tissue's, over that of ε
_LISTED, _MOST_LISTED = 1 / 3, 5  # of the largest change
_SURE_MOTION = 6.0  # noise alone gives up to 3
_LEAK = 0.25  # of a change's signal, that may be taken for a motion
_MOTION_ERROR = 0.5  # the share of a motion's change that the image gets wrong, place by place
_UNCHANGED = 0.9  # after a motion, this share of all places is taken to score by chance
_MOST_MM, _MOST_DEGREES = 3.5, 3.5
_MOST_SHARE = 0.5  # of the earlier object's own signal
_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12


class ChangeFinder:
    """Compares any number of later scans with an earlier one, in the fields of its image.

    The image lies on the first mesh.
    """

    def __init__(self, image: LinearisedImage, earlier: Scan, result: Result) -> None:
        self._image, self._earlier, self._result = image, earlier, result
        spectra = image.simulation.fit(image.model).spectra
        assert spectra is not None
        self._spectra = spectra
        scene, simulation = image.scene, image.simulation
        searched = simulation.free.copy()
        if scene.scanner is not None:
            searched &= ~is_patient(scene.scanner, scene.to_world(scene.nodes_mm(simulation.mesh)))
        self._searched = image.on_lattice(searched)
        self._chest = patient_voxels(scene)

    def difference(self, later: Scan, earlier: Scan | None = None) -> Difference:
        """`earlier` may be another scan of the object as it was imaged."""
        image, last = self._image, self._result.final
        pair = ScanPair(later, earlier or self._earlier, self._spectra, self._motion_data)
        if pair.share > _MOST_SHARE:
            raise Unpaired("The scans differ too much for a fit about the earlier image.")
        matched = self._matched(pair, pair.data)
        noise, highest = self._chance(pair)
        signal = np.linalg.norm(matched / noise, axis=0).max()
        change = self._fitted(pair, matched, noise, signal)
        # A change looks a little like a motion, so only what it leaves over counts as one.
        own = image.times(change)
        sizes, strength = pair.nuisance_sizes(own)
        motion = None
        if strength > max(_SURE_MOTION, _LEAK * np.linalg.norm(pair.whitened(own))):
            motion = self._motion(sizes)
            noise, highest = self._chance(pair, np.tensordot(sizes, self._motions, 1))
            # What a motion leaves over is widespread, and a tumour is not.
            scores = np.linalg.norm(matched / noise, axis=0)[self._searched]
            noise *= max(np.quantile(scores, _UNCHANGED) / np.sqrt(-2 * np.log1p(-_UNCHANGED)), 1)

        voxels, volumes = last.scene.voxels, map(image.on_voxels, image.reported(change))
        permittivity, conductivity = (
            None if before is None else Change.of(before + ~self._chest * rise, before, voxels)
            for rise, before in zip(
                volumes, (last.permittivity(), last.conductivity()), strict=True
            )
        )
        assert permittivity is not None
        significance = image.on_voxels(np.linalg.norm(matched / noise, axis=0))
        findings = self._findings(permittivity.values, significance, highest)
        far = motion is not None and (motion.mm > _MOST_MM or motion.degrees > _MOST_DEGREES)
        warnings = [] if self._result.explained else [distrust("earlier", self._result.explained)]
        if motion is not None:
            advice = (
                "That is too far to allow for."
                if far
                else "That is allowed for, but it hides small changes."
            )
            warnings.append(f"The object has moved by about {motion}. {advice}")
        if pair.identical:
            warnings.append("The scans do not differ at all. Check that they are two scans.")
        warnings += [f"Earlier image: {warning}" for warning in self._result.warnings]
        explained = bool(self._result.explained) and not far
        return Difference(
            voxels, permittivity, conductivity, not far, explained, tuple(warnings), findings,
            significance, motion,
        )  # fmt: skip

    def _chance(self, pair: ScanPair, moved: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        """If nothing changed: the noise of `_matched`, and the highest squared score (draw,)."""
        image, rng = self._image, np.random.default_rng(0)
        squares = np.empty((_DRAWS, 2, *image.shape), np.float32)
        for square in squares:
            data = rng.standard_normal(len(pair.data))
            if moved is not None:
                wrong = image.random(rng, BLUR_MM).ravel() * _MOTION_ERROR * moved
                data += pair.whitened(image.of_nodes(wrong))
            square[...] = np.square(self._matched(pair, data))
        total = squares.sum(axis=0, dtype=float) + 1e-30
        # Each draw is scored by the noise of the others, as the data are.
        highest = [
            (_DRAWS - 1) * np.sum(s / (total - s).clip(1e-30), axis=0).max() for s in squares
        ]
        return np.sqrt(total / _DRAWS), np.array(highest)

    def _matched(self, pair: ScanPair, data: np.ndarray) -> np.ndarray:
        """(ε | σ, *shape): how much of whitened data looks like a small change at each place."""
        back = self._image.transposed(pair.whitened(data, True))
        return self._searched * self._image.blurred(back, _SPOT_MM)

    def _fitted(
        self, pair: ScanPair, matched: np.ndarray, noise: np.ndarray, signal: float
    ) -> np.ndarray:
        """A change is the likelier, the more it stands out, however weak the fields are there."""
        if pair.identical:
            return np.zeros_like(noise)
        image, scores = self._image, np.linalg.norm(matched / noise, axis=0)
        own = scores**_FOCUS / noise[0].clip(_DIMMEST * np.median(noise[0, self._searched]))
        scales = np.array([own, _DEPARTURE * own])
        scales *= _RANGE * signal / np.linalg.norm(scales * matched)
        prior = (
            lambda white: image.blurred(scales * white, _SPOT_MM),
            lambda change: scales * image.blurred(change, _SPOT_MM),
        )
        return image.fitted(pair.data, pair.whitened, prior, _STEPS)

    def _findings(
        self, change: np.ndarray, significance: np.ndarray, highest: np.ndarray
    ) -> tuple[Finding, ...]:
        voxels = self._image.scene.voxels
        smooth = blurred(change, voxels)
        size = np.abs(smooth) * ~self._chest
        peaks = np.argwhere(
            (size == ndimage.maximum_filter(size, 3)) & (size > _LISTED * size.max())
        )
        reach = 2 * np.ceil(_SPOT_MM / np.array(voxels.spacing_mm)).astype(int) + 1
        near = ndimage.maximum_filter(significance, reach)
        # The highest of many squared scores follows Gumbel's law.
        width = highest.std(ddof=1) * np.sqrt(6) / np.pi
        mode = highest.mean() - np.euler_gamma * width
        return tuple(
            Finding(
                tuple((voxels.affine[:3] @ [*peak, 1]).tolist()),
                float(smooth[*peak]),
                float(near[*peak]),
                float(-np.expm1(-np.exp((mode - float(near[*peak]) ** 2) / width))),
            )
            for peak in peaks[np.argsort(-size[*peaks.T])[:_MOST_LISTED]]
        )

    @cached_property
    def _motions(self) -> np.ndarray:
        """(kind, ε | σ, node): for 1 mm along each axis, 1° about each, and 1 mm of the chest."""
        image, simulation = self._image, self._image.simulation
        contrast, axes = image.model - simulation.background, len(image.shape)
        places = image.scene.nodes_mm(simulation.mesh)[:, :axes]
        weights = np.abs(contrast[0]) * simulation.mesh.mass + 1e-30
        arms = (places - weights @ places / weights.sum()).T
        shifts = -self._slopes(contrast)
        planes = [(0, 1)] if axes == 2 else [(1, 2), (2, 0), (0, 1)]
        turns = [np.radians(arms[a] * shifts[b] - arms[b] * shifts[a]) for a, b in planes]
        chest: np.ndarray = (
            -self._slopes(simulation.background) if self._chest.any() else shifts[:0]
        )
        return np.array([*shifts, *turns, *chest], np.float32)

    @cached_property
    def _motion_data(self) -> np.ndarray:
        return np.array([self._image.of_nodes(motion) for motion in self._motions])

    def _slopes(self, model: np.ndarray) -> np.ndarray:
        """(axis, ε | σ, node), per mm."""
        dense, steps = self._image.on_lattice(model), enumerate(self._image.steps_mm, 1)
        slopes = [ndimage.correlate1d(dense, _DERIVATIVE / step, axis) for axis, step in steps]
        return np.reshape(slopes, (-1, *model.shape))

    def _motion(self, sizes: np.ndarray) -> Motion:
        shift, turn = np.split(
            sizes[: 3 if self._image.scene.flat else 6], [len(self._image.shape)]
        )
        return Motion(float(np.linalg.norm(shift)), float(np.linalg.norm(turn)))
