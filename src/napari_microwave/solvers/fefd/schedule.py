"""What each time step sweeps, and what it keeps for the gradient."""

from dataclasses import dataclass
from math import sqrt

import numpy as np

from napari_microwave.model.mesh import OVERLAP, Mesh
from napari_microwave.solvers.backend import LANES
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.kernels.tables import (
    FINE_SAMPLE,
    FINE_STEPS,
    RECORDED,
    SCHEDULE_COLUMNS,
    TAPE,
    X_START,
    Z_STOP,
    Z,
)
from napari_microwave.solvers.fefd.layout import on_kernel_axes

_PRECURSOR = 2.5  # cells ahead of a front, over the cube root of the cells that it crossed


@dataclass(frozen=True, eq=False)
class Schedule:
    table: np.ndarray  # (step, column)
    coarse_tape: int  # numbers
    fine_samples: int

    def backwards(self) -> np.ndarray:
        """The adjoint's steps, which meet time level n where the forward run started from it.

        They too leave out what the wave has not reached: nothing there affects the gradient.
        """
        first = self.table[-1].copy()
        first[[TAPE, FINE_SAMPLE]] = -1
        table = np.vstack([first, self.table[:0:-1]])
        table[:, RECORDED] = -1
        return table


def schedule_of(
    discretisation: Discretisation,
    driven: dict[int, np.ndarray],
    lowest_permittivity: float,
    stride: int,
    heard: dict[int, np.ndarray] | None = None,
) -> Schedule:
    """Steps that follow the wave from the planes `driven`, which are given by axis.

    Every `stride` steps one is kept for the gradient; 0 keeps none. The refined region rests once
    it cannot reach the planes `heard`.
    """
    mesh, steps = discretisation.mesh, discretisation.steps
    grid = mesh.grid
    spans = [np.tile([0, n], (steps, 1)) for n in grid.shape]
    fine_steps = np.full(steps, mesh.depth > 0)
    for axis, planes in driven.items():
        crossed = discretisation.times / (grid.step[axis] * sqrt(min(lowest_permittivity, 1)))
        reach = np.ceil(crossed + 2 + _PRECURSOR * np.cbrt(crossed)).astype(int)
        spans[axis][:, 0] = np.maximum(planes.min(initial=grid.shape[axis]) - reach, 0)
        spans[axis][:, 1] = np.minimum(planes.max(initial=0) + 1 + reach, grid.shape[axis])
        if mesh.depth:
            fine_steps &= reach >= _cells_to_refined(mesh, axis, planes).min(initial=reach[-1])
            if heard is not None:
                distance = _cells_to_refined(mesh, axis, heard[axis]).min(initial=reach[-1])
                fine_steps &= reach[::-1] >= distance
    box = np.stack(on_kernel_axes(spans, np.tile([0, 1], (steps, 1))), axis=1)
    box[:, Z] = (box[:, Z] + (0, LANES - 1)) // LANES * LANES

    kept = np.arange(steps) % stride == 0 if stride else np.zeros(steps, bool)
    (i0, i1), (j0, j1) = discretisation.fem_rows
    taped = np.clip(box, [[i0], [j0], [0]], [[i1], [j1], [box.max()]])
    sizes = kept * 3 * np.prod(taped[..., 1] - taped[..., 0], axis=1)
    table = np.empty((steps, SCHEDULE_COLUMNS), np.int64)
    table[:, X_START : Z_STOP + 1] = box.reshape(steps, -1)
    table[:, TAPE] = np.where(kept, np.cumsum(sizes) - sizes, -1)
    table[:, FINE_STEPS] = fine_steps
    table[:, FINE_SAMPLE] = np.where(kept & fine_steps, np.cumsum(kept & fine_steps) - 1, -1)
    table[:, RECORDED] = np.arange(steps)
    return Schedule(table, int(sizes.sum()), int(np.sum(kept & fine_steps)))


def _cells_to_refined(mesh: Mesh, axis: int, planes: np.ndarray) -> np.ndarray:
    others = tuple(a for a in range(mesh.grid.dimensions) if a != axis)
    split = np.flatnonzero(mesh.splits[0].any(axis=others)) + mesh.grid.inner_start[axis]
    return np.maximum(split[0] - OVERLAP - planes, planes - (split[-1] + 1 + OVERLAP))
