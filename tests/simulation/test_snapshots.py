"""The wave that the window plays starts at the antenna that was asked for."""

import numpy as np
import pytest
from references import tiny_ring, tiny_scanner

import napari_microwave as mw
from napari_microwave.runs.computing import snapshots
from napari_microwave.runs.placing import blank_measurements


def antenna_under_the_wave(measurements, settings, source):
    """The row of the antenna that is nearest to the strongest field."""
    frames = snapshots(measurements, settings, 20, source)
    _, strength, box_mm = max(frames, key=lambda frame: frame.strength.max())
    index = np.unravel_index(strength.argmax(), strength.shape)
    peak_mm = box_mm[0] + np.ptp(box_mm, axis=0) * index / np.subtract(strength.shape, 1).clip(1)
    places_mm = measurements.scene.from_world(measurements.scan.antennas.positions_mm)
    return np.linalg.norm(places_mm - peak_mm, axis=1).argmin()


@pytest.mark.parametrize("source", [0, 1, 4, 9])
def test_ports_that_are_off_do_not_shift_the_source(source):
    settings = tiny_ring.SETTINGS.changed(ports_off=(2, 3))
    assert antenna_under_the_wave(tiny_ring.measurements(), settings, source) == source


def test_an_antenna_that_the_scan_lacks_is_refused():
    with pytest.raises(mw.InputError, match="no channel"):
        snapshots(tiny_ring.measurements(), tiny_ring.SETTINGS, source=10)


def test_a_later_position_is_played_unless_its_grid_lies_askew(tmp_path):
    path = tiny_scanner.write_scanner(tmp_path / "scanner.toml")
    moves = "", "turned_deg = 30", "turntable_deg = 90", "turntable_deg = 40"
    positions = (f'\n[[position]]\nfile = "{n}"\n{move}\n' for n, move in enumerate(moves))
    path.write_text(path.read_text() + "".join(positions))
    settings = mw.Settings.from_preset("scanner", scanner=str(path), **tiny_scanner.CHANGES)
    measurements = blank_measurements(mw.place(tiny_scanner.cone(), settings), settings)
    places_mm = measurements.scan.antennas.positions_mm
    for source in (7, 14):
        found = antenna_under_the_wave(measurements, settings, source)
        assert places_mm[found] == pytest.approx(places_mm[source], abs=1)  # some coincide
    with pytest.raises(mw.InputError, match="multiple of 90°"):
        snapshots(measurements, settings, source=18)
