"""Wires with ports, and what the solver promises its callers."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from references.metalwork import shifted
from scipy.constants import epsilon_0

from napari_microwave import (
    METAL,
    Box,
    Cylinder,
    InputError,
    Material,
    Scanner,
    Settings,
    Solid,
    Sphere,
    Wire,
)
from napari_microwave.model.materials import AIR
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd.antennas import Dipoles, Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import EdgeMedium, YeeSolver

INF = np.inf
LIQUID = Material("liquid", 8.0, 0.2, 8.0, 40.0)
FREQUENCIES = np.array([0.7e9, 1.3e9, 2.0e9])
OBLIQUE = Wire(1, [[-21, -9, -38], [-13, 7, -14]], 0.4, [-17, -1, -26], 3.0)
BENT = Wire(2, [[22, 5, -48], [22, 5, -25], [15, 17, -19]], 0.9, [22, 5, -46], 4.0, 75.0)
UPRIGHT = Wire(3, [[-9, -20, -35], [-9, -20, -11]], 0.25, [-9, -20, -23], 2.0)
NEIGHBOUR = Wire(4, [[-7, -21, -30], [12, -21, -30]], 0.25, [2, -21, -30], 2.0)
EVERYWHERE = Box([[-INF] * 3, [INF] * 3])
TANK = Scanner(
    LIQUID,
    (
        Solid(METAL, Box([[-INF] * 3, [INF, INF, 0]])),
        Solid(LIQUID, Box([[-33, -30, -48], [33, 30, 0]])),
        Solid(Material("tissue", 10.0, 0.5, 30.0, 12.0), Sphere([3, 2, -20], 9.0), (), True),
    ),
    (OBLIQUE, BENT, UPRIGHT, NEIGHBOUR),
)


def solver_of(scanner, step=4.0, antennas=None, points=None, **options):
    antennas = antennas or Wires.of(scanner)
    points = scanner.bounds_mm if points is None else np.array(points, float)
    grid = YeeGrid.covering(points, step, scanner, antennas.is_planar)
    return YeeSolver(antennas, scanner, grid, FREQUENCIES, **options)


def matrix(solver, threads=1):
    return solver.solve(Executor(Settings(threads=threads)))[0]


def middles(grid):
    return grid.points_on(np.arange(grid.edge_count), 0.5)


def test_ports_are_reciprocal_and_passive():
    s = matrix(solver_of(TANK))
    assert np.abs(s[:, 0, 1]).min() > 1e-3
    assert np.abs(s - s.swapaxes(1, 2)).max() < 1e-5
    assert np.linalg.svd(s, compute_uv=False).max() < 1


def test_a_closed_lossless_box_returns_all_power():
    oil = Material("oil", 9.0)
    box = Solid(oil, Box([[-33, -30, -48], [33, 30, 0]]))
    scanner = Scanner(oil, (Solid(METAL, EVERYWHERE), box), TANK.antennas)
    s = matrix(solver_of(scanner, 6.0, duration_s=1e-6))
    assert np.abs(s[:, 0, 1]).max() > 0.1
    assert (np.abs(s) ** 2).sum(axis=2) == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize("liquid", [LIQUID, AIR], ids=["liquid", "air"])
def test_an_oblique_wire_stays_stable_for_long(liquid):
    scanner = Scanner(liquid, (Solid(liquid, EVERYWHERE),), (OBLIQUE,))
    solver = solver_of(scanner)
    solver = solver.retuned(duration_s=20_000 * solver.scheme.time_step_s)
    peaks = [field.max() for _, field in solver.snapshots(0, 400)]
    assert max(peaks[-50:]) < 1e-4 * max(peaks)


def test_wires_do_not_feel_the_grid_lines():
    def moved(offset):
        wires = tuple(shifted(wire, offset) for wire in (UPRIGHT, OBLIQUE))
        return matrix(solver_of(Scanner(LIQUID, (Solid(LIQUID, EVERYWHERE),), wires), 3.0))

    on_lines, between = moved([0.0, -1.0, 0.0]), moved([1.5, 0.5, 1.1])
    assert on_lines[:, 0, 1] == pytest.approx(between[:, 0, 1], rel=0.02)
    assert on_lines == pytest.approx(between, abs=0.03)


def test_a_monopole_has_half_the_impedance_of_its_dipole():
    def impedance(wire, *solids):
        scanner = Scanner(LIQUID, (Solid(LIQUID, EVERYWHERE), *solids), (wire,))
        s = matrix(solver_of(scanner, points=[[-20] * 3, [20] * 3], duration_s=12e-9))
        return 50 * (1 + s) / (1 - s)

    floor = Solid(METAL, Box([[-INF] * 3, [INF, INF, 0]]))
    monopole = impedance(Wire(1, [[1, 2, 0], [1, 2, 17]], 0.3, [1, 2, 1], 2.0), floor)
    dipole = impedance(Wire(1, [[1, 2, -17], [1, 2, 17]], 0.3, [1, 2, 0], 4.0))
    assert 2 * monopole == pytest.approx(dipole, rel=0.02)  # their gaps are divided differently


@pytest.mark.parametrize("kind", ["wires", "dipoles", "lines"])
def test_the_fields_give_the_sensitivity(kind):
    scanner, antennas = TANK, Wires.of(TANK)
    if kind != "wires":
        scanner = Scanner.open_liquid(LIQUID) if kind == "lines" else replace(TANK, antennas=())
        antennas = Dipoles(TANK.feeds_mm, TANK.directions, is_planar=kind == "lines")
    solver = solver_of(
        scanner, 3.0, antennas, TANK.bounds_mm, lowest_permittivity=1, duration_s=12e-9
    )
    edges = np.flatnonzero(Box([[-20, -10, -35], [12, 12, -10]]).contains(middles(solver.grid)))
    size = np.random.default_rng(2).uniform(0, 0.2, len(edges))

    def medium(sign):
        """It fills no share of the cells, so it adds to what is drawn there."""
        values = [[1], [0.1], [1]] + sign * np.outer([1, 1 / 20, 1], size)
        return EdgeMedium(edges, 0 * size, values, np.array([40.0]))

    jw = 2j * np.pi * FREQUENCIES[:, None]
    change = size * (1 + 1 / (1 + jw * 40e-12) + 1 / (20 * jw * epsilon_0))
    fields = np.array([[1, 1j] @ solver.shot(number, medium(0), edges)[1] for number in range(3)])
    expected = np.einsum("fe,ife,fe->fi", change, fields, fields[1])
    found = (solver.shot(1, medium(1))[0] - solver.shot(1, medium(-1))[0])[:, :3] / 2
    # At a dipole itself, the change drowns in the rounding of its own near field.
    read = [0, 1, 2] if kind == "wires" else [0, 2]
    assert found[:, read] == pytest.approx(expected[:, read], rel=0.015)


def test_the_window_follows_the_decay():
    solver = solver_of(TANK).rung_out(Executor(Settings(threads=1)))
    found, settled = solver.shot(0)[0], solver_of(TANK, duration_s=40e-9).shot(0)[0]
    assert solver.window_s < 15e-9
    assert found == pytest.approx(settled, rel=0.03)


def test_a_long_window_on_a_coarse_grid_changes_nothing():
    short, long = (solver_of(TANK, 8.0, duration_s=time).shot(0)[0] for time in (3e-8, 3e-7))
    assert long == pytest.approx(short, abs=0.01)


def test_a_monopole_stays_on_a_round_metal_wall():
    can = Solid(LIQUID, Cylinder([[0, 0, -40], [0, 0, 0]], 35.0))
    ray = np.array([np.cos(0.6), np.sin(0.6), 0.0])
    base, tip, feed = (distance * ray - [0, 0, 19] for distance in (35, 15, 30))
    scanner = Scanner(
        LIQUID, (Solid(METAL, EVERYWHERE), can), (Wire(1, [base, tip], 0.7, feed, 2),)
    )
    coarse, fine = (matrix(solver_of(scanner, step)) for step in (4.0, 1.5))
    assert np.abs(coarse[0]) < 0.7  # a loose base would reflect nearly all
    assert coarse == pytest.approx(fine, abs=0.15)


def test_threads_and_processes_may_share_a_solver():
    solver = solver_of(TANK, duration_s=4e-9)
    assert np.array_equal(matrix(solver, threads=2), matrix(pickle.loads(pickle.dumps(solver))))


@pytest.mark.parametrize("hole_mm", [0.0, 14.0])
@pytest.mark.parametrize("thickness_mm", [0.0, 0.1, 1.0])
def test_a_thin_plate_shields_except_at_a_hole(thickness_mm, hole_mm):
    holes = (Cylinder([[0, 0, -30], [0, 0, -20]], hole_mm),) if hole_mm else ()
    plate = Solid(METAL, Box([[-INF, -INF, -25.3], [INF, INF, -25.3 + thickness_mm]]), holes)
    scanner = Scanner(LIQUID, (*TANK.solids[:2], plate), ())
    dipoles = Dipoles(np.array([[0, 0, -38.0], [0, 0, -12.0]]), np.array([[1.0, 0, 0]] * 2))
    column = solver_of(scanner, 4.0, dipoles, TANK.bounds_mm, duration_s=3e-9).shot(0)[0]
    assert column[:, 1].any() == bool(hole_mm)


def test_the_grid_meets_the_metal_walls():
    solver = solver_of(TANK, 5.0)
    grid, (drawing, _) = solver.grid, solver.drawn
    walls = grid.in_cells(np.array([[-33, -30, -48], [33, 30, 0]]))
    assert walls == pytest.approx(walls.round())
    edges = np.flatnonzero(Box(grid.interior_mm).contains(middles(grid)))
    assert np.array_equal(
        drawing.pieces.lengths[edges] == 0, TANK.is_metal_at(middles(grid)[edges])
    )
    assert grid == pickle.loads(pickle.dumps(grid))


def test_the_estimate_bounds_the_work():
    solver = solver_of(TANK, duration_s=8e-9)
    updates = solver.scheme.slots[:, 0].size * solver.window_s / solver.scheme.time_step_s
    assert 0.3 < updates / solver.likely_cell_updates < 1


def test_an_object_on_a_wire_changes_its_circuit():
    """The wires' circuit is kept from one object to the next, unless the object reaches it."""
    solver = solver_of(TANK, duration_s=4e-9)
    edges = np.flatnonzero(Sphere(UPRIGHT.feed_mm, 6).contains(middles(solver.grid)))
    sleeve = EdgeMedium(edges, np.ones(len(edges)), np.outer([40, 0], 1 + 0 * edges), np.zeros(0))
    bare, sleeved = solver.shot(2)[0], solver.shot(2, sleeve)[0]
    assert np.abs(sleeved - bare).max() > 0.05
    assert np.array_equal(sleeved, solver_of(TANK, duration_s=4e-9).shot(2, sleeve)[0])


def test_what_cannot_be_solved_is_refused():
    solver = solver_of(TANK, duration_s=4e-9)
    edges = np.flatnonzero(Sphere([0, 0, -30], 6).contains(middles(solver.grid)))
    air = EdgeMedium(edges, np.ones(len(edges)), np.outer([1, 0], 1 + 0 * edges), np.zeros(0))
    closed = replace(
        solver, scanner=replace(TANK, solids=(Solid(METAL, EVERYWHERE), TANK.solids[1]))
    )
    with pytest.raises(InputError, match="unstable"):
        closed.shot(0, air)
    with pytest.raises(InputError, match="Refine the grid"):
        solver.retuned(frequencies_hz=np.array([12e9])).shot(0)
