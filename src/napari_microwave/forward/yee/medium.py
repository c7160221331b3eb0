"""The materials on a grid's edges."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_microwave.forward.yee.grid import YeeGrid
from napari_microwave.forward.yee.kernels.averaging import SAMPLES, material_shares
from napari_microwave.model.scanner import AIR, METAL, Material, Scanner, Solid

_AVERAGING_HZ = 1.5e9  # where the harmonic mean of lossy materials is nearest to exact
_RIM_CELLS = 0.35
_PROBES = 8  # along each axis of a cell, in search of metal


@dataclass(frozen=True, eq=False)
class EdgeMedium:
    """Debye media and metal. Arrays are (edges,), and are not written to."""

    permittivity: np.ndarray  # ε∞
    conductivity: np.ndarray  # static, in S/m
    relaxations: dict[float, np.ndarray]  # Δε for each τ in ps
    is_metal: np.ndarray
    liquid: Material  # the grid's dispersion is corrected for this
    scanner: Scanner | None = None  # what was drawn; wires read their surroundings from it

    @classmethod
    def uniform(cls, grid: YeeGrid, material: Material) -> "EdgeMedium":
        shares = np.ones((1, grid.edge_count), np.float32)
        return cls(*mixed([material], shares), grid.walls(), material)

    @classmethod
    def drawn(cls, grid: YeeGrid, scanner: Scanner, with_patient: bool) -> "EdgeMedium":
        """The scanner's solids, averaged round each edge. Metal moves to the nearest faces."""
        solids = tuple(solid for solid in scanner.solids if with_patient or not solid.is_patient)
        scanner = replace(scanner, solids=solids)
        cells = np.indices(grid.shape[::-1]).reshape(3, -1).T[:, ::-1]
        centres = grid.origin_mm + (cells + 0.5) * grid.step_mm
        reach, is_cut = float(np.linalg.norm(grid.step_mm)) / 2, np.zeros(len(cells), bool)
        for solid in solids:
            for shape in (solid.shape, *solid.holes):
                is_cut |= shape.contains(centres, reach) & ~shape.contains(centres, -reach)

        # No two samples of a cell share a coordinate, so that a plane is placed to 1/64 of a cell.
        index = np.indices((SAMPLES,) * 3).reshape(3, -1).T[:, ::-1]
        rank = SAMPLES * np.roll(index, 1, axis=1) + np.roll(index, 2, axis=1)
        places = (index + (rank + 0.5) / SAMPLES**2) / SAMPLES
        samples = _sampled(grid, scanner, centres, is_cut, places)
        labels = samples.reshape(*grid.shape[::-1], *(SAMPLES,) * 3).transpose(0, 3, 1, 4, 2, 5)
        labels = labels.reshape([SAMPLES * count for count in grid.shape[::-1]])
        materials = scanner.materials
        moduli = np.array([abs(m.permittivity_at(_AVERAGING_HZ)) for m in materials])
        moduli[materials.index(METAL)] = 0.0
        parts = [material_shares(labels, moduli, axis) for axis in range(3)]
        shares = np.stack(parts, axis=1).reshape(len(materials), -1)
        is_buried = ~shares.any(axis=0)
        shares[materials.index(scanner.liquid), is_buried] = 1.0
        is_metal = _metal_edges(grid, scanner, centres, is_cut) | is_buried | grid.walls()
        return cls(*mixed(materials, shares), is_metal, scanner.liquid, scanner)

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
    def lowest_permittivity(self) -> float:
        """The smallest ε∞ outside metal, which limits the time step."""
        return float(self.permittivity.min(where=~self.is_metal, initial=np.inf))

    @property
    def outer_materials(self) -> list[Material]:
        """What goes on without end round the empty scanner."""
        if self.scanner is None:
            return [self.liquid]
        solids = [s for s in self.scanner.solids if not (s.is_patient or s.material.is_metal)]
        return [AIR, *(s.material for s in solids if np.isinf(s.shape.bounds_mm).any())]

    def materials_at(self, points_mm: np.ndarray) -> list[Material]:
        """What was drawn at points (n, 3), whatever has been replaced since."""
        if self.scanner is None:
            return [self.liquid] * len(points_mm)
        return [self.scanner.materials[index] for index in self.scanner.material_at(points_mm)]


def mixed(
    materials: Sequence[Material], shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[float, np.ndarray]]:
    """ε∞, σ and Δε for each τ, all (n,), of materials that are weighted by shares (material, n)."""

    def total(values: list[float]) -> np.ndarray:
        return np.einsum("m,mn->n", np.array(values, np.float32), shares)

    taus = sorted({m.relaxation_ps for m in materials if m.relaxation})
    return (
        total([m.permittivity for m in materials]),
        total([m.conductivity for m in materials]),
        {tau: total([m.relaxation * (m.relaxation_ps == tau) for m in materials]) for tau in taus},
    )


def _sampled(
    grid: YeeGrid, scanner: Scanner, centres: np.ndarray, is_cut: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """(cell, place): the materials at places (place, 3) of the unit cell."""
    labels = np.repeat(scanner.material_at(centres).astype(np.uint8)[:, None], len(places), axis=1)
    offsets = (places - 0.5) * grid.step_mm * [1, 1, not grid.is_planar]
    cut = np.asfortranarray(centres[is_cut])
    labels[is_cut] = np.transpose([scanner.material_at(cut + offset) for offset in offsets])
    return labels


def _metal_edges(
    grid: YeeGrid, scanner: Scanner, centres: np.ndarray, is_cut: np.ndarray
) -> np.ndarray:
    """(edges,): a face is metal if the line between its cells' centres meets any. Nothing leaks."""
    edges = np.zeros((3, *grid.shape[::-1]), bool)
    metals = [solid for solid in scanner.solids if solid.material.is_metal]
    for axis in range(grid.dimensions if metals else 0):
        places = np.full((_PROBES + 1, 3), 0.5)
        places[1:, axis] = (np.arange(_PROBES) + 0.5) / _PROBES
        hits = _sampled(grid, scanner, centres, is_cut, places) == scanner.materials.index(METAL)
        halves = hits[:, 1:].reshape(-1, 2, _PROBES // 2).any(axis=2) | hits[:, :1]
        lower, upper = halves.T.reshape(2, *edges.shape[1:])
        faces = lower | _from_below(upper, axis)
        for solid in metals:
            faces |= _plate_faces(grid, scanner, solid, centres, axis).reshape(faces.shape)
        for along, across in ((axis + 1) % 3, (axis + 2) % 3), ((axis + 2) % 3, (axis + 1) % 3):
            edges[along] |= faces | _from_below(faces, across)
    return edges.ravel()


def _plate_faces(
    grid: YeeGrid, scanner: Scanner, solid: Solid, centres: np.ndarray, axis: int
) -> np.ndarray:
    """(cells,): the lower faces that stand for a solid too thin along the axis to be probed."""
    faces, (lower, upper) = np.zeros(len(centres), bool), solid.shape.bounds_mm[:, axis]
    thinnest = np.ptp(solid.shape.bounds_mm, axis=0).argmin()
    if axis != thinnest or upper - lower > grid.steps[axis] / _PROBES:
        return faces
    above = (centres[:, axis] - (lower + upper) / 2) / grid.steps[axis]
    layer, metal = np.flatnonzero((above >= 0) & (above < 1)), scanner.materials.index(METAL)
    points, sides = centres[layer], [side for side in range(3) if side != axis]
    points[:, axis] = (lower + upper) / 2

    def is_sheet(at: np.ndarray) -> np.ndarray:
        found = solid.contains(at)
        found[found] = scanner.material_at(at[found]) == metal
        return found

    def is_clear_of_rim(at: np.ndarray, side: int) -> np.ndarray:
        """The field at a rim is singular, and on a grid the sheet acts as if it were wider."""
        shift = _RIM_CELLS * np.diag(grid.step_mm)[side]
        ahead, behind = (scanner.material_at(at + way * shift) == metal for way in (1, -1))
        return ahead == behind

    faces[layer] = is_sheet(points) & np.all([is_clear_of_rim(points, s) for s in sides], axis=0)
    # A strip may lie between the cells' centres, or be all rim. It keeps the faces of its middle.
    for across, along in (sides, sides[::-1]):
        starts = points[points[:, across] == points[:, across].min(initial=np.inf)]
        line = (np.arange(_PROBES * grid.shape[across]) + 0.5) / _PROBES
        line = grid.corner[across] + grid.steps[across] * line
        if np.isfinite(bounds := solid.shape.bounds_mm[:, across]).all():
            line[np.abs(line - bounds.mean()).argmin()] = bounds.mean()  # however narrow it is
        probes = np.repeat(starts[:, None], len(line), axis=1)
        probes[..., across] = line
        hits = is_sheet(probes.reshape(-1, 3)).reshape(probes.shape[:2])
        rows, ends = np.nonzero(np.diff(hits, prepend=False, append=False))
        middles = (probes[rows[::2], ends[::2]] + probes[rows[::2], ends[1::2] - 1]) / 2
        is_narrow = np.diff(ends)[::2] <= (1 + 2 * _RIM_CELLS) * _PROBES + 1
        cells = grid.in_cells(middles[is_narrow & is_clear_of_rim(middles, along)]).astype(int)
        cells[:, axis] = grid.in_cells(centres[layer[:1]])[:, axis]
        faces[grid.edges_at(cells, 0)] = True
    return faces


def _from_below(cells: np.ndarray, axis: int) -> np.ndarray:
    """Booleans (z, y, x), moved up by one cell along an axis."""
    moved = np.roll(cells, 1, axis=2 - axis)
    moved.swapaxes(0, 2 - axis)[0] = False
    return moved
