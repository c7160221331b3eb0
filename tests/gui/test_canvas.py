"""The layers on a bare `ViewerModel`."""

from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pytest
from napari.components import ViewerModel

from napari_microwave import Settings, load_phantom
from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.cuts import mesh_cut
from napari_microwave.gui.canvas.drawings import FOUND, PALETTE
from napari_microwave.gui.canvas.panels import ReceiverFace
from napari_microwave.gui.canvas.phantom_layers import Opened, layer_data, specimen_of
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.result_picture import Probe, ResultPicture
from napari_microwave.gui.work import previews
from napari_microwave.gui.work.frames import frame
from napari_microwave.inversion.scores import score
from napari_microwave.mesh.tetrahedra import tetrahedra
from napari_microwave.phantoms.voxels import VoxelGrid


@pytest.fixture(scope="module")
def picture(finished_run):
    face = ReceiverFace.of_run(finished_run)
    probe = Probe(face.arrival_ns(), face.middle, face.main_component)
    return ResultPicture(frame(finished_run, len(finished_run.iterates) - 1), face, probe, True)


def shown(picture):
    board = Board(ViewerModel())
    board.focus()
    board.show(picture)
    board.settle()
    return board


def test_panels_stay_in_the_slice_and_clear_of_the_anatomy(picture):
    board = shown(picture)
    viewer = board.viewer
    for order in permutations(range(3)):
        viewer.dims.order = order
        viewer.dims.set_point(order[0], 56)
        board.settle()
        names = ("Truth", "Permittivity", "Difference", "Receiver data", "Plots")
        boxes = {name: viewer.layers[name].extent.world[:, order[1:]] for name in names}
        for first, second in combinations(names, 2):
            apart = (boxes[first][1] < boxes[second][0]) | (boxes[second][1] < boxes[first][0])
            assert apart.any() or (first, second) == names[-2:]
        for name in ("Receiver data", "Plots", "Mesh", "Captions"):
            np.testing.assert_allclose(viewer.layers[name].extent.world[:, order[0]], 56)
    assert all(str(unit) == "millimeter" for layer in viewer.layers for unit in layer.units)


def test_the_cut_consists_of_faces_of_the_real_tetrahedra(picture):
    iterate = picture.frame.iterate
    explicit = tetrahedra(iterate.mesh)
    points = iterate.scene.to_mm(explicit.points).round(3)
    corners = points[explicit.cells]
    real = {frozenset(map(tuple, face)) for t in corners for face in combinations(t, 3)}
    most_refined = iterate.mesh.splits[0].sum(axis=(1, 2)).argmax()
    position = iterate.scene.lattice_mm(iterate.mesh.grid, 0)[0][most_refined]
    squares = mesh_cut(picture.frame, Plane(0, 1, 2, position, solid=False)).round(3)
    assert all(frozenset(map(tuple, square[:3])) in real for square in squares)
    sides = squares[:, 2, 1] - squares[:, 0, 1]
    assert set(sides.round(2)) == {5, 10}
    assert np.square(sides).sum() == pytest.approx(np.ptp(iterate.scene.region_mm, 0)[1:].prod())


def test_in_3d_the_true_and_found_isosurfaces_are_shown_together(finished_run, picture):
    final = finished_run.result.final
    bright = replace(final, nodal_permittivity=1 + 3 * (final.nodal_permittivity - 1))
    run = replace(finished_run, result=finished_run.result.extended(bright))
    board = shown(replace(picture, frame=frame(run, len(run.iterates) - 1)))
    board.viewer.dims.ndisplay = 3
    board.settle()
    surfaces = board.viewer.layers["Isosurfaces"]
    opaque = surfaces.vertex_values == PALETTE.index(FOUND)
    for part, volume in ((opaque, bright.permittivity()), (~opaque, run.truth.permittivity)):
        dense = np.argwhere(volume > 22.5)
        np.testing.assert_allclose(surfaces.vertices[part].min(axis=0), dense.min(axis=0), atol=1)
        np.testing.assert_allclose(surfaces.vertices[part].max(axis=0), dense.max(axis=0), atol=1)
    assert not board.viewer.layers["Receiver data"].visible


def test_in_3d_the_background_is_clear_unless_the_user_chose_the_colours(picture):
    board = shown(picture)
    found = board.viewer.layers["Permittivity"]
    for ndisplay, alpha in ((3, 0), (2, 1)):
        board.viewer.dims.ndisplay = ndisplay
        board.settle()
        assert found.colormap.map(np.array([0.1]))[0, 3] == alpha
    found.colormap, board.viewer.dims.ndisplay = "gray", 3
    board.settle()
    assert found.colormap.name == "gray"


def test_a_large_phantom_is_drawn_from_fewer_voxels_and_scored_on_all(finished_run, monkeypatch):
    monkeypatch.setattr(previews, "MOST_DRAWN_VOXELS", 30_000)
    final = finished_run.result.final
    drawn = frame(finished_run, len(finished_run.iterates) - 1)
    assert drawn.scene.voxels.spacing_mm == (4, 4, 4)
    np.testing.assert_allclose(drawn.found.permittivity, final.permittivity()[::2, ::2, ::2], 1e-5)
    assert drawn.scores == score(final, finished_run.truth)


def test_scattered_receivers_make_an_image_too(finished_run):
    view = finished_run.measurements.views[0]
    positions = np.random.default_rng(0).uniform(0, 100, (30, 3)) * (1, 1, 0)
    face = ReceiverFace.of(replace(view, positions_mm=positions))
    assert set(face.receivers.ravel()) == set(range(30))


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
    np.testing.assert_allclose(specimen.placed(settings)[1], (1, 22, 13))


def test_any_layer_is_read_in_millimetres():
    layer = ViewerModel().add_image(np.full((6, 7, 8), 9.0), scale=(500, 500, 250), units="um")
    settings = Settings(labels="permittivity")
    phantom = specimen_of(layer, settings).read(settings)
    assert phantom.grid.spacing_mm == pytest.approx((0.5, 0.5, 0.25))
    assert (phantom.permittivity == 9).all()
