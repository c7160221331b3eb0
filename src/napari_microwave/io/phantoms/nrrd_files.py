"""NRRD: `.nrrd`, or an `.nhdr` header with a data file.

pynrrd parses the header. The voxels are read here, because it unpacks them without a limit and
follows a header's path anywhere.
"""

import bz2
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, cast

import nrrd
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import MAX_TEXT_BYTES, File, data_file, read_exactly, size_of
from napari_microwave.io.phantoms.numbers import read_numbers
from napari_microwave.io.phantoms.volume import (
    LPS_TO_RAS,
    MM_PER_UNIT,
    StoredVolume,
    affine_from_steps,
    spatial_axes,
)
from napari_microwave.phantoms.voxels import VoxelGrid, checked_shape, three_axes

# The format allows C's spellings of a type and stdint's.
_C_TYPE_BYTES = {"char": 1, "short": 2, "longlong": 8, "int": 4}

Header = Mapping[str, Any]


def read_nrrd(file: File) -> StoredVolume:
    with file.open("rb") as stream:
        lines = iter(lambda: stream.readline(max(MAX_TEXT_BYTES - stream.tell(), 0)), b"")
        header = {_field(key): value for key, value in nrrd.read_header(lines).items()}
        if missing := {"sizes", "type", "encoding"} - header.keys():
            raise InputError(
                f"the header has no {' or '.join(sorted(missing))}. Download or save it again."
            )
        shape = checked_shape(header["sizes"])
        grid = _grid(header)
        if "datafile" in header:
            file = data_file(file, header["datafile"])
            with file.open("rb") as detached:
                values = _read_voxels(detached, size_of(file), header, math.prod(shape))
        else:
            values = _read_voxels(stream, size_of(file), header, math.prod(shape))
    return StoredVolume(values.reshape(shape, order="F"), grid)


def write_nrrd(path: str | Path, volume: np.ndarray, grid: VoxelGrid) -> None:
    """Write a volume of `grid.shape` as one compressed `.nrrd` file."""
    if volume.shape != grid.shape:
        raise ValueError(f"a volume of {volume.shape} does not fit a grid of {grid.shape}")
    code = volume.dtype.str[1:].replace("b1", "u1").replace("f2", "f4")
    affine = LPS_TO_RAS @ grid.affine
    header = {
        "space": "left-posterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
        "space units": ["mm"] * 3,
        "kinds": ["domain"] * 3,
    }
    with Path(path).open("wb") as stream:
        nrrd.write(stream, volume.astype(f"<{code}", copy=False), header, compression_level=3)


def _field(name: str) -> str:
    """The format spells several fields both with and without a space."""
    return name.lower().replace(" ", "")


def _dtype(header: Header) -> np.dtype:
    name = _field(header["type"])
    order = ">" if header.get("endian") == "big" else "<"
    kind = "u" if name.startswith("u") else "i"
    if name in ("float", "double"):
        return np.dtype(order + ("f4" if name == "float" else "f8"))
    if bits := re.fullmatch(r"u?int(8|16|32|64)(_t)?", name):
        return np.dtype(f"{order}{kind}{int(bits[1]) // 8}")
    for word, size in _C_TYPE_BYTES.items():
        if word in name:
            return np.dtype(f"{order}{kind}{size}")
    raise InputError(f"the type {name[:40]} is not a number. Save integers or floats.")


def _grid(header: Header) -> VoxelGrid | None:
    axes = spatial_axes(header["sizes"])
    if "spacedirections" in header:
        directions = header["spacedirections"]
        axes = [k for k, step in enumerate(directions) if np.isfinite(step).all()]
        affine = affine_from_steps(np.transpose(directions[axes]), header.get("spaceorigin"))
    elif "spacings" in header and np.isfinite(header["spacings"][axes]).all():
        affine = affine_from_steps(np.diag(header["spacings"][axes]))
    else:
        return None
    units = header.get("spaceunits") or header.get("units") or ["mm"]
    affine[:3] *= MM_PER_UNIT.get(units[-1].lower(), 1.0)
    # Like ITK, take a space that is not anatomical for LPS.
    space = header.get("space", "").lower()
    if not space.startswith(("right", "ras")):
        affine[0] *= -1
    if "anterior" not in space and not space.startswith(("ras", "las")):
        affine[1] *= -1
    return VoxelGrid(three_axes(header["sizes"][axes]), affine)


def _read_voxels(stream: IO[bytes], file_size: int, header: Header, count: int) -> np.ndarray:
    encoding = header["encoding"].lower()
    for _ in range(min(header.get("lineskip", 0), MAX_TEXT_BYTES)):
        stream.readline(MAX_TEXT_BYTES)
    if encoding in ("ascii", "text", "txt"):
        return read_numbers(stream, count, "the voxel list")
    dtype = _dtype(header)
    size, skip = count * dtype.itemsize, header.get("byteskip", 0)
    if encoding == "raw":
        # A skip of -1 says that the voxels end the file.
        stream.seek(max(file_size - size, stream.tell()) if skip < 0 else stream.tell() + skip)
        data = read_exactly(stream, size)
    elif encoding in ("gzip", "gz"):
        data = read_exactly(stream, size + max(skip, 0), compressed=True)[-size:]
    elif encoding in ("bzip2", "bz2"):
        data = read_exactly(cast(IO[bytes], bz2.BZ2File(stream)), size + max(skip, 0))[-size:]
    else:
        raise InputError(f"the encoding {encoding[:20]} is not read. Save it as raw or gzip.")
    return data.view(dtype).astype(dtype.newbyteorder("="), copy=False)
