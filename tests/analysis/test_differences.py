from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from references.made_images import SPOT_MM, SPOT_WIDTH_MM, grid, image

from napari_microwave import InputError, difference
from napari_microwave.inversion.iterates import Verdict
from napari_microwave.simulation.residuals import Spectra

SLICE = grid((31, 29, 1), first_mm=(70, -44, 6))
TURNED = grid((21, 31, 29), ((0, -2, 0), (0, 0, 2), (2, 0, 0)), (130, -44, -14))
FINER = grid((61, 57, 41), np.eye(3))


def measured(result, ghz=(0.5, 2.5), ports=((1, 2), (1, 3))):
    zeros = np.zeros((len(ghz), len(ports)), complex)
    spectra = Spectra(np.array(ghz), np.array(ports), zeros, zeros)
    return replace(result, iterates=(replace(result.final, spectra=spectra),))


@pytest.mark.parametrize("height", [12, -3])
@pytest.mark.parametrize(
    ("later", "earlier"),
    [(None, None), (SLICE, SLICE), (TURNED, None), (None, TURNED), (None, FINER)],
    ids=["3D", "2D", "later turned", "earlier turned", "earlier finer"],
)
def test_a_spot_is_found_at_its_place_and_blurred_height(later, earlier, height):
    found = difference(image(height, later, seed=1, noise=0.2), image(0, earlier))
    assert (found.explained, found.comparable, found.warnings) == (True, True, ())
    blur = (SPOT_WIDTH_MM / np.hypot(SPOT_WIDTH_MM, 4)) ** (2 if later is SLICE else 3)
    assert found.permittivity.largest == pytest.approx(height * blur, rel=0.01)
    assert_allclose(found.permittivity.place_mm, SPOT_MM)
    assert np.abs(found.permittivity.values).max() == pytest.approx(abs(height), rel=1e-3)
    if height > 0:  # σ is never below zero
        assert_allclose(found.conductivity.values, found.permittivity.values / 20, atol=1e-4)


def test_nothing_is_said_to_change_where_the_earlier_image_has_no_voxels():
    found = difference(image(12), image(0, grid((16, 29, 21))))
    assert found.explained and "covers 51%" in found.warnings[0]
    assert not found.permittivity.values[16:].any()
    assert np.isnan(found.permittivity.earlier[16:]).all()


def test_another_mesh_is_comparable_with_a_warning():
    found = difference(image(12), image(0, sampling_mm=4))
    assert found.explained and "2 mm (later) and 4 mm (earlier)" in found.warnings[0]
    assert_allclose(found.permittivity.place_mm, SPOT_MM)


@pytest.mark.parametrize(
    ("earlier", "words"),
    [
        ({"voxels": SLICE}, "3D by plane waves (later) and 2D (earlier)"),
        ({"walls": "reflecting"}, "between Neumann boundaries (earlier)"),
        ({"background_permittivity": 9}, "ε = 9, σ = 0 S/m (earlier)"),
        ({"background_conductivity": 0.1}, "σ = 0.1 S/m (earlier)"),
        ({"frequency_ghz": 3}, "1.5 GHz (later) and 3 GHz (earlier)"),
        ({"smoothness": 7, "omega": 9}, "differ in `omega`, `smoothness`"),
        ({"voxels": grid(first_mm=(80, -44, -14))}, "frames"),
        ({"moved": lambda points: points + (0, 3, 4)}, "a shift by 5 mm"),
        ({"moved": lambda points: (215, -25, 12) - points}, "frames"),
    ],
)
def test_what_makes_images_incomparable_is_named(earlier, words):
    found = difference(image(), image(**earlier))
    assert not (found.comparable or found.explained)
    assert found.warnings[0].startswith("The two images are not comparable: ")
    assert words in found.warnings[0]


def test_slices_need_one_polarisation():
    later = image(12, SLICE)
    other = replace(later, settings=later.settings.changed(polarisation="TE"))
    assert "TE waves (earlier)" in difference(later, other).warnings[0]


def test_images_that_no_shift_matches_are_unlike():
    rng, later = np.random.default_rng(0), image()
    noise = 1 + rng.normal(0, 9, later.final.mesh.size).astype(np.float32)
    earlier = replace(later, iterates=(replace(later.final, nodal_permittivity=noise),))
    assert "hardly resemble" in difference(later, earlier).warnings[0]


def test_scans_need_the_same_band_and_ports():
    later, earlier = measured(image(12)), image()
    assert difference(later, measured(earlier, ghz=(0.51, 1, 2.45))).comparable
    band, ports = difference(later, measured(earlier, (0.5, 2), ((1, 2),))).warnings
    assert "0.5 to 2 GHz (earlier)" in band and "ports: 3." in ports
    assert "3D by antennas (later)" in difference(later, earlier).warnings[0]


def test_both_verdicts_are_carried_over():
    later = image(12, verdict=Verdict(True, ("Shared.", "New.")))
    found = difference(later, image(verdict=Verdict(False, ("Bad.", "Shared."))))
    assert found.comparable and not found.explained
    assert found.warnings == (
        "The earlier image does not explain its data.",
        "Both images: Shared.",
        "Later image: New.",
        "Earlier image: Bad.",
    )


def test_an_image_does_not_differ_from_itself():
    found = difference(*[image(conductivity="known")] * 2)
    assert found.permittivity.place_mm is None and found.conductivity is None
    assert "do not differ at all" in found.warnings[0]


def test_images_of_different_slices_are_refused():
    with pytest.raises(InputError, match="no place in common"):
        difference(image(0, SLICE), image(0, grid((31, 29, 1), first_mm=(70, -44, 8))))


def test_iterates_serve_as_results_do():
    later, earlier = image(12), image()
    expected = difference(later, earlier)
    for pair in ((later.final, earlier.final), (later, earlier.final), (later.final, earlier)):
        found = difference(*pair)
        assert (found.outcome(), found.warnings) == (expected.outcome(), ())
    assert all(len(repr(each)) < 200 for each in (found, found.permittivity))
    with pytest.raises(InputError, match="two results or iterates"):
        difference("later/result.h5", earlier)
    with pytest.raises(InputError, match="no iterate yet"):
        difference(later, replace(earlier, iterates=()))
