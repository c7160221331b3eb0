"""Objects of one material each, fitted by their surface and by one ε and σ for each.

A small object's size and contrast trade against each other. Total variation settles that trade for
a larger and fainter object, which lifts air in a liquid of ε = 10 to 2. The data can settle it,
once the edge is known to be sharp.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial, special

from napari_microwave.inversion.objective import Checkpoints, Fitter, Functional, likelihood
from napari_microwave.inversion.optimisers import Evaluation, Function, lbfgsb
from napari_microwave.model.maps import CONDUCTIVITY_SCALE
from napari_microwave.model.shapes import dot, norm, unit
from napari_microwave.simulation.simulation import Simulation

_PRESENT = 0.25  # of the largest contrast; the ripples round an object stay below it
_FAINT = 0.03  # of all contrast², below which a separate part is taken for a ripple too
# Of the ratio in `objects_in`. Up to 20 antennas in 3D, which give under so many data, show even
# one material with ripples round it.
_UNIFORM, _UNIFORM_IF_FEW, _FEW_DATA = 0.85, 0.6, 2700
# In steps of the first mesh, which resolves no finer shape: the blur that smooths a surface, the
# distance between its knots in 2D and 3D, and how far it may move.
_BLUR, _KNOTS, _FARTHEST = 0.6, {2: 1.0, 3: 1.5}, 3.0
_MOST_KNOTS = 400  # their basis is a dense matrix
_RAMP = 0.8  # the width of the edge, in local steps
_MOVE = 0.3  # steps of the whole surface, which change the data about as much as a unit of log ε
_OFFSETS = np.array([[1], [CONDUCTIVITY_SCALE]])  # of ε and σ under their logarithms
_OF_METAL = 0.1  # of the highest σ, to start from: the fields inside give no gradient above it
_EVALUATIONS = 60  # within a Gauss-Newton step; they cost no solve


class Objects(NamedTuple):
    """Objects of one material each, by points on their surfaces, in steps of the first mesh."""

    points: np.ndarray  # (point, axis)
    normals: np.ndarray  # (point, axis), inwards
    numbers: np.ndarray  # (point,): the number of the object that each bounds
    values: np.ndarray  # (ε | σ, object), scaled


def objects_in(simulation: Simulation, image: np.ndarray) -> Objects | None:
    """The objects that an image shows in the liquid, or None unless each is of one material.

    Let u be the contrast of the complex refractive index, over its usual value in each object. The
    ratio (∫u³)² / (∫u² ∫u⁴) is 1 only if u has one level beside zero.
    """
    mesh, materials, omega = simulation.mesh, simulation.materials, simulation.materials.omega
    metal = np.array([[materials.bounds[0]], [_OF_METAL * materials.highest_conductivity]])
    model = np.where(materials.is_like_metal(image), metal, image)  # an image stalls far below
    found, drawn = (np.sqrt(m[0] + 1j * m[1] / omega) for m in (model, simulation.background))
    # The lattice has half the step of the first mesh.
    contrast = mesh.on_lattice((found - drawn) * (simulation.background[0] == 1), 1)
    size = abs(contrast)
    # Parts that nearly touch, as fat and gland do, are one object.
    parts = ndimage.binary_dilation(size > _PRESENT * size.max(), iterations=2)
    labels = ndimage.label(parts)[0]
    energies = np.bincount(labels[parts], size[parts] ** 2)
    if not len(kept := np.flatnonzero(energies > _FAINT * energies.sum())):
        return None
    levels = np.array(
        [np.average(contrast[labels == n], weights=size[labels == n] ** 3) for n in kept]
    )
    nearest = ndimage.distance_transform_edt(~np.isin(labels, kept), None, False, True)
    objects = np.searchsorted(kept, labels[*nearest])
    filled = contrast / levels[objects]
    uniform = np.sum(filled.real**3) ** 2 / np.sum(abs(filled) ** 2) / np.sum(abs(filled) ** 4)
    are_few = not simulation.scene.flat and len(simulation.observed) < _FEW_DATA
    least = _UNIFORM_IF_FEW if are_few else _UNIFORM
    if uniform < least or not simulation.stage.residuals(image).whole.has_signal:
        return None

    # The surface is that of the smoothed image, at the height that keeps the volume.
    height = ndimage.gaussian_filter(filled.real, 2 * _BLUR)
    height -= np.quantile(height, np.mean(filled.real < 0.5))
    border = (height > 0) & ~ndimage.binary_erosion(height > 0)
    if not border.any():
        return None
    slopes = np.stack(np.gradient(height, 0.5), axis=-1)[border]
    # A point of the border lies at most one lattice step inside.
    normals, depths = unit(slopes), np.minimum(height[border] / (norm(slopes) + 1e-12), 0.5)
    points = np.argwhere(border) / 2 + mesh.grid.inner_offset - depths[:, None] * normals
    own = (np.sqrt(1 + 1j * materials.liquid_medium[1] / omega) + levels) ** 2
    return Objects(points, normals, objects[border], np.array([own.real, omega * own.imag]))


class UniformObjects(Functional):
    """The misfit as a function of a level set: each object's ε and σ, and its surface's move.

    A node at the depth d inside the surface holds the share H(d + m) of the object. H is a step of
    about one node's width, and the outward move m is smooth between knots on the surface.
    """

    def __init__(self, simulation: Simulation, surface: Objects, checkpoints: Checkpoints) -> None:
        super().__init__(simulation, checkpoints)
        mesh, in_liquid = simulation.mesh, simulation.background[0] == 1
        self._around = np.where(in_liquid, simulation.background, simulation.start_model)
        self._nodes = np.flatnonzero(simulation.free & in_liquid)
        places = mesh.points[self._nodes] / mesh.grid.step
        apart, self._feet = spatial.KDTree(surface.points).query(places)
        depths = dot(places - surface.points[self._feet], surface.normals[self._feet])
        self._depths = np.where(apart > 1, np.sign(depths) * apart, depths)
        self._widths = _RAMP * mesh.local_step[self._nodes] / max(mesh.grid.step)
        self._objects, self._count = surface.numbers[self._feet], surface.values.shape[1]
        self._surface, self._basis = surface, _basis(surface.points)
        knots = self._basis.shape[1]
        self._move = _MOVE * np.sqrt(knots)
        self._ends = simulation.materials.model_bounds

        def variables(values: np.ndarray, move: float) -> np.ndarray:
            held = np.broadcast_to(values, surface.values.shape).clip(*self._ends)
            return np.append(np.log(held + _OFFSETS), np.full(knots, move / self._move))

        self.x0 = variables(surface.values, 0)
        self.bounds = variables(self._ends[0], -_FARTHEST), variables(self._ends[1], _FARTHEST)

    def objects(self, x: np.ndarray) -> Objects:
        """The objects that the variables x describe."""
        values, moves = self._values_and_moves(x)
        points = self._surface.points - self._surface.normals * (self._basis @ moves)[:, None]
        return self._surface._replace(points=points, values=values)

    def _minimum(self, evaluate: Function, at: Evaluation, born: object) -> np.ndarray:
        found = lbfgsb(
            lambda x: ((point := evaluate(x)).value, point.gradient), at.x, self.bounds,
            maxfun=_EVALUATIONS, maxcor=_EVALUATIONS // 2, ftol=1e-6,
        )  # fmt: skip
        return found.astype(np.float32).clip(*self.bounds)

    def gradient_density(self, at: Evaluation) -> np.ndarray:
        return at.slope * self.simulation.free * at.fit.gradient[0] / self.simulation.mesh.mass

    def _values_and_moves(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objects' values (ε | σ, object), and the surface's outward moves (knot,)."""
        values = np.exp(x[: 2 * self._count]).reshape(2, -1) - _OFFSETS
        return values.clip(*self._ends), self._move * x[2 * self._count :]

    def _evaluated(self, x: np.ndarray, fitted: Fitter) -> Evaluation:
        values, moves = self._values_and_moves(x)
        ramp = (0.5 + (self._depths + (self._basis @ moves)[self._feet]) / self._widths).clip(0, 1)
        share, rise = ramp**2 * (3 - 2 * ramp), 6 * ramp * (1 - ramp) / self._widths
        model = self._around.copy()
        contrast = values[:, self._objects] - model[:, self._nodes]
        model[:, self._nodes] += share * contrast
        model, fit = fitted(model)
        value, slope = likelihood(fit.misfit)
        gradient = slope * fit.gradient[:, self._nodes]
        by_values = (values + _OFFSETS) * [
            np.bincount(self._objects, g * share, self._count) for g in gradient
        ]
        by_points = np.bincount(self._feet, rise * np.sum(gradient * contrast, 0), len(self._basis))
        # A knot may stray about a step: a rise by spread² makes the data e times less likely.
        pull = self.simulation.stage.misfit_sd**2 * (moves - moves.mean())
        by_moves = self._move * (by_points @ self._basis + 2 * pull)
        return Evaluation(
            x, value + pull @ moves, np.append(by_values, by_moves), model, fit, slope
        )


def _basis(points: np.ndarray) -> np.ndarray:
    """A basis (point, knot) of Gaussians that sum to 1, round knots by farthest-point sampling."""
    distances: list[np.ndarray] = []
    nearest, apart = np.full(len(points), np.inf), _KNOTS[points.shape[1]]
    while nearest.max() > apart and len(distances) < _MOST_KNOTS:
        distances.append(norm(points - points[nearest.argmax()]))
        nearest = np.minimum(nearest, distances[-1])
    return special.softmax(-0.5 * (np.transpose(distances) / max(nearest.max(), apart)) ** 2, 1)
