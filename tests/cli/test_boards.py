"""Whatever works with wires works with designs, here six bow-ties in a metal box."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose
from references.tiny_scanner import CHANGES, OPTIONS, write_cone, write_scanner
from scipy.spatial.transform import Rotation

import napari_microwave as mw
from napari_microwave.cli import main
from napari_microwave.io.toml_files import read_scanner

BOARDS = """
[materials.fr4]
permittivity = 4.3

[design.tie]
port_mm = [[-1, 0, 0], [1, 0, 0]]
solid = [
    { material = "fr4", box_mm = [[-12, -5, -2], [12, 5, 0]] },
    { material = "metal", polygon_mm = [[-1, -1, 0], [-11, -4, 0], [-11, 4, 0], [-1, 1, 0]] },
    { material = "metal", polygon_mm = [[1, -1, 0], [11, -4, 0], [11, 4, 0], [1, 1, 0]] },
]

[[ring]]
design = "tie"
port = 1
count = 6
origin_mm = [34, 0, -32]
x_axis = [0, 1, 3]
y_axis = [0, 3, -1]
"""
POSITION = """
[[position]]
file = "b"
raised_mm = 8
turned_deg = 25
"""
SCAN = "scan.s6p --empty scan_empty.s6p --scanner boards.toml"


def simulated(scanner, **changes):
    settings = mw.Settings.from_preset("scanner", scanner=scanner, **CHANGES | changes)
    return mw.simulate(mw.place("cone.npz", settings), settings), settings


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("boards"))
        path = write_scanner(Path("boards.toml"), ports=0)
        path.write_text(path.read_text() + BOARDS)
        write_cone(Path("cone.npz"))
        mw.save_measurements("scan.s6p", simulated("boards.toml")[0])
        yield


@pytest.fixture(scope="module")
def opened(folder):
    return mw.open_measurements(
        "scan.s6p", empty="scan_empty.s6p", scanner="boards.toml", **CHANGES
    )


@pytest.fixture(scope="module")
def result(opened):
    return mw.Result.collect(mw.reconstruct(*opened), opened[1])


def test_a_scan_is_described_and_imaged(capsys, result):
    assert main(f"info {SCAN} {OPTIONS} --json".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert "6 antennas" in found["scanner"] and "GB" in found["forecast"]
    assert result.final.permittivity().max() > 16
    assert result.final.misfit < result.iterates[0].misfit / 2


def test_a_broken_run_resumes_to_the_same_image(opened, result, tmp_path):
    with mw.Run(tmp_path, *opened) as run, pytest.raises(mw.Cancelled):
        list(run.iterates(cancelled=lambda: bool(run.result.iterates)))
    with mw.Run(tmp_path, *opened) as run:
        assert run.resumed
        list(run.iterates())
    stored = mw.load_result(tmp_path).final
    assert_allclose(stored.permittivity(), result.final.permittivity(), rtol=1e-5)
    assert stored.scene.scanner == result.final.scene.scanner


def test_a_cluster_gives_what_threads_give(opened, result):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(1, threads_per_worker=1, memory_limit=0, **loopback) as cluster:
        settings = opened[1].changed(scheduler=cluster.scheduler_address)
        *_, there = mw.reconstruct(opened[0], settings)
    assert_allclose(there.permittivity(), result.final.permittivity(), rtol=1e-3)


def test_a_difference_notices_another_design(opened, result):
    again = mw.scan_difference(simulated("boards.toml", seed=1)[0], opened[0], result)
    assert not again.alarm
    scene = result.final.scene
    boards = [
        replace(a, design=replace(a.design, impedance_ohm=75)) for a in scene.scanner.antennas
    ]
    other = replace(scene, scanner=replace(scene.scanner, antennas=boards))
    changed = replace(result, iterates=(replace(result.final, scene=other),))
    assert "their scanners differ" in str(mw.difference(changed, result).warnings)
    assert "their scanners differ" not in str(mw.difference(result, result).warnings)


def test_a_position_gives_the_scan_of_boards_that_were_really_moved(opened):
    Path("moving.toml").write_text(Path("boards.toml").read_text() + POSITION)
    scanner = read_scanner("boards.toml")
    axes = Rotation.from_euler("z", 25, degrees=True).as_matrix().T
    moved = replace(scanner, antennas=[a.placed(axes, [0, 0, 8]) for a in scanner.antennas])
    scans = (simulated(each, noise=0)[0].scan for each in ("moving.toml", moved))
    listed, real, unmoved = (s.values / s.empty - 1 for s in (*scans, opened[0].scan))
    assert np.linalg.norm(listed - real) < 0.02 * np.linalg.norm(unmoved - real)


def test_a_known_object_stands_in_for_the_empty_scan(opened):
    rod = mw.Solid(mw.Material("plastic", 3), mw.Cylinder([[0, 0, -60], [0, 0, -10]], 15))
    data, scanner = opened[0], read_scanner("boards.toml")
    ghz, settings = data.scan.frequencies_ghz, opened[1].changed(sampling_mm=6)
    empty, known = (
        mw.s_parameters(replace(scanner, solids=solids), ghz, settings)
        for solids in (scanner.solids, (*scanner.solids, rod))
    )
    known.s *= data.to_network(empty=True).s / empty.s  # the scan's cables
    given = {"known": known, "known_object": [rod], "scanner": scanner}
    with (
        mw.Simulation(*mw.open_measurements("scan.s6p", **given, **CHANGES)) as by_rod,
        mw.Simulation(*opened) as plain,
    ):
        error = np.linalg.norm(by_rod.observed - plain.observed) / np.linalg.norm(plain.observed)
    assert error < 0.15
