from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import pytest
from references.assembled import AssembledSolver
from references.cases import GRID, face_nodes, ragged_mesh, random_load, rough_medium, transposed
from references.grids import grid_around
from references.taylor import remainder_order

from napari_microwave.errors import Cancelled, DivergenceError
from napari_microwave.model.mesh import Grid, Mesh
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.scheme import FINE_STEPS
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load

LONG = 9.5  # a run whose interfaces are drained by viscosity


def prepared(depth, duration=2.0, **options):
    solver = Solver(Discretisation.stable(ragged_mesh(depth), duration), **options)
    medium = rough_medium(solver.discretisation.mesh)
    solver.set_medium(medium)
    return solver, medium


@pytest.mark.parametrize(("depth", "axis"), [(0, 0), (0, 1), (0, 2), (1, 0), (2, 2), (3, 1)])
def test_hybrid_kernels_equal_assembled_finite_elements(depth, axis):
    solver, medium = prepared(depth)
    load, nodes = random_load(GRID, axis, 0, steps=10), face_nodes(GRID, axis, 1)
    reference = AssembledSolver(solver.discretisation.mesh)
    expected = reference.solve(solver.discretisation, *medium, load, nodes)
    error = np.linalg.norm(solver.forward(load, nodes) - expected) / np.linalg.norm(expected)
    assert error < 2e-5


def test_interfaces_of_randomly_split_cells_equal_assembled_finite_elements():
    grid = grid_around((13, 13, 13), (0.05, 0.06, 0.07), 4)
    split = np.random.default_rng(0).random((12, 12, 12)) < 0.5
    discretisation = Discretisation.stable(Mesh(grid, (split,)), 1.2)
    assert len(np.unique(discretisation.layout.interface[:, 1])) > 245  # of 254
    solver, medium = Solver(discretisation), rough_medium(discretisation.mesh)
    solver.set_medium(medium)
    load, nodes = random_load(grid, 2, 0, steps=10), face_nodes(grid, 2, 1)
    expected = AssembledSolver(discretisation.mesh).solve(discretisation, *medium, load, nodes)
    assert np.linalg.norm(solver.forward(load, nodes) - expected) < 2e-5 * np.linalg.norm(expected)


def test_load_inside_a_refined_region_reaches_its_interfaces_at_once():
    solver, medium = prepared(2, duration=0.5)
    driven = np.argwhere(np.ones(GRID.inner_shape)) + GRID.inner_start
    values = np.random.default_rng(0).standard_normal((3, 3, len(driven)), np.float32)
    load, reference = Load(2, driven, values), AssembledSolver(solver.discretisation.mesh)
    expected = reference.solve(solver.discretisation, *medium, load, driven)
    assert np.linalg.norm(solver.forward(load, driven) - expected) < 2e-5 * np.linalg.norm(expected)


def test_weights_of_the_laplacian_add_up_exactly():
    """Or a constant field would grow as the square of the steps."""
    for duration in np.linspace(1, 3, 20):
        x, y, z = Discretisation.stable(ragged_mesh(2), duration).stencil_weights.T[:3]
        assert np.array_equal(x + y + z, x.astype(float) + y + z)


@pytest.mark.parametrize("axis", [0, 2])
def test_work_left_out_before_and_after_the_wave_changes_nothing(axis):
    shape, inner = np.roll([(64, 13, 13), (50, 5, 5)], axis, axis=1).tolist()
    grid = Grid(tuple(shape), (0.05,) * 3, tuple(np.roll((7, 4, 4), axis)), tuple(inner))
    mesh = Mesh(grid)
    mesh = mesh.refined(np.linalg.norm(mesh.points - mesh.points.mean(axis=0), axis=1) < 0.06)
    discretisation = Discretisation.stable(mesh, 4.5)
    solver, medium = Solver(discretisation), np.array([[1.2], [0.1]]).repeat(mesh.size, axis=1)
    solver.set_medium(medium)
    load = random_load(grid, axis, 0, steps=10)
    nodes = np.vstack([load.nodes, face_nodes(grid, axis, 1)])
    assert not discretisation.schedule(load.nodes, 1, 0, nodes)[0][[0, -1], FINE_STEPS].any()
    expected = AssembledSolver(mesh).solve(discretisation, *medium, load, nodes)
    assert np.linalg.norm(solver.forward(load, nodes) - expected) < 2e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize(("depth", "duration"), [(0, 2), (2, 2), (3, 2), (1, LONG)])
@pytest.mark.parametrize("threads", [2, 3, 7])
def test_threads_change_no_bit(depth, duration, threads):
    load, nodes = random_load(GRID, 2, 0, steps=10), face_nodes(GRID, 2, 1)
    alone, shared = (prepared(depth, duration, threads=n)[0] for n in (1, threads))
    traces = alone.forward(load, nodes, stride=1)
    assert np.array_equal(traces, shared.forward(load, nodes, stride=1))
    derivative = Load(2, nodes, traces)
    assert np.array_equal(alone.gradient(derivative), shared.gradient(derivative))


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize(("depth", "axis"), [(0, 0), (0, 1), (0, 2), (1, 0)])
def test_fused_steps_change_no_bit(monkeypatch, depth, axis, threads):
    plain = prepared(depth)[0]
    for name, value in {"_CACHED_SLOTS": 0, "_TILE_SLOTS": 100, "_FUSED_STEPS": 3}.items():
        monkeypatch.setattr(f"napari_microwave.solvers.fefd.solver.{name}", value)
    fused = prepared(depth, threads=threads)[0]
    load, nodes = random_load(GRID, axis, 1, steps=10), face_nodes(GRID, axis, 0)
    traces = plain.forward(load, nodes, stride=2)
    assert np.array_equal(traces, fused.forward(load, nodes, stride=2))
    derivative = Load(axis, nodes, traces)
    assert np.array_equal(plain.gradient(derivative), fused.gradient(derivative))


@pytest.mark.parametrize(("depth", "duration"), [(0, 2), (1, 2), (2, 2), (3, 2), (2, LONG)])
def test_adjoint_is_the_transpose(depth, duration):
    solver, _ = prepared(depth, duration)
    steps = solver.discretisation.steps
    x = random_load(GRID, 1, 0, steps)
    nodes = face_nodes(GRID, 1, 1)
    ax = solver.forward(x, nodes).astype(float)
    y = ax + ax.std() * np.random.default_rng(1).standard_normal(ax.shape)
    aty = transposed(solver, Load(1, nodes, y), x.nodes).astype(float)
    assert np.vdot(ax, y) == pytest.approx(np.vdot(x.values, aty), rel=1e-5)


@pytest.mark.parametrize("depth", [0, 1, 2])
@pytest.mark.parametrize("unknown", [0, 1], ids=["permittivity", "conductivity"])
def test_taylor_remainder_has_slope_two(depth, unknown):
    solver, medium = prepared(depth)
    medium = np.array(medium) + 1
    load, nodes = random_load(GRID, 2, 0, steps=10), face_nodes(GRID, 2, 1)

    def value(at, stride=0):
        solver.set_medium(at)
        traces = solver.forward(load, nodes, stride)
        return 0.5 * np.sum(np.square(traces, dtype=float)), traces

    start, traces = value(medium, stride=1)
    gradient = solver.gradient(Load(2, nodes, traces))
    direction = np.zeros_like(medium)
    direction[unknown] = np.sign(gradient[unknown]) * (1, 4)[unknown]
    slope = np.vdot(gradient, direction)
    ahead, behind = (value(medium + h * direction)[0] for h in (0.02, -0.02))
    assert (ahead - behind) / 0.04 == pytest.approx(slope, rel=5e-4)
    # Below these sizes the remainder drowns in float32 rounding.
    sizes = 0.4 / 1.6 ** np.arange(4)
    order = remainder_order(lambda h: value(medium + h * direction)[0], start, slope, sizes)
    assert order == pytest.approx(2, abs=0.1)


def test_one_thread_finishes_a_solve_whose_team_never_comes(monkeypatch):
    load, nodes = random_load(GRID, 2, 0, steps=10), face_nodes(GRID, 2, 1)
    expected, deserted = prepared(2)[0].forward(load, nodes), prepared(2, threads=4)[0]
    monkeypatch.setattr(ThreadPoolExecutor, "submit", lambda *_: Future())
    assert np.array_equal(deserted.forward(load, nodes), expected)


def test_viscosity_of_a_long_run_barely_touches_a_resolved_wave():
    mesh, nodes, traces = ragged_mesh(2), face_nodes(GRID, 2, 1), []
    times = np.linspace(0.5, 3.5, 60)
    for duration in (3.5, LONG):
        solver = Solver(discretisation := Discretisation.stable(mesh, duration))
        solver.set_medium(np.full((2, mesh.size), 2.0))
        load = random_load(GRID, 2, 0, steps=1)
        pulse = np.diff(np.sin(np.pi * np.minimum(discretisation.times, 2) / 2) ** 4, prepend=0)
        load = Load(
            2,
            load.nodes,
            discretisation.time_step * pulse[:, None, None] * np.ones_like(load.values),
        )
        heard = solver.forward(load, nodes)[:, 0].mean(axis=1)
        traces.append(np.interp(times, discretisation.times, heard))
    assert np.linalg.norm(traces[1] - traces[0]) < 0.01 * np.linalg.norm(traces[0])


def test_time_step_beyond_the_limit_is_reported():
    solver = Solver(Discretisation(ragged_mesh(0), duration=4.0, steps=80))
    with pytest.raises(DivergenceError, match="without bound"):
        solver.forward(random_load(GRID, 2, 0, steps=3), face_nodes(GRID, 2, 1))


def test_cancel_stops_a_solve():
    solver, _ = prepared(0, cancelled=lambda: True)
    with pytest.raises(Cancelled):
        solver.forward(random_load(GRID, 2, 0, steps=3), face_nodes(GRID, 2, 1))
