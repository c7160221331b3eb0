from dataclasses import replace

import numpy as np
import pytest
from references.mouse import choose, drag, menu, panel, show

from napari_microwave import Result
from napari_microwave.inversion.iterates import Verdict


def test_scrubbing_goes_through_iterates_and_mesh_levels(showing, finished_run, settle):
    image, iterates = showing.viewer.layers["Permittivity"], finished_run.iterates
    showing.inspector.iterate.setValue(1)
    settle(showing)
    np.testing.assert_array_equal(image.data, iterates[1].permittivity())
    choose(showing.inspector.level, "Level 1")
    choose(showing.inspector.level, "Level 0")
    settle(showing)
    last_coarse = [iterate for iterate in iterates if iterate.level == 0][-1]
    np.testing.assert_array_equal(image.data, last_coarse.permittivity())
    mesh, coarse = panel(showing, "Mesh"), showing.inspector.iterate.value()
    assert mesh.title == f"Mesh: {last_coarse.mesh.node_count:,} FE nodes"
    showing.inspector.flip.click()
    settle(showing)
    assert panel(showing, "Mesh").title.startswith("Just refined: +")
    showing.inspector.flip.click()
    settle(showing)
    assert showing.inspector.iterate.value() == coarse


def test_truth_reconstruction_and_difference_lie_side_by_side(showing, finished_run, settle):
    showing.inspector.difference.click()
    settle(showing)
    tiles = [showing.viewer.layers[name] for name in ("Truth", "Permittivity", "Difference")]
    truth, found, difference = tiles
    np.testing.assert_array_equal(truth.data, finished_run.truth.permittivity)
    np.testing.assert_array_equal(difference.data, np.abs(found.data - truth.data))
    assert np.all(np.diff([tile.extent.world[:, 1] for tile in tiles], axis=0) > 128)
    difference.contrast_limits, found.colormap = (1, 9), "viridis"
    assert all((t.contrast_limits, t.colormap.name) == ([1, 9], "viridis") for t in tiles)


def test_two_runs_are_compared(showing, finished_run, settle):
    early = Result(finished_run.settings, finished_run.iterates[:2])
    show(showing, replace(finished_run, name="Early", result=early))
    settle(showing)
    choose(showing.inspector.beside, "Done")
    settle(showing)
    layers = showing.viewer.layers
    np.testing.assert_array_equal(layers["Permittivity"].data, early.final.permittivity())
    np.testing.assert_array_equal(layers["Done"].data, finished_run.result.final.permittivity())
    assert "Done" in showing.plots.misfit.lines
    choose(showing.inspector.beside, "Truth")
    settle(showing)
    np.testing.assert_array_equal(layers["Truth"].data, finished_run.truth.permittivity)
    choose(showing.inspector.shown, "Set-up")
    settle(showing)
    assert not layers["Permittivity"].visible


def test_a_line_drawn_on_the_truth_gives_both_profiles(showing, finished_run, settle):
    viewer = showing.viewer
    left, index = viewer.layers["Truth"].translate[1], round(viewer.dims.point[2] / 2)
    showing.profile.pencil.click()
    assert not viewer.scene.camera.mouse_pan
    drag(viewer, *((70, left + across) for across in (20, 60, 100)))
    settle(showing)
    assert viewer.scene.camera.mouse_pan
    volumes = {
        "Truth": finished_run.truth.permittivity,
        "Found": finished_run.result.final.permittivity(),
    }
    for name, volume in volumes.items():
        distance, values = showing.profile.chart.lines[name].getOriginalDataset()
        expected = np.interp(20 + distance, 2 * np.arange(65), volume[35, :, index])
        np.testing.assert_allclose(values, expected, rtol=1e-4)
        assert distance[-1] == pytest.approx(80)


def test_a_clicked_receiver_shows_its_traces(showing, finished_run, settle):
    panels, view = showing.viewer.layers["Receiver data"], finished_run.measurements.views[0]
    drag(showing.viewer, tuple(panels.data_to_world((2, 3, 0))[:2]))
    settle(showing)
    receiver = showing.state.probe.item
    lower, upper = finished_run.truth.scene.domain_mm
    np.testing.assert_allclose(view.positions_mm[receiver], [*lower[:2] + (20, 30), upper[2]])
    drawn = {k: line.getOriginalDataset()[1] for k, line in showing.plots.traces.lines.items()}
    np.testing.assert_array_equal(drawn["noisy"], view.field[:, receiver, 0])
    np.testing.assert_array_equal(
        drawn["predicted"], finished_run.result.final.traces.predicted[:, receiver, 0]
    )

    at_arrival = panels.data
    showing.inspector.time.setValue(10)
    settle(showing)
    assert not np.array_equal(panels.data, at_arrival, equal_nan=True)


@pytest.mark.parametrize(("entry", "name"), [("Permittivity", "a.nii.gz"), ("Mesh", "a.vtu")])
def test_exports_are_written(showing, settle, tmp_path, entry, name):
    menu(showing, entry, tmp_path / name)
    settle(showing)
    assert (tmp_path / name).stat().st_size > 100
    assert showing.status.text.text() == f"Saved {name}."


def test_a_file_that_is_being_written_is_not_forgotten_for_another(showing, settle, tmp_path):
    menu(showing, "Save the result", tmp_path / "mine.h5")
    menu(showing, "Save settings", tmp_path / "mine.toml")
    settle(showing)
    assert not showing.state.run.unsaved
    assert "mine.h5 is being written" in showing.status.error.text()


def test_a_name_without_a_suffix_gets_the_filters(showing, settle, tmp_path):
    for entry in ("Save the result…", "Permittivity…"):
        assert showing.state.run.unsaved == (entry == "Save the result…")
        menu(showing, entry, tmp_path / "mine")
        settle(showing)
    assert {path.name for path in tmp_path.iterdir()} == {"mine.h5", "mine.mha"}


def test_an_image_that_is_not_explained_says_so_over_the_canvas(
    empty_workbench, finished_run, settle
):
    final = finished_run.result.final
    verdict = Verdict(explained=False, warnings=("<b>Half</b> is left.",))
    result = finished_run.result.extended(replace(final, verdict=verdict))
    show(empty_workbench, replace(finished_run, result=result, data={}))
    settle(empty_workbench)
    assert empty_workbench.state.result.banner == "Do not trust this image. <b>Half</b> is left."
    assert "NOT" in empty_workbench.status.verdict.text()
    assert empty_workbench.status.warning.text() == "<b>Half</b> is left."
