"""VTK's images, and its XML meshes.

meshio reads no images. In a `.vtu` it unpacks without a limit, in quadratic time, and keeps only
the cells of the last piece; so the arrays of XML files are decoded here.
"""

import base64
import lzma
import math
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
from defusedxml import ElementTree

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, check_unpacked_size, size_of
from napari_microwave.io.phantoms.variables import volume_from_variables
from napari_microwave.io.phantoms.volume import Request, StoredVolume, affine_from_steps
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape, three_axes

_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_LEGACY_TYPES = {
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "float": "f4",
    "double": "f8",
}

_MOST_NODES = 1000  # in the lists of one cell

# By name: whether an array is given by cell, and what reads it.
Fields = Mapping[str, tuple[bool, Callable[[], np.ndarray]]]


class XmlFile:
    """A VTK XML file. The sum of the sizes that its arrays announce is checked on opening."""

    def __init__(self, file: File, kind: str) -> None:
        check_unpacked_size(size_of(file))
        content = file.read_bytes()
        self._appended, self._is_raw = memoryview(b""), False
        if tag := re.search(rb"<AppendedData([^>]*)>\s*_", content):
            self._appended, self._is_raw = memoryview(content)[tag.end() :], b"raw" in tag[1]
            content = content[: tag.start()] + b"</VTKFile>"
        root = ElementTree.fromstring(content)
        if root.get("type") != kind:
            raise InputError(
                f"it holds VTK's {str(root.get('type'))[:40]}, not {kind}. Save a mesh of the "
                "volume as .vtu, or an image as .vti."
            )
        self._order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self._word = self._dtype(root.get("header_type", "UInt32"))
        self._compressor = root.get("compressor")
        if self._compressor and self._compressor not in _INFLATERS:
            raise InputError(
                f"{self._compressor[:40]} is not read. Save it with ZLib, or with none."
            )
        self.dataset = root.find(kind)
        self.pieces = self.dataset.findall("Piece")
        check_unpacked_size(sum(map(self._checked_size, self.pieces)))

    def _checked_size(self, piece: Any) -> int:
        """The bytes of a piece's arrays, none of which may be longer than its counts allow."""
        if extent := piece.get("Extent"):
            sizes = np.diff(np.array(extent.split(), int).reshape(3, 2)).ravel() + 1
            points = cells = math.prod(checked_shape(sizes.tolist()))
        else:
            points, cells = (int(piece.get(f"NumberOf{what}")) for what in ("Points", "Cells"))
        total = 0
        for part in piece:
            for array in part.iterfind("DataArray"):
                count = points if part.tag.startswith("Point") else cells
                is_nodes = part.tag == "Cells" and array.get("Name") not in ("offsets", "types")
                each = _MOST_NODES if is_nodes else int(array.get("NumberOfComponents") or 1)
                size = self._announced(array)
                check_unpacked_size(total := total + size)
                if size > 8 * count * each and array.get("type") != "String":
                    raise InputError(
                        f"an array announces {size:,} bytes for {count:,} points or cells. "
                        "Save the file again."
                    )
        return total

    def fields(self, piece: Any) -> Fields:
        """Those with one number for each point or cell."""
        return {
            array.get("Name", ""): (where == "CellData", partial(self.array, array))
            for where in ("CellData", "PointData")
            for array in piece.iterfind(f"{where}/DataArray")
            if (array.get("NumberOfComponents") or "1") == "1" and array.get("type") != "String"
        }

    def array(self, element: Any) -> np.ndarray:
        dtype = self._dtype(element.get("type"))
        if element.get("format", "ascii") == "ascii":
            return np.fromstring(element.text or "", dtype.newbyteorder("="), sep=" ")
        header, payload = self._header(element)
        if not self._compressor:
            return np.frombuffer(payload(header[0]), dtype).astype(dtype.newbyteorder("="))
        packed_sizes = header[3:]
        packed, data, start = payload(sum(packed_sizes)), bytearray(), 0
        most = _unpacked_size(header)
        for size in packed_sizes:
            inflater = _INFLATERS[self._compressor]()
            data += inflater.decompress(packed[start : start + size], most - len(data) + 1)
            if len(data) > most:
                raise InputError("an array unpacks to more than it announces. Save the file again.")
            start += size
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="), copy=False)

    def _dtype(self, name: str) -> np.dtype:
        return np.dtype(self._order + np.dtype(name.lower()).str[1:])

    def _announced(self, element: Any) -> int:
        if element.get("format", "ascii") == "ascii":
            return 0
        header = self._header(element)[0]
        return _unpacked_size(header) if self._compressor else header[0]

    def _header(self, element: Any) -> tuple[list[int], Callable[[int], Any]]:
        """The sizes that precede an array, and what gives a number of the bytes after them."""
        is_appended = element.get("format") == "appended"
        if is_appended:
            data = self._appended[int(element.get("offset")) :]
        else:
            data = memoryview("".join(element.text.split()).encode())

        def read(start: int, size: int) -> Any:
            if is_appended and self._is_raw:
                return data[start : start + size]
            return base64.b64decode(data[start : start + _encoded(size)])[:size]

        def words(count: int) -> list[int]:
            return np.frombuffer(read(0, count * self._word.itemsize), self._word, count).tolist()

        header = words(3 + words(1)[0]) if self._compressor else words(1)
        length = len(header) * self._word.itemsize
        if is_appended and self._is_raw:
            return header, partial(read, length)
        # Writers differ in whether they encode the header on its own, which pads it.
        if data[_encoded(length) - 1 : _encoded(length)] == b"=":
            return header, partial(read, _encoded(length))
        return header, lambda size: memoryview(read(0, length + size))[length:]


def _encoded(size: int) -> int:
    return 4 * math.ceil(size / 3)


def _unpacked_size(header: list[int]) -> int:
    blocks, block_size, last_size = header[:3]
    return max(blocks - 1, 0) * block_size + (last_size or block_size) * (blocks > 0)


def read_vti(file: File, request: Request) -> StoredVolume:
    xml = XmlFile(file, "ImageData")
    if len(xml.pieces) != 1:
        raise InputError("the image is in several pieces. Merge them, and save it again.")

    def numbers(element: Any, key: str, default: str) -> np.ndarray:
        return np.array(element.get(key, default).split(), float)

    first, last = numbers(xml.pieces[0], "Extent", "").astype(int).reshape(3, 2).T
    directions = numbers(xml.dataset, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
    steps = directions * numbers(xml.dataset, "Spacing", "1 1 1")
    origin = numbers(xml.dataset, "Origin", "0 0 0") + steps @ first
    return _image(xml.fields(xml.pieces[0]), last - first + 1, steps, origin, request)


def read_structured_points(file: File, request: Request) -> StoredVolume | None:
    """A legacy `.vtk` file if it holds an image, and None if it holds a mesh."""
    with file.open("rb") as stream:
        start = stream.read(4096).decode("latin-1").upper().partition("\n")[2].partition("\n")[2]
    dimensions = re.search(r"DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", start)
    if dimensions:
        checked_shape(list(map(int, dimensions.groups())))
    if re.search(r"DATASET\s+POLYDATA", start):
        raise InputError("it holds a surface. Mesh the volume, or save it as an image.")
    if not (dimensions and re.search(r"DATASET\s+STRUCTURED_POINTS", start)):
        return None

    def numbers(key: str, default: float) -> np.ndarray:
        found = re.search(rf"(?:{key})\s+(\S+)\s+(\S+)\s+(\S+)", start)
        return np.array(found.groups() if found else [default] * 3, float)

    check_unpacked_size(size_of(file))
    with file.open("rb") as stream:
        fields = _legacy_fields(stream, start.lstrip().startswith("BINARY"), size_of(file))
    points = np.array(dimensions.groups(), int)
    return _image(
        fields, points, np.diag(numbers("SPACING|ASPECT_RATIO", 1)), numbers("ORIGIN", 0), request
    )


def _legacy_fields(stream: IO[bytes], is_binary: bool, file_size: int) -> Fields:
    fields = {}
    count, by_cell = 0, False
    for _ in ("version", "title"):
        stream.readline(4096)
    while line := stream.readline(4096):
        words = line.decode("latin-1").split()
        keyword = words[0].upper() if words else ""
        if keyword in ("POINT_DATA", "CELL_DATA"):
            count, by_cell = int(words[1]), keyword == "CELL_DATA"
            continue
        if keyword == "SCALARS":
            name, kind, size = words[1], words[2], count * int([*words, "1"][3])
            while (table := stream.readline(4096)) and not table.strip():
                pass
        elif keyword in ("COLOR_SCALARS", "VECTORS", "NORMALS"):
            is_colour = keyword == "COLOR_SCALARS"
            name, kind = words[1], "unsigned_char" if is_colour else words[2]
            size = count * (int(words[2]) if is_colour else 3)
        elif (
            len(words) == 4 and words[1].isdigit() and words[2].isdigit() and words[3][0].isalpha()
        ):
            name, kind, size = words[0], words[3], int(words[1]) * int(words[2])  # in a FIELD
        else:
            continue
        if size > file_size:
            raise ValueError(f"{name} is longer than the file")
        if is_binary:
            dtype = _legacy_dtype(kind.lower())
            values = np.frombuffer(stream.read(size * dtype.itemsize), dtype, size)
        else:
            values = _legacy_text(stream, size) * (255 if keyword == "COLOR_SCALARS" else 1)
        if size == count:
            fields[name] = (by_cell, partial(values.astype, values.dtype.newbyteorder("=")))
    return fields


def _legacy_dtype(name: str) -> np.dtype:
    if name.startswith("vtktype"):
        return np.dtype(name.removeprefix("vtktype")).newbyteorder(">")
    code = _LEGACY_TYPES.get(name.removeprefix("un").removeprefix("signed_"))
    if code is None:
        raise InputError(f"the type {name[:40]} is not read. Save integers or floats.")
    return np.dtype(">" + (code.replace("i", "u") if name.startswith("un") else code))


def _legacy_text(stream: IO[bytes], size: int) -> np.ndarray:
    values, filled = np.empty(size, np.float32), 0
    while filled < size:
        if not (line := stream.readline()):
            raise ValueError("the numbers end early")
        words = line.split()
        values[filled : filled + len(words)] = words
        filled += len(words)
    return values


def _image(
    fields: Fields, points: np.ndarray, steps: np.ndarray, origin: np.ndarray, request: Request
) -> StoredVolume:
    """Points are the centres of voxels; cells are voxels between the points."""
    cells = np.maximum(points - 1, 1)
    shapes = {
        n: tuple((cells if by_cell else points).tolist()) for n, (by_cell, _) in fields.items()
    }
    stored = volume_from_variables(
        shapes, lambda name: fields[name][1]().reshape(shapes[name], order="F"), request
    )
    if stored.values.shape != tuple(points):
        origin = origin + steps @ (points > 1) / 2
    grid = VoxelGrid(three_axes(stored.values.shape), affine_from_steps(steps, origin))
    return replace(stored, grid=grid)
