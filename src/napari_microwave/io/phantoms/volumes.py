"""The volumes of medical imaging: NIfTI, MetaImage, and NRRD with 3D Slicer's segmentations.

nibabel and pynrrd parse the headers. The voxels are read here, because those libraries unpack them
without a limit, and follow a header's path anywhere.

Array axes keep the file's order, in which the first runs fastest. NIfTI's space is RAS, like ours.
MetaImage's is LPS: x runs to the patient's left and y to her back. NRRD names its own.
"""

import bz2
import gzip
import math
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import c_type, require_numbers
from napari_microwave.io.files import (
    MAX_TEXT_BYTES,
    File,
    Inflating,
    check_unpacked_size,
    data_file,
    first_bytes,
    read_binary,
    read_numbers,
    read_text,
)
from napari_microwave.io.phantoms.formats import SEVERAL_CHANNELS, Request, StoredVolume
from napari_microwave.io.units import LENGTH
from napari_microwave.model.phantoms.phantom import MAX_LABELS
from napari_microwave.model.phantoms.tissues import Tissue, listed, tissues_named
from napari_microwave.model.phantoms.voxels import VoxelGrid, three_axes

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # to RAS, and back
_NIFTI_UNITS = ("", "m", "mm", "µm")  # by their code
_MET_TYPES = {"b": "CHAR", "h": "SHORT", "i": "INT", "q": "LONG_LONG", "f": "FLOAT", "d": "DOUBLE"}

# The fields of an NRRD header, by their names in lower case and without spaces.
Header = dict[str, Any]


def write_volume(path: str | Path, volume: np.ndarray, grid: VoxelGrid) -> None:
    """Write a volume of `grid.shape` as `.nii`, or compressed as `.nii.gz`, `.mha` or `.nrrd`."""
    # Little-endian, and of a type that every format has.
    code = volume.dtype.str[1:].replace("b1", "u1").replace("f2", "f4")
    volume, path = volume.astype(f"<{code}", copy=False), Path(path)
    if volume.shape != grid.shape:
        raise ValueError(f"a volume of {volume.shape} does not fit a grid of {grid.shape}")
    suffix, lps = path.suffix.lower(), (_LPS @ grid.affine)[:3]
    if suffix == ".nrrd":
        import nrrd

        header = {
            "space": "left-posterior-superior",
            "space directions": lps[:, :3].T,
            "space origin": lps[:, 3],
            "space units": ["mm"] * 3,
            "kinds": ["domain"] * 3,
        }
        nrrd.write(str(path), volume, header, compression_level=3)
    elif suffix == ".mha":
        data = zlib.compress(volume.tobytes(order="F"), 3)
        kind = _MET_TYPES[volume.dtype.char.lower().replace("l", "q")]
        fields: Header = {
            "CompressedData": True,
            "CompressedDataSize": len(data),
            "TransformMatrix": (lps[:, :3] / grid.spacing_mm).T,
            "Offset": lps[:, 3],
            "ElementSpacing": grid.spacing_mm,
            "DimSize": grid.shape,
            "ElementType": f"MET_{'U' * (code[0] == 'u')}{kind}",
            "ElementDataFile": "LOCAL",
        }
        text = "ObjectType = Image\nNDims = 3\nBinaryData = True\nBinaryDataByteOrderMSB = False\n"
        for key, value in fields.items():
            text += f"{key} = {' '.join(map(str, np.ravel(value)))}\n"
        path.write_bytes(text.encode() + data)
    else:
        import nibabel

        image = nibabel.Nifti1Image(volume, grid.affine, dtype=volume.dtype)
        # Readers disagree on which of the two transforms counts, so give both.
        image.set_qform(grid.affine, "scanner")
        image.set_sform(grid.affine, "scanner")
        image.header.set_xyzt_units("mm")
        image.to_filename(path)


def read_nifti(file: File, request: Request) -> StoredVolume:
    """NIfTI-1 or NIfTI-2 in one file, `.nii` or `.nii.gz`."""
    import nibabel

    with file.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if first_bytes(file, 2) == b"\x1f\x8b" else raw
        start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
        kind = nibabel.Nifti2Header if start[4:7] == b"n+2" else nibabel.Nifti1Header
        header = kind(start[: kind.sizeof_hdr], check=False)
        if header["sizeof_hdr"] != kind.sizeof_hdr or header["magic"] != kind.single_magic:
            raise ValueError("there is no NIfTI header")
        sizes, dtype = header.get_data_shape(), header.get_data_dtype()
        shape = three_axes(sizes if math.prod(sizes[3:]) > 1 else sizes[:3])
        require_numbers(dtype)
        check_unpacked_size(offset := max(header.get_data_offset(), header.single_vox_offset))
        stream.seek(offset)
        values = read_binary(stream, dtype, math.prod(shape))
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        values = values * np.float32(slope) + np.float32(intercept)
        # nibabel scales whole labels too, if it is given floats to save as integers. Each is then
        # within half a step of its own value.
        if dtype.kind in "iu" and np.abs(values - values.round()).max() < 0.6 * slope < 0.3:
            values = values.round()
    # Old writers leave the sign of the third axis, and so this field, at zero.
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1
    affine = header.get_best_affine()
    affine[:3] *= LENGTH.factor(_NIFTI_UNITS[header["xyzt_units"] % 8])
    return StoredVolume(values.reshape(shape, order="F"), VoxelGrid(shape, affine))


def read_metaimage(file: File, request: Request) -> StoredVolume:
    """MetaImage: `.mha`, or an `.mhd` header with a data file. It is put in NRRD's words."""
    lines, end = _header_lines(file, rb"(?i)ElementDataFile *=.*\n")
    pairs = (line.partition("=") for line in lines)
    fields = {key.strip().lower(): value.strip() for key, _, value in pairs}

    def numbers(*synonyms: str, default: Any = None) -> Any:
        for key in synonyms:
            if key.lower() in fields:
                try:
                    return np.array(fields[key.lower()].split(), float)
                except ValueError:
                    raise InputError(
                        f"the header's {key} is not a list of numbers. Correct that line."
                    ) from None
        return default

    def flag(key: str, default: str = "") -> bool:
        return fields.get(key, default).lower().startswith(("t", "1"))

    if fields.get("elementnumberofchannels", "1") != "1":
        raise InputError(SEVERAL_CHANNELS)
    sizes, name = np.array(fields["dimsize"].split(), int), fields["elementdatafile"]
    three_axes(sizes)
    if re.match(r"(?i)list\b(?!\.)|\S*%\S* ", name):
        raise InputError("the voxels are spread over one file a slice. Save a single .mha.")
    kind = re.sub("^met_|_array$", "", fields["elementtype"].lower())
    encoding = "gzip" if flag("compresseddata") else "raw"
    header = {
        "sizes": sizes,
        "type": {"long": "int", "ulong": "uint"}.get(kind, kind),  # its long has 32 bits
        "endian": "big" * (flag("binarydatabyteordermsb") or flag("elementbyteordermsb")),
        "encoding": encoding if flag("binarydata", "true") else "text",
        "spaceunits": [fields.get("distanceunits", "")],
        "spaceorigin": numbers("Offset", "Position", "Origin", default=np.zeros(len(sizes))),
    }
    if (spacing := numbers("ElementSpacing", "ElementSize")) is not None:
        # Each row of the matrix is the direction of one array axis.
        matrix = numbers("TransformMatrix", "Rotation", "Orientation", default=np.eye(len(sizes)))
        header["spacedirections"] = matrix.reshape(len(sizes), -1) * spacing[:, None]
    if name.upper() != "LOCAL":
        header |= {"datafile": name, "headersize": int(fields.get("headersize", 0))}
    return _read_volume(file, end, header, request)


def read_nrrd(file: File, request: Request) -> StoredVolume:
    """NRRD: `.nrrd`, or an `.nhdr` header with a data file."""
    import nrrd

    # pynrrd gets text, because from bytes it drops what is not ASCII, and so turns µm into m.
    lines, end = _header_lines(file, rb"\n\r?\n")
    header = {k.lower().replace(" ", ""): v for k, v in nrrd.read_header(lines).items()}
    return _read_volume(file, end, header, request)


def _header_lines(file: File, last: bytes) -> tuple[list[str], int]:
    """The lines of a header, which ends with the pattern `last` or with the file; and its bytes."""
    start = first_bytes(file, MAX_TEXT_BYTES)
    end = found.end() if (found := re.search(last, start)) else len(start)
    return read_text(start[:end]).split("\n"), end


def _read_volume(file: File, end: int, header: Header, request: Request) -> StoredVolume:
    """The volume that a header of `end` bytes describes."""
    sizes = header["sizes"]
    if (steps := header.get("spacedirections")) is not None:
        in_space = [step is not None and not np.isnan(step).any() for step in steps]
    else:
        kinds = header.get("kinds", ["space"] * len(sizes))
        in_space = [kind.lower() in ("domain", "space", "none", "???") for kind in kinds]
    if len(axes := np.flatnonzero(in_space)) > 3:  # perhaps a series of one frame
        axes = axes[sizes[axes] > 1]
    shape, count, segments = three_axes(sizes[axes]), math.prod(sizes.tolist()), _segments(header)
    if count != math.prod(shape) and not segments:
        raise InputError(SEVERAL_CHANNELS)
    grid, values = _grid(header, axes), _read_voxels(file, end, header, count)
    values = np.moveaxis(values.reshape(sizes, order="F"), axes, range(-len(axes), 0))
    layers = values.reshape(-1, *shape, order="F")
    stored = StoredVolume(layers[0], grid)
    if segments:
        _name_segments(stored, layers, segments, request)
    return stored


def _grid(header: Header, axes: Any) -> VoxelGrid | None:
    """The grid of the `axes` in space, or None if the header gives no lengths."""
    units = header.get("spaceunits") or np.take(header.get("units") or [""], axes, mode="clip")
    if "spacedirections" in header:
        steps = np.transpose([header["spacedirections"][axis] for axis in axes])[:3]
    else:
        steps = np.diag(header["spacings"][axes] if "spacings" in header else [np.nan])
    if np.isnan(steps).any() or any(re.match("(?i)pixel|voxel|px", unit) for unit in units):
        return None
    rows, columns = steps.shape
    to_mm = np.resize([LENGTH.factor(unit.strip("?")) for unit in units], rows)
    affine = np.eye(4)
    affine[:rows, :columns] = steps * to_mm[:, None]
    affine[:rows, 3] = header.get("spaceorigin", np.zeros(rows))[:3] * to_mm
    if columns == 2:  # a 2D image is as thick as its shorter step
        normal = np.cross(*affine[:3, :2].T)
        thickness = np.linalg.norm(affine[:3, :2], axis=0).min()
        affine[:3, 2] = normal * thickness / (np.linalg.norm(normal) or 1)
    # Like ITK, take a space that is not anatomical for LPS.
    for axis, as_ours in enumerate(["^(right|ras)", "anterior|^[rl]as"]):
        if not re.search(as_ours, header.get("space", "").lower()):
            affine[axis] *= -1
    return VoxelGrid(three_axes(header["sizes"][axes]), affine)


def _read_voxels(file: File, end: int, header: Header, count: int) -> np.ndarray:
    """The `count` voxels that follow a header of `end` bytes, or lie in the file that it names.

    NRRD's `byteskip` counts unpacked bytes, and MetaImage's `headersize` packed ones. For either,
    -1 says that the voxels end the file.
    """
    encoding, skip = header["encoding"].lower(), header.get("byteskip", 0)
    dtype = c_type(header["type"], header.get("endian") == "big")
    if "datafile" in header:
        file, end = data_file(file, header["datafile"]), header.get("headersize", 0)
    stream: Any
    with file.open("rb") as stream:
        stream.seek(max(end, 0))
        for _ in range(min(header.get("lineskip", 0), MAX_TEXT_BYTES)):
            stream.readline(MAX_TEXT_BYTES)
        if encoding in ("ascii", "text", "txt"):
            return read_numbers(stream, count, "the voxel list")
        if encoding in ("gzip", "gz", "bzip2", "bz2"):
            stream = Inflating(stream) if "gz" in encoding else bz2.BZ2File(stream)
        elif encoding != "raw":
            raise InputError(f"the encoding {encoding[:20]} is not read. Save it as raw or gzip.")
        elif min(skip, end) < 0:
            stream.seek(max(stream.tell(), stream.seek(0, 2) - count * dtype.itemsize))
        check_unpacked_size(skip)
        stream.read(max(skip, 0))
        return read_binary(stream, dtype, count)


def _segments(header: Header) -> list[tuple[str, int, int]]:
    """The name, layer and label of each of 3D Slicer's segments.

    Before Slicer 4.11 each segment had a layer of its own, in which it was 1.
    """
    numbers = sorted(map(int, re.findall(r"\bsegment(\d{1,6})_name\b", " ".join(header))))
    if len(numbers) > MAX_LABELS:
        raise InputError(f"there are over {MAX_LABELS:,} segments. Merge those of one tissue.")
    return [
        (
            header[f"segment{k}_name"],
            int(header.get(f"segment{k}_layer", k)),
            int(header.get(f"segment{k}_labelvalue", 1)),
        )
        for k in numbers
    ]


def _name_segments(
    stored: StoredVolume, layers: np.ndarray, segments: list[tuple[str, int, int]], request: Request
) -> None:
    """Make one volume of labels from the `layers`, and give each label the tissue of its name.

    Labels are the file's, or count the segments from 1 if its layers use one value twice. Where
    segments overlap the smaller one holds, as a tumour does inside a whole breast.
    """
    names = {value: name for name, _, value in segments}
    if len(names) < len(segments):
        names = {label: name for label, (name, _, _) in enumerate(segments, 1)}
    if len(layers) > 1:
        if layers.dtype.kind not in "iu":
            raise InputError("the layers are not labels. Save the segments as a binary labelmap.")
        sizes = [np.count_nonzero(layers[layer] == value) for _, layer, value in segments]
        stored.values = np.zeros_like(layers[0], np.int32)
        for _, label, (_, layer, value) in sorted(
            zip(sizes, names, segments, strict=True), key=lambda entry: -entry[0]
        ):
            stored.values[layers[layer] == value] = label
        if hidden := sum(sizes) - np.count_nonzero(stored.values):
            request.notes.append(f"Segments overlap in {hidden:,} voxels, where the smaller holds.")
    if unknown := [name for name in names.values() if not tissues_named(name)]:
        legend = listed((f"{label} is {names[label][:40]!r}" for label in names), 20)
        stored.question = (
            f"the segment {unknown[0][:40]!r} names no tissue. Rename it skin, fat, gland, muscle "
            f"or tumour, or set `labels` to the path of a tissue table, in which {legend}."
        )
    else:
        stored.labels = {0: Tissue.BACKGROUND} | {k: tissues_named(names[k])[0] for k in names}
