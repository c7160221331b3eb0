"""A mesh's cells, as they are drawn."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.gui.work.sites import Site
from napari_microwave.model.mesh import OVERLAP, Mesh


@dataclass(frozen=True, eq=False)
class Cells:
    """Along the viewer's axes. A 2D mesh is one cell thick on every level."""

    first_mm: np.ndarray  # (axis,): the lower corner of Ω_IN
    step_mm: np.ndarray  # (axis,): of level 0
    present: tuple[np.ndarray, ...]  # for each level, marks the cells that exist, split or not
    nodes: tuple[int, ...]  # that each level adds
    absorbing: bool  # the FD grid goes on past Ω, into absorbing layers

    @classmethod
    def of(cls, mesh: Mesh, site: Site) -> "Cells":
        first, step = np.zeros(3), np.array(site.scene.voxels.spacing_mm)
        for axis, nodes in enumerate(site.scene.lattice_mm(mesh.grid, 0)):
            first[axis], step[axis] = nodes[0], nodes[1] - nodes[0]
        levels, placement = range(mesh.depth + 1), site.placement
        totals = [Mesh(mesh.grid, mesh.splits[:level]).node_count for level in levels]
        return cls(
            placement.points(first),
            placement.vectors(step),
            tuple(placement.volume(mesh.cells(level)) for level in levels),
            tuple(np.diff([0, *totals]).tolist()),
            bool(mesh.grid.layers),
        )

    @property
    def region_mm(self) -> np.ndarray:
        """(lower | upper, axis): Ω_IN."""
        return self.first_mm + self.step_mm * [np.zeros(3), self.present[0].shape]

    @property
    def elements_mm(self) -> np.ndarray:
        """(lower | upper, axis): Ω_FEM, which is Ω_IN with the overlap."""
        return self.region_mm + self.step_mm * [[-OVERLAP], [OVERLAP]]
