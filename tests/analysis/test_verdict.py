"""benchmarks/verdict.py measures the verdict. Here each of its rules is seen to work."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from references import tiny_run
from references.tiny_ring import SETTINGS as RING
from references.tiny_ring import measurements as ring

import napari_microwave as mw
from napari_microwave.analysis.verdict import judged
from napari_microwave.calibration.scattered_field import calibrate
from napari_microwave.simulation.residuals import Energies, Residuals, trace_energies
from napari_microwave.simulation.scans import ErrorModel
from napari_microwave.survey.plane_waves import Smoothing, along_time

WAVES = tiny_run.SETTINGS.changed(refinements=0, iterations=8, omega=10, receiver_spacing_mm=16)


def verdict_on(last, residuals, highest=10, findings=(), notes=()):
    return judged(last, residuals, highest, findings, notes, ([], {}))


def inverted(data, settings):
    return mw.Result.collect(mw.reconstruct(data, settings), settings)


@cache
def waves():
    return mw.simulate(tiny_run.medium(WAVES), WAVES)


def test_only_the_last_iterate_is_judged_and_a_good_image_passes():
    result = inverted(waves(), WAVES)
    assert (result.explained, result.warnings) == (True, [])
    assert mw.Result(WAVES, result.iterates[:-1]).explained is None


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda view: replace(view, times_ns=view.times_ns + 0.3), ("unexplained", "delay")),
        (lambda view: replace(view, noise=1.0), ("stated noise is too high",)),
        (
            lambda view: replace(view, positions_mm=view.positions_mm[:2], field=view.field[:, :2]),
            ("too few",),
        ),
    ],
    ids=["late", "noise overstated", "two receivers"],
)
def test_spoiled_traces_are_not_explained(spoil, words):
    result = inverted(replace(waves(), views=tuple(map(spoil, waves().views))), WAVES)
    assert result.explained is False and words[0] in result.warnings[0]
    assert all(word in " ".join(result.warnings) for word in words)
    assert sum(words[0] in warning for warning in result.final.verdict.warnings) == 1


def test_an_image_against_its_bound_is_not_explained():
    result = inverted(waves(), WAVES.changed(permittivity_max=1.2))
    assert result.explained is False and "upper bound" in result.warnings[0]


def test_an_image_that_a_low_bound_cuts_off_is_not_explained_however_well_it_fits():
    fitting, final = Energies(99, scattered=1), tiny_run.result().final
    residuals = Residuals(fitting, {"view": fitting})
    for highest, explained in ((2, False), (10, True)):
        values = np.where(np.arange(final.mesh.size) % 2, highest, 1.0)
        verdict = verdict_on(replace(final, nodal_permittivity=values), residuals, highest)
        assert verdict.explained is explained and "upper bound" in verdict.warnings[0]


def test_less_may_be_left_of_a_scan_with_a_likely_fault_but_a_note_is_none():
    energies, final = Energies(99, scattered=1, residual=0.25**2), tiny_run.result().final
    residuals, said = Residuals(energies, {"view": energies}), ["Something."]
    assert verdict_on(final, residuals, findings=said, notes=said).explained
    assert not verdict_on(final, residuals, findings=said).explained


def test_held_out_channels_judge_a_scan_and_do_not_shape_its_image():
    scan = replace(ring().scan, notes=("Read with care.",))
    good = inverted(replace(ring(), scan=scan), RING)
    assert (good.explained, good.warnings) == (True, ["Read with care."])
    fitted = ErrorModel(calibrate(scan, scan.empty)).fitted
    pairs = np.sort(good.final.spectra.ports[~fitted])
    held = (np.sort(scan.antennas.ports[scan.channels])[:, None] == pairs).all(axis=2).any(axis=1)
    # Of the same size as before, so that the weights stay.
    values = np.where(held, 2 * scan.empty - scan.values, scan.values)
    bad = inverted(replace(ring(), scan=replace(scan, values=values)), RING)
    assert bad.final.permittivity() == pytest.approx(good.final.permittivity(), rel=0.01)
    assert bad.explained is False and "left out of the fit" in bad.warnings[0]


@pytest.mark.parametrize("gain", [1, 0.7])
def test_a_change_of_gain_that_few_antennas_can_fit_is_not_explained(gain):
    array = {"sources": "cylinder", "antenna_count": 11, "band_ghz": (0.7, 1.8), "sampling_mm": 6}
    settings = mw.Settings.from_preset("scanner", refinements=0, threads=1, **array)
    ball = np.linalg.norm(np.indices((17, 17, 15)).T - [7, 9, 7], axis=-1).T < 6.5
    given = {"voxel_mm": 3, "labels": "permittivity", "conductivity": 0.15 + 0.4 * ball}
    phantom = mw.load_phantom(10 + 20.0 * ball, **given)
    truth = mw.place(phantom, settings)
    data = mw.simulate(truth, settings)
    result = inverted(
        replace(data, scan=replace(data.scan, values=gain * data.scan.values)), settings
    )
    assert result.explained is (gain == 1)
    evidence = result.final.verdict.evidence
    assert evidence["unexplained"] < evidence["tolerance"]  # so the residual alone would pass it


def test_a_model_that_misses_the_empty_scan_explains_nothing():
    energies, final = Energies(99, scattered=1), tiny_run.result().final
    for misfit, explained in ((0.1, True), (0.3, False)):
        residuals = Residuals(energies, {"port 1": energies}, True, energies, empty_misfit=misfit)
        assert verdict_on(final, residuals).explained is explained


def test_a_scan_that_is_its_own_empty_scan_is_not_explained():
    scan = replace(ring().scan, values=ring().scan.empty)
    assert inverted(replace(ring(), scan=scan), RING).explained is False


def test_pure_noise_is_never_taken_for_signal():
    rng, positions = np.random.default_rng(0), np.outer(np.arange(30.0), [1, 0, 0])
    smoother = Smoothing(0.05, 1.0, 0.1).matrix(np.linspace(0, 1, 100))
    noises = [along_time(smoother, rng.normal(0, 0.3, (100, 3, 30))) for _ in range(40)]
    found = [trace_energies(noise, noise, 0, positions, smoother, 0.3) for noise in noises]
    assert not any(energies.has_signal or energies.unexplained for energies in found)
    sums = [energies.residual for energies in found]
    assert np.mean(sums) == pytest.approx(found[0].noise, rel=0.03)
    assert np.std(sums) == pytest.approx(found[0].noise_variance ** 0.5, rel=0.3)


def test_the_one_port_that_does_not_fit_is_named():
    parts = {
        f"port {n}": Energies(9, scattered=1, residual=0.8 if n == 3 else 0.01) for n in range(10)
    }
    residuals = Residuals(sum(parts.values(), Energies()), parts)
    (warning,) = verdict_on(tiny_run.result().final, residuals).warnings
    assert "fits port 3 far worse" in warning
