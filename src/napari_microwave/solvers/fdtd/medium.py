"""The materials on a grid's edges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_microwave.model.materials import AIR, METAL, Material
from napari_microwave.model.scanner import Scanner, Solid
from napari_microwave.model.shapes import Box, in_boxes
from napari_microwave.solvers.fdtd.cut_cells import CutCells
from napari_microwave.solvers.fdtd.grid import YeeGrid
from napari_microwave.solvers.fdtd.kernels.averaging import SAMPLES, edge_means
from napari_microwave.solvers.fdtd.rims import Rims, rims_of
from napari_microwave.solvers.fdtd.rods import without_rods
from napari_microwave.solvers.fdtd.segments import Segments

_AVERAGING_HZ = 1.5e9  # where the harmonic mean of lossy materials is nearest to exact


@dataclass(frozen=True, eq=False)
class Drawing:
    """A scanner as one grid holds it. Metal is either cut from the cells, or a thin wire."""

    scanner: Scanner
    bulk: Scanner  # without the rods
    rods: Segments
    rims: Rims
    cut: CutCells  # of `rims.trimmed`

    def materials_at(self, points_mm: np.ndarray) -> np.ndarray:
        """(n,) indices into `bulk.materials`, with the liquid in the place of metal."""
        found, materials = self.bulk.material_at(points_mm), self.bulk.materials
        return np.where(found == materials.index(METAL), materials.index(self.bulk.liquid), found)

    @cached_property
    def is_metal(self) -> np.ndarray:
        """(edge,): nothing of it is open."""
        return self.cut.pieces.lengths[: len(self.cut.reluctances)] == 0


@dataclass(frozen=True, eq=False)
class EdgeMedium:
    """Debye media and metal. Arrays are (edges,), and are not written to."""

    permittivity: np.ndarray  # ε∞
    conductivity: np.ndarray  # static, in S/m
    relaxations: dict[float, np.ndarray]  # Δε for each τ in ps
    drawing: Drawing  # whatever has been replaced since

    @classmethod
    def uniform(cls, grid: YeeGrid, material: Material) -> "EdgeMedium":
        bath = Scanner(material, (Solid(material, Box.EVERYWHERE),), ())
        taus = [material.relaxation_ps] * bool(material.relaxation)
        values = np.repeat(debye_values([material], taus).T, grid.edge_count, axis=1)
        drawing = Drawing(bath, bath, Segments.joined([]), rims_of(bath, grid), CutCells.none(grid))
        return cls(values[0], values[1], dict(zip(taus, values[2:], strict=True)), drawing)

    @classmethod
    def drawn(cls, grid: YeeGrid, scanner: Scanner, with_patient: bool) -> "EdgeMedium":
        """The scanner's solids, averaged round each edge."""
        solids = tuple(solid for solid in scanner.solids if with_patient or not solid.is_patient)
        scanner = replace(scanner, solids=solids)
        whole, rods = without_rods(scanner, grid)
        rims = rims_of(whole, grid)
        bulk = rims.trimmed
        centres = grid.in_mm(grid.cells_of(np.arange(grid.cell_count))[0] + 0.5)
        reach = 0.501 * float(np.linalg.norm(grid.step_mm))
        is_cut, by_metal = np.zeros((2, len(centres)), bool)
        for number, near in in_boxes(centres, bulk.shape_bounds_mm, reach):
            shape, points = bulk.shapes[number], centres[near]
            is_within = shape.contains(points, reach)
            is_cut[near] |= is_within & ~shape.contains(points, -reach)
            if number < len(bulk.solids) and bulk.solids[number].material.is_metal:
                by_metal[near] |= is_within
        materials, rows = bulk.materials, bulk.material_at(centres).astype(np.int32)
        cut = CutCells.of(grid, bulk, is_cut & by_metal, rows == materials.index(METAL))
        drawing = Drawing(scanner, whole, rods, rims, cut)

        rows[is_cut] = len(materials) + np.arange(np.count_nonzero(is_cut))
        samples, rows = _samples(grid, bulk, centres[is_cut]), rows.reshape(grid.shape[::-1])
        taus = sorted({m.relaxation_ps for m in materials if m.relaxation})
        table = debye_values(materials, taus)
        moduli = np.array([abs(m.permittivity_at(_AVERAGING_HZ)) * (m != METAL) for m in materials])
        values = np.stack([edge_means(rows, samples, moduli, table, a) for a in range(3)], axis=1)
        values = values.reshape(len(values), -1)

        # No mean may reach through a sheet.
        is_alone = values[0] == 0
        values[:, is_alone] = table[[materials.index(bulk.liquid)]].T
        is_alone[cut.loops.indices[cut.loops.indices < grid.edge_count]] = True
        edges = np.flatnonzero(is_alone & ~drawing.is_metal)
        values[:, edges] = table[drawing.materials_at(cut.pieces.middles_mm(grid, edges))].T
        return cls(values[0], values[1], dict(zip(taus, values[2:], strict=True)), drawing)

    def replaced(
        self,
        edges: np.ndarray,
        permittivity: np.ndarray | float,
        conductivity: np.ndarray | float,
        relaxations: Mapping[float, np.ndarray | float],
    ) -> "EdgeMedium":
        """With other values (n,) on some edges (n,). A τ left out is 0 there, and metal stays."""

        def put(old: np.ndarray | None, new: np.ndarray | float) -> np.ndarray:
            values = np.zeros_like(self.permittivity) if old is None else old.copy()
            values[edges] = new
            return values

        return replace(
            self,
            permittivity=put(self.permittivity, permittivity),
            conductivity=put(self.conductivity, conductivity),
            relaxations={
                tau: put(self.relaxations.get(tau), relaxations.get(tau, 0.0))
                for tau in sorted({*self.relaxations, *relaxations})
            },
        )

    @property
    def is_metal(self) -> np.ndarray:
        return self.drawing.is_metal

    @property
    def liquid(self) -> Material:
        """The grid's dispersion is corrected for this."""
        return self.drawing.scanner.liquid

    @property
    def lowest_permittivity(self) -> float:
        """The smallest ε∞ outside metal, which limits the time step."""
        return float(self.permittivity.min(where=~self.is_metal, initial=np.inf))

    def outer_materials(self, grid: YeeGrid) -> list[Material]:
        """What goes on past the grid's interior in the empty scanner."""
        lower, upper = grid.interior_mm[:, : grid.dimensions]
        found = [AIR]
        for solid in self.drawing.bulk.solids:
            bounds = solid.shape.bounds_mm[:, : grid.dimensions]
            goes_on = (bounds[0] < lower - grid.steps[0]) | (bounds[1] > upper + grid.steps[0])
            if goes_on.any() and not (solid.is_patient or solid.material.is_metal):
                found.append(solid.material)
        return found


def debye_values(materials: Sequence[Material], taus_ps: Sequence[float]) -> np.ndarray:
    """(material, ε∞ | σ in S/m | Δε for each τ)"""
    rows = [
        [m.permittivity, m.conductivity, *(m.relaxation * (m.relaxation_ps == t) for t in taus_ps)]
        for m in materials
    ]
    return np.array(rows, np.float32)


def _samples(grid: YeeGrid, scanner: Scanner, centres_mm: np.ndarray) -> np.ndarray:
    """(row, z, y, x): each material throughout a cell, and then what the cells (n, 3) hold."""
    # No two samples of a cell share a coordinate, so that a plane is placed to 1/64 of a cell.
    index = np.indices((SAMPLES,) * 3).reshape(3, -1).T[:, ::-1]
    rank = SAMPLES * np.roll(index, 1, axis=1) + np.roll(index, 2, axis=1)
    places = (index + (rank + 0.5) / SAMPLES**2) / SAMPLES
    offsets = (places - 0.5) * grid.step_mm * [1, 1, not grid.is_planar]
    found = [np.arange(len(scanner.materials), dtype=np.int16).repeat(len(offsets))]
    for some in np.array_split(centres_mm, 1 + len(centres_mm) // 2000):  # these stay in the cache
        found.append(scanner.material_at((some[:, None] + offsets).reshape(-1, 3)))
    return np.concatenate(found).reshape(-1, *(SAMPLES,) * 3)
