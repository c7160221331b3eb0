"""What the layers hold."""

from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest
from napari.components import ViewerModel
from references.mouse import show

from napari_microwave import Settings, load_phantom, score
from napari_microwave.gui import geometry
from napari_microwave.gui.inputs import PhantomFile, PhantomLayer
from napari_microwave.gui.pictures.data import ReceiverFace
from napari_microwave.model.mesh import tetrahedra
from napari_microwave.model.phantoms.voxels import VoxelGrid


def test_panels_follow_every_plane_and_keep_clear_of_each_other(showing, settle):
    viewer, interest_mm = showing.viewer, showing.state.picture.interest_mm
    showing.inspector.difference.click()
    for order in permutations(range(3)):
        viewer.dims.order = order
        settle(showing)
        assert viewer.dims.point[order[0]] == interest_mm[order[0]]
        names = (
            "Truth",
            "Permittivity",
            "Difference",
            "Mesh",
            "Receiver data",
            "Refinement indicator",
        )
        boxes = {name: viewer.layers[name].extent.world[:, order[1:]] for name in names}
        for first, second in combinations(boxes.values(), 2):
            assert ((first[1] < second[0]) | (second[1] < first[0])).any()
        for name in ("Receiver data", "Mesh"):
            position = viewer.layers[name].extent.world[:, order[0]]
            np.testing.assert_allclose(position, viewer.dims.point[order[0]])
    assert all(str(unit) == "millimeter" for layer in viewer.layers for unit in layer.units)


def test_the_cut_shows_the_level_of_the_real_tetrahedra(showing):
    picture = showing.state.result
    iterate, cells = picture.iterate, picture.cells
    explicit = tetrahedra(iterate.mesh)
    centres = iterate.scene.to_mm(explicit.points)[explicit.cells[explicit.levels == 1]].mean(
        axis=1
    )
    real = np.unique(((centres - cells.first_mm) // (cells.step_mm / 2)).astype(int), axis=0)
    index = np.bincount(real[:, 0]).argmax()
    position_mm = cells.first_mm[0] + (index + 0.5) * cells.step_mm[0] / 2
    drawn = cells.cut(geometry.Viewpoint(picture.transform, [0, 1, 2], position_mm, False))[1]
    np.testing.assert_array_equal(np.argwhere(drawn), real[real[:, 0] == index, 1:])
    assert cells.nodes == len(explicit.points)


def test_in_3d_truth_and_image_are_drawn_alike_at_the_threshold(showing, finished_run, settle):
    viewer = showing.viewer
    viewer.dims.order, viewer.dims.ndisplay = (0, 1, 2), 3
    for threshold in (0.05, 0.1):
        showing.inspector.threshold.setValue(round(200 * threshold))
        settle(showing)
        images = {
            "Isosurface": finished_run.result.final.permittivity(),
            "Reference isosurface": finished_run.truth.permittivity,
        }
        for role, image in images.items():
            dense, vertices = np.argwhere(image > 5 + 45 * threshold), viewer.layers[role].data[0]
            np.testing.assert_allclose(vertices.min(axis=0), dense.min(axis=0), atol=1)
            np.testing.assert_allclose(vertices.max(axis=0), dense.max(axis=0), atol=1)


def test_smoothed_data_are_drawn_on_the_scale_of_the_noisy_ones(showing, settle):
    showing.inspector.time.setValue(30)  # before the pulse
    settle(showing)
    columns = np.array_split(showing.viewer.layers["Receiver data"].data, 3, axis=1)
    noisy, smoothed, _ = map(np.nanstd, columns)
    assert smoothed < 0.7 * noisy


def test_a_large_phantom_is_drawn_from_fewer_voxels_and_scored_on_all(
    empty_workbench, finished_run, settle, monkeypatch
):
    monkeypatch.setattr(geometry, "MOST_DRAWN_VOXELS", 30_000)
    show(empty_workbench, finished_run)
    settle(empty_workbench)
    final, drawn = finished_run.result.final, empty_workbench.viewer.layers["Permittivity"]
    assert tuple(drawn.scale) == (4, 4, 4)
    np.testing.assert_allclose(drawn.data, final.permittivity()[::2, ::2, ::2], 1e-5)
    assert finished_run.scores == score(final, finished_run.truth)


def test_scattered_receivers_make_an_image_too(finished_run):
    view = finished_run.measurements.views[0]
    positions = np.random.default_rng(0).uniform(0, 100, (30, 3)) * (1, 1, 0)
    face = ReceiverFace(
        replace(view, positions_mm=positions), finished_run.result.final.traces, raw=True
    )
    assert set(face.items.ravel()) == set(range(30))


def test_an_edited_layer_keeps_its_orientation_fractions_and_curves():
    affine = np.array([[0, 0, 2, 5], [-2, 0, 0, 6], [0, 2, 0, 7], [0, 0, 0, 1]])
    plain = load_phantom("sample:fatty")
    grid, fraction = VoxelGrid(plain.grid.shape, affine), np.full(plain.grid.shape, 0.25)
    phantom = replace(plain, grid=grid, fraction=fraction, named_curves=True)
    data, properties, _ = PhantomFile(phantom).layer_data()
    layer = ViewerModel().add_labels(data, **properties, translate=(1, 2, 3))
    layer.data[0, 0, 0] = 10
    settings = Settings(crop=(0, 40, 10, 60, 5, 60))
    given = PhantomLayer(layer, settings)
    edited = given.read(settings)
    assert (edited.grid, edited.named_curves, edited.tissues[0, 0, 0]) == (grid, True, 10)
    np.testing.assert_array_equal(edited.fraction, fraction)
    np.testing.assert_allclose(given.prepared(settings).placement.origin_mm, (1, 22, 13))


def test_any_layer_is_read_in_millimetres():
    layer = ViewerModel().add_image(np.full((6, 7, 8), 9.0), scale=(500, 500, 250), units="um")
    settings = Settings(labels="permittivity")
    phantom = PhantomLayer(layer, settings).read(settings)
    assert phantom.grid.spacing_mm == pytest.approx((0.5, 0.5, 0.25))
    assert (phantom.permittivity == 9).all()
