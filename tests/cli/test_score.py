import json
from dataclasses import replace
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from references.made_images import grid, image

from napari_microwave import export, score, write_outputs
from napari_microwave.cli import main
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.io.results import load_truth, save_result
from napari_microwave.model.medium import Medium

# Larger and finer than the image's voxels, with x and y exchanged and one of them reversed.
OTHER_VOXELS = grid((65, 69, 45), ((0, 1, 0), (-1, 0, 0), (0, 0, 1)), (66, 16, -16))


@pytest.fixture(autouse=True)
def result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_result("run/result.h5", image())


def truth(spot=0.0, voxels=OTHER_VOXELS):
    final = image(spot, voxels).final
    return Medium(final.scene, final.permittivity(), final.conductivity())


def test_a_truth_on_other_voxels_scores_like_one_on_the_images():
    final = image().final
    assert score(final, truth())["error"] < 0.01
    wanted = score(final, truth(20, grid()))
    assert wanted["blurred_error"] > 0.1
    assert score(final, truth(20)) == pytest.approx(wanted, abs=0.01)


def test_a_truth_on_other_voxels_is_drawn_and_stored():
    export(image(), "figure.png", truth=truth())
    write_outputs("out", image(), truth())
    stored = load_truth("out/result.h5").permittivity
    assert_allclose(stored, image().final.permittivity(), atol=0.05)


def test_score_takes_a_volume_of_permittivity(capsys):
    write_volume("true.nii.gz", 2 * truth().permittivity - 5, OTHER_VOXELS)
    assert main(["score", "run", "--truth", "true.nii.gz", "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert scores["blurred_error"] == pytest.approx(0.5, abs=0.005)
    assert "conductivity_error" not in scores


@pytest.mark.parametrize(
    ("voxels", "words"),
    [(grid(first_mm=(900, 0, 0)), "outside the image"), (grid((31, 29, 1)), "one slice")],
)
def test_a_truth_that_does_not_fit_is_refused(voxels, words, capsys):
    values = image().final.permittivity()[..., : voxels.shape[2]]
    write_volume("true.nii.gz", values, voxels)
    assert main(["score", "run", "--truth", "true.nii.gz"]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.parametrize("line", ["export {} --out image.nii", "score {}"])
def test_an_interrupted_run_is_named(line, capsys):
    cut_short = replace(image(), iterates=(replace(image().final, stopped="", verdict=None),))
    save_result("cut/result.h5", cut_short, truth=truth())
    assert main(line.format("cut").split()) == 0
    assert "INCOMPLETE" in capsys.readouterr().out
    Path("killed/unfinished").mkdir(parents=True)
    assert main(line.format("killed").split()) == 2
    assert "unfinished" in capsys.readouterr().err
