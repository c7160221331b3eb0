"""The whole napari window, with its canvas."""

import os
import subprocess
import sys

import numpy as np
import pytest

from napari_microwave import load_phantom
from napari_microwave.gui.hooks import workbench_of
from napari_microwave.io.phantoms.uwcem import write_uwcem
from napari_microwave.phantoms.labels import uwcem_media_numbers

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:napari_microwave")

QUIT_IN_MID_RUN = """
import sys, warnings
import numba, numpy as np
from qtpy.QtCore import QTimer
from napari_microwave import Settings
from napari_microwave.gui import launch

for category in (DeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=category, module="napari_microwave")
open_window, timers = launch.open_window, []

def open_and_watch():
    workbench = open_window()
    workbench.form.settings = Settings.from_toml(sys.argv[1])

    def poll():
        # napari colours such a layer with a parallel kernel of its own, while ours run.
        if "int32" not in workbench.viewer.layers:
            workbench.viewer.add_labels(np.zeros((9, 9, 9), np.int32), name="int32", units="mm")
        workbench.viewer.layers["int32"].refresh()
        if workbench.presenter.result is not None and workbench.runner.busy:
            print("quitting under", numba.threading_layer())
            timers.pop().stop()
            workbench.window().close(quit_app=True)

    timers.append(QTimer())
    timers[0].timeout.connect(poll)
    timers[0].start(50)
    return workbench

launch.open_window = open_and_watch
launch.launch(run=True)
"""


@pytest.fixture
def window(make_napari_viewer, tiny):
    viewer = make_napari_viewer(show=True)
    workbench = workbench_of(viewer)
    workbench.form.settings = tiny
    return viewer, workbench


def test_a_session_from_the_sample_to_closing_the_dock(window, settle, until):
    viewer, workbench = window
    viewer.window.resize(1366, 720)
    viewer.open_sample("napari-microwave", "breast")
    workbench.run_button.click()
    settle(workbench)
    assert workbench.inspector.run.result.final.stopped
    assert workbench.window().height() <= 720
    assert viewer.canvas.size[1] > 1366 / 2
    flat = viewer.screenshot(flash=False)
    viewer.dims.ndisplay, viewer.theme = 3, "light"
    settle(workbench)
    assert not np.array_equal(viewer.screenshot(flash=False), flat)

    names = {layer.name for layer in viewer.layers}
    workbench.run_button.click()
    task = workbench.runner.worker.task
    viewer.window.remove_dock_widget(workbench)
    until(lambda: not task.thread.is_alive())
    assert task.cancelled()
    reopened = workbench_of(viewer)
    settle(reopened)
    assert reopened is not workbench
    assert {layer.name for layer in viewer.layers} - names <= {"Set-up", "Sampled phantom"}
    assert viewer.layers["Set-up"].visible
    assert not viewer.layers["Permittivity"].visible
    workbench.deleteLater()


def test_dropped_files_become_layers_or_one_message(window, tmp_path):
    viewer, workbench = window
    phantom = load_phantom("sample:fatty")
    write_uwcem(tmp_path / "012345", uwcem_media_numbers(phantom.tissues))
    (layer,) = viewer.open(tmp_path / "012345", plugin="napari-microwave")
    np.testing.assert_array_equal(layer.data, phantom.tissues)
    assert workbench.picker.layer is layer

    for name in ("cut.mha", "cut.h5"):
        (tmp_path / name).write_bytes(b"ObjectType = Image\n")
        assert viewer.open(tmp_path / name, plugin="napari-microwave") == []
        assert workbench.status.error.text().startswith(str(tmp_path / name))


def test_launching_and_quitting_in_mid_run_under_workqueue(tiny, tmp_path):
    long_run = tiny.changed(threads=2, iterations=500, stagnation=0, norm_tolerance=0, noise=0)
    environment = {"NUMBA_THREADING_LAYER": "workqueue", "NAPARI_CONFIG": str(tmp_path / "c.yaml")}
    ended = subprocess.run(
        [sys.executable, "-c", QUIT_IN_MID_RUN, long_run.to_toml()],
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (ended.returncode, ended.stdout.strip()) == (0, "quitting under workqueue"), ended.stderr
    assert "Traceback" not in ended.stderr
