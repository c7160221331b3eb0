"""TIFF and PNG: one slice, a stack in one file, or a file for each slice.

Axes are the file's: page, row, column. A colour becomes the label 0xRRGGBB.
"""

import logging
import lzma
import re
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import tifffile
from defusedxml import ElementTree
from PIL import PngImagePlugin, TiffImagePlugin

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, check_unpacked_size, open_seekable, size_of
from napari_microwave.io.phantoms.volume import Request, StoredVolume, require_real
from napari_microwave.io.units import LENGTH
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape, three_axes

_CODEC = tifffile.COMPRESSION
_INFLATERS: dict[int, Any] = {
    _CODEC.ADOBE_DEFLATE: zlib.decompressobj,
    _CODEC.DEFLATE: zlib.decompressobj,
    _CODEC.LZMA: lzma.LZMADecompressor,
}


def read_image(file: File, request: Request) -> StoredVolume:
    with open_seekable(file) as stream:
        if file.name.lower().endswith(".png"):
            return StoredVolume(_read_png(stream), None)
        with _complaints() as complaints, tifffile.TiffFile(stream) as tiff:
            shape = three_axes(_stack_shape(tiff))
            if complaints:
                raise ValueError(complaints[0])
            values = _read_pages(tiff, stream, size_of(file)).reshape(shape)
            spacing = _spacing_mm(tiff)
    if spacing is None:
        return StoredVolume(values, None)
    lengths = spacing[1:] if shape[2] == 1 else spacing
    return StoredVolume(values, VoxelGrid.from_spacing(shape, lengths))


def read_slices(files: Sequence[File], request: Request) -> StoredVolume:
    """Stacked along axis 0, in the order of the numbers in their names."""

    def number(file: File) -> int:
        return int(re.findall(r"\d+", file.name)[-1])

    files = sorted(files, key=number)
    gaps = set(np.diff([number(file) for file in files]).tolist())
    if len(gaps) > 1 or 0 in gaps:
        raise InputError(
            f"the slices from {files[0].name} to {files[-1].name} are not evenly numbered, so some "
            "are missing or double. Keep one file for each slice."
        )
    slices: list[np.ndarray] = []
    for file in files:
        values = read_image(file, request).values
        if values.shape != (slices[0].shape if slices else (*values.shape[:2], 1)):
            raise InputError(f"{file.name} is not one slice of the size of the others. Remove it.")
        checked_shape((len(files), *values.shape))
        slices.append(values)
    return StoredVolume(np.stack(slices)[..., 0], None)


def _read_png(stream: IO[bytes]) -> np.ndarray:
    with PngImagePlugin.PngImageFile(stream) as image:
        shape = three_axes(image.size[::-1])
        if getattr(image, "n_frames", 1) > 1:
            raise InputError("the image is an animation. Save one slice, or a stack as TIFF.")
        pixels = np.array(image)
    return (_labels_of_colours(pixels) if pixels.ndim == 3 else pixels).reshape(shape)


def _labels_of_colours(pixels: np.ndarray) -> np.ndarray:
    """From (..., grey or RGB, and perhaps alpha). Grey keeps its value, and transparent is 0."""
    channels = pixels.shape[-1]
    colours = pixels[..., : 1 if channels == 2 else 3]
    if channels > 4 or (pixels.dtype != np.uint8 and np.ptp(colours, axis=-1).any()):
        raise InputError("each voxel has several channels. Save one label or value a voxel.")
    labels = colours[..., 0]
    if np.ptp(colours, axis=-1).any():
        labels = (labels.astype(np.int32) * 256 + colours[..., 1]) * 256 + colours[..., 2]
    return labels * (pixels[..., -1] > 0) if channels in (2, 4) else labels


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs that pages are missing, and goes on with the rest."""
    messages: list[str] = []
    thread, logger = threading.get_ident(), logging.getLogger("tifffile")

    def catch(record: logging.LogRecord) -> bool:
        if record.thread == thread and re.search(
            "corrupt|invalid.*(offset|page)|failed", text := record.getMessage()
        ):
            messages.append(text)
        return record.thread != thread

    logger.addFilter(catch)
    try:
        yield messages
    finally:
        logger.removeFilter(catch)


def _stack_shape(tiff: tifffile.TiffFile) -> tuple[int, ...]:
    """Without the samples of a colour. Pages that were written one by one are each a series."""
    first = tiff.series[0]
    sizes = dict(zip(first.axes, first.shape, strict=True))
    if sizes.get("C", 1) > 1 and ("Z" in sizes or "T" in sizes):
        raise InputError("each voxel has several channels. Save one label or value a voxel.")
    shape = tuple(
        n
        for axis, n in zip(first.axes, first.shape, strict=True)
        if axis != "S" or not _is_colour(first)
    )
    if len(tiff.series) > 1:
        if any((s.shape, s.dtype) != (first.shape, first.dtype) for s in tiff.series):
            raise InputError("the pages differ in size or type. Save the phantom's pages alone.")
        shape = (len(tiff.series), *shape)
    checked_shape(shape)
    require_real(first.dtype)
    check_unpacked_size(first.nbytes * len(tiff.series))
    return shape


def _is_colour(series: Any) -> bool:
    return series.axes.endswith("S") and series.dtype == np.uint8


def _read_pages(tiff: tifffile.TiffFile, stream: IO[bytes], file_size: int) -> np.ndarray:
    first = tiff.series[0]
    key = first.keyframe
    if key.compression in (_CODEC.JPEG, _CODEC.OJPEG):
        raise InputError("JPEG compression changes labels and values. Save the TIFF without it.")
    if key.compression != _CODEC.NONE:
        for page in tiff.pages:
            _check_segments(page, stream, file_size)
    if (
        key.compression in tifffile.TIFF.DECOMPRESSORS
        and key.predictor in tifffile.TIFF.UNPREDICTORS
    ):
        parts = [series.asarray(maxworkers=1) for series in tiff.series]
    else:
        parts = _pages_by_pillow(stream, key)
    values = parts[0] if len(parts) == 1 else np.stack(parts)
    return _labels_of_colours(values) if _is_colour(first) else values


def _check_segments(page: Any, stream: IO[bytes], file_size: int) -> None:
    """tifffile would unpack a strip or tile to any length."""
    key = page.keyframe
    size = int(np.prod(key.chunks, dtype=float)) * key.dtype.itemsize
    check_unpacked_size(size)
    for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True):
        if offset + count > file_size:
            raise ValueError("a page lies past the end")
        if inflater := _INFLATERS.get(key.compression):
            stream.seek(offset)
            # Some programs pad a strip.
            if len(inflater().decompress(stream.read(count), 2 * size + 4096)) == 2 * size + 4096:
                raise InputError(
                    "a page unpacks to more voxels than its header announces. Save the file again."
                )


def _pages_by_pillow(stream: IO[bytes], key: Any) -> list[np.ndarray]:
    """For LZW above all, which tifffile leaves to a large optional package."""
    stream.seek(0)
    try:
        image = TiffImagePlugin.TiffImageFile(stream)
        pages = []
        for number in range(image.n_frames):
            image.seek(number)
            pages.append(np.array(image).astype(key.dtype, copy=False))
    except (SyntaxError, OSError) as error:
        raise InputError(
            f"its {key.dtype} voxels in {_CODEC(key.compression).name} compression cannot be "
            "unpacked. Save the TIFF without compression, or with deflate (zlib)."
        ) from error
    return pages


def _spacing_mm(tiff: tifffile.TiffFile) -> list[float] | None:
    """Page, row and column, from OME or ImageJ. A plain TIFF's resolution is for printing."""
    is_stack = len(tiff.series) > 1 or sum(n > 1 for n in _stack_shape(tiff)) > 2
    if tiff.is_ome:
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels")
        lengths = [pixels.get(f"PhysicalSize{axis}") for axis in ("ZYX" if is_stack else "YYX")]
        units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    else:
        imagej = tiff.imagej_metadata or {}
        if str(unit := imagej.get("unit", "pixel")).lower().startswith("pixel"):
            return None
        # ImageJ leaves out a spacing of 1.
        per_column, per_row = tiff.pages.first.resolution
        lengths = [abs(imagej.get("spacing", 1)), 1 / per_row, 1 / per_column]
        units = [imagej.get("zunit", unit), imagej.get("yunit", unit), unit]
    if None in lengths:
        return None
    return [float(n) * LENGTH.factor(str(unit)) for n, unit in zip(lengths, units, strict=True)]
