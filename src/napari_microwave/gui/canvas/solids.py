"""What is cut from a volume: isosurfaces, lit from where the camera starts; contours."""

import numpy as np
from scipy.ndimage import gaussian_filter
from skimage.measure import find_contours, marching_cubes

from napari_microwave.gui.canvas.drawings import GLASS, TISSUE, Patch, chain
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.sites import Site

# Directions are (normal, down, across). The camera looks from the upper right, into the cut.
OBLIQUE = np.array([-0.78, 0.36, -0.51])
_LAMPS = np.array([[0.6, -0.75, -0.1], [0.35, 0.1, 0.55], [-0.5, -0.3, 0.1], [-0.1, 0.3, -0.3]])
_AMBIENT = 0.25
# Marching cubes holds Python's lock, so it gets no more samples than it passes in a moment.
_MOST_SAMPLES, _MOST_OUTLINE_SAMPLES = 300_000, 40_000

Shell = tuple[np.ndarray, np.ndarray, np.ndarray]  # vertices in mm, faces, outward normals


def shell(values: np.ndarray, level: float, site: Site, outline: bool = False) -> Shell:
    """It is closed where it meets the edge of the volume."""
    stride = int(
        np.ceil(np.cbrt(values.size / (_MOST_OUTLINE_SAMPLES if outline else _MOST_SAMPLES)))
    )
    samples = np.pad(np.nan_to_num(values[::stride, ::stride, ::stride].astype(np.float32)), 1)
    if outline:
        samples = gaussian_filter(samples, 0.8, mode="constant")
    if not 0 < level < samples.max():
        return np.empty((0, 3)), np.empty((0, 3), int), np.empty((0, 3))
    step = stride * site.spacing_mm
    vertices, faces, normals, _ = marching_cubes(samples, level)
    return site.origin_mm + (vertices - 1) * step, faces, normals


def light(normals: np.ndarray, plane: Plane) -> np.ndarray:
    lit = (normals[..., plane.axes] @ _LAMPS.T).clip(0).sum(axis=-1)
    return np.minimum(_AMBIENT + 0.7 * lit, 1)


def opaque(surface: Shell, plane: Plane, colour: str = TISSUE) -> Patch:
    vertices, faces, normals = surface
    return Patch(vertices, faces, colour, light(normals, plane))


def glass(body: np.ndarray, site: Site, plane: Plane) -> Patch:
    """The outline of a mask. Its far faces come first, so that they show through the near ones."""
    vertices, faces, normals = shell(body, 0.5, site, outline=True)
    depth = vertices[faces[:, 0]][:, plane.axes] @ OBLIQUE
    return Patch(vertices, faces[np.argsort(-depth)], GLASS, 0.4 + 0.6 * light(normals, plane))


def contour(values: np.ndarray, level: float, site: Site, plane: Plane) -> np.ndarray:
    """(segment, start | end, axis) in mm."""
    origin, spacing = site.origin_mm, site.spacing_mm
    index = round((plane.position_mm - origin[plane.normal]) / spacing[plane.normal])
    index, lines = 0 if site.thin == plane.normal else index, []
    if 0 <= index < values.shape[plane.normal] and min(plane.flat(values.shape)) > 1:
        lines = find_contours(plane.cut(values, index), level)
    segments = np.concatenate([np.empty((0, 2, 2)), *map(chain, lines)])
    return plane.lifted(plane.flat(origin) + segments * plane.flat(spacing))
