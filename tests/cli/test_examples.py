import runpy
import shutil
import sys
from pathlib import Path

import pytest

from napari_microwave import findings, load_result
from napari_microwave.runs.studies import read_study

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
    assert names["summary"]["scores"]["blurred_error"] < 1
    assert load_result("out/example/result.h5").final.stopped


def test_own_phantom(run_example):
    names = run_example("own_phantom.py")
    assert names["scores"]["centroid_mm"] < 10
    assert Path("out/ball.pdf").is_file()


def test_scan_to_image(run_example):
    names = run_example("scan_to_image.py")
    assert findings(names["measurements"], names["settings"]) == ()
    assert names["result"].final.permittivity().max() > 20


def test_merit_tumour(run_example, real_data, tmp_path, monkeypatch):
    shutil.copytree(real_data / "merit", tmp_path / "B0_P3_p000")
    monkeypatch.setenv("NAPARI_MICROWAVE_CACHE", str(tmp_path))
    monkeypatch.setattr("pooch.retrieve", None)  # the cache must serve
    assert run_example("merit_tumour.py")["image"].peak_mm[:2] == pytest.approx((15, 0), abs=5)


def test_study_file():
    assert len(read_study(EXAMPLES / "study.toml")) == 16
