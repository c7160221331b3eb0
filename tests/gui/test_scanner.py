"""A scanner in the window: for a phantom or a scan, with a port's wave and its empty scan."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import Qt, QTimer
from references.tiny_scanner import CHANGES, cone, write_cone, write_scanner

import napari_microwave as mw
from napari_microwave.gui.dock.scan_dialog import ScanDialog


@pytest.fixture
def scanner(tmp_path):
    return str(write_scanner(tmp_path / "tiny.toml"))


def source_of_wave(workbench, port, qtbot, until):
    """Where the first frame of a port's wave is strongest, in the viewer."""
    frames = []
    workbench.runner.waved.connect(frames.append)
    workbench.ports.sending.setValue(port)
    qtbot.mouseClick(workbench.buttons.wave, Qt.MouseButton.LeftButton)
    until(lambda: frames)
    workbench.runner.cancel()
    strength, (lower, upper) = frames[0].strength, frames[0].domain_mm
    index = np.unravel_index(strength.argmax(), strength.shape)
    return lower + (upper - lower) * index / np.subtract(strength.shape, 1)


def test_a_typed_scanner_is_drawn_round_the_phantom_and_a_port_plays(
    empty_workbench, scanner, qtbot, settle, until, tmp_path
):
    workbench, form = empty_workbench, empty_workbench.form
    workbench.files.open(str(write_cone(tmp_path / "cone.npz")))
    settle(workbench)
    tab = workbench.tabs.indexOf(workbench.ports)
    assert not workbench.tabs.isTabVisible(tab)
    qtbot.keyClicks(form.fields["scanner"].widget.native, scanner)
    form.change(**CHANGES)
    settle(workbench)
    assert (form.settings.preset, form.settings.scanner) == ("scanner", scanner)
    assert workbench.tabs.isTabVisible(tab) and "moved" in workbench.status.warning.text()
    # The layer stays. Its first axis leads away from the chest, whose face is at −2 mm.
    feeds = workbench.previewer.picture.preview.antennas.positions_mm
    np.testing.assert_allclose(feeds[:, 0], [43, 23] * 3, atol=0.1)
    np.testing.assert_allclose(feeds[:, 1:].mean(axis=0), 48, atol=0.1)
    assert np.linalg.norm(source_of_wave(workbench, 4, qtbot, until) - feeds[3]) < 20

    form.change(preset="tissue")
    settle(workbench)
    assert form.settings.scanner is None and not workbench.tabs.isTabVisible(tab)


def test_the_empty_scan_is_compared_and_a_wrong_channel_shows(
    empty_workbench, scanner, qtbot, settle, until, tmp_path
):
    workbench, ports = empty_workbench, empty_workbench.ports
    settings = mw.Settings.from_preset("scanner", scanner=scanner, **CHANGES)
    data = mw.simulate(mw.place(cone(), settings), settings)
    empty = data.scan.empty * np.where((data.scan.channels == 2).all(axis=1), 10, 1)  # S33
    mw.save_measurements(tmp_path / "scan.s6p", replace(data, scan=replace(data.scan, empty=empty)))
    mw.write_antennas(tmp_path / "antennas.csv", mw.ring(6, 70))

    def fill():
        for dialog in workbench.findChildren(ScanDialog):
            if dialog.isVisible():
                dialog.entries["scanner"].setText(scanner)
                dialog.accept()

    timer = QTimer()
    timer.timeout.connect(fill)
    timer.start(10)
    workbench.files.open(str(tmp_path / "scan.s6p"))
    timer.stop()
    workbench.form.change(**CHANGES)
    settle(workbench)
    assert "no effect" not in workbench.status.warning.text()
    workbench.tabs.setCurrentWidget(ports)
    qtbot.mouseClick(ports.compare, Qt.MouseButton.LeftButton)
    settle(workbench)

    def excess_db():
        return np.mean(ports.sizes.lines["measured"].yData - ports.sizes.lines["modelled"].yData)

    assert 0 < ports.comparison.unexplained < 0.3 and abs(excess_db()) < 2
    for box in (ports.sending, ports.receiving):
        box.setValue(3)
    assert excess_db() > 10 and "of this channel" in ports.note.text()
    feeds = data.scene.scanner.feeds_mm
    assert np.linalg.norm(source_of_wave(workbench, 2, qtbot, until) - feeds[1]) < 20
    workbench.form.toggle_port(3)
    assert ports.comparison is None
