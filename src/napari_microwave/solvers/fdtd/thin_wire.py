"""Thin wires at any place and in any direction on the grid, after Holland and Edelvik.

The current is linear on the wires' own segments, and the charge constant. Both reach the grid by
Whitney's weights, which conserve charge. What the grid cannot resolve of the field near a wire is
static: it is the inductance and elastance of the true wires, less those that the grid gives them.
A wall of metal nearby adds their mirror images to both.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.constants import epsilon_0, golden, mu_0
from scipy.spatial import KDTree
from scipy.special import ive

from napari_microwave.model.scanner import Wire
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.medium import Drawing
from napari_microwave.solvers.fdtd.segments import Segments
from napari_microwave.solvers.fdtd.wire_network import Network
from napari_microwave.solvers.fdtd.wire_weights import Deposit, deposits, on_pieces

_THICK = 0.15  # in cells: the grid's own wire is 0.2 thick, so a thicker one is laid as a bundle
_TOGETHER = 1.5  # in cells: wires that come this close are corrected together
_RANGE = 4.5  # in cells: the correction falls as the cube of the distance, and ends here
_TABLE = 16  # cells along each axis of the lattice's Green's function, which is beyond that range
_BATCH = 256  # rows of a matrix that are worked on together, so that long wires cost in step
_NEGLIGIBLE = 1e-3  # of the coupling of two segments, against that of each with itself
# The corners of an icosahedron. Seen along any axis, their mean square distance from it is 1.
_BUNDLE = np.array(
    [np.roll([0, a, b * golden], n) for n in range(3) for a in (1, -1) for b in (1, -1)]
)
_BUNDLE *= np.sqrt(1.5 / (1 + golden**2))


@dataclass(frozen=True, eq=False)
class ThinWires:
    weights: (
        sparse.csr_array
    )  # (current, piece): the share of each current on each piece of an edge
    inductance: sparse.csr_array  # (current, current), in H
    charging: (
        sparse.csr_array
    )  # (current, segment): C, where C Cᵀ is the elastance in vacuum, in 1/F
    gaps: np.ndarray  # (current,): its weight in the mean current across its antenna's port
    bodies: np.ndarray  # (current,): its antenna's index, or a negative number on a rod
    middles_mm: np.ndarray  # (segment, 3)

    @classmethod
    def joined(cls, parts: Sequence["ThinWires"], pieces: int) -> "ThinWires":
        nothing = sparse.csr_array((0, 0))
        return cls(
            sparse.vstack([sparse.csr_array((0, pieces)), *(p.weights for p in parts)], "csr"),
            sparse.block_diag([nothing, *(part.inductance for part in parts)], "csr"),
            sparse.block_diag([nothing, *(part.charging for part in parts)], "csr"),
            np.concatenate([[], *(part.gaps for part in parts)]),
            np.concatenate([[], *(part.bodies for part in parts)]).astype(int),
            np.vstack([np.zeros((0, 3)), *(part.middles_mm for part in parts)]),
        )


_LAID: WeakKeyDictionary[Drawing, dict[tuple[Wire, ...], ThinWires]] = WeakKeyDictionary()


def thin_wires(wires: tuple[Wire, ...], grid: YeeGrid, drawing: Drawing) -> ThinWires:
    """The antennas' wires and the drawing's rods. Solvers that share a drawing lay them once."""
    if wires in (known := _LAID.setdefault(drawing, {})):
        return known[wires]
    step = float(grid.step_mm.min())
    if grid.is_planar:
        parts = _lines(grid, drawing)
    else:
        network = Network.of(wires, drawing, step)
        clusters = (network[some] for some in network.clusters(_TOGETHER * step))
        parts = [_laid(some, grid, drawing) for some in clusters if some.currents().nnz]
    known[wires] = ThinWires.joined(parts, len(drawing.cut.pieces))
    return known[wires]


def _laid(network: Network, grid: YeeGrid, drawing: Drawing) -> ThinWires:
    segments, currents = network.segments, network.currents()
    filaments = _filaments(network, grid)
    own = deposits(filaments)
    inductance, elastance = _corrections(network, filaments, own, grid)
    inflow = sparse.csr_array(currents @ sparse.kron(sparse.eye_array(len(segments)), [[1], [-1]]))
    root = _root(currents @ inductance @ currents.T, _NEGLIGIBLE / 10)
    bodies = segments.bodies.repeat(2)[currents.indices]
    return ThinWires(
        on_pieces(network, own, currents, inflow, grid, drawing),
        root.T @ root,
        inflow @ _root(elastance, _NEGLIGIBLE).T,
        currents @ (segments.gaps * segments.lengths_mm / 2).repeat(2),
        np.maximum.reduceat(bodies, currents.indptr[:-1]),
        segments.ends_mm.mean(axis=1),
    )


def _lines(grid: YeeGrid, drawing: Drawing) -> list[ThinWires]:
    """Each rod that crosses a planar grid is endless, like the middle cell of a long one."""
    rods, height, parts = drawing.rods, grid.in_mm(np.zeros(3))[2], []
    half, count = int(_RANGE) + 2, len(drawing.cut.pieces)
    below, above = rods.ends_mm[..., 2].T - height
    for rod in np.flatnonzero((below <= 0) != (above <= 0)):
        middle = rods.ends_mm[rod, 0] + rods.spans_mm[rod] * below[rod] / (below - above)[rod]
        ends = middle + np.outer([-half, half], [0, 0, grid.steps[2]])
        segments = Segments.of(ends[None], rods.widths_mm[rod]).divided(grid.steps[2])
        nodes = np.arange(2 * half)[:, None] + [0, 1]
        network = Network(
            segments, nodes, np.zeros(2 * half + 1, bool), np.full((2 * half, 3), np.nan)
        )
        own = deposits(filaments := _filaments(network, grid))
        inductance = _corrections(network, filaments, own, grid)[0][[2 * half, 2 * half + 1]].sum()
        edges, shares = grid.edges_at(own[2].sites * [1, 1, 0], 2), own[2].weights.sum(axis=0)
        weights = sparse.csr_array((shares / (2 * half), (0 * edges, edges)), (1, count))
        flux = sparse.csr_array([[max(inductance, 1e-4 * mu_0 * grid.steps[2] * 1e-3)]])
        uncharged = sparse.csr_array((1, 0))
        parts.append(
            ThinWires(weights, flux, uncharged, np.zeros(1), -np.ones(1), np.zeros((0, 3)))
        )
    return parts


def _filaments(network: Network, grid: YeeGrid) -> np.ndarray:
    """(filament, segment, start | end, 3) in cells: the lines that share the current.

    They meet at each node, whatever the directions of its segments, so no charge is lost there.
    """
    segments, nodes = network.segments, network.nodes
    radii = segments.radii_mm * (segments.radii_mm >= _THICK * grid.step_mm.min())
    if not radii.any():
        return grid.in_cells(segments.ends_mm)[None]
    tangents = segments.spans_mm / segments.lengths_mm[:, None]
    across = radii[:, None, None] * (np.eye(3) - tangents[:, None] * tangents[..., None])
    at_nodes = np.zeros((len(network.is_grounded), 3, 3))
    np.add.at(at_nodes, nodes, across[:, None])
    at_nodes /= np.bincount(nodes.ravel())[:, None, None]
    return grid.in_cells(segments.ends_mm + np.einsum("seab,fb->fsea", at_nodes[nodes], _BUNDLE))


def _corrections(
    network: Network, filaments: np.ndarray, own: list[Deposit], grid: YeeGrid
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """What is added: an inductance (half, half) in H, and an elastance between charges in 1/F."""
    segments = network.segments
    inductance, elastance = _unresolved(segments, own, segments, own, grid)
    if len(near := np.flatnonzero(np.isfinite(network.mirrors_mm[:, 0]))):
        ways = network.mirrors_mm[near][:, None]
        feet = segments.ends_mm[near].mean(axis=1, keepdims=True) + ways

        def mirrored(points_mm: np.ndarray) -> np.ndarray:
            depths = np.sum((feet - points_mm) * ways, axis=-1, keepdims=True)
            return points_mm + 2 * ways * depths / np.sum(ways**2, axis=-1, keepdims=True)

        images = replace(segments[near], ends_mm=mirrored(segments.ends_mm[near]))
        theirs = deposits(
            grid.in_cells(mirrored(grid.origin_mm + filaments[:, near] * grid.step_mm))
        )
        vector, scalar = _unresolved(segments, own, images, theirs, grid)
        chosen = sparse.eye_array(len(segments), format="csr")[near]
        inductance -= vector @ sparse.kron(chosen, np.eye(2), "csr")
        elastance -= scalar @ chosen
    return mu_0 * inductance, elastance / epsilon_0


def _unresolved(
    ours: Segments, own: list[Deposit], others: Segments, theirs: list[Deposit], grid: YeeGrid
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """∫∫ (1/4πr less its like on the lattice): between halves in m, and between charges in 1/m."""
    tree, step = KDTree(others.ends_mm.mean(axis=1)), grid.step_mm * 1e-3
    table, vectors, scalars = _lattice_green(grid.steps), [], []
    for rows in np.array_split(np.arange(len(ours)), 1 + len(ours) // _BATCH):
        near = KDTree(ours.ends_mm[rows].mean(axis=1)).sparse_distance_matrix(
            tree, _RANGE * grid.step_mm.max(), output_type="ndarray"
        )
        row, (columns, column) = near["i"], np.unique(near["j"], return_inverse=True)
        one, other = ours[rows[row]], others[near["j"]]
        pairs = _true_potentials(one, other)
        vector = pairs * np.einsum("na,na->n", one.spans_mm, other.spans_mm) * 1e-6
        scalar = pairs.sum(axis=(0, 1))
        ends = np.indices((2, 2))[..., None]
        left, right = (np.add.outer(2 * some, [0, 1]).ravel() for some in (rows, columns))
        for axis in range(3):
            on_grid = _on_lattice(own[axis], theirs[axis], left, right, table)
            vector -= step[axis] ** 2 * on_grid[2 * row + ends[0], 2 * column + ends[1]]
        scalar -= _on_lattice(own[3], theirs[3], rows, columns, table)[row, column]
        places = (2 * row + ends[0]).ravel(), (2 * near["j"] + ends[1]).ravel()
        vectors.append(sparse.csr_array((vector.ravel(), places), (2 * len(rows), 2 * len(others))))
        scalars.append(sparse.csr_array((scalar, (row, near["j"])), (len(rows), len(others))))
    return sparse.vstack(vectors, "csr"), sparse.vstack(scalars, "csr")


def _on_lattice(
    one: Deposit, other: Deposit, rows: np.ndarray, columns: np.ndarray, table: np.ndarray
) -> np.ndarray:
    """(row, column) in 1/m: some functions of two deposits, joined by the Green's function."""
    left, right = one.weights[rows], other.weights[columns]
    here, there = np.unique(left.indices), np.unique(right.indices)
    offsets = np.abs(one.sites[here].T[..., None] - other.sites[there].T[:, None])
    return left[:, here] @ table[tuple(offsets.clip(max=_TABLE - 1))] @ right[:, there].T


@lru_cache(maxsize=16)
def _lattice_green(steps_mm: tuple[float, ...]) -> np.ndarray:
    """(x, y, z) in 1/m: what is 1/4πr on the lattice, as its heat kernel summed over all time."""
    steps, spacing = np.array(steps_mm) * 1e-3, 0.25
    times = steps.min() ** 2 * np.exp(np.arange(-16, 18, spacing))
    x, y, z = (ive(np.arange(_TABLE)[:, None], 2 * times / step**2) / step for step in steps)
    tail = 2 * (4 * np.pi) ** -1.5 / np.sqrt(times[-1] * np.exp(spacing / 2))
    return (x[:, None] * y) @ (z * times * spacing).T + tail


def _true_potentials(one: Segments, other: Segments) -> np.ndarray:
    """(end, other's end, pair) in 1/m: the mean of 1/4πr between two tubes, weighted by halves."""
    radii = np.maximum(one.radii_mm, other.radii_mm)
    apart = np.linalg.norm(one.ends_mm.mean(axis=1) - other.ends_mm.mean(axis=1), axis=1)
    is_far = apart > 8 * radii + 2 * (one.lengths_mm + other.lengths_mm)
    found = np.zeros((2, 2, len(one)))
    for pairs, points, count in ((np.flatnonzero(~is_far), 8, 6), (np.flatnonzero(is_far), 2, 2)):
        along, weights = np.polynomial.legendre.leggauss(points)
        along, weights = (along + 1) / 2, weights / 2
        # Chords of a tube, whose geometric mean is its radius, as it is round the whole circle.
        chords = np.sin((np.arange(count) + 0.5) * np.pi / (2 * count))
        chords = (chords / np.exp(np.log(chords).mean()))[:, None, None]
        for some in np.array_split(pairs, 1 + len(pairs) // 4096):
            ours, theirs, radius = one[some], other[some], radii[some]
            offsets = (
                ours.ends_mm[:, 0] + along[:, None, None] * ours.spans_mm - theirs.ends_mm[:, 0]
            )
            length = theirs.lengths_mm
            foot = (offsets * theirs.spans_mm).sum(axis=-1) / length  # (point, pair)
            squares = ((offsets**2).sum(axis=-1) - foot**2).clip(0)
            # From outside, a tube acts like its axis.
            height = np.sqrt(squares + chords**2 * (radius**2 - squares / 4).clip(0))
            flat = (np.arcsinh((length - foot) / height) + np.arcsinh(foot / height)).mean(axis=0)
            rising = (np.hypot(length - foot, height) - np.hypot(foot, height)).mean(axis=0)
            rising = (rising + foot * flat) / length
            inner = np.array([flat - rising, rising]) / (4e-3 * np.pi * length)
            found[..., some] = np.einsum(
                "ap,bpn->abn", [weights * (1 - along), weights * along], inner
            )
    return found


def _root(matrix: sparse.csr_array, negligible: float) -> sparse.csr_array:
    """R, where RᵀR is near to the matrix and stores no negative energy. Each row is local."""
    matrix, count, parts = sparse.csr_array(matrix + matrix.T) / 2, matrix.shape[0], []
    for rows in np.array_split(np.arange(count), 1 + count // (2 * _BATCH)):
        near = np.union1d(rows, matrix[rows].indices)
        values, vectors = np.linalg.eigh(matrix[near][:, near].toarray())
        root = vectors * values.clip(1e-4 * np.abs(values).max(initial=0)) ** 0.5 @ vectors.T
        root *= np.abs(root) > negligible * np.sqrt(np.outer(root.diagonal(), root.diagonal()))
        kept = sparse.coo_array(root[np.searchsorted(near, rows)])
        parts.append(sparse.csr_array((kept.data, (kept.row, near[kept.col])), (len(rows), count)))
    return sparse.vstack(parts, "csr")
