import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from references.metalwork import shifted
from scipy.spatial import ConvexHull

from napari_microwave import Box, Cylinder, Sphere, Surface

EVERYWHERE = np.array([[-99] * 3, [99] * 3])
LATTICE = np.mgrid[-12:13, -12:13, -12:13].reshape(3, -1).T.astype(float)
BOX = Box([[8, -4, 6], [-5, 7, -3]])


def surface_of(*shapes):
    return Surface(np.concatenate([np.take(*s.triangles(EVERYWHERE), axis=0) for s in shapes]))


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (BOX, 13 * 11 * 9),
        (Cylinder([[-4, -4, -2], [4, 4, 2]], 5), np.pi * 25 * 12),
        (Sphere([1, 2, -1], 9), 4 / 3 * np.pi * 9**3),
        (surface_of(BOX), 13 * 11 * 9),
    ],
)
def test_points_triangles_and_bounds_agree_with_the_volume(shape, volume):
    points = np.random.default_rng(0).uniform(-12, 12, (200_000, 3))
    inside, (vertices, faces) = shape.contains(points), shape.triangles(EVERYWHERE)
    assert inside.mean() * 24**3 == pytest.approx(volume, rel=0.02)
    assert ConvexHull(vertices[faces.ravel()]).volume == pytest.approx(volume, rel=0.01)
    assert_allclose(shape.bounds_mm, [vertices.min(axis=0), vertices.max(axis=0)], atol=0.05)
    assert_array_equal(shifted(shape, [3, 0, -7]).contains(points + [3, 0, -7]), inside)
    assert {pickle.loads(pickle.dumps(shape))} == {shape} != {shifted(shape, [0, 1, 0])}


@pytest.mark.parametrize("shape", [BOX, Cylinder([[0, 0, -3], [0, 0, 6]], 4), Sphere([0, 0, 0], 6)])
def test_a_margin_moves_the_surface(shape):
    above = np.array([[0, 0, 6 + height] for height in (-1.1, -0.9, 0, 0.9, 1.1)])
    assert [shape.contains(above, margin).sum() for margin in (-20, -1, 0, 1)] == [0, 1, 3, 4]


def test_a_surface_is_exact_where_rays_meet_its_edges_and_corners():
    cavity = Box([[-2, -2, -1], [2, 2, 3]])
    expected = BOX.contains(LATTICE) & ~cavity.contains(LATTICE, -0.5)
    assert_array_equal(surface_of(BOX, cavity).contains(LATTICE), expected)


def test_a_surface_grows_and_shrinks_by_the_distance_to_it():
    away = np.linalg.norm(LATTICE - LATTICE.clip(*BOX.bounds_mm), axis=1)
    assert_array_equal(surface_of(BOX).contains(LATTICE, 2.3), away < 2.3)
    assert_array_equal(surface_of(BOX).contains(LATTICE, -1.5), BOX.contains(LATTICE, -1.5))


def test_an_endless_sheet_is_found_with_a_margin_and_drawn_within_a_box():
    sheet = Box([[-np.inf, -np.inf, 0.4], [np.inf, np.inf, 0.4]])
    assert not sheet.contains(LATTICE).any()
    assert_array_equal(sheet.contains(LATTICE, 0.5), LATTICE[:, 2] == 0)
    assert np.ptp(sheet.triangles(EVERYWHERE)[0], axis=0).tolist() == [198, 198, 0]
    assert not len(sheet.triangles(EVERYWHERE + [0, 0, 200])[1])
