"""Where one level of the mesh meets the next. No node here reads what another one writes."""

import numpy as np

from napari_microwave.solvers.backend import (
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
from napari_microwave.solvers.fefd.kernels.sharing import part_of
from napari_microwave.solvers.fefd.kernels.tables import (
    FIRST_END,
    FIRST_INTERFACE,
    FIRST_TERM,
    GHOST_COLUMNS,
    GHOST_SLOT,
    INTERFACE_COLUMNS,
    INTERFACE_PLACE,
    INTERFACE_STENCIL,
    PACKED_E,
    PACKED_W,
    SECOND_END,
    TERMS,
    Fine,
    Range,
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
def fill_ghosts(fine: Fine, rows: Range, e: Pointer, w: Pointer) -> None:
    """From what was packed of the coarser level."""
    n, values = fine.fields.shape[2], address(fine.packed_values, 0)
    for row in range(rows[0], rows[1]):
        ghost = address(fine.ghosts, GHOST_COLUMNS * row)
        mean = 0.5 * (load(values, ghost[FIRST_END]) + load(values, ghost[SECOND_END]))
        for field, x in ((e, PACKED_E), (w, PACKED_W)):
            u = shifted(field, ghost[GHOST_SLOT])
            u[0], u[n], u[2 * n] = lane(mean, x), lane(mean, x + 1), lane(mean, x + 2)


@inlined
def pack(fine: Fine, rows: Range, e: Pointer, w: Pointer) -> None:
    """Copies what the interfaces read, so that a node is one vector."""
    n, slots = fine.fields.shape[2], address(fine.packed, 0)
    for row in range(rows[0], rows[1]):
        for field, x in ((e, PACKED_E), (w, PACKED_W)):
            u, lanes = shifted(field, slots[row]), address(fine.packed_values, LANES * row + x)
            lanes[0], lanes[1], lanes[2] = u[0], u[n], u[2 * n]


@compiled
def apply_stencils(fine: Fine, level: int, share: Share) -> None:
    """The Laplacian and grad div on the interface of `level`, from what was packed."""
    values, scale = address(fine.packed_values, 0), np.float32(4**level)
    own = part_of(
        fine.starts[level, FIRST_INTERFACE], fine.starts[level + 1, FIRST_INTERFACE], share
    )
    for node in range(own[0], own[1]):
        interface, even, odd = address(fine.interface, INTERFACE_COLUMNS * node), zero3(), zero3()
        weights = address(fine.interface_stencils, 3 * LANES * interface[INTERFACE_STENCIL])
        terms = address(fine.interface_terms, interface[FIRST_TERM])
        for term in range(
            0, interface[TERMS], 2
        ):  # two sums, since each addition waits for the last
            first, second = 3 * LANES * term, 3 * LANES * (term + 1)
            even = even + load3(weights, first, LANES) * load(values, terms[term])
            odd = odd + load3(weights, second, LANES) * load(values, terms[term + 1])
        force, sums = (
            address(fine.interface_forces, interface[INTERFACE_PLACE]),
            half_sums(scale * (even + odd)),
        )
        force[0], force[LANES], force[2 * LANES] = lane(sums, 0), lane(sums, 1), lane(sums, 2)
        force[3 * LANES], force[4 * LANES] = lane(sums, 4), lane(sums, 5)
        force[5 * LANES] = lane(sums, 6)
