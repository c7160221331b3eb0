import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from references import tiny_run
from references.point_scans import LIQUID, point_scan

from napari_microwave import (
    InputError,
    load_measurements,
    load_scan,
    open_measurements,
    save_measurements,
)
from napari_microwave.cache import digest
from napari_microwave.io.scans.antenna_tables import NeedsAntennas
from napari_microwave.io.scans.loading import NeedsEmpty, find_companions
from napari_microwave.simulation.scenes import planned, scan_settings
from napari_microwave.survey.plane_waves import PlaneWave


@pytest.fixture(scope="module")
def measurements():
    scan = replace(point_scan(), notes=("A note.",))
    return planned(scan, scan_settings(scan).changed(**LIQUID))


def test_a_stored_scan_comes_back_to_the_bit(measurements, tmp_path):
    save_measurements(tmp_path / "scan.h5", measurements)
    loaded = load_measurements(tmp_path / "scan.h5")
    assert digest(loaded) == digest(measurements) and loaded.scan.notes == ("A note.",)


def test_the_noise_is_stored_and_follows_its_channels(measurements, tmp_path):
    std = np.abs(measurements.scan.values) / 100
    noisy = replace(measurements, scan=replace(measurements.scan, std=std))
    save_measurements(tmp_path / "scan.h5", noisy)
    loaded = load_measurements(tmp_path / "scan.h5")
    assert digest(loaded) == digest(noisy) != digest(measurements)
    fewer = loaded.scan.without_ports((3,))
    assert_array_equal(fewer.std, np.abs(fewer.values) / 100)


def test_an_oblique_wave_comes_back_to_the_bit(tmp_path):
    data = tiny_run.measurements()
    view = data.views[0]
    wave = PlaneWave.oblique((1, 2, 7), (2, -1, 0), view.source.times_ns, view.source.field)
    data = replace(data, views=(replace(view, source=wave),))
    save_measurements(tmp_path / "scan.h5", data)
    assert digest(load_measurements(tmp_path / "scan.h5")) == digest(data)


def test_a_scan_from_elsewhere_needs_no_scene(measurements, tmp_path):
    scan = measurements.scan
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file.update(format_version=2, background_permittivity=12, background_conductivity=0.3)
        file.create_group("scan").update(
            frequencies_ghz=scan.frequencies_ghz, channels=scan.channels + 1, values=scan.values,
            empty=scan.empty,
        )  # fmt: skip
        file.create_group("scan/antennas").update(vars(scan.antennas))
    loaded, settings = open_measurements(tmp_path / "scan.h5")
    assert (loaded.scene.background, settings.background_conductivity) == (12, 0.3)
    assert_array_equal(loaded.scan.channels, scan.channels)


def test_touchstone_is_written_with_its_companions(measurements, tmp_path):
    with pytest.raises(InputError, match="Name it one.s20p"):
        save_measurements(tmp_path / "one.s40p", measurements)
    save_measurements(path := tmp_path / "one.s20p", measurements)
    found = find_companions(path)
    with pytest.raises(NeedsAntennas):
        load_measurements(path)
    with pytest.raises(NeedsEmpty):
        load_measurements(path, antennas=found.antennas)
    scan = load_scan(path, empty=found.empty, antennas=found.antennas)
    assert_array_equal(scan.values, measurements.scan.values)
    assert_array_equal(scan.empty, measurements.scan.empty)
    assert_allclose(scan.antennas.positions_mm, measurements.scan.antennas.positions_mm, atol=1e-6)
    path.unlink()
    with pytest.raises(InputError, match="one_empty.s20p: it exists"):
        save_measurements(path, measurements)


@pytest.mark.parametrize(
    ("names", "empty", "table"),
    [
        ("p1.s4p EmptyTank.s4p Antennas.xlsx results.csv", "EmptyTank.s4p", "Antennas.xlsx"),
        ("p1.s4p empty.s4p p1_empty.s4p p2_empty.s4p", "p1_empty.s4p", None),
        ("p1.s4p p2_empty.s4p empty.s8p p2_antennas.csv", None, None),
        ("p1.s4p empty.s4p background.s4p array.csv antennas.csv", None, None),
        ("empty.s4p p1.s4p antennas.csv", None, "antennas.csv"),
    ],
)
def test_companions_are_found_only_beyond_doubt(tmp_path, names, empty, table):
    for name in names.split():
        (tmp_path / name).touch()
    found = find_companions(tmp_path / names.split()[0])
    assert (found.empty, found.antennas) == (empty and tmp_path / empty, table and tmp_path / table)


def test_other_kinds_of_file_are_told_apart(tmp_path):
    scipy.io.savemat(tmp_path / "scan.mat", {"field": np.ones((9, 4))})
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["traces"] = np.ones(3)
    for name, message in (("scan.mat", "a MATLAB file"), ("other.h5", "HDF5 file, but not one of")):
        with pytest.raises(InputError, match=message):
            load_measurements(tmp_path / name)
    with pytest.raises(InputError, match="no such scan.*sample:merit"):
        load_measurements("sample:breast")


def test_a_file_that_is_open(measurements, tmp_path):
    save_measurements(path := tmp_path / "scan.h5", measurements)
    for mode in ("r", "r+"):
        with h5py.File(path, mode):
            assert digest(load_measurements(path)) == digest(measurements)
    script = f"import h5py; file = h5py.File({str(path)!r}, 'w'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="open for writing"):
            load_measurements(path)
        writer.communicate(b"\n")
