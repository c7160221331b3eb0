"""Sources as right-hand sides on the grid."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.maps import Debye
from napari_microwave.model.mesh import OVERLAP
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.dispersion import grid_wavenumber
from napari_microwave.survey.plane_waves import PlaneWave, lattice_points, travelled

_SILENT = 2e-4  # of a wave's peak; its load ends once it is fainter
_DEPTHS_A_CELL = 128  # at which an oblique wave is tabulated


@dataclass(frozen=True, eq=False)
class Load:
    """A right-hand side: τ² times the load vector of each step, and zero after its end.

    Without `weights`, each node has its own `values` (step, component, node). With them, `values`
    is (step, wave), and a node takes the wave that `waves` names.
    """

    axis: int | None  # the two faces across it absorb, the other four reflect; None in open space
    nodes: np.ndarray  # (node, axis): indices into the grid
    values: np.ndarray
    weights: np.ndarray | None = None  # (node, component)
    waves: np.ndarray | None = None  # (node,)
    # The values are instead what each step adds to a polarisation P in Ω_IN, which enters W too.
    is_current: bool = False


def plane_wave_load(
    source: PlaneWave, scene: Scene, discretisation: Discretisation, liquid: Debye | None = None
) -> Load:
    times = source.times_ns / scene.time_unit_ns
    if not discretisation.mesh.grid.layers:
        return _through_a_face(source, times, discretisation)
    waveform = np.interp(discretisation.times, times, source.field, left=0, right=0)
    heading, electric = source.unit_vectors
    origin = source.first_corner(scene.size)
    return entering_load(heading, electric, origin, waveform, discretisation, liquid or Debye())


def _through_a_face(source: PlaneWave, times: np.ndarray, discretisation: Discretisation) -> Load:
    """The boundary term of ∂E/∂n + ∂E/∂t = 2 ∂E_incident/∂t on the lit face."""
    grid, axis, dt = discretisation.mesh.grid, source.axis, discretisation.time_step
    steps = min(int(times[-1] / dt) + 3, discretisation.steps)
    incident = np.interp(dt * np.arange(-1, steps + 1), times, source.field, left=0, right=0)
    incident[:2] = 0  # the solver starts from rest

    ranges = [np.arange(n) for n in grid.shape]
    ranges[axis] = ranges[axis][[-source.lit_side]]
    nodes = lattice_points(ranges)
    faces = ((nodes == 0) | (nodes == np.subtract(grid.shape, 1))).sum(axis=1)
    area = grid.cell_volume / grid.step[axis] / 2.0 ** (faces - 1)
    values = np.zeros((steps, 3, len(nodes)), np.float32)
    values[:, source.polarisation] = dt * np.outer(incident[2:] - incident[:-2], area)
    return Load(axis, nodes, values)


def entering_load(
    heading: np.ndarray,
    electric: np.ndarray,
    origin: np.ndarray,
    waveform: np.ndarray,
    discretisation: Discretisation,
    liquid: Debye,
) -> Load:
    """A plane wave that exists only in Ω_FEM, so that the field outside is the scattered one.

    `waveform` (step,) is its field at the scaled point `origin`, at the end of each step. It
    travels as the grid's own plane wave does, so the empty scene lets nothing out.
    """
    grid, dt = discretisation.mesh.grid, discretisation.time_step
    heading, origin = heading[: grid.dimensions], origin[: grid.dimensions]
    ends = np.subtract(grid.shape, grid.inner_start) - grid.inner_shape
    if min(*grid.inner_start, *ends) < grid.layers + OVERLAP:
        raise InputError(
            f"A plane wave needs {OVERLAP} mesh steps between the imaged region and the domain's "
            "boundary. Shrink the region, or lower `sampling_mm`."
        )
    box = [np.arange(span.start - OVERLAP, span.stop + OVERLAP) for span in grid.inner]
    driven, read, gains = [], [], []
    for axis, step in enumerate(grid.step):
        for end, outwards in ((0, -1), (-1, 1)):
            inside = lattice_points([*box[:axis], box[axis][[end]], *box[axis + 1 :]])
            outside = inside + outwards * np.eye(grid.dimensions, dtype=int)[axis]
            driven += [inside, outside]
            read += [outside, inside]
            link = np.full(len(inside), grid.cell_volume * (dt / step) ** 2)
            gains += [link, -link]
    depth = ((np.concatenate(read) - grid.layers) * grid.step - origin) @ heading
    fine = min(grid.step) / _DEPTHS_A_CELL
    _, first, waves = np.unique(np.rint(depth / fine), return_index=True, return_inverse=True)

    def wavenumber(omega: np.ndarray) -> np.ndarray:
        return grid_wavenumber(omega, heading, discretisation, liquid)

    # A step's load acts at its start.
    values = travelled(np.append(0, waveform[:-1]), dt, depth[first], wavenumber)
    loud = np.abs(values).max(axis=1)
    values = values[: len(loud) - np.argmax(loud[::-1] > _SILENT * loud.max())]
    return Load(
        None, np.concatenate(driven), values, np.outer(np.concatenate(gains), electric), waves
    )
