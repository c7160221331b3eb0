"""What each time step sweeps, and what it keeps for the gradient."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from napari_microwave.mesh.grid import OVERLAP
from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.kernels.coarse import TAPE
from napari_microwave.solver.kernels.simd import LANES
from napari_microwave.solver.kernels.stepping import FINE_SAMPLE, FINE_STEPS

_PRECURSOR = 2.5  # cells ahead of a front, over the cube root of the cells that it crossed


@dataclass(frozen=True, eq=False)
class Itinerary:
    table: np.ndarray  # (step, column): start and stop on each axis, then the kernels' columns
    coarse_tape: int  # numbers
    fine_samples: int

    def backwards(self) -> np.ndarray:
        """The adjoint's steps, which meet time level n where the forward run started from it.

        They too leave out what the wave has not reached: nothing there affects the gradient.
        """
        first = self.table[-1].copy()
        first[[TAPE, FINE_SAMPLE]] = -1
        return np.vstack([first, self.table[:0:-1]])


def itinerary(
    discretisation: Discretisation,
    axis: int,
    driven: np.ndarray,
    lowest_permittivity: float,
    stride: int,
    heard: np.ndarray | None = None,
) -> Itinerary:
    """Steps that follow the wave from the planes `driven` across `axis`. Stride 0 keeps nothing.

    If only the planes `heard` are recorded, the refined region rests once it cannot reach them.
    """
    mesh, steps = discretisation.mesh, discretisation.steps
    grid = mesh.grid
    crossed = discretisation.times / (grid.step[axis] * sqrt(min(lowest_permittivity, 1)))
    reach = np.ceil(crossed + 2 + _PRECURSOR * np.cbrt(crossed)).astype(int)
    box = np.tile([[0, n] for n in grid.shape], (steps, 1, 1))
    box[:, axis, 0] = np.maximum(driven.min(initial=grid.shape[axis]) - reach, 0)
    box[:, axis, 1] = np.minimum(driven.max(initial=0) + 1 + reach, grid.shape[axis])
    box[:, 2] = (box[:, 2] + (0, LANES - 1)) // LANES * LANES

    fine_steps = np.zeros(steps, bool)
    if mesh.depth:
        others = tuple(a for a in range(3) if a != axis)
        split = np.flatnonzero(mesh.splits[0].any(axis=others)) + grid.inner_start[axis]
        first, last = split[0] - OVERLAP, split[-1] + 1 + OVERLAP

        def cells_to(planes: np.ndarray) -> int:
            return np.maximum(first - planes, planes - last).min(initial=reach[-1])

        fine_steps = reach >= cells_to(driven)
        if heard is not None:
            fine_steps &= reach[::-1] >= cells_to(heard)

    kept = np.arange(steps) % stride == 0 if stride else np.zeros(steps, bool)
    i0, i1, j0, j1 = discretisation.fem_rows
    taped = np.clip(box, [[i0], [j0], [0]], [[i1], [j1], [box.max()]])
    sizes = kept * 3 * np.prod(taped[..., 1] - taped[..., 0], axis=1)
    table = np.empty((steps, 9), np.int64)
    table[:, :6] = box.reshape(steps, 6)
    table[:, TAPE] = np.where(kept, np.cumsum(sizes) - sizes, -1)
    table[:, FINE_STEPS] = fine_steps
    table[:, FINE_SAMPLE] = np.where(kept & fine_steps, np.cumsum(kept & fine_steps) - 1, -1)
    return Itinerary(table, int(sizes.sum()), int(np.sum(kept & fine_steps)))
