"""The products of a scan's Jacobian, against the matrix itself in NumPy."""

import numpy as np
import pytest

from napari_microwave.solvers.fdtd.jacobian import Jacobian, in_blocks, room_for_fields

EDGES = 1103  # several chunks of blocks, and the last block is not full


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def packed(values):
    return np.stack([in_blocks(values.real), in_blocks(values.imag)], axis=-2)


@pytest.fixture(params=[(2, 0), (8, 0), (11, 0), (6, 9), (10, 3)], ids=str)
def both(request):
    """A `Jacobian` of so many solves and distant antennas, and its matrix (channel, edge)."""
    (solved, distant), rng = request.param, np.random.default_rng(0)
    fields, room = noise(rng, solved, EDGES), room_for_fields(1, solved, EDGES)[0]
    room[:, :solved] = packed(fields).swapaxes(0, 1)
    mixing = noise(rng, distant, solved) if distant else None
    fields = mixing @ fields if distant else fields
    # Either way round, and with reflections.
    pairs = rng.permutation(np.argwhere(np.ones((len(fields),) * 2)))[: len(fields) ** 2 - 1]
    return Jacobian(room, mixing, pairs), fields[pairs].prod(axis=1)


def close_to(expected):
    return pytest.approx(expected, abs=2e-5 * float(np.abs(expected).max()))


def test_times(both):
    (jacobian, matrix), change = both, noise(np.random.default_rng(1), EDGES)
    assert jacobian.times(packed(change)) == close_to(matrix @ change)


def test_transposed_times(both):
    jacobian, matrix = both
    values = noise(np.random.default_rng(1), len(matrix))
    assert jacobian.transposed_times(values) == close_to(packed(values @ matrix))


def test_power(both):
    jacobian, matrix = both
    weights = np.random.default_rng(1).random(len(matrix))
    expected = np.linalg.norm(weights[:, None] * matrix, axis=0)
    assert jacobian.power(weights) == close_to(in_blocks(expected).ravel())
