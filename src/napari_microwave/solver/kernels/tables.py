"""What the kernels are handed, with the name of every column and buffer."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from napari_microwave.solver.kernels.scheme import Liquid, Weights

Range = tuple[int, int]  # start and stop
Share = tuple[int, int]  # its number, and how many a phase has

ORIGIN = 16
"""The slot of node (0, 0, 0). Node (i, j, k) is at ORIGIN + (i ny + j) pitch + k."""

X, Y, Z = range(3)

# Rows of `medium` and `gradient`: ε∞, στ/2, the pole's Δε τ/(2τ_D + τ), and on rims an extra ε.
EPS, LOSS, POLE, RIM_INERTIA = range(4)

# Buffers of `fields`. FIELD is the first of two time levels of E or λ. MEMORY is W, or the
# adjoint's sum over later steps; on the coarse grid W too has two levels. CURRENT is the pole's
# memory of E or λ, and LAG its memory of the other quantity.
FIELD, MEMORY, CURRENT, LAG, COARSE_BUFFERS = 0, 2, 4, 5, 6
SCRATCH_E, SCRATCH_W, FORCE = 3, 6, 7  # in the refined region; one more FORCE for each level

# Columns of the itinerary: the box swept, the step's place on the tape or −1, whether the refined
# region steps, its sample on the tape or −1, and the row of the record that the step fills or −1.
X_START, X_STOP, Y_START, Y_STOP, Z_START, Z_STOP = range(6)
TAPE, FINE_STEPS, FINE_SAMPLE, RECORDED, ITINERARY_COLUMNS = range(6, 11)

# Columns of `Port.entries`: the place in `fields` after an even step and after an odd one, and the
# column of `values`.
EVEN_PLACE, ODD_PLACE, VALUE_COLUMN, ENTRY_COLUMNS = range(4)

# Rows of `Layers.profile`: decay and gain of the stretch at a node, half a cell up, and down.
DECAY, GAIN, UP_DECAY, UP_GAIN, DOWN_DECAY, DOWN_GAIN, PROFILE_ROWS = range(7)
LAYER_MEMORIES = 3  # for each vector of nodes and each axis that is stretched there

# Columns of `Fine.starts`: where a level begins in each of the other tables.
FIRST_SLOT, FIRST_RUN, FIRST_GHOST, FIRST_RIM, FIRST_NEAR_RUN, FIRST_VECTOR = range(6)
# Of `Fine.runs`, after the seven `scheme.Rows`.
RUN_LENGTH, RUN_COLUMNS = 7, 8
# Of `Fine.ghosts`: a slot, and the two coarser slots whose mean it is.
GHOST_SLOT, FIRST_END, SECOND_END, GHOST_COLUMNS = range(4)
# Of `Fine.rim`: a slot, and its range in `rim_slots` and `rim_weights`.
RIM_SLOT, SUM_START, SUM_STOP = range(3)
# Of `Fine.imports` and `Fine.exports`.
FINE_SLOT, COARSE_SLOT = range(2)

ABSENT = -1  # in place of a buffer


class Action(IntEnum):
    GHOSTS = 0  # interpolates both sources round a level
    STENCILS = 1  # from the rim of a level down
    NEAR_STENCILS = 2  # and on the coarser nodes next to it
    RIMS = 3  # completes the targets of those stencils on the rims
    MOVE = 4  # from a force to the E and W of a substep
    CORRECT = 5  # adds a substep's force to its cause
    COPY = 6
    DAMP = 7  # the rims, in a short run
    DRAIN = 8  # the shells round them, in a long one
    STEP = 9  # of all nodes, by the finished force
    DRIVE = 10
    RECORD = 11


class Task(NamedTuple):
    """A row of `Solve.tasks`. Sources and targets are buffers; FIELD is the present time level."""

    action: int
    level: int = 0
    source: int = ABSENT
    second_source: int = ABSENT
    target: int = ABSENT
    second_target: int = ABSENT
    tape_offset: int = 0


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
    itinerary: np.ndarray  # (step, column): `Itinerary.table`
    tasks: np.ndarray  # (task, column): what a step of the refined region does, in order
    adjoint: bool


class Layers(NamedTuple):
    """The absorbing layers. Between mirrors `memory` is empty."""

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

    starts: np.ndarray  # (level + 1, column)
    runs: np.ndarray  # (run, column): stretches of stencil nodes
    near_runs: np.ndarray  # the same, of the nodes next to a finer level
    vectors: np.ndarray  # (vector,): for each level, the first slots of all that its steps touch
    ghosts: np.ndarray  # (ghost, column)
    rim: np.ndarray  # (rim node, column)
    rim_slots: np.ndarray
    rim_weights: np.ndarray
    imports: np.ndarray  # (node, column): slots that the coarse grid fills
    exports: np.ndarray  # (node, column): slots that fill the coarse grid
    active: np.ndarray  # (level, slot): 1 where a node takes the time steps of that level
    reached: np.ndarray  # (level, slot): 1 where its substeps change the force
    weights: np.ndarray  # (level, weight): `scheme.Weights`
    liquid: Liquid
    substep_factors: np.ndarray  # (level,): c
    rim_lag: np.ndarray  # (rim node,): see `Discretisation.rim_damping`
    rim_acceleration: np.ndarray  # (component, rim node): the last second difference in time
    shells: np.ndarray  # (shell node,): slots
    viscosity: float  # see `Discretisation.viscosity`
    shell_forces: np.ndarray  # (component, shell node): those of the step before
    medium: np.ndarray  # (row, slot)
    fields: np.ndarray  # (buffer, component, slot)
    tape: np.ndarray  # (sample, number): E, then the input of each MOVE
    gradient: np.ndarray  # (row, slot)
