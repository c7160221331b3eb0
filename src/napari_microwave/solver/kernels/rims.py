"""Where one level of the mesh meets the next. No node here reads what another one writes."""

import numpy as np

from napari_microwave.solver.kernels.sharing import part_of
from napari_microwave.solver.kernels.simd import (
    LANES,
    Pointer,
    address,
    compiled,
    half_sums,
    inlined,
    lane,
    load,
    load3,
    shifted,
    zero3,
)
from napari_microwave.solver.kernels.tables import (
    FIRST_END,
    FIRST_GHOST,
    FIRST_PACKED,
    FIRST_RIM,
    FIRST_TERM,
    GHOST_COLUMNS,
    GHOST_SLOT,
    PACKED_COLUMNS,
    PACKED_E,
    PACKED_W,
    RIM_COLUMNS,
    RIM_PLACE,
    RIM_STENCIL,
    SECOND_END,
    TERMS,
    Fine,
    Share,
)


@compiled
def copy_nodes(
    pairs: np.ndarray, share: Share, column: int, to: Pointer, n: int, of: Pointer, m: int
) -> None:
    """Fills the slots `pairs[:, column]` of `to` from the other column's slots of `of`."""
    slots, (first, stop) = address(pairs, 0), part_of(0, len(pairs), share)
    for pair in range(first, stop):
        target, source = slots[2 * pair + column], slots[2 * pair + 1 - column]
        for component in range(3):
            to[component * n + target] = of[component * m + source]


@inlined
def _copy(u: Pointer, n: int, ends: Pointer, lanes: Pointer) -> None:
    a, b, half = shifted(u, ends[FIRST_END]), shifted(u, ends[SECOND_END]), np.float32(0.5)
    if ends[FIRST_END] == ends[SECOND_END]:
        lanes[0], lanes[1], lanes[2] = a[0], a[n], a[2 * n]
    else:
        for component in range(3):
            lanes[component] = half * (a[component * n] + b[component * n])


@compiled
def pack(fine: Fine, level: int, e: Pointer, w: Pointer, share: Share) -> None:
    """Copies what the rims of `level` and the finer ones read, so that a node is one vector."""
    n = fine.fields.shape[2]
    first, stop = part_of(fine.starts[level, FIRST_PACKED], len(fine.packed), share)
    for row in range(first, stop):
        ends = address(fine.packed, PACKED_COLUMNS * row)
        _copy(e, n, ends, address(fine.packed_values, LANES * row + PACKED_E))
        _copy(w, n, ends, address(fine.packed_values, LANES * row + PACKED_W))


@compiled
def fill_ghosts(fine: Fine, level: int, e: Pointer, w: Pointer, share: Share) -> None:
    """Of `level` and the finer ones, from what was packed."""
    n, values = fine.fields.shape[2], address(fine.packed_values, 0)
    first, stop = part_of(fine.starts[level, FIRST_GHOST], len(fine.ghosts), share)
    for row in range(first, stop):
        ghost = address(fine.ghosts, GHOST_COLUMNS * row)
        mean = 0.5 * (load(values, ghost[FIRST_END]) + load(values, ghost[SECOND_END]))
        for u, x in (
            (shifted(e, ghost[GHOST_SLOT]), PACKED_E),
            (shifted(w, ghost[GHOST_SLOT]), PACKED_W),
        ):
            u[0], u[n], u[2 * n] = lane(mean, x), lane(mean, x + 1), lane(mean, x + 2)


@compiled
def rim_stencils(fine: Fine, level: int, share: Share) -> None:
    """The Laplacian and grad div on the rim of `level`, from what was packed."""
    values, scale = address(fine.packed_values, 0), np.float32(4**level)
    own = part_of(fine.starts[level, FIRST_RIM], fine.starts[level + 1, FIRST_RIM], share)
    for node in range(own[0], own[1]):
        rim, total = address(fine.rim, RIM_COLUMNS * node), zero3()
        weights = address(fine.rim_stencils, 3 * LANES * rim[RIM_STENCIL])
        terms, force = address(fine.rim_terms, rim[FIRST_TERM]), address(fine.rim_forces, 0)
        for term in range(rim[TERMS]):
            total = total + load3(weights, 3 * LANES * term, LANES) * load(values, terms[term])
        force, sums = shifted(force, rim[RIM_PLACE]), half_sums(scale * total)
        force[0], force[LANES], force[2 * LANES] = sums[:3]
        force[3 * LANES], force[4 * LANES], force[5 * LANES] = sums[3:]
