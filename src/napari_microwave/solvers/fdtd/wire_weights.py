"""How the currents of thin wires reach the grid's edges, so that charge is conserved."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from napari_microwave.solvers.fdtd.cut_cells import Pieces
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.medium import Drawing
from napari_microwave.solvers.fdtd.segments import RIM
from napari_microwave.solvers.fdtd.wire_network import Network

_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T
_TINY = 1e-7  # a weight below this is rounding
_DRAIN_CELLS = 4  # the grid's metal may end this far, along edges, from a wire that touches it
_ANCHOR = 1.1  # in cells: no other metal is this near to an anchor, or its rim would not be free


class Deposit(NamedTuple):
    sites: np.ndarray  # (site, 3): points of the lattice, in cells
    weights: sparse.csr_array  # (function, site)


def deposits(filaments: np.ndarray) -> list[Deposit]:
    """Each half's current on the edges along x, y and z, and each segment's charge on the nodes.

    `filaments` (filament, segment, start | end, 3) are in cells.
    """
    starts, spans = filaments[:, :, 0], filaments[:, :, 1] - filaments[:, :, 0]
    # Within a cell the integrands are cubic, so two Gauss points on each piece are exact.
    crossings = np.arange(1, np.ceil(np.abs(spans).max()) + 1)[:, None, None, None]
    planes = np.floor(np.minimum(starts, starts + spans)) + crossings
    cuts = ((planes - starts) / np.where(spans == 0, 1e-30, spans)).clip(0, 1)
    cuts = np.sort(np.moveaxis(cuts, 0, -1).reshape(*spans.shape[:2], -1))
    widths = np.diff(cuts, prepend=0.0, append=1.0)
    strand, segment, piece = np.nonzero(widths > 1e-12)
    width = widths[strand, segment, piece]
    middle = widths.cumsum(axis=-1)[strand, segment, piece] - width / 2
    along = np.concatenate([middle + side * width / 12**0.5 for side in (-1, 1)])
    strand, segment = np.tile(strand, 2), np.tile(segment, 2)
    width = np.tile(width, 2) / (2 * len(filaments))
    span = spans[strand, segment]
    points = starts[strand, segment] + along[:, None] * span
    cells = np.floor(points).astype(int)
    factors = np.where(_CORNERS[:, None], points - cells, 1 - points + cells)  # (corner, point, 3)
    lowest, size = cells.min(axis=0), np.ptp(cells, axis=0) + 2

    def gathered(corners: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> Deposit:
        """`shares` (function of a segment, point) multiply the `weights` (corner, point)."""
        function, corner, point = np.nonzero(np.abs(values := shares[:, None] * weights) > 1e-12)
        keys = np.ravel_multi_index(tuple((corners[corner] + cells[point] - lowest).T), size)
        keys, site = np.unique(keys, return_inverse=True)
        entries = values[function, corner, point], (len(shares) * segment[point] + function, site)
        matrix = sparse.csr_array(entries, (len(shares) * spans.shape[1], len(keys)))
        return Deposit(np.transpose(np.unravel_index(keys, size)) + lowest, matrix)

    found, halves = [], np.array([1 - along, along])
    for axis in range(3):
        lower = _CORNERS[:, axis] == 0
        across = np.delete(factors[lower], axis, axis=2).prod(axis=2)
        found.append(gathered(_CORNERS[lower], across * width * span[:, axis], halves))
    return [*found, gathered(_CORNERS, factors.prod(axis=2), width[None])]


def on_pieces(
    network: Network,
    own: list[Deposit],
    currents: sparse.csr_array,
    inflow: sparse.csr_array,
    grid: YeeGrid,
    drawing: Drawing,
) -> sparse.csr_array:
    """(current, piece), for `currents` (current, half) that charge segments by `inflow`.

    Beside metal, a segment reaches only the pieces and nodes that it can see. The potential falls
    to zero at a wall, so its weights there fall with its height. Any charge that this leaves over,
    such as that of an end on metal, flows off to the nearest metal.
    """
    pieces, middles = drawing.cut.pieces, network.segments.ends_mm.mean(axis=1)
    charges, trimmed = own[3].weights.tocoo(), drawing.rims.trimmed
    segment, sites = charges.row, own[3].sites[charges.col]
    is_touched = (pieces.spans[_edges_round(grid, sites)] != [0, 1]).any(axis=(1, 2))
    is_close = np.bincount(segment, is_touched, len(middles)) > 0
    is_close |= network.is_grounded[network.nodes].any(axis=1)
    is_rim = network.segments.bodies == RIM  # it lies in its sheet, and so sees both sides

    def is_seen(segment: np.ndarray, places_mm: np.ndarray) -> np.ndarray:
        seen = (~is_close | is_rim)[segment]
        seen[~seen] = trimmed.free_shares(middles[segment[~seen]], places_mm[~seen]) == 1
        return seen

    nodes = _open_nodes(grid, pieces, sites)
    held = charges.data * (nodes >= 0) * is_seen(segment, grid.in_mm(sites))
    ways = network.mirrors_mm[segment]
    heights = 1 - np.sum((grid.in_mm(sites) - middles[segment]) * ways, 1) / np.sum(ways**2, 1)
    fall = 1 / np.fmax(np.bincount(segment, held * heights, len(middles)) * ~is_rim, 1)

    parts = []
    for axis in range(3):
        entries = own[axis].weights.tocoo()
        index, piece = pieces.on(grid.edges_at(own[axis].sites[entries.col], axis))
        half, (first, last) = entries.row[index], pieces.spans[piece].T
        # Between two sheets in one cell, the whole current crosses the piece.
        is_between = (first > 0) & (last < 1) & ~is_rim[half // 2]
        scales = np.where(is_between, 1 / (last - first), fall[half // 2])
        values = entries.data[index] * scales
        parts.append((values * is_seen(half // 2, pieces.middles_mm(grid, piece)), half, piece))
    values, half, piece = map(np.concatenate, zip(*parts, strict=True))
    used, column = np.unique(piece, return_inverse=True)
    weights = currents @ sparse.csr_array((values, (half, column)), (currents.shape[1], len(used)))
    weights = _widened(weights, used, len(pieces))
    if not is_close.any():
        return weights
    kept = held != 0
    wanted = (held * fall[segment])[kept], (segment[kept], nodes[kept])
    wanted = inflow @ sparse.csr_array(wanted, (len(middles), grid.cell_count))
    left = sparse.csr_array(weights[:, used] @ _incidence(grid, pieces, used) - wanted)
    # A rim belongs to its own sheet, even where other metal is nearer.
    on_rim = abs(currents) @ is_rim.repeat(2) > 0
    for some, anchors in ((~on_rim, None), (on_rim, drawing.rims.anchors_mm)):
        if some.any():
            weights += _drains(sparse.diags_array(1.0 * some) @ left, anchors, grid, pieces)
    return weights


def _drains(
    left: sparse.csr_array, anchors_mm: np.ndarray | None, grid: YeeGrid, pieces: Pieces
) -> sparse.csr_array:
    """(current, piece): takes the charges `left` (current, node) to metal by the shortest way.

    With anchors (n, 3), only metal near those serves. Where the grid has none nearby, the charge
    stays, as it would on a small knob.
    """
    left.data[np.abs(left.data) < _TINY] = 0.0
    left.eliminate_zeros()
    nodes, paths = np.unique(left.indices), np.zeros(0, int)
    for _ in range(_DRAIN_CELLS):
        paths = np.unique(pieces.on(_edges_round(grid, grid.cells_of(nodes)[0]).ravel())[1])
        incidence = _incidence(grid, pieces, paths)
        nodes = np.unique(incidence.indices)
    # Each piece joins two nodes, or one to the metal, which is the last.
    entries, ground = incidence[:, nodes].tocoo(), len(nodes)
    ends = np.full((2, len(paths)), ground)
    ends[(entries.data > 0).astype(int), entries.row] = entries.col
    lengths = np.ptp(pieces.spans[paths], axis=1)
    order = np.argsort(lengths, kind="stable")
    if anchors_mm is not None:
        cells, axes = grid.cells_of(pieces.edges_of(paths))
        shares = np.where(ends[0] == ground, *pieces.spans[paths].T)
        off = KDTree(anchors_mm).query(grid.in_mm(cells + np.eye(3)[axes] * shares[:, None]))[0]
        order = order[((ends < ground).all(axis=0) | (off < _ANCHOR * grid.step_mm.max()))[order]]
    order = order[np.unique(np.sort(ends, axis=0)[:, order], axis=1, return_index=True)[1]]
    graph = sparse.csr_array((lengths[order], tuple(ends[:, order])), (ground + 1,) * 2)
    nearer = dijkstra(graph, directed=False, indices=ground, return_predecessors=True)[1]
    side, step = np.nonzero(nearer[ends[:, order]] == ends[::-1, order])
    starts = ends[side, order[step]]
    flows = sparse.csr_array(
        (1.0 - 2 * side, (starts, paths[order[step]])), (ground + 1, len(pieces))
    )
    onwards = sparse.csr_array((np.ones(len(starts)), (starts, nearer[starts])), graph.shape)
    left = _widened(left[:, nodes], np.arange(ground), ground + 1)
    total = left
    while left.nnz:
        left = left @ onwards
        total = total + left
    return total @ flows


def _widened(matrix: sparse.csr_array, columns: np.ndarray, count: int) -> sparse.csr_array:
    """With its columns at other places among so many."""
    matrix.eliminate_zeros()
    entries = matrix.data, columns[matrix.indices], matrix.indptr
    return sparse.csr_array(entries, (matrix.shape[0], count))


def _edges_round(grid: YeeGrid, sites: np.ndarray) -> np.ndarray:
    """(site, 6): the edges that leave each node (site, 3), and those that end there; 0 is metal."""
    steps = np.vstack([np.zeros((3, 3), int), np.eye(3, dtype=int)])
    return grid.edges_at(sites[:, None] - steps, np.arange(6) % 3).clip(0)


def _open_nodes(grid: YeeGrid, pieces: Pieces, sites: np.ndarray) -> np.ndarray:
    """(site,): the number of each node, or −1 if it belongs to metal: if some edge lacks it."""
    sides, found = pieces.on(_edges_round(grid, sites).ravel())
    reaches = np.where(sides % 6 < 3, pieces.spans[found, 0] == 0, pieces.spans[found, 1] == 1)
    is_open = np.bincount(sides // 6, reaches, len(sites)) == 6
    return np.where(is_open, grid.edges_at(sites, 0), -1)


def _incidence(grid: YeeGrid, pieces: Pieces, some: np.ndarray) -> sparse.csr_array:
    """(piece, node): the charge that a current on some pieces brings to the nodes outside metal."""
    cells, axes = grid.cells_of(pieces.edges_of(some))
    sites = np.vstack([cells, cells + np.eye(3, dtype=int)[axes]])
    nodes = _open_nodes(grid, pieces, sites).reshape(2, -1)
    end, piece = np.nonzero((nodes >= 0) & (pieces.spans[some] == [0, 1]).T)
    return sparse.csr_array(
        (2.0 * end - 1, (piece, nodes[end, piece])), (len(some), grid.cell_count)
    )
