"""The stage of a scan: a band of frequencies, on Yee grids under the image's mesh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.scene import Scene
from napari_microwave.solvers.executor import BYTES_AN_UNKNOWN, RUNTIME_BYTES, Footprint
from napari_microwave.solvers.fdtd.antennas import Setup
from napari_microwave.solvers.fdtd.jacobian import MeshToGrid
from napari_microwave.solvers.fdtd.solver import YeeSolver


@dataclass(frozen=True, eq=False)
class Grids:
    """The set-ups at one step, under one mesh. A solve gives all their frequencies."""

    scene: Scene
    mesh: Mesh
    materials: MaterialMap
    free: np.ndarray  # (free node,): their numbers
    step_mm: float
    setups: list[Setup]
    solvers: list[YeeSolver]

    @property
    def axes(self) -> tuple[int, ...]:
        return self.setups[0].antennas.axes

    @cached_property
    def edges(self) -> int:
        """About how many of them hold fields."""
        dimensions = self.mesh.grid.dimensions
        volume = self.mesh.mass[self.free].sum() * np.prod(self.scene.unit_mm[:dimensions])
        return int(1.2 * len(self.axes) * volume / self.step_mm**dimensions)

    @property
    def cell_updates(self) -> int:
        """Of one shot in each set-up."""
        return sum(solver.likely_cell_updates for solver in self.solvers)

    @cached_property
    def footprint(self) -> Footprint:
        own = [solver.footprint(self.edges, len(self.materials.taus)) for solver in self.solvers]
        fields = sum(len(solver.frequencies_hz) * len(solver.shots) for solver in self.solvers)
        shared = RUNTIME_BYTES + 1.3 * 8 * self.edges * fields
        shared += sum(each.shared - RUNTIME_BYTES for each in own)
        shared += BYTES_AN_UNKNOWN * self.mesh.size * self.materials.unknown_rows.stop
        return Footprint(shared, max(each.solve for each in own))

    def mappings(self) -> list[MeshToGrid]:
        where = self.scene, self.mesh, self.free, self.materials
        both = zip(self.setups, self.solvers, strict=True)
        return [MeshToGrid(setup, solver, *where) for setup, solver in both]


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
