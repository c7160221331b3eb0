"""A time step on the refined region, with local time stepping.

Two half steps of leapfrog on the nodes of level k equal one whole step with the force f replaced by
f + c K M f. K is the spatial operator, and M f the E and W that f gives those nodes: E = f/ε and
W = f/ε_b − E. We call that a *substep*. The levels nest it, so the whole step's force is P₁ f, with

    P_k = (1 + c_k P_(k+1) K M_k) P_(k+1),      and P = 1 below the finest level.

`Discretisation.tasks` unrolls this into a list of tasks. Each K is one task for the interfaces
between the levels, and then one for each level, which also does all that comes before the next K.
No node of a task reads what another one writes, so threads can share it.
"""

from typing import NamedTuple

import numpy as np

from napari_microwave.solvers.backend import (
    LANES,
    Vec3,
    address,
    compiled,
    half_sums,
    inlined,
    lane,
    load,
    load3,
    opaque,
    store3,
    table_row,
    zero3,
)
from napari_microwave.solvers.fefd.scheme import (
    DAMPING,
    EPS,
    HISTORY,
    INERTIA,
    MEMORY,
    PLAIN,
    SUBSTEPS,
    Range,
    Solve,
    State,
    adjoint_update,
    coefficient,
    correlate,
    drive,
    forward_update,
    grad_div,
    laplacian,
    read,
    record,
    state_at,
    write,
    written,
)

Share = tuple[int, int]  # the number of one thread's part of a task, and how many parts there are

INTERFACES, NODES, DRAIN, DRIVE, SEW, RECORD = range(6)
"""What a task does. It applies K on the INTERFACES, or at the other NODES with all that follows
from it. DRAIN is the adjoint's viscosity. SEW renews the ghosts after a source has driven them."""

PACKED_W = 4  # the first lane of W in a packed row; E starts at lane 0
_NO_WALL = -0.0  # the zero that the compiler can drop from a sum


class Task(NamedTuple):
    """One phase of a time step.

    Buffer 0, which is FIELD, is the present time level where it is read, and the new one as a
    target.
    """

    action: int
    level: int = 0  # K acts on the interface round this level, and within it
    source: int = 0  # the buffer that K acts on
    substep: int = 0  # the level whose substep NODES ends with; 0 for the whole step
    base: int = 0  # the buffer that the result adds to
    tape_offset: int = 0  # the place on the tape that vector 0 would have
    enclosing: int = 0  # for the adjoint, a bit for each level whose factor c scales the result
    target: int = 0  # the `source` of the next K
    next_level: int = 0  # and its `level`
    part: int = 0  # the level whose nodes it works on


class Layout(NamedTuple):
    """The update tables of the refined region. `layout.fine_layout` makes and explains them."""

    vectors: np.ndarray  # (vector, 7): its `Rows`, tier by tier
    tiers: np.ndarray  # (tier + 1,): the first vector of each
    # A chunk is a stretch of slots that stays in cache. Each level has one more row, for its end.
    chunks: np.ndarray  # (chunk, 4): its first vector in each tier, first ghost and packed row
    chunk_starts: np.ndarray  # (level + 1,)
    packed: np.ndarray  # (packed row,): the slots that the interfaces read
    ghosts: np.ndarray  # (ghost, 3): the two places in `packed_values` whose mean it is, its slot
    # Its place in `forces`, its first row of `stencils` and of `terms`, their count, and 4**level.
    interface: np.ndarray  # (interface node, 5)
    interface_starts: np.ndarray  # (level + 1,)
    terms: np.ndarray  # (term,): places in `packed_values`
    imports: np.ndarray  # (node, 2): a slot here, and the coarse grid's that fills it
    exports: np.ndarray  # (node, 2): a slot of the coarse grid, and the one here that fills it
    # The kernels do not read the rest.
    kinds: np.ndarray  # (slot of the refined region,): see `Discretisation.fine_coefficients`
    owners: np.ndarray  # (*grid, with padded rows): the slot with the true field at each grid node
    node_slots: np.ndarray  # (node,): the same for each free node of the mesh


class Fine(NamedTuple):
    """What a solve needs for the refined region."""

    layout: Layout
    tasks: np.ndarray  # (task, 10): each row is a `Task`
    factors: np.ndarray  # (level,): c
    viscous: bool  # which kind of damping the update coefficients hold
    stencils: np.ndarray  # (row, component, lane): the weights of a packed row, on level 0
    packed_values: np.ndarray  # (packed row, lane): E and W of one node, as one vector
    forces: np.ndarray  # (vector, laplacian | grad div, component, lane): 0 but on the interfaces


@inlined
def part_of(first: int, stop: int, share: Share) -> range:
    """One thread's part of a range."""
    number, size = share
    count = stop - first
    return range(first + count * number // size, first + count * (number + 1) // size)


@inlined
def _interface_forces(fine: Fine, vector: int) -> tuple[Vec3, Vec3]:
    forces = address(fine.forces, 6 * LANES * vector)
    return load3(forces, 0, LANES), load3(forces, 3 * LANES, LANES)


@inlined
def _lagging(s: State, at: int) -> Vec3:
    """An interface's damping b δ²Eⁿ⁻¹. HISTORY keeps the part of the next that is known by now."""
    field = read(s, s.now, at)
    force = coefficient(s, DAMPING, at) * (read(s, HISTORY, at) + field)
    write(s, HISTORY, at, read(s, s.old, at) - field - field)
    return force


@compiled
def _forward_nodes(s: State, fine: Fine, task: Task, tier: int, own: Range) -> None:
    """Applies K to the vectors `own` of a tier, and then starts a substep or ends the step."""
    b, source = s.liquid, task.source or s.now
    factors, lightness = address(fine.factors, 0), 1.0 / b.eps
    reached, has_interface = tier >= 2 * task.level - 1, tier % 2 == 1
    for vector in range(own[0], own[1]):
        rows, force = table_row(fine.layout.vectors, vector, 7), zero3()
        at, plain = rows[0], coefficient(s, PLAIN, rows[0])
        if reached:
            force = plain * (grad_div(s, task.source + MEMORY, rows) + laplacian(s, source, rows))
            if has_interface:
                lap, div = _interface_forces(fine, vector)
                force = force + lap + div
        # The substeps that end here add to the forces that caused them.
        level = len(fine.factors) - 1
        while level > task.substep:
            e = SUBSTEPS + 3 * (level - 1)
            if tier >= 2 * level:  # E and W add up to it, which spares the cache a buffer
                cause = b.eps * (read(s, e, at) + read(s, e + MEMORY, at))
            else:
                cause = read(s, e + 1 if level > task.substep + 1 else task.base, at)
            force = cause + factors[level] * force
            level = opaque(level - 1)  # or LLVM unrolls a loop that seldom runs
        if task.substep:
            if tier < 2 * task.substep:
                write(s, task.base, at, force)
            if tier < 2 * task.substep - 1:
                continue
            if tier == 2 * task.substep - 1:  # of this tier, only the interface takes the substep
                force = (1.0 - plain) * force
            field = force * (1.0 / coefficient(s, EPS, at))
            write(s, task.target, at, field)
            write(s, task.target + MEMORY, at, lightness * force - field)
        else:
            if fine.viscous:
                before = read(s, HISTORY, at)
                write(s, HISTORY, at, force)
                force = force + coefficient(s, DAMPING, at) * (force - before)
            elif has_interface:
                force = force - _lagging(s, at)
            field = forward_update(s, at, force, coefficient(s, INERTIA, at), _NO_WALL, b.relaxing)
        if s.is_taped:
            store3(s.tape, task.tape_offset + 3 * LANES * vector, LANES, field)


@compiled
def _adjoint_nodes(s: State, fine: Fine, task: Task, tier: int, own: Range) -> None:
    """The transpose of `_forward_nodes`. A substep's E = f/ε adds to the gradient by ε."""
    source, base = task.source or s.now, task.base or s.now
    factor, lightness, scale = fine.factors[task.substep], 1.0 / s.liquid.eps, 1.0
    for level in range(len(fine.factors)):
        scale *= fine.factors[level] if task.enclosing >> level & 1 else 1.0
    for vector in range(own[0], own[1]):
        rows, lap, div = table_row(fine.layout.vectors, vector, 7), zero3(), zero3()
        at, place = rows[0], task.tape_offset + 3 * LANES * vector
        if tier < 2 * task.substep - 1:
            write(s, task.target, at, read(s, base, at))
            continue
        if tier >= 2 * task.substep:
            plain = coefficient(s, PLAIN, at)
            div, lap = plain * grad_div(s, source, rows), plain * laplacian(s, source, rows)
        if tier % 2:
            interface_lap, interface_div = _interface_forces(fine, vector)
            lap, div = lap + interface_lap, div + interface_div
        if task.substep:
            curl = (lap - div) * (1.0 / coefficient(s, EPS, at))
            write(s, task.target, at, read(s, base, at) + factor * (lightness * div + curl))
            correlate(s, EPS, at, place, curl, scale)
        else:
            if tier % 2 and not fine.viscous:
                lap = lap - _lagging(s, at)
            inertia = coefficient(s, INERTIA, at)
            adjoint_update(s, at, lap, div, inertia, _NO_WALL, s.liquid.relaxing, place)


@inlined
def _drain(s: State, fine: Fine, task: Task, own: Range) -> None:
    """λⁿ + β (λⁿ − λⁿ⁺¹): what the viscosity does to the force, the adjoint does to λ."""
    for vector in range(own[0], own[1]):
        at = fine.layout.vectors[vector, 0]
        field, beta = read(s, s.now, at), coefficient(s, DAMPING, at)
        write(s, task.target, at, field + beta * (field - read(s, s.old, at)))


@compiled
def _chunks(s: State, fine: Fine, task: Task, adjoint: bool, share: Share) -> None:
    """Works on one level, chunk by chunk.

    While each is in cache, its ghosts are filled from what was packed of the coarser level, and
    what the interfaces will read of it is packed.
    """
    layout, n, packed = fine.layout, s.n, address(fine.packed_values, 0)
    e, w = written(s, task.target), written(s, task.target + (0 if adjoint else MEMORY))
    first_tier = int(not task.substep) if adjoint else max(2 * min(task.level, task.substep) - 1, 1)
    starts = address(layout.chunk_starts, task.part)
    for chunk in part_of(starts[0], starts[1] - 1, share):
        first, stop = table_row(layout.chunks, chunk, 4), table_row(layout.chunks, chunk + 1, 4)
        for near in range(2):
            tier, own = 2 * task.part + near, (first[near], stop[near])
            if task.action == DRAIN:
                _drain(s, fine, task, own)
            elif task.action == NODES and tier >= first_tier and own[0] < own[1]:
                if adjoint:
                    _adjoint_nodes(s, fine, task, tier, own)
                else:
                    _forward_nodes(s, fine, task, tier, own)
        for ghost in range(first[2], stop[2] if task.part >= task.next_level else 0):
            one, other, slot = table_row(layout.ghosts, ghost, 3)
            mean = 0.5 * (load(packed, one) + load(packed, other))
            for u, x in ((e, 0), (w, PACKED_W)):
                for axis in range(3):
                    u[axis * n + slot] = lane(mean, x + axis)
        for row in range(first[3], stop[3] if task.part >= task.next_level - 1 else 0):
            (slot,) = table_row(layout.packed, row, 1)
            for u, x in ((e, 0), (w, PACKED_W)):
                lanes = address(fine.packed_values, LANES * row + x)
                lanes[0], lanes[1], lanes[2] = u[slot], u[n + slot], u[2 * n + slot]


@compiled
def _interfaces(fine: Fine, level: int, share: Share) -> None:
    """The Laplacian of E and the grad div of W on the interface round `level`, and all within."""
    layout, packed = fine.layout, address(fine.packed_values, 0)
    for node in part_of(layout.interface_starts[level - 1], len(layout.interface), share):
        place, stencil, first, count, scale = table_row(layout.interface, node, 5)
        weights, terms = address(fine.stencils, 3 * LANES * stencil), address(layout.terms, first)
        even, odd = zero3(), zero3()  # two sums, since each addition waits for the last
        for term in range(0, count, 2):
            at = 3 * LANES * term
            even = even + load3(weights, at, LANES) * load(packed, terms[term])
            odd = odd + load3(weights, at + 3 * LANES, LANES) * load(packed, terms[term + 1])
        sums, force = half_sums(np.float32(scale) * (even + odd)), address(fine.forces, place)
        for axis in range(3):
            force[axis * LANES] = lane(sums, axis)
            force[(3 + axis) * LANES] = lane(sums, PACKED_W + axis)


@compiled
def perform(solve: Solve, fine: Fine, step: int, number: int, share: Share) -> None:
    """Does one thread's share of task `number`."""
    task = Task(*table_row(fine.tasks, number, 10))
    s = state_at(solve, step, task.part, False)
    first, stop = solve.source.row_starts[-1], len(solve.source.sites)
    if task.action == INTERFACES:
        _interfaces(fine, task.level, share)
    elif task.action == DRIVE:
        if share[0] == 0:  # one thread alone, since a node may be driven twice
            drive(solve, s, step, first, stop)
    elif task.action == RECORD:
        heard = part_of(solve.record.row_starts[-1], len(solve.record.sites), share)
        record(solve.record, s, step, heard.start, heard.stop)
    elif task.action != SEW or first < stop:
        _chunks(s, fine, task, solve.adjoint, share)
