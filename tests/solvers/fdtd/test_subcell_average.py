"""From the image's nodes, and from a scanner's solids, to the edges of a grid."""

from types import SimpleNamespace

import numpy as np
import pytest
from references.cases import ragged_mesh
from references.grids import grid_around

from napari_microwave import Box, Material, Scanner, Solid
from napari_microwave.model.shapes import box_round
from napari_microwave.solvers.fdtd.antennas import Dipoles, Setup
from napari_microwave.solvers.fdtd.drawing import Drawing
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.jacobian import MeshToGrid, SubcellAverage
from napari_microwave.solvers.fdtd.solver import YeeSolver

STEP_MM = 4.0
# All that a subcell average asks of the materials: ε∞, σ and one pole, at a scaled ω of 10.
SPECTRUM = np.array([1, 1 / 10j, 1 / (1 + 0.14j)])
MATERIALS = SimpleNamespace(omega=10.0, spectrum=lambda omega: SPECTRUM[None])
OPEN = Scanner.open_liquid(Material("liquid", 10.0))


def test_two_layers_along_an_edge_give_their_harmonic_mean():
    layers = np.array([[0.5, 4.0], [0.05, 1.0], [0.0, 0.5]])  # (ε∞ | σ | Δε, half)
    shares = np.array([[0.5, 0.5, 0.2], [0.5, 0.1, 0.0]])
    found = SPECTRUM @ SubcellAverage(layers[..., None] * shares, shares, MATERIALS).medium
    exact = shares.sum(axis=0) ** 2 / ((1 / (SPECTRUM @ layers)) @ shares)
    assert found.real == pytest.approx(exact.real, rel=1e-3)
    assert found.imag == pytest.approx(exact.imag, rel=1e-2)


def test_the_series_has_its_derivative_and_the_transpose():
    rng = np.random.default_rng(0)
    shares = rng.uniform(0.05, 0.5, (2, 50))
    halves, change = rng.uniform(0.3, 5, (3, 2, 50)) * shares, rng.standard_normal((3, 2, 50))
    series, gradient = SubcellAverage(halves, shares, MATERIALS), rng.standard_normal((3, 50))
    ahead, behind = (
        SubcellAverage(halves + h * change, shares, MATERIALS).medium for h in (1e-6, -1e-6)
    )
    slope = series.times(change)
    assert slope == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)
    assert np.vdot(gradient, slope) == pytest.approx(
        np.vdot(series.transposed_times(gradient), change)
    )


@pytest.mark.parametrize("is_planar", [False, True])
@pytest.mark.parametrize("face_mm", [-0.9, 0.4, 1.3])
def test_an_edge_along_the_face_of_a_solid_takes_the_mean_of_its_cell(face_mm, is_planar):
    dense = Solid(Material("dense", 20.0), Box([[face_mm, -np.inf, -np.inf], [np.inf] * 3]))
    scanner = Scanner(OPEN.liquid, [*OPEN.solids, dense], [])
    grid = YeeGrid.covering(np.outer([-8, 8], np.ones(3)), STEP_MM, OPEN, is_planar)
    edge = grid.edges_at(grid.in_cells(np.zeros(3)).round(6).astype(int), 1)
    mean = 10 + 10 * (0.5 - face_mm / STEP_MM)
    assert Drawing(grid, scanner).values[0, edge] == pytest.approx(mean, abs=0.15)


def sampled(dimensions, depth, step_mm):
    """The map from a box of nodes, its mesh, and its edges that lie well inside the box."""
    mesh = ragged_mesh(depth, grid=grid_around((8,) * dimensions, (STEP_MM,) * dimensions, 4))
    points = np.pad(mesh.points + 0.7, ((0, 0), (0, 3 - dimensions)))
    dipoles = Dipoles(box_round(points), np.eye(3)[[0, 2]], is_planar=dimensions == 2)
    setup = Setup(dipoles, OPEN, np.arange(2))
    solver = YeeSolver(dipoles, OPEN, grid := setup.grid(step_mm), np.array([1e9]))
    scene = SimpleNamespace(nodes_mm=lambda mesh: points, unit_mm=np.ones(3), time_unit_ns=1.0)
    mapping = MeshToGrid(setup, solver, scene, mesh, np.arange(mesh.size), MATERIALS)
    well_inside = Box(box_round(points) + np.outer([step_mm, -step_mm], np.arange(3) < dimensions))
    inner = np.flatnonzero(well_inside.contains(grid.points_on(np.arange(grid.edge_count), 0.5)))
    return mapping, mesh, np.isin(mapping.edges, inner), len(inner)


@pytest.mark.parametrize("step_mm", [6.0, 4.0, 2.8])
@pytest.mark.parametrize(("dimensions", "depth"), [(3, 0), (3, 1), (3, 2), (2, 0), (2, 2)])
def test_a_uniform_image_gives_a_uniform_medium(dimensions, depth, step_mm):
    mapping, mesh, is_inner, count = sampled(dimensions, depth, step_mm)
    values = np.array([[3.0], [8.0], [2.0]])
    medium = mapping.average(np.repeat(values, mesh.size, axis=1)).medium
    assert is_inner.sum() == count > 0
    assert np.abs(medium[:, is_inner] / values - 1).max() < 0.01
    # At the rim of the image it fills a part of each cell, and the liquid fills the rest.
    assert np.abs(medium / values - mapping.shares.sum(axis=0)).max() < 1e-5


def test_on_nodes_is_the_transpose_of_on_halves():
    (mapping, mesh, *_), rng = sampled(3, 1, 2.8), np.random.default_rng(0)
    nodal, halves = rng.random((2, mesh.size)), rng.random((2, *mapping.shares.shape))
    assert np.vdot(mapping.on_halves(nodal), halves) == pytest.approx(
        np.vdot(nodal, mapping.on_nodes(halves))
    )
