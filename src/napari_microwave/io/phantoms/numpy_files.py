"""NumPy's `.npy` and `.npz`. Nothing is ever unpickled."""

import math
from typing import IO

import numpy as np
from numpy.lib import format as npy

from napari_microwave.io.files import File, open_archive, read_exactly
from napari_microwave.io.phantoms.variables import volume_from_variables, with_loss
from napari_microwave.io.phantoms.volume import Request, StoredVolume, require_real
from napari_microwave.model.phantoms.tissues import PERMITTIVITY
from napari_microwave.model.phantoms.voxels import three_axes


def read_npy(file: File, request: Request) -> StoredVolume:
    shape = three_axes(_shape(file))
    values = _array(file).reshape(shape)
    if values.dtype.kind == "c":
        return with_loss(StoredVolume(values.real, None, PERMITTIVITY), values.imag, None, request)
    return StoredVolume(values, grid=None)


def read_npz(file: File, request: Request) -> StoredVolume:
    with open_archive(file) as members:
        arrays = {member.name[:-4]: member for member in members if member.name.endswith(".npy")}
        shapes = {name: _shape(member) for name, member in arrays.items()}
        return volume_from_variables(shapes, lambda name: _array(arrays[name]), request)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = npy.read_magic(stream)
    return npy.read_array_header_1_0(stream) if major == 1 else npy.read_array_header_2_0(stream)


def _shape(file: File) -> tuple[int, ...]:
    with file.open("rb") as stream:
        return _header(stream)[0]


def _array(file: File) -> np.ndarray:
    with file.open("rb") as stream:
        shape, fortran_order, dtype = _header(stream)
        if dtype.kind != "c":
            require_real(dtype)
        data = read_exactly(stream, math.prod(shape) * dtype.itemsize)
    return data.view(dtype).reshape(shape, order="F" if fortran_order else "C")
