"""Reading a mesh file into points, cells and named values."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np
from defusedxml import ElementTree

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, check_unpacked_size, data_file, size_of
from napari_microwave.io.phantoms.hdf5_arrays import open_hdf5, self_contained_datasets
from napari_microwave.io.phantoms.vtk_files import XmlFile

# Each format's own reader: meshio.read exits the process on a bad file, and takes .inp for Abaqus.
READERS = {
    ".inp": meshio.avsucd.read,
    ".avs": meshio.avsucd.read,
    ".msh": meshio.gmsh.read,
    ".vtk": meshio.vtk.read,
    ".xdmf": meshio.xdmf.read,
    ".xmf": meshio.xdmf.read,
}
# Each shape of cell as tetrahedra or triangles of its corners, which come first among its nodes.
SIMPLICES = {
    "tetra": [[0, 1, 2, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
    "wedge": [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    "hexahedron": [[0, a, b, 6] for a, b in [(1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1)]],
    "voxel": [[0, a, b, 7] for a, b in [(1, 3), (3, 2), (2, 6), (6, 4), (4, 5), (5, 1)]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "pixel": [[0, 1, 3], [0, 3, 2]],
}
_NO_VOLUME = ("vertex", "line", "curve")
# VTK's numbers for the linear, quadratic and Lagrange cells of each shape.
_VTK_SHAPES = {
    number: shape
    for shape, numbers in {
        "line": [0, 1, 2, 3, 4, 21, 35, 68],
        "triangle": [5, 22, 34, 69],
        "pixel": [8],
        "quad": [9, 23, 28, 70],
        "tetra": [10, 24, 71],
        "voxel": [11],
        "hexahedron": [12, 25, 29, 33, 72],
        "wedge": [13, 26, 32, 73],
        "pyramid": [14, 27, 74],
        "polygon": [7],
        "polyhedron": [42],
    }.items()
    for number in numbers
}


@dataclass(frozen=True, eq=False)
class Cells:
    """points: (node, 3). by_node, by_cell: (node,) and (cell,) values by name.

    blocks: for each shape, (cell, corner) nodes and the (cell,) numbers of those cells.
    """

    points: np.ndarray
    blocks: list[tuple[str, np.ndarray, np.ndarray]]
    by_node: dict[str, np.ndarray]
    by_cell: dict[str, np.ndarray]


def read_cells(file: File) -> Cells:
    suffix = Path(file.name).suffix.lower()
    if suffix == ".vtu":
        return _read_vtu(file)
    mesh = _parse(file, suffix)
    ends = np.cumsum([len(block) for block in mesh.cells])
    blocks = [
        (shape, block.data, np.arange(end - len(block), end))
        for block, end in zip(mesh.cells, ends, strict=True)
        if (shape := _shape(block.type))
    ]
    points = np.asarray(mesh.points, np.float64)
    return Cells(
        np.pad(points, [(0, 0), (0, 3 - points.shape[1])]),
        blocks,
        {name: f.ravel() for name, f in mesh.point_data.items() if f.size == len(f)},
        {
            name: np.concatenate([np.ravel(part) for part in parts])
            for name, parts in mesh.cell_data.items()
            if [np.size(part) for part in parts] == list(map(len, mesh.cells))
        },
    )


def _shape(name: str) -> str | None:
    """None for points and lines. A shape that cannot be filled is refused, not left out."""
    name = name.lower().replace("vtk_lagrange_", "").replace("quadrilateral", "quad")
    shape = next((known for known in (*SIMPLICES, *_NO_VOLUME) if name.startswith(known)), None)
    if shape is None:
        raise InputError(
            f"the mesh has cells of type {name[:40]}, which are not read. Split them into "
            "tetrahedra, as ParaView's Tetrahedralize does."
        )
    return shape if shape in SIMPLICES else None


def _read_vtu(file: File) -> Cells:
    xml = XmlFile(file, "UnstructuredGrid")
    points, blocks, nodes, cells = [], [], 0, 0
    pieces = [piece for piece in xml.pieces if int(piece.get("NumberOfCells"))]
    for piece in pieces:
        points.append(xml.array(piece.find("Points/DataArray")).reshape(-1, 3))
        lists = {array.get("Name"): xml.array(array) for array in piece.iterfind("Cells/DataArray")}
        for shape, corners, numbers in _vtu_blocks(lists):
            blocks.append((shape, corners + nodes, numbers + cells))
        nodes, cells = nodes + len(points[-1]), cells + len(lists["types"])
    fields = [xml.fields(piece) for piece in pieces]
    by_node, by_cell = (
        {
            name: np.concatenate([of_piece[name][1]() for of_piece in fields])
            for name, (is_by_cell, _) in (fields[0] if fields else {}).items()
            if is_by_cell == wanted
        }
        for wanted in (False, True)
    )
    return Cells(np.vstack([np.empty((0, 3)), *points]), blocks, by_node, by_cell)


def _vtu_blocks(lists: dict[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    starts = np.append(0, lists["offsets"][:-1].astype(np.int64))
    for kind in np.unique(lists["types"]).tolist():
        if shape := _shape(_VTK_SHAPES.get(kind, str(kind))):
            numbers = np.flatnonzero(lists["types"] == kind)
            corners = starts[numbers, None] + np.arange(np.max(SIMPLICES[shape]) + 1)
            yield shape, lists["connectivity"][corners].astype(np.int64), numbers


def _parse(file: File, suffix: str) -> meshio.Mesh:
    check_unpacked_size(size_of(file))
    if READERS[suffix] is meshio.avsucd.read:
        _check_avs_counts(file)
    if READERS[suffix] is meshio.xdmf.read:
        _check_xdmf_references(file)
    if isinstance(file, Path):
        return READERS[suffix](str(file))
    # meshio wants a real file; the name is ours, not the archive's.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / f"mesh{suffix}"
        with file.open("rb") as packed, copy.open("wb") as unpacked:
            shutil.copyfileobj(packed, unpacked)
        return READERS[suffix](str(copy))


def _check_avs_counts(file: File) -> None:
    with file.open("rb") as stream:
        lines = [line.split() for line in stream.read(2**16).splitlines()]
    counts = next((words for words in lines if words and not words[0].startswith(b"#")), [])
    if len(counts) != 5 or not all(word.isdigit() for word in counts):
        raise InputError(
            "the file does not begin with the five counts of an AVS-UCD mesh. An Abaqus .inp "
            "has no nodal values: save the mesh and its values as .vtu."
        )
    nodes, cells = int(counts[0]), int(counts[1])
    if 8 * (nodes + cells) > size_of(file):
        raise InputError(
            f"the file is too short for the {nodes:,} nodes and {cells:,} cells that it "
            "announces, so it is truncated. Download or save it again."
        )


def _check_xdmf_references(file: File) -> None:
    with file.open("rb") as stream:
        items = [item for item in ElementTree.parse(stream).iter() if "Format" in item.attrib]
    names = set()
    for item in items:
        if item.get("Format") == "XML":
            continue
        if item.get("Format") != "HDF" or not isinstance(file, Path):
            raise InputError(
                "XDMF is read with its data inline or in HDF5, and not from an archive. "
                "Unpack it, or save the mesh as .vtu."
            )
        names.add((item.text or "").strip().rpartition(":")[0])
    size = 0
    for name in names:
        with open_hdf5(data_file(file, name)) as data:
            size += sum(dataset.nbytes for dataset in self_contained_datasets(data).values())
    check_unpacked_size(size)
