import numpy as np
import pytest

from napari_microwave.analysis.readings import (
    FAT,
    GLAND,
    SKIN,
    polygon_mask,
    region_statistics,
    time_trace,
    tissue_classes,
)


def test_a_delay_shows_as_a_pulse_at_its_time():
    frequencies = np.linspace(1, 3, 41)
    times, trace = time_trace(frequencies, 0.5 * np.exp(-2j * np.pi * frequencies * 4))
    assert (times[trace.argmax()], trace.max()) == pytest.approx((4, 0.5), abs=0.02)


def test_the_tissues_of_a_ball_have_their_volumes():
    radius = np.linalg.norm(np.indices((61,) * 3) - 30, axis=0)
    image = np.select([radius < 12, radius < 23, radius < 25], [45, 5, 38], 10.0)
    volumes = np.bincount(tissue_classes(image, (1, 1, 1), liquid=10).ravel())
    balls = 4 / 3 * np.pi * np.array([12, 23, 25]) ** 3
    np.testing.assert_allclose(volumes[[GLAND, FAT, SKIN]], np.diff(balls, prepend=0), rtol=0.15)


def test_a_polygon_has_its_volume_mean_and_spread():
    angles = np.linspace(0, 2 * np.pi, 64)
    corners = np.column_stack([30 + 10 * np.cos(angles), 30 + 20 * np.sin(angles), 1 + 0 * angles])
    mask = polygon_mask((80, 80, 3), corners)
    row = region_statistics(mask, (0.5, 0.5, 0.5), {"y": 0.5 * np.indices(mask.shape)[1]})
    assert row["volume_ml"] == pytest.approx(np.pi * 5 * 10 * 0.5 / 1e3, rel=0.03)
    assert (row["y_mean"], row["y_spread"]) == pytest.approx((15, 5), rel=0.03)
