"""A plane wave through a cube of tissue, and our solve of it.

All solvers get the same grid and time steps, a lit face as source and the far face as receivers.
Lossy tissue fills Ω_IN. Every node takes every step: our skipping of the planes ahead of the wave
front is off, and its saving is reported apart.
"""

from dataclasses import dataclass

import numpy as np

from against.timing import THREADS
from napari_microwave.model.mesh import MIN_MARGIN, Grid, Mesh
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load

SIDE, DURATION, PULSE_LENGTH = 1.7, 3.0, 1.0
STRIDE = 4


@dataclass(frozen=True)
class Problem:
    """A wave along the first axis, polarised along the second, in a cube."""

    discretisation: Discretisation
    permittivity: np.ndarray  # (x, y, z) on all of Ω
    conductivity: np.ndarray

    @classmethod
    def with_tissue(cls, nodes, contrast=1.0):
        step = SIDE / (nodes - 1)
        grid = Grid((nodes,) * 3, (step,) * 3, (MIN_MARGIN,) * 3, (nodes - 2 * MIN_MARGIN,) * 3)
        bump = np.sin(np.linspace(0, np.pi, grid.inner_shape[0] + 2)[1:-1]) ** 2
        tissue = contrast * np.pad(np.einsum("i,j,k", bump, bump, bump), MIN_MARGIN)
        return cls(Discretisation.stable(Mesh(grid), DURATION), 1 + 3 * tissue, 4 * tissue)

    @property
    def grid(self):
        return self.discretisation.mesh.grid

    @property
    def courant(self):
        return self.discretisation.time_step / self.grid.step[0]

    @property
    def kicks(self):
        """(step,): what the source adds to the second difference in time on the lit face."""
        times = self.discretisation.time_step * np.arange(-1, self.discretisation.steps + 1)
        incident = np.sin(np.pi * np.clip(times / PULSE_LENGTH, 0, 1)) ** 4
        return 2 * self.courant * (incident[2:] - incident[:-2])

    def face(self, index):
        return np.argwhere(np.ones((1, *self.grid.shape[1:]))) + (index, 0, 0)


class Ours:
    """Unless `skipping`, a silent source on the far face makes every step sweep every node."""

    def __init__(self, problem, skipping=False):
        grid = problem.grid
        self._solver = Solver(problem.discretisation, threads=THREADS)
        medium = np.array([problem.permittivity, problem.conductivity])
        self._solver.set_medium(medium[:, *grid.inner].reshape(2, -1))
        lit, self._receivers = problem.face(0), problem.face(grid.shape[0] - 1)
        mass = grid.cell_volume / 2.0 ** np.isin(lit, (0, grid.shape[0] - 1)).sum(axis=1)
        kicks = np.trim_zeros(problem.kicks.astype(np.float32), "b")
        values = np.zeros((len(kicks), 3, len(lit)), np.float32)
        values[:, 1] = np.outer(kicks, mass)
        if not skipping:
            lit = np.vstack([lit, self._receivers[:1]])
            values = np.pad(values, ((0, 0), (0, 0), (0, 1)))
        self._load = Load(0, lit, values)

    def forward(self, stride=0):
        return self._solver.forward(self._load, self._receivers, stride)

    def gradient(self):
        return self._solver.gradient(Load(0, self._receivers, self.forward(STRIDE)))
