"""Volumes of voxels: how many there may be, where they lie in space, and how a mesh fills them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError

MAX_VOXELS = 300_000_000
CHUNK_VOXELS = 1_000_000  # at a time, so that temporary arrays stay small
RASTER_BATCH = 200_000  # cells, or trials of a cell against a voxel
RASTER_TOLERANCE = 1e-4  # in voxels and in barycentric coordinates: files round their nodes

Box = tuple[slice, ...]
Shape = tuple[int, int, int]


def check_voxel_count(shape: Sequence[int]) -> None:
    """Refuse an array of this shape if it is over the limit. Call it before allocating."""
    if math.prod(map(int, shape)) > MAX_VOXELS:
        raise InputError(
            f"the size {' x '.join(map(str, shape))} exceeds the limit of {MAX_VOXELS:,} voxels. "
            "Check the header, or crop or downsample the volume."
        )


def checked_shape(shape: Sequence[int]) -> Shape:
    """The three sizes of a volume; (a, b, 1) for a 2D image, across whichever axis it lies.

    Further axes of length 1 are dropped, since many programs save a series of one frame.
    """
    sizes = [int(size) for size in shape if size != 1]
    if len(sizes) not in (2, 3):
        raise InputError(
            f"the image is {len(sizes)}D ({' x '.join(map(str, shape)) or 'one number'}), but a "
            "phantom is a 3D volume or a 2D slice. Save one of those, with one number a voxel."
        )
    if min(sizes) < 1:
        raise InputError(f"the size {sizes} holds no voxels. Save the volume again.")
    check_voxel_count(sizes)
    return sizes[0], sizes[1], [*sizes, 1][2]


def three_axes(shape: Any) -> Shape:
    """Like `checked_shape`, but a slice that has three axes keeps its thin one where it is."""
    checked = checked_shape(shape)
    return (int(shape[0]), int(shape[1]), int(shape[2])) if len(shape) == 3 else checked


def chunks(*volumes: Any, access: Any = None) -> Any:
    """Flat pieces that cover volumes of one shape in memory order, which is by far the fastest."""
    return np.nditer(volumes, ["external_loop", "buffered"], access, buffersize=CHUNK_VOXELS)


def voxelwise(function: Callable[..., Any], *volumes: Any, dtype: Any = np.float32) -> np.ndarray:
    """`function(*volumes)` for a function that acts on each voxel alone, in little memory."""
    result = np.empty_like(volumes[0], dtype)
    with chunks(result, *volumes, access=[["writeonly"]] + [["readonly"]] * len(volumes)) as pieces:
        for piece, *parts in pieces:
            piece[...] = function(*parts)
    return result


@dataclass(frozen=True, eq=False)
class VoxelGrid:
    """The shape of a volume, and its `affine`: (4, 4), from array index to RAS position in mm.

    A 2D grid has one voxel along its last axis.
    """

    shape: Shape
    affine: np.ndarray

    def __post_init__(self) -> None:
        affine = np.array(self.affine, dtype=np.float64)
        is_matrix = affine.shape == (4, 4) and np.isfinite(affine).all()
        if not is_matrix or np.linalg.matrix_rank(affine[:3, :3]) < 3:
            raise InputError(
                "the voxel size or orientation is zero or not a number, or is no 4 x 4 matrix. "
                "Correct the header, or save the volume again."
            )
        if len(self.shape) == 3 and 1 in self.shape[:2]:
            # The thin axis of a slice goes last, and takes its direction along.
            affine = affine[:, [*np.argsort(np.equal(self.shape, 1), kind="stable"), 3]]
        affine.flags.writeable = False
        vars(self).update(shape=checked_shape(self.shape), affine=affine)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, VoxelGrid):
            return NotImplemented
        return self.shape == other.shape and np.array_equal(self.affine, other.affine)

    def __hash__(self) -> int:
        return hash(self.shape)

    @classmethod
    def from_spacing(cls, shape: Sequence[int], spacing_mm: ArrayLike) -> "VoxelGrid":
        """A grid along the RAS axes with voxel 0 at the origin. One spacing serves all axes,
        and two those of a slice."""
        shape, spacing = three_axes(shape), np.ravel(np.array(spacing_mm))
        if spacing.size == 2 and 1 in shape:
            spacing = np.insert(spacing, shape.index(1), min(spacing))
        is_numbers = spacing.size in (1, 3) and spacing.dtype.kind in "iuf"
        if not is_numbers or not all(0 < length < math.inf for length in spacing):
            raise InputError(
                f"the voxel size {spacing[:6].tolist()} cannot be used. "
                "Give one positive length in mm, or one for each axis."
            )
        return cls(shape, np.diag([*np.broadcast_to(spacing, 3), 1.0]))

    @property
    def is_2d(self) -> bool:
        """Whether it is a single slice."""
        return self.shape[2] == 1

    @property
    def spacing_mm(self) -> tuple[float, float, float]:
        """The voxel size along each array axis."""
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())

    def to_world(self, indices: ArrayLike) -> np.ndarray:
        """The positions in mm, (..., 3), of voxel indices, (..., 3), which need not be whole."""
        return np.asarray(indices) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def cropped(self, slices: Sequence[slice]) -> "VoxelGrid":
        """The grid of `volume[slices]`, whose voxels keep their positions in space."""
        kept = [range(size)[part] for size, part in zip(self.shape, slices, strict=True)]
        to_uncropped = np.diag([*(indices.step for indices in kept), 1])
        to_uncropped[:3, 3] = [indices.start for indices in kept]
        return VoxelGrid(three_axes(list(map(len, kept))), self.affine @ to_uncropped)


def rasterise(
    points: np.ndarray, simplices: np.ndarray, fields: list[np.ndarray], volumes: np.ndarray
) -> None:
    """Sample functions on tetrahedra or triangles at the centres of the voxels that they cover.

    points: (node, axis), in voxel indices.
    simplices: (cell, axis + 1) nodes, in any order.
    fields: each (node,) and linear in a cell, or (cell, 1) and constant in it.
    volumes: (field, *voxels), which is written in place.

    A point x lies in a cell if none of its barycentric coordinates λ is negative, where
    x = Σ λᵢ xᵢ over the corners and Σ λᵢ = 1. A linear field is Σ λᵢ fᵢ there.
    """
    shape = volumes[0].shape
    for start in range(0, len(simplices), RASTER_BATCH):
        corners = points[simplices[start : start + RASTER_BATCH]]
        edges = corners[:, 1:] - corners[:, :1]
        solid = np.flatnonzero(np.abs(np.linalg.det(edges)) > 1e-12)
        corners, to_barycentric = corners[solid], np.linalg.inv(edges[solid])

        # Each cell is tried against the voxels of its bounding box, all numbered in one run.
        low = np.ceil(corners.min(axis=1) - RASTER_TOLERANCE).clip(0).astype(int)
        high = np.minimum(np.floor(corners.max(axis=1) + RASTER_TOLERANCE) + 1, shape).astype(int)
        boxes = (high - low).clip(0)
        firsts = np.append(0, np.cumsum(boxes.prod(axis=1)))
        for first in range(0, firsts[-1], RASTER_BATCH):
            trial = np.arange(first, min(first + RASTER_BATCH, firsts[-1]))
            cell = np.searchsorted(firsts, trial, side="right") - 1
            voxel, rest = low[cell], trial - firsts[cell]
            for axis in reversed(range(len(shape))):
                rest, offset = np.divmod(rest, boxes[cell, axis])
                voxel[:, axis] += offset
            weights = np.einsum("ni,nij->nj", voxel - corners[cell, 0], to_barycentric[cell])
            weights = np.column_stack([1 - weights.sum(axis=1), weights])
            inside = weights.min(axis=1) >= -RASTER_TOLERANCE
            weights = weights[inside].clip(0)
            weights /= weights.sum(axis=1, keepdims=True)
            cell, voxel = start + solid[cell[inside]], voxel[inside]
            for volume, field in zip(volumes, fields, strict=True):
                if field.ndim == 1:
                    volume[*voxel.T] = np.vecdot(weights, field[simplices[cell]])
                else:
                    volume[*voxel.T] = field[cell, 0]
