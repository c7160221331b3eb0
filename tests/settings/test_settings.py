import pytest

from napari_microwave import InputError, Settings
from napari_microwave.settings.presets import PRESETS


@pytest.mark.parametrize("preset", PRESETS)
def test_toml_round_trip(preset):
    settings = Settings.from_preset(
        preset, labels='a "quoted" \\ table.csv', tissues={"skin": (30, 1)}, crop=(0, 9, 0, 9, 0, 9)
    )
    assert Settings.from_toml(settings.to_toml()) == settings
    assert set(settings.differences()) == {"labels", "tissues", "crop"}


def test_a_file_states_only_what_departs_from_its_preset():
    settings = Settings.from_toml('\ufeffpreset = "paper"\nnoise = 0.03')
    assert settings == Settings.from_preset("paper", noise=0.03)
    assert settings.optimiser == "cg"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omgea": 30}, "`omgea`.*Did you mean `omega`"),
        ({"cls": 1}, "`cls`: there is no such setting"),
        ({"band_ghz": (2, 1)}, "`band_ghz`: give the lower end first"),
        ({"noise": 10}, "`noise`: 10 cannot be used.*at most 1"),
        ({"omega": float("nan")}, "`omega`"),
        ({"views": "+z/z"}, r"`views`.*choose among \+x/y"),
        ({"tissues": {"bone": (9, 1)}}, "`tissues`.*no tissue"),
        ({"tissues": {"skin": (9, -1)}}, "`tissues`.*at least 0"),
        ({"omega": "ten"}, "`omega`: 'ten' cannot be used. Give a number.$"),
        ({"crop": [1, 2]}, "`crop`: '1 2' cannot be used. It needs more values.$"),
    ],
)
def test_wrong_settings_name_key_and_remedy(changes, message):
    with pytest.raises(InputError, match=message):
        Settings().changed(**changes)


@pytest.mark.parametrize(
    ("text", "message"), [("noise 3", "line 1"), ("format_version = 99", "newer")]
)
def test_unreadable_files_are_explained(text, message):
    with pytest.raises(InputError, match=message):
        Settings.from_toml(text)


def test_another_preset_brings_its_values_and_keeps_the_departures():
    before = Settings.from_preset("paper", noise=0.03)
    after = before.changed(preset="ring", beta=0.5)
    assert after == Settings.from_preset("ring", noise=0.03, beta=0.5)
    assert (after.sources, after.optimiser) == ("ring", "gauss-newton")
    assert before.changed(preset="paper") == before
