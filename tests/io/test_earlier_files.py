"""Files written earlier stay readable. The scripts in fixtures/ made them, each in its release."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_microwave import InputError, Settings, load_measurements, load_result, open_measurements
from napari_microwave.io.results import load_truth
from napari_microwave.io.summary import read_summary

FIXTURES = Path(__file__).parent / "fixtures"
FIELD = np.arange(32).reshape(8, 2, 2)


def test_settings():
    settings = Settings.from_toml((FIXTURES / "settings-1.toml").read_text("utf-8"))
    assert (settings.preset, settings.seed, settings.tissues) == ("tissue", 7, {"skin": (30, 1)})


def test_measurements():
    data = load_measurements(FIXTURES / "measurements-1.h5")
    (view,) = data.views
    assert (view.source.name, view.components, view.noise) == ("-y/z", (2, 0), 0.25)
    assert_array_equal(view.field, FIELD)
    assert_array_equal(view.empty_field, FIELD / 2)
    assert_array_equal(view.positions_mm[1], [10, -40, 20])
    assert_array_equal(data.scene.region_mm, [[0, 0, 0], [30, 30, 30]])
    assert_array_equal(data.known_conductivity, np.full((4, 4, 4), 0.5))
    assert open_measurements(FIXTURES / "measurements-1.h5")[1].seed == 7


def test_a_scan():
    data = load_measurements(FIXTURES / "measurements-2.h5")
    scan, scene = data.scan, data.scene
    assert (scene.walls, scene.background_conductivity) == ("absorbing", 0.15)
    assert scene.background_relaxation == (2, 20) and scene.flat and scan.flat
    assert (scan.values[1, 2], scan.empty[0, 0], scan.notes) == (6 - 12j, 0.5 - 1j, ("Made up.",))
    assert_allclose(scan.antennas.positions_mm[scan.channels[1], 1], [-30, 30])


def test_result():
    result = load_result(FIXTURES / "result-1.h5")
    assert [iterate.mesh.depth for iterate in result.iterates] == [0, 1]
    assert (result.final.stopped, result.final.residual_over_noise) == ("made up", 2)
    assert_allclose(result.final.permittivity(), 15, rtol=1e-6)
    assert_array_equal(result.final.traces.predicted, -FIELD)
    assert_array_equal(load_truth(FIXTURES / "result-1.h5").permittivity, 15)


def test_a_runs_folder_stands_for_its_result(tmp_path):
    (tmp_path / "unfinished").mkdir()
    with pytest.raises(InputError, match="its run is unfinished"):
        load_result(tmp_path)
    (tmp_path / "result.h5").write_bytes((FIXTURES / "result-1.h5").read_bytes())
    assert load_result(tmp_path).final.stopped == "made up"


def test_result_and_summary_of_version_2():
    result = load_result(FIXTURES / "result-2.h5")
    assert (result.explained, result.warnings) == (False, ["Made up.", "A note."])
    assert (result.final.mesh.grid.dimensions, result.final.scene.walls) == (2, "absorbing")
    assert_allclose(result.final.permittivity(), 20, rtol=1e-6)
    assert result.final.spectra.measured.tolist() == [[1 + 2j]]
    assert_array_equal(load_truth(FIXTURES / "result-2.h5").relaxation, 4)
    assert read_summary(FIXTURES / "summary-2.json")["warnings"] == result.warnings
    assert read_summary(FIXTURES / "summary-3.json")["warnings"] == result.warnings
    settings = Settings.from_toml((FIXTURES / "settings-2.toml").read_text("utf-8"))
    assert settings == result.settings and settings.ports_off == (3,)


def test_measurements_and_result_of_version_3():
    scanner = load_measurements(FIXTURES / "measurements-3.h5").scene.scanner
    assert (scanner.liquid.relaxation_ps, scanner.antennas[3].impedance_ohm) == (20, 75)
    assert_allclose(scanner.feeds_mm[1], [0, 30, 0], atol=1e-9)
    assert [solid.name for solid in scanner.solids] == ["bath", "corner"]
    found = scanner.material_at(np.array([[0, 0, 0], [41, 41, 1], [0, 0, 70]]))
    assert [scanner.materials[index].name for index in found] == ["liquid", "metal", "air"]
    assert load_result(FIXTURES / "result-3.h5").final.scene.scanner == scanner
    assert load_result(FIXTURES / "result-3.h5").final.permittivity_sd().max().round(3) == 2.5
    assert load_result(FIXTURES / "result-2.h5").final.permittivity_sd() is None
    assert load_measurements(FIXTURES / "measurements-2.h5").scene.scanner is None
    assert load_result(FIXTURES / "result-2.h5").final.scene.scanner is None


def test_settings_of_version_3():
    settings = Settings.from_toml((FIXTURES / "settings-3.toml").read_text("utf-8"))
    assert (settings.ports_off, settings.absorbing_cells, settings.coarse_stages) == ((3,), 3, True)


def test_settings_of_version_4():
    earlier, settings = (
        Settings.from_toml((FIXTURES / f"settings-{version}.toml").read_text("utf-8"))
        for version in (3, 4)
    )
    assert (earlier.refined_narrowing, settings.refined_narrowing) == (2, 1.4)
    for preset in ("multiview", "paper", "tissue"):
        stored = f'format_version = 3\npreset = "{preset}"'
        assert Settings.from_toml(stored).refined_narrowing == 2


def test_settings_of_version_5():
    earlier, settings = (
        Settings.from_toml((FIXTURES / f"settings-{version}.toml").read_text("utf-8"))
        for version in (4, 5)
    )
    assert (earlier.scanner, settings.scanner) == (None, "sample:bath")


def test_settings_of_version_6():
    earlier, settings = (
        Settings.from_toml((FIXTURES / f"settings-{version}.toml").read_text("utf-8"))
        for version in (5, 6)
    )
    assert (earlier.edge_refinements, settings.edge_refinements) == (0, 2)
    assert Settings.from_toml('format_version = 5\npreset = "tissue"').permittivity_min == 0.8
