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


class Coarse(NamedTuple):
    shape: tuple[int, int, int]
    pitch: int  # slots a row: its nodes, a mirror image past each end, and padding
    fem_rows: tuple[int, int, int, int]  # start and stop, along each of the first two axes
    tile: int  # rows of a plane that are swept together, to stay in cache
    weights: scheme.Weights
    absorption: np.ndarray  # (axis, index): τ/h on the two absorbing faces, else 0
    medium: np.ndarray  # (ε | loss, slot)
    fields: np.ndarray  # (4, component, slot): two time levels of E or λ, then of W or Σ Gλ
    tape: np.ndarray  # (sample, FE row × component × pitch): E, kept for the gradient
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
def _difference_row(grid: Coarse, now: int, i: int, j: int) -> None:
    n = grid.fields.shape[2]
    e, e_old = address(grid.fields, 3 * n * now), address(grid.fields, 3 * n * (1 - now))
    ends = address(grid.absorption, 2 * grid.absorption.shape[1])
    face = grid.absorption[0, i] + grid.absorption[1, j]
    rows = _rows(grid, i, j)
    for k in range(0, grid.shape[2], LANES):
        at = rows[0] + k
        force = scheme.laplacian(e, rows, k, n, grid.weights)
        new = scheme.leapfrog(
            load3(e, at, n), load3(e_old, at, n), force, 1.0, load(ends, k) + face
        )
        store3(e_old, at, n, new)


@inlined
def _taped_row(grid: Coarse, sample: int, i: int, j: int) -> Pointer:
    i0, _, j0, j1 = grid.fem_rows
    row = (i - i0) * (j1 - j0) + j - j0
    return address(grid.tape, sample * grid.tape.shape[1] + 3 * grid.pitch * row)


@inlined
def _forward_row(grid: Coarse, now: int, sample: int, i: int, j: int) -> None:
    n = grid.fields.shape[2]
    e, e_old = address(grid.fields, 3 * n * now), address(grid.fields, 3 * n * (1 - now))
    w, w_new = address(grid.fields, 3 * n * (2 + now)), address(grid.fields, 3 * n * (3 - now))
    medium, tape = address(grid.medium, 0), _taped_row(grid, sample, i, j)
    ends = address(grid.absorption, 2 * grid.absorption.shape[1])
    rows = _rows(grid, i, j)
    for k in range(0, grid.shape[2], LANES):
        at = rows[0] + k
        force = scheme.grad_div(w, rows, k, n, grid.weights)
        force = force + scheme.laplacian(e, rows, k, n, grid.weights)
        eps, loss, field = load(medium, at), load(medium, n + at), load3(e, at, n)
        new = scheme.leapfrog(field, load3(e_old, at, n), force, eps, loss + load(ends, k))
        store3(w_new, at, n, scheme.next_polarisation(load3(w, at, n), field, new, eps, loss))
        store3(e_old, at, n, new)
        if sample >= 0:
            store3(tape, k, grid.pitch, field)


@inlined
def _adjoint_row(grid: Coarse, now: int, sample: int, i: int, j: int) -> None:
    n = grid.fields.shape[2]
    lam, lam_old = address(grid.fields, 3 * n * now), address(grid.fields, 3 * n * (1 - now))
    sums, gradient = address(grid.fields, 6 * n), address(grid.gradient, 0)
    medium, tape = address(grid.medium, 0), _taped_row(grid, sample, i, j)
    ends = address(grid.absorption, 2 * grid.absorption.shape[1])
    rows = _rows(grid, i, j)
    for k in range(0, grid.shape[2], LANES):
        at = rows[0] + k
        div = scheme.grad_div(lam, rows, k, n, grid.weights)
        lap = scheme.laplacian(lam, rows, k, n, grid.weights)
        eps, loss, div_sum = load(medium, at), load(medium, n + at), load3(sums, at, n)
        field, old = load3(lam, at, n), load3(lam_old, at, n)
        force = scheme.adjoint_force(lap, div, div_sum, eps, loss)
        new = scheme.leapfrog(field, old, force, eps, loss + load(ends, k))
        store3(lam_old, at, n, new)
        store3(sums, at, n, div_sum + div)
        if sample >= 0:
            taped = load3(tape, k, grid.pitch)
            by_eps, by_loss = scheme.sensitivities(taped, old, field, new, div, div_sum)
            store(gradient, at, load(gradient, at) + by_eps)
            store(gradient, n + at, load(gradient, n + at) + by_loss)


@compiled
def sweep(grid: Coarse, now: int, sample: int, adjoint: bool, first: int, stop: int) -> None:
    """Advances the planes `first` to `stop`, writing over the older time level.

    `sample` is the place on the tape for this step, or −1.
    """
    _, ny, nz = grid.shape
    i0, i1, j0, j1 = grid.fem_rows
    n = grid.fields.shape[2]
    field = address(grid.fields, 3 * n * now)
    for tile_start in range(0, ny, grid.tile):
        tile_stop = min(tile_start + grid.tile, ny)
        for i in range(first, stop):
            for j in range(tile_start, tile_stop):
                _mirror_ends(field, ORIGIN + (i * ny + j) * grid.pitch, nz, n)
            for j in range(tile_start, tile_stop):
                if not (i0 <= i < i1 and j0 <= j < j1):
                    _difference_row(grid, now, i, j)
                elif adjoint:
                    _adjoint_row(grid, now, sample, i, j)
                else:
                    _forward_row(grid, now, sample, i, j)
