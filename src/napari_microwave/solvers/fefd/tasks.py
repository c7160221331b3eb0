"""One coarse time step on the refined region, as a list of tasks: local time stepping.

Two half steps of leapfrog on the nodes of level k equal one whole step with the force f replaced by
f + c K M f. K is the spatial operator, and M f the E and W that f gives those nodes. The levels
nest this: with the finer ones, the force is P_k f = (1 + c_k P_(k+1) K M_k) P_(k+1) f.

Each K is one task for the interfaces, and then one for each level. That one also does all that
comes before the next K. The nodes of one task do not depend on each other, so threads can share it.
"""

from collections.abc import Generator, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from napari_microwave.solvers.backend import LANES
from napari_microwave.solvers.fefd.kernels.tables import (
    FIELD,
    MEMORY,
    SUBSTEP_BUFFERS,
    SUBSTEP_E,
    SUBSTEP_FORCE,
    SUBSTEP_W,
    SUBSTEPS,
    Action,
    Task,
)


class Tasks(NamedTuple):
    forward: np.ndarray  # `Solve.tasks`
    adjoint: np.ndarray
    taped: int  # the numbers that one sample of the fine tape holds


def tasks_of(tiers: np.ndarray, depth: int, viscous: bool) -> Tasks:
    forward, adjoint = list(_forward(depth)), list(_adjoint(depth, viscous))
    taped, offsets = 0, []
    for task in forward:
        first = tiers[max(2 * task.substep - 1, 1)]
        offsets.append(taped - 3 * LANES * first)
        taped += 3 * LANES * int(tiers[-1] - first)
    draining = Task(Action.DRAIN, target=SUBSTEPS, second_target=SUBSTEPS, next_level=depth)
    # The adjoint meets the substeps backwards, and the whole step last.
    backwards = _step(adjoint, offsets[-2::-1] + offsets[-1:], (FIELD, FIELD), depth)
    return Tasks(
        np.array(list(_step(forward, offsets, (FIELD, MEMORY), depth)), np.int64),
        np.array([*_parts(draining, depth) * viscous, *backwards], np.int64),
        taped,
    )


def _parts(task: Task, depth: int) -> list[Task]:
    return [task._replace(part=part) for part in range(depth + 1)]


def _step(
    operators: list[Task], tape_offsets: list[int], stepped: tuple[int, int], depth: int
) -> Iterator[Task]:
    """Each operator prepares the sources of the next. The last writes the buffers `stepped`."""
    next_step = operators[0]._replace(source=stepped[0], second_source=stepped[1])
    followers = *operators[1:], next_step
    for task, following, offset in zip(operators, followers, tape_offsets, strict=True):
        task = task._replace(
            target=following.source,
            second_target=following.second_source,
            next_level=following.level,
            tape_offset=offset,
        )
        yield task._replace(action=Action.INTERFACES)
        yield from _parts(task, depth)
    yield Task(Action.DRIVE)
    yield from _parts(task._replace(action=Action.SEW), depth)
    yield Task(Action.RECORD)


def _buffer(level: int, which: int) -> int:
    return SUBSTEPS + SUBSTEP_BUFFERS * (level - 1) + which


def _substeps(level: int, force: int, depth: int) -> Iterator[tuple[int, int]]:
    """The level of each M in P_level, and the buffer of the force that it acts on."""
    if level <= depth:
        yield from _substeps(level + 1, force, depth)
        yield level, force
        yield from _substeps(level + 1, _buffer(level + 1, SUBSTEP_FORCE), depth)


def _forward(depth: int) -> Iterator[Task]:
    force = _buffer(1, SUBSTEP_FORCE)
    level, sources = 1, (FIELD, MEMORY)
    for substep, base in [*_substeps(1, force, depth), (0, force)]:
        yield Task(Action.NODES, level, *sources, substep, base)
        level, sources = substep, (_buffer(substep, SUBSTEP_E), _buffer(substep, SUBSTEP_W))


def _adjoint(depth: int, viscous: bool) -> Iterator[Task]:
    def transposed(
        level: int, given: int, held: set[int], scaled: int
    ) -> Generator[Task, None, int]:
        """P_levelᵀ of a buffer. Returns that of the result, and spares those `held`."""
        if level > depth:
            return given
        bits = scaled | 1 << level
        inner = yield from transposed(level + 1, given, held | {given}, bits)
        target = next(buffer for buffer in count(SUBSTEPS) if buffer not in held | {given, inner})
        yield Task(Action.NODES, level, inner, inner, level, given, enclosing=bits)
        return (yield from transposed(level + 1, target, held, scaled))

    result = yield from transposed(1, SUBSTEPS if viscous else FIELD, set(), 0)
    yield Task(Action.NODES, 1, result, result)
