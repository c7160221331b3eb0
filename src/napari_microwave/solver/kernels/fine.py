"""The tasks of a time step on the refined region, which `solver.tasks` puts in order."""

import numpy as np

from napari_microwave.solver.kernels import nodes, ports, rims, scheme
from napari_microwave.solver.kernels.sharing import part_of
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
    ABSENT,
    CURRENT,
    EPS,
    FIELD,
    FINE_SAMPLE,
    FIRST_NEAR_RUN,
    FIRST_RUN,
    FIRST_VECTOR,
    FORCE,
    LAG,
    MEMORY,
    RIM_INERTIA,
    RUN_COLUMNS,
    RUN_LENGTH,
    SCRATCH_E,
    SCRATCH_W,
    Action,
    Fine,
    Range,
    Share,
    Solve,
    Task,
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
def _vectors(fine: Fine, level: int, share: Share) -> tuple[Pointer, Range]:
    """Those that the steps of a level touch, and the range of them that a share has."""
    first = fine.starts[level, FIRST_VECTOR]
    count = fine.starts[level + 1, FIRST_VECTOR] - first
    return address(fine.vectors, first), part_of(0, count, share)


@inlined
def _clear_run(runs: np.ndarray, run: int, level: Range) -> int:
    """The first run from `run` on that the last vector of the run before it does not reach."""
    while level[0] < run < level[1]:
        written = (runs[run - 1, RUN_LENGTH] + LANES - 1) // LANES * LANES
        if runs[run - 1, 0] + written <= runs[run, 0]:
            break
        run += 1
    return run


@compiled
def _stencils(fine: Fine, task: Task, e: Pointer, w: Pointer, share: Share) -> None:
    """laplacian(e) + grad_div(w), or the two apart if the task has a second target."""
    n, apart = fine.fields.shape[2], task.second_target != ABSENT
    first, second = fine_buffer(fine, task.target), fine_buffer(fine, task.second_target)
    for swept in range(task.level - (task.action == Action.NEAR_STENCILS), len(fine.weights)):
        c = address(fine.weights, fine.weights.shape[1] * swept)
        weights, near = (c[0], c[1], c[2], c[3], c[4], c[5]), swept < task.level
        runs, column = (fine.near_runs, FIRST_NEAR_RUN) if near else (fine.runs, FIRST_RUN)
        level = np.intp(fine.starts[swept, column]), np.intp(fine.starts[swept + 1, column])
        own = part_of(level[0], level[1], share)
        for run in range(_clear_run(runs, own[0], level), _clear_run(runs, own[1], level)):
            r = address(runs, RUN_COLUMNS * run)
            rows = (
                np.intp(r[0]), np.intp(r[1]), np.intp(r[2]), np.intp(r[3]),
                np.intp(r[4]), np.intp(r[5]), np.intp(r[6]),
            )  # fmt: skip
            # Lanes past a run's end land on slots that a later run rewrites or that nothing reads.
            stop = rows[0] + r[RUN_LENGTH]
            while rows[0] < stop:
                div = scheme.grad_div(w, rows, n, weights)
                lap = scheme.laplacian(e, rows, n, weights)
                if apart:
                    store3(first, rows[0], n, lap)
                    store3(second, rows[0], n, div)
                else:
                    store3(first, rows[0], n, lap + div)
                rows = scheme.next_vector(rows)


@compiled
def _move(fine: Fine, task: Task, sample: int, share: Share) -> None:
    """The E and W that a force gives the nodes of a level in a substep."""
    n, eps = fine.fields.shape[2], address(fine.medium, EPS * fine.fields.shape[2])
    force, lightness = fine_buffer(fine, task.source), 1.0 / fine.liquid.eps
    e, w = fine_buffer(fine, SCRATCH_E), fine_buffer(fine, SCRATCH_W)
    active, (vectors, own) = address(fine.active, n * task.level), _vectors(fine, task.level, share)
    tape = address(fine.tape, sample * fine.tape.shape[1] + task.tape_offset)
    for vector in range(own[0], own[1]):
        at = vectors[vector]
        flux = load(active, at) * load3(force, at, n)
        field = flux * (1.0 / load(eps, at))
        store3(e, at, n, field)
        store3(w, at, n, lightness * flux - field)
        if sample >= 0:
            store3(tape, 3 * LANES * vector, LANES, field)


@compiled
def _move_adjoint(fine: Fine, task: Task, sample: int, share: Share) -> None:
    n, lightness = fine.fields.shape[2], 1.0 / fine.liquid.eps
    eps, gradient = address(fine.medium, EPS * n), address(fine.gradient, EPS * n)
    laps, divs = fine_buffer(fine, SCRATCH_E), fine_buffer(fine, SCRATCH_W)
    dual, active = fine_buffer(fine, task.target), address(fine.active, n * task.level)
    vectors, own = _vectors(fine, task.level, share)
    tape = address(fine.tape, sample * fine.tape.shape[1] + task.tape_offset)
    for vector in range(own[0], own[1]):
        at = vectors[vector]
        div = load3(divs, at, n)
        curl = (load3(laps, at, n) - div) * (1.0 / load(eps, at))
        store3(dual, at, n, load3(dual, at, n) + load(active, at) * (lightness * div + curl))
        if sample >= 0:
            by_eps = component_sum(curl * load3(tape, 3 * LANES * vector, LANES))
            store(gradient, at, load(gradient, at) + by_eps)


@compiled
def _correct(fine: Fine, task: Task, adjoint: bool, share: Share) -> None:
    """Adds c times the force of a substep to the force that caused it."""
    n, factor = fine.fields.shape[2], fine.substep_factors[task.level]
    source, target = fine_buffer(fine, task.source), fine_buffer(fine, task.target)
    reached = address(fine.reached, n * task.level)
    vectors, own = _vectors(fine, task.level, share)
    for vector in range(own[0], own[1]):
        at = vectors[vector]
        if adjoint:
            store3(target, at, n, factor * load3(source, at, n))
        else:
            change = factor * load(reached, at) * load3(source, at, n)
            store3(target, at, n, load3(target, at, n) + change)


@inlined
def _forward_nodes(fine: Fine, now: int, sample: int, share: Share, relaxing: bool) -> None:
    s, b, owned = _state(fine, now), fine.liquid, address(fine.active, 0)
    forces, tape = fine_buffer(fine, FORCE), address(fine.tape, sample * fine.tape.shape[1])
    vectors, own = _vectors(fine, 0, share)
    for vector in range(own[0], own[1]):
        at = vectors[vector]
        force, inertia = load3(forces, at, s.n), load(s.medium, RIM_INERTIA * s.n + at)
        field = nodes.forward(s, at, force, inertia, _NO_WALL, load(owned, at), b, relaxing)
        if sample >= 0:
            store3(tape, 3 * LANES * vector, LANES, field)


@inlined
def _adjoint_nodes(fine: Fine, now: int, sample: int, share: Share, relaxing: bool) -> None:
    s, b, owned = _state(fine, now), fine.liquid, address(fine.active, 0)
    laps, divs = fine_buffer(fine, SCRATCH_E), fine_buffer(fine, SCRATCH_W)
    tape = address(fine.tape, sample * fine.tape.shape[1])
    vectors, own = _vectors(fine, 0, share)
    for vector in range(own[0], own[1]):
        at, taped = vectors[vector], (sample >= 0, tape, 3 * LANES * vector)
        terms = load3(laps, at, s.n), load3(divs, at, s.n)
        inertia = load(s.medium, RIM_INERTIA * s.n + at)
        nodes.adjoint(s, at, terms, inertia, _NO_WALL, load(owned, at), b, relaxing, taped)


@compiled
def _step_nodes(fine: Fine, now: int, sample: int, adjoint: bool, share: Share) -> None:
    if adjoint and fine.liquid.relaxing:
        _adjoint_nodes(fine, now, sample, share, True)
    elif adjoint:
        _adjoint_nodes(fine, now, sample, share, False)
    elif fine.liquid.relaxing:
        _forward_nodes(fine, now, sample, share, True)
    else:
        _forward_nodes(fine, now, sample, share, False)


@compiled
def perform(fine: Fine, solve: Solve, step: int, number: int, share: Share) -> None:
    """A share of task `number`."""
    t, n, now = address(solve.tasks, number * solve.tasks.shape[1]), fine.fields.shape[2], step % 2
    task = Task(t[0], t[1], t[2], t[3], t[4], t[5], t[6])
    action, sample = task.action, solve.itinerary[step, FINE_SAMPLE]
    field, new = fine_buffer(fine, FIELD + now), fine_buffer(fine, FIELD + 1 - now)
    source = field if task.source == FIELD else fine_buffer(fine, task.source)
    second, target = fine_buffer(fine, task.second_source), fine_buffer(fine, task.target)
    if action == Action.GHOSTS:
        rims.fill_ghosts(fine, task.level, source, share)
        if task.second_source != task.source:
            rims.fill_ghosts(fine, task.level, second, share)
    elif action == Action.STENCILS or action == Action.NEAR_STENCILS:
        _stencils(fine, task, source, second, share)
    elif action == Action.RIMS:
        rims.gather_rim(fine, task.level - 1, target, share)
        if task.second_target != ABSENT:
            rims.gather_rim(fine, task.level - 1, fine_buffer(fine, task.second_target), share)
    elif action == Action.MOVE and solve.adjoint:
        _move_adjoint(fine, task, sample, share)
    elif action == Action.MOVE:
        _move(fine, task, sample, share)
    elif action == Action.CORRECT:
        _correct(fine, task, solve.adjoint, share)
    elif action == Action.COPY:
        vectors, own = _vectors(fine, 0, share)
        for vector in range(own[0], own[1]):
            store3(target, vectors[vector], n, load3(source, vectors[vector], n))
    elif action == Action.DAMP:
        rims.damp_rim(fine, field, new, target, share)
    elif action == Action.DRAIN:
        rims.drain_shells(fine, target, share)
    elif action == Action.STEP:
        _step_nodes(fine, now, sample, solve.adjoint, share)
    elif action == Action.DRIVE and share[0] == 0:  # a node may be driven twice
        driven = solve.source.row_starts[-1], len(solve.source.entries)
        ports.drive(solve, step, driven, fine_buffer(fine, FIELD), n)
    elif action == Action.RECORD:
        heard = part_of(solve.record.row_starts[-1], len(solve.record.entries), share)
        ports.record(solve, step, heard, fine_buffer(fine, FIELD), n)
        rims.complete_rim(fine, new, share)
