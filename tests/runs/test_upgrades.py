"""An upgrade loses nothing. The first release itself wrote the files in release-1/."""

import json
import shutil
import tomllib
from dataclasses import field, fields, make_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from references import tiny_ring, tiny_run

import napari_microwave as mw
from napari_microwave.cache import digest
from napari_microwave.cli import main
from napari_microwave.io.toml_files import load_settings
from napari_microwave.settings.presets import ADDED_PRESETS, PRESETS, lacking_in
from napari_microwave.survey.scan import Antennas, Scan

FIXTURES = Path(__file__).parents[1] / "io" / "fixtures"
SURFACE = json.loads((FIXTURES / "release-1" / "surface.json").read_bytes())


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FIXTURES / "release-1", tmp_path / "old")


def restarted(folder, phantom, settings=None):
    """Finishes the run, by default with the settings that it began with."""
    settings = settings or load_settings(folder / "unfinished" / "settings.toml").changed(threads=1)
    with mw.Run(folder, mw.place(mw.load_phantom(phantom), settings), settings) as run:
        list(run.iterates())
    assert run.summary["complete"] and not (run.resumed or (folder / "unfinished").exists())
    assert "starts again" in " ".join(run.summary["warnings"])
    return run


def test_an_unfinished_run_starts_again_and_ends_where_it_would_have(old):
    run = restarted(old / "run", old / "block.npz")
    (finished,) = old.glob("study/runs/*/result.h5")
    expected = [iterate.misfit for iterate in mw.load_result(finished).iterates]
    assert [iterate.misfit for iterate in run.result.iterates] == pytest.approx(expected, rel=1e-3)


def test_the_command_that_began_a_run_finishes_it_although_the_preset_has_changed(old):
    study = tomllib.loads((old / "study.toml").read_text("utf-8"))
    typed = study["settings"] | {"omega": study["omega"], "noise": study["noise"]}
    today = mw.Settings.from_preset("tissue", **typed)
    medium = mw.place(mw.load_phantom(old / "block.npz"), today)
    with pytest.raises(mw.InputError, match="`beta` = 0.09"):
        mw.Run(old / "run", medium, today.changed(beta=0.5))
    assert restarted(old / "run", old / "block.npz", today).result.settings == today


@pytest.mark.parametrize("version", range(2, 8))
def test_the_record_of_each_version_is_read(tmp_path, version):
    settings = load_settings(FIXTURES / f"settings-{min(version, 6)}.toml").changed(scanner=None)
    (tmp_path / "unfinished").mkdir()
    shutil.copyfile(FIXTURES / f"run-{version}.json", tmp_path / "unfinished" / "run.json")
    with pytest.raises(mw.InputError, match=f"`seed` = {settings.seed}"):
        mw.Run(tmp_path, tiny_ring.measurements(), settings.changed(seed=99))


def test_the_stored_checkpoint_is_taken_up(tmp_path):
    with mw.Run(tmp_path, tiny_ring.measurements(), tiny_ring.SETTINGS) as run:
        assert next(run.iterates()).spectra
    shutil.copyfile(FIXTURES / "run-7-checkpoint.npz", tmp_path / "unfinished/checkpoints/0.npz")
    with mw.Run(tmp_path, tiny_ring.measurements(), tiny_ring.SETTINGS) as run:
        assert next(run.iterates()).misfit == 1.5


def test_a_run_of_this_release_is_not_taken_for_one_with_the_former_preset(tmp_path):
    medium, today = tiny_run.medium(), tiny_run.SETTINGS.changed(logarithmic=True)
    with mw.Run(tmp_path, medium, today.changed(logarithmic=False)) as run:
        run.measurements()
    with pytest.raises(mw.InputError, match="`logarithmic` = False"):
        mw.Run(tmp_path, medium, today)


def test_an_unfinished_run_is_still_told_from_another(old):
    settings = load_settings(old / "run/unfinished/settings.toml")
    medium = mw.place(mw.load_phantom(old / "block.npz"), settings)
    with pytest.raises(mw.InputError, match="`dispersion` = 'none'"):
        mw.Run(old / "run", medium, settings.changed(dispersion="tissue"))
    record = old / "run/unfinished/run.json"
    record.write_text(json.dumps(json.loads(record.read_bytes()) | {"format_version": 99}))
    with pytest.raises(mw.InputError, match="newer release"):
        mw.Run(old / "run", medium, settings)


def test_a_finished_study_is_not_run_again(old, capsys):
    assert main(["study", str(old / "study.toml"), "--out", str(old / "study")]) == 0
    assert "1 cases, of which 1 are finished" in capsys.readouterr().out
    assert "True" in (old / "study" / "study.csv").read_text("utf-8")


def test_a_finished_study_is_run_again_on_another_phantom(old, capsys):
    with np.load(old / "block.npz") as block:
        volumes = {**block, "conductivity": 2 * block["conductivity"]}
    np.savez(old / "block.npz", **volumes)
    assert main(["study", str(old / "study.toml"), "--out", str(old / "study")]) == 0
    assert "of which 0 are finished" in capsys.readouterr().out


def test_the_larger_files_of_the_first_release(real_data, tmp_path):
    stored = real_data.parent / "released-8c12dd0"
    assert mw.load_measurements(stored / "measurements.h5").scene.walls == "reflecting"
    assert mw.write_outputs(tmp_path / "again", mw.load_result(stored / "finished/result.h5"))
    (working := tmp_path / "run" / "unfinished").mkdir(parents=True)
    for path in (stored / "interrupted" / "unfinished").iterdir():
        shutil.copyfile(path, working / path.name)
    run = restarted(working.parent, stored / "ball.npz")
    expected = json.loads((stored / "finished" / "summary.json").read_bytes())["scores"]
    assert run.summary["scores"]["blurred_error"] == pytest.approx(
        expected["blurred_error"], abs=1e-3
    )


def test_the_files_of_the_second_release(real_data, tmp_path, monkeypatch, capsys):
    stored = shutil.copytree(
        real_data.parent / "released-c299d95", tmp_path / "old", copy_function=shutil.copyfile
    )
    assert mw.load_measurements(stored / "measurements.h5").scan.flat
    finished = mw.load_result(stored / "finished" / "result.h5")
    assert mw.write_outputs(tmp_path / "again", finished)["complete"]
    monkeypatch.chdir(stored)
    line = "reconstruct scan.s16p --preset ring --set sampling_mm=4 --out interrupted"
    assert main(line.split()) == 0
    said = "".join(capsys.readouterr())
    assert "the run starts again" in said and "Resuming" not in said
    # Another engine made that image, so this one must predict channels that it was not given.
    again = mw.load_result("interrupted/result.h5")
    assert again.explained and again.final.verdict.evidence["unpredicted"] < 0.15


def test_an_earlier_releases_scan_starts_again_and_says_so(tmp_path):
    data, settings = tiny_ring.measurements(), tiny_ring.SETTINGS.changed(iterations=1)
    working = tmp_path / "unfinished"
    with mw.Run(tmp_path, data, settings) as run:
        next(run.iterates())
    with mw.Run(tmp_path, data, settings) as run:
        assert run.resumed and not run.result.notes
    record = json.loads((working / "run.json").read_bytes()) | {"format_version": 5}
    (working / "run.json").write_text(json.dumps(record))
    with pytest.raises(mw.InputError, match="`iterations` = 1"):
        mw.Run(tmp_path, data, settings.changed(iterations=7))
    with mw.Run(tmp_path, data, settings) as run:
        assert not (run.resumed or (working / "checkpoints").exists())
        list(run.iterates())
    assert run.summary["complete"] and "starts again" in " ".join(run.summary["warnings"])


def test_the_scan_that_the_third_release_left_unfinished_starts_again(
    real_data, tmp_path, monkeypatch, capsys
):
    stored = real_data.parent / "released-8919a01"
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "old", copy_function=shutil.copyfile))
    line = "reconstruct scan.s12p --empty empty.s12p --scanner scanner.toml --set sampling_mm=6"
    assert main([*line.split(), "--out", "interrupted"]) == 0
    assert "the run starts again" in "".join(capsys.readouterr())
    assert Path("interrupted/earlier-result.h5").read_bytes() == (
        (stored / "interrupted" / "result.h5").read_bytes()
    )
    # The truth is a ball of ε = 25.
    result = mw.load_result("interrupted/result.h5")
    assert not result.explained or result.final.permittivity().max() < 45


@pytest.mark.parametrize("key", ["permittivity_min", "sampling_mm"])
def test_a_default_that_follows_from_the_data_does_not_bar_an_earlier_run(tmp_path, key):
    if key == "sampling_mm":
        data, settings = tiny_ring.measurements(), tiny_ring.SETTINGS
    else:
        data, settings = mw.simulate(tiny_run.medium(), tiny_run.SETTINGS), tiny_run.SETTINGS
    with mw.Run(tmp_path, data, settings) as run:
        next(run.iterates())
    record = json.loads((path := tmp_path / "unfinished" / "run.json").read_bytes())
    record["settings"][key] *= 0.9
    path.write_text(json.dumps(record))
    with pytest.raises(mw.InputError, match=key):
        mw.Run(tmp_path, data, settings)
    path.write_text(json.dumps(record | {"format_version": 5}))
    with mw.Run(tmp_path, data, settings) as run:
        assert "starts again" in run.result.notes[0]


def test_every_new_setting_and_preset_states_what_files_without_it_meant():
    """If this fails, add the key to `ADDED_SETTINGS`, under a version that is not yet released."""
    first = SURFACE["presets"]["tissue"].keys()
    assert mw.Settings.model_fields.keys() - first == lacking_in(1).keys()
    assert PRESETS.keys() - SURFACE["presets"].keys() == ADDED_PRESETS.keys()


def test_old_settings_keep_their_meaning_when_a_preset_changes(old, monkeypatch):
    monkeypatch.setitem(PRESETS, "tissue", PRESETS["tissue"] | {"dispersion": "tissue"})
    assert load_settings(old / "run/unfinished/settings.toml").dispersion == "none"
    assert mw.Settings.from_toml('format_version = 2\npreset = "tissue"').dispersion == "tissue"
    for preset in PRESETS:
        assert mw.Settings.from_toml(f'preset = "{preset}"') == mw.Settings.from_preset(preset)
    assert mw.Settings.from_toml("format_version = 1", "scanner").sources == "bowl"


def test_a_new_field_changes_the_digest_only_away_from_its_default():
    medium = tiny_run.medium()
    values = {entry.name: getattr(medium, entry.name) for entry in fields(medium)}
    added = [("colour", tuple, field(default=())), ("wet", bool, field(default=False))]
    later = make_dataclass("Medium", added, bases=(type(medium),), frozen=True, eq=False)
    assert digest(later(**values)) == digest(medium)
    others = later(**values, wet=True), later(**values, colour=(1,)), medium
    assert len(set(map(digest, others))) == 3


def test_a_scans_digest_covers_phases_and_switches_but_not_notes():
    antennas = Antennas(np.arange(2), np.eye(2, 3), None)
    scan = Scan(antennas, np.ones(1), np.array([[0, 1]]), np.array([[1 + 2j]]))
    others = scan, replace(scan, values=scan.values.conj()), replace(scan, flat=True)
    assert len(set(map(digest, others))) == 3
    same = replace(scan, values=scan.values.astype(np.complex64), notes=("Reworded.",))
    assert digest(same) == digest(scan)
