"""Ideal dipoles on the grid, against closed forms. Time goes as exp(+jωt)."""

import numpy as np
import pytest
from scipy.constants import mu_0, speed_of_light
from scipy.special import hankel2, jv, legendre_p_all, spherical_jn, spherical_yn

from napari_microwave import METAL, Box, Cylinder, Material, Scanner, Solid, Sphere
from napari_microwave.model.shapes import unit
from napari_microwave.solvers.fdtd.antennas import Dipoles
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver

LIQUID = Material("liquid", 8.0, 0.2, 8.0, 40.0)
FREQUENCIES = np.array([0.6e9, 1.2e9, 2.0e9])
OMEGA = 2 * np.pi * FREQUENCIES[:, None]
BOX = np.array([[-40.0] * 3, [40.0] * 3])
EVERYWHERE = Solid(LIQUID, Box([[-np.inf] * 3, [np.inf] * 3]))
OPEN = Scanner.open_liquid(LIQUID)


def column(dipoles, grid, *solids, **options):
    """What the first dipole sends to each (frequency, dipole), among solids in the liquid."""
    scanner = Scanner(LIQUID, (EVERYWHERE, *solids), ())
    return YeeSolver(dipoles, scanner, grid, FREQUENCIES, **options).shot(0)[0]


def wavenumber(material):
    return OMEGA / speed_of_light * np.sqrt(material.permittivity_at(FREQUENCIES))[:, None]


def errors(found, exact):
    return np.linalg.norm(found - exact, axis=1) / np.linalg.norm(exact, axis=1)


def scattered_dipoles(is_planar=False):
    random = np.random.default_rng(1)
    positions = 37 * unit(random.normal(size=(12, 3)) * [1, 1, not is_planar])
    positions[0] = 1.3, -2.1, 0.0
    return Dipoles(positions, unit(random.normal(size=(12, 3))))


def point_field(position, direction, dipoles):
    offsets = (dipoles.feeds_mm[1:] - position) * 1e-3
    distance, ray, receivers = (
        np.linalg.norm(offsets, axis=1),
        unit(offsets),
        dipoles.directions[1:],
    )
    u = 1 / (1j * wavenumber(LIQUID) * distance)
    radial = (ray @ direction) * (ray * receivers).sum(axis=1)
    dyad = (1 + u + u**2) * (receivers @ direction) - (1 + 3 * u + 3 * u**2) * radial
    return -1j * OMEGA * mu_0 * dyad * np.exp(-1 / u) / (4 * np.pi * distance)


def test_a_dipole_in_a_debye_liquid_converges_to_the_exact_field():
    dipoles, found = scattered_dipoles(), []
    exact = point_field(dipoles.feeds_mm[0], dipoles.directions[0], dipoles)
    for step in (5.0, 2.5):
        found.append(errors(column(dipoles, YeeGrid.covering(BOX, step, OPEN))[:, 1:], exact))
    assert found[1].max() < 0.015
    assert found[1][-1] < found[0][-1] / 3


def test_a_metal_floor_mirrors_a_dipole():
    dipoles, floor = scattered_dipoles(), -45.3
    metal = Solid(METAL, Box([[-np.inf] * 3, [np.inf, np.inf, floor]]))
    grid = YeeGrid.covering(BOX, 3.0, Scanner(LIQUID, (EVERYWHERE, metal), ()))
    position, direction = dipoles.feeds_mm[0], dipoles.directions[0]
    image = point_field(position * [1, 1, -1] + [0, 0, 2 * floor], direction * [-1, -1, 1], dipoles)
    exact = point_field(position, direction, dipoles) + image
    assert grid.layers[2][0] == 0
    assert errors(column(dipoles, grid, metal)[:, 1:], exact).max() < 0.02


@pytest.mark.parametrize("kept", [(0, 0, 1), (1, 1, 0)], ids=["upright", "in the plane"])
def test_a_line_current_gives_the_exact_field(kept):
    dipoles = scattered_dipoles(is_planar=True)
    positions, directions = dipoles.feeds_mm, unit(dipoles.directions * kept)
    grid = YeeGrid.covering(BOX, 2.0, OPEN, is_planar=True)
    found = column(Dipoles(positions, directions, is_planar=True), grid)
    offsets = (positions[1:] - positions[0]) * 1e-3
    phase = wavenumber(LIQUID) * np.linalg.norm(offsets, axis=1)
    radial = (unit(offsets) @ directions[0]) * (unit(offsets) * directions[1:]).sum(axis=1)
    parallel = hankel2(0, phase) - kept[0] * hankel2(1, phase) / phase
    exact = (
        -OMEGA
        * mu_0
        / 4
        * (parallel * (directions[1:] @ directions[0]) + hankel2(2, phase) * radial)
    )
    assert errors(found[:, 1:], exact).max() < 0.01


def mie_field(material, radius, distance, angles, is_radial):
    """What a sphere scatters between dipoles on a ring round it, radial or normal to the ring."""
    n = np.arange(1, 25)

    def riccati(x, is_outgoing):
        value, slope = (
            spherical_jn(n, x, d) - 1j * is_outgoing * spherical_yn(n, x, d) for d in (False, True)
        )
        return x * value, value + x * slope

    k, inner = wavenumber(LIQUID), wavenumber(material)
    (psi, psi_slope), (xi, xi_slope) = riccati(k * radius, False), riccati(k * radius, True)
    core, core_slope = riccati(inner * radius, False)
    ratios = core_slope / core * k / inner, core_slope / core * inner / k
    a, b = ((psi_slope - ratio * psi) / (xi_slope - ratio * xi) for ratio in ratios)
    wave, wave_slope = np.array(riccati(k * distance, True)) / (k * distance)
    legendre, pi = legendre_p_all(n[-1], np.cos(angles), diff_n=1)[:, 1:]
    degree = n * (n + 1)
    if is_radial:
        series = (2 * n + 1) * degree * a * (wave / (k * distance)) ** 2 @ legendre
    else:
        tau, weight = degree[:, None] * legendre - np.cos(angles) * pi, (2 * n + 1) / degree
        series = weight * b * wave**2 @ tau + weight * a * wave_slope**2 @ pi
    return OMEGA * mu_0 * k / (4 * np.pi) * series


@pytest.mark.parametrize("is_radial", [False, True])
def test_a_sphere_scatters_as_the_mie_series_says(is_radial):
    tissue, centre = Material("tissue", 12.0, 0.6, 30.0, 12.0), np.array([0.7, -0.4, 0.9])
    ball = Solid(tissue, Sphere(centre, 15.0))
    angles = np.linspace(0, np.pi, 7)
    rays = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
    dipoles = Dipoles(centre + 32 * rays, rays if is_radial else np.tile([0.0, 0, 1], (7, 1)))
    grid = YeeGrid.covering(np.array([[-33.0, -16, -16], [33, 33, 16]]), 1.5, OPEN)
    empty, filled = (column(dipoles, grid, *solids, duration_s=7e-9) for solids in ([], [ball]))
    assert errors(filled - empty, mie_field(tissue, 15e-3, 32e-3, angles, is_radial)).max() < 0.04


@pytest.mark.parametrize("radius_mm", [0.1, 0.8, 2.5, 7.0])
def test_a_metal_rod_in_a_plane_scatters_like_the_series(radius_mm):
    angles, centre = np.linspace(0, 2 * np.pi, 8, endpoint=False), np.array([0.9, 1.3, 0])
    places = centre + 35 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    rod = Solid(METAL, Cylinder(centre + [[0, 0, -50], [0, 0, 50]], radius_mm))
    grid = YeeGrid.covering(BOX, 2.5, OPEN, is_planar=True)
    lines = Dipoles(places, np.tile([0.0, 0, 1], (8, 1)), is_planar=True)
    found = [column(lines, grid, *solids, duration_s=1e-8) for solids in ([rod], [])]
    k, orders = wavenumber(LIQUID) * 1e-3, np.arange(-8, 9)
    waves = (
        jv(orders, k * radius_mm) / hankel2(orders, k * radius_mm) * hankel2(orders, k * 35) ** 2
    )
    exact = OMEGA * mu_0 / 4 * waves @ np.exp(1j * np.outer(orders, angles))
    assert errors(found[0] - found[1], exact).max() < 0.08
