import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import skrf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from references.point_scans import point_scan

from napari_microwave import InputError, load_scan
from napari_microwave.io.scans import sweeps, text
from napari_microwave.io.scans.touchstone import write_touchstone
from napari_microwave.survey.arrays import ring

FREQUENCIES = np.array([1.0, 1.5, 2.0])


def matrices(ports, seed=0):
    return np.random.default_rng(seed).normal(0, 0.05, (3, ports, ports, 2)) @ [1, 1j]


def written(values, form="ri", unit="GHz", ohms=50):
    frequency = skrf.Frequency.from_f(FREQUENCIES, unit="GHz")
    frequency.unit = unit
    network = skrf.Network(frequency=frequency, s=values.copy(), z0=50, name="scan")
    if ohms != 50:
        network.renormalize(ohms)
    return network.write_touchstone(return_string=True, form=form)


def read(path, ports, **options):
    """S (frequency, receiver, transmitter), and the scan."""
    scan = load_scan(path, antennas=ring(ports, 50), **options)
    found = np.zeros((len(scan.frequencies_ghz), ports, ports), complex)
    found[:, scan.channels[:, 1], scan.channels[:, 0]] = scan.values
    return found, scan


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


@pytest.mark.parametrize("name", ["day7_{}-{}.s2p", "Rx{1:02}_Tx{0:02}.S2P", "{}_{}_run2.s2p"])
def test_a_folder_of_pairs(tmp_path, name):
    whole = matrices(4)
    for pair in map(list, combinations(range(4), 2)):
        part = whole[:, pair][:, :, pair]
        (tmp_path / name.format(pair[0] + 1, pair[1] + 1)).write_text(written(part))
    assert_allclose(read(tmp_path, 4)[0], whole)
    (tmp_path / "notes.s2p").write_text(written(part))
    with pytest.raises(InputError, match="do not tell the antennas apart"):
        read(tmp_path, 4)


def test_missing_channels_and_dead_ports_are_left_out_and_reported(tmp_path):
    values = matrices(6)
    values[:, 0, 1] = 0
    values[:, 3] *= 1e-4
    values[:, :, 3] *= 1e-4
    (path := tmp_path / "scan.s6p").write_text(written(values))
    found, scan = read(path, 6)
    assert len(scan.channels) == 24 and not found[:, 0, 1].any() and found[:, 1, 0].all()
    assert re.fullmatch("Port 4: next to no signal.* 1 channels .*", " ".join(scan.notes))


def test_an_empty_scan_on_other_frequencies(tmp_path):
    """Cables turn the phase by up to 1.9 rad between its frequencies."""
    coarse, fine = (
        point_scan(frequencies=f) for f in np.split(np.r_[1:2:0.11, 0.9:2.2:0.05], [10])
    )
    write_touchstone(tmp_path / "scan.s20p", coarse, coarse.values, False)
    write_touchstone(tmp_path / "empty.s20p", fine, fine.empty, False)
    scan = load_scan(tmp_path / "scan.s20p", empty=tmp_path / "empty.s20p", antennas=fine.antennas)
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
        (lambda t: t + t, "more than once"),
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
    with pytest.raises(InputError, match="no row for port 3. The table counts from 0"):
        load_scan(path, antennas=replace(ring(3, 50), ports=np.arange(3)))


def test_limits_come_first(tmp_path, monkeypatch):
    with (path := tmp_path / "scan.s3p").open("wb") as stream:
        stream.truncate(text.MAX_SCAN_BYTES + 1)
    with pytest.raises(InputError, match="over the limit of 256 MiB"):
        read(path, 3)
    path.write_text(written(matrices(3)))
    monkeypatch.setattr(sweeps, "MOST_VALUES", 20)
    with pytest.raises(InputError, match="over the limit of 20"):
        read(path, 3)
