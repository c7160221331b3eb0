"""The data that an image is made from, in physical units: a `Scan` of S-parameters between
antennas, or the time traces of plane waves. `Measurements` put either in their scene.

The time factor is exp(+jωt). A *channel* is one transmitter with one receiver.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import norm
from napari_microwave.schema import require
from napari_microwave.survey.plane_waves import PlaneWave

if TYPE_CHECKING:
    import skrf

USUAL_OHMS = 50.0
MOST_PORTS = 1024  # of an S-matrix


@dataclass(frozen=True, eq=False)
class Antennas:
    """The places and directions of antennas, in the frame that an image's affine maps to."""

    ports: np.ndarray  # (antenna,) int: the numbers that the user knows them by
    positions_mm: np.ndarray  # (antenna, axis)
    directions: np.ndarray | None  # (antenna, axis), of length 1; None where they are not known

    @classmethod
    def feeds_of(cls, scanner: Scanner) -> Self:
        """The feeds of a scanner in all its positions, as the object sees them.

        The ports are numbered on from one position to the next.
        """
        seen = [
            np.array([each.feeds_mm, each.directions]) @ turn for each, turn in scanner.in_positions
        ]
        feeds_mm, directions = np.concatenate(seen, axis=1)
        return cls(np.arange(len(feeds_mm)) + 1, feeds_mm, directions)

    def __len__(self) -> int:
        return len(self.ports)


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """S-parameters over frequency, as they were measured. An unmeasured channel is absent.

    A file's reader makes one too, whose antennas have ports but no places yet, and in which a zero
    was not measured. `io.scans.assembly` joins those of the object and of the empty scanner.
    """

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
    # Only while it is read. (antenna,): the real reference impedances that its file states.
    ohms: np.ndarray | None = None
    # Only while it is read. (count | scatter, frequency, channel): how many sweeps each value is
    # the mean of, and the sum of their squared distances from it.
    repeats: np.ndarray | None = None

    def __repr__(self) -> str:
        low, high = self.frequencies_ghz[[0, -1]]
        held = [name for name in ("empty", "known", "std") if getattr(self, name) is not None]
        return (
            f"<Scan: {len(self.channels):,} channels between {len(np.unique(self.channels))} "
            f"antennas, at {len(self.values):,} frequencies from {low:.3g} to {high:.3g} GHz,\n"
            f" with {', '.join(['values', *held])} and {len(self.notes)} notes>"
        )

    @property
    def ports(self) -> np.ndarray:
        """(channel, transmitter | receiver): the port numbers of `channels`."""
        return self.antennas.ports[self.channels]

    @property
    def lengths_mm(self) -> np.ndarray:
        """(channel,): the distance from each transmitter to its receiver."""
        transmitters, receivers = self.antennas.positions_mm[self.channels.T]
        return norm(receivers - transmitters)

    def noting(self, *notes: str) -> "Scan":
        """The scan with further notes."""
        return replace(self, notes=self.notes + notes)

    def with_channels(self, kept: Any) -> "Scan":
        """The scan of some channels. `kept` is a mask (channel,), or their numbers."""
        return self._part(np.s_[..., kept], channels=self.channels[kept])

    def without_ports(self, ports: tuple[int, ...]) -> "Scan":
        """The scan of the channels that neither send nor receive at any of these ports."""
        return self.with_channels(~np.isin(self.ports, ports).any(axis=1))

    def at(self, rows: np.ndarray) -> "Scan":
        """The scan at some frequencies. `rows` is a mask (frequency,), or their numbers."""
        return self._part(np.s_[..., rows, :], frequencies_ghz=self.frequencies_ghz[rows])

    def in_band(self, band_ghz: tuple[float, float] | None) -> "Scan":
        """The scan at the frequencies within a band, or at all of them. None may be left."""
        low, high = np.multiply(band_ghz or (0, np.inf), (1 - 1e-9, 1 + 1e-9))
        return self.at((low <= self.frequencies_ghz) & (self.frequencies_ghz <= high))

    def _part(self, index: Any, **changes: Any) -> "Scan":
        for name in ("values", "empty", "std", "known", "repeats"):
            if (array := getattr(self, name)) is not None:
                changes[name] = array[index]
        return replace(self, **changes)

    def to_network(self, empty: bool = False, ohms: ArrayLike = USUAL_OHMS) -> "skrf.Network":
        """The scan, or its `empty` scan, as scikit-rf's network. What was not measured is 0.

        `ohms` is the reference impedance to state: one for all ports, or one for each.
        """
        import skrf  # slow to import

        values, count = self.empty if empty else self.values, matrix_size(self.antennas.ports)
        if values is None:
            raise InputError("This scan has no empty scan. Open it with `empty`.")
        transmitters, receivers = self.ports.T - 1
        matrices = np.zeros((len(values), count, count), complex)
        matrices[:, receivers, transmitters] = values
        frequency = skrf.Frequency.from_f(self.frequencies_ghz, unit="GHz")
        z0 = np.broadcast_to(ohms, matrices.shape[:2])
        return skrf.Network(frequency=frequency, s=matrices, z0=z0, name="scan")


def matrix_size(ports: Collection[int]) -> int:
    """The number of rows of an S-matrix that holds these ports."""
    require(
        min(ports) >= 1 and max(ports) <= MOST_PORTS,
        f"An S-matrix has the ports 1 to {MOST_PORTS:,}. Renumber yours.",
    )
    return max(ports)


@dataclass(frozen=True, eq=False)
class View:
    """One plane wave, and the time traces of the electric field that it gives at receivers."""

    source: PlaneWave
    positions_mm: np.ndarray  # (receiver, axis), in the frame of `Scene`
    times_ns: np.ndarray  # (time,), rising
    field: np.ndarray  # (time, receiver, component), V/m
    components: tuple[int, ...] = (0, 1, 2)  # the axes that were measured
    empty_field: np.ndarray | None = None  # like `field`, with nothing in the scene
    noise: float | None = None  # standard deviation of `field` − `empty_field`, V/m, if known

    @property
    def far(self) -> np.ndarray:
        """The numbers of the receivers in the farther half of their distances from the source."""
        depth = self.positions_mm[:, self.source.axis] * (1 - 2 * self.source.lit_side)
        return np.flatnonzero(depth >= (depth.min() + depth.max()) / 2)


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """The data, and the scene that they were taken in: all that an inversion is told.

    It never holds the true ε. It has either `views`, which are time traces of plane waves, or a
    `scan`, which holds spectra between antennas.
    """

    scene: Scene
    views: tuple[View, ...]
    known_conductivity: np.ndarray | None = None  # S/m on `scene.voxels`
    scan: Scan | None = None

    def __repr__(self) -> str:
        scene, names = self.scene, ", ".join(view.source.name for view in self.views)
        return (
            f"<Measurements in a liquid of ε = {scene.background:.4g} and σ = "
            f"{scene.background_conductivity:.3g} S/m, for {scene.voxels.shape} voxels:\n"
            f" {self.scan or f'time traces of the plane waves {names}'}>"
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """For the user: what reading left out or had to assume."""
        return self.scan.notes if self.scan else ()

    def to_network(self, empty: bool = False) -> "skrf.Network":
        """The scan as it was measured, or its `empty` scan, as scikit-rf's network.

        Channels that were not measured, or were left out, are 0. The reference impedances are
        those of the scanner's antennas, or 50 Ω.
        """
        if self.scan is None:
            raise InputError("These are time traces of plane waves, which have no S-parameters.")
        scanner = self.scene.scanner
        ohms = [each.impedance_ohm for each in scanner.antennas] if scanner else USUAL_OHMS
        return self.scan.to_network(empty, np.resize(ohms, self.scan.antennas.ports.max()))
