"""Small changes of an image, on the lattice of its unrefined mesh, and what they do to the data."""

from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from napari_microwave.errors import Cancelled
from napari_microwave.model.medium import to_voxels
from napari_microwave.model.mesh import Mesh
from napari_microwave.simulation.engine import Map
from napari_microwave.simulation.simulation import Simulation

_SMALL = 1e-2  # of a model's ε or σ, for a derivative in float32


class LinearisedImage:
    """A change is (ε | σ, *shape), scaled like a model. Its σ is what the change of ε does not
    bring along in tissue. Data are flat and real, like `Simulation.observed`."""

    def __init__(self, simulation: Simulation, model: np.ndarray) -> None:
        self.simulation, self.model, self.scene = simulation, model, simulation.scene
        self._coarse = Mesh(simulation.mesh.grid)
        self.shape = self._coarse.grid.inner_shape
        self.steps_mm = self.scene.steps_mm(self._coarse.grid)
        self._sought = not simulation.materials.conductivity_is_known
        self._tie = self._sought * simulation.materials.usual_conductivity(model[0])[1]

    def on_lattice(self, nodal: np.ndarray) -> np.ndarray:
        """(..., node) → (..., *shape)"""
        return nodal[..., : self._coarse.size].reshape(*nodal.shape[:-1], *self.shape)

    def on_voxels(self, values: np.ndarray) -> np.ndarray:
        return to_voxels(self.scene, values.ravel(), self._coarse)

    def random(self, rng: np.random.Generator, sigma_mm: float) -> np.ndarray:
        """(*shape): smooth noise of size 1."""
        values = self.blurred(rng.standard_normal(self.shape), sigma_mm)
        return values / values.std()

    @cached_property
    def points_mm(self) -> np.ndarray:
        """(axis, *shape), in the frame of the scene."""
        return np.array(np.meshgrid(*self.scene.lattice_mm(self._coarse.grid, 0), indexing="ij"))

    def blurred(self, values: np.ndarray, sigma_mm: float, mode: str = "constant") -> np.ndarray:
        """Of (..., *shape). With zeros outside, it is its own transpose."""
        sigmas = [0] * (values.ndim - len(self.shape)) + [*(sigma_mm / self.steps_mm)]
        return ndimage.gaussian_filter(values, sigmas, mode=mode, truncate=3)

    def in_units(self, model: np.ndarray) -> np.ndarray:
        """(ε | σ, *shape) of a model: relative to vacuum, and in S/m."""
        units = [[self.scene.background], [self.scene.conductivity_unit]]
        return self.on_lattice(self.simulation.materials.as_reported(model) * units)

    def reported(self, change: np.ndarray) -> np.ndarray:
        """A change in the units of `in_units`."""
        return np.einsum("ab...,a...->b...", self._slopes, change)

    def sensitivity(self) -> np.ndarray:
        """(ε | σ, lattice point): the rms change of a scan's weighted data for a unit there.

        A point that is not sought gets the mean.
        """
        values = np.sqrt(self.simulation.linearised(self.model).curvature()) @ self._to_nodes
        sought = self.simulation.free[: self._coarse.size]
        usual = values.sum(axis=1, keepdims=True) / max(sought.sum(), 1)
        return np.where(sought, values, usual).clip(1e-30)

    def times(self, change: np.ndarray) -> np.ndarray:
        first, second = (self._to_nodes @ row.ravel() for row in change)
        return self.of_nodes(np.array([first, self._tie * first + self._sought * second]))

    def of_nodes(self, change: np.ndarray) -> np.ndarray:
        """The data's change for one of the model (ε | σ, node)."""
        if self.simulation.engine.executor.cancelled():
            raise Cancelled
        return self._jacobian[0](change * self.simulation.free)

    def transposed(self, data: np.ndarray) -> np.ndarray:
        if self.simulation.engine.executor.cancelled():
            raise Cancelled
        first, second = self._jacobian[1](data) * self.simulation.free
        rows = first + self._tie * second, self._sought * second
        return np.array([(row @ self._to_nodes).reshape(self.shape) for row in rows])

    def fitted(
        self, data: np.ndarray, whiten: Callable[[np.ndarray, bool], np.ndarray],
        prior: tuple[Map, Map], steps: int,
    ) -> np.ndarray:  # fmt: skip
        """The likeliest change for whitened data, by so many steps of LSQR.

        `whiten(data, transposed)` makes the errors white and of size 1. `prior` makes a likely
        change from white noise, and comes with its transpose.
        """
        shape = (2, *self.shape)
        operator = LinearOperator(
            (len(data), int(np.prod(shape))),
            matvec=lambda x: whiten(self.times(prior[0](x.reshape(shape))), False),
            rmatvec=lambda y: prior[1](self.transposed(whiten(y, True))).ravel(),
            dtype=float,
        )
        found = lsqr(operator, data, damp=1, atol=1e-4, btol=1e-4, iter_lim=steps)[0]
        return prior[0](found.reshape(shape))

    @cached_property
    def _jacobian(self) -> tuple[Map, Map]:
        return self.simulation.engine.jacobian(self.simulation.stage, self.model)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(row of a change, ε | σ, *shape)"""
        ones, here = np.ones_like(self._tie), self.in_units(self.model)
        steps = np.array([[ones, self._tie], [0 * ones, self._sought * ones]])
        return np.array([self.in_units(self.model + _SMALL * s) - here for s in steps]) / _SMALL

    @cached_property
    def _to_nodes(self) -> sparse.csr_array:
        """(node, lattice point): multilinear interpolation."""
        grid, count = self._coarse.grid, self.simulation.mesh.size
        places = (self.simulation.mesh.points / grid.step - grid.inner_offset).round(6)
        first = places.astype(int).clip(0, np.subtract(self.shape, 2))
        matrix = sparse.csr_array((count, self._coarse.size))
        for corner in product((0, 1), repeat=len(self.shape)):
            weights = (1 - np.abs(places - first - corner)).prod(axis=1)
            columns = np.ravel_multi_index(tuple((first + corner).T), self.shape)
            matrix += sparse.csr_array((weights, (np.arange(count), columns)), matrix.shape)
        return matrix
