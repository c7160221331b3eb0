import re

import numpy as np
import pytest
from references import tiny_run

import napari_microwave as mw
from napari_microwave.runs.effects import Effects

SETTINGS = tiny_run.SETTINGS.changed(refinements=0, views="+z/y", iterations=1)


def idle(result):
    return {re.search("`(.*?)`", text)[1] for text in result.warnings if "has no effect" in text}


def begun(folder, settings, load):
    effects = Effects(settings)
    return mw.Run(folder, effects.placed(load)[1], settings, effects=effects)


def test_idle_settings_are_found_and_a_resumed_run_finds_the_same(tmp_path):
    path = tiny_run.write_phantom(tmp_path / "block.npz")
    unused = {
        "tissues": {"skin": (30, 1)},  # is read, but the phantom has no tissues
        "tumour_centre_mm": (9, 9, 9),  # of no tumour
        "beta": 0.5,  # nothing is refined
        "antenna_count": 12,
    }
    settings = SETTINGS.changed(seed=3, crop=(1, 12, 0, 11, 0, 10), **unused)

    def load(settings):
        return mw.load_phantom(path, crop=settings.crop)

    with begun(tmp_path / "whole", settings, load) as run:
        list(run.iterates())
    assert idle(run.result) == unused.keys()
    with begun(tmp_path / "cut", settings, load) as cut, pytest.raises(mw.Cancelled):
        list(cut.iterates(cancelled=lambda: bool(cut.result.iterates)))
    with begun(tmp_path / "cut", settings, load) as cut:
        list(cut.iterates())
    assert cut.resumed and cut.summary["warnings"] == run.summary["warnings"]


def test_a_choice_counts_even_where_the_default_comes_to_the_same():
    effects = Effects(mw.Settings(breast="left", variable="a"))
    effects.input(lambda settings: np.array([settings.breast == "right", settings.variable == "b"]))
    (warning,) = effects.input_warnings()
    assert "`variable`" in warning
    assert not effects.input_warnings(["The file has one array, so `variable` is ignored."])


def test_a_value_that_the_data_overrule_is_named_even_if_it_is_the_default():
    stated = mw.Settings(background_permittivity=10, noise=0.3)
    named = {"background_permittivity": "", "noise": "--noise"}
    effects = Effects(mw.Settings(noise=0.3), named, stated)
    (warning,) = effects.added_to(mw.Result(stated)).warnings
    assert "`background_permittivity`" in warning and "say 10" in warning
