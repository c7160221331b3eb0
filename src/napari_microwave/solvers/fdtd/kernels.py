"""All that Numba compiles for the edge engine, and the packed arrays that it works on.

The kernels are the time loop, two for designs, and the products of fields that make a Jacobian.
Another back end would replace this file and the layout of the update tables in solver.py.

The *state* of a solve is one flat float32 array. It starts with three components of E and three of
H, each as its integral along an edge. A *block* is NATIVE consecutive cells, which are updated
together. H looks up the axes and E looks down, so one pass over the blocks advances both.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_microwave.solvers.backend import (
    FLUSH_DENORMALS,
    NATIVE,
    WIDE,
    Pointer,
    Vec,
    Vec3,
    address,
    aligned_zeros,
    cached,
    compiled,
    in_lanes,
    inlined,
    lagged,
    lane,
    load,
    load3,
    opaque,
    shifted,
    store,
    store3,
    swap_float_mode,
    vec3,
    whole_vectors,
)

# The time loop

# The columns of `UpdateTables.blocks`: where a block starts in the state, where its coefficients
# and profiles start in their tables, and one bit for each Debye pole that it holds. The profile is
# 0 outside the layers of that axis.
START, ELECTRIC, MAGNETIC, POLES, X_PROFILE, Y_PROFILE, Z_PROFILE = range(COLUMNS := 7)
ROWS = 4  # of a matrix, which share what they read
TRIPLE = 3 * NATIVE  # the values of one vector field in a block


class Coupling(NamedTuple):
    """Sparse rows, each of which reads one number from the state, and can add one to it."""

    starts: np.ndarray  # (row + 1,) uint32: each row's first entry
    places: np.ndarray  # (entry,) uint32, in the state
    reads: np.ndarray  # (entry,): the weight of that place in what is read
    writes: np.ndarray  # (entry,): what a unit value adds at that place


class Blocks(NamedTuple):
    """A sparse matrix as dense blocks. Each has the next few rows, and the columns that they use.

    A block's values lie in the order (tile of `ROWS` rows, vector of columns, row, lane).
    """

    sizes: np.ndarray  # (block, rows | columns): whole tiles, and whole vectors
    columns: np.ndarray  # uint32: those of each block, one block after the other
    values: np.ndarray  # flat


class Circuit(NamedTuple):
    """The matrices (current, current) of the antennas' currents. `Scheme` gives the equations."""

    admittance: Blocks
    flux: Blocks
    reaction: Blocks
    has_inductance: np.ndarray  # (current,): 1 or 0, up to a whole tile


class UpdateTables(NamedTuple):
    """All that the time loop needs of one medium. solver.py gives the equations."""

    blocks: np.ndarray  # (block, COLUMNS) int32
    electric: np.ndarray  # (kind of block, Ca | Cb | each pole's drive, axis, lane), flat
    magnetic: np.ndarray  # (kind of block, axis, lane), flat
    profiles: np.ndarray  # (profile, H | E, decay | gain | shrink, lane), flat
    pole_decays: np.ndarray  # (pole,)
    loops: Coupling  # of the parts of cut faces: reads the fall of H, and writes its effect on E
    drives: Coupling  # writes each antenna's drive
    readings: Blocks  # (terminal, state): what each receives
    weights: Blocks  # (current, state), in int16: the voltage along each, and where it flows
    units: np.ndarray  # (current,): what a 1 stands for in its weights
    gains: np.ndarray  # for each of those columns: what a unit current adds there
    circuit: Circuit
    strides: tuple[int, int, int]  # in the state: of a row, a plane and a component
    loop_start: int  # in the state: the H of each loop
    wire_start: int  # (current | flux | last voltage, current)
    memory_start: int  # the past of the layers and poles, in the order of the blocks
    size: int  # of the state


@cached
def advance(
    state: np.ndarray,
    tables: UpdateTables,
    source: int,
    pulse: np.ndarray,
    signals: np.ndarray,
    places: np.ndarray,
    samples: np.ndarray,
) -> None:
    """Takes a time step for each value of `pulse` (sample, stride), which drives one terminal.

    After each stride it fills a row of `signals` (sample, terminal) and `samples` (sample, place).
    """
    mode = swap_float_mode(FLUSH_DENORMALS)
    rows = max(3 * len(tables.circuit.has_inductance), signals.shape[1] + ROWS)
    columns = max(len(tables.weights.columns), len(tables.readings.columns), rows) + NATIVE
    sums, gathered = np.zeros(rows, np.float32), np.zeros(columns, np.float32)
    for sample in range(len(pulse)):
        for value in pulse[sample]:
            _advance_fields(state, tables)
            _advance_currents(state, tables, source, value, _at(sums, 0), _at(gathered, 0))
        _times(tables.readings, _at(state, 0), _at(sums, 0), _at(gathered, 0))
        for terminal in range(signals.shape[1]):
            signals[sample, terminal] = sums[terminal]
        for at in range(len(places)):
            samples[sample, at] = state[places[at]]
    swap_float_mode(mode)


@inlined
def _read(state: np.ndarray, rows: Coupling, row: int) -> np.float32:
    total = np.float32(0.0)
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        total += rows.reads[entry] * state[rows.places[entry]]
    return total


@inlined
def _write(state: np.ndarray, rows: Coupling, row: int, value: float) -> None:
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        state[rows.places[entry]] += rows.writes[entry] * value


@inlined
def _at(array: np.ndarray, offset: int) -> Pointer:
    return in_lanes(address(array, offset), NATIVE)


@compiled
def _advance_fields(state: np.ndarray, tables: UpdateTables) -> None:
    """Yee's leapfrog step: Faraday's law for H, and then Ampère's law for E.

    The loops of the cut faces take their H before the grid's pass, and add to E after it.
    """
    loops, count = address(state, tables.loop_start), tables.wire_start - tables.loop_start
    for loop in range(count):
        loops[loop] -= _read(state, tables.loops, loop)
    row, plane, one = tables.strides
    two, memory = 2 * one, _at(state, tables.memory_start)
    electric, magnetic = _at(tables.electric, 0), _at(tables.magnetic, 0)
    h_profiles, e_profiles = _at(tables.profiles, 0), _at(tables.profiles, TRIPLE)
    decays = address(tables.pole_decays, 0)
    for number in range(len(tables.blocks)):
        block = address(tables.blocks, COLUMNS * number)
        e = _at(state, opaque(block[START]))
        h = shifted(e, 3 * one)
        ex, ey, ez = load(e, 0), load(e, one), load(e, two)
        along_x = load(e, one + 1) - ey, load(e, two + 1) - ez
        along_y = load(e, two + row) - ez, load(e, row) - ex
        along_z = load(e, plane) - ex, load(e, one + plane) - ey
        x, y, z, memory = _curl(along_x + along_y + along_z, block, h_profiles, memory)
        m = shifted(magnetic, block[MAGNETIC])
        hx, hy = load(h, 0) - load(m, 0) * x, load(h, one) - load(m, NATIVE) * y
        hz = load(h, two) - load(m, 2 * NATIVE) * z
        store3(h, 0, one, vec3(hx, hy, hz))
        along_x = hy - lagged(load(h, one - NATIVE), hy), hz - lagged(load(h, two - NATIVE), hz)
        along_y = hz - load(h, two - row), hx - load(h, -row)
        along_z = hx - load(h, -plane), hy - load(h, one - plane)
        x, y, z, memory = _curl(along_x + along_y + along_z, block, e_profiles, memory)
        new, memory = _ampere(vec3(ex, ey, ez), vec3(x, y, z), block, electric, decays, memory)
        store3(e, 0, one, new)
    for loop in range(count):
        _write(state, tables.loops, loop, loops[loop])


@inlined
def _curl(
    differences: tuple[Vec, ...], block: Pointer, profiles: Pointer, memory: Pointer
) -> tuple[Vec, Vec, Vec, Pointer]:
    """The curl, and the memory that follows. `yx` is the difference of the y component along x."""
    yx, zx, zy, xy, xz, yz = differences
    yx, zx, memory = _stretched(yx, zx, block[X_PROFILE], profiles, memory)
    zy, xy, memory = _stretched(zy, xy, block[Y_PROFILE], profiles, memory)
    xz, yz, memory = _stretched(xz, yz, block[Z_PROFILE], profiles, memory)
    return zy - yz, xz - zx, yx - xy, memory


@inlined
def _stretched(
    first: Vec, second: Vec, at: int, profiles: Pointer, memory: Pointer
) -> tuple[Vec, Vec, Pointer]:
    """Two differences d along one axis, as the absorbing layer whose profile starts `at` has them.

    Each becomes shrink × d + ψ, where its memory is ψ ← decay × ψ + gain × d.
    """
    if not at:
        return first, second, memory
    profile = shifted(profiles, at)
    decay, gain, shrink = load(profile, 0), load(profile, NATIVE), load(profile, 2 * NATIVE)
    one = decay * load(memory, 0) + gain * first
    two = decay * load(memory, NATIVE) + gain * second
    store(memory, 0, one)
    store(memory, NATIVE, two)
    return shrink * first + one, shrink * second + two, shifted(memory, 2 * NATIVE)


@inlined
def _ampere(
    e: Vec3, curl: Vec3, block: Pointer, electric: Pointer, decays: Pointer, memory: Pointer
) -> tuple[Vec3, Pointer]:
    """The next E, Ca E + Cb (curl H + Σ J), with a current J for each pole that the block holds."""
    own = shifted(electric, block[ELECTRIC])
    poles, pole = block[POLES], 0
    while poles:
        if poles & 1:
            current = load3(memory, 0, NATIVE)
            curl = curl + current
            drive = load3(own, (2 + pole) * TRIPLE, NATIVE) * e
            store3(memory, 0, NATIVE, decays[pole] * current + drive)
            memory = shifted(memory, TRIPLE)
        poles, pole = poles >> 1, pole + 1
    return load3(own, 0, NATIVE) * e + load3(own, TRIPLE, NATIVE) * curl, memory


@compiled
def _advance_currents(
    state: np.ndarray,
    tables: UpdateTables,
    source: int,
    drive: float,
    sums: Pointer,
    spare: Pointer,
) -> None:
    """Drives a terminal, and solves for the antennas' currents together with their effect on E.

    `sums` has room for three values of each current, and `spare` for the columns of any block.
    """
    circuit, currents = tables.circuit, _at(state, tables.wire_start)
    count = len(circuit.has_inductance)
    fluxes, last = shifted(currents, count), shifted(currents, 2 * count)
    one, other = shifted(sums, count), shifted(sums, 2 * count)
    # Until a current is solved for, its place holds the voltage that a port applies to it.
    for n in range(count):
        currents[n] = 0.0
    _write(state, tables.drives, source, drive)
    _times(tables.weights, _at(state, 0), sums, spare)
    for n in range(count):
        sums[n] *= tables.units[n]
        one[n] = np.float32(0.5) * (sums[n] + last[n]) + fluxes[n] + currents[n]
    _times(circuit.admittance, one, currents, spare)
    _times(circuit.flux, currents, one, spare)
    _times(circuit.reaction, currents, other, spare)
    for n in range(count):
        fluxes[n] = one[n] - fluxes[n]
        # Without inductance this is 0, and rounding must not add up in it.
        last[n] = circuit.has_inductance[n] * (sums[n] - other[n])
        one[n] = tables.units[n] * currents[n]

    weights, first, values = tables.weights, 0, _at(tables.weights.values, 0)
    for block in range(len(weights.sizes)):
        rows, columns = weights.sizes[block, 0], weights.sizes[block, 1]
        for at in range(columns):
            spare[at] = 0.0
        for _ in range(0, rows, ROWS):
            a, b, c, d = one[0], one[1], one[2], one[3]
            for at in range(0, columns, NATIVE):
                total = load(spare, at) + a * load(values, 0) + b * load(values, NATIVE)
                store(spare, at, total + c * load(values, 2 * NATIVE) + d * load(values, TRIPLE))
                values = shifted(values, ROWS * NATIVE)
            one = shifted(one, ROWS)
        for at in range(columns):
            state[weights.columns[first + at]] += tables.gains[first + at] * spare[at]
        first += columns


@compiled
def _times(matrix: Blocks, vector: Pointer, product: Pointer, spare: Pointer) -> None:
    """Puts the matrix times a vector into `product`."""
    used, values = address(matrix.columns, 0), _at(matrix.values, 0)
    for block in range(len(matrix.sizes)):
        rows, columns = matrix.sizes[block, 0], matrix.sizes[block, 1]
        for at in range(columns):
            spare[at] = vector[used[at]]
        for _ in range(0, rows, ROWS):
            a = b = c = d = np.float32(0.0) * load(values, 0)
            for at in range(0, columns, NATIVE):
                x = load(spare, at)
                a, b = a + x * load(values, 0), b + x * load(values, NATIVE)
                c, d = c + x * load(values, 2 * NATIVE), d + x * load(values, TRIPLE)
                values = shifted(values, ROWS * NATIVE)
            product[0], product[1], product[2], product[3] = _sum(a), _sum(b), _sum(c), _sum(d)
            product = shifted(product, ROWS)
        used = shifted(used, columns)


@inlined
def _sum(vector: Vec) -> np.float32:
    total = lane(vector, 0)
    for index in range(1, NATIVE):
        total += lane(vector, index)
    return total


# Designs


@cached
def leapfrog(
    e: np.ndarray, h: np.ndarray, tables: np.ndarray, places: np.ndarray, drives: np.ndarray
) -> None:
    """Steps E and H (axis, x, y, z) on a graded lattice, once for each row of `drives`.

    `tables` holds Ca, Cb and Δt R, each like E. A row of drives is added to E at the flat `places`.
    """
    mode, strides = swap_float_mode(FLUSH_DENORMALS), (e[0, 0].size, e.shape[3], 1)
    size, plane = e[0].size, strides[0]
    for drive in drives:
        for field, other, sign in ((h, e, 1), (e, h, -1)):
            for axis in range(3):
                # H looks up the axes from the first node on, and E looks down from the next plane.
                first, b, c = plane * (sign < 0), (axis + 1) % 3, (axis + 2) % 3
                own, at = _at(field, axis * size + first), axis * size + first
                one, two = _at(other, c * size + first), _at(other, b * size + first)
                ca, cb, falls = (
                    _at(tables, at),
                    _at(tables, at + e.size),
                    _at(tables, at + 2 * e.size),
                )
                for n in range(0, size - plane - NATIVE, NATIVE):
                    curl = load(one, n + sign * strides[b]) - load(one, n)
                    curl = curl - load(two, n + sign * strides[c]) + load(two, n)
                    if sign > 0:
                        store(own, n, load(own, n) - load(falls, n) * curl)
                    else:
                        store(own, n, load(ca, n) * load(own, n) - load(cb, n) * curl)
        for n in range(len(places)):
            _at(e, 0)[places[n]] += drive[n]
    swap_float_mode(mode)


@cached
def deposit(segments: np.ndarray, currents: np.ndarray, edges: np.ndarray) -> None:
    """Adds `currents` (segment, mode) to `edges` (axis, x, y, z, mode), by Esirkepov's rule (2001).

    `segments` (segment, start | end, axis) are in cells. The charge at each end is shared among the
    nodes by a quadratic B-spline, and the currents carry exactly that from one end to the other.
    """
    flat, strides = (
        edges.reshape(3, -1, edges.shape[4]),
        (edges.shape[2] * edges.shape[3], edges.shape[3], 1),
    )
    shares = np.zeros((3, 2, max(edges.shape[1:4])))
    for number, ends in enumerate(segments):
        first = [int(min(ends[0, a], ends[1, a]) - 0.5) for a in range(3)]
        stop = [int(max(ends[0, a], ends[1, a]) + 2.5) for a in range(3)]
        for a, end in np.ndindex(3, 2):
            for node in range(first[a], stop[a]):
                x = abs(ends[end, a] - node)
                shares[a, end, node] = 0.75 - x * x if x < 0.5 else max(1.5 - x, 0) ** 2 / 2
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            for j in range(first[b], stop[b]):
                for k in range(first[c], stop[c]):
                    across = shares[b, 0, j] * (2 * shares[c, 0, k] + shares[c, 1, k])
                    across += shares[b, 1, j] * (shares[c, 0, k] + 2 * shares[c, 1, k])
                    flow = np.float32(0.0)
                    for i in range(first[a], stop[a] - 1):
                        flow += np.float32((shares[a, 0, i] - shares[a, 1, i]) * across / 6)
                        at = i * strides[a] + j * strides[b] + k * strides[c]
                        for mode in range(currents.shape[1]):
                            flat[a, at, mode] += flow * currents[number, mode]


# Products of fields

_TILE = 4  # sources whose products are formed together, in registers
_PAIR = 2 * WIDE  # the floats of one complex vector
_CHUNK = 16  # blocks that stay in the cache while all their pairs are formed
_BLOCKS_AT_ONCE = 64  # that are unpacked together

Complex = tuple[Vec, Vec]
Tile = tuple[Complex, Complex, Complex, Complex]


def packed(values: np.ndarray) -> np.ndarray:
    """Rows of values (row, edge) as the products take them: (block, row, lane), in float32.

    Complex values are two rows, the real and the imaginary part. A matrix may act on the rows of
    the packed array by `@`.
    """
    filled = np.zeros((len(values), whole_vectors(values.shape[1], WIDE)), np.float32)
    filled[:, : values.shape[1]] = values
    return filled.reshape(len(values), -1, WIDE).swapaxes(0, 1)


def unpacked(blocks: np.ndarray) -> np.ndarray:
    """The inverse of `packed`, with some zeros after the last edge."""
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


class Fields:
    """The field F_i of each source i on some edges, at one frequency, and their products in pairs.

    These products are nearly all the work of a Jacobian. F_i F_j is symmetric in i and j, so only
    half of them are formed.
    """

    def __init__(self, sources: int, edges: int) -> None:
        self.sources, self._count = sources, whole_vectors(sources, _TILE)
        self._blocks = aligned_zeros(-(-edges // WIDE), self._count, 2, WIDE)

    def put(self, source: int, values: np.ndarray) -> None:
        """Stores the field (real | imaginary, edge) of one source."""
        self._blocks[:, source] = packed(values)

    def chunks(self) -> Iterator[np.ndarray]:
        """The complex fields (source, edge), on some edges at a time, with zeros after the last."""
        for first in range(0, len(self._blocks), _BLOCKS_AT_ONCE):
            part = self._blocks[first : first + _BLOCKS_AT_ONCE, : self.sources]
            yield unpacked(part[:, :, 0] + 1j * part[:, :, 1])

    def pair_sums(self, change: np.ndarray) -> np.ndarray:
        """(i, j): Σ change × F_i F_j over the edges, for a `packed` complex change."""
        sums, own = aligned_zeros(self._count, self._count, 2, WIDE), slice(self.sources)
        _pair_sums(self._blocks, np.ascontiguousarray(change), sums)
        lower = np.tril((sums @ np.ones(WIDE, np.float32)).astype(float).view(complex)[own, own, 0])
        return lower + np.tril(lower, -1).T

    def quadratic_forms(self, matrix: np.ndarray) -> np.ndarray:
        """Σ M_ij F_i F_j on each edge, `packed`. This is the transpose of `pair_sums`."""
        upper, own = np.zeros((self._count, self._count), np.complex64), slice(self.sources)
        upper[own, own] = np.triu(matrix) + np.tril(matrix, -1).T
        found = np.empty((len(self._blocks), 2, WIDE), np.float32)
        _quadratic_forms(self._blocks, upper.view(np.float32), found)
        return found


@cached
def _pair_sums(fields: np.ndarray, change: np.ndarray, sums: np.ndarray) -> None:
    """Adds Σ change F_i F_j to `sums` (i, j, real | imaginary, lane), for j ≤ i and a few more."""
    mode, (blocks, count) = swap_float_mode(FLUSH_DENORMALS), fields.shape[:2]
    size = count * _PAIR
    kept = np.zeros(_CHUNK * size + 2 * _PAIR, np.float32)  # change × F, and then zeros
    driven, out = address(kept, (64 - np.int64(kept.ctypes.data % 64)) // 4), address(sums, 0)
    zero = _load(driven, _CHUNK * size)
    for first in range(0, blocks, _CHUNK):
        f, length = address(fields, first * size), min(_CHUNK, blocks - first)
        for b in range(length):
            d = _load(address(change, 0), (first + b) * _PAIR)
            for at in range(b * size, (b + 1) * size, _PAIR):
                _store(driven, at, _added(zero, d, _load(f, at)))
        for i in range(0, count, 2):
            for j in range(0, i + 2, _TILE):
                at = i * size + j * _PAIR
                upper, lower = _load_tile(out, at), _load_tile(out, at + size)
                for b in range(length):
                    heard = _load_tile(f, b * size + j * _PAIR)
                    upper = _tile_added(upper, _load(driven, b * size + i * _PAIR), heard)
                    lower = _tile_added(lower, _load(driven, b * size + (i + 1) * _PAIR), heard)
                for k in range(_TILE):
                    _store(out, at + k * _PAIR, upper[k])
                    _store(out, at + k * _PAIR + size, lower[k])
    swap_float_mode(mode)


@cached
def _quadratic_forms(fields: np.ndarray, matrix: np.ndarray, found: np.ndarray) -> None:
    """Puts Σ M_ij F_i F_j into `found`. `matrix` is (j, i, real | imaginary), and 0 for j > i."""
    mode, (blocks, count) = swap_float_mode(FLUSH_DENORMALS), fields.shape[:2]
    nothing = np.zeros(_PAIR, np.float32)
    zero, out = _load(address(nothing, 0), 0), address(found, 0)
    for b in range(blocks):
        f, total = address(fields, b * count * _PAIR), zero
        for i in range(0, count, _TILE):
            rows, m = (zero, zero, zero, zero), address(matrix, 2 * i)
            for j in range(i + _TILE):
                weights = (m[0], m[1]), (m[2], m[3]), (m[4], m[5]), (m[6], m[7])
                rows, m = _tile_added(rows, _load(f, j * _PAIR), weights), shifted(m, 2 * count)
            for k in range(_TILE):
                total = _added(total, rows[k], _load(f, (i + k) * _PAIR))
        _store(out, b * _PAIR, total)
    swap_float_mode(mode)


@inlined
def _load(pointer: Pointer, at: int) -> Complex:
    wide = in_lanes(pointer, WIDE)
    return load(wide, at), load(wide, at + WIDE)


@inlined
def _store(pointer: Pointer, at: int, value: Complex) -> None:
    store(pointer, at, value[0])
    store(pointer, at + WIDE, value[1])


@inlined
def _load_tile(p: Pointer, at: int) -> Tile:
    return _load(p, at), _load(p, at + _PAIR), _load(p, at + 2 * _PAIR), _load(p, at + 3 * _PAIR)


@inlined
def _added(total: Complex, a: Complex, b: Complex) -> Complex:
    """total + a b"""
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inlined
def _tile_added(t: Tile, a: Complex, b: Tile) -> Tile:
    """t + a b, for each of the four."""
    first, second = _added(t[0], a, b[0]), _added(t[1], a, b[1])
    return first, second, _added(t[2], a, b[2]), _added(t[3], a, b[3])
