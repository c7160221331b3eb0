import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from references.metalwork import shifted

from napari_microwave import METAL, Box, Cylinder, Material, Scanner, Solid, Surface, Wire
from napari_microwave.cache import digest

LIQUID = Material("liquid", 5, 0.1, 10, 100)
LID = Solid(METAL, Box([[-inf, -inf, 0], [inf, inf, 0]]), (Cylinder([[0, 0, -1], [0, 0, 1]], 30),))
SCANNER = Scanner(
    LIQUID,
    (
        Solid(METAL, Box([[-inf, -inf, -inf], [inf, inf, 0]])),
        Solid(LIQUID, Box([[-40, -50, -60], [40, 50, 0]])),
        LID,
        Solid(Material("fat", 5), Box([[-inf, -inf, 0], [inf, inf, 9]]), is_patient=True),
    ),
    (Wire(1, [[0, 0, -60], [0, 0, -40], [0, 12, -24]], 0.5, [0, 6, -32], 2),),
)


def test_lists_serve_as_well_as_tuples():
    lid = Solid(METAL, LID.shape, list(LID.holes))
    built = Scanner(LIQUID, [*SCANNER.solids[:2], lid, SCANNER.solids[3]], list(SCANNER.antennas))
    assert built == SCANNER and hash(built) == hash(SCANNER)


def test_parts_print_in_one_short_line():
    assert repr(SCANNER) == "Scanner(liquid='liquid', 4 solids, 1 antennas, 0 positions)"
    assert (
        repr(LID.holes[0]) == "Cylinder(ends_mm=[[0.0, 0.0, -1.0], [0.0, 0.0, 1.0]], radius_mm=30)"
    )
    assert repr(Surface(np.zeros((1000, 3, 3)))) == "Surface(1000 triangles)"


def test_a_debye_material_at_its_relaxation_frequency():
    assert LIQUID.permittivity_at(1e10 / (2 * np.pi)) == pytest.approx(10 - 5j - 1.12941j)


@pytest.mark.parametrize(
    ("point", "with_patient", "without"),
    [
        ((0, 0, -30), "liquid", "liquid"),
        ((45, 0, -30), "metal", "metal"),
        ((40, 0, -30), "metal", "metal"),  # the wall's face
        ((40, 50, -60), "metal", "metal"),
        ((35, 0, 0), "metal", "metal"),  # the lid, on which the patient lies
        ((30, 0, 0), "metal", "metal"),
        ((0, 0, 0), "fat", "liquid"),  # its opening
        ((35, 0, 1), "fat", "air"),
        ((0, 0, 10), "air", "air"),
    ],
)
def test_later_solids_replace_earlier_ones_but_metal_keeps_its_surface(
    point, with_patient, without
):
    both = SCANNER, replace(SCANNER, solids=SCANNER.solids[:-1])
    found = [each.materials[each.material_at(np.array([point]))[0]].name for each in both]
    assert found == [with_patient, without]


def test_a_margin_narrows_a_hole_but_does_not_close_it():
    points = np.array([[0, 0, 0], [0, 0, 1.5], [27, 0, 0], [29, 0, 0], [35, 0, 1.5], [35, 0, 3]])
    assert LID.contains(points, 2).tolist() == [False, False, False, True, True, False]


def test_a_hole_that_is_flush_with_a_face_leaves_no_skin():
    ends = [[0, 0, 0], [0, 0, 9]]
    tube = Solid(METAL, Cylinder(ends, 8), (Cylinder(ends, 5),))
    points = np.array([[0, 0, 9], [5, 0, 9], [5, 0, 4], [6.5, 0, 4]])
    assert tube.contains(points).tolist() == [False, True, True, True]
    assert tube.contains(points, -1).tolist() == [False, False, False, True]


def test_bounds_feeds_and_directions_follow_a_shift():
    moved = shifted(SCANNER, np.array([1, 2, 3]))
    assert_array_equal(moved.bounds_mm, [[-39, -48, -57], [41, 52, 12]])
    assert_array_equal(moved.feeds_mm, [[1, 8, -29]])
    assert_allclose(moved.directions, [[0, 0.6, 0.8]])
    assert moved != SCANNER == shifted(moved, np.array([-1, -2, -3]))


def test_a_copy_is_equal_and_has_the_same_digest():
    copy = pickle.loads(pickle.dumps(SCANNER))
    assert copy == SCANNER
    assert digest(copy) == digest(SCANNER) != digest(shifted(SCANNER, np.array([0, 0, 1e-6])))
