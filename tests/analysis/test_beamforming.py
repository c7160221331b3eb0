from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references.point_scans import LIQUID, POINT_MM, point_scan

from napari_microwave import Antennas, InputError, Settings, beamform, bowl, load_scan, ring
from napari_microwave.survey.plane_waves import lattice_points
from napari_microwave.survey.scan import Scan

SETTINGS = Settings(background_permittivity=8, radar_step_mm=3)
FREQUENCIES = np.linspace(1, 5, 41)
ACROSS = np.linspace(-50, 50, 7)


def echoes(positions, channels, point, delay_ns=0.0):
    """Pure delays from one point in ε = 8, over a reference that the antennas' coupling fills."""
    paths = np.linalg.norm(positions - point, axis=1)[channels].sum(axis=1)
    times = 2 * delay_ns + paths * np.sqrt(8) / 299.792458
    coupling = 100 * np.ones((len(FREQUENCIES), len(channels)), complex)
    values = coupling + np.exp(-2j * np.pi * np.outer(FREQUENCIES, times))
    antennas = Antennas(np.arange(1, len(positions) + 1), positions, None)
    return Scan(antennas, FREQUENCIES, channels, values, coupling)


def pairs(count):
    return np.argwhere(np.tri(count, k=-1))


def reflections(count):
    return np.repeat(np.arange(count), 2).reshape(-1, 2)


DISH, CIRCLE = bowl(16, (60, 60, 60)).positions_mm, ring(12, 60, centre_mm=(0, 0, 5)).positions_mm
RIGS = {
    "bowl": (DISH, pairs(16), (15, -9, -24)),
    "one transmitter": (DISH, pairs(16)[pairs(16)[:, 1] == 0], (15, -9, -24)),
    "ring": (CIRCLE, pairs(12), (15, -9, 5)),
    "upright ring": (CIRCLE[:, [0, 2, 1]], pairs(12), (15, 5, -9)),
    "moved round an arc": (ring(24, 60).positions_mm[:10], reflections(10), (6, -9, 0)),
    "moved over a plane": (lattice_points([ACROSS, ACROSS, [0.0]]), reflections(49), (9, 0, 39)),
    "moved along a line": (lattice_points([ACROSS, [0.0], [70.0]]), reflections(7), (9, 0, 30)),
}


@pytest.mark.parametrize("beamformer", ["das", "dmas"])
@pytest.mark.parametrize("rig", RIGS)
def test_every_rig_finds_a_point(rig, beamformer):
    image = beamform(echoes(*RIGS[rig]), SETTINGS.changed(beamformer=beamformer))
    assert_allclose(image.peak_mm, RIGS[rig][2], atol=0.01)
    assert image.clear_peak and str(image.peak_mm) in repr(image) and len(repr(image)) < 200
    brightest = np.unravel_index(image.intensity.argmax(), image.intensity.shape)
    assert_allclose(image.voxels.affine @ [*brightest, 1], [*image.peak_mm, 1], atol=0.01)
    assert image.voxels.is_2d == any(word in rig for word in ("ring", "arc", "line"))


@pytest.mark.parametrize("rows", [[20], [0, 20, 40]])
def test_few_frequencies_may_leave_ghosts(rows):
    assert "ghosts" in beamform(echoes(*RIGS["bowl"]).at(np.array(rows)), SETTINGS).warnings[0]


def test_the_antennas_delay():
    scan = echoes(*RIGS["bowl"], delay_ns=0.4)
    assert beamform(scan, SETTINGS.changed(antenna_delay_ns=0.4)).peak_mm == (15, -9, -24)
    assert beamform(scan, SETTINGS).peak_mm != (15, -9, -24)


def test_the_sweep_finds_the_permittivity():
    settings = SETTINGS.changed(background_permittivity=30, permittivity_sweep=(3, 20))
    assert beamform(echoes(*RIGS["bowl"]), settings).permittivity == pytest.approx(8, abs=0.5)
    narrow = settings.changed(permittivity_sweep=(6, 7.5))
    assert "end of the sweep" in beamform(echoes(*RIGS["bowl"]), narrow).warnings[0]


def test_an_empty_scan_takes_out_cables_and_the_signs_of_dipoles():
    image = beamform(point_scan(), Settings(**LIQUID, radar_step_mm=4))
    assert_allclose(image.peak_mm, POINT_MM, atol=4)


def test_noise_seldom_has_a_clear_peak():
    scan, rng = echoes(*RIGS["bowl"]), np.random.default_rng(0)
    noises = rng.normal(size=(10, *scan.values.shape, 2)) @ [1, 1j]
    images = [beamform(replace(scan, values=scan.empty + noise), SETTINGS) for noise in noises]
    assert sum("no clear peak" in " ".join(image.warnings) for image in images) >= 9


def test_with_and_without_a_reference():
    scan = echoes(*RIGS["ring"])
    alone = beamform(replace(scan, empty=None), SETTINGS)
    assert alone.peak_mm == (15, -9, 5) and "no reference" in alone.warnings[0]
    with pytest.raises(InputError, match="identical"):
        beamform(replace(scan, empty=scan.values), SETTINGS)
    with pytest.raises(InputError, match="`radar_step_mm`"):
        beamform(scan, SETTINGS.changed(radar_step_mm=0.001))


@pytest.mark.parametrize("plug", ["P3", "P5"])
def test_the_measured_tumours(real_data, plug):
    scan, turned = (real_data / "merit" / f"B0_{plug}_p{angle}.csv" for angle in ("000", "036"))
    image = beamform(load_scan(scan, empty=turned), Settings(background_permittivity=8))
    assert np.hypot(image.peak_mm[0] - 15, image.peak_mm[1]) < 10 and image.clear_peak


def test_a_port_that_cannot_be_left_out_is_named():
    scan = echoes(*RIGS["ring"])
    assert beamform(scan, SETTINGS.changed(ports_off=(5,))).warnings == ()
    (warning,) = beamform(scan, SETTINGS.changed(ports_off=(5, 50))).warnings
    assert "port 50, which the scan does not have" in warning


@pytest.mark.parametrize("along", [0, 1])
def test_a_line_in_2d_looks_into_its_plane(along):
    positions, point = np.zeros((11, 3)), np.zeros(3)
    positions[:, along], point[along], point[1 - along] = np.linspace(-50, 50, 11), 9, 42
    scan = replace(echoes(positions, reflections(11), point), flat=True)
    assert_allclose(beamform(scan, SETTINGS).peak_mm, point)
