"""What takes an object also takes the path that it is stored at, and nothing else."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from references import tiny_ring

import napari_microwave as mw

SETTINGS = tiny_ring.SETTINGS


def test_an_array_or_its_file_is_placed_like_its_phantom(tmp_path):
    block = np.pad(np.full((6, 6, 6), 30.5), 4, constant_values=10)
    np.save(tmp_path / "block.npy", block)
    settings = SETTINGS.changed(voxel_mm=3, labels="permittivity")
    wanted = mw.place(mw.load_phantom(block, voxel_mm=3, labels="permittivity"), settings)
    assert np.sum(wanted.permittivity == 30.5) == 36
    for source in (block, tmp_path / "block.npy"):
        assert_array_equal(mw.place(source, settings).permittivity, wanted.permittivity)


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
