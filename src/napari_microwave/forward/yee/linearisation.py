"""A scan's scattered field about one model, in the distorted Born approximation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_microwave.forward.yee.jacobian import Jacobian, in_blocks
from napari_microwave.forward.yee.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Solved:
    """One set-up."""

    sampling: Sampling
    channels: np.ndarray  # (channel,): its places among those of the whole scan
    jacobians: list[Jacobian]  # for each frequency


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A medium is (row of `Materials.medium`, free node), and data are (frequency, channel)."""

    setups: list[Solved]
    predicted: np.ndarray
    spectrum: np.ndarray  # (frequency, row): the complex ε, relative to vacuum, of a unit of each
    map: Callable[..., Iterator[Any]]  # a thread pool's, for the frequencies

    def times(self, change: np.ndarray, count: int) -> np.ndarray:
        """The change of the lowest `count` frequencies, for a change of the medium."""
        data = np.zeros(self.predicted[:count].shape, complex)
        parts = np.stack([self.spectrum.real, self.spectrum.imag], axis=1).astype(np.float32)
        for setup in self.setups:
            rows = in_blocks((setup.sampling.means @ change.T.astype(np.float32)).T).swapaxes(0, 1)
            found = self.map(_times, setup.jacobians, parts[:count], [rows] * count)
            data[:, setup.channels] = list(found)
        return data

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        """The gradient of Re Σ conj(data) × `times`, by the medium."""
        gradient = 0.0
        parts = np.stack([self.spectrum.real, -self.spectrum.imag], axis=2).astype(np.float32)
        for setup in self.setups:
            own, means = data[:, setup.channels].conj(), setup.sampling.means
            rows = np.sum(list(self.map(_transposed_times, setup.jacobians, parts, own)), axis=0)
            on_edges = rows.swapaxes(1, 2).reshape(-1, rows.shape[1])[: means.shape[0]]
            gradient += (means.T @ on_edges).T.astype(float)
        return np.asarray(gradient)

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        """(frequency, node): about Σ |weight × derivative by the complex ε|² over the channels."""
        total = 0.0
        for setup in self.setups:
            powers = list(self.map(Jacobian.power, setup.jacobians, weights[:, setup.channels]))
            total += np.square(
                setup.sampling.means.T @ np.transpose(powers)[: len(setup.sampling.edges)]
            ).T
        return np.asarray(total)


def _times(jacobian: Jacobian, parts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return jacobian.times(parts @ rows)


def _transposed_times(jacobian: Jacobian, parts: np.ndarray, values: np.ndarray) -> np.ndarray:
    return parts @ jacobian.transposed_times(values)
