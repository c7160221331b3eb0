"""A scanner round the set-up."""

from dataclasses import replace

import numpy as np
import pytest
from references.mouse import panel
from references.point_scans import point_scan
from scipy.spatial.distance import cdist

from napari_microwave import Antennas, Settings, save_measurements
from napari_microwave.gui.geometry import ViewerTransform, Viewpoint
from napari_microwave.gui.pictures.marks import GUIDE, MEASURED, Lines
from napari_microwave.gui.pictures.panels import SCANNER
from napari_microwave.gui.pictures.scanner import DrawnScanner
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.scene import Placement
from napari_microwave.model.shapes import box_round
from napari_microwave.simulation.scenes import planned


def measurements_in(name):
    scanner = read_scanner(f"sample:{name}")
    scan = replace(point_scan(), antennas=Antennas.feeds_of(scanner))
    return planned(scan, Settings.from_preset("scanner"), scanner=scanner)


def points_of(marks, colour, view):
    """(n, axis): the ends of all lines in this colour."""
    lines = [view.lifted(n.segments) for n in marks if isinstance(n, Lines) and n.colour == colour]
    return np.concatenate(lines).reshape(-1, 3)


def test_the_window_outlines_the_slice_and_shows_glass_in_3d(empty_workbench, settle, tmp_path):
    workbench, state = empty_workbench, empty_workbench.state
    settings = Settings.from_preset("scanner")
    save_measurements(tmp_path / "scan.h5", measurements_in("bath"), settings=settings)
    workbench.files.open(str(tmp_path / "scan.h5"))
    settle(workbench)
    workbench.controller.canvas.turn_to(2, -40)
    settle(workbench)
    subject = panel(workbench, "Subject")
    assert {"plastic", "liquid", "metal", "patient"} < {name for _, name in subject.legend.entries}
    radii = np.hypot(*points_of(subject.marks, SCANNER["liquid"], state.view)[:, :2].T)
    np.testing.assert_allclose(radii, 87, atol=0.7)
    assert not len(points_of(subject.marks, SCANNER["patient"], state.view))

    workbench.viewer.dims.ndisplay = 3
    settle(workbench)
    layer = workbench.viewer.layers["Scanner"]
    assert layer.visible and layer.blending == "translucent_no_depth"
    extent = np.sort(layer.extent.world)  # its axes are in the order of the screen
    np.testing.assert_allclose(extent, [[-100] * 3, [16, 100, 100]], atol=1e-3)
    assert len(points_of(panel(workbench, "Subject").marks, MEASURED, state.view)) == 2 * 24
    workbench.viewer.dims.ndisplay = 2
    settle(workbench)
    assert not layer.visible


def test_a_lid_has_its_opening_whichever_way_the_scene_lies():
    scene = measurements_in("chamber").scene
    axes = (1, 2, 0)
    origin = Placement(axes=axes).vectors(scene.voxels.affine[:3, 3])
    placement = Placement(origin, axes)
    view = Viewpoint(ViewerTransform(scene, placement), [2, 0, 1], 0.0, False)
    z, x, _ = points_of(DrawnScanner(view, []).lines(), SCANNER["metal"], view).T
    assert np.abs(x[z > -1]).min() == pytest.approx(72, abs=1)

    view = Viewpoint(view, [0, 1, 2], 0.0, True)
    np.testing.assert_allclose(
        points_of(DrawnScanner(view, [5]).lines(), GUIDE, view)[:, list(axes)],
        scene.scanner.antennas[4].points_mm,
    )
    lid = replace(scene.scanner, solids=scene.scanner.solids[2:3])
    view.scene = replace(scene, scanner=lid)
    vertices, faces, _ = DrawnScanner(view, []).glass()["data"]
    corners = (vertices * view.spacing_mm)[faces]
    area = np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1).sum() / 2
    assert area / 2 == pytest.approx(176**2 - np.pi * 72**2, rel=0.03)  # it has two sides


def test_boards_and_their_metal_are_drawn_where_they_are_placed():
    scene = measurements_in("printed").scene
    transform = ViewerTransform(scene, Placement(scene.voxels.affine[:3, 3]))
    view = Viewpoint(transform, [0, 1, 2], 0.0, True)
    drawn = DrawnScanner(view, [5])
    assert (SCANNER["board"], "boards") in drawn.entries
    arms = np.vstack([solid.shape.triangles_mm for solid in scene.scanner.antennas[4].solids[1:]])
    metal = points_of(drawn.lines(), GUIDE, view)
    np.testing.assert_allclose(box_round(metal), box_round(arms.reshape(-1, 3)), atol=1e-6)
    vertices = drawn.glass()["data"][0] * view.spacing_mm
    assert cdist(metal, vertices).min(axis=1).max() < 1e-3

    view = Viewpoint(transform, [2, 0, 1], 10.0, False)  # only the upper ring is near this slice
    edges = points_of(DrawnScanner(view, []).lines(), SCANNER["board"], view)
    assert len(edges) == 12 * 12 * 2 and np.hypot(*edges[:, :2].T).min() > 76
