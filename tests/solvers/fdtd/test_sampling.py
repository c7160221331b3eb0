"""From the image's nodes to the edges of a grid."""

import numpy as np
import pytest
from references.cases import ragged_mesh

from napari_microwave.model.maps import Debye, MaterialMap
from napari_microwave.model.materials import Material
from napari_microwave.model.mesh import Grid
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.sampling import Sampling, Series

OMEGA = 10.0
MATERIALS = MaterialMap(
    10.0, 0.08, Material("liquid", 10.0), Debye(), OMEGA, OMEGA, tissue_tau=0.014, bounds=(0.3, 6.0)
)
STEP_MM = 4.0


def test_two_layers_along_an_edge_give_their_harmonic_mean():
    layers = np.array([[0.5, 4.0], [0.05, 1.0], [0.0, 0.5]])  # (ε∞ | σ | Δε, half)
    shares = np.array([[0.5, 0.5, 0.2], [0.5, 0.1, 0.0]])
    spectrum = MATERIALS.spectrum(np.array([OMEGA]))[0]
    found = spectrum @ Series(layers[..., None] * shares, shares, MATERIALS).medium
    exact = shares.sum(axis=0) ** 2 / ((1 / (spectrum @ layers)) @ shares)
    assert found.real == pytest.approx(exact.real, rel=1e-3)
    assert found.imag == pytest.approx(exact.imag, rel=1e-2)


def test_the_series_has_its_derivative_and_the_transpose():
    rng = np.random.default_rng(0)
    shares = rng.uniform(0.05, 0.5, (2, 50))
    halves, change = rng.uniform(0.3, 5, (3, 2, 50)) * shares, rng.standard_normal((3, 2, 50))
    series, gradient = Series(halves, shares, MATERIALS), rng.standard_normal((3, 50))
    ahead, behind = (Series(halves + h * change, shares, MATERIALS).medium for h in (1e-6, -1e-6))
    slope = series.times(change)
    assert slope == pytest.approx((ahead - behind) / 2e-6, abs=1e-6)
    assert np.vdot(gradient, slope) == pytest.approx(
        np.vdot(series.transposed_times(gradient), change)
    )


def sampled(dimensions, depth, step_mm):
    """A `Sampling` of a box of nodes, its mesh, and its edges that lie well inside the box."""
    mesh = ragged_mesh(depth, grid=Grid.around((8,) * dimensions, (STEP_MM,) * dimensions, 4))
    points = np.pad(mesh.points + 0.7, ((0, 0), (0, 3 - dimensions)))
    box = np.array([points.min(axis=0), points.max(axis=0)])
    grid = YeeGrid.covering(box, step_mm, is_planar=dimensions == 2)
    sampling = Sampling.of(grid, points, mesh.local_step, (0, 1, 2))
    inner = grid.edges_within(box + [[step_mm], [-step_mm]])[0]
    return sampling, mesh, np.isin(sampling.edges, inner), len(inner)


@pytest.mark.parametrize("step_mm", [6.0, 4.0, 2.8])
@pytest.mark.parametrize(("dimensions", "depth"), [(3, 0), (3, 1), (3, 2), (2, 0), (2, 2)])
def test_a_uniform_image_gives_a_uniform_medium(dimensions, depth, step_mm):
    sampling, mesh, is_inner, count = sampled(dimensions, depth, step_mm)
    values = np.array([[3.0], [8.0], [2.0]])
    medium = sampling.series(np.repeat(values, mesh.size, axis=1), MATERIALS).medium
    assert is_inner.sum() == count > 0
    assert np.abs(medium[:, is_inner] / values - 1).max() < 0.01
    # At the rim of the image it fills a part of each cell, and the liquid fills the rest.
    assert np.abs(medium / values - sampling.shares.sum(axis=0)).max() < 1e-5


def test_on_nodes_is_the_transpose_of_on_halves():
    (sampling, mesh, *_), rng = sampled(3, 1, 2.8), np.random.default_rng(0)
    nodal, halves = rng.random((2, mesh.size)), rng.random((2, *sampling.shares.shape))
    assert np.vdot(sampling.on_halves(nodal), halves) == pytest.approx(
        np.vdot(nodal, sampling.on_nodes(halves))
    )
