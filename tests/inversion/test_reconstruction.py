from dataclasses import fields, replace

import numpy as np
import pytest
from references.small_runs import ball_medium, small_settings

from napari_microwave import Cancelled, InputError, Result, reconstruct, score, simulate
from napari_microwave.runs.forecast import forecast

SETTINGS = small_settings()
MEDIUM = ball_medium(SETTINGS)


@pytest.fixture(scope="module")
def data():
    return simulate(MEDIUM, SETTINGS)


def run(data, settings, **options):
    return Result.collect(reconstruct(data, settings, **options), settings)


@pytest.fixture(scope="module")
def result(data):
    return run(data, SETTINGS)


def test_permittivity_and_conductivity_are_found_together(data, result):
    assert data.known_conductivity is None
    first, final = result.iterates[0], result.final
    assert (first.nodal_permittivity == 1).all()
    assert not first.nodal_conductivity.any()
    scores = score(final, MEDIUM)
    assert scores["blurred_error"] < 0.25
    assert scores["conductivity_blurred_error"] < 0.6
    assert scores["centroid_mm"] < 2
    assert final.residual_over_noise == pytest.approx(1, abs=0.05)


def test_iterates_tell_the_story_of_the_run(result):
    *earlier, final = result.iterates
    assert final.stopped
    assert not any(iterate.stopped or iterate.traces for iterate in earlier)
    assert final.mesh.depth == 1
    assert final.traces.predicted.shape == final.traces.smoothed.shape
    ends = [iterate for iterate in result.iterates if iterate.stage_ended]
    assert [iterate.stage for iterate in ends] == list(range(final.stage + 1))
    *on_the_first_mesh, on_refining = np.diff([iterate.smoothing_ns for iterate in ends])
    assert max(on_the_first_mesh) < 0 and on_refining == 0  # as `tissue` has it
    assert (np.diff([iterate.progress for iterate in result.iterates]) >= 0).all()
    with pytest.raises(ValueError, match="read-only"):
        final.nodal_permittivity[0] = 2


def test_measurements_hold_no_truth(data):
    names = {"scene", "views", "known_conductivity", "scan"}
    assert {field.name for field in fields(data)} == names
    other = ball_medium(SETTINGS, permittivity=5, conductivity=0).scene
    assert np.array_equal(other.region_mm, data.scene.region_mm)


@pytest.mark.parametrize("algorithm", [4, 5])
def test_papers_algorithms_refine_twice_within_the_bounds(algorithm):
    settings = small_settings(
        views="+z/y", conductivity="known", optimiser="cg", iterations=3, algorithm=algorithm,
        refinements=2, beta=0.8, refine_by_contrast=False, permittivity_min=1, permittivity_max=2,
        stop_at_noise=False,
    )  # fmt: skip
    result = run(simulate(ball_medium(settings), settings), settings)
    nodes = {iterate.level: iterate.mesh.node_count for iterate in result.iterates}
    assert nodes[0] < nodes[1] < nodes[2]
    assert result.final.conductivity() is None
    found = result.final.nodal_permittivity
    assert (found.min(), found.max()) == (1, 2)
    assert score(result.final, MEDIUM)["blurred_error"] < 0.8


@pytest.mark.parametrize(
    ("changes", "level", "reason"),
    [
        ({"algorithm": 3}, 0, "last mesh allowed"),
        ({"tol2": 1.0}, 0, "tol₂"),
        ({"tol1": 10.0, "refinements": 2}, 1, "tol₁"),
        ({"gradient_tolerance": 1.0, "algorithm": 3}, 0, "θ"),
        (
            {"norm_tolerance": 1.0, "algorithm": 3, "iterations": 9, "stagnation": 0},
            0,
            "stabilised",
        ),
    ],
)
def test_each_stopping_rule_ends_a_run(data, changes, level, reason):
    settings = SETTINGS.changed(**{"iterations": 1, "stop_at_noise": False, **changes})
    final = run(replace(data, views=data.views[:1]), settings).final
    assert final.level == level
    assert reason in final.stopped


def test_literal_procedure_has_one_stage_a_mesh(data, result):
    literal = run(data, SETTINGS.changed(continuation=False, iterations=1))
    assert [iterate.level for iterate in literal.iterates if iterate.stage_ended] == [0, 1]
    assert literal.iterates[0].smoothing_ns < result.iterates[0].smoothing_ns / 4


def test_noise_alone_draws_nothing():
    settings = SETTINGS.changed(noise=0.1)
    empty = ball_medium(settings, permittivity=5, conductivity=0)
    final = run(simulate(empty, settings), settings).final
    assert final.permittivity().max() < 1.5 * 5
    assert "noise" in final.stopped
    assert score(final, empty)["blurred_error"] is None


def test_threads_do_not_change_the_image(data, result):
    for threads in (1, 6):
        final = run(data, SETTINGS.changed(threads=threads)).final
        assert np.array_equal(final.nodal_permittivity, result.final.nodal_permittivity)


def test_cancelled_run_resumes_from_its_journal(data, result):
    journal = {}
    with pytest.raises(Cancelled):
        run(data, SETTINGS, journal=journal, cancelled=lambda: len(journal) >= 9)
    resumed = run(data, SETTINGS, journal=journal)
    assert np.array_equal(resumed.final.nodal_permittivity, result.final.nodal_permittivity)
    # With every fit on record, only the verdict's solves are left to notice the flag.
    replayed = []
    with pytest.raises(Cancelled):
        replayed.extend(reconstruct(data, SETTINGS, journal=journal, cancelled=lambda: True))
    assert [it.misfit for it in replayed] == [it.misfit for it in result.iterates[:-1]]


def test_missing_conductivity_is_explained(data):
    with pytest.raises(InputError, match="`conductivity`.*no known σ"):
        run(data, SETTINGS.changed(conductivity="known"))


def test_what_cannot_fit_is_refused_with_a_remedy(data):
    tight = SETTINGS.changed(memory_gb=0.1)
    for attempt in (lambda: forecast(MEDIUM, tight), lambda: run(data, tight)):
        with pytest.raises(InputError, match=r"needs at least 0\.\d+ GB.*`sampling_mm`"):
            attempt()


def test_forecast_grows_with_the_mesh_and_warns_of_a_coarse_one():
    coarse, fine, finest = (
        forecast(MEDIUM, SETTINGS.changed(sampling_mm=mm)) for mm in (5, 2.5, 1.25)
    )
    assert fine.memory_gb > coarse.memory_gb
    assert finest.seconds > 4 * fine.seconds
    (warning,) = forecast(
        MEDIUM, SETTINGS.changed(omega=2 * SETTINGS.omega, sampling_mm=5)
    ).warnings
    mended = float(warning.removesuffix(".").rpartition("`sampling_mm` to ")[2])
    assert not forecast(
        MEDIUM, SETTINGS.changed(omega=2 * SETTINGS.omega, sampling_mm=mended)
    ).warnings
    assert not fine.warnings
