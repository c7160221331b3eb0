"""Thin wires at any place and angle on the grid, after Holland (1981) and Edelvik (2003).

The current I is linear on the wires' own segments, and the charge is constant. Both reach the grid
by Whitney's weights W, which conserve charge. The wires then obey

    L dI/dt + P ∫I dt = W V + the ports' voltages,

where V are the voltages on the grid's edges, and Wᵀ I enters Ampère's law. L and P stand for what
the grid cannot resolve of the field near a wire. That part is static: they are the inductance and
the elastance (the inverse of capacitance) of the true wires, less those that the grid gives them. A
wall of metal nearby adds the wires' mirror images to both.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.constants import epsilon_0, golden, mu_0
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree
from scipy.special import ive, roots_sh_legendre

from napari_microwave.model.shapes import CORNERS, dot, least_of_each, norm, parts_between, unit
from napari_microwave.solvers.fdtd.drawing import Drawing, Pieces
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.wire_network import (
    RIM,
    Network,
    Segments,
    network_of,
)

CAPACITOR_FARAD = 1e-14  # in vacuum; any unit would serve, and this one is near an edge's

# These lengths are in cells.
_THICK = 0.15  # the grid's own wire is 0.2 thick, so one of a greater radius is laid as a bundle
_TOGETHER = 1.5  # wires that come this close are corrected together
_RANGE = 4.5  # the correction falls as the cube of the distance, and ends here
_TABLE = 16  # along each axis of the lattice's Green's function, which is beyond that range
_DRAIN = 4  # the grid's metal may end this far, along edges, from a wire that touches it
_ANCHOR = 1.1  # no other metal is this near to an anchor, or its rim would not be free

_BATCH = 256  # rows of a matrix that are worked on together, so that long wires cost in step
_NEGLIGIBLE = 1e-3  # of the coupling of two segments, against that of each with itself
_TINY = 1e-7  # a weight below this is rounding

# The corners of an icosahedron. Seen along any axis, their mean square distance from it is 1.
_BUNDLE = np.sqrt(1.5 / (1 + golden**2)) * np.array(
    [np.roll([0, a, b * golden], n) for n in range(3) for a in (1, -1) for b in (1, -1)]
)


class Currents(NamedTuple):
    """The currents of thin wires and of designs on one grid. They do not depend on the object.

    Their elastance is held by equal *capacitors* of `CAPACITOR_FARAD`, each filled with a material.
    """

    weights: csr_array  # (current, piece): W, the share of each current on each piece of an edge
    inductance: csr_array  # (current, current): L, in H
    charging: csr_array  # (current, capacitor): C, where C Cᵀ is the elastance P in vacuum, in 1/F
    gaps: np.ndarray  # (current,): its weight in the mean current across its antenna's gap
    bodies: np.ndarray  # (current,): its antenna's index, or a negative number on other metal
    fillings: np.ndarray  # (capacitor, value): the rows of `Drawing.values`


def joined(parts: Sequence[Currents]) -> Currents:
    """The currents of all parts, one after the other."""
    weights, inductance, charging, *others = zip(*parts, strict=True)
    return Currents(
        sparse.vstack(weights, "csr"),
        sparse.block_diag(inductance, "csr"),
        sparse.block_diag(charging, "csr"),
        *map(np.concatenate, others),
    )


def thin_wires(drawing: Drawing) -> Currents:
    """The wire antennas, rods and rims of a drawing, laid on its grid."""
    step = drawing.grid.step_mm.min()
    if drawing.grid.is_planar:
        parts = _endless_rods(drawing)
    else:
        clusters = network_of(drawing.metal, step).clusters(_TOGETHER * step)
        parts = [_laid(network, drawing) for network in clusters if network.currents().nnz]
    empty, none = csr_array((0, 0)), np.zeros(0, int)
    weights, fillings = csr_array((0, len(drawing.pieces))), drawing.values.T[:0]
    return joined([Currents(weights, empty, empty, none, none, fillings), *parts])


def _laid(network: Network, drawing: Drawing) -> Currents:
    """One cluster of wires on a grid in three dimensions."""
    segments, currents = network.segments, network.currents()
    sites, deposits, inductance, elastance = _on_grid(network, drawing.grid)
    inflow = currents[:, ::2] - currents[:, 1::2]  # (current, segment): the charge that it brings
    root = _root(currents @ inductance @ currents.T, _NEGLIGIBLE / 10)
    return Currents(
        _weights(network, sites, deposits, currents, inflow, drawing),
        root.T @ root,
        inflow @ _root(elastance, _NEGLIGIBLE).T,
        currents @ (segments.gaps * segments.lengths_mm / 2).repeat(2),
        np.maximum.reduceat(segments.bodies[currents.indices // 2], currents.indptr[:-1]),
        drawing.values_at(segments.middles_mm).T,
    )


def _endless_rods(drawing: Drawing) -> list[Currents]:
    """The rods that cross a planar grid. Each is endless, like the middle cell of a long one."""
    grid, rods, parts = drawing.grid, drawing.metal.rods, []
    half, step = int(_RANGE) + 2, grid.steps[2]
    below, above = rods.lines_mm[..., 2] - grid.interior_mm[:, 2].mean()
    nodes, no_mirrors = np.arange(2 * half)[:, None] + [0, 1], np.full((2 * half, 3), np.nan)
    for rod in np.flatnonzero((below <= 0) != (above <= 0)):
        middle = rods.ends_mm[rod, 0] + rods.spans_mm[rod] * below[rod] / (below - above)[rod]
        segments = Segments(middle + (nodes[..., None] - half) * [0, 0, step], rods.widths_mm[rod])
        network = Network(segments, nodes, nodes < 0, no_mirrors)
        sites, deposits, inductance, _ = _on_grid(network, grid)
        edges = grid.edges_at(sites * [1, 1, 0], 2)
        entries = deposits[2].sum(axis=0) / (2 * half), (0 * edges, edges)
        henry = max(inductance[[2 * half, 2 * half + 1]].sum(), 1e-4 * mu_0 * step * 1e-3)
        matrices = csr_array(entries, (1, len(drawing.pieces))), csr_array([[henry]])
        uncharged = csr_array((1, 0)), np.zeros(1), np.array([-1]), drawing.values.T[:0]
        parts.append(Currents(*matrices, *uncharged))
    return parts


# The inductance and elastance that the grid lacks


def _on_grid(
    network: Network, grid: YeeGrid
) -> tuple[np.ndarray, list[csr_array], csr_array, csr_array]:
    """A network's `_deposits`, its L (half, half) in H, and its P (segment, segment) in 1/F.

    L / μ₀ and ε₀ P are double integrals of 1/4πr along the wires, less their like on the lattice.
    The mirror image of a segment counts like the segment, with the other sign.
    """
    segments, count = network.segments, len(network.segments)
    mirrored = np.flatnonzero(np.isfinite(network.mirrors_mm[:, 0]))
    ways, owners = network.mirrors_mm[mirrored, None], np.append(np.arange(count), mirrored)
    lines = np.vstack([segments.ends_mm[None], _filaments(network, grid)])[:, owners]
    depths = dot(segments.middles_mm[mirrored, None] + ways - lines[:, count:], ways)
    lines[:, count:] += 2 * ways * (depths / dot(ways, ways))[..., None]
    both = Segments(lines[0], segments.widths_mm[owners])
    sites, deposits = _deposits(grid.in_cells(lines[1:]))

    tree, found = KDTree(both.middles_mm), []
    for rows in np.array_split(np.arange(count), 1 + count // _BATCH):
        near = KDTree(both.middles_mm[rows]).sparse_distance_matrix(
            tree, _RANGE * grid.step_mm.max(), output_type="ndarray"
        )
        columns, column = np.unique_inverse(near["j"])
        on_grid = _on_lattice(sites, deposits, rows, columns, grid)[:, near["i"], :, column]
        found.append((rows[near["i"]], near["j"], on_grid))
    i, j, on_grid = map(np.concatenate, zip(*found, strict=True))
    true, signs = _true_potentials(both[i], both[j]), np.where(j < count, 1, -1)
    vector = true * dot(both.spans_mm[i], both.spans_mm[j])
    vector -= np.einsum("k,nkab->abn", grid.step_mm**2, on_grid[:, :3])
    scalar = true.sum(axis=(0, 1)) - on_grid[:, 3].sum(axis=(1, 2))
    pairs = np.array([i, owners[j]])
    halves = 2 * pairs[:, None, None] + np.indices((2, 2))[..., None]
    inductance = csr_array(((1e-6 * mu_0 * signs * vector).ravel(), tuple(halves.reshape(2, -1))))
    elastance = csr_array((signs * scalar / epsilon_0, tuple(pairs)))
    return sites, [deposit[: 2 * count] for deposit in deposits], inductance, elastance


def _filaments(network: Network, grid: YeeGrid) -> np.ndarray:
    """(filament, segment, start | end, 3) in mm: the lines that share the current evenly.

    A thin wire is its axis alone. The filaments of a thick one meet at each node, whatever the
    directions of its segments, so no charge is lost there.
    """
    segments, nodes = network.segments, network.nodes
    radii = segments.radii_mm * (segments.radii_mm >= _THICK * grid.step_mm.min())
    if not radii.any():
        return segments.ends_mm[None]
    tangents = unit(segments.spans_mm)
    across = radii[:, None, None] * (np.eye(3) - tangents[:, None] * tangents[..., None])
    sums, counts = np.zeros((nodes.max() + 1, 3, 3)), np.bincount(nodes.ravel())
    np.add.at(sums, nodes, across[:, None])
    means = sums[nodes] / counts[nodes, None, None]
    return segments.ends_mm + np.einsum("seab,fb->fsea", means, _BUNDLE)


def _deposits(filaments: np.ndarray) -> tuple[np.ndarray, list[csr_array]]:
    """Spreads the halves over the lattice. `filaments` are in cells here.

    It gives the points of the lattice (site, 3), and four matrices (half, site): the current on the
    edges that leave them along x, y and z, and the share of a segment's charge on the nodes.
    Whitney's weight of a node is trilinear. That of an edge is constant along it, and bilinear
    across it.
    """
    count, lines = filaments.shape[1], filaments.reshape(-1, 2, 3)
    starts, spans = lines[:, 0], lines[:, 1] - lines[:, 0]
    planes = np.floor(lines.min(axis=1)) + np.arange(1, abs(spans).max() + 1)[:, None, None]
    cuts = ((planes - starts) / np.where(spans == 0, 1e-30, spans)).clip(0, 1)
    line, shares = parts_between(len(lines), (np.indices(cuts.shape)[1].ravel(), cuts.ravel()))
    # Within a cell the integrands are cubic, so two Gauss points on each part are exact.
    along = (shares[:, :1] + np.diff(shares) * roots_sh_legendre(2)[0]).ravel()
    line, width = line.repeat(2), np.diff(shares).repeat(2) / (2 * len(filaments))
    cells, within = np.divmod(starts[line] + along[:, None] * spans[line], 1)
    corners = CORNERS[:, None]
    sites, site = np.unique(np.vstack(cells + corners), axis=0, return_inverse=True)
    linear, constant = np.where(corners, within, 1 - within), (1 - corners) * spans[line]

    def deposit(is_along: np.ndarray) -> csr_array:
        weights = np.where(is_along, constant, linear).prod(axis=2) * width
        values = np.array([1 - along, along])[:, None] * weights
        half, corner, point = kept = np.nonzero(abs(values) > 1e-12)
        places = 2 * (line[point] % count) + half, site.reshape(8, -1)[corner, point]
        return csr_array((values[kept], places), (2 * count, len(sites)))

    return sites.astype(int), list(map(deposit, np.eye(4, 3)))


def _on_lattice(
    sites: np.ndarray,
    deposits: list[csr_array],
    rows: np.ndarray,
    columns: np.ndarray,
    grid: YeeGrid,
) -> np.ndarray:
    """(deposit, row, half, column, half) in 1/m: some segments, joined by the Green's function."""
    left, right = (np.add.outer(2 * some, [0, 1]).ravel() for some in (rows, columns))
    here, there = (np.unique(deposits[3][halves].indices) for halves in (left, right))
    offsets = abs(sites[here].T[..., None] - sites[there].T[:, None])
    green = _lattice_green(grid.steps)[*offsets.clip(max=_TABLE - 1)]
    joined = [each[left][:, here] @ green @ each[right][:, there].T for each in deposits]
    return np.reshape(joined, (4, len(rows), 2, -1, 2))


@lru_cache(maxsize=16)
def _lattice_green(steps_mm: tuple[float, ...]) -> np.ndarray:
    """(x, y, z) in 1/m: the Green's function of the lattice's Laplacian, which tends to 1/4πr.

    It is the integral over all time of the lattice's heat kernel, a product of one modified Bessel
    function for each axis. The times are spaced evenly in their logarithm.
    """
    steps, spacing = np.array(steps_mm) * 1e-3, 0.25
    times = steps.min() ** 2 * np.exp(np.arange(-16, 18, spacing))
    x, y, z = (ive(np.arange(_TABLE)[:, None], 2 * times / step**2) / step for step in steps)
    tail = 2 * (4 * np.pi) ** -1.5 / np.sqrt(times[-1] * np.exp(spacing / 2))
    return (x[:, None] * y) @ (z * times * spacing).T + tail


def _true_potentials(one: Segments, other: Segments) -> np.ndarray:
    """(half, other's half, pair) in 1/m: the mean of 1/4πr between tubes, weighted by halves.

    The integral along the other segment has a closed form. That along the first is by Gauss's rule,
    and that round the tube by a few chords. Distant pairs take fewer of both.
    """
    radii = np.maximum(one.radii_mm, other.radii_mm)
    reach = 8 * radii + 2 * (one.lengths_mm + other.lengths_mm)
    is_far, found = norm(one.middles_mm - other.middles_mm) > reach, np.zeros((2, 2, len(one)))
    for pairs, points, count in ((np.flatnonzero(~is_far), 8, 6), (np.flatnonzero(is_far), 2, 2)):
        along, weights = roots_sh_legendre(points)
        halves = weights * [1 - along, along]
        # The geometric mean of the chords is the radius, as it is round the whole circle.
        chords = np.sin((np.arange(count) + 0.5) * np.pi / (2 * count))
        chords = (chords / np.exp(np.log(chords).mean()))[:, None, None]
        for some in np.array_split(pairs, 1 + len(pairs) // 4096):
            offsets = one.ends_mm[some, 0] + along[:, None, None] * one.spans_mm[some]
            offsets, length = offsets - other.ends_mm[some, 0], other.lengths_mm[some]
            foot = dot(offsets, other.spans_mm[some]) / length  # (point, pair)
            squares = (dot(offsets, offsets) - foot**2).clip(0)
            # From outside, a tube acts like its axis.
            height = np.sqrt(squares + chords**2 * (radii[some] ** 2 - squares / 4).clip(0))
            flat = (np.arcsinh((length - foot) / height) + np.arcsinh(foot / height)).mean(axis=0)
            rising = (np.hypot(length - foot, height) - np.hypot(foot, height)).mean(axis=0)
            rising = (rising + foot * flat) / length
            inner = np.array([flat - rising, rising]) / (4e-3 * np.pi * length)
            found[..., some] = np.einsum("ap,bpn->abn", halves, inner)
    return found


def _root(matrix: csr_array, negligible: float) -> csr_array:
    """A sparse R, where RᵀR is near to the matrix but stores no negative energy.

    That keeps the scheme stable. Each batch of rows is from the root of the matrix round them.
    """
    matrix, count, parts = (matrix + matrix.T) / 2, matrix.shape[0], []
    for rows in np.array_split(np.arange(count), 1 + count // (2 * _BATCH)):
        near = np.union1d(rows, matrix[rows].indices)
        values, vectors = np.linalg.eigh(matrix[near][:, near].toarray())
        root = vectors * values.clip(1e-4 * abs(values).max(initial=0)) ** 0.5 @ vectors.T
        root *= abs(root) > negligible * np.sqrt(np.outer(root.diagonal(), root.diagonal()))
        kept = sparse.coo_array(root[np.searchsorted(near, rows)])
        parts.append(csr_array((kept.data, (kept.row, near[kept.col])), (len(rows), count)))
    return sparse.vstack(parts, "csr")


# The weights beside metal. A node is numbered like its cell, and node 0 stands for all metal.


def _weights(
    network: Network,
    sites: np.ndarray,
    deposits: list[csr_array],
    currents: csr_array,
    inflow: csr_array,
    drawing: Drawing,
) -> csr_array:
    """W (current, piece), for `currents` (current, half) that charge the segments by `inflow`.

    Beside metal, a segment reaches only the pieces and nodes that it can see. The potential falls
    to zero at a wall, so its weights there fall with its height. Any charge that this leaves over,
    such as that of an end on metal, flows off to the nearest metal.
    """
    grid, pieces, middles = drawing.grid, drawing.pieces, network.segments.middles_mm
    charges = (deposits[3][::2] + deposits[3][1::2]).tocoo()
    segment, charged = charges.row, sites[charges.col]
    is_touched = (pieces.spans[_edges_round(grid, charged)] != [0, 1]).any(axis=(1, 2))
    is_close = (np.bincount(segment, is_touched) > 0) | network.is_grounded.any(axis=1)
    is_rim = network.segments.bodies == RIM  # it lies in its sheet, and so sees both sides

    def is_seen(segment: np.ndarray, places_mm: np.ndarray) -> np.ndarray:
        seen = (~is_close | is_rim)[segment]
        shares = drawing.metal.trimmed.free_shares(middles[segment[~seen]], places_mm[~seen])
        seen[~seen] = shares == 1
        return seen

    nodes, places, ways = _nodes(pieces, charged), grid.in_mm(charged), network.mirrors_mm[segment]
    held = charges.data * (nodes > 0) * is_seen(segment, places)
    heights = 1 - dot(places - middles[segment], ways) / dot(ways, ways)
    fall = 1 / np.fmax(np.bincount(segment, held * heights) * ~is_rim, 1)

    on_halves = csr_array((currents.shape[1], len(pieces)))
    for axis in range(3):
        entries = deposits[axis].tocoo()
        index, piece = pieces.on(grid.edges_at(sites[entries.col], axis))
        half, (first, last) = entries.row[index], pieces.spans[piece].T
        # Between two sheets in one cell, the whole current crosses the piece.
        is_between = (first > 0) & (last < 1) & ~is_rim[half // 2]
        values = entries.data[index] * np.where(is_between, 1 / (last - first), fall[half // 2])
        values *= is_seen(half // 2, pieces.middles_mm(piece))
        on_halves += csr_array((values, (half, piece)), on_halves.shape)
    weights = currents @ on_halves
    if not is_close.any():
        return weights

    wanted = csr_array((held * fall[segment], (segment, nodes)), (len(middles), grid.cell_count))
    flows, shape = weights.tocoo(), (currents.shape[0], grid.cell_count)
    taken, brought = (
        csr_array((flows.data, (flows.row, ends)), shape) for ends in _end_nodes(pieces, flows.col)
    )
    left = brought - taken - inflow @ wanted
    # A rim belongs to its own sheet, even where other metal is nearer.
    on_rim = abs(currents) @ is_rim.repeat(2) > 0
    for some, anchors in ((~on_rim, None), (on_rim, drawing.metal.anchors_mm)):
        if some.any():
            weights += _drains(sparse.diags_array(1.0 * some) @ left, anchors, pieces)
    return weights


def _drains(left: csr_array, anchors_mm: np.ndarray | None, pieces: Pieces) -> csr_array:
    """(current, piece): currents that take the charges `left` (current, node) to metal.

    Each takes the shortest way. With anchors (n, 3), only metal near those serves. Where the grid
    has none nearby, the charge stays, as it would on a small knob.
    """
    grid, left = pieces.grid, left * (abs(left) >= _TINY)
    ends = left.indices
    for _ in range(_DRAIN):
        nodes = grid.cells_of(np.unique(ends))[0]
        paths = np.unique(pieces.on(_edges_round(grid, nodes).ravel())[1])
        ends = _end_nodes(pieces, paths)
    if anchors_mm is not None:
        shares = np.where(ends[0] == 0, *pieces.spans[paths].T)
        on_metal = grid.points_on(pieces.edges[paths], shares)
        is_near = KDTree(anchors_mm).query(on_metal)[0] < _ANCHOR * grid.step_mm.max()
        paths = paths[is_near | ends.all(axis=0)]
        ends = _end_nodes(pieces, paths)
    shortest = least_of_each(np.sort(ends.T), pieces.lengths[paths])
    paths, ends = paths[shortest], ends[:, shortest]
    graph = csr_array((pieces.lengths[paths], tuple(ends)), (grid.cell_count,) * 2)
    nearer = dijkstra(graph, directed=False, indices=0, return_predecessors=True)[1]
    side, step = np.nonzero(nearer[ends] == ends[::-1])
    starts = ends[side, step]
    flows = csr_array((1.0 - 2 * side, (starts, paths[step])), (grid.cell_count, len(pieces)))
    onwards = csr_array((np.ones(len(starts)), (starts, nearer[starts])), graph.shape)
    total = left
    while left.nnz:
        left = left @ onwards
        total = total + left
    return total @ flows


def _edges_round(grid: YeeGrid, sites: np.ndarray) -> np.ndarray:
    """(site, 6): the edges that leave each node (site, 3), and those that end there."""
    return grid.edges_at(sites[:, None] - np.eye(6, 3, -3, int), np.arange(6) % 3)


def _nodes(pieces: Pieces, sites: np.ndarray) -> np.ndarray:
    """(site,): the node at each site. It belongs to metal unless all six of its edges reach it."""
    sides, found = pieces.on(_edges_round(pieces.grid, sites).ravel())
    reaches = np.where(sides % 6 < 3, pieces.spans[found, 0] == 0, pieces.spans[found, 1] == 1)
    return (np.bincount(sides // 6, reaches, len(sites)) == 6) * pieces.grid.edges_at(sites, 0)


def _end_nodes(pieces: Pieces, some: np.ndarray) -> np.ndarray:
    """(start | end, n): the two nodes that each of some pieces (n,) joins."""
    cells, axes = pieces.grid.cells_of(pieces.edges[some])
    sites = np.vstack([cells, cells + np.eye(3, dtype=int)[axes]])
    return _nodes(pieces, sites).reshape(2, -1) * (pieces.spans[some] == [0, 1]).T
