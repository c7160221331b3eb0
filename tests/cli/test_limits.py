"""A scanner costs what its array needs, and one that is past a limit is refused at once."""

import json

import numpy as np
import pytest
import skrf
from references.metalwork import (
    DIPOLES,
    OPEN_WATER,
    as_triangles,
    box,
    cylinder,
    difference,
    dipole,
    empty_scan,
    wire,
    write_scanner,
)

import napari_microwave as mw
from napari_microwave.cli import main
from napari_microwave.solvers.fdtd.drawing import Drawing

BATH = cylinder((0, 0, -30), (0, 0, 30), 50, "liquid")


def ring(radius, ports=12, half=10):
    angles = 2 * np.pi * np.arange(ports) / ports
    return [dipole(radius * np.cos(a), radius * np.sin(a), half=half) for a in angles.tolist()]


def scan_of(folder, scanner, ports=12, ghz=(1.0, 2.5)):
    """The arguments of a scan whose values do not matter."""
    rng, frequency = np.random.default_rng(0), skrf.Frequency.from_f(ghz, unit="ghz")
    for name in ("scan", "empty"):
        s = 0.01 * np.exp(6j * rng.random((len(ghz), ports, ports)))
        skrf.Network(frequency=frequency, s=s).write_touchstone(folder / name)
    scan, empty = (folder / f"{name}.s{ports}p" for name in ("scan", "empty"))
    return scan, {"empty": empty, "scanner": scanner}


@pytest.fixture
def no_solve(monkeypatch):
    def refuse(*arguments, **more):
        pytest.fail("something was solved")

    monkeypatch.setattr(Drawing, "__init__", refuse)


@pytest.mark.parametrize(
    ("radius", "permittivity", "ghz", "step_mm"),
    [
        (40, 10, (0.5, 2.5), 4.0),
        (600, 1, (1.0,), 15.0),  # 80 steps across
        (600, 1, (2.0, 3.0), 10.5),  # the shortest wave decides
        (40, 78, (2.0, 2.5), 1.9),  # in water, or no frequency would be resolved
    ],
)
def test_the_default_grid_follows_the_waves_and_the_array(
    tmp_path, radius, permittivity, ghz, step_mm
):
    liquid = {"liquid": {"permittivity": permittivity}}
    scanner = write_scanner(tmp_path / "s.toml", [OPEN_WATER], ring(radius), liquid)
    scan, files = scan_of(tmp_path, scanner, ghz=ghz)
    assert mw.open_measurements(scan, **files)[1].sampling_mm == step_mm
    assert mw.open_measurements(scan, **files, sampling_mm=12)[1].sampling_mm == 12


def test_an_antenna_table_gets_that_grid_too(tmp_path):
    mw.write_antennas(tmp_path / "a.csv", mw.cylinder(12, radius_mm=600, height_mm=300))
    scan, files = scan_of(tmp_path, None, ghz=(1.0,))
    files |= {"antennas": tmp_path / "a.csv", "background_conductivity": 0}
    assert 14 < mw.open_measurements(scan, **files, background_permittivity=1)[1].sampling_mm <= 15


@pytest.mark.parametrize("depth", [30, 800])
def test_a_table_under_a_small_tank_costs_nothing(tmp_path, capsys, depth):
    sizes = []
    for table in ([], [box((-1e3, -1e3, -depth - 10), (1e3, 1e3, -depth))]):
        main(["info", str(write_scanner(tmp_path / "s.toml", [BATH, *table], ring(40))), "--json"])
        sizes.append(json.loads(capsys.readouterr().out)["scanner"].split("within ")[1][:14])
    assert sizes == ["100 x 100 x 60", f"100 x 100 x {70 if depth == 30 else 60}"]


def test_a_reflector_that_matters_stays(tmp_path):
    """It lies two widths of the array away, in air."""
    plate, air = box((150, -150, -150), (152, 150, 150)), {"liquid": {"permittivity": 1}}
    both = (empty_scan(tmp_path, [OPEN_WATER, *some], DIPOLES, air, 10) for some in ([plate], []))
    assert difference(*both) > 0.05


@pytest.mark.parametrize("command", ["info", "reconstruct", "python"])
def test_what_would_not_fit_is_refused_before_any_solve(tmp_path, capsys, no_solve, command):
    hall = cylinder((0, 0, -300), (0, 0, 300), 300, "liquid")
    lossless = {"liquid": {"permittivity": 10}}
    scanner = write_scanner(tmp_path / "s.toml", [hall], ring(40), lossless)
    scan, files = scan_of(tmp_path, scanner)
    if command == "python":
        with pytest.raises(mw.InputError, match="needs at least"):
            next(mw.reconstruct(*mw.open_measurements(scan, **files, memory_gb=0.5)))
        return
    options = [f"--{key}={value}" for key, value in files.items()] + ["--set=memory_gb=0.5"]
    assert main([command, str(scan), *options, *[f"--out={tmp_path}/o"] * (command != "info")]) == 2
    assert "needs at least" in capsys.readouterr().err


def test_the_forecast_is_printed_before_any_solve(tmp_path, capsys, no_solve):
    scan, files = scan_of(tmp_path, write_scanner(tmp_path / "s.toml", [BATH], ring(40)))
    options = [f"--{key}={value}" for key, value in files.items()]
    with pytest.raises(pytest.fail.Exception, match="solved"):
        main(["reconstruct", str(scan), *options, f"--out={tmp_path}/o"])
    assert "Forecast: " in capsys.readouterr().out


def zigzag(points):
    line = [[0.1 * (n % 2), 0, 5 + n / 100] for n in range(points - 1)]
    return wire((0, 0, 0), (0, 0, 5), (0, 0, 2), 0.01) | {"wire_mm": [[0, 0, 0], *line]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"solids": [BATH] * 2001}, "2,001 solids and holes, and the limit is 2,000"),
        ({"antennas": ring(40, 513)}, "513 antennas, and the limit is 512"),
        ({"antennas": [zigzag(2001)]}, "2,001 points in one wire, and the limit is 2,000"),
        ({"antennas": [zigzag(2000)] * 11}, "points in all its wires, and the limit is 20,000"),
        ({"antennas": ring(40, 12, 5000)}, "120,000 mm of wire, and the limit is 100,000"),
        ({"position": [{"file": str(n)} for n in range(721)]}, "721 positions"),
        (
            {"antennas": ring(40, 40), "position": [{"file": str(n)} for n in range(600)]},
            "24,000 antennas in all its positions",
        ),
        (
            {
                "solids": [BATH, *(box((0, 0, 0), (1, 1, 1), str(n)) for n in range(17))],
                "materials": {
                    str(n): {"permittivity": 2, "relaxation": 1, "relaxation_ps": n + 1}
                    for n in range(17)
                },
            },
            "17 relaxation times, and the limit is 16",
        ),
        (
            {"solids": [as_triangles(box((-1.3, -1.3, -1), (1.3, 1.3, 1), "liquid"))]},
            "only 2.6 mm across and holds no antenna, so its unit is not mm.*25.4 for inches",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_scanner_past_a_limit_is_refused(tmp_path, changes, message):
    scanner = write_scanner(tmp_path / "s.toml", **{"solids": [BATH]} | changes)
    with pytest.raises(mw.InputError, match=message):
        mw.open_measurements("sample:scan", scanner=scanner)


def test_a_wire_of_many_points_acts_like_its_line(tmp_path):
    """It is so long that it is laid in several batches."""
    plain = wire((0, 0, -30), (0, 0, 30), (0, 0, 0), 0.05)
    heights = np.r_[np.linspace(-30, -2, 300), np.linspace(2, 30, 300)]
    many = plain | {"wire_mm": np.outer(heights, [0, 0, 1]).tolist()}
    found, right = (empty_scan(tmp_path, [OPEN_WATER], [*DIPOLES[:3], w]) for w in (many, plain))
    assert difference(found, right) < 0.02
