"""What a network analyser measures between antennas. The time factor is exp(+jωt)."""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from napari_microwave.model.scanner import Scanner, Solid


@dataclass(frozen=True, eq=False)
class Antennas:
    """Short dipoles, in the scan's own frame: the one that the affine of an image maps to."""

    ports: np.ndarray  # (antenna,) int: the numbers that the user knows them by
    positions_mm: np.ndarray  # (antenna, axis)
    directions: np.ndarray | None  # (antenna, axis), of length 1; None where they are not known

    @classmethod
    def feeds_of(cls, scanner: Scanner) -> Self:
        """As the object sees them. Ports are numbered on from one position to the next."""
        seen = [
            np.array([each.feeds_mm, each.directions]) @ turn for each, turn in scanner.in_positions
        ]
        feeds_mm, directions = np.concatenate(seen, axis=1)
        return cls(np.arange(len(feeds_mm)) + 1, feeds_mm, directions)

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
    # What calibrates besides: `known` is its scan, like `values`. If None, `empty` is that scan.
    known_object: tuple[Solid, ...] = ()
    known: np.ndarray | None = None
    # After a fit of the liquid: an array so many times this size, with all ε and σ divided by the
    # square of that, fits as well and leaves the liquid's ε as it was stated.
    other_size: float = 1.0

    def with_channels(self, kept: np.ndarray) -> "Scan":
        """`kept` is a mask (channel,), or their numbers."""
        return replace(self._indexed(np.s_[:, kept]), channels=self.channels[kept])

    def at(self, rows: np.ndarray) -> "Scan":
        """At some of its frequencies."""
        return replace(self._indexed(rows), frequencies_ghz=self.frequencies_ghz[rows])

    def _indexed(self, index: Any) -> "Scan":
        arrays = {name: getattr(self, name) for name in ("values", "empty", "std", "known")}
        return replace(self, **{name: a[index] for name, a in arrays.items() if a is not None})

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
