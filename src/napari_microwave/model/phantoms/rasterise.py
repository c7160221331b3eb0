"""Sampling a piecewise linear function on tetrahedra or triangles at the centres of voxels."""

from collections.abc import Sequence

import numpy as np

BATCH = 200_000
# In voxels and in barycentric coordinates: files round their nodes to a few decimals.
TOLERANCE = 1e-4


def rasterise(
    points: np.ndarray,
    simplices: np.ndarray,
    fields: Sequence[np.ndarray],
    shape: Sequence[int],
    outside: Sequence[float],
) -> list[np.ndarray]:
    """A float32 volume of `shape` for each field.

    points: (node, axis), in voxel indices. simplices: (cell, axis + 1) nodes, in any order.
    fields: each (node,), or (cell, 1) for one value a cell. outside: where there is no cell.
    """
    volumes = [np.full(shape, value, np.float32) for value in outside]
    for start in range(0, len(simplices), BATCH):
        cells = simplices[start : start + BATCH]
        corners = points[cells]
        edges = corners[:, 1:] - corners[:, :1]
        solid = np.abs(np.linalg.det(edges)) > 1e-12
        numbers = start + np.flatnonzero(solid)
        cells, corners, to_barycentric = cells[solid], corners[solid], np.linalg.inv(edges[solid])

        # Each cell is tried against the voxels of its bounding box, all numbered in one run.
        low = np.maximum(np.ceil(corners.min(axis=1) - TOLERANCE), 0).astype(int)
        high = np.minimum(np.floor(corners.max(axis=1) + TOLERANCE) + 1, shape).astype(int)
        boxes = np.maximum(high - low, 0)
        firsts = np.concatenate([[0], np.cumsum(boxes.prod(axis=1))])
        for first in range(0, firsts[-1], BATCH):
            trial = np.arange(first, min(first + BATCH, firsts[-1]))
            cell = np.searchsorted(firsts, trial, side="right") - 1
            voxel, rest = low[cell], trial - firsts[cell]
            for axis in reversed(range(len(shape))):
                rest, offset = np.divmod(rest, boxes[cell, axis])
                voxel[:, axis] += offset
            weights = np.einsum("ni,nij->nj", voxel - corners[cell, 0], to_barycentric[cell])
            weights = np.column_stack([1 - weights.sum(axis=1), weights])
            inside = weights.min(axis=1) >= -TOLERANCE
            weights = weights[inside].clip(0)
            weights /= weights.sum(axis=1, keepdims=True)
            cell, voxel = cell[inside], voxel[inside]
            for volume, field in zip(volumes, fields, strict=True):
                if field.ndim == 1:
                    volume[*voxel.T] = np.einsum("nc,nc->n", weights, field[cells[cell]])
                else:
                    volume[*voxel.T] = field[numbers[cell], 0]
    return volumes
