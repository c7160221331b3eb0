"""Where one level of the mesh meets the next. No node here reads what another one writes."""

import numpy as np

from napari_microwave.solver.kernels.sharing import part_of
from napari_microwave.solver.kernels.simd import Pointer, address, compiled, inlined, shifted
from napari_microwave.solver.kernels.tables import (
    FIRST_END,
    FIRST_GHOST,
    FIRST_RIM,
    GHOST_COLUMNS,
    GHOST_SLOT,
    RIM_SLOT,
    SECOND_END,
    SUM_START,
    SUM_STOP,
    Fine,
    Share,
)


@compiled
def copy_nodes(
    pairs: np.ndarray, share: Share, column: int, to: Pointer, n: int, of: Pointer, m: int
) -> None:
    """Fills the slots `pairs[:, column]` of `to` from the other column's slots of `of`."""
    slots, (first, stop) = address(pairs, 0), part_of(0, len(pairs), share)
    for pair in range(first, stop):
        target, source = slots[2 * pair + column], slots[2 * pair + 1 - column]
        for component in range(3):
            to[component * n + target] = of[component * m + source]


@inlined
def _components(fine: Fine, u: Pointer) -> tuple[Pointer, Pointer, Pointer]:
    n = fine.fields.shape[2]
    return u, shifted(u, n), shifted(u, 2 * n)


@compiled
def fill_ghosts(fine: Fine, level: int, u: Pointer, share: Share) -> None:
    """Of `level` and the finer ones."""
    (x, y, z), ghosts, half = _components(fine, u), address(fine.ghosts, 0), np.float32(0.5)
    first, stop = part_of(fine.starts[level, FIRST_GHOST], len(fine.ghosts), share)
    for row in range(GHOST_COLUMNS * first, GHOST_COLUMNS * stop, GHOST_COLUMNS):
        slot, a, b = ghosts[row + GHOST_SLOT], ghosts[row + FIRST_END], ghosts[row + SECOND_END]
        means = half * (x[a] + x[b]), half * (y[a] + y[b]), half * (z[a] + z[b])
        x[slot], y[slot], z[slot] = means


@compiled
def gather_rim(fine: Fine, level: int, u: Pointer, share: Share) -> None:
    """Sums the finer layer round each rim node of `level` and the finer ones."""
    x, y, z = _components(fine, u)
    slots, weights = address(fine.rim_slots, 0), address(fine.rim_weights, 0)
    first, stop = part_of(fine.starts[level, FIRST_RIM], len(fine.rim), share)
    for node in range(first, stop):
        rim = address(fine.rim, node * fine.rim.shape[1])
        sum_x = sum_y = sum_z = np.float32(0)
        for entry in range(rim[SUM_START], rim[SUM_STOP]):
            sum_x += weights[entry] * x[slots[entry]]
            sum_y += weights[entry] * y[slots[entry]]
            sum_z += weights[entry] * z[slots[entry]]
        slot = rim[RIM_SLOT]
        x[slot], y[slot], z[slot] = sum_x, sum_y, sum_z


@compiled
def damp_rim(fine: Fine, field: Pointer, old: Pointer, force: Pointer, share: Share) -> None:
    """Adds the lagging force, and starts the next second difference in time."""
    n, (first, stop) = fine.fields.shape[2], part_of(0, len(fine.rim), share)
    for component in range(3):
        for node in range(first, stop):
            at = component * n + fine.rim[node, RIM_SLOT]
            force[at] -= fine.rim_lag[node] * fine.rim_acceleration[component, node]
            fine.rim_acceleration[component, node] = old[at] - field[at] - field[at]


@compiled
def drain_shells(fine: Fine, force: Pointer, share: Share) -> None:
    """Adds the viscous part of the force. The adjoint does the same to λ, before the stencils."""
    n, (first, stop) = fine.fields.shape[2], part_of(0, len(fine.shells), share)
    for component in range(3):
        for node in range(first, stop):
            at, before = component * n + fine.shells[node], fine.shell_forces[component, node]
            fine.shell_forces[component, node] = force[at]
            force[at] += fine.viscosity * (force[at] - before)


@compiled
def complete_rim(fine: Fine, new: Pointer, share: Share) -> None:
    """Completes that second difference."""
    n, (first, stop) = fine.fields.shape[2], part_of(0, len(fine.rim), share)
    for component in range(3):
        for node in range(first, stop):
            fine.rim_acceleration[component, node] += new[component * n + fine.rim[node, RIM_SLOT]]
