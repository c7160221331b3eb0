"""How sure an image is: its error bars and its point-spread function.

Both rest on one linearisation about the finished image. docs/uncertainty.md gives the method. The
rule of the bars is empirical, and is not the covariance of a posterior. Its constants were chosen
on simulations and then adjusted on the outside scans; `benchmarks/error_bars.py` measures them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, lsqr

from napari_microwave.analysis.scores import BLUR_MM
from napari_microwave.errors import Cancelled
from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.model.medium import to_voxels
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.shapes import box_round
from napari_microwave.schema import require
from napari_microwave.simulation.residuals import Energies
from napari_microwave.simulation.simulation import Simulation
from napari_microwave.survey.scan import Measurements

# The spread of an image. Pairs are for ε and σ.
_AROUND_MM = 8.0  # an image errs where it has structure within this distance,
_OF_MEAN = np.array([[0.15], [1.0]])  # by a share of its local value,
_OF_USUAL = 0.3  # and by a share of the object's contrast, for structure that it has lost
_LEAST_LOSS = 0.05 * CONDUCTIVITY_SCALE  # the least spread of a scaled σ, over that of ε
# The bars of a scan.
_FACTORS = np.array([[6.3], [5.0]])  # 2 sd then hold about 94 % of a breast
_LEAST_LEFT = 0.03  # few data can be fitted exactly, but no model is better than this
_OF_HIDDEN = np.array([[1.0], [0.6]])  # of the unexplained share, which does not average out
_OF_LIQUID = 0.03  # of its ε: the least bar, in ε or in σ / ω, which covers weak contrasts
# The bars of plane waves: shares of the spread, the second times the residual beyond the noise.
_UNSEEN, _OF_LEFT = 0.21, 1.8
# From fewer sides than this, plane waves put a share of the usual contrast in the wrong place.
_ENOUGH_SIDES, _MISPLACED = 3, 0.15
# The error of the detail that the blur removes. With them, the bars of skin's mean hold too.
_OF_SPREAD, _OF_BLURRED, _OF_LAYER = 0.8, 3.0, 24.0
# The prior of the point-spread function, which has more freedom where the image has contrast.
_NEAR_MM, _CORRELATION_MM, _STEPS = 6.0, 4.0, 30
_OF_CONTRAST, _LEAST = 0.6, 0.15  # of the local contrast, and of the object's usual one
_DEPARTURE = 0.3 * CONDUCTIVITY_SCALE  # the spread of σ about tissue's, over that of ε
_SMALL = 1e-2  # of a model's ε or σ, for a derivative in float32

Pair = tuple[Callable[..., Any], Callable[..., Any]]  # a linear map and its transpose


def smoothed(
    values: np.ndarray, sigma_mm: float, steps_mm: ArrayLike, mode: str = "nearest"
) -> np.ndarray:
    """A Gaussian blur along the last axes, whose steps are given.

    With the mode "constant", which has zeros outside, it is its own transpose.
    """
    sigmas = np.divide(sigma_mm, steps_mm)
    axes = range(-len(sigmas), 0)
    return ndimage.gaussian_filter(values, sigmas, mode=mode, truncate=3, axes=axes)


def _local(values: np.ndarray, sigma_mm: float, steps_mm: ArrayLike) -> np.ndarray:
    """(mean | variance, *values.shape), under a Gaussian round each point."""
    mean, square = smoothed(np.array([values, values**2]), sigma_mm, steps_mm)
    return np.array([mean, (square - mean**2).clip(0)])


def _usual(contrast: np.ndarray) -> float:
    """The size of a contrast within the object, however much liquid lies round that."""
    return np.sqrt(np.sum(contrast**4) / max(np.sum(contrast**2), 1e-30))


class LinearisedImage:
    """An image on the lattice of its unrefined mesh, and what small changes of it do to the data.

    A *change* is (ε | σ, *shape), scaled like a model. Its σ is what the change of ε does not bring
    along in tissue. Data are flat and real, like `Simulation.observed`. Changes need a simulation
    on the unrefined mesh. `values` is the image `in_units`, and `contrast` is that less the
    background.
    """

    def __init__(self, simulation: Simulation, model: np.ndarray) -> None:
        self.simulation, self.model, self.scene = simulation, model, simulation.scene
        self._mesh, materials = Mesh(simulation.mesh.grid), simulation.materials
        self.shape = self._mesh.grid.inner_shape
        self.steps_mm = self.scene.steps_mm(self._mesh.grid)
        self.units = np.array([[self.scene.background], [self.scene.conductivity_unit]])
        sought, ones = not materials.conductivity_is_known, np.ones(model.shape[1])
        tie = sought * materials.usual_conductivity(model[0])[1]
        self._to_model = np.array([[ones, tie], [0 * ones, sought * ones]])  # (change, model, node)
        self.values = self.in_units(model)
        self.contrast = self.values - self.in_units(simulation.background)

    def on_lattice(self, nodal: np.ndarray) -> np.ndarray:
        """From (..., node) to (..., *shape)."""
        return nodal[..., : self._mesh.size].reshape(*nodal.shape[:-1], *self.shape)

    def on_voxels(self, values: np.ndarray) -> np.ndarray:
        """From the lattice to the voxels of the scene."""
        return to_voxels(self.scene, values.ravel(), self._mesh)

    def in_units(self, model: np.ndarray) -> np.ndarray:
        """(ε | σ, *shape) of a model: relative to vacuum, and in S/m."""
        return self.on_lattice(self.simulation.materials.as_reported(model) * self.units)

    def reported(self, change: np.ndarray) -> np.ndarray:
        """A change in those units."""
        nudged = [self.in_units(self.model + _SMALL * step) for step in self._to_model]
        return np.sum((nudged - self.values) / _SMALL * change[:, None], axis=0)

    def blurred(self, values: np.ndarray, sigma_mm: float) -> np.ndarray:
        """A blur of (..., *shape) that is its own transpose."""
        return smoothed(values, sigma_mm, self.steps_mm, "constant")

    def times(self, change: np.ndarray) -> np.ndarray:
        """The change of the data."""
        return self.of_nodes(np.sum(self._to_model * change.reshape(2, 1, -1), axis=0))

    def of_nodes(self, change: np.ndarray) -> np.ndarray:
        """The change of the data for one of the model, (ε | σ, node)."""
        return self.linearised.times(change * self.simulation.free)

    def transposed(self, data: np.ndarray) -> np.ndarray:
        """The transpose of `times`. Every long loop calls it, so it is where they are cancelled."""
        if self.simulation.engine.executor.cancelled():
            raise Cancelled
        gradient = self.linearised.transposed_times(data) * self.simulation.free
        return self.on_lattice(np.sum(self._to_model * gradient, axis=1))

    def fitted(self, data: np.ndarray, whiten: Pair, prior: tuple, steps: int) -> np.ndarray:
        """The likeliest change L x, where x minimises |W J L x − data|² + |x|², by steps of LSQR.

        `whiten` is W, which makes the errors white and of size 1; `data` are whitened. L makes a
        likely change from white noise: it scales, blurs and scales again, by the three entries of
        `prior`: a scale, a standard deviation in mm, and a scale.
        """
        inner, sigma_mm, outer = prior

        def likely(white: np.ndarray) -> np.ndarray:
            return outer * self.blurred(inner * white.reshape(2, *self.shape), sigma_mm)

        operator = LinearOperator(
            (len(data), 2 * self._mesh.size),
            lambda x: whiten[0](self.times(likely(x))),
            lambda y: inner * self.blurred(outer * self.transposed(whiten[1](y)), sigma_mm),
            dtype=float,
        )
        return likely(lsqr(operator, data, damp=1, atol=1e-4, btol=1e-4, iter_lim=steps)[0])

    @cached_property
    def linearised(self) -> Any:
        """The `Linearisation` of the data at this model."""
        return self.simulation.stage.linearised(self.model)


def error_bars(
    image: LinearisedImage, energies: Energies, measurements: Measurements
) -> np.ndarray:
    """(ε | σ, unrefined node): the sd of the blurred image, relative to vacuum and in S/m.

    The `measurements` are self-calibrated. In the terms of docs/uncertainty.md, a scan's bar is

        sd = k × ∛(spread² × left² ÷ (data × signal)) × (spots ÷ data)^¼.
    """
    simulation, units, steps_mm = image.simulation, image.units, image.steps_mm
    scattered = max(energies.scattered, 1e-300)
    in_liquid = np.isclose(image.on_lattice(simulation.background[0]), 1)
    usual = np.array([[_usual(each[in_liquid])] for each in image.contrast])
    mean, variance = _local(image.values, _AROUND_MM, steps_mm).reshape(2, 2, -1)
    spread = np.sqrt(variance + (_OF_MEAN * mean) ** 2 + (_OF_USUAL * usual) ** 2) / units
    spread[1] = spread[1].clip(_LEAST_LOSS * spread[0])
    if (scan := measurements.scan) is None:  # their solver keeps no fields to give the signal
        left = np.clip((energies.residual - energies.noise) / scattered, 0, 1) ** 0.5
        sides = {(view.source.axis, view.source.lit_side) for view in measurements.views}
        few = max(_ENOUGH_SIDES / len(sides), 1)
        found = np.hypot(_UNSEEN, _OF_LEFT * left) * few * spread
        found = np.hypot(units * found, _MISPLACED * (few - 1) * usual)
    else:
        left = np.hypot(min(energies.residual / scattered, 1) ** 0.5, _LEAST_LEFT)
        spot = np.prod(np.sqrt(2 * np.pi) * BLUR_MM / steps_mm)  # in lattice points
        signal, count = spot * _sensitivity(image), len(simulation.observed)
        crowding = image.on_lattice(simulation.free).sum() / spot / count
        found = _FACTORS * np.cbrt((spread * left) ** 2 / (count * signal)) * crowding**0.25
        near = image.blurred(abs(image.contrast[0]), _AROUND_MM).ravel() / units[0]
        least = (_OF_HIDDEN * energies.unexplained * near).clip(_OF_LIQUID)
        found = units * found.clip(least * [[1], [simulation.materials.reported]])
        if (size := scan.other_size) != 1:
            # If the array has its other size, the image is scaled, and stretched about its middle.
            middle_mm = image.scene.from_world(scan.antennas.positions_mm).mean(axis=0)
            middle = (middle_mm - image.scene.nodes_mm(simulation.mesh)[0])[: len(steps_mm)]
            stretch = np.eye(len(middle)) / size, middle / steps_mm * (1 - 1 / size)
            shown = smoothed(image.values, BLUR_MM, steps_mm)
            other = [ndimage.affine_transform(v, *stretch, order=1, mode="nearest") for v in shown]
            found = np.hypot(found, np.hypot(shown / size**2 - shown, other - shown).reshape(2, -1))
    return found[simulation.materials.unknown_rows].astype(np.float32)


def _sensitivity(image: LinearisedImage) -> np.ndarray:
    """(ε | σ, lattice point): the rms change of a scan's weighted data for a unit change there.

    It is the root of the Gauss-Newton Hessian's diagonal. Each node of a refined mesh hands its
    value to the corners of its cell, with multilinear weights. A point not sought gets the mean.
    """
    from scipy.interpolate import NdBSpline  # slow to import

    simulation, grid = image.simulation, image.simulation.mesh.grid
    places = (simulation.mesh.points / grid.step - grid.inner_offset).round(6)
    knots = tuple(np.arange(-1.0, count + 1) for count in image.shape)
    values = np.sqrt(image.linearised.curvature()) @ NdBSpline.design_matrix(places, knots, 1)
    sought = image.on_lattice(simulation.free).ravel()
    usual = values.sum(axis=1, keepdims=True) / max(sought.sum(), 1)
    return np.where(sought, values, usual).clip(1e-30)


def voxel_sd(values: np.ndarray, blurred_sd: np.ndarray, spacing_mm: ArrayLike) -> np.ndarray:
    """The sd of each voxel of an image as it is, from the sd of the blurred image.

    The detail that the blur removes errs most near structure, and where the blur is unsure too.
    """
    spread = np.sqrt(_local(values, _AROUND_MM, spacing_mm)[1])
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
    margins = np.ceil(np.divide(3 * BLUR_MM, spacing_mm)).astype(int)  # the blur reaches no further
    lower, upper = box_round(np.argwhere(mask))
    near = tuple(map(slice, (lower - margins).clip(0), upper + margins + 1))
    values, mask = values[near], mask[near]
    sharp, smooth = (sd[near][mask] for sd in sds)
    inside, around = smoothed(np.array([mask, values]), BLUR_MM, spacing_mm)[:, mask]
    outside = (1 - inside).clip(0)
    detail = np.mean(outside**1.5 * np.sqrt((sharp**2 - smooth**2).clip(0)))
    height, thin = np.mean(values[mask] - around), outside.mean()
    return math.hypot(smooth.mean(), detail, _OF_LAYER * thin**4 * (1 - thin) * height)


@dataclass(frozen=True, eq=False)
class PointSpread:
    """How an image would show a small rise of ε at one point."""

    values: np.ndarray = field(repr=False)  # on the image's voxels, with a peak of 1
    widths_mm: tuple[float, ...]  # at half the peak, along each array axis; two in 2D
    peak_mm: tuple[float, ...]  # in the frame of the affine


def point_spread_at(image: LinearisedImage, point_mm: np.ndarray) -> PointSpread:
    """The fit to the data of a small rise of ε at a point, which is in the frame of the affine."""
    from scipy.signal import peak_widths  # slow to import

    simulation, scene, steps_mm = image.simulation, image.scene, image.steps_mm
    offsets_mm = (scene.nodes_mm(simulation.mesh) - scene.from_world(point_mm))[:, : len(steps_mm)]
    point = (1 - abs(offsets_mm) / steps_mm).clip(0).prod(axis=1)
    require(
        point @ simulation.free >= 0.5,
        "Nothing was sought at this point, so it has no point-spread function. Choose one among "
        "the antennas or receivers, and clear of them.",
    )
    # The data's errors are as stated, or as large as the residual if that is larger.
    errors = simulation.std.clip(1e-6 * abs(simulation.observed).max() + 1e-30)
    residual = image.linearised.predicted() - simulation.observed
    errors *= max(np.mean(np.square(residual / errors)), 1) ** 0.5
    # How far the object may lie from the image, before the data are heard.
    contrast = image.contrast[0]
    mean, variance = _local(contrast, _NEAR_MM, steps_mm)
    variance += _OF_CONTRAST**2 * (variance + mean**2) + (_LEAST * _usual(contrast)) ** 2
    lost = np.prod((2 * np.sqrt(np.pi) * _CORRELATION_MM / steps_mm).clip(1))  # by the blur
    own = np.sqrt(lost) * (np.sqrt(variance) / scene.background).clip(1e-3)
    prior = 1, _CORRELATION_MM, np.array([own, _DEPARTURE * own])
    whiten = partial(np.multiply, 1 / errors)
    data = whiten(image.times(np.array([point, 0 * point])))
    change = image.fitted(data, (whiten, whiten), prior, _STEPS)

    values, widths = image.on_voxels(image.reported(change)[0]), []
    peak: Any = np.unravel_index(values.argmax(), values.shape)
    for axis, step in enumerate(scene.voxels.spacing_mm[: len(steps_mm)]):
        line = np.pad(values[*peak[:axis], :, *peak[axis + 1 :]].clip(0), 1)
        widths.append(float(step * peak_widths(line, [peak[axis] + 1])[0][0]))
    peak_mm = tuple(scene.voxels.to_world(peak).tolist())
    return PointSpread(values / values.max(), tuple(widths), peak_mm)
