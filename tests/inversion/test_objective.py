from dataclasses import replace

import numpy as np
import pytest
from references.small_runs import ball_medium, small_settings
from references.taylor import remainder_order
from threadpoolctl import threadpool_limits

from napari_microwave import Simulation, simulate
from napari_microwave.inversion.objective import Checkpoints, Objective
from napari_microwave.inversion.regularisation import Slopes
from napari_microwave.simulation.plane_wave_shots import noise_level
from napari_microwave.simulation.plane_waves import WaveStage, data_mesh
from napari_microwave.survey.plane_waves import Smoothing, along_time, matching_filter

SETTINGS = small_settings(views="+x/y -z/x", receiver_spacing_mm=7, regularisation=1e-3)
MEDIUM = ball_medium(SETTINGS)


@pytest.fixture(scope="module")
def data():
    return simulate(MEDIUM, SETTINGS)


def stage_on(depth, data, width=0.06, settings=SETTINGS, **changes):
    mesh = data_mesh(MEDIUM, MEDIUM.scene.grid(SETTINGS.sampling_mm), depth)
    stage = WaveStage(Simulation(data, settings).engine, mesh, width)
    stage.work = replace(stage.work, **changes)
    return stage


def fit(stage, model):
    return stage.fit(np.array(model, np.float32))


def background(stage):
    return np.repeat([[1.5], [1.0]], stage.mesh.size, axis=1).astype(np.float32)


@pytest.mark.parametrize("depth", [0, 2])
@pytest.mark.parametrize("unknown", [0, 1], ids=["permittivity", "conductivity"])
def test_taylor_remainder_of_the_whole_functional_has_slope_two(data, depth, unknown):
    stage = stage_on(depth, data, stride=1)
    simulation = Simulation(data, SETTINGS).at(stage, background(stage))
    objective = Objective(simulation, SETTINGS, Checkpoints())
    start = objective(objective.x0)
    direction = np.zeros((2, stage.mesh.size))
    direction[unknown] = start.gradient.reshape(2, -1)[unknown]
    direction = direction.ravel() / np.linalg.norm(direction)
    # σ bends the functional less, so its remainder meets float32 rounding at larger steps.
    sizes = (0.02, 0.08)[unknown] / 2.0 ** np.arange(4)
    order = remainder_order(
        lambda h: objective(start.x + h * direction).value,
        start.value,
        start.gradient @ direction,
        sizes,
    )
    assert order == pytest.approx(2, abs=0.1)


def test_roughness_has_its_gradient_and_spares_edges(data):
    mesh = stage_on(2, data).mesh
    roughness, rng = Slopes(mesh, 40).cauchy, np.random.default_rng(0)
    speckle, direction = 0.3 * rng.standard_normal((2, mesh.size))
    ahead, behind = (roughness(speckle + h * direction)[0] for h in (1e-4, -1e-4))
    assert (ahead - behind) / 2e-4 == pytest.approx(roughness(speckle)[1] @ direction, rel=1e-5)
    assert roughness(np.full(mesh.size, 3.0))[0] == 0
    step = mesh.points[:, 0] > mesh.points[:, 0].mean()
    assert roughness(8.0 * step)[0] < 2 * roughness(4.0 * step)[0]


@pytest.mark.parametrize("width", [0.2, 0.03])
def test_sampled_wavefield_gives_nearly_the_exact_gradient(data, width):
    stage = stage_on(1, data, width)
    assert stage.work.stride >= 2
    sampled = fit(stage, background(stage)).gradient
    exact = fit(stage_on(1, data, width, stride=1), background(stage)).gradient
    assert (np.linalg.norm(sampled - exact, axis=1) < 0.02 * np.linalg.norm(exact, axis=1)).all()


def test_truth_on_the_data_mesh_leaves_the_noise_floor(data):
    stage = stage_on(2, data)
    found = fit(stage, MEDIUM.on(stage.mesh))
    assert found.misfit == pytest.approx(found.noise_floor, rel=0.02)
    assert fit(stage, background(stage)).misfit > 2 * found.noise_floor


def test_traces_alone_are_those_of_a_fit(data):
    stage = stage_on(0, data)
    with threadpool_limits(1, "blas"):  # as in a run; more threads round otherwise
        alone, fitted = stage.traces(background(stage)), stage.fit(background(stage)).traces
    assert np.array_equal(alone.predicted, fitted.predicted)


def test_noise_is_estimated_where_it_is_not_stated(data):
    view = data.views[0]
    assert noise_level(replace(view, noise=None)) == pytest.approx(view.noise, rel=0.05)


def test_empty_scan_removes_what_the_model_gets_wrong():
    settings = SETTINGS.changed(finer_simulation=True, refinements=0, noise=0)
    empty = simulate(ball_medium(settings, permittivity=5, conductivity=0), settings)
    stage = stage_on(0, empty, width=0.03)
    nothing = background(stage) * 0 + [[1], [0]]
    raw = fit(stage_on(0, empty, 0.03, SETTINGS.changed(calibrate=False)), nothing).misfit
    assert fit(stage, nothing).misfit < 1e-6 * raw


def test_matching_filter_carries_a_delay_and_a_gain_over_to_other_waves():
    times = np.arange(120)

    def wave(arrival):
        return np.exp(-(((times - arrival) / 4) ** 2))[:, None]

    matching = matching_filter(wave(40), 0.8 * wave(42.5))
    assert matching @ wave(70) == pytest.approx(0.8 * wave(72.5), abs=0.01)
    assert np.array_equal(matching_filter(0 * wave(40), wave(40)), np.eye(120))


def test_smoothing_does_not_depend_on_the_sampling():
    smoothing = Smoothing(width=0.05, duration=3.0, cutoff=0.1)
    even, uneven = np.linspace(0, 3, 150), 3 * np.linspace(0, 1, 400) ** 1.2
    first, second = (along_time(smoothing.matrix(t), np.sin(9 * t)) for t in (even, uneven))
    assert first == pytest.approx(second, abs=5e-3)
    inside = (smoothing.times > 0.3) & (smoothing.times < 2.4)
    expected = np.exp(-((9 * 0.05) ** 2) / 2) * np.sin(9 * smoothing.times)
    assert first[inside] == pytest.approx(expected[inside], abs=1e-4)
    assert np.abs(first[smoothing.times > 3]).max() < 0.1
