import re
import shutil
from functools import partial
from itertools import combinations, permutations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references.networks import FREQUENCIES, matrices, network, read, save_parts, written

from napari_microwave import InputError, load_scan, ring

WHOLE = matrices(5)
BETWEEN = ~np.eye(5, dtype=bool)


def forward_only(part):
    return written(part * [[1, 0], [1, 0]])


@pytest.mark.parametrize(
    "name",
    [
        "day7_{}-{}.s2p",
        "Rx{1:02}_Tx{0:02}.S2P",
        "{}_{}_run2.s2p",
        "meas_{}_{}_2024.s2p",
        "{n:03}_ant{}_ant{}.s2p",
        "{n}_{}_{}.s2p",
        "A{}_A{}_20240105_1203{n:02}.s2p",
        "tx{}/rx{}.s2p",
        "{}/{}.s2p",
        "day 3/R{1}/T{0}/sweep.s2p",
    ],
)
@pytest.mark.parametrize("zipped", [False, True])
def test_the_names_give_the_pairs(tmp_path, name, zipped):
    path = save_parts(tmp_path / "scan", WHOLE, name)
    if zipped:
        path = shutil.make_archive(path, "zip", tmp_path, "scan")
    found, scan = read(path, 5)
    assert_allclose(found, WHOLE)
    assert scan.notes == () and scan.std is None


def test_names_that_leave_a_doubt_are_refused(tmp_path):
    save_parts(tmp_path / "joined", WHOLE, "S{}{}.s2p")
    for repeat in (1, 2):
        save_parts(tmp_path / "three", WHOLE, f"{{}}_{{}}_{repeat}.s2p")
    for folder in ("joined", "three"):
        with pytest.raises(InputError, match=f"{folder}: .* do not tell the antennas apart"):
            read(tmp_path / folder, 5)
    for word in ("scan", "empty"):
        save_parts(tmp_path / "mixed", WHOLE, word + "_tx{}_rx{}.s2p")
    with pytest.raises(InputError, match="named in different ways"):
        read(tmp_path / "mixed", 5)


def test_a_four_port_analyser_behind_a_switch(tmp_path):
    groups = [a + b for a, b in combinations([(1, 2), (4, 3), (5, 6), (7, 8)], 2)]
    save_parts(tmp_path, matrices(8), "{n}_ports_{}_{}_{}_{}.s4p", groups)
    assert_allclose(read(tmp_path, 8)[0], matrices(8))


@pytest.mark.parametrize("name", ["tx{}_rx{}.s2p", "{}-{}.s2p"])
@pytest.mark.parametrize("stray", ["{} (1).s2p", "Copy of {}.s2p", "{}_old.s2p", "notes.s2p"])
def test_a_stray_file_is_named_and_left_out(tmp_path, name, stray):
    save_parts(tmp_path, WHOLE, name)
    save_parts(tmp_path / "older", 2 * WHOLE, name)
    (path := tmp_path / stray.format(name.format(2, 4)[:-4])).write_text(written(matrices(2)))
    found, scan = read(tmp_path, 5)
    assert_allclose(found, WHOLE)
    assert scan.notes == (f"{path.name}: not named like the other files, so left out.",)


def test_the_file_at_fault_is_named(tmp_path):
    save_parts(tmp_path, WHOLE)
    (first := tmp_path / "tx1_rx2.s2p").write_text(written(matrices(2), frequencies=[1, 2, 3]))
    with pytest.raises(InputError, match="tx1_rx2.s2p has other frequencies .* than most"):
        read(tmp_path, 5)
    first.write_text("")
    with pytest.raises(InputError, match="tx1_rx2.s2p: it is empty"):
        read(tmp_path, 5)


def test_absent_pairs_are_named(tmp_path):
    scan, empty = (save_parts(tmp_path / name, WHOLE) for name in ("scan", "empty"))
    for folder, pair in ((scan, "2_rx4"), (empty, "2_rx4"), (scan, "1_rx3"), (empty, "3_rx5")):
        (folder / f"tx{pair}.s2p").unlink()
    both, ours, theirs = read(scan, 5, empty=empty)[1].notes
    assert re.search("missing, .* 2–4.$", both) and re.search("in the scan, .* 1–3.$", ours)
    assert re.search("in the empty scan, .* 3–5.$", theirs)


def test_one_direction_is_enough_and_the_empty_scan_may_have_the_other(tmp_path):
    reciprocal = WHOLE + WHOLE.transpose(0, 2, 1)
    backwards = list(combinations(range(5, 0, -1), 2))
    save_parts(tmp_path / "scan", reciprocal, write=forward_only)
    save_parts(tmp_path / "empty", 2 * reciprocal, groups=backwards, write=forward_only)
    found, scan = read(tmp_path / "scan", 5, empty=tmp_path / "empty")
    assert_allclose(found[:, BETWEEN], np.tril(reciprocal)[:, BETWEEN])
    assert_allclose(scan.empty, 2 * scan.values)
    assert scan.notes == ()


def test_paths_through_a_switch_matrix_are_not_mixed(tmp_path):
    sends, receives = np.exp(1j * np.arange(10).reshape(2, 5) ** 2)
    for a, b in permutations(range(5), 2):
        gained = WHOLE * receives[b] * sends[a]
        save_parts(tmp_path, gained, groups=[(a + 1, b + 1)])
    found = read(tmp_path, 5)[0]
    assert_allclose(found[:, BETWEEN], (WHOLE * np.outer(receives, sends))[:, BETWEEN])


@pytest.mark.parametrize(
    ("name", "doubted"),
    [
        ("tx{{}}_rx{{}}_rep{}.s2p", False),
        ("run{}/{{}}_{{}}.s2p", False),
        ("sweep_{}.s5p", False),
        ("tx{{}}_rx{{}}_{}.s2p", True),
    ],
)
def test_repeats_are_averaged_and_their_spread_is_the_noise(tmp_path, name, doubted):
    frequencies, whole = np.linspace(1, 2, 30), matrices(5, frequencies=30)
    levels = np.geomspace(1e-4, 1e-3, 25).reshape(5, 5)
    takes = [whole + levels * matrices(5, k, 30) / 0.05 / np.sqrt(2) for k in (1, 2, 3)]
    groups = [range(1, 6)] if name.endswith("s5p") else None
    for k, take in enumerate(takes, 1):
        save_parts(
            tmp_path, take, name.format(k), groups, partial(written, frequencies=frequencies)
        )
    found, scan = read(tmp_path, 5)
    assert_allclose(found, np.mean(takes, axis=0))
    senders, receivers = scan.channels.T
    ratio = (scan.std / (levels[receivers, senders] / np.sqrt(3)))[:, senders != receivers]
    assert np.sqrt(np.mean(ratio**2)) == pytest.approx(1, abs=0.05) and ratio.min() > 0.4
    assert ["averaged as repeats" in note for note in scan.notes] == [True] * doubted


def test_repeats_of_the_empty_scan_alone_give_the_noise_of_one_sweep(tmp_path):
    save_parts(tmp_path / "scan", WHOLE)
    for k, step in enumerate((-1e-3, 1e-3)):
        save_parts(tmp_path / "empty", WHOLE + step, f"tx{{}}_rx{{}}_rep{k}.s2p")
    assert_allclose(read(tmp_path / "scan", 5, empty=tmp_path / "empty")[1].std, np.sqrt(2) * 1e-3)


def test_what_is_no_repeat_is_not_averaged_in_silence(tmp_path):
    for k in (1, 2):
        save_parts(tmp_path / "heights", WHOLE, f"tx{{}}_rx{{}}_z{k}.s2p")
        save_parts(tmp_path / "one bad", WHOLE + k * 1e-4, f"tx{{}}_rx{{}}_rep{k}.s2p")
    with pytest.raises(InputError, match="tx1_rx2_z1.s2p and tx1_rx2_z2.s2p .* column `file`"):
        read(tmp_path / "heights", 5)
    save_parts(tmp_path / "one bad", WHOLE / 2, "tx{}_rx{}_rep2.s2p", [(2, 3)])
    assert "disagree at the ports 2–3." in read(tmp_path / "one bad", 5)[1].notes[0]


def table(path, labels, antennas, headings="port"):
    rows = (f"{k},{x},{y},{z}" for k, (x, y, z) in zip(labels, antennas.positions_mm, strict=True))
    path.write_text("\n".join([f"{headings},x,y,z", *rows]))
    return path


@pytest.mark.parametrize("labels", ["1 2 3 4 5", "TX1 TX2 RX1 RX2 RX3", "T_1 T_2 R_1 R_2 R_3"])
def test_separate_banks(tmp_path, labels):
    for a, b in product((1, 2), (1, 2, 3)):
        save_parts(tmp_path / "scan", WHOLE, f"tx{a}_rx{b}.s2p", [(a, b + 2)])
    antennas = table(tmp_path / "antennas.csv", labels.split(), ring(5, 50))
    found, scan = read(tmp_path / "scan", 5, antennas=antennas)
    assert_allclose(found[:, 2:, :2], WHOLE[:, 2:, :2])
    assert_allclose(scan.antennas.positions_mm, ring(5, 50).positions_mm)
    assert len(scan.channels) == 17
    assert "separate antennas" in read(tmp_path / "scan", 3)[1].notes[0]


@pytest.mark.parametrize(
    ("listed", "name", "counts_on"),
    [
        ("z{}", "z{}.s4p", False),
        ("scan/z{}.s4p", "z{}.s4p", True),
        ("scan_z{}.s4p", "WORD_z{}.s4p", False),
        ("z{}", "z{}/tx{{}}_rx{{}}.s2p", False),
        ("Z{}", "{{}}_{{}}_z{}.s2p", False),
        ("{}", "{}/{{}}_{{}}.s2p", False),
    ],
)
def test_positions_make_one_scan(tmp_path, listed, name, counts_on):
    heights, groups = (1, 10, 2.5), [range(1, 5)] if name.endswith("s4p") else None
    expected = np.zeros((3, 12, 12), complex)
    for k, height in enumerate(heights):
        expected[:, 4 * k : 4 * k + 4, 4 * k : 4 * k + 4] = part = matrices(4, k)
        for word, factor in (("scan", 1), ("empty", 2)):
            own = name.format(height).replace("WORD", word)
            save_parts(tmp_path / word, factor * part, own, groups)
    labels = [
        f"{listed.format(height)},{port + 4 * k * counts_on}"
        for (k, height), port in product(enumerate(heights), range(1, 5))
    ]
    antennas = table(tmp_path / "antennas.csv", labels, ring(12, 50), "file,port")
    found, scan = read(tmp_path / "scan", 12, empty=tmp_path / "empty", antennas=antennas)
    assert_allclose(found, expected)
    assert_allclose(scan.empty, 2 * scan.values)
    assert_allclose(scan.antennas.positions_mm, ring(12, 50).positions_mm)
    assert len(scan.channels) == 48 and scan.notes == ()


def test_what_a_position_lacks_is_named(tmp_path):
    for name in ("scan/a", "scan/b", "scan/d", "empty/a", "once"):
        save_parts(tmp_path, matrices(3, len(name)), f"{name}.s3p", [(1, 2, 3)])
    labels = [f"{name},{port}" for name in "abc" for port in (1, 2, 3)]
    antennas = table(tmp_path / "antennas.csv", labels, ring(9, 50), "file,port")
    with pytest.raises(InputError, match="its empty scan: it lacks b"):
        load_scan(tmp_path / "scan", empty=tmp_path / "empty", antennas=antennas)
    with pytest.raises(InputError, match="names the files a, b, c, but the scan has once.s3p"):
        load_scan(tmp_path / "once.s3p", antennas=antennas)
    scan = load_scan(tmp_path / "scan", empty=tmp_path / "once.s3p", antennas=antennas)
    assert re.match("c: in the.* d.s3p: not named for.* serves for each.", " ".join(scan.notes))
    assert_array_equal(*np.split(scan.empty, 2, axis=1))
    assert_array_equal(scan.frequencies_ghz, FREQUENCIES)


def test_a_port_that_is_dead_in_one_of_many_positions(tmp_path):
    parts = {f"z{k}": matrices(4, k) for k in range(8)}
    parts["z2"][:, 1] *= 1e-4
    parts["z2"][:, :, 1] *= 1e-4
    labels = [f"{name},{port}" for name in parts for port in range(1, 5)]
    antennas = table(tmp_path / "antennas.csv", labels, ring(32, 50), "file,port")
    scan = load_scan({name: network(part) for name, part in parts.items()}, antennas=antennas)
    assert len(scan.channels) == 7 * 16 + 9 and scan.notes[0].startswith("Port 10: next to no")


def test_a_distant_receiver_of_one_transmitter_is_not_dead():
    values = matrices(10) * np.eye(10)[0]
    values[:, 5] *= 1e-4
    assert_array_equal(load_scan(network(values), antennas=ring(10, 50)).to_network().s, values)


@pytest.mark.parametrize("name", ["day3_{}-{}.s2p", "{}-{}_2024-01-05.s2p"])
def test_one_transmitter_beside_a_date(tmp_path, name):
    save_parts(tmp_path, WHOLE, name, [(1, b) for b in range(2, 6)])
    assert_allclose(read(tmp_path, 5)[0][:, 1:, 0], WHOLE[:, 1:, 0])


@pytest.mark.parametrize("name", ["{n}_{}-{}.s2p", "{}-{}_{n}.s2p"])
def test_a_counter_never_passes_for_the_one_transmitter(tmp_path, name):
    save_parts(tmp_path, WHOLE, name, [(1, b) for b in range(2, 6)])
    with pytest.raises(InputError, match="do not tell the antennas apart"):
        read(tmp_path, 5)


@pytest.mark.parametrize("name", ["scan{0}{{n:02}}_tx{{}}_rx{{}}", "12-{0}-{{n:02}}0_{{}}_{{}}"])
def test_repeats_may_have_a_counter_or_a_time(tmp_path, name):
    for k, step in enumerate((-1e-3, 1e-3), 1):
        save_parts(tmp_path, WHOLE + step, f"{name.format(k)}_rep{k}.s2p")
    found, scan = read(tmp_path, 5)
    assert_allclose(found, WHOLE)
    assert scan.std is not None
