"""What a network analyser measures between antennas. The time factor is exp(+jωt)."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from napari_microwave.model.scanner import Scanner


@dataclass(frozen=True, eq=False)
class Antennas:
    """Short dipoles, in the scan's own frame: the one that the affine of an image maps to."""

    ports: np.ndarray  # (antenna,) int: the numbers that the user knows them by
    positions_mm: np.ndarray  # (antenna, axis)
    directions: np.ndarray | None  # (antenna, axis), of length 1; None where they are not known

    @classmethod
    def feeds_of(cls, scanner: Scanner) -> Self:
        return cls(np.arange(len(scanner.antennas)) + 1, scanner.feeds_mm, scanner.directions)

    def __len__(self) -> int:
        return len(self.ports)


@dataclass(frozen=True, eq=False)
class Scan:
    """Spectra as they were measured. A channel that was not measured is absent."""

    antennas: Antennas
    frequencies_ghz: np.ndarray  # (frequency,), rising
    channels: np.ndarray  # (channel, transmitter | receiver): rows of `antennas`
    values: np.ndarray  # (frequency, channel), complex
    empty: np.ndarray | None = None  # like `values`, with nothing but the liquid in the scanner
    # Nothing varies along z: antennas are lines, directed along z (TM) or across it (TE).
    flat: bool = False
    # What `empty` calibrates: a gain for each port, or one for each transmitter, taken from the
    # receiver opposite. The second suits horns, whose beam is a dipole's only near its axis.
    calibration: Literal["ports", "opposite"] = "ports"
    notes: tuple[str, ...] = ()  # for the user: what reading left out or had to assume
    # Like `values`, real: the standard deviation of each complex value, from repeated sweeps.
    std: np.ndarray | None = None

    def with_channels(self, kept: np.ndarray) -> "Scan":
        """`kept` is a mask (channel,)."""
        empty, std = (None if each is None else each[:, kept] for each in (self.empty, self.std))
        channels, values = self.channels[kept], self.values[:, kept]
        return replace(self, channels=channels, values=values, empty=empty, std=std)

    def at(self, rows: np.ndarray) -> "Scan":
        """At some of its frequencies."""
        empty, std = (None if each is None else each[rows] for each in (self.empty, self.std))
        frequencies, values = self.frequencies_ghz[rows], self.values[rows]
        return replace(self, frequencies_ghz=frequencies, values=values, empty=empty, std=std)

    def without_ports(self, ports: tuple[int, ...]) -> "Scan":
        off = np.isin(self.antennas.ports[self.channels], ports)
        return self.with_channels(~(off[:, 0] | off[:, 1]))


@dataclass(frozen=True, eq=False)
class Spectra:
    """The calibrated scan less the empty one, beside the model's: both (frequency, channel)."""

    frequencies_ghz: np.ndarray  # (frequency,)
    ports: np.ndarray  # (channel, transmitter | receiver): port numbers
    measured: np.ndarray
    predicted: np.ndarray
