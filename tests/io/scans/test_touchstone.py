import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references.networks import FREQUENCIES, matrices, read, written
from references.point_scans import point_scan

from napari_microwave import InputError, load_scan, ring


@settings(derandomize=True, max_examples=25, deadline=None, suppress_health_check=list(HealthCheck))
@given(
    st.integers(1, 7),
    st.sampled_from(["ri", "ma", "db"]),
    st.sampled_from(["Hz", "kHz", "MHz", "GHz"]),
    st.sampled_from([50, 75]),
)
def test_every_spelling_of_one_network(tmp_path, ports, form, unit, ohms):
    (path := tmp_path / f"scan.s{ports}p").write_text(written(matrices(ports), form, unit, ohms))
    found, scan = read(path, ports)
    assert_allclose(found, matrices(ports), atol=1e-9)
    assert_allclose(scan.frequencies_ghz, FREQUENCIES)


@pytest.mark.parametrize(
    "saved",
    [
        lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda t: t.upper().encode("utf-16"),
        lambda t: t.replace(".", ",").encode(),
        lambda t: t.replace(" ", "\t").replace("\n", "\n\n").encode(),
        lambda t: f"Messung für März\n! gamma 1\n! Port Impedance\n{t}".encode("cp1252"),
        lambda t: f"# scan 2 of phantom A\n# S band\n{t}# the end".encode(),
        lambda t: re.sub("#.*", "#r50 RI ghz", t).encode(),
    ],
)
def test_files_as_people_save_them(tmp_path, saved):
    (path := tmp_path / "SCAN.S3P").write_bytes(saved(written(matrices(3))))
    assert_array_equal(read(path, 3)[0], matrices(3))


@pytest.mark.parametrize(
    ("keywords", "numbers", "expected"),
    [
        ("[Two-Port Data Order] 12_21", "1 0 2 0 3 0 4 0", [[1, 2], [3, 4]]),
        ("[Two-Port Data Order] 21_12", "1 0 2 0 3 0 4 0", [[1, 3], [2, 4]]),
        ("[Two-Port Data Order] 21_12\n[Matrix Format] Lower", "1 0 2 0 4 0", [[1, 2], [2, 4]]),
    ],
)
def test_version_2(tmp_path, keywords, numbers, expected):
    (path := tmp_path / "scan.ts").write_text(
        f"[Version] 2.0\n# MHz S RI R 50\n[Number of Ports] 2\n{keywords}\n"
        f"[Number of Frequencies] 1\n[Network Data]\n900 {numbers}\n[End]\n"
    )
    assert_array_equal(read(path, 2)[0][0], expected)


def test_missing_channels_and_dead_ports_are_left_out_and_reported(tmp_path):
    values = matrices(6)
    values[:, 0, 1] = 0
    values[:, 3] *= 1e-4
    values[:, :, 3] *= 1e-4
    (path := tmp_path / "scan.s6p").write_text(written(values))
    found, scan = read(path, 6)
    assert len(scan.channels) == 24 and not found[:, 0, 1].any() and found[:, 1, 0].all()
    assert re.fullmatch("Port 4: next to no signal.* 1 channels .*", " ".join(scan.notes))


def test_an_empty_scan_on_other_frequencies():
    """Cables turn the phase by up to 1.9 rad between its frequencies."""
    coarse, fine = (
        point_scan(frequencies=f) for f in np.split(np.r_[1:2:0.11, 0.9:2.2:0.05], [10])
    )
    scan = load_scan(coarse.to_network(), empty=fine.to_network(empty=True), antennas=fine.antennas)
    assert_allclose(scan.frequencies_ghz, coarse.frequencies_ghz)
    scale = np.vdot(coarse.empty, scan.empty) / np.vdot(coarse.empty, coarse.empty)
    assert abs(np.angle(scale)) < 0.01
    assert np.linalg.norm(scan.empty / scale - coarse.empty) < 0.02 * np.linalg.norm(coarse.empty)
    assert "different frequencies" in scan.notes[0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: "", "empty"),
        (lambda t: t[:-60], "cut short"),
        (lambda t: re.sub("#.*", "", t), "no line such as"),
        (lambda t: t.replace("GHz", "Hz"), "end at 2e-09 GHz"),
        (lambda t: t.replace("GHz", "furlongs"), "not understood"),
        (lambda t: t + "END\n", "'end' stands where a number"),
        (lambda t: t + written(matrices(3, seed=1)), "not the same measurement"),
        (lambda t: t + written(matrices(3), unit="MHz"), "lines with # that disagree"),
        (lambda t: t.replace("GHz", "s"), "a sweep over time"),
        (lambda t: t.replace("GHz", "ns"), "a sweep over time"),
        (lambda t: t.replace("GHz", "dBm"), "a sweep over power"),
        (
            lambda t: "# GHz S MA\n" + rows(abs(matrices(3)) + 1j * np.angle(matrices(3))),
            "in radians",
        ),
        (lambda t: t.replace("RI", "MA"), "plainly real and imaginary"),
        (lambda t: t.replace("RI", "DB"), "plainly real and imaginary"),
        (lambda t: written(matrices(3), "ma").replace("MA", "RI"), "plainly magnitudes"),
        (lambda t: written(matrices(3), "ma").replace("MA", "DB"), "plainly magnitudes"),
        (lambda t: written(matrices(3), "db").replace("DB", "RI"), "plainly decibels"),
        (lambda t: written(matrices(3), "db").replace("DB", "MA"), "plainly decibels"),
        (lambda t: written(matrices(4)), "another number of ports"),
        (lambda t: written(0 * matrices(3)), "every value is zero"),
    ],
)
def test_each_fault_is_named(tmp_path, spoil, message):
    (path := tmp_path / "scan.s3p").write_text(spoil(written(matrices(3))))
    with pytest.raises(InputError, match=f"scan.s3p: .*{message}"):
        read(path, 3)


def test_companions_must_suit_the_scan(tmp_path):
    (path := tmp_path / "scan.s3p").write_text(written(matrices(3)))
    (empty := tmp_path / "empty.s4p").write_text(written(matrices(4)))
    with pytest.raises(InputError, match="3 ports, and the other scan has 4"):
        read(path, 3, empty=empty)
    empty.write_text("# GHz S RI")
    with pytest.raises(InputError, match="its empty scan: .*empty.s4p: it holds no values"):
        read(path, 3, empty=empty)
    with pytest.raises(InputError, match="no row for port 3. The table counts from 0"):
        load_scan(path, antennas=replace(ring(3, 50), ports=np.arange(3)))


def test_limits_come_first(tmp_path):
    with (path := tmp_path / "scan.s3p").open("wb") as stream:
        stream.truncate(2**28 + 1)
    with pytest.raises(InputError, match="over the limit of 256 MiB"):
        read(path, 3)
    (path := tmp_path / "scan.cti").write_text("CITIFILE\nVAR FREQ MAG 9\nSEG 1 2 20000000")
    with pytest.raises(InputError, match="over the limit of 16,777,216 values"):
        read(path, 3)


def rows(values, after=""):
    """As Touchstone lays out three or more ports, with `after` below each frequency."""
    return "".join(
        f"{f} " + " ".join(f"{v.real} {v.imag}" for v in matrix.ravel()) + f"\n{after}"
        for f, matrix in zip(FREQUENCIES, values, strict=True)
    )


@pytest.mark.parametrize("form", ["ri", "ma", "db"])
@pytest.mark.parametrize("placeholder", [1e-10, -1e-10, 1e-15, 3e-9, 1, 1e-5])
def test_placeholders_are_not_data(tmp_path, placeholder, form):
    expected = np.tril(matrices(4))
    (path := tmp_path / "scan.s4p").write_text(
        written(np.where(expected == 0, placeholder, expected), form)
    )
    found, scan = read(path, 4)
    assert_allclose(found, expected, atol=1e-9)
    assert len(scan.channels) == 10 and re.match("S12, S13, S14 and 3 more.*left out", *scan.notes)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("# GHz Y RI R 50", 0.5),
        ("# GHz Z RI R 50", 2),
        ("# GHz Y RI R 25", 0.25),
        ("[Version] 2.0\n# GHz Y RI R 50\n[Number of Ports] 1\n[Network Data]", 0.01),
        ("[Version] 2.0\n# GHz Z RI R 75\n[Number of Ports] 1\n[Network Data]", 100),
    ],
)
def test_a_resistor_of_100_ohms(tmp_path, header, value):
    (path := tmp_path / "resistor.y1p").write_text(f"{header}\n1 {value} 0\n2 {value} 0\n")
    assert_allclose(read(path, 1)[0], 1 / 3, atol=1e-9)


@pytest.mark.parametrize(
    ("option", "comment"),
    [
        ("R 30 50 80", ""),
        ("", "! Gamma 0 9 0 9 0 9\n! Port Impedance 30 0 50 0 80 0\n"),
        ("", "! Port Impedance30 0 50 0\n!    8e1 0\n"),
        ("", "! Port Impedance 30 0 0 0 0 0\n! 0 0 50 0 0 0\n! 0 0 0 0 80 0\n"),
    ],
)
def test_each_port_has_an_impedance_of_its_own(tmp_path, option, comment):
    one, root = np.eye(3), np.diag(np.array([30, 50, 80]) ** -0.5)
    impedance = root @ (50 * np.linalg.solve(one - matrices(3), one + matrices(3))) @ root
    saved = np.linalg.solve(impedance + one, impedance - one)
    (path := tmp_path / "scan.s3p").write_text(f"# GHz S RI {option}\n{rows(saved, comment)}")
    assert_allclose(read(path, 3)[0], matrices(3), atol=1e-9)


@pytest.mark.parametrize("name", ["{}", "Port{}:1", "array2_ant{}_T1", "{}0"])
def test_port_names_give_the_order(tmp_path, name):
    order = np.array([0, 2, 3, 1])
    names = "".join(f"! Port[{k}] = {name.format(n + 1)}\n" for k, n in enumerate(order, 1))
    saved = matrices(4)[:, order][:, :, order]
    (path := tmp_path / "scan.s4p").write_text(f"# GHz S RI\n{names}{rows(saved)}")
    found, scan = read(path, 4)
    assert_array_equal(found, saved if name == "{}0" else matrices(4))
    assert "name the ports" in scan.notes[0]


@pytest.mark.parametrize("ports", [2, 3])
def test_later_sweeps_in_one_file(tmp_path, ports):
    first, step = matrices(ports), 1e-3
    (path := tmp_path / f"scan.s{ports}p").write_text(written(first - step) + written(first + step))
    found, scan = read(path, ports)
    assert_allclose(found, first)
    assert_allclose(scan.std, step)
    path.write_text(written(first) + written(2 * first[:2], frequencies=FREQUENCIES[:2]))
    found, scan = read(path, ports)
    assert_array_equal(found, first)
    assert scan.std is None and re.search("1 to 1.5 GHz .* differ by 100 %", *scan.notes)
