"""Plane waves, the faces of Ω that record them, and the filters for their time traces."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, pi, sqrt
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from napari_microwave.errors import SettingError
from napari_microwave.model.scene import Scene
from napari_microwave.model.shapes import unit
from napari_microwave.schema import require
from napari_microwave.settings import Settings

AXES = "xyz"
_LONGEST_PULSE = 100  # scaled, as the longest recording is
_MOST_CROSSINGS = 100  # of Ω in one recording; a longer one holds nothing more
_MOST_RECEIVERS = 10**6  # on a face; their traces would fill the memory
_CROSSINGS = {"paper": 3 / 1.7894, "physical": 2.2}  # T over Ω's longest side; the paper's T is 3
_WRAP_DECAY = 8.0  # what wraps round the period of a Fourier transform is damped by exp(−8)
_FAINT_POWER = 1e-4  # of the peak; where a wave has less, the matching filter does nothing

Permittivity = Callable[[np.ndarray], np.ndarray]
"""A liquid's complex scaled ε (frequency,), as a function of the scaled ω, which may be complex."""


@dataclass(frozen=True, eq=False)
class PlaneWave:
    """An incident plane wave, with its waveform.

    It enters through one face of Ω. Between reflecting walls, that face and the opposite absorb. In
    open space it may be oblique. `name` then gives the nearest axes, and `field` holds at the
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
        """A wave from any direction. The two vectors may have any length."""
        along, across = unit(given := np.array([heading, electric], float))
        require(
            given.any(axis=1).all() and abs(along @ across) <= 1e-2,  # typed with a few digits
            f"a wave along {given[0].tolist()} cannot be polarised along {given[1].tolist()}. "
            "Give two directions at a right angle.",
        )
        across, axis = unit(across - (across @ along) * along), abs(along).argmax()
        other = np.where(np.arange(3) == axis, -1, abs(across)).argmax()
        name = f"{'+' if along[axis] > 0 else '-'}{AXES[axis]}/{AXES[other]}"
        return cls(name, times_ns, field, tuple(along.tolist()), tuple(across.tolist()))

    @property
    def axis(self) -> int:
        """The axis that it travels along."""
        return AXES.index(self.name[1])

    @property
    def lit_side(self) -> int:
        """0 for the lower face of Ω along `axis`, 1 for the upper."""
        return int(self.name[0] == "-")

    @property
    def polarisation(self) -> int:
        """The axis that E lies along."""
        return AXES.index(self.name[3])

    @property
    def unit_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        """(axis,) each: where it heads, and the direction of E."""
        along, across = np.eye(3)[[self.axis, self.polarisation]]
        heading = self.heading or along * (1 - 2 * self.lit_side)
        return np.array(heading), np.array(self.electric or across)

    def first_corner(self, size: np.ndarray) -> np.ndarray:
        """The corner that it meets first, of a box from the origin to `size`."""
        return np.where(self.unit_vectors[0] < 0, size, 0)

    def band(self) -> float:
        """The ω, in rad/ns, below which 99.8 % of its energy lies."""
        times, step = np.linspace(self.times_ns[0], self.times_ns[-1], 512, retstep=True)
        # Padding to 16 times the length resolves the spectrum of a single period.
        power = abs(fft.rfft(np.interp(times, self.times_ns, self.field), 8192)) ** 2
        omega = 2 * pi * fft.rfftfreq(8192, step)
        return omega[np.searchsorted(np.cumsum(power), 0.998 * power.sum())]


def pulse(name: str, omega: float, scene: Scene) -> PlaneWave:
    """The paper's wave: ∂E/∂n ∝ sin ωt for one period, which sends in (1 − cos ωt)/2."""
    phase = np.linspace(0, 2 * pi, 129)
    return PlaneWave(name, phase / omega * scene.time_unit_ns, (1 - np.cos(phase)) / 2)


def travelled(
    waveform: np.ndarray,
    time_step: float,
    distances: np.ndarray,
    wavenumber: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """(time, distance), float32: an evenly sampled waveform after each distance in a medium.

    Its spectrum is multiplied by exp(−j k(ω) distance).
    """
    count = len(waveform)
    period = fft.next_fast_len(2 * count + int(distances.max() / time_step), real=True)
    # Damped in time, nothing wraps round the period, and ω = 0 is avoided.
    damping = _WRAP_DECAY / (period * time_step)
    growth = np.exp(damping * time_step * np.arange(count))
    omega = 2 * pi * fft.rfftfreq(period, time_step) - 1j * damping
    spectrum = fft.rfft(waveform / growth, period).astype(np.complex64)
    delays = np.exp(np.outer(-1j * wavenumber(omega), distances).astype(np.complex64))
    waves = fft.irfft(spectrum[:, None] * delays, period, axis=0)[:count]
    return waves * growth[:, None].astype(np.float32)


def incident_traces(
    wave: PlaneWave, scene: Scene, liquid: Permittivity, positions_mm: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """(time, component, receiver): the exact wave in the empty scene, at even scaled `times`."""
    heading, electric = wave.unit_vectors
    depth = (scene.to_scaled(positions_mm) - wave.first_corner(scene.size)) @ heading
    depths, which = np.unique(depth.round(6), return_inverse=True)
    waveform = np.interp(times * scene.time_unit_ns, wave.times_ns, wave.field, left=0, right=0)
    waves = travelled(waveform, times[1] - times[0], depths, lambda w: w * np.sqrt(liquid(w)))
    return waves[:, None, which] * electric[:, None].astype(np.float32)


def receivers_mm(source: PlaneWave, scene: Scene, settings: Settings) -> np.ndarray:
    """(receiver, axis): a view's receivers, face by face, with the transmitted one first."""
    spacing = settings.receiver_spacing_mm or settings.sampling_mm
    face = np.delete(np.ptp(scene.domain_mm, axis=0), source.axis)
    if settings.receiver_spacing_mm and np.sqrt(face.prod() / _MOST_RECEIVERS) > spacing:
        raise SettingError(
            "receiver_spacing_mm", f"a face takes {_MOST_RECEIVERS:,} at most. Raise it."
        )
    ranges = []
    for lower, upper in scene.domain_mm.T:
        gaps = int((upper - lower) / spacing + 1e-6)
        ranges.append((lower + upper) / 2 + spacing * (np.arange(gaps + 1) - gaps / 2))
    lit = source.lit_side
    sides = {"transmitted": [1 - lit], "lit": [lit], "both": [1 - lit, lit]}[settings.receivers]
    ranges[source.axis] = scene.domain_mm[sides, source.axis]
    positions = lattice_points(ranges).reshape(*map(len, ranges), 3)
    return np.moveaxis(positions, source.axis, 0).reshape(-1, 3)


def recording_time(scene: Scene, settings: Settings) -> float:
    """The scaled T. Raises if the pulse cannot arrive by then, or falls between the steps."""
    length = 2 * pi / settings.omega
    if length > _LONGEST_PULSE:
        raise SettingError("omega", "the pulse would outlast any recording. Raise it, to 10 or so.")
    # The usual time allows for a pulse of up to 0.5, and a longer one adds the rest.
    usual = _CROSSINGS[scene.scaling] * scene.size.max() + max(0, length - 0.5)
    duration = settings.duration or usual
    arrival = max(scene.size[AXES.index(view[1])] for view in settings.views) + length
    if arrival > duration * (1 - settings.cutoff):
        raise SettingError(
            "duration",
            f"the pulse needs a time of {arrival:.2f} to cross the domain, but the recording "
            f"fades out from {duration * (1 - settings.cutoff):.2f}. Set it to at least "
            f"{arrival / (1 - settings.cutoff) + 0.05:.1f}, or raise `omega`.",
        )
    step = max(scene.grid(settings.sampling_mm).step)
    if length < step:
        raise SettingError(
            "omega",
            f"the pulse is shorter than one mesh step. Keep it below {2 * pi / step:.0f}, "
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
    """(point, axis): every combination of one value from each range, in C order."""
    return np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, len(ranges))


@dataclass(frozen=True)
class Smoothing:
    """The paper's cut-off z_δ, followed by a Gaussian low-pass filter in time.

    Data and model pass through it alike, each from its own samples. All times are scaled.
    """

    width: float  # the Gaussian's standard deviation
    duration: float
    cutoff: float  # the last share of `duration`, over which z_δ falls to zero

    @property
    def times(self) -> np.ndarray:
        """(smoothed time,): one sample a width loses nothing of so narrow a band."""
        return self.width * np.arange(ceil(self.duration / self.width) + 2)

    def matrix(self, times: np.ndarray) -> np.ndarray:
        """(smoothed time, time): multiplies a trace at these `times` by √z_δ, then convolves."""
        fading = np.clip((1 - times / self.duration) / self.cutoff, 0, 1)
        weights = np.gradient(times) * np.sin(pi / 2 * fading) / (sqrt(2 * pi) * self.width)
        distance = (self.times[:, None] - times) / self.width
        near = abs(distance) < 6  # far tails would be denormal numbers, which are slow
        return (near * np.exp(-(distance**2) / 2) * weights).astype(np.float32)

    def stride(self, band: float, time_step: float) -> int:
        """The time steps from one wavefield to the next that a gradient needs.

        It sums the forward field, whose ω reach up to `band`, times the adjoint field, which has
        passed through this filter. Nothing aliases if the sampling rate exceeds the two bands' sum.
        """
        return max(1, int(2 * pi / (time_step * (band + 2 / self.width))))


def along_time(matrix: np.ndarray, traces: np.ndarray) -> np.ndarray:
    """Applies a matrix to the first axis of traces (time, ...)."""
    return np.tensordot(matrix, traces, 1)


def matching_filter(modelled: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """(time, time): the filter that turns the model's wave in the empty scene into the measured.

    It is the Wiener filter Σ D M* / Σ |M|² of the traces (time, ...), which share even times. It
    absorbs the mesh's dispersion in the liquid, and errors in the stated waveform. A scattered wave
    travels about as far as the transmitted one, so the same filter serves it.
    """
    count = len(modelled)
    model, data = (fft.rfft(t.reshape(count, -1), 2 * count, 0) for t in (modelled, measured))
    power, cross = np.vecdot(model, model), np.vecdot(model, data)
    floor = _FAINT_POWER * power.real.max()
    if floor == 0:  # the incident wave has no part in the components measured
        return np.eye(count, dtype=np.float32)
    kernel, lags = fft.irfft((cross + floor) / (power + floor)), np.arange(count)
    return kernel[lags[:, None] - lags].astype(np.float32)
