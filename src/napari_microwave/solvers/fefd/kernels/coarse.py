"""Time steps on the coarse grid: finite element rows through Ω_FEM, finite differences round it.

Both kinds of row work on the same arrays, so the copies across the overlap that the hybrid method
asks for cost nothing.
"""

import numpy as np

from napari_microwave.solvers.backend import (
    LANES,
    Pointer,
    address,
    compiled,
    inlined,
    load,
    load3,
    store3,
)
from napari_microwave.solvers.fefd.kernels import nodes, ports, scheme
from napari_microwave.solvers.fefd.kernels.layers import absorb_row
from napari_microwave.solvers.fefd.kernels.tables import (
    CURRENT,
    FIELD,
    LAG,
    MEMORY,
    ORIGIN,
    TAPE,
    X_START,
    X_STOP,
    Y_START,
    Y_STOP,
    Z_START,
    Z_STOP,
    Coarse,
    Range,
    Solve,
    X,
    Y,
    Z,
)

_NO_INERTIA = -0.0  # the zero that the compiler can drop from a sum


@inlined
def coarse_buffer(grid: Coarse, index: int) -> Pointer:
    return address(grid.fields, 3 * grid.fields.shape[2] * index)


@inlined
def _state(grid: Coarse, now: int, adjoint: bool) -> nodes.State:
    return nodes.State(
        grid.fields.shape[2],
        coarse_buffer(grid, FIELD + now),
        coarse_buffer(grid, FIELD + 1 - now),
        coarse_buffer(grid, MEMORY if adjoint else MEMORY + now),
        coarse_buffer(grid, MEMORY + 1 - now),
        coarse_buffer(grid, CURRENT),
        coarse_buffer(grid, LAG),
        address(grid.medium, 0),
        address(grid.gradient, 0),
    )


@inlined
def _rows(grid: Coarse, i: int, j: int, k: int) -> scheme.Rows:
    """Neighbours are mirrored at the boundary, which gives ∂E/∂n = 0. In 2D, ny is 1."""
    nx, ny, _ = grid.shape
    plane = ny * grid.pitch
    here = ORIGIN + i * plane + j * grid.pitch + k
    xp, xm = plane if i < nx - 1 else -plane, -plane if i > 0 else plane
    row = grid.pitch if ny > 1 else 0
    yp, ym = row if j < ny - 1 else -row, -row if j > 0 else row
    return here, here + xp, here + xm, here + yp, here + ym, here + xp + yp, here + xm + ym


@inlined
def _mirror_ends(u: Pointer, row: int, nz: int, n: int) -> None:
    for first in (row, row + n, row + 2 * n):
        u[first - 1] = u[first + 1]
        u[first + nz] = u[first + nz - 2]


@inlined
def _row_ends(grid: Coarse) -> Pointer:
    return address(grid.absorption, Z * grid.absorption.shape[1])


@inlined
def _difference_row(grid: Coarse, now: int, i: int, j: int, span: Range, relaxing: bool) -> None:
    s, b, ends = _state(grid, now, False), grid.liquid, _row_ends(grid)
    rows = _rows(grid, i, j, span[0])
    n, face = s.n, grid.absorption[X, i] + grid.absorption[Y, j] + b.loss
    for k in range(span[0], span[1], LANES):
        at, damping = rows[0], load(ends, k) + face
        force = scheme.laplacian(s.now, rows, n, grid.weights)
        if not relaxing:
            new = scheme.leapfrog(load3(s.now, at, n), load3(s.old, at, n), force, 1.0, damping)
        elif b.pole == 0:
            new = scheme.leapfrog(load3(s.now, at, n), load3(s.old, at, n), force, b.eps, damping)
        else:
            new, _ = nodes.relaxing_leapfrog(s, at, force, b.eps, damping, b.pole, b.decay)
        store3(s.old, at, n, new)
        rows = scheme.next_vector(rows)


@inlined
def _forward_row(
    grid: Coarse, now: int, taped: int, rows: scheme.Rows, span: Range, relaxing: bool
) -> None:
    s, ends, b = _state(grid, now, False), _row_ends(grid), grid.liquid
    tape = address(grid.tape, taped - 3 * span[0])
    for k in range(span[0], span[1], LANES):
        force = scheme.grad_div(s.memory, rows, s.n, grid.weights)
        force = force + scheme.laplacian(s.now, rows, s.n, grid.weights)
        at, wall = rows[0], load(ends, k)
        field = nodes.forward(s, at, force, _NO_INERTIA, wall, b, relaxing)
        if taped >= 0:
            store3(tape, 3 * k, LANES, field)
        rows = scheme.next_vector(rows)


@inlined
def _adjoint_row(
    grid: Coarse, now: int, taped: int, rows: scheme.Rows, span: Range, relaxing: bool
) -> None:
    s, ends, b = _state(grid, now, True), _row_ends(grid), grid.liquid
    tape = address(grid.tape, taped - 3 * span[0])
    for k in range(span[0], span[1], LANES):
        div = scheme.grad_div(s.now, rows, s.n, grid.weights)
        lap = scheme.laplacian(s.now, rows, s.n, grid.weights)
        at, wall, kept = rows[0], load(ends, k), (taped >= 0, tape, 3 * k)
        nodes.adjoint(s, at, (lap, div), _NO_INERTIA, wall, b, relaxing, kept)
        rows = scheme.next_vector(rows)


@inlined
def _advance(grid: Coarse, solve: Solve, step: int, i: int, first: int, stop: int) -> None:
    """Takes the rows from `first` to `stop` of plane `i` one step on, over the older time level."""
    box = address(solve.schedule, step * solve.schedule.shape[1])
    if not box[X_START] <= i < box[X_STOP]:
        return
    _, ny, nz = grid.shape
    n, now, span = grid.fields.shape[2], step % 2, (box[Z_START], box[Z_STOP])
    first, stop = max(first, box[Y_START]), min(stop, box[Y_STOP])
    (i0, i1), (j0, j1) = grid.fem_rows
    i0, j0, j1 = max(i0, box[X_START]), max(j0, box[Y_START]), min(j1, box[Y_STOP])
    field, new = coarse_buffer(grid, FIELD + now), coarse_buffer(grid, FIELD + 1 - now)
    if not len(grid.layers.memory):  # behind absorbing layers a row may as well end in zeros
        for j in range(first, stop):
            _mirror_ends(field, ORIGIN + (i * ny + j) * grid.pitch, nz, n)
    # Two loops, so that the plain one keeps its registers to itself.
    if grid.liquid.relaxing:
        for j in range(first, stop):
            ends = address(grid.fem_spans, 2 * (i * ny + j))
            start = min(max(ends[0], span[0]), span[1])
            inner = start, max(min(ends[1], span[1]), start)
            for outer in ((span[0], inner[0]), (inner[1], span[1])):
                if outer[0] < outer[1]:
                    _difference_row(grid, now, i, j, outer, True)
            before = 3 * (span[1] - span[0]) * ((i - i0) * (j1 - j0) + j - j0)
            taped, rows = box[TAPE] + before if box[TAPE] >= 0 else -1, _rows(grid, i, j, inner[0])
            if solve.adjoint:
                _adjoint_row(grid, now, taped, rows, inner, True)
            else:
                _forward_row(grid, now, taped, rows, inner, True)
    else:
        for j in range(first, stop):
            if not (i0 <= i < i1 and j0 <= j < j1):
                _difference_row(grid, now, i, j, span, False)
                continue
            before = 3 * (span[1] - span[0]) * ((i - i0) * (j1 - j0) + j - j0)
            taped, rows = box[TAPE] + before if box[TAPE] >= 0 else -1, _rows(grid, i, j, span[0])
            if solve.adjoint:
                _adjoint_row(grid, now, taped, rows, span, False)
            else:
                _forward_row(grid, now, taped, rows, span, False)
    if len(grid.layers.memory):
        fields = field, new, coarse_buffer(grid, CURRENT), grid.liquid.pole != 0
        mobility = np.float32(1) / (grid.liquid.eps + grid.liquid.loss + grid.liquid.pole)
        for j in range(first, stop):
            absorb_row(grid, fields, i, j, _rows(grid, i, j, 0), span, mobility)
    lower, upper = i * ny + first, i * ny + max(first, stop)
    driven, heard = solve.source.row_starts, solve.record.row_starts
    ports.drive(solve, step, (driven[lower], driven[upper]), coarse_buffer(grid, FIELD), n)
    ports.record(solve, step, (heard[lower], heard[upper]), coarse_buffer(grid, FIELD), n)


@compiled
def sweep(grid: Coarse, solve: Solve, steps: Range, planes: Range, narrowing: int) -> None:
    """Takes `steps` on `planes`, which lose `narrowing` planes at each end with each step.

    All steps are taken in one pass, while a tile is in cache. Each follows one row and one plane
    behind the step before, on which it depends.
    """
    count = steps[1] - steps[0]
    for tile in range(0, grid.shape[1] + count - 1, grid.tile):
        for front in range(planes[0], planes[1] + (1 - narrowing) * count):
            for lag in range(count):
                i, j = front - lag, tile - lag
                # Every other pass runs backwards, and so begins with what is still in cache.
                if steps[0] // count % 2:
                    i = planes[0] + planes[1] - 1 - i
                if planes[0] + narrowing * lag <= i < planes[1] - narrowing * lag:
                    _advance(grid, solve, steps[0] + lag, i, j, j + grid.tile)
