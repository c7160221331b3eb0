"""The scene in an HDF5 file. Measurements and results store it alike."""

import h5py
import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.hdf5 import Entries
from napari_microwave.io.scanners import check_scanner, scanner_from_text, scanner_text
from napari_microwave.model.mesh import MIN_MARGIN, OVERLAP
from napari_microwave.model.phantoms.voxels import VoxelGrid, checked_shape
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import UNIT_MM, Scene

SCENE_ENTRIES = (
    "domain_mm", "region_mm", "background_permittivity", "background_conductivity",
    "background_relaxation", "walls", "scaling", "unit_mm", "voxels",
)  # fmt: skip
_OPEN_MARGIN = 3  # steps


def write_scene(file: h5py.Group, scene: Scene) -> None:
    file.attrs.update(
        domain_mm=scene.domain_mm,
        region_mm=scene.region_mm,
        background_permittivity=scene.background,
        background_conductivity=scene.background_conductivity,
        walls=scene.walls,
        scaling=scene.scaling,
        unit_mm=scene.unit_mm,
    )
    if scene.background_relaxation is not None:
        file.attrs["background_relaxation"] = scene.background_relaxation
    if scene.scanner is not None:
        file["scanner"] = scanner_text(scene.scanner)
    file.create_group("voxels").attrs.update(shape=scene.voxels.shape, affine=scene.voxels.affine)


def read_scene(
    root: Entries,
    receivers_mm: np.ndarray | None = None,
    sampling_mm: float = 4.0,
    walls: str | None = None,
) -> tuple[Scene, np.ndarray]:
    """The scene, and where its origin (axis,) lies in the file's own frame.

    A file with no region gets one that suits the receivers (receiver, axis) and this mesh step.
    `walls` replace those of the file.
    """
    # Nothing varies along z in an image of one slice, so its boxes need no depth.
    flat = "voxels" in root and root.group("voxels").array("shape", (3,))[2] == 1
    axes = slice(2 if flat else 3)
    domain = _box(root, "domain_mm", axes)
    if (across := (domain[1] - domain[0]).max()) < 2:
        raise root.error(
            "domain_mm", f"is {across:.3g} mm across, so it seems to be in metres. Check that "
            "lengths are in mm."
        )  # fmt: skip
    walls = walls or read_walls(root)
    if "region_mm" in root or receivers_mm is None:
        region = _box(root, "region_mm", axes)
        if ((region[0] <= domain[0]) | (region[1] >= domain[1]))[axes].any():
            raise root.error("region_mm", "reaches the boundary of `domain_mm`. Shrink it.")
    else:
        region = _free_region(domain, receivers_mm, sampling_mm, walls)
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
    scaling = _choice(root, "scaling", ("physical", "paper"), "physical")
    unit = root.array("unit_mm", (3,)) if "unit_mm" in root else np.full(3, UNIT_MM)
    if (unit <= 0).any():
        raise root.error("unit_mm", "is not positive. Leave it out for physical units.")
    voxels, origin = _voxels(root, region, sampling_mm / 2)
    scene = Scene(
        voxels, domain - origin, region - origin, background, scaling, tuple(unit.tolist()),
        *_loss(root), walls, stored_scanner(root),
    )  # fmt: skip
    return scene, origin


def read_walls(root: Entries) -> str:
    """The first release knew only Neumann boundaries. The later ones took a file from elsewhere
    for open space, even one of version 1. One that states its region keeps its first meaning."""
    is_first = root.version == 1 and "scan" not in root and "region_mm" in root
    neumann = "format" in root or is_first
    assumed = "reflecting" if neumann else "absorbing"
    return _choice(root, "walls", ("reflecting", "absorbing"), assumed)


def stored_scanner(root: Entries) -> Scanner | None:
    # Before version 3, an entry of this name was a note of the user's own.
    if root.version < 3:
        return None
    root.refuse_misspelt("scanner", "scan")
    if "scanner" not in root:
        return None
    text = root.text("scanner")
    try:
        scanner = scanner_from_text(text)
        # One that we stored has been used already, and its result must stay readable.
        if "format" not in root:
            check_scanner(scanner)
    except InputError as error:
        raise root.error("scanner", f"cannot be used: {error}") from error
    return scanner


def _choice(root: Entries, name: str, choices: tuple[str, ...], default: str) -> str:
    found = root.text(name, default)
    if (word := found.strip().lower()) not in choices:
        raise root.error(name, f"is {found[:40]!r}. Use {' or '.join(choices)}.")
    return word


def _loss(root: Entries) -> tuple[float, tuple[float, ...] | None]:
    """The liquid's conductivity, and its Debye pole if it has one."""
    conductivity = root.number("background_conductivity", 0.0)
    if not 0 <= conductivity <= 10:
        raise root.error(
            "background_conductivity", f"is {conductivity:g}. Give it in S/m, 0 to 10."
        )
    if "background_relaxation" not in root:
        return conductivity, None
    strength, picoseconds = root.array("background_relaxation", (2,)).tolist()
    if not (0 < strength <= 100 and 0.01 <= picoseconds <= 1e5):
        raise root.error(
            "background_relaxation", f"is {strength:g}, {picoseconds:g}. Give Δε, and then τ in ps."
        )
    return conductivity, (strength, picoseconds)


def _box(root: Entries, name: str, axes: slice) -> np.ndarray:
    box = root.array(name, (2, 3))
    if (box[1] <= box[0])[axes].any():
        raise root.error(name, "is empty. Give its lower corner, and then its upper corner.")
    return box


def _free_region(
    domain: np.ndarray, receivers_mm: np.ndarray, step: float, walls: str
) -> np.ndarray:
    """A box that keeps the distance which the mesh needs from the boundary and every receiver."""
    inwards = np.array([[1], [-1]])
    # In open space a receiver may lie anywhere, but no object lies beyond one.
    margin, clearance = (MIN_MARGIN, OVERLAP + 1) if walls == "reflecting" else (_OPEN_MARGIN, 0)
    region = domain + inwards * margin * step
    while (region[1] > region[0]).all():
        # (receiver, face): how far each face would have to move to be clear of each receiver.
        moves = (inwards * (receivers_mm[:, None] - region)).reshape(-1, 6) + clearance * step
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
