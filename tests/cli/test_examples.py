import runpy
import sys
from pathlib import Path

import pytest

from napari_microwave import load_result
from napari_microwave.runs.studies import read_study

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name):
        monkeypatch.setattr(sys, "argv", [name])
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


def test_study_file():
    assert len(read_study(EXAMPLES / "study.toml")) == 16
