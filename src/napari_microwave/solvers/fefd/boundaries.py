"""Where the finite elements end, and the grid: at two absorbing faces, or in absorbing layers."""

from math import log

import numpy as np

from napari_microwave.model import mesh as lattice
from napari_microwave.solvers.backend import LANES, aligned_zeros
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.kernels.layers import NODE_NUMBERS
from napari_microwave.solvers.fefd.kernels.tables import PROFILE_ROWS, Layers, Z
from napari_microwave.solvers.fefd.layout import kernel_axes, on_kernel_axes, row_pitch

# What exact layers would give back of a wave that meets them head on. Three cells reflect less
# from their own steps if they aim lower.
_ROUND_TRIP, _THIN_ROUND_TRIP = 1e-3, 5e-3
_GRADING = 2
_SHIFT = 1.0  # ω below which the layers stretch space more than they absorb; it keeps them stable


def face_absorption(discretisation: Discretisation, axis: int | None) -> np.ndarray:
    """`Coarse.absorption`, where the two faces across `axis` absorb to first order."""
    grid = discretisation.mesh.grid
    absorption = np.zeros((3, max(*grid.shape, row_pitch(grid))), np.float32)
    absorption[Z, grid.shape[-1] :] = np.inf  # freezes the lanes past the end of a row
    if axis is not None:
        share = discretisation.time_step / grid.step[axis]
        absorption[kernel_axes(grid)[axis], [0, grid.shape[axis] - 1]] = share
    return absorption


def absorbing_layers(discretisation: Discretisation) -> Layers:
    grid = discretisation.mesh.grid
    cells = max(grid.layers - 1, 0)
    profile = np.zeros((3, PROFILE_ROWS, max(*grid.shape, row_pitch(grid))), np.float32)
    for axis, nodes, step in zip(kernel_axes(grid), grid.shape, grid.step, strict=False):
        if cells:
            profile[axis, :, :nodes] = _profile(nodes, cells, step, discretisation.time_step)
    # The innermost node of a layer is not stretched, but the half cell beside it is.
    stretched = grid.layers if cells else 0
    planes, rows, (start, stop) = on_kernel_axes(
        [(stretched, nodes - stretched) for nodes in grid.shape], (0, 1)
    )
    nx, ny, nz = on_kernel_axes(grid.shape, 1)
    vectors, start = -(-nz // LANES), -(-start // LANES) * LANES
    stop = max(stop // LANES * LANES, start) if cells else vectors * LANES
    i, j = np.ogrid[:nx, :ny]
    axes = 2 - ((planes[0] <= i) & (i < planes[1])) - ((rows[0] <= j) & (j < rows[1]))
    sizes = NODE_NUMBERS * ((axes + 1) * vectors * LANES - (stop - start)).ravel()
    clear = planes, rows, (start, stop)
    present = (np.arange(row_pitch(grid)) < nz).astype(np.float32)
    return Layers(
        profile,
        clear,
        vectors * LANES,
        present,
        np.cumsum(sizes) - sizes,
        aligned_zeros(sizes.sum()),
    )


def _profile(nodes: int, cells: int, step: float, time_step: float) -> np.ndarray:
    """(row, node): the stretch 1 + d/(α + jω) as a recursion, at and beside each node."""
    index = np.arange(nodes) + np.array([[0], [0.5], [-0.5]])
    beyond = np.maximum(cells - index, index - (nodes - 1 - cells)).clip(0)
    depth = np.minimum(beyond, 2 * cells - beyond) / cells  # past the grid's end
    round_trip = _ROUND_TRIP if cells > 3 else _THIN_ROUND_TRIP
    strength = (_GRADING + 1) * log(1 / round_trip) / (2 * cells * step) * depth**_GRADING
    decay = np.exp(-(strength + _SHIFT) * time_step)
    gain = strength / (strength + _SHIFT) * (decay - 1)
    return np.stack([decay, gain], axis=1).reshape(PROFILE_ROWS, nodes)


def fem_spans(discretisation: Discretisation, polarised: np.ndarray | None) -> np.ndarray:
    """`Coarse.fem_spans`: all of each FE row, or only what lies beside a `polarised` node.

    Elsewhere W is zero, and the finite elements are the finite differences.
    """
    grid = discretisation.mesh.grid
    nx, ny, nz = on_kernel_axes(grid.shape, 1)
    spans = np.zeros((nx, ny, 2), np.int64)
    if polarised is None:
        planes, rows = discretisation.fem_rows
        spans[slice(*planes), slice(*rows), 1] = nz
    else:
        near = lattice.with_neighbours(polarised).reshape(nx, ny, nz)
        spans[..., 0], spans[..., 1] = near.argmax(axis=2), nz - near[..., ::-1].argmax(axis=2)
        spans *= near.max(axis=2, keepdims=True)
    return ((spans + (0, LANES - 1)) // LANES * LANES).reshape(-1, 2)
