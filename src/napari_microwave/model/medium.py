"""Volumes on a scene's voxels: the true medium, a user's prior, and the maps to and from a mesh."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, sparse

from napari_microwave.errors import InputError
from napari_microwave.model.maps import MaterialMap
from napari_microwave.model.materials import TISSUE_TAU_PS
from napari_microwave.model.mesh import Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene


def tissue_tau_ps(scene: Scene) -> float:
    """The relaxation time of a phantom's tissue: a dispersive liquid's, unless in a scanner."""
    shared = scene.background_relaxation if scene.scanner is None else None
    return shared[1] if shared else TISSUE_TAU_PS


@dataclass(frozen=True, eq=False)
class Medium:
    """A phantom with its dielectric values, in a scene: the truth that data are simulated from.

    The volumes are float32 on `scene.voxels`.
    """

    scene: Scene
    permittivity: np.ndarray  # relative to vacuum
    conductivity: np.ndarray  # S/m
    relaxation: np.ndarray | None = None  # Δε at `tissue_tau_ps`, where tissue has curves
    notes: tuple[str, ...] = ()  # for the user: what placing it in a scanner did to it

    def __repr__(self) -> str:
        values = self.permittivity
        return f"<Medium: ε from {values.min():.3g} to {values.max():.3g} on {values.shape} voxels>"

    def on(self, mesh: Mesh, scene: Scene | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Scaled ε and σ as nodal functions, on a mesh of `scene` or else of its own."""
        scene = scene or self.scene
        contrast = to_nodes(scene, self.permittivity / np.float32(scene.background) - 1, mesh)
        return 1 + contrast, conductivity_to_nodes(scene, self.conductivity, mesh)

    def for_solver(self, mesh: Mesh, materials: MaterialMap) -> np.ndarray:
        """The Debye medium on a mesh, in the rows of `MaterialMap.medium`."""
        scene, pole = self.scene, None
        if self.relaxation is not None:
            liquid = materials.liquid_medium[2]
            pole = to_nodes(scene, self.relaxation / scene.background - liquid, mesh) + liquid
            pole = pole[None]
        return materials.fitted(*self.on(mesh), pole)

    def resampled_to(self, scene: Scene) -> "Medium":
        """ε and σ on the voxels of an image, with the liquid where this medium has no voxels."""
        own, wanted = self.scene.voxels, scene.voxels
        if own == wanted:
            return self
        if own.is_2d and not wanted.is_2d:
            raise InputError("The truth is one slice, but the image is 3D. Give the whole volume.")
        permittivity = resampled(self.permittivity, own, wanted, np.nan)
        if np.isnan(permittivity).all():
            raise InputError(
                "The truth lies outside the image. Give it in the image's own frame, in mm."
            )
        liquid, loss = self.scene.background, self.scene.background_conductivity
        return Medium(
            replace(scene, background=liquid, background_conductivity=loss),
            np.nan_to_num(permittivity, nan=liquid),
            resampled(self.conductivity, own, wanted, loss),
        )

    @property
    def occupied(self) -> np.ndarray:
        """Marks the voxels that differ from the liquid."""
        scene = self.scene
        same = np.isclose(self.permittivity, scene.background)
        return ~(same & np.isclose(self.conductivity, scene.background_conductivity))


@dataclass(frozen=True, eq=False)
class Prior:
    """What a user tells the inversion beyond the data. The volumes are on `scene.voxels`."""

    start: np.ndarray | None = None  # ε, relative to vacuum; the liquid's in a scanner's patient
    outline: np.ndarray | None = None  # 0 where the object is not, else up to 1
    conductivity: np.ndarray | None = None  # S/m, where it is known
    # Where the start is a result on these voxels: its mesh, and ε and σ (ε | σ, node), scaled.
    earlier: tuple[Mesh, np.ndarray] | None = None


def on_voxels(scene: Scene, values: ArrayLike, name: str) -> np.ndarray:
    """A user's image as a float32 volume on `scene.voxels`. It may be one number, or a 2D slice."""
    array, shape = np.asarray(values), scene.voxels.shape
    is_real = array.dtype.kind in "fiub" and np.isfinite(array).all()
    if not is_real or (array.ndim and np.atleast_3d(array).shape != shape):
        raise InputError(
            f"The image of {name} must be finite real numbers on the voxels, of the shape {shape}. "
            f"This one has the shape {array.shape} and the type {array.dtype}."
        )
    return np.broadcast_to(np.atleast_3d(array), shape).astype(np.float32)


def box_weights(source: np.ndarray, target: np.ndarray, width: float) -> sparse.csr_array:
    """The matrix (target, source) that averages even samples over a box round each target."""
    step = source[1] - source[0]
    width = max(width, step)
    overlap = np.clip((width + step) / 2 - np.abs(target[:, None] - source), 0, step)
    return sparse.csr_array(overlap / width)


def block_means(
    volume: np.ndarray, sources: list[np.ndarray], targets: list[np.ndarray], widths: np.ndarray
) -> np.ndarray:
    """Means of a volume, zero outside, over boxes round the points of another lattice.

    A box no wider than a voxel gives linear interpolation.
    """
    for source, target, width in zip(sources, targets, widths, strict=True):
        weights = box_weights(source, target, width).astype(np.float32)
        means = weights @ volume.reshape(len(source), -1)
        volume = np.moveaxis(means.reshape(-1, *volume.shape[1:]), 0, -1)
    return volume


def voxel_centres(scene: Scene) -> list[np.ndarray]:
    """The voxels' positions in mm along each axis, of which a flat scene has two."""
    voxels = scene.voxels
    centres = [np.arange(n) * h for n, h in zip(voxels.shape, voxels.spacing_mm, strict=True)]
    return centres[:2] if scene.flat else centres


def to_nodes(scene: Scene, volume: np.ndarray, mesh: Mesh) -> np.ndarray:
    """A volume on `scene.voxels`, zero outside, averaged over a block of the local mesh step."""
    grid, volume = mesh.grid, volume[..., 0] if scene.flat else volume
    if mesh.depth == 0:
        lattice, steps = scene.lattice_mm(grid, 0), scene.steps_mm(grid)
        return block_means(volume, voxel_centres(scene), lattice, steps).ravel()
    values = np.empty(mesh.size, np.float32)
    levels = np.rint(np.log(grid.cell_volume / mesh.mass) / np.log(2**grid.dimensions)).astype(int)
    for level in np.unique(levels):
        chosen = levels == level
        cells = mesh.points[chosen] / grid.step - grid.inner_offset
        index = np.rint(cells * 2**level).astype(int)
        first, last = index.min(axis=0), index.max(axis=0)
        lattice = [mm[first[a] : last[a] + 1] for a, mm in enumerate(scene.lattice_mm(grid, level))]
        steps = scene.steps_mm(grid) / 2**level
        means = block_means(volume, voxel_centres(scene), lattice, steps)
        values[chosen] = means[tuple((index - first).T)]
    return values


def conductivity_to_nodes(scene: Scene, volume: np.ndarray, mesh: Mesh) -> np.ndarray:
    """The scaled nodal σ of a volume in S/m, with liquid outside the voxels."""
    liquid = np.float32(scene.background_conductivity)
    return (to_nodes(scene, volume - liquid, mesh) + liquid) / scene.conductivity_unit


def permittivity_to_voxels(scene: Scene, nodal: np.ndarray, mesh: Mesh) -> np.ndarray:
    """The volume of ε relative to vacuum, from nodal values over the liquid's."""
    return np.float32(scene.background) * (1 + to_voxels(scene, nodal - 1, mesh))


def conductivity_to_voxels(scene: Scene, nodal: np.ndarray, mesh: Mesh) -> np.ndarray:
    """The volume of σ in S/m, from scaled nodal values."""
    liquid = np.float32(scene.background_conductivity)
    values = nodal * scene.conductivity_unit - liquid
    return np.maximum(to_voxels(scene, values, mesh) + liquid, 0)


def to_voxels(scene: Scene, values: np.ndarray, mesh: Mesh) -> np.ndarray:
    """A nodal function, zero outside Ω_IN, at the centres of `scene.voxels`."""
    dense = mesh.on_lattice(values.astype(np.float32), mesh.depth)
    lattice = scene.lattice_mm(mesh.grid, mesh.depth)
    volume = block_means(dense, lattice, voxel_centres(scene), np.zeros(len(lattice)))
    return np.ascontiguousarray(volume).reshape(scene.voxels.shape)


def resampled(volume: np.ndarray, own: VoxelGrid, wanted: VoxelGrid, outside: float) -> np.ndarray:
    """A volume on other voxels, interpolated linearly through the two affines.

    It is `outside` past the faces of its outer voxels.
    """
    if own == wanted:
        return volume
    to_own = np.linalg.solve(own.affine, wanted.affine)
    moved = partial(ndimage.affine_transform, matrix=to_own, output_shape=wanted.shape)
    covered = moved(np.ones(own.shape, np.uint8), order=0, mode="grid-constant")
    return np.where(covered, moved(volume, output=np.float32, order=1, mode="nearest"), outside)
