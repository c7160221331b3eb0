"""Sources and receivers on the grid."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from napari_microwave.errors import InputError
from napari_microwave.mesh.grid import OVERLAP, Grid
from napari_microwave.mesh.lattice import CORNERS
from napari_microwave.phantoms.scene import Scene
from napari_microwave.settings import Settings
from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.measurements import PlaneWave
from napari_microwave.solver.solver import Load


def pulse(name: str, omega: float, scene: Scene) -> PlaneWave:
    """The paper's wave: ∂E/∂n ∝ sin ωt for one period, which sends in (1 − cos ωt)/2."""
    phase = np.linspace(0, 2 * np.pi, 129)
    return PlaneWave(name, phase / omega * scene.time_unit_ns, (1 - np.cos(phase)) / 2)


def plane_wave_load(source: PlaneWave, scene: Scene, discretisation: Discretisation) -> Load:
    """The boundary term of ∂E/∂n + ∂E/∂t = 2 ∂E_incident/∂t on the lit face."""
    grid, axis, dt = discretisation.mesh.grid, source.axis, discretisation.time_step
    times = source.times_ns / scene.time_unit_ns
    steps = min(int(times[-1] / dt) + 3, discretisation.steps)
    incident = np.interp(dt * np.arange(-1, steps + 1), times, source.field, left=0, right=0)
    incident[:2] = 0  # the solver starts from rest

    ranges = [np.arange(n) for n in grid.shape]
    ranges[axis] = ranges[axis][[-source.lit_side]]
    nodes = _product(ranges)
    faces = ((nodes == 0) | (nodes == np.subtract(grid.shape, 1))).sum(axis=1)
    area = grid.cell_volume / grid.step[axis] / 2.0 ** (faces - 1)
    values = np.zeros((steps, 3, len(nodes)), np.float32)
    values[:, source.polarisation] = dt * np.outer(incident[2:] - incident[:-2], area)
    return Load(axis, nodes, values)


def face_positions(source: PlaneWave, scene: Scene, settings: Settings) -> np.ndarray:
    """(face, row, column, axis) in mm: the receivers that the settings ask for."""
    spacing = settings.receiver_spacing_mm or settings.sampling_mm
    ranges = []
    for lower, upper in scene.domain_mm.T:
        count = int((upper - lower) / spacing + 1e-6) + 1
        ranges.append((lower + upper) / 2 + spacing * (np.arange(count) - (count - 1) / 2))
    lit = source.lit_side
    sides = {"transmitted": [1 - lit], "lit": [lit], "both": [1 - lit, lit]}[settings.receivers]
    ranges[source.axis] = scene.domain_mm[sides, source.axis]
    positions = _product(ranges).reshape(*map(len, ranges), 3)
    return np.moveaxis(positions, source.axis, 0)


def _product(ranges: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)


@dataclass(frozen=True, eq=False)
class Receivers:
    """Trilinear interpolation from grid nodes to points, and its transpose."""

    nodes: np.ndarray  # (node, axis)
    weights: sparse.csr_array | None  # (receiver, node); None if each receiver is its own node
    components: tuple[int, ...]

    @classmethod
    def at(
        cls,
        positions_mm: np.ndarray,
        scene: Scene,
        grid: Grid,
        components: tuple[int, ...] = (0, 1, 2),
    ) -> "Receivers":
        index = np.round(scene.to_scaled(positions_mm) / grid.step, 4)
        last = np.subtract(grid.shape, 1)
        outside = ((index < 0) | (index > last)).any(axis=1)
        _refuse(outside, positions_mm, "outside the domain", "Widen it, or correct the positions.")
        cell = np.minimum(index.astype(int), last - 1)
        corners = cell[:, None] + np.array(CORNERS)
        shares = np.prod(1 - np.abs(index[:, None] - corners), axis=2)
        used = shares > 0
        from_inner = corners - grid.inner_start
        in_fem = ((from_inner > -OVERLAP) & (from_inner < np.add(grid.inner_shape, 1))).all(axis=2)
        remedy = f"Keep {OVERLAP} mesh steps between them: shrink the region or `sampling_mm`."
        _refuse((in_fem & used).any(axis=1), positions_mm, "in or beside the imaged region", remedy)
        nodes, columns = np.unique(corners[used], axis=0, return_inverse=True)
        if len(nodes) == len(index) == used.sum():
            return cls(corners[used], None, components)
        entries = shares[used].astype(np.float32), (np.nonzero(used)[0], columns.ravel())
        return cls(nodes, sparse.csr_array(entries), components)

    def read(self, field: np.ndarray) -> np.ndarray:
        """(time, 3, node) → (time, component, receiver)."""
        if self.components != (0, 1, 2):
            field = field[:, self.components]
        return field if self.weights is None else _along_last_axis(self.weights, field)

    def spread(self, traces: np.ndarray) -> np.ndarray:
        """The transpose of `read`."""
        if self.weights is not None:
            traces = _along_last_axis(self.weights.T, traces)
        if self.components == (0, 1, 2):
            return traces
        field = np.zeros((len(traces), 3, len(self.nodes)), traces.dtype)
        field[:, self.components] = traces
        return field


def _along_last_axis(matrix: sparse.sparray, array: np.ndarray) -> np.ndarray:
    return (array.reshape(-1, array.shape[-1]) @ matrix.T).reshape(*array.shape[:-1], -1)


def _refuse(wrong: np.ndarray, positions_mm: np.ndarray, where: str, remedy: str) -> None:
    if wrong.any():
        first = tuple(positions_mm[wrong][0].round(1).tolist())
        raise InputError(f"{wrong.sum()} receivers lie {where}, the first at {first} mm. {remedy}")
