"""The solves of one plane wave: its traces, its misfit and their derivatives, and simulated data.

The functions that take a `Solver` are jobs for the executor. A model is (ε | σ, node), scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.simulation.residuals import (
    DRIFT,
    MESH_ERROR,
    Energies,
    Fit,
    Traces,
    inner,
    trace_energies,
)
from napari_microwave.solvers.executor import Footprint
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load, Receivers, plane_wave_load
from napari_microwave.survey.plane_waves import (
    PlaneWave,
    along_time,
    incident_traces,
    matching_filter,
)
from napari_microwave.survey.scan import View


@dataclass(frozen=True, eq=False)
class Solves:
    """What the solves of all views on one mesh share. It is the executor's `Work`."""

    discretisation: Discretisation
    materials: MaterialMap
    scene: Scene
    settings: Settings
    # The rest is for a stage of an inversion.
    footprint: Footprint = Footprint()
    smoothing: Any = None  # a `Smoothing`
    stride: int = 0  # steps between the wavefields kept for the gradient; 1 is exact
    stands_in: bool = False  # the grid is coarser than the image's

    def solver(self, threads: int, cancelled: Callable[[], bool]) -> Solver:
        """A new solver, full of the liquid."""
        liquid, tau = self.materials.liquid_medium, self.materials.liquid_tau
        return Solver(self.discretisation, threads, cancelled, liquid, tau)

    def load(self, source: PlaneWave) -> Load:
        """The right-hand side that sends in a plane wave."""
        return plane_wave_load(source, self.scene, self.discretisation, self.materials.liquid_at)

    def incident(self, source: PlaneWave, positions_mm: np.ndarray) -> np.ndarray:
        """(step, component, receiver): the exact wave in the empty scene."""
        liquid, times = self.materials.liquid_at, self.discretisation.times
        return incident_traces(source, self.scene, liquid, positions_mm, times)


def noise_level(view: View) -> float:
    """The standard deviation of a view's noise: as stated, or else estimated.

    Fourth differences in time cancel the signal, and multiply the deviation of white noise by √70.
    The median size of a normal variable is 0.6745 of its deviation.
    """
    if view.noise is not None:
        return view.noise
    field = view.field if view.empty_field is None else view.field - view.empty_field
    return float(np.median(np.abs(np.diff(field, 4, axis=0))) / (0.6745 * sqrt(70)))


class ViewShot:
    """One view with its data. For an incident wave of peak 1, its misfit is

        ½ ∫∫ |S √z (E − Ẽ)|² ds dt,

    where Ẽ is the recording, z fades it out, and S smooths in time. Traces are (smoothed time,
    component, receiver). A shot keeps what it has prepared for the latest stage.
    """

    def __init__(self, view: View) -> None:
        self._view, self._noise = view, noise_level(view)
        self._work: Solves | None = None

    def _prepare(self, work: Solves, solver: Solver) -> None:
        """Smooths and calibrates the data, once for each stage."""
        if work is self._work:
            return
        view, scene, smoothing = self._view, work.scene, work.smoothing
        self._work = None
        # Residuals that the verdict would solve for again: of the empty scene, and of a model.
        self._scattered: np.ndarray | None = None
        self._latest: tuple = None, None
        self._load = work.load(view.source)
        self._receivers = Receivers(view.positions_mm, scene, solver.grid, view.components)
        self._smoother = smoothing.matrix(work.discretisation.times)
        self._data_smoother = smoothing.matrix(view.times_ns / scene.time_unit_ns)
        self._target = self._smoothed = along_time(self._data_smoother, view.field.mT)
        self._smoothed.flags.writeable = False  # every iterate of the stage shares it
        self._calibrate(work, solver)
        area = np.prod(scene.size) / scene.size[view.source.axis] / len(view.positions_mm)
        self._weight = float(area * smoothing.width / np.abs(view.source.field).max() ** 2)
        variance = self._noise**2 * float(np.square(self._data_smoother).sum())
        self._noise_floor = self._weight / 2 * variance * self._target[0].size
        self._work = work

    def _calibrate(self, work: Solves, solver: Solver) -> None:
        """Makes the model agree with the data in the empty scene, where that is known.

        It is known from a recording, or as the exact wave. The model's traces then pass through
        the `matching_filter`, and what they still get wrong is taken out of the data.

        In open space the model's incident wave never leaves Ω_FEM, so the exact wave is needed
        anyway. Between reflecting walls it serves only a stand-in grid, and only in a lossless
        liquid, which the absorbing faces let out whole.
        """
        view, is_open = self._view, solver.grid.layers
        empty: Any = view.empty_field
        is_recorded = work.settings.calibrate and empty is not None
        is_exact = is_open or (work.stands_in and not (is_recorded or solver.liquid.relaxing))
        # The energy that no image is blamed for. All the data stand in for the incident wave.
        share = DRIFT if is_recorded or is_open else MESH_ERROR
        self._model_error = share**2 * inner(self._smoothed, self._smoothed)
        if not (is_recorded or is_exact):
            return
        solver.set_medium(np.vstack(work.materials.liquid_medium))
        modelled = self._traces(solver, self._load)
        if is_exact:
            incident = work.incident(view.source, view.positions_mm)
            measured = exact = along_time(self._smoother, incident[:, view.components])
        if is_recorded:
            measured = along_time(self._data_smoother, empty.mT)
        if is_recorded or not is_open:
            expected = exact if is_open else modelled
            matching = matching_filter(expected[..., view.far], measured[..., view.far])
            self._smoother, modelled = matching @ self._smoother, along_time(matching, modelled)
        self._target = self._smoothed + modelled - measured
        self._scattered = modelled - self._target

    def data(self, work: Solves, solver: Solver) -> tuple[np.ndarray, float]:
        """The calibrated traces, and their standard deviation with the model's own error."""
        self._prepare(work, solver)
        variance = 2 * self._noise_floor / self._weight + self._model_error
        return self._target, sqrt(variance / self._target.size)

    def predict(
        self, work: Solves, solver: Solver, model: np.ndarray, stride: int = 0
    ) -> np.ndarray:
        """The traces of a model. With a `stride`, the solver keeps its field for a gradient."""
        self._prepare(work, solver)
        solver.set_medium(work.materials.medium(model))
        return self._traces(solver, self._load, stride)

    def fit(self, work: Solves, solver: Solver, model: np.ndarray, with_traces: bool) -> Fit:
        """The misfit and its gradient, from one forward and one adjoint solve."""
        residual = self.predict(work, solver, model, work.stride)
        residual -= self._target
        self._latest, traces = (model, residual), None
        gradient = self._adjoint(work, solver, model, residual, self._weight)
        if with_traces:
            times_ns = work.smoothing.times * work.scene.time_unit_ns
            traces = Traces(times_ns, self._smoothed.mT, (self._smoothed + residual).mT)
        misfit = self._weight / 2 * inner(residual, residual)
        return Fit(misfit, self._noise_floor, gradient.astype(np.float32), traces)

    def jacobian_times(
        self, work: Solves, solver: Solver, model: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The Born field: that of the polarisation which a `change` takes in the model's field."""
        from scipy import signal  # slow to import, and no inversion comes here

        self._prepare(work, solver)
        mesh, dt, materials = solver.mesh, work.discretisation.time_step, work.materials
        if mesh.depth:
            raise InputError("For plane waves, only the first mesh has a Jacobian.")
        solver.set_medium(materials.medium(model))
        nodes = mesh.added_by(0)[1] + mesh.grid.inner_start
        field = solver.forward(self._load, nodes)
        rows = materials.slopes(model) * change[0]
        rows[1] += change[1]
        rows = (rows * mesh.mass).astype(np.float32)
        # What each step adds, by the solver's own rules: ε∞ follows E, and the rest its mean.
        filters = [([1, -1], [1.0, 0]), ([dt / 2, dt / 2], [1, 0])]  # without the 0, SciPy loops
        filters += [([dt, 0, -dt], [2 * tau + dt, dt - 2 * tau]) for tau in materials.taus]
        added = np.zeros_like(field)
        for row, coefficients in zip(rows, filters, strict=True):
            for component in range(3) if row.any() else ():  # one at a time, to save memory
                added[:, component] += row * signal.lfilter(*coefficients, field[:, component], 0)
        return self._traces(solver, Load(self._load.axis, nodes, added, is_current=True))

    def transposed_times(
        self, work: Solves, solver: Solver, model: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """The transpose of `jacobian_times`, for flat traces."""
        shape = self.predict(work, solver, model, stride=1).shape
        return self._adjoint(work, solver, model, values.reshape(shape).astype(np.float32), 1.0)

    def energies(self, work: Solves, solver: Solver, model: np.ndarray) -> Energies:
        """The sums of squares by which the verdict judges a model."""
        self._prepare(work, solver)
        (fitted, left), scattered = self._latest, self._scattered
        if not np.array_equal(fitted, model):
            left = self.predict(work, solver, model) - self._target
        if scattered is None:
            scattered = self.predict(work, solver, work.materials.empty(1)) - self._target
        scale = sqrt(self._weight)
        return trace_energies(
            scale * scattered,
            scale * left,
            self._weight * self._model_error,
            self._view.positions_mm,
            self._data_smoother,
            scale * self._noise,
        )

    def _traces(self, solver: Solver, load: Load, stride: int = 0) -> np.ndarray:
        field = solver.forward(load, self._receivers.nodes, stride)
        return self._receivers.read(along_time(self._smoother, field))

    def _adjoint(
        self, work: Solves, solver: Solver, model: np.ndarray, traces: np.ndarray, weight: float
    ) -> np.ndarray:
        """The transpose of the derivative of the last `predict`, applied to weighted traces."""
        derivative = along_time(weight * self._smoother.T, self._receivers.spread(traces))
        gradient = solver.gradient(Load(self._load.axis, self._receivers.nodes, derivative))
        return work.materials.model_gradient(model, gradient)


def recorded(
    layout: tuple[PlaneWave, np.ndarray],
    work: Solves,
    solver: Solver,
    medium: np.ndarray,
    number: int,
) -> View:
    """View `number` of a simulated survey: the noisy traces of a source at receivers (receiver, 3).

    The noise is Gaussian, and scaled by the largest |E| on the transmitted face.
    """
    (source, wanted), scene, settings = layout, work.scene, work.settings
    far_face, positions = scene.domain_mm[1 - source.lit_side, source.axis], wanted
    if far_face not in wanted[:, source.axis]:
        positions = np.vstack([np.where(np.arange(3) == source.axis, far_face, wanted), wanted])
    receivers, load = Receivers(positions, scene, solver.grid), work.load(source)
    solver.set_medium(medium)
    field = receivers.read(solver.forward(load, receivers.nodes)).mT
    if settings.finer_simulation or solver.grid.layers:
        solver.set_medium(np.vstack(work.materials.liquid_medium))
        empty = receivers.read(solver.forward(load, receivers.nodes)).mT
    if solver.grid.layers:  # in open space, the solver's incident wave never leaves Ω_FEM
        exact = work.incident(source, positions).mT
        field, empty = field - empty + exact, exact
    peak = np.linalg.norm(field[:, positions[:, source.axis] == far_face], axis=2).max()
    noise, field = float(settings.noise * peak), field[:, -len(wanted) :]
    rng = np.random.default_rng([settings.seed, number])
    field += noise * rng.standard_normal(field.shape, np.float32)
    kept = empty[:, -len(wanted) :] if settings.finer_simulation else None
    times_ns = work.discretisation.times * scene.time_unit_ns
    return View(source, wanted, times_ns, field, empty_field=kept, noise=noise)
