"""From voxels to mesh nodes and back, and from voxels to other voxels."""

from functools import partial

import numpy as np
from scipy import ndimage, sparse

from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene


def block_means(
    volume: np.ndarray, sources: list[np.ndarray], targets: list[np.ndarray], widths: np.ndarray
) -> np.ndarray:
    """Means of a volume, zero outside, over boxes round the points of another lattice.

    A box no wider than a voxel gives linear interpolation.
    """
    for source, target, width in zip(sources, targets, widths, strict=True):
        step = source[1] - source[0]
        width = max(width, step)
        overlap = np.clip((width + step) / 2 - np.abs(target[:, None] - source), 0, step) / width
        means = sparse.csr_array(overlap.astype(np.float32)) @ volume.reshape(len(source), -1)
        volume = np.moveaxis(means.reshape(-1, *volume.shape[1:]), 0, -1)
    return volume


def voxel_centres(scene: Scene) -> list[np.ndarray]:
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
    """From S/m on the voxels, with liquid outside them, to scaled units."""
    liquid = np.float32(scene.background_conductivity)
    return (to_nodes(scene, volume - liquid, mesh) + liquid) / scene.conductivity_unit


def permittivity_to_voxels(scene: Scene, nodal: np.ndarray, mesh: Mesh) -> np.ndarray:
    """From ε over the liquid's to ε relative to vacuum."""
    return np.float32(scene.background) * (1 + to_voxels(scene, nodal - 1, mesh))


def conductivity_to_voxels(scene: Scene, nodal: np.ndarray, mesh: Mesh) -> np.ndarray:
    """From scaled units to S/m."""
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
