import numpy as np
import pytest
from references import tiny_ring
from references.small_runs import ball_medium, small_settings

from napari_microwave import InputError, score

TRUTH = ball_medium(small_settings(), permittivity=45)


def test_truth_scores_perfectly():
    scores = score(TRUTH.permittivity, TRUTH, conductivity=TRUTH.conductivity)
    assert (scores.pop("dice"), scores.pop("peak")) == (1, 9)
    assert set(scores.values()) == {0}


def test_empty_image_scores_one():
    scores = score(np.full_like(TRUTH.permittivity, 5), TRUTH)
    assert (scores["error"], scores["blurred_error"], scores["dice"]) == (1, 1, 0)
    assert scores["centroid_mm"] is None


def test_shift_shows_as_the_centroid_distance():
    scores = score(np.roll(TRUTH.permittivity, 2, axis=0), TRUTH)
    assert scores["centroid_mm"] == pytest.approx(8, abs=0.05)
    assert 0 < scores["blurred_error"] < scores["error"]


def test_half_the_contrast_is_half_an_error():
    scores = score((TRUTH.permittivity + 5) / 2, TRUTH)
    assert (scores["error"], scores["blurred_error"]) == pytest.approx((0.5, 0.5))
    assert scores["peak_error"] == pytest.approx(4 / 9)


def test_an_image_scores_alike_in_every_form():
    result, truth = tiny_ring.result(), tiny_ring.medium()
    expected, last = score(result.final, truth), result.final
    assert 0 < expected["blurred_error"] < 0.3 and score(result, truth) == expected
    for form in (np.asarray, np.float64, np.squeeze, np.ndarray.tolist):
        permittivity, conductivity = form(last.permittivity()), form(last.conductivity())
        assert score(permittivity, truth, conductivity=conductivity) == expected
    assert score(permittivity, truth).keys() == {key for key in expected if "conduct" not in key}


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (TRUTH.permittivity[1:], "shape"),
        (TRUTH.permittivity * np.nan, "finite"),
        (TRUTH.permittivity + 1j, "complex"),
        ("result.h5", "real numbers"),
    ],
    ids=["shape", "NaN", "complex", "text"],
)
def test_what_is_no_image_is_refused(image, words):
    with pytest.raises(InputError, match=f"ε.*{words}"):
        score(image, TRUTH)
    with pytest.raises(InputError, match=f"σ.*{words}"):
        score(TRUTH.permittivity, TRUTH, conductivity=image)


def test_the_truth_must_be_a_medium():
    with pytest.raises(InputError, match="medium"):
        score(TRUTH.permittivity, TRUTH.permittivity)
