"""Exit status 2, and one line that names what is wrong."""

import re
from pathlib import Path

import numpy as np
import pytest
from references import tiny_run

from napari_microwave.cli import main


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad")
    permittivity, conductivity = tiny_run.volumes()
    whole = tiny_run.write_phantom(folder / "block.npz").read_bytes()
    tiny_run.write_settings(folder / "tiny.toml")
    (folder / "cut.npz").write_bytes(whole[: len(whole) // 2])
    arrays = {
        "nan": {"permittivity": permittivity * np.nan, "conductivity": conductivity},
        "negative": {"permittivity": permittivity, "conductivity": -conductivity},
        "flat": {"permittivity": permittivity[0, 0], "conductivity": conductivity[0, 0]},
        "unknown": {"mtype": np.where(conductivity > 0, 77.0, -1)},
        "empty": {"mtype": np.full((4, 4, 4), -1.0)},
    }
    for name, content in arrays.items():
        np.savez(folder / f"{name}.npz", spacing_mm=4, **content)
    header = "NDims = 3\nDimSize = 4 4 4\nElementSpacing = 1 1 1\nElementType = MET_UCHAR\n"
    (folder / "count.mha").write_bytes(f"{header}ElementDataFile = LOCAL\n".encode() + bytes(63))
    (folder / "typo.toml").write_text("omeag = 3")
    (folder / "broken.toml").write_text("omega = ")
    (folder / "study.toml").write_text('phantoms = ["block.npz"]\nseed = [1]')
    (folder / "lost.toml").write_text('phantoms = ["lost.npz"]')
    return folder


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run nowhere.npz", "nowhere.npz: .*no such file"),
        ("run sample:none", "sample:breast"),
        ("run cut.npz", "cut.npz: .*truncated"),
        ("run count.mha", "count.mha: .*64 bytes.*63"),
        ("run nan.npz", "nan.npz: .*NaN"),
        ("run negative.npz", "negative.npz: .*negative"),
        ("run unknown.npz", "unknown.npz: .*77"),
        ("run flat.npz", "flat.npz: .*1D"),
        ("run empty.npz", "empty.npz: .*(empty|background)"),
        ("run block.npz --set duration=1e6", "`duration`.*from 0 to 100"),
        ("run block.npz --set duration=3000", "`duration`.*from 0 to 100"),
        ("run block.npz --omega 1e-6", "`omega`.*outlast"),
        ("run block.npz --set duration=0.5", "`duration`.*cross the domain"),
        ("run block.npz --set nosie=0", "Did you mean `noise`"),
        ("run block.npz --set noise", "KEY=VALUE"),
        ("run block.npz --set noise.high=1", "noise.high"),
        ("run block.npz --set tissues.bone=[3,1]", "'bone' is no tissue"),
        ("run block.npz --set memory_gb=0.001", "GB"),
        ("run block.npz --noise 10", "`noise`"),
        ("run block.npz --omega nan", "`omega`"),
        ("run block.npz --preset best", "`preset`.*tissue"),
        ("run block.npz --settings typo.toml", "typo.toml: .*`omega`"),
        ("run block.npz --settings broken.toml", "broken.toml: .*not TOML"),
        ("run block.npz --settings nowhere.toml", "nowhere.toml: .*no such file"),
        ("run block.npz --weights-table nowhere.csv", "nowhere.csv"),
        ("run block.npz --out block.npz", "block.npz: it cannot be written"),
        ("simulate block.npz --out .", "is a folder"),
        ("reconstruct block.npz", "block.npz: .*no measurements.*use `run`"),
        ("reconstruct nowhere.h5", "nowhere.h5: .*no such file"),
        ("export block.npz", "block.npz"),
        ("study study.toml", "study.toml: .*Did you mean `seeds`"),
        ("study lost.toml", "lost.npz does not exist"),
    ],
)
def test_one_message(inputs, monkeypatch, capsys, line, message):
    monkeypatch.chdir(inputs)
    before = set(inputs.iterdir())
    name, *words = line.split()
    assert main([name, "--out", "out", *words]) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert re.search(message, error)
    assert set(inputs.iterdir()) == before


def test_a_wrong_option(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "block.npz", "--out", "out", "--noise", "10%"])
    (error,) = capsys.readouterr().err.splitlines()
    assert "--noise" in error


def test_a_diverging_solve_is_explained_and_leaves_no_picture(inputs, monkeypatch, capsys):
    monkeypatch.chdir(inputs)
    monkeypatch.setattr("napari_microwave.solvers.fefd.discretisation.COURANT", 1.5)
    assert main(["run", "block.npz", "--settings", "tiny.toml", "--out", "diverged"]) == 2
    assert "without bound" in capsys.readouterr().err
    assert not list(Path("diverged").iterdir())
