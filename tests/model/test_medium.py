import numpy as np
import pytest
from references.small_runs import ball_phantom

from napari_microwave import Settings, load_phantom, place
from napari_microwave.model.medium import to_nodes, to_voxels
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import frequency_ghz
from napari_microwave.simulation.scenes import scene_around

PAPER, TISSUE = Settings.from_preset("paper"), Settings.from_preset("tissue")


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 0, 2)])
def test_papers_box_gets_its_geometry_in_any_axis_order(order):
    order = list(order)
    scene = scene_around(VoxelGrid.from_spacing(np.array([39, 44, 37])[order], 4), PAPER)
    grid = scene.grid(4)
    assert grid.shape == tuple(np.array([49, 54, 47])[order])
    assert grid.step == pytest.approx(np.array([0.0368, 0.0326, 0.0389])[order])
    assert [axis[0] for axis in scene.lattice_mm(grid, 0)] == pytest.approx([8, 8, 8])


def test_physical_units():
    scene = scene_around(VoxelGrid.from_spacing((50, 60, 70), 1), TISSUE)
    assert scene.time_unit_ns == pytest.approx(0.746, abs=1e-3)
    assert 1 / scene.conductivity_unit == pytest.approx(16.85, abs=0.01)
    assert frequency_ghz(40, 5) == pytest.approx(8.535, abs=0.01)
    assert (scene.region_mm[0] <= 0).all()
    assert (scene.region_mm[1] >= (49, 59, 69)).all()


def test_block_averaging_keeps_a_sheet_thinner_than_the_mesh():
    scene = scene_around(VoxelGrid.from_spacing((41, 41, 41), 1), TISSUE)
    sheet = np.zeros((41, 41, 41), np.float32)
    sheet[17] = 1
    mesh = Mesh(scene.grid(4))
    assert mesh.mass @ to_nodes(scene, sheet, mesh) * 100**3 == pytest.approx(sheet.sum())


@pytest.mark.parametrize("settings", [PAPER, TISSUE], ids=["paper", "tissue"])
def test_voxels_on_nodes_come_back_from_a_refined_mesh(settings):
    medium = place(ball_phantom(), settings)
    mesh = Mesh(medium.scene.grid(4))
    for _ in range(2):
        mesh = mesh.refined(medium.on(mesh)[0] > 2)
    contrast = to_voxels(medium.scene, medium.on(mesh)[0] - 1, mesh)
    assert 5 * (1 + contrast) == pytest.approx(medium.permittivity, abs=1e-3)


def test_table_one_weights_and_their_overrides():
    phantom = load_phantom("sample:fatty")
    assert set(np.unique(place(phantom, PAPER).permittivity)) == {5, 40, 45}
    assert set(np.unique(place(phantom, PAPER.changed(weights="test2")).permittivity)) == {5, 45}
    assert 30 in place(phantom, PAPER.changed(tissues={"skin": (30, 1)})).permittivity


def test_inserted_tumour_has_its_size_and_place():
    phantom = load_phantom("sample:fatty")
    settings = TISSUE.changed(tumour_diameter_mm=20, tumour_centre_mm=(60, 50, 70))
    changed = place(phantom, settings).permittivity != place(phantom, TISSUE).permittivity
    assert 8 * changed.sum() == pytest.approx(np.pi / 6 * 20**3, rel=0.1)
    assert 2 * np.argwhere(changed).mean(axis=0) == pytest.approx((60, 50, 70), abs=1)
