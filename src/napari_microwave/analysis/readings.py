"""What a user reads off an image or a scan: tissues, regions, profiles and echoes."""

from collections.abc import Mapping

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_microwave.analysis.uncertainty import mean_sd

FAT, GLAND, SKIN = 1, 2, 3
TISSUE_CLASSES = {FAT: "fat", GLAND: "gland", SKIN: "skin"}
GLAND_PERMITTIVITY = 20.0  # between the highest fat and the lowest gland
SKIN_MM = 2.0  # about that of a breast
_BLURRED_SKIN_MM = 6.0  # so deep, a high ε is the image of the skin
_CONTRAST = 0.3  # over the liquid's ε: less is not told from the liquid


def tissue_classes(
    permittivity: np.ndarray, spacing_mm: ArrayLike, liquid: float, body: np.ndarray | None = None
) -> np.ndarray:
    """Labels of `TISSUE_CLASSES`. No image resolves the skin, so it is the body's outer layer.

    Without a `body`, that is the largest part that differs from the liquid, with its holes filled.
    """
    steps, values = _steps_mm(permittivity, spacing_mm), permittivity.squeeze()
    if body is None:
        # Between fat and gland, ε passes through the liquid's.
        differing = ndimage.binary_closing(abs(values - liquid) > _CONTRAST * liquid, None, 2)
        parts = ndimage.label(differing)[0]
        largest = np.atleast_3d(parts == 1 + np.bincount(parts.ravel(), minlength=2)[1:].argmax())
        # A breast is open towards the chest, so its holes close only within slices.
        cross = ndimage.generate_binary_structure(2, 1)
        filled = [ndimage.binary_fill_holes(largest, np.expand_dims(cross, a)) for a in range(3)]
        body = np.any(filled, axis=0)
    depth = ndimage.distance_transform_edt(body.squeeze(), steps)
    skin = depth <= max(SKIN_MM, steps.max()) * (1 + 1e-6)
    gland = (values >= GLAND_PERMITTIVITY) & (depth > _BLURRED_SKIN_MM)
    labels = np.select([depth == 0, skin, gland], [0, SKIN, GLAND], FAT)
    return labels.astype(np.uint8).reshape(permittivity.shape)


def region_statistics(
    mask: np.ndarray, spacing_mm: ArrayLike, volumes: Mapping[str, np.ndarray]
) -> dict[str, float]:
    """The size of a region, and each volume's mean and spread in it. A 2D region has an area.

    The volumes `X_sd` and `X_blurred_sd` are error bars of X, and give that of its mean.
    """
    steps = _steps_mm(mask, spacing_mm)
    size = float(mask.sum() * steps.prod())
    found = {"volume_ml": size / 1e3} if len(steps) == 3 else {"area_mm2": size}
    for name in (name for name in volumes if not name.endswith("_sd")):
        values = volumes[name][mask].astype(float)
        found |= {f"{name}_mean": float(values.mean()), f"{name}_spread": float(values.std())}
        if f"{name}_sd" in volumes:
            sds = volumes[f"{name}_sd"], volumes[f"{name}_blurred_sd"]
            found[f"{name}_error_bar"] = mean_sd(volumes[name], sds, spacing_mm, mask)
    return found


def _steps_mm(volume: np.ndarray, spacing_mm: ArrayLike) -> np.ndarray:
    """The size of a voxel along the axes that have more than one."""
    return np.compress(np.greater(volume.shape, 1), spacing_mm)


def polygon_mask(shape: tuple[int, ...], corners: np.ndarray) -> np.ndarray:
    """Marks the voxels within a polygon (corner, axis), given in voxels, that lies in one slice."""
    from matplotlib.path import Path  # slow to import

    mask, normal = np.zeros(shape, bool), int(np.ptp(corners, axis=0).argmin())
    index = round(corners[0, normal]) if shape[normal] > 1 else 0
    if 0 <= index < shape[normal]:
        section = np.moveaxis(mask, normal, 0)[index]
        outline = Path(np.delete(corners, normal, axis=1))
        section.flat = outline.contains_points(np.argwhere(~section))
    return mask


def profile(
    values: np.ndarray, spacing_mm: ArrayLike, line_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Distances in mm along a line, and the values there; NaN outside the volume.

    The line is (start | end, axis), from the first voxel.
    """
    points = np.linspace(line_mm[0], line_mm[1], 200)  # enough for a smooth plot
    index = points / spacing_mm * np.greater(values.shape, 1)
    along = ndimage.map_coordinates(values, index.T, order=1, cval=np.nan)
    return norm(points - points[0], axis=1), along


def time_trace(frequencies_ghz: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A channel's spectrum as times in ns and a real trace, by an inverse Fourier transform.

    It is the answer to a pulse of height 1 that fills the band under a Hann window. It ends where
    the steps between the frequencies would make it repeat.
    """
    stride = 1 + len(values) // 2000  # this, and the 600 times up to 20 ns, bound the cost
    ghz, values = frequencies_ghz[::stride], values[::stride]
    period = 1 / np.median(np.diff(ghz)) if len(ghz) > 1 else 2 / ghz[0]
    times = np.linspace(0, min(period, 20), 600, endpoint=False)
    window = np.hanning(len(ghz) + 2)[1:-1]
    return times, np.average(np.exp(2j * np.pi * np.outer(times, ghz)) * values, 1, window).real
