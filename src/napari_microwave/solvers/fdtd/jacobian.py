"""How a scan changes with the medium. By reciprocity that needs no solve beyond the antennas' own.

A change δε of the complex ε changes the channel from i to j by Σ δε F_i F_j over the edges. Values
on edges are held in blocks, as (block, real | imaginary, lane) in float32.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_microwave.solvers.backend import WIDE, aligned_zeros
from napari_microwave.solvers.fdtd.kernels.products import TILE, pair_sums, quadratic_forms

_BLOCKS_AT_ONCE, _MOST_RECEIVERS = 64, 64


def in_blocks(values: np.ndarray) -> np.ndarray:
    """(..., edge) → (..., block, lane), filled up with zeros."""
    blocks = np.zeros((*values.shape[:-1], -(-values.shape[-1] // WIDE) * WIDE), np.float32)
    blocks[..., : values.shape[-1]] = values
    return blocks.reshape(*values.shape[:-1], blocks.shape[-1] // WIDE, WIDE)


def room_for_fields(frequencies: int, antennas: int, edges: int) -> np.ndarray:
    """(frequency, block, antenna, real | imaginary, lane), with a few idle antennas."""
    shape = frequencies, -(-edges // WIDE), -(-antennas // TILE) * TILE, 2, WIDE
    return aligned_zeros(int(np.prod(shape))).reshape(shape)


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Of one set-up at one frequency."""

    fields: np.ndarray  # one frequency of `room_for_fields`
    mixing: np.ndarray | None  # (antenna, probe), where probes stand for the antennas
    pairs: np.ndarray  # (channel, 2): antennas

    def channels(self, matrix: np.ndarray) -> np.ndarray:
        """(channel,), from what the solved antennas or probes hear of each other."""
        matrix = (matrix + matrix.T) / 2
        if self.mixing is None:
            return matrix[*self.pairs.T]
        probes, (senders, sender) = slice(self.mixing.shape[1]), self._senders
        matrix = self.mixing[senders] @ matrix[probes, probes] @ self.mixing.T
        return matrix[sender, self.pairs[:, 1]]

    def times(self, change: np.ndarray) -> np.ndarray:
        """(channel,), for a change on the edges."""
        count = self.fields.shape[1]
        sums = aligned_zeros(count * count * 2 * WIDE).reshape(count, count, 2, WIDE)
        pair_sums(self.fields, change, sums)
        lower = np.tril((sums @ np.ones(WIDE, np.float32)).astype(float).view(complex)[..., 0])
        return self.channels(lower + np.tril(lower, -1).T)

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """On the edges, for values (channel,), without conjugation."""
        matrix = self._matrix(values)
        if self.mixing is not None:
            spare = len(matrix := self.mixing[self._senders[0]].T @ (matrix @ self.mixing))
            matrix = np.pad(matrix, (0, self.fields.shape[1] - spare))
        upper = (np.triu(matrix) + np.tril(matrix, -1).T).astype(np.complex64, order="C")
        found = np.empty((len(self.fields), 2, WIDE), np.float32)
        quadratic_forms(self.fields, upper.view(np.float32), found)
        return found

    def power(self, weights: np.ndarray) -> np.ndarray:
        """(block, lane): about the root of Σ |weight × derivative|² over the channels."""
        squares, found = self._matrix(np.square(weights)).real.astype(np.float32), []
        if self.mixing is not None:
            # Distant antennas light the image nearly evenly, so a few stand for the others.
            firsts = np.arange(0, len(self.mixing), 1 + len(self.mixing) // _MOST_RECEIVERS)
            squares = np.add.reduceat(squares, firsts, axis=1)
            mixing = self.mixing[np.append(self._senders[0], firsts)].astype(np.complex64)
        for first in range(0, len(self.fields), _BLOCKS_AT_ONCE):
            part = self.fields[first : first + _BLOCKS_AT_ONCE]
            fields = (part[:, :, 0] + 1j * part[:, :, 1]).swapaxes(0, 1).reshape(part.shape[1], -1)
            if self.mixing is not None:
                fields = mixing @ fields[: mixing.shape[1]]
            powers = np.square(fields.real) + np.square(fields.imag)
            sent, heard = powers[: len(squares)], powers[-squares.shape[1] :]
            found.append(np.sum(sent * (squares @ heard), axis=0))
        return np.sqrt(np.concatenate(found))

    @cached_property
    def _senders(self) -> tuple[np.ndarray, np.ndarray]:
        """Distant senders are far fewer than receivers: those antennas, and each channel's."""
        return np.unique(self.pairs[:, 0], return_inverse=True)

    def _matrix(self, values: np.ndarray) -> np.ndarray:
        """(sender, receiver)"""
        count, rows = self.fields.shape[1], self.pairs[:, 0]
        shape = count, count
        if self.mixing is not None:
            shape, rows = (len(self._senders[0]), len(self.mixing)), self._senders[1]
        matrix = np.zeros(shape, complex)
        matrix[rows, self.pairs[:, 1]] = values
        return matrix
