"""From the image's nodes, and from a phantom's voxels, to the edges of a grid."""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy import sparse

from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.forward.yee.setups import Setup
from napari_microwave.forward.yee.shots import Filling
from napari_microwave.model.materials import Materials
from napari_microwave.model.medium import Medium
from napari_microwave.model.resampling import block_means, voxel_centres
from napari_microwave.model.scene import Scene

_NEGLIGIBLE = 0.02  # a share of an edge's cell


@dataclass(frozen=True, eq=False)
class Sampling:
    """Each node fills a box of its own volume, and an edge takes the mean over its cell."""

    edges: np.ndarray  # (edge,): flat indices into the grid
    means: sparse.csr_array  # (edge, node); a row's sum is the share that the nodes fill

    @classmethod
    def of(
        cls, grid: YeeGrid, points_mm: np.ndarray, widths_mm: np.ndarray, axes: tuple[int, ...]
    ) -> Self:
        """For nodes (node, 3) in the grid's frame, on the edges along `axes`."""
        count, dimensions = len(points_mm), grid.dimensions
        widths = (widths_mm[:, None] / grid.step_mm)[:, :dimensions]
        reach, parts = int(np.ceil(widths.max() - 1e-6)) + 1, []
        for axis in axes:
            # Here the cell of edge k runs from k to k + 1.
            centres = (grid.in_cells(points_mm) + 0.5 - np.eye(3)[axis] / 2)[:, :dimensions]
            lower, upper = centres - widths / 2, centres + widths / 2
            first = np.floor(lower + 1e-9).astype(int)
            lengths = [
                (np.minimum(upper, first + n + 1) - np.maximum(lower, first + n)).clip(0)
                for n in range(reach)
            ]
            for offset in product(range(reach), repeat=dimensions):
                volumes = np.prod([lengths[n][:, a] for a, n in enumerate(offset)], axis=0)
                nodes = np.flatnonzero(volumes > 1e-4)
                edges = grid.edges_at(
                    np.pad(first[nodes] + offset, ((0, 0), (0, 3 - dimensions))), axis
                )
                parts.append((volumes[nodes][edges >= 0], edges[edges >= 0], nodes[edges >= 0]))
        volumes, edges, nodes = map(np.concatenate, zip(*parts, strict=True))
        entries = volumes.astype(np.float32), (edges.astype(np.int32), nodes.astype(np.int32))
        means = sparse.csr_array(entries, shape=(grid.edge_count, count))
        shares = means.sum(axis=1)
        kept = np.flatnonzero(shares > _NEGLIGIBLE)
        # Boxes of two sizes overlap a little where the mesh changes its level.
        return cls(
            kept, sparse.csr_array(sparse.diags_array(1 / shares[kept].clip(1)) @ means[kept])
        )

    def filling(self, scene: Scene, materials: Materials, model: np.ndarray) -> Filling:
        """Of a model (ε | σ, node)."""
        values = (self.means @ materials.medium(model.astype(float)).T).T
        return _filling(self.edges, self.means.sum(axis=1, dtype=float), values, scene, materials)


def phantom_filling(medium: Medium, materials: Materials, setup: Setup, grid: YeeGrid) -> Filling:
    """The phantom's array axes lie along the grid's, in any order and direction."""
    scene, occupied = medium.scene, medium.occupied
    voxels, to_scene = voxel_centres(scene), np.linalg.inv(setup.frame)
    edges, centres, _ = grid.edges_within(grid.interior_mm)
    places = (centres @ to_scene[:3, :3].T + to_scene[:3, 3]).round(6).T[: len(voxels)]
    lines, index = zip(*(np.unique(along, return_inverse=True) for along in places), strict=True)
    widths = np.abs(to_scene[:3, :3] @ grid.step_mm)[: len(voxels)]

    def mean(volume: np.ndarray | float) -> np.ndarray:
        filled = np.where(occupied, np.float32(volume), np.float32(0))
        return block_means(filled[..., 0] if scene.flat else filled, voxels, list(lines), widths)[
            index
        ]

    shares = mean(1.0)
    kept = shares > 1e-4
    edges, shares, poles = edges[kept], shares[kept].clip(max=1), None
    if medium.relaxation is not None and materials.taus:
        poles = np.zeros((len(materials.taus), len(edges)))
        row = 0 if scene.scanner is None else -1
        poles[row] = mean(medium.relaxation)[kept] / shares / scene.background
    permittivity = mean(medium.permittivity)[kept] / shares / scene.background
    conductivity = mean(medium.conductivity)[kept] / shares / scene.conductivity_unit
    values = materials.fitted(permittivity, conductivity, poles)
    values[0] = np.maximum(values[0], 1 / scene.background)
    return _filling(edges, shares, shares * values, scene, materials)


def _filling(
    edges: np.ndarray, shares: np.ndarray, scaled: np.ndarray, scene: Scene, materials: Materials
) -> Filling:
    units = [scene.background, scene.conductivity_unit, *[scene.background] * len(materials.taus)]
    taus_ps = tuple(1e3 * scene.time_unit_ns * tau for tau in materials.taus)
    return Filling(edges, shares.clip(max=1), (scaled.T * units).T.astype(np.float32), taus_ps)
