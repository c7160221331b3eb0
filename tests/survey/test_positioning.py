"""A phantom in a scanner."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references.tiny_scanner import cone, write_scanner
from scipy.spatial.transform import Rotation

from napari_microwave import Box, InputError, Settings, place, score
from napari_microwave.io.toml_files import read_scanner


@pytest.fixture
def settings(tmp_path):
    return Settings.from_preset("scanner", scanner=str(write_scanner(tmp_path / "tiny.toml")))


def tissue_mm(medium):
    return medium.scene.to_world(4.0 * np.argwhere(medium.occupied))


def hanging(x_mm):
    """The affine of a cone whose base touches the chest."""
    return np.array([[0, 4, 0, x_mm - 48], [0, 0, 4, -48], [-4, 0, 0, -2], [0, 0, 0, 1]])


@pytest.mark.parametrize("hand", [1, -1])
def test_the_base_is_turned_to_the_patient_and_nothing_is_mirrored(settings, hand):
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_rotvec([0.3, 0.2, 0.1]).as_matrix() * (4, 4, 4 * hand)
    medium = place(cone(affine), settings)
    points = tissue_mm(medium)
    assert_allclose(
        [points.min(axis=0), points.max(axis=0)], [[-20, -20, -30], [20, 20, -2]], atol=0.1
    )
    assert points[:, 2].mean() > -12  # the wide end is up
    assert np.linalg.det(medium.scene.voxels.affine) == pytest.approx(64 * hand)
    assert (medium.scene.background, medium.scene.background_conductivity) == pytest.approx(
        (12, 0.5)
    )
    assert "its chest meets" in medium.notes[0]


def test_the_patient_may_lie_along_any_axis(settings):
    scanner = read_scanner(settings.scanner)
    wall = Box([[-np.inf] * 3, [np.inf, -50, np.inf]])
    scanner = replace(scanner, solids=(*scanner.solids[:2], replace(scanner.solids[2], shape=wall)))
    y = tissue_mm(place(cone(radius=3), settings.changed(scanner=scanner)))[:, 1]
    assert (y.min(), y.max()) == pytest.approx((-48, -20), abs=0.1) and y.mean() < -38


def test_without_a_patient_it_is_centred_among_the_feeds(settings, tmp_path):
    write_scanner(tmp_path / "tiny.toml", chest=False)
    points = tissue_mm(place(cone(), settings))
    assert_allclose((points.min(axis=0) + points.max(axis=0)) / 2, [0, 0, -35], atol=0.1)


def test_one_that_lies_in_the_liquid_stays(settings):
    medium = place(cone(hanging(6)), settings)
    assert medium.scene.voxels == cone(hanging(6)).grid and not medium.notes


def test_a_touched_wire_is_refused_and_a_touched_wall_cuts(settings, tmp_path):
    with pytest.raises(InputError, match="antenna of port 2, 4, 6"):
        place(cone(radius=14), settings)
    path = tmp_path / "tiny.toml"
    lid = '[[solid]]\nname = "lid"\nmaterial = "metal"\nbox_mm = [[10, -50, -4], [50, 50, 0]]\n'
    path.write_text(path.read_text() + lid)
    medium = place(cone(), settings)
    points = tissue_mm(medium)
    assert "the solid `lid`" in medium.notes[1] and points[points[:, 2] > -4, 0].max() < 10


def test_plane_waves_cannot_have_a_scanner():
    with pytest.raises(InputError, match="Use the preset `scanner`"):
        place(cone(), Settings(scanner="sample:bath"))


def test_the_patient_in_an_image_is_no_error(settings):
    medium = place(cone(hanging(0) + np.pad([[8.0]], ((2, 1), (3, 0)))), settings)
    in_chest = np.indices(medium.occupied.shape)[0] < 2
    image = np.where(in_chest, 50, medium.permittivity)
    scores = score(image, medium, conductivity=np.where(in_chest, 2, medium.conductivity))
    assert scores["blurred_error"] == scores["conductivity_error"] == 0
