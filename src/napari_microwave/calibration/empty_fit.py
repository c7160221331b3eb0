"""How well a scan agrees with the model of an empty scanner, whatever the gains of its ports."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_microwave.calibration.gains import Gains, channel_gains
from napari_microwave.model.maps import Debye
from napari_microwave.model.scene import LIGHT_MM_PER_NS, VACUUM_OHMS, Scene
from napari_microwave.survey.fields import dipole_field, scaled_omega
from napari_microwave.survey.scan import Scan

_BEAM_DEGREES = 16  # seen from the centre: this near the opposite receiver, a horn is a dipole


def lossy(permittivity: complex, conductivity: float, frequencies_ghz: np.ndarray) -> np.ndarray:
    """(frequency,): the complex ε of a liquid with this conductivity in S/m."""
    return permittivity - 1j * conductivity * VACUUM_OHMS / (1000 * _wavenumbers(frequencies_ghz))


@dataclass(frozen=True, eq=False)
class EmptyFit:
    """`scan.values` beside the model. Its antennas have directions, and no channel reflects."""

    scan: Scan
    liquid: np.ndarray  # (frequency,): complex ε, relative to vacuum
    solved: np.ndarray | None = None  # (frequency, antenna, antenna) of a scanner, or else dipoles
    switched: bool | None = None  # as `channel_gains` takes it

    @classmethod
    def at(
        cls,
        frequencies_ghz: np.ndarray,
        scan: Scan,
        scene: Scene,
        liquid: Debye,
        solved: Scan | None = None,
    ) -> "EmptyFit":
        """At some of the scan's frequencies. The `values` of `solved` are a scanner's model."""
        scan = scan.at(np.searchsorted(scan.frequencies_ghz, frequencies_ghz))
        permittivity = scene.background * liquid.at(scaled_omega(frequencies_ghz, scene))
        fit = cls(scan.with_channels(modelled_channels(scan)), permittivity)
        if solved is None:
            return fit
        matrices = np.zeros((len(frequencies_ghz), *[len(scan.antennas)] * 2), complex)
        values = solved.values[np.searchsorted(solved.frequencies_ghz, frequencies_ghz)]
        matrices[:, *solved.channels.T] = matrices[:, *solved.channels.T[::-1]] = values
        return replace(fit, solved=matrices)

    @cached_property
    def modelled(self) -> np.ndarray:
        """(frequency, channel)."""
        return self.dipoles() if self.solved is None else self.solved[:, *self.scan.channels.T]

    def dipoles(self, nudge_mm: np.ndarray | float = 0.0) -> np.ndarray:
        """(frequency, channel), with each transmitter moved by (axis,)."""
        scan, numbers = self.scan, _wavenumbers(self.scan.frequencies_ghz)
        sender, receiver = scan.antennas.positions_mm[scan.channels.T]
        sent, along = np.asarray(scan.antennas.directions)[scan.channels.T]
        # A guess at the geometry may put two antennas in one place, or far away in a lossy liquid.
        with np.errstate(all="ignore"):
            fields = dipole_field(
                numbers, self.liquid, receiver - sender - nudge_mm, sent, scan.flat
            )
            heard = np.nan_to_num(np.sum(fields * along, axis=-1), nan=0, posinf=0, neginf=0)
        return heard + 1e-100 * (np.abs(heard).max(axis=1, keepdims=True) < 1e-100)

    @cached_property
    def gains(self) -> Gains:
        with np.errstate(all="ignore"):
            gains = channel_gains(self.scan, self.scan.values, self.modelled, self.switched)
        return replace(gains, values=np.nan_to_num(gains.values, nan=0, posinf=0, neginf=0))

    @cached_property
    def _powers(self) -> np.ndarray:
        """(left over | measured, channel). Each frequency counts alike, and no channel too much."""
        values = self.scan.values
        power = np.abs(values) ** 2
        weights = 1 / (power + power.mean(axis=1, keepdims=True)).clip(1e-300)
        with np.errstate(over="ignore"):  # a wild guess at the liquid may need huge gains
            left = np.abs(values - self.gains.values * self.modelled) ** 2
            return np.sum(weights * [left, power], axis=1)

    @property
    def misfit(self) -> float:
        """The share of the amplitude that is not explained."""
        left, measured = self._powers.sum(axis=1)
        return float(np.sqrt(left / measured)) if measured else 1.0

    @property
    def port_misfits(self) -> np.ndarray:
        """(antenna,): the same for each one's channels; NaN where it has none."""
        rows, count = self.scan.channels.ravel(), len(self.scan.antennas)
        left, measured = (np.bincount(rows, np.repeat(power, 2), count) for power in self._powers)
        return np.sqrt(left / np.where(measured > 0, measured, np.nan))

    def of(self, values: np.ndarray) -> "EmptyFit":
        return replace(self, scan=replace(self.scan, values=values))

    def with_antennas(self, **changes: np.ndarray) -> "EmptyFit":
        return replace(
            self,
            scan=replace(self.scan, antennas=replace(self.scan.antennas, **changes)),
        )


def modelled_channels(scan: Scan) -> np.ndarray:
    """(channel,): a mask of those that a dipole describes."""
    sender, receiver = scan.antennas.positions_mm[scan.channels.T]
    apart = np.linalg.norm(sender - receiver, axis=1)
    if scan.calibration == "opposite":
        return apart >= np.cos(np.radians(_BEAM_DEGREES) / 2) * apart.max()
    return apart > 0


def _wavenumbers(frequencies_ghz: np.ndarray) -> np.ndarray:
    """In vacuum, per mm."""
    return 2 * np.pi * frequencies_ghz / LIGHT_MM_PER_NS
