"""The quadratic that a Gauss-Newton step minimises."""

import numpy as np
import pytest
from napari_microwave.forward.scans.linearised_misfit import FrozenMisfit

from napari_microwave.forward.scans.jacobian import Jacobian
from napari_microwave.survey.calibrated_scan import CalibratedScan

ANTENNAS, NODES = 12, 30


@pytest.mark.parametrize("size", [0, 1])
def test_value_and_pull_are_those_of_the_discounted_residual(size):
    rng, channels = np.random.default_rng(0), np.argwhere(np.tri(ANTENNAS, k=-1).T)

    def random(*shape):
        return rng.standard_normal((*shape, 2)) @ [1, 1j]

    count, fields = len(channels), random(ANTENNAS, 3 * NODES).astype(np.complex64)
    fitted, totals, residual = np.arange(count) % 16 > 0, random(1, count), 30 * random(count)
    data = CalibratedScan(channels, totals, totals.real, np.zeros(1), fitted, totals)
    jacobian = Jacobian(fields, fields, None, channels, rng.uniform(1, 2, NODES))
    weights = fitted * rng.uniform(1, 2, count)

    def exact(change):
        weighted = weights * (residual + jacobian.times(change))
        return np.linalg.norm(data.discounted(0, weighted)) ** 2 / 2

    change, direction = size * random(NODES), random(NODES)
    value, pull = FrozenMisfit(data, 0, jacobian, weights, residual)(change)
    assert value == pytest.approx(exact(change), rel=1e-5)
    slope = (exact(change + direction) - exact(change - direction)) / 2
    assert (pull @ direction).real == pytest.approx(slope, rel=1e-4)
