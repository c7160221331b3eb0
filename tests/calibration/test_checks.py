import re
from dataclasses import replace

import numpy as np
import pytest
from references import tiny_run
from references.point_scans import LIQUID, point_scan
from references.small_runs import CENTRE_MM, ball_medium, small_settings

from napari_microwave import (
    Material,
    Settings,
    cylinder,
    findings,
    open_measurements,
    ring,
    simulate,
)
from napari_microwave.calibration.empty_fit import EmptyFit
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.survey.plane_waves import PlaneWave, lattice_points
from napari_microwave.survey.positioning import placement_findings
from napari_microwave.survey.scan import Measurements, View

SCAN = point_scan()
SWAPPED = np.array([0, 1, 6, 3, 4, 5, 2, *range(7, 20)])
AT_PORT_5 = (SCAN.channels == 4).any(axis=1)


def of_scan(scan, **changes):
    return findings(*open_measurements(scan, **LIQUID | changes))


@pytest.mark.parametrize("seed", range(3))
def test_good_scans_have_no_findings(seed):
    assert of_scan(point_scan(seed=seed)) == ()
    for along in ("z", "tangent"):
        assert of_scan(point_scan(ring(16, 70, along=along), flat=True, seed=seed)) == ()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"values": SCAN.empty, "empty": SCAN.values}, "exchanged"),
        ({"values": SCAN.empty}, "identical"),
        ({"values": SCAN.values.conj(), "empty": SCAN.empty.conj()}, "complex conjugate"),
        ({"values": SCAN.values - SCAN.empty}, "incident wave is missing"),
        ({"values": 1000 * SCAN.values}, "1000 times the empty scan"),
        (
            {"values": SCAN.values * np.exp(-0.6j * np.pi * SCAN.frequencies_ghz)[:, None]},
            "delay of 0.(29|3) ns",
        ),
        ({"values": SCAN.values * ~AT_PORT_5}, "Port 5 is dead"),
        ({"channels": SWAPPED[SCAN.channels]}, "Ports 3 and 7 seem to be swapped"),
        ({"channels": (SCAN.channels * 7) % 20}, "unexplained"),
    ],
)
def test_a_fault_of_a_scan_is_named_alone(changes, message):
    (found,) = of_scan(replace(SCAN, **changes))
    assert re.search(message, found)


@pytest.mark.parametrize(("permittivity", "conductivity"), [(11, 0.15), (10, 0.4), (30, 0)])
def test_the_liquid_that_matches_is_given(permittivity, conductivity):
    (found,) = of_scan(
        SCAN,
        background_permittivity=permittivity,
        background_conductivity=conductivity,
        liquid_tolerance=0,
        antenna_tolerance_mm=0,
    )
    given = [float(value) for value in re.findall(r"background_\w+=([\d.]+)", found)]
    assert given == pytest.approx([10, 0.15], rel=0.02)


@pytest.mark.parametrize(
    ("antennas", "liquid", "unit_mm", "said"),
    [
        (ring(16, 76), Material("glycerine", 8, 0.05, 36, 150), 1, ["dispersion is another"]),
        (ring(16, 76), Material("saline", 70, 1.6), 1, ["background_permittivity=70 "]),
        (SCAN.antennas, Material("air"), 1, ["background_permittivity=1 "]),
        (ring(16, 76), Material("as stated", 10, 0.15), 0.1, ["in tenths"]),
        (ring(16, 76), Material("as stated", 10, 0.15), 25.4, ["span only", "in inches"]),
        # In an unknown liquid, no scan can tell cm from inches, so neither is named alone.
        (SCAN.antennas, Material("mix", 23, 1.1), 10, ["in cm or inches", "unexplained"]),
        (SCAN.antennas, Material("mix", 23, 1.1), 25.4, ["in cm or inches", "unexplained"]),
        (SCAN.antennas, Material("mix", 23, 1.1), 0.1, ["unexplained"]),
        (SCAN.antennas, Material("mix", 13, 0.2), 25.4, ["span", "in inches", "permittivity=13 "]),
        (SCAN.antennas, Material("mix", 13, 0.2), 10, ["span", "be in cm", "permittivity=13 "]),
    ],
)
def test_a_wrong_liquid_is_told_from_a_wrong_unit(antennas, liquid, unit_mm, said):
    scan = point_scan(antennas, np.linspace(0.5, 1.9, 8))
    empty = EmptyFit(scan, liquid.permittivity_at(1e9 * scan.frequencies_ghz)).modelled
    table = replace(antennas, positions_mm=antennas.positions_mm / unit_mm)
    values = empty * np.random.default_rng(0).normal(1, 0.2, empty.shape)
    found = of_scan(replace(scan, antennas=table, values=values, empty=empty))
    assert len(found) == len(said) and all(map(str.__contains__, found, said))


def test_faults_of_the_array():
    in_cm = replace(SCAN.antennas, positions_mm=SCAN.antennas.positions_mm / 10)
    assert "seems to be in cm" in of_scan(replace(SCAN, antennas=in_cm), sampling_mm=1)[-1]
    assert "Only 15 pairs" in of_scan(SCAN, ports_off=tuple(range(7, 21)))[0]
    lines = point_scan(ring(16, 70), flat=True)
    turned = replace(lines, antennas=ring(16, 70, along="tangent"))
    assert "along z (TM)" in of_scan(turned)[0]
    assert "lines, in 2D" in of_scan(replace(lines, flat=False))[0]
    tiny = replace(lines, antennas=ring(16, 0.07))  # in metres
    assert not any("preset" in found for found in of_scan(tiny))


def test_a_band_or_mesh_that_a_run_would_refuse_is_named():
    assert "no frequency in this band" in of_scan(SCAN, band_ghz=(30, 40))[0]
    assert "`sampling_mm`" in of_scan(SCAN, band_ghz=(2, 40), sampling_mm=15)[0]


def test_two_ports_at_one_place_are_no_pair():
    ten = SCAN.without_ports(tuple(range(11, 21)))
    assert of_scan(ten) == ()
    positions = SCAN.antennas.positions_mm[[0, 0, *range(2, 20)]]
    doubled = replace(ten, antennas=replace(SCAN.antennas, positions_mm=positions))
    assert "Only 44 pairs" in of_scan(doubled)[0]


def tank(name="+z/y", delay=0, scale=1, ghz=2, permittivity=5, faces=(40,), across=7, pair=None):
    """An empty tank, whose source is always stated as a pulse of 2 GHz, +z/y, in ε = 5.

    `pair` makes the traces with the object and without it from the empty tank's.
    """

    def pulse(times, ghz):
        return np.sin(np.pi * np.clip(ghz * times, 0, 1)) ** 2

    box, times = np.outer([-1, 1], [40.0] * 3), np.linspace(0, 1.8, 91)
    scene = Scene(VoxelGrid.from_spacing((8, 8, 8), 4), box, 0.7 * box, 5.0, walls="absorbing")
    positions = lattice_points([*[np.linspace(-36, 36, across)] * 2, np.array(faces, float)])
    heading, electric = PlaneWave(name, times, times).unit_vectors
    arrivals = delay + (positions @ heading + 40) * np.sqrt(permittivity) / 299.79
    field = pulse(times[:, None] - arrivals, ghz)[..., None] * electric * scale
    field += np.random.default_rng(0).normal(0, 0.02, field.shape)
    view = View(PlaneWave("+z/y", times, pulse(times, 2)), positions, times, field)
    if pair is not None:
        view = replace(view, field=pair(field)[0], empty_field=pair(field)[1])
    return findings(Measurements(scene, (view,)), Settings.from_preset("tissue"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delay": 0.3}, "0.3 ns late"),
        ({"delay": -0.15, "faces": (-40, 40)}, "ns early"),
        ({"scale": 1000}, "1000 times"),
        ({"scale": -1}, "opposite sign"),
        ({"scale": 0}, "incident wave is missing"),
        ({"name": "+z/x"}, "+z/x, not +z/y as stated. Correct the source's polarisation"),
        ({"name": "-z/y"}, "-z/y, not +z/y as stated. Correct the source's direction"),
        ({"ghz": 1}, "2 times as long"),
        ({"permittivity": 9, "faces": (-40, 40)}, "background_permittivity = 8.9"),
        ({"across": 2}, "Only 4 pairs"),
        ({"pair": lambda field: (field, field)}, "identical"),
        ({"pair": lambda field: (3 * field, field)}, "3 times"),
        ({"pair": lambda field: (field, field * np.linspace(0.7, 1.3, 49)[:, None])}, "exchanged"),
    ],
)
def test_a_fault_of_traces_is_named_alone(changes, message):
    assert tank() == ()
    (found,) = tank(**changes)
    assert message in found


def test_an_array_in_another_frame_than_the_phantom():
    medium = ball_medium(small_settings())
    assert placement_findings(cylinder(12, 40, 40, centre_mm=CENTRE_MM), medium) == []
    assert "covers 12" in placement_findings(ring(12, 8, centre_mm=CENTRE_MM), medium)[0]
    (found,) = placement_findings(cylinder(12, 80, 40), medium)
    assert "misses the phantom" in found and "(28, 40, 32) mm" in found


def test_a_coarse_simulation_is_not_taken_for_a_fault():
    settings = small_settings(views="+x/y", receivers="transmitted", omega=40, threads=1)
    assert findings(simulate(ball_medium(settings), settings), settings) == ()
    assert findings(tiny_run.measurements(), tiny_run.SETTINGS) == ()


def test_air_is_advised_for_horns_in_a_stated_liquid(real_data):
    path = real_data / "fresnel" / "FoamDielExtTM.exp"
    (found,) = findings(*open_measurements(path, background_permittivity=2))
    assert "background_permittivity=1 and background_conductivity=0:" in found


def test_the_outside_scans_have_no_findings(real_data):
    for path in [*(real_data / "fresnel").iterdir(), real_data / "open-space" / "scan.h5"]:
        assert findings(*open_measurements(path)) == ()
    for exam in (real_data / "scanner").iterdir():
        companions = {"empty": exam / "empty.s40p", "antennas": exam / "antennas.csv"}
        assert findings(*open_measurements(exam / "scan.s40p", **companions, **LIQUID)) == ()
