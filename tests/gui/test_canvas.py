"""The layers on a bare `ViewerModel`."""

from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest
from napari.components import ViewerModel

from napari_microwave import Settings, load_phantom
from napari_microwave.analysis.scores import score
from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.data_panels import ReceiverFace, data_panel
from napari_microwave.gui.canvas.mesh_panel import cut_levels
from napari_microwave.gui.canvas.phantom_layers import Opened, layer_data, specimen_of
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.work import sites
from napari_microwave.gui.work.frames import frame
from napari_microwave.model.mesh import tetrahedra
from napari_microwave.model.phantoms.voxels import VoxelGrid


@pytest.fixture(scope="module")
def picture(computed_run):
    last = frame(computed_run, len(computed_run.iterates) - 1)
    face = data_panel(computed_run, last.data)
    return ResultPicture(last, face, face.first_probe(), difference=True)


def shown(picture):
    board = Board(ViewerModel())
    board.focus()
    board.show(picture)
    board.settle()
    return board


def test_panels_follow_every_plane_and_keep_clear_of_each_other(picture):
    board = shown(picture)
    viewer = board.viewer
    for order in permutations(range(3)):
        viewer.dims.order = order
        board.settle()
        assert viewer.dims.point[order[0]] == picture.interest_mm[order[0]]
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


def test_the_cut_shows_the_level_of_the_real_tetrahedra(picture):
    iterate, cells = picture.frame.iterate, picture.frame.cells
    explicit = tetrahedra(iterate.mesh)
    centres = iterate.scene.to_mm(explicit.points)[explicit.cells[explicit.levels == 1]].mean(
        axis=1
    )
    real = np.unique(((centres - cells.first_mm) // (cells.step_mm / 2)).astype(int), axis=0)
    index = np.bincount(real[:, 0]).argmax()
    plane = Plane(0, 1, 2, cells.first_mm[0] + (index + 0.5) * cells.step_mm[0] / 2, solid=False)
    drawn = cut_levels(cells, picture.site, plane)[1]
    np.testing.assert_array_equal(np.argwhere(drawn), real[real[:, 0] == index, 1:])
    assert sum(cells.nodes) == len(explicit.points)


def test_in_3d_truth_and_image_are_drawn_alike_at_the_threshold(picture):
    for threshold in (0.05, 0.1):
        panels = replace(picture, threshold=threshold).panels(Plane(2, 0, 1, 60, solid=True))
        drawings = {panel.role: panel.drawing for panel in panels}
        images = {
            "Isosurface": picture.frame.found,
            "Reference isosurface": picture.frame.reference,
        }
        for role, image in images.items():
            dense, vertices = (
                np.argwhere(image.permittivity > 5 + 45 * threshold),
                drawings[role].data[0],
            )
            np.testing.assert_allclose(vertices.min(axis=0), dense.min(axis=0), atol=1)
            np.testing.assert_allclose(vertices.max(axis=0), dense.max(axis=0), atol=1)


def test_smoothed_data_are_drawn_on_the_scale_of_the_noisy_ones(picture):
    before_the_pulse = picture.data.mosaic(picture.frame, 0.15).images
    noisy, smoothed, _ = before_the_pulse.std(axis=(0, 2, 3))
    assert smoothed < 0.7 * noisy


def test_a_large_phantom_is_drawn_from_fewer_voxels_and_scored_on_all(finished_run, monkeypatch):
    monkeypatch.setattr(sites, "MOST_DRAWN_VOXELS", 30_000)
    final = finished_run.result.final
    drawn = frame(finished_run, len(finished_run.iterates) - 1)
    assert drawn.site.scene.voxels.spacing_mm == (4, 4, 4)
    np.testing.assert_allclose(drawn.found.permittivity, final.permittivity()[::2, ::2, ::2], 1e-5)
    assert drawn.scores == score(final, finished_run.truth)


def test_scattered_receivers_make_an_image_too(finished_run):
    view = finished_run.measurements.views[0]
    positions = np.random.default_rng(0).uniform(0, 100, (30, 3)) * (1, 1, 0)
    face = ReceiverFace.of(replace(view, positions_mm=positions))
    assert set(face.items.ravel()) == set(range(30))


def test_an_edited_layer_keeps_its_orientation_fractions_and_curves():
    affine = np.array([[0, 0, 2, 5], [-2, 0, 0, 6], [0, 2, 0, 7], [0, 0, 0, 1]])
    plain = load_phantom("sample:fatty")
    grid, fraction = VoxelGrid(plain.grid.shape, affine), np.full(plain.grid.shape, 0.25)
    phantom = replace(plain, grid=grid, fraction=fraction, named_curves=True)
    data, properties, _ = layer_data(Opened.of(phantom, "somewhere", {}))
    layer = ViewerModel().add_labels(data, **properties, translate=(1, 2, 3))
    layer.data[0, 0, 0] = 10
    settings = Settings(crop=(0, 40, 10, 60, 5, 60))
    specimen = specimen_of(layer, settings)
    edited = specimen.read(settings)
    assert (edited.grid, edited.named_curves, edited.tissues[0, 0, 0]) == (grid, True, 10)
    np.testing.assert_array_equal(edited.fraction, fraction)
    np.testing.assert_allclose(specimen.placed(settings).placement.origin_mm, (1, 22, 13))


def test_any_layer_is_read_in_millimetres():
    layer = ViewerModel().add_image(np.full((6, 7, 8), 9.0), scale=(500, 500, 250), units="um")
    settings = Settings(labels="permittivity")
    phantom = specimen_of(layer, settings).read(settings)
    assert phantom.grid.spacing_mm == pytest.approx((0.5, 0.5, 0.25))
    assert (phantom.permittivity == 9).all()
