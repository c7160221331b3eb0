"""Forward and adjoint solves on one mesh."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from napari_microwave.errors import Cancelled, DivergenceError
from napari_microwave.solver.discretisation import Discretisation
from napari_microwave.solver.itinerary import Itinerary, itinerary
from napari_microwave.solver.kernels.coarse import ORIGIN, Coarse, Port, Solve
from napari_microwave.solver.kernels.fine import FORCE, Fine
from napari_microwave.solver.kernels.stepping import march
from napari_microwave.solver.layout import coarse_slots, coarse_view, row_pitch, slot_count

_NODE_STEPS_A_CALL = 5e7  # about a tenth of a second between looks at the cancel flag
_TILE_SLOTS = 3072
_FUSED_STEPS = 8
_CACHED_SLOTS = 250_000  # 14 MB of arrays; a smaller grid gains nothing from fused steps
_LARGEST_GAIN = 1e4  # of the field over all that was put in


@dataclass(frozen=True, eq=False)
class Load:
    """A right-hand side, at nodes of the finite difference region."""

    axis: int  # the two faces across this axis absorb; the other four reflect
    nodes: np.ndarray  # (node, axis): indices into the grid, each at most once
    values: np.ndarray  # (step, component, node): τ² times the load vector; zero after its end


def _aligned_zeros(*shape: int) -> np.ndarray:
    spare = np.zeros(np.prod(shape) + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + len(spare) - 16].reshape(shape)


class Solver:
    """The arrays of one solve at a time, and the `threads` that share it."""

    def __init__(
        self,
        discretisation: Discretisation,
        threads: int = 1,
        cancelled: Callable[[], bool] = lambda: False,
    ) -> None:
        self.discretisation = discretisation
        self._cancelled = cancelled
        mesh, layout = discretisation.mesh, discretisation.layout
        nx, ny, nz = mesh.grid.shape
        pitch = row_pitch(mesh.grid)
        slots = slot_count(nx * ny * pitch)
        self._coarse = Coarse(
            shape=(nx, ny, nz),
            pitch=pitch,
            fem_rows=discretisation.fem_rows,
            tile=-(-ny // max(1, round(ny * pitch / _TILE_SLOTS))),
            fused_steps=_FUSED_STEPS if slots > _CACHED_SLOTS else 1,
            weights=tuple(discretisation.stencil_weights[0]),
            absorption=_aligned_zeros(3, max(nx, ny, pitch)),
            medium=_aligned_zeros(2, slots),
            fields=_aligned_zeros(4, 3, slots),
            tape=_aligned_zeros(0),
            gradient=_aligned_zeros(2, slots),
        )
        self._fine = Fine(
            **{name: getattr(layout, name) for name in Fine._fields if hasattr(layout, name)},
            weights=discretisation.stencil_weights,
            substeps=discretisation.substeps[0],
            substep_factors=discretisation.substep_factors,
            rim_lag=discretisation.rim_damping[1],
            rim_acceleration=_aligned_zeros(3, len(layout.rim)),
            medium=_aligned_zeros(3, layout.slots),
            fields=_aligned_zeros(FORCE + mesh.depth + 1, 3, layout.slots),
            tape=_aligned_zeros(0, 0),
            gradient=_aligned_zeros(2, layout.slots),
        )
        self._coarse.medium[0] = self._fine.medium[0] = 1
        self._fine.medium[2, layout.rim[:, 0]] = discretisation.rim_damping[0]
        self._taped: tuple[Itinerary, int] | None = None  # with its stride
        self._lowest_permittivity = 1.0

        fine_share = discretisation.step_cost / (nx * ny * nz) - 1
        self._shares = np.linspace(-fine_share, 1, threads + 1).clip(0)
        self._team = ThreadPoolExecutor(threads, thread_name_prefix="solver")

    def set_medium(self, permittivity: np.ndarray, conductivity: np.ndarray) -> None:
        """Both are nodal functions on the mesh."""
        grid, layout = self.discretisation.mesh.grid, self.discretisation.layout
        self._lowest_permittivity = float(permittivity.min())
        loss = conductivity * (self.discretisation.time_step / 2)
        for row, values in enumerate((permittivity, loss)):
            inner = coarse_view(grid, self._coarse.medium[row])[grid.inner]
            inner[...] = values[: inner.size].reshape(inner.shape)
            self._fine.medium[row, layout.node_slots] = values[layout.node_numbers]

    def forward(self, load: Load, nodes: np.ndarray, stride: int = 0) -> np.ndarray:
        """E (step, component, node) at `nodes`, from rest.

        With a `stride`, every so many steps are kept for `gradient`.
        """
        route = self._following(load, stride, nodes[:, load.axis])
        self._make_room(route)
        self._taped = (route, stride) if stride else None
        return self._solve(load, nodes, route.table, adjoint=False)

    def adjoint(self, load: Load, nodes: np.ndarray) -> np.ndarray:
        """The transpose of `forward`, as a map from a load to the field at some nodes."""
        backwards = Load(load.axis, load.nodes, load.values[::-1])
        return self._solve(backwards, nodes, self._following(load, 0).table, adjoint=True)[::-1]

    def gradient(self, derivative: Load) -> np.ndarray:
        """(ε | σ, node): the gradient of a function of the last taped `forward`.

        `derivative` holds the function's derivative by what `forward` returned. The gradient is
        exact for stride 1.
        """
        if self._taped is None:
            raise RuntimeError("The last forward solve kept no wavefield: give it a stride.")
        route, stride = self._taped
        mesh, layout = self.discretisation.mesh, self.discretisation.layout
        self._coarse.gradient[:] = self._fine.gradient[:] = 0
        backwards = Load(derivative.axis, derivative.nodes, derivative.values[::-1])
        self._solve(backwards, derivative.nodes[:0], route.backwards(), adjoint=True)
        gradient = np.empty((2, mesh.size))
        inner = coarse_view(mesh.grid, self._coarse.gradient)[:, *mesh.grid.inner]
        gradient[:, : inner[0].size] = inner.reshape(2, -1)
        gradient[:, layout.node_numbers] = self._fine.gradient[:, layout.node_slots]
        gradient[1] *= self.discretisation.time_step / 2
        return gradient * (-stride * mesh.mass)

    def snapshots(self, load: Load, every: int) -> Iterator[tuple[float, np.ndarray]]:
        """The time, and E (component, x, y, z) at the coarse nodes of Ω, every so many steps."""
        grid = self.discretisation.mesh.grid
        record = self._port(load.nodes[:0], np.empty((0, 3, 0), np.float32))
        route = self._following(load, stride=0).table
        for step in self._march(load, record, route, adjoint=False, chunk=every):
            field = coarse_view(grid, self._coarse.fields[step % 2]).copy()
            # Under a refined region the packed values are the true ones.
            layout, inner = self.discretisation.layout, field[:, *grid.inner]
            coarse = layout.node_numbers < inner[0].size
            index = np.unravel_index(layout.node_numbers[coarse], grid.inner_shape)
            inner[:, *index] = self._fine.fields[step % 2][:, layout.node_slots[coarse]]
            yield step * self.discretisation.time_step, field

    def _following(self, load: Load, stride: int, heard: np.ndarray | None = None) -> Itinerary:
        driven, lowest = load.nodes[:, load.axis], self._lowest_permittivity
        return itinerary(self.discretisation, load.axis, driven, lowest, stride, heard)

    def _make_room(self, route: Itinerary) -> None:
        """Tapes only grow, since fresh memory is slow."""
        if route.coarse_tape > len(self._coarse.tape):
            self._coarse = self._coarse._replace(tape=_aligned_zeros(route.coarse_tape))
        if route.fine_samples > len(self._fine.tape):
            sample = self.discretisation.substeps[1]
            self._fine = self._fine._replace(tape=_aligned_zeros(route.fine_samples, sample))

    def _solve(self, load: Load, nodes: np.ndarray, route: np.ndarray, adjoint: bool) -> np.ndarray:
        traces = np.zeros((self.discretisation.steps, 3, len(nodes)), np.float32)
        record = self._port(nodes, traces)
        chunk = max(1, int(_NODE_STEPS_A_CALL / self.discretisation.step_cost))
        chunk = max(chunk, self._coarse.fused_steps)
        for _ in self._march(load, record, route, adjoint, chunk):
            if self._cancelled():
                raise Cancelled
        return traces

    def _march(
        self, load: Load, record: Port, route: np.ndarray, adjoint: bool, chunk: int
    ) -> Iterator[int]:
        """Runs from rest, and yields the number of steps taken after each chunk."""
        self._coarse.fields[:] = self._fine.fields[:] = self._fine.rim_acceleration[:] = 0
        source, arrivals = self._source(load), np.zeros(1, np.int64)
        arrays = self._coarse, self._fine, Solve(source, record, route, adjoint)
        for first in range(0, len(route), chunk):
            span = first, min(first + chunk, len(route))
            work = partial(march, *arrays, span, self._shares, arrivals)
            # No member runs in this thread: a Ctrl-C here would leave the others at the barrier.
            list(self._team.map(work, range(len(self._shares) - 1)))
            yield span[1]
        if not adjoint:
            self._check_bounded(source)

    def _source(self, load: Load) -> Port:
        """Sets the absorbing faces, and turns the load into increments of the field."""
        grid = self.discretisation.mesh.grid
        absorption = self._coarse.absorption
        absorption[:] = 0
        absorption[2, grid.shape[2] :] = np.inf  # freezes the lanes past the end of a row
        absorption[load.axis, [0, grid.shape[load.axis] - 1]] = (
            self.discretisation.time_step / grid.step[load.axis]
        )
        faces = ((load.nodes == 0) | (load.nodes == np.subtract(grid.shape, 1))).sum(axis=1)
        inertia = (
            grid.cell_volume / 2.0**faces * (1 + absorption[load.axis, load.nodes[:, load.axis]])
        )
        increments = np.multiply(load.values, (1 / inertia).astype(np.float32), order="C")
        return self._port(load.nodes, increments.astype(np.float32, copy=False))

    def _port(self, nodes: np.ndarray, values: np.ndarray) -> Port:
        grid = self.discretisation.mesh.grid
        slots = coarse_slots(grid, nodes)
        order = np.argsort(slots, kind="stable")
        rows = ORIGIN + row_pitch(grid) * np.arange(grid.shape[0] * grid.shape[1] + 1)
        sorted_slots = slots[order]
        return Port(np.stack([sorted_slots, order], 1), np.searchsorted(sorted_slots, rows), values)

    def _check_bounded(self, source: Port) -> None:
        allowed = _LARGEST_GAIN * np.abs(source.values).max(axis=(1, 2), initial=0).sum()
        fields = self._coarse.fields[0], self._fine.fields[0]
        if not all(max(e.max(initial=0), -e.min(initial=0)) <= allowed for e in fields):
            raise DivergenceError(
                "The simulated field grew without bound, so the solve was dropped. This can "
                "happen in long recordings where a refined region ends inside rough tissue. "
                "Shorten `duration`, or lower `beta`, `refinements` or the contrast."
            )
