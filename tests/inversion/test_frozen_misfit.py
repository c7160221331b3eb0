"""The quadratic that a Gauss-Newton step minimises, with few antennas and with many."""

import numpy as np
import pytest

from napari_microwave.inversion.calibrated_scan import CalibratedScan
from napari_microwave.inversion.frozen_misfit import MOST_SENDERS, FrozenMisfit, Sample
from napari_microwave.inversion.jacobian import Jacobian

NODES = 30


class Case:
    def __init__(self, antennas):
        self.rng, channels = np.random.default_rng(0), np.argwhere(np.tri(antennas, k=-1).T)
        count, fields = len(channels), self.random(antennas, 3 * NODES).astype(np.complex64)
        fitted = np.arange(count) % 16 > 0
        self.weights, totals = fitted * self.rng.uniform(1, 2, count), self.random(1, count)
        self.data = CalibratedScan(channels, totals, totals.real, np.zeros(1), fitted, totals)
        self.jacobian = Jacobian(fields, fields, None, channels, self.rng.uniform(1, 2, NODES))
        self.sample, self.cause = Sample.of(self.data, np.arange(antennas)), self.random(NODES)
        self.residual = self.jacobian.times(self.cause)
        self.frozen = FrozenMisfit(
            self.data, self.sample, 0, self.jacobian, self.weights, self.residual
        )

    def random(self, *shape):
        return self.rng.standard_normal((*shape, 2)) @ [1, 1j]

    def exact(self, change):
        weighted = self.weights * (self.residual + self.jacobian.times(change))
        return np.linalg.norm(self.data.discounted(0, weighted)) ** 2 / 2


@pytest.mark.parametrize(("antennas", "tolerance"), [(MOST_SENDERS, 1e-5), (160, 0.05)])
def test_it_is_the_misfit_of_all_channels(antennas, tolerance):
    case = Case(antennas)
    assert len(case.sample.jacobian(case.jacobian).sent) == MOST_SENDERS
    assert case.frozen(np.zeros(NODES))[0] == pytest.approx(case.exact(np.zeros(NODES)), rel=1e-6)
    change = case.random(NODES)
    assert case.frozen(change)[0] == pytest.approx(case.exact(change), rel=tolerance)


@pytest.mark.parametrize("antennas", [12, 160])
def test_its_pull_is_its_derivative(antennas):
    case = Case(antennas)
    direction = case.random(NODES)
    for change in (np.zeros(NODES), case.random(NODES)):
        ahead, behind = (case.frozen(change + h * direction)[0] for h in (0.1, -0.1))
        slope = (case.frozen(change)[1] @ direction).real
        assert (ahead - behind) / 0.2 == pytest.approx(slope, rel=1e-3)


def test_sample_that_misses_the_curvature_cannot_make_it_negative():
    case = Case(160)
    blind = Sample(case.sample.data, case.sample.senders, share=1e6)
    frozen = FrozenMisfit(case.data, blind, 0, case.jacobian, case.weights, case.residual)
    at_rest = frozen(np.zeros(NODES))[0]
    for length in (0.5, 1, 3):
        value, pull = frozen(-length * case.cause)
        assert value == pytest.approx((1 - length) ** 2 * at_rest, abs=1e-5 * at_rest)
        slope = (pull @ case.cause).real
        assert slope == pytest.approx(2 * (1 - length) * at_rest, abs=1e-4 * at_rest)
