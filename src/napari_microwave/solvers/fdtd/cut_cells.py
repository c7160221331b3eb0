"""Metal on the grid: the edges and faces that it cuts, after Dey and Mittra.

Each piece of an edge that is free of metal carries a voltage, and each connected part of a face a
magnetic flux. A piece of the share l has 1/l times the edge's capacitance, and a part of the share
a has 1/a times the face's reluctance. So a wall acts where it is drawn, in any direction.

A sheet between two planes of the grid leaves two pieces of an edge and two parts of a face. The
longest piece keeps the edge's place, and the others are numbered after the last edge. A part whose
pieces are not just its face's edges becomes a *loop*, which is stepped beside the grid.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.constants import mu_0
from scipy.sparse.csgraph import connected_components

from napari_microwave.model.scanner import Scanner
from napari_microwave.solvers.fdtd.grid import YeeGrid

_STRIPS = 8  # into which lines divide a face, in each of its two directions
_SLIVER = 0.02  # of a cell: a smaller gap to the metal is closed
_HAIR = 1e-3  # of a cell
_SIGNS = np.array([1.0, -1.0, -1.0, 1.0])  # of `_face_edges`, in the curl


@dataclass(frozen=True, eq=False)
class Pieces:
    """The parts of edges that are free of metal: one for each edge, and then the further ones."""

    spans: np.ndarray  # (piece, 2): where on its edge each begins and ends; both 0 for metal
    further: np.ndarray  # (further piece,), rising: their edges

    @classmethod
    def whole(cls, is_metal: np.ndarray) -> "Pieces":
        """Of edges (edge,) that nothing cuts."""
        return cls(np.outer(~is_metal, np.array([0, 1], np.float32)), np.zeros(0, int))

    def __len__(self) -> int:
        return len(self.spans)

    @property
    def lengths(self) -> np.ndarray:
        """(piece,): shares of an edge."""
        return self.spans[:, 1] - self.spans[:, 0]

    def edges_of(self, pieces: np.ndarray) -> np.ndarray:
        later = pieces - (len(self) - len(self.further))
        return np.where(later < 0, pieces, np.append(self.further, 0)[later.clip(0)])

    def on(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All on some edges (n,), of which −1 has none: an index into those, and the piece."""
        first, stop = (np.searchsorted(self.further, edges, side) for side in ("left", "right"))
        more = np.repeat(np.arange(len(edges)), stop - first)
        later = first[more] + np.arange(len(more)) - np.searchsorted(more, more)
        index = np.append(np.arange(len(edges)), more)
        pieces = np.append(edges, len(self) - len(self.further) + later)
        is_open = (pieces >= 0) & (self.spans[pieces, 1] > 0)
        return index[is_open], pieces[is_open]

    def middles_mm(self, grid: YeeGrid, pieces: np.ndarray) -> np.ndarray:
        """(n, 3)"""
        cells, axes = grid.cells_of(self.edges_of(pieces))
        return grid.in_mm(cells + np.eye(3)[axes] * self.spans[pieces].mean(axis=1)[:, None])


@dataclass(frozen=True, eq=False)
class CutCells:
    """Faces are numbered like the edges along their normals."""

    pieces: Pieces
    reluctances: np.ndarray  # (face,): over that of a whole face; 0 where loops stand for it
    loops: sparse.csr_array  # (loop, piece): ±1 round each
    loop_reluctances: np.ndarray  # (loop,), in 1/H
    stiffness: np.ndarray  # (piece,), in 1/H: a bound on what small parts add to the curl's curl

    @classmethod
    def none(cls, grid: YeeGrid) -> "CutCells":
        """With no metal but the grid's own box."""
        loops, ones = sparse.csr_array((0, grid.edge_count)), np.ones(grid.edge_count, np.float32)
        return cls(Pieces.whole(grid.walls()), ones, loops, ones[:0], 0 * ones)

    @classmethod
    def of(
        cls, grid: YeeGrid, scanner: Scanner, is_near: np.ndarray, is_inside: np.ndarray
    ) -> "CutCells":
        """`is_near` (cell,) marks where a surface may pass, and `is_inside` the metal elsewhere."""
        pieces = _pieces(grid, scanner, is_near, is_inside)
        faces, areas, rims = _parts(grid, scanner, pieces)
        pieces.spans[_closed(grid, pieces, faces, areas, rims)] = 0.0
        is_open = np.append(pieces.lengths > 0, False)
        rims.data *= is_open[rims.indices]
        rims.eliminate_zeros()

        # A part stays on the grid if the grid's own curl finds the same pieces.
        edges, counts = _face_edges(grid, faces), np.diff(rims.indptr)
        part, side = np.nonzero(is_open[edges])
        curls = sparse.csr_array((_SIGNS[side], (part, edges[part, side])), rims.shape)
        is_loop = (counts > 0) & (abs(rims - curls).sum(axis=1) > 0)
        stays = (counts > 0) & ~is_loop
        reluctances = np.ones(grid.edge_count, np.float32)
        reluctances[faces] = 0.0
        reluctances[faces[stays]] = 1 / areas[stays]

        # By Cauchy and Schwarz, the square of a sum of n voltages is at most n times their squares.
        # Round a rim the grid's own bound fails, so a part with over four pieces counts in full.
        whole = face_reluctances(grid)[faces // grid.cell_count]
        excess = whole * counts * (1 / areas - (counts <= 4))
        stiffness = (excess @ abs(rims)).astype(np.float32)
        return cls(pieces, reluctances, rims[is_loop], (whole / areas)[is_loop], stiffness)


def face_reluctances(grid: YeeGrid) -> np.ndarray:
    """(axis,) in 1/H: of a whole face across each axis."""
    step = grid.step_mm * 1e-3
    return step**2 / (mu_0 * step.prod())


def _pieces(grid: YeeGrid, scanner: Scanner, is_near: np.ndarray, is_inside: np.ndarray) -> Pieces:
    is_near, walls = np.tile(is_near, 3), grid.walls()
    whole = Pieces.whole(np.tile(is_inside, 3) | is_near | walls).spans
    near = np.flatnonzero(is_near & ~walls)
    cells, axes = grid.cells_of(near)
    lines, spans = scanner.open_stretches(grid.in_mm(cells), grid.in_mm(cells + np.eye(3)[axes]))
    lengths = spans[:, 1] - spans[:, 0]
    order = np.lexsort((-lengths.round(6), lines))
    order = order[lengths[order] >= _SLIVER]
    edges, spans = near[lines[order]], spans[order].astype(np.float32)
    is_longest = np.diff(edges, prepend=-1) != 0
    whole[edges[is_longest]] = spans[is_longest]
    return Pieces(np.vstack([whole, spans[~is_longest]]), edges[~is_longest])


def _parts(
    grid: YeeGrid, scanner: Scanner, pieces: Pieces
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """The open parts of all cut faces: each one's face and share of it, and its rim (part, piece).

    Lines cross each face in both directions, and their open stretches are joined where they meet.
    """
    faces = _cut_faces(grid, pieces)
    cells, normals = grid.cells_of(faces)
    along = np.eye(3)[(normals[:, None] + [1, 2]) % 3][:, :, None]  # (face, direction, 1, axis)
    marks = np.linspace(0, 1, _STRIPS + 1)
    starts = cells[:, None, None] + along[:, ::-1] * marks[:, None]
    numbers = np.arange(starts.size // 3).reshape(starts.shape[:3])  # (face, direction, line)
    ends = (grid.in_mm(points.reshape(-1, 3)) for points in (starts, starts + along))
    lines, stretches = scanner.open_stretches(*ends)
    firsts, lasts = 2 * lines + stretches[:, 0], np.append(2 * lines + stretches[:, 1], -1)

    def stretch_at(line: np.ndarray, share: np.ndarray) -> np.ndarray:
        """−1 in metal."""
        found = np.searchsorted(firsts, 2 * line + share, "right") - 1
        return np.where(2 * line + share <= lasts[found], found, -1)

    met = stretch_at(numbers[..., None], marks)
    one, other = met[:, 0].ravel(), met[:, 1].swapaxes(1, 2).ravel()
    meet = (one >= 0) & (other >= 0)
    links = sparse.coo_array((meet[meet], (one[meet], other[meet])), (len(lines),) * 2)
    count, parts = connected_components(links, directed=False)

    # Lines along a wall tell only roughly where it lies, so a direction counts by its crossings.
    face, direction, line = np.unravel_index(lines, numbers.shape) if count else (lines,) * 3
    strips = np.where(line % _STRIPS, 1, 0.5) / _STRIPS * (stretches[:, 1] - stretches[:, 0])
    at_metal = np.sum(np.abs(stretches - 0.5) < 0.5 - _HAIR, axis=1)
    sums, weights = (
        np.bincount(2 * parts + direction, values, 2 * count).reshape(-1, 2)
        for values in (strips, at_metal)
    )
    areas = (sums * weights).sum(axis=1) / weights.sum(axis=1).clip(1) + ~weights.any(axis=1)
    owners = np.zeros(count, int)
    owners[parts] = faces[face]

    sides, found = pieces.on(_face_edges(grid, faces).ravel())
    holders = stretch_at(numbers[..., [0, -1]].ravel()[sides], pieces.spans[found].mean(axis=1))
    held = holders >= 0
    entries = _SIGNS[sides[held] % 4], (parts[holders[held]], found[held])
    return owners, areas, sparse.csr_array(entries, (count, len(pieces)))


def _closed(
    grid: YeeGrid, pieces: Pieces, faces: np.ndarray, areas: np.ndarray, rims: sparse.csr_array
) -> np.ndarray:
    """The pieces that are taken for metal: those of slivers, and of loops in an absorbing layer.

    A loop would not absorb, so there a sheet grows until it reaches a plane of the grid.
    """
    part, piece = rims.tocoo().coords
    longest = np.zeros(len(faces))
    np.maximum.at(longest, part, pieces.lengths[piece])
    cells, normals = grid.cells_of(faces)
    centres, (inner, outer) = cells + (1 - np.eye(3)[normals]) / 2, grid.in_cells(grid.interior_mm)
    absorbs = ((centres < inner - _HAIR) | (centres > outer + _HAIR)).any(axis=1)
    order, is_lesser = np.lexsort((-areas.round(6), faces)), np.zeros(len(faces), bool)
    is_lesser[order] = np.diff(faces[order], prepend=-1) == 0
    is_closed = (areas < _SLIVER * longest) | (absorbs & is_lesser)
    return piece[is_closed[part] | (absorbs[part] & (piece >= grid.edge_count))]


def _face_edges(grid: YeeGrid, faces: np.ndarray) -> np.ndarray:
    """(face, 4): the near and the far edge along the next axis, and then along the one after."""
    cells, normals = grid.cells_of(faces)
    axes = (normals[:, None] + [1, 1, 2, 2]) % 3
    shifts = np.eye(3, dtype=int)[axes[:, ::-1]] * np.array([0, 1, 0, 1])[:, None]
    return grid.edges_at(cells[:, None] + shifts * [1, 1, not grid.is_planar], axes)


def _cut_faces(grid: YeeGrid, pieces: Pieces) -> np.ndarray:
    """All but those in metal, those in the open, and those that have just one edge on a wall."""
    spans, lengths = pieces.spans[: grid.edge_count], pieces.lengths[: grid.edge_count]

    def round_faces(flags: np.ndarray) -> np.ndarray:
        """(face,): how many of its edges have the flag. Past the last cell lies the first wall."""
        flags = flags.reshape(3, *grid.shape[::-1]).astype(np.int8)
        pairs = (((axis + 1) % 3, (axis + 2) % 3) for axis in range(3))
        return np.ravel(
            [sum(flags[a] + np.roll(flags[a], -1, 2 - b) for a, b in (p, p[::-1])) for p in pairs]
        )

    touched = round_faces((spans[:, 0] > 0) | (spans[:, 1] < 1))
    dead, short = round_faces(lengths == 0), round_faces(lengths < 1 - _HAIR)
    return np.flatnonzero((touched > 0) & (dead < 4) & ~((dead == 1) & (short == 1)))
