"""From an image to numbers, tables and figures."""

import csv
import shlex
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QComboBox, QFileDialog
from references import tiny_ring
from references.mouse import answering, choose, choosing, drag, menu, show, type_in

import napari_microwave as mw
from napari_microwave.cli import main
from napari_microwave.gui.runs import KeptRun

SOLIDS = """
format_version = 1
[materials]
gel = { permittivity = 20, conductivity = 0.35 }
[[solid]]
material = "gel"
cylinder_mm = [[30, 30, -50], [30, 30, 50]]
radius_mm = 20.4
"""


@pytest.fixture(scope="module")
def ring_result():
    iterates = mw.reconstruct(tiny_ring.measurements(), tiny_ring.SETTINGS)
    return mw.Result.collect(iterates, tiny_ring.SETTINGS)


@pytest.fixture
def ring(empty_workbench, ring_result, settle):
    """A 2D image without a truth, as that of a measured scan."""
    run = KeptRun("Ring", ring_result, measurements=tiny_ring.measurements())
    run.data = {len(run.iterates) - 1: ring_result.final.spectra}
    show(empty_workbench, run)
    settle(empty_workbench)
    return empty_workbench


@pytest.fixture
def exported(tmp_path, settle):
    def rows(workbench, button):
        path = tmp_path / "table.csv"
        settle(workbench)
        with choosing(path):
            button.click()
        settle(workbench)
        return list(csv.DictReader(path.read_text("utf-8").splitlines()))

    return rows


def type_line(workbench, *ends):
    for entry, end in zip(workbench.profile.ends, ends, strict=True):
        entry.setText(" ".join(map(str, end)))
    entry.editingFinished.emit()


def test_painted_and_drawn_regions_are_measured_live(
    empty_workbench, finished_run, settle, until, exported, tmp_path, monkeypatch, qtbot
):
    workbench, image = empty_workbench, finished_run.result.final.permittivity()
    show(workbench, finished_run)
    settle(workbench)
    workbench.regions.paint.click()
    settle(workbench)
    layer = workbench.viewer.layers["Region"]
    layer.paint((25, 32, 30), 1)
    settle(workbench)
    (row,), mask = workbench.regions.rows, layer.data == 1
    assert np.ptp(np.argwhere(mask), axis=0).tolist() == [4, 4, 4]
    assert row["volume_ml"] == pytest.approx(0.008 * mask.sum())
    assert row["permittivity_mean"] == pytest.approx(image[mask].mean())
    assert row["permittivity_spread"] == pytest.approx(image[mask].std(), rel=1e-3)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: (str(tmp_path / "mask"), ""))
    workbench.installEventFilter(workbench)  # it has no window round it here
    qtbot.keyClick(workbench, Qt.Key.Key_S, Qt.KeyboardModifier.ControlModifier)
    until((tmp_path / "mask.nii.gz").exists)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "mask.nii.gz").get_fdata(), mask)

    # Labels on other voxels, with a name that a spreadsheet would run.
    layer.visible = False
    workbench.viewer.add_labels(
        np.ones((1, 2, 1), int), name="=A1", scale=(4, 4, 4), translate=(41, 61, 61), units="mm"
    )
    settle(workbench)
    (row,) = exported(workbench, workbench.regions.export)
    assert row["region"] == "'=A1 1" and workbench.state.run is finished_run
    assert float(row["permittivity_mean"]) == pytest.approx(image[20:22, 30:34, 30:32].mean())


def test_tissues_error_bars_and_a_typed_profile_in_2d(ring, ring_result, settle, qtbot, exported):
    final = ring_result.final
    truth, bar = tiny_ring.medium(), ring.viewer.layers["Permittivity error bar"].data
    ratios = (np.abs(final.permittivity() - truth.permittivity) / bar)[truth.occupied]
    assert np.mean(ratios < 2) > 0.95 and ratios.max() > 0.5
    ring.regions.tissues.click()
    settle(ring)
    rows = {row["region"]: row for row in ring.regions.rows}
    disc_mm2 = 9 * np.count_nonzero(tiny_ring.medium().occupied)
    assert sum(row["area_mm2"] for row in rows.values()) == pytest.approx(disc_mm2, rel=0.3)

    left = ring.viewer.layers["Conductivity"].translate[1]
    ring.profile.pencil.click()
    drag(ring.viewer, *((20, left + across) for across in (5, 20, 40)))
    for entry, text in zip(ring.profile.ends, ("30 0 0", "30, 60, 0"), strict=True):
        entry.selectAll()
        qtbot.keyClicks(entry, text)
    qtbot.keyClick(entry, Qt.Key.Key_Return)
    table = exported(ring, ring.profile.export)
    along, values = ([float(row[key]) for row in table] for key in ("y_mm", "Found (σ, S/m)"))
    expected = np.interp(along, 3 * np.arange(21), final.conductivity()[10, :, 0])
    np.testing.assert_allclose(values, expected, rtol=1e-4)


def test_each_tissues_error_bar_covers_its_truth(workbench, settle, exported):
    workbench.controller.fill(mw.Settings.from_preset("ring", threads=1))
    settle(workbench)
    workbench.buttons.run.click()
    settle(workbench)
    workbench.regions.tissues.click()
    settle(workbench)
    rows = {row.pop("region"): row for row in exported(workbench, workbench.regions.export)}
    for quantity in ("permittivity", "conductivity"):
        found, true, bars = (
            np.array([float(rows[name][key]) for name in ("skin", "fat", "gland")])
            for key in (f"{quantity}_mean", f"reference_{quantity}_mean", f"{quantity}_error_bar")
        )
        assert (np.abs(found - true) < 2 * bars).all() and (bars < 0.5 * true).all()
        assert abs(found[0] - true[0]) > 0.5 * bars[0]  # the image does miss much of the skin


def test_a_click_shows_the_point_spread_there(ring, ring_result, settle):
    ring.inspector.spread.click()
    drag(ring.viewer, (24, 36))
    settle(ring)
    expected = mw.point_spread(tiny_ring.measurements(), ring_result, (24, 36, 0))
    np.testing.assert_allclose(ring.viewer.layers["Point spread"].data, expected.values, atol=1e-4)
    assert f"y {expected.widths_mm[1]:.3g} mm" in ring.status.text.text()


def test_a_reopened_image_borrows_the_open_scan_for_its_point_spread(ring, settle, tmp_path):
    run = ring.state.run
    assert ring.form.essentials[0] == "background_permittivity"
    run.measurements = None
    ring.inspector.spread.click()
    drag(ring.viewer, (24, 36))
    settle(ring)
    assert "Open that too" in ring.status.error.text()
    mw.save_measurements(tmp_path / "s.h5", tiny_ring.measurements(), settings=tiny_ring.SETTINGS)
    ring.files.open(str(tmp_path / "s.h5"))
    ring.controller.select(run)
    settle(ring)
    ring.inspector.spread.click()
    drag(ring.viewer, (24, 36))
    settle(ring)
    values = ring.viewer.layers["Point spread"].data
    assert values[8, 12, 0] > 0.8 and "s.h5 to be the scan of Ring" in ring.status.text.text()


def test_the_chest_is_no_tissue_and_hides_nothing(showing, settle):
    picture = showing.state.result
    image, picture.chest = np.full((50, 65, 65), 5.0), np.zeros((50, 65, 65), bool)
    image[10:40, 10:40, 10:40] = 30
    image[15:35, 15:35, 15:40] = 5  # as the liquid, and open towards the chest
    image[..., 40:], picture.chest[..., 40:] = 50, True
    picture.images["found"][0].values, picture.images["reference"] = image, []
    showing.regions.tissues.click()
    settle(showing)
    labelled = showing.viewer.layers["Tissues"].data > 0
    assert labelled[10:40, 10:40, 10:40].all() and labelled.sum() == 30**3
    assert picture.interest_mm[2] < 80
    showing.viewer.dims.ndisplay = 3
    settle(showing)
    vertices = showing.viewer.layers["Isosurface"].data[0]
    np.testing.assert_allclose(2 * np.ptp(vertices, axis=0), 60, atol=4)


def test_an_ellipse_counts_on_the_image_that_it_was_drawn_on(showing, finished_run, settle):
    viewer = showing.viewer
    depth, shift = viewer.dims.point[2], viewer.layers["Truth"].translate
    box = np.array([[31, 21, depth], [31, 101, depth], [71, 101, depth], [71, 21, depth]])
    viewer.add_shapes([box + shift], shape_type="ellipse", units="mm")
    settle(showing)
    (row,) = showing.regions.rows
    x, y = 2 * np.indices(finished_run.truth.permittivity.shape[:2])
    inside = np.hypot((x - 51) / 20, (y - 61) / 40) < 1
    values = finished_run.result.final.permittivity()[inside, round(depth / 2)]
    assert row["volume_ml"] == pytest.approx(np.pi * 20 * 40 * 2 / 1e3, rel=0.03)
    found = row["permittivity_mean"], row["permittivity_spread"]
    assert found == pytest.approx((values.mean(), values.std()), rel=0.03)


def test_a_line_and_a_mask_do_not_follow_to_another_subject(ring, finished_run, settle):
    type_line(ring, (-3, 30, 0), (50, 30, 0))
    ring.regions.paint.click()
    settle(ring)
    assert ring.profile.ends[0].text()
    show(ring, finished_run)
    settle(ring)
    assert not ring.profile.ends[0].text() and not ring.viewer.layers["Region"].visible
    assert ring.viewer.layers.selection.active.name == "Permittivity"


def test_solids_score_an_image_and_the_command_repeats_its_figure(ring, settle, tmp_path, capsys):
    solids = tmp_path / "disc.toml"
    solids.write_text(SOLIDS)
    menu(ring, "Check against", solids)
    menu(ring, "Save the result", tmp_path / "result.h5")
    settle(ring)
    run = ring.state.run
    own = mw.score(run.result.final, tiny_ring.medium())["blurred_error"]
    assert run.scores["blurred_error"] == pytest.approx(own, abs=0.05)
    assert main(["score", str(run.file), "--truth", str(solids), "--json"]) == 0
    assert f'"blurred_error": {run.scores["blurred_error"]}' in capsys.readouterr().out

    other = ring.controller.keep(replace(run, name="-$\\broken{$"))  # no option, and no formula
    settle(ring)
    choose(ring.inspector.beside, other.name)
    layer = ring.viewer.layers["Permittivity"]
    layer.colormap, layer.contrast_limits = "green", (8, 22)
    ring.viewer.dims.transpose()
    type_line(ring, (-3, 30, 0), (50, 30, 0))
    settle(ring)
    with answering(ring, lambda dialog: choose(dialog.findChildren(QComboBox)[-1], "One column")):
        menu(ring, "Export a figure", tmp_path / "figure.png")
    settle(ring)
    menu(ring, "Copy the last figure")
    command = QApplication.clipboard().text()
    assert all(part in command for part in ("--axes zyx ", "'#00ff00' --limits 8 22 "))
    first = (tmp_path / "figure.png").read_bytes()
    assert int.from_bytes(first[16:20]) == pytest.approx(85 / 25.4 * 600, abs=1)
    assert main([*shlex.split(command)[1:], "--overwrite"]) == 0
    assert (tmp_path / "figure.png").read_bytes() == first


def test_runs_are_compared_renamed_followed_and_closed(workbench, finished_run, tiny, settle):
    phantom, table = workbench.state.layer, workbench.run_table.table
    type_in(workbench, noise=0.2, refinements=0, iterations=1)
    workbench.buttons.run.click()
    settle(workbench)
    own, layers = workbench.state.run, workbench.viewer.layers
    finished_run.saved = len(finished_run.iterates)
    show(workbench, finished_run)
    settle(workbench)
    assert workbench.state.layer is None and not workbench.buttons.run.isEnabled()
    assert workbench.state.settings == tiny
    first, second = workbench.run_table.rows()
    assert (first["Noise"], second["Noise"]) == (0.2, 0.1) and "ω" not in first
    assert first["Dice"] == mw.score(own.result.final, own.truth)["dice"]

    table.item(0, 1).setText(own.name)
    assert finished_run.name == "Run 1 (2)" and workbench.state.run is finished_run
    table.cellClicked.emit(0, 0)
    settle(workbench)
    assert workbench.state.layer is phantom and workbench.state.settings.noise == 0.2
    assert workbench.state.result.run is own

    table.cellClicked.emit(0, 1)
    settle(workbench)
    workbench.run_table.close_button.click()
    settle(workbench)
    assert workbench.state.runs == (own,) and workbench.state.layer is phantom
    assert {layer.name for layer in layers} == {phantom.name, "Sampled phantom"}


def test_a_scan_is_looked_at_before_it_is_inverted(empty_workbench, settle, exported, tmp_path):
    workbench, ports = empty_workbench, empty_workbench.ports
    scan = tiny_ring.measurements().scan
    mw.save_measurements(tmp_path / "s.h5", tiny_ring.measurements(), settings=tiny_ring.SETTINGS)
    unchecked = []
    workbench.state.events.setup.connect(lambda setup: unchecked.append(setup))
    workbench.files.open(str(tmp_path / "s.h5"))
    settle(workbench)
    assert unchecked[-2].raw and not unchecked[-2].passed  # drawn before the slow checks
    assert "empty scan" in ports.checks.text()
    matrix = workbench.viewer.layers["Receiver data"]
    drag(workbench.viewer, tuple(matrix.data_to_world((2, 6, 0))[:2]))
    settle(workbench)
    values = scan.values[:, (scan.channels == (2, 6)).all(axis=1)][:, 0]
    assert (ports.sending.value(), ports.receiving.value()) == (3, 7)
    np.testing.assert_allclose(ports.spectrum.lines["scan"].yData, 20 * np.log10(abs(values)), 1e-5)
    assert matrix.data[2, 6, 0] == pytest.approx(10 * np.log10(np.mean(abs(values) ** 2)), 1e-4)

    ports.band.setRegion((1.0, 1.5))
    ports.off.click()
    settle(workbench)
    settings = workbench.state.settings
    assert (settings.band_ghz, settings.ports_off) == ((1.0, 1.5), (3,))
    assert np.isnan(matrix.data[2]).all()

    workbench.buttons.radar.click()
    settle(workbench)
    image = workbench.state.picture.image
    assert workbench.state.picture.ports_off == (3,)
    type_line(workbench, image.peak_mm, (0, 0, 0))
    start = exported(workbench, workbench.profile.export)[0]
    assert float(start["Radar (intensity / peak)"]) == pytest.approx(1, abs=0.05)
    with answering(workbench, lambda dialog: None):
        menu(workbench, "Export a figure", tmp_path / "radar.svg")
    settle(workbench)
    assert "<image" in (tmp_path / "radar.svg").read_text("utf-8")
