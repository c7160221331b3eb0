"""The products of a scan's Jacobian, against the matrix itself in NumPy."""

import numpy as np
import pytest

from napari_microwave.solvers.fdtd.jacobian import EdgeJacobian
from napari_microwave.solvers.fdtd.kernels import Fields, packed, unpacked

EDGES = 1103  # several chunks of blocks, and the last block is not full


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def parts(values):
    return np.array([values.real, values.imag])


@pytest.fixture(params=[(2, 0), (8, 0), (11, 0), (6, 9), (10, 3)], ids=str)
def both(request):
    """A Jacobian of so many solves and distant antennas, and its matrix (channel, edge).

    The rows of its medium are the real and the imaginary part of ε.
    """
    (solved, distant), rng = request.param, np.random.default_rng(0)
    fields, held = noise(rng, solved, EDGES), Fields(solved, EDGES)
    for source, values in enumerate(fields):
        held.put(source, parts(values))
    weights = noise(rng, distant, solved) if distant else None
    fields = weights @ fields if distant else fields
    # Either way round, and with reflections.
    pairs = rng.permutation(np.argwhere(np.ones((len(fields),) * 2)))[: len(fields) ** 2 - 1]
    return EdgeJacobian(held, np.array([1, 1j]), weights, pairs), fields[pairs].prod(axis=1)


def close_to(expected):
    return pytest.approx(expected, abs=2e-5 * float(np.abs(expected).max()))


def test_times(both):
    (jacobian, matrix), change = both, noise(np.random.default_rng(1), EDGES)
    assert jacobian.times(packed(parts(change))) == close_to(matrix @ change)


def test_transposed_times(both):
    jacobian, matrix = both
    values = noise(np.random.default_rng(1), len(matrix))
    assert jacobian.transposed_times(values) == close_to(packed(parts((values @ matrix).conj())))


def test_column_norms(both):
    jacobian, matrix = both
    weights = np.random.default_rng(1).random(len(matrix))
    expected = np.linalg.norm(weights[:, None] * matrix, axis=0)
    assert jacobian.column_norms(weights) == close_to(unpacked(packed(expected[None]))[0])
