"""Forward solves on one mesh, and the gradient of a misfit by an adjoint solve."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np

from napari_microwave.errors import Cancelled, DivergenceError
from napari_microwave.solvers.backend import LANES, aligned_zeros
from napari_microwave.solvers.fefd.coarse import Coarse
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.fine import Fine
from napari_microwave.solvers.fefd.layout import (
    coarse_size,
    kernel_axes,
    packed_stencils,
    row_pitch,
)
from napari_microwave.solvers.fefd.scheme import (
    CURRENT,
    DAMPING,
    FIELD,
    INERTIA,
    LAG,
    MEDIUM_ROWS,
    MEMORY,
    ORIGIN,
    SUBSTEPS,
    Liquid,
    Port,
    Solve,
)
from napari_microwave.solvers.fefd.sources import Load, lumped_mass
from napari_microwave.solvers.fefd.stepping import Team

_NODE_STEPS_A_CALL = 5e7  # about a tenth of a second between looks at the cancel flag
_CACHED_SLOTS = 250_000  # 14 MB of arrays; a smaller grid gains nothing from fused steps
# A tile's slots in one plane, and the steps that are fused on it. Other tiles were no faster by
# more than a sixth; see docs/performance.md.
_TILE_SLOTS, _FUSED_STEPS = 10_240, 8
_LARGEST_GAIN = 1e4  # of the field over all that was put in; beyond it, a solve has diverged


class Solver:
    """The arrays of one solve at a time, and the `threads` that share it.

    A medium has the rows ε∞, the static σ and the Δε of a Debye pole, all scaled; the last may be
    left out. `liquid` is such a medium for one node. It fills all outside Ω_IN, and Ω_IN too until
    `set_medium` is called. `tau` is the relaxation time of every pole, or 0 if there is none.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        threads: int = 1,
        cancelled: Callable[[], bool] = lambda: False,
        liquid: tuple[float, ...] = (1, 0, 0),
        tau: float = 0.0,
    ) -> None:
        self.discretisation, self._cancelled, self._team = discretisation, cancelled, Team(threads)
        grid, layout, dt = discretisation.grid, discretisation.layout, discretisation.time_step
        self.grid, self.mesh, self._first_fine = grid, discretisation.mesh, coarse_size(grid)
        size = self._first_fine + len(layout.kinds)
        relaxing = (*liquid, tau) != (1, 0, 0, 0)
        # What turns the rows of a medium into update coefficients.
        scales = [1.0, dt / 2, dt / (2 * tau + dt)]
        decay = (2 * tau - dt) / (2 * tau + dt) if tau else 0
        outside = np.array([*np.multiply(liquid, scales), decay], np.float32)
        self.liquid, self._scales = Liquid._make([*outside, relaxing]), scales[: 2 + relaxing]
        # Memory that a solve does not use is never touched, and so costs nothing.
        self._fields = aligned_zeros(SUBSTEPS + 3 * self.mesh.depth, 3, size)
        self._gradient, self._tape = aligned_zeros(len(self._scales), size), aligned_zeros(0)
        self._medium = aligned_zeros(MEDIUM_ROWS, size)
        self._medium[: 2 + relaxing] = outside[: 2 + relaxing, None]
        own = discretisation.fine_coefficients[:, layout.kinds]
        self._medium[INERTIA:, self._first_fine :] = own
        self._lowest, self._owners, self._node_slots = outside[0], layout.owners, layout.node_slots

        shape, pitch = discretisation.shape, row_pitch(grid)
        tile = ceil(shape[1] / max(1, round(shape[1] * pitch / _TILE_SLOTS)))
        fused_steps = _FUSED_STEPS if self._first_fine > _CACHED_SLOTS else 1
        self._chunk = max(int(_NODE_STEPS_A_CALL / discretisation.step_cost), fused_steps)
        boundaries = discretisation.absorption(None), discretisation.layers()
        self._coarse = Coarse(shape, pitch, discretisation.fem_rows, tile, fused_steps, *boundaries)
        self._fine = Fine(
            layout,
            discretisation.tasks[0],
            discretisation.substep_factors,
            discretisation.viscosity > 0,
            packed_stencils(grid.dimensions, discretisation.stencil_weights[0]),
            aligned_zeros(len(layout.packed), LANES),
            aligned_zeros(layout.tiers[2 * self.mesh.depth], 2, 3, LANES),
        )

    def set_medium(self, medium: np.ndarray) -> None:
        """Fills Ω_IN with a medium (ε∞ | σ | Δε, node) on the mesh. One node stands for all."""
        self._lowest = min(medium[0].min(), self.liquid.eps)
        for row, values, scale in zip(self._medium, medium, self._scales, strict=False):
            row[self._node_slots] = scale * values

    def forward(self, load: Load, nodes: np.ndarray, stride: int = 0) -> np.ndarray:
        """E (step, component, node) at the grid's `nodes` (node, axis), from rest.

        With a `stride`, E of every so many steps is kept for `gradient`.
        """
        schedule, size = self.discretisation.schedule(load.nodes, self._lowest, stride, nodes)
        if size > len(self._tape):  # it only grows, since fresh memory is slow
            self._tape = aligned_zeros(size)
        self._taped = schedule, stride
        *_, traces = self._march(load, nodes, schedule, adjoint=False)
        return traces

    def gradient(self, derivative: Load) -> np.ndarray:
        """(ε∞ | σ | Δε, node): the gradient of a function of the last taped `forward`.

        `derivative` holds the function's derivative by what `forward` returned. It drives the
        adjoint field λ backwards in time, and the gradient by ε is −Σ M E · (λ_tt − Gλ) over the
        taped steps, times the stride. That is exact for stride 1, but at the nodes of `derivative`.
        A lossless liquid without `tau` has no row for Δε.
        """
        schedule, stride = self._taped
        assert stride, "the last forward solve kept no wavefield"
        self._gradient[:] = 0
        # The adjoint meets time level n where the forward solve started from it. So it too leaves
        # out what the wave had not reached, where nothing affects the gradient.
        backwards = np.vstack([schedule[-1], schedule[:0:-1]])
        list(self._march(derivative, derivative.nodes[:0], backwards, adjoint=True))
        gradient = self._gradient.take(self._node_slots, axis=1)
        return gradient * np.vstack(self._scales) * (-stride * self.mesh.mass)

    def snapshots(self, load: Load, every: int) -> Iterator[tuple[float, np.ndarray]]:
        """The time, and |E| on the coarse nodes of Ω, every so many steps."""
        layers = self.grid.layers
        slots = self._owners[*(slice(layers, nodes - layers) for nodes in self.grid.shape)]
        schedule, _ = self.discretisation.schedule(load.nodes, self._lowest)
        for traces in self._march(load, load.nodes[:0], schedule, False, every):
            field = self._fields[FIELD + len(traces) % 2].take(slots, axis=1)
            yield len(traces) * self.discretisation.time_step, np.linalg.norm(field, axis=0)

    def _march(
        self, load: Load, nodes: np.ndarray, schedule: np.ndarray, adjoint: bool, chunk: int = 0
    ) -> Iterator[np.ndarray]:
        """Runs from rest. After each chunk of steps, yields E (step, component, node) so far."""
        discretisation, fields, steps = self.discretisation, self._fields, len(schedule)
        coarse = self._coarse
        fine = self._fine._replace(tasks=discretisation.tasks[1]) if adjoint else self._fine
        coarse.absorption[:] = discretisation.absorption(load.axis)
        coarse.layers.memory[:] = fine.packed_values[:] = 0
        fields[: SUBSTEPS if self.liquid.relaxing else CURRENT] = 0
        fields[CURRENT:, :, self._first_fine :] = 0
        traces, source = np.zeros((steps, 3, len(nodes)), np.float32), self._source(load, adjoint)
        record = self._port(nodes, traces, None, {})
        arrays = fields, self._medium, self._gradient, discretisation.stencil_weights
        solve = Solve(*arrays, self.liquid, self._tape, source, record, schedule, adjoint)
        for span in pairwise([*range(0, steps, chunk or self._chunk), steps]):
            self._team.march(solve, coarse, fine, span)
            if self._cancelled():
                raise Cancelled
            yield traces[: span[1]]
        if not adjoint:
            put_in = np.abs(source.values).max(axis=1).sum() * np.abs(source.gains).max()
            # NaN fails this too.
            if not max(fields[FIELD].max(), -fields[FIELD].min()) <= _LARGEST_GAIN * put_in:
                raise DivergenceError(
                    "The simulated field grew without bound, so the solve was dropped. This can "
                    "happen in long recordings of lossless tissue between Neumann boundaries. "
                    "Shorten `duration`, or set `walls` to `absorbing`."
                )

    def _source(self, load: Load, adjoint: bool) -> Port:
        """Turns a load into what a step adds to E, and with it to W and to the poles' memories.

        E gains the load over the mass and over all that multiplies Eⁿ⁺¹ in the equation. The others
        gain what `forward_update` would have made of that.
        """
        b, nodes, axes = self.liquid, load.nodes, kernel_axes(self.grid)
        mass = lumped_mass(self.mesh)[*nodes.T, None]
        eps, loss, pole, inertia = self._medium[:DAMPING, self._owners[*nodes.T], None]
        wall = self._coarse.absorption[axes[: self.grid.dimensions], nodes].sum(1, keepdims=True)
        weights = np.take(load.weights, axes, axis=-1)
        values, liquid = load.values.reshape(len(load.values), -1), b.eps + b.loss + b.pole

        field = weights / (mass * (eps + loss + pole + inertia + wall))
        gains = {(FIELD, 0): field}
        if b.pole or pole.any():
            gains[CURRENT, 0] = field
        w = field * ((eps + loss + pole) / liquid - 1)
        if not adjoint and (w.any() or (pole != b.pole).any()):  # which is never in the liquid
            gains[MEMORY, 0] = w
            if b.pole:
                gains[LAG, 0] = (pole - b.pole) * field - b.pole * w
        if load.is_current:  # E is driven by −δ²P, and W by δP, which takes further columns
            gains[MEMORY, values.shape[1]] = w = weights / (mass * liquid)
            gains[LAG, values.shape[1]] = -b.pole * w
            values = np.hstack([-np.diff(values, axis=0, prepend=0), values])
        return self._port(nodes, values, load.waves, gains)

    def _port(
        self, nodes: np.ndarray, values: np.ndarray, waves: Any, gains: dict[Any, np.ndarray]
    ) -> Port:
        """The `Port` of some nodes. `gains` (site, component) go by the rows of `Port.targets`.

        Each site has three columns of the values, unless `waves` gives it one for all components.
        """
        slots, (nx, ny, _) = self._owners[*nodes.T], self._coarse.shape
        order = np.argsort(slots, kind="stable")
        columns, stride = (order, len(slots)) if waves is None else (waves[order], 0)
        return Port(
            np.column_stack([slots[order], columns]),
            slots[order].searchsorted(ORIGIN + self._coarse.pitch * np.arange(nx * ny + 1)),
            np.ascontiguousarray(values, np.float32).reshape(len(values), -1),
            tuple(stride * axis for axis in kernel_axes(self.grid)),
            np.array(list(gains)),
            np.array([each[order] for each in gains.values()], np.float32),
        )
