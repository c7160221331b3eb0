import itertools
from dataclasses import replace

import numpy as np
import pytest

from napari_microwave import InputError, load_phantom
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.regions import select_region
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid


def exam(radii=(45, 45), heights=(60, 60), gap=160, belly=0.0):
    """A shell of a chest with two mounds, and a tumour in the right one. Axes are RAS, 2 mm."""
    x, y, z = np.ogrid[-170:170:2, 0:160:2, -130:130:2]
    chest = 60 - x**2 / 900 + belly * np.maximum(-z - 60, 0)
    front = chest + 12
    for side, radius, height in zip((-1, 1), radii, heights, strict=True):
        mound = np.clip(1 - ((x - side * gap / 2) ** 2 + z**2) / radius**2, 0, 1)
        front = np.maximum(front, chest + 12 + height * np.sqrt(mound))
    layers = [Tissue.BACKGROUND, Tissue.SKIN, Tissue.FAT_MEDIAN, Tissue.MUSCLE]
    tissues = np.select([y > front, y > front - 4, y > chest, y > chest - 6], layers)
    healthy = Phantom("exam", VoxelGrid.from_spacing(tissues.shape, 2.0), tissues=tissues)
    return healthy.with_tumour((170 + gap / 2, 80, 130), 10)


def count(phantom, tissue):
    return np.count_nonzero(phantom.tissues == tissue)


def reoriented(phantom, order, flips):
    """A copy whose affine knows nothing of the change."""
    tissues = np.flip(phantom.tissues, flips).transpose(order)
    spacing = np.take(phantom.grid.spacing_mm, order)
    return replace(phantom, tissues=tissues, grid=VoxelGrid.from_spacing(tissues.shape, spacing))


@pytest.mark.parametrize(
    "anatomy",
    [
        {},
        {"radii": (35, 35), "heights": (25, 25)},
        {"radii": (60, 40), "heights": (80, 35)},
        {"radii": (62, 62), "heights": (80, 80), "gap": 116},
        {"belly": 0.6},
    ],
    ids=["usual", "small", "unequal", "touching", "belly"],
)
def test_each_box_holds_one_breast(anatomy):
    whole = exam(**anatomy)
    for side, radius in zip(("left", "right"), anatomy.get("radii", (45, 45)), strict=True):
        part = select_region(whole, side)
        assert count(part, Tissue.MALIGNANT) == count(whole, Tissue.MALIGNANT) * (side == "right")
        assert count(part, Tissue.MUSCLE) <= 1e-3 * np.count_nonzero(part.tissues)
        assert 2 * np.array(part.grid.shape)[[0, 2]] == pytest.approx(2 * radius + 8, abs=10)
        assert not part.tissues[:, -2:].any()
    assert select_region(whole).grid == select_region(whole, "right").grid


@pytest.mark.parametrize("centre", [(250, 44, 130), (320, 50, 200), (176, 66, 130)])
def test_a_tumour_outside_the_mound_chooses_its_side_and_is_kept(centre):
    """In the chest wall, in the armpit, and reaching over the midline."""
    whole = exam()
    healthy = replace(whole, tissues=np.minimum(whole.tissues, Tissue.FAT_MEDIAN))
    ill = healthy.with_tumour(centre, 18)
    total = count(ill, Tissue.MALIGNANT)
    for copy in (reoriented(ill, (1, 2, 0), (1,)), ill):
        part = select_region(copy)
        assert count(part, Tissue.MALIGNANT) == total and not part.notes
    name, _, crop = part.region.partition(", crop=")
    assert name == "the right breast"
    assert select_region(ill, crop=list(map(int, crop.split(",")))).grid == part.grid
    left = select_region(ill, "left")
    assert left.grid == select_region(healthy).grid
    assert left.notes[0].startswith(f"{total} of {total} tumour voxels are outside the left")


def test_without_a_tumour_the_left_is_taken():
    whole = exam()
    healthy = replace(whole, tissues=np.minimum(whole.tissues, Tissue.FAT_MEDIAN))
    assert select_region(healthy).grid == select_region(whole, "left").grid


def test_any_order_and_direction_of_axes_gives_the_same_voxels():
    whole = exam(radii=(50, 40))
    part = select_region(whole)
    flips = [(), (0,), (1,), (2,), (0, 1), (0, 1, 2)]
    for order, flip in zip(itertools.permutations(range(3)), flips, strict=True):
        found = select_region(reoriented(whole, order, flip))
        assert np.array_equal(found.tissues, reoriented(part, order, flip).tissues)


def test_a_single_breast_is_left_alone():
    single = load_phantom("sample:breast", breast="whole")
    assert select_region(single) is single
    with pytest.raises(InputError, match="two breasts were not found"):
        select_region(single, "left")


def test_a_box_by_hand_wins():
    whole = exam()
    part = select_region(whole, "left", (10, 60, 20, 50, 30, 90))
    assert np.array_equal(part.tissues, whole.tissues[10:60, 20:50, 30:90])
    assert "Widen `crop`" in part.notes[0] and "`breast` = left has no effect" in part.notes[1]
    for crop in [(0, 5, 0, 5), (0, 999, 0, 5, 0, 5), (9, 3, 0, 5, 0, 5), (0, 3, 0, 3, 0, 3)]:
        with pytest.raises(InputError, match="`crop`"):
            select_region(whole, crop=crop)


@pytest.mark.parametrize(
    ("file", "side", "tumour"),
    [
        ("Exam_08/Label_map_detailed.zip", "left", 3968),
        ("Exam_08/Label_map_simple.zip", "left", 3968),
        ("Exam_13/Label_map_detailed.zip", "right", 906),
    ],
)
def test_pelicano_exams(real_data, file, side, tumour):
    whole = load_phantom(real_data / "pelicano" / file, breast="whole")
    assert whole.grid.shape == (344, 288, 208)
    assert "Pelicano" in whole.credit
    part = select_region(whole)
    assert count(part, Tissue.MALIGNANT) == tumour and not part.notes
    # Published scores rest on these boxes.
    crop = {"left": "188,285,81,232,11,83", "right": "64,161,69,220,12,89"}[side]
    assert part.region == f"the {side} breast, crop={crop}"
    box = [slice(*ends) for ends in np.array(crop.split(","), int).reshape(3, 2)]
    assert part.grid == whole.grid.cropped(box)
    assert count(part, Tissue.MUSCLE) < 1e-3 * np.count_nonzero(part.tissues)
    assert np.less(part.grid.shape, (110, 165, 85)).all()
    assert select_region(part) is part
    turned = select_region(reoriented(whole, (2, 0, 1), (0, 2)))
    assert np.array_equal(turned.tissues, reoriented(part, (2, 0, 1), (0, 2)).tissues)
