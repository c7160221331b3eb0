"""The stage of a scan: a band of frequencies, on Yee grids under the image's mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.executor import BYTES_AN_UNKNOWN, RUNTIME_BYTES, Footprint
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.sampling import Sampling
from napari_microwave.solvers.fdtd.setups import Setup, field_axes
from napari_microwave.solvers.fdtd.shots import Discretisation
from napari_microwave.solvers.fdtd.solver import Cost, estimate
from napari_microwave.solvers.fdtd.synthetic import grid_for


def grid_round(setup: Setup, points_mm: np.ndarray, margin_mm: float, step_mm: float) -> YeeGrid:
    """It holds the antennas and the scene's points (n, 3). A scanner needs no margin."""
    held = np.vstack([setup.to_grid(points_mm), setup.feeds_mm])
    box = np.array([held.min(axis=0), held.max(axis=0)])
    return grid_for(setup, box + (0 if setup.scanner else [[-margin_mm], [margin_mm]]), step_mm)


@dataclass(frozen=True, eq=False)
class Grids:
    """The set-ups at one step, under one mesh. A solve gives all their frequencies."""

    scene: Scene
    mesh: Mesh
    materials: MaterialMap
    free: np.ndarray  # (free node,): their numbers
    step_mm: float
    discretisations: list[Discretisation]

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return field_axes([solved.setup for solved in self.discretisations])

    @cached_property
    def edges(self) -> int:
        """About how many of them hold fields."""
        dimensions = self.mesh.grid.dimensions
        volume = self.mesh.mass[self.free].sum() * np.prod(self.scene.unit_mm[:dimensions])
        return int(1.2 * len(self.axes) * volume / self.step_mm**dimensions)

    @cached_property
    def costs(self) -> list[Cost]:
        return [
            estimate(
                solved.grid,
                solved.likely_duration_s,
                poles=len(self.materials.taus),
                edges=self.edges,
                lowest_permittivity=solved.likely_lowest_permittivity,
                frequencies=len(solved.frequencies_hz),
            )
            for solved in self.discretisations
        ]

    @cached_property
    def footprint(self) -> Footprint:
        fields = sum(len(d.frequencies_hz) * len(d.shots) for d in self.discretisations)
        shared = RUNTIME_BYTES + 1.3 * 8 * self.edges * fields
        shared += sum(cost.shared_bytes for cost in self.costs)
        shared += BYTES_AN_UNKNOWN * self.mesh.size * self.materials.unknown_rows.stop
        return Footprint(shared, max(cost.solve_bytes for cost in self.costs))

    def samplings(self) -> list[Sampling]:
        points = self.scene.nodes_mm(self.mesh)
        widths = self.mesh.local_step * self.scene.unit_mm[0]
        return [
            Sampling.of(solved.grid, solved.setup.to_grid(points), widths, self.axes, self.free)
            for solved in self.discretisations
        ]


@dataclass(frozen=True, eq=False)
class Band:
    """The stage of a scan: the lowest `count` of the frequencies, up to `top` (scaled)."""

    grids: Grids
    count: int
    top: float

    @property
    def mesh(self) -> Mesh:
        return self.grids.mesh

    @property
    def footprint(self) -> Footprint:
        return self.grids.footprint

    @property
    def width(self) -> float:
        return 1 / self.top

    @property
    def identity(self) -> tuple[object, ...]:
        grids = [(d.grid, d.frequencies_hz.tolist()) for d in self.grids.discretisations]
        return self.mesh.grid, grids, self.count, len(self.grids.free), self.grids.materials
