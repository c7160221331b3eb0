"""Time steps on the coarse grid: finite element rows through Ω_FEM, finite differences round it.

Both kinds of row work on the same arrays, so the copies across the overlap that the hybrid method
asks for cost nothing.
"""

from typing import NamedTuple

import numpy as np

from napari_microwave.solver.kernels import scheme
from napari_microwave.solver.kernels.simd import (
    LANES,
    Pointer,
    address,
    compiled,
    inlined,
    load,
    load3,
    store,
    store3,
)

ORIGIN = 16
"""The slot of node (0, 0, 0). Node (i, j, k) is at ORIGIN + (i ny + j) pitch + k."""

TAPE = 6
"""The itinerary's column for a step's place on the tape, or −1."""

Range = tuple[int, int]  # start and stop


class Port(NamedTuple):
    """Nodes of the finite difference region where the field is driven or recorded."""

    nodes: np.ndarray  # (node, 2): a slot and its column in `values`, sorted by slot
    row_starts: np.ndarray  # (row + 1,): where the nodes of each row of the grid begin
    values: np.ndarray  # (step, component, column); it may end before the last step


class Solve(NamedTuple):
    source: Port
    record: Port
    itinerary: np.ndarray  # (step, column): `Itinerary.table`
    adjoint: bool


class Coarse(NamedTuple):
    shape: tuple[int, int, int]
    pitch: int  # slots a row: its nodes, a mirror image past each end, and padding
    fem_rows: tuple[int, int, int, int]  # start and stop, along each of the first two axes
    tile: int  # rows of a plane that are swept together, to stay in cache
    fused_steps: int  # the most that are taken in one sweep
    weights: scheme.Weights
    absorption: np.ndarray  # (axis, index): τ/h on the two absorbing faces, ∞ past a row's end
    medium: np.ndarray  # (ε | loss, slot)
    fields: np.ndarray  # (4, component, slot): two time levels of E or λ, then of W or Σ Gλ
    tape: np.ndarray  # (number,): E on the FE rows, kept for the gradient
    gradient: np.ndarray  # (ε | loss, slot)


@inlined
def _rows(grid: Coarse, i: int, j: int) -> scheme.Rows:
    """Neighbours are mirrored at the boundary, which gives ∂E/∂n = 0."""
    nx, ny, _ = grid.shape
    plane = ny * grid.pitch
    here = ORIGIN + i * plane + j * grid.pitch
    xp, xm = plane if i < nx - 1 else -plane, -plane if i > 0 else plane
    yp, ym = grid.pitch if j < ny - 1 else -grid.pitch, -grid.pitch if j > 0 else grid.pitch
    return here, here + xp, here + xm, here + yp, here + ym, here + xp + yp, here + xm + ym


@inlined
def _mirror_ends(u: Pointer, row: int, nz: int, n: int) -> None:
    for first in (row, row + n, row + 2 * n):
        u[first - 1] = u[first + 1]
        u[first + nz] = u[first + nz - 2]


@inlined
def _difference_row(grid: Coarse, now: int, i: int, j: int, span: tuple[int, int]) -> None:
    n = grid.fields.shape[2]
    e, e_old = address(grid.fields, 3 * n * now), address(grid.fields, 3 * n * (1 - now))
    ends = address(grid.absorption, 2 * grid.absorption.shape[1])
    face = grid.absorption[0, i] + grid.absorption[1, j]
    rows = _rows(grid, i, j)
    for k in range(span[0], span[1], LANES):
        at = rows[0] + k
        force = scheme.laplacian(e, rows, k, n, grid.weights)
        new = scheme.leapfrog(
            load3(e, at, n), load3(e_old, at, n), force, 1.0, load(ends, k) + face
        )
        store3(e_old, at, n, new)


@inlined
def _forward_row(grid: Coarse, now: int, taped: int, i: int, j: int, span: tuple[int, int]) -> None:
    n = grid.fields.shape[2]
    e, e_old = address(grid.fields, 3 * n * now), address(grid.fields, 3 * n * (1 - now))
    w, w_new = address(grid.fields, 3 * n * (2 + now)), address(grid.fields, 3 * n * (3 - now))
    medium, tape = address(grid.medium, 0), address(grid.tape, taped - 3 * span[0])
    ends = address(grid.absorption, 2 * grid.absorption.shape[1])
    rows = _rows(grid, i, j)
    for k in range(span[0], span[1], LANES):
        at = rows[0] + k
        force = scheme.grad_div(w, rows, k, n, grid.weights)
        force = force + scheme.laplacian(e, rows, k, n, grid.weights)
        eps, loss, field = load(medium, at), load(medium, n + at), load3(e, at, n)
        new = scheme.leapfrog(field, load3(e_old, at, n), force, eps, loss + load(ends, k))
        store3(w_new, at, n, scheme.next_polarisation(load3(w, at, n), field, new, eps, loss))
        store3(e_old, at, n, new)
        if taped >= 0:
            store3(tape, 3 * k, LANES, field)


@inlined
def _adjoint_row(grid: Coarse, now: int, taped: int, i: int, j: int, span: tuple[int, int]) -> None:
    n = grid.fields.shape[2]
    lam, lam_old = address(grid.fields, 3 * n * now), address(grid.fields, 3 * n * (1 - now))
    sums, gradient = address(grid.fields, 6 * n), address(grid.gradient, 0)
    medium, tape = address(grid.medium, 0), address(grid.tape, taped - 3 * span[0])
    ends = address(grid.absorption, 2 * grid.absorption.shape[1])
    rows = _rows(grid, i, j)
    for k in range(span[0], span[1], LANES):
        at = rows[0] + k
        div = scheme.grad_div(lam, rows, k, n, grid.weights)
        lap = scheme.laplacian(lam, rows, k, n, grid.weights)
        eps, loss, div_sum = load(medium, at), load(medium, n + at), load3(sums, at, n)
        field, old = load3(lam, at, n), load3(lam_old, at, n)
        force = scheme.adjoint_force(lap, div, div_sum, eps, loss)
        new = scheme.leapfrog(field, old, force, eps, loss + load(ends, k))
        store3(lam_old, at, n, new)
        store3(sums, at, n, div_sum + div)
        if taped >= 0:
            forward = load3(tape, 3 * k, LANES)
            by_eps, by_loss = scheme.sensitivities(forward, old, field, new, div, div_sum)
            store(gradient, at, load(gradient, at) + by_eps)
            store(gradient, n + at, load(gradient, n + at) + by_loss)


@inlined
def _exchange(port: Port, step: int, rows: Range, field: Pointer, n: int, drive: bool) -> None:
    if step >= len(port.values):
        return
    starts, nodes = address(port.row_starts, 0), address(port.nodes, 0)
    count = len(port.nodes)
    values = address(port.values, 3 * count * step)
    for entry in range(starts[rows[0]], starts[rows[1]]):
        slot, node = nodes[2 * entry], nodes[2 * entry + 1]
        for component in range(3):
            if drive:
                field[component * n + slot] += values[component * count + node]
            else:
                values[component * count + node] = field[component * n + slot]


@inlined
def _advance(grid: Coarse, solve: Solve, step: int, i: int, first: int, stop: int) -> None:
    """Takes the rows from `first` to `stop` of plane `i` one step on, over the older time level."""
    box = address(solve.itinerary, step * solve.itinerary.shape[1])
    if not box[0] <= i < box[1]:
        return
    _, ny, nz = grid.shape
    n, now, span = grid.fields.shape[2], step % 2, (box[4], box[5])
    first, stop = max(first, box[2]), min(stop, box[3])
    i0, i1 = max(grid.fem_rows[0], box[0]), grid.fem_rows[1]
    j0, j1 = max(grid.fem_rows[2], box[2]), min(grid.fem_rows[3], box[3])
    field, new = address(grid.fields, 3 * n * now), address(grid.fields, 3 * n * (1 - now))
    for j in range(first, stop):
        _mirror_ends(field, ORIGIN + (i * ny + j) * grid.pitch, nz, n)
    for j in range(first, stop):
        if not (i0 <= i < i1 and j0 <= j < j1):
            _difference_row(grid, now, i, j, span)
            continue
        before = 3 * (span[1] - span[0]) * ((i - i0) * (j1 - j0) + j - j0)
        taped = box[TAPE] + before if box[TAPE] >= 0 else -1
        if solve.adjoint:
            _adjoint_row(grid, now, taped, i, j, span)
        else:
            _forward_row(grid, now, taped, i, j, span)
    rows = i * ny + first, i * ny + max(first, stop)
    _exchange(solve.source, step, rows, new, n, True)
    _exchange(solve.record, step, rows, new, n, False)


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
