"""The data misfit of one view, and its gradient."""

from dataclasses import dataclass
from math import pi

import numpy as np

from napari_microwave.forward.fefd.coarsening import Rough
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.loads import Load, plane_wave_load
from napari_microwave.forward.fefd.receivers import Receivers
from napari_microwave.forward.fefd.solver import Solver
from napari_microwave.forward.fits import Fit, Traces
from napari_microwave.forward.residuals import DRIFT, MESH_ERROR, Tally, tally_traces
from napari_microwave.model.materials import Debye, Materials
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.survey.matching_filter import matching_filter
from napari_microwave.survey.measurements import View
from napari_microwave.survey.plane_waves import PlaneWave, incident_traces
from napari_microwave.survey.smoothing import Smoothing, along_time


@dataclass(frozen=True, eq=False)
class Stage:
    """One minimisation: a mesh, and a band of the data."""

    discretisation: Discretisation
    smoothing: Smoothing
    stride: int  # steps between the wavefields kept for the gradient; 1 is exact
    calibrate: bool
    materials: Materials
    tallied: bool = False  # each view then gives a `Tally` in place of its `Fit`
    rough: "Rough[Stage] | None" = None  # where a coarser grid serves
    stands_in: bool = False  # it is on such a grid, whose error in the empty scene is taken out

    @property
    def width(self) -> float:
        return self.smoothing.width

    @property
    def solved_on(self) -> Discretisation:
        return (self.rough.stage if self.rough else self).discretisation

    @property
    def identity(self) -> tuple[object, ...]:
        return self.smoothing, self.stride, self.calibrate

    @classmethod
    def of(
        cls,
        discretisation: Discretisation,
        width: float,
        sources: list[PlaneWave],
        scene: Scene,
        settings: Settings,
    ) -> "Stage":
        smoothing = Smoothing(float(width), discretisation.duration, settings.cutoff)
        stride = alias_free_stride(sources, scene, discretisation.time_step, smoothing)
        return cls(
            discretisation, smoothing, stride, settings.calibrate, Materials.of(scene, settings)
        )


def noise_level(view: View) -> float:
    """The stated noise, or an estimate from fourth differences in time, which cancel signal."""
    if view.noise is not None:
        return view.noise
    field = view.field if view.empty_field is None else view.field - view.empty_field
    normal_median, gain = 0.6745, np.sqrt(70)
    return float(np.median(np.abs(np.diff(field, 4, axis=0))) / (normal_median * gain))


def alias_free_stride(
    sources: list[PlaneWave], scene: Scene, time_step: float, smoothing: Smoothing
) -> int:
    """The gradient sums forward times adjoint field, so its sampling must exceed both bands."""
    band = 0.0
    for source in sources:
        times = np.linspace(source.times_ns[0], source.times_ns[-1], 512)
        power = np.abs(np.fft.rfft(np.interp(times, source.times_ns, source.field), 8192)) ** 2
        omega = 2 * pi * np.fft.rfftfreq(8192, (times[1] - times[0]) / scene.time_unit_ns)
        band = max(band, omega[np.searchsorted(np.cumsum(power), 0.998 * power.sum())])
    return max(1, int(2 * pi / (time_step * (band + 2 / smoothing.width))))


class ViewMisfit:
    """½ ∫∫ |S √z (E − Ẽ)|² ds dt for an incident wave of peak 1, where S smooths in time."""

    def __init__(self, view: View, scene: Scene) -> None:
        self._view, self._scene = view, scene
        self._noise = noise_level(view)
        self._stage: Stage | None = None
        # Residuals that the verdict would solve for again: of the empty scene, and of a model.
        self._echo: np.ndarray | None = None
        self._latest: tuple[np.ndarray, np.ndarray] | None = None

    def fit(
        self, stage: Stage, solver: Solver, model: np.ndarray, with_traces: bool
    ) -> Fit | Tally:
        """`model` is (ε | σ, node), scaled."""
        if stage.tallied:
            return self._tally(stage, solver, model)
        if stage is not self._stage:
            self._prepare(stage, solver)
        solver.set_medium(*stage.materials.medium(model))
        residual = self._predict(solver, stage.stride)
        residual -= self._target
        self._latest = model, residual
        derivative = along_time(self._weight * self._smoother.T, self._receivers.spread(residual))
        gradient = solver.gradient(Load(self._load.axis, self._receivers.nodes, derivative))
        gradient = stage.materials.model_gradient(model, gradient)
        traces = None
        if with_traces:
            times_ns = stage.smoothing.times * self._scene.time_unit_ns
            both = self._smoothed, self._smoothed + residual
            traces = Traces(times_ns, *(t.transpose(0, 2, 1) for t in both))
        misfit = self._weight / 2 * float(np.square(residual).sum(dtype=np.float64))
        return Fit(misfit, self._noise_floor, gradient.astype(np.float32), traces)

    def _tally(self, stage: Stage, solver: Solver, model: np.ndarray) -> Tally:
        former = self._stage
        if former is None or (former.identity, former.discretisation) != (
            stage.identity,
            stage.discretisation,
        ):
            self._prepare(stage, solver)

        def residual(values: np.ndarray) -> np.ndarray:
            if self._latest is not None and np.array_equal(self._latest[0], values):
                return self._latest[1]
            solver.set_medium(*stage.materials.medium(values))
            return self._predict(solver, stride=0) - self._target

        view, left, echo = self._view, residual(model), self._echo
        if echo is None:
            echo = residual(stage.materials.empty(model.shape[1]))
        # All that was measured stands in for the incident wave, which is most of it.
        calibrated = stage.calibrate and view.empty_field is not None
        error = DRIFT if calibrated or stage.discretisation.mesh.grid.layers else MESH_ERROR
        forgiven = error**2 * float(np.square(self._smoothed).sum(dtype=np.float64))
        smoother = stage.smoothing.matrix(view.times_ns / self._scene.time_unit_ns)
        tally = tally_traces(echo, left, forgiven, view.positions_mm, smoother, self._noise)
        return tally.weighted(self._weight)

    def _predict(self, solver: Solver, stride: int) -> np.ndarray:
        field = solver.forward(self._load, self._receivers.nodes, stride)
        return self._receivers.read(along_time(self._smoother, field))

    def _prepare(self, stage: Stage, solver: Solver) -> None:
        view, scene, discretisation = self._view, self._scene, stage.discretisation
        mesh, self._echo, self._latest = discretisation.mesh, None, None
        self._load = plane_wave_load(view.source, scene, discretisation, stage.materials.liquid)
        self._receivers = Receivers.at(view.positions_mm, scene, mesh.grid, view.components)
        self._smoother = stage.smoothing.matrix(discretisation.times)
        data_smoother = stage.smoothing.matrix(view.times_ns / scene.time_unit_ns)
        self._target = self._smoothed = along_time(data_smoother, view.field.transpose(0, 2, 1))
        self._smoothed.flags.writeable = False  # every iterate of the stage shares it
        empty = view.empty_field if stage.calibrate else None
        # In open space the model's incident wave never leaves Ω_FEM. Between mirrors the exact
        # wave is known only in a lossless liquid, which the absorbing faces let out whole.
        lossless = stage.materials.liquid == Debye()
        exactly = mesh.grid.layers or (stage.stands_in and lossless and empty is None)
        if empty is not None or exactly:
            solver.set_medium(*stage.materials.medium(stage.materials.empty(mesh.size)))
            modelled = expected = measured = self._predict(solver, stride=0)
            if exactly:
                liquid, times = stage.materials.liquid, discretisation.times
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
            self._echo = modelled - self._target
        area = np.prod(scene.size) / scene.size[view.source.axis] / len(view.positions_mm)
        self._weight = float(area * stage.smoothing.width / np.abs(view.source.field).max() ** 2)
        variance = self._noise**2 * float(np.square(data_smoother).sum())
        self._noise_floor = self._weight / 2 * variance * self._target[0].size
        self._stage = stage
