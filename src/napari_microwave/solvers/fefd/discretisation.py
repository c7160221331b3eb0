"""How a mesh is stepped in time: the step, local time stepping, the boundaries, what is skipped."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, log, prod, sqrt

import numpy as np

from napari_microwave.model.mesh import OVERLAP, Grid, Mesh
from napari_microwave.solvers.backend import LANES, aligned_zeros, whole_vectors
from napari_microwave.solvers.fefd.coarse import LAYER_NUMBERS, Layers, Z
from napari_microwave.solvers.fefd.fine import (
    DRAIN,
    DRIVE,
    INTERFACES,
    NODES,
    RECORD,
    SEW,
    Layout,
    Task,
)
from napari_microwave.solvers.fefd.layout import fine_layout, kernel_axes, on_kernel_axes, row_pitch
from napari_microwave.solvers.fefd.scheme import FIELD, SUBSTEPS, Range

COURANT = 0.9
"""The share of the Courant limit that is used. Local time stepping needs the rest."""

_LONGEST_SHORT_RUN = 9.0  # a scaled duration that covers all presets; see `viscosity`
_VISCOSITY = 0.05  # small, since it damps resolved waves too, and shortens the time step
_FULLY_DAMPED_PERMITTIVITY = 0.7  # below it, the damping of an interface could overshoot
_PRECURSOR = 2.5  # cells ahead of a front, over the cube root of the cells that it has crossed

# What exact layers would give back of a wave that meets them head on. Three cells reflect less
# from their own steps if they aim lower.
_ROUND_TRIP, _THIN_ROUND_TRIP = 1e-3, 5e-3
_GRADING = 2  # the power of the depth with which their loss rises
_SHIFT = 1.0  # ω below which the layers stretch space more than they absorb; it keeps them stable

# For the forecast. First a substep of a slot and of an interface node, in steps of a coarse node.
_FINE_COST, _INTERFACE_COST = 1.6, 25
_COARSE_ARRAYS, _FINE_ARRAYS = 20, 42  # float32 a node, in one solver
_OPEN_SPACE_ARRAYS = 16  # more, for poles and absorbing layers


def step_count(grid: Grid, duration: float, lowest_permittivity: float) -> int:
    """The fewest stable time steps: τ ≤ COURANT √(ε / Σ h⁻²), for the lowest ε.

    Divergence waves run at speed 1 in any tissue, so an ε above 1 never lengthens the step.
    """
    limit = sqrt(min(lowest_permittivity, 1.0) / sum(h**-2 for h in grid.step))
    return ceil(duration / (COURANT * limit))


@dataclass(frozen=True)
class Discretisation:
    """A mesh with `steps` coarse time steps up to `duration`. Level k takes 2**k times as many."""

    mesh: Mesh
    duration: float
    steps: int

    @classmethod
    def stable(cls, mesh: Mesh, duration: float, lowest: float = 1.0) -> "Discretisation":
        """The one with the longest time step that is stable for any ε∞ from `lowest` up."""
        stiffening = 1 + 2 * cls(mesh, duration, 1).viscosity
        return cls(mesh, duration, step_count(mesh.grid, duration, min(lowest, 1.0) / stiffening))

    def __reduce__(self) -> tuple[object, ...]:
        # It travels to a cluster without its tables, which take longer to send than to make.
        return Discretisation, (Mesh(self.grid, self.mesh.splits), self.duration, self.steps)

    @property
    def grid(self) -> Grid:
        """The coarse grid."""
        return self.mesh.grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The nodes of the coarse grid along the kernels' three axes."""
        return on_kernel_axes(self.grid.shape, 1)

    @property
    def time_step(self) -> float:
        """τ of the coarse grid."""
        return self.duration / self.steps

    @property
    def times(self) -> np.ndarray:
        """(step,): the time that each step reaches."""
        return self.time_step * np.arange(1, self.steps + 1)

    @property
    def fem_rows(self) -> tuple[Range, ...]:
        """The rows through the interior nodes of Ω_FEM; finite differences update its boundary."""
        spans = [(inner.start - OVERLAP + 1, inner.stop + OVERLAP - 1) for inner in self.grid.inner]
        return on_kernel_axes(spans, (0, 1))[:2]

    @property
    def stencil_weights(self) -> np.ndarray:
        """(level, 6): τ² times 1/hx², 1/hy², 1/hz², 1/(6 hx hy), 1/(6 hx hz) and 1/(6 hy hz)."""
        x, y, z = np.divide(self.time_step, on_kernel_axes(self.grid.step, np.inf))
        coarse = np.array([x * x, y * y, z * z, x * y / 6, x * z / 6, y * z / 6])
        # The Laplacian's weights are rounded so that float32 adds them exactly. It then leaves a
        # constant field alone, which would otherwise drift as the square of the steps.
        unit = 2 * float(np.spacing(np.float32(coarse[:3].sum())))
        coarse[:3] = np.round(coarse[:3] / unit) * unit
        return np.outer(4.0 ** np.arange(self.mesh.depth + 1), coarse).astype(np.float32)

    # The refined region

    @cached_property
    def layout(self) -> Layout:
        """The update tables of the refined region."""
        return fine_layout(self.mesh)

    @property
    def substep_factors(self) -> np.ndarray:
        """(level,): the factor c of local time stepping, which the module `fine` explains.

        Plain half steps have c = 1/16 on level 1, and touch the limit of stability at one
        frequency. Each level's factor lies a little above its coarser neighbour's, which lifts the
        scheme clear of that limit.
        """
        level = np.arange(self.mesh.depth + 1)
        margin = (1 - (1 - COURANT**2) * level / len(level)) / (1 + 2 * self.viscosity)
        return (1 / (4.0 ** (level + 1) * margin)).astype(np.float32)

    @property
    def viscosity(self) -> float:
        """β: round each interface, a long run replaces the force fⁿ by fⁿ + β (fⁿ − fⁿ⁻¹).

        L and G do not commute across a change of level, and in rough media waves two or three cells
        long grow there. This drains them at a rate that rises as ω², whatever their ε. It stiffens
        the shortest waves by 1 + 2β, which the time step must allow for.
        """
        return _VISCOSITY if self.mesh.depth and self.duration > _LONGEST_SHORT_RUN else 0.0

    @property
    def fine_coefficients(self) -> np.ndarray:
        """(INERTIA | DAMPING | PLAIN, kind of slot): the refined region's own update coefficients.

        The kinds are: no owned node, a plain one, one beside an interface, one on the outermost
        interface, and one on a deeper interface. PLAIN is 1 where the plain stencil holds.

        In a long run, DAMPING is the `viscosity`. In a short one, the nodes of an interface add
        a δ²Eⁿ + b δ²Eⁿ⁻¹ to their equation instead, with a as INERTIA and b as DAMPING. That only
        slows the growth, but it costs no steps, and the imaging band barely feels it. Deeper
        interfaces need a = b to stay within the Courant limit. The terms also weigh like a thin
        shell of ε, so a shorter run gets less.
        """
        beta = self.viscosity
        strength = 0.0 if beta else self.duration / _LONGEST_SHORT_RUN
        if self.grid.layers:  # in open space, the liquid may lie far above fat
            lowest = (self.time_step / COURANT) ** 2 * sum(h**-2 for h in self.grid.step)
            strength *= min(lowest / _FULLY_DAMPED_PERMITTIVITY, 1) ** 1.5
        outer, inner = strength * np.array([0.15, 0.2], np.float32)
        damping = 0, 0, beta, beta + outer, beta + inner
        return np.array([(0, 0, 0, 0, inner), damping, (0, 1, 1, 0, 0)], np.float32)

    @cached_property
    def tasks(self) -> tuple[np.ndarray, np.ndarray, int]:
        """`Fine.tasks` of a forward step and of an adjoint one, and the numbers that one tapes."""
        depth, tiers = self.mesh.depth, self.layout.tiers

        def substeps(level: int, after: int, enclosing: int) -> Iterator[tuple[int, int, int]]:
            """Unrolls P_level, which acts on the result of the substep of level `after`.

            For each M in it, this gives its level, its own `after`, and its `Task.enclosing`.
            """
            if level <= depth:
                yield from substeps(level + 1, after, enclosing | 1 << level)
                yield level, after, enclosing | 1 << level
                yield from substeps(level + 1, level, enclosing)

        def on_levels(task: Task) -> list[Task]:
            return [task._replace(part=part) for part in range(depth + 1)]

        def step(tasks: list[Task], operators: list[Task]) -> np.ndarray:
            """Each operator writes the source of the next. The last writes the new field."""
            followers = *operators[1:], operators[0]._replace(source=FIELD)
            for task, following in zip(operators, followers, strict=True):
                task = task._replace(target=following.source, next_level=following.level)
                tasks += Task(INTERFACES, task.level), *on_levels(task)
            sewing = on_levels(task._replace(action=SEW))
            return np.array([*tasks, Task(DRIVE), *sewing, Task(RECORD)], np.int64)

        order = [*substeps(1, 0, 0), (0, 0, 0)]  # the whole step comes last
        forward, level, source, taped = [], 1, FIELD, 0
        for substep, after, _ in order:
            first = tiers.take(max(2 * substep - 1, 1), mode="clip")
            base, offset = SUBSTEPS + 3 * after + 1, taped - 3 * LANES * first
            forward.append(Task(NODES, level, source, substep, base, offset))
            taped += 3 * LANES * (tiers[-1] - first)
            level, source = substep, SUBSTEPS + 3 * (substep - 1)

        # The adjoint meets the substeps backwards. That of level k writes buffer SUBSTEPS + k.
        adjoint, draining = [], on_levels(Task(DRAIN, target=SUBSTEPS, next_level=depth))
        given = source = SUBSTEPS if self.viscosity else FIELD
        for number, (substep, after, enclosing) in enumerate(order):
            base = SUBSTEPS + after if after else given
            offset = forward[(-2 - number) % len(order)].tape_offset
            adjoint.append(Task(NODES, substep or 1, source, substep, base, offset, enclosing))
            source = SUBSTEPS + substep
        return step([], forward), step(draining if self.viscosity else [], adjoint), taped

    # The boundaries

    def absorption(self, axis: int | None) -> np.ndarray:
        """(axis, index): the loss τ/h of the two faces across `axis`, where ∂E/∂n + ∂E/∂t = 0.

        Past the end of a row it is infinite, which freezes the lanes there.
        """
        grid = self.grid
        loss = np.zeros((3, max(*grid.shape, row_pitch(grid))), np.float32)
        loss[Z, grid.shape[-1] :] = np.inf
        if axis is not None:
            faces = [0, grid.shape[axis] - 1]
            loss[kernel_axes(grid)[axis], faces] = self.time_step / grid.step[axis]
        return loss

    def layers(self) -> Layers:
        """The perfectly matched layers, with a memory of their own."""
        grid, pitch = self.grid, row_pitch(self.grid)
        profile = aligned_zeros(max(grid.shape), 3, 3, 2, LANES)
        for axis, nodes, step in zip(kernel_axes(grid), grid.shape, grid.step, strict=False):
            if grid.layers:  # along a row, each lane has an index of its own
                index = np.arange(nodes)[:, None, None] + (axis == Z) * np.arange(LANES)
                profile[:nodes, axis] = self._stretch(index, nodes, step)
        # The innermost node of a layer is not stretched, but the half cell beside it is.
        clear = [(grid.layers, nodes - grid.layers) for nodes in grid.shape]
        planes, rows, (start, stop) = on_kernel_axes(clear, (0, 1))
        start = whole_vectors(start)
        stop = max(stop // LANES * LANES, start) if grid.layers else pitch
        stretched = np.full(self.shape[:2], 3 * pitch - stop + start)
        stretched[slice(*planes)] -= pitch
        stretched[:, slice(*rows)] -= pitch
        starts = np.cumsum(np.append(0, stretched))
        memory = aligned_zeros(starts[-1], LAYER_NUMBERS)
        return Layers((planes, rows, (start, stop)), profile, starts, memory)

    def _stretch(self, index: np.ndarray, nodes: int, step: float) -> np.ndarray:
        """(index, node | half cell up | down, decay | gain, lane): the stretch along one axis.

        It is s = 1 + d/(α + jω), where the loss d rises with the depth in the layer. In time, 1/s
        is a recursion with the decay exp(−(d + α) τ) and the gain d (decay − 1) / (d + α).
        """
        cells, place = self.grid.layers - 1, index + np.array([[0], [0.5], [-0.5]])
        beyond = np.maximum(cells - place, place - (nodes - 1 - cells)).clip(0)
        depth = np.minimum(beyond, 2 * cells - beyond) / cells * (index < nodes)
        round_trip = _ROUND_TRIP if cells > 3 else _THIN_ROUND_TRIP
        loss = (_GRADING + 1) * log(1 / round_trip) / (2 * cells * step) * depth**_GRADING
        decay = np.exp(-(loss + _SHIFT) * self.time_step)
        return np.stack([decay, loss / (loss + _SHIFT) * (decay - 1)], axis=2)

    # The work of a solve

    def schedule(
        self, driven: np.ndarray, lowest: float, stride: int = 0, heard: np.ndarray | None = None
    ) -> tuple[np.ndarray, int]:
        """What each step computes and keeps (step, column), and the numbers that the tape takes.

        Nothing is computed ahead of the wave front. That starts from the nodes `driven`, and is
        fastest where ε is `lowest`. The refined region also rests once it can no longer reach the
        nodes `heard`. Both are (node, axis). Every `stride` steps, E goes on the tape.

        The columns are the start and stop of the box along each axis, where the coarse grid and the
        refined region are taped or else −1, and whether the refined region steps.
        """
        grid, steps = self.grid, self.steps
        crossed = self.times[:, None] / grid.step / sqrt(min(lowest, 1))
        reach = np.ceil(crossed + 2 + _PRECURSOR * np.cbrt(crossed)).astype(int)
        ends = driven.min(axis=0) - reach, driven.max(axis=0) + 1 + reach
        spans = np.clip(ends, 0, grid.shape).transpose(2, 1, 0)  # (axis, step, start | stop)
        box = np.stack(on_kernel_axes(list(spans), np.tile([0, 1], (steps, 1))), axis=1)
        fine_steps = self._reaches_refined(driven, reach)
        if heard is not None:
            fine_steps &= self._reaches_refined(heard, reach)[::-1]
        box[:, Z] = (box[:, Z] + (0, LANES - 1)) // LANES * LANES

        kept = (np.arange(steps)[:, None] % (stride or 1) == 0) & (stride > 0)
        limits = np.array([*self.fem_rows, (0, box.max())])
        coarse = 3 * np.diff(box.clip(limits[:, :1], limits[:, 1:])).prod(axis=1)
        sizes = kept * np.column_stack([coarse, fine_steps * self.tasks[2]])
        starts = np.where(kept, np.cumsum(sizes).reshape(steps, 2) - sizes, -1)
        return np.column_stack([box.reshape(steps, 6), starts, fine_steps]), sizes.sum()

    def _reaches_refined(self, nodes: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """(step,): whether the refined region lies within `reach` (step, axis) of some nodes."""
        if not self.mesh.depth:
            return np.zeros(self.steps, bool)
        split = np.argwhere(self.mesh.splits[0]) + self.grid.inner_start
        gaps = np.maximum(split.min(axis=0) - nodes, nodes - split.max(axis=0) - 1)
        return (reach >= gaps.min(axis=0) - OVERLAP).all(axis=1)

    @property
    def step_cost(self) -> float:
        """The work of one coarse step, in updates of a coarse node."""
        vectors, nodes = np.diff(self.layout.tiers), np.diff(self.layout.interface_starts)
        substeps = LANES * vectors @ 2.0 ** (np.arange(len(vectors)) // 2)
        interfaces = nodes @ 2.0 ** np.arange(1, len(nodes) + 1)
        return prod(self.grid.shape) + _FINE_COST * substeps + _INTERFACE_COST * interfaces

    def solver_bytes(self, lowest: float, stride: int) -> int:
        """The memory of one solver with its tape, for a wave from any side."""
        grid, corners = self.grid, np.outer([0, 1], np.subtract(self.grid.shape, 1))
        normals = np.eye(grid.dimensions)
        faces = [np.where(across, side, corners) for across in normals for side in corners]
        cases = [corners] if grid.layers else faces  # in open space, the wave is everywhere at once
        tape = max(self.schedule(driven, lowest, stride)[1] for driven in cases)
        coarse = _COARSE_ARRAYS + _OPEN_SPACE_ARRAYS * bool(grid.layers)
        return 4 * int(tape + coarse * prod(grid.shape) + _FINE_ARRAYS * len(self.layout.kinds))
