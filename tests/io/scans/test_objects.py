"""Whatever takes the path of a scan or of its companions also takes the object."""

from itertools import combinations

import numpy as np
import pytest
import skrf
from numpy.testing import assert_allclose, assert_array_equal
from references import tiny_run
from references.networks import FREQUENCIES, matrices, network
from skrf.networkSet import NetworkSet

import napari_microwave as mw
from napari_microwave import Box, Material, Scanner, Solid, Wire

ARRAY = mw.cylinder(4, 50, 40)
SCAN, EMPTY, KNOWN = (matrices(4, seed) for seed in range(3))


def scanner(ohms):
    liquid, up = Material("liquid", 4), np.array([0, 0, 9.0])
    wires = (
        Wire(port, np.array([feed - up, feed + up]), 0.5, feed, 3, impedance)
        for port, feed, impedance in zip(range(1, 5), ARRAY.positions_mm, ohms, strict=True)
    )
    bath = Solid(liquid, Box(np.array([[-70.0, -70, -50], [70, 70, 50]])))
    return Scanner(liquid, (bath,), tuple(wires))


def assert_same(scan, other, atol=1e-12):
    assert_array_equal(scan.channels, other.channels)
    assert_allclose(scan.frequencies_ghz, other.frequencies_ghz, rtol=1e-15)
    assert_allclose([scan.values, scan.empty], [other.values, other.empty], rtol=0, atol=atol)


@pytest.mark.parametrize(
    "described", [{"antennas": ARRAY}, {"scanner": scanner([50, 75, 100, 30])}]
)
@pytest.mark.parametrize("ohms", [50, 75, [30, 50, 80, 200], [40 + 20j, 60 - 25j, 35, 80]])
def test_a_network_gives_what_its_file_gives(tmp_path, ohms, described):
    networks = network(SCAN, ohms), network(EMPTY, ohms)
    paths = tmp_path / "scan.s4p", tmp_path / "empty.s4p"
    for each, path in zip(networks, paths, strict=True):
        path.write_text(each.write_touchstone(return_string=True, write_z0=True))
    (found, settings), (read, usual) = (
        mw.open_measurements(scan, empty=empty, **described) for scan, empty in (networks, paths)
    )
    assert_same(found.scan, read.scan, 1e-9)
    assert settings == usual and found.notes == read.notes
    assert_array_equal(found.scene.voxels.affine, read.scene.voxels.affine)
    assert_same(
        mw.load_measurements(networks[0], empty=paths[1], **described).scan, read.scan, 1e-9
    )


@pytest.mark.parametrize("collected", [list, tuple, NetworkSet])
def test_several_networks_are_repeats(collected):
    repeats = collected([network(SCAN - 1e-3), network(SCAN + 1e-3)])
    scan = mw.load_scan(repeats, empty=network(EMPTY), antennas=ARRAY)
    assert_allclose(scan.to_network().s, SCAN)
    assert_allclose(scan.std, 1e-3)
    with pytest.raises(mw.InputError, match="rep2 has other frequencies"):
        mw.load_scan([network(SCAN), network(SCAN, frequencies=[1, 2, 3])], antennas=ARRAY)
    with pytest.raises(mw.InputError, match="different ways"):
        mw.load_scan([network(SCAN), network(matrices(3))], antennas=ARRAY)


def test_named_networks_are_a_folder():
    pairs = map(list, combinations(range(4), 2))
    named = {f"tx{p[0] + 1}_rx{p[1] + 1}": network(SCAN[:, p][:, :, p]) for p in pairs}
    assert_allclose(mw.load_scan(named, antennas=ARRAY).to_network().s, SCAN)


def test_a_known_object_and_its_network():
    rod = Solid(Material("plastic", 3), Box(np.array([[-9.0, -9, -9], [9, 9, 9]])))
    given = {"antennas": ARRAY, "known": network(KNOWN), "known_object": [rod]}
    both, alone = (mw.load_scan(network(SCAN), empty=e, **given) for e in (network(EMPTY), None))
    senders, receivers = both.channels.T
    assert_array_equal([both.known, alone.empty], [KNOWN[:, receivers, senders]] * 2)
    assert_array_equal(both.empty, EMPTY[:, receivers, senders])
    assert both.known_object == alone.known_object == (rod,) and alone.known is None


def test_a_scan_opens_as_it_is_or_with_what_it_lacks():
    whole = mw.load_scan(network(SCAN), empty=network(EMPTY), antennas=ARRAY)
    assert mw.open_measurements(whole)[0].scan is whole
    bare = mw.load_scan(network(SCAN), antennas=ARRAY.positions_mm)
    with pytest.raises(mw.InputError, match="directions"):
        mw.open_measurements(bare)
    assert_same(mw.open_measurements(bare, empty=network(EMPTY), antennas=ARRAY)[0].scan, whole)
    moved = mw.load_scan(whole, antennas=mw.ring(4, 70))
    assert_same(moved, whole)
    assert_array_equal(moved.antennas.positions_mm, mw.ring(4, 70).positions_mm)


@pytest.mark.parametrize("joined", [np.hstack, tuple, lambda parts: np.hstack(parts).tolist()])
def test_antennas_as_numbers(joined):
    rows = joined([ARRAY.positions_mm, 3 * ARRAY.directions])
    antennas = mw.load_scan(network(SCAN), antennas=rows).antennas
    assert antennas.ports.tolist() == [1, 2, 3, 4]
    assert_array_equal(antennas.positions_mm, ARRAY.positions_mm)
    assert_allclose(antennas.directions, ARRAY.directions, atol=1e-15)


def test_the_scan_as_a_network():
    ohms, one_way = [50, 75, 100, 30], np.tril(SCAN)
    given = [skrf.Network(f=1e9 * FREQUENCIES, s=s, z0=[ohms] * 3) for s in (one_way, EMPTY)]
    measurements, _ = mw.open_measurements(given[0], empty=given[1], scanner=scanner(ohms))
    assert measurements.to_network() == given[0]
    assert_array_equal(measurements.to_network().z0, given[0].z0)
    assert_array_equal(measurements.to_network().f, given[0].f)
    assert_array_equal(measurements.to_network(empty=True).s, np.tril(EMPTY))
    with pytest.raises(mw.InputError, match="no empty scan"):
        mw.load_scan(given[0], antennas=ARRAY).to_network(empty=True)
    with pytest.raises(mw.InputError, match="time traces"):
        tiny_run.measurements().to_network()


def test_they_print_in_a_few_lines():
    measurements, _ = mw.open_measurements(network(SCAN), empty=network(EMPTY), antennas=ARRAY)
    assert "16 channels between 4 antennas, at 3 frequencies from 1 to 2 GHz" in repr(measurements)
    for each in (measurements, measurements.scan, tiny_run.measurements()):
        assert len(repr(each)) < 300


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"path": SCAN}, "the scan: it is not a path"),
        ({"path": None}, "the scan: it is not a path"),
        ({"path": []}, "the scan: it is not a path"),
        ({"path": skrf.Network()}, "holds no values"),
        ({"empty": EMPTY}, "its empty scan: it is not a path"),
        ({"empty": ["a.s4p", "b.s4p"]}, "its empty scan: it is not a path"),
        ({"empty": network(matrices(3))}, "4 ports, and the other scan has 3"),
        ({"antennas": None}, "where its antennas are"),
        ({"antennas": np.ones((4, 4))}, "`antennas` must be"),
        ({"antennas": {"x": 1}}, "`antennas` must be"),
        ({"antennas": np.full((4, 3), np.nan)}, "`antennas` must be"),
        ({"antennas": ARRAY.positions_mm / 1000}, "in metres"),
        ({"scanner": ARRAY}, "`scanner` is of the type Antennas"),
        ({"liquid": 10}, "`liquid` is of the type int"),
        ({"known": network(KNOWN), "known_object": 3.0}, "`known_object` is of the type float"),
    ],
)
def test_anything_else_is_refused_by_name(given, message):
    usual = {"path": network(SCAN), "empty": network(EMPTY), "antennas": ARRAY}
    with pytest.raises(mw.InputError, match=message):
        mw.open_measurements(**usual | given)
