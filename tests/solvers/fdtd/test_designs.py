"""Designs on the grid, against thin wires, other solvers, and what any right scheme must obey."""

from dataclasses import replace

import numpy as np
import pytest
from references import designs, tiny_scanner
from scipy.constants import epsilon_0, mu_0

import napari_microwave as mw
from napari_microwave import METAL, Box, Design, Material, Placement, Scanner, Solid, Wire
from napari_microwave.calibration.self_calibration import empty_with_slopes
from napari_microwave.io.toml_files import read_scanner
from napari_microwave.model.materials import AIR
from napari_microwave.solvers.executor import Executor
from napari_microwave.solvers.fdtd import antenna_modes, fine_lattice
from napari_microwave.solvers.fdtd.antennas import Setup, Wires
from napari_microwave.solvers.fdtd.kernels import deposit
from napari_microwave.solvers.fdtd.solver import YeeSolver

X, Y, Z = np.eye(3)
HERTZ = np.array([0.8e9, 1.2e9, 1.6e9])
LIQUID = Material("liquid", 8, 0.2, 4, 15)
BATH = Solid(LIQUID, Box.EVERYWHERE)
ARMS = [Solid(METAL, Box([[x, -1, 0], [15 * x, 1, 0]])) for x in (-1, 1)]
STRIPS = Design(ARMS, [[-1, 0, 0], [1, 0, 0]], name="strips")
BOARD = Solid(Material("fr4", 4.3, 0.007), Box([[-16, -5, -2], [16, 5, 0]]))
PRINTED = replace(STRIPS, solids=[BOARD, *ARMS], name="printed")
PLACES = [0, 0, 0], [9, 26, 5], [-6, -3, 13]  # the last is so near that they share edges


def placed(design, solids=(BATH,), places=PLACES):
    antennas = [Placement(port, design, at, X, Y) for port, at in enumerate(places, 1)]
    return Scanner(solids[0].material, solids, antennas)


def solver_of(scanner, step_mm=4, hertz=HERTZ, duration_s=6e-9):
    ports, box = Wires.of(scanner), scanner.bounds_mm + [[-8], [8]]
    grid = Setup(ports, scanner, np.arange(len(scanner.antennas))).grid(step_mm, box)
    return YeeSolver(ports, scanner, grid, hertz, duration_s=duration_s)


def column(scanner, *how):
    return solver_of(scanner, *how).shot(0)[0]


def apart(found, wanted):
    """The relative error of the transmissions."""
    return np.linalg.norm((found - wanted)[:, 1:]) / np.linalg.norm(wanted[:, 1:])


def test_static_energies_are_those_of_charges_and_of_a_loop():
    beyond = np.cumsum(1.3 ** np.arange(1, 16))
    lines = 3 * [np.r_[-beyond[::-1], :24, 23 + beyond]]
    currents = np.zeros((2, 3, 12, 12, 12), np.float32)
    currents[0, 0, 1:11, 1, 5] = currents[1, 0, 1:11, 1, 5] = currents[1, 1, 11, 1:11, 5] = 1
    currents[1, 0, 1:11, 11, 5] = currents[1, 1, 1, 1:11, 5] = -1
    inductance, elastance = antenna_modes.static_energies(lines, [21] * 3, currents)
    # Watson's integral gives a node's own potential, and a line of edges has a radius of 0.1985.
    charges = 2 * (0.25273 - 1 / (40 * np.pi)) / (1e-3 * epsilon_0)
    square = 2e-2 * mu_0 / np.pi * (np.log(10 / 0.1985) - 0.774)
    assert elastance[0, 0] == pytest.approx(charges, rel=0.01)
    assert inductance[1, 1] == pytest.approx(square, rel=0.015)
    assert abs(elastance[1, 1]) < 1e-6 * charges


def test_deposited_currents_keep_their_moment_and_leave_no_charge_on_a_loop():
    corners = np.random.default_rng(0).uniform(2, 5, (5, 3))
    segments, edges = (
        np.stack([corners, np.roll(corners, -1, 0)], 1),
        np.zeros((3, 8, 8, 8, 2), "f"),
    )
    deposit(segments, np.array([[1, 1]] + 4 * [[1, 0]], "f"), edges)
    charges = sum(np.diff(edges[axis], axis=axis, prepend=0) for axis in range(3))
    assert abs(charges[..., 0]).max() < 1e-6
    assert edges[..., 1].sum(axis=(1, 2, 3)) == pytest.approx(corners[1] - corners[0], abs=1e-5)


def test_strips_act_as_wires_of_a_quarter_of_their_width(monkeypatch):
    # That equivalence is exact, so this takes the rim's widening from theory. The default is less.
    monkeypatch.setattr(fine_lattice, "_WIDER", 8**-0.5)
    strips = replace(STRIPS, name="exact")  # the cache does not know of the patch
    wires = [
        Wire(port, [at - 15 * X, at + 15 * X], 0.5, at, 2) for port, at in enumerate(PLACES, 1)
    ]
    found, wanted = column(placed(strips)), column(Scanner(LIQUID, [BATH], wires))
    assert apart(found, wanted) < 0.08
    assert abs(found - wanted)[:, 0].max() < 0.08


def test_a_dielectric_of_a_design_acts_as_one_that_the_grid_resolves():
    block = Solid(Material("plastic", 2.5), Box([[-16, -6, -10], [16, 6, -2]]))
    with_block, places = replace(STRIPS, solids=[block, *ARMS]), PLACES[:2]
    blocks = [block.placed(np.eye(3), np.array(at)) for at in places]
    wanted = column(placed(STRIPS, [BATH, *blocks], places), 2)
    without = column(placed(STRIPS, places=places))
    assert apart(column(placed(with_block, places=places)), wanted) < 0.3 * apart(without, wanted)


def test_neither_the_direction_nor_the_step_of_the_grid_matters():
    scanner = placed(PRINTED)
    wanted = column(scanner, 3)
    for found in column(designs.turned(scanner), 3), column(designs.turned(scanner), 4):
        assert apart(found, wanted) < 0.04
        assert abs(found - wanted)[:, 0].max() < 0.03


@pytest.mark.parametrize("liquid", [LIQUID, Material("liquid", 30), AIR], ids=str)
def test_the_scheme_is_reciprocal_passive_and_stable(liquid):
    scanner = designs.turned(placed(PRINTED, [Solid(liquid, Box.EVERYWHERE)]))
    solver = solver_of(scanner, 5, HERTZ, 40e-9)
    matrix = np.stack([solver.shot(port)[0] for port in range(3)], axis=1)
    assert abs(matrix - matrix.mT).max() < 1e-4
    assert np.linalg.svd(matrix, compute_uv=False).max() < 1.01
    # Without loss, a trace of the pulse stays in modes that do not radiate.
    peaks = np.reshape([field.max() for _, field in solver.snapshots(0, 400)], (4, -1)).max(axis=1)
    assert peaks[3] < min(1.5 * peaks[1], 1e-3 * peaks[0])


@pytest.mark.parametrize("name", ["three-vivaldi", "three-monopole"])
def test_three_boards_against_openems(real_data, name):
    table = np.loadtxt(real_data / "printed" / name / "openems.csv", delimiter=",", skiprows=1)
    wanted = table[:, 1::2] + 1j * table[:, 2::2]
    found = column(
        read_scanner(real_data / "printed" / name / "scanner.toml"), 4, 1e9 * table[:, 0]
    )
    gains = np.sum((found.conj() * wanted)[:, 1:], axis=1) / np.sum(abs(found[:, 1:]) ** 2, axis=1)
    assert apart(gains[:, None] * found, wanted) < 0.12


def test_a_design_is_worked_out_once_for_all_poses_grids_and_runs(monkeypatch):
    first = column(placed(PRINTED))
    antenna_modes.modes_of.cache_clear()
    monkeypatch.setattr(antenna_modes, "FineLattice", None)
    column(designs.turned(placed(PRINTED)), 5)
    assert np.array_equal(column(placed(PRINTED)), first)


def test_the_slopes_of_a_scanner_are_those_of_moved_designs():
    scanner, executor = placed(PRINTED), Executor(mw.Settings(threads=1))
    offsets = np.random.default_rng(0).normal(0, 0.5, (3, 3))
    (_, slopes), (ahead, _), (behind, _) = (
        empty_with_slopes(
            scanner.with_antennas_moved(k * offsets), HERTZ[:1], 4, executor, HERTZ[-1]
        )
        for k in (0, 1, -1)
    )
    between = ~np.eye(3, dtype=bool)
    found, true = (slopes[0, ..., 1:] @ offsets.ravel())[between], (ahead - behind)[0, between] / 2
    assert np.linalg.norm(found - true) < 0.25 * np.linalg.norm(true)


def test_a_simulation_with_designs_passes_its_derivative_tests(tmp_path):
    wired = read_scanner(tiny_scanner.write_scanner(tmp_path / "scanner.toml"))
    boards = [
        Placement(
            wire.port, PRINTED, wire.feed_mm * [0.85, 0.85, 0.9], Z, np.cross(Z, wire.feed_mm)
        )
        for wire in wired.antennas
    ]
    changes = tiny_scanner.CHANGES | {"sampling_mm": 7, "continuation": False}
    scanner = replace(wired, antennas=boards)
    settings = mw.Settings.from_preset("scanner", scanner=scanner, **changes)
    measurements = mw.simulate(mw.place(tiny_scanner.cone(), settings), settings)
    with mw.Simulation(measurements, settings) as simulation:
        assert mw.check_derivatives(simulation, simulation.start).passed


def test_a_waveguide_in_a_wall_is_that_of_solids_and_a_wire():
    scanner = designs.waveguides_in_walls()
    solids = [*scanner.solids, *(solid for each in scanner.antennas for solid in each.solids)]
    wires = [
        Wire(each.port, [each.feed_mm - Z, each.feed_mm + 10 * Z], 0.6, each.feed_mm, 2)
        for each in scanner.antennas
    ]
    by_hand = Scanner(scanner.liquid, [s for s in solids if type(s.shape) is Box], wires)
    assert apart(column(scanner, 4, HERTZ[1:]), column(by_hand, 4, HERTZ[1:])) < 0.1


def floor(height_mm):
    return Solid(METAL, Box([[-np.inf] * 3, [np.inf, np.inf, height_mm]]))


@pytest.mark.parametrize(
    ("solid", "cause"),
    [
        (floor(-2.5), "too near to other metal"),
        (floor(-2), "touches the scanner's metal.*cells of 4 mm"),
        (Solid(AIR, Box([[0, -np.inf, -np.inf], [np.inf] * 3])), "partly in one material"),
    ],
)
def test_a_placing_that_the_model_cannot_hold_is_refused(solid, cause):
    with pytest.raises(mw.InputError, match=f"`printed` of port 1.*{cause}"):
        column(placed(PRINTED, [BATH, solid], PLACES[:2]), 5)
