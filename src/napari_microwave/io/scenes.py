"""The scene in an HDF5 file. Measurements and results store it alike."""

import h5py
import numpy as np

from napari_microwave.experiment.scene import UNIT_MM, Scene
from napari_microwave.io.hdf5 import Entries
from napari_microwave.mesh.grid import MIN_MARGIN, OVERLAP
from napari_microwave.phantoms.voxels import VoxelGrid, checked_shape

SCENE_ENTRIES = (
    "domain_mm", "region_mm", "background_permittivity", "scaling", "unit_mm", "voxels",
)  # fmt: skip


def write_scene(file: h5py.Group, scene: Scene) -> None:
    file.attrs.update(
        domain_mm=scene.domain_mm,
        region_mm=scene.region_mm,
        background_permittivity=scene.background,
        scaling=scene.scaling,
        unit_mm=scene.unit_mm,
    )
    file.create_group("voxels").attrs.update(shape=scene.voxels.shape, affine=scene.voxels.affine)


def read_scene(
    root: Entries, receivers_mm: np.ndarray | None = None, sampling_mm: float = 4.0
) -> tuple[Scene, np.ndarray]:
    """The scene, and where its origin (axis,) lies in the file's own frame.

    A file with no region gets one that suits the receivers (receiver, axis) and this mesh step.
    """
    domain = _box(root, "domain_mm")
    if "region_mm" in root or receivers_mm is None:
        region = _box(root, "region_mm")
        if (region[0] <= domain[0]).any() or (region[1] >= domain[1]).any():
            raise root.error("region_mm", "reaches the boundary of `domain_mm`. Shrink it.")
    else:
        region = _free_region(domain, receivers_mm, sampling_mm)
        if (region[1] - region[0] < 2 * sampling_mm).any():
            raise root.error(
                "domain_mm", f"leaves no room to image between its faces and the receivers on a "
                f"mesh of {sampling_mm:g} mm. Check that lengths are in mm, or lower `sampling_mm`."
            )  # fmt: skip
    background = root.number("background_permittivity")
    if not 1 <= background <= 100:
        raise root.error(
            "background_permittivity", f"is {background:g}. Give it relative to vacuum, 1 to 100."
        )
    scaling = root.text("scaling", "physical")
    if scaling not in ("physical", "paper"):
        raise root.error("scaling", f"is {scaling[:40]!r}. Use physical or paper.")
    unit = root.array("unit_mm", (3,)) if "unit_mm" in root else np.full(3, UNIT_MM)
    if (unit <= 0).any():
        raise root.error("unit_mm", "is not positive. Leave it out for physical units.")
    voxels, origin = _voxels(root, region, sampling_mm / 2)
    scene = Scene(
        voxels, domain - origin, region - origin, background, scaling, tuple(unit.tolist())
    )
    return scene, origin


def _box(root: Entries, name: str) -> np.ndarray:
    box = root.array(name, (2, 3))
    if (box[1] <= box[0]).any():
        raise root.error(name, "is empty. Give its lower corner, and then its upper corner.")
    return box


def _free_region(domain: np.ndarray, receivers_mm: np.ndarray, step: float) -> np.ndarray:
    """A box that keeps the distance which the mesh needs from the boundary and every receiver."""
    inwards = np.array([[1], [-1]])
    region = domain + inwards * MIN_MARGIN * step
    while (region[1] > region[0]).all():
        # (receiver, face): how far each face would have to move to be clear of each receiver.
        moves = (inwards * (receivers_mm[:, None] - region)).reshape(-1, 6) + (OVERLAP + 1) * step
        deepest = moves[moves.min(axis=1).argmax()]
        if deepest.min() < 1e-6 * step:
            break
        side, axis = divmod(int(deepest.argmin()), 3)
        region[side, axis] += inwards[side, 0] * deepest.min()
    return region


def _voxels(root: Entries, region: np.ndarray, default_mm: float) -> tuple[VoxelGrid, np.ndarray]:
    if "voxels" in root:
        voxels = root.group("voxels")
        voxels.refuse_misspelt("shape", "spacing_mm", "origin_mm", "affine")
        shape = checked_shape(voxels.array("shape", (3,)).tolist())
        origin = voxels.array("origin_mm", (3,)) if "origin_mm" in voxels else np.zeros(3)
        if "affine" in voxels:
            return VoxelGrid(shape, voxels.array("affine", (4, 4))), origin
        spacing = voxels.array("spacing_mm", (3,))
    else:
        origin, spacing = region[0], np.full(3, default_mm)
        shape = checked_shape(((region[1] - region[0]) / default_mm + 1 + 1e-6).tolist())
    affine = VoxelGrid.from_spacing(shape, spacing).affine.copy()
    affine[:3, 3] = origin
    return VoxelGrid(shape, affine), origin
