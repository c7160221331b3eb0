"""The tasks of a time step on the refined region, which `solver.tasks` puts in order."""

from napari_microwave.solvers.backend import Pointer, address, compiled, inlined
from napari_microwave.solvers.fefd.kernels import interfaces, ports
from napari_microwave.solvers.fefd.kernels.fine import (
    adjoint_nodes,
    drain,
    fine_buffer,
    forward_nodes,
    named_buffer,
)
from napari_microwave.solvers.fefd.kernels.sharing import part_of
from napari_microwave.solvers.fefd.kernels.tables import (
    CHUNK_COLUMNS,
    FIELD,
    FINE_SAMPLE,
    FIRST_CHUNK,
    GHOST_RANGE,
    NEAR_RANGE,
    PACKED_RANGE,
    PLAIN_RANGE,
    Action,
    Fine,
    Range,
    Share,
    Solve,
    Task,
)


@inlined
def _range(chunk: Pointer, column: int) -> Range:
    return chunk[column], chunk[column + 1]


@compiled
def _chunks(fine: Fine, task: Task, now: int, sample: int, adjoint: bool, share: Share) -> None:
    """While each is in cache, its ghosts are filled, and what interfaces read is packed."""
    e, w = named_buffer(fine, task.target, 1 - now), named_buffer(fine, task.second_target, 1 - now)
    if adjoint:
        first_tier = 0 if task.substep else 1
    else:
        first_tier = max(2 * min(task.level, task.substep) - 1, 1)
    starts = fine.starts[:, FIRST_CHUNK]
    own = part_of(starts[task.part], starts[task.part + 1], share)
    for number in range(own[0], own[1]):
        chunk = address(fine.chunks, CHUNK_COLUMNS * number)
        for tier in range(2 * task.part, 2 * task.part + 2):
            vectors = _range(chunk, NEAR_RANGE if tier % 2 else PLAIN_RANGE)
            if task.action == Action.DRAIN:
                drain(fine, e, now, vectors)
            elif task.action == Action.NODES and tier >= first_tier and vectors[0] < vectors[1]:
                if adjoint:
                    adjoint_nodes(fine, task, tier, now, sample, vectors)
                else:
                    forward_nodes(fine, task, tier, now, sample, vectors)
        if task.part >= task.next_level:
            interfaces.fill_ghosts(fine, _range(chunk, GHOST_RANGE), e, w)
        if task.part >= task.next_level - 1:
            interfaces.pack(fine, _range(chunk, PACKED_RANGE), e, w)


@compiled
def perform(fine: Fine, solve: Solve, step: int, number: int, share: Share) -> None:
    """A share of task `number`."""
    t, n = address(solve.tasks, number * solve.tasks.shape[1]), fine.fields.shape[2]
    task = Task(t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7], t[8], t[9], t[10], t[11])
    driven = solve.source.row_starts[-1], len(solve.source.entries)
    if task.action == Action.INTERFACES:
        for level in range(task.level - 1, len(fine.weights) - 1):
            interfaces.apply_stencils(fine, level, share)
    elif task.action == Action.DRIVE:
        if share[0] == 0:  # a node may be driven twice
            ports.drive(solve, step, driven, fine_buffer(fine, FIELD), n)
    elif task.action == Action.RECORD:
        heard = part_of(solve.record.row_starts[-1], len(solve.record.entries), share)
        ports.record(solve, step, heard, fine_buffer(fine, FIELD), n)
    elif task.action != Action.SEW or driven[0] < driven[1]:
        _chunks(fine, task, step % 2, solve.schedule[step, FINE_SAMPLE], solve.adjoint, share)
