"""The time step and the substeps that a mesh needs."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, prod, sqrt

import numpy as np

from napari_microwave.model.mesh import OVERLAP, Grid, Mesh
from napari_microwave.solvers.backend import LANES
from napari_microwave.solvers.fefd.fine_layout import FineLayout, fine_layout
from napari_microwave.solvers.fefd.kernels.tables import FIRST_INTERFACE, Range
from napari_microwave.solvers.fefd.layout import on_kernel_axes
from napari_microwave.solvers.fefd.tasks import Tasks, tasks_of

COURANT = 0.9
"""The share of the CFL limit that is used. Local time stepping needs the rest."""

_LONGEST_SHORT_RUN = 9.0
_FULLY_DAMPED_PERMITTIVITY = 0.7
_VISCOSITY = 0.05
# A substep of a slot and of an interface node, in steps of a coarse node.
_FINE_COST, _INTERFACE_COST = 1.6, 25


def step_count(grid: Grid, duration: float, lowest_permittivity: float) -> int:
    """Divergence waves run at speed 1 in any tissue, so a high ε never lengthens the step."""
    limit = sqrt(min(lowest_permittivity, 1.0) / sum(h**-2 for h in grid.step))
    return ceil(duration / (COURANT * limit))


def _viscosity(mesh: Mesh, duration: float) -> float:
    return _VISCOSITY if mesh.depth and duration > _LONGEST_SHORT_RUN else 0.0


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A mesh with `steps` coarse time steps up to `duration`. Level k takes 2**k times as many."""

    mesh: Mesh
    duration: float
    steps: int

    @classmethod
    def stable(
        cls, mesh: Mesh, duration: float, lowest_permittivity: float = 1.0
    ) -> "Discretisation":
        lowest = min(lowest_permittivity, 1.0) / (1 + 2 * _viscosity(mesh, duration))
        return cls(mesh, duration, step_count(mesh.grid, duration, lowest))

    def __reduce__(self) -> tuple[type, tuple[Mesh, float, int]]:
        # It travels to a cluster without its tables, which are larger than they are dear.
        return Discretisation, (Mesh(self.mesh.grid, self.mesh.splits), self.duration, self.steps)

    @property
    def time_step(self) -> float:
        return self.duration / self.steps

    @property
    def times(self) -> np.ndarray:
        """(step,): the time that each step reaches."""
        return self.time_step * np.arange(1, self.steps + 1)

    @cached_property
    def layout(self) -> FineLayout:
        return fine_layout(self.mesh)

    @property
    def step_cost(self) -> float:
        """The work of one coarse step, in updates of a coarse node."""
        levels = np.arange(len(self.layout.tiers) - 1) // 2
        substeps = LANES * np.diff(self.layout.tiers) @ 2.0**levels
        interface = np.diff(self.layout.starts[:, FIRST_INTERFACE])
        interface_substeps = interface @ 2.0 ** np.arange(1, len(interface) + 1)
        return float(
            prod(self.mesh.grid.shape)
            + _FINE_COST * substeps
            + _INTERFACE_COST * interface_substeps
        )

    @property
    def stencil_weights(self) -> np.ndarray:
        """(level, 6): the `Weights` of `kernels.scheme`."""
        x, y, z = self.time_step / np.array(on_kernel_axes(self.mesh.grid.step, np.inf))
        coarse = np.array([x * x, y * y, z * z, x * y / 6, x * z / 6, y * z / 6])
        # The Laplacian's weights are rounded so that float32 adds them exactly. It then leaves a
        # constant field alone, which would otherwise drift as the square of the steps.
        unit = 2 * float(np.spacing(np.float32(coarse[:3].sum())))
        coarse[:3] = np.round(coarse[:3] / unit) * unit
        return np.outer(4.0 ** np.arange(self.mesh.depth + 1), coarse).astype(np.float32)

    @property
    def substep_factors(self) -> np.ndarray:
        """(level,): the factor c of `solver.tasks`.

        Plain half steps have c = 1/16 on level 1, and touch the limit of stability at one
        frequency. Each level's factor lies a little above its coarser neighbour's, which lifts the
        scheme clear of that limit.
        """
        level = np.arange(self.mesh.depth + 1)
        margin = 1 - (1 - COURANT**2) * level / (self.mesh.depth + 1)
        margin /= 1 + 2 * self.viscosity
        return (1 / (4.0 ** (level + 1) * margin)).astype(np.float32)

    @property
    def viscosity(self) -> float:
        """β: round each interface, a long run replaces the force fⁿ by fⁿ + β (fⁿ − fⁿ⁻¹).

        L and G do not commute across a change of level, and in rough media waves two or three cells
        long grow there. This drains them at a rate that rises as ω², whatever their ε. It stiffens
        the shortest waves by 1 + 2β, which the time step must allow for.
        """
        return _viscosity(self.mesh, self.duration)

    @property
    def interface_damping(self) -> np.ndarray:
        """(a | b, interface node): these nodes add a δ²Eⁿ + b δ²Eⁿ⁻¹ to their equation.

        It stands in for the `viscosity` in short runs. It only slows the growth, but it costs no
        steps, and the imaging band barely feels it. Deeper interfaces need a = b to stay within the
        CFL limit. The terms also weigh like a thin shell of ε, so a shorter run gets less.
        """
        interface = np.arange(len(self.layout.interface))
        outermost = interface < self.layout.starts[min(1, self.mesh.depth), FIRST_INTERFACE]
        strength = 0.0 if self.viscosity else self.duration / _LONGEST_SHORT_RUN
        if self.mesh.grid.layers:
            # A scanner's liquid lies far above fat, where the lagging term would itself overshoot.
            lowest = (self.time_step / COURANT) ** 2 * sum(h**-2 for h in self.mesh.grid.step)
            strength *= min(lowest / _FULLY_DAMPED_PERMITTIVITY, 1) ** 1.5
        return strength * np.where(outermost, [[0.0], [0.15]], 0.2).astype(np.float32)

    @property
    def damping(self) -> np.ndarray:
        """(INTERFACE_INERTIA | DAMPING, slot): `interface_damping`, or 0 and the `viscosity`."""
        rows = np.zeros((2, self.layout.slots), np.float32)
        rows[:, self.layout.interface_slots] = self.interface_damping
        rows[1, self.layout.shells] += self.viscosity
        return rows

    @cached_property
    def tasks(self) -> Tasks:
        return tasks_of(self.layout.tiers, self.mesh.depth, viscous=self.viscosity > 0)

    @property
    def fem_rows(self) -> tuple[Range, Range]:
        """The rows through the interior nodes of Ω_FEM; finite differences update its boundary."""
        reach = OVERLAP - 1
        spans = [(inner.start - reach, inner.stop + reach) for inner in self.mesh.grid.inner]
        return on_kernel_axes(spans, (0, 1))[:2]
