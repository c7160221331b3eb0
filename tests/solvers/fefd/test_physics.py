"""The solver against Maxwell's equations themselves, in scaled units."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from references import analytic, yee
from references.cases import face_nodes
from references.grids import grid_around

from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load, plane_wave_load
from napari_microwave.survey.plane_waves import PlaneWave, pulse

# Sources take nothing but the unit of time from their scene.
UNITS = Scene(VoxelGrid.from_spacing((2, 2, 2), 1), np.zeros((2, 3)), np.zeros((2, 3)), 5.0)

RADIUS, CORE_RADIUS = 1 / 4, 1 / 8
# No echo from a wall this far from the sphere's centre reaches a receiver within the duration.
WALL, DURATION = 3 / 2, 3.6
RECEIVERS = 3 / 8 * np.array([p for p in product((-1, 0, 1), repeat=3) if any(p)])


def smooth_pulse(times):
    """Smoother than the paper's, whose second derivative jumps and so limits the order."""
    return np.sin(np.pi * np.clip(times / 1.5, 0, 1)) ** 4


def smooth_load(discretisation, view):
    times = np.linspace(0, 1.5, 2000)
    source = PlaneWave(view, times * UNITS.time_unit_ns, smooth_pulse(times))
    return plane_wave_load(source, UNITS, discretisation, np.ones_like)


def paper_load(discretisation, view, omega):
    return plane_wave_load(pulse(view, omega, UNITS), UNITS, discretisation, np.ones_like)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def sphere(r, conductivity):
    share = np.sin(np.pi / 2 * np.clip((RADIUS - r) / (RADIUS - CORE_RADIUS), 0, 1)) ** 2
    return 1 + 8 * share, conductivity * share


@cache
def mie_transfer(conductivity):
    return analytic.sphere_scattering(lambda r: sphere(r, conductivity), RADIUS, RECEIVERS)


def sphere_mesh(cells):
    """`cells` to a unit length."""
    inner, margin = round(2 * RADIUS * cells) + 1, round((WALL - RADIUS) * cells)
    return Mesh(grid_around((inner,) * 3, (1 / cells,) * 3, margin))


def field_at(points, mesh, *medium):
    discretisation = Discretisation.stable(mesh, DURATION)
    solver = Solver(discretisation)
    if medium:
        solver.set_medium(np.array(medium))
    nodes = np.rint(points / mesh.grid.step).astype(int)
    return discretisation.times, solver.forward(smooth_load(discretisation, "+z/x"), nodes)


def incident_field(grid):
    """A plane wave is the same in a narrow box, which costs far less."""
    narrow = Grid((10, 10, grid.shape[2]), grid.step, (4, 4, 4), (2, 2, 2))
    return field_at((RECEIVERS + WALL) * (0, 0, 1), Mesh(narrow))[1]


@cache
def sphere_error(cells, conductivity, refinements=0):
    mesh = sphere_mesh(cells)
    for _ in range(refinements):
        mesh = mesh.refined(np.linalg.norm(mesh.points - WALL, axis=1) < RADIUS)
    medium = sphere(np.linalg.norm(mesh.points - WALL, axis=1), conductivity)
    times, total = field_at(RECEIVERS + WALL, mesh, *medium)
    exact = analytic.response(mie_transfer(conductivity), smooth_pulse, times - WALL)
    return relative_error(total - incident_field(mesh.grid), exact)


@pytest.mark.parametrize("conductivity", [0, 40])
def test_sphere_converges_to_the_mie_series_at_second_order(conductivity):
    coarse, fine = sphere_error(48, conductivity), sphere_error(64, conductivity)
    assert fine < coarse < 0.06
    assert np.log(coarse / fine) / np.log(64 / 48) == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("conductivity", [0, 40])
@pytest.mark.parametrize("refinements", [1, 2])
def test_local_refinement_brings_the_sphere_closer(refinements, conductivity):
    assert sphere_error(24, conductivity, refinements) < sphere_error(24, conductivity)


@pytest.mark.parametrize("conductivity", [0, 40])
def test_the_two_references_agree(conductivity):
    def medium(points_mm):
        eps, sigma = sphere(np.linalg.norm(points_mm, axis=-1) / 100, conductivity)
        return UNITS.background * eps, UNITS.conductivity_unit * sigma

    def incident(points_mm, time_ns):
        delay = points_mm[:, 2] / 100 + RADIUS
        return np.outer(smooth_pulse(time_ns / UNITS.time_unit_ns - delay), [1, 0, 0])

    times_ns, field = yee.scattered_field(
        medium,
        UNITS.background,
        incident,
        100 * RECEIVERS,
        half_width=100 * WALL,
        step=2.5,
        duration=(DURATION - WALL + RADIUS) * UNITS.time_unit_ns,
    )
    times = times_ns / UNITS.time_unit_ns - RADIUS
    exact = analytic.response(mie_transfer(conductivity), smooth_pulse, times)
    assert relative_error(field.transpose(0, 2, 1), exact) < 0.02


@pytest.mark.parametrize(("view", "conductivity"), [("+x/y", 0), ("+y/z", 4), ("+z/x", 40)])
def test_slab_transmits_with_the_analytic_delay_and_loss(view, conductivity):
    axis, polarisation = "xyz".index(view[1]), "xyz".index(view[3])
    # Cells are so wide across the beam that the slab's edges are too far away to be heard.
    step, inner = np.ones(3), np.full(3, 17)
    step[axis], inner[axis] = 1 / 200, 61
    mesh = Mesh(grid_around(tuple(inner.tolist()), tuple(step.tolist()), margin=4))
    discretisation = Discretisation.stable(mesh, duration=4.0)
    solver, share = Solver(discretisation), np.ones(inner)
    np.moveaxis(share, axis, 0)[[0, -1]] = 0.5  # these nodes lie on the slab's faces
    solver.set_medium(np.array([1 + 8 * share.ravel(), conductivity * share.ravel()]))
    receiver = np.array(mesh.grid.shape) // 2
    receiver[axis] = mesh.grid.shape[axis] - 1
    found = solver.forward(smooth_load(discretisation, view), receiver[None])[..., 0]

    transfer = analytic.slab_transmission(9, conductivity, thickness=60 * step[axis])
    exact = analytic.response(transfer, smooth_pulse, discretisation.times - 8 * step[axis])
    assert relative_error(found, np.outer(exact, np.eye(3)[polarisation])) < 0.005


@pytest.mark.parametrize("view", ["+x/y", "-x/z", "+y/z", "-y/x", "+z/x", "-z/y"])
def test_empty_scene_transmits_the_pulse_unchanged(view):
    axis, polarisation = "xyz".index(view[1]), "xyz".index(view[3])
    grid = grid_around((17, 20, 23), (0.025, 0.02, 0.022), margin=4)
    discretisation = Discretisation.stable(Mesh(grid), duration=3.0)
    far_face = face_nodes(grid, axis, side=int(view[0] == "+"))
    found = Solver(discretisation).forward(paper_load(discretisation, view, 2 * np.pi), far_face)
    since_arrival = discretisation.times - (grid.shape[axis] - 1) * grid.step[axis]
    delayed = (1 - np.cos(2 * np.pi * since_arrival.clip(0, 1))) / 2
    assert np.abs(found - np.outer(delayed, np.eye(3)[polarisation])[..., None]).max() < 0.01


def rough_field_peaks(seed, periods):
    """The largest field in each period of T = 3."""
    rng = np.random.default_rng(seed)
    mesh = Mesh(grid_around((15, 16, 17), (0.0389, 0.0368, 0.0326), margin=4))
    middle = mesh.points.mean(axis=0)
    for radius in (0.2, 0.1):
        near = np.linalg.norm(mesh.points - middle, axis=1) < radius
        mesh = mesh.refined(near & (rng.random(mesh.size) < 0.1))
    assert mesh.depth == 2
    discretisation = Discretisation.stable(mesh, duration=3.0 * periods)
    solver = Solver(discretisation)
    solver.set_medium(rng.choice([1.0, 10.0], mesh.size) * [[1], [0]])
    frames = solver.snapshots(paper_load(discretisation, "+z/y", omega=40), every=1)
    peaks = [strength.max() for _, strength in frames]
    return [part.max() for part in np.array_split(peaks, periods)]


@pytest.mark.parametrize("seed", range(6))
def test_no_growth_in_a_rough_medium_cut_by_two_levels(seed):
    first, second, third = rough_field_peaks(seed, periods=3)
    assert third < second < first


@pytest.mark.parametrize("seed", range(2))
def test_a_long_run_in_a_rough_lossless_medium_cut_by_two_levels_dies_away(seed):
    """Noise at every node starts all waves. Without viscosity some grow without bound."""
    rng, mesh = np.random.default_rng(seed), Mesh(grid_around((14, 13, 15), (0.04,) * 3, 1, 4))
    grid, middle = mesh.grid, mesh.points.mean(axis=0)
    for radius in (0.18, 0.1):
        near = np.linalg.norm(mesh.points - middle, axis=1) < radius
        mesh = mesh.refined(near & (rng.random(mesh.size) < 0.1))
    assert mesh.depth == 2
    solver = Solver(Discretisation.stable(mesh, duration=24.0))
    solver.set_medium(rng.choice([1.0, 10.0], mesh.size) * [[1], [0]])
    nodes = np.argwhere(np.ones(grid.inner_shape)) + grid.inner_start
    kicks = np.diff(
        np.pad(rng.standard_normal((12, 3, len(nodes))), ((3, 3), (0, 0), (0, 0))), 3, 0
    )
    traces = solver.forward(Load(None, nodes, grid.cell_volume * kicks), nodes)
    sizes = [np.linalg.norm(period) for period in np.array_split(np.diff(traces, axis=0), 4)]
    assert (np.diff(sizes) < 0).all()
