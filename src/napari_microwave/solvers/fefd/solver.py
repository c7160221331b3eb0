"""Forward and adjoint solves on one mesh."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from napari_microwave.errors import Cancelled, DivergenceError
from napari_microwave.model.maps import Debye
from napari_microwave.solvers.backend import LANES, aligned_zeros
from napari_microwave.solvers.fefd.boundaries import absorbing_layers, face_absorption, fem_spans
from napari_microwave.solvers.fefd.discretisation import Discretisation
from napari_microwave.solvers.fefd.interface_stencils import packed_weights
from napari_microwave.solvers.fefd.kernels.scheme import Liquid
from napari_microwave.solvers.fefd.kernels.stepping import march
from napari_microwave.solvers.fefd.kernels.tables import (
    COARSE_BUFFERS,
    CURRENT,
    DAMPING,
    EPS,
    FIELD,
    FINE_ROWS,
    INTERFACE_INERTIA,
    LAG,
    LOSS,
    MEMORY,
    POLE,
    RECORDED,
    SUBSTEP_BUFFERS,
    SUBSTEPS,
    TAPE,
    Coarse,
    Fine,
    Port,
    Solve,
)
from napari_microwave.solvers.fefd.layout import coarse_view, kernel_axes, on_kernel_axes, row_pitch
from napari_microwave.solvers.fefd.loads import Load
from napari_microwave.solvers.fefd.schedule import Schedule, schedule_of
from napari_microwave.solvers.fefd.sites import Change, Sites, grid_slots
from napari_microwave.solvers.fefd.team import Team

_NODE_STEPS_A_CALL = 5e7  # about a tenth of a second between looks at the cancel flag
_TILE_SLOTS = 10_240
_FUSED_STEPS = 8
_CACHED_SLOTS = 250_000  # 14 MB of arrays; a smaller grid gains nothing from fused steps
_LARGEST_GAIN = 1e4  # of the field over all that was put in
_KNOWN_SITES = 64
_LOSSLESS = Debye()


class Solver:
    """The arrays of one solve at a time, and the `threads` that share it."""

    def __init__(
        self,
        discretisation: Discretisation,
        threads: int = 1,
        cancelled: Callable[[], bool] = lambda: False,
        liquid: Debye = _LOSSLESS,
    ) -> None:
        self.discretisation, self.liquid = discretisation, liquid
        self._cancelled = cancelled
        mesh, layout, dt = discretisation.mesh, discretisation.layout, discretisation.time_step
        shape = on_kernel_axes(mesh.grid.shape, 1)
        pitch, slots = row_pitch(mesh.grid), grid_slots(discretisation)
        relaxing = liquid != _LOSSLESS
        # What turns ε∞, σ and Δε into the rows of the kernels' medium.
        self._scales = (1.0, dt / 2, dt / (2 * liquid.tau + dt))[: 3 if relaxing else 2]
        values = liquid.permittivity, liquid.conductivity, liquid.pole
        rows = [np.float32(a * b) for a, b in zip(values, (*self._scales, 0), strict=False)]
        decay = np.float32((2 * liquid.tau - dt) / (2 * liquid.tau + dt) if liquid.tau else 0)
        outside = Liquid(*rows, decay, relaxing)  # type: ignore[call-arg, arg-type]
        self._coarse = Coarse(
            shape=shape,
            pitch=pitch,
            fem_rows=discretisation.fem_rows,
            fem_spans=np.zeros((shape[0] * shape[1], 2), np.int64),
            tile=-(-shape[1] // max(1, round(shape[1] * pitch / _TILE_SLOTS))),
            fused_steps=_FUSED_STEPS if slots > _CACHED_SLOTS else 1,
            weights=tuple(discretisation.stencil_weights[0]),
            liquid=outside,
            layers=absorbing_layers(discretisation),
            absorption=face_absorption(discretisation, None),
            medium=aligned_zeros(len(self._scales), slots),
            fields=aligned_zeros(COARSE_BUFFERS if relaxing else CURRENT, 3, slots),
            tape=aligned_zeros(0),
            gradient=aligned_zeros(len(self._scales), slots),
        )
        self._fine = Fine(
            **{name: getattr(layout, name) for name in Fine._fields if hasattr(layout, name)},
            packed_values=aligned_zeros(len(layout.packed), LANES),
            interface_stencils=packed_weights(
                mesh.grid.dimensions, discretisation.stencil_weights[0]
            ),
            interface_forces=aligned_zeros(layout.tiers[2 * mesh.depth], 2, 3, LANES),
            weights=discretisation.stencil_weights,
            liquid=outside,
            substep_factors=discretisation.substep_factors,
            viscous=discretisation.viscosity > 0,
            medium=aligned_zeros(FINE_ROWS, layout.slots),
            fields=aligned_zeros(SUBSTEPS + SUBSTEP_BUFFERS * mesh.depth, 3, layout.slots),
            tape=aligned_zeros(0, 0),
            gradient=aligned_zeros(len(self._scales), layout.slots),
        )
        for row in range(len(self._scales)):
            self._coarse.medium[row] = self._fine.medium[row] = rows[row]
        self._fine.medium[[INTERFACE_INERTIA, DAMPING]] = discretisation.damping
        self._taped: tuple[Schedule, int] | None = None  # with its stride
        self._lowest_permittivity = liquid.permittivity
        self._team = Team(threads)
        self._known_sites: dict[bytes, Sites] = {}

    def set_medium(
        self, permittivity: np.ndarray, conductivity: np.ndarray, pole: np.ndarray | None = None
    ) -> None:
        """ε∞, σ and Δε are nodal functions on the mesh. Δε needs the τ of the liquid."""
        grid, layout = self.discretisation.mesh.grid, self.discretisation.layout
        self._lowest_permittivity = min(float(permittivity.min()), self.liquid.permittivity)
        given = permittivity, conductivity, np.zeros_like(permittivity) if pole is None else pole
        for row, scale in enumerate(self._scales):
            values = given[row] * scale
            inner = coarse_view(grid, self._coarse.medium[row])[grid.inner]
            inner[...] = values[: inner.size].reshape(inner.shape)
            self._fine.medium[row, layout.node_slots] = values[layout.node_numbers]

    def forward(self, load: Load, nodes: np.ndarray, stride: int = 0) -> np.ndarray:
        """E (step, component, node) at `nodes`, from rest.

        With a `stride`, every so many steps are kept for `gradient`.
        """
        sites = self._sites(nodes)
        schedule = self._following(load, stride, sites)
        self._make_room(schedule)
        self._taped = (schedule, stride) if stride else None
        return self._solve(load, sites, schedule.table, adjoint=False)

    def adjoint(self, load: Load, nodes: np.ndarray) -> np.ndarray:
        """The transpose of `forward`, as a map from a load to the field at some nodes."""
        schedule = self._following(load, stride=0).table
        return self._solve(load, self._sites(nodes), schedule, adjoint=True)[::-1]

    def gradient(self, derivative: Load) -> np.ndarray:
        """(ε∞ | σ | Δε, node): the gradient of a function of the last taped `forward`.

        `derivative` holds the function's derivative by what `forward` returned. The gradient is
        exact for stride 1, but at the nodes of `derivative`. A lossless liquid without τ has no Δε.
        """
        if self._taped is None:
            raise RuntimeError("The last forward solve kept no wavefield: give it a stride.")
        schedule, stride = self._taped
        mesh, layout = self.discretisation.mesh, self.discretisation.layout
        self._coarse.gradient[:] = self._fine.gradient[:] = 0
        self._solve(
            derivative, self._sites(derivative.nodes[:0]), schedule.backwards(), adjoint=True
        )
        gradient = np.empty((len(self._scales), mesh.size))
        inner = coarse_view(mesh.grid, self._coarse.gradient)[:, *mesh.grid.inner]
        gradient[:, : inner[0].size] = inner.reshape(len(gradient), -1)
        gradient[:, layout.node_numbers] = self._fine.gradient[:, layout.node_slots]
        gradient *= np.array(self._scales)[:, None]
        return gradient * (-stride * mesh.mass)

    def snapshots(self, load: Load, every: int) -> Iterator[tuple[float, np.ndarray]]:
        """The time, and E (component, *nodes) at the coarse nodes of Ω, every so many steps."""
        grid, layout = self.discretisation.mesh.grid, self.discretisation.layout
        record = self._sites(load.nodes[:0]).record
        schedule = self._following(load, stride=0).table
        domain = [slice(grid.layers, nodes - grid.layers) for nodes in grid.shape]
        for step in self._march(load, record, schedule, adjoint=False, chunk=every):
            field = coarse_view(grid, self._coarse.fields[FIELD + step % 2]).copy()
            # Under a refined region the packed values are the true ones.
            inner, packed = field[:, *grid.inner], self._fine.fields[FIELD + step % 2]
            coarse = layout.node_numbers < inner[0].size
            index = np.unravel_index(layout.node_numbers[coarse], grid.inner_shape)
            inner[:, *index] = packed[:, layout.node_slots[coarse]]
            yield step * self.discretisation.time_step, self._turned(field[:, *domain], axis=0)

    def _sites(self, nodes: np.ndarray) -> Sites:
        """The same nodes return with every iteration, and finding them costs several steps."""
        key = nodes.astype(np.int32).tobytes()
        if key not in self._known_sites:
            if len(self._known_sites) == _KNOWN_SITES:
                self._known_sites.clear()
            self._known_sites[key] = Sites(self.discretisation, nodes)
        return self._known_sites[key]

    def _turned(self, components: np.ndarray, axis: int) -> np.ndarray:
        """From the order x, y, z to the kernels' order, or back."""
        grid = self.discretisation.mesh.grid
        return components if grid.dimensions == 3 else components.take(kernel_axes(grid), axis)

    def _following(self, load: Load, stride: int, heard: Sites | None = None) -> Schedule:
        axes = range(load.nodes.shape[1]) if load.axis is None else [load.axis]
        driven = {axis: load.nodes[:, axis] for axis in axes}
        planes = None if heard is None else {axis: heard.planes[axis] for axis in axes}
        return schedule_of(self.discretisation, driven, self._lowest_permittivity, stride, planes)

    def _make_room(self, schedule: Schedule) -> None:
        """Tapes only grow, since fresh memory is slow."""
        if schedule.coarse_tape > len(self._coarse.tape):
            self._coarse = self._coarse._replace(tape=aligned_zeros(schedule.coarse_tape))
        if schedule.fine_samples > len(self._fine.tape):
            sample = self.discretisation.tasks.taped
            self._fine = self._fine._replace(tape=aligned_zeros(schedule.fine_samples, sample))

    def _solve(self, load: Load, sites: Sites, schedule: np.ndarray, adjoint: bool) -> np.ndarray:
        samples = schedule[:, RECORDED].max() + 1
        traces = np.zeros((samples, 3, len(sites)), np.float32)
        record = sites.record._replace(
            values=traces.reshape(samples, 3 * len(sites)), stride=len(sites)
        )
        chunk = max(1, int(_NODE_STEPS_A_CALL / self.discretisation.step_cost))
        chunk = max(chunk, self._coarse.fused_steps)
        for _ in self._march(load, record, schedule, adjoint, chunk):
            if self._cancelled():
                raise Cancelled
        return self._turned(traces, axis=1)

    def _march(
        self, load: Load, record: Port, schedule: np.ndarray, adjoint: bool, chunk: int
    ) -> Iterator[int]:
        """Runs from rest, and yields the number of steps taken after each chunk."""
        coarse, fine = self._coarse, self._fine
        coarse.fields[:] = coarse.layers.memory[:] = 0
        fine.fields[:] = fine.packed_values[:] = 0
        coarse.absorption[:] = face_absorption(self.discretisation, load.axis)
        source = self._source(load, adjoint)
        # A gradient is wanted in the liquid too, and Neumann boundaries enclose little of it.
        whole = adjoint or load.axis is not None or schedule[:, TAPE].max() >= 0
        coarse.fem_spans[:] = fem_spans(
            self.discretisation, None if whole else self._polarised(load)
        )
        tasks = self.discretisation.tasks.adjoint if adjoint else self.discretisation.tasks.forward
        work = partial(march, coarse, fine, Solve(source, record, schedule, tasks, adjoint))
        for first in range(0, len(schedule), chunk):
            span = first, min(first + chunk, len(schedule))
            self._team.run(partial(work, span))
            yield span[1]
        if not adjoint:
            self._check_bounded(source)

    def _polarised(self, load: Load) -> np.ndarray:
        """Marks the nodes of the grid where W may differ from zero."""
        grid, medium = self.discretisation.mesh.grid, self._coarse.medium
        marked = coarse_view(grid, (medium != medium[:, :1]).any(axis=0)).copy()
        marked[*load.nodes.T] |= load.is_current
        return marked

    def _source(self, load: Load, adjoint: bool) -> Port:
        """Turns the load into what a step adds to the field, and with it to W and the poles."""
        mesh, b = self.discretisation.mesh, self._coarse.liquid
        grid, sites = mesh.grid, self._sites(load.nodes)
        slots, refined = sites.slots
        local = np.zeros((INTERFACE_INERTIA + 1, len(sites)), np.float32)
        local[: len(self._scales), ~refined] = self._coarse.medium[:, slots[~refined]]
        local[:, refined] = self._fine.medium[: len(local), slots[refined]]
        inertia = local.sum(axis=0)
        if load.axis is not None:
            faces = self._coarse.absorption[kernel_axes(grid)[load.axis]]
            inertia += faces[load.nodes[:, load.axis]]
        inside, mass = sites.mesh_numbers >= 0, sites.mass

        if load.weights is None or load.waves is None:
            weights, columns, stride = np.ones((len(sites), 3)), np.arange(len(sites)), len(sites)
            values = self._turned(load.values, axis=1).reshape(len(load.values), -1)
        else:
            weights, stride = self._turned(load.weights, axis=1), 0
            columns, values = load.waves, load.values
        field = weights / (mass * inertia)[:, None]
        changes = [Change(FIELD, field)]
        if b.pole or local[POLE].any():
            changes.append(Change(CURRENT, field))
        if inside.any() and not adjoint:
            liquid = b.eps + b.loss + b.pole
            w = field * (local[[EPS, LOSS, POLE]].sum(axis=0) / liquid - 1)[:, None]
            driven = [(w, (local[POLE] - b.pole)[:, None] * field, 0)]
            if load.is_current:
                # The field gets −δ²P, and W gets δP.
                driven.append((weights / (mass * liquid)[:, None], 0 * field, values.shape[1]))
                values = np.hstack([-np.diff(values, axis=0, prepend=0), values])
            for gains, by_pole, shift in driven:
                changes.append(Change(MEMORY, gains, shift))
                if b.pole:
                    changes.append(Change(LAG, by_pole - b.pole * gains, shift))
        port = sites.port(columns, changes)
        return port._replace(values=np.ascontiguousarray(values, np.float32), stride=stride)

    def _check_bounded(self, source: Port) -> None:
        put_in = np.abs(source.values).max(axis=1, initial=0).sum()
        allowed = _LARGEST_GAIN * put_in * np.abs(source.gains).max(initial=0)
        fields = self._coarse.fields[FIELD], self._fine.fields[FIELD]
        if not all(max(e.max(initial=0), -e.min(initial=0)) <= allowed for e in fields):
            raise DivergenceError(
                "The simulated field grew without bound, so the solve was dropped. This can "
                "happen in long recordings of lossless tissue between Neumann boundaries. "
                "Shorten `duration`, or set `walls` to `absorbing`."
            )
