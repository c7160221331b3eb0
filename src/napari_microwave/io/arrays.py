"""The named arrays of numbers in NumPy, MATLAB and HDF5 files, for phantoms and scans alike.

An array's shape is known before it is read, so a reader can choose among them, and refuse one that
is too large, at no cost. Axes are in the writer's order, also in MATLAB's version 7.3, which stores
them reversed. Arrays in structs and cells are named as in MATLAB: model.eps, slices{2},
models(3).eps. Nothing is ever unpickled, and no file can draw data from another.
"""

import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from napari_microwave.errors import InputError
from napari_microwave.io.files import (
    CHUNK_BYTES,
    File,
    Inflating,
    check_unpacked_size,
    first_bytes,
    open_archive,
    open_seekable,
)
from napari_microwave.model.phantoms.voxels import check_voxel_count

if TYPE_CHECKING:
    import h5py

MAX_ARRAYS = 20_000
_COMPLEX_PAIR = ("real", "imag")  # the fields of MATLAB's complex numbers in HDF5
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
# From MathWorks' "MAT-File Format": two types of data element, and three classes of matrix.
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _SPARSE = 1, 2, 5


class LazyArray(NamedTuple):
    """An array in a file: its `shape`, and what reads it."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]


Arrays = dict[str, LazyArray]


def in_memory(values: np.ndarray) -> LazyArray:
    """An array that has been read already."""
    return LazyArray(values.shape, lambda: values)


@contextmanager
def open_arrays(file: File, suffice: Callable[[Arrays], bool]) -> Iterator[Arrays]:
    """The arrays of an `.npz`, `.mat` or HDF5 file by name. Load them before the block ends.

    Before version 7.3 a struct or cell can only be read whole. Those are left out if `suffice`
    says so of the other arrays.
    """
    suffix = file.suffix.lower()
    if suffix == ".npz":
        with open_archive(file) as members:
            yield {member.stem: npy_array(member) for member in members if member.suffix == ".npy"}
    elif suffix == ".mat" and b"\x89HDF\r\n" not in first_bytes(file, 1024):
        with open_seekable(file) as stream:
            yield _matlab5_arrays(stream, suffice)
    else:
        with open_hdf5(file) as root:
            yield _matlab73_arrays(root) if suffix == ".mat" else hdf5_arrays(root)


def npy_array(file: File) -> LazyArray:
    """The one array of an `.npy` file."""
    with file.open("rb") as stream:
        is_first = npy.read_magic(stream) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = read_header(stream)

    def load() -> np.ndarray:
        require_numbers(dtype, "iubfc")
        with file.open("rb") as stream:
            return npy.read_array(stream, allow_pickle=False)

    return LazyArray(shape, load)


def require_numbers(dtype: np.dtype, kinds: str = "iubf") -> None:
    """Refuse colours, text and pickled objects, and by default complex numbers too."""
    if dtype.kind not in kinds:
        raise InputError(f"the voxels are of type {dtype}, not real numbers. Save one a voxel.")


def c_type(name: str, is_big_endian: bool) -> np.dtype:
    """The type that a header names as C does: "unsigned short", "uchar", "int16_t", "Float32"."""
    word = re.sub(r"(?<=[tg]) ?int$|_t$|[ _]|n?signed|^vtktype", "", name.lower())
    # NumPy's own meanings of these words differ from C's, or from one system to another.
    word = {"char": "i1", "uchar": "u1", "int": "i4", "uint": "u4", "float": "f4"}.get(word, word)
    with suppress(TypeError):
        if (dtype := np.dtype(re.sub("^(u?)long$", r"\1longlong", word))).kind in "iuf":
            return dtype.newbyteorder(">" if is_big_endian else "<")
    raise InputError(f"the element type {name[:40]} is not read. Save integers or floats.")


def check_array_count(count: int) -> None:
    """Refuse a file of so many arrays that merely listing them would take long."""
    if count > MAX_ARRAYS:
        raise InputError(f"it holds over {MAX_ARRAYS:,} arrays. Save only those that are needed.")


@contextmanager
def open_hdf5(file: File) -> Iterator["h5py.File"]:
    """An HDF5 file, read through a stream, which no other program's lock stops."""
    import h5py  # slow to import

    with open_seekable(file) as stream, h5py.File(stream, "r") as root:
        yield root


def hdf5_datasets(root: "h5py.File") -> dict[str, "h5py.Dataset"]:
    """Every dataset by its path. A file that draws data from other files is refused."""
    import h5py

    datasets = {}

    def collect(name: str, link: object) -> str | None:
        if isinstance(link, h5py.HardLink) and isinstance(item := root[name], h5py.Dataset):
            datasets[name] = item
            return name if item.is_virtual or item.external else None
        return name if isinstance(link, h5py.ExternalLink) else None

    if outside := root.visititems_links(collect):
        raise InputError(f"the array {outside} is stored in another file. Save all in one file.")
    check_array_count(len(datasets))
    return datasets


def hdf5_arrays(root: "h5py.File") -> Arrays:
    """The datasets of numbers, in any group, by their paths."""
    found = hdf5_datasets(root).items()
    return {name: LazyArray(d.shape, partial(hdf5_values, d)) for name, d in found if _numeric(d)}


def hdf5_values(dataset: Any, *, reverse: bool = False) -> np.ndarray:
    """A dataset's or an attribute's values, with MATLAB's pairs as complex numbers."""
    count = max(dataset.size, math.prod(getattr(dataset, "chunks", None) or ()))
    check_unpacked_size(count * dataset.dtype.itemsize)
    values = np.asarray(dataset[()])
    if values.dtype.names == _COMPLEX_PAIR:
        values = values["real"] + 1j * values["imag"]
    return values.T if reverse else values


def _numeric(dataset: "h5py.Dataset") -> bool:
    is_numbers = dataset.dtype.kind in "iubfc" or dataset.dtype.names == _COMPLEX_PAIR
    return is_numbers and dataset.shape is not None


def _matlab73_arrays(root: "h5py.File") -> Arrays:
    """A struct is a group. A cell, or a field of an array of structs, is a list of references."""
    import h5py

    hdf5_datasets(root)
    arrays = {}
    pending = [(name, item) for name, item in root.items() if not name.startswith("#")]
    for name, item in pending:
        check_array_count(len(pending))
        kind = np.bytes_(item.attrs.get("MATLAB_class", "double")).astype(str)
        if item.attrs.keys() & {"MATLAB_sparse", "MATLAB_empty"}:
            continue
        if isinstance(item, h5py.Group):
            pending += [(f"{name}.{field}", member) for field, member in item.items()]
        elif item.dtype == h5py.ref_dtype:
            check_array_count(item.size)
            owner, dot, field = name.rpartition(".")
            is_cell = kind == "cell" or not dot
            pending += [
                (f"{name}{{{number}}}" if is_cell else f"{owner}({number}).{field}", root[link])
                for number, link in enumerate(item[()].ravel(), 1)
            ]
        elif _numeric(item) and kind.startswith(_NUMERIC_CLASSES):
            arrays[name] = LazyArray(item.shape[::-1], partial(hdf5_values, item, reverse=True))
    return arrays


def _matlab5_arrays(stream: IO[bytes], suffice: Callable[[Arrays], bool]) -> Arrays:
    """The variables of a `.mat` file of version 4 to 7."""
    import scipy.io  # slow to import

    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(stream, variable_names=[name])[name]

    listed = scipy.io.whosmat(stream)
    arrays = {
        name: LazyArray(shape, partial(load, name))
        for name, shape, kind in listed
        if kind.startswith(_NUMERIC_CLASSES)
    }
    holders = [name for name, _, kind in listed if kind in ("struct", "cell")]
    if holders and not suffice(arrays):
        _measure_holders(stream, [name in holders for name, _, _ in listed])
        for name in holders:
            arrays.update(_members(name, load(name)))
    return arrays


def _members(name: str, value: Any) -> Iterator[tuple[str, LazyArray]]:
    """The arrays of numbers in a variable as SciPy loads it, at any depth."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iubfc":
        yield name, in_memory(value)
    elif value.dtype.hasobject:
        for number, item in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                yield from _members(f"{name}{{{number}}}", item)
            index = f"({number})" if value.size > 1 else ""
            for field in value.dtype.names or ():
                yield from _members(f"{name}{index}.{field}", item[field])


def _measure_holders(stream: IO[bytes], wanted: list[bool]) -> None:
    """Check the sizes inside the `wanted` variables, which SciPy would load before it tells any.

    Each variable is a data element, and so is each of its parts: a type, a length and the data. The
    parts of a matrix follow its flags and its shape, so one pass meets those of every depth.
    """
    stream.seek(126)
    order = "<" if stream.read(2) == b"IM" else ">"

    def words(data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{order}{len(data) // 4}I", data)

    total = matrices = 0
    for is_wanted in wanted:
        kind, length = words(stream.read(8))
        end, element = stream.tell() + length, Inflating(stream)
        is_packed = is_wanted and kind == _COMPRESSED
        check_unpacked_size(total := total + length * (is_wanted and not is_packed))
        while is_packed and (tag := element.read(8)):
            kind, length = words(tag)
            if kind >= 2**16:  # a small element, whose tag holds its data too
                continue
            check_unpacked_size(total + length)
            if kind == _MATRIX and length:
                _, _, flags, _, _, shape_bytes = words(element.read(24))
                shape = words(element.read(shape_bytes + -shape_bytes % 8))[: shape_bytes // 4]
                check_array_count(matrices := matrices + 1)
                if flags % 256 in (_CELL, _STRUCT):
                    check_array_count(math.prod(shape))
                elif flags % 256 != _SPARSE:
                    check_voxel_count(shape)
            else:
                total += (padded := length + -length % 8)
                for skipped in range(0, padded, CHUNK_BYTES):
                    element.read(min(padded - skipped, CHUNK_BYTES))
        stream.seek(end)
