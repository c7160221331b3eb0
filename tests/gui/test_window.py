"""The whole napari window, with its canvas."""

import os
import subprocess
import sys

import numpy as np
import pytest
from napari.layers._layer_actions import _duplicate_layer
from napari.utils.colormaps.standardize_color import transform_color
from qtpy.QtCore import QPoint, Qt
from qtpy.QtWidgets import QMessageBox
from references.mouse import choose, panel, show, type_in
from references.uwcem_files import write_uwcem

from napari_microwave import load_phantom
from napari_microwave.gui.hooks import workbench_of
from napari_microwave.gui.pictures.marks import LEVELS
from napari_microwave.gui.pictures.panels import TISSUE
from napari_microwave.model.phantoms.tissues import uwcem_media_numbers

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:napari_microwave")

QUIT_IN_MID_RUN = """
import sys, warnings
import numba, numpy as np
from qtpy.QtCore import QTimer
from qtpy.QtWidgets import QMessageBox
from napari_microwave import Settings
from napari_microwave.gui import launch

for category in (DeprecationWarning, FutureWarning):
    warnings.filterwarnings("error", category=category, module="napari_microwave")
QMessageBox.exec = lambda box: print(box.text().partition(" The")[0]) or QMessageBox.Discard
open_window, timers = launch.open_window, []

def open_and_watch():
    workbench = open_window()
    workbench.controller.fill(Settings.from_toml(sys.argv[1])
)
    def poll():
        # napari colours such a layer with a parallel kernel of its own, while ours run.
        if "int32" not in workbench.viewer.layers:
            workbench.viewer.add_labels(np.zeros((9, 9, 9), np.int32), name="int32", units="mm")
        workbench.viewer.layers["int32"].refresh()
        if workbench.state.result is not None and workbench.state.busy:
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
    workbench.controller.fill(tiny)
    return viewer, workbench


def pixels(workbench, role):
    """(row, column, rgb): what the canvas shows of a panel."""
    shown, image = panel(workbench, role), workbench.viewer.screenshot(flash=False)
    middle = workbench.controller.canvas.overlay.projection(shown)(shown.centre_mm)[::-1]
    half = 0.45 * shown.size_mm * workbench.viewer.scene.camera.zoom
    assert (middle - half >= 0).all() and (middle + half <= image.shape[:2]).all()
    return image[*map(slice, (middle - half).astype(int), (middle + half).astype(int)), :3].astype(
        int
    )


def share(rgb, colour):
    """Of the pixels that have a colour's hue, however they are shaded."""
    wanted = transform_color(colour)[0, :3]
    alike = rgb @ wanted > 0.995 * np.linalg.norm(rgb, axis=-1) * np.linalg.norm(wanted)
    return (alike & (rgb.max(axis=-1) > 80)).mean()


def test_the_picture_survives_naparis_controls_and_shows_the_refinement(
    window, finished_run, settle, qtbot
):
    viewer, workbench = window
    viewer.window.resize(1366, 720)
    show(workbench, finished_run)
    workbench.inspector.threshold.setValue(16)
    settle(workbench)
    assert workbench.window().height() <= 720
    assert viewer.canvas.size[1] > 1366 / 2
    canvas = workbench.controller.canvas.overlay.widget

    def press(key):
        qtbot.keyClick(canvas, key, Qt.KeyboardModifier.ControlModifier)
        settle(workbench)

    def is_drawn():
        if viewer.dims.ndisplay == 3:
            return share(pixels(workbench, "Isosurface"), TISSUE) > 0.005
        return (
            pixels(workbench, "Reference permittivity")[..., 0].max() > 240
        )  # only dense tissue is so bright

    # Roll, transpose, grid, 3D, grid, roll, home and 2D.
    for key in "ETGYGERY":
        before = viewer.dims.order, viewer.dims.ndisplay, viewer.canvas.grid.enabled
        press(key)
        assert key == "R" or before != (
            viewer.dims.order,
            viewer.dims.ndisplay,
            viewer.canvas.grid.enabled,
        )
        assert is_drawn(), key
        assert share(pixels(workbench, "Mesh"), LEVELS[1]) > 0.01, key

    choose(workbench.inspector.level, "Level 0")
    for _ in range(2):
        press("Y")
        mesh = pixels(workbench, "Mesh")
        assert share(mesh, LEVELS[1]) == 0 < share(mesh, LEVELS[0])

    layers = viewer.layers
    layers["Truth"].name = "Mine"
    layers.selection.active = layers["Mine"]
    _duplicate_layer(layers)
    layers.move(layers.index("Mesh"), 0)
    layers["Permittivity"].visible = False
    press("E")
    assert is_drawn()
    assert pixels(workbench, "Permittivity").max() == 0

    data = panel(workbench, "Receiver data")
    corner = data.centre_mm - workbench.state.view.vector(0.45 * data.size_mm)
    x, y = workbench.controller.canvas.overlay.projection(data)(corner)
    qtbot.mouseClick(canvas, Qt.MouseButton.LeftButton, pos=QPoint(round(x), round(y)))
    assert workbench.state.probe.row == 0


def test_the_brush_is_a_ball_under_naparis_controls(window, finished_run, settle):
    viewer, workbench = window
    show(workbench, finished_run)
    settle(workbench)
    workbench.regions.paint.click()
    settle(workbench)
    viewer.layers["Region"].paint((25, 32, 30), 1)
    settle(workbench)
    assert np.ptp(np.argwhere(viewer.layers["Region"].data), axis=0).tolist() == [4, 4, 4]


def test_a_click_switches_an_antenna_off_and_radar_keeps_the_credit(window, settle, qtbot):
    viewer, workbench = window
    viewer.open_sample("napari-microwave", "scan")
    settle(workbench)
    overlay, credit = workbench.controller.canvas.overlay, workbench.status.credit.text()
    x, y = overlay.projection(panel(workbench, "Subject"))(
        workbench.state.scan.antennas.positions_mm[8]
    )
    qtbot.mouseClick(overlay.widget, Qt.MouseButton.LeftButton, pos=QPoint(round(x), round(y)))
    assert workbench.state.settings.ports_off == (9,)
    workbench.buttons.radar.click()
    settle(workbench)
    assert workbench.state.radar and workbench.status.credit.text() == credit != ""


def test_nothing_is_lost_with_the_dock_or_the_window(
    window, finished_run, settle, until, monkeypatch
):
    viewer, workbench = window
    viewer.open_sample("napari-microwave", "breast")
    show(workbench, finished_run)
    type_in(workbench, noise=0.07)
    settle(workbench)
    workbench.buttons.run.click()
    task = workbench.controller.job.task
    viewer.window.remove_dock_widget(workbench)
    until(lambda: not task.is_alive())
    assert task.cancelled()

    (entry,) = [a for a in viewer.window.plugins_menu.actions() if "Workbench" in a.text()]
    entry.trigger()
    reopened = workbench_of(viewer)
    entry.trigger()
    assert list(viewer.window.dock_widgets.values()) == [reopened]
    assert reopened.isVisible()
    assert reopened.state.settings.noise == 0.07
    assert [run.name for run in reopened.state.runs] == ["Done", "Run 1"]
    settle(reopened)
    assert reopened.buttons.pause.text() == "Resume"

    asked = []
    monkeypatch.setattr(QMessageBox, "exec", lambda box: asked.append(box.text()))
    assert not reopened.window().close()
    assert asked[0].startswith("Done is not saved.")
    workbench.deleteLater()


def test_dropped_files_become_layers_or_one_message(window, tmp_path, settle):
    viewer, workbench = window
    phantom = load_phantom("sample:fatty")
    write_uwcem(tmp_path / "012345", uwcem_media_numbers(phantom.tissues))
    (layer,) = viewer.open(tmp_path / "012345", plugin="napari-microwave")
    np.testing.assert_array_equal(layer.data, phantom.tissues)
    assert workbench.state.layer is layer

    for name in ("cut.mha", "cut.h5"):
        (tmp_path / name).write_bytes(b"ObjectType = Image\n")
        assert viewer.open(tmp_path / name, plugin="napari-microwave") == []
        settle(workbench)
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
    said = ["quitting under workqueue", "Run 1 is still running."]
    assert (ended.returncode, ended.stdout.splitlines()) == (0, said), ended.stderr
    assert "Traceback" not in ended.stderr
