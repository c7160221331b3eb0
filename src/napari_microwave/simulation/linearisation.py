"""A scan's scattered field about one model, in the distorted Born approximation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_microwave.model.maps import MaterialMap
from napari_microwave.simulation.engine import Map
from napari_microwave.solvers.fdtd.jacobian import Jacobian, in_blocks
from napari_microwave.solvers.fdtd.sampling import Sampling, Series


@dataclass(frozen=True, eq=False)
class Solved:
    """One set-up."""

    sampling: Sampling
    series: Series  # the medium that was solved
    channels: np.ndarray  # (channel,): its places among those of the whole scan
    jacobians: list[Jacobian]  # for each frequency


@dataclass(frozen=True, eq=False)
class Linearisation:
    """A medium is (row of `Materials.medium`, free node). Data are (frequency, channel), for the
    lowest `count` frequencies."""

    setups: list[Solved]
    predicted: np.ndarray
    materials: MaterialMap
    spectrum: np.ndarray  # (frequency, row): the complex ε, relative to vacuum, of a unit of each
    map: Callable[..., list[Any]]  # side by side, for the frequencies

    def times(self, change: np.ndarray, count: int) -> np.ndarray:
        """The change of the data, for a small one of the medium."""
        return self._data(
            [s.series.times(s.sampling.on_halves(change)) for s in self.setups], count
        )

    def transposed_times(self, data: np.ndarray) -> np.ndarray:
        """The gradient of Re Σ conj(data) × `times`, by the medium."""
        return self._gradient([setup.series for setup in self.setups], data)

    def born(self, medium: np.ndarray, count: int) -> tuple[np.ndarray, Map]:
        """The data of another medium in these fields, and the `transposed_times` there."""
        series = [setup.sampling.series(medium, self.materials) for setup in self.setups]
        changes = [new.medium - s.series.medium for new, s in zip(series, self.setups, strict=True)]
        data = self.predicted[:count] + self._data(changes, count)
        return data, lambda values: self._gradient(series, values)

    def sensitivity(self, weights: np.ndarray) -> np.ndarray:
        """(frequency, node): about Σ |weight × derivative by the complex ε|² over the channels."""
        total = 0.0
        for setup in self.setups:
            powers = np.array(self.map(Jacobian.power, setup.jacobians, weights[:, setup.channels]))
            halves = powers[:, None, : len(setup.sampling.edges)] * setup.series.weights
            total += np.square(setup.sampling.on_nodes(halves))
        return np.asarray(total)

    def _data(self, changes: list[np.ndarray], count: int) -> np.ndarray:
        data = np.zeros(self.predicted[:count].shape, complex)
        parts = np.stack([self.spectrum.real, self.spectrum.imag], axis=1).astype(np.float32)
        for setup, change in zip(self.setups, changes, strict=True):
            if change.any():
                rows = [in_blocks(change).swapaxes(0, 1)] * count
                data[:, setup.channels] = self.map(_times, setup.jacobians, parts, rows)
        return data

    def _gradient(self, series: list[Series], data: np.ndarray) -> np.ndarray:
        gradient = 0.0
        parts = np.stack([self.spectrum.real, -self.spectrum.imag], axis=2).astype(np.float32)
        for setup, at in zip(self.setups, series, strict=True):
            own = data[:, setup.channels].conj()
            rows: Any = sum(self.map(_transposed_times, setup.jacobians, parts, own))
            on_edges = rows.swapaxes(0, 1).reshape(len(at.medium), -1)[:, : at.medium.shape[1]]
            gradient += setup.sampling.on_nodes(at.transposed_times(on_edges))
        return np.asarray(gradient)


def _times(jacobian: Jacobian, parts: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return jacobian.times(parts @ rows)


def _transposed_times(jacobian: Jacobian, parts: np.ndarray, values: np.ndarray) -> np.ndarray:
    return parts @ jacobian.transposed_times(values)
