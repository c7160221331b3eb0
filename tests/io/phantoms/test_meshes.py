import itertools

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.loading import load_phantom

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
