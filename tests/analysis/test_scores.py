from types import SimpleNamespace

import numpy as np
import pytest
from references.small_runs import ball_medium, small_settings

from napari_microwave import score

TRUTH = ball_medium(small_settings(), permittivity=45)


def image(permittivity, conductivity=None):
    return SimpleNamespace(
        scene=TRUTH.scene, permittivity=lambda: permittivity, conductivity=lambda: conductivity
    )


def test_truth_scores_perfectly():
    scores = score(image(TRUTH.permittivity, TRUTH.conductivity), TRUTH)
    assert (scores.pop("dice"), scores.pop("peak")) == (1, 9)
    assert set(scores.values()) == {0}


def test_empty_image_scores_one():
    scores = score(image(np.full_like(TRUTH.permittivity, 5)), TRUTH)
    assert (scores["error"], scores["blurred_error"], scores["dice"]) == (1, 1, 0)
    assert scores["centroid_mm"] is None


def test_shift_shows_as_the_centroid_distance():
    scores = score(image(np.roll(TRUTH.permittivity, 2, axis=0)), TRUTH)
    assert scores["centroid_mm"] == pytest.approx(8, abs=0.05)
    assert 0 < scores["blurred_error"] < scores["error"]


def test_half_the_contrast_is_half_an_error():
    scores = score(image((TRUTH.permittivity + 5) / 2), TRUTH)
    assert (scores["error"], scores["blurred_error"]) == pytest.approx((0.5, 0.5))
    assert scores["peak_error"] == pytest.approx(4 / 9)
