"""MATLAB's `.mat`: version 4 to 7, and version 7.3, which is HDF5. Axes stay in MATLAB's order.

Arrays in structs and cells are named as in MATLAB: model.eps, slices{2}, models(3).eps.
"""

import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from napari_microwave.errors import InputError
from napari_microwave.io.files import (
    CHUNK_BYTES,
    File,
    check_unpacked_size,
    inflating,
    open_seekable,
    read_text,
)
from napari_microwave.io.phantoms.array_names import quantity
from napari_microwave.io.phantoms.hdf5_arrays import (
    as_text,
    check_array_count,
    is_numeric,
    loaded,
    self_contained_datasets,
)
from napari_microwave.io.phantoms.variables import volume_from_variables
from napari_microwave.io.phantoms.volume import Request, StoredVolume
from napari_microwave.model.phantoms.voxels import MAX_VOXELS, checked_shape

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_MATRIX, _COMPRESSED = 14, 15  # types of data element
_CELL, _STRUCT, _SPARSE = 1, 2, 5  # classes of matrix


def read_matlab(file: File, request: Request) -> StoredVolume:
    with open_seekable(file) as stream:
        is_hdf5 = b"\x89HDF\r\n" in stream.read(1024)
        stream.seek(0)
        return (_read_v73 if is_hdf5 else _read_v5)(stream, _lists_beside(file), request)


def _lists_beside(file: File) -> dict[str, np.ndarray]:
    """The 2D models of MWSegEval keep their coordinates and frequency in text files."""
    if not isinstance(file, Path):
        return {}
    others = [file.parent.parent / name for name in ("Configuration", "configuration")]
    for folder in (file.parent, *others):
        if (folder / "xNodes.txt").is_file():
            lists = [folder / f"{name}.txt" for name in ("xNodes", "yNodes", "frequency")]
            return {f.stem: np.array(read_text(f).split(), float) for f in lists if f.is_file()}
    return {}


def _read_v5(stream: IO[bytes], arrays: dict[str, np.ndarray], request: Request) -> StoredVolume:
    listed = scipy.io.whosmat(_Sipping(stream))
    shapes = {name: shape for name, shape, kind in listed if kind.startswith(_NUMERIC_CLASSES)}
    holders = [name for name, _, kind in listed if kind in ("struct", "cell")]

    def load(*names: str) -> dict[str, Any]:
        stream.seek(0)
        return scipy.io.loadmat(stream, variable_names=names)

    # A struct can only be read whole, which is not worth it where the phantom is in plain sight.
    in_sight = request.variable in shapes or (
        request.variable is None
        and any(
            quantity(n) in ("permittivity", "uwcem", "native") and min(shapes[n][:2]) > 1
            for n in shapes
        )
    )
    if holders and not in_sight:
        _check_holders(stream, [name in holders for name, _, _ in listed])
        held = load(*holders)
        arrays |= {path: array for name in holders for path, array in _flattened(name, held[name])}
    return volume_from_variables(
        {name: array.shape for name, array in arrays.items()} | shapes,
        lambda name: load(name)[name] if name in shapes else arrays[name],
        request,
    )


class _Sipping:
    """SciPy unpacks all that one read gives, which may be 130 MB, just to see a header."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self.seek, self.tell = stream, stream.seek, stream.tell

    def read(self, size: int) -> bytes:
        return self._stream.read(min(size, 4096))


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iubfc":
        yield name, value
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                yield from _flattened(f"{name}{{{number}}}", item)
            for field in value.dtype.names or ():
                index = f"({number})" if value.size > 1 else ""
                yield from _flattened(f"{name}{index}.{field}", item[field])


def _check_holders(stream: IO[bytes], wanted: list[bool]) -> None:
    """Checks the sizes in structs and cells before they are loaded, which SciPy cannot."""
    stream.seek(126)
    words = struct.Struct("<II" if stream.read(2) == b"IM" else ">II")
    start, total, arrays = 128, 0, 0
    for is_wanted in wanted:
        stream.seek(start)
        kind, size = words.unpack(stream.read(8))
        start += 8 + size
        if not is_wanted:
            continue
        element = stream
        if kind == _COMPRESSED:
            element = inflating(stream)
            kind, size = words.unpack(element.read(8))
        check_unpacked_size(total := total + size)
        # The parts of a matrix follow its header, so one pass meets those of every depth.
        left = size
        while True:
            if kind == _MATRIX and size:
                header = element.read(24)
                matrix_class, rank = (
                    words.unpack(header[8:16])[0] & 255,
                    words.unpack(header[16:])[1] // 4,
                )
                dims = element.read(8 * math.ceil(min(rank, 64) / 2))
                left -= 24 + len(dims)
                shape = struct.unpack_from(f"{words.format[0]}{min(rank, 64)}i", dims)
                check_array_count(arrays := arrays + 1)
                if matrix_class in (_CELL, _STRUCT):
                    check_array_count(math.prod(shape))
                elif matrix_class != _SPARSE and math.prod(shape) > MAX_VOXELS:
                    checked_shape(shape)
            elif kind < 2**16:  # any other type holds its few bytes in its tag
                padded = size + -size % 8
                if (left := left - padded) < -8:
                    raise InputError(
                        "a struct is damaged: a part exceeds the whole. Save it again."
                    )
                while padded and (skipped := len(element.read(min(padded, CHUNK_BYTES)))):
                    padded -= skipped
            if left < 8:
                break
            kind, size = words.unpack(element.read(8))
            left -= 8


def _read_v73(stream: IO[bytes], lists: dict[str, np.ndarray], request: Request) -> StoredVolume:
    with h5py.File(stream, "r") as file:
        self_contained_datasets(file)
        datasets: dict[str, h5py.Dataset] = {}
        pending = [(name, file.get(name)) for name in file if not name.startswith("#")]
        for count, (name, item) in enumerate(pending):
            check_array_count(count)
            kind = as_text(getattr(item, "attrs", {}).get("MATLAB_class", "double"))
            if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
                pending += [(f"{name}.{field}", item.get(field)) for field in item]
            elif not isinstance(item, h5py.Dataset) or "MATLAB_empty" in item.attrs:
                continue
            elif item.dtype == h5py.ref_dtype:
                check_array_count(len(pending) + item.size)
                owner, dot, field = name.rpartition(".")
                is_cell = kind == "cell" or not dot
                pending += [
                    (f"{name}{{{number}}}" if is_cell else f"{owner}({number}).{field}", file[link])
                    for number, link in enumerate(item[()].ravel(), 1)
                ]
            elif is_numeric(item) and kind.startswith(_NUMERIC_CLASSES):
                datasets[name] = item
        return volume_from_variables(
            {n: values.shape for n, values in lists.items()}
            | {name: dataset.shape[::-1] for name, dataset in datasets.items()},
            lambda name: loaded(datasets[name]).T if name in datasets else lists[name],
            request,
        )
