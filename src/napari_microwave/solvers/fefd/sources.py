"""Sources and receivers on the grid of the FE/FD solver."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import binom

from napari_microwave.errors import InputError
from napari_microwave.model.mesh import OVERLAP, Grid, Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.survey.plane_waves import Permittivity, PlaneWave, lattice_points, travelled

_SILENT = 2e-4  # of a wave's peak; its load ends once it is fainter, which saves work in each step
_DEPTHS_A_CELL = 128  # at which an oblique wave is tabulated, so that many nodes share a waveform
_NEWTON_STEPS = 6  # from the exact wavenumber, which is already close
_CARRIED_PHASE = 1.6  # over one cell; at 2 the grid stops carrying a wave


@dataclass(frozen=True, eq=False)
class Load:
    """A right-hand side: τ² times the FE load vector of each step, and zero after its end.

    Each node has its own `values` (step, component, node). With `waves`, they are (step, wave)
    instead, and each node takes one of those waveforms times its `weights`.
    """

    axis: int | None  # the two faces across it absorb, the other four reflect; None in open space
    nodes: np.ndarray  # (node, axis): indices into the grid
    values: np.ndarray
    waves: np.ndarray | None = None  # (node,)
    weights: Any = (1.0, 1.0, 1.0)  # (node, component)
    # The values are instead what each step adds to a polarisation P in Ω_IN, which enters W too.
    is_current: bool = False


def lumped_mass(mesh: Mesh) -> np.ndarray:
    """That of each node, in the shape of the grid. Each face that it lies on halves a cell's."""
    mass = np.full(mesh.grid.shape, mesh.grid.cell_volume)
    for axis in range(mass.ndim):
        mass.swapaxes(0, axis)[[0, -1]] /= 2
    mass[mesh.grid.inner].flat[:] = mesh.mass  # which starts with the coarse nodes of Ω_IN
    return mass


def plane_wave_load(
    source: PlaneWave, scene: Scene, discretisation: Discretisation, liquid: Permittivity
) -> Load:
    """The load that sends a plane wave into the scene.

    Between reflecting walls, it is the boundary term of ∂E/∂n + ∂E/∂t = 2 ∂E_incident/∂t on the lit
    face. In open space it is an `entering_load`.
    """
    grid, axis, dt = discretisation.grid, source.axis, discretisation.time_step
    times = source.times_ns / scene.time_unit_ns
    waveform = np.interp(discretisation.times, times, source.field, left=0, right=0)
    if grid.layers:
        corner = source.first_corner(scene.size)
        return entering_load(*source.unit_vectors, corner, waveform, discretisation, liquid)
    # The solver starts from rest, and the load ends soon after the pulse.
    incident = np.pad(waveform[: int(times[-1] / dt) + 3], (2, 0))
    ranges = [np.arange(n) for n in grid.shape]
    ranges[axis] = ranges[axis][[-source.lit_side]]
    nodes = lattice_points(ranges)
    area = 2 * lumped_mass(discretisation.mesh)[*nodes.T] / grid.step[axis]
    values, weights = dt * (incident[2:] - incident[:-2]), np.eye(3)[source.polarisation]
    return Load(axis, nodes, values[:, None], np.zeros(len(nodes), int), np.outer(area, weights))


def entering_load(
    heading: np.ndarray,
    electric: np.ndarray,
    origin: np.ndarray,
    waveform: np.ndarray,
    discretisation: Discretisation,
    liquid: Permittivity,
) -> Load:
    """A plane wave that exists only in Ω_FEM: a total-field/scattered-field boundary.

    Each link of the Laplacian that crosses the boundary of Ω_FEM is corrected by the incident wave
    at its other end. `waveform` (step,) is that wave at the scaled point `origin`, at the end of
    each step. It travels as the grid's own plane wave does, so the empty scene lets nothing out.
    """
    grid, dt = discretisation.grid, discretisation.time_step
    heading, origin = heading[: grid.dimensions], origin[: grid.dimensions]
    before = np.subtract(grid.inner_start, OVERLAP)  # the nodes before Ω_FEM, along each axis
    margins = np.column_stack([before, np.subtract(grid.shape, grid.fem_shape) - before])
    if margins.min() < grid.layers:
        raise InputError(
            f"A plane wave needs {OVERLAP} mesh steps between the imaged region and the domain's "
            "boundary. Shrink the region, or lower `sampling_mm`."
        )
    inside, driven, read, links = np.pad(np.ones(grid.fem_shape, np.int8), margins), [], [], []
    for axis, along in enumerate(np.eye(grid.dimensions, dtype=int)):
        entering = np.diff(inside, axis=axis)  # ±1 on each link that crosses the boundary
        lower = np.argwhere(entering)
        link = entering[*lower.T] * grid.cell_volume * (dt / grid.step[axis]) ** 2
        driven += [lower, lower + along]
        read += [lower + along, lower]
        links += [-link, link]
    depth = ((np.vstack(read) - grid.layers) * grid.step - origin) @ heading
    rounded = np.rint(depth / (min(grid.step) / _DEPTHS_A_CELL))
    _, first, waves = np.unique(rounded, return_index=True, return_inverse=True)
    wavenumber = partial(grid_wavenumber, heading, discretisation, liquid)
    # A step's load acts at its start.
    values = travelled(np.append(0, waveform[:-1]), dt, depth[first], wavenumber)
    loud = np.abs(values).max(axis=1)
    values = values[: len(loud) - np.argmax(loud[::-1] > _SILENT * loud.max())]
    return Load(None, np.vstack(driven), values, waves, np.outer(np.hstack(links), electric))


def grid_wavenumber(
    heading: np.ndarray, discretisation: Discretisation, liquid: Permittivity, omega: np.ndarray
) -> np.ndarray:
    """(frequency,): k of a plane wave on the grid, which travels a little slower than it should.

    Newton's method solves the dispersion relation of leapfrog with the trapezoidal rule:

        Σ (2/h sin(k d h/2))² = (2/τ sin(ωτ/2))² ε(2/τ tan(ωτ/2)),    summed over the heading d.

    Waves too short for the grid get their exact k.
    """
    step, dt = np.array(discretisation.grid.step), discretisation.time_step
    wanted = (2 / dt * np.sin(omega * dt / 2)) ** 2 * liquid(2 / dt * np.tan(omega * dt / 2))
    exact = k = omega * np.sqrt(liquid(omega))
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            phase = np.outer(k, heading * step)
            value = np.sum((2 / step * np.sin(phase / 2)) ** 2, axis=1)
            k = k - (value - wanted) / np.sum(2 * heading / step * np.sin(phase), axis=1)
    return np.where(np.abs(exact) * step.max() < _CARRIED_PHASE, k, exact)


class Receivers:
    """Lagrange interpolation from grid nodes to points: cubic in open space, and else linear.

    It takes positions (receiver, 3) and the components that are measured, and raises `InputError`
    for a receiver that the grid cannot serve. `nodes` (node, axis) are those that it reads.
    """

    def __init__(
        self, positions_mm: np.ndarray, scene: Scene, grid: Grid, components: Any = (0, 1, 2)
    ) -> None:
        def refuse(wrong: np.ndarray, where: str, remedy: str) -> None:
            if wrong.any():
                first = tuple(positions_mm[wrong][0].round(1).tolist())
                raise InputError(
                    f"{wrong.sum()} receivers lie {where}, the first at {first} mm. {remedy}"
                )

        index = np.round(scene.to_scaled(positions_mm)[:, : grid.dimensions] / grid.step, 4)
        cells = np.subtract(grid.shape, 1 + 2 * grid.layers)
        outside = ((index < 0) | (index > cells)).any(axis=1)
        refuse(outside, "outside the domain", "Widen it, or correct the positions.")
        if not grid.layers:  # no receiver may read the interior of Ω_FEM
            inner = index - grid.inner_start
            beside = ((inner > -OVERLAP) & (inner < np.add(grid.inner_shape, 1))).all(axis=1)
            remedy = f"Keep {OVERLAP} mesh steps between them: shrink the region or `sampling_mm`."
            refuse(beside, "in or beside the imaged region", remedy)

        # Cubic weights reach one cell past Ω, which only open space has.
        order = 3 if grid.layers else 1
        first = np.minimum(index.astype(int), cells - 1) - order // 2
        points, local = np.arange(order + 1), (index - first)[..., None]
        basis = binom(local, points) * binom(order - local, order - points)  # Lagrange's, by axis
        offsets = lattice_points([points] * grid.dimensions)
        weights = basis[:, range(grid.dimensions), offsets].prod(axis=2)
        used = weights != 0
        read = (first[:, None] + grid.layers + offsets)[used]
        nodes, columns = np.unique(read, axis=0, return_inverse=True)
        # Usually each receiver is a node of its own, and nothing needs to be multiplied.
        self.nodes, self._matrix, self._shape = read, None, (len(components), len(index))
        if not (len(nodes) == len(index) == len(read) and components == (0, 1, 2)):
            matrix = sparse.csr_array((weights[used], (np.nonzero(used)[0], columns.ravel())))
            matrix = sparse.kron(np.eye(3)[list(components)], matrix, "csr")
            self.nodes, self._matrix = nodes, matrix.astype(np.float32)

    def read(self, field: np.ndarray) -> np.ndarray:
        """From E (time, 3, node) to the traces (time, component, receiver)."""
        if self._matrix is None:
            return field
        return (field.reshape(len(field), -1) @ self._matrix.T).reshape(-1, *self._shape)

    def spread(self, traces: np.ndarray) -> np.ndarray:
        """The transpose of `read`."""
        if self._matrix is None:
            return traces
        return (traces.reshape(len(traces), -1) @ self._matrix).reshape(len(traces), 3, -1)
