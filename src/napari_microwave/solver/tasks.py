"""One coarse time step on the refined region, as a list of tasks: local time stepping.

Two half steps of leapfrog on the nodes P of a level equal one whole step with the force f replaced
by f + c K(P f), where K is the spatial operator. The levels nest this, and the adjoint runs the
substeps backwards. The nodes of one task do not depend on each other, so threads can share it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_microwave.solver.kernels.simd import LANES
from napari_microwave.solver.kernels.tables import (
    ABSENT,
    FIELD,
    FIRST_VECTOR,
    FORCE,
    MEMORY,
    SCRATCH_E,
    SCRATCH_W,
    Action,
    Task,
)
from napari_microwave.solver.layout import FineLayout

_SCRATCH = SCRATCH_E, SCRATCH_W
_ENDING = [Task(Action.STEP), Task(Action.DRIVE), Task(Action.RECORD)]


class Tasks(NamedTuple):
    forward: np.ndarray  # `Solve.tasks`
    adjoint: np.ndarray
    taped: int  # the numbers that one sample of the fine tape holds


def tasks_of(layout: FineLayout, depth: int, viscous: bool) -> Tasks:
    vectors = np.diff(layout.starts[:, FIRST_VECTOR])
    taped = 3 * LANES * int(vectors[:1].sum())
    forward = _operator(Action.NEAR_STENCILS, 1, (FIELD, MEMORY), (FORCE, ABSENT))
    adjoint = _operator(Action.NEAR_STENCILS, 1, (FORCE, FORCE), _SCRATCH)
    for action, level, cause in _substeps(1, FORCE, depth):
        effect = FORCE + level
        if action == Action.MOVE:
            forward.append(Task(action, level, cause, tape_offset=taped))
            forward += _operator(Action.NEAR_STENCILS, level, _SCRATCH, (effect, ABSENT))
            adjoint.insert(0, Task(action, level, target=cause, tape_offset=taped))
            adjoint[:0] = _operator(Action.STENCILS, level, (effect, effect), _SCRATCH)
            taped += 3 * LANES * int(vectors[level])
        else:
            forward.append(Task(action, level, effect, target=cause))
            adjoint.insert(0, Task(action, level, cause, target=effect))
    if viscous:
        forward.append(Task(Action.DRAIN, target=FORCE))
        adjoint.insert(0, Task(Action.DRAIN, target=FORCE))
    else:
        forward.append(Task(Action.DAMP, target=FORCE))
        adjoint.append(Task(Action.DAMP, target=SCRATCH_E))
    adjoint.insert(0, Task(Action.COPY, source=FIELD, target=FORCE))
    return Tasks(np.array(forward + _ENDING), np.array(adjoint + _ENDING), taped)


def _substeps(level: int, cause: int, depth: int) -> Iterator[tuple[Action, int, int]]:
    """What turns the force in the buffer `cause` into that of two half steps on `level`."""
    if level <= depth:
        yield from _substeps(level + 1, cause, depth)
        yield Action.MOVE, level, cause
        yield from _substeps(level + 1, FORCE + level, depth)
        yield Action.CORRECT, level, cause


def _operator(
    stencils: Action, level: int, sources: tuple[int, int], targets: tuple[int, int]
) -> list[Task]:
    return [Task(a, level, *sources, *targets) for a in (Action.GHOSTS, stencils, Action.RIMS)]
