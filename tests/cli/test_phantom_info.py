import json

import numpy as np

from napari_microwave.cli import main

VOLUME = np.resize([0, 1], (4, 5, 6))


def info(capsys, path, *assignments):
    assert not main(["info", str(path), "--json", *(f"--set={text}" for text in assignments)])
    return json.loads(capsys.readouterr().out)


def test_a_file_without_a_voxel_size_is_described(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", eps=VOLUME + 5, sigma=VOLUME * 1.6)
    described = info(capsys, tmp_path / "a.npz")
    assert described["spacing_mm"] is None and "Set `voxel_mm`" in described["warnings"][0]
    assert described["shape"] == [4, 5, 6] and described["conductivity_range"] == [0, 1.6]
    described = info(capsys, tmp_path / "a.npz", "voxel_mm=2")
    assert described["spacing_mm"] == [2, 2, 2] and "warnings" not in described


def test_the_part_that_a_run_takes_is_named(tmp_path, capsys):
    np.savez(tmp_path / "a.npz", tissues=VOLUME * 10, spacing_mm=1)
    settings = ("crop=0,2,0,5,0,6", "voxel_mm=3", "override_voxel_mm=true")
    described = info(capsys, tmp_path / "a.npz", *settings)
    assert described["spacing_mm"] == [3, 3, 3] and described["imaged"].endswith(settings[0])
    assert described["warnings"][0].startswith("30 of 60 tumour voxels are outside")
