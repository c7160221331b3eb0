"""The engine for scans between antennas: its bands, and the Yee grids that they are solved on."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import starmap
from math import sqrt
from typing import Any

import numpy as np

from napari_microwave.calibration.scattered_field import (
    calibrate,
    chosen_frequencies,
    usable_channels,
)
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Mesh
from napari_microwave.settings import Settings
from napari_microwave.simulation.bands import ErrorModel, ScanLinearisation, as_real
from napari_microwave.simulation.residuals import Fit, Residuals, Spectra
from napari_microwave.simulation.scenes import material_map
from napari_microwave.simulation.simulation import Snapshot
from napari_microwave.solvers.executor import BYTES_AN_UNKNOWN, RUNTIME_BYTES, Executor, Footprint
from napari_microwave.solvers.fdtd import synthetic
from napari_microwave.solvers.fdtd.antennas import Setup, exact_couplings, in_channels, setups_of
from napari_microwave.solvers.fdtd.jacobian import Jacobian, MeshToGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver
from napari_microwave.survey.coverage import Coverage
from napari_microwave.survey.imaged_nodes import drawn_values, free_nodes
from napari_microwave.survey.scan import Measurements, Scan

_HOP = 1.45  # of the top frequency, from band to band; a wide hop risks a false minimum
_FEWEST_FREQUENCIES = 2  # of a band
# Bands that end this far below the top are solved on a grid of this step, at a fifth of the cost.
_COARSE_STEP, _COARSE_BELOW = 1.5, 1.3
# The grid's step shrinks with each refinement after the first. In 2D, where cells are cheap, it
# shrinks with the first too. In 3D the halves of the edges carry that one.
_REFINED_STEP, _FLAT_REFINED_STEP = 0.7, 0.6
_SHOWN_FREQUENCIES = 41  # of the empty scanner, enough to draw a smooth curve
_SECONDS_A_CELL_UPDATE = 1.2e-9  # see docs/performance.md
_SECONDS_A_PRODUCT = 3e-9  # for each pair of antennas and edge, in all inner steps of one step


class Grids:
    """The Yee grids of one step round the antennas and a mesh's free nodes, one for each set-up.

    A solve gives all frequencies of `scan`, which are the lowest `count` of those that are fitted.
    """

    # What a `Band` has worked out on them, whatever its mesh.
    empties: list[np.ndarray] | None = None
    errors: ErrorModel | None = None

    def __init__(self, engine: "ScanEngine", mesh: Mesh, step_mm: float, count: int) -> None:
        scene, materials = engine.scene, engine.materials
        self.step_mm, self.scan = step_mm, engine.scan.at(engine.rows[:count])
        points, margin = scene.nodes_mm(mesh)[engine.free(mesh)], engine.settings.sampling_mm / 2
        lowest = max(scene.background * materials.lowest_permittivity, 1e-2)
        may_resonate = not (materials.tissue_line or engine.coverage.distant)
        how = 1e9 * self.scan.frequencies_ghz, lowest, engine.duration_s, may_resonate
        self.solvers = [
            YeeSolver(setup.antennas, setup.scanner, setup.grid(step_mm, points, margin), *how)
            for setup in engine.setups
        ]


class Band:
    """The `Stage` of a scan: its lowest `count` frequencies, on grids under the image's mesh.

    `free` holds the numbers of the free nodes. `solve_seconds` is about how long the solves of all
    antennas take on one core.
    """

    def __init__(self, engine: "ScanEngine", mesh: Mesh, grids: Grids, count: int) -> None:
        scene, solvers, self.materials = engine.scene, grids.solvers, engine.materials
        self.engine, self.mesh, self.grids, self.count = engine, mesh, grids, count
        self.free = np.flatnonzero(engine.free(mesh))
        self._components = len(engine.setups[0].antennas.axes)
        self.shots = max(len(setup.antennas.feeds_mm) for setup in engine.setups)
        top_ghz = grids.scan.frequencies_ghz[count - 1]
        self.width = float(1 / (2 * np.pi * scene.time_unit_ns * top_ghz))

        cell = np.prod(np.divide(grids.step_mm, scene.unit_mm[: mesh.grid.dimensions]))
        edges = int(1.2 * self._components * mesh.mass[self.free].sum() / cell)  # that hold fields
        own = [solver.footprint(edges, len(self.materials.taus)) for solver in solvers]
        fields = len(grids.scan.values) * sum(len(solver.shots) for solver in solvers)
        shared = RUNTIME_BYTES + 1.3 * 8 * edges * fields
        shared += sum(each.shared - RUNTIME_BYTES for each in own)
        shared += BYTES_AN_UNKNOWN * mesh.size * self.materials.unknown_rows.stop
        self.footprint = Footprint(shared, max(each.solve for each in own))
        updates = sum(solver.likely_cell_updates for solver in solvers)
        self.solve_seconds = _SECONDS_A_CELL_UPDATE * self.shots * updates
        self.seconds = self.solve_seconds + _SECONDS_A_PRODUCT * count * self.shots**2 * edges

    @property
    def misfit_sd(self) -> float:
        return sqrt(1 / (self.count * len(self.errors.fitted)))

    def empty_matrices(self, ghz: np.ndarray) -> list[np.ndarray]:
        """The S-matrices (frequency, sender, receiver) of each set-up with nothing in it.

        A scanner is solved at all that the window shows too, so that both use one cached solve.
        """
        engine, shown = self.engine, self.engine.scan.frequencies_ghz[self.engine.shown_rows]
        every = shown[shown <= ghz[-1]] if engine.scene.scanner else ghz
        rows, footprint = np.searchsorted(every, ghz), self.footprint
        return [
            solver.empty_matrix(engine.executor, 1e9 * every, footprint=footprint)[rows]
            for solver in self.grids.solvers
        ]

    @property
    def errors(self) -> ErrorModel:
        """The data, calibrated against exact dipoles or the empty scanner on these grids."""
        grids, scan, setups = self.grids, self.grids.scan, self.engine.setups
        if grids.errors is None:
            if self.engine.scene.scanner:
                modelled = in_channels(setups, self._empties, scan.channels)
            else:
                modelled = exact_couplings(setups[0], 1e9 * scan.frequencies_ghz, scan.channels)
            grids.errors = ErrorModel(calibrate(scan, modelled))
        return grids.errors

    @property
    def _empties(self) -> list[np.ndarray]:
        grids = self.grids
        if grids.empties is None:
            self.engine.latest.clear()  # makes room
            grids.empties = self.empty_matrices(grids.scan.frequencies_ghz)
        return grids.empties

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(self.count)
        return as_real(self.errors.scan.values[rows]), self.errors.std[rows].repeat(2)

    def linearised(self, model: np.ndarray) -> ScanLinearisation:
        engine, grids, latest = self.engine, self.grids, self.engine.latest
        channels, empties = self.errors.scan.channels, self._empties
        if latest.get("place") != (grids, self.mesh):
            latest.clear()
            where = engine.scene, self.mesh, self.free, self.materials
            both = zip(engine.setups, grids.solvers, strict=True)
            latest["maps"] = [MeshToGrid(setup, solver, *where) for setup, solver in both]
            latest["place"] = grids, self.mesh
        if not np.array_equal(latest.get("model", ()), model):
            latest.update(model=(), solved=None)  # frees the old fields first
            medium = self.materials.medium(model[:, self.free].astype(float))
            latest["solved"] = [
                Jacobian(mapping, medium, empty, channels, engine.executor, self.footprint)
                for mapping, empty in zip(latest["maps"], empties, strict=True)
            ]
            latest["model"] = model.copy()
        band = self.errors, self.count, self.materials, self.free, self._components
        return ScanLinearisation(*band, latest["model"], latest["solved"])

    def fit(self, model: np.ndarray) -> Fit:
        linearised, errors, rows = self.linearised(model), self.errors, slice(self.count)
        (misfit, gradient), scan = linearised.misfit(model), errors.scan
        floor = float(np.mean(np.square(errors.weights[rows] * errors.noise[rows]))) / 2
        ghz = scan.frequencies_ghz[rows]
        spectra = Spectra(ghz, scan.ports, scan.values[rows], linearised.scattered[rows])
        return Fit(misfit, floor, gradient.astype(np.float32), spectra=spectra)

    def residuals(self, model: np.ndarray) -> Residuals:
        index = np.sqrt(self.materials.liquid_at(np.array(1 / self.width))).real
        phase = float(index / self.width * self.grids.step_mm / self.engine.scene.unit_mm[0])
        return self.errors.residuals(self.linearised(model).scattered, phase)


class ScanEngine:
    """The `Engine` for a scan. Its stages are `Band`s.

    They share `latest`, so that only one set of fields takes up memory.
    """

    noise_is_known = False  # the model's own error exceeds it

    def __init__(self, measurements: Measurements, settings: Settings, executor: Executor) -> None:
        scan, scene = measurements.scan, measurements.scene
        assert scan is not None
        self._whole, self.scene, self.settings, self.executor = scan, scene, settings, executor
        self.materials = material_map(scene, settings, most_poles=2)
        self.scan, self.latest = usable_channels(scan, settings.ports_off), dict[str, Any]()
        self.coverage = Coverage.of_scene(scene, scan.antennas, settings)
        self.duration_s = settings.duration and 1e-9 * scene.time_unit_ns * settings.duration
        imaged = partial(free_nodes, scene, coverage=self.coverage, antennas=scan.antennas)
        self.free = lru_cache(2)(imaged)

    def background(self, mesh: Mesh) -> np.ndarray:
        model = self.materials.empty(mesh.size)
        nodes, *values = drawn_values(self.scene, mesh, self.materials.reported)
        model[:, nodes] = self.materials.model_of(*values)
        model[0] = model[0].clip(*self.materials.bounds)
        return model

    def first_stages(self) -> list[Band]:
        ghz, step_mm = self.scan.frequencies_ghz[self.rows], self.settings.sampling_mm
        mesh, count = Mesh(self.scene.grid(step_mm)), len(ghz)
        grids = Grids(self, mesh, step_mm, count)
        bands = [Band(self, mesh, grids, count)]
        self.executor.workers_for(bands[0].footprint, 1)  # refuses now what would not fit
        while self.settings.continuation:  # from the whole band downwards
            nearest = int(abs(ghz - ghz[count - 1] / _HOP).argmin()) + 1
            if (count := min(nearest, count - 1)) < _FEWEST_FREQUENCIES:
                break
            if grids.step_mm == step_mm and ghz[count - 1] <= ghz[-1] / _COARSE_BELOW:
                grids = Grids(self, mesh, _COARSE_STEP * step_mm, count)
            bands.insert(0, Band(self, mesh, grids, count))
        return bands

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: Band) -> Band:
        first = _FLAT_REFINED_STEP if self.scene.flat and not self.coverage.distant else 1.0
        step_mm = self.settings.sampling_mm * first * _REFINED_STEP ** max(mesh.depth - 1, 0)
        grids, count = former.grids, former.count
        if step_mm != grids.step_mm:
            grids = Grids(self, mesh, step_mm, count)
        return Band(self, mesh, grids, count)

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        # Neighbours lie in series along some edges, so a new node takes less than their mean.
        power = 1.0 if self.setups[0].antennas.axes == (2,) else -0.5
        usual = self.materials.usual_conductivity
        permittivity = mesh.transfer(model[0] ** power, finer) ** (1 / power)
        departure = mesh.transfer(model[1] - usual(model[0])[0], finer)
        return np.array([permittivity, (usual(permittivity)[0] + departure).clip(0)])

    def empty_scan(self) -> Scan:
        """The scan over the fitted band, with the model of the empty scanner as its `values`."""
        scan = self._whole.at(self.shown_rows)
        matrices = self.first_stages()[-1].empty_matrices(scan.frequencies_ghz)
        return replace(scan, values=in_channels(self.setups, matrices, scan.channels))

    def synthetic(self, medium: Medium, progress: Callable[[float], None]) -> Measurements:
        step_mm = synthetic.step_mm(self.settings, self.scene.flat)
        top_hz = synthetic.FINER_DESIGNS * 1e9 * self._whole.frequencies_ghz[-1]
        setups = setups_of(self._whole, self.scene, self.materials.liquid, top_hz=top_hz)
        experiment = synthetic.Experiment(medium, self.materials, step_mm, self.duration_s)
        clean = experiment.scan(self._whole, setups, self.executor, progress)
        measured = synthetic.as_measured(clean, self.settings, self.scene)
        return Measurements(self.scene, (), scan=measured)

    def synthetic_seconds(self, last: Band) -> float:
        """Two solves, whose cost grows as one over the step for each axis and for time."""
        step_mm = synthetic.STEP[self.scene.flat] * self.settings.sampling_mm
        return 2 * last.solve_seconds * (last.grids.step_mm / step_mm) ** (4 - self.scene.flat)

    def snapshots(self, medium: Medium | None, count: int, source: int = 0) -> Iterator[Snapshot]:
        hertz, step_mm = 1e9 * self.scan.frequencies_ghz[self.rows], self.settings.sampling_mm
        experiment = synthetic.Experiment(medium, self.materials, step_mm, self.duration_s)
        return starmap(Snapshot, experiment.snapshots(self.setups[0], hertz, source, count))

    @cached_property
    def rows(self) -> np.ndarray:
        """The numbers of the scan's frequencies that are fitted."""
        return chosen_frequencies(self.scan, self.scene, self.settings)

    @property
    def shown_rows(self) -> np.ndarray:
        """Those, and more between them, at which the empty scanner is shown."""
        between = np.linspace(self.rows[0], self.rows[-1], _SHOWN_FREQUENCIES)
        return np.union1d(self.rows, between.round().astype(int))

    @cached_property
    def setups(self) -> list[Setup]:
        """The antennas and solids that are solved, for each position of the scanner."""
        top_hz = 1e9 * self.scan.frequencies_ghz[self.rows[-1]]
        return setups_of(self.scan, self.scene, self.materials.liquid, self.coverage, top_hz)
