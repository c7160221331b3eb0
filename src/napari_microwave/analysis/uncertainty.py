"""Error bars and the point-spread function. docs/uncertainty.md gives the method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_microwave.analysis.lattice import LinearisedImage
from napari_microwave.analysis.scores import BLUR_MM
from napari_microwave.errors import InputError
from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.simulation.residuals import Energies
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Scan

# The rule is empirical: docs/uncertainty.md says what it was set on. Pairs are for ε and σ.
_AROUND_MM, _OF_MEAN, _OF_USUAL = 8.0, np.array([[0.15], [1.0]]), 0.3
_FACTORS = np.array([[6.3], [5.0]])  # 2 sd then hold about 94 % of a breast
_LEAST_LEFT = 0.03  # few data can be fitted exactly, but no model is better than this
_OF_HIDDEN = np.array([[1.0], [0.6]])
_OF_LIQUID = 0.03  # of its ε: no bar of a scan is smaller, in ε or in σ / ω
_LEAST_LOSS = 0.05 * CONDUCTIVITY_SCALE  # the spread of a scaled σ, over that of ε
_UNSEEN, _OF_LEFT = 0.21, 1.8  # with plane waves: shares of the spread
# From fewer sides than this, plane waves put a share of the usual contrast in the wrong place.
_ENOUGH_SIDES, _MISPLACED = 3, 0.15
_OF_SPREAD, _OF_BLURRED, _OF_LAYER = 0.8, 3.0, 24.0  # the error of the detail that the blur removes
# The prior of the point-spread function.
_NEAR_MM, _CORRELATION_MM, _STEPS = 6.0, 4.0, 30
_OF_CONTRAST, _LEAST = 0.6, 0.15  # of the local contrast, and of the object's usual one
_DEPARTURE = 0.3 * CONDUCTIVITY_SCALE  # the spread of σ about tissue's, over that of ε


def error_bars(
    image: LinearisedImage, energies: Energies, measurements: Measurements
) -> np.ndarray:
    """(ε | σ, coarse node): the sd of the blurred image, relative to vacuum and in S/m.

    The `measurements` are as they were fitted to their empty scan.
    """
    simulation, scattered = image.simulation, max(energies.scattered, 1e-300)
    units = np.array([[image.scene.background], [image.scene.conductivity_unit]])
    values, drawn = image.in_units(image.model), image.in_units(simulation.background)
    mean, variance = _local(image, values, _AROUND_MM).reshape(2, 2, -1)
    in_liquid = np.isclose(image.on_lattice(simulation.background[0]), 1)
    usual = np.array([[_usual(contrast[in_liquid])] for contrast in values - drawn])
    # An image errs most where it has structure, but where the data are weak it has lost that.
    spread = np.sqrt(variance + (_OF_MEAN * mean) ** 2 + (_OF_USUAL * usual) ** 2) / units
    spread[1] = spread[1].clip(_LEAST_LOSS * spread[0])
    if (
        scan := measurements.scan
    ) is None:  # the solver of plane waves keeps no fields, so the sensitivity is not known
        left = np.clip((energies.residual - energies.noise) / scattered, 0, 1) ** 0.5
        sides = len({(view.source.axis, view.source.lit_side) for view in measurements.views})
        few = max(_ENOUGH_SIDES / sides, 1)
        found = np.hypot(_UNSEEN, _OF_LEFT * left) * few * spread
        found = np.hypot(found, _MISPLACED * (few - 1) * usual / units)
    else:
        left = np.hypot(min(energies.residual / scattered, 1) ** 0.5, _LEAST_LEFT)
        spot = np.prod(np.sqrt(2 * np.pi) * BLUR_MM / image.steps_mm)  # in lattice points
        signal, count = spot * image.sensitivity(), len(simulation.observed)
        crowding = image.on_lattice(simulation.free).sum() / spot / count
        found = _FACTORS * np.cbrt((spread * left) ** 2 / (count * signal)) * crowding**0.25
        # What is left beyond the noise does not average out, and may hide that share of a contrast.
        contrast = image.blurred(np.abs(values - drawn)[0].reshape(image.shape), _AROUND_MM)
        hidden = _OF_HIDDEN * energies.unexplained * contrast.ravel() / units[0]
        found = found.clip(hidden.clip(_OF_LIQUID) * [[1], [simulation.materials.reported]])
        if scan.other_size != 1:
            found = np.hypot(found, _other_reading(image, values, scan) / units)
    return (units * found)[simulation.materials.unknown_rows].astype(np.float32)


def voxel_sd(values: np.ndarray, blurred_sd: np.ndarray, spacing_mm: ArrayLike) -> np.ndarray:
    """The sd of each voxel of an image as it is, from the sd of the blurred image.

    The detail that the blur removes errs most near structure, and where the blur is unsure too.
    """
    mean, square = (_blurred(each, _AROUND_MM, spacing_mm) for each in (values, values**2))
    spread = np.sqrt((square - mean**2).clip(0))
    detail = np.hypot(_OF_SPREAD * np.sqrt(spread * spread.max()), _OF_BLURRED * blurred_sd)
    # With half of the image's peak, 2 sd span every value that it shows.
    return np.hypot(blurred_sd, detail.clip(max=values.max() / 2))


def mean_sd(
    values: np.ndarray, sds: tuple[np.ndarray, np.ndarray], spacing_mm: ArrayLike, mask: np.ndarray
) -> float:
    """The sd of an image's mean in a mask. `sds` are those of its voxels and of its blur.

    The errors of the blurred image may all have one sign. Those of the detail cancel deep within a
    region, so they count by the share of each voxel's blur that falls outside. And a layer as thin
    as skin is imaged too wide and too faint, by several times what it stands out.
    """
    margins = np.ceil(3 * BLUR_MM / np.asarray(spacing_mm)).astype(int)
    sides = zip(ndimage.find_objects(mask.view(np.uint8))[0], margins, strict=True)
    near = tuple(slice(max(side.start - margin, 0), side.stop + margin) for side, margin in sides)
    values, mask = values[near], mask[near]
    sharp, smooth = (sd[near][mask] for sd in sds)
    outside = (1 - _blurred(mask, BLUR_MM, spacing_mm)[mask]).clip(0)
    detail = np.mean(outside**1.5 * np.sqrt((sharp**2 - smooth**2).clip(0)))
    height, thin = (values - _blurred(values, BLUR_MM, spacing_mm))[mask].mean(), outside.mean()
    return float(np.linalg.norm([smooth.mean(), detail, _OF_LAYER * thin**4 * (1 - thin) * height]))


def _blurred(values: np.ndarray, sigma_mm: float, spacing_mm: ArrayLike) -> np.ndarray:
    sigmas = sigma_mm / np.asarray(spacing_mm, float) * np.greater(values.shape, 1)
    return ndimage.gaussian_filter(values, sigmas, output=np.float32, mode="nearest", truncate=3)


def _other_reading(image: LinearisedImage, values: np.ndarray, scan: Scan) -> np.ndarray:
    """How far the blurred `values` (ε | σ, coarse node) are off if the array has its other size.

    They are then scaled, and stretched about its middle. The two are added in squares.
    """
    size, axes = scan.other_size, len(image.shape)
    middle_mm = image.scene.from_world(scan.antennas.positions_mm).mean(axis=0)[:axes]
    middle = (middle_mm - image.points_mm.reshape(axes, -1)[:, 0]) / image.steps_mm
    shown = image.blurred(values.reshape(2, *image.shape), BLUR_MM, "nearest")
    scaling = {"matrix": np.eye(axes) / size, "offset": middle * (1 - 1 / size), "mode": "nearest"}
    other = np.array([ndimage.affine_transform(each, order=1, **scaling) for each in shown])
    return np.hypot(shown / size**2 - shown, other - shown).reshape(2, -1)


def _usual(contrast: np.ndarray) -> float:
    """Its size within the object, however much liquid lies round that."""
    return float(np.sqrt(np.sum(contrast**4) / max(np.sum(contrast**2), 1e-30)))


def _local(image: LinearisedImage, values: np.ndarray, sigma_mm: float) -> np.ndarray:
    """(mean | variance, *values.shape), under a Gaussian round each point."""
    mean, square = image.blurred(np.array([values, values**2]), sigma_mm, "nearest")
    return np.array([mean, (square - mean**2).clip(0)])


@dataclass(frozen=True, eq=False)
class PointSpread:
    values: np.ndarray  # on the image's voxels: the image of a small rise of ε, with a peak of 1
    widths_mm: tuple[float, ...]  # at half the peak, along each array axis; two in 2D
    peak_mm: tuple[float, ...]  # in the frame of the affine


class Posterior:
    """What the data leave open about an image, to first order."""

    def __init__(self, image: LinearisedImage) -> None:
        self._image = image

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
        values = image.on_voxels(image.reported(self._fitted(data))[0])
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

    def _fitted(self, data: np.ndarray) -> np.ndarray:
        def transposed(change: np.ndarray) -> np.ndarray:
            return self._image.blurred(self._scales * change, _CORRELATION_MM)

        return self._image.fitted(data, self._whitened, (self._likely, transposed), _STEPS)

    def _likely(self, white: np.ndarray) -> np.ndarray:
        return self._scales * self._image.blurred(white, _CORRELATION_MM)

    @cached_property
    def _scales(self) -> np.ndarray:
        """(ε | σ, *shape): how far the object may lie from the image, before the data are heard."""
        image = self._image
        contrast = (image.in_units(image.model) - image.in_units(image.simulation.background))[0]
        mean, variance = _local(image, contrast, _NEAR_MM)
        variance += _OF_CONTRAST**2 * (variance + mean**2) + (_LEAST * _usual(contrast)) ** 2
        lost = np.prod((2 * np.sqrt(np.pi) * _CORRELATION_MM / image.steps_mm).clip(1))  # by blur
        own = np.sqrt(lost) * (np.sqrt(variance) / image.scene.background).clip(1e-3)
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
