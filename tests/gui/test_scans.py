"""Antennas in the window: a scan's files, a radar image, and a slice in a ring."""

import numpy as np
import pytest
from qtpy.QtCore import QTimer
from references.point_scans import POINT_MM, point_scan
from references.probes import debye, probe_table

from napari_microwave import Settings
from napari_microwave.gui.canvas.notes import Bar
from napari_microwave.gui.dock.runner import command_for
from napari_microwave.gui.dock.scan_dialog import ScanDialog
from napari_microwave.gui.opening import without_companions
from napari_microwave.io.scans.native import save_measurements
from napari_microwave.model.phantoms.tissues import CURVES, Tissue
from napari_microwave.settings.objects import planned
from napari_microwave.survey.arrays import ring


@pytest.fixture
def filling(empty_workbench):
    """Hands each showing of the scan's dialog to the next of the given functions."""
    timer = QTimer()

    def start(*steps):
        remaining = list(steps)

        def fill():
            for dialog in empty_workbench.findChildren(ScanDialog):
                if dialog.isVisible():
                    remaining.pop(0)(dialog)
                    dialog.accept()

        timer.timeout.connect(fill)
        timer.start(10)

    yield start
    timer.stop()


def test_a_touchstone_scan_asks_for_its_liquid_and_is_beamformed(
    empty_workbench, filling, settle, tmp_path
):
    workbench, path, problems = empty_workbench, tmp_path / "<i>my scan.s20p", []
    save_measurements(path, planned(point_scan(), Settings.from_preset("scanner")))
    assert without_companions([str(file) for file in tmp_path.iterdir()]) == [str(path)]

    def type_the_liquid(dialog):
        problems.append(dialog.problem.text())
        dialog.entries["background_permittivity"].setText("10")
        dialog.entries["background_conductivity"].setText("0,15")

    filling(lambda dialog: None, type_the_liquid)
    workbench.files.open(str(path))
    settle(workbench)
    assert problems[0].startswith("Give the liquid's ε")
    assert workbench.form.settings.background_conductivity == 0.15
    drawn = workbench.previewer.picture.preview.antennas
    np.testing.assert_allclose(drawn.positions_mm, point_scan().antennas.positions_mm, atol=1e-3)

    workbench.buttons.radar.click()
    settle(workbench)
    layer = workbench.viewer.layers["Radar intensity"]
    peak = layer.data_to_world(np.unravel_index(layer.data.argmax(), layer.data.shape))
    assert np.linalg.norm(peak - POINT_MM) < 6
    assert workbench.viewer.dims.point[2] == pytest.approx(peak[2])
    legend = workbench.presenter.board.placed["Radar intensity"].panel.legend
    assert legend == Bar("intensity over its peak")

    workbench.form.change(background_permittivity=30)
    workbench.form.toggle_port(7)
    settle(workbench)
    assert "check the liquid" in workbench.status.warning.text()
    assert workbench.form.settings.ports_off == (7,)


def test_a_fresnel_file_that_hides_its_polarisation_is_asked_about(
    empty_workbench, filling, settle, real_data, tmp_path
):
    rows = (real_data / "fresnel" / "dielTM_dec8f.txt").read_text().splitlines()[10:]
    (tmp_path / "rod.txt").write_text("\n".join(rows))
    filling(lambda dialog: dialog.polarisation.setCurrentText("TE"))
    empty_workbench.files.open(str(tmp_path / "rod.txt"))
    settle(empty_workbench)
    assert empty_workbench.form.settings.polarisation == "TE"
    assert empty_workbench.previewer.picture.site.thin == 2


def test_a_ring_images_the_painted_slice_on_show(workbench, settle):
    viewer, labels = workbench.viewer, workbench.picker.layer
    workbench.form.settings = Settings.from_preset(
        "ring", antenna_count=8, sampling_mm=8, band_ghz=(0.6, 0.9), iterations=1, algorithm=3,
        threads=1,
    )  # fmt: skip
    settle(workbench)
    workbench.form.change(slice_index=20)
    settle(workbench)
    assert viewer.dims.point[2] == 40
    viewer.dims.order = (1, 0, 2)
    settle(workbench)
    viewer.dims.set_point(1, 80)
    labels.paint((30, 40, 30), Tissue.MALIGNANT)
    settle(workbench)
    assert (workbench.form.settings.slice_axis, workbench.form.settings.slice_index) == ("y", 40)

    workbench.buttons.run.click()
    settle(workbench)
    truth, final = viewer.layers["Truth"].data, workbench.inspector.run.result.final
    assert truth.shape == (50, 1, 65)
    assert truth[30, 0, 30] == pytest.approx(CURVES["malignant"].at(1.5)[0])
    np.testing.assert_array_equal(
        viewer.layers["Permittivity"].data[:, 0], final.permittivity()[..., 0]
    )
    matrix = workbench.presenter.result.data.mosaic(workbench.presenter.result.frame, 1.0)
    assert matrix.images.shape == (1, 3, 8, 8)
    assert np.isnan(matrix.images[0, 0].diagonal()).all()
    sizes = np.abs(final.spectra.measured)
    channel = workbench.presenter.result.probe.item
    drawn = workbench.plots.traces.lines["measured"].getOriginalDataset()[1]
    np.testing.assert_allclose(10 ** (drawn / 20), sizes[:, channel] / sizes.max(), 1e-5)
    assert workbench.plots.phases.isVisible()

    viewer.dims.roll()
    settle(workbench)
    assert viewer.dims.order[0] == 1


def test_the_scanner_preset_puts_the_phantom_in_an_array_and_runs(workbench, settle):
    workbench.form.settings = Settings.from_preset(
        "scanner", antenna_count=6, sampling_mm=12, band_ghz=(0.5, 0.7), iterations=1, algorithm=3,
        threads=1,
    )  # fmt: skip
    settle(workbench)
    drawn = workbench.previewer.picture.preview.antennas
    workbench.buttons.run.click()
    settle(workbench)
    run = workbench.inspector.run
    np.testing.assert_allclose(drawn.positions_mm, run.measurements.scan.antennas.positions_mm)
    assert run.result.final.misfit < run.result.iterates[0].misfit
    shown = workbench.viewer.layers["Permittivity"].data
    np.testing.assert_array_equal(shown, run.result.final.permittivity())


def test_the_dialog_takes_the_liquid_from_a_probe(empty_workbench, filling, settle, tmp_path):
    path, probe = tmp_path / "scan.s20p", tmp_path / "probe.csv"
    save_measurements(path, planned(point_scan(), Settings.from_preset("scanner")))
    probe.write_text(probe_table(debye(8, [(36, 150)], 0.05)))
    filling(lambda dialog: dialog.entries["liquid"].setText(str(probe)))
    empty_workbench.files.open(str(path))
    settle(empty_workbench)
    assert empty_workbench.form.settings.background_relaxation == (36, 150)


def test_the_dialog_takes_a_known_object(empty_workbench, filling, settle, tmp_path):
    scan = point_scan(ring(12, 60), np.linspace(0.5, 1, 3))
    save_measurements(tmp_path / "scan.s12p", planned(scan, Settings.from_preset("scanner")))
    (tmp_path / "rod.toml").write_text(
        '[[solid]]\nmaterial = "metal"\ncylinder_mm = [[0, 0, -9], [0, 0, 9]]\nradius_mm = 9'
    )
    typed = {
        "empty": "",
        "known": tmp_path / "scan_empty.s12p",
        "known_object": tmp_path / "rod.toml",
    }

    def fill(dialog):
        for key, text in (
            typed | {"background_permittivity": 10, "background_conductivity": 0.15}
        ).items():
            dialog.entries[key].setText(str(text))

    filling(fill)
    empty_workbench.files.open(str(tmp_path / "scan.s12p"))
    settle(empty_workbench)
    assert "stands in for the empty scan" in empty_workbench.status.warning.text()
    layer, settings = empty_workbench.picker.layer, empty_workbench.form.settings
    assert f"--known-object={tmp_path}" in command_for(layer, settings)
