"""The time loop.

The state is one flat float32 array. It starts with three components of E and three of H, each as
its integral along an edge. A block is NATIVE consecutive cells. H looks up the axes and E looks
down, so one pass over the blocks in ascending order advances both.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from napari_microwave.solvers.backend import (
    FLUSH_DENORMALS,
    NATIVE,
    Pointer,
    Vec,
    Vec3,
    address,
    cached,
    compiled,
    in_lanes,
    inlined,
    intrinsic,
    load,
    load3,
    opaque,
    shifted,
    store,
    store3,
    swap_float_mode,
    vec3,
)

# The columns of a block. A profile is a place in `Sweep.profiles`, or 0 outside that axis' layers.
START, GAINS, MAGNETIC, POLES, X_PROFILE, Y_PROFILE, Z_PROFILE = range(COLUMNS := 7)
TRIPLE = 3 * NATIVE


class Rows(NamedTuple):
    """A sparse matrix that acts on the state."""

    starts: np.ndarray  # (row + 1,) uint32
    places: np.ndarray  # uint32
    weights: np.ndarray

    @classmethod
    def of(cls, matrix: Any, places: np.ndarray) -> "Rows":
        """From a CSR array, and the place in the state of each of its entries."""
        starts = matrix.indptr.astype(np.uint32)
        return cls(starts, places.astype(np.uint32), matrix.data.astype(np.float32))


class Loops(NamedTuple):
    """The parts of cut faces that the grid cannot hold. Each keeps its H in the state."""

    rims: Rows  # the fall of its H in one step
    kicks: np.ndarray  # like those weights: what a unit H adds to E in one step
    start: int


class Sweep(NamedTuple):
    blocks: np.ndarray  # (block, COLUMNS) int32
    in_cell_blocks: np.ndarray  # likewise, for the capacitors beside the grid, which have no curl
    gains: np.ndarray  # (kind of block, E | curl | each pole, axis, lane), flat
    profiles: np.ndarray  # (profile, H | E, decay | gain | shrink, lane), flat
    pole_decays: np.ndarray  # (pole,)
    magnetic_gains: np.ndarray  # (kind of block, axis, lane), flat
    loops: Loops
    row: int  # strides in the state
    plane: int
    component: int
    memory: int  # where the layers and poles keep their past, in the order of the blocks


class Circuit(NamedTuple):
    """The currents of thin wires. Those that share edges are solved for together."""

    voltages: Rows  # the voltage that E induces on each current
    kicks: np.ndarray  # like its weights: what a unit current takes from E in one step
    windows: np.ndarray  # (voltage, start | stop): the whole vectors of its response that matter
    responses: np.ndarray  # for each voltage that window of (current, itself | flux | reaction)
    start: int  # in the state, of (current | flux | last voltage | applied voltage, current)


@intrinsic
def _lagged(typing: Any, before: Any, value: Any) -> Any:
    """The vector one cell down the row. Loading it across two fresh stores would stall."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = ir.VectorType(ir.IntType(32), NATIVE)(list(range(NATIVE - 1, 2 * NATIVE - 1)))
        moved = builder.shuffle_vector(*(builder.extract_value(arg, 0) for arg in args), lanes)
        return builder.insert_value(args[1], moved, 0)

    return value(before, value), emit


@inlined
def _at(array: np.ndarray, offset: int) -> Pointer:
    return in_lanes(address(array, offset), NATIVE)


@inlined
def _stretched(first: Vec, second: Vec, profile: Pointer, memory: Pointer) -> tuple[Vec, Vec]:
    """Two differences along one axis, as a convolutional perfectly matched layer has them."""
    decay, gain, shrink = load(profile, 0), load(profile, NATIVE), load(profile, 2 * NATIVE)
    one = decay * load(memory, 0) + gain * first
    two = decay * load(memory, NATIVE) + gain * second
    store(memory, 0, one)
    store(memory, NATIVE, two)
    return shrink * first + one, shrink * second + two


@inlined
def _curl(
    differences: tuple[Vec, ...], block: Pointer, profiles: Pointer, memory: Pointer
) -> tuple[Vec, Vec, Vec, Pointer]:
    """`yx` is the difference of the y component along x."""
    yx, zx, zy, xy, xz, yz = differences
    if block[X_PROFILE]:
        yx, zx = _stretched(yx, zx, shifted(profiles, block[X_PROFILE]), memory)
        memory = shifted(memory, 2 * NATIVE)
    if block[Y_PROFILE]:
        zy, xy = _stretched(zy, xy, shifted(profiles, block[Y_PROFILE]), memory)
        memory = shifted(memory, 2 * NATIVE)
    if block[Z_PROFILE]:
        xz, yz = _stretched(xz, yz, shifted(profiles, block[Z_PROFILE]), memory)
        memory = shifted(memory, 2 * NATIVE)
    return zy - yz, xz - zx, yx - xy, memory


@inlined
def _advanced(
    e: Vec3, curl: Vec3, block: Pointer, gains: Pointer, decays: Pointer, memory: Pointer
) -> tuple[Vec3, Pointer]:
    """Ampère's law, with the currents of those Debye poles that the block holds."""
    gains = shifted(gains, block[GAINS])
    poles, pole = block[POLES], 0
    while poles:
        if poles & 1:
            current = load3(memory, 0, NATIVE)
            curl = curl + current
            drive = load3(gains, (2 + pole) * TRIPLE, NATIVE) * e
            store3(memory, 0, NATIVE, decays[pole] * current + drive)
            memory = shifted(memory, TRIPLE)
        poles, pole = poles >> 1, pole + 1
    return load3(gains, 0, NATIVE) * e + load3(gains, TRIPLE, NATIVE) * curl, memory


@compiled
def _advance_fields(state: np.ndarray, sweep: Sweep) -> None:
    row, plane, one, two = sweep.row, sweep.plane, sweep.component, 2 * sweep.component
    gains, decays = _at(sweep.gains, 0), address(sweep.pole_decays, 0)
    h_profiles, e_profiles = _at(sweep.profiles, 0), _at(sweep.profiles, TRIPLE)
    magnetic_gains, memory = _at(sweep.magnetic_gains, 0), _at(state, sweep.memory)
    for number in range(len(sweep.blocks)):
        block = address(sweep.blocks, COLUMNS * number)
        e = _at(state, opaque(block[START]))
        h = shifted(e, 3 * one)
        ex, ey, ez = load(e, 0), load(e, one), load(e, two)
        along_x = load(e, one + 1) - ey, load(e, two + 1) - ez
        along_y = load(e, two + row) - ez, load(e, row) - ex
        along_z = load(e, plane) - ex, load(e, one + plane) - ey
        x, y, z, memory = _curl(along_x + along_y + along_z, block, h_profiles, memory)
        m = shifted(magnetic_gains, block[MAGNETIC])
        hx, hy = load(h, 0) - load(m, 0) * x, load(h, one) - load(m, NATIVE) * y
        hz = load(h, two) - load(m, 2 * NATIVE) * z
        store3(h, 0, one, vec3(hx, hy, hz))
        along_x = hy - _lagged(load(h, one - NATIVE), hy), hz - _lagged(load(h, two - NATIVE), hz)
        along_y = hz - load(h, two - row), hx - load(h, -row)
        along_z = hx - load(h, -plane), hy - load(h, one - plane)
        x, y, z, memory = _curl(along_x + along_y + along_z, block, e_profiles, memory)
        new, memory = _advanced(vec3(ex, ey, ez), vec3(x, y, z), block, gains, decays, memory)
        store3(e, 0, one, new)
    for number in range(len(sweep.in_cell_blocks)):
        block = address(sweep.in_cell_blocks, COLUMNS * number)
        e = _at(state, block[START])
        held = load3(e, 0, one)
        new, memory = _advanced(held, 0.0 * held, block, gains, decays, memory)
        store3(e, 0, one, new)


@inlined
def _read(state: np.ndarray, rows: Rows, row: int) -> float:
    total = np.float32(0.0)
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        total += rows.weights[entry] * state[rows.places[entry]]
    return total  # type: ignore[return-value]


@compiled
def _advance_all(state: np.ndarray, sweep: Sweep) -> None:
    loops, rims = sweep.loops, sweep.loops.rims
    fields = address(state, loops.start)
    for loop in range(len(rims.starts) - 1):
        fields[loop] -= _read(state, rims, loop)
    _advance_fields(state, sweep)
    for loop in range(len(rims.starts) - 1):
        field = fields[loop]
        for entry in range(rims.starts[loop], rims.starts[loop + 1]):
            state[rims.places[entry]] += loops.kicks[entry] * field


@compiled
def _advance_wires(state: np.ndarray, circuit: Circuit, scratch: np.ndarray) -> None:
    """Solves for the currents together with their effect on E, by the trapezoidal rule."""
    rows, count = circuit.voltages, len(circuit.windows)
    currents = _at(state, circuit.start)
    fluxes, last, applied = (
        shifted(currents, count),
        shifted(currents, 2 * count),
        shifted(currents, 3 * count),
    )
    response, sums = _at(circuit.responses, 0), _at(scratch, 0)
    for at in range(len(scratch)):
        sums[at] = 0.0
    for n in range(count):
        induced = _read(state, rows, n)
        voltage = np.float32(0.5) * (induced + last[n]) + fluxes[n] + applied[n]
        last[n], applied[n] = induced, 0.0
        for at in range(circuit.windows[n, 0], circuit.windows[n, 1], NATIVE):
            store(sums, at, load(sums, at) + voltage * load(response, 0))
            response = shifted(response, NATIVE)
    for n in range(count):
        current = sums[3 * n]
        currents[n], fluxes[n] = current, sums[3 * n + 1] - fluxes[n]
        last[n] -= sums[3 * n + 2]
        for entry in range(rows.starts[n], rows.starts[n + 1]):
            state[rows.places[entry]] -= circuit.kicks[entry] * current


@cached
def advance(
    state: np.ndarray,
    sweep: Sweep,
    circuit: Circuit,
    sources: Rows,
    number: int,
    pulse: np.ndarray,
    receivers: Rows,
    signals: np.ndarray,
    places: np.ndarray,
    samples: np.ndarray,
) -> None:
    """Takes a step for each value of `pulse` (sample, stride), driving one row of the sources.

    After each stride it fills a row of `signals` (sample, receiver) and `samples` (sample, place).
    """
    mode = swap_float_mode(np.int32(FLUSH_DENORMALS))
    scratch = np.zeros(3 * len(circuit.windows) + NATIVE, np.float32)
    for sample in range(len(pulse)):
        for value in pulse[sample]:
            _advance_all(state, sweep)
            for entry in range(sources.starts[number], sources.starts[number + 1]):
                state[sources.places[entry]] += sources.weights[entry] * value
            _advance_wires(state, circuit, scratch)
        for receiver in range(signals.shape[1]):
            signals[sample, receiver] = _read(state, receivers, receiver)
        for at in range(len(places)):
            samples[sample, at] = state[places[at]]
    swap_float_mode(mode)
