"""The solves of one plane wave: its traces, its misfit and their derivatives, and simulated data.

The functions that take a `Solver` are jobs for the executor. A model is (ε | σ, node), scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from napari_microwave.errors import InputError
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.simulation.residuals import (
    DRIFT,
    MESH_ERROR,
    Energies,
    Fit,
    Traces,
    trace_energies,
)
from napari_microwave.solvers.executor import Footprint
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load, Receivers, plane_wave_load
from napari_microwave.survey.plane_waves import (
    PlaneWave,
    Smoothing,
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
    footprint: Footprint

    @property
    def mesh(self) -> Mesh:
        """The mesh that the medium lies on."""
        return self.discretisation.mesh

    @cached_property
    def liquid(self) -> np.ndarray:
        """(ε∞ | σ | Δε,): the liquid, as the solver takes any node's medium."""
        return self.materials.medium(self.materials.empty(1))[:, 0]

    def liquid_at(self, omega: np.ndarray) -> np.ndarray:
        """(frequency,): the liquid's complex scaled ε."""
        return self.materials.spectrum(omega) @ self.liquid

    def solver(self, threads: int, cancelled: Callable[[], bool]) -> Solver:
        """A new solver, full of the liquid."""
        return Solver(self.discretisation, threads, cancelled, self.liquid, *self.materials.taus)

    def load(self, source: PlaneWave, scene: Scene) -> Load:
        """The right-hand side that sends in a plane wave."""
        return plane_wave_load(source, scene, self.discretisation, self.liquid_at)


@dataclass(frozen=True, eq=False)
class WaveStage(Solves):
    """One stage of an inversion: a mesh, and the band of the data that a smoothing leaves.

    Long waves may be solved on a coarser grid, while the image keeps its own mesh. `coarse` then
    holds that grid's stage, and the matrix (its node, node of the image) that averages the image.
    """

    smoothing: Smoothing
    stride: int  # steps between the wavefields kept for the gradient; 1 is exact
    calibrate: bool
    coarse: "tuple[WaveStage, sparse.csr_array] | None" = None
    stands_in: bool = False  # it is on such a grid, whose error in the empty scene is taken out


def noise_level(view: View) -> float:
    """The standard deviation of a view's noise: as stated, or else estimated.

    Fourth differences in time cancel the signal, and multiply the deviation of white noise by √70.
    The median size of a normal variable is 0.6745 of its deviation.
    """
    if view.noise is not None:
        return view.noise
    field = view.field if view.empty_field is None else view.field - view.empty_field
    return float(np.median(np.abs(np.diff(field, 4, axis=0))) / (0.6745 * np.sqrt(70)))


def _energy(traces: np.ndarray) -> float:
    return float(np.square(traces).sum(dtype=np.float64))


class ViewShot:
    """One view with its data. For an incident wave of peak 1, its misfit is

        ½ ∫∫ |S √z (E − Ẽ)|² ds dt,

    where Ẽ is the recording, z fades it out, and S smooths in time. Traces are (smoothed time,
    component, receiver). A shot keeps what it has prepared for the latest stage.
    """

    def __init__(self, view: View, scene: Scene) -> None:
        self._view, self._scene, self._noise = view, scene, noise_level(view)
        self._stage: WaveStage | None = None
        # Residuals that the verdict would solve for again: of the empty scene, and of a model.
        self._scattered: np.ndarray | None = None
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def data(self, stage: WaveStage, solver: Solver) -> tuple[np.ndarray, float]:
        """The calibrated traces, and their standard deviation with the model's own error."""
        self._prepare(stage, solver)
        variance = 2 * self._noise_floor / self._weight + self._model_error(stage)
        return self._target, float(np.sqrt(variance / self._target.size))

    def predict(
        self, stage: WaveStage, solver: Solver, model: np.ndarray, stride: int = 0
    ) -> np.ndarray:
        """The traces of a model. With a `stride`, the solver keeps its field for a gradient."""
        self._prepare(stage, solver)
        solver.set_medium(stage.materials.medium(model))
        return self._traces(solver, self._load, stride)

    def fit(self, stage: WaveStage, solver: Solver, model: np.ndarray, with_traces: bool) -> Fit:
        """The misfit and its gradient, from one forward and one adjoint solve."""
        residual = self.predict(stage, solver, model, stage.stride)
        residual -= self._target
        self._latest, traces = (model, residual), None
        gradient = self._adjoint(stage, solver, model, residual, self._weight).astype(np.float32)
        if with_traces:
            times_ns = stage.smoothing.times * self._scene.time_unit_ns
            traces = Traces(times_ns, self._smoothed.mT, (self._smoothed + residual).mT)
        return Fit(self._weight / 2 * _energy(residual), self._noise_floor, gradient, traces)

    def jacobian_times(
        self, stage: WaveStage, solver: Solver, model: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The Born field: that of the polarisation which a `change` takes in the model's field."""
        from scipy import signal  # slow to import, and no inversion comes here

        self._prepare(stage, solver)
        grid, dt, materials = stage.mesh.grid, stage.discretisation.time_step, stage.materials
        if stage.mesh.depth:
            raise InputError("For plane waves, only the first mesh has a Jacobian.")
        solver.set_medium(materials.medium(model))
        nodes = np.argwhere(np.ones(grid.inner_shape)) + grid.inner_start
        field = solver.forward(self._load, nodes)
        rows = materials.slopes(model) * change[0]
        rows[1] += change[1]
        rows = (rows * stage.mesh.mass).astype(np.float32)
        # What each step adds, by the solver's own rules: ε∞ follows E, and the rest its mean.
        filters = [([1, -1], [1.0, 0]), ([dt / 2, dt / 2], [1, 0])]  # without the 0, SciPy loops
        filters += [([dt, 0, -dt], [2 * tau + dt, dt - 2 * tau]) for tau in materials.taus]
        added = np.zeros_like(field)
        for row, (above, below) in zip(rows, filters, strict=True):
            for component in range(3) if row.any() else ():  # one at a time, to save memory
                added[:, component] += row * signal.lfilter(above, below, field[:, component], 0)
        return self._traces(solver, Load(self._load.axis, nodes, added, is_current=True))

    def transposed_times(
        self, stage: WaveStage, solver: Solver, model: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """The transpose of `jacobian_times`, for flat traces."""
        shape = self.predict(stage, solver, model, stride=1).shape
        return self._adjoint(stage, solver, model, values.reshape(shape).astype(np.float32), 1.0)

    def energies(self, stage: WaveStage, solver: Solver, model: np.ndarray) -> Energies:
        """The sums of squares by which the verdict judges a model."""
        self._prepare(stage, solver)

        def residual(values: np.ndarray) -> np.ndarray:
            if self._latest is not None and np.array_equal(self._latest[0], values):
                return self._latest[1]
            return self.predict(stage, solver, values) - self._target

        left, scattered = residual(model), self._scattered
        if scattered is None:
            scattered = residual(stage.materials.empty(stage.mesh.size))
        error, positions = self._model_error(stage), self._view.positions_mm
        sums = trace_energies(scattered, left, error, positions, self._data_smoother, self._noise)
        return sums.weighted(self._weight)

    def _model_error(self, stage: WaveStage) -> float:
        """The energy that no image is blamed for. All the data stand in for the incident wave."""
        calibrated = stage.calibrate and self._view.empty_field is not None
        share = DRIFT if calibrated or stage.mesh.grid.layers else MESH_ERROR
        return share**2 * _energy(self._smoothed)

    def _traces(self, solver: Solver, load: Load, stride: int = 0) -> np.ndarray:
        field = solver.forward(load, self._receivers.nodes, stride)
        return self._receivers.read(along_time(self._smoother, field))

    def _adjoint(
        self, stage: WaveStage, solver: Solver, model: np.ndarray, traces: np.ndarray, weight: float
    ) -> np.ndarray:
        """The transpose of the derivative of the last `predict`, applied to weighted traces."""
        derivative = along_time(weight * self._smoother.T, self._receivers.spread(traces))
        gradient = solver.gradient(Load(self._load.axis, self._receivers.nodes, derivative))
        return stage.materials.model_gradient(model, gradient)

    def _prepare(self, stage: WaveStage, solver: Solver) -> None:
        """Smooths and calibrates the data, once for each stage."""
        if stage is self._stage:
            return
        view, scene = self._view, self._scene
        self._stage = self._scattered = self._latest = None
        self._load = stage.load(view.source, scene)
        self._receivers = Receivers(view.positions_mm, scene, stage.mesh.grid, view.components)
        self._smoother = stage.smoothing.matrix(stage.discretisation.times)
        self._data_smoother = stage.smoothing.matrix(view.times_ns / scene.time_unit_ns)
        self._target = self._smoothed = along_time(self._data_smoother, view.field.mT)
        self._smoothed.flags.writeable = False  # every iterate of the stage shares it
        self._calibrate(stage, solver)
        area = np.prod(scene.size) / scene.size[view.source.axis] / len(view.positions_mm)
        self._weight = float(area * stage.smoothing.width / np.abs(view.source.field).max() ** 2)
        variance = self._noise**2 * float(np.square(self._data_smoother).sum())
        self._noise_floor = self._weight / 2 * variance * self._target[0].size
        self._stage = stage

    def _calibrate(self, stage: WaveStage, solver: Solver) -> None:
        """Makes the model agree with the data in the empty scene, where that is known.

        It is known from a recording, or as the exact wave. The model's traces then pass through
        the `matching_filter`, and what they still get wrong is taken out of the data.

        In open space the model's incident wave never leaves Ω_FEM, so the exact wave is needed
        anyway. Between reflecting walls it serves only a coarse grid, and only in a lossless
        liquid, which the absorbing faces let out whole.
        """
        view, is_open = self._view, bool(stage.mesh.grid.layers)
        empty = view.empty_field if stage.calibrate else None
        exactly = is_open or (stage.stands_in and stage.liquid.tolist() == [1, 0] and empty is None)
        if empty is None and not exactly:
            return
        solver.set_medium(stage.liquid[:, None].repeat(stage.mesh.size, axis=1))
        modelled = expected = measured = self._traces(solver, self._load)
        if exactly:
            times, positions = stage.discretisation.times, view.positions_mm
            exact = incident_traces(view.source, self._scene, stage.liquid_at, positions, times)
            measured = along_time(self._smoother, exact[:, view.components])
            expected = measured if is_open else modelled
        if empty is not None:
            measured = along_time(self._data_smoother, empty.mT)
        if empty is not None or not is_open:
            matching = matching_filter(expected[..., view.far], measured[..., view.far])
            self._smoother, modelled = matching @ self._smoother, along_time(matching, modelled)
        self._target = self._smoothed + modelled - measured
        self._scattered = modelled - self._target


def recorded(
    layout: tuple[PlaneWave, np.ndarray],
    work: Solves,
    solver: Solver,
    scene: Scene,
    medium: np.ndarray,
    settings: Settings,
    number: int,
) -> View:
    """View `number` of a simulated survey: the noisy traces of a source at receivers (receiver, 3).

    The noise is Gaussian, and scaled by the largest |E| on the transmitted face.
    """
    (source, wanted), is_open, times = layout, work.mesh.grid.layers, work.discretisation.times
    far_face, positions = scene.domain_mm[1 - source.lit_side, source.axis], wanted
    if far_face not in wanted[:, source.axis]:
        positions = np.vstack([np.where(np.arange(3) == source.axis, far_face, wanted), wanted])
    receivers, load = Receivers(positions, scene, work.mesh.grid), work.load(source, scene)

    def traces(values: np.ndarray) -> np.ndarray:
        solver.set_medium(values)
        return receivers.read(solver.forward(load, receivers.nodes)).mT

    field = empty = traces(medium)
    if settings.finer_simulation or is_open:
        empty = traces(work.liquid[:, None].repeat(work.mesh.size, axis=1))
    if is_open:  # the solver's incident wave never leaves Ω_FEM
        exact = incident_traces(source, scene, work.liquid_at, positions, times).mT
        field, empty = field - empty + exact, exact
    peak = np.linalg.norm(field[:, positions[:, source.axis] == far_face], axis=2).max()
    noise, field = float(settings.noise * peak), field[:, -len(wanted) :]
    rng = np.random.default_rng([settings.seed, number])
    field += noise * rng.standard_normal(field.shape, np.float32)
    kept = empty[:, -len(wanted) :] if settings.finer_simulation else None
    return View(source, wanted, times * scene.time_unit_ns, field, empty_field=kept, noise=noise)
