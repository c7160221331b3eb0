"""Meshes with values by node or by cell, resampled to voxels."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.files import File, beside, read_numbers
from napari_microwave.io.phantoms import array_names
from napari_microwave.io.phantoms.mesh_files import SIMPLICES, Cells, read_cells
from napari_microwave.io.phantoms.variables import Arrays
from napari_microwave.io.phantoms.volume import Request, StoredVolume
from napari_microwave.io.phantoms.vtk_files import read_structured_points
from napari_microwave.io.units import CONDUCTIVITY
from napari_microwave.model.phantoms.rasterise import TOLERANCE, rasterise
from napari_microwave.model.phantoms.tissues import PERMITTIVITY
from napari_microwave.model.phantoms.voxels import VoxelGrid

MIN_VOXELS_A_SIDE, DEFAULT_VOXELS_A_SIDE = 40, 200

# The meshes published with the paper are dimensionless, and begin with a lattice of 4 mm.
PAPER_LATTICE = (39, 44, 37)
PAPER_ORIGIN = -0.7
PAPER_STEPS = np.array([0.0368, 0.0326, 0.0389])
PAPER_STEP_MM = 4.0
PAPER_DIVISOR = 5.0


def read_legacy_vtk(file: File, request: Request) -> StoredVolume:
    return read_structured_points(file, request) or read_mesh(file, request)


def read_mesh(file: File, request: Request) -> StoredVolume:
    """Resample a mesh whose coordinates are mm. A flat one in x and y gives a 2D phantom."""
    mesh = read_cells(file)
    simplices, cells = _simplices(mesh)
    points, voxel_mm = mesh.points, request.take("voxel_mm")
    labels: str | None = PERMITTIVITY
    # Each is (simplex, 1) if it is by cell, and else (node,).
    fields: list[np.ndarray]
    if _is_paper_mesh(points) and (values := _paper_values(file, len(points))) is not None:
        points = (points - PAPER_ORIGIN) / PAPER_STEPS * PAPER_STEP_MM
        voxel_mm = (PAPER_STEP_MM,) * 3 if voxel_mm is None else voxel_mm
        fields = list(values.T)
    else:
        names, labels = _field_names(mesh, request)
        fields = [
            mesh.by_node[name] if name in mesh.by_node else mesh.by_cell[name][cells, None]
            for name in names
        ]
        fields[1:] = [f * CONDUCTIVITY.factor(array_names.unit(names[1])) for f in fields[1:]]
    if not all(np.isfinite(field).all() for field in fields):
        raise InputError("some of its values are NaN or infinite. Replace those with real values.")

    axes = simplices.shape[1] - 1
    grid = _covering_grid(points, simplices, voxel_mm, by_cell=fields[0].ndim == 2)
    indices = ((points - grid.affine[:3, 3]) / grid.spacing_mm)[:, :axes]
    outside = [fields[0].min() if labels else 0.0, 0.0][: len(fields)]
    first, *others = rasterise(indices, simplices, fields, grid.shape[:axes], outside)
    conductivity = others[0].reshape(grid.shape) if others else None
    return StoredVolume(first.reshape(grid.shape), grid, labels, conductivity=conductivity)


def _simplices(mesh: Cells) -> tuple[np.ndarray, np.ndarray]:
    """(simplex, corner) nodes of tetrahedra, or of a flat mesh's triangles; and each one's cell."""
    is_flat = len(mesh.points) and np.ptp(mesh.points[:, 2]) == 0
    corners = 3 if is_flat else 4
    blocks = [block for block in mesh.blocks if len(SIMPLICES[block[0]][0]) == corners]
    if not sum(len(cells) for _, _, cells in blocks):
        raise InputError(
            "the mesh has no tetrahedra or other solid cells. Mesh the volume, not only its "
            "surface; a 2D mesh must lie in a plane of constant z."
        )
    simplices = np.vstack([n[:, SIMPLICES[shape]].reshape(-1, corners) for shape, n, _ in blocks])
    if (
        not np.isfinite(mesh.points).all()
        or simplices.min() < 0
        or simplices.max() >= len(mesh.points)
    ):
        raise InputError("the mesh has NaN coordinates or cells without nodes. Save it again.")
    return simplices, np.concatenate([np.repeat(c, len(SIMPLICES[s])) for s, _, c in blocks])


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


def _field_names(mesh: Cells, request: Request) -> tuple[list[str], str | None]:
    """The permittivity and any conductivity; or else whole numbers by cell, which are labels."""
    fields = mesh.by_cell | mesh.by_node
    arrays = Arrays(dict.fromkeys(fields, ()), fields.__getitem__)
    whole = [name for name, field in mesh.by_cell.items() if field.dtype.kind in "iu"]
    if (variable := request.take("variable")) is not None:
        names = [name for name in fields if name.lower() == variable.lower()]
    else:
        names = [name for name in fields if name.lower() == PERMITTIVITY]
        names = names or [name for name in fields if arrays.kinds[name] == PERMITTIVITY]
        if not names and request.labels is not None:
            names = [name for name in whole if name != "gmsh:geometrical"]
    if len(names) != 1:
        raise InputError(
            f"the mesh has {'several fields' if names else 'no field'} named like "
            f"{variable or PERMITTIVITY}; it has {', '.join(fields) or 'none'}. Set `variable` to "
            "the field of permittivities or labels, or keep the paper's eps and sigma files "
            "beside its mesh."
        )
    told_so = str(request.labels).lower() == PERMITTIVITY
    if names[0] in whole and arrays.kinds[names[0]] != PERMITTIVITY and not told_so:
        return names, None
    conductivity = arrays.partner(names[0], "conductivity")
    return [*names, conductivity] if conductivity else names, PERMITTIVITY


def _covering_grid(
    points: np.ndarray, simplices: np.ndarray, voxel_mm: Sequence[float] | None, *, by_cell: bool
) -> VoxelGrid:
    """Voxel centres from corner to corner of the mesh; by default as fine as its short edges."""
    extent, axes = np.ptp(points, axis=0), simplices.shape[1] - 1
    if extent.max() < 3:
        raise InputError(
            f"the mesh is only {extent.max():.3g} across, and its coordinates are read as mm. "
            "If they are metres, multiply them by 1000."
        )
    if voxel_mm is None:
        corners = points[simplices[:: max(1, len(simplices) // 50_000)]]
        edges = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)
        size = float(np.quantile(edges, 0.1))
        if by_cell:  # voxels as large would meet only the corners, where the values jump
            size = min(size / 2, extent.max() / MIN_VOXELS_A_SIDE)
        size = max(size, extent.max() / DEFAULT_VOXELS_A_SIDE)
        voxel_mm = np.minimum(size, extent[:axes]).tolist()
    affine = VoxelGrid.from_spacing((2,) * axes, voxel_mm).affine.copy()
    affine[:3, 3] = points.min(axis=0)
    first, second, third = (int(n + TOLERANCE) + 1 for n in extent / affine.diagonal()[:3])
    if min((first, second, third)[:axes]) < 2:
        raise InputError(
            f"voxels of {np.ravel(voxel_mm).tolist()} mm are larger than the mesh. "
            "Set a smaller `voxel_mm`."
        )
    return VoxelGrid((first, second, third), affine)
