"""The update coefficients of the Yee scheme, and their layout as the tables of the time loop.

The unknowns are the voltage E along each piece of an edge, and the like integral H across each
face. With the time step Δt, and a face's reluctance R, one step is

    H ← H − Δt R curl E,    E ← Ca E + Cb (curl H + Σ J),    J ← d J + g E.

The J are the currents of the Debye poles. σ and the poles are integrated by the trapezoidal rule.
For a piece of the vacuum capacitance C, a loss s = σ Δt / 2ε₀, and poles with d = (2τ − Δt) /
(2τ + Δt) and p = Δε (1 − d) / 2, that gives

    Ca = (ε∞ − s − Σ d p) / A,    Cb = Δt / (C A),    g = (1 − d²) p C / Δt,    A = ε∞ + s + Σ p.

Open faces end in a convolutional perfectly matched layer (CPML; Roden and Gedney, 2000).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.constants import epsilon_0, speed_of_light
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from napari_microwave.errors import InputError
from napari_microwave.model.materials import Material
from napari_microwave.solvers.backend import LANES, NATIVE, aligned_zeros, whole_vectors
from napari_microwave.solvers.fdtd.antennas import Feeds
from napari_microwave.solvers.fdtd.drawing import Drawing
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels import TRIPLE, Coupling, UpdateTables
from napari_microwave.solvers.fdtd.thin_wires import ThinWires

_COURANT = 0.99  # the time step, over the longest that is stable
_GRADING = 3  # the power by which a layer's absorption grows with depth
_STRETCH = 6.0  # at most: how much longer than the others a layer's last cell acts
_CAPACITOR_FARAD = 1e-14  # in vacuum; any unit would serve, and this one is near an edge's
_FAINT = 1e-9  # of a current's response to a voltage: beyond float32, so far along a wire


@dataclass(frozen=True, eq=False)
class EdgeMedium:
    """An object on some edges. It fills a share of each edge's cell, and the scanner the rest."""

    edges: np.ndarray  # (edge,)
    shares: np.ndarray  # (edge,), up to 1
    values: np.ndarray  # (ε∞ | σ in S/m | Δε for each τ, edge), times those shares
    taus_ps: np.ndarray  # (τ,)


NOTHING = EdgeMedium(np.zeros(0, int), np.zeros(0), np.zeros((2, 0)), np.zeros(0))


def time_step(grid: YeeGrid, lowest_permittivity: float) -> float:
    """The time step in s, just within Courant's limit for the fastest wave."""
    reach = np.linalg.norm(1e3 / grid.step_mm[: grid.dimensions])
    return float(_COURANT * np.sqrt(lowest_permittivity) / (speed_of_light * reach))


def cells_per_wavelength(grid: YeeGrid, material: Material, frequency_hz: float) -> float:
    """How many of the grid's longest steps a wave in a material spans."""
    index = np.sqrt(material.permittivity_at(frequency_hz)).real
    return speed_of_light / (frequency_hz * index * grid.step_mm.max() * 1e-3)


class Scheme:
    """All of the scheme that does not depend on the object. `tables` adds the rest.

    Its *voltages* are those of the drawing's pieces, and after them those of one capacitor for each
    segment of wire. Filled with the material round the wire, these hold the wires' elastance.

    - `places` (voltage,) tells where each lies in the state.
    - `slots` (block, axis, lane) is the inverse, for the blocks that are updated. A slot without a
      voltage has the number 0, which is an edge in metal.
    - `per_metre` (edge,) turns a voltage into the field whose square is the energy in the cell.
    """

    def __init__(
        self,
        drawing: Drawing,
        wires: ThinWires,
        antennas: Feeds,
        lowest_permittivity: float,
        frequencies_hz: np.ndarray,
    ) -> None:
        grid, cut, pieces = drawing.grid, drawing.cut, drawing.pieces
        self._drawing, self._wires, self._lowest = drawing, wires, lowest_permittivity
        self.time_step_s = dt = time_step(grid, lowest_permittivity)
        self._round_wires = drawing.values_at(wires.middles_mm)

        step, axes = grid.step_mm * 1e-3, pieces.edges // grid.cell_count
        whole, is_open = (epsilon_0 * step.prod() / step**2)[axes], pieces.lengths > 0
        farad, added = whole / np.where(is_open, pieces.lengths, 1), (0, len(wires.middles_mm))
        # A small part of a cut face would need a shorter time step. Its pieces get a larger ε∞
        # instead. They lie close to metal, where the field along it is weak, so that costs little.
        stable = (dt / (2 * _COURANT)) ** 2 * cut.stiffness
        self._least = np.pad((lowest_permittivity * whole + stable) / farad, added)
        self._siemens = np.pad(farad, added, constant_values=_CAPACITOR_FARAD) / dt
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
        charging = np.sqrt(_CAPACITOR_FARAD) * wires.charging
        self._weights = sparse.hstack([wires.weights, charging], "csr")
        on_edges, on_currents = antennas.terminals(grid, wires)
        self._terminals = sparse.hstack([on_edges, on_currents], "csr")
        self._ports = on_currents[: len(antennas.feeds_mm)]
        self._circuits: dict[bytes, tuple[np.ndarray, ...]] = {}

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
        resolution = min(cells_per_wavelength(grid, m, top) for m in drawing.outer_materials())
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
        key = cb[self._weights.indices].tobytes()
        order, windows, responses = circuit = self._circuits.get(key) or self._circuit(cb)
        self._circuits = {key: circuit}

        loop_start, edges = 6 * self._strides[2], self._drawing.grid.edge_count
        wire_start = loop_start + self._loops.shape[0]
        memory_start = whole_vectors(wire_start + 3 * len(order), NATIVE)
        memory = TRIPLE * has_pole.sum() + 4 * NATIVE * np.count_nonzero(self._profile_starts)
        loops = _coupling(self._loops, self.places, cb)
        places = np.append(self.places[:edges], wire_start + np.argsort(order)).astype(np.uint32)
        gains = np.pad(-cb[:edges], (0, len(order)), constant_values=1)
        return UpdateTables(
            np.column_stack(starts).astype(np.int32, "C"),
            electric,
            self._magnetic,
            self._profiles,
            decays,
            loops._replace(reads=(loops.reads * self._falls).astype(np.float32)),
            _coupling(self._terminals, places, gains),
            _coupling(self._weights[order], self.places, -cb),
            windows,
            responses,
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
        values[drawn] = np.hstack([drawing.values, self._round_wires])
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

    def _circuit(self, cb: np.ndarray) -> tuple[np.ndarray, ...]:
        """An order of the wires' currents, and in it `UpdateTables.windows` and `responses`.

        By the trapezoidal rule, a step's currents are Z⁻¹ times the voltages along them. Z is
        (4 L / Δt + W Cb Wᵀ) / 2 plus the ports' resistance, so it includes the reaction of the grid
        within the step. In this order Z is banded, and only a window of each column of Z⁻¹ matters.
        """
        flux = 4 / self.time_step_s * self._wires.inductance
        reaction = self._weights * cb @ self._weights.T
        impedance = sparse.csr_array((flux + reaction) / 2 + self._ports.T @ self._ports)
        count, windows, responses = flux.shape[0], [], [np.zeros(0)]
        order = reverse_cuthill_mckee(abs(impedance), True) if count else np.zeros(0, int)
        solve = splu(impedance.tocsc()).solve
        for first in range(0, count, 64):  # columns at a time, to spare memory
            currents = solve(1.0 * (np.arange(count)[:, None] == order[first : first + 64]))
            found = np.array([currents, flux @ currents, reaction @ currents])[:, order]
            matters = (abs(found) > _FAINT * abs(found).max(axis=1, keepdims=True)).any(axis=0)
            for response, is_felt in zip(found.T, matters.T, strict=True):
                lowest, highest = 3 * np.flatnonzero(is_felt)[[0, -1]]
                start, stop = lowest - lowest % NATIVE, whole_vectors(highest + 3, NATIVE)
                responses.append(np.append(response, np.zeros(NATIVE))[start:stop].copy())
                windows.append((start, stop))
        return order, np.array(windows, int).reshape(-1, 2), np.hstack(responses, dtype=np.float32)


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
