"""Meshes with values by node or by cell, which are resampled to voxels; and VTK's images.

meshio reads the meshes, except `.vtu`, which it unpacks without a limit and in quadratic time. It
reads no images. So the arrays of VTK's XML files and of its legacy images are decoded here, as
"VTK File Formats" in VTK's manual describes them.
"""

import base64
import lzma
import math
import re
import tempfile
import zlib
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import ElementTree

from napari_microwave.errors import InputError
from napari_microwave.io.arrays import (
    Arrays,
    LazyArray,
    c_type,
    hdf5_datasets,
    in_memory,
    open_hdf5,
)
from napari_microwave.io.files import (
    File,
    beside,
    check_unpacked_size,
    data_file,
    first_bytes,
    read_numbers,
    read_text,
    size_of,
)
from napari_microwave.io.phantoms.formats import Request, StoredVolume
from napari_microwave.io.phantoms.named_arrays import NamedArray, stored_among
from napari_microwave.io.units import CONDUCTIVITY
from napari_microwave.model.phantoms.tissues import PERMITTIVITY, AmbiguousVariable
from napari_microwave.model.phantoms.voxels import (
    RASTER_TOLERANCE,
    VoxelGrid,
    rasterise,
    three_axes,
)

# The default voxels: values by cell need enough to show the cells, and none need very many.
MIN_VOXELS_A_SIDE, MAX_VOXELS_A_SIDE = 40, 200

# The meshes published with the paper are dimensionless, and begin with a lattice of 4 mm. Their
# values are divided by the liquid's ε.
PAPER_LATTICE = (39, 44, 37)
PAPER_ORIGIN = -0.7
PAPER_STEPS = (0.0368, 0.0326, 0.0389)
PAPER_STEP_MM = 4.0
PAPER_DIVISOR = 5.0

# Each shape of cell as tetrahedra or triangles of its corners, which come first among its nodes;
# and VTK's numbers for its linear, quadratic and Lagrange cells. Points and lines fill nothing.
_SHAPES = {
    "tetra": ("0123", (10, 24, 71)),
    "pyramid": ("0124 0234", (14, 27, 74)),
    "wedge": ("0123 1234 2345", (13, 26, 32, 73)),
    "hexahedron": ("0126 0236 0376 0746 0456 0516", (12, 25, 29, 33, 72)),
    "voxel": ("0137 0327 0267 0647 0457 0517", (11,)),
    "triangle": ("012", (5, 22, 34, 69)),
    "quad": ("012 023", (9, 23, 28, 70)),
    "pixel": ("013 032", (8,)),
    "vertex|line|curve": ("", (0, 1, 2, 3, 4, 21, 35, 68)),
}
_INFLATERS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
_XML_PARTS = ("Points", "Cells", "CellData", "PointData")
# In a legacy file: the line that says where the next arrays lie and how long they are; or the
# heading of an array with one number a voxel, with its name and, unless it is colours, its type.
_LEGACY_HEADINGS = (
    rb"(?i)\n *(?:(POINT_DATA|CELL_DATA) +(\d+)|SCALARS +(\S+) +(\w+)(?: +1)?\s+LOOKUP_TABLE.*"
    rb"|COLOR_SCALARS +(\S+) +1|(\S{1,256}) +1 +\d+ +([a-z]\w+)) *\r?(?=\n)"
)


Fields = dict[str, np.ndarray]
# The cells of one kind: meshio's name for it or VTK's number, and their nodes as (cell, node).
Block = tuple[str | int, np.ndarray]
# The points (node, 2 or 3), the cells, fields by node, and flat ones in the order of the cells.
Mesh = tuple[np.ndarray, list[Block], Fields, Fields]


def read_mesh(file: File, request: Request) -> StoredVolume:
    """Resample a mesh whose coordinates are mm. A flat one in x and y gives a 2D phantom."""
    check_unpacked_size(size_of(file))
    points, blocks, by_node, by_cell = _read(file)
    points = np.pad(np.asarray(points, np.float64), [(0, 0), (0, 3 - points.shape[1])])
    simplices, counts = _simplices(points, blocks)
    # Only a field of one number a cell or a node can be the phantom's.
    named = {k: f.repeat(counts)[:, None] for k, f in by_cell.items() if f.size == len(counts)}
    named |= {k: f.ravel() for k, f in by_node.items() if f.size == len(f)}
    voxel_mm, fields = request.voxel_mm, _paper_values(file, points)
    labels: str | None = PERMITTIVITY
    if fields:
        points = (points - PAPER_ORIGIN) / PAPER_STEPS * PAPER_STEP_MM
        voxel_mm = PAPER_STEP_MM if voxel_mm is None else voxel_mm
    else:
        fields, labels = _chosen_fields(named, request)
    if not all(np.isfinite(field).all() for field in fields):
        raise InputError("some of its values are NaN or infinite. Replace those with real values.")

    axes = simplices.shape[1] - 1
    grid = _covering_grid(points, simplices, voxel_mm, by_cell=fields[0].ndim == 2)
    indices = ((points - grid.affine[:3, 3]) / grid.spacing_mm)[:, :axes]
    volumes = np.zeros((len(fields), *grid.shape), np.float32)
    volumes[0] = fields[0].min() if labels else 0  # outside the mesh
    rasterise(indices, simplices, fields, volumes.reshape(-1, *grid.shape[:axes]))
    return StoredVolume(volumes[0], grid, labels, conductivity=volumes[1] if fields[1:] else None)


def _simplices(points: np.ndarray, blocks: list[Block]) -> tuple[np.ndarray, np.ndarray]:
    """The cells cut into tetrahedra, or those of a flat mesh into triangles.

    Gives their nodes as (simplex, corner), and (cell,) into how many each cell is cut.
    """
    corners = 3 if len(points) and np.ptp(points[:, 2]) == 0 else 4
    pieces = [nodes[:, _cut(kind, corners)] for kind, nodes in blocks]  # (cell, simplex, corner)
    if not any(map(np.size, pieces)):
        raise InputError(
            "the mesh has no tetrahedra or other solid cells. Mesh the volume, not only its "
            "surface; a 2D mesh must lie in a plane of constant z."
        )
    simplices = np.vstack([piece.reshape(-1, corners) for piece in pieces])
    if not np.isfinite(points).all() or simplices.min() < 0 or simplices.max() >= len(points):
        raise ValueError("the mesh has NaN coordinates or cells without nodes")
    return simplices, np.hstack([np.full(*piece.shape[:2]) for piece in pieces])


def _cut(kind: str | int, corners: int) -> np.ndarray:
    """(simplex, corner) for a kind of cell; no simplex if it is flatter than the mesh.

    A cell that cannot be filled is refused, not left out.
    """
    for name, (simplices, numbers) in _SHAPES.items():
        if kind in numbers or re.match(f"(?i)(vtk_lagrange_)?({name})", str(kind)):
            fitting = [list(simplex) for simplex in simplices.split() if len(simplex) == corners]
            return np.array(fitting, int)
    raise InputError(
        f"the mesh has cells of type {kind}, which are not read. "
        "Split them into tetrahedra, as ParaView's Tetrahedralize does."
    )


def _paper_values(file: File, points: np.ndarray) -> list[np.ndarray]:
    """Unweighted ε and σ by node if this is a mesh of the paper, with its lists beside it as
    epsref3.m and sigmaref3.m are beside ref3.inp. Otherwise nothing."""
    lists = [beside(file, f"{prefix}{file.stem}.m") for prefix in ("eps", "sigma")]
    lattice = np.indices(PAPER_LATTICE).reshape(3, -1, order="F").T * PAPER_STEPS + PAPER_ORIGIN
    is_papers = len(points) >= len(lattice) and all(path.is_file() for path in lists)
    if not is_papers or not np.allclose(points[: len(lattice)], lattice, atol=1e-5):
        return []
    values = [read_numbers(path.open("rb"), len(points), path.name) for path in lists]
    return list(np.array(values, np.float64) * PAPER_DIVISOR)


def _chosen_fields(fields: Fields, request: Request) -> tuple[list[np.ndarray], str | None]:
    """The permittivity and any conductivity; or else whole numbers by cell, which are labels.

    Also gives what the first field means, as for `StoredVolume.labels`.
    """
    named = list(map(NamedArray, fields))
    whole = [name for name, field in fields.items() if field.ndim == 2 and field.dtype.kind in "iu"]
    variable, request.variable = request.variable, None
    wanted = variable or PERMITTIVITY
    found = [field for field in named if field.name.lower() == wanted.lower()]
    if variable is None:
        regions = [f for f in named if f.name in whole and f.name != "gmsh:geometrical"]
        found = found or [field for field in named if field.kind == PERMITTIVITY]
        if request.labels:
            found = found or regions
    if len(found) != 1:
        raise AmbiguousVariable(
            f"the mesh has {'several fields' if found else 'no field'} named like {wanted}; it "
            f"has {', '.join(fields) or 'none'}. Set `variable` to the field of ε or labels, or "
            "keep the paper's eps and sigma files beside its mesh."
        )
    [chosen] = found
    if chosen.name in whole and PERMITTIVITY not in (chosen.kind, request.labels):
        return [fields[chosen.name]], None
    loss = chosen.partner("conductivity", named)
    losses = [fields[loss.name] * CONDUCTIVITY.factor(loss.unit)] if loss else []
    return [fields[chosen.name], *losses], PERMITTIVITY


def _covering_grid(
    points: np.ndarray, simplices: np.ndarray, voxel_mm: Any, *, by_cell: bool
) -> VoxelGrid:
    """Voxel centres from corner to corner of the mesh; by default as fine as its short edges."""
    extent, axes = np.ptp(points, axis=0), simplices.shape[1] - 1
    if (width := extent.max()) < 3:  # in metres, every body is less
        raise InputError(
            f"the mesh is only {width:.3g} across, and its coordinates are read as mm. "
            "If they are metres, multiply them by 1000."
        )
    if voxel_mm is None:
        corners = points[simplices[:: max(1, len(simplices) // 50_000)]]  # a sample is enough
        size = np.quantile(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), 0.1)
        if by_cell:  # voxels as large would meet only the corners, where the values jump
            size = min(size / 2, width / MIN_VOXELS_A_SIDE)
        voxel_mm = np.minimum(max(size, width / MAX_VOXELS_A_SIDE), extent[:axes])
    affine = VoxelGrid.from_spacing((2,) * axes, voxel_mm).affine.copy()
    affine[:3, 3] = points.min(axis=0)
    shape = [int(steps + RASTER_TOLERANCE) + 1 for steps in extent / affine.diagonal()[:3]]
    if 1 in shape[:axes]:
        raise InputError("the voxels are larger than the mesh. Set a smaller `voxel_mm`.")
    return VoxelGrid(three_axes(shape), affine)


def _read(file: File) -> Mesh:
    """By each format's own reader in meshio, whose `read` exits the process on a bad file and
    takes `.inp` for Abaqus."""
    if (suffix := file.suffix.lower()) == ".vtu":
        return _read_vtu(file)
    import meshio

    name = {".inp": "avsucd", ".avs": "avsucd", ".msh": "gmsh", ".vtk": "vtk"}.get(suffix, "xdmf")
    if name == "avsucd":
        _check_avs_counts(file)
    if name == "xdmf":
        _check_xdmf_references(file)
    with tempfile.TemporaryDirectory() as folder:
        path = file if isinstance(file, Path) else Path(folder) / f"mesh{suffix}"
        if path != file:  # meshio wants a real file; the name is ours, not the archive's
            path.write_bytes(file.read_bytes())
        mesh = getattr(meshio, name).read(str(path))
    blocks = [(block.type, block.data) for block in mesh.cells]
    by_cell = {name: np.concatenate(parts, axis=None) for name, parts in mesh.cell_data.items()}
    return mesh.points, blocks, mesh.point_data, by_cell


def _check_avs_counts(file: File) -> None:
    """meshio would allocate whatever the first line announces."""
    counts = re.match(rb"(?:\s*#.*)*\s*(\d+) +(\d+)( +\d+){3}\s", first_bytes(file, 2**16))
    if not counts:
        raise InputError(
            "it does not begin with the five counts of an AVS-UCD mesh. An Abaqus .inp has no "
            "values: save the mesh and its values as .vtu."
        )
    if 8 * (int(counts[1]) + int(counts[2])) > size_of(file):  # no line of either is shorter
        raise EOFError("it is too short for the nodes and cells that it announces")


def _check_xdmf_references(file: File) -> None:
    """meshio would open any file that the XML names, and read arrays of any size."""
    items = ElementTree.fromstring(file.read_bytes()).findall(".//*[@Format]")
    items = [item for item in items if item.get("Format") != "XML"]
    if any(item.get("Format") != "HDF" or not isinstance(file, Path) for item in items):
        raise InputError(
            "XDMF is read with its data inline, or in HDF5 outside an archive. "
            "Unpack it, or save the mesh as .vtu."
        )
    size = 0
    for name in {item.text.strip().rpartition(":")[0] for item in items}:
        with open_hdf5(data_file(file, name)) as root:
            size += sum(dataset.nbytes for dataset in hdf5_datasets(root).values())
    check_unpacked_size(size)


def _read_vtu(file: File) -> Mesh:
    """An unstructured grid in VTK's XML."""
    arrays = _xml_arrays(file, "UnstructuredGrid")[1]
    points, cells, by_cell, by_node = (
        {name: array.load() for name, array in part.items()} for part in arrays.values()
    )
    kinds, ends, blocks = cells["types"], cells["offsets"].astype(int), []
    counts = np.diff(ends, prepend=0)
    for kind in np.unique(kinds).tolist():
        chosen = kinds == kind
        places = (ends - counts)[chosen, None] + np.arange(counts[chosen].min())
        blocks.append((kind, cells["connectivity"][places].astype(int)))
    order = kinds.argsort(stable=True)
    by_cell = {name: values.reshape(kinds.shape)[order] for name, values in by_cell.items()}
    return np.reshape([*points.values()], (-1, 3)), blocks, by_node, by_cell


def _xml_arrays(file: File, kind: str) -> tuple[Any, dict[str, Arrays]]:
    """The data set of a VTK XML file, and its flat arrays by part, in the order of `_XML_PARTS`.

    Fields of several components are left out. The sum of the sizes that the arrays announce is
    checked before any is unpacked, and none is unpacked beyond its own.
    """
    check_unpacked_size(size_of(file))
    text, *appended = re.split(rb"(<AppendedData[^>]*>)\s*_", file.read_bytes(), maxsplit=1)
    root = ElementTree.fromstring(text + b"</VTKFile>" * bool(appended))
    if len(root.findall(f"{kind}/Piece")) != 1:
        raise InputError(
            f"it holds no {kind}, or one in several pieces. Open it in ParaView, and save it from "
            "there in one piece: a mesh as .vtu, or an image as .vti."
        )
    if (codec := root.get("compressor")) and codec not in _INFLATERS:
        raise InputError(f"{codec[:40]} is not read. Save it with ZLib, or with no compression.")
    is_big = root.get("byte_order") == "BigEndian"
    word = c_type(root.get("header_type", "UInt32"), is_big)
    offsets = sorted(int(item.get("offset")) for item in root.iterfind(".//*[@format='appended']"))
    ends, total = dict(pairwise([*offsets, None])), 0

    def decoded(element: Any) -> LazyArray:
        nonlocal total
        dtype, data = c_type(element.get("type"), is_big), (element.text or "").encode()
        if element.get("format", "ascii") == "ascii":
            return in_memory(np.fromstring(data, dtype.name, sep=" "))
        if is_appended := element.get("format") == "appended":
            start = int(element.get("offset"))
            data = appended[1][start : ends[start]].rsplit(b"</AppendedData", 1)[0]
        if not (is_appended and b"raw" in appended[0]):
            # Some writers encode the header on its own, which pads it.
            data = b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", data)))
        [count] = np.frombuffer(data, word, 1).tolist()
        if not codec:  # the header is the number of bytes
            return in_memory(np.frombuffer(data, dtype, count // dtype.itemsize, word.itemsize))
        # The header is the number of blocks, their size, the last one's, and each one's packed.
        _, size, last, *packed = np.frombuffer(data, word, 3 + count).tolist()
        check_unpacked_size(total := total + count * size)
        blocks = list(pairwise(np.cumsum([(3 + count) * word.itemsize, *packed])))
        announced = count * size - (size - last if last else 0)

        def load() -> np.ndarray:
            whole = b"".join(_INFLATERS[codec]().decompress(data[a:b], size + 1) for a, b in blocks)
            if len(whole) != announced:
                raise ValueError("an array unpacks to less or more than it announces")
            return np.frombuffer(whole, dtype)

        return LazyArray((announced // dtype.itemsize,), load)

    return root.find(kind), {
        part: {
            array.get("Name", ""): decoded(array)
            for array in root.findall(f"{kind}/Piece/{part}/DataArray[@type!='String']")
            if part == "Points" or array.get("NumberOfComponents") in (None, "", "1")
        }
        for part in _XML_PARTS
    }


def read_vti(file: File, request: Request) -> StoredVolume:
    """An image in VTK's XML."""
    image, arrays = _xml_arrays(file, "ImageData")

    def numbers(key: str, default: str) -> np.ndarray:
        return np.array(image.get(key, default).split(), float)

    first, last = np.array(image.find("Piece").get("Extent").split(), int).reshape(3, 2).T
    steps = numbers("Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3) * numbers("Spacing", "1 1 1")
    origin = numbers("Origin", "0 0 0") + steps @ first
    return _image(arrays, last - first + 1, steps, origin, request)


def read_legacy_vtk(file: File, request: Request) -> StoredVolume:
    """A legacy `.vtk` file, which holds an image or a mesh."""
    # The first two lines are the version and a title.
    start = first_bytes(file, 4096).upper().split(b"\n", 2)[-1]

    def numbers(key: bytes, default: float) -> np.ndarray:
        found = re.search(rb"(?:%b)\s+(\S+)\s+(\S+)\s+(\S+)" % key, start)
        return np.array(found.groups() if found else [default] * 3, float)

    if re.search(rb"DATASET\s+POLYDATA", start):
        raise InputError("it holds a surface. Mesh the volume, or save it as an image.")
    points = np.array(three_axes(numbers(b"DIMENSIONS", 2).astype(int)))
    if not re.search(rb"DATASET\s+STRUCTURED_POINTS", start):
        return read_mesh(file, request)
    check_unpacked_size(size_of(file))
    content = file.read_bytes()

    def load(at: int, count: int, kind: str) -> np.ndarray:
        if start.split()[0] == b"BINARY":
            return np.frombuffer(content, c_type(kind or "uchar", True), count, at + 1)
        # The numbers run up to the next keyword. In text, colours are from 0 to 1.
        text = re.split(rb"(?i)\n *(?!nan|inf)[a-z_]", content[at:], maxsplit=1)[0]
        return np.fromstring(text, np.float32, sep=" ") * (1 if kind else 255)

    arrays: dict[str, Arrays] = {"PointData": {}, "CellData": {}}
    part, count = "", 0
    for heading in re.finditer(_LEGACY_HEADINGS, content):
        name, kind, *_ = *map(read_text, filter(None, heading.groups())), ""
        if heading[1]:
            part, count = name.title().replace("_", ""), int(kind)
        elif part:
            arrays[part][name] = LazyArray((count,), partial(load, heading.end(), count, kind))
    steps = np.diag(numbers(b"SPACING|ASPECT_RATIO", 1))
    return _image(arrays, points, steps, numbers(b"ORIGIN", 0), request)


def _image(
    arrays: dict[str, Arrays], points: Any, steps: Any, origin: Any, request: Request
) -> StoredVolume:
    """The phantom among the "PointData" and "CellData" of an image.

    `points` is their number along each axis, and `steps` has a column for each axis. Points are the
    centres of voxels, and cells are voxels between the points.
    """

    def shaped(array: LazyArray, sizes: np.ndarray) -> LazyArray:
        if array.shape != (math.prod(shape := three_axes(sizes)),):
            raise ValueError(f"an array has {array.shape[0]:,} values, for an image of {shape}")
        return LazyArray(shape, lambda: np.array(array.load().reshape(shape, order="F")))

    parts = {"CellData": np.maximum(points - 1, 1), "PointData": points}
    named = {name: shaped(a, parts[part]) for part in parts for name, a in arrays[part].items()}
    stored = stored_among(named, request)
    if stored.values.shape != tuple(points):
        origin = origin + steps @ (points > 1) / 2
    affine = np.vstack([np.column_stack([steps, origin]), [0, 0, 0, 1]])
    stored.grid = VoxelGrid(three_axes(stored.values.shape), affine)
    return stored
