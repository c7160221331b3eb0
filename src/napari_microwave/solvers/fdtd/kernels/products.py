"""Products of the antennas' fields in pairs, which is nearly all the work of a Jacobian.

Fields are (block, antenna, real | imaginary, lane), float32, with a multiple of TILE antennas. The
pairs are symmetric, so only half of them are formed.
"""

import numpy as np

from napari_microwave.solvers.backend import (
    FLUSH_DENORMALS,
    WIDE,
    Pointer,
    Vec,
    address,
    cached,
    in_lanes,
    inlined,
    load,
    shifted,
    store,
    swap_float_mode,
)

TILE = 4
_PAIR = 2 * WIDE
_CHUNK = 16  # blocks, which stay in the cache while all their pairs are formed

Complex = tuple[Vec, Vec]
Four = tuple[Complex, Complex, Complex, Complex]


@inlined
def _load(pointer: Pointer, at: int) -> Complex:
    wide = in_lanes(pointer, WIDE)
    return load(wide, at), load(wide, at + WIDE)


@inlined
def _store(pointer: Pointer, at: int, value: Complex) -> None:
    store(pointer, at, value[0])
    store(pointer, at + WIDE, value[1])


@inlined
def _load_four(p: Pointer, at: int) -> Four:
    return _load(p, at), _load(p, at + _PAIR), _load(p, at + 2 * _PAIR), _load(p, at + 3 * _PAIR)


@inlined
def _store_four(pointer: Pointer, at: int, values: Four) -> None:
    for k in range(TILE):
        _store(pointer, at + k * _PAIR, values[k])


@inlined
def _added(total: Complex, a: Complex, b: Complex) -> Complex:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inlined
def _four_added(t: Four, a: Complex, b: Four) -> Four:
    return (
        _added(t[0], a, b[0]),
        _added(t[1], a, b[1]),
        _added(t[2], a, b[2]),
        _added(t[3], a, b[3]),
    )


@cached
def pair_sums(fields: np.ndarray, change: np.ndarray, sums: np.ndarray) -> None:
    """Adds Σ change F_i F_j to `sums` (i, j, real | imaginary, lane), for j ≤ i and a few more.

    `change` is (block, real | imaginary, lane).
    """
    mode, (blocks, count) = swap_float_mode(FLUSH_DENORMALS), fields.shape[:2]
    size = count * _PAIR
    kept = np.zeros(_CHUNK * size + 2 * _PAIR, np.float32)  # change × F
    driven, out = address(kept, (64 - np.int64(kept.ctypes.data % 64)) // 4), address(sums, 0)
    zero = _load(driven, _CHUNK * size)
    for first in range(0, blocks, _CHUNK):
        f, length = address(fields, first * size), min(_CHUNK, blocks - first)
        for b in range(length):
            d = _load(address(change, 0), (first + b) * _PAIR)
            for at in range(b * size, (b + 1) * size, _PAIR):
                _store(driven, at, _added(zero, d, _load(f, at)))
        for i in range(0, count, 2):
            for j in range(0, i + 2, TILE):
                at = i * size + j * _PAIR
                upper, lower = _load_four(out, at), _load_four(out, at + size)
                for b in range(length):
                    heard = _load_four(f, b * size + j * _PAIR)
                    upper = _four_added(upper, _load(driven, b * size + i * _PAIR), heard)
                    lower = _four_added(lower, _load(driven, b * size + (i + 1) * _PAIR), heard)
                _store_four(out, at, upper)
                _store_four(out, at + size, lower)
    swap_float_mode(mode)


@cached
def quadratic_forms(fields: np.ndarray, matrix: np.ndarray, found: np.ndarray) -> None:
    """Σ M_ij F_i F_j into `found` (block, real | imaginary, lane).

    `matrix` is (j, i, real | imaginary), and zero for j > i.
    """
    mode, (blocks, count) = swap_float_mode(FLUSH_DENORMALS), fields.shape[:2]
    nothing = np.zeros(_PAIR, np.float32)
    zero, out = _load(address(nothing, 0), 0), address(found, 0)
    for b in range(blocks):
        f, total = address(fields, b * count * _PAIR), zero
        for i in range(0, count, TILE):
            rows, m = (zero, zero, zero, zero), address(matrix, 2 * i)
            for j in range(i + TILE):
                weights = (m[0], m[1]), (m[2], m[3]), (m[4], m[5]), (m[6], m[7])
                rows, m = _four_added(rows, _load(f, j * _PAIR), weights), shifted(m, 2 * count)
            for k in range(TILE):
                total = _added(total, rows[k], _load(f, (i + k) * _PAIR))
        _store(out, b * _PAIR, total)
    swap_float_mode(mode)
