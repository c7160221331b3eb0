import base64
import itertools
import zlib

import meshio
import numpy as np
import pytest
import SimpleITK as sitk
from scipy.spatial import Delaunay

from napari_microwave import InputError, load_phantom

CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
POINTS = np.vstack([CORNERS, np.random.default_rng(0).random((30, 3))]) * (12, 8, 6) + (5, -3, 1)
CELLS = [("tetra", Delaunay(POINTS).simplices)]


def linear(points):
    return 20 + points @ [1.0, 0.5, -0.25]


def saved(path, points=POINTS, cells=CELLS, file_format=None, **fields):
    fields = fields or {"permittivity": linear(points), "conductivity": linear(points) / 10}
    meshio.write(path, meshio.Mesh(points, cells, point_data=fields), file_format)
    return path


@pytest.mark.parametrize(
    ("suffix", "file_format"),
    [("vtu", None), ("vtk", None), ("xdmf", None), ("inp", "avsucd"), ("msh", "gmsh22")],
)
def test_a_linear_field_is_sampled_exactly_and_in_place(tmp_path, suffix, file_format):
    path = saved(tmp_path / f"mesh.{suffix}", file_format=file_format)
    phantom = load_phantom(path, voxel_mm=(1, 2, 0.5))
    assert phantom.grid.shape == (13, 5, 13)
    centres = np.moveaxis(np.indices(phantom.grid.shape), 0, -1) * (1, 2, 0.5) + (5, -3, 1)
    assert phantom.grid.affine[:3, 3] == pytest.approx((5, -3, 1))
    assert phantom.permittivity == pytest.approx(linear(centres), abs=1e-3)
    assert phantom.conductivity == pytest.approx(linear(centres) / 10, abs=1e-3)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=f"mesh.{suffix}: .*truncated"):
        load_phantom(path)


def test_outside_the_mesh_is_its_lowest_permittivity_without_loss(tmp_path):
    points = np.vstack([np.zeros(3), 10 * np.eye(3)])
    phantom = load_phantom(saved(tmp_path / "a.vtu", points, [("tetra", [[0, 1, 2, 3]])]))
    assert (phantom.permittivity[-1, -1, -1], phantom.conductivity[-1, -1, -1]) == (17.5, 0)


def test_any_field_can_be_named(tmp_path):
    path = saved(tmp_path / "a.vtu", estimate=linear(POINTS), sigma=np.ones(len(POINTS)))
    with pytest.raises(InputError, match="estimate, sigma. Set `variable`"):
        load_phantom(path)
    assert load_phantom(path, variable="estimate").conductivity == pytest.approx(1)


BOX = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
)
HOUSE = 8.0 * np.vstack([BOX, [0.5, 0.5, 2], [2, 0, 0], [2, 0, 1]])
ROOMS = [
    ("quad", [[0, 1, 2, 3]]),
    ("hexahedron", [range(8)]),
    ("pyramid", [[4, 5, 6, 7, 8]]),
    ("wedge", [[1, 9, 2, 5, 10, 6]]),
]


@pytest.mark.parametrize(
    ("suffix", "options"),
    [
        ("vtu", {}),
        ("vtu", {"compression": None}),
        ("vtu", {"compression": "lzma", "header_type": "UInt64"}),
        ("vtu", {"binary": False}),
        ("vtk", {}),
    ],
)
def test_cells_of_every_shape_with_values_by_cell(tmp_path, suffix, options):
    values = {"EPS_r": [[99.0], [40.0], [20.0], [30.0]], "sigma": [[9.0], [4.0], [2.0], [3.0]]}
    meshio.write(tmp_path / f"a.{suffix}", meshio.Mesh(HOUSE, ROOMS, cell_data=values), **options)
    phantom = load_phantom(tmp_path / f"a.{suffix}", voxel_mm=1)
    assert (phantom.permittivity[:8, :, :8] == 40).all()
    x, y, z = np.indices(phantom.grid.shape)
    roof = (z > 8) & (np.maximum(abs(x - 4), abs(y - 4)) <= (16 - z) / 2)
    assert np.array_equal(phantom.conductivity[..., 9:] == 2, roof[..., 9:])
    assert np.array_equal(phantom.conductivity[9:] == 3, ((x + y <= 16) & (z <= 8))[9:])


def test_labels_by_cell_and_a_flat_mesh(tmp_path):
    cells, regions = [("triangle", [[0, 1, 2], [1, 9, 2]])], {"region": [[8, 10]]}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(HOUSE * [1, 1, 0], cells, cell_data=regions))
    tissues = load_phantom(tmp_path / "a.vtu", labels="native", voxel_mm=1).tissues
    assert tissues.shape == (17, 9, 1) and tissues[[1, 6, 10], 3, 0].tolist() == [0, 8, 10]


def test_no_piece_is_left_out_silently(tmp_path):
    path = saved(tmp_path / "a.vtu")
    other = saved(tmp_path / "b.vtu", POINTS + [12, 0, 0]).read_text()
    piece = other[other.index("<Piece") : other.index("</Piece>")]
    path.write_text(path.read_text().replace("</Piece>", f"</Piece>{piece}</Piece>"))
    with pytest.raises(InputError, match="several pieces"):
        load_phantom(path)


def vti(path, header, payload, encoding="raw", where="PointData", extent="0 2 0 3 0 4"):
    """Appended and compressed, as ParaView writes by default."""
    parts = [np.array([*header, len(payload)], "<u8").tobytes(), payload]
    path.write_bytes(
        f'<VTKFile type="ImageData" header_type="UInt64" compressor="vtkZLibDataCompressor">'
        f'<ImageData Spacing="1 2 3" Origin="5 0 0"><Piece Extent="{extent}"><{where}>'
        f'<DataArray type="UInt8" Name="eps" format="appended" offset="0"/></{where}></Piece>'
        f'</ImageData><AppendedData encoding="{encoding}">\n _'.encode()
        + b"".join(parts if encoding == "raw" else map(base64.b64encode, parts))
        + b"\n</AppendedData></VTKFile>"
    )
    return path


def test_vtk_images(tmp_path):
    volume = np.arange(1, 61, dtype="u1").reshape(3, 4, 5)
    packed = zlib.compress(volume.tobytes("F"))
    image = sitk.GetImageFromArray(volume.T.astype("f4"))
    image.SetSpacing((1, 2, 3))
    image.SetOrigin((5, 0, 0))
    sitk.WriteImage(image, tmp_path / "itk.vtk")
    (tmp_path / "text.vtk").write_text(
        "# vtk DataFile Version 3.0\nDIMENSIONS 9 9 9\nASCII\nDATASET STRUCTURED_POINTS\n"
        "DIMENSIONS 4 5 6\nORIGIN 4.5 -1 -1.5\nSPACING 1 2 3\nCELL_DATA 60\nFIELD data 1\n"
        f"eps 1 60 int\n{' '.join(map(str, volume.ravel('F')))}\n"
    )
    for path in (
        tmp_path / "itk.vtk",
        tmp_path / "text.vtk",
        vti(tmp_path / "a.vti", [1, 2**15, 60], packed),
        vti(tmp_path / "b.vti", [1, 60, 0], packed, "base64"),
    ):
        phantom = load_phantom(path, labels="permittivity")
        assert np.array_equal(phantom.permittivity, volume)
        assert phantom.grid.affine @ [1, 1, 1, 1] == pytest.approx([6, 2, 3, 1])


def test_compressed_arrays_keep_to_the_limit(tmp_path):
    packed = zlib.compress(bytes(10**6))
    with pytest.raises(InputError, match="more than it announces"):
        load_phantom(vti(tmp_path / "a.vti", [1, 60, 0], packed))
    with pytest.raises(InputError, match=r"1,000,000 values, for an image of \(3, 4, 5\)"):
        load_phantom(vti(tmp_path / "a.vti", [1, 10**6, 0], b"never unpacked"))
    with pytest.raises(InputError, match="unpacks to 5.0 GiB"):
        load_phantom(vti(tmp_path / "a.vti", [1, 5 * 2**30, 0], packed))
    with pytest.raises(InputError, match="limit of 300,000,000 voxels"):
        load_phantom(vti(tmp_path / "a.vti", [1, 60, 0], packed, extent="0 999 0 999 0 999"))


def test_bad_meshes(tmp_path):
    (tmp_path / "abaqus.inp").write_text("*HEADING\n*NODE\n1, 0, 0, 0\n")
    (tmp_path / "huge.inp").write_text("9000000000 1 0 0 0\n")
    outside = saved(tmp_path / "outside.xdmf")
    outside.write_text(outside.read_text().replace("outside.h5", "../outside.h5"))
    for path, cause in [
        (tmp_path / "abaqus.inp", "AVS-UCD"),
        (tmp_path / "huge.inp", "too short"),
        (outside, "outside its own folder"),
        (saved(tmp_path / "surface.vtu", cells=[("triangle", [[0, 1, 2]])]), "no tetrahedra"),
        (saved(tmp_path / "metres.vtu", POINTS / 1000), "metres"),
        (saved(tmp_path / "nan.vtu", eps=linear(POINTS) * np.nan), "NaN"),
    ]:
        with pytest.raises(InputError, match=cause):
            load_phantom(path)


@pytest.mark.parametrize(("mesh", "truth"), [("GeomTest1", "test1"), ("MeshesTest2", "test2")])
def test_the_papers_meshes_give_its_phantoms(real_data, mesh, truth):
    found = load_phantom(real_data / "paper" / f"{mesh}.zip")
    expected = load_phantom(real_data / "paper" / f"{truth}.npz")
    assert found.grid == expected.grid
    np.testing.assert_allclose(found.permittivity, expected.permittivity, atol=1e-5)
    np.testing.assert_allclose(found.conductivity, expected.conductivity, atol=1e-5)


@pytest.mark.parametrize("binary", [False, True])
def test_a_legacy_image_with_several_arrays(tmp_path, binary):
    """VTK writes bytes as colours, which in text run from 0 to 1."""
    volume = np.arange(1, 61).reshape(3, 4, 5)

    def array(heading, values, dtype):
        flat = np.ravel(values, "F")
        text = " ".join(map(str, flat / 255 if dtype == "u1" else flat)).encode()
        return b"%b\n%b\n" % (heading, flat.astype(dtype).tobytes() if binary else text)

    (tmp_path / "a.vtk").write_bytes(
        b"# vtk DataFile Version 3.0\ntitle\n%b\n" % (b"BINARY" if binary else b"ASCII")
        + b"DATASET STRUCTURED_POINTS\nFIELD FieldData 1\n"
        + array(b"TIME 1 1 double", [0.5], ">f8")
        + b"DIMENSIONS 3 4 5\nSPACING 1 2 3\nORIGIN 0 0 0\nPOINT_DATA 60\n"
        + array(b"VECTORS flow float", np.zeros(180), ">f4")
        + array(b"COLOR_SCALARS eps 1", volume, "u1")
        + array(b"SCALARS sigma double 1\nLOOKUP_TABLE default", volume / 8, ">f8")
    )
    phantom = load_phantom(tmp_path / "a.vtk")
    assert phantom.permittivity == pytest.approx(volume) and not phantom.notes
    assert np.array_equal(phantom.conductivity, volume / 8)


def test_gmshs_physical_groups_are_labels(tmp_path):
    groups = {"gmsh:physical": [[8], [10]], "gmsh:geometrical": [[1], [2]]}
    meshio.write(tmp_path / "a.msh", meshio.Mesh(HOUSE, ROOMS[1:3], cell_data=groups), "gmsh22")
    tissues = load_phantom(tmp_path / "a.msh", labels="native", voxel_mm=1).tissues
    assert tissues[[4, 4, 12], 4, [4, 12, 12]].tolist() == [8, 10, 0]
