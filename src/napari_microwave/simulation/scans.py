"""The engine for scans between antennas: the misfit on a band of frequencies, and its derivative.

    ScanEngine ──▶ Band ──▶ ScanLinearisation

    misfit = ½ × mean over frequencies and channels of |W w (predicted − measured)|²

Both are scattered fields: the scan less the empty scan, so that the grid's error in the direct wave
cancels. The weights w give every channel a size of about 1, and W weighs down what a drift of the
ports' gains could explain. Arrays of data are complex (frequency, channel).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import starmap
from math import hypot, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from napari_microwave.calibration.design_fit import DesignFit
from napari_microwave.calibration.scattered_field import (
    Calibration,
    calibrate,
    chosen_frequencies,
    usable_channels,
)
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Mesh
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.simulation.residuals import (
    DRIFT,
    MOST_TOLERANCE,
    Energies,
    Fit,
    Residuals,
    Spectra,
    inner,
)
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

_DRIFT_OVER_ERROR = 0.3  # a port's relative drift, over the weighted error of a channel
_MODEL_ERROR = 0.04  # of a weighted channel
_LEFT_OF_DRIFT = 0.05  # in a weighted channel, once the ports' drift is whitened
_LEAST_SCATTERED = 0.02  # of the empty scan: less than this is drift, and is not weighted up
_HELD_OUT_OF = 16  # of so many channels, one is left out of the fit to test what it predicts
# The error of a right image, as a share of the scattered amplitude. It has three parts: what any
# image of a few thousand values lacks, the grid's, which grows as (k h)², and the antennas', which
# shows in the empty scan.
_OF_THE_IMAGE, _OF_THE_GRID, _OF_THE_EMPTY_SCAN = 0.08, 0.3, 1.5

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


class ErrorModel:
    """The weights w and the whitening W of a scattered field, and its standard deviations.

    Between neighbours the direct wave is so strong that 1 % of it rivals the scattered one. A drift
    δ of the gains adds A δ to the weighted data, where A (channel, port) holds their total field.
    So the errors have the covariance 1 + s² A Aᴴ, and W is its inverse square root.

    Only the `fitted` channels (channel,) are whitened: by default all but every sixteenth.
    """

    def __init__(self, calibration: Calibration, fitted: np.ndarray | None = None) -> None:
        self.calibration, scan = calibration, calibration.scattered
        assert scan.empty is not None and scan.std is not None
        self.scan, self.noise, self.ports, count = scan, scan.std, scan.ports, len(scan.channels)
        order = np.random.default_rng(0).permutation(count)
        self.fitted = order >= count // _HELD_OUT_OF if fitted is None else fitted
        self.drifts = scan.calibration == "ports"  # horns are calibrated anew in each scan
        least = _LEAST_SCATTERED * np.median(abs(scan.empty), axis=1, keepdims=True)
        size = np.hypot(_typical_sizes(scan, falling=self.drifts), least)
        self.weights, self.totals = 1 / size, self.drifts * (scan.empty + scan.values) / size

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of a real or imaginary part, from noise, drift and model."""
        error = _MODEL_ERROR * np.hypot(1, _DRIFT_OVER_ERROR * np.sqrt(2) * abs(self.totals))
        return np.hypot(self.noise, error / self.weights) / np.sqrt(2)

    def whitened(self, residuals: np.ndarray) -> np.ndarray:
        """W times the weighted residuals of the lowest frequencies. W is its own adjoint."""
        both = zip(residuals, self._factors, strict=False)
        return np.array([r - a @ (g @ (adjoint @ r)) for r, (a, adjoint, g) in both])

    @cached_property
    def _factors(self) -> list[tuple[sparse.csr_array, sparse.csc_array, np.ndarray]]:
        """For each frequency A, Aᴴ and G, such that W = 1 − A G Aᴴ."""
        places, found = (np.arange(len(self.fitted)).repeat(2), self.calibration.paths.ravel()), []
        for totals in self.fitted * self.totals:
            by_drift = sparse.csr_array((totals.repeat(2), places))
            adjoint = by_drift.conj().T
            powers, shapes = np.linalg.eigh((adjoint @ by_drift).toarray())
            spread = np.sqrt(1 + _DRIFT_OVER_ERROR**2 * powers)
            gains = _DRIFT_OVER_ERROR**2 / (spread * (1 + spread))  # (1 − 1/spread) / powers
            found.append((by_drift, adjoint, shapes * gains @ shapes.conj().T))
        return found

    def residuals(self, predicted: np.ndarray, phase: float) -> Residuals:
        """What a prediction leaves over. The shortest wave gains `phase` over one grid cell."""
        scan, held = self.scan, ~self.fitted
        whole = ErrorModel(self.calibration, np.ones_like(held))
        # A faint ripple of the image changes the direct wave between neighbours by more than a weak
        # object scatters. Only the fit holds that down, so others count by their expected error.
        trust = 1 / np.hypot(1, held * abs(self.totals) * DRIFT / _OF_THE_IMAGE)
        # Whitening mixes the channels, so the fitted ones are whitened without the others.
        scattered, left = (
            trust * np.where(held, whole.whitened(field), self.whitened(field))
            for field in (self.weights * scan.values, self.weights * (predicted - scan.values))
        )
        noise = trust * self.weights * self.noise
        arrays = scattered, left, noise, noise**2, trust * _LEFT_OF_DRIFT

        def of(chosen: np.ndarray) -> Energies:
            return Energies(int(chosen.sum()), *(inner(a[:, chosen], a[:, chosen]) for a in arrays))

        ports, empty = self.ports, self.calibration.empty_misfit
        by_port = {f"port {port}": of((ports == port).any(axis=1)) for port in np.unique(ports)}
        errors = hypot(_OF_THE_IMAGE, _OF_THE_GRID * phase**2, _OF_THE_EMPTY_SCAN * empty)
        seen, unseen = replace(of(~held), channels=len(held)), of(held) if held.any() else None
        tolerance = min(errors, MOST_TOLERANCE)
        return Residuals(seen, by_port, True, unseen, tolerance, self.drifts * empty)


def _typical_sizes(scan: Scan, falling: bool) -> np.ndarray:
    """The typical size of each channel, from all that are about as long if it falls with length.

    A channel's own size would lift crossed dipoles, where the model is at its worst.
    """
    distances = scan.lengths_mm
    width = 0.12 * distances.max() if falling else np.inf
    lengths = np.linspace(distances.min(), distances.max(), 24)
    near = np.exp(-0.5 * np.square((distances[:, None] - lengths) / width))
    sizes = np.sqrt(np.square(abs(scan.values)) @ near / near.sum(axis=0))
    return np.array([np.interp(distances, lengths, size) for size in sizes])


@dataclass(eq=False)
class ScanLinearisation:
    """A band's data and their derivative at one model, from the fields of its solves.

    By reciprocity, a small change δε changes S_ij in proportion to ∫ δε E_i · E_j, so no product
    with the Jacobian needs a further solve. Scripts and Gauss-Newton both use this.
    """

    errors: ErrorModel
    count: int  # the band is so many of the lowest frequencies
    materials: MaterialMap
    free: np.ndarray  # (free node,): their numbers
    components: int  # of the field that are not zero throughout
    model: np.ndarray  # (ε | σ, node)
    parts: list[Jacobian]  # one for each set-up

    def __post_init__(self) -> None:
        fitted, count = self.errors.fitted, self.count
        self._order = np.argsort(np.concatenate([part.own for part in self.parts]))
        self.scattered = self._joined([part.predicted + part.correction for part in self.parts])
        self._weights = fitted * self.errors.weights[:count] / sqrt(count * fitted.sum())

    def predicted(self) -> np.ndarray:
        # Scripts get no correction of the designs, so that their derivative is exact.
        return _as_real(self._joined([part.predicted for part in self.parts])[: self.count])

    def times(self, change: np.ndarray) -> np.ndarray:
        medium = self._slopes * change[0, self.free]
        medium[1] += change[1, self.free]
        return _as_real(self._joined([part.times(medium, self.count) for part in self.parts]))

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        data = (data[::2] + 1j * data[1::2]).reshape(self.count, -1)
        return self._by_model(self.model, [part.transposed_times for part in self.parts], data)

    def misfit(self, trial: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit of any model in these fields, and its gradient (ε | σ, node).

        That is the distorted Born approximation, which is exact at the model that was solved.
        """
        errors, weights = self.errors, self._weights
        medium = self.materials.medium(trial[:, self.free].astype(float))
        data, transposed = zip(*(part.born(medium, self.count) for part in self.parts), strict=True)
        left = errors.whitened(weights * (self._joined(data) - errors.scan.values[: self.count]))
        gradient = self._by_model(trial, transposed, weights * errors.whitened(left))
        return float(np.vdot(left, left).real) / 2, gradient

    def curvature(self) -> np.ndarray:
        """About the diagonal (ε | σ, node) of the misfit's Gauss-Newton Hessian."""
        spectrum = self.parts[-1].spectrum[: self.count]
        sensitivity = sum(part.sensitivity(self._weights[:, part.own]) for part in self.parts)
        diagonal, slopes = np.zeros(self.model.shape), (spectrum @ self._slopes, spectrum[:, 1:2])
        diagonal[:, self.free] = [(np.square(abs(s)) * sensitivity).sum(axis=0) for s in slopes]
        return diagonal / self.components

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self.materials.slopes(self.model[:, self.free])

    def _joined(self, data: Sequence[np.ndarray]) -> np.ndarray:
        """The set-ups' data, in the order of the scan's channels."""
        return np.hstack(data).take(self._order, axis=1)

    def _by_model(
        self, model: np.ndarray, transposed: Sequence[Any], data: np.ndarray
    ) -> np.ndarray:
        """The gradient by a model, from each set-up's transposed Jacobian by its medium."""
        gradient, both = np.zeros(model.shape), zip(transposed, self.parts, strict=True)
        by_medium: Any = sum(each(data[:, part.own]) for each, part in both)
        gradient[:, self.free] = self.materials.model_gradient(model[:, self.free], by_medium)
        return gradient


def _as_real(data: np.ndarray) -> np.ndarray:
    """Complex data as a script gets them, with real and imaginary parts side by side."""
    return data.flatten().view(float)


class Grids:
    """The Yee grids of one step round the antennas and a mesh's free nodes, one for each set-up.

    A solve gives all frequencies of `scan`, which are the lowest `count` of those that are fitted.
    """

    # What a `Band` has worked out on them, whatever its mesh.
    empties: list[np.ndarray] | None = None
    errors: ErrorModel | None = None
    changes: Sequence[Callable[[np.ndarray], np.ndarray] | None] = ()  # by each `DesignFit`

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
                both = zip(self._empties, grids.changes, strict=True)
                empties = [
                    m[..., : m.shape[1]] + (change(m) if change else 0) for m, change in both
                ]
                modelled = in_channels(setups, empties, scan.channels)
            else:
                modelled = exact_couplings(setups[0], 1e9 * scan.frequencies_ghz, scan.channels)
            grids.errors = ErrorModel(calibrate(scan, modelled))
        return grids.errors

    @property
    def _empties(self) -> list[np.ndarray]:
        grids = self.grids
        if grids.empties is None:
            self.engine.latest.clear()  # makes room
            grids.empties, changes = self.empty_matrices(grids.scan.frequencies_ghz), []
            for setup, solver, empty in zip(
                self.engine.setups, grids.solvers, grids.empties, strict=True
            ):
                change = None
                if setup.antennas.probed and grids.scan.empty is not None:
                    bodies = solver.drawn[1].bodies
                    probed = bodies[np.isin(bodies, setup.antennas.probed)]
                    change = DesignFit(grids.scan, setup, empty, probed).change
                changes.append(change)
            grids.changes = changes
        return grids.empties

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(self.count)
        return _as_real(self.errors.scan.values[rows]), self.errors.std[rows].repeat(2)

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
                Jacobian(mapping, medium, empty, channels, engine.executor, self.footprint, change)
                for mapping, empty, change in zip(
                    latest["maps"], empties, grids.changes, strict=True
                )
            ]
            latest["model"] = model.copy()
        band = self.errors, self.count, self.materials, self.free, self._components
        return ScanLinearisation(*band, latest["model"], latest["solved"])

    def fit(self, model: np.ndarray) -> Fit:
        linearised, errors, rows = self.linearised(model), self.errors, slice(self.count)
        (misfit, gradient), scan = linearised.misfit(model), errors.scan
        floor = float(np.mean(np.square(errors.weights[rows] * errors.noise[rows]))) / 2
        ghz = scan.frequencies_ghz[rows]
        spectra = Spectra(ghz, errors.ports, scan.values[rows], linearised.scattered[rows])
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
        """`source` is a row of the scan's antennas, in any position, whether on or off."""
        setups = setups_of(self._whole, self.scene, self.materials.liquid)
        setups = [setup for setup in setups if source in setup.rows]
        require(bool(setups), "That antenna is in no channel of the scan. Choose another port.")
        turn, number = setups[0].frame[:3, :3], int(np.searchsorted(setups[0].rows, source))
        require(
            np.allclose(turn, turn.round(), atol=1e-6),
            "A wave is shown only where the turntable stands at a multiple of 90°. Choose a port "
            "of such a position.",
        )
        hertz, step_mm = 1e9 * self.scan.frequencies_ghz[self.rows], self.settings.sampling_mm
        experiment = synthetic.Experiment(medium, self.materials, step_mm, self.duration_s)
        return starmap(Snapshot, experiment.snapshots(setups[0], hertz, number, count))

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
        setups = setups_of(self.scan, self.scene, self.materials.liquid, self.coverage, top_hz)
        return [setup.probing_designs() for setup in setups]
