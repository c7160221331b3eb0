"""The shot of one view: its traces, its misfit, and their derivatives."""

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.maps import Debye
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.fits import Fit, Traces
from napari_microwave.simulation.residuals import DRIFT, MESH_ERROR, Energies, trace_energies
from napari_microwave.solvers.fefd.loads import Load, plane_wave_load
from napari_microwave.solvers.fefd.receivers import Receivers
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.stage import WaveStage
from napari_microwave.survey.matching_filter import matching_filter
from napari_microwave.survey.measurements import View
from napari_microwave.survey.plane_waves import incident_traces
from napari_microwave.survey.smoothing import along_time


def noise_level(view: View) -> float:
    """The stated noise, or an estimate from fourth differences in time, which cancel signal."""
    if view.noise is not None:
        return view.noise
    field = view.field if view.empty_field is None else view.field - view.empty_field
    normal_median, gain = 0.6745, np.sqrt(70)
    return float(np.median(np.abs(np.diff(field, 4, axis=0))) / (normal_median * gain))


class ViewShot:
    """Its misfit is ½ ∫∫ |S √z (E − Ẽ)|² ds dt for an incident wave of peak 1; S smooths in time.

    A model is (ε | σ, node), scaled. Traces are (smoothed time, component, receiver).
    """

    def __init__(self, view: View, scene: Scene) -> None:
        self._view, self._scene = view, scene
        self._noise = noise_level(view)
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
        self._prepare(stage, solver)
        solver.set_medium(*stage.materials.medium(model))
        return self._traces(solver, self._load, stride)

    def fit(self, stage: WaveStage, solver: Solver, model: np.ndarray, with_traces: bool) -> Fit:
        residual = self.predict(stage, solver, model, stage.stride)
        residual -= self._target
        self._latest = model, residual
        gradient = self._adjoint(stage, solver, model, residual, self._weight)
        traces = None
        if with_traces:
            times_ns = stage.smoothing.times * self._scene.time_unit_ns
            both = self._smoothed, self._smoothed + residual
            traces = Traces(times_ns, *(t.transpose(0, 2, 1) for t in both))
        misfit = self._weight / 2 * float(np.square(residual).sum(dtype=np.float64))
        return Fit(misfit, self._noise_floor, gradient.astype(np.float32), traces)

    def jacobian_times(
        self, stage: WaveStage, solver: Solver, model: np.ndarray, change: np.ndarray
    ) -> np.ndarray:
        """The Born field: that of the polarisation of the `change` in the model's field."""
        from scipy import signal  # slow to import, and no inversion comes here

        self._prepare(stage, solver)
        grid, dt, materials = stage.mesh.grid, stage.discretisation.time_step, stage.materials
        if stage.mesh.depth:
            raise InputError("For plane waves, only the first mesh has a Jacobian.")
        solver.set_medium(*materials.medium(model))
        nodes = np.argwhere(np.ones(grid.inner_shape, bool)) + grid.inner_start
        field = solver.forward(self._load, nodes)
        rows = materials.slopes(model) * change[0]
        rows[1] += change[1]
        rows = (rows * stage.mesh.mass).astype(np.float32)
        # What each step adds, by the solver's own rules: ε∞ follows E, and the rest its mean.
        filters = [([1, -1], [1.0, 0]), ([dt / 2, dt / 2], [1, 0])]  # without the 0, SciPy loops
        filters += [([dt, 0, -dt], [2 * tau + dt, dt - 2 * tau]) for tau in materials.taus]
        added = np.zeros_like(field)
        for row, (above, below) in zip(rows, filters, strict=True):
            for component in range(3) if row.any() else ():
                added[:, component] += row * signal.lfilter(above, below, field[:, component], 0)
        return self._traces(solver, Load(self._load.axis, nodes, added, is_current=True))

    def transposed_times(
        self, stage: WaveStage, solver: Solver, model: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        shape = self.predict(stage, solver, model, stride=1).shape
        return self._adjoint(stage, solver, model, values.reshape(shape).astype(np.float32), 1.0)

    def energies(self, stage: WaveStage, solver: Solver, model: np.ndarray) -> Energies:
        self._prepare(stage, solver)

        def residual(values: np.ndarray) -> np.ndarray:
            if self._latest is not None and np.array_equal(self._latest[0], values):
                return self._latest[1]
            return self.predict(stage, solver, values) - self._target

        view, left, scattered = self._view, residual(model), self._scattered
        if scattered is None:
            scattered = residual(stage.materials.empty(model.shape[1]))
        smoother = stage.smoothing.matrix(view.times_ns / self._scene.time_unit_ns)
        return trace_energies(
            scattered, left, self._model_error(stage), view.positions_mm, smoother, self._noise
        ).weighted(self._weight)

    def _model_error(self, stage: WaveStage) -> float:
        """Its energy. All that was measured stands in for the incident wave."""
        calibrated = stage.calibrate and self._view.empty_field is not None
        share = DRIFT if calibrated or stage.mesh.grid.layers else MESH_ERROR
        return share**2 * float(np.square(self._smoothed).sum(dtype=np.float64))

    def _traces(self, solver: Solver, load: Load, stride: int = 0) -> np.ndarray:
        field = solver.forward(load, self._receivers.nodes, stride)
        return self._receivers.read(along_time(self._smoother, field))

    def _adjoint(
        self, stage: WaveStage, solver: Solver, model: np.ndarray, traces: np.ndarray, weight: float
    ) -> np.ndarray:
        derivative = along_time(weight * self._smoother.T, self._receivers.spread(traces))
        gradient = solver.gradient(Load(self._load.axis, self._receivers.nodes, derivative))
        return stage.materials.model_gradient(model, gradient)

    def _prepare(self, stage: WaveStage, solver: Solver) -> None:
        if stage is self._stage:
            return
        view, scene, discretisation = self._view, self._scene, stage.discretisation
        mesh, self._stage, self._scattered, self._latest = stage.mesh, None, None, None
        self._load = plane_wave_load(view.source, scene, discretisation, stage.materials.debye)
        self._receivers = Receivers.at(view.positions_mm, scene, mesh.grid, view.components)
        self._smoother = stage.smoothing.matrix(discretisation.times)
        data_smoother = stage.smoothing.matrix(view.times_ns / scene.time_unit_ns)
        self._target = self._smoothed = along_time(data_smoother, view.field.transpose(0, 2, 1))
        self._smoothed.flags.writeable = False  # every iterate of the stage shares it
        empty = view.empty_field if stage.calibrate else None
        # In open space the model's incident wave never leaves Ω_FEM. With Neumann boundaries the
        # exact wave is known only in a lossless liquid, which the absorbing faces let out whole.
        lossless = stage.materials.debye == Debye()
        exactly = mesh.grid.layers or (stage.stands_in and lossless and empty is None)
        if empty is not None or exactly:
            solver.set_medium(*stage.materials.medium(stage.materials.empty(mesh.size)))
            modelled = expected = measured = self._traces(solver, self._load)
            if exactly:
                liquid, times = stage.materials.debye, discretisation.times
                exact = incident_traces(view.source, scene, liquid, view.positions_mm, times)
                measured = along_time(self._smoother, exact[:, view.components])
                expected = measured if mesh.grid.layers else modelled
            if empty is not None:
                measured = along_time(data_smoother, empty.transpose(0, 2, 1))
            if empty is not None or not mesh.grid.layers:
                matching = matching_filter(expected[..., view.far], measured[..., view.far])
                self._smoother, modelled = matching @ self._smoother, along_time(matching, modelled)
            # What the model still gets wrong about the empty scene is taken out of the data.
            self._target = self._smoothed + modelled - measured
            self._scattered = modelled - self._target
        area = np.prod(scene.size) / scene.size[view.source.axis] / len(view.positions_mm)
        self._weight = float(area * stage.smoothing.width / np.abs(view.source.field).max() ** 2)
        variance = self._noise**2 * float(np.square(data_smoother).sum())
        self._noise_floor = self._weight / 2 * variance * self._target[0].size
        self._stage = stage
