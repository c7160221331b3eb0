"""Antennas in the window: a scan's files, a radar image, and a slice in a ring."""

import numpy as np
import pytest
from qtpy.QtWidgets import QApplication, QComboBox
from references.mouse import answering, choose, menu, panel, type_in
from references.point_scans import POINT_MM, point_scan
from references.probes import debye, probe_table

from napari_microwave import Settings, ring, save_measurements
from napari_microwave.model.phantoms.tissues import CURVES, Tissue
from napari_microwave.simulation.scenes import planned


def test_a_touchstone_scan_asks_for_its_liquid_and_is_beamformed(empty_workbench, settle, tmp_path):
    workbench, path, problems = empty_workbench, tmp_path / "<i>my scan.s20p", []
    save_measurements(path, planned(point_scan(), Settings.from_preset("scanner")))

    def type_the_liquid(dialog):
        problems.append(dialog.problem.text())
        dialog.entries["background_permittivity"].setText("10")
        dialog.entries["background_conductivity"].setText("0,15")

    with answering(workbench, lambda dialog: None, type_the_liquid):
        workbench.files.open([*tmp_path.iterdir()])  # with its companions, which open with it
    settle(workbench)
    assert problems[0].startswith("Give the liquid's ε")
    assert workbench.state.settings.background_conductivity == 0.15
    drawn = workbench.state.setup.antennas
    np.testing.assert_allclose(drawn.positions_mm, point_scan().antennas.positions_mm, atol=1e-3)

    for _ in range(2):
        workbench.buttons.radar.click()
        settle(workbench)
    layer = workbench.viewer.layers["Radar intensity"]
    peak = layer.data_to_world(np.unravel_index(layer.data.argmax(), layer.data.shape))
    assert np.linalg.norm(peak - POINT_MM) < 6
    assert workbench.viewer.dims.point[2] == pytest.approx(peak[2])
    legend = panel(workbench, "Radar intensity").legend
    assert legend.quantity == "intensity over its peak"

    type_in(workbench, background_permittivity=30)
    workbench.controller.toggle_port(7)
    settle(workbench)
    assert "check the liquid" in workbench.status.warning.text()
    assert workbench.state.settings.ports_off == (7,)


def test_a_fresnel_file_that_hides_its_polarisation_is_asked_about(
    empty_workbench, settle, real_data, tmp_path
):
    rows = (real_data / "fresnel" / "dielTM_dec8f.txt").read_text().splitlines()[10:]
    (tmp_path / "rod.txt").write_text("\n".join(rows))
    with answering(empty_workbench, lambda dialog: choose(dialog.findChild(QComboBox), "TE")):
        empty_workbench.files.open(str(tmp_path / "rod.txt"))
    settle(empty_workbench)
    assert empty_workbench.state.settings.polarisation == "TE"
    assert empty_workbench.state.setup.transform.thin == 2


def test_a_ring_images_the_painted_slice_on_show(workbench, settle):
    viewer, labels = workbench.viewer, workbench.state.layer
    workbench.controller.fill(
        Settings.from_preset(
            "ring",
            antenna_count=8,
            sampling_mm=8,
            band_ghz=(0.6, 0.9),
            iterations=1,
            algorithm=3,
            threads=1,
        )
    )
    settle(workbench)
    type_in(workbench, slice_index=20)
    settle(workbench)
    assert viewer.dims.point[2] == 40
    viewer.dims.order = (1, 0, 2)
    settle(workbench)
    viewer.dims.set_point(1, 80)
    labels.paint((30, 40, 30), Tissue.MALIGNANT)
    settle(workbench)
    assert (workbench.state.settings.slice_axis, workbench.state.settings.slice_index) == ("y", 40)

    workbench.buttons.run.click()
    settle(workbench)
    truth, final = viewer.layers["Truth"].data, workbench.state.run.result.final
    assert truth.shape == (50, 1, 65)
    assert truth[30, 0, 30] == pytest.approx(CURVES["malignant"].values_at(1.5)[0])
    np.testing.assert_array_equal(
        viewer.layers["Permittivity"].data[:, 0], final.permittivity()[..., 0]
    )
    matrices = viewer.layers["Receiver data"].data.squeeze()
    assert matrices.shape == (8, 3 * 8 + 2 * 2)
    assert np.isnan(matrices.diagonal()).all()
    sizes = np.abs(final.spectra.measured)
    channel = workbench.state.probe.item
    drawn = workbench.plots.traces.lines["measured"].getOriginalDataset()[1]
    np.testing.assert_allclose(10 ** (drawn / 20), sizes[:, channel] / sizes.max(), 1e-5)
    assert workbench.plots.phases.isVisible()

    viewer.dims.roll()
    settle(workbench)
    assert viewer.dims.order[0] == 1
    type_in(workbench, slice_index=30)  # the earlier set-up is drawn first
    settle(workbench)
    assert (workbench.state.settings.slice_index, viewer.dims.point[1]) == (30, 60)


def test_the_scanner_preset_puts_the_phantom_in_an_array_and_runs(workbench, settle):
    workbench.controller.fill(
        Settings.from_preset(
            "scanner",
            antenna_count=6,
            sampling_mm=12,
            band_ghz=(0.5, 0.7),
            iterations=1,
            algorithm=3,
            threads=1,
        )
    )
    settle(workbench)
    drawn = workbench.state.setup.antennas
    workbench.buttons.run.click()
    settle(workbench)
    run = workbench.state.run
    np.testing.assert_allclose(drawn.positions_mm, run.measurements.scan.antennas.positions_mm)
    assert run.result.final.misfit < run.result.iterates[0].misfit
    shown = workbench.viewer.layers["Permittivity"].data
    np.testing.assert_array_equal(shown, run.result.final.permittivity())


def test_the_dialog_takes_the_liquid_from_a_probe(empty_workbench, settle, tmp_path):
    path, probe = tmp_path / "scan.s20p", tmp_path / "probe.csv"
    save_measurements(path, planned(point_scan(), Settings.from_preset("scanner")))
    probe.write_text(probe_table(debye(8, [(36, 150)], 0.05)))
    with answering(empty_workbench, lambda dialog: dialog.entries["liquid"].setText(str(probe))):
        empty_workbench.files.open(str(path))
    settle(empty_workbench)
    assert empty_workbench.state.settings.background_relaxation == (36, 150)


def test_the_dialog_takes_a_known_object(empty_workbench, settle, tmp_path):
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

    with answering(empty_workbench, fill):
        empty_workbench.files.open(str(tmp_path / "scan.s12p"))
    settle(empty_workbench)
    assert "stands in for the empty scan" in empty_workbench.status.warning.text()
    menu(empty_workbench, "Copy the command")
    assert f"--known-object {tmp_path}" in QApplication.clipboard().text()
