import json
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import tiny_ring
from references.made_images import SPOT_MM, image

from napari_microwave import (
    Result,
    load_result,
    reconstruct,
    save_measurements,
    simulate,
    write_outputs,
)
from napari_microwave.cli import main
from napari_microwave.io.results import save_result

FIXTURES = Path(__file__).parents[1] / "io" / "fixtures"


@pytest.fixture(autouse=True)
def results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_result("june/result.h5", image(12))
    save_result("january.h5", image())


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_bytes())


def test_the_change_is_written_in_the_scans_frame(capsys):
    assert main(["difference", "june", "january.h5", "--out", "o"]) == 0
    assert "at (118, -14, 6) mm" in capsys.readouterr().out
    assert summary("o")["explained"] and summary("o")["largest_change_mm"] == [*SPOT_MM]
    for name, height in (("permittivity", 12), ("conductivity", 0.6)):
        volume = nibabel.load(f"o/{name}_change.nii.gz")
        values = volume.get_fdata()
        peak = np.unravel_index(values.argmax(), values.shape)
        assert_allclose([*volume.affine[:3] @ [*peak, 1], values[peak]], [*SPOT_MM, height], 1e-4)

    save_result("known.h5", image(conductivity="known"))
    line = ["difference", "june", "known.h5", "--out", "o"]
    assert (main(line), main([*line, "--overwrite"])) == (2, 0)
    assert "Do not trust" in capsys.readouterr().out and not summary("o")["comparable"]
    assert not Path("o/conductivity_change.nii.gz").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("june january.h5 --out june --overwrite", "holds a reconstruction"),
        ("june absent --out o", "no such file"),
        ("june . --out o", "neither a result nor a scan"),
        ("june january.h5 --set iterations=3 --out o", "would do nothing"),
    ],
)
def test_bad_input_writes_nothing(line, words, capsys):
    before = set(Path().rglob("*"))
    assert main(["difference", *line.split()]) == 2
    assert words in capsys.readouterr().err and set(Path().rglob("*")) == before


def test_results_of_version_1_keep_the_keys_of_the_first_summary():
    (later,) = FIXTURES.glob("release-1/study/runs/*")
    assert main(["difference", str(later), str(FIXTURES / "result-1.h5"), "--out", "o"]) == 0
    now, stored = summary("o"), json.loads((FIXTURES / "difference-1.json").read_bytes())
    for key in stored.keys() - {"later", "earlier", "warnings", "format_version"}:
        assert now[key] == pytest.approx(stored[key]), key
    assert sum("earlier release" in warning for warning in now["warnings"]) == 2


def test_a_scan_is_imaged_once_and_shows_a_new_spot(capsys):
    medium, settings = tiny_ring.medium(), tiny_ring.SETTINGS.changed(seed=1)
    permittivity = medium.permittivity.copy()
    permittivity[11:14, 6:9] += 15
    later = simulate(replace(medium, permittivity=permittivity), settings)
    save_measurements("scan.h5", later, settings=settings)
    earlier = Result.collect(reconstruct(tiny_ring.measurements(), settings), settings)
    save_result("ring.h5", earlier)
    line = ["difference", "scan.h5", "ring.h5", "--out", "o"]
    assert main(line) == 0
    assert summary("o")["comparable"] and summary("o")["largest_change"] > 0
    assert_allclose(summary("o")["largest_change_mm"], (36, 21, 0), atol=3)

    for file in Path("o").glob("*.*"):
        file.unlink()
    assert main([*line, "--set", "iterations=1"]) == 2  # the image there is not the one asked for
    assert main(line) == 0
    assert "Its image is in" in capsys.readouterr().out
    assert main(["difference", "scan.h5", "o/later", "--out", "o", "--overwrite"]) == 2
    assert "would replace it" in capsys.readouterr().err


def test_a_scan_takes_the_settings_of_the_result_beside_it():
    settings = tiny_ring.SETTINGS.changed(iterations=1, smoothness=2)
    data = tiny_ring.measurements()
    save_result("ring.h5", Result.collect(reconstruct(data, settings), settings))
    save_measurements("scan.s10p", data)
    assert main(["difference", "scan.s10p", "ring.h5", "--set", "threads=1", "--out", "o"]) == 0
    later = load_result("o/later/result.h5")
    assert later.final.scene.flat and later.settings == settings
    assert summary("o")["comparable"]


def test_of_two_scans_the_difference_is_fitted_unless_they_cannot_be_paired(capsys):
    medium, settings = tiny_ring.medium(), tiny_ring.SETTINGS
    medium.permittivity[11:14, 6:9] += 5
    later = simulate(medium, settings.changed(seed=1))
    save_measurements("later.h5", later, settings=settings)
    save_measurements("earlier.h5", tiny_ring.measurements(), settings=settings)
    line = ["difference", "later.h5", "earlier.h5", "--out", "o", "--overwrite"]
    assert main(line) == 0
    now, stored = summary("o"), json.loads((FIXTURES / "difference-2.json").read_bytes())
    assert now.keys() >= stored.keys() and now["changes"][0].keys() >= stored["changes"][0].keys()
    assert now["alarm"] and Path("o/significance.nii.gz").exists() and not Path("o/later").exists()
    assert_allclose(now["largest_change_mm"], (36, 21, 0), atol=3)

    other = replace(later.scan, frequencies_ghz=1.001 * later.scan.frequencies_ghz)
    save_measurements("later.h5", replace(later, scan=other), settings=settings, overwrite=True)
    assert main(line) == 0
    assert "same frequencies. So both are imaged" in capsys.readouterr().out
    assert summary("o")["alarm"] is None and not Path("o/significance.nii.gz").exists()

    # The image of that scan must not pass for the next one's.
    save_measurements("later.h5", later, settings=settings, overwrite=True)
    Path("o/later/mine.txt").write_text("a note")
    for file in Path("o").glob("*.*"):
        file.unlink()
    assert main(line[:-1]) == 2 and Path("o/later/result.h5").exists()
    assert main(line) == 0
    assert [file.name for file in Path("o/later").iterdir()] == ["mine.txt"]
    assert main(["difference", "o/earlier", "o/earlier", "--out", "o", "--overwrite"]) == 0
    assert Path("o/earlier/result.h5").exists()
    assert main(["difference", "june", "january.h5", "--out", "o", "--overwrite"]) == 0
    assert not Path("o/earlier").exists()


def test_a_run_leaves_nothing_of_another_kind_of_image():
    assert main(["difference", "june", "january.h5", "--out", "o"]) == 0
    Path("o/intensity.nii.gz").write_bytes(Path("o/permittivity_change.nii.gz").read_bytes())
    write_outputs("o", image(), overwrite=True)
    assert {file.name for file in Path("o").glob("*.nii.gz")} == {
        "permittivity.nii.gz",
        "conductivity.nii.gz",
    }
