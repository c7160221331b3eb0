"""What the current slice cuts from the volumes."""

import numpy as np
from scipy.ndimage import map_coordinates
from skimage.measure import find_contours

from napari_microwave.gui.canvas.drawings import chain
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.sites import Site

_PROFILE_SAMPLES = 200


def contour(values: np.ndarray, level: float, site: Site, plane: Plane) -> np.ndarray:
    """(segment, start | end, axis) in mm."""
    origin, spacing = site.origin_mm, site.spacing_mm
    index = round((plane.position_mm - origin[plane.normal]) / spacing[plane.normal])
    index, lines = 0 if site.thin == plane.normal else index, []
    if 0 <= index < values.shape[plane.normal] and min(plane.flat(values.shape)) > 1:
        lines = find_contours(plane.cut(values, index), level)
    segments = np.concatenate([np.empty((0, 2, 2)), *map(chain, lines)])
    return plane.lifted(plane.flat(origin) + segments * plane.flat(spacing))


def profile(values: np.ndarray, site: Site, line_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Distances in mm along a line (start | end, axis), and the values there; NaN outside."""
    points = np.linspace(line_mm[0], line_mm[1], _PROFILE_SAMPLES)
    index = (points - site.origin_mm) / site.spacing_mm * (site.shape > 1)
    along = map_coordinates(values, index.T, order=1, cval=np.nan)
    return np.linalg.norm(points - points[0], axis=1), along
