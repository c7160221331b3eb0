"""TIFF and PNG: one slice, a stack in one file, or a file for each slice.

Axes are the file's: page, row, column. A colour becomes the label 0xRRGGBB.
"""

import logging
import lzma
import math
import re
import zlib
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
import tifffile
from defusedxml import ElementTree
from PIL import ImageSequence, PngImagePlugin, TiffImagePlugin

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import require_numbers
from napari_microwave.io.files import File, check_unpacked_size, open_seekable
from napari_microwave.io.phantoms.formats import SEVERAL_CHANNELS, Request, StoredVolume
from napari_microwave.io.units import LENGTH
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape, three_axes

# A damaged file gets one message, without tifffile's remarks before it.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_image(file: File, request: Request) -> StoredVolume:
    """One PNG or TIFF file."""
    with open_seekable(file) as stream:
        if file.suffix.lower() == ".png":
            return StoredVolume(_read_png(stream))
        with tifffile.TiffFile(stream) as tiff:
            values = _read_tiff(tiff, stream)
            spacing = _spacing_mm(tiff, "YX" if 1 in values.shape else "ZYX")
    return StoredVolume(values, VoxelGrid.from_spacing(values.shape, spacing) if spacing else None)


def read_slices(files: Sequence[File], request: Request) -> StoredVolume:
    """A file for each slice, stacked along axis 0 in the order of the last number in each name."""
    numbers = [int(re.findall(r"\d+", file.name)[-1]) for file in files]
    files, gaps = [files[k] for k in np.argsort(numbers)], np.diff(sorted(numbers))
    if np.ptp(gaps) or not gaps[0]:
        raise InputError(
            f"the slices from {files[0].name} to {files[-1].name} are not evenly numbered, so some "
            "are missing or double. Keep one file for each slice."
        )
    slices: list[np.ndarray] = []
    for file in files:
        slices.append(values := read_image(file, request).values)
        if values.shape != (*slices[0].shape[:2], 1):
            raise InputError(f"{file.name} is not one slice of the size of the others. Remove it.")
        checked_shape((len(files), *values.shape))
    return StoredVolume(np.stack(slices)[..., 0])


def _read_png(stream: IO[bytes]) -> np.ndarray:
    with PngImagePlugin.PngImageFile(stream) as image:
        shape = three_axes(image.size[::-1])
        if image.n_frames > 1:
            raise InputError("the image is an animation. Save one slice, or a stack as TIFF.")
        pixels = np.array(image)
    return (_labels_of_colours(pixels) if pixels.ndim == 3 else pixels).reshape(shape)


def _labels_of_colours(pixels: np.ndarray) -> np.ndarray:
    """Labels from uint8 (..., grey or RGB, and perhaps alpha).

    An image that is all grey keeps its values, and a transparent pixel is 0.
    """
    channels, labels = pixels.shape[-1], pixels[..., 0]
    if channels > 4:
        raise InputError(SEVERAL_CHANNELS)
    if channels > 2 and np.ptp(pixels[..., :3], axis=-1).any():
        labels = (labels.astype(np.int32) * 256 + pixels[..., 1]) * 256 + pixels[..., 2]
    return labels * (pixels[..., -1] > 0) if channels in (2, 4) else labels


def _read_tiff(tiff: Any, stream: IO[bytes]) -> np.ndarray:
    """All pages, on three axes. Pages that were written one by one are each a series."""
    # tifffile goes on with the pages that it finds. In a whole file the last points to no other.
    stream.seek(tiff.pages.next_page_offset)
    is_cut = any(stream.read(tiff.tiff.offsetsize))
    first, count = tiff.series[0], len(tiff.series)
    if is_cut or tiff.is_ome and any(page is None for page in first):
        raise EOFError("pages are missing")
    sizes = dict(zip(first.axes, first.shape, strict=True))
    if sizes.get("C", 1) > 1 and sizes.keys() & {"Z", "T"}:
        raise InputError(SEVERAL_CHANNELS)
    if any((series.shape, series.dtype) != (first.shape, first.dtype) for series in tiff.series):
        raise InputError("the pages differ in size or type. Save the phantom's pages alone.")
    is_colour = first.axes.endswith("S") and first.dtype == np.uint8
    shape = three_axes((count,) * (count > 1) + first.shape[: first.ndim - is_colour])
    require_numbers(first.dtype)
    check_unpacked_size(first.nbytes * count)
    key = first.keyframe
    _check_compression(tiff, key, stream)
    known = tifffile.TIFF
    if key.compression in known.DECOMPRESSORS and key.predictor in known.UNPREDICTORS:
        values = np.array([series.asarray(maxworkers=1) for series in tiff.series])
    else:
        values = _pages_by_pillow(stream, key)
    return (_labels_of_colours(values) if is_colour else values).reshape(shape)


def _check_compression(tiff: Any, key: Any, stream: IO[bytes]) -> None:
    """Refuse lossy pages, and a strip or tile that unpacks to more than it should, as tifffile
    would unpack it to any length. `key` is the page that describes all."""
    codec = tifffile.COMPRESSION(key.compression).name
    if codec.endswith("JPEG"):
        raise InputError("JPEG compression changes labels and values. Save the TIFF without it.")
    check_unpacked_size(size := math.prod(key.chunks) * key.dtype.itemsize)
    most = 2 * size + 4096  # some programs pad a strip
    for page in tiff.pages if codec.endswith(("DEFLATE", "LZMA")) else ():
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
            stream.seek(offset)
            inflater = lzma.LZMADecompressor() if codec == "LZMA" else zlib.decompressobj()
            if len(inflater.decompress(stream.read(count), most)) == most:
                raise ValueError("a page unpacks to more voxels than its header announces")


def _pages_by_pillow(stream: IO[bytes], key: Any) -> np.ndarray:
    """For LZW above all, which tifffile leaves to a large optional package."""
    stream.seek(0)
    try:
        pages = ImageSequence.Iterator(TiffImagePlugin.TiffImageFile(stream))
        return np.array([np.array(page) for page in pages], key.dtype)
    except (SyntaxError, OSError) as error:
        raise InputError(
            f"its {key.dtype} voxels in {key.compression.name} compression cannot be unpacked. "
            "Save the TIFF without compression, or with deflate (zlib)."
        ) from error


def _spacing_mm(tiff: Any, axes: str) -> list[float]:
    """The voxel size along `axes`, of "ZYX", as OME or ImageJ give it; or an empty list.

    A plain TIFF's resolution is for printing.
    """
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        sizes = [
            (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
            for axis in axes
        ]
    else:
        imagej = tiff.imagej_metadata or {}
        if str(unit := imagej.get("unit", "pixel")).lower().startswith("pixel"):
            return []
        per_column, per_row = tiff.pages.first.resolution
        # ImageJ leaves out a spacing of 1.
        steps = {"Z": abs(imagej.get("spacing", 1)), "Y": 1 / per_row, "X": 1 / per_column}
        sizes = [(steps[axis], imagej.get(f"{axis.lower()}unit", unit)) for axis in axes]
    if any(step is None for step, _ in sizes):
        return []
    return [float(step) * LENGTH.factor(str(unit)) for step, unit in sizes]
