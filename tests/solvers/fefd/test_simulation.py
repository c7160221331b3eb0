import numpy as np
import pytest
from references.small_runs import ball_medium, small_settings

from napari_microwave import InputError, Simulation, simulate
from napari_microwave.runs.computing import snapshots
from napari_microwave.simulation.plane_waves import data_mesh
from napari_microwave.solvers.fefd.sources import Receivers

SETTINGS = small_settings(views="-y/z", refinements=0)
MEDIUM = ball_medium(SETTINGS)
SCENE, GRID = MEDIUM.scene, MEDIUM.scene.grid(SETTINGS.sampling_mm)


def field(**changes):
    return simulate(MEDIUM, SETTINGS.changed(**changes)).views[0].field


def test_noise_is_seeded_and_scaled_by_the_transmitted_peak():
    clean, noisy = field(noise=0), field(noise=0.1)
    transmitted = clean[:, : clean.shape[1] // 2]
    assert (noisy - clean).std() == pytest.approx(
        0.1 * np.linalg.norm(transmitted, axis=2).max(), rel=0.01
    )
    assert np.array_equal(noisy, field(noise=0.1))
    assert not np.array_equal(noisy, field(noise=0.1, seed=1))


@pytest.mark.parametrize(
    ("receivers", "sides"), [("transmitted", [0]), ("lit", [1]), ("both", [0, 1])]
)
def test_receivers_lie_on_the_chosen_faces_at_the_chosen_spacing(receivers, sides):
    settings = SETTINGS.changed(receivers=receivers, receiver_spacing_mm=12)
    view = simulate(MEDIUM, settings).views[0]
    assert np.unique(view.positions_mm[:, 1]) == pytest.approx(SCENE.domain_mm[sides, 1])
    assert np.diff(np.unique(view.positions_mm[:, 0])) == pytest.approx(12)
    assert view.field.shape == (len(view.times_ns), len(view.positions_mm), 3)


@pytest.mark.parametrize("permittivity", [5, 15], ids=["empty", "ball"])
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_data_mesh_is_as_deep_as_asked(permittivity, depth):
    medium = ball_medium(SETTINGS, permittivity=permittivity, conductivity=0)
    assert data_mesh(medium, GRID, depth).depth == depth


def test_receivers_interpolate_and_have_a_transpose():
    rng = np.random.default_rng(0)
    positions = rng.uniform(*SCENE.domain_mm, (40, 3))
    positions[:, 2] = SCENE.domain_mm[0, 2] + rng.uniform(0, 4, 40)
    receivers = Receivers(positions, SCENE, GRID, components=(2, 0))
    coordinates = SCENE.to_mm(receivers.nodes * GRID.step).T[None]
    assert pytest.approx(positions[:, [2, 0]], abs=1e-3) == receivers.read(coordinates)[0].T
    x, y = rng.standard_normal((5, 3, len(receivers.nodes))), rng.standard_normal((5, 2, 40))
    assert np.vdot(receivers.read(x), y) == pytest.approx(np.vdot(x, receivers.spread(y)))


@pytest.mark.parametrize(
    ("position", "where"), [(-500, "outside the domain"), (30, "imaged region")]
)
def test_misplaced_receivers_are_refused(position, where):
    data = simulate(MEDIUM, SETTINGS)
    data.views[0].positions_mm[0] = position
    simulation = Simulation(data, SETTINGS)
    with pytest.raises(InputError, match=where):
        simulation.predict(simulation.start)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"duration": 1.0}, "`duration`.*at least"), ({"omega": 500}, "`omega`.*shorter than")],
)
def test_impossible_pulses_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        field(**changes)


def test_snapshots_show_the_pulse_moving_at_the_speed_of_light():
    frames = list(snapshots(ball_medium(SETTINGS, permittivity=5, conductivity=0), SETTINGS))
    (t0, early, _), (t1, late, _) = frames[8], frames[24]
    moved_mm = (early[0, :, 0].argmax() - late[0, :, 0].argmax()) * SETTINGS.sampling_mm
    assert moved_mm == pytest.approx((t1 - t0) * 299.79 / np.sqrt(5), abs=SETTINGS.sampling_mm)
