"""The absorbing layers: a convolutional PML on each component, as a correction after a step.

Each node keeps the memory of both its half cells, so that it needs nothing of its neighbours but
their field. The stretched Laplacian is symmetric but for a scaling that is 1 outside the layers,
so the adjoint takes the same correction.
"""

from napari_microwave.solver.kernels.scheme import Rows
from napari_microwave.solver.kernels.simd import (
    LANES,
    Pointer,
    Vec,
    address,
    inlined,
    load,
    load3,
    store3,
)
from napari_microwave.solver.kernels.tables import (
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

VECTOR_NUMBERS = LAYER_MEMORIES * 3 * LANES
_UP, _DOWN, _NODE = 0, 3 * LANES, 6 * LANES


@inlined
def _correct(
    u: Pointer,
    new: Pointer,
    n: int,
    places: tuple[int, int, int],
    memory: Pointer,
    profile: tuple[Vec, ...],
    weight: Vec,
) -> None:
    """`places` are those of the nodes, and of their neighbours up and down the axis."""
    here = load3(u, places[0], n)
    up, down = load3(u, places[1], n) - here, here - load3(u, places[2], n)
    above = profile[UP_DECAY] * load3(memory, _UP, LANES) + profile[UP_GAIN] * up
    below = profile[DOWN_DECAY] * load3(memory, _DOWN, LANES) + profile[DOWN_GAIN] * down
    inner = above - below
    outer = profile[DECAY] * load3(memory, _NODE, LANES) + profile[GAIN] * (up - down + inner)
    store3(memory, _UP, LANES, above)
    store3(memory, _DOWN, LANES, below)
    store3(memory, _NODE, LANES, outer)
    store3(new, places[0], n, load3(new, places[0], n) + weight * (inner + outer))


@inlined
def absorb_row(
    grid: Coarse, u: Pointer, new: Pointer, i: int, j: int, rows: Rows, span: Range
) -> None:
    layers, b, n = grid.layers, grid.liquid, grid.fields.shape[2]
    here, xp, xm, yp, ym, _, _ = rows
    length, mobility = layers.profile.shape[2], 1.0 / (b.eps + b.loss + b.pole)
    first, vectors = layers.row_starts[i * grid.shape[Y] + j], -(-grid.shape[Z] // LANES)
    for axis, index, up, down in ((X, i, xp, xm), (Y, j, yp, ym)):
        if not layers.clear[axis][0] <= index < layers.clear[axis][1]:
            p = address(layers.profile, axis * PROFILE_ROWS * length + index)
            level = p[0], p[length], p[2 * length], p[3 * length], p[4 * length], p[5 * length]
            weight = grid.weights[axis] * mobility
            for k in range(span[0], span[1], LANES):
                memory = address(layers.memory, first + k // LANES * VECTOR_NUMBERS)
                weights = weight * load(address(layers.present, 0), k)
                _correct(u, new, n, (here + k, up + k, down + k), memory, level, weights)
            first += vectors * VECTOR_NUMBERS
    start, stop = layers.clear[Z]
    for k in range(span[0], span[1], LANES):
        if not start <= k < stop:
            p = address(layers.profile, Z * PROFILE_ROWS * length + k)
            along = (
                load(p, 0), load(p, length), load(p, 2 * length),
                load(p, 3 * length), load(p, 4 * length), load(p, 5 * length),
            )  # fmt: skip
            vector = (k if k < start else k - (stop - start)) // LANES
            memory = address(layers.memory, first + vector * VECTOR_NUMBERS)
            places = here + k, here + k + 1, here + k - 1
            _correct(u, new, n, places, memory, along, grid.weights[Z] * mobility)
