"""How a scan changes with the medium. By reciprocity that needs no solve beyond the antennas' own.

A change δε of the complex ε changes the channel from i to j by Σ δε F_i F_j over the edges.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_BLOCK = 1024  # edges, so that what is made of their fields stays in the cache


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Of one set-up at one frequency."""

    fields: np.ndarray  # (antenna or probe, edge), complex64
    mixing: np.ndarray | None  # (antenna, probe), where probes stand for the antennas
    pairs: np.ndarray  # (channel, 2): antennas

    def channels(self, matrix: np.ndarray) -> np.ndarray:
        """(channel,), from what the solved antennas or probes hear of each other."""
        matrix = (matrix + matrix.T) / 2
        if self.mixing is not None:
            matrix = self.mixing @ matrix @ self.mixing.T
        return matrix[*self.pairs.T]

    def times(self, change: np.ndarray) -> np.ndarray:
        """(edge,) → (channel,)."""
        change, matrix = change.astype(np.complex64), np.zeros((len(self.fields),) * 2, complex)
        for block in self._blocks:
            matrix += (self.fields[:, block] * change[block]) @ self.fields[:, block].T
        return self.channels(matrix)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """(channel,) → (edge,), without conjugation."""
        matrix = np.zeros((len(self.fields if self.mixing is None else self.mixing),) * 2, complex)
        matrix[*self.pairs.T] = values
        if self.mixing is not None:
            matrix = self.mixing.T @ matrix @ self.mixing
        matrix, found = matrix.astype(np.complex64), np.empty(self.fields.shape[1], np.complex64)
        for block in self._blocks:
            returned = matrix @ self.fields[:, block]
            returned *= self.fields[:, block]
            returned.sum(axis=0, out=found[block])
        return found

    def power(self, weights: np.ndarray) -> np.ndarray:
        """(edge,): about the root of Σ |weight × derivative|² over the channels."""
        squares = np.zeros(
            (len(self.fields if self.mixing is None else self.mixing),) * 2, np.float32
        )
        squares[*self.pairs.T] = np.square(weights)
        found = np.empty(self.fields.shape[1])
        mixing = None if self.mixing is None else self.mixing.astype(np.complex64)
        for block in self._blocks:
            fields = self.fields[:, block] if mixing is None else mixing @ self.fields[:, block]
            powers = np.square(fields.real) + np.square(fields.imag)
            found[block] = np.sum(powers * (squares @ powers), axis=0)
        return np.sqrt(found)

    @cached_property
    def _blocks(self) -> list[slice]:
        return [slice(first, first + _BLOCK) for first in range(0, self.fields.shape[1], _BLOCK)]
