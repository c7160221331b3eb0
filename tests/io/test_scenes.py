"""The scene, as a measurement file and a result store it."""

from dataclasses import replace
from pathlib import Path

import h5py
import pytest
from references import tiny_run
from references.metalwork import shifted

from napari_microwave import InputError, Settings, load_measurements, save_measurements
from napari_microwave.cache import digest
from napari_microwave.io.toml_files import read_scanner


def stored(path, scene=None, version=1, dropped=(), **changed):
    data = tiny_run.measurements()
    save_measurements(path, replace(data, scene=scene or data.scene), overwrite=True)
    with h5py.File(path, "r+") as file:
        file.attrs.update({"format_version": version} | changed)
        for name in dropped:
            del file.attrs[name]
    return path


def scene_in(path, **settings):
    return load_measurements(path, settings=Settings(**settings)).scene


def test_liquid_walls_and_a_single_slice_are_kept(tmp_path):
    data = load_measurements(Path(__file__).parent / "fixtures" / "measurements-2.h5")
    scene = replace(
        data.scene, domain_mm=data.scene.domain_mm * [1, 1, 0] + 0,
        region_mm=data.scene.region_mm * [1, 1, 0] + 0, background_relaxation=(12.0, 40.0),
    )  # fmt: skip
    assert (scene.flat, scene.walls, scene.background_conductivity) == (True, "absorbing", 0.15)
    save_measurements(tmp_path / "s.h5", replace(data, scene=scene))
    assert digest(scene_in(tmp_path / "s.h5")) == digest(scene)


def test_the_scanner_is_kept_and_counts_in_the_digest(tmp_path):
    plain = tiny_run.medium().scene
    scene = replace(plain, scanner=read_scanner("sample:chamber"))
    found = scene_in(stored(tmp_path / "s.h5", scene, version=3))
    assert found.scanner == scene.scanner
    moved = replace(scene, scanner=shifted(scene.scanner, [0, 0, 0.01]))
    assert digest(found) == digest(scene) not in (digest(plain), digest(moved))


def test_a_note_named_scanner_is_passed_over_before_version_3(tmp_path):
    assert scene_in(stored(tmp_path / "s.h5", version=2, scanner="in room 4")).scanner is None
    with pytest.raises(InputError, match="`scanner` cannot be used: it is not TOML"):
        scene_in(stored(tmp_path / "s.h5", version=3, scanner="in room 4"))
    with pytest.raises(InputError, match="Did you mean `scanner`"):
        scene_in(stored(tmp_path / "s.h5", version=3, scaner=""))


def test_a_scanner_from_elsewhere_is_checked(tmp_path):
    text = Settings(scanner=read_scanner("sample:bath")).scanner.replace(
        "gap_mm = 3.0", "gap_mm = 90", 1
    )
    assert scene_in(stored(tmp_path / "s.h5", version=3, scanner=text)).scanner is not None
    with pytest.raises(InputError, match="port 1: its gap"):
        scene_in(stored(tmp_path / "s.h5", version=3, dropped=["format"], scanner=text))


def test_unstated_walls_are_open_only_in_foreign_files_since_version_2(tmp_path):
    assert scene_in(stored(tmp_path / "s.h5", dropped=["walls"])).walls == "reflecting"
    foreign = stored(tmp_path / "s.h5", dropped=["walls", "format"], format_version=2)
    assert scene_in(foreign).walls == "absorbing"
    assert scene_in(foreign, walls="reflecting").walls == "reflecting"
    first = stored(tmp_path / "s.h5", dropped=["walls", "format"], format_version=1)
    assert scene_in(first).walls == "reflecting"
    assert scene_in(first, walls="absorbing").walls == "absorbing"


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"format_version": 4}, "newer format.*Upgrade"),
        ({"format_version": 0}, "whole number"),
        ({"walls": "open"}, "`walls`.*'reflecting' or 'absorbing'"),
        ({"background_conductivity": 150}, "in S/m"),
        ({"background_relaxation": [12, 4e-11]}, "τ in ps"),
    ],
)
def test_refusals(tmp_path, changed, message):
    with pytest.raises(InputError, match=message):
        scene_in(stored(tmp_path / "s.h5", **changed))
