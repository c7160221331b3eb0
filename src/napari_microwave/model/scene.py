"""The measuring set-up, and how its physical units map to the solver's."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import pi, sqrt

import numpy as np
from numpy.typing import ArrayLike

from napari_microwave.errors import InputError, SettingError
from napari_microwave.model.materials import Material
from napari_microwave.model.mesh import MIN_MARGIN, Grid, Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scanner import Scanner

UNIT_MM = 100.0  # the scaled unit of length, about the size of a breast
LIGHT_MM_PER_NS = 299.792458
VACUUM_OHMS = 376.730313

_ABSORBING_CELLS, _FLAT_ABSORBING_CELLS = 4, 6  # in 2D they are cheap


def time_unit_ns(background: float) -> float:
    """The scaled unit of time: what a wave takes for UNIT_MM in a liquid of this relative ε."""
    return UNIT_MM * sqrt(background) / LIGHT_MM_PER_NS


def frequency_ghz(omega: float, background: float) -> float:
    """The frequency that a scaled ω stands for, in a liquid of this relative ε."""
    return omega / (2 * pi * time_unit_ns(background))


def from_world(voxels: VoxelGrid, positions_mm: np.ndarray) -> np.ndarray:
    """Positions (..., 3) in the affine's frame, as mm along the array axes from the first voxel."""
    index = (positions_mm - voxels.affine[:3, 3]) @ np.linalg.inv(voxels.affine[:3, :3]).T
    return index * voxels.spacing_mm


@dataclass(frozen=True, eq=False)
class Scene:
    """Where and in what an object is imaged: the voxels, the solver's boxes, liquid and scanner.

    It says nothing of the object. The three `background` fields are the liquid as files and
    settings state it, at a frequency that the settings give; `liquid` makes the material of them.
    Positions are in mm along the array axes of `voxels`, from the centre of its first voxel.
    """

    voxels: VoxelGrid  # where images are given
    domain_mm: np.ndarray  # (lower | upper, axis): Ω
    region_mm: np.ndarray  # (lower | upper, axis): Ω_IN
    background: float  # relative permittivity
    scaling: str = "physical"
    unit_mm: tuple[float, ...] = (UNIT_MM,) * 3  # one scaled length along each axis
    background_conductivity: float = 0.0  # S/m
    background_relaxation: tuple[float, ...] | None = None  # a dispersive liquid's Δε and τ in ps
    walls: str = "reflecting"  # or "absorbing": open space, by layers outside Ω
    scanner: Scanner | None = None  # in its own frame, to which `to_world` leads

    @property
    def flat(self) -> bool:
        """Whether nothing varies along z. Images then have one voxel along it."""
        return self.voxels.is_2d

    def liquid(self, frequency_ghz: float) -> Material:
        """The liquid, whose ε and σ are stated at this frequency with its pole's part in them."""
        step, tau_ps = self.background_relaxation or (0.0, 0.0)
        pole = Material("liquid", 1.0, 0.0, step, tau_ps)
        liquid = pole.with_values(self.background, self.background_conductivity, frequency_ghz)
        if liquid.permittivity < 1 - 1e-9 or liquid.conductivity < -1e-9:
            raise SettingError(
                "background_relaxation",
                "at {:g} GHz this pole alone gives ε = {:.3g} and σ = {:.3g} S/m, more than the "
                "liquid has. Give `background_permittivity` and `background_conductivity` as they "
                "are at `frequency_ghz`, pole included.".format(
                    frequency_ghz, *pole.values_at(frequency_ghz)
                ),
            )
        return replace(liquid, conductivity=max(liquid.conductivity, 0.0))

    @cached_property
    def time_unit_ns(self) -> float:
        """The scaled unit of time in this liquid."""
        return time_unit_ns(self.background)

    @cached_property
    def conductivity_unit(self) -> float:
        """The scaled unit of σ in S/m: √ε_b / (Z₀ · UNIT_MM), or ε_b in the paper's scaling."""
        if self.scaling == "paper":
            return self.background
        return sqrt(self.background) / (VACUUM_OHMS * UNIT_MM / 1000)

    @property
    def size(self) -> np.ndarray:
        """(axis,): the scaled lengths of Ω."""
        return self.to_scaled(self.domain_mm[1])

    def to_scaled(self, positions_mm: np.ndarray) -> np.ndarray:
        """Positions (..., 3) in scaled units, from the lower corner of Ω."""
        return (positions_mm - self.domain_mm[0]) / self.unit_mm

    def to_mm(self, points: np.ndarray) -> np.ndarray:
        """(point, 3): the inverse of `to_scaled`. Points with only two axes get z = 0."""
        count = points.shape[1]
        along_mm = points * self.unit_mm[:count] + self.domain_mm[0, :count]
        return np.pad(along_mm, [(0, 0), (0, 3 - count)])

    def to_world(self, positions_mm: np.ndarray) -> np.ndarray:
        """Positions (..., 3) in the frame that the affine of `voxels` maps to: a scan's own."""
        return positions_mm @ self.world_axes.T + self.voxels.affine[:3, 3]

    def from_world(self, positions_mm: np.ndarray) -> np.ndarray:
        """The inverse of `to_world`."""
        return from_world(self.voxels, positions_mm)

    @property
    def world_axes(self) -> np.ndarray:
        """(world axis, array axis): unit vectors."""
        return self.voxels.affine[:3, :3] / self.voxels.spacing_mm

    def grid(
        self, sampling_mm: float, margin: int = MIN_MARGIN, absorbing_cells: int = _ABSORBING_CELLS
    ) -> Grid:
        """The grid over Ω whose step is nearest to `sampling_mm`. A flat scene's has two axes.

        Neumann boundaries must lie at least `margin` cells from Ω_IN.
        """
        axes = slice(2 if self.flat else 3)
        cells = np.rint((self.domain_mm[1] - self.domain_mm[0]) / sampling_mm).clip(1)[axes]
        step = self.size[axes] / cells
        first, last = np.rint(self.to_scaled(self.region_mm)[:, axes] / step)
        absorbing = _FLAT_ABSORBING_CELLS if self.flat else absorbing_cells
        layers = 1 + absorbing if self.walls == "absorbing" else 0
        if (last <= first).any():
            raise InputError(
                f"The imaged region is thinner than a mesh step of {sampling_mm:g} mm. Lower "
                "`sampling_mm`, or check that lengths are in mm."
            )
        if min(first.min(), (cells - last).min()) < (0 if layers else margin):
            gap = np.abs(self.domain_mm - self.region_mm)[:, axes].min()
            raise InputError(
                f"The imaged region comes within {gap:.3g} mm of the domain's boundary, but a mesh "
                f"of {sampling_mm:g} mm needs {margin} steps there. Set `sampling_mm` to "
                f"{gap / margin:.3g} or less."
            )
        counts = cells + 1 + 2 * layers, first + layers, last - first + 1
        shape, start, inner = (tuple(n.astype(int).tolist()) for n in counts)
        return Grid(shape, tuple(step.tolist()), start, inner, layers)

    def steps_mm(self, grid: Grid) -> np.ndarray:
        """(axis,): a grid's steps in mm."""
        return np.multiply(grid.step, self.unit_mm[: grid.dimensions])

    def nodes_mm(self, mesh: Mesh) -> np.ndarray:
        """(node, axis): the free nodes of Ω_IN, always with three axes."""
        return self.to_mm(mesh.points)

    def lattice_mm(self, grid: Grid, level: int) -> list[np.ndarray]:
        """For each axis of the grid, the positions of the lattice of `level` over Ω_IN."""
        steps, shape = self.steps_mm(grid), Mesh(grid).lattice_shape(level)
        return [
            self.domain_mm[0, a] + steps[a] * (grid.inner_offset[a] + np.arange(n) / 2**level)
            for a, n in enumerate(shape)
        ]


@dataclass(frozen=True, eq=False)
class Placement:
    """The viewer transform: where a scene's voxels lie along the axes of a viewer or a figure."""

    origin_mm: np.ndarray = field(default_factory=lambda: np.zeros(3))  # of the first voxel
    axes: tuple[int, ...] = (0, 1, 2)  # the viewer's axis for each of the scene's

    @classmethod
    def in_own_frame(cls, voxels: VoxelGrid) -> "Placement":
        """The transform that shows the scan's own coordinates, if its voxels lie along them."""
        affine = voxels.affine
        aligned = np.allclose(affine[:3, :3], np.diag(voxels.spacing_mm))
        return cls(affine[:3, 3]) if aligned else cls()

    def vectors(self, values: ArrayLike) -> np.ndarray:
        """(..., scene axis) → (..., viewer axis)."""
        return np.asarray(values)[..., np.argsort(self.axes)]

    def points(self, positions_mm: ArrayLike) -> np.ndarray:
        """Positions (..., 3) in the scene, as the viewer's."""
        return self.vectors(positions_mm) + self.origin_mm

    def volume(self, values: np.ndarray) -> np.ndarray:
        """An array over the scene's axes, or over the first two of them."""
        return np.atleast_3d(values).transpose(np.argsort(self.axes))
