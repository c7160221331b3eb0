"""What the kernels are handed, with the name of every column and buffer."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_microwave.solvers.fefd.kernels.scheme import Liquid, Weights

Range = tuple[int, int]  # start and stop
Share = tuple[int, int]  # its number, and how many a phase has

ORIGIN = 16
"""The slot of node (0, 0, 0). Node (i, j, k) is at ORIGIN + (i ny + j) pitch + k."""

X, Y, Z = range(3)

# Rows of `medium` and `gradient`: ε∞, στ/2 and the pole's Δε τ/(2τ_D + τ). The refined region's
# medium also has the two rows of `Discretisation.damping`.
EPS, LOSS, POLE, INTERFACE_INERTIA, DAMPING, FINE_ROWS = range(6)

# Buffers of `fields`. FIELD is the first of two time levels of E or λ. MEMORY is W, or the
# adjoint's sum over later steps; on the coarse grid W too has two levels. CURRENT is the pole's
# memory of E or λ, and LAG its memory of the other quantity.
FIELD, MEMORY, CURRENT, LAG, COARSE_BUFFERS = 0, 2, 4, 5, 6
# In the refined region, HISTORY is the damping's memory. From SUBSTEPS on, each level from 1 has a
# force, and the E and W of its substep. The adjoint uses those buffers as it needs them.
HISTORY, SUBSTEPS = 3, 6
SUBSTEP_FORCE, SUBSTEP_E, SUBSTEP_W, SUBSTEP_BUFFERS = range(4)

# Columns of the schedule: the box swept, the step's place on the tape or −1, whether the refined
# region steps, its sample on the tape or −1, and the row of the record that the step fills or −1.
X_START, X_STOP, Y_START, Y_STOP, Z_START, Z_STOP = range(6)
TAPE, FINE_STEPS, FINE_SAMPLE, RECORDED, SCHEDULE_COLUMNS = range(6, 11)

# Columns of `Port.entries`: the place in `fields` after an even step and after an odd one, and the
# column of `values`.
EVEN_PLACE, ODD_PLACE, VALUE_COLUMN, ENTRY_COLUMNS = range(4)

# Rows of `Layers.profile`: decay and gain of the stretch at a node, half a cell up, and down.
DECAY, GAIN, UP_DECAY, UP_GAIN, DOWN_DECAY, DOWN_GAIN, PROFILE_ROWS = range(7)
LAYER_MEMORIES = 3  # for each vector of nodes and each axis that is stretched there

# Columns of `Fine.starts`: where a level begins in two other tables.
FIRST_CHUNK, FIRST_INTERFACE = range(2)
# Of `Fine.chunks`: ranges of `vectors` in the two tiers of its level, of `ghosts` and of `packed`.
PLAIN_RANGE, NEAR_RANGE, GHOST_RANGE, PACKED_RANGE, CHUNK_COLUMNS = range(0, 10, 2)
VECTOR_COLUMNS = 7  # of `Fine.vectors`: the `scheme.Rows`
# Of `Fine.ghosts`: the two places in `packed_values` whose mean a slot is, and that slot.
FIRST_END, SECOND_END, GHOST_SLOT, GHOST_COLUMNS = range(4)
# Of `Fine.interface`: the place in `interface_forces`, the first row of `interface_stencils`, the
# first entry of `interface_terms`, and how many terms there are.
INTERFACE_PLACE, INTERFACE_STENCIL, FIRST_TERM, TERMS, INTERFACE_COLUMNS = range(5)
PACKED_E, PACKED_W = 0, 4  # the first lane of each, in a row of `Fine.packed_values`
# Of `Fine.imports` and `Fine.exports`.
FINE_SLOT, COARSE_SLOT = range(2)


class Action(IntEnum):
    INTERFACES = 0  # the stencils of the interface nodes
    NODES = 1  # the other stencils, and all that follows from them node by node
    DRAIN = 2  # the adjoint's viscosity
    DRIVE = 3
    SEW = 4  # renews the ghosts and the packed rows, if the source drove the refined region
    RECORD = 5


class Task(NamedTuple):
    """A row of `Solve.tasks`, which `solver.tasks` explains.

    FIELD is the present time level where it is read, and the new one where it is written.
    """

    action: int
    level: int = 0  # the stencils act on the interface round this level, and within it
    source: int = 0  # the buffer of the Laplacian
    second_source: int = 0  # and that of grad div
    substep: int = 0  # the level whose substep NODES ends with; 0 for the whole step
    base: int = 0  # the buffer that the result adds to
    target: int = 0  # the sources of the next stencils
    second_target: int = 0
    next_level: int = 0  # and their `level`
    enclosing: int = 0  # for the adjoint, a bit for each level whose factor scales the result
    tape_offset: int = 0
    part: int = 0  # the level whose nodes it works on


class Port(NamedTuple):
    """Places where the field is driven or recorded."""

    entries: np.ndarray  # (entry, column): the coarse grid's, row by row, then the refined region's
    row_starts: np.ndarray  # (row + 1,): the first entry of each row, and of the refined region
    gains: np.ndarray  # (entry, component): what a source's values are multiplied by
    values: np.ndarray  # (step, column); a source may end before the last step
    stride: int  # columns from one component to the next; 0 where they share a waveform


class Solve(NamedTuple):
    source: Port
    record: Port
    schedule: np.ndarray  # (step, column): `Schedule.table`
    tasks: np.ndarray  # (task, column): what a step of the refined region does, in order
    adjoint: bool


class Layers(NamedTuple):
    """The absorbing layers. With Neumann boundaries `memory` is empty."""

    profile: np.ndarray  # (axis, row, index)
    clear: tuple[Range, Range, Range]  # what is not stretched: planes, rows, and whole vectors
    row_length: int  # in whole vectors
    present: np.ndarray  # (slot of a row,): 1 at its nodes, 0 past its end
    row_starts: np.ndarray  # (row,): where its numbers begin in `memory`
    memory: np.ndarray  # (number,)


class Coarse(NamedTuple):
    shape: tuple[int, int, int]
    pitch: int  # slots a row: its nodes, a mirror image past each end, and padding
    fem_rows: tuple[Range, Range]  # along each of the first two axes
    fem_spans: np.ndarray  # (row, start | stop): the vectors of an FE row that need more than FD
    tile: int  # rows of a plane that are swept together, to stay in cache
    fused_steps: int  # the most that are taken in one sweep
    weights: Weights
    liquid: Liquid
    layers: Layers
    absorption: np.ndarray  # (axis, index): τ/h on the two absorbing faces, ∞ past a row's end
    medium: np.ndarray  # (row, slot)
    fields: np.ndarray  # (buffer, component, slot)
    tape: np.ndarray  # (number,): E on the FE rows, kept for the gradient
    gradient: np.ndarray  # (row, slot)


class Fine(NamedTuple):
    """Level by level, the nodes in and round the refined region, packed into one row of slots."""

    vectors: np.ndarray  # (vector, column), in the tiers of `FineLayout`
    chunks: np.ndarray  # (chunk, column): stretches of slots that stay in cache
    swept: np.ndarray  # (slot,): 1 where the plain stencil holds
    starts: np.ndarray  # (level + 1, column)
    ghosts: np.ndarray  # (ghost, column)
    packed: np.ndarray  # (row,): the slots that the interfaces read
    packed_values: np.ndarray  # (row, lane)
    interface: np.ndarray  # (interface node, column)
    interface_terms: np.ndarray  # (term,): places in `packed_values`
    interface_stencils: np.ndarray  # (row, component, lane): weights of a packed row, on level 0
    # (vector, laplacian | grad div, component, lane): 0 but on the interfaces
    interface_forces: np.ndarray
    imports: np.ndarray  # (node, column): slots that the coarse grid fills
    exports: np.ndarray  # (node, column): slots that fill the coarse grid
    weights: np.ndarray  # (level, weight): `scheme.Weights`
    liquid: Liquid
    substep_factors: np.ndarray  # (level,): c
    viscous: bool  # which kind of damping the medium holds
    medium: np.ndarray  # (row, slot)
    fields: np.ndarray  # (buffer, component, slot)
    tape: np.ndarray  # (sample, number): E, and that of each substep
    gradient: np.ndarray  # (row, slot)
