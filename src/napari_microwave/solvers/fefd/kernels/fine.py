"""The stencils of the refined region, each fused with what a substep or a step does next."""

from napari_microwave.solvers.backend import (
    LANES,
    Pointer,
    Vec3,
    address,
    compiled,
    component_sum,
    inlined,
    load,
    load3,
    opaque,
    store,
    store3,
    zero3,
)
from napari_microwave.solvers.fefd.kernels import nodes, scheme
from napari_microwave.solvers.fefd.kernels.tables import (
    CURRENT,
    DAMPING,
    EPS,
    FIELD,
    HISTORY,
    INTERFACE_INERTIA,
    LAG,
    MEMORY,
    SUBSTEP_BUFFERS,
    SUBSTEP_E,
    SUBSTEP_FORCE,
    SUBSTEP_W,
    SUBSTEPS,
    VECTOR_COLUMNS,
    Fine,
    Range,
    Task,
)

_NO_WALL = -0.0  # the zero that the compiler can drop from a sum


@inlined
def fine_buffer(fine: Fine, index: int) -> Pointer:
    return address(fine.fields, 3 * fine.fields.shape[2] * index)


@inlined
def named_buffer(fine: Fine, index: int, time_level: int) -> Pointer:
    """A buffer that a task names."""
    return fine_buffer(fine, FIELD + time_level if index == FIELD else index)


@inlined
def _of_substep(fine: Fine, level: int, which: int) -> Pointer:
    return fine_buffer(fine, SUBSTEPS + SUBSTEP_BUFFERS * (level - 1) + which)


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
def _rows(fine: Fine, vector: int) -> scheme.Rows:
    r = address(fine.vectors, VECTOR_COLUMNS * vector)
    return r[0] + 0, r[1] + 0, r[2] + 0, r[3] + 0, r[4] + 0, r[5] + 0, r[6] + 0  # as int64


@inlined
def _weights(fine: Fine, tier: int) -> scheme.Weights:
    c = address(fine.weights, fine.weights.shape[1] * (tier // 2))
    return c[0], c[1], c[2], c[3], c[4], c[5]


@inlined
def _interface_terms(fine: Fine, vector: int) -> tuple[Vec3, Vec3]:
    forces = address(fine.interface_forces, 2 * 3 * LANES * vector)
    return load3(forces, 0, LANES), load3(forces, 3 * LANES, LANES)


@inlined
def _lagging(s: nodes.State, history: Pointer, at: int) -> Vec3:
    """The interface's b δ²E of the step before. `history` holds the known part of the next."""
    field = load3(s.now, at, s.n)
    force = nodes.medium_row(s, DAMPING, at) * (load3(history, at, s.n) + field)
    store3(history, at, s.n, load3(s.old, at, s.n) - field - field)
    return force


@compiled
def forward_nodes(fine: Fine, task: Task, tier: int, now: int, sample: int, own: Range) -> None:
    s, b, weights = _state(fine, now), fine.liquid, _weights(fine, tier)
    n, depth, lightness = s.n, len(fine.weights) - 1, 1.0 / b.eps
    e, w = named_buffer(fine, task.source, now), fine_buffer(fine, task.second_source)
    base, history = fine_buffer(fine, task.base), fine_buffer(fine, HISTORY)
    tape = address(fine.tape, sample * fine.tape.shape[1] + task.tape_offset)
    factors = address(fine.substep_factors, 0)
    reached, has_interface = tier >= 2 * task.level - 1, tier % 2 == 1
    for vector in range(own[0], own[1]):
        rows, force = _rows(fine, vector), zero3()
        at, swept = rows[0], load(address(fine.swept, 0), rows[0])
        if reached:
            force = scheme.grad_div(w, rows, n, weights)
            force = swept * (force + scheme.laplacian(e, rows, n, weights))
            if has_interface:
                lap, div = _interface_terms(fine, vector)
                force = force + lap + div
        # The substeps that end here add to the forces that caused them.
        level = depth
        while level > task.substep:
            if tier >= 2 * level:  # E and W add up to it, which spares the cache a buffer
                cause = load3(_of_substep(fine, level, SUBSTEP_E), at, n)
                cause = b.eps * (cause + load3(_of_substep(fine, level, SUBSTEP_W), at, n))
            elif level > task.substep + 1:
                cause = load3(_of_substep(fine, level, SUBSTEP_FORCE), at, n)
            else:
                cause = load3(base, at, n)
            force = cause + factors[level] * force
            level = opaque(level - 1)  # or LLVM unrolls a loop that seldom runs
        if task.substep:
            if tier < 2 * task.substep:
                store3(base, at, n, force)
            if tier < 2 * task.substep - 1:
                continue
            if tier == 2 * task.substep - 1:
                force = (1.0 - swept) * force
            field = force * (1.0 / nodes.medium_row(s, EPS, at))
            store3(fine_buffer(fine, task.target), at, n, field)
            store3(fine_buffer(fine, task.second_target), at, n, lightness * force - field)
        else:
            if fine.viscous:
                before = load3(history, at, n)
                store3(history, at, n, force)
                force = force + nodes.medium_row(s, DAMPING, at) * (force - before)
            elif has_interface:
                force = force - _lagging(s, history, at)
            inertia = nodes.medium_row(s, INTERFACE_INERTIA, at)
            field = nodes.forward(s, at, force, inertia, _NO_WALL, b, b.relaxing)
        if sample >= 0:
            store3(tape, 3 * LANES * vector, LANES, field)


@compiled
def adjoint_nodes(fine: Fine, task: Task, tier: int, now: int, sample: int, own: Range) -> None:
    s, b, weights = _state(fine, now), fine.liquid, _weights(fine, tier)
    n, lightness, factor, scale = s.n, 1.0 / b.eps, fine.substep_factors[task.substep], 1.0
    for level in range(len(fine.weights)):
        scale *= fine.substep_factors[level] if task.enclosing >> level & 1 else 1.0
    source, base = named_buffer(fine, task.source, now), named_buffer(fine, task.base, now)
    target, gradient = fine_buffer(fine, task.target), address(fine.gradient, EPS * n)
    tape = address(fine.tape, sample * fine.tape.shape[1] + task.tape_offset)
    has_interface = tier % 2 == 1
    for vector in range(own[0], own[1]):
        rows, lap, div, place = _rows(fine, vector), zero3(), zero3(), 3 * LANES * vector
        at, swept = rows[0], load(address(fine.swept, 0), rows[0])
        if tier < 2 * task.substep - 1:
            store3(target, at, n, load3(base, at, n))
            continue
        if tier >= 2 * task.substep:
            div = swept * scheme.grad_div(source, rows, n, weights)
            lap = swept * scheme.laplacian(source, rows, n, weights)
        if has_interface:
            interface_lap, interface_div = _interface_terms(fine, vector)
            lap, div = lap + interface_lap, div + interface_div
        if task.substep:
            curl = (lap - div) * (1.0 / nodes.medium_row(s, EPS, at))
            store3(target, at, n, load3(base, at, n) + factor * (lightness * div + curl))
            if sample >= 0:
                by_eps = component_sum(curl * load3(tape, place, LANES))
                store(gradient, at, load(gradient, at) + scale * by_eps)
        else:
            if has_interface and not fine.viscous:
                lap = lap - _lagging(s, fine_buffer(fine, HISTORY), at)
            inertia, taped = nodes.medium_row(s, INTERFACE_INERTIA, at), (sample >= 0, tape, place)
            nodes.adjoint(s, at, (lap, div), inertia, _NO_WALL, b, b.relaxing, taped)


@inlined
def drain(fine: Fine, target: Pointer, now: int, own: Range) -> None:
    """What the viscosity does to the force, the adjoint does to λ."""
    s = _state(fine, now)
    for vector in range(own[0], own[1]):
        at = _rows(fine, vector)[0]
        field = load3(s.now, at, s.n)
        change = field - load3(s.old, at, s.n)
        store3(target, at, s.n, field + nodes.medium_row(s, DAMPING, at) * change)
