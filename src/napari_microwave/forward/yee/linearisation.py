"""A scan's scattered field about one model, in the distorted Born approximation."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_microwave.forward.yee.jacobian import Jacobian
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
        for setup in self.setups:
            on_edges = (setup.sampling.means @ change.T.astype(np.float32)).T
            parts = self.map(_times, setup.jacobians, self.spectrum[:count], [on_edges] * count)
            data[:, setup.channels] = list(parts)
        return data

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        """The gradient of Re Σ conj(data) × `times`, by the medium."""
        gradient, spectrum = 0.0, self.spectrum[: len(data)].astype(np.complex64)
        for setup in self.setups:
            own = data[:, setup.channels].conj()
            back = np.array(list(self.map(Jacobian.transposed_times, setup.jacobians, own)))
            gradient += (setup.sampling.means.T @ (back.T @ spectrum).real).T.astype(float)
        return np.asarray(gradient)

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        """(frequency, node): about Σ |weight × derivative by the complex ε|² over the channels."""
        total = 0.0
        for setup in self.setups:
            powers = list(self.map(Jacobian.power, setup.jacobians, weights[:, setup.channels]))
            total += np.square(setup.sampling.means.T @ np.transpose(powers)).T
        return np.asarray(total)


def _times(jacobian: Jacobian, spectrum: np.ndarray, change: np.ndarray) -> np.ndarray:
    parts = np.array([spectrum.real, spectrum.imag], np.float32)
    return jacobian.times((change.T @ parts.T).view(np.complex64).ravel())
