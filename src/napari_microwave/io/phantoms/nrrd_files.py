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
from napari_microwave.io.files import (
    MAX_TEXT_BYTES,
    File,
    open_data,
    read_exactly,
    read_numbers,
    size_of,
)
from napari_microwave.io.phantoms.segments import merged, segments_of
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

# The format allows C's spellings of a type and stdint's.
_C_TYPE_BYTES = {"char": 1, "short": 2, "longlong": 8, "int": 4}

Header = Mapping[str, Any]


def read_nrrd(file: File, request: Request) -> StoredVolume:
    with file.open("rb") as stream:
        lines = iter(lambda: stream.readline(max(MAX_TEXT_BYTES - stream.tell(), 0)), b"")
        header = {_field(k): v for k, v in nrrd.read_header(map(_decoded, lines)).items()}
        if missing := {"sizes", "type", "encoding"} - header.keys():
            raise InputError(
                f"the header has no {' or '.join(sorted(missing))}. Download or save it again."
            )
        sizes, segments = header["sizes"].tolist(), segments_of(header)
        axes = _axes_in_space(header)
        shape = three_axes([sizes[axis] for axis in axes])
        count = math.prod(sizes)
        if count != math.prod(shape) and not segments:
            raise InputError(
                f"each voxel has {count // math.prod(shape)} channels or frames. "
                "Save one label or value a voxel."
            )
        grid = _grid(header, axes, shape)
        if "datafile" in header:
            is_packed = header["encoding"].lower() in ("gzip", "gz")
            with open_data(file, header["datafile"], is_packed=is_packed) as (detached, size):
                values = _read_voxels(detached, size, header, count)
        else:
            values = _read_voxels(stream, size_of(file), header, count)
    others = [axis for axis in range(len(sizes)) if axis not in axes]
    layers = (
        values.reshape(sizes, order="F").transpose(others + axes).reshape(-1, *shape, order="F")
    )
    return merged(layers, segments, grid, request) if segments else StoredVolume(layers[0], grid)


def write_nrrd(path: str | Path, volume: np.ndarray, grid: VoxelGrid) -> None:
    """Write a volume of `grid.shape` as one compressed `.nrrd` file."""
    volume = storable(volume, grid)
    affine = LPS_TO_RAS @ grid.affine
    header = {
        "space": "left-posterior-superior",
        "space directions": affine[:3, :3].T,
        "space origin": affine[:3, 3],
        "space units": ["mm"] * 3,
        "kinds": ["domain"] * 3,
    }
    with Path(path).open("wb") as stream:
        nrrd.write(stream, volume, header, compression_level=3)


def _decoded(line: bytes) -> str:
    """pynrrd would drop what is not ASCII, and so turn µm into m."""
    try:
        return line.decode("utf-8-sig")
    except UnicodeDecodeError:
        return line.decode("latin-1")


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


def _axes_in_space(header: Header) -> list[int]:
    axes = range(len(header["sizes"]))
    if "spacedirections" in header:
        steps = header["spacedirections"]
        return [k for k in axes if steps[k] is not None and np.isfinite(steps[k]).all()]
    kinds = header.get("kinds", ["domain"] * len(axes))
    found = [k for k in axes if kinds[k].lower() in ("domain", "space", "none", "???")]
    checked_shape(header["sizes"][found])
    return [found[k] for k in spatial_axes(header["sizes"][found])]


def _grid(header: Header, axes: list[int], shape: tuple[int, int, int]) -> VoxelGrid | None:
    def factors(key: str, count: int) -> np.ndarray:
        units = [unit.strip("?") for unit in header.get(key) or [""]]
        if len(units) == len(header["sizes"]) != count:
            units = [units[axis] for axis in axes]
        return np.resize([LENGTH.factor(unit) for unit in units], count)

    units = "spaceunits" if header.get("spaceunits") else "units"
    if any(unit.lower().startswith(("pixel", "voxel", "px")) for unit in header.get(units, [])):
        return None
    if "spacedirections" in header:
        steps = np.transpose([header["spacedirections"][axis] for axis in axes])
        to_mm = factors(units, len(steps))
        affine = affine_from_steps(steps * to_mm[:, None], header.get("spaceorigin", 0) * to_mm)
    elif "spacings" in header and np.isfinite(header["spacings"][axes]).all():
        affine = affine_from_steps(np.diag(header["spacings"][axes] * factors(units, len(axes))))
    else:
        return None
    # Like ITK, take a space that is not anatomical for LPS.
    space = header.get("space", "").lower()
    if not space.startswith(("right", "ras")):
        affine[0] *= -1
    if "anterior" not in space and not space.startswith(("ras", "las")):
        affine[1] *= -1
    return VoxelGrid(shape, affine)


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
