"""From the image's nodes, and from a phantom's voxels, to the edges of a grid.

Materials lie side by side across an edge, so there their mean counts. Along it they lie in series,
and the lower ε dominates. Without that, thin skin would scatter far too strongly.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy import sparse

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.medium import Medium, block_means, voxel_centres
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.setups import Setup
from napari_microwave.solvers.fdtd.shots import Filling

_NEGLIGIBLE = 0.02  # a share of an edge's cell
_TINY = np.float32(1e-12)


class Series:
    """The medium of edges whose two halves lie in series. It is exact to first order in the loss.

    A medium is (row of `Materials.medium`, edge), weighted by the share of the cell that it fills.
    """

    def __init__(self, halves: np.ndarray, shares: np.ndarray, materials: MaterialMap) -> None:
        """`halves` is (row, half, edge), and `shares` (half, edge)."""
        self._halves, self._share = halves, shares.sum(axis=0)
        self._real = materials.spectrum(np.array([materials.omega]))[0].real.astype(halves.dtype)
        self._weighted = np.tensordot(self._real, halves, 1) + _TINY
        inverse = shares / self._weighted  # 1/ε of each half
        self._harmonic = self._share / np.sum(shares * inverse, axis=0)
        self.weights = np.square(self._harmonic * inverse)
        self.medium = np.einsum("he,rhe->re", self.weights, halves)

    def times(self, change: np.ndarray) -> np.ndarray:
        """The change of `medium`, for a small one of the halves."""
        rise = np.tensordot(self._real, change, 1)
        common = np.sum(self.weights * rise, axis=0) / (self._share * self._harmonic)
        moved = change + 2 * (common - rise / self._weighted) * self._halves
        return np.einsum("he,rhe->re", self.weights, moved)

    def transposed_times(self, gradient: np.ndarray) -> np.ndarray:
        own = np.einsum("re,rhe->he", gradient, self._halves)
        common = np.sum(self.weights * own, axis=0) / (self._share * self._harmonic)
        by_rise = 2 * (common - own / self._weighted)
        return self.weights * (gradient[:, None] + self._real[:, None, None] * by_rise)


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each node fills a box of its own volume, and each half of an edge's cell takes their mean."""

    edges: np.ndarray  # (edge,): flat indices into the grid
    means: sparse.csr_array  # (half × edge, node); a row's sum is the share of the cell they fill

    @classmethod
    def of(
        cls,
        grid: YeeGrid,
        points_mm: np.ndarray,
        widths_mm: np.ndarray,
        axes: tuple[int, ...],
        free: np.ndarray | slice = slice(None),
    ) -> Self:
        """For nodes (node, 3) in the grid's frame, on the edges along `axes`.

        Only the `free` ones are kept, and the others leave their share to the background.
        """
        dimensions, parts = grid.dimensions, []
        for axis in axes:
            # In these units the boxes that take a mean run from one whole number to the next.
            split = 1 + np.eye(3, dtype=int)[axis, :dimensions]
            centres = grid.in_cells(points_mm)[:, :dimensions] * split + (2 - split) / 2
            reach = widths_mm[:, None] / grid.step_mm[:dimensions] * split / 2
            lower, upper = (centres - reach).T, (centres + reach).T
            first = np.floor(lower + 1e-9).astype(int)
            lengths = [
                [(np.minimum(b, k + n + 1) - np.maximum(a, k + n)).clip(0) for n in range(count)]
                for a, b, k, count in zip(
                    lower, upper, first, np.ceil(upper - first).max(axis=1).astype(int), strict=True
                )
            ]
            for offset in product(*(range(len(along)) for along in lengths)):
                volumes = np.prod([lengths[a][n] for a, n in enumerate(offset)], axis=0) / 2
                nodes = np.flatnonzero(volumes > 1e-4)
                cells, halves = np.divmod(first.T[nodes] + offset, split)
                edges = grid.edges_at(np.pad(cells, ((0, 0), (0, 3 - dimensions))), axis)
                # Along the axis that nothing varies on, both halves are alike.
                for half in [halves[:, axis]] if axis < dimensions else [0, 1]:
                    rows = (edges + half * grid.edge_count).astype(np.int32)
                    found = volumes[nodes].astype(np.float32), rows, nodes.astype(np.int32)
                    parts.append([values[edges >= 0] for values in found])
        volumes, rows, nodes = map(np.concatenate, zip(*parts, strict=True))
        means = sparse.csr_array((volumes, (rows, nodes)), (2 * grid.edge_count, len(points_mm)))
        shares = means.sum(axis=1).reshape(2, -1)
        # Boxes of two levels, or on a turned lattice, overlap and leave gaps, which are no liquid.
        means = sparse.csr_array(
            sparse.diags_array(0.5 / shares.ravel().clip(0.15)) @ means[:, free]
        )
        kept = np.flatnonzero(means.sum(axis=1).reshape(2, -1).sum(axis=0) > _NEGLIGIBLE)
        return cls(kept, means[np.append(kept, kept + grid.edge_count)])

    @cached_property
    def shares(self) -> np.ndarray:
        """(half, edge)"""
        return self.means.sum(axis=1).reshape(2, -1)

    def on_halves(self, nodal: np.ndarray) -> np.ndarray:
        """(row, node) → (row, half, edge), in float32."""
        rows = [self.means @ row for row in nodal.astype(np.float32)]
        return np.reshape(rows, (len(nodal), 2, -1))

    def on_nodes(self, halves: np.ndarray) -> np.ndarray:
        """The transpose of `on_halves`."""
        return np.array([row.ravel() @ self.means for row in halves], float)

    def series(self, medium: np.ndarray, materials: MaterialMap) -> Series:
        return Series(self.on_halves(medium), self.shares, materials)

    def filling(self, series: Series, scene: Scene, materials: MaterialMap) -> Filling:
        return _filling(self.edges, self.shares.sum(axis=0), series.medium, scene, materials)


def phantom_filling(medium: Medium, materials: MaterialMap, setup: Setup, grid: YeeGrid) -> Filling:
    """Means are taken along the phantom's array axes. On a turntable those are not the grid's."""
    scene, occupied = medium.scene, medium.occupied
    voxels, to_scene = voxel_centres(scene), np.linalg.inv(setup.frame)
    edges, centres, axes = grid.edges_within(grid.interior_mm)
    volumes: list[np.ndarray] = [np.ones((), np.float32), medium.permittivity, medium.conductivity]
    volumes += [medium.relaxation] if medium.relaxation is not None and materials.taus else []
    means = np.zeros((len(volumes), 2, len(edges)), np.float32)
    for axis, along in enumerate(np.diag(grid.step_mm)):
        own = axes == axis
        places = centres[own] + np.array([[-along], [along]]) / 4
        places = np.moveaxis(places @ to_scene[:3, :3].T + to_scene[:3, 3], -1, 0).round(6)
        if setup.is_turned:  # on a lattice, or no two edges would share a line
            places = (places / (hair := grid.step_mm.min() / 4)).round() * hair
        found = [np.unique(mm, return_inverse=True) for mm in places[: len(voxels)]]
        widths = np.linalg.norm(to_scene[:3, :3] * (grid.step_mm - along / 2), axis=1)[
            : len(voxels)
        ]
        for mean, volume in zip(means, volumes, strict=True):
            filled = np.where(occupied, volume, np.float32(0))
            filled = filled[..., 0] if scene.flat else filled
            boxes = block_means(filled, voxels, [line for line, _ in found], widths)
            mean[:, own] = boxes[*(index.reshape(2, -1) for _, index in found)]
    kept = means[0].sum(axis=0) > 1e-3
    shares = means[0][:, kept].clip(1e-6, 1)
    values = (means[1:, :, kept] / shares).reshape(len(volumes) - 1, -1)
    poles = None
    if len(values) > 2:
        poles = np.zeros((len(materials.taus), shares.size))
        poles[0 if scene.scanner is None else -1] = values[2] / scene.background
    rows = materials.fitted(
        values[0] / scene.background, values[1] / scene.conductivity_unit, poles
    )
    rows[0] = np.maximum(rows[0], 1 / scene.background)
    series = Series(rows.reshape(len(rows), 2, -1) * shares / 2, shares / 2, materials)
    return _filling(edges[kept], shares.mean(axis=0), series.medium, scene, materials)


def _filling(
    edges: np.ndarray, shares: np.ndarray, scaled: np.ndarray, scene: Scene, materials: MaterialMap
) -> Filling:
    units = [scene.background, scene.conductivity_unit, *[scene.background] * len(materials.taus)]
    taus_ps = tuple(1e3 * scene.time_unit_ns * tau for tau in materials.taus)
    return Filling(edges, shares.clip(max=1), (scaled.T * units).T.astype(np.float32), taus_ps)
