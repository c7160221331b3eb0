"""The engine for scans between antennas: a Yee grid under the image's mesh."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import starmap
from math import sqrt
from typing import Any

import numpy as np

from napari_microwave.calibration.calibrated_scan import (
    CalibratedScan,
    chosen_frequencies,
    usable_channels,
)
from napari_microwave.model.maps import MaterialMap, MaterialOptions
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Mesh
from napari_microwave.simulation.bands import Band, Grids
from napari_microwave.simulation.engine import Linearised, Map, Snapshot
from napari_microwave.simulation.fits import Fit
from napari_microwave.simulation.residuals import Residuals, scan_residuals
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd import synthetic
from napari_microwave.solvers.fdtd.antennas import Setup, exact_couplings, in_channels, setups_of
from napari_microwave.solvers.fdtd.jacobian import Jacobian, MeshToGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver
from napari_microwave.solvers.options import Recording, ScanOptions
from napari_microwave.survey.arrays import scaled_omega
from napari_microwave.survey.coverage import FEWEST_PAIRS, Coverage
from napari_microwave.survey.imaged_nodes import drawn_values, free_nodes
from napari_microwave.survey.scan import Measurements, Scan, Spectra

_COARSE_STEP, _COARSE_BELOW = 1.5, 1.3  # bands this far below the top are solved on such a grid
_REFINED_STEP = 0.7  # of the grid, for each refinement after the first
_FLAT_REFINED_STEP = 0.6  # for the first one, in 2D
_FEWEST_FREQUENCIES = 2  # of a stage
_HOP = 1.45  # of the top frequency, from stage to stage
_SHOWN_FREQUENCIES = 41  # of the empty scanner
_SECONDS_A_CELL_UPDATE = 1.2e-9  # see docs/performance.md
_SECONDS_A_PRODUCT = 3e-9  # for each pair of antennas and edge, in all inner steps of one step


class Linearisation:
    """The Jacobians of all set-ups as one. Data are (frequency, channel of the scan)."""

    def __init__(self, parts: list[Jacobian]) -> None:
        self._parts, self.spectrum = parts, parts[-1].spectrum
        self._order = np.argsort(np.concatenate([part.own for part in parts]))
        self.predicted = self._joined([part.predicted for part in parts])

    def times(self, change: np.ndarray, count: int) -> np.ndarray:
        return self._joined([part.times(change, count) for part in self._parts])

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        return self._summed([part.transposed_times for part in self._parts], data)

    def born(self, medium: np.ndarray, count: int) -> tuple[np.ndarray, Map]:
        data, transposed = zip(*(part.born(medium, count) for part in self._parts), strict=True)
        return self._joined(data), partial(self._summed, transposed)

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        return self._summed([part.sensitivity for part in self._parts], weights)

    def _joined(self, data: Sequence[np.ndarray]) -> np.ndarray:
        return np.hstack(data).take(self._order, axis=1)

    def _summed(self, maps: Sequence[Map], data: np.ndarray) -> Any:
        return sum(each(data[:, part.own]) for each, part in zip(maps, self._parts, strict=True))


class ScanEngine:
    """Its misfit is ½ × the mean over frequencies and channels of |weight × (model − data)|²."""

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
        self._whole, self.scene, self._options, self.executor = scan, scene, options, executor
        self.materials = MaterialMap.of(scene, materials, most_poles=2)
        self._scan = usable_channels(scan, scene, options.ports_off)
        self._coverage = Coverage.of_scene(scene, scan.antennas, options.field_of_view)
        imaged = partial(free_nodes, scene, coverage=self._coverage, antennas=scan.antennas)
        self._free = lru_cache(2)(imaged)
        self._empty: dict[float, list[np.ndarray]] = {}
        self._calibrations: dict[float, CalibratedScan] = {}
        self._mappings: tuple[Grids, list[MeshToGrid]] | None = None
        self._latest: tuple[Grids, np.ndarray, Linearisation] | None = None

    @property
    def shots(self) -> Sequence[Any]:
        return range(max(len(setup.antennas.feeds_mm) for setup in self._setups))

    def background(self, mesh: Mesh) -> np.ndarray:
        model = self.materials.empty(mesh.size)
        nodes, *values = drawn_values(self.scene, mesh, self.materials.reported)
        model[:, nodes] = self.materials.model_of(*values)
        model[0] = model[0].clip(*self.materials.bounds)
        return model

    def free(self, mesh: Mesh) -> np.ndarray:
        return self._free(mesh)

    def first_stages(self) -> list[Band]:
        omega, step_mm = self._omega, self._options.sampling_mm
        counts = [len(omega)]
        while self._options.continuation:
            nearest = int(np.abs(omega - omega[counts[0] - 1] / _HOP).argmin()) + 1
            if (count := min(nearest, counts[0] - 1)) < _FEWEST_FREQUENCIES:
                break
            counts.insert(0, count)
        mesh = Mesh(self.scene.grid(step_mm))
        low = [count for count in counts if omega[count - 1] <= omega[-1] / _COARSE_BELOW]
        grids = [self._grids(mesh, _COARSE_STEP * step_mm, low[-1])] * len(low) if low else []
        grids += [self._grids(mesh, step_mm, len(omega))] * (len(counts) - len(low))
        self.executor.workers_for(grids[-1].footprint, 1)  # refuses now what would not fit
        return [Band(g, n, float(omega[n - 1])) for g, n in zip(grids, counts, strict=True)]

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        # Neighbours lie in series along some edges, so a new node takes less than their mean.
        power = 1.0 if self._setups[0].antennas.axes == (2,) else -0.5
        usual = self.materials.usual_conductivity
        permittivity = mesh.transfer(model[0] ** power, finer) ** (1 / power)
        departure = mesh.transfer(model[1] - usual(model[0])[0], finer)
        return np.array([permittivity, (usual(permittivity)[0] + departure).clip(0)])

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: Band) -> Band:
        """In 3D the halves of the edges carry a first refinement, and the grid stays."""
        first = _FLAT_REFINED_STEP if self.scene.flat and not self._coverage.distant else 1.0
        step_mm = self._options.sampling_mm * first * _REFINED_STEP ** max(mesh.depth - 1, 0)
        return replace(former, grids=self._grids(mesh, step_mm, former.count, former.grids))

    def spread(self, stage: Band) -> float:
        return sqrt(1 / (stage.count * len(self._calibrated(stage.grids).channels)))

    def data(self, stage: Band) -> tuple[np.ndarray, np.ndarray]:
        data, rows = self._calibrated(stage.grids), slice(stage.count)
        return data.scattered[rows].ravel().view(float), data.std[rows].repeat(2)

    def predict(self, stage: Band, model: np.ndarray) -> np.ndarray:
        return self._solved(stage.grids, model).predicted[: stage.count].flatten().view(float)

    def jacobian(self, stage: Band, model: np.ndarray) -> tuple[Map, Map]:
        solved, free = self._solved(stage.grids, model), stage.grids.free
        slopes = self.materials.slopes(model[:, free])

        def times(change: np.ndarray) -> np.ndarray:
            rows = slopes * change[0, free]
            rows[1] += change[1, free]
            return solved.times(rows, stage.count).ravel().view(float)

        def transposed(values: np.ndarray) -> np.ndarray:
            data = (values[::2] + 1j * values[1::2]).reshape(stage.count, -1)
            return self._by_model(model, free, solved.transposed_times(data))

        return times, transposed

    def fit(self, stage: Band, model: np.ndarray) -> Fit:
        misfit, gradient = self.linearised(stage, model).function(model)
        data, rows = self._calibrated(stage.grids), slice(stage.count)
        floor = float(np.mean(np.square(data.weights[rows] * data.noise[rows]))) / 2
        frequencies, ports = self._scan.frequencies_ghz[self._rows], self._scan.antennas.ports
        predicted = self._solved(stage.grids, model).predicted[rows]
        spectra = Spectra(frequencies[rows], ports[data.channels], data.scattered[rows], predicted)
        return Fit(misfit, floor, gradient.astype(np.float32), spectra=spectra)

    def linearised(self, stage: Band, model: np.ndarray) -> Linearised:
        solved, data = self._solved(stage.grids, model), self._calibrated(stage.grids)
        free, rows, materials = stage.grids.free, slice(stage.count), self.materials
        weights = data.fitted * data.weights[rows] / sqrt(stage.count * data.fitted.sum())

        def function(trial: np.ndarray) -> tuple[float, np.ndarray]:
            medium = materials.medium(trial[:, free].astype(float))
            predicted, transposed = solved.born(medium, stage.count)
            whitened = data.whitened(weights * (predicted - data.scattered[rows]))
            back = transposed(weights * data.whitened(whitened))
            return float(np.vdot(whitened, whitened).real) / 2, self._by_model(trial, free, back)

        def curvature() -> np.ndarray:
            sensitivity, diagonal = solved.sensitivity(weights), np.zeros(model.shape)
            spectrum = solved.spectrum[rows]
            slopes = spectrum @ materials.slopes(model[:, free]), spectrum[:, 1:2]
            diagonal[:, free] = [(np.square(np.abs(s)) * sensitivity).sum(axis=0) for s in slopes]
            return diagonal / len(stage.grids.axes)

        return Linearised(function, curvature)

    def residuals(self, stage: Band, model: np.ndarray) -> Residuals:
        data, predicted = self._calibrated(stage.grids), self._solved(stage.grids, model).predicted
        fewest = FEWEST_PAIRS[3 - self.scene.flat]
        index = np.sqrt(self.materials.debye.at(np.array(stage.top))).real
        phase = float(stage.top * index * stage.grids.step_mm / self.scene.unit_mm[0])
        return scan_residuals(data, predicted, self._scan.antennas.ports, fewest, phase)

    def empty_scan(self) -> Scan:
        """The scan at the frequencies of the first mesh, with the model's `values` of `empty`."""
        grids, rows, scan = self.first_stages()[-1].grids, self._shown_rows, self._whole
        assert scan.empty is not None
        matrices = [self._empty_matrix(grids, d, rows) for d in grids.solvers]
        modelled = in_channels(self._setups, matrices, scan.channels)
        frequencies = scan.frequencies_ghz[rows]
        return replace(scan, frequencies_ghz=frequencies, values=modelled, empty=scan.empty[rows])

    def fit_seconds(self, stage: Band) -> float:
        grids, shots = stage.grids, len(self.shots)
        products = _SECONDS_A_PRODUCT * stage.count * shots**2 * grids.edges
        return products + _SECONDS_A_CELL_UPDATE * shots * grids.cell_updates

    def synthetic_seconds(self, stages: Sequence[Band]) -> float:
        grids = [stage.grids for stage in stages if not stage.mesh.depth][-1]
        finer = synthetic.STEP[self.scene.flat] ** (self.scene.flat - 4)
        updates = 2 * finer * len(self.shots) * grids.cell_updates
        return _SECONDS_A_CELL_UPDATE * updates

    def synthetic(
        self, medium: Medium, recording: Recording, progress: Callable[[float], None]
    ) -> Measurements:
        step_mm = synthetic.step_mm(self._options.sampling_mm, recording, self.scene.flat)
        scan, setups = self._whole, setups_of(self._whole, self.scene, self.materials.liquid)
        phantom = synthetic.Experiment(medium, self.materials, step_mm, self._given_s)
        clean = phantom.scan(scan, setups, self.executor, progress)
        return Measurements(
            self.scene, (), scan=synthetic.as_measured(clean, recording, self.scene)
        )

    def snapshots(self, medium: Medium | None, count: int, source: int = 0) -> Iterator[Snapshot]:
        hertz = 1e9 * self._scan.frequencies_ghz[self._rows]
        phantom = synthetic.Experiment(
            medium, self.materials, self._options.sampling_mm, self._given_s
        )
        return starmap(Snapshot, phantom.snapshots(self._setups[0], hertz, source, count))

    @cached_property
    def _rows(self) -> np.ndarray:
        """The scan's frequencies that are fitted."""
        limits = self._options.band_ghz, self._options.sampling_mm
        return chosen_frequencies(self._scan, self.scene, self.materials.debye, *limits)

    @property
    def _shown_rows(self) -> np.ndarray:
        between = np.linspace(self._rows[0], self._rows[-1], _SHOWN_FREQUENCIES)
        return np.union1d(self._rows, between.round().astype(int))

    @property
    def _omega(self) -> np.ndarray:
        return scaled_omega(self._scan.frequencies_ghz[self._rows], self.scene)

    @property
    def _given_s(self) -> float | None:
        return self._options.duration and 1e-9 * self.scene.time_unit_ns * self._options.duration

    @cached_property
    def _setups(self) -> list[Setup]:
        top_hz = 1e9 * self._scan.frequencies_ghz[self._rows[-1]]
        return setups_of(self._scan, self.scene, self.materials.liquid, self._coverage, top_hz)

    def _grids(self, mesh: Mesh, step_mm: float, count: int, kept: Grids | None = None) -> Grids:
        scene, free = self.scene, np.flatnonzero(self.free(mesh))
        if kept and kept.step_mm == step_mm:
            return Grids(scene, mesh, self.materials, free, step_mm, self._setups, kept.solvers)
        points, margin = scene.nodes_mm(mesh)[free], self._options.sampling_mm / 2
        frequencies = 1e9 * self._scan.frequencies_ghz[self._rows[:count]]
        lowest = max(scene.background * self.materials.lowest_permittivity, 1e-2)
        may_resonate = not (self.materials.tissue_line or self._coverage.distant)
        made = []
        for setup in self._setups:
            where = setup.antennas, setup.scanner, setup.grid(step_mm, points, margin)
            made.append(YeeSolver(*where, frequencies, lowest, self._given_s, may_resonate))
        return Grids(scene, mesh, self.materials, free, step_mm, self._setups, made)

    def _empty_matrix(self, grids: Grids, solved: YeeSolver, rows: np.ndarray) -> np.ndarray:
        """At some `rows` of the scan. A scanner is solved for all that are shown, and cached."""
        every = rows if self.scene.scanner is None else self._shown_rows
        every = every[every <= self._rows[len(solved.frequencies_hz) - 1]]
        frequencies = 1e9 * self._scan.frequencies_ghz[every]
        matrix = solved.empty_matrix(self.executor, frequencies, footprint=grids.footprint)
        return matrix[np.searchsorted(every, rows)]

    def _empty_matrices(self, grids: Grids) -> list[np.ndarray]:
        if grids.step_mm not in self._empty:
            self._latest = None  # makes room
            self._empty[grids.step_mm] = [
                self._empty_matrix(grids, solved, self._rows[: len(solved.frequencies_hz)])
                for solved in grids.solvers
            ]
        return self._empty[grids.step_mm]

    def _calibrated(self, grids: Grids) -> CalibratedScan:
        """Against exact dipoles, or against the empty scanner on the same grid."""
        if grids.step_mm not in self._calibrations:
            scan, frequencies = self._scan, grids.solvers[0].frequencies_hz
            if self.scene.scanner is None:
                modelled = exact_couplings(self._setups[0], frequencies, scan.channels)
            else:
                matrices = self._empty_matrices(grids)
                modelled = in_channels(self._setups, matrices, scan.channels)
            rows = self._rows[: len(frequencies)]
            self._calibrations[grids.step_mm] = CalibratedScan.of(scan, rows, modelled)
        return self._calibrations[grids.step_mm]

    def _solved(self, grids: Grids, model: np.ndarray) -> Linearisation:
        """The scan less the empty scan, both on the same grid."""
        if (known := self._latest) and known[0] is grids and np.array_equal(known[1], model):
            return known[2]
        known = self._latest = None  # frees the old fields first
        channels, empties = self._calibrated(grids).channels, self._empty_matrices(grids)
        medium = self.materials.medium(model[:, grids.free].astype(float))
        if self._mappings is None or self._mappings[0] is not grids:
            self._mappings = grids, grids.mappings()
        parts = [
            Jacobian(mapping, medium, empty, channels, self.executor, grids.footprint)
            for mapping, empty in zip(self._mappings[1], empties, strict=True)
        ]
        self._latest = grids, model.copy(), Linearisation(parts)
        return self._latest[2]

    def _by_model(self, model: np.ndarray, free: np.ndarray, by_medium: np.ndarray) -> np.ndarray:
        gradient = np.zeros(model.shape)
        gradient[:, free] = self.materials.model_gradient(model[:, free], by_medium)
        return gradient
