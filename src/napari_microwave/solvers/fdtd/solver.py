"""Drives one antenna with a pulse, and reads spectra from the others and from the edges."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.constants import epsilon_0, speed_of_light

from napari_microwave.errors import DivergenceError, InputError
from napari_microwave.solvers.backend import aligned_zeros
from napari_microwave.solvers.fdtd.antennas import Dipoles, Wires
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels.stepping import advance
from napari_microwave.solvers.fdtd.medium import EdgeMedium
from napari_microwave.solvers.fdtd.scheme import Scheme, cells_per_wavelength, time_step
from napari_microwave.solvers.fdtd.thin_wire import thin_wires

_CHUNK = 32  # samples that are held before they are added to the spectra
_TAPER = 0.1  # the last share of the window, which fades out
_GROWTH = 1.5  # at most: by how many nepers reading at a complex frequency raises the window's end
_LONGEST_PERIODS = 100  # of the lowest frequency: a scanner that rings for longer is refused
_SILENT = 1e-5  # of the driven antenna's own signal: any less is rounding
_NO_PLACES = np.zeros(0, np.uint32)


@dataclass(frozen=True)
class Cost:
    shared_bytes: int  # a medium and its solver, at their peak
    solve_bytes: int  # each solve that is under way
    cell_updates: int  # of one solve, at most: cells inside metal are skipped


def estimate(
    grid: YeeGrid,
    duration_s: float,
    *,
    lowest_permittivity: float = 1.0,
    poles: int = 1,
    edges: int = 0,
    frequencies: int = 0,
) -> Cost:
    """What one solve takes that records so many edges at so many frequencies."""
    in_layers = sum(sum(ends) / count for ends, count in zip(grid.layers, grid.shape, strict=True))
    state = 4 * grid.cell_count * (6 + 3 * poles + 6 * in_layers)
    return Cost(
        grid.cell_count * (260 + 100 * poles),
        int(state) + edges * (4 * _CHUNK + 24 * frequencies + 40),
        grid.cell_count * int(np.ceil(duration_s / time_step(grid, lowest_permittivity))),
    )


class YeeSolver:
    """Solves for one antenna in each call. Threads may share a solver, and run side by side.

    Two media are discretised alike if both solvers get the same `lowest_permittivity`, which sets
    the time step and the layers, and `duration_s`, the window. Time goes as exp(+jωt).
    """

    def __init__(
        self,
        grid: YeeGrid,
        medium: EdgeMedium,
        antennas: Dipoles | Wires,
        frequencies_hz: np.ndarray,
        *,
        lowest_permittivity: float | None = None,
        duration_s: float | None = None,
    ) -> None:
        self.grid, self.antennas, self._duration_s = grid, antennas, duration_s
        self.frequencies_hz = frequencies = np.array(frequencies_hz, dtype=float, ndmin=1)
        self._recorded: tuple[np.ndarray, ...] | None = None  # edges, their places and 1 / length
        found = medium.lowest_permittivity
        lowest = found if lowest_permittivity is None else lowest_permittivity
        if not 0 < lowest <= found * (1 + 1e-5):
            raise InputError(f"A time step for ε∞ = {lowest:g} is unstable where ε∞ is {found:g}.")
        if not (frequencies.size and (frequencies > 0).all()):
            raise InputError("The solver needs one or more frequencies, all above zero.")
        self.time_step_s = time_step(grid, lowest)
        top = frequencies.max()
        cells_per_wave = cells_per_wavelength(grid, medium.liquid, top)
        if cells_per_wave < 3:
            raise InputError(
                f"At {top / 1e9:g} GHz a wave in the liquid spans {cells_per_wave:.1f} cells. "
                "Refine the grid, or leave that frequency out."
            )

        self.wires = thin_wires(antennas.wires_on(grid), grid, medium.drawing)
        self._scheme = Scheme(grid, medium, self.wires.middles_mm, lowest, frequencies)
        self._terminals = antennas.terminals(self._scheme, self.wires)
        self._liquid, self._lengths = medium.liquid, medium.drawing.cut.pieces.lengths

        # A pulse for a low band is made shorter than it need be, as far as the grid can carry it.
        top *= np.clip(cells_per_wave / 12, 1.0, 2.5)
        self._width_s = 2.5 / (2 * np.pi * top)
        self._stride = max(1, int(1 / (3 * top * self.time_step_s)))
        self._pulse_s = 10 * self._width_s

        # The grid's waves are slow and too damped. Over all directions, those of a slightly lower,
        # complex frequency have the true wavenumber. cos⁴ has a mean of 3/5 in space, 3/4 in 2D.
        index, above = np.sqrt(medium.liquid.permittivity_at(np.outer([1, 1.001], frequencies)))
        omega, group_index = 2 * np.pi * frequencies, index + 1e3 * (above - index)
        step_squared = np.mean((grid.step_mm[: grid.dimensions] * 1e-3) ** 2)
        self._lag = (
            (omega * index / speed_of_light) ** 2 * step_squared / (8 * grid.dimensions + 16)
        )
        self._rate = omega * (1 - self._lag * index / group_index)

    @property
    def material_omega(self) -> np.ndarray:
        """(frequency,), complex, in rad/s: at which the scheme's σ and poles act."""
        omega = self._omega(self._sample_count(self.duration_s))
        return 2 / self.time_step_s * np.tan(omega * self.time_step_s / 2)

    @cached_property
    def duration_s(self) -> float:
        """The window in s. Unless it was given, the first use finds it by `decay_time`."""
        return self.decay_time() if self._duration_s is None else self._duration_s

    @property
    def cell_updates(self) -> int:
        """Of one solve, without the cells that are skipped."""
        return self._scheme.cell_count * self._sample_count(self.duration_s) * self._stride

    def solve(self, number: int, edges: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Drives antenna `number`, counted from 0.

        Returns a column (frequency, antenna): that of S for wires, and for dipoles E along each in
        V/m for 1 A·m, or in a plane for 1 A. The fields F (frequency, edge) are E on `edges`, so
        scaled that a small change of their complex ε changes column j at i by Σ δε F_i F_j.
        """
        column, (real, imaginary) = self.solve_in_parts(number, edges)
        return column, real + 1j * imaginary

    def solve_in_parts(
        self, number: int, edges: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `solve`, with the fields as (real | imaginary, frequency, edge) in float32."""
        edges = np.zeros(0, np.int64) if edges is None else np.asarray(edges, dtype=np.int64)
        if (known := self._recorded) is None or known[0] is not edges:
            if edges.size and not 0 <= edges.min() <= edges.max() < self.grid.edge_count:
                raise IndexError(f"the grid has {self.grid.edge_count} edges")
            per_metre = (1e3 / self.grid.step_mm).astype(np.float32)[edges // self.grid.cell_count]
            per_metre /= np.sqrt(self._lengths[edges].clip(1e-6))  # of a cut edge's capacitance
            known = self._recorded = edges, self._scheme.places(edges), per_metre
        (to_column, to_fields), state = self._transforms, self._state(number)
        count, signals = to_column.shape[1], []
        sums = np.zeros((len(to_fields), len(edges)), np.float32)
        for first in range(0, count, _CHUNK):
            last = min(first + _CHUNK, count)
            received, samples = self._advance(state, number, first, last, known[1])
            signals.append(received)
            sums += to_fields[:, first:last] @ samples
        column = to_column @ np.concatenate(signals)
        if isinstance(self.antennas, Wires):
            column[:, number] += 1
        sums *= known[2]
        return column, sums.reshape(2, len(column), len(edges))

    def decay_time(self, number: int = 0, tolerance: float = 0.01) -> float:
        """The shortest window in s that gives what one antenna sends to the others to a tolerance.

        The error is relative, at the worst frequency, and against a window half as long again.
        """
        state, signals = self._state(number), np.zeros((0, len(self.antennas)), np.float32)
        others = np.flatnonzero(
            (np.arange(len(self.antennas)) != number) | (len(self.antennas) == 1)
        )
        count = self._sample_count(self._pulse_s / (1 - _TAPER))
        index = np.sqrt(self._liquid.permittivity_at(self.frequencies_hz.min())).real
        crossing_s = (
            1e-3 * np.linalg.norm(np.ptp(self.grid.interior_mm, axis=0)) * index / speed_of_light
        )
        while count < self._sample_count(_LONGEST_PERIODS / self.frequencies_hz.min()):
            longer = count * 3 // 2
            more = self._advance(state, number, len(signals), longer, _NO_PLACES)[0]
            signals = np.concatenate([signals, more[:, : len(self.antennas)]])
            omega = self._omega(count)
            short, long = (self._transform(omega, n) @ signals[:n] for n in (count, longer))
            # An antenna that has heard nothing after the wave has passed is shielded.
            least = _SILENT * np.abs(long[:, [number]]) * (count > self._sample_count(crossing_s))
            short, long = short[:, others], long[:, others]
            # Each counts by its own size, down to the median, lest the nearest antennas decide.
            size = np.maximum(np.abs(long), np.median(np.abs(long), axis=1, keepdims=True))
            size = np.maximum(size, least)
            if size.all() and np.mean(np.abs((short - long) / size) ** 2, 1).max() < tolerance**2:
                return count * self._stride * self.time_step_s
            count += max(1, count // 16)
        raise InputError(
            f"The scanner still rings after {_LONGEST_PERIODS} periods of its lowest frequency, as "
            "a closed cavity without loss does. Give its liquid or its lining the conductivity "
            "that they have, or line it with an absorber."
        )

    def snapshots(
        self, number: int, count: int, component: int | None = None
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Up to `count` times in s, each with |E| or one component on the cells (x, y, z).

        The field is in V/m for a drive whose peak is 1.
        """
        grid, state, steps = self.grid, self._state(number), self.duration_s / self.time_step_s
        places, done = self._scheme.places(np.arange(grid.edge_count)), 0
        for last in np.unique(np.linspace(0, steps, count + 1)[1:].round().astype(int).clip(1)):
            self._advance(state, number, done, last, _NO_PLACES, stride=1)
            field, done = state[places].reshape(3, *grid.shape[::-1]).transpose(0, 3, 2, 1), last
            for axis in range(3):
                for across in {0, 1, 2} - {axis}:
                    field[axis] += np.roll(field[axis], -1, axis=across)
                field[axis] *= 1e3 / (4 * grid.steps[axis])
            shown = np.linalg.norm(field, axis=0) if component is None else field[component]
            yield float(last * self.time_step_s), shown

    @cached_property
    def _transforms(self) -> tuple[np.ndarray, np.ndarray]:
        """From samples to a column (frequency, sample), and to fields (2 × frequency, sample)."""
        omega = self._omega(count := self._sample_count(self.duration_s))
        transform = self._transform(omega, count)
        to_column, to_fields = (scale[:, None] * transform for scale in self._scales(omega))
        return to_column, np.concatenate([to_fields.real, to_fields.imag], dtype=np.float32)

    def _pulse(self, times_s: np.ndarray) -> np.ndarray:
        """The slope of a Gaussian, which leaves no charge behind."""
        phase = (times_s - self._pulse_s / 2) / self._width_s
        return np.where(times_s < self._pulse_s, -phase * np.exp((1 - phase**2) / 2), 0.0)

    def _sample_count(self, duration_s: float) -> int:
        return max(1, int(np.ceil(duration_s / (self._stride * self.time_step_s) - 1e-6)))

    def _omega(self, count: int) -> np.ndarray:
        """(frequency,): where to read a window of so many samples, in rad/s."""
        omega = 2 / self.time_step_s * np.arcsin(self._rate * self.time_step_s / 2)
        # Undoing damping raises the window's end, where what rings outside the liquid is cut off.
        limit = _GROWTH / (count * self._stride * self.time_step_s)
        return omega.real + 1j * omega.imag.clip(-limit, limit)

    def _transform(self, omega: np.ndarray, count: int) -> np.ndarray:
        """(frequency, sample). Fading out keeps a ringing mode from leaking to others."""
        samples = np.arange(1, count + 1)
        fade = np.sin(np.pi / 2 * ((count + 1 - samples) / (_TAPER * count + 1)).clip(0, 1)) ** 2
        times = samples * self._stride * self.time_step_s
        return self._stride * fade * np.exp(-1j * np.outer(omega, times))

    def _scales(self, omega: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frequency,) each: what turns spectra into a column, and into fields."""
        dt, step = self.time_step_s, self.grid.step_mm * 1e-3
        times = (np.arange(int(self._pulse_s / dt) + 1) + 0.5) * dt
        drive = np.exp(-1j * np.outer(omega, times)) @ self._pulse(times)
        rate = 2 / dt * np.sin(omega * dt / 2)
        admittance = 1j * rate * epsilon_0 * step.prod()
        if isinstance(self.antennas, Wires):  # S = 1 − 2 R Y; currents lie half a step before E
            fields = np.sqrt(-2 * np.cos(omega * dt / 2) * admittance)
            return -2 * np.exp(0.5j * omega * dt) / drive, fields / drive
        # A point radiates too strongly on a grid, by four times the lag.
        scale = 2 * np.pi * self.frequencies_hz / rate / (1 + 4 * self._lag)
        scale *= step[2] if self.grid.is_planar else 1.0
        return scale / drive, np.sqrt(scale * admittance) / drive

    def _state(self, number: int) -> np.ndarray:
        if not 0 <= number < len(self.antennas):
            raise IndexError(f"there are {len(self.antennas)} antennas, counted from 0")
        size = self._scheme.size + 4 * len(self._terminals.currents)
        return aligned_zeros(size)

    def _advance(
        self,
        state: np.ndarray,
        number: int,
        first: int,
        last: int,
        places: np.ndarray,
        stride: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """From one sample to a later one: the signals (sample, antenna), and (sample, place)."""
        stride, terminals = stride or self._stride, self._terminals
        steps = np.arange(first * stride, last * stride).reshape(-1, stride)
        pulse = self._pulse((steps + 0.5) * self.time_step_s).astype(np.float32)
        signals = np.empty((len(steps), len(terminals.receivers.starts) - 1), np.float32)
        samples = np.empty((len(steps), len(places)), np.float32)
        driven = self._scheme.sweep, terminals.circuit, terminals.sources, int(number), pulse
        advance(state, *driven, terminals.receivers, signals, places, samples)
        if not np.isfinite(signals).all():
            raise DivergenceError("The field grew without bound. No σ or Δε may be negative.")
        return signals, samples
