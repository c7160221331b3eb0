"""Points on the surfaces of solids, and the skeleton of such a cloud of points.

Lines of equal distance from one end of a slender body run round it in small rings, whose centres
trace its axis. The rings and their neighbours are the Reeb graph of that distance.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from napari_microwave.model.scanner import Solid
from napari_microwave.model.shapes import Box, Shape, Triangles
from napari_microwave.solvers.fdtd.segments import counted

_VOXEL = 0.25  # in cells: points are neighbours if their voxels are
_SPACING = 0.9 * _VOXEL  # of the points, so that they skip no voxel
_SHARP = 0.9  # the cosine between two faces, below which they meet in an edge


def surface_points(
    solid: Solid, around: Box, step_mm: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (n, 3) on a solid within a box, the body of each, and that of each triangle."""
    vertices, faces = _mesh(solid.shape, around)
    corners = faces.ravel(), faces[:, [1, 2, 0]].ravel()
    links = sparse.coo_array((np.ones(faces.size), corners), (len(vertices),) * 2)
    bodies = connected_components(links, directed=False)[1][faces[:, 0]]
    points, triangles = _spread(vertices[faces], around, _SPACING * step_mm)
    if not solid.holes:
        return points, bodies[triangles], bodies
    walls = (np.take(*_mesh(hole, around), axis=0) for hole in solid.holes)
    inner = _spread(np.vstack(list(walls)), around, _SPACING * step_mm)[0]
    points = np.vstack([points, inner, _cuts(vertices[faces], solid.holes, around, step_mm)[0]])
    # The triangles of a round hole lie a little inside it.
    points = points[solid.contains(points, 0.01 * step_mm)]
    return points, np.zeros(len(points), int), 0 * bodies


def edge_points(
    shape: Shape, cutters: Sequence[Shape], around: Box, step_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 3) on a shape's sharp edges and where others cut it, and vectors along those."""
    vertices, faces = _mesh(shape, around)
    normals = np.cross(*np.diff(vertices[faces], axis=1).swapaxes(0, 1))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-30)
    ends = np.sort(np.stack([faces, faces[:, [1, 2, 0]]], axis=-1).reshape(-1, 2))
    one, other = np.argsort(ends @ [len(vertices), 1])[: len(ends) // 2 * 2].reshape(-1, 2).T
    is_sharp = np.abs(np.sum(normals[one // 3] * normals[other // 3], axis=1)) < _SHARP
    lines = vertices[ends[one[is_sharp]]]
    lines = lines[np.ptp(lines, axis=1).max(axis=1, initial=0) > 1e-3]
    points, owners = _spread(lines[:, [0, 1, 1]], around, _SPACING * step_mm)
    cuts, ways = _cuts(vertices[faces], cutters, around, step_mm)
    return np.vstack([points, cuts]), np.vstack([lines[owners, 1] - lines[owners, 0], ways])


def in_voxels(
    points_mm: np.ndarray, step_mm: float, bodies: np.ndarray | int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voxels (voxel, 4) that hold points, a point in each, and the voxel of each point.

    The fourth coordinate keeps bodies apart.
    """
    voxels = np.floor(np.pad(points_mm, ((0, 0), (0, 1))) / (_VOXEL * step_mm)).astype(int)
    voxels[:, 3] = 2 * bodies
    voxels -= voxels.min(axis=0, initial=0)
    keys = np.ravel_multi_index(tuple(voxels.T), voxels.max(axis=0, initial=0) + 1)
    _, first, of_points = np.unique(keys, return_index=True, return_inverse=True)
    return voxels[first], first, of_points


def rings(
    points_mm: np.ndarray, step_mm: float, bodies: np.ndarray | int = 0
) -> tuple[list[np.ndarray], sparse.csr_array]:
    """The points of each ring, which is a cell wide, and its neighbours (ring, ring)."""
    if not len(points_mm):
        return [], sparse.csr_array((0, 0))
    voxels, first, of_points = in_voxels(points_mm, step_mm, bodies)
    pairs = KDTree(voxels).query_pairs(1, np.inf, output_type="ndarray").T
    apart = np.linalg.norm(np.subtract(*points_mm[first[pairs]]), axis=1) + 1e-9
    graph = sparse.csr_array((apart, tuple(pairs)), (len(first),) * 2)
    parts, distances = connected_components(graph, directed=False)[1], np.zeros(len(first))
    for _ in range(2):  # the farthest place from anywhere is an end
        order = np.lexsort((-distances, parts))
        seeds = order[np.diff(parts[order], prepend=-1) > 0]
        distances = dijkstra(graph, directed=False, indices=seeds, min_only=True)
    bands = np.rint(distances / step_mm)
    is_level = np.equal(*bands[pairs])
    level = sparse.coo_array((apart[is_level], tuple(pairs[:, is_level])), graph.shape)
    count, labels = connected_components(level, directed=False)
    links = sparse.csr_array((apart[~is_level], tuple(labels[pairs[:, ~is_level]])), (count, count))
    return grouped(labels[of_points]), links + links.T


def grouped(labels: np.ndarray) -> list[np.ndarray]:
    """For each label that occurs, in rising order, the indices that have it."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def _mesh(shape: Shape, around: Box) -> Triangles:
    return shape.triangles((around if isinstance(shape, Box) else Box.EVERYWHERE).bounds_mm)


def _cuts(
    triangles: np.ndarray, cutters: Sequence[Shape], around: Box, step_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 3) where shapes cut triangles (t, 3, 3), and vectors (n, 3) along the cuts."""
    found = [np.zeros((2, 0, 3))]
    triangles = _held(triangles, around)[0] if cutters else triangles[:0]
    triangles = np.vstack([np.roll(triangles, turn, axis=1) for turn in range(3)])
    (starts, ends), _ = _rows(triangles, _SPACING * step_mm)
    moved = _rows(triangles, _SPACING * step_mm, 0.01)[0]
    lower, upper = np.minimum(starts, ends), np.maximum(starts, ends)
    for cutter in cutters:
        near = ((upper >= cutter.bounds_mm[0]) & (lower <= cutter.bounds_mm[1])).all(axis=1)
        points, beside = (
            _crossed(cutter, *rows) for rows in ((starts[near], ends[near]), moved[:, near])
        )
        if len(points) and len(beside):
            apart, nearest = KDTree(beside).query(points)
            is_kept = around.contains(points) & (apart > 1e-6) & (apart < 0.05 * step_mm)
            found.append(np.array([points, beside[nearest] - points])[:, is_kept])
    points, ways = np.hstack(found)
    return points, ways


def _crossed(shape: Shape, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    lines, shares = shape.crossings(starts, ends)
    return starts[lines] + shares[:, None] * (ends - starts)[lines]


def _spread(triangles: np.ndarray, around: Box, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """Points (n, 3) in rows over what a box holds of triangles (t, 3, 3), and whose each is."""
    triangles, numbers = _held(triangles, around)
    (starts, ends), owners = _rows(triangles, spacing)
    steps = np.ceil(np.linalg.norm(ends - starts, axis=1) / spacing).astype(int)
    row, step = counted(steps + 1)
    points = starts[row] + (step / steps.clip(1)[row])[:, None] * (ends - starts)[row]
    is_held = around.contains(points)
    return points[is_held], numbers[owners[row[is_held]]]


def _rows(
    triangles: np.ndarray, spacing: float, shift: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Lines (start | end, row, 3) along each triangle's first side, and the triangle of each.

    They lie at most `spacing` apart, and are moved towards its tip by a share `shift` of that.
    """
    a, b, c = triangles.swapaxes(0, 1)
    bases = np.linalg.norm(b - a, axis=1).clip(1e-12)
    rows = (
        np.ceil(np.linalg.norm(np.cross(b - a, c - a), axis=1) / bases / spacing)
        .astype(int)
        .clip(1)
    )
    owners, row = counted(rows + 1)
    up = ((row + shift) / rows[owners])[:, None]
    return np.array([(1 - up) * end[owners] + up * c[owners] for end in (a, b)]), owners


def _held(triangles: np.ndarray, around: Box) -> tuple[np.ndarray, np.ndarray]:
    """Parts of triangles that meet a box and are no longer than it, and the triangle of each.

    The first side of each is its longest.
    """
    (lower, upper), numbers = around.bounds_mm, np.arange(len(triangles))
    while True:
        is_met = ((triangles.max(axis=1) >= lower) & (triangles.min(axis=1) <= upper)).all(axis=1)
        triangles, numbers = triangles[is_met], numbers[is_met]
        sides = np.linalg.norm(np.roll(triangles, -1, axis=1) - triangles, axis=2)
        turns = (sides.argmax(axis=1)[:, None] + np.arange(3)) % 3
        triangles = np.take_along_axis(triangles, turns[..., None], 1)
        if not (is_long := sides.max(axis=1) > 1.01 * np.linalg.norm(upper - lower)).any():
            return triangles, numbers
        halves = triangles[is_long]
        halves[:, 0] = triangles[is_long, 1] = halves[:, :2].mean(axis=1)
        triangles, numbers = np.vstack([triangles, halves]), np.append(numbers, numbers[is_long])
