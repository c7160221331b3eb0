"""A scan as a function of the image: the solve, and its derivative by the medium on the nodes.

    nodes ──MeshToGrid──▶ halves of edges ──SubcellAverage──▶ edges ──YeeSolver──▶ channels

A *medium* here has the rows of `MaterialMap.medium`, in scaled units. By reciprocity its derivative
needs no further solve: a small change δε of the complex ε changes the channel from antenna i to j
by Σ δε F_i F_j over the edges, where F are the fields of the antennas' own solves.
"""

from collections.abc import Callable
from functools import partial
from itertools import product, repeat
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import counted
from napari_microwave.solvers.executor import Executor, Footprint
from napari_microwave.solvers.fdtd.antennas import Setup
from napari_microwave.solvers.fdtd.drawing import TAU_DIGITS
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels import Fields, packed, unpacked
from napari_microwave.solvers.fdtd.solver import EdgeMedium, YeeSolver

_NEGLIGIBLE = 0.02  # a share of an edge's cell that the image may fill unnoticed
_TINY = np.float32(1e-12)  # keeps an empty half from dividing by zero
_NODES_AT_ONCE = 8192  # that are spread over the edges together, to spare memory
_MOST_RECEIVERS = 64  # distant ones light the image nearly evenly, so a few stand for the others


class SubcellAverage:
    """The medium of edges whose cells have two halves, one after the other along the edge.

    Across an edge materials lie side by side, so within a half their mean counts. The halves lie in
    series, so the lower ε dominates. Without that, thin skin would scatter far too strongly.

    With the shares s of the cell that the halves fill, and their real ε, the harmonic mean is
    ε̄ = Σ s / Σ (s / ε). Each half then counts with the weight (ε̄ / ε)². That is exact to first
    order in the loss, and gives a Debye medium again.

    `halves` is (row, half, edge), and is weighted by the `shares` (half, edge). So is the result,
    `medium` (row, edge).
    """

    def __init__(self, halves: np.ndarray, shares: np.ndarray, materials: MaterialMap) -> None:
        self._halves, self._share, self._materials = halves, shares.sum(axis=0), materials
        self._real = materials.spectrum(np.array([materials.omega]))[0].real.astype(halves.dtype)
        self._weighted = np.tensordot(self._real, halves, 1) + _TINY
        inverse = shares / self._weighted  # 1/ε of each half
        self._harmonic = self._share / np.sum(shares * inverse, axis=0)
        self.weights = np.square(self._harmonic * inverse)
        self.medium = np.einsum("he,rhe->re", self.weights, halves)

    def on(self, edges: np.ndarray, time_unit_ns: float) -> EdgeMedium:
        """The medium on its edges, in physical units."""
        materials, taus = self._materials, np.array(self._materials.taus)
        units = np.full(len(self.medium), materials.background, float)
        units[1] = materials.conductivity_unit
        values = (self.medium * units[:, None]).astype(np.float32)
        taus_ps = np.round(1e3 * time_unit_ns * taus, TAU_DIGITS)
        return EdgeMedium(edges, self._share.clip(max=1), values, taus_ps)

    def times(self, change: np.ndarray) -> np.ndarray:
        """The change of `medium`, for a small change of the halves."""
        by_weights = self._relative(np.tensordot(self._real, change, 1)) * self._halves
        return np.einsum("he,rhe->re", self.weights, change + by_weights)

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient by the halves, from one by `medium`."""
        by_weights = self._relative(np.einsum("re,rhe->he", gradient, self._halves))
        return self.weights * (gradient[:, None] + self._real[:, None, None] * by_weights)

    def _relative(self, rise: np.ndarray) -> np.ndarray:
        """(half, edge): the relative change of `weights`, as the halves' weighted real ε rises."""
        common = np.sum(self.weights * rise, axis=0) / (self._share * self._harmonic)
        return 2 * (common - rise / self._weighted)


def box_means(
    grid: YeeGrid, points_mm: np.ndarray, widths_mm: np.ndarray, axes: tuple[int, ...]
) -> csr_array:
    """(half × edge, node): the share of each node in each half of the edges along some axes.

    Each node (node, 3) fills a cube of its width (node,). The sum of a row is the share of the
    edge's cell that the nodes fill in that half, which is 1/2 within the image.
    """
    parts, count = [], len(points_mm)
    for axis, own in product(axes, np.array_split(np.arange(count), 1 + count // _NODES_AT_ONCE)):
        # In these units the halves of the cells run from one whole number to the next.
        split = 1 + (np.arange(3) == axis)
        centres = grid.in_cells(points_mm[own]) * split + (2 - split) / 2
        reach = widths_mm[own, None] / grid.step_mm * split / 2
        if grid.is_planar:  # each node fills the whole cell along z
            centres[:, 2] = reach[:, 2] = split[2] / 2
        nodes, volumes, boxes = np.arange(len(own)), np.full(len(own), 0.5), list[Any]()
        for lower, upper in zip((centres - reach).T, (centres + reach).T, strict=True):
            first = np.floor(lower + 1e-9).astype(int)
            some, steps = counted(np.ceil(upper - first).astype(int)[nodes])
            nodes = nodes[some]
            at = first[nodes] + steps
            volumes = volumes[some] * (upper[nodes].clip(max=at + 1) - lower[nodes].clip(at))
            boxes = [*(box[some] for box in boxes), at]
        cells, halves = np.divmod(np.transpose(boxes), split)
        edges = grid.edges_at(cells, axis)
        is_kept = (volumes > 1e-4) & (edges > 0)
        places = np.array([edges + halves[:, axis] * grid.edge_count, own[nodes]], np.int32)
        parts.append((volumes[is_kept].astype(np.float32), places[:, is_kept]))
    volumes, places = map(np.hstack, zip(*parts, strict=True))
    means = csr_array((volumes, tuple(places)), (2 * grid.edge_count, count))
    # Cubes of two levels, or on a turned lattice, overlap and leave gaps, which are no liquid.
    return diags_array(0.5 / means.sum(axis=1).clip(0.15), format="csr") @ means


class MeshToGrid:
    """The linear map from the free nodes of a mesh to the halves of the edges of one solver.

    The image reaches `edges` (edge,), and fills `shares` (half, edge) of their cells. The nodes
    that are not free leave their share to the scanner.
    """

    def __init__(
        self,
        setup: Setup,
        solver: YeeSolver,
        scene: Scene,
        mesh: Mesh,
        free: np.ndarray,
        materials: MaterialMap,
    ) -> None:
        self.setup, self.solver, self.materials = setup, solver, materials
        self.time_unit_ns, grid = scene.time_unit_ns, solver.grid
        points, widths = setup.to_grid(scene.nodes_mm(mesh)), mesh.local_step * scene.unit_mm[0]
        means = box_means(grid, points, widths, setup.antennas.axes)[:, free]
        shares = means.sum(axis=1).reshape(2, -1)
        self.edges = np.flatnonzero(shares.sum(axis=0) > _NEGLIGIBLE)
        self.shares = shares[:, self.edges]
        self._means = means[np.append(self.edges, self.edges + grid.edge_count)]

    def on_halves(self, nodal: np.ndarray) -> np.ndarray:
        """From (row, free node) to (row, half, edge), in float32."""
        rows = [self._means @ row for row in nodal.astype(np.float32)]
        return np.reshape(rows, (len(nodal), 2, -1))

    def on_nodes(self, halves: np.ndarray) -> np.ndarray:
        """The transpose of `on_halves`."""
        return np.array([row.ravel() @ self._means for row in halves], float)

    def average(self, medium: np.ndarray) -> SubcellAverage:
        """A medium (row, free node) on the edges."""
        return SubcellAverage(self.on_halves(medium), self.shares, self.materials)


class EdgeJacobian:
    """The derivative of some channels by the medium on the edges, at one frequency.

    `spectrum` (row,) is the complex ε of one unit of each row of a medium. `pairs` (channel, 2) are
    antennas. With `weights` (antenna, source), the fields are those of equivalent sources, and an
    antenna's field is their weighted sum. Media on the edges are `packed`.
    """

    def __init__(
        self, fields: Fields, spectrum: np.ndarray, weights: np.ndarray | None, pairs: np.ndarray
    ) -> None:
        self._fields, self._is_direct = fields, weights is None
        self._to_complex = np.array([spectrum.real, spectrum.imag], np.float32)
        self._from_complex = np.array([spectrum.real, -spectrum.imag], np.float32).T
        if weights is None:
            weights, senders = np.eye(fields.sources), np.arange(fields.sources)
        else:  # distant senders are far fewer than receivers, so only their rows are formed
            senders = np.unique(pairs[:, 0])
        self._weights, self._senders = weights, senders
        self._places = np.searchsorted(senders, pairs[:, 0]), pairs[:, 1]

    def channels(self, matrix: np.ndarray) -> np.ndarray:
        """(channel,), from the matrix between the sources that were solved."""
        matrix = self._weights[self._senders] @ ((matrix + matrix.T) / 2) @ self._weights.T
        return matrix[self._places]

    def times(self, change: np.ndarray) -> np.ndarray:
        """(channel,): Σ δε F_i F_j, for a change of the medium."""
        return self.channels(self._fields.pair_sums(self._to_complex @ change))

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """The gradient by the medium of Re Σ values × `times`, for values (channel,)."""
        matrix = self._weights[self._senders].T @ (self._matrix(values) @ self._weights)
        return self._from_complex @ self._fields.quadratic_forms(matrix)

    def column_norms(self, scales: np.ndarray) -> np.ndarray:
        """(edge,) and then zeros: about the root of Σ |scale F_i F_j|² over the channels."""
        squares = self._matrix(np.square(scales)).astype(np.float32)
        chunks, found = self._fields.chunks(), []
        if not self._is_direct:
            firsts = np.arange(0, len(self._weights), 1 + len(self._weights) // _MOST_RECEIVERS)
            weights = self._weights[np.append(self._senders, firsts)].astype(np.complex64)
            squares = np.add.reduceat(squares, firsts, axis=1)
            chunks = (weights @ fields for fields in chunks)
        for fields in chunks:
            powers = np.square(fields.real) + np.square(fields.imag)
            sent, heard = powers[: len(squares)], powers[-squares.shape[1] :]
            found.append(np.sum(sent * (squares @ heard), axis=0))
        return np.sqrt(np.concatenate(found))

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        """(sender, receiver), from values (channel,)."""
        matrix = np.zeros((len(self._senders), len(self._weights)), values.dtype)
        matrix[self._places] = values
        return matrix


class Jacobian:
    """One set-up, solved for a medium (row, free node), with its derivative by that medium.

    Of the scan's `channels` (channel, 2) it has those whose indices are `own`. Its data are
    (frequency, own channel), at all of the solver's frequencies or at the lowest `count`. They are
    *scattered*: `empty` (frequency, sender, terminal), the solve of the empty scanner on the same
    grid, is taken off. `predicted` holds those of the medium that was solved, and `correction` what
    `change` adds to them. That turns a solve into a small change of its matrix, which has no
    derivative. `spectrum` (frequency, row) is the complex ε, relative to vacuum, of one unit of
    each row of a medium.
    """

    def __init__(
        self,
        mapping: MeshToGrid,
        medium: np.ndarray,
        empty: np.ndarray,
        channels: np.ndarray,
        executor: Executor,
        footprint: Footprint,
        change: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        setup, solver, materials = mapping.setup, mapping.solver, mapping.materials
        self._mapping, self._each, self._solved = mapping, executor.each, mapping.average(medium)
        on_edges = self._solved.on(mapping.edges, mapping.time_unit_ns)
        matrix, fields = solver.solve(executor, on_edges, mapping.edges, footprint)
        self.own = np.flatnonzero(np.isin(channels[:, 0], setup.rows))
        pairs = np.searchsorted(setup.rows, channels[self.own])
        weights = executor.each(setup.source_weights, solver.frequencies_hz)
        omega = 1e-9 * mapping.time_unit_ns * solver.material_omega
        self.spectrum = materials.background * materials.spectrum(omega)
        self._by_frequency = list(map(EdgeJacobian, fields, self.spectrum, weights, repeat(pairs)))
        scattered = (matrix - empty)[..., : matrix.shape[1]]
        self.predicted, self.correction = (
            np.array([*map(EdgeJacobian.channels, self._by_frequency, each)])
            for each in (scattered, change(matrix) - change(empty) if change else 0 * scattered)
        )

    def times(self, change: np.ndarray, count: int) -> np.ndarray:
        """The change of the data, for a small change of the medium."""
        return self._data(self._solved.times(self._mapping.on_halves(change)), count)

    def transposed_times(
        self, data: np.ndarray, average: SubcellAverage | None = None
    ) -> np.ndarray:
        """The gradient by the medium of Re Σ conj(data) × `times`.

        It is taken at the medium that was solved, or at one whose subcell `average` is given.
        """
        rows: Any = sum(self._each(EdgeJacobian.transposed_times, self._by_frequency, data.conj()))
        on_edges = unpacked(rows)[:, : len(self._mapping.edges)]
        return self._mapping.on_nodes((average or self._solved).transposed_times(on_edges))

    def born(self, medium: np.ndarray, count: int) -> tuple[np.ndarray, Callable[..., np.ndarray]]:
        """The corrected data of another medium, and `transposed_times` there.

        This is the distorted Born approximation: the fields stay those that were solved, while the
        subcell average is exact.
        """
        average = self._mapping.average(medium)
        change = self._data(average.medium - self._solved.medium, count)
        data = (self.predicted + self.correction)[:count] + change
        return data, partial(self.transposed_times, average=average)

    def sensitivity(self, scales: np.ndarray) -> np.ndarray:
        """(frequency, free node): about Σ |scale × derivative by the complex ε|² over the data."""
        norms = np.array(self._each(EdgeJacobian.column_norms, self._by_frequency, scales))
        halves = norms[:, None, : len(self._mapping.edges)] * self._solved.weights
        return np.square(self._mapping.on_nodes(halves))

    def _data(self, change: np.ndarray, count: int) -> np.ndarray:
        """The change of the data, for one of the medium on the edges."""
        if not change.any():
            return np.zeros_like(self.predicted[:count])
        rows = [packed(change)] * count
        return np.array(self._each(EdgeJacobian.times, self._by_frequency, rows))
