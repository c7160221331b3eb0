"""Solves a scanner: drives each antenna in turn with a pulse, and reads the spectra of the fields.

One such *shot* gives one column of the antennas' matrix at all frequencies, by a Fourier transform
over a *window* of time. The time factor is exp(+jωt).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import ceil, inf
from threading import Lock
from typing import Any

import numpy as np
from scipy.constants import epsilon_0, speed_of_light
from scipy.ndimage import uniform_filter
from scipy.spatial.distance import pdist

from napari_microwave.cache import cached_array
from napari_microwave.errors import Cancelled, DivergenceError, InputError
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.shapes import norm
from napari_microwave.solvers.backend import aligned_zeros
from napari_microwave.solvers.executor import RUNTIME_BYTES, Executor, Footprint
from napari_microwave.solvers.fdtd.antennas import Feeds
from napari_microwave.solvers.fdtd.drawing import Drawing
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels import Fields, advance
from napari_microwave.solvers.fdtd.scheme import (
    NOTHING,
    EdgeMedium,
    Scheme,
    cells_per_wavelength,
    time_step,
)
from napari_microwave.solvers.fdtd.thin_wires import ThinWires, thin_wires

_CHUNK = 32  # samples that are held before they are added to the spectra
_TAPER = 0.1  # the last share of the window, which fades out
_GROWTH = 1.5  # at most: by how many nepers reading at a complex frequency raises the window's end
_SETTLED = 0.01  # a longer window changes the transmissions by less than this share
_LONGEST_PERIODS = 100  # of the lowest frequency: a scanner that rings for longer is refused
_SILENT = 1e-5  # of the driven antenna's own signal: any less is rounding
_CROSSINGS_LOSSY, _CROSSINGS_LOSSLESS = 2.2, 3.0  # of the array, before an object's echoes are over
_RESONANCE = 4.0  # how much longer an object without loss may ring
_PULSE_PERIODS = 2.8  # of the highest frequency: about how long the pulse is strong
_RINGING = 1.6  # a scanner's window over that of open liquid; only estimates use it


class _Pulse:
    """The pulse that drives an antenna, and the Fourier transform that reads its echoes.

    It is the slope of a Gaussian, which leaves no charge behind. The fields are sampled once in
    `stride` time steps, three times in a period of the pulse's top frequency.
    """

    def __init__(self, solver: "YeeSolver") -> None:
        grid, liquid, hertz = solver.grid, solver.scanner.liquid, solver.frequencies_hz
        self._step_s = dt = solver.scheme.time_step_s
        top = hertz.max()
        if (cells := cells_per_wavelength(grid, liquid, top)) < 3:
            raise InputError(
                f"At {top / 1e9:g} GHz a wave in the liquid spans {cells:.1f} cells. "
                "Refine the grid, or leave that frequency out."
            )
        # A pulse for a low band is made shorter than it need be, as far as the grid can carry it.
        top *= np.clip(cells / 12, 1.0, 2.5)
        self._width_s = 2.5 / (2 * np.pi * top)
        self.length_s = 10 * self._width_s
        self.stride = max(1, int(1 / (3 * top * dt)))

        # The grid's waves are slow and too damped: their wavenumber is too large by the share
        # `lag`, which is (k Δx)² / 24 times the mean of Σ cos⁴ over all directions. That mean is
        # 3/5 in space and 3/4 in a plane. At a slightly lower, complex frequency it is right.
        index, above = np.sqrt(liquid.permittivity_at(np.outer([1, 1.001], hertz)))
        omega, group_index = 2 * np.pi * hertz, index + 1e3 * (above - index)
        squared = np.mean((grid.step_mm[: grid.dimensions] * 1e-3) ** 2)
        self.lag = (omega * index / speed_of_light) ** 2 * squared / (8 * grid.dimensions + 16)
        rate = omega * (1 - self.lag * index / group_index)
        self._omega = 2 / dt * np.arcsin(rate * dt / 2)

    def at(self, steps: np.ndarray) -> np.ndarray:
        """Its value in the middle of each time step. Its peak is 1."""
        times_s = (steps + 0.5) * self._step_s
        phase = (times_s - self.length_s / 2) / self._width_s
        return np.where(times_s < self.length_s, -phase * np.exp((1 - phase**2) / 2), 0.0)

    def time_s(self, samples: Any) -> Any:
        """The time of a sample, or of each of an array of them."""
        return samples * self.stride * self._step_s

    def samples(self, duration_s: float) -> int:
        """How many samples a window holds."""
        return max(1, ceil(duration_s / self.time_s(1) - 1e-6))

    def omega(self, count: int) -> np.ndarray:
        """(frequency,), complex, in rad/s: where to read a window of so many samples."""
        # Undoing damping raises the window's end, where what rings outside the liquid is cut off.
        limit = _GROWTH / self.time_s(count)
        return self._omega.real + 1j * self._omega.imag.clip(-limit, limit)

    def transform(self, omega: np.ndarray, count: int) -> np.ndarray:
        """(frequency, sample). It fades out, which keeps a ringing mode from leaking to others."""
        samples = np.arange(1, count + 1)
        fade = np.sin(np.pi / 2 * ((count + 1 - samples) / (_TAPER * count + 1)).clip(0, 1)) ** 2
        return self.stride * fade * np.exp(-1j * np.outer(omega, self.time_s(samples)))


@dataclass(eq=False)
class YeeSolver:
    """Antennas in their scanner on one grid, into which any object can be put.

    All that does not depend on the object is worked out once, when it is first needed. Every
    object is solved with the same time step, layers and window, so the grid's errors largely cancel
    between two of them. Threads share a solver. A cluster gets only the arguments below, and each
    worker draws the scanner for itself.
    """

    antennas: Feeds
    scanner: Scanner
    grid: YeeGrid
    frequencies_hz: np.ndarray
    lowest_permittivity: float = inf  # the least ε∞ of any object
    duration_s: float | None = None  # of the window; see `window_s`
    may_resonate: bool = False  # whether an object may have no loss

    def __post_init__(self) -> None:
        self.shots, self._lock = list(range(len(self.antennas.feeds_mm))), Lock()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        where = self.antennas, self.scanner, self.grid, self.frequencies_hz
        return YeeSolver, (*where, self.lowest_permittivity, self.window_s)

    def retuned(self, **changes: Any) -> "YeeSolver":
        """A solver with other frequencies or another duration, which shares this one's drawing."""
        solver = replace(self, **changes)
        solver.drawn = self.drawn
        return solver

    def rung_out(self, executor: Executor) -> "YeeSolver":
        """This solver for no object: its window ends as soon as the scanner has rung out."""
        executor.workers_for(self.footprint(), 1)  # refuses what would not fit, before it is drawn
        return self.retuned(duration_s=self.decay_time())

    @cached_property
    def drawn(self) -> tuple[Drawing, ThinWires]:
        """The scanner on the grid."""
        return (drawing := Drawing(self.grid, self.scanner)), thin_wires(drawing)

    @cached_property
    def scheme(self) -> Scheme:
        """The scheme. Its time step has a hair to spare, for the rounding of an object's ε∞."""
        lowest = min(self.lowest_permittivity, self.drawn[0].lowest_permittivity) * (1 - 1e-4)
        return Scheme(*self.drawn, self.antennas, lowest, self.frequencies_hz)

    @cached_property
    def _pulse(self) -> _Pulse:
        return _Pulse(self)

    @cached_property
    def _tables(self) -> Any:
        """`Scheme.tables`, which keeps those of the latest object for all its shots."""
        return lru_cache(1)(self.scheme.tables)

    # Solves

    def solve(
        self,
        executor: Executor,
        medium: EdgeMedium = NOTHING,
        edges: np.ndarray = NOTHING.edges,
        footprint: Footprint | None = None,
        progress: Callable[[float], None] = lambda share: None,
    ) -> tuple[np.ndarray, list[Fields]]:
        """The matrix (frequency, sender, receiver) with an object, and each frequency's fields.

        The fields F are E on `edges`. They are so scaled that a small change δε of the complex ε
        there changes the matrix at (i, j) by Σ δε F_i F_j. `footprint` is the memory of the whole
        run, where that is more than this solver's own.
        """
        fields = [Fields(len(self.shots), len(edges)) for _ in self._transforms[0]]
        work = _Work(self, footprint or self.footprint())
        self._tables(medium)  # made in a shot's thread, they would raise the peak of memory

        def keep(number: int, outcome: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
            for own, values in zip(fields, outcome[1], strict=True):
                own.put(number, values)  # at once, so that no field is held twice
            return outcome[0]

        columns = executor.map(_shot, self.shots, work, lambda n: (medium, edges), progress, keep)
        self._tables.cache_clear()
        return np.stack(columns, axis=1), fields

    def empty_matrix(
        self, executor: Executor, frequencies_hz: np.ndarray, **means: Any
    ) -> np.ndarray:
        """The matrix without object and patient, at any frequencies that span the solver's band.

        It is kept on disk. `means` are the `footprint` and `progress` of `solve`.
        """
        solve = YeeSolver._solve_empty
        return cached_array(solve, self, frequencies_hz, executor=executor, **means)

    def _solve_empty(self, frequencies_hz: np.ndarray, **means: Any) -> np.ndarray:
        scanner = self.scanner
        empty = replace(self, scanner=scanner.without_patient()) if scanner.patient else self
        empty = empty.retuned(frequencies_hz=frequencies_hz, duration_s=empty.window_s)
        return empty.solve(**means)[0]

    def shot(
        self, number: int, medium: EdgeMedium = NOTHING, edges: np.ndarray = NOTHING.edges
    ) -> tuple[np.ndarray, np.ndarray]:
        """Drives one antenna, counted from 0.

        It gives a column (frequency, receiver), and fields (frequency, real | imaginary, edge).
        """
        run = self._start(number, medium, self._pulse.stride)
        to_column, to_fields, diagonal, _ = self._transforms
        places, count, signals = self.scheme.places[edges], to_column.shape[1], []
        sums = np.zeros((len(to_fields), len(edges)), np.float32)
        for first in range(0, count, _CHUNK):
            received, samples = run(first, min(first + _CHUNK, count), places)
            signals.append(received)
            sums += to_fields[:, first : first + _CHUNK] @ samples
        column = to_column @ np.concatenate(signals)
        column[:, number] += diagonal
        sums *= self.scheme.per_metre[edges]
        return column, sums.reshape(2, len(column), -1).swapaxes(0, 1)

    def snapshots(
        self, number: int, count: int, medium: EdgeMedium = NOTHING
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Up to `count` times in s of one shot, each with |E| in V/m in the cells (x, y, z)."""
        grid, scheme, done = self.grid, self.scheme, 0
        run, steps = self._start(number, medium, 1), self.window_s / scheme.time_step_s
        for last in np.unique(np.linspace(0, steps, count + 1)[1:].round().astype(int).clip(1)):
            run(done, last - 1, scheme.places[:0])
            voltages, done = run(last - 1, last, scheme.places[: grid.edge_count])[1], last
            field = voltages.reshape(3, *grid.shape[::-1]).transpose(0, 3, 2, 1)
            for axis, across in enumerate(1 - np.eye(3, dtype=int)):
                means = uniform_filter(field[axis], 1 + across, mode="wrap", origin=-across)
                field[axis] = means * 1e3 / grid.steps[axis]  # of each cell's four edges
            yield float(last * scheme.time_step_s), np.linalg.norm(field, axis=0)

    def _start(self, number: int, medium: EdgeMedium, stride: int) -> Callable[..., Any]:
        """Starts a shot, which is sampled once in `stride` time steps.

        The function that it gives advances the shot from one sample to a later one. That returns
        the signals (sample, terminal), and the state at some places (sample, place).
        """
        with self._lock:
            tables = self._tables(medium)
        state, number = aligned_zeros(tables.size), self.shots[number]

        def run(first: int, last: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pulse = self._pulse.at(np.arange(first * stride, last * stride).reshape(-1, stride))
            signals = np.empty((len(pulse), len(tables.terminals.starts) - 1), np.float32)
            samples = np.empty((len(pulse), len(places)), np.float32)
            advance(state, tables, number, pulse.astype(np.float32), signals, places, samples)
            if not np.isfinite(signals).all():
                raise DivergenceError("The field grew without bound. No σ or Δε may be negative.")
            return signals, samples

        return run

    @cached_property
    def _transforms(self) -> tuple[np.ndarray, np.ndarray, float, np.ndarray]:
        """From samples to a column (frequency, sample), and to fields (2 × frequency, sample).

        Then follow what is added to the matrix's diagonal, and `material_omega`.
        """
        pulse, dt, step = self._pulse, self.scheme.time_step_s, self.grid.step_mm * 1e-3
        omega = pulse.omega(count := pulse.samples(self.window_s))
        steps = np.arange(int(pulse.length_s / dt) + 1)
        drive = np.exp(-1j * np.outer(omega, (steps + 0.5) * dt)) @ pulse.at(steps)
        rate = 2 / dt * np.sin(phase := omega * dt / 2)  # the ω of a difference in time
        # A point radiates too strongly on a grid, by four times the lag.
        point = 2 * np.pi * self.frequencies_hz / rate / (1 + 4 * pulse.lag)
        point *= step[2] if self.grid.is_planar else 1.0
        column, product, diagonal = self.antennas.scales(phase, point)
        admittance = 1j * rate * epsilon_0 * step.prod()
        scales = np.array([column, np.sqrt(product * admittance)]) / drive
        to_column, to_fields = scales[..., None] * pulse.transform(omega, count)
        to_fields = np.vstack([to_fields.real, to_fields.imag], dtype=np.float32)
        return to_column, to_fields, diagonal, 2 / dt * np.tan(phase)

    @property
    def material_omega(self) -> np.ndarray:
        """(frequency,), complex, in rad/s: where the trapezoidal rule has σ and the poles act."""
        return self._transforms[3]

    # The window, and what a solve costs

    @cached_property
    def window_s(self) -> float:
        """`duration_s`, or else until an object's echoes are over and the scanner has rung out."""
        if self.duration_s or self.scanner.is_open_liquid:
            return self.likely_window_s
        return max(self.decay_time(), self._echo_time_s)

    @property
    def likely_window_s(self) -> float:
        """An estimate of `window_s` that takes no solve."""
        longer = 1 if self.scanner.is_open_liquid else _RINGING
        return self.duration_s or longer * self._echo_time_s

    @property
    def _echo_time_s(self) -> float:
        """When an object's echoes have crossed the array. They die sooner in a lossy liquid."""
        hertz, width_m = self.frequencies_hz, pdist(self.antennas.feeds_mm).max(initial=0) / 1e3
        index = np.sqrt(self.scanner.liquid.permittivity_at(middle := np.median(hertz)))
        nepers = -2 * np.pi * middle / speed_of_light * index.imag * width_m
        crossings = _CROSSINGS_LOSSY if nepers > 0.5 else _CROSSINGS_LOSSLESS
        crossings *= _RESONANCE if self.may_resonate else 1
        travel_s = crossings * width_m * index.real / speed_of_light
        return _PULSE_PERIODS / hertz.max() + max(travel_s, 1 / hertz.min())

    def decay_time(self) -> float:
        """The shortest window in s in which what the first antenna sends to the others has settled.

        Its error is relative, at the worst frequency, and against a window half as long again.
        """
        pulse, lowest_hz, antennas = self._pulse, self.frequencies_hz.min(), len(self.shots)
        run = self._start(0, NOTHING, pulse.stride)
        signals, others = np.zeros((0, antennas), np.float32), self.shots[1:] or [0]
        index = np.sqrt(self.scanner.liquid.permittivity_at(lowest_hz)).real
        crossing_s = 1e-3 * norm(np.ptp(self.grid.interior_mm, axis=0)) * index / speed_of_light
        count = pulse.samples(pulse.length_s / (1 - _TAPER))
        while count < pulse.samples(_LONGEST_PERIODS / lowest_hz):
            longer, omega = count * 3 // 2, pulse.omega(count)
            more = run(len(signals), longer, self.scheme.places[:0])[0]
            signals = np.vstack([signals, more[:, :antennas]])
            short, long = (pulse.transform(omega, n) @ signals[:n] for n in (count, longer))
            # Each antenna counts by its own size, down to the median, lest the nearest decide. One
            # that has heard nothing after the wave has passed is shielded.
            size = abs(long[:, others])
            silence = _SILENT * abs(long[:, :1]) * (count > pulse.samples(crossing_s))
            size = size.clip(np.median(size, axis=1, keepdims=True)).clip(silence)
            errors = abs(short - long)[:, others]
            if size.all() and np.mean((errors / size) ** 2, axis=1).max() < _SETTLED**2:
                return pulse.time_s(count)
            count += max(1, count // 16)
        raise InputError(
            f"The scanner still rings after {_LONGEST_PERIODS} periods of its lowest frequency, as "
            "a closed cavity without loss does. Give its liquid or its lining the conductivity "
            "that they have, or line it with an absorber."
        )

    def footprint(self, edges: int = 0, poles: int = 1) -> Footprint:
        """The memory of this process while it solves, and keeps the fields on so many edges.

        A shot holds its state and a chunk of samples. The rest is for the tables, at their peak.
        """
        grid, cells = self.grid, self.grid.cell_count
        in_layers = np.sum(np.sum(grid.layers, axis=1) / grid.shape)
        state = 4 * cells * (6 + 3 * poles + 6 * in_layers)
        samples = edges * (4 * _CHUNK + 24 * len(self.frequencies_hz) + 40)
        return Footprint(RUNTIME_BYTES + cells * (260 + 100 * poles), state + samples)

    @property
    def likely_cell_updates(self) -> int:
        """Of one shot, without a solve. A scanner is taken to hold air, and no metal to skip."""
        lowest = min(self.lowest_permittivity, self.scanner.liquid.permittivity)
        step_s = time_step(self.grid, lowest if self.scanner.is_open_liquid else 1.0)
        return self.grid.cell_count * ceil(self.likely_window_s / step_s)


@dataclass(frozen=True, eq=False)
class _Work:
    """The executor's `Work`. The solver is shared, so a worker keeps only its way to be stopped."""

    discretisation: YeeSolver
    footprint: Footprint

    def solver(self, threads: int, cancelled: Callable[[], bool]) -> Callable[[], bool]:
        return cancelled


def _shot(number: int, work: _Work, cancelled: Callable[[], bool], *arguments: Any) -> Any:
    """The executor's `Job`."""
    if cancelled():
        raise Cancelled
    return work.discretisation.shot(number, *arguments)
