"""A scan between antennas as the adaptive loop sees it: its stages, its misfit and its Jacobian."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from math import sqrt
from operator import call
from typing import Any

import numpy as np
from scipy import sparse, spatial

from napari_microwave.errors import InputError, SettingError
from napari_microwave.forward.coarsening import CoarseGrid, box_means, widened
from napari_microwave.forward.engine import Linearised, Map, Snapshot
from napari_microwave.forward.execution.executor import Executor
from napari_microwave.forward.execution.memory import BYTES_AN_UNKNOWN, RUNTIME_BYTES, Footprint
from napari_microwave.forward.fefd import sources
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.sources.source import Source
from napari_microwave.forward.fefd.stage import solver_bytes
from napari_microwave.forward.fefd.sweep import Sweep, settling_time
from napari_microwave.forward.fits import Fit
from napari_microwave.forward.options import Recording, ScanOptions
from napari_microwave.forward.residuals import Residuals, scan_residuals
from napari_microwave.forward.scans.jacobian import Jacobian
from napari_microwave.forward.scans.misfit import LinearisedMisfit
from napari_microwave.forward.scans.probes import (
    Band,
    ProbeSolve,
    empty_field,
    flat_components,
    mixing,
    plane_probes,
)
from napari_microwave.forward.scans.synthetic import simulated_scan
from napari_microwave.model.materials import MaterialOptions, Materials
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.survey.calibrated_scan import (
    CalibratedScan,
    chosen_frequencies,
    usable_channels,
)
from napari_microwave.survey.coverage import Coverage
from napari_microwave.survey.fields import scaled_antennas, scaled_omega
from napari_microwave.survey.measurements import Measurements
from napari_microwave.survey.scan import Spectra
from napari_microwave.survey.sentences import FEWEST_PAIRS

_HELD_STEPS = 1.75  # round an antenna, where the liquid's values are kept
_COARSE_STEP, _COARSE_BELOW = 1.5, 1.3  # bands this far below the top are solved on such a grid
_FEWEST_FREQUENCIES = 2  # of a stage
_WIDENING = 1.45  # of the top frequency, from stage to stage


class ScanEngine:
    """½ × the mean over frequencies and channels of |weight × (model − data)|²."""

    noise_is_known = False  # the model's own error exceeds it

    def __init__(
        self,
        measurements: Measurements,
        materials: MaterialOptions,
        options: ScanOptions,
        executor: Executor,
    ) -> None:
        scan, scene = measurements.scan, measurements.scene
        assert scan is not None
        self._measurements, self.scene, self._options, self.executor = (
            measurements,
            scene,
            options,
            executor,
        )
        self.materials = Materials.of(scene, materials)
        self._scan = usable_channels(scan, scene, options.ports_off)
        self._rows = chosen_frequencies(
            scan, scene, self.materials.liquid, options.band_ghz, options.sampling_mm
        )
        self._omega = scaled_omega(scan.frequencies_ghz[self._rows], scene)
        self._positions_mm = scene.from_world(scan.antennas.positions_mm)
        points, directions = scaled_antennas(scan.antennas, scene)
        self._antennas: list[Source] = list(map(sources.ANTENNA, points, directions))
        self._coverage = Coverage.of(self._positions_mm, scene.flat, options.field_of_view)
        self._used = np.unique(self._scan.channels)
        self._components: tuple[int, ...] = (0, 1, 2)
        if scene.flat:
            self._components = flat_components([self._antennas[a] for a in self._used])
        if self._coverage.distant:
            width = float(np.ptp(scene.to_scaled(scene.region_mm)[:, :2], axis=0).max())
            middle = scene.to_scaled(np.append(self._coverage.middle, 0))
            top = self._omega[-1] * np.sqrt(self.materials.liquid.at(self._omega[-1])).real
            self._probes = plane_probes(middle, width / 2, top, self._components)
        else:
            width = float(spatial.distance.pdist(points).max())
            self._probes = [self._antennas[a] for a in self._used]
        self._width, self._axes = width, (self._components, scene.flat)
        self.shots: Sequence[Any] = [ProbeSolve(probe) for probe in self._probes]
        self.duration = options.duration or settling_time(width, self._omega, self.materials.liquid)
        self._solved: tuple[Discretisation, np.ndarray, list[Jacobian], np.ndarray] | None = None
        self._pool = ThreadPoolExecutor(executor.threads, thread_name_prefix="jacobian")

    @cached_property
    def calibrated(self) -> CalibratedScan:
        return CalibratedScan.of(self._scan, self._rows, self.scene, self.materials.liquid)

    def free(self, mesh: Mesh) -> np.ndarray:
        nodes = self.scene.nodes_mm(mesh)
        held = _HELD_STEPS * self._options.sampling_mm
        axes = slice(mesh.grid.dimensions)
        nearest = spatial.KDTree(self._positions_mm[:, axes]).query(
            nodes[:, axes], distance_upper_bound=held
        )
        free = self._coverage.holds(nodes) & (nearest[0] > held)
        if not free.any():
            raise InputError(
                "The antennas leave no room for an image between them on this mesh. Check that "
                "their places are in mm, or lower `sampling_mm`."
            )
        return free

    def first_stages(self) -> list[Band]:
        counts = [len(self._omega)]
        while self._options.continuation:
            top = self._omega[counts[0] - 1] / _WIDENING
            nearest = int(np.abs(self._omega - top).argmin()) + 1
            count = min(nearest, counts[0] - 1)
            if count < _FEWEST_FREQUENCIES:
                break
            counts.insert(0, count)
        options = self._options
        whole = self._band(
            Mesh(self.scene.grid(options.sampling_mm, absorbing_cells=options.absorbing_cells))
        )
        bands = [replace(whole, count=count) for count in counts]
        low = [
            band for band in bands if band.omega[band.count - 1] <= self._omega[-1] / _COARSE_BELOW
        ]
        if not low:
            return bands
        coarse = self._coarsened(whole, low[-1].count)
        parts = [replace(coarse, stage=replace(coarse.stage, count=band.count)) for band in low]
        return [replace(b, coarse=r) for b, r in zip(low, parts, strict=True)] + bands[len(low) :]

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: Band) -> Band:
        return self._band(mesh)

    def spread(self, stage: Band) -> float:
        return sqrt(1 / (stage.count * len(self.calibrated.channels)))

    def background(self, mesh: Mesh) -> np.ndarray:
        return self.materials.empty(mesh.size)

    def data(self, stage: Band) -> tuple[np.ndarray, np.ndarray]:
        return self.calibrated.scattered.ravel().view(float), self.calibrated.std.repeat(2)

    def predict(self, stage: Band, model: np.ndarray) -> np.ndarray:
        return self._solve(stage, model)[1].astype(complex).ravel().view(float)

    def jacobian(self, stage: Band, model: np.ndarray) -> tuple[Map, Map]:
        jacobians, slopes = (
            self._solve(stage, model)[0],
            self._slopes(model[:, stage.free], stage.omega),
        )

        def times(change: np.ndarray) -> np.ndarray:
            changes = slopes[0] * change[0, stage.free] + slopes[1] * change[1, stage.free]
            return (
                np.array(list(map(Jacobian.times, jacobians, changes)), np.complex128)
                .ravel()
                .view(float)
            )

        def transposed(values: np.ndarray) -> np.ndarray:
            rows = (values[::2] - 1j * values[1::2]).reshape(len(jacobians), -1)
            back, gradient = (
                list(map(Jacobian.transposed_times, jacobians, rows)),
                np.zeros(model.shape),
            )
            gradient[:, stage.free] = [(s * back).real.sum(axis=0) for s in slopes]
            return gradient

        return times, transposed

    def fit_seconds(self, stage: Band) -> float:
        solved = (stage.coarse.stage if stage.coarse else stage).discretisation
        return 4.5e-9 * len(self.shots) * solved.steps * solved.step_cost

    def synthetic_seconds(self, stages: Sequence[Band]) -> float:
        return 8 * self.fit_seconds([stage for stage in stages if not stage.mesh.depth][-1])

    def synthetic(
        self, medium: Medium, recording: Recording, progress: Callable[[float], None]
    ) -> Measurements:
        scan = self._measurements.scan
        assert scan is not None
        made = simulated_scan(
            medium, scan, self.materials, self._options, recording, self.executor, progress
        )
        return replace(self._measurements, scan=made)

    def snapshots(self, medium: Medium, count: int) -> Iterator[Snapshot]:
        raise SettingError("sources", "only a plane wave can be shown on its way.")

    def _contrast(self, model: np.ndarray, omega: np.ndarray) -> np.ndarray:
        materials = self.materials
        return (
            materials.spectrum(omega) @ materials.medium(model)
            - materials.liquid.at(omega)[:, None]
        )

    def _slopes(self, model: np.ndarray, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spectrum = self.materials.spectrum(omega)
        return spectrum @ self.materials.slopes(model), spectrum[:, 1:2]

    def _footprint(self, discretisation: Discretisation, omega: np.ndarray, free: int) -> Footprint:
        fields = 8 * len(omega) * len(self._probes) * len(self._components) * free
        samples = (
            12
            * free
            * (discretisation.steps // Sweep(discretisation, self.materials.liquid, omega).every)
        )
        unknowns = BYTES_AN_UNKNOWN * discretisation.mesh.size * self.materials.unknown_rows.stop
        solver = solver_bytes(discretisation, self.materials.lowest_permittivity, 0)
        return Footprint(
            RUNTIME_BYTES + unknowns + fields * (1.2 + self._coverage.distant),
            solver + 1.5 * samples,
        )

    def fit(self, stage: Band, model: np.ndarray) -> Fit:
        solved = (
            (stage.coarse.stage, stage.coarse.restricted(model)) if stage.coarse else (stage, model)
        )
        predicted = self._solve(*solved)[1][: stage.count]
        misfit, gradient = self.linearised(stage, model).function(model)
        data, rows = self.calibrated, slice(stage.count)
        floor = float(np.mean(np.square(data.weights[rows] * data.noise[rows, None]))) / 2
        frequencies, ports = self._scan.frequencies_ghz[self._rows], self._scan.antennas.ports
        spectra = Spectra(frequencies[rows], ports[data.channels], data.scattered[rows], predicted)
        return Fit(misfit, floor, gradient.astype(np.float32), spectra=spectra)

    def linearised(self, stage: Band, model: np.ndarray) -> Linearised:
        if stage.coarse is not None:
            return self._through_coarser(stage.coarse, model)
        jacobians, predicted = self._solve(stage, model)
        free, omega = stage.free, self._omega[: stage.count]
        fitted = self.calibrated.fitted
        weights = fitted * self.calibrated.weights / sqrt(stage.count * fitted.sum())
        residuals = predicted - self.calibrated.scattered[: len(predicted)]
        freeze = partial(LinearisedMisfit, self.calibrated)
        frozen = list(self._pool.map(freeze, range(stage.count), jacobians, weights, residuals))
        contrast = self._contrast(model[:, free].astype(float), omega)

        def function(trial: np.ndarray) -> tuple[float, np.ndarray]:
            values = trial[:, free].astype(float)
            changes = self._contrast(values, omega) - contrast
            misfits, slopes = zip(*self._pool.map(call, frozen, changes), strict=True)
            gradient = np.zeros(model.shape)
            gradient[:, free] = [(s * slopes).real.sum(axis=0) for s in self._slopes(values, omega)]
            return sum(misfits), gradient

        def curvature() -> np.ndarray:
            scales = np.square(weights).sum(axis=1)
            powers = [jacobians[row].sensitivity * scales[row] for row in range(stage.count)]
            diagonal = np.zeros(model.shape)
            slopes = self._slopes(model[:, free], omega)
            diagonal[:, free] = [(np.square(np.abs(s)) * powers).sum(axis=0) for s in slopes]
            return diagonal

        return Linearised(function, curvature)

    def residuals(self, stage: Band, model: np.ndarray) -> Residuals:
        predicted, fewest = self._solve(stage, model)[1], FEWEST_PAIRS[3 - self.scene.flat]
        return scan_residuals(self.calibrated, predicted, self._scan.antennas.ports, fewest)

    def _through_coarser(self, coarse: CoarseGrid[Band], model: np.ndarray) -> Linearised:
        inner = self.linearised(coarse.stage, coarse.restricted(model))

        def function(trial: np.ndarray) -> tuple[float, np.ndarray]:
            misfit, gradient = inner.function(coarse.restricted(trial))
            return misfit, coarse.lifted(gradient)

        # Neighbours have much the same derivative, so their sizes add, and not their squares.
        return Linearised(function, lambda: np.square(coarse.lifted(np.sqrt(inner.curvature()))))

    def _coarsened(self, whole: Band, count: int) -> CoarseGrid[Band]:
        """For the lowest `count` frequencies."""
        image, omega = whole.discretisation.mesh.grid, self._omega[:count]
        grid, shift = widened(image, _COARSE_STEP)
        mesh, means, axes = Mesh(grid), box_means(image, grid, shift), slice(grid.dimensions)
        antennas = spatial.KDTree([antenna.point[axes] for antenna in self._antennas])
        clear = antennas.query(_scaled_points(mesh, shift)[:, axes])[0] > max(grid.step)
        free = clear & (means[:, whole.free].sum(axis=1) > 0)
        duration = self._options.duration or settling_time(
            self._width, omega, self.materials.liquid
        )
        discretisation = Discretisation.stable(mesh, duration, self.materials.lowest_permittivity)
        band = Band(
            discretisation,
            self.materials,
            self._footprint(discretisation, omega, int(free.sum())),
            omega,
            count,
            np.flatnonzero(free),
            self._components,
            shift,
        )
        return CoarseGrid(band, sparse.csr_array(means * free[:, None]))

    @cached_property
    def _mixings(self) -> list[np.ndarray]:
        """For each frequency, where the antennas are distant."""
        if not self._coverage.distant:
            return []
        mesh, liquid = Mesh(self.scene.grid(self._options.sampling_mm)), self.materials.liquid
        points = _scaled_points(mesh, np.zeros(3))[self.free(mesh)]
        antennas = [self._antennas[a] for a in self._used]
        return [
            mixing(self._probes, antennas, points, w, complex(liquid.at(w)), self._axes)
            for w in self._omega
        ]

    def _band(self, mesh: Mesh) -> Band:
        discretisation = Discretisation.stable(
            mesh, self.duration, self.materials.lowest_permittivity * (1 + 1e-9)
        )
        free, count = np.flatnonzero(self.free(discretisation.mesh)), len(self._omega)
        return Band(
            discretisation,
            self.materials,
            self._footprint(discretisation, self._omega, len(free)),
            self._omega,
            count,
            free,
            self._components,
            np.zeros(3),
        )

    def _solve(self, stage: Band, model: np.ndarray) -> tuple[list[Jacobian], np.ndarray]:
        """For each frequency the Jacobian, and the scattered field (frequency, channel).

        A receiver hears the currents of the contrast, weighted by its own exact field in the empty
        scene. So the direct wave, which is often far stronger, brings no error of the mesh with it.
        """
        known = self._solved
        if known and known[0] is stage.discretisation and np.array_equal(known[1], model):
            return known[2:]
        known = self._solved = None  # frees the old fields first
        mesh, channels = (
            stage.discretisation.mesh,
            np.searchsorted(self._used, self.calibrated.channels),
        )
        points = _scaled_points(mesh, stage.shift)[stage.free]
        contrast = self._contrast(model[:, stage.free].astype(float), stage.omega)
        is_empty = np.array_equal(model, self.materials.empty(mesh.size))
        solved = (
            None
            if is_empty
            else self.executor.map(ProbeSolve.fields, self.shots, stage, lambda n: (model,))
        )
        if self._coverage.distant:
            transmitters, channels[:, 0] = np.unique(channels[:, 0], return_inverse=True)
        mixings = self._mixings  # made here, so that the threads below do not each make them

        def one(row: int) -> tuple[Jacobian, np.ndarray]:
            liquid = self._omega[row], complex(self.materials.liquid.at(self._omega[row]))
            fields = empty = np.array(
                [empty_field(p, points, *liquid, self._axes) for p in self._probes]
            )
            if solved is not None:
                fields = np.array([outcome[row] for outcome in solved])
                for outcome in solved:
                    outcome[row] = None  # so that no field is held twice
            jacobian = Jacobian(fields, fields, None, channels, mesh.mass[stage.free])
            if mixings:
                sent = mixings[row][transmitters].astype(np.complex64) @ fields
                jacobian = replace(jacobian, sent=sent, mixing=mixings[row])
            return jacobian, replace(jacobian, heard=empty).times(contrast[row])

        jacobians, scattered = zip(*self._pool.map(one, range(len(stage.omega))), strict=True)
        self._solved = stage.discretisation, model.copy(), list(jacobians), np.array(scattered)
        return self._solved[2:]


def _scaled_points(mesh: Mesh, shift: np.ndarray) -> np.ndarray:
    """(node, 3): in the scene. A flat scene ignores the third axis."""
    return np.pad(mesh.points, ((0, 0), (0, 3 - mesh.grid.dimensions))) - shift
