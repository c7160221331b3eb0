"""The phantoms of a training set. All lie on the same voxels, whatever their size."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.synthetic import synthetic_breast
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.survey.positioning import towards_chest

VOXEL_MM, _MARGIN = 2.0, 5  # the liquid round the box is in voxels
_SIZES, _GLAND_SHARES, _TUMOURS_MM = (0.7, 1.0), (0.05, 0.5), (6.0, 20.0)
_SHARE_WITH_TUMOUR = 0.5


def largest(box_mm: tuple[float, ...], is_dome: bool) -> Phantom:
    """What the array is fitted to: the largest synthetic breast, or else all of the box."""
    dome = _breast(0, np.array(box_mm))
    if is_dome:
        return dome
    assert dome.tissues is not None
    tissues, ends = dome.tissues.copy(), [_MARGIN, -_MARGIN - 1]
    # Four edges span the box, and leave the dome's chest as the fullest face.
    tissues[np.ix_(ends, ends, range(_MARGIN, tissues.shape[2] - _MARGIN))] = Tissue.FAT_MEDIAN
    return replace(dome, tissues=tissues)


def drawn(rng: np.random.Generator, box_mm: tuple[float, ...]) -> Phantom:
    size, gland, tumour = (rng.uniform(*ends) for ends in (_SIZES, _GLAND_SHARES, _TUMOURS_MM))
    sides = np.multiply(box_mm, size * rng.uniform(0.9, 1, 3))
    has_tumour = rng.random() < _SHARE_WITH_TUMOUR
    return _breast(int(rng.integers(2**32)), sides, gland, tumour if has_tumour else None)


def _breast(
    seed: int, sides_mm: np.ndarray, gland: float = 0.2, tumour_mm: float | None = None
) -> Phantom:
    shape = (np.rint(sides_mm / VOXEL_MM).astype(int) + 2 * _MARGIN).tolist()
    return synthetic_breast(
        seed, shape=shape, voxel_mm=VOXEL_MM, gland_share=gland, tumour_mm=tumour_mm,
        margin_mm=_MARGIN * VOXEL_MM,
    )  # fmt: skip


def on_voxels(phantom: Phantom, grid: VoxelGrid) -> Phantom:
    """Centred, and in 3D turned by right angles so that its chest ends the first axis."""
    if phantom.grid.is_2d and not grid.is_2d:
        raise InputError(f"{phantom.name}: it is one slice. Use the preset `ring`.")
    values = phantom.permittivity if phantom.tissues is None else phantom.tissues
    assert values is not None
    liquid = values.flat[0] if phantom.tissues is None else 0
    if not (occupied := values != liquid).any():
        raise InputError(f"{phantom.name}: it holds no tissue. Leave it out.")
    # (own axis, axis of the grid)
    turn = np.eye(3) if grid.is_2d else np.roll(towards_chest(occupied), 1, axis=1)
    (box,), own = ndimage.find_objects(occupied.view(np.uint8)), np.array(phantom.grid.spacing_mm)
    ends = np.array([(side.start - 0.5, side.stop - 0.5) for side in box]).T
    sides, shape = np.ptp(ends * own @ turn, axis=0), np.array(grid.shape)
    room = (shape - 2 * _MARGIN) * VOXEL_MM
    if (sides > room + 1e-3)[shape > 1].any():
        size = " × ".join(f"{side:.0f}" for side in sides[shape > 1])
        raise InputError(f"{phantom.name}: its {size} mm do not fit. Give a larger box.")
    middle = (shape - 1) / 2
    middle[0] += 0 if grid.is_2d else (room[0] - sides[0]) / 2 / VOXEL_MM
    steps = turn * VOXEL_MM / own[:, None]
    offset = ends.mean(axis=0) - steps @ middle + 1e-3  # no sample lies between two voxels
    volumes = {
        name: ndimage.affine_transform(
            volume, steps, offset, grid.shape, order=0, mode="grid-constant",
            cval=0 if name == "tissues" else volume.flat[0],
        )
        for name in ("tissues", "fraction", "permittivity", "conductivity")
        if (volume := getattr(phantom, name)) is not None
    }  # fmt: skip
    return replace(phantom, grid=grid, **volumes)
