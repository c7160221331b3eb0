from dataclasses import replace

import numpy as np
import pytest
from references.point_scans import point_scan

from napari_microwave.calibration.empty_fit import EmptyFit, lossy
from napari_microwave.calibration.scattered_field import calibrate
from napari_microwave.simulation.scans import ErrorModel

SCAN = point_scan(frequencies=np.linspace(0.8, 2.0, 4))
SENT, HEARD = SCAN.channels.T
LAYOUTS = {
    "both ways": SENT != HEARD,
    "one way": SENT < HEARD,
    "banks": (SENT % 2 == 0) & (HEARD % 2 == 1),
    "groups": SENT % 2 == HEARD % 2,
}


def fit_of(scan):
    return EmptyFit(scan, lossy(10, 0.15, scan.frequencies_ghz))


def calibrated(scan):
    return ErrorModel(calibrate(scan, fit_of(scan).modelled))


def behind_a_switch(scan, drift=0.0):
    rng = np.random.default_rng(1)
    delays = np.outer(scan.frequencies_ghz, rng.normal(0, 0.15, 20))
    sending = (rng.uniform(0.8, 1.2, 20) * np.exp(-2j * np.pi * delays))[:, scan.channels[:, 0]]
    drifts = (1 + drift * rng.standard_normal((2, 20)))[[0, 1], scan.channels].prod(axis=1)
    return replace(scan, values=scan.values * sending * drifts, empty=scan.empty * sending)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_switch_matrix_leaves_the_field_of_the_clean_scan(layout):
    clean, scan = calibrated(SCAN), behind_a_switch(SCAN).with_channels(LAYOUTS[layout])
    found = calibrated(scan)
    pairs = [np.sort(each.scan.channels) @ [20, 1] for each in (clean, found)]
    expected = clean.scan.values[:, np.searchsorted(*pairs)]
    assert np.linalg.norm(found.scan.values - expected) < 0.04 * np.linalg.norm(expected)
    assert fit_of(scan).gains.switched == (layout != "banks")
    assert not fit_of(SCAN.with_channels(LAYOUTS[layout])).gains.switched


def test_the_drift_of_a_switch_is_not_taken_for_noise():
    steady, drifting = (calibrated(behind_a_switch(SCAN, drift)) for drift in (0, 0.03))
    levels = [np.median(each.noise, axis=1) for each in (calibrated(SCAN), steady, drifting)]
    assert levels[1] == pytest.approx(levels[0], rel=0.1)
    assert levels[2] == pytest.approx(levels[1], rel=0.1)


def test_both_gains_of_a_port_may_drift_in_a_scan_of_one_direction():
    exact = fit_of(SCAN).modelled
    scan = behind_a_switch(replace(SCAN, values=exact, empty=exact), 0.01)
    found = calibrated(scan.with_channels(LAYOUTS["one way"]))
    residuals = found.fitted * found.weights * found.scan.values
    assert np.linalg.norm(found.whitened(residuals)) < 0.1 * np.linalg.norm(residuals)


def test_the_spread_of_repeated_sweeps_is_the_noise_where_reciprocity_tells_none():
    clean, rng = fit_of(SCAN), np.random.default_rng(0)
    std = np.abs(clean.gains.values * clean.modelled).mean() * rng.uniform(0.01, 0.03, (4, 380))
    noise = std * (rng.standard_normal((2, 4, 380, 2)) @ [1, 1j]) / np.sqrt(2)
    values, empty = clean.gains.values * clean.modelled + noise
    for layout in ("both ways", "one way"):
        scan = replace(SCAN, values=values, empty=empty, std=std).with_channels(LAYOUTS[layout])
        found = calibrated(scan)
        assert np.mean(np.abs(found.scan.values / found.noise) ** 2) == pytest.approx(1, abs=0.1)


def test_noise_that_grows_with_the_signal_is_not_laid_on_weak_channels():
    exact, rng = fit_of(SCAN).modelled, np.random.default_rng(0)
    values, empty = exact * (1 + 0.01 * rng.standard_normal((2, 4, 380, 2)) @ [1, 1j])
    found = calibrated(replace(SCAN, values=values, empty=empty))
    squares, weak = (
        np.abs(found.scan.values / found.noise) ** 2,
        found.noise < np.median(found.noise),
    )
    assert [squares[weak].mean(), squares[~weak].mean()] == pytest.approx([1, 1], abs=0.25)
    size = np.abs(exact[:, SENT < HEARD])
    assert np.median(found.noise / size) == pytest.approx(0.01 * np.sqrt(2), rel=0.15)
