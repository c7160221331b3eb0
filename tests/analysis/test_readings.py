import numpy as np
import pytest

from napari_microwave.analysis.echoes import time_trace
from napari_microwave.analysis.regions import FAT, GLAND, SKIN, tissue_classes
from napari_microwave.gui.work.measuring import Drawn, region_rows
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.subjects import scene_on
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Placement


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


def test_an_ellipse_counts_on_the_image_that_it_was_drawn_on():
    site = Site.of(scene_on(VoxelGrid.from_spacing((80, 80, 3), 0.5), 1), Placement())
    box = np.array([[10, 5, 0.5], [10, 25, 0.5], [20, 25, 0.5], [20, 5, 0.5]]) + (0, -50, 0)
    shape = Drawn("oval", "ellipse", box, [np.zeros(3), np.array([0, -50, 0])])
    (row,) = region_rows([shape], site, {"y": 0.5 * np.indices(site.shape)[1]}, most=9)
    assert row["volume_ml"] == pytest.approx(np.pi * 5 * 10 * 0.5 / 1e3, rel=0.03)
    assert (row["y_mean"], row["y_spread"]) == pytest.approx((15, 5), rel=0.03)
