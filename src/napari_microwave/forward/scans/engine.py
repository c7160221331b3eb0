"""A scan between antennas as the adaptive loop sees it: its stages, its misfit and its Jacobian."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from math import sqrt
from operator import call

import numpy as np
from scipy import sparse, spatial

from napari_microwave.diagnostics.scan_checks import FEWEST_PAIRS
from napari_microwave.errors import InputError
from napari_microwave.forward.engine import Linearised, Needs, Solve
from napari_microwave.forward.fefd import sources
from napari_microwave.forward.fefd.coarsening import Rough, box_means, widened
from napari_microwave.forward.fefd.discretisation import Discretisation
from napari_microwave.forward.fefd.sources.source import Source
from napari_microwave.forward.fefd.sweep import settling_time
from napari_microwave.forward.fits import Fit
from napari_microwave.forward.residuals import Tallies, tally_scan
from napari_microwave.forward.scans.jacobian import Jacobian
from napari_microwave.forward.scans.linearised_misfit import FrozenMisfit
from napari_microwave.forward.scans.probes import (
    Band,
    ProbeSolve,
    empty_field,
    flat_components,
    mixing,
    plane_probes,
)
from napari_microwave.model.materials import Materials
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.survey.calibrated_scan import (
    CalibratedScan,
    chosen_frequencies,
    usable_channels,
)
from napari_microwave.survey.coverage import Coverage
from napari_microwave.survey.fields import scaled_antennas, scaled_omega
from napari_microwave.survey.scan import Scan, Spectra

_HELD_STEPS = 1.75  # round an antenna, where the liquid's values are kept
_ROUGH_STEP, _ROUGH_BELOW = 1.5, 1.3  # bands this far below the top are solved on such a grid
_FEWEST_FREQUENCIES = 2  # of a stage
_WIDENING = 1.45  # of the top frequency, from stage to stage


class ScanData:
    """½ × the mean over frequencies and channels of |weight × (model − data)|²."""

    noise_is_known = False  # the model's own error exceeds it

    def __init__(self, scan: Scan, scene: Scene, settings: Settings, threads: int = 1) -> None:
        self._scene, self._settings, self._threads = scene, settings, threads
        self.materials = Materials.of(scene, settings)
        self._scan = usable_channels(scan, scene, settings)
        self._rows = chosen_frequencies(scan, scene, self.materials.liquid, settings)
        self._omega = scaled_omega(scan.frequencies_ghz[self._rows], scene)
        self._positions_mm = scene.from_world(scan.antennas.positions_mm)
        points, directions = scaled_antennas(scan.antennas, scene)
        self._antennas: list[Source] = list(map(sources.ANTENNA, points, directions))
        self._coverage = Coverage.of(self._positions_mm, scene.flat, settings)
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
        self.parts = [ProbeSolve(probe) for probe in self._probes]
        self.duration = settings.duration or settling_time(
            width, self._omega, self.materials.liquid
        )
        self._solved: tuple[Discretisation, np.ndarray, list[Jacobian], np.ndarray] | None = None
        self._pool = ThreadPoolExecutor(threads, thread_name_prefix="jacobian")

    @cached_property
    def data(self) -> CalibratedScan:
        return CalibratedScan.of(self._scan, self._rows, self._scene, self.materials.liquid)

    def free(self, mesh: Mesh) -> np.ndarray:
        nodes = self._scene.nodes_mm(mesh)
        held = _HELD_STEPS * self._settings.sampling_mm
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

    def first_stages(self, discretisation: Discretisation) -> list[Band]:
        counts = [len(self._omega)]
        while self._settings.continuation:
            top = self._omega[counts[0] - 1] / _WIDENING
            nearest = int(np.abs(self._omega - top).argmin()) + 1
            count = min(nearest, counts[0] - 1)
            if count < _FEWEST_FREQUENCIES:
                break
            counts.insert(0, count)
        whole = self._band(discretisation)
        bands = [replace(whole, count=count) for count in counts]
        low = [
            band for band in bands if band.omega[band.count - 1] <= self._omega[-1] / _ROUGH_BELOW
        ]
        if not low:
            return bands
        rough = self._coarsened(whole, low[-1].count)
        parts = [replace(rough, stage=replace(rough.stage, count=band.count)) for band in low]
        return [replace(b, rough=r) for b, r in zip(low, parts, strict=True)] + bands[len(low) :]

    def refined_stage(
        self, discretisation: Discretisation, model: np.ndarray, former: Band
    ) -> Band:
        return self._band(discretisation)

    def spread(self, stage: Band) -> float:
        return sqrt(1 / (stage.count * len(self.data.channels)))

    def needs(self, stage: Band) -> Needs:
        values = len(self._components) * len(stage.free)
        fields = 8 * len(stage.omega) * len(self._probes) * values
        samples = 12 * len(stage.sites) * (stage.discretisation.steps // stage.sweep.every)
        return Needs(shared=fields * (1.2 + self._coverage.distant), lane=1.5 * samples, stride=0)

    def fit(self, stage: Band, model: np.ndarray, solve: Solve) -> Fit:
        solved = (
            (stage.rough.stage, stage.rough.restricted(model)) if stage.rough else (stage, model)
        )
        predicted = self._solve(*solved, solve)[1][: stage.count]
        misfit, gradient = self.linearised(stage, model, solve).function(model)
        data, rows = self.data, slice(stage.count)
        floor = float(np.mean(np.square(data.weights[rows] * data.noise[rows, None]))) / 2
        frequencies, ports = self._scan.frequencies_ghz[self._rows], self._scan.antennas.ports
        spectra = Spectra(frequencies[rows], ports[data.channels], data.scattered[rows], predicted)
        return Fit(misfit, floor, gradient.astype(np.float32), spectra=spectra)

    def linearised(self, stage: Band, model: np.ndarray, solve: Solve) -> Linearised:
        if stage.rough is not None:
            return self._through_coarser(stage.rough, model, solve)
        jacobians, predicted = self._solve(stage, model, solve)
        materials, free, omega = self.materials, stage.free, self._omega[: stage.count]
        fitted = self.data.fitted
        weights = fitted * self.data.weights / sqrt(stage.count * fitted.sum())
        residuals = predicted - self.data.scattered[: len(predicted)]
        freeze = partial(FrozenMisfit, self.data)
        frozen = list(self._pool.map(freeze, range(stage.count), jacobians, weights, residuals))
        contrast = materials.contrast(model[:, free].astype(float), omega)

        def function(trial: np.ndarray) -> tuple[float, np.ndarray]:
            values = trial[:, free].astype(float)
            changes = materials.contrast(values, omega) - contrast
            misfits, pulls = zip(*self._pool.map(call, frozen, changes), strict=True)
            gradient = np.zeros(model.shape)
            gradient[:, free] = [
                (s * pulls).real.sum(axis=0) for s in materials.slopes(values, omega)
            ]
            return sum(misfits), gradient

        def curvature() -> np.ndarray:
            scales = np.square(weights).sum(axis=1)
            powers = [jacobians[row].sensitivity * scales[row] for row in range(stage.count)]
            diagonal = np.zeros(model.shape)
            slopes = materials.slopes(model[:, free], omega)
            diagonal[:, free] = [(np.square(np.abs(s)) * powers).sum(axis=0) for s in slopes]
            return diagonal

        return Linearised(function, curvature)

    def tallies(self, stage: Band, model: np.ndarray, solve: Solve) -> Tallies:
        predicted, fewest = self._solve(stage, model, solve)[1], FEWEST_PAIRS[3 - self._scene.flat]
        return tally_scan(self.data, predicted, self._scan.antennas.ports, fewest)

    def _through_coarser(self, rough: Rough[Band], model: np.ndarray, solve: Solve) -> Linearised:
        inner = self.linearised(rough.stage, rough.restricted(model), solve)

        def function(trial: np.ndarray) -> tuple[float, np.ndarray]:
            misfit, gradient = inner.function(rough.restricted(trial))
            return misfit, rough.lifted(gradient)

        # Neighbours have much the same derivative, so their sizes add, and not their squares.
        return Linearised(function, lambda: np.square(rough.lifted(np.sqrt(inner.curvature()))))

    def _coarsened(self, whole: Band, count: int) -> Rough[Band]:
        """For the lowest `count` frequencies."""
        image, omega = whole.discretisation.mesh.grid, self._omega[:count]
        grid, shift = widened(image, _ROUGH_STEP)
        mesh, means, axes = Mesh(grid), box_means(image, grid, shift), slice(grid.dimensions)
        antennas = spatial.KDTree([antenna.point[axes] for antenna in self._antennas])
        clear = antennas.query(_scaled_points(mesh, shift)[:, axes])[0] > max(grid.step)
        free = clear & (means[:, whole.free].sum(axis=1) > 0)
        duration = self._settings.duration or settling_time(
            self._width, omega, self.materials.liquid
        )
        discretisation = Discretisation.stable(mesh, duration, self.materials.lowest_permittivity)
        band = Band(
            discretisation,
            self.materials,
            omega,
            count,
            np.flatnonzero(free),
            self._components,
            shift,
        )
        return Rough(band, sparse.csr_array(means * free[:, None]))

    @cached_property
    def _mixings(self) -> list[np.ndarray]:
        """For each frequency, where the antennas are distant."""
        if not self._coverage.distant:
            return []
        mesh, liquid = Mesh(self._scene.grid(self._settings.sampling_mm)), self.materials.liquid
        points = _scaled_points(mesh, np.zeros(3))[self.free(mesh)]
        antennas = [self._antennas[a] for a in self._used]
        return [
            mixing(self._probes, antennas, points, w, complex(liquid.at(w)), self._axes)
            for w in self._omega
        ]

    def _band(self, discretisation: Discretisation) -> Band:
        free, count = np.flatnonzero(self.free(discretisation.mesh)), len(self._omega)
        return Band(
            discretisation, self.materials, self._omega, count, free, self._components, np.zeros(3)
        )

    def _solve(
        self, stage: Band, model: np.ndarray, solve: Solve
    ) -> tuple[list[Jacobian], np.ndarray]:
        """For each frequency the Jacobian, and the scattered field (frequency, channel).

        A receiver hears the currents of the contrast, weighted by its own exact field in the empty
        scene. So the direct wave, which is often far stronger, brings no error of the mesh with it.
        """
        known = self._solved
        if known and known[0] is stage.discretisation and np.array_equal(known[1], model):
            return known[2:]
        known = self._solved = None  # frees the old fields first
        mesh, channels = stage.discretisation.mesh, np.searchsorted(self._used, self.data.channels)
        points = _scaled_points(mesh, stage.shift)[stage.free]
        contrast = self.materials.contrast(model[:, stage.free].astype(float), stage.omega)
        is_empty = np.array_equal(model, self.materials.empty(mesh.size))
        solved = None if is_empty else solve(stage, model)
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
