from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references import tiny_ring
from scipy import ndimage

import napari_microwave as mw
from napari_microwave.analysis.changes import WhitenedDifference, change_between
from napari_microwave.runs.analyses import linearised

SPOT_MM = (36, 21, 0)


@pytest.fixture(scope="module")
def change():
    """`scan_difference`, with the fields solved once for all pairs."""
    data, result = tiny_ring.measurements(), tiny_ring.result()
    with linearised(data, result) as image:
        yield lambda later, earlier=data.scan: change_between(later, earlier, image, result)


@cache
def clean(rise=0, shift_mm=0):
    medium = tiny_ring.medium()
    volumes = {
        name: ndimage.shift(getattr(medium, name), (shift_mm / 3, 0, 0), order=1, mode="nearest")
        for name in ("permittivity", "conductivity")
    }
    volumes["permittivity"][11:14, 6:9] += rise
    clean = tiny_ring.SETTINGS.changed(noise=0.0)
    with mw.Simulation(tiny_ring.measurements(), clean) as simulation:
        return simulation.engine.synthetic(replace(medium, **volumes), lambda _: None).scan


def measured(scan, seed, drift=0.02, ripple=0.0):
    """A port drifts in sending and in receiving. `ripple` is a noise that grows with a channel."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((2, *scan.values.shape, 2)) @ [1, 1j]
    gains = np.exp(drift * rng.standard_normal((2, len(scan.antennas), 2)) @ [0.1, 1j])
    values = scan.values * gains[0, scan.channels[:, 0]] * gains[1, scan.channels[:, 1]]
    level = 0.005 * np.median(np.abs(scan.empty), axis=1, keepdims=True)
    return replace(scan, values=values * (1 + ripple * noise[0]) + level * noise[1])


@pytest.mark.parametrize("ripple", [0, 0.02])
def test_an_unchanged_object_raises_no_alarm(change, ripple):
    scans = [measured(clean(), seed, ripple=ripple) for seed in range(40)]
    found = list(map(change, scans[::2], scans[1::2]))
    assert sum(each.alarm for each in found) <= 1 and not any(each.motion for each in found)
    # Nor is the test merely deaf: chance gives middling p-values too.
    assert sum(min(f.p_value for f in each.findings) < 0.7 for each in found) >= 4


@pytest.mark.parametrize(("rise", "drift"), [(3, 0.02), (-3, 0.02), (3, 3)])
def test_a_spot_is_found_with_its_sign_even_through_other_cables(change, rise, drift):
    found = change(measured(clean(rise), 1, drift))
    assert found.alarm and found.explained and "is significant" in found.outcome()
    assert_allclose(found.permittivity.place_mm, SPOT_MM, atol=3.1)
    true = rise * 0.55  # what a blur of 4 mm leaves of 9 mm by 9 mm
    assert 0.4 < found.permittivity.largest / true < 1.3


@pytest.mark.parametrize(("shift_mm", "comparable"), [(1.5, True), (6, False)])
def test_a_motion_is_measured_and_is_no_change(change, shift_mm, comparable):
    found = change(measured(clean(shift_mm=shift_mm), 1))
    assert found.motion.mm == pytest.approx(shift_mm, rel=0.25) and not found.alarm
    assert found.comparable == comparable and any("has moved" in w for w in found.warnings)


def test_a_scan_less_itself_is_no_change():
    data = tiny_ring.measurements()
    found = mw.scan_difference(data, data, tiny_ring.result())
    assert found.outcome() == "ε has not changed." and found.alarm is False
    assert found.outcome() in repr(found) and len(repr(found)) < 200


def test_scans_that_cannot_be_paired_are_refused(change):
    scan = clean()
    elsewhere = replace(scan.antennas, positions_mm=scan.antennas.positions_mm + 2)
    for other, words in [
        (replace(scan, frequencies_ghz=1.01 * scan.frequencies_ghz), "same frequencies"),
        (replace(scan, antennas=elsewhere), "same antennas"),
        (scan.without_ports(tuple(range(1, 7))), "too few channels"),
        (replace(scan, values=scan.values[:, ::-1].conj()), "differ too much"),
    ]:
        with pytest.raises(mw.InputError, match=words):
            change(other)


def test_whitening_has_its_transpose():
    spectra, rng = tiny_ring.result().final.spectra, np.random.default_rng(0)
    *nuisances, values = rng.standard_normal((3, 2 * spectra.measured.size))
    scans = measured(clean(), 1), measured(clean(), 2)
    pair = WhitenedDifference(*scans, spectra, np.array(nuisances))
    other = rng.standard_normal(len(pair.data))
    assert other @ pair.whitened(values) == pytest.approx(values @ pair.transposed(other))
    assert 0.7 < pair.data.std() < 1
