"""One coarse time step on the refined region, by local time stepping.

Two half steps of leapfrog on the nodes P of a level equal one whole step with the force f replaced
by f + c K(P f), where K is the spatial operator. Nesting this over the levels gives a short list of
`substeps`, which the adjoint runs backwards.
"""

from typing import NamedTuple

import numpy as np

from napari_microwave.solver.kernels import scheme
from napari_microwave.solver.kernels.simd import (
    LANES,
    Pointer,
    address,
    compiled,
    component_sum,
    inlined,
    load,
    load3,
    store,
    store3,
)

# Buffers of `Fine.fields`, after the two time levels of E or λ.
MEMORY = 2  # W, or Σ Gλ
SCRATCH_E, SCRATCH_W = 3, 4
FORCE = 5  # and one more for each level

APPLY, ADD = 0, 1


class Fine(NamedTuple):
    """Level by level, the nodes in and round the refined region, packed into one row of slots."""

    starts: np.ndarray  # (level + 1, slot | run | ghost | rim node | near run | vector)
    runs: np.ndarray  # (run, 8): scheme.Rows and the length of a stretch of stencil nodes
    near_runs: np.ndarray  # the same, of the nodes next to a finer level
    vectors: np.ndarray  # (vector,): for each level, the first slots of all that its substeps touch
    ghosts: np.ndarray  # (ghost, 3): a slot, and the two coarser slots whose mean it is
    rim: np.ndarray  # (rim node, 3): a slot, and its range in rim_slots and rim_weights
    rim_slots: np.ndarray
    rim_weights: np.ndarray
    imports: np.ndarray  # (node, 2): a slot, and the slot of the coarse grid that fills it
    exports: np.ndarray  # (node, 2): a slot, and the slot of the coarse grid that it fills
    active: np.ndarray  # (level, slot): 1 where a node takes the time steps of that level
    reached: np.ndarray  # (level, slot): 1 where its substeps change the force
    weights: np.ndarray  # (level, 6): scheme.Weights
    substeps: np.ndarray  # (substep, 4): APPLY or ADD, level, force buffer, offset on the tape
    substep_factors: np.ndarray  # (level,): c
    rim_lag: np.ndarray  # (rim node,): see `Discretisation.rim_damping`
    rim_acceleration: np.ndarray  # (component, rim node): the last second difference in time
    medium: np.ndarray  # (ε | loss | rim inertia, slot)
    fields: np.ndarray  # (buffer, component, slot)
    tape: np.ndarray  # (sample, number): E, then the input of each APPLY
    gradient: np.ndarray  # (ε | loss, slot)


@inlined
def _buffer(fine: Fine, index: int) -> Pointer:
    return address(fine.fields, 3 * fine.fields.shape[2] * index)


@inlined
def _vectors(fine: Fine, level: int) -> tuple[Pointer, int]:
    """Those of a level's substeps, and their count."""
    first = fine.starts[level, 5]
    return address(fine.vectors, first), fine.starts[level + 1, 5] - first


@compiled
def copy_nodes(pairs: np.ndarray, column: int, to: Pointer, n: int, of: Pointer, m: int) -> None:
    """Fills the slots `pairs[:, column]` of `to` from the other column's slots of `of`."""
    for pair in range(len(pairs)):
        target, source = pairs[pair, column], pairs[pair, 1 - column]
        for component in range(3):
            to[component * n + target] = of[component * m + source]


@compiled
def _fill_ghosts(fine: Fine, level: int, buffer: int) -> None:
    n, u = fine.fields.shape[2], _buffer(fine, buffer)
    ghosts, half = address(fine.ghosts, 0), np.float32(0.5)
    for ghost in range(3 * fine.starts[level, 2], 3 * len(fine.ghosts), 3):
        slot, a, b = ghosts[ghost], ghosts[ghost + 1], ghosts[ghost + 2]
        u[slot] = half * (u[a] + u[b])
        u[n + slot] = half * (u[n + a] + u[n + b])
        u[2 * n + slot] = half * (u[2 * n + a] + u[2 * n + b])


@compiled
def _gather_rim(fine: Fine, level: int, buffer: int) -> None:
    n, u = fine.fields.shape[2], _buffer(fine, buffer)
    slots, weights = address(fine.rim_slots, 0), address(fine.rim_weights, 0)
    for node in range(fine.starts[level, 3], len(fine.rim)):
        x = y = z = np.float32(0)
        for entry in range(fine.rim[node, 1], fine.rim[node, 2]):
            x += weights[entry] * u[slots[entry]]
            y += weights[entry] * u[n + slots[entry]]
            z += weights[entry] * u[2 * n + slots[entry]]
        slot = fine.rim[node, 0]
        u[slot], u[n + slot], u[2 * n + slot] = x, y, z


@compiled
def _stencils(
    fine: Fine, level: int, with_near: bool, e_in: int, w_in: int, out: int, div_out: int
) -> None:
    """laplacian(e) + grad_div(w), or the two apart if `div_out` ≥ 0.

    They are taken from the rim of `level` down, and `with_near` on the coarser nodes next to it.
    """
    _fill_ghosts(fine, level, e_in)
    if w_in != e_in:
        _fill_ghosts(fine, level, w_in)
    n, e, w = fine.fields.shape[2], _buffer(fine, e_in), _buffer(fine, w_in)
    first, second = _buffer(fine, out), _buffer(fine, div_out)
    for swept in range(level - with_near, len(fine.weights)):
        c = address(fine.weights, 6 * swept)
        weights = c[0], c[1], c[2], c[3], c[4], c[5]
        runs, column = (fine.near_runs, 4) if swept < level else (fine.runs, 1)
        for run in range(fine.starts[swept, column], fine.starts[swept + 1, column]):
            r = address(runs, 8 * run)
            rows = r[0], r[1], r[2], r[3], r[4], r[5], r[6]
            # Lanes past a run's end land on slots that a later run rewrites or that nothing reads.
            for k in range(0, r[7], LANES):
                div = scheme.grad_div(w, rows, k, n, weights)
                lap = scheme.laplacian(e, rows, k, n, weights)
                if div_out < 0:
                    store3(first, rows[0] + k, n, lap + div)
                else:
                    store3(first, rows[0] + k, n, lap)
                    store3(second, rows[0] + k, n, div)
    _gather_rim(fine, level - 1, out)
    if div_out >= 0:
        _gather_rim(fine, level - 1, div_out)


@compiled
def _damp_rim(fine: Fine, now: int, force: Pointer) -> None:
    """Adds the lagging force, and starts the next second difference."""
    n, field, old = fine.fields.shape[2], _buffer(fine, now), _buffer(fine, 1 - now)
    for component in range(3):
        for node in range(len(fine.rim)):
            at = component * n + fine.rim[node, 0]
            force[at] -= fine.rim_lag[node] * fine.rim_acceleration[component, node]
            fine.rim_acceleration[component, node] = old[at] - field[at] - field[at]


@compiled
def _finish_rim(fine: Fine, new: Pointer) -> None:
    n = fine.fields.shape[2]
    for component in range(3):
        for node in range(len(fine.rim)):
            fine.rim_acceleration[component, node] += new[component * n + fine.rim[node, 0]]


@compiled
def step_forward(fine: Fine, now: int, sample: int) -> None:
    n, medium = fine.fields.shape[2], address(fine.medium, 0)
    e, w = _buffer(fine, SCRATCH_E), _buffer(fine, SCRATCH_W)
    _stencils(fine, 1, np.bool_(True), now, MEMORY, FORCE, -1)
    for substep in range(len(fine.substeps)):
        action, level = fine.substeps[substep, 0], fine.substeps[substep, 1]
        force = _buffer(fine, FORCE + fine.substeps[substep, 2])
        vectors, count = _vectors(fine, level)
        if action == APPLY:
            active = address(fine.active, n * level)
            tape = address(fine.tape, sample * fine.tape.shape[1] + fine.substeps[substep, 3])
            for vector in range(count):
                at = vectors[vector]
                flux = load(active, at) * load3(force, at, n)
                field = flux * (1.0 / load(medium, at))
                store3(e, at, n, field)
                store3(w, at, n, flux - field)
                if sample >= 0:
                    store3(tape, 3 * LANES * vector, LANES, field)
            _stencils(fine, level, np.bool_(True), SCRATCH_E, SCRATCH_W, FORCE + level, -1)
        else:
            extra, factor = _buffer(fine, FORCE + level), fine.substep_factors[level]
            reached = address(fine.reached, n * level)
            for vector in range(count):
                at = vectors[vector]
                change = factor * load(reached, at) * load3(extra, at, n)
                store3(force, at, n, load3(force, at, n) + change)

    e, e_old, w = _buffer(fine, now), _buffer(fine, 1 - now), _buffer(fine, MEMORY)
    force, owned = _buffer(fine, FORCE), address(fine.active, 0)
    tape = address(fine.tape, sample * fine.tape.shape[1])
    _damp_rim(fine, now, force)
    for at in range(0, n, LANES):
        eps, loss, field = load(medium, at), load(medium, n + at), load3(e, at, n)
        inertia = eps + load(medium, 2 * n + at)
        new = scheme.leapfrog(field, load3(e_old, at, n), load3(force, at, n), inertia, loss)
        new = load(owned, at) * new
        store3(w, at, n, scheme.next_polarisation(load3(w, at, n), field, new, eps, loss))
        store3(e_old, at, n, new)
        if sample >= 0:
            store3(tape, 3 * at, LANES, field)
    _finish_rim(fine, e_old)


@compiled
def step_adjoint(fine: Fine, now: int, sample: int) -> None:
    n, medium, gradient = fine.fields.shape[2], address(fine.medium, 0), address(fine.gradient, 0)
    laps, divs = _buffer(fine, SCRATCH_E), _buffer(fine, SCRATCH_W)
    lam, lam_old, dual = _buffer(fine, now), _buffer(fine, 1 - now), _buffer(fine, FORCE)
    for at in range(0, n, LANES):
        store3(dual, at, n, load3(lam, at, n))
    for substep in range(len(fine.substeps) - 1, -1, -1):
        action, level = fine.substeps[substep, 0], fine.substeps[substep, 1]
        dual = _buffer(fine, FORCE + fine.substeps[substep, 2])
        vectors, count = _vectors(fine, level)
        if action == APPLY:
            _stencils(
                fine, level, np.bool_(False), FORCE + level, FORCE + level, SCRATCH_E, SCRATCH_W
            )
            active = address(fine.active, n * level)
            tape = address(fine.tape, sample * fine.tape.shape[1] + fine.substeps[substep, 3])
            for vector in range(count):
                at = vectors[vector]
                div = load3(divs, at, n)
                curl = (load3(laps, at, n) - div) * (1.0 / load(medium, at))
                store3(dual, at, n, load3(dual, at, n) + load(active, at) * (div + curl))
                if sample >= 0:
                    by_eps = component_sum(curl * load3(tape, 3 * LANES * vector, LANES))
                    store(gradient, at, load(gradient, at) + by_eps)
        else:
            extra, factor = _buffer(fine, FORCE + level), fine.substep_factors[level]
            for vector in range(count):
                at = vectors[vector]
                store3(extra, at, n, factor * load3(dual, at, n))

    _stencils(fine, 1, np.bool_(True), FORCE, FORCE, SCRATCH_E, SCRATCH_W)
    sums, owned = _buffer(fine, MEMORY), address(fine.active, 0)
    tape = address(fine.tape, sample * fine.tape.shape[1])
    _damp_rim(fine, now, laps)
    for at in range(0, n, LANES):
        eps, loss, div_sum = load(medium, at), load(medium, n + at), load3(sums, at, n)
        field, old, div = load3(lam, at, n), load3(lam_old, at, n), load3(divs, at, n)
        force = scheme.adjoint_force(load3(laps, at, n), div, div_sum, eps, loss)
        inertia = eps + load(medium, 2 * n + at)
        new = load(owned, at) * scheme.leapfrog(field, old, force, inertia, loss)
        store3(lam_old, at, n, new)
        store3(sums, at, n, div_sum + div)
        if sample >= 0:
            taped = load3(tape, 3 * at, LANES)
            by_eps, by_loss = scheme.sensitivities(taped, old, field, new, div, div_sum)
            store(gradient, at, load(gradient, at) + by_eps)
            store(gradient, n + at, load(gradient, n + at) + by_loss)
    _finish_rim(fine, lam_old)
