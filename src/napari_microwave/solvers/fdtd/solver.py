"""The Yee scheme for a scanner with an object in it, and the solver that steps it.

`Scheme` makes the tables of the time loop. `YeeSolver` drives each antenna in turn with a pulse.
One such *shot* gives one column of the antennas' matrix at all frequencies, by a Fourier transform
over a *window* of time. The time factor is exp(+jωt).

The unknowns are the voltage E along each piece of an edge, and the like integral H across each
face. With the time step Δt, and a face's reluctance R, one step is

    H ← H − Δt R curl E,    E ← Ca E + Cb (curl H + Σ J),    J ← d J + g E.

The J are the currents of the Debye poles. σ and the poles are integrated by the trapezoidal rule.
For a piece of the vacuum capacitance C, a loss s = σ Δt / 2ε₀, and poles with d = (2τ − Δt) /
(2τ + Δt) and p = Δε (1 − d) / 2, that gives

    Ca = (ε∞ − s − Σ d p) / A,    Cb = Δt / (C A),    g = (1 − d²) p C / Δt,    A = ε∞ + s + Σ p.

Open faces end in a convolutional perfectly matched layer (CPML; Roden and Gedney, 2000).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, repeat
from math import ceil, inf
from threading import Lock
from typing import Any

import numpy as np
from scipy import sparse
from scipy.constants import epsilon_0, speed_of_light
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import splu
from scipy.spatial.distance import pdist

from napari_microwave.cache import cached_array
from napari_microwave.errors import Cancelled, DivergenceError, InputError
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.shapes import norm
from napari_microwave.solvers.backend import LANES, NATIVE, aligned_zeros, whole_vectors
from napari_microwave.solvers.executor import RUNTIME_BYTES, Executor, Footprint
from napari_microwave.solvers.fdtd.antennas import TAPER, Feeds, Pulse
from napari_microwave.solvers.fdtd.drawing import Drawing
from napari_microwave.solvers.fdtd.grid import COURANT, YeeGrid
from napari_microwave.solvers.fdtd.kernels import (
    ROWS,
    TRIPLE,
    Blocks,
    Circuit,
    Coupling,
    Fields,
    UpdateTables,
    advance,
)
from napari_microwave.solvers.fdtd.placed_designs import drawn_scanner
from napari_microwave.solvers.fdtd.thin_wires import CAPACITOR_FARAD, Currents

_GRADING = 3  # the power by which a layer's absorption grows with depth
_STRETCH = 6.0  # at most: how much longer than the others a layer's last cell acts
_GROUP, _ALIKE = 8, 1.2  # rows that always share a block, and how much wider joining may make it
_FAINT = 1e-9  # of a current's response to a voltage: beyond float32, so far along a wire

_CHUNK = 32  # samples that are held before they are added to the spectra
_SETTLED = 0.01  # a longer window changes the transmissions by less than this share
_LONGEST_PERIODS = 100  # of the lowest frequency: a scanner that rings for longer is refused
_SILENT = 1e-5  # of the driven antenna's own signal: any less is rounding
_CROSSINGS_LOSSY, _CROSSINGS_LOSSLESS = 2.2, 3.0  # of the array, before an object's echoes are over
_RESONANCE = 4.0  # how much longer an object without loss may ring
_PULSE_PERIODS = 2.8  # of the highest frequency: about how long the pulse is strong
_UPDATES_OF_MODES = 12  # what a design's modes cost in each cell that they reach
_RINGING = 1.6  # a scanner's window over that of open liquid; only estimates use it


@dataclass(frozen=True, eq=False)
class EdgeMedium:
    """An object on some edges. It fills a share of each edge's cell, and the scanner the rest."""

    edges: np.ndarray  # (edge,)
    shares: np.ndarray  # (edge,), up to 1
    values: np.ndarray  # (ε∞ | σ in S/m | Δε for each τ, edge), times those shares
    taus_ps: np.ndarray  # (τ,)


NOTHING = EdgeMedium(np.zeros(0, int), np.zeros(0), np.zeros((2, 0)), np.zeros(0))


class Scheme:
    """All of the scheme that does not depend on the object. `tables` adds the rest.

    Its *voltages* are those of the drawing's pieces, and after them those of the capacitors
    that hold the elastance of the antennas' `Currents`.

    - `places` (voltage,) tells where each lies in the state.
    - `slots` (block, axis, lane) is the inverse, for the blocks that are updated. A slot without a
      voltage has the number 0, which is an edge in metal.
    - `per_metre` (edge,) turns a voltage into the field whose square is the energy in the cell.
    """

    def __init__(
        self,
        drawing: Drawing,
        wires: Currents,
        antennas: Feeds,
        lowest_permittivity: float,
        frequencies_hz: np.ndarray,
    ) -> None:
        grid, cut, pieces = drawing.grid, drawing.cut, drawing.pieces
        self._drawing, self._wires, self._lowest = drawing, wires, lowest_permittivity
        self.time_step_s = dt = grid.time_step(lowest_permittivity)

        step, axes = grid.step_mm * 1e-3, pieces.edges // grid.cell_count
        whole, is_open = (epsilon_0 * step.prod() / step**2)[axes], pieces.lengths > 0
        farad, added = whole / np.where(is_open, pieces.lengths, 1), (0, len(wires.fillings))
        # A small part of a cut face would need a shorter time step. Its pieces get a larger ε∞
        # instead. They lie close to metal, where the field along it is weak, so that costs little.
        stable = (dt / (2 * COURANT)) ** 2 * cut.stiffness
        self._least = np.pad(
            (lowest_permittivity * whole + stable) / farad, added, constant_values=-inf
        )
        self._siemens = np.pad(farad, added, constant_values=CAPACITOR_FARAD) / dt
        self._is_open = np.pad(is_open, added, constant_values=True)
        self.per_metre = (1e3 / grid.step_mm).astype(np.float32)[axes]
        self.per_metre /= np.sqrt(pieces.lengths.clip(1e-6))

        self._lay_out(grid)
        magnetic = np.zeros(len(self.places), np.float32)
        magnetic[1 : grid.edge_count] = dt * cut.reluctances[1:]
        self._magnetic, self._magnetic_starts = _shared(magnetic[self.slots])
        self._profiles, self._profile_starts = self._absorbing_layers(frequencies_hz)

        # Loops of equal length lie together, so that the processor foresees their branches.
        order = np.argsort(np.diff(cut.loops.indptr), kind="stable")
        self._loops = cut.loops[order]
        self._falls = (dt * cut.loop_reluctances[order]).repeat(np.diff(self._loops.indptr))

        # Equal capacitors, charged like this, have the wires' elastance.
        charging = np.sqrt(CAPACITOR_FARAD) * wires.charging
        weights = sparse.hstack([wires.weights, charging], "csr")
        # Each step reads all weights twice, which for designs takes longer than the grid's own
        # step. So they are rounded to 16 bits, here already, which keeps the scheme passive.
        largest = np.maximum.reduceat(abs(weights.data), weights.indptr[:-1])
        units = (largest / np.iinfo(np.int16).max).astype(np.float32)
        weights.data = np.rint(weights.data / units.repeat(np.diff(weights.indptr)))
        self._weights, blocks = sparse.diags_array(units) @ weights, _blocks(weights)
        self._blocks = blocks._replace(values=blocks.values.astype(np.int16))
        self._units = np.pad(units, (0, -len(units) % _GROUP))
        on_edges, on_currents = antennas.terminals(grid, wires)
        terminals = sparse.hstack([on_edges, on_currents], "csr")
        self._readings, self.terminals = _blocks(terminals), terminals.shape[0]
        self._drives, self._ports = (m[: len(antennas.feeds_mm)] for m in (terminals, on_currents))
        self._circuits: dict[bytes, Circuit] = {}

    def _lay_out(self, grid: YeeGrid) -> None:
        """Gives each voltage its place in the state, and finds the blocks that must be updated.

        Zeros lie before and after the cells of each component. The voltages that are no edges
        follow the x component, where no H reaches them.
        """
        cells, others = grid.cell_count, len(self._is_open) - grid.edge_count
        row, plane = grid.shape[0], 0 if grid.is_planar else grid.shape[0] * grid.shape[1]
        # A block holds the end of one row with the start of the next, so their layers share it.
        self._first = whole_vectors(max(row, plane), NATIVE) + 3 * NATIVE - LANES
        beyond = whole_vectors(cells + 2 * self._first, NATIVE)
        # Components a multiple of 4 kB apart would compete for the same lines of the cache.
        component = whole_vectors(beyond + others, 1024) + 176
        self._strides = row, plane, component
        edges = np.add.outer(self._first + component * np.arange(3), np.arange(cells))
        self.places = np.append(edges, beyond + np.arange(others)).astype(np.uint32)

        slots = np.zeros((3, component), np.int32)
        slots.flat[self.places] = np.arange(len(self.places))
        # H is needed wherever one of the edges round it is not metal.
        is_open = self._is_open[slots].any(axis=0)
        is_live = np.any([np.roll(is_open, -by) for by in (0, 1, row, plane)], 0) & slots.any(0)
        live = np.flatnonzero(is_live.reshape(-1, NATIVE).any(axis=1))
        self._starts, self.slots = NATIVE * live, slots.reshape(3, -1, NATIVE).swapaxes(0, 1)[live]

    def _absorbing_layers(self, frequencies_hz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`UpdateTables.profiles`, and where those of each block start (block, axis).

        A layer stretches its axis by κ + r / (a + jω). The rate r and the stretch κ − 1 grow with
        depth, and the shift a falls from the lowest frequency to 0.
        """
        drawing, grid, top = self._drawing, self._drawing.grid, frequencies_hz.max()
        liquid = abs(drawing.metal.scanner.liquid.permittivity_at(top))
        index = (self._lowest * liquid) ** 0.25  # suits both the fastest medium and the liquid
        # Stretching damps evanescent waves, but it reflects those that it leaves unresolved.
        resolution = min(grid.cells_per_wavelength(m, top) for m in drawing.outer_materials())
        stretch = np.clip(resolution / 4 - 1.5, 0, _STRETCH)
        profiles = [np.zeros((1, 6, NATIVE), np.float32)]  # the first stands for no layer
        cells = (self._starts[:, None] - self._first + np.arange(NATIVE)) % grid.cell_count
        for axis, along in enumerate(np.unravel_index(cells, grid.shape, "F")):
            count, (below, above) = grid.shape[axis], grid.layers[axis]
            at = np.arange(count) + [[0.5], [0.0]]  # H, and E
            depth = np.maximum((below - at) / max(below, 1), (at - count + above) / max(above, 1))
            graded = depth.clip(0) ** _GRADING
            peak = (_GRADING + 1) * speed_of_light / (index * grid.steps[axis] * 1e-3)
            shrink = 1 / (1 + stretch * graded)
            rate = peak * graded * shrink
            total = rate + 2 * np.pi * frequencies_hz.min() * (1 - depth.clip(0))
            decay = np.exp(-total * self.time_step_s)
            gain = (decay - 1) * shrink * rate / total
            profile = np.stack([decay, gain, shrink], axis=1, dtype=np.float32).reshape(6, -1)
            absorbs = np.any(gain[:, along], axis=(0, 2))
            profiles.append(np.where(absorbs[:, None], profile[:, along], 0).swapaxes(0, 1))
        table, starts = _shared(np.vstack(profiles))
        return table, starts[1:].reshape(3, -1).T

    def tables(self, medium: EdgeMedium) -> UpdateTables:
        """The update tables of the scanner with an object in it."""
        coefficients, decays = self._coefficients(medium)
        by_block = coefficients[:, self.slots].swapaxes(0, 1)
        electric, electric_starts = _shared(by_block)
        has_pole = np.any(by_block[:, 2:], axis=(2, 3))
        poles = has_pole @ (1 << np.arange(len(decays)))
        starts = self._starts, electric_starts, self._magnetic_starts, poles, self._profile_starts

        cb = coefficients[1]  # the voltage that a unit current adds to each in one step
        # An image seldom reaches the wires, so their circuit is mostly that of the image before.
        gains = -cb[self._blocks.columns]
        circuit = self._circuits.get(gains.tobytes()) or self._circuit(cb)
        self._circuits, count = {gains.tobytes(): circuit}, len(circuit.has_inductance)

        loop_start, edges = 6 * self._strides[2], self._drawing.grid.edge_count
        wire_start = loop_start + self._loops.shape[0]
        memory_start = whole_vectors(wire_start + 3 * count, NATIVE)
        memory = TRIPLE * has_pole.sum() + 4 * NATIVE * np.count_nonzero(self._profile_starts)
        loops = _coupling(self._loops, self.places, cb)
        places = np.append(self.places[:edges], wire_start + np.arange(count)).astype(np.uint32)
        return UpdateTables(
            np.column_stack(starts).astype(np.int32, "C"),
            electric,
            self._magnetic,
            self._profiles,
            decays,
            loops._replace(reads=(loops.reads * self._falls).astype(np.float32)),
            _coupling(self._drives, places, np.pad(-cb[:edges], (0, count), constant_values=1)),
            self._readings._replace(columns=places[self._readings.columns]),
            self._blocks._replace(columns=self.places[self._blocks.columns]),
            self._units,
            gains,
            circuit,
            self._strides,
            loop_start,
            wire_start,
            memory_start,
            memory_start + memory,
        )

    def _coefficients(self, medium: EdgeMedium) -> tuple[np.ndarray, np.ndarray]:
        """(Ca | Cb | g for each pole, voltage) and each pole's d, as at the top of this file."""
        drawing, edges, dt = self._drawing, medium.edges, self.time_step_s
        both = drawing.taus_ps, medium.taus_ps
        taus = np.union1d(*both)
        drawn, imaged = (np.r_[0, 1, 2 + np.searchsorted(taus, own)] for own in both)
        values = np.zeros((2 + len(taus), len(self.places)), np.float32)
        values[drawn] = np.hstack([drawing.values, self._wires.fillings.T])
        values[:, edges] *= 1 - medium.shares
        values[imaged[:, None], edges] += medium.values
        found = values[0, edges].min(where=self._is_open[edges], initial=np.inf)
        if not self._lowest <= found * (1 + 1e-5):
            raise InputError(
                f"A time step for ε∞ = {self._lowest:g} is unstable where ε∞ is {found:g}."
            )

        permittivity = np.maximum(values[0], self._least)
        loss = values[1].astype(float) * dt / (2 * epsilon_0)
        ahead, behind, drives = permittivity + loss, permittivity - loss, []
        decays = (2e-12 * taus - dt) / (2e-12 * taus + dt)
        for decay, strength in zip(decays, values[2:], strict=True):
            instant = strength.astype(float) * (1 - decay) / 2
            ahead, behind = ahead + instant, behind - decay * instant
            drives.append((1 - decay**2) * instant * self._siemens)
        coefficients = np.array([behind / ahead, 1 / (ahead * self._siemens), *drives], np.float32)
        return coefficients * self._is_open, decays.astype(np.float32)

    def _circuit(self, cb: np.ndarray) -> Circuit:
        """The matrices that give the antennas' currents in one step.

        By the trapezoidal rule, a step's currents are Z⁻¹ times the voltages along them. Z is the
        mean of the flux 4 L / Δt and the grid's reaction W Cb Wᵀ within the step, plus the ports'
        resistance. Z⁻¹ dies away so fast that only its entries between near currents matter.
        """
        flux = 4 / self.time_step_s * self._wires.inductance
        reaction = sparse.csr_array(self._weights * cb @ self._weights.T)
        impedance = sparse.csc_array((flux + reaction) / 2 + self._ports.T @ self._ports)
        count, rows = flux.shape[0], [sparse.csr_array((0, flux.shape[0]))]
        solve = splu(impedance).solve
        for first in range(0, count, 64):  # rows at a time, to spare memory
            found = solve(np.eye(count, min(64, count - first), -first)).T
            is_felt = abs(found) > _FAINT * abs(found).max(axis=1, keepdims=True)
            rows.append(sparse.csr_array(found * is_felt))
        has_inductance = np.pad(flux.diagonal() > 0, (0, -count % _GROUP)).astype(np.float32)
        admittance = _blocks(sparse.vstack(rows, "csr"))
        return Circuit(admittance, _blocks(flux), _blocks(reaction), has_inductance)


def _blocks(matrix: sparse.csr_array) -> Blocks:
    """A matrix in dense blocks. Groups of rows join the block before if they have its columns."""
    starts = np.pad(matrix.indptr, (0, -matrix.shape[0] % _GROUP), "edge")
    firsts, used = list[int](), list[np.ndarray]()
    for first in range(0, len(starts) - 1, _GROUP):
        own = np.union1d(matrix.indices[starts[first] : starts[first + _GROUP]], 0)
        both = np.union1d(own, used[-1]) if used else own
        if used and len(both) <= _ALIKE * min(len(own), len(used[-1])):
            used[-1] = both
        else:
            firsts.append(first)
            used.append(own)
    counts, widths = (
        np.diff([*firsts, len(starts) - 1]),
        whole_vectors(np.array([*map(len, used)], int), NATIVE),
    )
    columns, values = np.zeros(widths.sum(), np.uint32), aligned_zeros(counts @ widths)
    free_columns, free_values = columns, values
    for first, count, width, own in zip(firsts, counts, widths, used, strict=True):
        ends = starts[first : first + count + 1]
        entries, dense = slice(ends[0], ends[-1]), np.zeros((count, width), np.float32)
        row = np.arange(count).repeat(np.diff(ends))
        np.add.at(
            dense,
            (row, own.searchsorted(matrix.indices[entries])),
            matrix.data[entries].astype(np.float32),
        )
        free_columns[: len(own)] = own
        free_values[: dense.size] = (
            dense.reshape(-1, ROWS, width // NATIVE, NATIVE).swapaxes(1, 2).ravel()
        )
        free_columns, free_values = free_columns[width:], free_values[dense.size :]
    return Blocks(np.c_[counts, widths], columns, values)


def _coupling(matrix: sparse.csr_array, places: np.ndarray, gains: np.ndarray) -> Coupling:
    """Rows that read by a matrix, and write by it times `gains`. Both arrays are (column,)."""
    reads, columns = matrix.data.astype(np.float32), matrix.indices
    return Coupling(matrix.indptr.astype(np.uint32), places[columns], reads, reads * gains[columns])


def _shared(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each different row of a table (block, ...) once, flat, and where each block's starts in that.

    Most blocks are alike, and sharing their coefficients halves what each step reads from memory.
    The rows keep the order in which the time loop meets them.
    """
    rows = np.ascontiguousarray(table).reshape(len(table), -1)
    _, firsts, kind = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), True, True)
    kept, number = np.unique(firsts, return_inverse=True)
    shared = aligned_zeros(len(kept), rows.shape[1])
    shared[:] = rows[kept]
    return shared.ravel(), number[kind] * rows.shape[1]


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
    def drawn(self) -> tuple[Drawing, Currents]:
        """The scanner on the grid."""
        top_hz = max(self.antennas.top_hz, float(self.frequencies_hz.max()))
        return drawn_scanner(self.grid, self.scanner, top_hz)

    @cached_property
    def scheme(self) -> Scheme:
        """The scheme. Its time step has a hair to spare, for the rounding of an object's ε∞."""
        lowest = min(self.lowest_permittivity, self.drawn[0].lowest_permittivity) * (1 - 1e-4)
        return Scheme(*self.drawn, self.antennas, lowest, self.frequencies_hz)

    @cached_property
    def _pulse(self) -> Pulse:
        return Pulse(self.grid, self.scanner.liquid, self.frequencies_hz, self.scheme.time_step_s)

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
        self._tables(medium)  # first and in this thread, so that their scratch memory is reused
        fields = [Fields(len(self.shots), len(edges)) for _ in self._transforms[0]]
        work = _Work(self, footprint or self.footprint())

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
        matrix = empty.solve(**means)[0]
        vars(empty).clear()  # an idle worker still refers to it, and would keep its arrays
        return matrix

    def shot(
        self, number: int, medium: EdgeMedium = NOTHING, edges: np.ndarray = NOTHING.edges
    ) -> tuple[np.ndarray, np.ndarray]:
        """Drives one antenna, counted from 0.

        It gives a column (frequency, receiver), and fields (frequency, real | imaginary, edge).
        """
        run, stride = self._start(number, medium), self._pulse.stride
        to_column, to_fields, diagonal, _ = self._transforms
        places, count, signals = self.scheme.places[edges], to_column.shape[1], []
        sums = np.zeros((len(to_fields), len(edges)), np.float32)
        for first in range(0, count, _CHUNK):
            received, samples = run(min(_CHUNK, count - first), stride, places)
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
        grid, scheme, run = self.grid, self.scheme, self._start(number, medium)
        steps = ceil(self.window_s / scheme.time_step_s)
        for some in np.array_split(np.arange(1, steps + 1), min(count, steps)):
            voltages = run(1, len(some), scheme.places[: grid.edge_count])[1]
            field = voltages.reshape(3, *grid.shape[::-1]).transpose(0, 3, 2, 1)
            for axis, across in enumerate(1 - np.eye(3, dtype=int)):
                means = uniform_filter(field[axis], 1 + across, mode="wrap", origin=-across)
                field[axis] = means * 1e3 / grid.steps[axis]  # of each cell's four edges
            yield float(some[-1] * scheme.time_step_s), np.linalg.norm(field, axis=0)

    def _start(self, number: int, medium: EdgeMedium) -> Callable[..., Any]:
        """Starts a shot, and gives the function that advances it by `count` samples.

        Those lie `stride` time steps apart. It returns the signals (sample, terminal), and the
        state at some places (sample, place).
        """
        with self._lock:
            tables = self._tables(medium)
        state, number = aligned_zeros(tables.size), self.shots[number]
        drive = chain(self._pulse.values, repeat(0.0))

        def run(count: int, stride: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pulse = np.fromiter(drive, np.float32, count * stride).reshape(count, stride)
            signals = np.empty((count, self.scheme.terminals), np.float32)
            samples = np.empty((count, len(places)), np.float32)
            advance(state, tables, number, pulse, signals, places, samples)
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
        drive = np.exp(-1j * np.outer(omega, pulse.times_s)) @ pulse.values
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
        run = self._start(0, NOTHING)
        signals, others = np.zeros((0, antennas), np.float32), self.shots[1:] or [0]
        index = np.sqrt(self.scanner.liquid.permittivity_at(lowest_hz)).real
        crossing_s = 1e-3 * norm(np.ptp(self.grid.interior_mm, axis=0)) * index / speed_of_light
        count = pulse.samples(pulse.length_s / (1 - TAPER))
        while count < pulse.samples(_LONGEST_PERIODS / lowest_hz):
            longer, omega = count * 3 // 2, pulse.omega(count)
            more = run(longer - len(signals), pulse.stride, self.scheme.places[:0])[0]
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
        step_s = self.grid.time_step(lowest if self.scanner.is_open_liquid else 1.0)
        sizes = [np.ptp(placed.design.bounds_mm, axis=0) for placed in self.scanner.placements]
        reached = sum(np.prod(size / self.grid.step_mm + 3) for size in sizes)
        cells = self.grid.cell_count + int(_UPDATES_OF_MODES * reached)
        return cells * ceil(self.likely_window_s / step_s)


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
