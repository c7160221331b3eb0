"""What the current slice cuts from the mesh and from the volumes. napari does not cut surfaces."""

import numpy as np
from scipy.ndimage import map_coordinates
from skimage.measure import find_contours

from napari_microwave.gui.canvas import drawings
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.frames import Frame, isovalue

_PROFILE_SAMPLES = 200


def mesh_cut(frame: Frame, plane: Plane) -> np.ndarray:
    """(cell, 4, axis) in mm: the square faces nearest the slice, of the cells that it meets.

    The tetrahedra cut each square from its corner 0 to its corner 2.
    """
    grid, origin = frame.iterate.mesh.grid, frame.run.origin_mm
    squares: list[np.ndarray] = []
    for level, leaves in enumerate(frame.leaves):
        lattice = frame.scene.lattice_mm(grid, level)
        first = origin + [nodes[0] for nodes in lattice]
        step = np.array([nodes[1] - nodes[0] for nodes in lattice])
        depth = (plane.position_mm - first[plane.normal]) / step[plane.normal]
        if not -1e-6 <= depth <= leaves.shape[plane.normal] + 1e-6:
            break
        index = int(np.clip(depth + 1e-6, 0, leaves.shape[plane.normal] - 1))
        cells = np.argwhere(plane.cut(leaves, index))
        corners = cells[:, None] + np.array([(0, 0), (0, 1), (1, 1), (1, 0)])
        squares.append(plane.flat(first) + corners * plane.flat(step))
    return plane.lifted(np.concatenate([np.empty((0, 4, 2)), *squares]))


def contour(frame: Frame, permittivity: np.ndarray, plane: Plane) -> np.ndarray:
    """(segment, start | end, down | across) in mm: the isosurface's cut."""
    origin, spacing = frame.run.origin_mm, frame.scene.voxels.spacing_mm
    index = round((plane.position_mm - origin[plane.normal]) / spacing[plane.normal])
    lines = []
    if 0 <= index < permittivity.shape[plane.normal]:
        lines = find_contours(plane.cut(permittivity, index), isovalue(frame.scene))
    segments = np.concatenate([np.empty((0, 2, 2)), *map(drawings.chain, lines)])
    return plane.flat(origin) + segments * plane.flat(spacing)


def profile(frame: Frame, values: np.ndarray, line_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances in mm along a line (start | end, axis), and the values there; NaN outside."""
    points = np.linspace(line_mm[0], line_mm[1], _PROFILE_SAMPLES)
    index = (points - frame.run.origin_mm) / frame.scene.voxels.spacing_mm
    along = map_coordinates(values, index.T, order=1, cval=np.nan)
    return np.linalg.norm(points - points[0], axis=1), along
