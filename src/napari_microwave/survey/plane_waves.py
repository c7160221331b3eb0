"""Plane waves, and the faces of Ω that record them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.maps import Debye
from napari_microwave.model.scene import Scene

AXES = "xyz"
_LONGEST_PULSE = 100  # scaled, as the longest recording is
_MOST_RECEIVERS = 10**6
_WRAP_DECAY = 8.0
_MOST_CROSSINGS = 100
_CROSSINGS = {"paper": 3 / 1.7894, "physical": 2.2}  # T over the longest side of Ω


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """It enters through one face of Ω. With Neumann boundaries, that and the opposite absorb.

    In open space it may be oblique. `name` then gives the nearest axes, and `field` holds at the
    corner of Ω that the wave meets first.
    """

    kind: ClassVar[str] = "plane_wave"

    name: str  # direction/polarisation, such as "+z/y"
    times_ns: np.ndarray  # (sample,)
    field: np.ndarray  # (sample,): V/m incident on the lit face; zero before and after
    heading: tuple[float, ...] | None = None  # a unit vector, for an oblique wave
    electric: tuple[float, ...] | None = None  # the direction of E, across `heading`

    @classmethod
    def oblique(
        cls, heading: ArrayLike, electric: ArrayLike, times_ns: np.ndarray, field: np.ndarray
    ) -> "PlaneWave":
        along, across = np.asarray(heading, float), np.asarray(electric, float)
        lengths = np.linalg.norm([along, across], axis=1)
        if not lengths.all() or abs(along @ across) > 1e-2 * lengths.prod():
            raise InputError(
                f"a wave along {along.tolist()} cannot be polarised along {across.tolist()}. "
                "Give two directions at a right angle."
            )
        along = along / lengths[0]
        across = across - (across @ along) * along
        across /= np.linalg.norm(across)
        axis = int(np.abs(along).argmax())
        other = int(np.where(np.arange(3) == axis, -1, np.abs(across)).argmax())
        name = f"{'+' if along[axis] > 0 else '-'}{AXES[axis]}/{AXES[other]}"
        return cls(name, times_ns, field, tuple(along.tolist()), tuple(across.tolist()))

    @property
    def unit_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        """(axis,) each: where it heads, and the direction of E."""
        along = np.eye(3)[self.axis] * (1 - 2 * self.lit_side)
        return np.array(self.heading or along), np.array(
            self.electric or np.eye(3)[self.polarisation]
        )

    def first_corner(self, size: np.ndarray) -> np.ndarray:
        """Of a box from the origin to `size`."""
        return np.where(self.unit_vectors[0] < 0, size, 0)

    @property
    def axis(self) -> int:
        return AXES.index(self.name[1])

    @property
    def lit_side(self) -> int:
        """0 for the lower face of Ω along `axis`, 1 for the upper."""
        return int(self.name[0] == "-")

    @property
    def polarisation(self) -> int:
        return AXES.index(self.name[3])


def pulse(name: str, omega: float, scene: Scene) -> PlaneWave:
    """The paper's wave: ∂E/∂n ∝ sin ωt for one period, which sends in (1 − cos ωt)/2."""
    phase = np.linspace(0, 2 * np.pi, 129)
    return PlaneWave(name, phase / omega * scene.time_unit_ns, (1 - np.cos(phase)) / 2)


def travelled(
    waveform: np.ndarray,
    time_step: float,
    distances: np.ndarray,
    wavenumber: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """(time, distance), float32: an evenly sampled waveform after each distance in a medium."""
    count = len(waveform)
    period = fft.next_fast_len(2 * count + int(distances.max() / time_step), real=True)
    # Damped in time, nothing wraps round the period, and ω = 0 is avoided.
    damping = _WRAP_DECAY / (period * time_step)
    growth = np.exp(damping * time_step * np.arange(count))
    omega = 2 * np.pi * fft.rfftfreq(period, time_step) - 1j * damping
    spectrum = fft.rfft(waveform / growth, period).astype(np.complex64)
    delays = np.exp(np.outer(-1j * wavenumber(omega), distances).astype(np.complex64))
    waves = fft.irfft(spectrum[:, None] * delays, period, axis=0)[:count]
    return waves * growth[:, None].astype(np.float32)


def incident_traces(
    source: PlaneWave, scene: Scene, liquid: Debye, positions_mm: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(time, component, receiver): the exact wave in the empty scene, at evenly spaced `times`."""
    heading, electric = source.unit_vectors
    depth = (scene.to_scaled(positions_mm) - source.first_corner(scene.size)) @ heading
    depths, which = np.unique(depth.round(6), return_inverse=True)
    waveform = np.interp(times * scene.time_unit_ns, source.times_ns, source.field, left=0, right=0)
    waves = travelled(waveform, times[1] - times[0], depths, lambda w: w * np.sqrt(liquid.at(w)))
    return waves[:, None, which] * electric[:, None].astype(np.float32)


@dataclass(frozen=True)
class WaveLayout:
    """The views of a simulated survey. Each field is the setting of that name."""

    views: tuple[str, ...]
    omega: float
    receivers: str
    receiver_spacing_mm: float | None
    duration: float | None
    cutoff: float
    sampling_mm: float

    def positions_mm(self, source: PlaneWave, scene: Scene) -> np.ndarray:
        """(receiver, axis), face by face, with the transmitted one first."""
        spacing = self.receiver_spacing_mm or self.sampling_mm
        face = np.delete(np.ptp(scene.domain_mm, axis=0), source.axis)
        if self.receiver_spacing_mm and np.sqrt(face.prod() / _MOST_RECEIVERS) > spacing:
            raise SettingError(
                "receiver_spacing_mm", f"a face takes {_MOST_RECEIVERS:,} at most. Raise it."
            )
        ranges = []
        for lower, upper in scene.domain_mm.T:
            count = int((upper - lower) / spacing + 1e-6) + 1
            ranges.append((lower + upper) / 2 + spacing * (np.arange(count) - (count - 1) / 2))
        lit = source.lit_side
        sides = {"transmitted": [1 - lit], "lit": [lit], "both": [1 - lit, lit]}[self.receivers]
        ranges[source.axis] = scene.domain_mm[sides, source.axis]
        positions = lattice_points(ranges).reshape(*map(len, ranges), 3)
        return np.moveaxis(positions, source.axis, 0).reshape(-1, 3)

    def recording_time(self, scene: Scene) -> float:
        """T. Raises where the pulse cannot arrive by then, or falls between the time steps."""
        length = 2 * np.pi / self.omega
        if length > _LONGEST_PULSE:
            raise SettingError(
                "omega", "the pulse would outlast any recording. Raise it, to 10 or so."
            )
        duration = self.duration or _CROSSINGS[scene.scaling] * scene.size.max() + max(
            0, length - 0.5
        )
        arrival = max(scene.size[AXES.index(view[1])] for view in self.views) + length
        if arrival > duration * (1 - self.cutoff):
            raise SettingError(
                "duration",
                f"the pulse needs a time of {arrival:.2f} to cross the domain, but the recording "
                f"fades out from {duration * (1 - self.cutoff):.2f}. Set it to at least "
                f"{arrival / (1 - self.cutoff) + 0.05:.1f}, or raise `omega`.",
            )
        step = max(scene.grid(self.sampling_mm).step)
        if length < step:
            raise SettingError(
                "omega",
                f"the pulse is shorter than one mesh step. Keep it below {2 * np.pi / step:.0f}, "
                "or lower `sampling_mm`.",
            )
        if duration > _MOST_CROSSINGS * arrival:
            raise SettingError(
                "duration",
                f"the pulse has crossed the domain after a time of {arrival:.2f}, so a recording "
                f"of {duration:g} would hold nothing more. Shorten it, or unset it.",
            )
        return float(duration)


def lattice_points(ranges: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, len(ranges))
