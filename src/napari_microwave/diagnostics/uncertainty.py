"""Error bars and the point-spread function. docs/uncertainty.md gives the method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_microwave.diagnostics.lattice import LinearisedImage
from napari_microwave.diagnostics.scores import BLUR_MM
from napari_microwave.errors import InputError
from napari_microwave.forward.residuals import Energies
from napari_microwave.model.materials import CONDUCTIVITY_SCALE

_NEAR_MM, _DEPTH_MM, _CORRELATION_MM, _POOLED_MM = 6.0, 8.0, 4.0, 10.0
_OF_CONTRAST, _LEAST = 0.6, 0.15  # of the local contrast, and of the object's usual one
_IN_LIQUID = 0.25  # the scale of the error of ε there, over that deep inside the object
_DEPARTURE = 0.3 * CONDUCTIVITY_SCALE  # the spread of σ about tissue's, over that of ε
_SAMPLES, _STEPS, _POINT_STEPS = 3, 20, 30
# These were set on simulations of our own, so that 2 sd hold about 93 % of a breast.
_OF_UNRESOLVED, _OF_RESIDUAL = 0.42, 1.8
_LEAST_LEFT = 0.03  # few data can be fitted exactly, but no model is better than this
_UNRESOLVED_BY_PULSES = 0.5  # about the mean for scans in 3D


@dataclass(frozen=True, eq=False)
class PointSpread:
    values: np.ndarray  # on the image's voxels: the image of a small rise of ε, with a peak of 1
    widths_mm: tuple[float, ...]  # at half the peak, along each array axis; two in 2D
    peak_mm: tuple[float, ...]  # in the frame of the affine


class Posterior:
    """What the data leave open about an image, to first order."""

    def __init__(self, image: LinearisedImage) -> None:
        self._image = image
        self._contrast = image.in_units(image.model) - image.in_units(image.simulation.background)

    def deviations(self, energies: Energies, sampled: bool) -> np.ndarray:
        """(ε | σ, coarse node): of the blurred image, relative to vacuum and in S/m.

        Unless `sampled`, the data are taken to resolve the same share everywhere.
        """
        share = self.unresolved() if sampled else _UNRESOLVED_BY_PULSES
        # The image has absorbed some of the model's error, in proportion to what it has left over.
        left = max(energies.residual - energies.noise, 0) / max(energies.scattered, 1e-300)
        relative = np.hypot(
            _OF_UNRESOLVED * share, _OF_RESIDUAL * np.clip(left**0.5, _LEAST_LEFT, 1)
        )
        found = (relative * np.array([self._permittivity_scale(), self.spread[1]])).reshape(2, -1)
        return found[self._image.simulation.materials.unknown_rows].astype(np.float32)

    def point_spread(self, point_mm: np.ndarray) -> PointSpread:
        """`point_mm` is in the frame of the affine."""
        image, scene = self._image, self._image.scene
        place = scene.from_world(point_mm)[: len(image.shape)]
        offsets = np.abs(image.points_mm.T - place) / image.steps_mm
        point = (1 - offsets).clip(0).prod(axis=-1).T
        if np.sum(point * image.on_lattice(image.simulation.free)) < 0.5:
            raise InputError(
                "Nothing was sought at this point, so it has no point-spread function. Choose one "
                "among the antennas or receivers, and clear of them."
            )
        data = self._whitened(image.times(np.array([point, 0 * point])))
        values = image.on_voxels(image.reported(self._fitted(data, _POINT_STEPS))[0])
        peak = tuple(map(int, np.unravel_index(values.argmax(), values.shape)))
        values /= values[peak]
        widths = (
            _half_width(np.moveaxis(values, axis, -1)[peak[:axis] + peak[axis + 1 :]], peak[axis])
            * step
            for axis, step in enumerate(scene.voxels.spacing_mm[: len(place)])
        )
        return PointSpread(
            values, tuple(widths), tuple((scene.voxels.affine[:3] @ [*peak, 1]).tolist())
        )

    @cached_property
    def spread(self) -> np.ndarray:
        """(ε | σ, *shape): how far the object may lie from the image, before the data are heard."""
        image, contrast = self._image, self._contrast
        mean, square = (image.blurred(v, _NEAR_MM, "nearest") for v in (contrast, contrast**2))
        variance = (square - mean**2).clip(0) + _OF_CONTRAST**2 * square
        return np.sqrt(variance.T + self._least**2).T

    @cached_property
    def _least(self) -> np.ndarray:
        """(ε | σ,): a contrast below this is like the liquid."""
        squares = np.square(self._contrast).reshape(2, -1)
        return _LEAST * np.sqrt(np.square(squares).sum(axis=1) / squares.sum(axis=1).clip(1e-30))

    def _permittivity_scale(self) -> np.ndarray:
        """(*shape): the inversion smooths log ε, so the error follows ε, and most deep inside."""
        image, contrast, least = self._image, self._contrast[0], max(self._least[0], 1e-30)
        within = image.blurred(np.minimum(np.abs(contrast) / least, 1), _DEPTH_MM, "nearest")
        local = image.blurred(contrast, _NEAR_MM, "nearest") + image.scene.background
        return within.clip(_IN_LIQUID) * np.hypot(local, least)

    def unresolved(self) -> np.ndarray:
        """(ε | σ, *shape): the share of a likely departure from the image that a fit misses."""
        image, rng = self._image, np.random.default_rng(0)
        sums = np.zeros((2, 2, *image.shape))
        for _ in range(_SAMPLES):
            drawn = self._likely(rng.standard_normal(sums.shape[1:]))
            data = self._whitened(image.times(drawn))
            missed = drawn - self._fitted(data + rng.standard_normal(len(data)), _STEPS)
            both = np.array([image.reported(missed), image.reported(drawn)])
            sums += np.square(image.blurred(both, BLUR_MM) / self.spread.clip(1e-9))
        # So few samples give a rough variance, but a smooth ratio.
        missed, drawn = image.blurred(sums, _POOLED_MM)
        return np.sqrt(missed / drawn.clip(1e-30))

    def _fitted(self, data: np.ndarray, steps: int) -> np.ndarray:
        def transposed(change: np.ndarray) -> np.ndarray:
            return self._image.blurred(self._scales * change, _CORRELATION_MM)

        return self._image.fitted(data, self._whitened, (self._likely, transposed), steps)

    def _likely(self, white: np.ndarray) -> np.ndarray:
        return self._scales * self._image.blurred(white, _CORRELATION_MM)

    @cached_property
    def _scales(self) -> np.ndarray:
        image = self._image
        lost = np.prod((2 * np.sqrt(np.pi) * _CORRELATION_MM / image.steps_mm).clip(1))  # by blur
        own = np.sqrt(lost) * (self.spread[0] / image.scene.background).clip(1e-3)
        return np.array([own, _DEPARTURE * own])

    def _whitened(self, data: np.ndarray, transposed: bool = False) -> np.ndarray:
        return data / self._errors

    @cached_property
    def _errors(self) -> np.ndarray:
        """Of the data: as stated, or as large as the residual if that is larger."""
        simulation = self._image.simulation
        predicted = simulation.engine.predict(simulation.stage, self._image.model)
        stated = simulation.std.clip(1e-6 * np.abs(simulation.observed).max() + 1e-30)
        left = np.sqrt(np.mean(np.square((predicted - simulation.observed) / stated)))
        return stated * max(left, 1)


def _half_width(line: np.ndarray, peak: int) -> float:
    """In samples, of a line whose peak is 1."""
    width = 0.0
    for side in (line[peak:], line[peak::-1]):
        falling = np.append(side, 0)
        below = int(np.argmax(falling < 0.5))
        width += below - (0.5 - falling[below]) / (falling[below - 1] - falling[below])
    return float(width)
