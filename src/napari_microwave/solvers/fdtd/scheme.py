"""Lays a medium out as the tables of the time loop."""

import numpy as np
from scipy.constants import epsilon_0, speed_of_light

from napari_microwave.model.materials import Material
from napari_microwave.solvers.backend import LANES, NATIVE, aligned_zeros
from napari_microwave.solvers.fdtd.cut_cells import CutCells, face_reluctances
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels.stepping import COLUMNS, TRIPLE, Loops, Rows, Sweep
from napari_microwave.solvers.fdtd.medium import EdgeMedium, debye_values

IN_CELL_FARAD = 1e-14  # in vacuum; any unit would serve, and this one is near an edge's

_COURANT = 0.99
_GRADING = 3  # the power by which a layer's absorption grows with depth
_STRETCH = 6.0  # at most: how much longer than the others a layer's last cell acts


def time_step(grid: YeeGrid, lowest_permittivity: float) -> float:
    """The longest stable step, in s."""
    reach = np.linalg.norm(1e3 / grid.step_mm[: grid.dimensions])
    return float(_COURANT * np.sqrt(lowest_permittivity) / (speed_of_light * reach))


def cells_per_wavelength(grid: YeeGrid, material: Material, frequency_hz: float) -> float:
    index = np.sqrt(material.permittivity_at(frequency_hz)).real
    return float(speed_of_light / (frequency_hz * index * grid.step_mm.max() * 1e-3))


class Scheme:
    """The grid's edges, and after them capacitors: the further pieces of cut edges, and one in the
    material at each of the places `in_cell_mm` (n, 3).

    A small part of a cut face would need a shorter time step. Its pieces get a larger capacitance
    instead. They lie close to metal, where the field along it is weak, so that costs little.
    """

    def __init__(
        self,
        grid: YeeGrid,
        medium: EdgeMedium,
        in_cell_mm: np.ndarray,
        lowest_permittivity: float,
        frequencies_hz: np.ndarray,
    ) -> None:
        self.grid, self.time_step_s = grid, time_step(grid, lowest_permittivity)
        row, plane = grid.shape[0], 0 if grid.is_planar else grid.shape[0] * grid.shape[1]
        # Zeros lie before and after each component. A block holds the end of one row with the start
        # of the next, so that their layers share it.
        before = NATIVE - LANES
        self._guard = _whole(max(row, plane) + 2 * NATIVE) + before
        self._in_cell_start = _whole(grid.cell_count + 2 * self._guard)
        cut, count = medium.drawing.cut, grid.edge_count
        gains = self._electric_gains(medium, in_cell_mm, lowest_permittivity)
        beside = gains.shape[1] - count
        extra, ends = _whole(beside), (before, -(before + grid.cell_count) % NATIVE)
        # Components a multiple of 4 kB apart would compete for the same lines of the cache.
        self._component = -(-(self._in_cell_start + extra) // 1024) * 1024 + 176

        # (edges and capacitors,): the voltage that a unit current takes away in one step
        self.kicks = gains[1].copy()
        capacitors = np.zeros((len(gains), 3, extra), np.float32)
        gains, capacitors[:, 0, :beside] = gains[:, :count], gains[:, count:]

        # H is needed wherever one of the edges round it is not metal.
        is_open = ~medium.is_metal.reshape(3, -1).all(axis=0)
        is_live = np.any([np.roll(is_open, -stride) for stride in (0, 1, row, plane)], axis=0)
        live = np.flatnonzero(np.pad(is_live, ends).reshape(-1, NATIVE).any(axis=1))
        self.cell_count = NATIVE * len(live)  # of those that are updated
        gains = np.pad(gains.reshape(len(gains), 3, -1), ((0, 0), (0, 0), ends))
        table = np.concatenate([_by_block(gains)[live], _by_block(capacitors)])
        magnetic = cut.reluctances.reshape(3, -1).T * (self.time_step_s * face_reluctances(grid))
        magnetic = np.pad(magnetic.T.astype(np.float32), ((0, 0), ends), "edge")
        magnetic = _by_block(magnetic[None])[live]
        (electric, own_electric), (magnetic, own_magnetic) = _shared(table), _shared(magnetic)
        has_pole = table[:, 2:].any(axis=(2, 3))
        cells = live * NATIVE - before
        profiles, in_layers = self._layers(cells, medium, lowest_permittivity, frequencies_hz)
        blocks = np.zeros((len(table), COLUMNS), np.int32)
        blocks[:, 0] = np.r_[self._guard + cells, self._in_cell_start + np.r_[:extra:NATIVE]]
        blocks[:, 1], blocks[: len(live), 2] = own_electric, own_magnetic
        blocks[:, 3] = has_pole @ (1 << np.arange(has_pole.shape[1]))
        blocks[: len(live), 4:] = in_layers
        memory = TRIPLE * has_pole.sum() + 4 * NATIVE * np.count_nonzero(in_layers)
        loops = self._loops(cut, 6 * self._component + int(memory))
        self.size = loops.start + cut.loops.shape[0]  # of the state, without the wires' currents
        self.sweep = Sweep(
            blocks[: len(live)],
            blocks[len(live) :],
            electric,
            _aligned(profiles.ravel()),
            np.array([self._pole_decay(tau) for tau in medium.relaxations], np.float32),
            magnetic,
            loops,
            row,
            plane,
            self._component,
            6 * self._component,
        )

    def places(self, edges: np.ndarray) -> np.ndarray:
        """Where edges (n,) lie in the state. Capacitors are numbered after the last edge."""
        axes, cells = np.divmod(edges, self.grid.cell_count)
        capacitors = edges - self.grid.edge_count + self._in_cell_start
        on_grid = axes * self._component + self._guard + cells
        return np.where(axes < 3, on_grid, capacitors).astype(np.uint32)

    def _electric_gains(
        self, medium: EdgeMedium, in_cell_mm: np.ndarray, lowest_permittivity: float
    ) -> np.ndarray:
        """(E | curl | each pole, edges and capacitors)"""
        grid, drawing, taus = self.grid, medium.drawing, list(medium.relaxations)
        pieces, step = drawing.cut.pieces, grid.step_mm * 1e-3
        places = np.vstack(
            [pieces.middles_mm(grid, np.arange(grid.edge_count, len(pieces))), in_cell_mm]
        )
        beside = debye_values(drawing.bulk.materials, taus)[drawing.materials_at(places)].T
        on_grid = medium.permittivity, medium.conductivity, *medium.relaxations.values()
        permittivity, conductivity, *poles = map(np.append, on_grid, beside)

        whole = (epsilon_0 * step.prod() / step**2).repeat(grid.cell_count)  # in F, in vacuum
        whole, lengths = np.append(whole, whole[pieces.further]), pieces.lengths
        farad = whole / np.where(lengths > 0, lengths, 1)
        stable = (self.time_step_s / (2 * _COURANT)) ** 2 * drawing.cut.stiffness
        least = np.pad((lowest_permittivity * whole + stable) / farad, (0, len(in_cell_mm)))
        farad = np.pad(farad, (0, len(in_cell_mm)), constant_values=IN_CELL_FARAD)
        relaxations = dict(zip(taus, poles, strict=True))
        gains = self._gains(np.maximum(permittivity, least), conductivity, relaxations, farad)
        gains[:, np.flatnonzero(lengths == 0)] = 0.0
        return gains

    def _loops(self, cut: CutCells, start: int) -> Loops:
        order = np.argsort(np.diff(cut.loops.indptr), kind="stable")  # which the processor foresees
        rims, falls = cut.loops[order], self.time_step_s * cut.loop_reluctances[order]
        kicks = (rims.data * self.kicks[rims.indices]).astype(np.float32)
        rims.data *= falls.repeat(np.diff(rims.indptr))
        return Loops(Rows.of(rims, self.places(rims.indices)), kicks, start)

    def _pole_decay(self, tau_ps: float) -> float:
        return (2e-12 * tau_ps - self.time_step_s) / (2e-12 * tau_ps + self.time_step_s)

    def _gains(
        self,
        permittivity: np.ndarray,
        conductivity: np.ndarray,
        relaxations: dict[float, np.ndarray],
        farad: np.ndarray | float,
    ) -> np.ndarray:
        """(E | curl | each pole, n): the trapezoidal rule for ε∞, σ and the poles."""
        loss = conductivity.astype(float) * self.time_step_s / (2 * epsilon_0)
        ahead, behind, drives = permittivity + loss, permittivity - loss, []
        siemens = farad / self.time_step_s
        for tau_ps, strength in relaxations.items():
            decay = self._pole_decay(tau_ps)
            instant = strength.astype(float) * (1 - decay) / 2
            ahead, behind = ahead + instant, behind - decay * instant
            drives.append((1 - decay**2) * instant * siemens)
        return np.array([behind / ahead, 1 / (ahead * siemens), *drives], np.float32)

    def _layers(
        self, cells: np.ndarray, medium: EdgeMedium, lowest: float, frequencies_hz: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The profiles (profile, 6, lane), and their places (n, 3) for blocks at cells (n,)."""
        grid, profiles, places = self.grid, [np.zeros((1, 6, NATIVE))], []
        top = frequencies_hz.max()
        index = (lowest * abs(medium.liquid.permittivity_at(top))) ** 0.25  # to suit both
        # Stretching damps evanescent waves, but it reflects those that it leaves unresolved.
        resolution = min(cells_per_wavelength(grid, m, top) for m in medium.outer_materials(grid))
        stretch = np.clip(resolution / 4 - 1.5, 0, _STRETCH)
        cells = (cells[:, None] + np.arange(NATIVE)) % grid.cell_count
        for axis, along in enumerate(np.unravel_index(cells, grid.shape[::-1])[::-1]):
            count, (below, above) = grid.shape[axis], grid.layers[axis]
            at = np.arange(count) + np.array([[0.5], [0.0]])  # H, and E
            depth = np.maximum((below - at) / max(below, 1), (at - count + above) / max(above, 1))
            depth = depth.clip(0)
            peak = (_GRADING + 1) * speed_of_light / (index * grid.steps[axis] * 1e-3)
            rate, shift = peak * depth**_GRADING, 2 * np.pi * frequencies_hz.min() * (1 - depth)
            shrink = 1 / (1 + stretch * depth**_GRADING)
            rate *= shrink
            decay = np.exp(-(rate + shift) * self.time_step_s)
            gain = (decay - 1) * shrink * rate / (rate + shift)
            ends = along[:, 0] * count + along[:, -1]
            _, firsts, kind = np.unique(ends, return_index=True, return_inverse=True)
            profile = np.stack([decay, gain, shrink], axis=1).reshape(6, -1)[:, along[firsts]]
            absorbs = np.any(profile[1::3], axis=(0, 2))[kind]
            places.append(absorbs * (sum(map(len, profiles)) + kind) * 6 * NATIVE)
            profiles.append(profile.swapaxes(0, 1))
        return np.concatenate(profiles), np.transpose(places)


def _whole(cells: int) -> int:
    """Rounded up to whole blocks."""
    return -(-cells // NATIVE) * NATIVE


def _shared(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each different row of a table (block, ...) once, flat, and each block's place in that.

    Most blocks are alike, and sharing their gains halves what each step reads from memory.
    """
    rows = np.ascontiguousarray(table).reshape(len(table), -1)
    _, firsts, kind = np.unique(rows.view(f"V{rows[0].nbytes}").ravel(), True, True)
    return _aligned(rows[np.sort(firsts)].ravel()), np.argsort(np.argsort(firsts))[kind] * rows[
        0
    ].size


def _aligned(values: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(len(values))
    copy[:] = values
    return copy


def _by_block(gains: np.ndarray) -> np.ndarray:
    """(block, gain, axis, lane) from gains in the order (gain, axis, cell)."""
    return gains.reshape(len(gains), 3, gains[0].size // TRIPLE, NATIVE).transpose(2, 0, 1, 3)
