"""Real signals and real failing writes, each followed by the same command."""

import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from references import tiny_run

import napari_microwave as mw
from napari_microwave.cli import main

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


@pytest.fixture(scope="module")
def command(tmp_path_factory):
    """The words of a run that is long enough to be caught in the middle, up to its folder."""
    folder = tmp_path_factory.mktemp("input")
    settings = tiny_run.write_settings(
        folder / "s.toml", iterations=15, stagnation=0, noise=0, receiver_spacing_mm=50
    )
    phantom = tiny_run.write_phantom(folder / "block.npz")
    return ["run", str(phantom), "--settings", str(settings), "--out"]


@pytest.fixture(scope="module")
def undisturbed(command, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    assert main([*command, str(folder)]) == 0
    return folder


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_resumes(command, folder, undisturbed, capsys, resumed=True):
    assert main([*command, str(folder)]) == 0
    assert ("Resuming" in capsys.readouterr().out) == resumed
    assert summary(folder)["scores"] == summary(undisturbed)["scores"]
    assert {path.name for path in folder.iterdir()} == {path.name for path in undisturbed.iterdir()}


@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT", "SIGTERM"])
def test_signal(command, undisturbed, tmp_path, capsys, name):
    with subprocess.Popen(
        [tiny_run.PROGRAM, *command, tmp_path],
        stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True,
    ) as process:  # fmt: skip
        next(line for line in process.stdout if re.search("iteration [1-9]", line))
        process.send_signal(getattr(signal, name))
        error = process.communicate()[1]
    if name == "SIGKILL":
        assert process.returncode == -signal.SIGKILL
        assert not (tmp_path / "summary.json").exists()
    else:
        assert process.returncode == 130
        assert error.count("\n") == 1 and "resume" in error
        assert summary(tmp_path)["complete"] is False
        assert (tmp_path / "permittivity.nii.gz").exists()
    if name != "SIGTERM":  # it leaves the same files as SIGINT
        assert_resumes(command, tmp_path, undisturbed, capsys)


@pytest.mark.parametrize("victim", ["measurements.h5", "checkpoints"])
def test_failing_write(command, undisturbed, tmp_path, capsys, victim):
    if victim == "checkpoints":  # the data are there already
        settings = mw.Settings.from_toml(Path(command[3]).read_text("utf-8"))
        with mw.Run(tmp_path, mw.place(mw.load_phantom(command[1]), settings), settings) as run:
            run.measurements()
    limit = 8000
    limited = (
        "import resource, sys; from napari_microwave.cli import main; "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); sys.exit(main())"
    )
    process = subprocess.run(
        [sys.executable, "-B", "-c", limited, *command, tmp_path], capture_output=True, text=True
    )
    (error,) = process.stderr.splitlines()
    assert process.returncode == 2
    assert victim in error and "Free some space" in error
    assert_resumes(command, tmp_path, undisturbed, capsys, resumed=victim == "checkpoints")
