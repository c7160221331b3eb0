import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from napari_microwave import InputError, bowl, cylinder, ring


def test_a_ring_goes_from_x_towards_y():
    assert_allclose(ring(4, 50).positions_mm[:2], [[50, 0, 0], [0, 50, 0]], atol=1e-12)
    assert_allclose(ring(4, 50).directions, [[0, 0, 1]] * 4)
    assert_allclose(ring(4, 50, along="tangent").directions[1], [-1, 0, 0], atol=1e-12)
    with pytest.raises(InputError, match="above 0"):
        ring(4, -50)


@pytest.mark.parametrize("count", [12, 17, 40, 101])
def test_dipoles_lie_spread_out_in_the_surface_and_along_every_axis(count):
    semi_axes = np.array([60, 75, 90])
    dish, tube = bowl(count, semi_axes), cylinder(count, 60, 80)
    assert_allclose(np.linalg.norm(dish.positions_mm / semi_axes, axis=1), 1)
    assert dish.positions_mm[:, 2].max() < 0
    assert_allclose(np.hypot(*tube.positions_mm[:, :2].T), 60)
    assert np.ptp(tube.positions_mm[:, 2]) == 80
    for array, normal in ((dish, 1 / semi_axes**2), (tube, [1, 1, 0])):
        assert array.ports.tolist() == list(range(1, count + 1))
        assert_allclose(np.linalg.norm(array.directions, axis=1), 1)
        assert_allclose(np.sum(array.directions * array.positions_mm * normal, 1), 0, atol=1e-9)
        assert np.linalg.eigvalsh(array.directions.T @ array.directions)[0] > 0.1 * count
        assert pdist(array.positions_mm).min() > 100 / np.sqrt(count)
