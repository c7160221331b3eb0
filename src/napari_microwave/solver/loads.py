"""Sources as right-hand sides on the grid."""

import numpy as np

from napari_microwave.experiment.plane_waves import PlaneWave, lattice_points
from napari_microwave.experiment.scene import Scene
from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.solver import Load


def plane_wave_load(source: PlaneWave, scene: Scene, discretisation: Discretisation) -> Load:
    """The boundary term of ∂E/∂n + ∂E/∂t = 2 ∂E_incident/∂t on the lit face."""
    grid, axis, dt = discretisation.mesh.grid, source.axis, discretisation.time_step
    times = source.times_ns / scene.time_unit_ns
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
