"""From a simulation in open space to its image, with plane waves and with an array."""

from dataclasses import replace

import numpy as np
import pytest
from references.small_runs import CENTRE_MM, ball_medium, small_settings
from references.taylor import remainder_order
from scipy.spatial.transform import Rotation

from napari_microwave import Result, Settings, Simulation, reconstruct, score, simulate
from napari_microwave.inversion.objective import Checkpoints, Objective
from napari_microwave.simulation.scenes import planned

ARRAY = Settings.from_preset(
    "scanner", antenna_count=16, sampling_mm=6, band_ghz=(0.6, 1.5), refinements=0, threads=1
)


@pytest.fixture(
    scope="module",
    params=[{"walls": "absorbing", "dispersion": "tissue"}, {"tie_conductivity": True}],
    ids=["open space", "Neumann boundaries"],
)
def waves(request):
    settings = small_settings(views="+x/y", refinements=0, threads=1, **request.param)
    return simulate(ball_medium(settings), settings), settings


@pytest.mark.parametrize("number", [0, -1], ids=["coarser grid", "own mesh"])
@pytest.mark.parametrize("unknown", [0, 1], ids=["permittivity", "departure"])
def test_taylor_slope_is_two_where_poles_and_loss_follow_the_permittivity(waves, number, unknown):
    data, settings = waves
    simulation = Simulation(data, settings.changed(widest_smoothing=0.5))
    mesh, stage = simulation.mesh, simulation.first_stages[number]
    assert (stage.coarse is not None) == (number == 0)
    solved = stage.coarse or stage
    solved.work = replace(solved.work, stride=1)
    start = np.repeat(np.float32([[2.5], [4.0]]), mesh.size, axis=1)
    simulation.free = np.ones(mesh.size, bool)
    objective = Objective(simulation.at(stage, start), settings, Checkpoints())
    at = objective(objective.x0)
    direction = np.zeros((2, mesh.size))
    direction[unknown] = at.gradient.reshape(2, -1)[unknown]
    direction = direction.ravel() / np.linalg.norm(direction)
    sizes = (0.04, 0.16)[unknown] / 2.0 ** np.arange(3)
    order = remainder_order(
        lambda h: objective(at.x + h * direction).value, at.value, at.gradient @ direction, sizes
    )
    assert order == pytest.approx(2, abs=0.1)


def test_a_region_thinner_than_the_coarser_grids_is_solved_on_its_own_mesh(waves):
    data, settings = waves
    region = data.scene.region_mm.copy()
    region[1, 0] = region[0, 0] + settings.sampling_mm
    thin = replace(data, scene=replace(data.scene, region_mm=region))
    stages = Simulation(thin, settings.changed(widest_smoothing=0.5)).first_stages
    assert len(stages) > 1 and all(stage.coarse is None for stage in stages)


@pytest.fixture(scope="module")
def ball_scan():
    return simulate(ball_medium(ARRAY, permittivity=25, conductivity=0.5), ARRAY).scan


def test_array_that_is_turned_shifted_and_renumbered_finds_the_ball_in_its_own_frame(ball_scan):
    turn, shift = Rotation.from_euler("xz", (40, 70), degrees=True), np.array([300.0, -90, 15])
    antennas, order = ball_scan.antennas, np.random.default_rng(0).permutation(16)
    moved = replace(
        antennas,
        positions_mm=turn.apply(antennas.positions_mm)[order] + shift,
        directions=turn.apply(antennas.directions)[order],
    )
    scan = replace(ball_scan, antennas=moved, channels=np.argsort(order)[ball_scan.channels])
    result = Result.collect(reconstruct(planned(scan, ARRAY), ARRAY), ARRAY)
    contrast, affine = result.final.permittivity() - 10, result.final.scene.voxels.affine
    middle = (
        affine[:3, :3] @ np.argwhere(contrast > contrast.max() / 2).mean(axis=0) + affine[:3, 3]
    )
    assert result.explained
    assert np.linalg.norm(middle - turn.apply(CENTRE_MM) - shift) < 3


def test_ring_in_a_dispersive_liquid_gives_the_slice():
    settings = Settings.from_preset(
        "ring", antenna_count=12, sampling_mm=4, refinements=0, threads=1,
        background_permittivity=14, background_conductivity=0.5, background_relaxation=(10, 80),
    )  # fmt: skip
    medium = ball_medium(settings, permittivity=30, conductivity=0.7)
    result = Result.collect(reconstruct(simulate(medium, settings), settings), settings)
    assert result.explained and score(result.final, medium)["blurred_error"] < 0.25
