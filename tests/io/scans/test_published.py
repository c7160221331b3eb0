"""The formats of the Institut Fresnel and of MERIT, on files made up here and on the real ones."""

import hashlib
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_microwave import InputError, load_measurements, load_scan
from napari_microwave.cache import CACHE_VARIABLE
from napari_microwave.io.scans.assembly import Companions
from napari_microwave.io.scans.loading import RadarOnly, open_file
from napari_microwave.io.scans.published import SCAN_SAMPLES, NeedsPolarisation

HEADER = "# Made up\n# Polarization : TE (H //)\n# Number of views : 8\n#\n"


def fresnel_rows(views, places):
    """The total field is view + j receiver, and the incident one GHz − j."""
    return "".join(
        f"{view + 1:3} {receiver:4} {ghz:6.1f} {view + 1:.3e} {receiver:.3e} {ghz:.3e} -1.0e+000\n"
        for view in range(views)
        for step in range(places // 6, 5 * places // 6 + 1)
        for receiver in [(view * places // views + step) % places + 1]
        for ghz in (2, 4)
    )


@pytest.mark.parametrize(
    ("views", "places", "radii"),
    [(8, 360, (1670, 1670)), (18, 360, (1670, 1670)), (36, 72, (720, 760))],
)
def test_the_rig_follows_from_the_numbering(tmp_path, views, places, radii):
    (path := tmp_path / "rodTM_4f.txt").write_text(fresnel_rows(views, places))
    scan = load_scan(path)
    assert (scan.flat, scan.calibration, scan.notes) == (True, "opposite", ())
    assert_array_equal(scan.empty[:, 7], [2 - 1j, 4 - 1j])
    source, receiver = scan.antennas.positions_mm[scan.channels.T] @ [1, 1j, 0]
    turns = (scan.values[0].real - 1) / views, (scan.values[0].imag - 1) / places
    assert_allclose(source, radii[0] * np.exp(2j * np.pi * turns[0]), atol=1e-9)
    assert_allclose(receiver, radii[1] * np.exp(2j * np.pi * turns[1]), atol=1e-9)
    assert_array_equal(scan.antennas.directions[:, 2], 1)


@pytest.mark.parametrize(
    ("name", "saved"),
    [
        ("a.exp", lambda rows: HEADER + rows),
        ("a.txt", lambda rows: (HEADER.replace("#", "") + rows).replace("\n", "\r\n")),
        ("foamdielintte.EXP", lambda rows: rows.replace(".", ",")),
        ("rectTE_8f (1).txt", lambda rows: "\ufeff" + rows.replace("\n", "\r") + "\x1a"),
    ],
)
def test_every_header_and_line_ending(tmp_path, name, saved):
    (path := tmp_path / name).write_bytes(saved(fresnel_rows(8, 360)).encode())
    scan = load_scan(path)
    assert scan.values.shape == (2, 8 * 241) and scan.values[1, 0] == 1 + 61j
    assert_allclose(scan.antennas.directions[8 + 90], [-1, 0, 0], atol=1e-12)


def test_faults_of_a_fresnel_file(tmp_path):
    rows = fresnel_rows(8, 360)
    (path := tmp_path / "PLATE.exp").write_text(rows)
    with pytest.raises(NeedsPolarisation):
        load_scan(path)
    path.write_text(rows[: rows.index("\n  7 ")])
    cut = load_scan(path, polarisation="TM")
    assert "482 of the rig's 1,928 channels are missing" in cut.notes[0]
    assert_allclose(cut.antennas.positions_mm[2], [0, 1670, 0], atol=1e-9)
    for spoilt, message in [
        (rows[:-30], "line 3,856 is not"),
        (rows + rows, "occur twice"),
        (rows.replace("\n  2 ", "\n 12 "), "not numbered as"),
    ]:
        path.write_text(spoilt)
        with pytest.raises(InputError, match=message):
            load_scan(path, polarisation="TM")


def test_the_measured_rods(real_data):
    scan = load_scan(real_data / "fresnel" / "FoamDielExtTM.exp")
    assert scan.values.shape == (9, 8 * 241)
    # As a plane wave's scattered field: view 1, 4 GHz, and the receiver opposite.
    (opposite,) = np.flatnonzero((scan.channels == [0, 8 + 180]).all(axis=1))
    found = scan.values[2, opposite] / scan.empty[2, opposite] - 1
    found *= np.sqrt(0.5) * np.exp(-2j * np.pi * 4 * 1670 / 299.792458)
    assert found == pytest.approx(-0.25843 + 0.25440j, abs=1e-4)


@pytest.fixture
def merit(tmp_path):
    for name, content in {
        "scan.csv": "1+2i,-3.5e-2-4i\n5-6i,7+8e-1i\n0.5+0i,1-1i\n",
        "frequencies.csv": "1.5e+09\n2e+09\n2.5e+09\n",
        "channel_names.csv": "1,2\n3,2\n",
        "antenna_locations.csv": "0.07,0,0\n0,0.07,0\n0,0,0.07\n",
    }.items():
        (tmp_path / name).write_text(content)
    return tmp_path / "scan.csv"


@pytest.mark.parametrize(
    "saved",
    [
        lambda t: t,
        lambda t: "Phantom 3\r\n" + t.replace(",", ";").replace(".", ",").upper(),
        lambda t: t.replace("+", " + ").replace("5-6", "5 - 6").replace("i", "j"),
    ],
)
def test_merit(merit, saved):
    merit.write_text(saved(merit.read_text()))
    scan = load_scan(merit)
    assert_array_equal(scan.values[:2], [[1 + 2j, -0.035 - 4j], [5 - 6j, 7 + 0.8j]])
    assert_array_equal(scan.frequencies_ghz, [1.5, 2, 2.5])
    assert_allclose(scan.antennas.positions_mm[scan.channels[1]], [[0, 0, 70], [0, 70, 0]])


def test_an_empty_scan_elsewhere_takes_the_tables_of_the_merit_scan(merit):
    (folder := merit.with_name("turned")).mkdir()
    scan = load_scan(merit, empty=shutil.copy(merit, folder))
    assert_array_equal(scan.empty, scan.values)


def test_faults_of_a_merit_scan(merit):
    with pytest.raises(RadarOnly, match="directions.*empty scanner.*beamform"):
        load_measurements(merit)
    merit.with_name("frequencies.csv").write_text("1.5e9\n2e9")
    with pytest.raises(InputError, match="3 rows of 2 values, but .* describe 2 of 2"):
        load_scan(merit)
    merit.with_name("frequencies.csv").unlink()
    with pytest.raises(InputError, match="frequencies.csv is not beside it"):
        load_scan(merit)


def test_the_merit_sample_opens_from_the_cache(real_data, tmp_path, monkeypatch):
    for name, sha256 in SCAN_SAMPLES["merit"].sha256.items():
        assert hashlib.sha256((real_data / "merit" / name).read_bytes()).hexdigest() == sha256
    shutil.copytree(real_data / "merit", tmp_path / "B0_P3_p000")
    monkeypatch.setenv(CACHE_VARIABLE, str(tmp_path))
    monkeypatch.setattr("pooch.HTTPDownloader.__call__", None)  # the cache must serve
    file = open_file("sample:merit", Companions())
    assert file.scan.empty.shape == (76, 96)
    assert file.defaults.background_permittivity == 8 and "O'Loughlin" in file.credit
