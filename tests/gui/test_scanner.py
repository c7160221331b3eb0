"""A scanner in the window: for a phantom or a scan, with a port's wave and its empty scan."""

from dataclasses import replace

import numpy as np
import pytest
from qtpy.QtCore import Qt
from references.mouse import answering, type_in
from references.tiny_scanner import CHANGES, cone, write_cone, write_scanner

import napari_microwave as mw


@pytest.fixture
def scanner(tmp_path):
    return str(write_scanner(tmp_path / "tiny.toml"))


def source_of_wave(workbench, port, qtbot, until):
    """Where the first frame of a port's wave is strongest, in the viewer."""
    frames = []
    workbench.state.events.wave.connect(lambda wave: frames.append(wave))
    workbench.ports.sending.setValue(port)
    qtbot.mouseClick(workbench.buttons.wave, Qt.MouseButton.LeftButton)
    until(lambda: frames and workbench.buttons.cancel.isEnabled())
    workbench.buttons.cancel.click()
    strength, (lower, upper) = frames[0].strength, frames[0].box_mm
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
    qtbot.keyClicks(form.fields["scanner"].control, scanner)
    workbench.controller.change(**CHANGES)
    settle(workbench)
    assert (workbench.state.settings.preset, workbench.state.settings.scanner) == (
        "scanner",
        scanner,
    )
    assert workbench.tabs.isTabVisible(tab) and "moved" in workbench.status.warning.text()
    # The layer stays. Its first axis leads away from the chest, whose face is at −2 mm.
    feeds = workbench.state.setup.antennas.positions_mm
    np.testing.assert_allclose(feeds[:, 0], [43, 23] * 3, atol=0.1)
    np.testing.assert_allclose(feeds[:, 1:].mean(axis=0), 48, atol=0.1)
    assert np.linalg.norm(source_of_wave(workbench, 4, qtbot, until) - feeds[3]) < 20

    type_in(workbench, preset="tissue")
    settle(workbench)
    assert workbench.state.settings.scanner is None and not workbench.tabs.isTabVisible(tab)


def test_the_empty_scan_is_compared_and_a_wrong_channel_shows(
    empty_workbench, scanner, qtbot, settle, until, tmp_path
):
    workbench, ports = empty_workbench, empty_workbench.ports
    settings = mw.Settings.from_preset("scanner", scanner=scanner, **CHANGES)
    data = mw.simulate(mw.place(cone(), settings), settings)
    empty = data.scan.empty * np.where((data.scan.channels == 2).all(axis=1), 10, 1)  # S33
    mw.save_measurements(tmp_path / "scan.s6p", replace(data, scan=replace(data.scan, empty=empty)))
    mw.write_antennas(tmp_path / "antennas.csv", mw.ring(6, 70))

    with answering(workbench, lambda dialog: dialog.entries["scanner"].setText(scanner)):
        workbench.files.open(str(tmp_path / "scan.s6p"))
    workbench.controller.change(**CHANGES)
    settle(workbench)
    assert "no effect" not in workbench.status.warning.text()
    workbench.tabs.setCurrentWidget(ports)
    qtbot.mouseClick(ports.compare, Qt.MouseButton.LeftButton)
    settle(workbench)

    def excess_db():
        return np.mean(ports.sizes.lines["measured"].yData - ports.sizes.lines["modelled"].yData)

    assert 0 < workbench.state.empty_check.unexplained < 0.3 and abs(excess_db()) < 2
    for box in (ports.sending, ports.receiving):
        box.setValue(3)
    settle(workbench)
    assert excess_db() > 10 and "of this channel" in ports.note.text()
    feeds = data.scene.scanner.feeds_mm
    assert np.linalg.norm(source_of_wave(workbench, 2, qtbot, until) - feeds[1]) < 20
    workbench.controller.toggle_port(3)
    assert workbench.state.empty_check is None
