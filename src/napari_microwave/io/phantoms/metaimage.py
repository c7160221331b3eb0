"""MetaImage: `.mha`, or an `.mhd` header with a data file. Its axes are LPS."""

import codecs
import io
import math
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import (
    MAX_TEXT_BYTES,
    File,
    open_data,
    read_exactly,
    read_numbers,
    read_text,
    size_of,
)
from napari_microwave.io.phantoms.volume import (
    LPS_TO_RAS,
    Request,
    StoredVolume,
    affine_from_steps,
    spatial_axes,
    storable,
)
from napari_microwave.io.units import LENGTH
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape, three_axes

ELEMENT_TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}

Header = dict[str, str]


def read_metaimage(file: File, request: Request) -> StoredVolume:
    """Array axes are in the order of `DimSize`."""
    with file.open("rb") as stream:
        detached = file.name.lower().endswith(".mhd") and size_of(file) <= MAX_TEXT_BYTES
        header = _read_header(io.BytesIO(read_text(file).encode()) if detached else stream)
        sizes = _sizes(header)
        shape = checked_shape(sizes)
        grid = _grid(header, sizes)
        name = header["elementdatafile"]
        if name.upper() == "LOCAL":
            if detached:
                _read_header(stream)
            values = _read_voxels(stream, header, math.prod(shape))
        elif name.upper().split()[:1] == ["LIST"] or "%" in name and len(name.split()) > 1:
            raise InputError(
                "the voxels are spread over one file a slice. Save the volume as a single .mha."
            )
        else:
            with open_data(file, name, is_packed=_flag(header, "compresseddata")) as (raw, size):
                skip = int(header.get("headersize", 0))
                if skip == -1:  # the voxels end the file
                    skip = size - math.prod(shape) * _dtype(header).itemsize
                raw.seek(max(skip, 0))
                values = _read_voxels(raw, header, math.prod(shape))
    return StoredVolume(values.reshape(three_axes(sizes), order="F"), grid)


def write_metaimage(path: str | Path, volume: np.ndarray, grid: VoxelGrid) -> None:
    """Write a volume of `grid.shape` as one compressed `.mha` file."""
    volume = storable(volume, grid)
    code = volume.dtype.str[1:]
    data = zlib.compress(volume.tobytes(order="F"), 3)
    affine = LPS_TO_RAS @ grid.affine

    def joined(numbers: object) -> str:
        return " ".join(map(repr, np.ravel(np.asarray(numbers)).tolist()))

    header = {
        "ObjectType": "Image",
        "NDims": 3,
        "BinaryData": True,
        "BinaryDataByteOrderMSB": False,
        "CompressedData": True,
        "CompressedDataSize": len(data),
        "TransformMatrix": joined((affine[:3, :3] / grid.spacing_mm).T),
        "Offset": joined(affine[:3, 3]),
        "ElementSpacing": joined(grid.spacing_mm),
        "DimSize": joined(grid.shape),
        "ElementType": next(name for name, known in ELEMENT_TYPES.items() if known == code),
        "ElementDataFile": "LOCAL",
    }
    text = "".join(f"{key} = {value}\n" for key, value in header.items())
    Path(path).write_bytes(text.encode() + data)


def _read_header(stream: IO[bytes]) -> Header:
    """The fields by lower-case name. Leaves the stream just after the last, `ElementDataFile`."""
    header = {}
    while stream.tell() < MAX_TEXT_BYTES and (line := stream.readline(MAX_TEXT_BYTES)):
        key, _, value = line.removeprefix(codecs.BOM_UTF8).decode(errors="replace").partition("=")
        header[key.strip().lower()] = value.strip()
        if "elementdatafile" in header:
            break
    for key in ("DimSize", "ElementType", "ElementDataFile"):
        if not header.get(key.lower()):
            raise InputError(
                f"the header has no {key}, so the file is truncated or not a MetaImage. "
                "Download or save it again."
            )
    return header


def _numbers(header: Header, count: int | None, *synonyms: str) -> np.ndarray | None:
    key = next((key for key in synonyms if key.lower() in header), None)
    if key is None:
        return None
    text = header[key.lower()]
    try:
        numbers = np.array(text.split(), dtype=np.float64)
    except ValueError:
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all() or count not in (None, numbers.size):
        raise InputError(
            f"the header's {key} = {text[:80]} is not a list of {count or 'finite'} numbers. "
            "Correct that line."
        )
    return numbers


def _flag(header: Header, *synonyms: str) -> bool:
    return any(header.get(key, "").lower().startswith(("t", "1")) for key in synonyms)


def _sizes(header: Header) -> list[int]:
    if header.get("elementnumberofchannels", "1") != "1":
        raise InputError("each voxel has several channels. Save one label or value a voxel.")
    sizes = _numbers(header, None, "DimSize")
    assert sizes is not None
    return [int(size) for size in sizes]


def _dtype(header: Header) -> np.dtype:
    name = header["elementtype"].upper().removesuffix("_ARRAY")
    if name not in ELEMENT_TYPES:
        raise InputError(
            f"the ElementType {name[:40]} is unknown. Use one of {', '.join(ELEMENT_TYPES)}."
        )
    big_endian = _flag(header, "binarydatabyteordermsb", "elementbyteordermsb")
    return np.dtype((">" if big_endian else "<") + ELEMENT_TYPES[name])


def _grid(header: Header, sizes: list[int]) -> VoxelGrid | None:
    n = len(sizes)
    spacing = _numbers(header, n, "ElementSpacing", "ElementSize")
    if spacing is None:
        return None
    matrix = _numbers(header, n * n, "TransformMatrix", "Rotation", "Orientation")
    origin = _numbers(header, n, "Offset", "Position", "Origin")
    # Each row of the stored matrix is the direction of one array axis.
    directions = np.eye(n) if matrix is None else matrix.reshape(n, n).T
    axes = spatial_axes(sizes)
    steps = (directions * spacing)[np.ix_(axes, axes)]
    affine = affine_from_steps(steps, None if origin is None else origin[axes])
    unit = header.get("distanceunits", "").strip("?")
    affine[:3] *= LENGTH.factor(unit)
    return VoxelGrid(three_axes([sizes[axis] for axis in axes]), LPS_TO_RAS @ affine)


def _read_voxels(stream: IO[bytes], header: Header, count: int) -> np.ndarray:
    dtype = _dtype(header)
    if "binarydata" in header and not _flag(header, "binarydata"):
        return read_numbers(stream, count, "the voxel list")
    data = read_exactly(stream, count * dtype.itemsize, compressed=_flag(header, "compresseddata"))
    return data.view(dtype).astype(dtype.newbyteorder("="), copy=False)


def write_volume(path: str | Path, volume: np.ndarray, grid: VoxelGrid) -> None:
    """Write a volume of `grid.shape` in the format that the path's suffixes name."""
    from napari_microwave.io.phantoms import nifti, nrrd_files

    suffixes = [suffix.lower() for suffix in Path(path).suffixes]
    writers = {".mha": write_metaimage, ".nrrd": nrrd_files.write_nrrd, ".nii": nifti.write_nifti}
    next(writers[s] for s in reversed(suffixes) if s in writers)(path, volume, grid)
