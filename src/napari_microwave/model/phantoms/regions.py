"""Choosing the part of a phantom to image: one breast of an exam, or a box given by hand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import ndimage

from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import TUMOURS, Tissue
from napari_microwave.model.phantoms.voxels import Box

Breast = Literal["auto", "left", "right", "whole"]

MARGIN_MM = 4.0
# A mound of the body's front counts as a breast from this height and cross-section on.
MIN_HEIGHT_MM = 6.0
MIN_AREA_MM2 = 500.0
# Muscle that a box may hold, as a share of its tissue: stray voxels must not cut it short.
MUSCLE_SHARE = 5e-4


def select_region(
    phantom: Phantom, breast: Breast = "auto", crop: Sequence[int] | None = None
) -> Phantom:
    """Crop to `crop` (start and stop voxel on each axis) if it is given, and else to a breast.

    "auto" takes the side with the tumour, or else the left, and leaves any phantom that does not
    show two breasts as it is. The part's `region` says what was taken, and its `notes` warn of
    any tumour that was left out.
    """
    if breast not in ("auto", "left", "right", "whole"):
        raise InputError(f"`breast` cannot be {breast!r}. Use auto, left, right or whole.")
    if crop is not None:
        box = _box_by_hand(crop, phantom.grid.shape)
        part = _part(phantom, box, "the given box", "Widen `crop` to keep them.")
        if part.tissues is not None and not part.tissues.any():
            raise InputError(
                f"`crop` = {list(crop)} leaves an empty phantom. Move the box onto the tissue."
            )
        if breast in ("left", "right"):
            return part.noting(f"`breast` = {breast} has no effect, because `crop` is set.")
        return part
    if breast == "whole":
        return phantom
    boxes, tumours = _breasts(phantom)
    if not boxes:
        if breast == "auto":
            return phantom
        raise InputError(
            f"`breast` is {breast}, but two breasts were not found in this phantom. "
            "Set `breast` to whole, or give the box with `crop`."
        )
    side = max(("left", "right"), key=tumours.__getitem__) if breast == "auto" else breast
    other = "right" if side == "left" else "left"
    remedy = f"They lie in the other one: set `breast` to {other} to image that."
    return _part(phantom, boxes[side], f"the {side} breast", remedy)


def _part(whole: Phantom, box: Box, name: str, remedy: str) -> Phantom:
    crop = ",".join(f"{part.start},{part.stop}" for part in box)
    part = replace(whole.cropped(box), region=f"{name}, crop={crop}")
    total = whole.tumour_voxels()
    if lost := total - part.tumour_voxels():
        return part.noting(f"{lost:,} of {total:,} tumour voxels are outside {name}. {remedy}")
    return part


def _breasts(phantom: Phantom) -> tuple[dict[str, Box], dict[str, list[int]]]:
    """By side: the box, and the numbers of malignant and of benign voxels.

    Both are empty unless the tissues show two breasts. The anatomy gives the directions, so any
    order of axes works. Only which side is the left comes from the affine. A box holds every
    tumour voxel of its side, however deep.
    """
    if phantom.tissues is None or phantom.grid.is_2d:
        return {}, {}
    depth_axis, reverse = _facing(phantom.tissues)
    axes = [axis for axis in range(3) if axis != depth_axis] + [depth_axis]
    tissues = phantom.tissues.transpose(axes)[..., :: -1 if reverse else 1]
    spacing = np.array(phantom.grid.spacing_mm)[axes]
    front = _first_tissue(tissues)
    tips = _two_tips(front, spacing)
    if tips is None:
        return {}, {}
    across = int(np.argmax(np.abs(tips[0] - tips[1]) * spacing[:2]))
    tips = tips[np.argsort(tips[:, across])]
    direction = phantom.grid.affine[:3, axes[across]]
    sides = ("left", "right") if direction[np.argmax(np.abs(direction))] > 0 else ("right", "left")

    valley = _valley(front, tips, across)
    position = np.indices(front.shape)[across]
    voxels, centres = _tumours(tissues)
    beyond = centres[:, across] > valley

    boxes, counts = {}, {}
    for side, tip, half, own in zip(
        sides, tips, (position < valley, position > valley), (~beyond, beyond), strict=True
    ):
        bounds = _bounds(tissues, np.where(half, front, np.inf), front, tuple(tip), spacing)
        bounds = _widened(bounds, voxels[own], spacing, tissues.shape)
        counts[side] = [int(np.sum(tissues[*voxels[own].T] == kind)) for kind in TUMOURS]
        if reverse:
            bounds[2] = tissues.shape[2] - bounds[2, ::-1]
        boxes[side] = tuple(slice(*bounds[axes.index(axis)].tolist()) for axis in range(3))
    return boxes, counts


def _tumours(tissues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(voxel, 3) indices of all tumour, and for each the centre of the lesion that it is in."""
    voxels = np.argwhere((tissues == Tissue.MALIGNANT) | (tissues == Tissue.BENIGN))
    if not len(voxels):
        return voxels, voxels
    near = voxels - voxels.min(axis=0)
    mask = np.zeros(near.max(axis=0) + 1, bool)
    mask[*near.T] = True
    lesion = ndimage.label(mask, np.ones((3, 3, 3)))[0][*near.T] - 1
    centres = [np.bincount(lesion, indices) / np.bincount(lesion) for indices in voxels.T]
    return voxels, np.transpose(centres)[lesion]


def _widened(
    bounds: np.ndarray, voxels: np.ndarray, spacing: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Each face of the box that cuts off some of `voxels` moves to a margin beyond them."""
    if not len(voxels):
        return bounds
    margin = np.round(MARGIN_MM / spacing).astype(int)
    low, high = voxels.min(axis=0), voxels.max(axis=0) + 1
    start = np.where(low < bounds[:, 0], np.maximum(low - margin, 0), bounds[:, 0])
    stop = np.where(high > bounds[:, 1], np.minimum(high + margin, shape), bounds[:, 1])
    return np.stack([start, stop], axis=1)


def _box_by_hand(crop: Sequence[int], shape: tuple[int, int, int]) -> Box:
    pairs = list(zip(crop[::2], crop[1::2], shape, strict=False))
    if len(crop) != 6 or not all(
        0 <= start <= stop - min(size, 2) and stop <= size for start, stop, size in pairs
    ):
        raise InputError(
            f"`crop` = {list(crop)} is not a box inside the {shape} voxels. Give six indices, "
            "a start and a stop for each axis, at least 2 apart."
        )
    return tuple(slice(int(start), int(stop)) for start, stop, _ in pairs)


def _facing(tissues: np.ndarray) -> tuple[int, bool]:
    """The axis from nipple to chest, and whether it runs backwards: skin covers only the front."""
    coarse = tissues[::2, ::2, ::2]

    def skin_seen(volume: np.ndarray, axis: int) -> int:
        first = np.argmax(volume != 0, axis=axis, keepdims=True)
        return int(np.count_nonzero(np.take_along_axis(volume, first, axis) == Tissue.SKIN))

    excess = [skin_seen(coarse, axis) - skin_seen(np.flip(coarse, axis), axis) for axis in range(3)]
    axis = int(np.argmax(np.abs(excess)))
    return axis, excess[axis] < 0


def _first_tissue(tissues: np.ndarray) -> np.ndarray:
    """The body's relief: each column's first index along the last axis with tissue, or inf."""
    body = tissues != 0
    return np.where(body.any(axis=2), body.argmax(axis=2), np.inf)


def _two_tips(front: np.ndarray, spacing: np.ndarray) -> np.ndarray | None:
    """(2, 2) indices of the tips of the first two mounds that a plane moving inwards cuts."""
    for level in np.unique(front[np.isfinite(front)]):
        mounds, count = ndimage.label(front <= level)
        if count < 2:
            continue
        areas = np.bincount(mounds.ravel()) * spacing[0] * spacing[1]
        # The belly and the arms rise towards the edge of the scan.
        areas[[0, *mounds[[0, -1]].ravel(), *mounds[:, [0, -1]].ravel()]] = 0
        tips = [
            ndimage.minimum_position(front, mounds, mound)
            for mound in np.argsort(-areas)[:2]
            if areas[mound] >= MIN_AREA_MM2
        ]
        if len(tips) == 2 and all((level - front[t]) * spacing[2] >= MIN_HEIGHT_MM for t in tips):
            return np.array(tips)
    return None


def _valley(front: np.ndarray, tips: np.ndarray, across: int) -> float:
    """The index along `across` at which the relief is lowest between the two tips."""
    rows = np.sort(tips[:, 1 - across])
    band = np.take(front, np.arange(rows[0], rows[1] + 1), axis=1 - across)
    between = np.arange(tips[0, across], tips[1, across] + 1)
    profile = band.min(axis=1 - across)[between]
    return float(between[profile == profile.max()].mean())


def _bounds(
    tissues: np.ndarray, half: np.ndarray, front: np.ndarray, tip: tuple, spacing: np.ndarray
) -> np.ndarray:
    """(3, 2) start and stop round the breast at `tip`; `half` is the relief on its side."""
    margin = np.round(MARGIN_MM / spacing).astype(int)
    rim = ~ndimage.binary_erosion(np.isfinite(front))

    def footprint(level: int) -> np.ndarray:
        mounds, _ = ndimage.label(half <= level)
        return mounds == mounds[tip]

    def around(mask: np.ndarray) -> np.ndarray:
        indices = np.argwhere(mask)
        start = np.maximum(indices.min(axis=0) - margin[:2], 0)
        return np.stack([start, np.minimum(indices.max(axis=0) + 1 + margin[:2], mask.shape)], 1)

    def chest_wall(sides: np.ndarray) -> int:
        column = tissues[slice(*sides[0]), slice(*sides[1])]
        muscle = np.cumsum(np.count_nonzero(column == Tissue.MUSCLE, axis=(0, 1)))
        body = np.cumsum(np.count_nonzero(column, axis=(0, 1)))
        clear = np.flatnonzero(muscle <= MUSCLE_SHARE * body)
        return int(min(clear.max(initial=0), np.argmax(body))) + 1

    # The mound widens level by level until it runs out over the chest to the rim of the body.
    top = int(front[tip])
    wall = chest_wall(around(footprint(top + margin[2])))
    base = next((k for k in range(top, wall) if (footprint(k) & rim).any()), wall)
    sides = around(footprint(max(base - margin[2], (top + wall) // 2, top)))
    start = max(int(half[slice(*sides[0]), slice(*sides[1])].min()) - margin[2], 0)
    return np.vstack([sides, [start, max(chest_wall(sides), start + 2)]])
