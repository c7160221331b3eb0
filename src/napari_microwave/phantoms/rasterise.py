"""Sampling a piecewise linear function on tetrahedra at the centres of voxels."""

import numpy as np

BATCH = 200_000
# In voxels and in barycentric coordinates: files round their nodes to a few decimals.
TOLERANCE = 1e-4


def rasterise(
    points: np.ndarray,
    tetrahedra: np.ndarray,
    values: np.ndarray,
    shape: tuple[int, int, int],
    outside: np.ndarray,
) -> np.ndarray:
    """(quantity, *shape) float32 volumes.

    points: (node, 3), in voxel indices. tetrahedra: (cell, 4) nodes, of either orientation.
    values: (node, quantity). outside: (quantity,), for the voxels that no cell covers.
    """
    volumes = np.empty((values.shape[1], *shape), np.float32)
    volumes[...] = outside[:, None, None, None]
    for start in range(0, len(tetrahedra), BATCH):
        cells = tetrahedra[start : start + BATCH]
        corners = points[cells]
        edges = corners[:, 1:] - corners[:, :1]
        solid = np.abs(np.linalg.det(edges)) > 1e-12
        cells, corners, to_barycentric = cells[solid], corners[solid], np.linalg.inv(edges[solid])

        # Each cell is tried against the voxels of its bounding box, all numbered in one run.
        low = np.maximum(np.ceil(corners.min(axis=1) - TOLERANCE), 0).astype(int)
        high = np.minimum(np.floor(corners.max(axis=1) + TOLERANCE) + 1, shape).astype(int)
        boxes = np.maximum(high - low, 0)
        firsts = np.concatenate([[0], np.cumsum(boxes.prod(axis=1))])
        for first in range(0, firsts[-1], BATCH):
            trial = np.arange(first, min(first + BATCH, firsts[-1]))
            cell = np.searchsorted(firsts, trial, side="right") - 1
            row, k = np.divmod(trial - firsts[cell], boxes[cell, 2])
            voxel = low[cell] + np.column_stack([*np.divmod(row, boxes[cell, 1]), k])
            weights = np.einsum("ni,nij->nj", voxel - corners[cell, 0], to_barycentric[cell])
            weights = np.column_stack([1 - weights.sum(axis=1), weights])
            inside = weights.min(axis=1) >= -TOLERANCE
            weights = weights[inside].clip(0)
            weights /= weights.sum(axis=1, keepdims=True)
            nodal = values[cells[cell[inside]]]
            volumes[:, *voxel[inside].T] = np.einsum("nc,ncq->qn", weights, nodal)
    return volumes
