"""Plane waves, currents, lossy liquids, Debye poles and absorbing layers, against exact fields."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pytest
from references import analytic
from references.cases import ragged_mesh, transposed
from references.grids import grid_around
from references.taylor import remainder_order

from napari_microwave.model.mesh import Mesh
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.solver import Solver
from napari_microwave.solvers.fefd.sources import Load, entering_load, grid_wavenumber
from napari_microwave.survey.arrays import dipole_field


class Debye(NamedTuple):
    """A medium in scaled units."""

    permittivity: float = 1.0
    conductivity: float = 0.0
    pole: float = 0.0
    tau: float = 0.0

    def at(self, omega):
        s = 1j * omega
        return self.permittivity + self.pole / (1 + s * self.tau) + self.conductivity / s

    def solver(self, discretisation, threads=1):
        return Solver(discretisation, threads, liquid=self[:3], tau=self.tau)


LOSSY = Debye(conductivity=1.8, tau=0.014)  # ε = 10 and 0.15 S/m, with tissue's τ
DISPERSIVE = Debye(permittivity=0.6, conductivity=1.0, pole=0.6, tau=0.08)
OMEGA = np.array([3.3, 6.6, 10.0])  # 0.5 to 1.5 GHz in that liquid
LAYERS = 5
SLANTED = np.array([0.6, 0, 0.8])
SMALL = {
    3: grid_around((9, 8, 10), (0.06, 0.05, 0.07), 2, LAYERS),
    2: grid_around((14, 19), (0.06, 0.05), 2, 7),
}


def pulse(discretisation, top):
    """(step,): a Gaussian's slope, which reaches up to ω = `top` and leaves no charge behind."""
    phase = discretisation.times * top / 2.1 - 4.2
    return np.where(phase < 6.3, phase * np.exp(-np.square(phase) / 2), 0)


def current(discretisation, node, top):
    """A dipole on one node of Ω_IN. The Jacobian's source is a sum of such."""
    increments = np.diff(pulse(discretisation, top), prepend=0, append=0)
    return Load(None, np.array([node]), np.outer(increments, SLANTED)[..., None], is_current=True)


def wave(solver, liquid, heading, electric, top):
    """It starts at the corner of Ω that it meets first, which is returned too."""
    discretisation, grid = solver.discretisation, solver.discretisation.mesh.grid
    corner = np.where(heading < 0, np.subtract(grid.shape, 2 * grid.layers), -1) * grid.step
    waveform = pulse(discretisation, top)
    return entering_load(heading, electric, corner, waveform, discretisation, liquid.at), corner


def grid_omega(solver, liquid):
    """Where the grid's wavelength, over all directions, is the true one at `OMEGA`."""
    step, dt = solver.discretisation.mesh.grid.step[0], solver.discretisation.time_step
    wavenumber = (OMEGA * np.sqrt(liquid.at(OMEGA))).real
    return OMEGA * (1 - (0.6 * (step * wavenumber) ** 2 - (OMEGA * dt) ** 2) / 24)


def spectra(solver, liquid, load, nodes):
    """(frequency, node, axis), over the spectrum of the pulse."""
    discretisation = solver.discretisation
    waves = np.exp(-1j * np.outer(grid_omega(solver, liquid), discretisation.times))
    waves /= waves @ pulse(discretisation, OMEGA.max())[:, None]
    left = 1 - discretisation.times / discretisation.duration
    fading = np.sin(np.pi / 2 * np.minimum(4 * left, 1)) ** 2
    return np.einsum("ft,tan->fna", waves * fading, solver.forward(load, nodes))


def errors(found, exact):
    return np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))


def rough_debye(mesh, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([rng.uniform(low, high, mesh.size) for low, high in ((1, 3), (1, 8), (1, 4))])


@pytest.mark.parametrize("liquid", [LOSSY, DISPERSIVE], ids=["lossy", "dispersive"])
def test_a_current_radiates_as_the_exact_dipole(liquid):
    mesh = Mesh(grid_around((25, 15, 15), (0.04,) * 3, 0, LAYERS))
    source = LAYERS + np.array([6, 7, 7])
    nodes = LAYERS + np.array([[20, 2, 3], [20, 8, 7], [18, 12, 5], [15, 8, 13]])
    solver = liquid.solver(Discretisation.stable(mesh, 6.0, 0.5))
    found = spectra(solver, liquid, current(solver.discretisation, source, OMEGA.max()), nodes)
    exact = dipole_field(OMEGA, liquid.at(OMEGA), 0.04 * (nodes - source), SLANTED, flat=False)
    assert errors(found, exact).max() < 0.03


@pytest.mark.parametrize("liquid", [LOSSY, DISPERSIVE], ids=["lossy", "dispersive"])
def test_oblique_wave_on_a_debye_sphere_scatters_as_the_mie_series(liquid):
    radius, core, cells = 0.25, 0.125, 48
    inside = Debye(1.5, 4.0, 3.0, liquid.tau)

    def share(r):
        return np.sin(np.pi / 2 * np.clip((radius - r) / (radius - core), 0, 1)) ** 2

    mesh = Mesh(grid_around((25,) * 3, (1 / cells,) * 3, 8, LAYERS))
    centre = mesh.points.mean(axis=0)
    solver = liquid.solver(Discretisation.stable(mesh, 6.0, liquid.permittivity))
    weight = share(np.linalg.norm(mesh.points - centre, axis=1))
    solver.set_medium(np.outer(liquid[:3], 1 - weight) + np.outer(inside[:3], weight))

    frame = np.array([[2, -1, 2], [2, 2, -1], [-1, 2, 2]]) / 3  # rows: E, H and the heading
    around = np.array([p for p in product((-1, 0, 1), repeat=3) if any(p)]) * 18 / cells
    load, corner = wave(solver, liquid, frame[2], frame[0], OMEGA.max())
    found = spectra(solver, liquid, load, np.rint((centre + around) * cells).astype(int) + LAYERS)
    on_grid = grid_wavenumber(
        frame[2], solver.discretisation, liquid.at, grid_omega(solver, liquid)
    )
    found *= np.exp(1j * on_grid * (frame[2] @ (centre - corner)))[:, None, None]
    # The series counts time the other way.
    contrast = (inside.at(OMEGA) / liquid.at(OMEGA)).conj()[:, None] - 1
    wavenumber = (OMEGA * np.sqrt(liquid.at(OMEGA))).conj()
    exact = analytic.sphere_scattering(
        lambda r: (1 + contrast * share(r), 0), radius, around @ frame.T, wavenumber
    )
    assert errors(found, exact.conj().swapaxes(1, 2) @ frame).max() < 0.04


def test_empty_scene_lets_nothing_of_a_plane_wave_out():
    grid = SMALL[3]
    solver = LOSSY.solver(Discretisation.stable(Mesh(grid), 8.0))
    load, _ = wave(solver, LOSSY, SLANTED, np.array([0.8, 0, -0.6]), 5.0)
    inside, outside = np.abs(solver.forward(load, np.array([[9, 9, 9], [4, 9, 9]]))).max(
        axis=(0, 1)
    )
    assert outside < 2e-3 * inside


@pytest.mark.parametrize("liquid", [LOSSY, Debye()], ids=["lossy", "lossless"])
@pytest.mark.parametrize("cells", [3, 4])
def test_layers_give_back_less_than_minus_forty_decibels(liquid, cells):
    """At receivers two cells from the layers, against a box whose walls are far off."""
    nodes = np.array([p for p in product((2, 9, 16), repeat=3) if p != (9, 9, 9)])

    def traces(margin, layers):
        grid = grid_around((19,) * 3, (0.04,) * 3, margin, layers)
        discretisation = Discretisation.stable(Mesh(grid), 3.0, 0.35)
        load = current(discretisation, np.add((4, 8, 6), margin + layers), 16.5)
        return liquid.solver(discretisation).forward(load, nodes + margin + layers)

    far = traces(10, 12)
    assert (
        np.abs(traces(0, 1 + cells) - far).max(axis=(0, 1)) < 0.01 * np.abs(far).max(axis=(0, 1))
    ).all()


@pytest.mark.parametrize(("dimensions", "depth"), [(3, 0), (3, 1), (3, 2), (2, 2)])
def test_long_run_on_rough_refined_tissue_dies_away(dimensions, depth):
    mesh = ragged_mesh(depth, grid=SMALL[dimensions])
    gland = np.random.default_rng(0).random(mesh.size) < 0.5
    solver = LOSSY.solver(Discretisation.stable(mesh, 40.0, 0.35))  # 42 ns
    solver.set_medium(np.where(gland, [[2.0], [9.0], [3.5]], [[0.35], [0.4], [0]]))
    load = current(solver.discretisation, np.add(mesh.grid.inner_start, 4), 12.0)
    sizes = [strength.max() for _, strength in solver.snapshots(load, every=20)]
    assert max(sizes[-len(sizes) // 4 :]) < 1e-4 * max(sizes)


def scattered_nodes(grid, seed):
    """In Ω_IN, refined or not, and round it."""
    rng = np.random.default_rng(seed)
    lower, upper = grid.layers, np.subtract(grid.shape, grid.layers)
    return np.unique(rng.integers(lower, upper, (60, grid.dimensions)), axis=0)


def prepared(dimensions, depth, liquid, threads=1):
    mesh = ragged_mesh(depth, grid=SMALL[dimensions])
    solver = liquid.solver(Discretisation.stable(mesh, 2.0, 0.6), threads)
    solver.set_medium(rough_debye(mesh))
    return solver


def noise_load(solver, nodes, steps):
    values = np.random.default_rng(0).standard_normal((steps, 3, len(nodes)))
    return Load(None, nodes, solver.discretisation.mesh.grid.cell_volume * values)


CASES = [(3, 0, LOSSY), (3, 1, DISPERSIVE), (3, 2, LOSSY), (2, 0, DISPERSIVE), (2, 2, LOSSY)]


@pytest.mark.parametrize(("dimensions", "depth", "liquid"), CASES)
def test_adjoint_is_the_transpose(dimensions, depth, liquid):
    solver, grid = prepared(dimensions, depth, liquid), SMALL[dimensions]
    x = noise_load(solver, scattered_nodes(grid, 1), solver.discretisation.steps)
    nodes = scattered_nodes(grid, 2)
    ax = solver.forward(x, nodes).astype(float)
    y = ax + ax.std() * np.random.default_rng(1).standard_normal(ax.shape)
    aty = transposed(solver, Load(None, nodes, y), x.nodes).astype(float)
    assert np.vdot(ax, y) == pytest.approx(np.vdot(x.values, aty), rel=2e-5)


@pytest.mark.parametrize(("dimensions", "depth", "liquid"), CASES)
@pytest.mark.parametrize("unknown", [0, 1, 2], ids=["permittivity", "conductivity", "pole"])
def test_taylor_remainder_has_slope_two(dimensions, depth, liquid, unknown):
    solver, grid = prepared(dimensions, depth, liquid), SMALL[dimensions]
    medium = rough_debye(solver.discretisation.mesh) + 1
    everywhere = np.argwhere(np.ones(grid.shape))
    clear = ((everywhere >= grid.layers) & (everywhere < np.subtract(grid.shape, grid.layers))).all(
        axis=1
    )
    lit, heard = (
        everywhere[clear & (everywhere[:, 0] == plane)]
        for plane in (grid.layers, grid.shape[0] - grid.layers - 1)
    )
    load = noise_load(solver, lit, steps=10)

    solver.set_medium(medium - 0.2)
    data = solver.forward(load, heard)

    def value(at, stride=0):
        solver.set_medium(at)
        traces = solver.forward(load, heard, stride) - data
        return 0.5 * np.sum(np.square(traces, dtype=float)), traces

    start, traces = value(medium, stride=1)
    gradient = solver.gradient(Load(None, heard, traces))
    direction = np.zeros_like(medium)
    direction[unknown] = np.sign(gradient[unknown]) * (1, 4, 2)[unknown]
    slope = np.vdot(gradient, direction)
    ahead, behind = (value(medium + h * direction)[0] for h in (0.02, -0.02))
    assert (ahead - behind) / 0.04 == pytest.approx(slope, rel=2e-3)
    sizes = 0.1 / 1.6 ** np.arange(4)
    order = remainder_order(lambda h: value(medium + h * direction)[0], start, slope, sizes)
    assert order == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("dimensions", "depth"), [(3, 0), (3, 1), (2, 1)])
def test_threads_fused_steps_and_the_tape_change_nothing(monkeypatch, dimensions, depth):
    plain, grid = prepared(dimensions, depth, LOSSY), SMALL[dimensions]
    for name, value in {"_CACHED_SLOTS": 0, "_TILE_SLOTS": 100, "_FUSED_STEPS": 3}.items():
        monkeypatch.setattr(f"napari_microwave.solvers.fefd.solver.{name}", value)
    shared = prepared(dimensions, depth, LOSSY, threads=2)
    load = current(plain.discretisation, np.add(grid.inner_start, 4), 12.0)
    nodes = scattered_nodes(grid, 0)
    traces = plain.forward(load, nodes)
    assert np.array_equal(traces, shared.forward(load, nodes))
    assert np.array_equal(traces, plain.forward(load, nodes, stride=1))
