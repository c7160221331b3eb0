"""The absorbing layers: a convolutional PML on each component, as a correction after a step.

Each node keeps the memory of both its half cells, so that it needs nothing of its neighbours but
their field. The stretched Laplacian is symmetric but for a scaling that is 1 outside the layers,
so the adjoint takes the same correction.
"""

from napari_microwave.solvers.backend import (
    LANES,
    Pointer,
    Vec,
    address,
    inlined,
    load,
    load3,
    store3,
)
from napari_microwave.solvers.fefd.kernels.scheme import Rows
from napari_microwave.solvers.fefd.kernels.tables import (
    DECAY,
    DOWN_DECAY,
    DOWN_GAIN,
    GAIN,
    LAYER_MEMORIES,
    PROFILE_ROWS,
    UP_DECAY,
    UP_GAIN,
    Coarse,
    Range,
    X,
    Y,
    Z,
)

# The level that the step started from, the new one, the pole's memory, and whether there is a pole.
Fields = tuple[Pointer, Pointer, Pointer, bool]

NODE_NUMBERS = LAYER_MEMORIES * 3
_UP, _DOWN, _NODE = 0, 3 * LANES, 6 * LANES


@inlined
def _correct(
    fields: Fields,
    n: int,
    places: tuple[int, int, int],
    memory: Pointer,
    profile: tuple[Vec, ...],
    weight: Vec,
) -> None:
    """`places` are those of the nodes, and of their neighbours up and down the axis."""
    u, new, current, has_pole = fields
    here = load3(u, places[0], n)
    up, down = load3(u, places[1], n) - here, here - load3(u, places[2], n)
    above = profile[UP_DECAY] * load3(memory, _UP, LANES) + profile[UP_GAIN] * up
    below = profile[DOWN_DECAY] * load3(memory, _DOWN, LANES) + profile[DOWN_GAIN] * down
    inner = above - below
    outer = profile[DECAY] * load3(memory, _NODE, LANES) + profile[GAIN] * (up - down + inner)
    store3(memory, _UP, LANES, above)
    store3(memory, _DOWN, LANES, below)
    store3(memory, _NODE, LANES, outer)
    change = weight * (inner + outer)
    store3(new, places[0], n, load3(new, places[0], n) + change)
    if has_pole:
        store3(current, places[0], n, load3(current, places[0], n) + change)


@inlined
def _across(
    grid: Coarse,
    axis: int,
    index: int,
    fields: Fields,
    rows: tuple[int, int, int],
    first: int,
    span: Range,
    weight: float,
) -> None:
    """A row that is stretched as a whole, along one of the first two axes."""
    layers, n, (here, up, down) = grid.layers, grid.fields.shape[2], rows
    length, present = layers.profile.shape[2], address(layers.present, 0)
    p = address(layers.profile, axis * PROFILE_ROWS * length + index)
    level = p[0], p[length], p[2 * length], p[3 * length], p[4 * length], p[5 * length]
    for k in range(span[0], span[1], LANES):
        memory, places = (
            address(layers.memory, first + k * NODE_NUMBERS),
            (here + k, up + k, down + k),
        )
        _correct(fields, n, places, memory, level, weight * load(present, k))


@inlined
def _along(grid: Coarse, fields: Fields, here: int, first: int, span: Range, weight: float) -> None:
    """One end of a row."""
    layers, n, length = grid.layers, grid.fields.shape[2], grid.layers.profile.shape[2]
    for k in range(span[0], span[1], LANES):
        p = address(layers.profile, Z * PROFILE_ROWS * length + k)
        levels = (
            load(p, 0), load(p, length), load(p, 2 * length),
            load(p, 3 * length), load(p, 4 * length), load(p, 5 * length),
        )  # fmt: skip
        memory, places = (
            address(layers.memory, first + k * NODE_NUMBERS),
            (here + k, here + k + 1, here + k - 1),
        )
        _correct(fields, n, places, memory, levels, weight)


@inlined
def absorb_row(
    grid: Coarse,
    fields: Fields,
    i: int,
    j: int,
    rows: Rows,
    span: Range,
    mobility: float,
) -> None:
    layers, (here, xp, xm, yp, ym, _, _), weights = grid.layers, rows, grid.weights
    first, whole_row = layers.row_starts[i * grid.shape[Y] + j], layers.row_length * NODE_NUMBERS
    if not layers.clear[X][0] <= i < layers.clear[X][1]:
        _across(grid, X, i, fields, (here, xp, xm), first, span, weights[X] * mobility)
        first += whole_row
    if not layers.clear[Y][0] <= j < layers.clear[Y][1]:
        _across(grid, Y, j, fields, (here, yp, ym), first, span, weights[Y] * mobility)
        first += whole_row
    (start, stop), weight = layers.clear[Z], weights[Z] * mobility
    _along(grid, fields, here, first, (span[0], min(start, span[1])), weight)
    first -= (stop - start) * NODE_NUMBERS
    _along(grid, fields, here, first, (max(stop, span[0]), span[1]), weight)
