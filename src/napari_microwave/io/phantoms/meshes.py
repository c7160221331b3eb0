"""Tetrahedral meshes with nodal values, read by meshio and resampled to voxels."""

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, beside, check_unpacked_size, data_file, size_of
from napari_microwave.io.phantoms.matlab import self_contained_datasets
from napari_microwave.io.phantoms.numbers import read_numbers
from napari_microwave.io.phantoms.volume import StoredVolume
from napari_microwave.phantoms.rasterise import TOLERANCE, rasterise
from napari_microwave.phantoms.tissues import PERMITTIVITY
from napari_microwave.phantoms.voxels import VoxelGrid

# Each format's own reader: meshio.read exits the process on a bad file, and takes .inp for Abaqus.
READERS = {
    ".inp": meshio.avsucd.read,
    ".avs": meshio.avsucd.read,
    ".msh": meshio.gmsh.read,
    ".vtk": meshio.vtk.read,
    ".vtu": meshio.vtu.read,
    ".xdmf": meshio.xdmf.read,
    ".xmf": meshio.xdmf.read,
}
PERMITTIVITY_NAMES = ("permittivity", "epsilon", "eps", "eps_r", "epsr")
CONDUCTIVITY_NAMES = ("conductivity", "sigma")
DEFAULT_VOXELS_A_SIDE = 200

# The meshes published with the paper are dimensionless, and begin with a lattice of 4 mm.
PAPER_LATTICE = (39, 44, 37)
PAPER_ORIGIN = -0.7
PAPER_STEPS = np.array([0.0368, 0.0326, 0.0389])
PAPER_STEP_MM = 4.0
PAPER_DIVISOR = 5.0


def read_mesh(
    file: File, voxel_mm: Sequence[float] | None = None, variable: str | None = None
) -> StoredVolume:
    """Resample a mesh whose coordinates are mm. `variable` names its nodal permittivity."""
    mesh = _parse(file)
    points = np.asarray(mesh.points, np.float64)
    blocks = [block.data[:, :4] for block in mesh.cells if block.type.startswith("tetra")]
    if not blocks or points.shape[1:] != (3,):
        raise InputError("the mesh has no tetrahedra. Mesh the volume, not only its surface.")
    tetrahedra = np.concatenate(blocks)
    if not np.isfinite(points).all() or tetrahedra.min() < 0 or tetrahedra.max() >= len(points):
        raise InputError("the mesh has NaN coordinates or cells without nodes. Save it again.")

    if _is_paper_mesh(points) and (values := _paper_values(file, len(points))) is not None:
        points = (points - PAPER_ORIGIN) / PAPER_STEPS * PAPER_STEP_MM
        voxel_mm = (PAPER_STEP_MM,) * 3 if voxel_mm is None else voxel_mm
    else:
        values = _nodal_values(mesh.point_data, variable)
    if not np.isfinite(values).all():
        raise InputError("some nodal values are NaN or infinite. Replace those with real values.")

    grid = _covering_grid(points, tetrahedra, voxel_mm)
    indices = (points - grid.affine[:3, 3]) / grid.spacing_mm
    outside = np.array([values[:, 0].min(), 0.0][: values.shape[1]])
    permittivity, *conductivity = rasterise(indices, tetrahedra, values, grid.shape, outside)
    return StoredVolume(
        permittivity, grid, PERMITTIVITY, conductivity=conductivity[0] if conductivity else None
    )


def _parse(file: File) -> meshio.Mesh:
    suffix = Path(file.name).suffix.lower()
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
    for item in items:
        if item.get("Format") == "XML":
            continue
        if item.get("Format") != "HDF" or not isinstance(file, Path):
            raise InputError(
                "XDMF is read with its data inline or in HDF5, and not from an archive. "
                "Unpack it, or save the mesh as .vtu."
            )
        with h5py.File(data_file(file, (item.text or "").strip().rpartition(":")[0])) as data:
            check_unpacked_size(sum(d.nbytes for d in self_contained_datasets(data).values()))


def _is_paper_mesh(points: np.ndarray) -> bool:
    lattice = np.indices(PAPER_LATTICE).reshape(3, -1, order="F").T * PAPER_STEPS + PAPER_ORIGIN
    return len(points) >= len(lattice) and np.allclose(points[: len(lattice)], lattice, atol=1e-5)


def _paper_values(file: File, nodes: int) -> np.ndarray | None:
    """(node, 2) unweighted values from the lists beside the mesh, as epsref3.m by ref3.inp."""
    lists = [beside(file, f"{prefix}{Path(file.name).stem}.m") for prefix in ("eps", "sigma")]
    if not all(values.is_file() for values in lists):
        return None
    columns = []
    for values in lists:
        with values.open("rb") as stream:
            columns.append(read_numbers(stream, nodes, values.name))
    return np.column_stack(columns).astype(np.float64) * PAPER_DIVISOR


def _nodal_values(fields: Mapping[str, np.ndarray], variable: str | None) -> np.ndarray:
    """(node, quantity): the permittivity, and the conductivity if there is one."""
    scalars = {name.lower(): f.ravel() for name, f in fields.items() if f.size == len(f)}
    wanted = PERMITTIVITY_NAMES if variable is None else (variable.lower(),)
    permittivity = [scalars[name] for name in wanted if name in scalars]
    if not permittivity:
        raise InputError(
            f"the mesh has no nodal field named {wanted[0]}; it has "
            f"{', '.join(fields) or 'none'}. Set `variable` to the field that holds the "
            "permittivity, or keep the paper's eps and sigma files beside its mesh."
        )
    conductivity = [scalars[name] for name in CONDUCTIVITY_NAMES if name in scalars]
    return np.column_stack(permittivity[:1] + conductivity[:1]).astype(np.float64)


def _covering_grid(
    points: np.ndarray, tetrahedra: np.ndarray, voxel_mm: Sequence[float] | None
) -> VoxelGrid:
    """Voxel centres from corner to corner of the mesh; by default as fine as its short edges."""
    extent = np.ptp(points, axis=0)
    if extent.max() < 3:
        raise InputError(
            f"the mesh is only {extent.max():.3g} across, and its coordinates are read as mm. "
            "If they are metres, multiply them by 1000."
        )
    if voxel_mm is None:
        corners = points[tetrahedra[:: max(1, len(tetrahedra) // 50_000)]]
        edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        size = max(float(np.quantile(edges, 0.1)), extent.max() / DEFAULT_VOXELS_A_SIDE)
        voxel_mm = np.minimum(size, extent).tolist()
    affine = VoxelGrid.from_spacing((2, 2, 2), voxel_mm).affine.copy()
    affine[:3, 3] = points.min(axis=0)
    first, second, third = (int(n + TOLERANCE) + 1 for n in extent / affine.diagonal()[:3])
    if min(first, second, third) < 2:
        raise InputError(
            f"voxels of {list(voxel_mm)} mm are larger than the mesh. Set a smaller `voxel_mm`."
        )
    return VoxelGrid((first, second, third), affine)
