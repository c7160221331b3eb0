"""One coarse time step on the refined region, by local time stepping.

Two half steps of leapfrog on the nodes P of a level equal one whole step with the force f replaced
by f + c K(P f), where K is the spatial operator. Nesting this over the levels gives a short list of
`substeps`, which the adjoint runs backwards.
"""

import numpy as np

from napari_microwave.solver.kernels import nodes, scheme
from napari_microwave.solver.kernels.ports import exchange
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
from napari_microwave.solver.kernels.tables import (
    ACTION,
    APPLY,
    CURRENT,
    EPS,
    FIELD,
    FIRST_END,
    FIRST_GHOST,
    FIRST_NEAR_RUN,
    FIRST_RIM,
    FIRST_RUN,
    FIRST_VECTOR,
    FORCE,
    FORCE_BUFFER,
    GHOST_COLUMNS,
    GHOST_SLOT,
    LAG,
    LEVEL,
    MEMORY,
    RIM_INERTIA,
    RIM_SLOT,
    RUN_COLUMNS,
    RUN_LENGTH,
    SCRATCH_E,
    SCRATCH_W,
    SECOND_END,
    SUM_START,
    SUM_STOP,
    TAPE_OFFSET,
    Fine,
    Solve,
)

_NO_WALL = -0.0  # the zero that the compiler can drop from a sum


@inlined
def fine_buffer(fine: Fine, index: int) -> Pointer:
    return address(fine.fields, 3 * fine.fields.shape[2] * index)


@inlined
def _state(fine: Fine, now: int) -> nodes.State:
    return nodes.State(
        fine.fields.shape[2],
        fine_buffer(fine, FIELD + now),
        fine_buffer(fine, FIELD + 1 - now),
        fine_buffer(fine, MEMORY),
        fine_buffer(fine, MEMORY),
        fine_buffer(fine, CURRENT),
        fine_buffer(fine, LAG),
        address(fine.medium, 0),
        address(fine.gradient, 0),
    )


@inlined
def _vectors(fine: Fine, level: int) -> tuple[Pointer, int]:
    """Those of a level's substeps, and their count."""
    first = fine.starts[level, FIRST_VECTOR]
    return address(fine.vectors, first), fine.starts[level + 1, FIRST_VECTOR] - first


@compiled
def copy_nodes(pairs: np.ndarray, column: int, to: Pointer, n: int, of: Pointer, m: int) -> None:
    """Fills the slots `pairs[:, column]` of `to` from the other column's slots of `of`."""
    for pair in range(len(pairs)):
        target, source = pairs[pair, column], pairs[pair, 1 - column]
        for component in range(3):
            to[component * n + target] = of[component * m + source]


@compiled
def _fill_ghosts(fine: Fine, level: int, buffer: int) -> None:
    n, u = fine.fields.shape[2], fine_buffer(fine, buffer)
    ghosts, half = address(fine.ghosts, 0), np.float32(0.5)
    first, stop = GHOST_COLUMNS * fine.starts[level, FIRST_GHOST], fine.ghosts.size
    for row in range(first, stop, GHOST_COLUMNS):
        slot, a, b = ghosts[row + GHOST_SLOT], ghosts[row + FIRST_END], ghosts[row + SECOND_END]
        u[slot] = half * (u[a] + u[b])
        u[n + slot] = half * (u[n + a] + u[n + b])
        u[2 * n + slot] = half * (u[2 * n + a] + u[2 * n + b])


@compiled
def _gather_rim(fine: Fine, level: int, buffer: int) -> None:
    n, u = fine.fields.shape[2], fine_buffer(fine, buffer)
    slots, weights = address(fine.rim_slots, 0), address(fine.rim_weights, 0)
    for node in range(fine.starts[level, FIRST_RIM], len(fine.rim)):
        x = y = z = np.float32(0)
        for entry in range(fine.rim[node, SUM_START], fine.rim[node, SUM_STOP]):
            x += weights[entry] * u[slots[entry]]
            y += weights[entry] * u[n + slots[entry]]
            z += weights[entry] * u[2 * n + slots[entry]]
        slot = fine.rim[node, RIM_SLOT]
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
    n, e, w = fine.fields.shape[2], fine_buffer(fine, e_in), fine_buffer(fine, w_in)
    first, second = fine_buffer(fine, out), fine_buffer(fine, div_out)
    for swept in range(level - with_near, len(fine.weights)):
        c = address(fine.weights, fine.weights.shape[1] * swept)
        weights = c[0], c[1], c[2], c[3], c[4], c[5]
        runs, column = (fine.near_runs, FIRST_NEAR_RUN) if swept < level else (fine.runs, FIRST_RUN)
        for run in range(fine.starts[swept, column], fine.starts[swept + 1, column]):
            r = address(runs, RUN_COLUMNS * run)
            rows = r[0], r[1], r[2], r[3], r[4], r[5], r[6]
            # Lanes past a run's end land on slots that a later run rewrites or that nothing reads.
            for k in range(0, r[RUN_LENGTH], LANES):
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
    n, field, old = (
        fine.fields.shape[2],
        fine_buffer(fine, FIELD + now),
        fine_buffer(fine, FIELD + 1 - now),
    )
    for component in range(3):
        for node in range(len(fine.rim)):
            at = component * n + fine.rim[node, RIM_SLOT]
            force[at] -= fine.rim_lag[node] * fine.rim_acceleration[component, node]
            fine.rim_acceleration[component, node] = old[at] - field[at] - field[at]


@compiled
def finish_step(fine: Fine, solve: Solve, step: int) -> None:
    """Drives and records the new field, and completes the rims' second difference."""
    n, new = fine.fields.shape[2], fine_buffer(fine, FIELD + 1 - step % 2)
    driven = solve.source.row_starts[-1], len(solve.source.entries)
    heard = solve.record.row_starts[-1], len(solve.record.entries)
    exchange(solve, step, driven, heard, fine_buffer(fine, FIELD), n)
    for component in range(3):
        for node in range(len(fine.rim)):
            fine.rim_acceleration[component, node] += new[component * n + fine.rim[node, RIM_SLOT]]


@inlined
def _forward_nodes(fine: Fine, now: int, sample: int, relaxing: bool) -> None:
    s, b, forces, owned = (
        _state(fine, now),
        fine.liquid,
        fine_buffer(fine, FORCE),
        address(fine.active, 0),
    )
    tape = address(fine.tape, sample * fine.tape.shape[1])
    for at in range(0, s.n, LANES):
        force, inertia = load3(forces, at, s.n), load(s.medium, RIM_INERTIA * s.n + at)
        field = nodes.forward(s, at, force, inertia, _NO_WALL, load(owned, at), b, relaxing)
        if sample >= 0:
            store3(tape, 3 * at, LANES, field)


@inlined
def _adjoint_nodes(fine: Fine, now: int, sample: int, relaxing: bool) -> None:
    s, b, owned = _state(fine, now), fine.liquid, address(fine.active, 0)
    laps, divs = fine_buffer(fine, SCRATCH_E), fine_buffer(fine, SCRATCH_W)
    tape = address(fine.tape, sample * fine.tape.shape[1])
    for at in range(0, s.n, LANES):
        terms = load3(laps, at, s.n), load3(divs, at, s.n)
        inertia, taped = load(s.medium, RIM_INERTIA * s.n + at), (sample >= 0, tape, 3 * at)
        nodes.adjoint(s, at, terms, inertia, _NO_WALL, load(owned, at), b, relaxing, taped)


@compiled
def step_forward(fine: Fine, now: int, sample: int) -> None:
    n, eps = fine.fields.shape[2], address(fine.medium, EPS * fine.fields.shape[2])
    lightness = 1.0 / fine.liquid.eps
    e, w = fine_buffer(fine, SCRATCH_E), fine_buffer(fine, SCRATCH_W)
    _stencils(fine, 1, np.bool_(True), FIELD + now, MEMORY, FORCE, -1)
    for substep in range(len(fine.substeps)):
        action, level = fine.substeps[substep, ACTION], fine.substeps[substep, LEVEL]
        force = fine_buffer(fine, FORCE + fine.substeps[substep, FORCE_BUFFER])
        vectors, count = _vectors(fine, level)
        if action == APPLY:
            active = address(fine.active, n * level)
            offset = fine.substeps[substep, TAPE_OFFSET]
            tape = address(fine.tape, sample * fine.tape.shape[1] + offset)
            for vector in range(count):
                at = vectors[vector]
                flux = load(active, at) * load3(force, at, n)
                field = flux * (1.0 / load(eps, at))
                store3(e, at, n, field)
                store3(w, at, n, lightness * flux - field)
                if sample >= 0:
                    store3(tape, 3 * LANES * vector, LANES, field)
            _stencils(fine, level, np.bool_(True), SCRATCH_E, SCRATCH_W, FORCE + level, -1)
        else:
            extra, factor = fine_buffer(fine, FORCE + level), fine.substep_factors[level]
            reached = address(fine.reached, n * level)
            for vector in range(count):
                at = vectors[vector]
                change = factor * load(reached, at) * load3(extra, at, n)
                store3(force, at, n, load3(force, at, n) + change)

    _damp_rim(fine, now, fine_buffer(fine, FORCE))
    if fine.liquid.relaxing:
        _forward_nodes(fine, now, sample, True)
    else:
        _forward_nodes(fine, now, sample, False)


@compiled
def step_adjoint(fine: Fine, now: int, sample: int) -> None:
    n, lightness = fine.fields.shape[2], 1.0 / fine.liquid.eps
    eps, gradient = address(fine.medium, EPS * n), address(fine.gradient, EPS * n)
    laps, divs = fine_buffer(fine, SCRATCH_E), fine_buffer(fine, SCRATCH_W)
    lam, dual = fine_buffer(fine, FIELD + now), fine_buffer(fine, FORCE)
    for at in range(0, n, LANES):
        store3(dual, at, n, load3(lam, at, n))
    for substep in range(len(fine.substeps) - 1, -1, -1):
        action, level = fine.substeps[substep, ACTION], fine.substeps[substep, LEVEL]
        dual = fine_buffer(fine, FORCE + fine.substeps[substep, FORCE_BUFFER])
        vectors, count = _vectors(fine, level)
        if action == APPLY:
            _stencils(
                fine, level, np.bool_(False), FORCE + level, FORCE + level, SCRATCH_E, SCRATCH_W
            )
            active = address(fine.active, n * level)
            offset = fine.substeps[substep, TAPE_OFFSET]
            tape = address(fine.tape, sample * fine.tape.shape[1] + offset)
            for vector in range(count):
                at = vectors[vector]
                div = load3(divs, at, n)
                curl = (load3(laps, at, n) - div) * (1.0 / load(eps, at))
                change = load(active, at) * (lightness * div + curl)
                store3(dual, at, n, load3(dual, at, n) + change)
                if sample >= 0:
                    by_eps = component_sum(curl * load3(tape, 3 * LANES * vector, LANES))
                    store(gradient, at, load(gradient, at) + by_eps)
        else:
            extra, factor = fine_buffer(fine, FORCE + level), fine.substep_factors[level]
            for vector in range(count):
                at = vectors[vector]
                store3(extra, at, n, factor * load3(dual, at, n))

    _stencils(fine, 1, np.bool_(True), FORCE, FORCE, SCRATCH_E, SCRATCH_W)
    _damp_rim(fine, now, laps)
    if fine.liquid.relaxing:
        _adjoint_nodes(fine, now, sample, True)
    else:
        _adjoint_nodes(fine, now, sample, False)
