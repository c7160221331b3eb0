import json
import os
import pty
import re
import subprocess
import sys
import types
from contextlib import suppress
from pathlib import Path

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from references import tiny_run

from napari_microwave import Settings, score
from napari_microwave.cli import main, parser
from napari_microwave.cli.common import chosen_settings
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.model.phantoms.voxels import VoxelGrid


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tiny_run.write_phantom("block.npz")
    tiny_run.write_settings(Path("tiny.toml"))


def command(line):
    return main(line.split())


def test_run_equals_the_python_api(capsys):
    assert command("run block.npz --settings tiny.toml --out out") == 0
    final = tiny_run.result().final
    image = nibabel.load("out/permittivity.nii.gz")
    assert_array_equal(image.get_fdata(), final.permittivity())
    assert image.header.get_zooms() == tiny_run.SPACING_MM
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["scores"] == score(final, tiny_run.medium())
    assert summary["scores"]["blurred_error"] < 0.9
    assert Settings.from_toml(Path("out/settings.toml").read_text()) == tiny_run.SETTINGS
    printed = capsys.readouterr().out
    assert printed.index("Forecast") < printed.index("Simulating") < printed.index("blurred_error")
    assert "\x1b" not in printed

    assert command("run block.npz --settings tiny.toml --out out") == 2
    assert capsys.readouterr().out == ""
    assert command("export out --out sigma.nii --quantity conductivity") == 0
    assert_array_equal(nibabel.load("sigma.nii").get_fdata(), final.conductivity())
    assert command("export out/result.h5 --out sigma.nii") == 2


def test_simulate_then_reconstruct_with_the_stored_settings():
    assert command("simulate block.npz --settings tiny.toml --out data.h5") == 0
    assert command("simulate block.npz --settings tiny.toml --out data.h5") == 2
    assert command("reconstruct data.h5 --set threads=1 --out out") == 0
    found = nibabel.load("out/permittivity.nii.gz").get_fdata()
    assert_array_equal(found, tiny_run.result().final.permittivity())
    assert json.loads(Path("out/summary.json").read_text())["scores"] is None


def test_later_options_override_earlier_ones():
    Path("s.toml").write_text("noise = 0.2\nomega = 30\nseed = 1")
    Path("w.csv").write_text("tissue,permittivity,conductivity\nskin,31,2\nmuscle,50,3\n")
    line = "run p --out o --set seed=3 --seed 2 --omega 20 --settings s.toml --set preset=paper"
    line += " --weights-table w.csv --set tissues.skin=[30,1]"
    tissues = {"skin": (30, 1), "muscle": (50, 3)}
    expected = Settings.from_preset("paper", noise=0.2, omega=20, seed=3, tissues=tissues)
    assert chosen_settings(parser().parse_args(line.split())) == expected


def test_info_needs_no_known_labels(capsys):
    ramp = np.arange(60, dtype=np.int16).reshape(3, 4, 5)
    write_volume("ramp.mha", ramp, VoxelGrid.from_spacing(ramp.shape, (1, 2, 3)))
    assert command("info ramp.mha --json") == 0
    described = json.loads(capsys.readouterr().out)
    assert (described["shape"], described["spacing_mm"]) == ([3, 4, 5], [1, 2, 3])
    assert command("info block.npz --json") == 0
    assert json.loads(capsys.readouterr().out)["permittivity_range"] == [5, 12]


def test_settings_lists_them_all(capsys):
    assert command("settings") == 0
    listing = capsys.readouterr().out
    assert all(f"\n  {key}" in listing for key in Settings.model_fields)
    assert "sampling_mm (mm)" in listing
    assert command("settings --toml paper") == 0
    assert Settings.from_toml(capsys.readouterr().out) == Settings.from_preset("paper")


def test_help_loads_nothing_heavy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", tiny_run.PROGRAM, "--help"],
        capture_output=True, text=True, check=True, env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )  # fmt: skip
    assert "reconstruct" in shown.stdout and "argparse" in shown.stderr
    assert not any(name in shown.stderr for name in ("numpy", "pydantic", "rich"))


def test_help_groups_the_options(capsys):
    with pytest.raises(SystemExit, match="0"):
        command("reconstruct --help")
    own, scan, settings = re.split(r"\n(?:scan|settings):\n", capsys.readouterr().out)
    assert "\n  --out" in own and "\n  --empty" in scan and "\n  --set " in settings


def test_a_terminal_gets_a_bar():
    screen, terminal = pty.openpty()
    line = "simulate block.npz --settings tiny.toml --out data.h5"
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen([tiny_run.PROGRAM, *line.split()], stdout=terminal, env=environment):
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert "━" in shown.decode() and "100%" in shown.decode()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_bare_command(monkeypatch, capsys):
    calls = []
    window = types.SimpleNamespace(launch=lambda run: calls.append(run))
    monkeypatch.setitem(sys.modules, "napari_microwave.gui.launch", window)
    for name in ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"):
        monkeypatch.delenv(name, raising=False)
    assert command("") == 2
    assert "no display" in capsys.readouterr().err
    monkeypatch.setenv("DISPLAY", "set")
    assert (command(""), command("--run"), calls) == (0, 0, [False, True])
    monkeypatch.setattr("napari_microwave.cli.find_spec", lambda name: None)
    assert command("") == 2
    assert "napari-microwave[pyqt6]" in capsys.readouterr().err
