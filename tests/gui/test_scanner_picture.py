"""A scanner round the set-up."""

from dataclasses import replace

import numpy as np
import pytest
from references.point_scans import point_scan

from napari_microwave import Settings, save_measurements
from napari_microwave.gui.canvas import scanner_picture
from napari_microwave.gui.canvas.drawings import GUIDE, MEASURED, SCANNER
from napari_microwave.gui.canvas.notes import Lines
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.sites import Site
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.scene import Placement
from napari_microwave.settings.objects import planned
from napari_microwave.survey.scan import Antennas


def measurements_in(name):
    scanner = read_scanner(f"sample:{name}")
    scan = replace(point_scan(), antennas=Antennas.feeds_of(scanner))
    return planned(scan, Settings.from_preset("scanner"), scanner=scanner)


def points_of(notes, colour):
    """(n, axis): the ends of all lines in this colour."""
    lines = [n.segments for n in notes if isinstance(n, Lines) and n.colour == colour]
    return np.concatenate(lines).reshape(-1, 3)


def test_the_window_outlines_the_slice_and_shows_glass_in_3d(empty_workbench, settle, tmp_path):
    workbench, board = empty_workbench, empty_workbench.presenter.board
    settings = Settings.from_preset("scanner")
    save_measurements(tmp_path / "scan.h5", measurements_in("bath"), settings=settings)
    workbench.files.open(str(tmp_path / "scan.h5"))
    settle(workbench)
    board.turn_to(2, -40)
    settle(workbench)
    panel = board.placed["Subject"].panel
    assert {"plastic", "liquid", "metal", "patient"} < {name for _, name in panel.legend.entries}
    radii = np.hypot(*points_of(panel.notes, SCANNER["liquid"])[:, :2].T)
    np.testing.assert_allclose(radii, 87, atol=0.7)
    assert not len(points_of(panel.notes, SCANNER["patient"]))

    workbench.viewer.dims.ndisplay = 3
    settle(workbench)
    layer = workbench.viewer.layers["Scanner"]
    assert layer.visible and layer.blending == "translucent_no_depth"
    extent = np.sort(layer.extent.world)  # its axes are in the order of the screen
    np.testing.assert_allclose(extent, [[-100] * 3, [16, 100, 100]], atol=1e-3)
    assert len(points_of(board.placed["Subject"].panel.notes, MEASURED)) == 2 * 24
    workbench.viewer.dims.ndisplay = 2
    settle(workbench)
    assert not layer.visible


def test_a_lid_has_its_opening_whichever_way_the_scene_lies():
    scene = measurements_in("chamber").scene
    axes = (1, 2, 0)
    origin = Placement(axes=axes).vectors(scene.voxels.affine[:3, 3])
    site = Site.of(scene, Placement(origin, axes))
    notes, _ = scanner_picture.marks(site, Plane(2, 0, 1, 0.0, False), ports_off=[])
    z, x, _ = points_of(notes, SCANNER["metal"]).T
    assert np.abs(x[z > -1]).min() == pytest.approx(72, abs=1)

    plane = Plane(0, 1, 2, 0.0, True)
    notes, _ = scanner_picture.marks(site, plane, ports_off=[5])
    np.testing.assert_allclose(
        points_of(notes, GUIDE)[:, list(axes)], scene.scanner.antennas[4].points_mm
    )
    lid = replace(scene.scanner, solids=scene.scanner.solids[2:3])
    glass = scanner_picture.glass(replace(site, scene=replace(scene, scanner=lid)), plane)
    corners = (glass.data[0] * site.spacing_mm)[glass.data[1]]
    area = np.linalg.norm(np.cross(*np.diff(corners, axis=1).swapaxes(0, 1)), axis=1).sum() / 2
    assert area / 2 == pytest.approx(176**2 - np.pi * 72**2, rel=0.03)  # it has two sides
