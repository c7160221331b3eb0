"""How a scan changes with the medium. By reciprocity that needs no solve beyond the antennas' own.

A change δχ of the complex ε changes the channel from i to j by ∫ δχ E_i · E_j. That is exact on
a uniform mesh, and as good as the discretisation on a refined one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Jacobian:
    """At one frequency. Fields are (source, component × node), complex64."""

    sent: np.ndarray  # of each transmitter
    heard: np.ndarray  # of each probe
    mixing: np.ndarray | None  # (receiver, probe); None where the probes are the receivers
    channels: np.ndarray  # (channel, 2): a row of `sent`, and a receiver
    volumes: np.ndarray  # (node,): the lumped mass

    def times(self, change: np.ndarray) -> np.ndarray:
        """(node,) → (channel,)."""
        scale = (self.volumes * change).astype(np.complex64)
        driven = self.sent.reshape(len(self.sent), -1, len(scale)) * scale
        matrix = driven.reshape(self.sent.shape) @ self.heard.T
        # Of two probes, either may send.
        matrix = (matrix + matrix.T) / 2 if self.mixing is None else matrix @ self.mixing.T
        return matrix[*self.channels.T]

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        """(channel,) → (node,), without conjugation."""
        receivers = len(self.heard if self.mixing is None else self.mixing)
        matrix = np.zeros((len(self.sent), receivers), complex)
        matrix[*self.channels.T] = values
        if self.mixing is not None:
            matrix = matrix @ self.mixing
        returned = matrix.astype(np.complex64) @ self.heard
        returned *= self.sent
        return self.volumes * returned.reshape(-1, len(self.volumes)).sum(axis=0)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """(node,): about the mean over the channels of |derivative|²."""

        def power(fields: np.ndarray) -> np.ndarray:
            squares = np.square(np.abs(fields)).reshape(-1, len(self.volumes))
            return squares.sum(axis=0, dtype=float) / len(fields)

        heard = power(self.heard)
        if self.mixing is not None:
            heard = heard * np.mean(np.square(np.abs(self.mixing).sum(axis=1)))
        components = self.sent.shape[1] // len(self.volumes)
        return self.volumes**2 * power(self.sent) * heard / components
