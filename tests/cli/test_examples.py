import runpy
import shutil
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from napari_microwave import findings, load_result, reconstruct
from napari_microwave.runs.batches import read_study

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def test_reconstruct_sample(run_example):
    names = run_example("reconstruct_sample.py")
    assert names["summary"]["scores"]["blurred_error"] < 0.65
    assert load_result("out/example/result.h5").final.stopped


def test_own_phantom(run_example):
    names = run_example("own_phantom.py")
    assert names["scores"]["centroid_mm"] < 10
    assert Path("out/ball.pdf").is_file()


def test_scan_to_image(run_example, monkeypatch):
    """Its first step alone, to keep the suite short."""
    monkeypatch.setattr(
        "napari_microwave.reconstruct", lambda *given: islice(reconstruct(*given), 2)
    )
    names = run_example("scan_to_image.py")
    assert findings(names["measurements"], names["settings"]) == ()
    first, second = names["result"].iterates
    assert second.misfit < first.misfit / 2


def test_invert_with_scipy(run_example):
    assert run_example("invert_with_scipy.py")["error"] < 0.2
    assert len((EXAMPLES / "invert_with_scipy.py").read_text("utf-8").splitlines()) <= 40


def test_own_regulariser(run_example):
    names = run_example("own_regulariser.py")
    assert names["check"].passed
    assert names["errors"]["total variation"] < 0.9 * names["errors"]["no regulariser"]


def test_compare_arrays(run_example):
    visible = run_example("compare_arrays.py")["visible"]
    assert 10 < visible[6] < visible[12] / 1.5
    assert Path("out/singular_values.png").is_file()


def test_notebook(run_example, tmp_path):
    names = run_example("notebook.py")
    assert not list(tmp_path.iterdir())
    result, errors = names["result"], names["errors"]
    assert result.explained and errors["reconstructed"] < 0.1 < 0.3 < errors["gel alone"]
    assert names["residual"] < 1
    assert isinstance(names["figure"], Figure) and names["figure"].axes[0].images
    for shown in (result, result.final, names["medium"], names["measurements"], names["phantom"]):
        assert len(repr(shown)) < 400


def test_fresnel_rods(run_example, real_data):
    """Measured data. The Institut Fresnel gives ε = 3 ± 0.3 for the plastic, and 1.45 ± 0.15."""
    names = run_example("fresnel_rods.py", str(real_data / "fresnel" / "FoamDielExtTM.exp"))
    image, affine = names["permittivity"][..., 0], names["result"].final.scene.voxels.affine
    x, y = np.indices(image.shape) * affine[0, 0] + affine[:2, 3, None, None]
    assert image[np.hypot(x + 53.5, y - 1.3) < 10.5].mean() == pytest.approx(3, abs=0.3)
    assert image[np.hypot(x - 2.3, y - 1.7) < 35].mean() == pytest.approx(1.45, abs=0.15)
    assert names["result"].explained


def test_merit_tumour(run_example, real_data, tmp_path, monkeypatch):
    shutil.copytree(real_data / "merit", tmp_path / "B0_P3_p000")
    monkeypatch.setenv("NAPARI_MICROWAVE_CACHE", str(tmp_path))
    monkeypatch.setattr("pooch.HTTPDownloader.__call__", None)  # the cache must serve
    assert run_example("merit_tumour.py")["image"].peak_mm[:2] == pytest.approx((15, 0), abs=5)


def test_study_file():
    assert len(read_study(EXAMPLES / "study.toml")) == 16
