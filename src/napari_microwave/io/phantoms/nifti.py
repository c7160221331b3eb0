"""NIfTI-1 and NIfTI-2 in one file, `.nii` or `.nii.gz`. Its axes are RAS, like ours."""

import gzip
import math
from pathlib import Path
from typing import IO, cast

import nibabel
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import GZIP_MAGIC, File, check_unpacked_size, read_exactly
from napari_microwave.io.phantoms.volume import (
    Request,
    StoredVolume,
    require_real,
    spatial_axes,
    storable,
)
from napari_microwave.io.units import LENGTH
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape, three_axes

_UNITS = {0: "", 1: "m", 2: "mm", 3: "µm"}


def read_nifti(file: File, request: Request) -> StoredVolume:
    with file.open("rb") as raw:
        compressed = raw.read(2) == GZIP_MAGIC
        raw.seek(0)
        stream = cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if compressed else raw
        header = _read_header(stream)
        sizes = header.get_data_shape()
        shape = checked_shape(sizes)
        dtype = header.get_data_dtype()
        require_real(dtype)
        offset = max(header.get_data_offset(), header.single_vox_offset)
        check_unpacked_size(offset)
        stream.seek(offset)
        data = read_exactly(stream, math.prod(shape) * dtype.itemsize)
    values = data.view(dtype).astype(dtype.newbyteorder("="), copy=False)
    slope, intercept = header.get_slope_inter()
    step = 0.0
    if slope is not None and (slope, intercept) != (1, 0):
        step = abs(slope) if dtype.kind in "iu" else 0.0
        values = values * np.float32(slope) + np.float32(intercept)
    affine = header.get_best_affine()
    if _has_two_places(header):
        request.notes.append(
            "Its sform and qform place the voxels differently. The sform is used; other programs "
            "may show the qform."
        )
    unit = int(header["xyzt_units"]) % 8
    affine[:3] *= LENGTH.factor(_UNITS.get(unit, f"code {unit}"))
    grid = VoxelGrid(three_axes([sizes[axis] for axis in spatial_axes(sizes)]), affine)
    return StoredVolume(values.reshape(three_axes(sizes), order="F"), grid, step=step)


def write_nifti(path: str | Path, volume: np.ndarray, grid: VoxelGrid) -> None:
    """Write a volume of `grid.shape`; compressed if `.gz` is among the path's suffixes."""
    volume = storable(volume, grid)
    image = nibabel.Nifti1Image(volume, grid.affine, dtype=volume.dtype)
    # Readers disagree on which of the two transforms counts, so give both.
    image.set_qform(grid.affine, "scanner")
    image.set_sform(grid.affine, "scanner")
    image.header.set_xyzt_units("mm")
    data = image.to_bytes()
    path = Path(path)
    path.write_bytes(gzip.compress(data, 3, mtime=0) if ".gz" in path.suffixes else data)


def _has_two_places(header: nibabel.Nifti1Header) -> bool:
    if not (header["qform_code"] and header["sform_code"]):
        return False
    sform = header.get_sform()
    try:
        # A qform is rounded to a quaternion.
        return bool(np.abs(header.get_qform() - sform).max() > 0.01 * np.abs(sform[:3, :3]).max())
    except (ValueError, nibabel.spatialimages.HeaderDataError):
        return True


def _read_header(stream: IO[bytes]) -> nibabel.Nifti1Header:
    start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if len(start) >= kind.sizeof_hdr:
            header = kind(start[: kind.sizeof_hdr], check=False)
            if header["sizeof_hdr"] == kind.sizeof_hdr and header["magic"] == kind.single_magic:
                # Old writers leave the sign of the third axis, and so this field, at zero.
                header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
                return header
    raise InputError(
        "there is no NIfTI header, so the file is truncated or of another format. "
        "Save it again as a single .nii or .nii.gz file."
    )
