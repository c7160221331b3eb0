"""The priors of tissue give way where the data disagree. benchmarks/rods.py has many more rods."""

import numpy as np
import pytest
from references.rods import METAL, means_within, rod_scan

import napari_microwave as mw
from napari_microwave.diagnostics.verdict import MOST_UNPREDICTED
from napari_microwave.forward.residuals import scan_residuals
from napari_microwave.inversion.regularisers import Mixture, TotalVariation
from napari_microwave.runs import computing
from napari_microwave.settings.scenes import for_any_material

CENTRE = (10, -6)
QUICK = {"sampling_mm": 4, "band_ghz": (0.5, 1.6), "iterations": 4, "refined_iterations": 1}


def inverted(liquid, rod, centre=CENTRE, radius=14):
    measurements, settings = rod_scan(liquid, rod, centre, radius, antennas=12, **QUICK)
    return mw.Result.collect(mw.reconstruct(measurements, settings), settings)


@pytest.mark.parametrize(
    ("liquid", "rod"), [((2.8, 0.01), (2.0, 0)), ((20, 0.6), (40, 0)), ((20, 0.6), (1, 0))]
)
def test_a_rod_that_is_no_tissue_gets_its_own_values(liquid, rod, monkeypatch):
    fits, as_built = [], computing.as_built
    monkeypatch.setattr(computing, "as_built", lambda *given: fits.append(1) or as_built(*given))
    result = inverted(liquid, rod)
    assert len(fits) == 1
    permittivity, conductivity = means_within(result.final, CENTRE, 9)
    assert permittivity == pytest.approx(rod[0], rel=0.15) and conductivity < 0.1
    assert result.explained and "priors were dropped" in result.warnings[0]
    assert result.final.verdict.evidence["conductivity_from_prior"] == 0
    progress = [iterate.progress for iterate in result.iterates]
    assert progress == sorted(progress)


def test_salt_water_in_oil_is_not_taken_for_an_absorber():
    final = inverted((2.8, 0.01), (75, 1.2), radius=18).final
    assert means_within(final, CENTRE, 13) == pytest.approx([75, 1.2], rel=0.15)


def discs(simulation, *parts):
    """A model with the liquid's σ, from the radius and ε of each disc."""
    distances = np.linalg.norm(simulation.points_mm[:, :2], axis=1)
    model = simulation.background.astype(float)
    for radius, permittivity in parts:
        inside = np.flatnonzero(simulation.free)[distances < radius]
        model[0, inside] = permittivity / simulation.scene.background
    return model


@pytest.mark.parametrize(
    ("liquid", "parts", "dropped"),
    [
        (20, [(15, 3.5)], True),
        (20, [(15, 62)], True),
        (78, [(15, 12)], True),
        (20, [(15, 12)], False),
        (20, [(50, 36), (48, 3.5), (15, 45)], False),
    ],
    ids=["lower bound", "upper bound", "in water", "within the bounds", "a fatty breast"],
)
def test_one_material_at_a_bound_is_no_tissue_but_a_breast_is(liquid, parts, dropped):
    simulation = mw.Simulation(*rod_scan((liquid, 0.5), (9, 0), CENTRE, 9, antenna_tolerance_mm=0))
    model, mass = discs(simulation, *parts), simulation.mesh.mass
    assert simulation.materials.is_no_tissue(model, simulation.background, mass) is dropped


def test_the_terms_for_any_material_have_their_gradients_and_favour_one_level():
    scan, settings = rod_scan((20, 0.5), (9, 0), CENTRE, 9, antenna_tolerance_mm=0)
    simulation = mw.Simulation(scan, for_any_material(scan, settings))
    step, ramp = discs(simulation, (15, 3)), discs(simulation, (25, 30), (18, 12), (12, 2))
    assert Mixture(simulation, 1)(step)[0] == pytest.approx(0, abs=1e-9)
    assert Mixture(simulation, 1)(ramp)[0] > 1
    change = 1e-6 * np.random.default_rng(0).standard_normal(ramp.shape)
    for term in Mixture(simulation, 1), TotalVariation(simulation, 1):
        rise = (term(ramp + change)[0] - term(ramp - change)[0]) / 2
        assert np.sum(term(ramp)[1] * change) == pytest.approx(rise, rel=1e-3)


def test_a_channel_that_is_left_out_of_the_fit_is_not_blamed_on_the_others():
    simulation = mw.Simulation(*rod_scan((78, 0.4), (68, 0.2), CENTRE, 12, antenna_tolerance_mm=0))
    data = simulation.engine._calibrated(simulation.stage.grids)

    def judged(error):
        predicted = data.scattered + ~data.fitted * error
        return scan_residuals(data, predicted, np.arange(16), 21, 0.5)

    assert judged(3 * data.scattered).whole.residual == 0
    assert judged(3 * data.scattered).held_out.unexplained > MOST_UNPREDICTED
    assert judged(0.01 * data.totals / data.weights).held_out.unexplained < 0.15


def test_tissue_keeps_its_priors_and_says_how_much_of_its_conductivity_they_gave():
    result = inverted((10, 0.15), (25, 0.51))
    assert (result.explained, result.warnings) == (True, [])
    assert result.final.verdict.evidence["conductivity_from_prior"] > 0.6


def test_metal_is_named():
    assert "conducts like metal" in " ".join(inverted((20, 0.2), METAL, radius=6).warnings)


def test_an_object_across_the_edge_is_named():
    result = inverted((10, 0.15), (20, 0.4), centre=(58, 15.5), radius=9)
    assert "crosses the edge" in " ".join(result.warnings)


def test_the_tolerance_grows_with_the_cells_and_with_what_the_empty_scan_leaves():
    def tolerance(measurements, settings):
        simulation = mw.Simulation(measurements, settings.changed(antenna_tolerance_mm=0))
        return simulation.residuals(simulation.start_model).tolerance

    fine, coarse = (rod_scan((10, 0.15), (20, 0.4), CENTRE, 9, sampling_mm=step) for step in (3, 5))
    assert 0.08 <= tolerance(*fine) < 0.12 < tolerance(*coarse)
    fine[0].scan.empty[:, ::3] *= 1.5
    assert tolerance(*fine) > 0.2


def test_a_breast_full_of_gland_leaves_its_false_minimum():
    settings = mw.Settings.from_preset("ring", antenna_count=16, refinements=0, threads=1)
    truth = mw.place(mw.synthetic_breast(13, gland_share=0.55), settings)
    *_, last = mw.reconstruct(mw.simulate(truth, settings), settings)
    assert mw.score(last, truth)["blurred_error"] < 0.1
    assert last.verdict.explained and "priors_dropped" not in last.verdict.evidence
