"""Where the voxels of a volume lie in space, and how many there may be."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError

MAX_VOXELS = 300_000_000
SLAB_VOXELS = 1_000_000

Box = tuple[slice, ...]


def checked_shape(shape: Sequence[int]) -> tuple[int, int, int]:
    """The three sizes of a volume. Readers call this on a header, before they allocate."""
    sizes = [int(size) for size in shape]
    described = " x ".join(map(str, sizes))
    # Many programs save a volume as a series of one frame.
    while len(sizes) > 3 and 1 in sizes:
        sizes.remove(1)
    if len(sizes) != 3 or 1 in sizes:
        dimensions = sum(size != 1 for size in sizes)
        raise InputError(
            f"the image is {dimensions}D ({described or 'one number'}), but a phantom is a 3D "
            "volume. Save the whole volume, with one number a voxel."
        )
    if min(sizes) < 1:
        raise InputError(f"the size {described} holds no voxels. Save the volume again.")
    if math.prod(sizes) > MAX_VOXELS:
        raise InputError(
            f"the size {described} exceeds the limit of {MAX_VOXELS:,} voxels. "
            "Check the header, or crop or downsample the volume."
        )
    return sizes[0], sizes[1], sizes[2]


def slabs(volume: np.ndarray) -> Iterator[Box]:
    """Indices that cover a volume in memory order, so that temporary arrays stay small."""
    axis = int(np.argmax(np.abs(volume.strides)))
    step = max(1, SLAB_VOXELS * volume.shape[axis] // volume.size)
    for start in range(0, volume.shape[axis], step):
        yield (slice(None),) * axis + (slice(start, start + step),)


@dataclass(frozen=True, eq=False)
class VoxelGrid:
    """The shape of a volume and its `affine`: (4, 4), array index to RAS position in mm."""

    shape: tuple[int, int, int]
    affine: np.ndarray

    def __post_init__(self) -> None:
        affine = np.array(self.affine, dtype=np.float64)
        if (
            affine.shape != (4, 4)
            or not np.isfinite(affine).all()
            or np.linalg.matrix_rank(affine[:3, :3]) < 3
        ):
            raise InputError(
                "the voxel size or orientation is zero or not a number. "
                "Correct the header, or save the volume again."
            )
        affine.flags.writeable = False
        object.__setattr__(self, "shape", checked_shape(self.shape))
        object.__setattr__(self, "affine", affine)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, VoxelGrid):
            return NotImplemented
        return self.shape == other.shape and np.array_equal(self.affine, other.affine)

    def __hash__(self) -> int:
        return hash(self.shape)

    @classmethod
    def from_spacing(cls, shape: Sequence[int], spacing_mm: ArrayLike) -> "VoxelGrid":
        """A grid along the RAS axes with voxel 0 at the origin. One spacing serves all axes."""
        spacing = np.asarray(spacing_mm, dtype=np.float64).ravel()
        if spacing.size not in (1, 3) or not (np.isfinite(spacing) & (spacing > 0)).all():
            raise InputError(
                f"the voxel size {spacing[:6].tolist()} cannot be used. "
                "Give three positive lengths in mm."
            )
        return cls(checked_shape(shape), np.diag([*np.broadcast_to(spacing, 3), 1.0]))

    @property
    def spacing_mm(self) -> tuple[float, float, float]:
        """The voxel size along each array axis."""
        first, second, third = np.linalg.norm(self.affine[:3, :3], axis=0).tolist()
        return first, second, third

    def cropped(self, slices: Sequence[slice]) -> "VoxelGrid":
        """The grid of `volume[slices]`, whose voxels keep their positions in space."""
        kept = [range(size)[part] for size, part in zip(self.shape, slices, strict=True)]
        to_uncropped = np.diag([*(indices.step for indices in kept), 1])
        to_uncropped[:3, 3] = [indices.start for indices in kept]
        shape = checked_shape([len(indices) for indices in kept])
        return VoxelGrid(shape, self.affine @ to_uncropped)
