"""Time steps on the coarse grid: finite element rows through Ω_FEM, finite differences round it.

Both kinds of row work on the same arrays, so the copies across the overlap that the hybrid method
asks for cost nothing. A *row* runs along the last axis, and a *plane* holds the rows with one index
along the first. A 2D grid has one row in each plane.
"""

from typing import NamedTuple

import numpy as np

from napari_microwave.solvers.backend import (
    LANES,
    Pointer,
    address,
    compiled,
    inlined,
    load,
    load3,
    opaque,
    shifted,
    store3,
    table_row,
)
from napari_microwave.solvers.fefd.scheme import (
    CURRENT,
    ORIGIN,
    SCHEDULE_COLUMNS,
    Range,
    Rows,
    Solve,
    State,
    adjoint_update,
    buffer,
    drive,
    forward_update,
    grad_div,
    laplacian,
    leapfrog,
    read,
    record,
    relaxing_leapfrog,
    state_at,
    write,
)

X, Y, Z = range(3)
LAYER_NUMBERS = 9  # that a node remembers for each stretched axis: three for each component
_NO_INERTIA = -0.0  # the zero that the compiler can drop from a sum


class Layers(NamedTuple):
    """The update tables of the perfectly matched layers. With reflecting walls there are none."""

    clear: tuple[Range, ...]  # what is not stretched along each axis; along z in whole vectors
    profile: np.ndarray  # (index, axis, node | half cell up | down, decay | gain, lane)
    row_starts: np.ndarray  # (row,): where its nodes begin in `memory`
    memory: np.ndarray  # (node, LAYER_NUMBERS), vector by vector


class Coarse(NamedTuple):
    """The update tables of the coarse grid."""

    shape: tuple[int, ...]
    pitch: int  # slots a row: its nodes, a mirror image past each end, and padding
    fem_rows: tuple[Range, ...]  # along each of the first two axes
    tile: int  # rows of a plane that are swept together, to stay in cache
    fused_steps: int  # the most that are taken in one sweep
    absorption: np.ndarray  # (axis, index): added to the loss, by `Discretisation.absorption`
    layers: Layers


@inlined
def _rows(grid: Coarse, i: int, j: int, k: int) -> Rows:
    """Those of node (i, j, k). Neighbours are mirrored at the boundary, which gives ∂E/∂n = 0."""
    nx, ny, _ = grid.shape
    plane, row = ny * grid.pitch, grid.pitch if ny > 1 else 0
    here = ORIGIN + i * plane + j * grid.pitch + k
    xp, xm = plane if i < nx - 1 else -plane, -plane if i > 0 else plane
    yp, ym = row if j < ny - 1 else -row, -row if j > 0 else row
    return here, here + xp, here + xm, here + yp, here + ym, here + xp + yp, here + xm + ym


@inlined
def _next_vector(rows: Rows) -> Rows:
    here, xp, xm, yp, ym, dp, dm = rows
    return (
        opaque(here + LANES), opaque(xp + LANES), opaque(xm + LANES), opaque(yp + LANES),
        opaque(ym + LANES), opaque(dp + LANES), opaque(dm + LANES),
    )  # fmt: skip


@inlined
def _difference_row(
    s: State, rows: Rows, span: Range, ends: Pointer, face: float, relaxing: bool
) -> None:
    """A step in the liquid, where W is zero and each component obeys a scalar wave equation.

    That is its own transpose. `face` is the loss of the whole row, and `ends` what each node adds.
    """
    b = s.liquid
    for k in range(span[0], span[1], LANES):
        at, force, loss = rows[0], laplacian(s, s.now, rows), load(ends, k) + face
        if relaxing and b.pole != 0:
            new, _ = relaxing_leapfrog(s, at, force, b.eps, loss, b.pole)
        else:
            new = leapfrog(s, at, force, b.eps, loss)
        write(s, s.old, at, new)
        rows = _next_vector(rows)


@inlined
def _element_row(
    s: State, rows: Rows, span: Range, ends: Pointer, place: int, adjoint: bool, relaxing: bool
) -> None:
    """A step of the whole equation. The row's node 0 has its E at `place` on the tape."""
    for k in range(span[0], span[1], LANES):
        div, lap = grad_div(s, s.now if adjoint else s.memory, rows), laplacian(s, s.now, rows)
        at, wall = rows[0], load(ends, k)
        if adjoint:
            adjoint_update(s, at, lap, div, _NO_INERTIA, wall, relaxing, place + 3 * k)
        else:
            field = forward_update(s, at, div + lap, _NO_INERTIA, wall, relaxing)
            if s.is_taped:
                store3(s.tape, place + 3 * k, LANES, field)
        rows = _next_vector(rows)


@inlined
def _step_rows(
    s: State, grid: Coarse, box: Rows, i: int, own: Range, adjoint: bool, relaxing: bool
) -> None:
    """Steps the rows `own` of plane i. The tape holds the FE rows of the `box`, in their order."""
    (i0, i1), (j0, j1) = grid.fem_rows
    i0, j0, j1, span = max(i0, box[0]), max(j0, box[2]), min(j1, box[3]), box[4:6]
    ends = address(grid.absorption, Z * grid.absorption.shape[1])
    for j in range(own[0], own[1]):
        rows = _rows(grid, i, j, span[0])
        place = 3 * ((span[1] - span[0]) * ((i - i0) * (j1 - j0) + j - j0) - span[0])
        if not (i0 <= i < i1 and j0 <= j < j1):
            face = grid.absorption[X, i] + grid.absorption[Y, j] + s.liquid.loss
            _difference_row(s, rows, span, ends, face, relaxing)
        elif adjoint:  # a constant in each call, so that each loop is compiled for itself
            _element_row(s, rows, span, ends, place, True, relaxing)
        else:
            _element_row(s, rows, span, ends, place, False, relaxing)


@inlined
def _stretch(
    s: State, layers: Layers, axis: int, index: int, rows: Rows, first: int, span: Range
) -> None:
    """Corrects a step on part of a row, as if ∂² along one axis had been (1/s) ∂ (1/s) ∂.

    `rows` are the slots of the row's node 0 and of its two neighbours along that axis. `first` is
    that node's place in the memory. Each node remembers both its half cells, so it needs nothing
    of its neighbours but their field. The stretched Laplacian is symmetric but for a scaling that
    is 1 outside the layers, so the adjoint takes the same correction.
    """
    b = s.liquid
    weight = s.weights[axis] * (np.float32(1) / (b.eps + b.loss + b.pole))
    for k in range(span[0], span[1], LANES):
        profile = address(layers.profile, 6 * LANES * (3 * (k if axis == Z else index) + axis))
        at, memory = rows[0] + k, address(layers.memory, (first + k) * LAYER_NUMBERS)
        decay, gain = load(profile, 0), load(profile, LANES)
        up_decay, up_gain = load(profile, 2 * LANES), load(profile, 3 * LANES)
        down_decay, down_gain = load(profile, 4 * LANES), load(profile, 5 * LANES)
        here = read(s, s.now, at)
        up, down = read(s, s.now, rows[1] + k) - here, here - read(s, s.now, rows[2] + k)
        above = up_decay * load3(memory, 0, LANES) + up_gain * up
        below = down_decay * load3(memory, 3 * LANES, LANES) + down_gain * down
        inner = above - below
        outer = decay * load3(memory, 6 * LANES, LANES) + gain * (up - down + inner)
        store3(memory, 0, LANES, above)
        store3(memory, 3 * LANES, LANES, below)
        store3(memory, 6 * LANES, LANES, outer)
        change = weight * (inner + outer)
        write(s, s.old, at, read(s, s.old, at) + change)
        if b.pole != 0:
            write(s, CURRENT, at, read(s, CURRENT, at) + change)


@inlined
def _absorb_row(s: State, grid: Coarse, i: int, j: int, span: Range) -> None:
    """Applies the layers to a row: across it if it lies in one, and along it at both its ends."""
    layers, (here, xp, xm, yp, ym, _, _) = grid.layers, _rows(grid, i, j, 0)
    first = layers.row_starts[i * grid.shape[Y] + j]
    for axis, index, up, down in ((X, i, xp, xm), (Y, j, yp, ym)):
        if not layers.clear[axis][0] <= index < layers.clear[axis][1]:
            _stretch(s, layers, axis, index, (here, up, down), first, span)
            first += grid.pitch
    (start, stop), along = layers.clear[Z], (here, here + 1, here - 1)
    _stretch(s, layers, Z, 0, along, first, (span[0], min(start, span[1])))
    _stretch(s, layers, Z, 0, along, first + start - stop, (max(stop, span[0]), span[1]))


@inlined
def _advance(solve: Solve, grid: Coarse, step: int, i: int, first: int, stop: int) -> None:
    """Takes the rows from `first` to `stop` of plane i one step on, where the wave has come."""
    box = table_row(solve.schedule, step, SCHEDULE_COLUMNS)
    first, stop = max(first, box[2]), min(stop, box[3])
    if not (box[0] <= i < box[1] and first < stop):
        return
    s, (_, ny, nz), is_open = state_at(solve, step, 0, True), grid.shape, len(grid.layers.memory)
    if not is_open:  # behind absorbing layers a row may as well end in zeros
        for j in range(first, stop):
            for axis in range(3):
                u = shifted(buffer(s, s.now), axis * s.n + ORIGIN + (i * ny + j) * grid.pitch)
                u[-1], u[nz] = u[1], u[nz - 2]
    if s.liquid.relaxing:  # two copies, so that the plain one keeps its registers to itself
        _step_rows(s, grid, box, i, (first, stop), solve.adjoint, True)
    else:
        _step_rows(s, grid, box, i, (first, stop), solve.adjoint, False)
    for j in range(first, stop if is_open else first):
        _absorb_row(s, grid, i, j, box[4:6])
    lower, upper = i * ny + first, i * ny + stop
    driven, heard = solve.source.row_starts, solve.record.row_starts
    drive(solve, s, step, driven[lower], driven[upper])
    record(solve.record, s, step, heard[lower], heard[upper])


@compiled
def sweep(solve: Solve, grid: Coarse, steps: Range, planes: Range, narrowing: int) -> None:
    """Takes `steps` on `planes`, which lose `narrowing` planes at each end with each step.

    All steps are taken in one pass, while a tile is in cache, which is known as temporal blocking.
    Each follows one row and one plane behind the step before, on which it depends.
    """
    count = steps[1] - steps[0]
    for tile in range(0, grid.shape[Y] + count - 1, grid.tile):
        for front in range(planes[0], planes[1] + (1 - narrowing) * count):
            for lag in range(count):
                i, j = front - lag, tile - lag
                # Every other pass runs backwards, and so begins with what is still in cache.
                if steps[0] // count % 2:
                    i = planes[0] + planes[1] - 1 - i
                if planes[0] + narrowing * lag <= i < planes[1] - narrowing * lag:
                    _advance(solve, grid, steps[0] + lag, i, j, j + grid.tile)
