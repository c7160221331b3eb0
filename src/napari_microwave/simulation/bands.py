"""A scan's misfit on one band of frequencies, and its linearisation about a model.

    misfit = ½ × mean over frequencies and channels of |W w (predicted − measured)|²

Both are scattered fields: the scan less the empty scan, so that the grid's error in the direct wave
cancels. The weights w give every channel a size of about 1, and W weighs down what a drift of the
ports' gains could explain. Arrays of data are complex (frequency, channel).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import hypot, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from napari_microwave.calibration.scattered_field import Calibration, calibrate
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.simulation.residuals import (
    DRIFT,
    MOST_TOLERANCE,
    Energies,
    Fit,
    Residuals,
    Spectra,
    inner,
)
from napari_microwave.solvers.executor import BYTES_AN_UNKNOWN, RUNTIME_BYTES, Executor, Footprint
from napari_microwave.solvers.fdtd.antennas import Setup, exact_couplings, in_channels
from napari_microwave.solvers.fdtd.jacobian import Jacobian, MeshToGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver
from napari_microwave.survey.scan import Scan

_DRIFT_OVER_ERROR = 0.3  # a port's relative drift, over the weighted error of a channel
_MODEL_ERROR = 0.04  # of a weighted channel
_LEFT_OF_DRIFT = 0.05  # in a weighted channel, once the ports' drift is whitened
_LEAST_SCATTERED = 0.02  # of the empty scan: less than this is drift, and is not weighted up
_HELD_OUT_OF = 16  # of so many channels, one is left out of the fit to test what it predicts
# The error of a right image, as a share of the scattered amplitude. It has three parts: what any
# image of a few thousand values lacks, the grid's, which grows as (k h)², and the antennas', which
# shows in the empty scan.
_OF_THE_IMAGE, _OF_THE_GRID, _OF_THE_EMPTY_SCAN = 0.08, 0.3, 1.5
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
        self.scan, self.noise, count = scan, scan.std, len(scan.channels)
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
    def _factors(self) -> list[tuple[sparse.csr_array, sparse.csr_array, np.ndarray]]:
        """For each frequency A, Aᴴ and G, such that W = 1 − A G Aᴴ."""
        places, found = (np.arange(len(self.fitted)).repeat(2), self.calibration.paths.ravel()), []
        for totals in self.fitted * self.totals:
            by_drift = sparse.csr_array((totals.repeat(2), places))
            adjoint = sparse.csr_array(by_drift.conj().T)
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

        ports, empty = scan.ports, self.calibration.empty_misfit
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


@dataclass(frozen=True, eq=False)
class Grids:
    """The Yee grids of one step, one for each set-up. A solve gives all frequencies of `scan`."""

    scan: Scan
    shown_hz: np.ndarray  # (frequency,): those and more, at which the empty scanner is cached
    step_mm: float
    setups: list[Setup]
    solvers: list[YeeSolver]
    kept: dict[str, Any]  # what `Band` has worked out on them, whatever its mesh


@dataclass(frozen=True, eq=False)
class Band:
    """The `Stage` of a scan: its lowest `count` frequencies, on grids under the image's mesh.

    All bands of a scan share `latest`, so that only one set of fields takes up memory.
    """

    scene: Scene
    materials: MaterialMap
    executor: Executor
    latest: dict[str, Any]
    mesh: Mesh
    free: np.ndarray  # (free node,): their numbers
    grids: Grids
    count: int

    @cached_property
    def width(self) -> float:
        top_ghz = self.grids.scan.frequencies_ghz[self.count - 1]
        return float(1 / (2 * np.pi * self.scene.time_unit_ns * top_ghz))

    @property
    def shots(self) -> int:
        return max(len(setup.antennas.feeds_mm) for setup in self.grids.setups)

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """The axes along which the field is not zero throughout."""
        return self.grids.setups[0].antennas.axes

    @cached_property
    def footprint(self) -> Footprint:
        solvers, edges = self.grids.solvers, self._edges
        own = [solver.footprint(edges, len(self.materials.taus)) for solver in solvers]
        fields = sum(len(solver.frequencies_hz) * len(solver.shots) for solver in solvers)
        shared = RUNTIME_BYTES + 1.3 * 8 * edges * fields
        shared += sum(each.shared - RUNTIME_BYTES for each in own)
        shared += BYTES_AN_UNKNOWN * self.mesh.size * self.materials.unknown_rows.stop
        return Footprint(shared, max(each.solve for each in own))

    @property
    def solve_seconds(self) -> float:
        """About how long the solves of all antennas take on one core."""
        updates = sum(solver.likely_cell_updates for solver in self.grids.solvers)
        return _SECONDS_A_CELL_UPDATE * self.shots * updates

    @property
    def seconds(self) -> float:
        return self.solve_seconds + _SECONDS_A_PRODUCT * self.count * self.shots**2 * self._edges

    @property
    def _edges(self) -> int:
        """About how many edges hold fields."""
        dimensions = self.mesh.grid.dimensions
        volume = self.mesh.mass[self.free].sum() * np.prod(self.scene.unit_mm[:dimensions])
        return int(1.2 * len(self.axes) * volume / self.grids.step_mm**dimensions)

    @property
    def misfit_sd(self) -> float:
        return sqrt(1 / (self.count * len(self.errors.fitted)))

    def empty_matrices(self, hertz: np.ndarray) -> list[np.ndarray]:
        """The S-matrices (frequency, sender, receiver) of each set-up with nothing in it."""
        every = hertz if self.scene.scanner is None else self.grids.shown_hz
        rows, footprint = np.searchsorted(every, hertz), self.footprint
        return [
            solver.empty_matrix(self.executor, every, footprint=footprint)[rows]
            for solver in self.grids.solvers
        ]

    @property
    def errors(self) -> ErrorModel:
        """The data, calibrated against exact dipoles or the empty scanner on these grids."""
        scan, setups, kept = self.grids.scan, self.grids.setups, self.grids.kept
        if "errors" not in kept:
            if self.scene.scanner is None:
                modelled = exact_couplings(setups[0], 1e9 * scan.frequencies_ghz, scan.channels)
            else:
                modelled = in_channels(setups, self._empties, scan.channels)
            kept["errors"] = ErrorModel(calibrate(scan, modelled))
        return kept["errors"]

    @property
    def _empties(self) -> list[np.ndarray]:
        if "empties" not in self.grids.kept:
            self.latest.clear()  # makes room
            self.grids.kept["empties"] = self.empty_matrices(1e9 * self.grids.scan.frequencies_ghz)
        return self.grids.kept["empties"]

    def data(self) -> tuple[np.ndarray, np.ndarray]:
        rows = slice(self.count)
        return _flat(self.errors.scan.values[rows]), self.errors.std[rows].repeat(2)

    def linearised(self, model: np.ndarray) -> "ScanLinearisation":
        grids, latest = self.grids, self.latest
        channels, empties = self.errors.scan.channels, self._empties
        if latest.get("place") != (grids, self.mesh):
            latest.clear()
            where = self.scene, self.mesh, self.free, self.materials
            both = zip(grids.setups, grids.solvers, strict=True)
            latest["maps"] = [MeshToGrid(setup, solver, *where) for setup, solver in both]
            latest["place"] = grids, self.mesh
        if not np.array_equal(latest.get("model", ()), model):
            latest.update(model=(), solved=None)  # frees the old fields first
            medium = self.materials.medium(model[:, self.free].astype(float))
            latest["solved"] = [
                Jacobian(mapping, medium, empty, channels, self.executor, self.footprint)
                for mapping, empty in zip(latest["maps"], empties, strict=True)
            ]
            latest["model"] = model.copy()
        return ScanLinearisation(self, latest["model"], latest["solved"])

    def fit(self, model: np.ndarray) -> Fit:
        linearised, errors, rows = self.linearised(model), self.errors, slice(self.count)
        (misfit, gradient), scan = linearised.misfit(model), errors.scan
        floor = float(np.mean(np.square(errors.weights[rows] * errors.noise[rows]))) / 2
        ghz, ports = scan.frequencies_ghz[rows], scan.antennas.ports[scan.channels]
        spectra = Spectra(ghz, ports, scan.values[rows], linearised.scattered[rows])
        return Fit(misfit, floor, gradient.astype(np.float32), spectra=spectra)

    def residuals(self, model: np.ndarray) -> Residuals:
        index = np.sqrt(self.materials.liquid_at(np.array(1 / self.width))).real
        phase = float(index / self.width * self.grids.step_mm / self.scene.unit_mm[0])
        return self.errors.residuals(self.linearised(model).scattered, phase)


class ScanLinearisation:
    """A band's data and their derivative at one model, from the fields of its solves.

    By reciprocity, a small change δε changes S_ij in proportion to ∫ δε E_i · E_j, so no product
    with the Jacobian needs a further solve. Scripts and Gauss-Newton both use this.
    """

    def __init__(self, band: Band, model: np.ndarray, parts: list[Jacobian]) -> None:
        self._band, self._model, self._parts = band, model, parts
        self._order = np.argsort(np.concatenate([part.own for part in parts]))
        self.scattered = self._joined([part.predicted for part in parts])
        errors, count = band.errors, band.count
        self._weights = errors.fitted * errors.weights[:count] / sqrt(count * errors.fitted.sum())

    def predicted(self) -> np.ndarray:
        return _flat(self.scattered[: self._band.count])

    def times(self, change: np.ndarray) -> np.ndarray:
        band = self._band
        medium = self._slopes * change[0, band.free]
        medium[1] += change[1, band.free]
        return _flat(self._joined([part.times(medium, band.count) for part in self._parts]))

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        data = (data[::2] + 1j * data[1::2]).reshape(self._band.count, -1)
        return self._by_model(self._model, [part.transposed_times for part in self._parts], data)

    def misfit(self, trial: np.ndarray) -> tuple[float, np.ndarray]:
        """The misfit of any model in these fields, and its gradient (ε | σ, node).

        That is the distorted Born approximation, which is exact at the model that was solved.
        """
        band, errors, weights = self._band, self._band.errors, self._weights
        medium = band.materials.medium(trial[:, band.free].astype(float))
        data, transposed = zip(
            *(part.born(medium, band.count) for part in self._parts), strict=True
        )
        left = errors.whitened(weights * (self._joined(data) - errors.scan.values[: band.count]))
        gradient = self._by_model(trial, transposed, weights * errors.whitened(left))
        return float(np.vdot(left, left).real) / 2, gradient

    def curvature(self) -> np.ndarray:
        """About the diagonal (ε | σ, node) of the misfit's Gauss-Newton Hessian."""
        band, spectrum = self._band, self._parts[-1].spectrum[: self._band.count]
        sensitivity = sum(part.sensitivity(self._weights[:, part.own]) for part in self._parts)
        diagonal, slopes = np.zeros(self._model.shape), (spectrum @ self._slopes, spectrum[:, 1:2])
        diagonal[:, band.free] = [(np.square(abs(s)) * sensitivity).sum(axis=0) for s in slopes]
        return diagonal / len(band.axes)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return self._band.materials.slopes(self._model[:, self._band.free])

    def _joined(self, data: Sequence[np.ndarray]) -> np.ndarray:
        """The set-ups' data, in the order of the scan's channels."""
        return np.hstack(data).take(self._order, axis=1)

    def _by_model(
        self, model: np.ndarray, transposed: Sequence[Any], data: np.ndarray
    ) -> np.ndarray:
        """The gradient by a model, from each set-up's transposed Jacobian by its medium."""
        free, gradient = self._band.free, np.zeros(model.shape)
        both = zip(transposed, self._parts, strict=True)
        by_medium: Any = sum(each(data[:, part.own]) for each, part in both)
        gradient[:, free] = self._band.materials.model_gradient(model[:, free], by_medium)
        return gradient


def _flat(data: np.ndarray) -> np.ndarray:
    """Complex data as a script gets them, with real and imaginary parts side by side."""
    return data.flatten().view(float)
