"""A scanner as one grid holds it: its metal as cut cells, and its other solids as subcell means.

Metal is cut from the cells by the method of Dey and Mittra (1997). Each *piece* of an edge that is
free of metal carries a voltage, and each connected *part* of a face a magnetic flux. A piece of the
share l has 1/l times the edge's capacitance, and a part of the share a has 1/a times the face's
reluctance. So a wall acts where it is drawn, in any direction.

A sheet between two planes of the grid leaves two pieces of an edge and two parts of a face. The
longest piece keeps the edge's place, and the others are numbered after the last edge. A part whose
pieces are not just its face's edges becomes a *loop*, which is stepped beside the grid.
"""

from itertools import compress, permutations, product
from typing import Any

import numpy as np
from scipy.constants import mu_0
from scipy.sparse import csr_array

from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.shapes import Box, components, counted, in_boxes, least_of_each, norm
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.slender_metal import metalwork

TAU_DIGITS = 6  # a τ in ps is rounded to these, so that one pole stays one through changes of unit
_AVERAGING_HZ = 1.5e9  # where the harmonic mean of lossy materials is nearest to exact
_SAMPLES = 4  # of the materials, along each axis of a cell
_STRIPS = 8  # into which lines divide a face, in each of its two directions
_SLIVER = 0.02  # of a cell: a smaller gap to the metal is closed
_HAIR = 1e-3  # of a cell
_TINY = 1e-12  # keeps a slice of metal from dividing by zero
_SIGNS = np.array([1.0, -1.0, -1.0, 1.0])  # of `_face_edges`, in the curl


class Drawing:
    """A scanner on a grid, before any object is put into it.

    - `metal` tells which of its metal is thin wires. The rest makes `cut` and its `pieces`.
    - `values` (ε∞ | σ in S/m | Δε for each of `taus_ps`, piece) is the Debye medium of each piece.
    - `lowest_permittivity` is the least ε∞ outside metal, which limits the time step.
    """

    def __init__(self, grid: YeeGrid, scanner: Scanner) -> None:
        self.grid, self.metal = grid, metalwork(scanner, grid)
        bulk, edges = self.metal.trimmed, grid.edge_count
        materials = bulk.materials
        centres = grid.in_mm(grid.cells_of(np.arange(grid.cell_count))[0] + 0.5)
        is_mixed, by_metal = _near_surfaces(bulk, centres, 0.501 * norm(grid.step_mm))
        rows, self._metal = bulk.material_at(centres).astype(np.int32), materials.index(METAL)
        self.pieces = pieces = Pieces(grid, bulk, is_mixed & by_metal, rows == self._metal)
        self.cut = CutFaces(pieces, bulk)

        taus = np.round([m.relaxation_ps for m in materials], TAU_DIGITS)
        table = np.array([(m.permittivity, m.conductivity, m.relaxation) for m in materials])
        self.taus_ps = np.unique(taus[table[:, 2] != 0])
        poles = table[:, 2:] * (taus[:, None] == self.taus_ps)
        self._table = np.hstack([table[:, :2], poles], dtype=np.float32)
        moduli = np.abs([material.permittivity_at(_AVERAGING_HZ) for material in materials])
        self._table[self._metal] = moduli[self._metal] = 0.0

        rows[is_mixed] = len(materials) + np.arange(is_mixed.sum())
        rows, samples = rows.reshape(grid.shape[::-1]), _samples(grid, bulk, centres[is_mixed])
        means = [_edge_means(rows, samples, moduli, self._table, axis) for axis in range(3)]
        self.values = np.pad(np.reshape(means, (edges, -1)), ((0, len(pieces.further)), (0, 0))).T

        # No mean may reach through a sheet, so a piece beside one takes the material at its middle.
        is_alone = self.values[0] == 0
        self.values[:, is_alone] = self.values_of([bulk.liquid])
        is_alone[self.cut.loops.indices] = True
        is_open = pieces.lengths > 0
        alone = np.flatnonzero(is_alone & is_open)
        self.values[:, alone] = self.values_at(pieces.middles_mm(alone))
        on_grid = self.values[0, :edges][is_open[:edges]]
        designs = [m.permittivity for each in bulk.placements for m in each.design.dielectrics]
        self.lowest_permittivity = min([float(on_grid.min(initial=np.inf)), *designs])

    def values_at(self, points_mm: np.ndarray) -> np.ndarray:
        """Like `values`, of the material at points (n, 3). The liquid stands in for metal."""
        bulk = self.metal.bulk
        found = bulk.material_at(points_mm)
        found[found == self._metal] = bulk.materials.index(bulk.liquid)
        return self._table[found].T

    def values_of(self, materials: list[Material]) -> np.ndarray:
        """Like `values`, of some of the scanner's materials."""
        return self._table[[*map(self.metal.bulk.materials.index, materials)]].T

    def outer_materials(self) -> list[Material]:
        """The dielectrics that go on into the absorbing layers in the empty scanner."""
        grid, scanner = self.grid, self.metal.bulk.without_patient()
        bounds = scanner.shape_bounds_mm
        goes_on = abs(bounds - bounds.clip(*grid.interior_mm)) > grid.steps[0]
        outer = compress(scanner.solids, goes_on[..., : grid.dimensions].any(axis=(1, 2)))
        return [AIR, *(solid.material for solid in outer if not solid.material.is_metal)]


def _near_surfaces(scanner: Scanner, centres_mm: np.ndarray, reach: Any) -> np.ndarray:
    """(2, cell): whether any surface lies within reach of each centre, and whether metal does."""
    is_mixed, by_metal = found = np.zeros((2, len(centres_mm)), bool)
    for number, near in in_boxes(centres_mm, scanner.shape_bounds_mm, reach):
        shape, points = scanner.shapes[number], centres_mm[near]
        is_within = shape.contains(points, reach)
        is_mixed[near] |= is_within & ~shape.contains(points, -reach)
        if number < len(scanner.solids) and scanner.solids[number].material.is_metal:
            by_metal[near] |= is_within
    return found


def _samples(grid: YeeGrid, scanner: Scanner, centres_mm: np.ndarray) -> np.ndarray:
    """(row, z, y, x): each material throughout a cell, and then what the cells (n, 3) hold."""
    # No two samples of a cell share a coordinate, so that a plane is placed to 1/64 of a cell.
    index = np.indices((_SAMPLES,) * 3).reshape(3, -1).T[:, ::-1]
    rank = _SAMPLES * index[:, [2, 0, 1]] + index[:, [1, 2, 0]]
    places = (index + (rank + 0.5) / _SAMPLES**2) / _SAMPLES
    offsets = (places - 0.5) * grid.step_mm * [1, 1, not grid.is_planar]
    found = [np.arange(len(scanner.materials), dtype=np.int16).repeat(len(offsets))]
    for some in np.array_split(centres_mm, 1 + len(centres_mm) // 2000):  # these stay in the cache
        found.append(scanner.material_at(some[:, None] + offsets).ravel())
    return np.concatenate(found).reshape(-1, _SAMPLES, _SAMPLES, _SAMPLES)


def _edge_means(
    rows: np.ndarray, samples: np.ndarray, moduli: np.ndarray, values: np.ndarray, axis: int
) -> np.ndarray:
    """(z, y, x, value): the mean of `values` (material, value) round each edge of one axis.

    Each cell (z, y, x) names one of the `rows` of `_samples`. `moduli` (material,) is |ε| of each
    material. Metal is left out: its modulus and values are 0, and so is the mean of nothing else.

    Within a slice s across the edge, the materials lie side by side, and have the mean ε_s. The n
    slices lie in series, which gives n / Σ 1/ε_s. That is linearised about the mean moduli m_s, to
    n Σ (ε_s / m_s²) / (Σ 1/m_s)², so that the result is a passive Debye medium again.
    """
    # Four cells meet at an edge. It takes the upper samples of those that lie before it.
    across, samples = np.delete(range(3), 2 - axis), np.moveaxis(samples, 3 - axis, 1)
    around = {is_before: np.roll(rows, is_before, across) for is_before in np.ndindex(2, 2)}
    is_mixed = np.any([cells != rows for cells in around.values()], 0) | (rows >= len(values))
    table, reach = np.c_[moduli > 0, moduli, values], range(-_SAMPLES // 2, _SAMPLES // 2)
    sums = sum(
        table.take(samples[around[u < 0, v < 0][is_mixed], :, u, v], axis=0)
        for u, v in product(reach, reach)
    )
    areas, totals, slices = np.split(sums, [1, 2], axis=2)  # (edge, slice, ...)
    inverse = areas / totals.clip(_TINY)  # 1/m_s, or 0 in metal
    weights = np.count_nonzero(areas, axis=1) / inverse.sum(axis=1).clip(_TINY) ** 2
    means = values.take(rows, axis=0, mode="clip")
    means[is_mixed] = weights * np.sum(slices / areas.clip(1) * inverse**2, axis=1)
    return means


class Pieces:
    """The pieces of edges that are free of metal: one for each edge, and then the further ones.

    `spans` (piece, 2) are the shares of its edge at which each begins and ends, and `lengths`
    (piece,) their differences. All are 0 for an edge in metal. `further` (further piece,) are the
    edges of the further pieces, in rising order, and `edges` (piece,) those of all.
    """

    def __init__(
        self, grid: YeeGrid, scanner: Scanner, is_near: np.ndarray, is_inside: np.ndarray
    ) -> None:
        """`is_near` (cell,) marks where metal may end, and `is_inside` the metal elsewhere."""
        is_open = ~grid.walls()
        whole = np.zeros((grid.edge_count, 2), np.float32)
        whole[:, 1] = np.tile(~is_inside & ~is_near, 3) & is_open
        near = np.flatnonzero(np.tile(is_near, 3) & is_open)
        lines, spans = scanner.open_stretches(grid.points_on(near, 0), grid.points_on(near, 1))
        lengths = spans[:, 1] - spans[:, 0]
        order = np.lexsort((-lengths.round(6), lines))
        order = order[lengths[order] >= _SLIVER]
        edges, spans = near[lines[order]], spans[order].astype(np.float32)
        is_longest = np.diff(edges, prepend=-1) != 0
        whole[edges[is_longest]] = spans[is_longest]
        self.grid, self.further = grid, edges[~is_longest]
        self.edges = np.append(np.arange(grid.edge_count), self.further)
        self.spans = np.vstack([whole, spans[~is_longest]])
        self.lengths = self.spans[:, 1] - self.spans[:, 0]

    def __len__(self) -> int:
        return len(self.spans)

    def on(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The open pieces on edges (n,): for each its index into `edges`, and its number."""
        first, stop = np.searchsorted(self.further, [edges, edges + 1])
        more, rank = counted(stop - first)
        index = np.append(np.arange(len(edges)), more)
        pieces = np.append(edges, self.grid.edge_count + first[more] + rank)
        is_open = self.lengths[pieces] > 0
        return index[is_open], pieces[is_open]

    def middles_mm(self, pieces: np.ndarray) -> np.ndarray:
        """(n, 3): the middle of each of the pieces (n,)."""
        return self.grid.points_on(self.edges[pieces], self.spans[pieces].mean(axis=1))


class CutFaces:
    """The faces that metal cuts. It closes the pieces that are too small to be stepped.

    - `reluctances` (face,) in 1/H is 0 where loops stand for a face.
    - `loops` (loop, piece) is ±1 round each loop, whose reluctance is in `loop_reluctances`.
    - `stiffness` (piece,) in 1/H bounds what small parts add to the curl of the curl.
    """

    def __init__(self, pieces: Pieces, scanner: Scanner) -> None:
        grid = pieces.grid
        faces, areas, rims = _parts(pieces, scanner)
        closed = _closed(pieces, faces, areas, rims)
        pieces.spans[closed] = pieces.lengths[closed] = 0.0
        is_open = pieces.lengths > 0
        rims.data *= is_open[rims.indices]
        rims.eliminate_zeros()

        # A part stays on the grid if the grid's own curl finds the same pieces.
        edges, counts = _face_edges(grid, faces), np.diff(rims.indptr)
        part, side = np.nonzero(is_open[edges])
        curls = csr_array((_SIGNS[side], (part, edges[part, side])), rims.shape)
        is_loop = (counts > 0) & (abs(rims - curls).sum(axis=1) > 0)
        stays = (counts > 0) & ~is_loop
        shares = np.ones(grid.edge_count, np.float32)
        shares[faces] = 0.0
        shares[faces[stays]] = 1 / areas[stays]
        step = grid.step_mm * 1e-3
        whole = (step**2 / (mu_0 * step.prod())).repeat(grid.cell_count)
        self.reluctances = whole * shares
        self.loops, self.loop_reluctances = rims[is_loop], (whole[faces] / areas)[is_loop]

        # By Cauchy and Schwarz, the square of a sum of n voltages is at most n times their squares.
        # Round a rim the grid's own bound fails, so a part with over four pieces counts in full.
        excess = whole[faces] * counts * (1 / areas - (counts <= 4))
        self.stiffness = (excess @ abs(rims)).astype(np.float32)


def _parts(pieces: Pieces, scanner: Scanner) -> tuple[np.ndarray, np.ndarray, csr_array]:
    """The open parts of all cut faces: each one's face and share of it, and its rim (part, piece).

    Lines cross each face in both directions, and their open stretches are joined where they meet.
    """
    grid, faces = pieces.grid, _cut_faces(pieces)
    cells, normals = grid.cells_of(faces)
    along = np.eye(3)[(normals[:, None] + [1, 2]) % 3][:, :, None]  # (face, direction, 1, axis)
    marks = np.linspace(0, 1, _STRIPS + 1)
    starts = cells[:, None, None] + along[:, ::-1] * marks[:, None]
    numbers = np.arange(starts.size // 3).reshape(starts.shape[:3])  # (face, direction, line)
    ends = (grid.in_mm(points.reshape(-1, 3)) for points in (starts, starts + along))
    lines, stretches = scanner.open_stretches(*ends)
    firsts, lasts = 2 * lines + stretches[:, 0], np.append(2 * lines + stretches[:, 1], -1)

    def stretch_at(line: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The stretch that holds a place on a line, or −1 in metal."""
        found = np.searchsorted(firsts, 2 * line + share, "right") - 1
        return np.where(2 * line + share <= lasts[found], found, -1)

    met = stretch_at(numbers[..., None], marks)
    one, other = met[:, 0], met[:, 1].swapaxes(1, 2)
    meet = (one >= 0) & (other >= 0)
    parts = components(len(lines), one[meet], other[meet])
    count = parts.max(initial=-1) + 1

    # Lines along a wall tell only roughly where it lies, so a direction counts by its crossings.
    sheaf, line = np.divmod(lines, _STRIPS + 1)
    strips = np.where(line % _STRIPS, 1, 0.5) / _STRIPS * (stretches[:, 1] - stretches[:, 0])
    at_metal = np.sum(abs(stretches - 0.5) < 0.5 - _HAIR, axis=1)
    sums, weights = (
        np.bincount(2 * parts + sheaf % 2, values, 2 * count).reshape(-1, 2)
        for values in (strips, at_metal)
    )
    areas = (sums * weights).sum(axis=1) / weights.sum(axis=1).clip(1) + ~weights.any(axis=1)
    owners = np.zeros(count, int)
    owners[parts] = faces[sheaf // 2]

    sides, found = pieces.on(_face_edges(grid, faces).ravel())
    holders = stretch_at(numbers[..., [0, -1]].ravel()[sides], pieces.spans[found].mean(axis=1))
    held = holders >= 0
    entries = _SIGNS[sides[held] % 4], (parts[holders[held]], found[held])
    return owners, areas, csr_array(entries, (count, len(pieces)))


def _closed(pieces: Pieces, faces: np.ndarray, areas: np.ndarray, rims: csr_array) -> np.ndarray:
    """The pieces that are taken for metal: those of slivers, and of loops in an absorbing layer.

    A loop would not absorb, so there a sheet grows until it reaches a plane of the grid.
    """
    grid, (part, piece), longest = pieces.grid, rims.tocoo().coords, np.zeros(len(faces))
    np.maximum.at(longest, part, pieces.lengths[piece])
    cells, normals = grid.cells_of(faces)
    interior = Box(grid.in_cells(grid.interior_mm))
    absorbs = ~interior.contains(cells + (1 - np.eye(3)[normals]) / 2, _HAIR)
    is_lesser = absorbs.copy()
    is_lesser[least_of_each(faces, -areas.round(6))] = False
    is_closed = (areas < _SLIVER * longest) | is_lesser
    return piece[is_closed[part] | (absorbs[part] & (piece >= grid.edge_count))]


def _face_edges(grid: YeeGrid, faces: np.ndarray) -> np.ndarray:
    """(face, 4): the near and the far edge along the next axis, and then along the one after."""
    cells, normals = grid.cells_of(faces)
    axes = (normals[:, None] + [1, 1, 2, 2]) % 3
    shifts = np.eye(3, dtype=int)[axes[:, ::-1]] * [[0], [1], [0], [1]]
    return grid.edges_at(cells[:, None] + shifts * [1, 1, not grid.is_planar], axes)


def _cut_faces(pieces: Pieces) -> np.ndarray:
    """All faces but those in metal, those in the open, and those with just one edge on a wall."""
    grid = pieces.grid

    def round_faces(flags: np.ndarray) -> np.ndarray:
        """(face,): how many of its edges have the flag. Past the last cell lies the first wall."""
        flags = flags[: grid.edge_count].reshape(3, *grid.shape[::-1]).astype(np.int8)
        counts = np.zeros_like(flags)
        for along, aside in permutations(range(3), 2):
            counts[3 - along - aside] += flags[along] + np.roll(flags[along], -1, 2 - aside)
        return counts.ravel()

    touched = round_faces((pieces.spans != [0, 1]).any(axis=1))
    dead, short = round_faces(pieces.lengths == 0), round_faces(pieces.lengths < 1 - _HAIR)
    return np.flatnonzero((touched > 0) & (dead < 4) & ~((dead == 1) & (short == 1)))
