"""Follows the tutorials as a reader would, and keeps the generated reference current."""

import re
import runpy
import shlex
from os import environ
from pathlib import Path

import matplotlib
import pytest
from PIL import Image

import napari_microwave as mw
from napari_microwave.cli import main

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
REFERENCE = runpy.run_path(str(ROOT / "scripts" / "make_reference.py"))
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Runs a page's blocks in order, and returns the names that its Python has made.

    A block of TOML is saved under the name before it. One of text quotes what the last block
    printed, or the file whose name stands before it. `more` is added to each command.
    """
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")

    def run(page, more=""):
        names, printed = {}, ""
        for file, language, text in BLOCK.findall((DOCS / page).read_text("utf-8")):
            if language == "text":
                source = Path(file).read_text("utf-8") if file else printed
                assert " ".join(text.split()) in " ".join(source.split())
            elif language == "toml":
                Path(file).write_text(text, "utf-8")
            elif language == "python":
                exec(text, names)
            else:
                program, *arguments = shlex.split(text.replace("\\\n", ""))
                assert (language, program) == ("sh", "napari-microwave")
                if arguments:  # the bare command opens the window, which tests/gui covers
                    assert main([*arguments, *more.split()]) == 0
            printed = "".join(capsys.readouterr())
        return names

    return run


def keep_picture(made, name):
    """With NAPARI_MICROWAVE_PICTURES set, the tutorial's picture replaces the manual's."""
    with Image.open(made) as picture:
        if environ.get("NAPARI_MICROWAVE_PICTURES"):
            picture.thumbnail((1200, 1200))
            picture.save(DOCS / "images" / name, optimize=True)


def test_the_papers_experiment(follow):
    """On a coarse mesh and for three iterations, to keep the suite short."""
    follow("tutorial.md", "--set sampling_mm=10 --omega 15 --set iterations=3 --set refinements=0")
    result = mw.load_result("paper/result.h5")
    assert result.settings.views == ("+z/y",)
    assert result.final.permittivity().max() > 1.5 * result.settings.background_permittivity
    assert Path("paper/overview.png").is_file()


def test_from_an_analysers_files_to_an_image(follow):
    names = follow("tutorial-scan.md")
    assert names["result"].explained
    truth = mw.place(mw.load_phantom("sample:breast"), names["result"].settings)
    assert mw.score(names["result"].final, truth)["blurred_error"] < 0.3
    keep_picture("figure.png", "tutorial-scan.png")


def test_from_a_boards_outline_to_an_image(follow):
    """On a coarse mesh and at low frequencies, to keep the suite short."""
    quick = "sampling_mm=16 band_ghz=0.5,0.6 iterations=1 refinements=0 bounds=relative"
    quick += " liquid_tolerance=0 antenna_tolerance_mm=0"
    model = follow("printed.md", " ".join(f"--set {each}" for each in quick.split()))["model"]
    assert model.nports == 16 and model.is_reciprocal(1e-4) and model.is_passive()
    result = mw.load_result("image/result.h5")
    assert result.final.misfit < result.iterates[0].misfit / 2


def test_your_own_regulariser(follow):
    names = follow("tutorial-regulariser.md")
    errors, term = names["errors"], names["TotalVariation"](names["simulation"])
    term.gradient = lambda m, right=term.gradient: right(m) / 3
    assert not mw.check_derivatives(term, names["somewhere"]).passed
    assert errors["total variation"] < 0.9 * errors["no regulariser"]
    keep_picture("regulariser.png", "tutorial-regulariser.png")


@pytest.mark.parametrize("file", REFERENCE["PAGES"])
def test_the_reference_is_current(file):
    """scripts/make_reference.py renews it."""
    assert (DOCS / file).read_text("utf-8") == REFERENCE["NOTICE"] + REFERENCE["PAGES"][file]()
