"""What a reader is asked for, and what it gives before the numbers have a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.phantoms.labels import LabelTable
from napari_microwave.model.phantoms.voxels import VoxelGrid

# MetaImage and most NRRD files count x to the left and y to the back. This is its own inverse.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
_WHY_UNUSED = {
    "labels": "the file gives permittivity and conductivity, or its own materials",
    "variable": "this kind of file holds one volume",
}


@dataclass
class Request:
    """The settings for reading a phantom. Whatever acts on one must `take` it, so that any
    setting that nothing acted on is known at the end."""

    labels: str | None = None
    voxel_mm: Any = None
    variable: str | None = None
    override_voxel_mm: bool = False
    notes: list[str] = field(default_factory=list)
    _taken: set[str] = field(default_factory=set)

    def take(self, key: str) -> Any:
        self._taken.add(key)
        return getattr(self, key)

    def is_taken(self, key: str) -> bool:
        return key in self._taken

    def all_notes(self) -> list[str]:
        notes = list(self.notes)
        for key, value in vars(self).items():
            given = value is not None and value is not False
            if given and key not in (*self._taken, "notes", "_taken"):
                why = _WHY_UNUSED.get(key, "this file does not need it")
                notes.append(f"The setting `{key}` has no effect: {why}.")
        return notes


@dataclass(frozen=True, eq=False)
class StoredVolume:
    """`values`: labels or relative permittivities on three axes, like the optional volumes.

    grid: None if the file gives no voxel size with a unit.
    labels: what the file itself says the values mean, as for the setting `labels`.
    fraction: UWCEM's pval. conductivity: S/m. imaginary: as for a `Phantom`.
    bare_spacing: the name and the lengths of a voxel size that has no unit.
    step: what the values were rounded to, if the file holds scaled integers.
    question: why the file does not say what its labels mean, and what to do.
    """

    values: np.ndarray
    grid: VoxelGrid | None
    labels: str | LabelTable | None = None
    fraction: np.ndarray | None = None
    conductivity: np.ndarray | None = None
    credit: str = ""
    imaginary: bool = False
    bare_spacing: tuple[str, np.ndarray] | None = None
    step: float = 0.0
    question: str = ""


def require_real(dtype: np.dtype) -> None:
    """Refuse colours, complex numbers, text and pickled objects."""
    if dtype.kind not in "iubf":
        raise InputError(
            f"the voxels are of type {dtype}, not real numbers. "
            "Save one label or real value a voxel."
        )


def storable(volume: np.ndarray, grid: VoxelGrid) -> np.ndarray:
    """A volume of `grid.shape`, little-endian and of a type that every format has."""
    if volume.shape != grid.shape:
        raise ValueError(f"a volume of {volume.shape} does not fit a grid of {grid.shape}")
    code = volume.dtype.str[1:].replace("b1", "u1").replace("f2", "f4")
    return volume.astype(f"<{code}", copy=False)


def spatial_axes(sizes: Sequence[int]) -> list[int]:
    """The two or three axes of a file that lie in space, without those of a series of one frame."""
    axes = list(range(len(sizes)))
    while len(axes) > 3:
        axes.remove(max(axis for axis in axes if sizes[axis] == 1))
    return axes


def affine_from_steps(steps: np.ndarray, origin: np.ndarray | None = None) -> np.ndarray:
    """(4, 4) from a column for each array axis. A 2D image is as thick as its shorter step."""
    rows, columns = steps.shape
    affine = np.eye(4)
    affine[:rows, :columns] = steps
    if origin is not None:
        affine[:rows, 3] = origin
    if columns == 2:
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        thickness = np.linalg.norm(steps, axis=0).min()
        affine[:3, 2] = normal * thickness / (np.linalg.norm(normal) or 1)
    return affine
