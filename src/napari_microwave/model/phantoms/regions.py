"""Choosing the part of a phantom to image: one breast of an exam, or a box given by hand.

An exam is seen as a relief: for each column of voxels from front to back, the depth of its first
tissue. A plane that moves inwards cuts the relief in mounds. The first two large ones are the
breasts, and each is followed down to the chest.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np
from scipy import ndimage

from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import TUMOURS, Tissue
from napari_microwave.model.phantoms.voxels import Box

Breast = Literal["auto", "left", "right", "whole"]

MARGIN_MM = 4.0  # left round a breast or a tumour: one step of the default mesh
# A mound of the body's front counts as a breast from this height and cross-section on.
MIN_HEIGHT_MM = 6.0
MIN_AREA_MM2 = 500.0
# Muscle that a box may hold, as a share of its tissue: stray voxels must not cut it short.
MUSCLE_SHARE = 5e-4


class _Side(NamedTuple):
    """One breast of an exam."""

    box: Box
    tumour: list[int]  # its malignant and its benign voxels


def select_region(
    phantom: Phantom, breast: Breast = "auto", crop: Sequence[int] | None = None
) -> Phantom:
    """Crop to `crop` (start and stop voxel on each axis) if it is given, and else to a breast.

    "auto" takes the side with the tumour, or else the left, and leaves any phantom that does not
    show two breasts as it is. The part's `region` says what was taken, and its `notes` warn of
    any tumour that was left out.
    """
    if breast not in get_args(Breast):
        raise InputError(f"`breast` cannot be {breast!r}. Use auto, left, right or whole.")
    if crop is not None:
        box = _box_by_hand(crop, phantom)
        part = _part(phantom, box, "the given box", "Widen `crop` to keep them.")
        if part.tissues is not None and not part.tissues.any():
            raise InputError(f"`crop` = {list(crop)} leaves an empty phantom. Move it onto tissue.")
        if breast in ("left", "right"):
            return part.noting(f"`breast` = {breast} has no effect, because `crop` is set.")
        return part
    if breast == "whole":
        return phantom
    if not (breasts := _breasts(phantom)):
        if breast == "auto":
            return phantom
        raise InputError(
            f"`breast` is {breast}, but two breasts were not found in this phantom. "
            "Set `breast` to whole, or give the box with `crop`."
        )
    side = max(("left", "right"), key=lambda s: breasts[s].tumour) if breast == "auto" else breast
    other = "right" if side == "left" else "left"
    remedy = f"They lie in the other one: set `breast` to {other} to image that."
    return _part(phantom, breasts[side].box, f"the {side} breast", remedy)


def _part(whole: Phantom, box: Box, name: str, remedy: str) -> Phantom:
    """The crop to `box`, with a note of any tumour outside it."""
    crop = ",".join(f"{part.start},{part.stop}" for part in box)
    part = replace(whole.cropped(box), region=f"{name}, crop={crop}")
    total = whole.tumour_voxels()
    if lost := total - part.tumour_voxels():
        return part.noting(f"{lost:,} of {total:,} tumour voxels are outside {name}. {remedy}")
    return part


def _box_by_hand(crop: Sequence[int], phantom: Phantom) -> Box:
    """The box that the setting `crop` gives."""
    pairs = list(zip(crop[::2], crop[1::2], phantom.grid.shape, strict=False))
    if len(crop) != 6 or not all(0 <= a <= b - min(size, 2) and b <= size for a, b, size in pairs):
        raise InputError(
            f"`crop` = {list(crop)} is not a box inside the {phantom.grid.shape} voxels. Give six "
            "indices, a start and a stop for each axis, at least 2 apart."
        )
    return tuple(slice(int(start), int(stop)) for start, stop, _ in pairs)


def _breasts(phantom: Phantom) -> dict[str, _Side]:
    """The "left" and the "right" breast, or nothing unless the tissues show two.

    The anatomy gives the directions, so any order of axes works. Only which side is the left comes
    from the affine. A box holds every tumour voxel of its side, however deep.
    """
    if phantom.tissues is None or phantom.grid.is_2d:
        return {}
    depth_axis, reverse = _facing(phantom.tissues)
    axes = [axis for axis in range(3) if axis != depth_axis] + [depth_axis]
    tissues = phantom.tissues.transpose(axes)[..., :: -1 if reverse else 1]
    spacing = np.take(phantom.grid.spacing_mm, axes)
    body = tissues != 0
    front = np.where(body.any(axis=2), body.argmax(axis=2), np.inf)
    if (tips := _two_tips(front, spacing)) is None:
        return {}
    across = int(np.argmax(np.abs(tips[0] - tips[1]) * spacing[:2]))
    tips = tips[np.argsort(tips[:, across])]
    to_the_right = max(phantom.grid.affine[:3, axes[across]], key=abs) > 0

    valley = _valley(front, tips, across)
    position = np.indices(front.shape)[across]
    voxels, centres = _tumours(tissues, across)
    margin = np.round(MARGIN_MM / spacing).astype(int)
    breasts = {}
    for side, tip, half, own in zip(
        ("left", "right") if to_the_right else ("right", "left"),
        tips,
        (position < valley, position > valley),
        (voxels[centres <= valley], voxels[centres > valley]),
        strict=True,
    ):
        start, stop = _bounds(tissues, np.where(half, front, np.inf), front, tuple(tip), margin)
        if len(own):  # each face that cuts off some tumour moves to a margin beyond it
            low, high = own.min(axis=0), own.max(axis=0) + 1
            start = np.where(low < start, np.maximum(low - margin, 0), start)
            stop = np.where(high > stop, np.minimum(high + margin, tissues.shape), stop)
        if reverse:
            start[2], stop[2] = tissues.shape[2] - stop[2], tissues.shape[2] - start[2]
        box = tuple(slice(int(start[k]), int(stop[k])) for k in np.argsort(axes))
        breasts[side] = _Side(box, [np.sum(tissues[*own.T] == kind) for kind in TUMOURS])
    return breasts


def _tumours(tissues: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """(voxel, 3) indices of all tumour; and for each, the centre along `axis` of its lesion."""
    voxels = np.argwhere((tissues == Tissue.MALIGNANT) | (tissues == Tissue.BENIGN))
    near = voxels - voxels.min(axis=0, initial=max(tissues.shape))
    mask = np.zeros(near.max(axis=0, initial=0) + 1, bool)
    mask[*near.T] = True
    lesion = ndimage.label(mask, np.ones((3, 3, 3)))[0][*near.T] - 1
    return voxels, (np.bincount(lesion, voxels[:, axis]) / np.bincount(lesion))[lesion]


def _facing(tissues: np.ndarray) -> tuple[int, bool]:
    """The axis from nipple to chest, and whether it runs backwards: skin covers only the front."""
    coarse = tissues[::2, ::2, ::2]

    def skin_seen(volume: np.ndarray, axis: int) -> int:
        first = np.argmax(volume != 0, axis=axis, keepdims=True)
        return int(np.count_nonzero(np.take_along_axis(volume, first, axis) == Tissue.SKIN))

    excess = [skin_seen(coarse, axis) - skin_seen(np.flip(coarse, axis), axis) for axis in range(3)]
    axis = int(np.argmax(np.abs(excess)))
    return axis, excess[axis] < 0


def _two_tips(front: np.ndarray, spacing: np.ndarray) -> np.ndarray | None:
    """(2, 2) indices of the tips of the first two mounds that a plane moving inwards cuts."""
    for level in np.unique(front[np.isfinite(front)]):
        mounds, _ = ndimage.label(front <= level)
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
    between = front[*map(slice, tips.min(axis=0), tips.max(axis=0) + 1)]
    profile = between.min(axis=1 - across)
    return tips[0, across] + np.flatnonzero(profile == profile.max()).mean()


def _bounds(
    tissues: np.ndarray, half: np.ndarray, front: np.ndarray, tip: tuple, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The start and the stop, each (3,), of the box round the breast at `tip`.

    `half` is the relief on its side, and `margin` is in voxels along each axis.
    """
    rim = ~ndimage.binary_erosion(np.isfinite(front))

    def footprint(level: int) -> np.ndarray:
        """The columns in which a plane at this depth cuts the breast's mound."""
        mounds, _ = ndimage.label(half <= level)
        return mounds == mounds[tip]

    def around(level: int) -> Box:
        """The rectangle round the footprint, with the margin."""
        widened = ndimage.maximum_filter(footprint(level), 2 * margin[:2] + 1)
        return ndimage.find_objects(widened, max_label=1)[0]

    def chest_wall(sides: Box) -> int:
        """The depth at which muscle begins in a rectangle, or else at which the body ends."""
        muscle = np.count_nonzero(tissues[sides] == Tissue.MUSCLE, axis=(0, 1)).cumsum()
        body = np.count_nonzero(tissues[sides], axis=(0, 1)).cumsum()
        clear = np.flatnonzero(muscle <= MUSCLE_SHARE * body)
        return int(min(clear.max(initial=0), np.argmax(body))) + 1

    # The mound widens level by level until it runs out over the chest to the rim of the body.
    top = int(front[tip])
    wall = chest_wall(around(top + margin[2]))
    base = next((k for k in range(top, wall) if (footprint(k) & rim).any()), wall)
    a, b = sides = around(max(base - margin[2], (top + wall) // 2, top))
    first = max(int(half[sides].min()) - margin[2], 0)
    last = max(chest_wall(sides), first + 2)
    return np.array([a.start, b.start, first]), np.array([a.stop, b.stop, last])
