"""The engine for scans between antennas: its bands, and the Yee grids that they are solved on."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import starmap
from typing import Any

import numpy as np

from napari_microwave.calibration.scattered_field import chosen_frequencies, usable_channels
from napari_microwave.model.medium import Medium
from napari_microwave.model.mesh import Mesh
from napari_microwave.settings import Settings
from napari_microwave.simulation.bands import Band, Grids
from napari_microwave.simulation.scenes import material_map
from napari_microwave.simulation.simulation import Snapshot
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd import synthetic
from napari_microwave.solvers.fdtd.antennas import Setup, in_channels, setups_of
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


class ScanEngine:
    """The `Engine` for a scan. Its stages are `Band`s."""

    noise_is_known = False  # the model's own error exceeds it

    def __init__(self, measurements: Measurements, settings: Settings, executor: Executor) -> None:
        scan, scene = measurements.scan, measurements.scene
        assert scan is not None
        self._whole, self.scene, self._settings, self.executor = scan, scene, settings, executor
        self.materials = material_map(scene, settings, most_poles=2)
        self._scan, self._latest = usable_channels(scan, settings.ports_off), dict[str, Any]()
        self._coverage = Coverage.of_scene(scene, scan.antennas, settings)
        self._duration_s = settings.duration and 1e-9 * scene.time_unit_ns * settings.duration
        imaged = partial(free_nodes, scene, coverage=self._coverage, antennas=scan.antennas)
        self.free = lru_cache(2)(imaged)

    def background(self, mesh: Mesh) -> np.ndarray:
        model = self.materials.empty(mesh.size)
        nodes, *values = drawn_values(self.scene, mesh, self.materials.reported)
        model[:, nodes] = self.materials.model_of(*values)
        model[0] = model[0].clip(*self.materials.bounds)
        return model

    def first_stages(self) -> list[Band]:
        ghz, step_mm = self._scan.frequencies_ghz[self._rows], self._settings.sampling_mm
        counts = [len(ghz)]
        while self._settings.continuation:
            nearest = int(abs(ghz - ghz[counts[0] - 1] / _HOP).argmin()) + 1
            if (count := min(nearest, counts[0] - 1)) < _FEWEST_FREQUENCIES:
                break
            counts.insert(0, count)
        mesh = Mesh(self.scene.grid(step_mm))
        low = [count for count in counts if ghz[count - 1] <= ghz[-1] / _COARSE_BELOW]
        bands = [self._band(mesh, _COARSE_STEP * step_mm, low[-1])] * len(low) if low else []
        bands += [self._band(mesh, step_mm, len(ghz))] * (len(counts) - len(low))
        self.executor.workers_for(bands[-1].footprint, 1)  # refuses now what would not fit
        return [replace(band, count=count) for band, count in zip(bands, counts, strict=True)]

    def refined_stage(self, mesh: Mesh, model: np.ndarray, former: Band) -> Band:
        first = _FLAT_REFINED_STEP if self.scene.flat and not self._coverage.distant else 1.0
        step_mm = self._settings.sampling_mm * first * _REFINED_STEP ** max(mesh.depth - 1, 0)
        if step_mm == former.grids.step_mm:
            return replace(former, mesh=mesh, free=np.flatnonzero(self.free(mesh)))
        return self._band(mesh, step_mm, former.count)

    def transferred(self, model: np.ndarray, mesh: Mesh, finer: Mesh) -> np.ndarray:
        # Neighbours lie in series along some edges, so a new node takes less than their mean.
        power = 1.0 if self._setups[0].antennas.axes == (2,) else -0.5
        usual = self.materials.usual_conductivity
        permittivity = mesh.transfer(model[0] ** power, finer) ** (1 / power)
        departure = mesh.transfer(model[1] - usual(model[0])[0], finer)
        return np.array([permittivity, (usual(permittivity)[0] + departure).clip(0)])

    def empty_scan(self) -> Scan:
        """The scan over the fitted band, with the model of the empty scanner as its `values`."""
        scan = self._whole.at(self._shown_rows)
        matrices = self.first_stages()[-1].empty_matrices(1e9 * scan.frequencies_ghz)
        return replace(scan, values=in_channels(self._setups, matrices, scan.channels))

    def synthetic(self, medium: Medium, progress: Callable[[float], None]) -> Measurements:
        step_mm = synthetic.step_mm(self._settings, self.scene.flat)
        setups = setups_of(self._whole, self.scene, self.materials.liquid)
        experiment = synthetic.Experiment(medium, self.materials, step_mm, self._duration_s)
        clean = experiment.scan(self._whole, setups, self.executor, progress)
        measured = synthetic.as_measured(clean, self._settings, self.scene)
        return Measurements(self.scene, (), scan=measured)

    def synthetic_seconds(self, last: Band) -> float:
        """Two solves, whose cost grows as one over the step for each axis and for time."""
        step_mm = synthetic.STEP[self.scene.flat] * self._settings.sampling_mm
        return 2 * last.solve_seconds * (last.grids.step_mm / step_mm) ** (4 - self.scene.flat)

    def snapshots(self, medium: Medium | None, count: int, source: int = 0) -> Iterator[Snapshot]:
        hertz, step_mm = 1e9 * self._scan.frequencies_ghz[self._rows], self._settings.sampling_mm
        experiment = synthetic.Experiment(medium, self.materials, step_mm, self._duration_s)
        return starmap(Snapshot, experiment.snapshots(self._setups[0], hertz, source, count))

    @cached_property
    def _rows(self) -> np.ndarray:
        """The numbers of the scan's frequencies that are fitted."""
        return chosen_frequencies(self._scan, self.scene, self._settings)

    @property
    def _shown_rows(self) -> np.ndarray:
        between = np.linspace(self._rows[0], self._rows[-1], _SHOWN_FREQUENCIES)
        return np.union1d(self._rows, between.round().astype(int))

    @cached_property
    def _setups(self) -> list[Setup]:
        top_hz = 1e9 * self._scan.frequencies_ghz[self._rows[-1]]
        return setups_of(self._scan, self.scene, self.materials.liquid, self._coverage, top_hz)

    def _band(self, mesh: Mesh, step_mm: float, count: int) -> Band:
        """The lowest `count` frequencies, on new grids round the antennas and the free nodes."""
        scene, materials, free = self.scene, self.materials, np.flatnonzero(self.free(mesh))
        points, margin = scene.nodes_mm(mesh)[free], self._settings.sampling_mm / 2
        scan, shown = (
            self._scan.at(self._rows[:count]),
            self._scan.frequencies_ghz[self._shown_rows],
        )
        lowest = max(scene.background * materials.lowest_permittivity, 1e-2)
        may_resonate = not (materials.tissue_line or self._coverage.distant)
        how = 1e9 * scan.frequencies_ghz, lowest, self._duration_s, may_resonate
        solvers = [
            YeeSolver(setup.antennas, setup.scanner, setup.grid(step_mm, points, margin), *how)
            for setup in self._setups
        ]
        shown_hz = 1e9 * shown[shown <= scan.frequencies_ghz[-1]]
        grids = Grids(scan, shown_hz, step_mm, self._setups, solvers, {})
        return Band(scene, materials, self.executor, self._latest, mesh, free, grids, count)
