"""A scanner's file, from the command line and from Python."""

import json
import shlex
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from distributed import LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from references.tiny_scanner import CHANGES, OPTIONS, write_cone, write_scanner

import napari_microwave as mw
from napari_microwave.cli import main
from napari_microwave.io.toml_files import read_scanner


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scanner")
    scanner, phantom = write_scanner(folder / "tiny.toml"), write_cone(folder / "cone.npz")
    settings = mw.Settings.from_preset("scanner", scanner=str(scanner), **CHANGES)
    data = mw.simulate(mw.place(mw.load_phantom(phantom), settings), settings)
    mw.save_measurements(folder / "scan.s6p", data)
    mw.save_measurements(folder / "scan.h5", data, settings=settings.changed(scanner="gone.toml"))
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(line, status=0):
        assert main(shlex.split(line)) == status, capsys.readouterr().err
        return "".join(capsys.readouterr())

    return run


def test_the_scanner_gives_antennas_and_liquid_and_what_else_gives_them_is_idle(command):
    mw.write_antennas("antennas.csv", mw.ring(6, 70))  # lies beside the scan, and is not sought
    found = json.loads(command("info scan.s6p --scanner tiny.toml --json"))
    Path("antennas.csv").rename("other.csv")
    assert (found["channels"], found["background_permittivity"]) == (36, 12)
    assert "table" not in str(found) and "6 antennas" in found["scanner"]
    idle = "--antennas other.csv --liquid probe.csv --set background_permittivity=30"
    said = command(f"info scan.s6p --scanner tiny.toml {idle}")
    assert "their table has no effect" in said and "probe.csv has no effect" in said
    assert "The scanner decides `background_permittivity`" in said
    scan = mw.load_scan("scan.s6p", antennas="other.csv", scanner="tiny.toml")
    assert_array_equal(scan.antennas.positions_mm, read_scanner("tiny.toml").feeds_mm)


def test_a_port_too_many_or_too_few_is_named(command):
    write_scanner(Path("five.toml"), ports=5)
    assert "5 antennas" in command("info five.toml")
    for scan in ("scan.s6p", "scan.h5"):
        assert "no [[antenna]] for port 6" in command(f"info {scan} --scanner five.toml", 2)
    assert "no data for ports 7 to 24" in command("info scan.s6p --scanner sample:bath", 2)


def test_a_file_from_elsewhere_is_imaged_in_the_scanner_that_it_holds(command, tmp_path):
    path = shutil.copy("scan.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        for name in ("format", "domain_mm", "region_mm", "voxels", "settings"):
            del (file if name in file else file.attrs)[name]
        file["scan/antennas/ports"][:] = [6, 5, 4, 3, 2, 1]
        file.attrs["background_permittivity"] = 3
    data, settings = mw.open_measurements(path)
    assert settings.background_permittivity == data.scene.background == 12
    assert_array_equal(data.scan.channels, mw.load_scan("scan.h5").channels)
    assert data.scene.to_world(data.scene.region_mm)[1, 2] > 10  # it reaches into the chest


def test_the_printed_command_images_a_simulated_scan(command, tmp_path):
    out = tmp_path / "made.s6p"
    said = command(
        f"simulate cone.npz --scanner tiny.toml {OPTIONS} --set antenna_count=9 --out {out}"
    )
    assert said.count("has no effect") == 1 and "`antenna_count` has no effect" in said
    assert not (tmp_path / "made_antennas.csv").exists()
    printed = said.splitlines()[-1].split(maxsplit=1)[1]
    said = command(f"{printed.removesuffix('out')} {tmp_path / 'image'}")
    assert "no effect" not in said and "decides" not in said
    result = mw.load_result(tmp_path / "image" / "result.h5")
    assert result.final.scene.scanner == read_scanner("tiny.toml")
    assert result.final.permittivity().max() > 16


def test_a_stored_scanner_needs_no_file_and_another_one_is_noticed(command, tmp_path):
    own, other = tmp_path / "own", tmp_path / "other"
    assert "no effect" not in command(f"reconstruct scan.h5 --out {own}")
    Path("moved.toml").write_text(Path("tiny.toml").read_text().replace("-70", "-72"))
    command(f"reconstruct scan.h5 --scanner moved.toml --out {other}")
    assert "their scanners differ" in command(f"difference {own} {other} --out {tmp_path / 'a'}")
    # Beside a result, a scan gets that result's scanner.
    said = command(f"difference scan.s6p {own} --out {tmp_path / 'b'}")
    assert "scanners differ" not in said and "only one of them" not in said


def test_beamforming_takes_the_speed_in_the_scanners_liquid(command, tmp_path):
    said = command(f"beamform scan.s6p --scanner tiny.toml --out {tmp_path}/radar")
    assert "preset's" not in said and "no effect" not in said
    assert (
        json.loads((tmp_path / "radar" / "summary.json").read_text())["background_permittivity"]
        == 12
    )


def test_a_run_resumes_unless_its_scanner_has_changed(command, folder, tmp_path):
    path = write_scanner(tmp_path / "tiny.toml")
    settings = mw.Settings.from_preset("scanner", scanner=str(path), **CHANGES)
    medium = mw.place(mw.load_phantom("cone.npz"), settings)
    with mw.Run(tmp_path / "run", medium, settings) as run, pytest.raises(mw.Cancelled):
        list(run.iterates(cancelled=lambda: bool(run.result.iterates)))
    line, text = f"run cone.npz --scanner {path} {OPTIONS} --out {run.folder}", path.read_text()
    path.write_text(text.replace("permittivity = 12", "permittivity = 13"))
    assert "other content in the file of `scanner`" in command(line, 2)
    path.write_text(f"# Only a comment is new.\n{text}")
    said = command(line)
    assert "Resuming" in said and "no effect" not in said
    assert mw.load_result(run.folder / "result.h5").settings.background_permittivity == 12
    again = f"simulate cone.npz --settings {run.folder}/settings.toml --out {tmp_path}/again.h5"
    assert "no effect" not in command(again)


def test_a_cluster_gives_the_image_of_threads_and_runs_a_study(command, tmp_path):
    data, settings = mw.open_measurements(
        "scan.s6p", empty="scan_empty.s6p", scanner="tiny.toml", **CHANGES
    )
    here = list(mw.reconstruct(data, settings))[-1]
    rows = [f"{key} = {json.dumps(value)}" for key, value in CHANGES.items()]
    study = ['phantoms = ["cone.npz"]', "[settings]", 'scanner = "tiny.toml"', *rows]
    Path("study.toml").write_text("\n".join(study))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(1, threads_per_worker=1, memory_limit=0, **loopback) as cluster:
        address = cluster.scheduler_address
        there = list(mw.reconstruct(data, settings.changed(scheduler=address)))[-1]
        said = command(f"study study.toml --scheduler {address} --out {tmp_path}")
    assert_allclose(there.permittivity(), here.permittivity(), rtol=1e-3)
    assert np.ptp(here.permittivity()) > 4 and "no effect" not in said
    (result,) = tmp_path.glob("runs/*/result.h5")
    assert mw.load_result(result).final.scene.scanner == data.scene.scanner
    assert "of which 1 are finished" in command(f"study study.toml --out {tmp_path}")
