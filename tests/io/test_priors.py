"""An outline or a start image is the same prior, whether it is a file or an object."""

import nibabel
import numpy as np
import pytest
from references import tiny_ring

from napari_microwave import InputError, load_phantom, write_outputs
from napari_microwave.io.priors import load_prior

DISC = np.hypot(*(np.indices((21, 21, 1))[:2] - 10.0)) < 7


def prior(settings=tiny_ring.SETTINGS, **given):
    return load_prior(tiny_ring.medium().scene, settings.changed(**given))


def saved(path, values):
    nibabel.Nifti1Image(np.float32(values), np.diag([3, 3, 3, 1])).to_filename(path)
    return path


def test_an_outline(tmp_path):
    for outline in (
        DISC,
        DISC[..., 0] * 7.5,
        saved(tmp_path / "a.nii", DISC),
        load_phantom(DISC * 8, labels="native", voxel_mm=3),
        load_phantom(10 + 5 * DISC, labels="permittivity", voxel_mm=3),
    ):
        assert np.array_equal(prior(outline=outline).outline, DISC)
    fine = load_phantom(np.kron(DISC[..., 0], np.ones((3, 3)))[1:, 1:], labels="native", voxel_mm=1)
    assert np.array_equal(prior(outline=fine).outline, DISC)
    named = tiny_ring.SETTINGS.changed(outline=str(saved(tmp_path / "b.nii", ~DISC)))
    assert np.array_equal(prior(named).outline, ~DISC)
    assert np.array_equal(prior(named, outline=DISC).outline, DISC)


def test_a_start_image(tmp_path):
    image = 10 + 5.0 * DISC
    for start in (
        image,
        saved(tmp_path / "a.nii", image),
        load_phantom(1 * DISC, labels={0: "liquid", 1: [15, 0.2]}, voxel_mm=3),
    ):
        found = prior(start_image=start)
        assert np.array_equal(found.start, image) and found.earlier is None


def test_an_earlier_result_is_continued_on_its_mesh(tmp_path):
    result = tiny_ring.result()
    write_outputs(tmp_path / "run", result)
    for start in (result, result.final, tmp_path / "run", str(tmp_path / "run" / "result.h5")):
        found = prior(start_image=start)
        assert found.start == pytest.approx(result.final.permittivity())
        assert found.earlier[1][0] == pytest.approx(result.final.nodal_permittivity)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("outline", DISC[1:], r"of the shape \(21, 21, 1\).*\(20, 21, 1\)"),
        ("outline", 0 * DISC, "zero all over"),
        ("outline", {"mask": DISC}, "real numbers.*type object"),
        ("outline", load_phantom(DISC + 20, labels="permittivity", voxel_mm=3), "the liquid"),
        ("start_image", 1.0 * DISC, "below 1"),
        ("start_image", np.nan * DISC, "finite"),
        ("start_image", 10 + 1j * DISC, "real numbers"),
    ],
)
def test_what_is_no_prior(key, value, cause):
    with pytest.raises(InputError, match=f"`{key}`: .*{cause}"):
        prior(**{key: value})
