import re
from dataclasses import replace
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references import tiny_run

from napari_microwave import (
    InputError,
    Settings,
    load_measurements,
    load_result,
    open_measurements,
    save_measurements,
)
from napari_microwave.cache import digest
from napari_microwave.cli import main
from napari_microwave.io.hdf5 import kind_of
from napari_microwave.solvers.fefd.sources import Receivers

VIEW = "views/0"


@pytest.fixture
def documented(tmp_path, monkeypatch):
    """The file that the example in the docs writes."""
    page = (Path(__file__).parents[3] / "docs" / "files.md").read_text("utf-8")
    code = re.search(r"```python\n(import h5py.*?)```", page, re.DOTALL)[1]
    assert len([line for line in code.splitlines() if line]) <= 20
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    return tmp_path / "scan.h5"


def test_round_trip_is_exact(tmp_path):
    data = replace(tiny_run.measurements(), known_conductivity=tiny_run.volumes()[1])
    settings = tiny_run.SETTINGS.changed(variable='a "b"\n[c]', scheduler="tcp://127.0.0.1:1")
    save_measurements(tmp_path / "m.h5", data, settings=settings)
    loaded = load_measurements(tmp_path / "m.h5")
    assert loaded.scene.voxels == data.scene.voxels
    assert loaded.scene.grid(8) == data.scene.grid(8)
    assert_array_equal(loaded.known_conductivity, data.known_conductivity)
    for view, original in zip(loaded.views, data.views, strict=True):
        assert view.source.name == original.source.name
        assert_array_equal(view.source.field, original.source.field)
        for name in ("positions_mm", "times_ns", "field", "empty_field", "components", "noise"):
            assert_array_equal(getattr(view, name), getattr(original, name))
    stored = open_measurements(tmp_path / "m.h5")[1]
    assert stored == settings.changed(threads=None, scheduler=None)
    assert kind_of(tmp_path / "m.h5") == "measurements"


def test_documented_example_reconstructs_as_an_empty_tank(documented):
    options = ["--set", "iterations=2", "--set", "algorithm=3", "--set", "threads=1"]
    assert main(["reconstruct", "scan.h5", "--out", "out", *options]) == 0
    result = load_result("out/result.h5")
    assert result.settings.preset == "tissue"
    image = nibabel.load("out/permittivity.nii.gz")
    # With no empty scan to calibrate by, the mesh's own error leaves a faint trace in the image.
    assert image.get_fdata().max() < 1.5 * 5
    assert image.get_fdata().mean() == pytest.approx(5, rel=0.05)
    assert_allclose(image.affine[:3, 3], -40 + 3 * 4)
    # The model agrees with the analytic wave, so origin, direction and units were all understood.
    traces = result.final.traces
    assert np.linalg.norm(traces.predicted - traces.smoothed) < 0.1 * np.linalg.norm(
        traces.smoothed
    )


def test_default_region_keeps_clear_of_receivers_inside_the_domain(documented):
    with h5py.File(documented, "r+") as file:
        file[VIEW]["positions_mm"][:, 2] = 21.3
    scene = load_measurements(documented).scene
    assert scene.region_mm[1, 2] + scene.voxels.affine[2, 3] == pytest.approx(21.3)
    data = load_measurements(documented, settings=Settings(walls="reflecting"))
    assert_allclose(np.diff(data.scene.region_mm, axis=0)[0], [48, 48, 21.3 - 12 + 24])
    receivers = Receivers(data.views[0].positions_mm, data.scene, data.scene.grid(4))
    assert len(receivers.nodes) >= len(data.views[0].positions_mm)


def test_settings_follow_a_foreign_file(documented):
    with h5py.File(documented, "r+") as file:
        file.attrs["background_permittivity"] = 2.5
    data, settings = open_measurements(documented)
    assert settings.views == ("+z/y",)
    assert settings.omega / (2 * np.pi * data.scene.time_unit_ns) == pytest.approx(2.0)
    assert settings.permittivity_max * 2.5 == settings.from_preset("tissue").permittivity_max * 5


def put(file, name, value):
    group, _, leaf = f"/{name}".rpartition("/")
    group = file[group or "/"]
    group.attrs.pop(leaf, None)
    group.pop(leaf, None)
    if value is not None:
        group[leaf] = value


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("format_version", 4, "Upgrade"),
        ("format", "napari-microwave result", "holds result"),
        ("domain_mm", None, "`domain_mm` is missing"),
        ("domain_mm", [[-0.04] * 3, [0.04] * 3], "lengths are in mm"),
        ("domain_mm", [[-4e4] * 3, [4e4] * 3], "limit"),
        ("domain_mm", [[40] * 3, [-40] * 3], "lower corner"),
        ("region_mm", [[-50] * 3, [0] * 3], "boundary"),
        ("background_permittivity", 4e-11, "relative to vacuum"),
        ("known_conductivity", np.zeros((3, 3, 3)), "no grid"),
        (f"{VIEW}/field", lambda field: field * np.nan, "NaN"),
        (f"{VIEW}/field", lambda field: field[:, 1:], "has the shape"),
        (f"{VIEW}/field", lambda field: field * 1j, "real numbers"),
        (f"{VIEW}/field", h5py.ExternalLink("other.h5", "field"), "link"),
        (f"{VIEW}/field", h5py.SoftLink("/elsewhere"), "link"),
        (f"{VIEW}/times_ns", lambda times: times[::-1], "does not rise"),
        (f"{VIEW}/times_ns", lambda times: times * 1e-9, "in seconds"),
        (f"{VIEW}/positions_mm", lambda positions: positions / 1000, "in metres"),
        (f"{VIEW}/source/frequency_ghz", 2e9, "source: `frequency_ghz`.* GHz, not MHz or Hz"),
        (f"{VIEW}/source/frequency_ghz", 2000, "source: `frequency_ghz`.* GHz, not MHz"),
        (f"{VIEW}/times_ns", lambda times: times / 10, "to cross the domain"),
        (f"{VIEW}/times_ns", lambda times: times * 1000, "times are in ns"),
        (f"{VIEW}/positions_mm", lambda positions: positions * 2, "outside"),
        (f"{VIEW}/components", "yy", "each axis once"),
        (f"{VIEW}/components", "xy", "`field` has 1"),
        (f"{VIEW}/noise", -1, "`noise`.*at least 0"),
        (f"{VIEW}/emptyfield", 0, "Did you mean `empty_field`"),
        (f"{VIEW}/source/kind", "dipole", "`kind`.*be 'plane_wave'"),
        (f"{VIEW}/source/direction", "up", r"\+x, -x"),
        (f"{VIEW}/source/polarisation", "z", r"no wave \+z/z.*axis across"),
        (f"{VIEW}/source/frequency_ghz", 0, "`frequency_ghz`: 0 cannot be used"),
        (f"{VIEW}/source/amplitude", 0, "zero throughout"),
        (VIEW, None, "`views` is empty"),
    ],
)
def test_bad_entries_are_named(documented, name, change, message):
    with h5py.File(documented, "r+") as file:
        put(file, name, change(file[name][()]) if callable(change) else change)
    with pytest.raises(InputError, match=f"scan.h5: .*{message}"):
        load_measurements(documented)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (10**11, 3), "chunks": (16, 3)}, "over the limit"),
        ({"shape": (1, 3), "external": [("private.bin", 0, 24)]}, "link"),
    ],
)
def test_headers_are_checked_before_any_data_are_read(documented, options, message):
    with h5py.File(documented, "r+") as file:
        del file[VIEW]["positions_mm"]
        file[VIEW].create_dataset("positions_mm", dtype=float, **options)
    with pytest.raises(InputError, match=message):
        load_measurements(documented)


def test_truncated_files(documented):
    whole = documented.read_bytes()
    for size in np.random.default_rng(0).integers(0, len(whole), 20):
        documented.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            load_measurements(documented)
        assert kind_of(documented) is None


def test_matlabs_axes_are_read(documented):
    expected = digest(load_measurements(documented))
    with h5py.File(documented, "r+") as file:
        put(file, "domain_mm", file["domain_mm"][()].T)
        put(file, f"{VIEW}/positions_mm", file[VIEW]["positions_mm"][()].T)
        put(file, f"{VIEW}/times_ns", file[VIEW]["times_ns"][()][None])
        put(file, f"{VIEW}/field", file[VIEW]["field"][..., 0].T)
    assert digest(load_measurements(documented)) == expected


def test_times_before_zero(documented):
    (whole,) = load_measurements(documented).views
    with h5py.File(documented, "r+") as file:
        put(file, f"{VIEW}/times_ns", np.r_[-0.2, -0.1, whole.times_ns])
        put(file, f"{VIEW}/field", np.concatenate([whole.field[:2], whole.field]))
    assert digest(load_measurements(documented).views[0]) == digest(whole)
    # A clock whose zero is the pulse's peak.
    with h5py.File(documented, "r+") as file:
        put(file, f"{VIEW}/times_ns", file[VIEW]["times_ns"][()] - 0.25)
        file[VIEW]["source"].update(times_ns=whole.source.times_ns - 0.25, field=whole.source.field)
    (shifted,) = load_measurements(documented).views
    assert_allclose(shifted.times_ns, whole.times_ns, atol=1e-12)
    assert_allclose(shifted.source.times_ns, whole.source.times_ns, atol=1e-12)


def test_the_liquid_and_walls_of_a_foreign_file(documented):
    def scene(**changes):
        found = open_measurements(documented, **changes)[0].scene
        return found.walls, found.background_conductivity

    assert scene() == ("absorbing", 0)
    assert scene(walls="reflecting", background_conductivity=0.2) == ("reflecting", 0.2)
    with h5py.File(documented, "r+") as file:
        file.update(walls="reflecting", background_conductivity=0.5)
    assert scene(background_conductivity=0.2) == ("reflecting", 0.5)


def test_a_file_of_version_1_made_by_hand_has_neumann_boundaries(documented):
    with h5py.File(documented, "r+") as file:
        file.attrs["format_version"] = 1
        file["region_mm"] = [(-16, -16, -16), (16, 16, 16)]
    data, settings = open_measurements(documented)
    assert (data.scene.walls, settings.dispersion) == ("reflecting", "none")


def test_a_file_of_version_1_without_a_region_stays_in_open_space(documented):
    with h5py.File(documented, "r+") as file:
        file.attrs["format_version"] = 1
    assert open_measurements(documented)[0].scene.walls == "absorbing"
