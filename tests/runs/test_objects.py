"""What takes an object also takes the path that it is stored at, and nothing else."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import tiny_ring

import napari_microwave as mw
from napari_microwave.cli import main

SETTINGS = tiny_ring.SETTINGS


def test_an_array_or_its_file_is_placed_like_its_phantom(tmp_path):
    block = np.pad(np.full((6, 6, 6), 30.5), 4, constant_values=10)
    np.save(tmp_path / "block.npy", block)
    settings = SETTINGS.changed(voxel_mm=3, labels="permittivity")
    wanted = mw.place(mw.load_phantom(block, voxel_mm=3, labels="permittivity"), settings)
    assert np.sum(wanted.permittivity == 30.5) == 36
    for source in (block, tmp_path / "block.npy"):
        assert_array_equal(mw.place(source, settings).permittivity, wanted.permittivity)


def test_an_array_of_antennas_serves_as_its_table_does(tmp_path, capsys):
    array = mw.cylinder(8, radius_mm=45, height_mm=20, rings=2, centre_mm=(20, 20, 20))
    mw.write_antennas(tmp_path / "array.csv", array)
    block = np.pad(np.full((4, 4, 4), 30.5), 3, constant_values=10)
    quick = {"sampling_mm": 10, "band_ghz": (0.6, 0.9), "voxel_mm": 4, "labels": "permittivity"}
    held, filed = (
        mw.Settings.from_preset("scanner", antenna_table=table, threads=1, **quick)
        for table in (array, tmp_path / "array.csv")
    )
    copied = pickle.loads(pickle.dumps(held.changed(seed=0)))  # as a worker gets them
    data, wanted = (mw.simulate(mw.place(block, s), s) for s in (copied, filed))
    assert_allclose(data.scan.values, wanted.scan.values, atol=1e-3 * abs(data.scan.values).max())
    mw.save_measurements(tmp_path / "scan.h5", data, settings=held)
    assert main(["info", str(tmp_path / "scan.h5")]) == 0
    assert "no effect" not in capsys.readouterr().out


def test_a_run_tells_held_objects_apart_and_its_files_say_that_they_lack_them(tmp_path, capsys):
    medium = tiny_ring.medium()
    held = {"outline": medium.occupied, "start_image": medium.permittivity, "iterations": 1}
    settings = SETTINGS.changed(antenna_table=mw.ring(10, 50, centre_mm=(30, 30, 0)), **held)
    with mw.Run(tmp_path, medium, settings) as run:
        next(run.iterates())
    with pytest.raises(mw.InputError, match="`outline`"):
        mw.Run(tmp_path, medium, settings.changed(outline=~medium.occupied))
    with mw.Run(tmp_path, medium, settings.changed(outline=medium.occupied.copy())) as run:
        data = run.measurements()
        assert run.resumed and list(run.iterates()) and run.summary["complete"]
    assert mw.load_result(tmp_path).settings == settings
    assert mw.point_spread(data, run.result, (30, 30, 0))
    with pytest.raises(mw.InputError, match="given in Python>: a file does not keep"):
        mw.point_spread(data, tmp_path, (30, 30, 0))
    line = f"simulate sample:breast --settings {tmp_path}/settings.toml --out {tmp_path}/a.h5"
    assert main(line.split()) == 2 and "a file does not keep" in capsys.readouterr().err


def test_a_training_set_takes_an_array_of_antennas(tmp_path):
    def made(radius_mm):
        array = mw.ring(6, radius_mm, centre_mm=(20, 22, 22))
        settings = SETTINGS.changed(antenna_table=array)
        return mw.training_set(tmp_path, 1, settings, box_mm=(40, 44, 44))

    assert made(50) == made(50) and len(mw.load_scan(made(50)[0] / "scan.h5").antennas) == 6
    with pytest.raises(mw.InputError, match="made with another"):
        made(55)


def test_measurements_serve_as_a_scan_and_a_folder_as_a_result(tmp_path):
    data, result = tiny_ring.measurements(), tiny_ring.result()
    assert mw.beamform(data, SETTINGS).peak_mm == mw.beamform(data.scan, SETTINGS).peak_mm
    mw.write_outputs(tmp_path, result)
    stored, held = (mw.point_spread(data, given, (30, 30, 0)) for given in (tmp_path, result))
    assert_array_equal(stored.values, held.values)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda data: mw.place("sample:breast", "ring"), "`settings` must be"),
        (lambda data: mw.place(data, SETTINGS), "Measurements"),
        (lambda data: mw.beamform("scan.s10p", SETTINGS), "`scan`.* Scan, not str"),
        (lambda data: mw.point_spread(data, data, (0, 0, 0)), "`result`.* not Measurements"),
        (lambda data: mw.point_spread(data, data, "middle"), "`point_mm`"),
        (lambda data: mw.scan_difference(data.scan, data, None), "`later`.* not Scan"),
    ],
)
def test_a_wrong_type_is_named(call, words):
    with pytest.raises(mw.InputError, match=words):
        call(tiny_ring.measurements())
