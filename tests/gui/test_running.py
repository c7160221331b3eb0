from dataclasses import replace

import numpy as np
import pytest
from references.mouse import menu, type_in

from napari_microwave import load_result, score
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.runs.run import is_unfinished
from napari_microwave.solvers.fefd.discretisation import Discretisation


def start(workbench, until, iterates=2):
    """Starts a run, and pauses it once it has so many iterates."""
    workbench.buttons.run.click()
    return pause_after(workbench, until, iterates)


def pause_after(workbench, until, iterates):
    run, task = workbench.state.running, workbench.controller.job.task
    report = task.report

    # The solver would otherwise race the test to the end of so small a run.
    def report_and_pause(value):
        report(value)
        if len(run.iterates) == iterates:
            task.paused, task.report = True, report

    task.report = report_and_pause

    def is_drawn():
        volumes = workbench.state.volumes
        return volumes and np.array_equal(volumes[0].values, run.result.final.permittivity())

    until(lambda: task.paused and task.reports.empty() and is_drawn())
    workbench.state.on_hold = True
    until(lambda: workbench.buttons.pause.text() == "Resume")
    return run


def test_layers_change_during_a_run_and_keep_the_users_view(workbench, until, settle, finished_run):
    viewer = workbench.viewer
    start(workbench, until)
    image = viewer.layers["Permittivity"]
    early, early_mesh = image.data, len(viewer.layers["Mesh"].faces)
    assert "Stage 1, mesh level 0, iteration 1" in workbench.status.text.text()
    assert "noise floor" in workbench.status.text.text()
    assert "Dice" in workbench.status.scores.text()
    assert 0 < workbench.status.bar.value() < workbench.status.bar.maximum()

    viewer.dims.set_current_step(2, 30)
    viewer.scene.camera.center, viewer.scene.camera.zoom = (0, 11, 12), 7
    image.contrast_limits = (3, 21)
    workbench.buttons.pause.click()
    settle(workbench)

    assert not np.array_equal(image.data, early)
    assert len(viewer.layers["Mesh"].faces) > early_mesh
    np.testing.assert_array_equal(image.data, finished_run.result.final.permittivity())
    assert "“Refined iterations” (Settings > Inversion)" in workbench.status.text.text()
    assert viewer.dims.point[2] == 60
    assert (viewer.scene.camera.center[1:], viewer.scene.camera.zoom) == ((11, 12), 7)
    assert image.contrast_limits == viewer.layers["Truth"].contrast_limits == [3, 21]


def test_pause_holds_the_solver(workbench, until, settle):
    workbench.buttons.run.click()
    workbench.controller.pause_or_resume()
    until(lambda: workbench.buttons.pause.text() == "Resume")
    run = workbench.state.running
    # The preview takes a good while of the same core, in which an unpaused run would move on.
    type_in(workbench, noise=0.2)
    until(lambda: workbench.state.setup.settings.noise == 0.2)
    assert not run.iterates
    workbench.buttons.pause.click()
    settle(workbench)
    assert run.result.final.stopped
    assert run.settings.noise == 0.1


def test_cancel_keeps_the_last_iterate_and_resume_ends_alike(
    workbench, until, settle, finished_run
):
    run = start(workbench, until)
    thread = workbench.controller.job.task
    workbench.buttons.cancel.click()
    assert not workbench.state.busy
    until(lambda: not thread.is_alive() and workbench.settled)
    assert len(run.iterates) == 2
    shown = workbench.viewer.layers["Permittivity"].data
    np.testing.assert_array_equal(shown, run.result.final.permittivity())

    assert workbench.buttons.pause.text() == "Resume"
    workbench.buttons.pause.click()
    settle(workbench)
    assert [it.misfit for it in run.iterates] == [it.misfit for it in finished_run.iterates]
    assert not workbench.buttons.pause.isEnabled()


def test_a_run_into_a_folder_is_taken_up_again(workbench, until, settle, finished_run, tmp_path):
    menu(workbench, "Run into a folder", tmp_path)
    pause_after(workbench, until, 2)
    thread = workbench.controller.job.task
    workbench.buttons.cancel.click()
    until(lambda: not thread.is_alive())
    assert is_unfinished(tmp_path)

    menu(workbench, "Run into a folder", tmp_path)
    settle(workbench)
    assert not is_unfinished(tmp_path)
    saved, truth = load_result(tmp_path / "result.h5").final, finished_run.truth
    assert score(saved, truth) == score(finished_run.result.final, truth)

    menu(workbench, "Run into a folder", tmp_path)
    settle(workbench)
    assert "earlier result" in workbench.status.error.text()


def test_deleting_layers_and_starting_again_do_no_harm(workbench, until, settle):
    layers = workbench.viewer.layers
    first = start(workbench, until)
    layers.remove("Mesh")
    layers["Permittivity"].name = "Mine"
    workbench.buttons.pause.click()
    second = pause_after(workbench, until, 4)
    assert second is first
    assert "Mesh" not in layers
    np.testing.assert_array_equal(layers["Mine"].data, first.result.final.permittivity())

    workbench.buttons.run.click()
    last = workbench.state.running
    layers.clear()
    settle(workbench)
    assert len(first.iterates) == 4
    assert last.result.final.stopped
    assert "Mesh" in layers
    assert not workbench.status.error.text()


def test_conductivity_is_drawn_where_it_is_unknown(workbench, settle):
    type_in(workbench, conductivity="unknown", algorithm=3, antenna_count=12)
    workbench.buttons.run.click()
    settle(workbench)
    shown = workbench.viewer.layers["Conductivity"].data
    assert shown.max() > 0
    np.testing.assert_array_equal(shown, workbench.state.run.result.final.conductivity())
    assert "of σ" in workbench.status.scores.text()
    assert "“Antenna count”" in workbench.status.warning.text()
    assert "“Noise”" not in workbench.status.warning.text()


def test_painted_tissue_and_an_inserted_tumour_are_what_is_imaged(workbench, settle):
    type_in(workbench, breast="whole")
    labels = workbench.state.layer
    sampled = workbench.viewer.layers["Sampled phantom"]
    assert sampled.data[20, 12, 52] == pytest.approx(5)
    labels.brush_size, labels.n_edit_dimensions = 14, 3
    labels.paint((20, 12, 52), Tissue.MALIGNANT)
    settle(workbench)
    assert sampled.data[20, 12, 52] > 20

    type_in(workbench, tumour_diameter_mm=12.0, tumour_centre_mm=(20, 110, 20), algorithm=3)
    workbench.buttons.run.click()
    settle(workbench)
    truth = workbench.state.run.truth.permittivity
    assert truth[20, 12, 52] == truth[10, 55, 10] == 45
    menu(workbench, "Copy the command")
    settle(workbench)
    assert "measurements" in workbench.status.error.text()


def test_the_wave_crosses_the_domain(workbench, until, settle):
    fronts = []
    workbench.state.events.wave.connect(
        lambda wave: wave and fronts.append(wave.strength.mean(axis=(0, 2)).argmax())
    )
    workbench.buttons.wave.click()
    until(lambda: len(fronts) > 25 and "Wave" in [p.role for p in workbench.state.panels])
    assert workbench.viewer.layers["Wave"].data.max() > 0.5
    workbench.buttons.cancel.click()
    settle(workbench)
    assert fronts[5] > fronts[15] > fronts[25]  # the view −y, which runs within the slice
    assert not workbench.viewer.layers["Wave"].visible
    assert workbench.viewer.dims.range[2] == (0, 128, 2)


def test_a_diverging_solve_is_explained_and_never_drawn(workbench, settle, monkeypatch):
    stable = Discretisation.stable

    def too_long_a_step(*arguments):
        safe = stable(*arguments)
        return replace(safe, steps=safe.steps // 2)

    monkeypatch.setattr(Discretisation, "stable", too_long_a_step)
    workbench.buttons.run.click()
    settle(workbench)
    assert "grew without bound" in workbench.status.error.text()
    assert "Permittivity" not in workbench.viewer.layers


def test_a_failure_is_one_message(workbench, settle):
    workbench.state.layer.data[20, 20, 20] = 77
    workbench.buttons.run.click()
    settle(workbench)
    assert "77" in workbench.status.error.text()
    assert "Traceback" not in workbench.status.error.text()
    assert "Permittivity" not in workbench.viewer.layers
    assert not workbench.buttons.cancel.isEnabled()


def test_the_window_says_when_the_true_conductivity_was_given(workbench, until, settle):
    for conductivity in ("known", "unknown"):
        workbench.controller.fill(
            workbench.state.settings.changed(conductivity=conductivity, iterations=1, refinements=0)
        )
        settle(workbench)
        workbench.buttons.run.click()
        until(lambda: workbench.state.running is None)
        settle(workbench)
        said = workbench.status.estimate
        is_said = said.isVisible() and "true conductivity" in said.text()
        assert is_said == (conductivity == "known")
