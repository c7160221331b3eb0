"""The metal that is drawn is the metal that is solved, wherever it lies on the grid."""

from functools import partial

import numpy as np
import pytest
from references.metalwork import (
    DIPOLES,
    INF,
    OPEN_WATER,
    as_triangles,
    box,
    cylinder,
    difference,
    dipole,
    empty_scan,
    hole,
    monopole,
    moved,
    wire,
)
from scipy.spatial.transform import Rotation

import napari_microwave as mw

BATH = box((-32, -32, -24), (32, 32, 24), "liquid")
MONOPOLES = [monopole(x, y, -24) for x, y in (each["feed_mm"][:2] for each in DIPOLES)]
FOIL = box((3, -15, -14), (3.035, 13, 15))


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return partial(empty_scan, tmp_path_factory.mktemp("metal"))


@pytest.fixture(scope="module")
def bare(solved):
    return solved([OPEN_WATER])


@pytest.fixture(scope="module")
def on_a_sheet(solved):
    return solved([BATH, box((-32, -32, -24), (32, 32, -24))], MONOPOLES)


@pytest.mark.parametrize("thickness", [0.005, 0.1])
def test_a_lining_of_foil_acts_like_a_wall(solved, thickness):
    def lined(by):
        return solved([box((-32 - by, -32 - by, -24 - by), (32 + by, 32 + by, 24)), BATH])

    assert difference(lined(thickness), wall := lined(6)) < 0.05
    assert difference(solved([BATH]), wall) > 0.5


def test_two_foils_in_one_surface_both_act(solved):
    foils = box((10, -20, -20), (10.035, 20, 20)), box((-11, -20, -20), (-10.965, 12, 20))
    assert difference(solved([BATH, as_triangles(*foils)]), solved([BATH, *foils])) < 0.05


@pytest.mark.parametrize("thickness", [1.5, 2, 2.5, 3, 6, 10])
def test_monopoles_stand_on_a_floor_of_any_thickness(solved, on_a_sheet, thickness):
    found = solved([BATH, box((-32, -32, -24 - thickness), (32, 32, -24))], MONOPOLES)
    assert difference(found, on_a_sheet) < 0.08


@pytest.mark.parametrize("into", [-0.2, 0.3, 1.0])
def test_a_wire_that_ends_near_a_sheet_is_joined_to_it(solved, on_a_sheet, into):
    wires = [monopole(*each["feed_mm"][:2], -24, into) for each in MONOPOLES]
    wires = [each | {"gap_mm": 2.6} if into < 0 else each for each in wires]
    found = solved([BATH, box((-32, -32, -24), (32, 32, -24))], wires)
    assert difference(found, on_a_sheet) < 0.03


@pytest.mark.parametrize("conductivity", [5.8e7, 1e4])
def test_a_good_conductor_is_metal(solved, on_a_sheet, conductivity):
    materials = {"copper": {"permittivity": 1, "conductivity": conductivity}}
    found = solved([BATH, box((-32, -32, -24), (32, 32, -24), "copper")], MONOPOLES, materials)
    assert difference(found, on_a_sheet) < 1e-6


SLANT = Rotation.from_euler("xy", [17, 23], degrees=True).as_matrix()
# Each acts like a round wire of 1 mm in diameter. For a flat strip that is half of its width.
RODS = {
    "cylinder": [cylinder((0, 0, -18), (0, 0, 18), 0.5)],
    "bar": [box((-0.42, -0.42, -18), (0.42, 0.42, 18))],
    "strip": [box((0, -1, -18), (0.01, 1, 18))],
    "tube": [
        cylinder((0, 0, -18), (0, 0, 18), 0.5, holes=[hole(cylinder((0, 0, -19), (0, 0, 19), 0.4))])
    ],
    "two that overlap": [
        cylinder((0, 0, -18), (0, 0, 3), 0.5),
        cylinder((0, 0, -2), (0, 0, 18), 0.5),
    ],
    "two that abut": [cylinder((0, 0, -18), (0, 0, 1), 0.5), cylinder((0, 0, 1), (0, 0, 18), 0.5)],
    "left between holes": [
        box(
            (0, -15, -18),
            (0.01, 15, 18),
            holes=[hole(box((-1, a, -19), (1, b, 19))) for a, b in ((-16, -1), (1, 16))],
        )
    ],
}


@pytest.mark.parametrize("turn", [np.eye(3), SLANT], ids=["upright", "slanted"])
@pytest.mark.parametrize("kind", RODS)
def test_a_thin_rod_acts_like_a_shorted_antenna(solved, kind, turn):
    shorted = wire((0, 0, -18), (0, 0, 18), (0, 0, 0), impedance_ohm=1e-3)
    far = wire((0, -30, -2), (0, -30, 2), (0, -30, 0))  # so that both have the same cables

    def placed(tables):
        return [moved(table, turn, [1.1, 0.7, 0]) for table in tables]

    right = solved([OPEN_WATER], [*DIPOLES, *placed([shorted])])
    assert difference(solved([OPEN_WATER, *placed(RODS[kind])], [*DIPOLES, far]), right) < 0.04
    assert difference(solved([OPEN_WATER], [*DIPOLES, far]), right) > 0.25


def test_a_bent_rod_in_one_surface_acts_like_its_parts(solved, bare):
    parts = box((0, 0, -16), (1, 1, 10)), box((0, 0, 9), (1, 13, 10)), box((0, -9, -3), (1, 1, -2))
    right = solved([OPEN_WATER, *parts])
    assert difference(solved([OPEN_WATER, as_triangles(*parts)]), right) < 0.25 * difference(
        bare, right
    )


def test_an_antenna_is_joined_to_the_rods_that_it_ends_on(solved):
    arms = [cylinder((0, 0, 3 * side), (0, 0, 14 * side), 0.5) for side in (-1, 1)]
    found = solved([OPEN_WATER, *arms], [*DIPOLES[:3], wire((0, 0, -3), (0, 0, 3), (0, 0, 0))])
    assert difference(found, solved([OPEN_WATER], [*DIPOLES[:3], dipole(0, 0, half=14)])) < 0.03


@pytest.mark.parametrize("seed", range(2))
def test_nothing_leaks_through_a_closed_foil(solved, seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    lining, inside = box((-15.02,) * 3, (15.02,) * 3), box((-15,) * 3, (15,) * 3, "liquid")
    solids = [OPEN_WATER, *(moved(each, turn, [0.3, 0.9, 1.4]) for each in (lining, inside))]
    found = solved(solids, [dipole(30, 0), dipole(-30, 0), dipole(0, 0, half=8), dipole(0, 30)])
    assert np.abs(found[:, 2, :2]).max() < 1e-4 * np.abs(found[:, 0, 1]).min()


SCANNERS = {
    "foil": ([OPEN_WATER, FOIL], DIPOLES),
    "foil with a hole": (
        [OPEN_WATER, FOIL | {"holes": [hole(cylinder((0, 0, 0), (9, 0, 0), 7))]}],
        DIPOLES,
    ),
    "strip": ([OPEN_WATER, box((0, -4, -20), (0.035, 4, 20))], DIPOLES),
    "post": ([OPEN_WATER, cylinder((0, 0, -20), (0, 0, 20), 1.5)], DIPOLES),
    "thick post": ([OPEN_WATER, cylinder((0, 0, -20), (0, 0, 20), 4)], DIPOLES),
    "ring": (
        [
            OPEN_WATER,
            cylinder((0, 0, 0), (1, 0, 0), 12, holes=[hole(cylinder((-1, 0, 0), (2, 0, 0), 11))]),
        ],
        DIPOLES,
    ),
    "can": (
        [
            cylinder((0, 0, -24.05), (0, 0, 10), 30.05),
            cylinder((0, 0, -24), (0, 0, 10), 30, "liquid"),
        ],
        MONOPOLES,
    ),
    "floor": ([BATH, box((-32, -32, -27), (32, 32, -24))], MONOPOLES),
}


@pytest.mark.parametrize("name", SCANNERS)
def test_shifting_or_turning_a_whole_scanner_changes_little(solved, name):
    solids, antennas = SCANNERS[name]
    rng, drawn = np.random.default_rng(list(name.encode())), solved(solids, antennas)
    for turn in (np.eye(3), *Rotation.random(2, rng).as_matrix()):
        place = partial(moved, turn=turn, offset=rng.uniform(-4, 4, 3))
        found = solved(map(place, solids), [*map(place, antennas)])
        assert difference(found, drawn) < 0.1


@pytest.mark.parametrize("seed", range(8))
def test_no_heap_of_metal_blows_up_or_gives_power(solved, seed):
    """Without loss, and with the longest time step that the grid allows."""
    rng, solids = np.random.default_rng(seed), [OPEN_WATER]
    for kind in rng.integers(3, size=5):
        half = np.exp(rng.uniform(np.log([0.005, 0.5, 2]), np.log([3, 12, 12])))
        shape = [
            box(-half, half),
            cylinder((0, 0, -half[2]), (0, 0, half[2]), rng.uniform(0.05, 4)),
            cylinder((-half[0], 0, 0), (half[0], 0, 0), half[2]),
        ][kind]
        solids.append(moved(shape, Rotation.random(None, rng).as_matrix(), rng.uniform(-4, 4, 3)))
    antennas = [dipole(x, y, half=40) for x, y in ((24, 0), (0, 24), (-24, 0), (0, -24))]
    air = {"liquid": {"permittivity": 1}}
    short, long = (solved(solids, antennas, air, duration=time) for time in (40, 80))
    assert np.linalg.svd(long, compute_uv=False).max() < 1
    assert long == pytest.approx(short, abs=0.02)


def test_the_258th_material_is_as_stated(solved):
    slab = box((4, -30, -30), (12, 30, 30), "plastic")
    materials = {f"m{n}": {"permittivity": 10 + n / 1e4, "conductivity": 0.2} for n in range(300)}
    crumbs = [box((n % 20, n // 20, 0), (n % 20 + 1, n // 20 + 1, 1), f"m{n}") for n in range(300)]
    materials["plastic"] = {"permittivity": 3}
    found, right = (solved([OPEN_WATER, *c, slab], DIPOLES, materials) for c in (crumbs, []))
    assert difference(found, right) < 0.01


def test_a_wide_table_acts_like_an_endless_one(solved):
    table, endless = box((-1e3, -1e3, -34), (1e3, 1e3, -24)), box([-INF] * 3, (INF, INF, -24))
    assert difference(*(solved([BATH, each], MONOPOLES) for each in (table, endless))) < 0.02


def test_a_cavity_that_rings_on_is_refused(solved):
    solids = [box([-INF] * 3, [INF] * 3), box([-80] * 3, [80] * 3, "liquid")]
    with pytest.raises(mw.InputError, match="still rings.*closed cavity without loss"):
        solved(solids, DIPOLES, {"liquid": {"permittivity": 1}}, 8)
