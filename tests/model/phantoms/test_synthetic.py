import numpy as np
import pytest
from scipy import ndimage

from napari_microwave import synthetic_breast
from napari_microwave.model.phantoms.tissues import Tissue

SMALL = {"shape": (35, 45, 45), "voxel_mm": 2.0}


@pytest.fixture(scope="module")
def tissues():
    return synthetic_breast(4, **SMALL).tissues


def gland(tissues):
    return (tissues >= Tissue.GLAND_HIGH) & (tissues <= Tissue.GLAND_LOW)


def test_the_seed_decides(tissues):
    assert np.array_equal(synthetic_breast(4, **SMALL).tissues, tissues)
    assert not np.array_equal(synthetic_breast(5, **SMALL).tissues, tissues)


def test_background_surrounds_it_and_skin_closes_it_but_for_the_base(tissues):
    assert np.count_nonzero(tissues[5:-5, 5:-5, 5:-5]) == np.count_nonzero(tissues)
    body = tissues[:-5]
    assert not (ndimage.binary_dilation(body == Tissue.BACKGROUND) & (body > Tissue.SKIN)).any()


def test_the_gland_is_one_tree_with_its_share(tissues):
    assert gland(tissues).sum() / (tissues > Tissue.SKIN).sum() == pytest.approx(0.2, abs=0.03)
    parts, _ = ndimage.label(gland(tissues), np.ones((3, 3, 3)))
    assert np.bincount(parts.ravel())[1:].max() > 0.8 * gland(tissues).sum()


def test_a_tumour_changes_nothing_else(tissues):
    ill = synthetic_breast(4, tumour_mm=14, **SMALL).tissues
    assert set(ill[ill != tissues]) == {Tissue.MALIGNANT}
    assert 8 * np.count_nonzero(ill != tissues) == pytest.approx(np.pi / 6 * 14**3, rel=0.3)


def test_finer_voxels_show_the_same_breast(tissues):
    fine = synthetic_breast(4, shape=(105, 45, 45), voxel_mm=(2 / 3, 2, 2)).tissues
    assert np.mean(fine[1::3] == tissues) > 0.999
