"""Which edges stand for a metal sheet."""

import numpy as np
import pytest

from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.forward.yee.medium import EdgeMedium
from napari_microwave.model.scanner import METAL, Material, Scanner, Solid
from napari_microwave.model.shapes import Box

LIQUID = Material("liquid", 10.0, 0.1)
GRID = YeeGrid((16, 16, 16), (0.0,) * 3, (1.0,) * 3, ((0, 0),) * 3)


def rows_of_metal(lower, upper, turns=0, is_between_holes=False):
    """Across a sheet from `lower` to `upper`: where the grid's metal edges run along it."""

    def box(across, along, height):
        return Box(np.roll(np.transpose([across, along, height]), turns, axis=1))

    sheet = Solid(METAL, box((lower, upper), (3, 13), (8, 8)))
    if is_between_holes:
        holes = tuple(box(ends, (0, 16), (7, 9)) for ends in ((-5, lower), (upper, 30)))
        sheet = Solid(METAL, box((1, 15), (3, 13), (8, 8)), holes)
    scanner = Scanner(LIQUID, (Solid(LIQUID, Box([[-99] * 3, [99] * 3])), sheet), ())
    is_metal = EdgeMedium.drawn(GRID, scanner, with_patient=False).is_metal & ~GRID.walls()
    along = is_metal.reshape(3, 16, 16, 16)[(1 + turns) % 3].T
    across, lengthwise, height = np.roll(np.nonzero(along), -turns, axis=0)
    rows = np.unique(across)
    assert set(height) <= {8} and len(lengthwise) == 10 * len(rows)  # each is whole
    return rows.tolist()


@pytest.mark.parametrize(
    ("lower", "upper", "first", "last"), [(4, 10, 4, 10), (4.1, 9.9, 4, 10), (4.3, 9.7, 5, 9)]
)
def test_a_sheet_loses_what_the_grid_adds_to_its_rim(lower, upper, first, last):
    assert rows_of_metal(lower, upper) == list(range(first, last + 1))


@pytest.mark.parametrize("width", [0.2, 0.5, 0.9, 1.5])
@pytest.mark.parametrize("is_between_holes", [False, True])
def test_a_narrow_strip_stays_wherever_it_lies(width, is_between_holes):
    for turns, middle in enumerate([7.05, 7.25, 7.9]):
        ends = middle - width / 2, middle + width / 2
        rows = rows_of_metal(*ends, turns, is_between_holes)
        assert len(rows) == 2 and abs(np.mean(rows) - middle) < 0.6


def test_a_strip_narrower_than_the_probes_stays():
    assert {7, 8} & set(rows_of_metal(7.36, 7.39, turns=1))
