from dataclasses import replace

import numpy as np
import pytest

from napari_microwave import InputError, Material, load_phantom
from napari_microwave.model.phantoms.phantom import Phantom
from napari_microwave.model.phantoms.tissues import CURVES, PAPER_WEIGHTS, Tissue
from napari_microwave.model.phantoms.voxels import VoxelGrid

GRID = VoxelGrid.from_spacing((2, 2, 2), 1.0)


def labelled(label, convention, **options):
    return replace(
        load_phantom(np.full(GRID.shape, label), labels=convention, voxel_mm=1), **options
    )


def values(phantom, **options):
    volumes = phantom.properties(background=5.0, frequency_ghz=6.0, **options)
    assert all(volume.dtype == np.float32 for volume in volumes)
    return [volume[0, 0, 0] for volume in volumes]


@pytest.mark.parametrize(
    ("curve", "published"),
    {
        "min": (2.381, 0.0170),
        "fat_low": (3.725, 0.1862),
        "fat_median": (4.393, 0.2621),
        "fat_high": (6.767, 0.5617),
        "gland_low": (32.649, 3.5790),
        "gland_median": (42.368, 5.3922),
        "gland_high": (46.724, 6.1154),
        "max": (60.070, 7.2609),
        "malignant": (48.531, 6.3779),
        "skin": (35.145, 3.9743),
        "muscle": (48.462, 5.2706),
    }.items(),
)
def test_curves_at_6_ghz(curve, published):
    assert CURVES[curve].values_at(6.0) == pytest.approx(published, abs=6e-4)


def test_uwcem_voxels_lie_between_two_curves():
    lower, upper = np.array(CURVES["gland_high"].values_at(6)), np.array(CURVES["max"].values_at(6))
    assert values(labelled(1.1, "uwcem")) == pytest.approx((lower + upper) / 2)
    with_pval = labelled(1.1, "uwcem", fraction=np.full(GRID.shape, 0.2))
    assert values(with_pval) == pytest.approx(0.8 * lower + 0.2 * upper)


@pytest.mark.parametrize(("label", "curve"), [(1, "gland_low"), (3, "gland_high"), (5, "fat_low")])
def test_pelicano_classes_lie_on_their_curves(label, curve):
    assert values(labelled(label, "pelicano_detailed")) == pytest.approx(CURVES[curve].values_at(6))


@pytest.mark.parametrize(
    ("media", "test1", "test2"),
    [(1.1, (9, 1.2), (9, 1.2)), (1.2, (8, 1), (1, 0)), (1.3, (8, 1), (1, 0)), (-2, (1, 0), (1, 0))],
)
def test_paper_weights_over_five_are_table_1(media, test1, test2):
    for name, expected in (("test1", test1), ("test2", test2)):
        found = values(labelled(media, "uwcem"), table=PAPER_WEIGHTS[name])
        assert np.divide(found, 5) == pytest.approx(expected)


def test_background_is_lossless_and_a_table_may_be_partial():
    tissues = np.array([0, 1, 2, 0, 0, 0, 0, 0]).reshape(GRID.shape)
    permittivity, conductivity = Phantom("test", GRID, tissues=tissues).properties(
        background=7.0, frequency_ghz=6.0, table={"skin": (20.0, 2.0)}
    )
    assert permittivity.ravel()[:3] == pytest.approx([7, 20, 48.462], abs=1e-3)
    assert conductivity.ravel()[:3] == pytest.approx([0, 2, 5.2706], abs=1e-3)


def test_conventions_are_recognised_only_where_certain():
    def recognised(labels):
        return load_phantom(np.tile(labels, (2, 2, 1)), voxel_mm=1).tissues[0, 0].tolist()

    assert recognised([-2, -1, 1.1, 2, 3.3]) == [1, 0, 3, 6, 9]
    assert recognised([-3, -2, -1, 0, 1, 4, 6]) == [10, 1, 2, 0, 5, 6, 8]
    for labels, candidates in [
        ([-2, -1, 0, 1], ("pelicano_detailed", "pelicano_simple")),
        ([-2, -1, 2], ("uwcem", "pelicano_detailed")),
        ([0, 1, 5], ("pelicano_detailed", "native")),
        ([5.0, 41.5], ("permittivity",)),
    ]:
        with pytest.raises(InputError, match="`labels`") as caught:
            recognised(labels)
        assert caught.value.candidates == candidates
    with pytest.raises(InputError, match="uwcem, lacks 17"):
        recognised([-2, 1.1, 3.1, 17])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"permittivity": np.full(GRID.shape, np.nan)}, "NaN"),
        ({"permittivity": np.full(GRID.shape, 0.5)}, "at least 1"),
        ({"conductivity": np.full(GRID.shape, -0.1)}, "negative"),
        ({"conductivity": np.zeros((2, 2))}, "shape"),
        ({"conductivity": None}, "both"),
        ({"permittivity": None, "conductivity": None, "tissues": np.full((2, 2, 2), 256)}, "codes"),
    ],
)
def test_construction_validates(change, cause):
    uniform = Phantom(
        "test", GRID, permittivity=np.ones(GRID.shape), conductivity=np.zeros(GRID.shape)
    )
    with pytest.raises(InputError, match=cause):
        replace(uniform, **change)


def test_cropping_keeps_positions():
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])
    part = VoxelGrid((6, 7, 8), affine).cropped((slice(1, 4), slice(2, None), slice(3, 8, 2)))
    assert part.shape == (3, 5, 3)
    assert part.affine @ [1, 1, 1, 1] == pytest.approx(affine @ [2, 3, 5, 1])
    assert part.spacing_mm == (1, 2, 6)


def test_a_tumour_has_its_place_and_volume_in_both_kinds_of_phantom():
    grid = VoxelGrid.from_spacing((40, 30, 20), (0.5, 1.0, 1.5))
    fat = Phantom("fat", grid, tissues=np.full(grid.shape, Tissue.FAT_LOW))
    permittivity, conductivity = fat.properties(background=5.0, frequency_ghz=6.0)
    for healthy in (
        fat,
        Phantom("fat", grid, permittivity=permittivity, conductivity=conductivity),
    ):
        ill = healthy.with_tumour((10, 12, 15), 14)
        inside = np.argwhere(ill.properties(background=5.0, frequency_ghz=6.0)[0] > 48)
        assert inside.mean(axis=0) * grid.spacing_mm == pytest.approx((10, 12, 15))
        assert len(inside) * 0.75 == pytest.approx(np.pi / 6 * 14**3, rel=0.03)
        assert values(healthy)[0] == healthy.properties(background=5, frequency_ghz=6)[0].max()
        with pytest.raises(InputError, match="covers no voxel"):
            healthy.with_tumour((100, 0, 0), 10)


@pytest.mark.parametrize("axis", [0, "y", 2])
def test_a_slice_keeps_its_place_and_goes_through_the_tumour(axis):
    affine = np.array([[0, 2, 0, 5], [-1, 0, 0, 6], [0, 0, 3, 7], [0, 0, 0, 1]])
    tissues = np.full((6, 7, 8), Tissue.FAT_LOW)
    healthy = Phantom("test", VoxelGrid(tissues.shape, affine), tissues=tissues)
    tissues[1, 2, 6] = Tissue.MALIGNANT
    flat = replace(healthy, tissues=tissues).slice(axis)
    assert flat.grid.shape == {0: (7, 8, 1), "y": (6, 8, 1), 2: (6, 7, 1)}[axis]
    [tumour] = np.argwhere(flat.tissues == Tissue.MALIGNANT)
    assert flat.grid.affine @ [*tumour, 1] == pytest.approx(affine @ [1, 2, 6, 1])
    assert flat.slice(0, 3) is flat
    assert healthy.slice(axis).grid == healthy.slice(axis, {0: 3, "y": 3, 2: 4}[axis]).grid
    with pytest.raises(InputError, match="`slice_index` is 8"):
        healthy.slice(axis, 8)


@pytest.mark.parametrize("frequency", [0.5, 1.5, 6.0, 20.0])
def test_the_debye_pole_leaves_room_for_the_rest(frequency):
    tissues = np.tile(np.arange(12), (2, 3, 1))
    fraction = np.broadcast_to([[0.0], [0.3], [1.0]], tissues.shape)
    phantom = Phantom("all", VoxelGrid.from_spacing((2, 3, 12), 1), "", tissues, fraction)
    options = {"frequency_ghz": frequency, "table": {"skin": (30, 1), "muscle": (9, 40, 0.7, 15)}}
    permittivity, conductivity = phantom.properties(
        background=10, background_conductivity=0.15, **options
    )
    step = phantom.relaxation(band_ghz=(0.5, 2.5), tau_ps=15, **options)
    assert step.dtype == np.float32 and conductivity[0, 0, 0] == pytest.approx(0.15)
    assert step[0, 0, :3] == pytest.approx([0, 0, 40]) and (step[..., 3:] > 0).all()
    pole = Material("pole", 0, 0, 1, 15).values_at(frequency)
    assert (permittivity - step * pole[0]).min() >= 1 and (conductivity >= step * pole[1]).all()
    plain = Phantom("values", phantom.grid, permittivity=permittivity, conductivity=conductivity)
    assert plain.relaxation(band_ghz=(0.5, 2.5), **options) is None


@pytest.mark.parametrize("name", CURVES)
def test_the_debye_fit_is_exact_at_one_frequency_and_close_over_the_band(name):
    curve, fit = CURVES[name], CURVES[name].debye_fit(1.5, (0.5, 2.5))
    assert fit.values_at(1.5) == pytest.approx(curve.values_at(1.5))
    errors = (
        fit.permittivity_at([0.5e9, 1e9, 2.5e9]) / curve.permittivity_at([0.5e9, 1e9, 2.5e9]) - 1
    )
    assert np.abs(errors).max() < 0.02
