import re
from dataclasses import replace

import numpy as np
import pytest
from references import laboratories as lab
from references.point_scans import LIQUID, point_scan
from references.rods import rod_scan

import napari_microwave as mw
from napari_microwave import Antennas, Material, Settings, Wire
from napari_microwave.analysis.scores import blurred
from napari_microwave.calibration.empty_fit import EmptyFit, lossy
from napari_microwave.calibration.self_calibration import empty_with_slopes, self_calibrated
from napari_microwave.solvers.executor import Executor

SCAN, SCANNER = point_scan(), lab.chamber()


def opened(scan, **changes):
    return mw.open_measurements(scan, **LIQUID | changes)


def misplaced(scan, offsets_mm):
    places = scan.antennas.positions_mm + offsets_mm
    return replace(scan, antennas=replace(scan.antennas, positions_mm=places))


def scatter_mm(found, true):
    """Without the common shift, which no scan shows."""
    return np.sqrt(np.var(found - true, axis=0).sum())


@pytest.fixture(scope="module")
def measured():
    return lab.analysed(SCANNER, lab.solved(SCANNER, lab.ball()), lab.solved(SCANNER))


def test_an_exact_description_is_kept(measured):
    for measurements, settings in (opened(SCAN), lab.opened(measured, SCANNER)):
        assert self_calibrated(measurements, settings) is measurements
        assert mw.findings(measurements, settings) == ()


@pytest.mark.parametrize(("permittivity", "conductivity"), [(11, 0.165), (9, 0.135), (11, 0.135)])
def test_the_liquid_and_the_places_of_dipoles_are_fitted(permittivity, conductivity):
    scan = misplaced(SCAN, np.random.default_rng(0).normal(0, 1, (20, 3)))
    given = opened(scan, background_permittivity=permittivity, background_conductivity=conductivity)
    built = self_calibrated(*given)
    assert built.scene.background == pytest.approx(10, rel=0.015)
    assert built.scene.background_conductivity == pytest.approx(0.15, rel=0.03)
    assert scatter_mm(built.scan.antennas.positions_mm, SCAN.antennas.positions_mm) < 0.6
    assert built.scene.voxels == given[0].scene.voxels
    assert mw.findings(*given) == built.notes and f"not {permittivity}" in built.notes[0]
    assert self_calibrated(built, given[1]) is built


def test_each_tolerance_binds():
    scan = misplaced(SCAN, np.random.default_rng(0).normal(0, 1, (20, 3)))
    assert self_calibrated(*opened(scan, liquid_tolerance=0)).scene.background == 10
    for reach_mm in (0, 1):
        built = self_calibrated(*opened(scan, antenna_tolerance_mm=reach_mm))
        moves = built.scan.antennas.positions_mm - scan.antennas.positions_mm
        assert np.linalg.norm(moves, axis=1).max() <= reach_mm
    for share in (0, 0.05):
        given = opened(SCAN, background_permittivity=11, liquid_tolerance=share)
        assert self_calibrated(*given).scene.background == 11


def test_the_image_is_made_in_the_fitted_liquid():
    scan = point_scan(mw.ring(16, 70), np.linspace(0.6, 1.4, 3), flat=True)
    quick = {"sampling_mm": 6, "refinements": 0, "iterations": 1}
    right, wrong = (
        mw.Result.collect(mw.reconstruct(*given), given[1])
        for given in (opened(scan, **quick), opened(scan, background_permittivity=11, **quick))
    )
    contrast = np.linalg.norm(right.final.permittivity() - 10)
    assert np.linalg.norm(wrong.final.permittivity() - right.final.permittivity()) < 0.1 * contrast
    assert any("as fitted to the empty scan" in warning for warning in wrong.warnings)
    refitted = replace(wrong.final, scene=replace(wrong.final.scene, background=10.1))
    assert mw.difference(replace(wrong, iterates=(refitted,)), wrong).comparable
    assert "liquids" in mw.difference(replace(wrong, iterates=(refitted,)), right).warnings[0]


@pytest.mark.parametrize(("size", "liquid"), [(1.05, 10), (0.96, 10), (1, 11)])
def test_a_table_of_another_size_and_another_liquid_are_both_covered(size, liquid):
    centre_mm, radius_mm = (12, -8), 16
    scan = rod_scan((10, 0.15), (30, 0.5), centre_mm, radius_mm)[0].scan
    scan = misplaced(scan, (size - 1) * scan.antennas.positions_mm)
    stated = {"background_permittivity": liquid, "background_conductivity": 0.015 * liquid}
    given = opened(scan, **stated, refinements=0, threads=1)
    *_, last = mw.reconstruct(*given)
    (note,) = (words for words in last.verdict.warnings if "both readings" in words)
    other = float(re.search(r"An array ([\d.]+)% ", note)[1]) / 100
    assert other == pytest.approx(abs(1 / size * (10 / liquid) ** 0.5 - 1), abs=0.004)
    affine, voxels = last.scene.voxels.affine, last.scene.voxels
    x, y = np.indices(voxels.shape)[:2] * affine[0, 0] + affine[:2, 3, None, None, None]
    largest = 0
    for scale in (size, (10 / liquid) ** 0.5):  # the table is right, or else the liquid is
        rod = np.hypot(x / scale - centre_mm[0], y / scale - centre_mm[1]) < radius_mm
        error = blurred(last.permittivity() - np.where(rod, 30, 10) / scale**2, voxels)
        ratios = np.abs(error / last.permittivity_sd())[rod]
        largest = max(largest, ratios.max())
    assert 0.5 < largest < 2


def test_who_trusts_the_table_or_the_liquid_gets_one_reading():
    large = misplaced(SCAN, 0.05 * SCAN.antennas.positions_mm)
    for trusted, liquid in (("antenna_tolerance_mm", 10 / 1.05**2), ("liquid_tolerance", 10)):
        built = self_calibrated(*opened(large, **{trusted: 0}))
        assert built.scene.background == pytest.approx(liquid, rel=0.01)
        assert "both readings" not in built.notes[0]


def test_phase_centres_are_named_and_no_liquid_is_advised():
    for scan, axes in ((SCAN, [1, 1, 1]), (point_scan(mw.cylinder(20, 66, 60)), [1, 1, 0])):
        outwards = scan.antennas.positions_mm * axes
        outwards /= np.linalg.norm(outwards, axis=1, keepdims=True)
        (found,) = mw.findings(*opened(misplaced(scan, 10 * outwards)))
        assert "background_permittivity" not in found
        assert float(re.search(r"([\d.]+) mm further in", found)[1]) == pytest.approx(10, abs=2)


def test_a_missing_pole_is_named_as_dispersion():
    liquid = Material("glycerine", 8, 0.05, 12, 150).permittivity_at(1e9 * SCAN.frequencies_ghz)
    empty = EmptyFit(SCAN, liquid).modelled
    scan = replace(SCAN, values=1.01 * empty, empty=empty)
    (found,) = mw.findings(*opened(scan, background_permittivity=12, background_conductivity=0.5))
    assert "dispersion" in found and "background_permittivity=" not in found


def test_no_liquid_is_advised_where_none_fits():
    rng, liquid = np.random.default_rng(0), lossy(16, 0.15, SCAN.frequencies_ghz)
    empty = EmptyFit(SCAN, liquid).modelled * (1 + 0.25 * rng.standard_normal(SCAN.values.shape))
    (found,) = mw.findings(*opened(replace(SCAN, values=1.01 * empty, empty=empty)))
    assert "No other liquid matches" in found


def test_the_slopes_of_a_scanner_are_those_of_moved_wires():
    executor, ports = Executor(Settings(threads=1)), len(SCANNER.antennas)
    offsets = np.random.default_rng(0).normal(0, 0.5, (ports, 3))
    (_, slopes), (ahead, _), (behind, _) = (
        empty_with_slopes(SCANNER.with_antennas_moved(k * offsets), np.array([1e9]), 4, executor)
        for k in (0, 1, -1)
    )
    between = ~np.eye(ports, dtype=bool)
    found, true = (slopes[0, ..., 1:] @ offsets.ravel())[between], (ahead - behind)[0, between] / 2
    assert np.linalg.norm(found - true) < 0.2 * np.linalg.norm(true)


def test_a_scanner_as_drawn_is_fitted_once(measured):
    left = []
    for seed in range(3):
        offsets = np.random.default_rng(seed).normal(0, 1, (10, 3)) * [1, 1, 0.3]
        drawn = SCANNER.with_antennas_moved(offsets).filled_with(Material("liquid", 10.8, 0.28))
        given = lab.opened(
            replace(measured, antennas=Antennas.feeds_of(drawn)), drawn, sampling_mm=4
        )
        built = self_calibrated(*given).scene
        assert built.background == pytest.approx(10, rel=0.02)
        left.append([scatter_mm(s.feeds_mm, SCANNER.feeds_mm) for s in (drawn, built.scanner)])
    before, after = np.mean(left, axis=0)
    assert after < 0.5 * before
    assert built.scanner.liquid.permittivity == pytest.approx(built.background)
    assert built.scanner.solids[1].material == built.scanner.liquid
    assert "both readings" not in self_calibrated(*given).notes[0]  # the walls fix the size
    # Any solve would now be cancelled.
    again = self_calibrated(given[0], given[1].changed(iterations=1), cancelled=lambda: True)
    assert again.scene.scanner == built.scanner


def test_a_stem_stays_on_its_floor():
    stem = Wire(1, np.array([[0.0, 0, -36], [0, 0, 0]]), 0.5, np.array([0.0, 0, -14]), 4)
    (moved,) = (
        replace(SCANNER, antennas=(stem,)).with_antennas_moved(np.array([[1, 2, 3]])).antennas
    )
    assert moved.points_mm.tolist() == [[1, 2, -36], [1, 2, 3]]
    assert moved.feed_mm.tolist() == [1, 2, -11]


def test_faults_of_ports_are_named_in_a_scanner(measured):
    order, at_port_5 = (
        np.array([0, 1, 6, 3, 4, 5, 2, 7, 8, 9]),
        (measured.channels == 4).any(axis=1),
    )
    faults = {
        "Ports 3 and 7 seem to be swapped": replace(measured, channels=order[measured.channels]),
        "Port 5 is dead": replace(measured, values=measured.values * ~at_port_5),
    }
    for message, scan in faults.items():
        (found,) = mw.findings(*lab.opened(scan, SCANNER))
        assert message in found
