"""The priors of tissue give way where the data disagree. benchmarks/rods.py has many more rods."""

import numpy as np
import pytest
from references.rods import METAL, means_within, rod_scan
from scipy import ndimage

import napari_microwave as mw
from napari_microwave.inversion.adaptive_loop import StageResult, needed_to_drop_priors
from napari_microwave.inversion.objective import Checkpoints
from napari_microwave.inversion.regularisation import TotalVariation
from napari_microwave.inversion.uniform_objects import UniformObjects, objects_in
from napari_microwave.model.phantoms.tissues import CURVES
from napari_microwave.runs import computing
from napari_microwave.simulation.scenes import for_any_material, material_map

CENTRE = (10, -6)
QUICK = {
    "sampling_mm": 4,
    "band_ghz": (0.5, 1.6),
    "iterations": 4,
    "refined_iterations": 1,
    "edge_refinements": 0,
}


def inverted(liquid, rod, centre=CENTRE, radius=14):
    measurements, settings = rod_scan(liquid, rod, centre, radius, antennas=12, **QUICK)
    return mw.Result.collect(mw.reconstruct(measurements, settings), settings)


@pytest.mark.parametrize(
    ("liquid", "rod"), [((2.8, 0.01), (2.0, 0)), ((20, 0.6), (40, 0)), ((20, 0.6), (1, 0))]
)
def test_a_rod_that_is_no_tissue_gets_its_own_values(liquid, rod, monkeypatch):
    fits, as_built = [], computing.self_calibrated
    monkeypatch.setattr(
        computing, "self_calibrated", lambda *given: fits.append(1) or as_built(*given)
    )
    result = inverted(liquid, rod)
    assert len(fits) == 1
    permittivity, conductivity = means_within(result.final, CENTRE, 9)
    assert permittivity == pytest.approx(rod[0], rel=0.15) and conductivity < 0.1
    assert result.explained and "priors were dropped" in result.warnings[0]
    assert result.final.verdict.evidence["conductivity_from_prior"] == 0
    progress = [iterate.progress for iterate in result.iterates]
    assert progress == sorted(progress)


@pytest.mark.parametrize(
    ("liquid", "permittivity", "radius"),
    [((10, 0.15), 1.1, 9), ((6, 0.1), 1.1, 8)],
)
def test_foam_comes_out_right_by_default(liquid, permittivity, radius):
    *_, last = mw.reconstruct(
        *rod_scan(liquid, (permittivity, 0), CENTRE, radius, threads=1, antennas=12)
    )
    assert means_within(last, CENTRE, radius - 3)[0] == pytest.approx(permittivity, abs=0.2)
    assert last.verdict.explained


def simulated(parts, preset="ring", shape=(91, 91, 1), **changes):
    """The image and the truth of balls or rods, each a centre, a radius, ε and σ."""
    points = np.moveaxis(np.indices(shape), 0, -1) - np.subtract(shape, 1) / 2
    permittivity, conductivity = np.full(shape, 10.0), np.full(shape, 0.15)
    for centre, radius, *values in parts:
        inside = np.linalg.norm(points - centre, axis=-1) < radius
        permittivity[inside], conductivity[inside] = values
    settings = mw.Settings.from_preset(preset, threads=1, **changes)
    given = {"voxel_mm": 1, "labels": "permittivity", "conductivity": conductivity}
    truth = mw.place(mw.load_phantom(permittivity, **given), settings)
    *_, last = mw.reconstruct(mw.simulate(truth, settings), settings)
    return last, truth.resampled_to(last.scene).permittivity


def mean_inside(last, true, permittivity):
    inside = np.isclose(true, permittivity).squeeze()
    return last.permittivity().squeeze()[ndimage.binary_erosion(inside, iterations=2)].mean()


def test_each_of_two_rods_gets_its_own_value():
    images = simulated([((-18, 0, 0), 11, 1, 0), ((16, 8, 0), 10, 78, 0.4)], antenna_count=16)
    assert mean_inside(*images, 1) < 1.3 and mean_inside(*images, 78) == pytest.approx(78, rel=0.05)


def test_a_small_tumour_survives_in_an_object_that_is_otherwise_uniform():
    images = simulated([((0, 0, 0), 38, 20, 0.4), ((12, 8, 0), 4, 50, 1.1)], antenna_count=16)
    assert mean_inside(*images, 20) == pytest.approx(20, rel=0.02) and mean_inside(*images, 50) > 38


def test_a_ball_of_plastic_comes_out_right_among_few_antennas():
    array = {"sources": "cylinder", "antenna_count": 14, "band_ghz": (0.7, 1.8), "sampling_mm": 5}
    last, true = simulated([((4, -3, 0), 15, 2.1, 0)], "scanner", (49, 49, 41), **array)
    assert mean_inside(last, true, 2.1) == pytest.approx(2.1, abs=0.3) and last.verdict.explained


@pytest.mark.parametrize("preset", ["tissue", "scanner", "ring"])
def test_the_bounds_hold_all_published_tissue(preset):
    settings = mw.Settings.from_preset(preset)
    scene = mw.place(mw.load_phantom("sample:breast"), settings).scene
    bounds = scene.background * np.array(material_map(scene, settings).bounds)
    values = [curve.values_at(settings.frequency_ghz)[0] for curve in CURVES.values()]
    assert 2 < bounds[0] <= min(values) and max(values) <= bounds[1] < 70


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
        (20, [(15, 12)], True),
        (20, [(15, 62)], True),
        (78, [(15, 80)], True),
        (10, [(25, 2.4), (8, 30)], True),
        (20, [(15, 40)], False),
        (20, [(50, 36), (48, 3.5), (15, 45)], False),
    ],
    ids=["below the liquid", "upper bound", "in water", "lower bound", "gland", "a fatty breast"],
)
def test_what_the_bounds_may_hold_back_is_no_tissue_but_a_breast_is(liquid, parts, dropped):
    simulation = mw.Simulation(*rod_scan((liquid, 0.5), (9, 0), CENTRE, 9, antenna_tolerance_mm=0))
    reached = StageResult(None, discs(simulation, *parts), None, simulation, None)
    assert (needed_to_drop_priors(reached) > 1) is dropped


def test_the_terms_for_any_material_have_their_gradients():
    scan, settings = rod_scan((20, 0.5), (9, 0), CENTRE, 9, antenna_tolerance_mm=0)
    simulation = mw.Simulation(scan, for_any_material(scan, settings))
    step, ramp = discs(simulation, (15, 3)), discs(simulation, (25, 30), (18, 12), (12, 2))
    rng, term = np.random.default_rng(0), TotalVariation(simulation, 1, step)
    change = 1e-6 * rng.standard_normal(ramp.shape)
    rise = (term(ramp + change)[0] - term(ramp - change)[0]) / 2
    assert np.sum(term(ramp)[1] * change) == pytest.approx(rise, rel=1e-3)
    assert term(step)[0] == 0 and objects_in(simulation, ramp) is None

    uniform = UniformObjects(simulation, objects_in(simulation, step), Checkpoints())
    x, change = (
        uniform.x0 + rng.uniform(0, 0.2, uniform.x0.shape),
        3e-3 * rng.random(uniform.x0.shape),
    )
    rise = (uniform(x + change).value - uniform(x - change).value) / 2
    assert uniform(x).gradient @ change == pytest.approx(rise, rel=0.03)


def test_a_channel_that_is_left_out_of_the_fit_is_not_blamed_on_the_others():
    simulation = mw.Simulation(*rod_scan((78, 0.4), (68, 0.2), CENTRE, 12, antenna_tolerance_mm=0))
    data = simulation.stage.errors

    def judged(error):
        predicted = data.scan.values + ~data.fitted * error
        return data.residuals(predicted, 0.5)

    assert judged(3 * data.scan.values).whole.residual == 0
    assert judged(3 * data.scan.values).held_out.unexplained > 0.55
    assert judged(0.01 * data.totals / data.weights).held_out.unexplained < 0.15


def test_tissue_keeps_its_priors_and_says_how_much_of_its_conductivity_they_gave():
    result = inverted((10, 0.15), (25, 0.51))
    assert (result.explained, result.warnings) == (True, [])
    assert result.final.verdict.evidence["conductivity_from_prior"] > 0.6


def test_metal_in_water_is_named_and_has_its_size():
    measurements, settings = rod_scan(
        (78, 0.4),
        METAL,
        CENTRE,
        8,
        antennas=12,
        threads=1,
        band_ghz=(0.5, 0.8),
        sampling_mm=4,
        edge_refinements=0,
    )
    *_, last = mw.reconstruct(measurements, settings)
    area = np.sum(last.conductivity() > 100) * last.scene.voxels.spacing_mm[0] ** 2
    assert np.sqrt(area / np.pi) == pytest.approx(8, abs=1)
    assert last.verdict.explained and "conducts like metal" in " ".join(last.verdict.warnings)


def test_an_object_across_the_edge_is_named():
    result = inverted((10, 0.15), (20, 0.4), centre=(58, 15.5), radius=9)
    assert "crosses the edge" in " ".join(result.warnings)


def test_the_tolerance_grows_with_the_cells_and_with_what_the_empty_scan_leaves():
    def tolerance(measurements, settings):
        simulation = mw.Simulation(measurements, settings.changed(antenna_tolerance_mm=0))
        return simulation.stage.residuals(simulation.start_model).tolerance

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
