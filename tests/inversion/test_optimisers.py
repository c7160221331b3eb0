import threading
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from napari_microwave.inversion.optimisers import OPTIMISERS, preconditioned_minimum

pytestmark = pytest.mark.parametrize("minimise", OPTIMISERS.values(), ids=OPTIMISERS)

RNG = np.random.default_rng(0)
MATRIX, DATA = RNG.standard_normal((60, 20)), 3 * RNG.standard_normal(60)
LOWER, UPPER = np.full(20, -0.2), np.full(20, 0.4)


def least_squares(scale):
    def evaluate(x):
        residual = MATRIX @ x - DATA
        value, gradient = residual @ residual / 2, MATRIX.T @ residual
        return SimpleNamespace(x=x, value=scale * value, gradient=scale * gradient)

    return evaluate


def descend(minimise, function, start, decrease=1.0, surrogate=None):
    def newton_point(at):
        model, diagonal = surrogate or least_squares(1), np.square(MATRIX).sum(axis=0)
        diagonal = diagonal.astype(np.float32)
        return preconditioned_minimum(model, model(at.x), (LOWER, UPPER), lambda g: g / diagonal).x

    function.newton_point = newton_point
    return minimise(function, function(start), (LOWER, UPPER), decrease)


@pytest.mark.parametrize("scale", [1e-9, 1e3])
def test_finds_the_bounded_minimum_at_any_scale(minimise, scale):
    points = list(islice(descend(minimise, least_squares(scale), np.zeros(20), scale), 80))
    expected = lsq_linear(MATRIX, DATA, (LOWER, UPPER), method="bvls")
    assert expected.active_mask.any()
    assert points[-1].x == pytest.approx(expected.x, abs=1e-4)
    assert (np.diff([point.value for point in points]) <= 0).all()
    assert all(((point.x >= LOWER) & (point.x <= UPPER)).all() for point in points)


def test_ends_at_once_in_a_minimum(minimise):
    def uphill(x):
        return SimpleNamespace(x=x, value=x.sum(), gradient=np.ones(20))

    assert len(list(descend(minimise, uphill, LOWER, surrogate=uphill))) == 1


def test_an_error_passes_through_and_leaves_no_thread(minimise):
    def failing(x):
        if x.any():
            raise KeyError("from the objective")
        return least_squares(1)(x)

    before = set(threading.enumerate())
    with pytest.raises(KeyError, match="from the objective"):
        list(descend(minimise, failing, np.zeros(20)))
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()
