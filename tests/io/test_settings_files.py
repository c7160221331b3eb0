from pathlib import Path

import pytest

from napari_microwave import InputError, Settings
from napari_microwave.io.toml_files import load_settings
from napari_microwave.settings.model import PATHS, settings_toml


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "project").mkdir()
    return tmp_path / "project"


@pytest.mark.parametrize("key", PATHS)
def test_paths_count_from_the_file_and_else_from_the_working_folder(project, key):
    (project / "s.toml").write_text(f'{key} = "names.csv"')
    Path("names.csv").write_text("here")
    assert Path(getattr(load_settings("project/s.toml"), key)).read_text() == "here"
    (project / "names.csv").write_text("beside")
    assert Path(getattr(load_settings("project/s.toml"), key)).read_text() == "beside"


def test_settings_saved_elsewhere_still_name_the_same_file(project):
    Path("names.csv").write_text("meant")
    (project / "names.csv").write_text("other")
    (project / "s.toml").write_text(settings_toml(Settings(labels="names.csv")), "utf-8")
    assert Path(load_settings(project / "s.toml").labels).read_text() == "meant"


def test_a_wrong_setting_names_its_file_once(project):
    (project / "s.toml").write_text("noise = 10")
    with pytest.raises(InputError, match=r"^project/s\.toml: Setting `noise`: 10 cannot"):
        load_settings("project/s.toml")


def test_every_setting_that_takes_a_path_is_known_as_one():
    described = {key: field.description for key, field in Settings.model_fields.items()}
    assert {key for key, text in described.items() if "path of" in text} == set(PATHS)
