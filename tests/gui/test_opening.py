import hashlib
import threading
import zipfile
from dataclasses import replace
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import islice

import h5py
import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManager, PluginManifest
from qtpy.QtCore import QMimeData, QPointF, Qt, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QComboBox
from references.mouse import answering, menu, show, type_in

from napari_microwave import InputError, load_phantom, reconstruct
from napari_microwave.gui import hooks
from napari_microwave.io import downloads as samples
from napari_microwave.io.phantoms.formats import FILENAME_PATTERNS
from napari_microwave.io.results import save_result
from napari_microwave.io.scans.published import SCAN_SAMPLES


def test_the_manifest_offers_every_format_and_sample():
    contributions = PluginManifest.from_distribution("napari-microwave").contributions
    scans = [f"*.{kind}{'?' * digits}p" for kind in "syz" for digits in (1, 2, 3)]
    scans += ["*.s????p", "*.g2p", "*.h2p", "*.ts", "*.exp", "*.csv", "*.tsv", "*.dat", "*.out"]
    scans += ["*.cti", "*.citi", "*.mdf", "*.mdif"]
    patterns = {*FILENAME_PATTERNS, *scans}
    assert set(contributions.readers[0].filename_patterns) == patterns
    assert [sample.key for sample in contributions.sample_data] == [*samples.SAMPLES, *SCAN_SAMPLES]
    for key in (*samples.SAMPLES, *SCAN_SAMPLES):
        assert getattr(hooks, key.replace("-", "_")).args == (key,)


def test_without_a_window_files_and_samples_become_layers(tmp_path, finished_run):
    if "napari-microwave" not in PluginManager.instance():
        PluginManager.instance().register("napari-microwave")
    viewer = ViewerModel()
    (sample,) = viewer.open_sample("napari-microwave", "dense")
    np.testing.assert_array_equal(sample.data, load_phantom("sample:dense").tissues)

    save_result(tmp_path / "result.h5", finished_run.result)
    with pytest.raises(InputError, match="load_result"):
        hooks.get_reader(str(tmp_path))(str(tmp_path))


def test_other_files_are_left_to_other_readers(tmp_path):
    with h5py.File(tmp_path / "cells.h5", "w") as file:
        file["image"] = np.zeros((3, 3))
    (tmp_path / "notes.txt").write_text("no phantom")
    for path in (tmp_path / "cells.h5", tmp_path / "notes.txt", tmp_path):
        assert hooks.get_reader(str(path)) is None


def test_a_file_dropped_on_the_dock_is_opened(empty_workbench, until):
    files = QMimeData()
    files.setUrls([QUrl.fromLocalFile(str(samples.sample_path("fatty")))])
    pointer = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
    empty_workbench.dropEvent(QDropEvent(QPointF(), Qt.DropAction.CopyAction, files, *pointer))
    until(lambda: empty_workbench.state.layer is not None)
    assert empty_workbench.state.layer.name == "fatty"


def test_the_menu_shows_a_bad_file_as_one_message(empty_workbench, tmp_path, settle):
    (tmp_path / "mine.toml").write_text("omgea = 30")
    menu(empty_workbench, "Load settings", tmp_path / "mine.toml")
    settle(empty_workbench)
    assert "Did you mean `omega`?" in empty_workbench.status.error.text()


def test_what_a_file_leaves_open_is_asked(empty_workbench, settle, tmp_path):
    labels = np.zeros((20, 20, 20), np.int16)
    labels[5:15, 5:15, 5:15] = 1
    np.save(tmp_path / "block.npy", labels)
    questions = []

    def answer(text, dialog):
        questions.append(dialog.note.text())
        box = dialog.findChild(QComboBox)
        questions[-1] *= box.currentText() == ""  # nothing is picked beforehand
        box.setCurrentText(text)

    with answering(empty_workbench, partial(answer, "3"), partial(answer, "pelicano_simple")):
        empty_workbench.files.open(str(tmp_path / "block.npy"))
    settle(empty_workbench)
    assert "voxel size" in questions[0]
    assert "pelicano_simple" in questions[1]
    layer = empty_workbench.state.layer
    assert (tuple(layer.scale), layer.data[10, 10, 10]) == ((3, 3, 3), 8)
    menu(empty_workbench, "Copy the command")
    settle(empty_workbench)
    assert "pelicano_simple" in empty_workbench.status.text.text()


def test_an_open_layer_is_asked_about_in_the_form(empty_workbench, settle):
    tissues = np.pad(np.full((10, 10, 10), 3, np.int32), 5)
    empty_workbench.viewer.add_labels(tissues, scale=(4, 4, 4))
    settle(empty_workbench)
    problem = empty_workbench.form.fields["labels"].problem
    assert problem.isVisible()
    assert "native" in problem.text()
    type_in(empty_workbench, labels="native")
    settle(empty_workbench)
    assert empty_workbench.viewer.layers["Sampled phantom"].data.max() == pytest.approx(45)


def test_the_breast_is_chosen_on_the_whole_exam(empty_workbench, settle, real_data):
    path = real_data / "pelicano" / "Exam_08" / "Label_map_detailed.zip"
    empty_workbench.files.open(str(path))
    settle(empty_workbench)
    assert "Pelicano" in empty_workbench.status.credit.text()
    for side in ("left", "right"):
        type_in(empty_workbench, breast=side)
        settle(empty_workbench)
        layer, part = empty_workbench.state.layer, load_phantom(path, breast=side).tissues
        first = np.rint(empty_workbench.state.setup.transform.origin_mm / layer.scale).astype(int)
        np.testing.assert_array_equal(layer.data[*map(slice, first, first + part.shape)], part)
        assert (
            first[0] < empty_workbench.viewer.dims.point[0] / layer.scale[0] < first[0] + len(part)
        )


def test_saved_results_and_measurements_come_back(empty_workbench, finished_run, settle, tmp_path):
    workbench, final = empty_workbench, finished_run.result.final
    show(workbench, finished_run)
    settle(workbench)
    for entry, name in (("Save the result", "kept.h5"), ("Save the measurements", "scan.h5")):
        menu(workbench, entry, tmp_path / name)
        settle(workbench)
    workbench.viewer.layers.clear()

    workbench.files.open(str(tmp_path / "kept.h5"))
    settle(workbench)
    layers = workbench.viewer.layers
    assert workbench.state.run.name == "kept"
    assert {"Truth", "Mesh", "Refinement indicator", "Receiver data"} <= {x.name for x in layers}
    np.testing.assert_array_equal(layers["Permittivity"].data, final.permittivity())
    assert list(workbench.plots.traces.lines) == ["smoothed", "predicted"]
    assert layers["Truth"].data[:, :, round(workbench.viewer.dims.point[2] / 2)].max() == 45

    workbench.inspector.iterate.setValue(1)
    settle(workbench)
    second = next(islice(reconstruct(finished_run.measurements, finished_run.settings), 1, None))
    replayed = workbench.state.run.data[1]
    np.testing.assert_allclose(replayed.predicted, second.traces.predicted, atol=1e-5)

    workbench.files.open(str(tmp_path / "scan.h5"))
    settle(workbench)
    workbench.buttons.run.click()
    settle(workbench)
    assert workbench.state.run.truth is None
    np.testing.assert_allclose(layers["Permittivity"].data, final.permittivity(), rtol=1e-2)
    assert not layers["Truth"].visible
    assert workbench.state.run.command.startswith("napari-microwave reconstruct ")


def test_a_sample_downloads_or_says_why_not(empty_workbench, settle, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "exam.zip", "w") as archive:
        archive.write(samples.sample_path("fatty"), "fatty.npz")
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    monkeypatch.setenv("NAPARI_MICROWAVE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        digest = hashlib.sha256((tmp_path / "exam.zip").read_bytes()).hexdigest()
        for key, name in (("pelicano-08", "exam.zip"), ("pelicano-13", "missing.zip")):
            served = replace(samples.SAMPLES[key], url=f"{address}/{name}", sha256=digest)
            monkeypatch.setitem(samples.SAMPLES, key, served)
        try:
            empty_workbench.files.open("sample:pelicano-08")
            empty_workbench.files.open("sample:pelicano-13")
        finally:
            server.shutdown()
    settle(empty_workbench)
    assert "could not be downloaded" in empty_workbench.status.error.text()
    assert empty_workbench.state.layer.name == "Pelicano exam 08"
    assert empty_workbench.status.credit.text() == samples.PELICANO_CREDIT
