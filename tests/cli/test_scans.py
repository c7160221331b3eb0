import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import tiny_run
from references.point_scans import POINT_MM, point_scan
from references.probes import debye, probe_table

from napari_microwave import (
    Settings,
    load_result,
    open_measurements,
    ring,
    save_measurements,
    write_antennas,
)
from napari_microwave.cli import main
from napari_microwave.io.scans.touchstone import write_touchstone
from napari_microwave.simulation.scenes import planned, scan_settings


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = point_scan(frequencies=np.linspace(0.5, 2.5, 9))
    write_touchstone(Path("scan.s20p"), scan, scan.values, False)
    write_touchstone(Path("empty.s20p"), scan, scan.empty, False)
    write_antennas("antennas.csv", scan.antennas)


@pytest.fixture
def info(capsys):
    def described(line):
        assert main(["info", "--json", *line.split()]) == 0
        return json.loads(capsys.readouterr().out)

    return described


def test_info_says_what_it_found_and_assumed(info):
    described = info("scan.s20p --set background_permittivity=10")
    assert (described["antennas"], described["channels"], described["findings"]) == (20, 380, [])
    empty, table, _, liquid = described["notes"]
    assert empty.endswith("empty.s20p") and table.endswith("antennas.csv")
    assert liquid.endswith("the preset's. Give yours with --set background_conductivity=…")
    assert "exchanged" in info("empty.s20p --empty scan.s20p")["findings"][0]
    assert "--empty" in info("empty.s20p")["findings"][0]


def test_info_warns_of_what_the_file_decides(info):
    save_measurements("traces.h5", tiny_run.measurements())
    first, second = info("traces.h5 --set background_permittivity=10 --empty empty.s20p")[
        "findings"
    ]
    assert "`background_permittivity`, so 5.0 is used" in first and "--empty" in second


def test_beamform(capsys):
    line = "beamform scan.s20p --reference empty.s20p --set radar_step_mm=4 --set seed=1 --out o"
    assert main(line.split()) == 0
    summary = json.loads(Path("o/summary.json").read_text())
    assert_allclose(summary["peak_mm"], POINT_MM, atol=4)
    image = nibabel.load("o/intensity.nii.gz")
    brightest = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert_allclose(image.affine @ [*brightest, 1], [*summary["peak_mm"], 1])
    assert "`seed`" in summary["warnings"][0] and "the preset's" in summary["warnings"][1]
    assert "not a permittivity" in capsys.readouterr().out
    assert main(line.split()) == 2
    Path("o/result.h5").touch()
    assert main([*line.split(), "--overwrite"]) == 2
    assert "holds a reconstruction" in capsys.readouterr().err


def test_a_scan_without_directions_is_sent_to_beamform(capsys):
    rows = Path("antennas.csv").read_text().splitlines()
    Path("antennas.csv").write_text("\n".join(row.rsplit(",", 3)[0] for row in rows))
    assert main(["reconstruct", "scan.s20p", "--out", "o"]) == 2
    assert "beamform" in capsys.readouterr().err and not Path("o").exists()


def test_a_simulated_array_is_reconstructed_by_the_printed_command(capsys):
    x, y = np.indices((21, 21)) * 3.0 - 30
    rod = (np.hypot(x - 9, y + 6) < 12)[..., None]
    np.savez("rod.npz", permittivity=10 + 8 * rod, conductivity=0.15 + 0.15 * rod, spacing_mm=3)
    write_antennas("array.csv", ring(8, 45, centre_mm=(30, 30, 0)))
    quick = ["--set=sampling_mm=6", "--set=band_ghz=0.6,1.2", "--set=refinements=0"]
    quick += ["--set=threads=1", "--set=frequency_ghz=0.8", "--seed=3"]
    line = "simulate rod.npz --preset ring --antennas array.csv --out rod.s8p"
    assert main([*line.split(), *quick]) == 0
    _, *printed = capsys.readouterr().out.splitlines()[-1].split()
    assert main([*printed, "--set=threads=1"]) == 0
    used = load_result("out/result.h5").settings
    assert (used.frequency_ghz, used.sampling_mm, used.refinements) == (0.8, 6, 0)
    assert "no effect" not in capsys.readouterr().out
    image = nibabel.load("out/permittivity.nii.gz")
    contrast = image.get_fdata() - 10
    centre = np.argwhere(contrast > contrast.max() / 2).mean(axis=0)
    assert_allclose(image.affine @ [*centre, 1], [39, 24, 0, 1], atol=4)


@pytest.mark.parametrize("option", ["--set preset=ring", "--preset ring"])
def test_info_says_that_the_preset_ring_makes_a_scan_2d(tmp_path, capsys, option):
    scan = point_scan(ring(16, 70), flat=True)
    save_measurements(tmp_path / "ring.s16p", planned(scan, scan_settings(scan)))
    assert main(["info", str(tmp_path / "ring.s16p"), "--json", *option.split()]) == 0
    described = json.loads(capsys.readouterr().out)
    assert (described["dimensions"], described["findings"]) == (2, [])


def test_a_preset_in_python_is_the_command_lines():
    scan = point_scan(ring(16, 70), flat=True)
    save_measurements("ring.s16p", planned(scan, scan_settings(scan)))
    beside = {"empty": "ring_empty.s16p", "antennas": "ring_antennas.csv"}
    data, settings = open_measurements("ring.s16p", **beside, preset="ring", beta=0.5)
    assert data.scene.flat and settings == Settings.from_preset("ring", beta=0.5)


@pytest.mark.parametrize("command", ["run --out o", "simulate --out o.h5"])
def test_a_table_of_thousands_of_antennas_is_refused_by_name(command, capsys):
    tiny_run.write_phantom("block.npz")
    write_antennas("many.csv", ring(2500, 90))
    assert main([*command.split(), "block.npz", "--antennas", "many.csv"]) == 2
    assert "many.csv: it lists 2,500 antennas, but at most 512" in capsys.readouterr().err


def test_the_liquid_from_a_probe(info):
    Path("probe.csv").write_text(probe_table(debye(8, [(36, 150)], 0.05)))
    alone, scan = info("probe.csv"), info("scan.s20p --liquid probe.csv")
    assert alone["background_relaxation"] == [36, 150] and alone["band_ghz"] == [0.2, 5]
    assert scan["background_permittivity"] == pytest.approx(20.006, abs=0.002)
    assert "From 0.5 to 2.5 GHz" in scan["notes"][2] and "preset" not in scan["notes"][-1]
    changed = info("scan.s20p --liquid probe.csv --set background_permittivity=21")
    assert changed["background_permittivity"] == 21
