"""One time step on the coarse grid: finite element rows through Ω_FEM, finite differences round it.

Both kinds of row work on the same arrays, so the copies across the overlap that the hybrid method
asks for cost nothing.
"""

from typing import NamedTuple

import numpy as np

from . import scheme
from .simd import LANES, Pointer, address, compiled, inlined, load, load3, store, store3

ORIGIN = 16
"""The slot of node (0, 0, 0). Node (i, j, k) is at ORIGIN + (i ny + j) pitch + k."""

TAPE = 6
"""The itinerary's column for a step's place on the tape, or −1."""


class Coarse(NamedTuple):
    shape: tuple[int, int, int]
    pitch: int  # slots a row: its nodes, a mirror image past each end, and padding
    fem_rows: tuple[int, int, int, int]  # start and stop, along each of the first two axes
    tile: int  # rows of a plane that are swept together, to stay in cache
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


@compiled
def sweep(grid: Coarse, now: int, step: Pointer, adjoint: bool, first: int, stop: int) -> None:
    """Advances the planes `first` to `stop`, writing over the older time level.

    `step` is a row of the itinerary: it limits the other two axes, and gives the place on the tape.
    """
    _, ny, nz = grid.shape
    n, span = grid.fields.shape[2], (step[4], step[5])
    i0, i1 = max(grid.fem_rows[0], step[0]), grid.fem_rows[1]
    j0, j1 = max(grid.fem_rows[2], step[2]), min(grid.fem_rows[3], step[3])
    field = address(grid.fields, 3 * n * now)
    tiles = (step[3] - step[2] + grid.tile - 1) // grid.tile
    # Every other step runs backwards, and so begins with what is still in cache.
    for tile in range(tiles):
        tile_start = step[2] + grid.tile * (tiles - 1 - tile if now else tile)
        tile_stop = min(tile_start + grid.tile, step[3])
        for plane in range(first, stop):
            i = first + stop - 1 - plane if now else plane
            for j in range(tile_start, tile_stop):
                _mirror_ends(field, ORIGIN + (i * ny + j) * grid.pitch, nz, n)
            for j in range(tile_start, tile_stop):
                if not (i0 <= i < i1 and j0 <= j < j1):
                    _difference_row(grid, now, i, j, span)
                    continue
                before = 3 * (span[1] - span[0]) * ((i - i0) * (j1 - j0) + j - j0)
                taped = step[TAPE] + before if step[TAPE] >= 0 else -1
                if adjoint:
                    _adjoint_row(grid, now, taped, i, j, span)
                else:
                    _forward_row(grid, now, taped, i, j, span)
