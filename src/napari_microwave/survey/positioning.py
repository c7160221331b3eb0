"""Where a phantom lies in a scanner."""

from dataclasses import replace
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scanner import Scanner
from napari_microwave.survey.arrays_for import towards_chest
from napari_microwave.survey.coverage import enclosing, is_patient
from napari_microwave.survey.imaged_nodes import along_wires
from napari_microwave.survey.scan import Antennas

# A phantom is in the scanner's frame already if so much of it is in the liquid, and all but a
# trace of the rest is in the patient.
_LEAST_IN_LIQUID, _MOST_ELSEWHERE = 0.25, 0.02
_MOST_SAMPLES = 50_000
_SEARCH_STEP_MM = 0.05


def positioned(medium: Medium, scanner: Scanner) -> Medium:
    """The medium in the scanner's frame. Its array stays as it is, and only its affine may change.

    Tissue that would replace a wall, metal or air is cut off. Tissue on a wire is refused.
    """
    voxels, occupied, notes = medium.scene.voxels, medium.occupied, []
    tissue = np.argwhere(occupied)
    if not _is_in_place(voxels, tissue, scanner):
        voxels, note = _moved(voxels, occupied if len(tissue) else ~occupied, scanner)
        notes.append(note)
    medium = replace(medium, scene=replace(medium.scene, voxels=voxels, scanner=scanner))
    _refuse_touched_wires(medium, occupied, scanner)
    points = _in_world(voxels, tissue)
    outside = ~(_is_liquid(scanner, points) | is_patient(scanner, points))
    if outside.any():
        millilitres = outside.sum() * np.prod(voxels.spacing_mm) / 1e3
        notes.append(
            f"{millilitres:.2g} ml of tissue leaves the liquid for "
            f"{_names_at(scanner, points[outside])}, and is cut off. Crop the phantom, or widen "
            "the scanner."
        )
        medium = _without(medium, tissue[outside])
    return replace(medium, notes=tuple(notes))


def _in_world(voxels: VoxelGrid, indices: np.ndarray) -> np.ndarray:
    return indices @ voxels.affine[:3, :3].T + voxels.affine[:3, 3]


def _is_liquid(scanner: Scanner, points_mm: np.ndarray) -> np.ndarray:
    materials = np.array([(m.is_metal, m.permittivity_at(1e9)) for m in scanner.materials])
    liquid = (False, scanner.liquid.permittivity_at(1e9))  # air serves, if the liquid is air
    return (materials == liquid).all(axis=1)[scanner.material_at(points_mm)]


def _is_in_place(voxels: VoxelGrid, tissue: np.ndarray, scanner: Scanner) -> bool:
    along = np.abs(voxels.affine[:3, :3] / voxels.spacing_mm)
    if not (len(tissue) and np.allclose(along, along.round(), atol=1e-5)):
        return False
    points = _in_world(voxels, tissue[:: 1 + len(tissue) // _MOST_SAMPLES])
    lower, upper = scanner.bounds_mm  # a liquid may have no end
    wet = _is_liquid(scanner, points) & ((lower <= points) & (points <= upper)).all(axis=1)
    elsewhere = ~(wet | is_patient(scanner, points))
    return bool(wet.mean() >= _LEAST_IN_LIQUID and elsewhere.mean() <= _MOST_ELSEWHERE)


def _moved(voxels: VoxelGrid, occupied: np.ndarray, scanner: Scanner) -> tuple[VoxelGrid, str]:
    """Turned by right angles and shifted, with a sentence that says so."""
    feeds_mm = Antennas.feeds_of(scanner).positions_mm
    target = (feeds_mm.min(axis=0) + feeds_mm.max(axis=0)) / 2
    upwards, distance_mm = _way_to_patient(scanner, target)
    axis = int(np.abs(upwards).argmax())
    upright = np.roll(np.eye(3), 2 - axis, axis=1) * (1, upwards[axis], upwards[axis])
    # An array that is stored mirrored stays so, or a left breast would become a right one.
    handed = upright * (np.sign(np.linalg.det(voxels.affine)), 1, 1)
    affine = np.eye(4)
    affine[:3, :3] = handed @ towards_chest(occupied).T * voxels.spacing_mm
    indices = np.argwhere(occupied)
    ends = np.array([indices.min(axis=0) - 0.5, indices.max(axis=0) + 0.5]) @ affine[:3, :3].T
    how = "it is centred among the feeds"
    if distance_mm is not None:
        target = target + upwards * (distance_mm - np.ptp(ends[:, axis]) / 2)
        how = "its chest meets the scanner's patient"
    affine[:3, 3] = target - ends.mean(axis=0)
    middle = ", ".join(f"{mm:.0f}" for mm in target.round() + 0.0)
    return VoxelGrid(voxels.shape, affine), (
        f"The phantom was moved into the scanner's frame, so that {how}. The middle of its tissue "
        f"is at ({middle}) mm."
    )


def _way_to_patient(scanner: Scanner, start_mm: np.ndarray) -> tuple[np.ndarray, float | None]:
    """A direction along an axis, and how far off the patient is that way, if she is there."""
    ways = enclosing(replace(scanner, positions=()))[len(scanner.antennas) :]
    if len(ways):
        way = (ways - scanner.feeds_mm).mean(axis=0)
        upwards = np.where(np.arange(3) == np.abs(way).argmax(), np.sign(way), 0)
        steps = np.arange(0, np.ptp(scanner.bounds_mm, axis=0).max() + 1, _SEARCH_STEP_MM)
        if len(met := steps[is_patient(scanner, start_mm + np.outer(steps, upwards))]) and met[0]:
            return upwards, float(met[0])
    return np.array([0.0, 0, 1]), None


def _refuse_touched_wires(medium: Medium, occupied: np.ndarray, scanner: Scanner) -> None:
    scene, touched = medium.scene, []
    for wire in scanner.antennas:
        around = wire.radius_mm * np.vstack([np.eye(3), -np.eye(3)])
        points = (along_wires(replace(scanner, antennas=(wire,)))[:, None] + around).reshape(-1, 3)
        indices = np.rint(scene.from_world(points) / scene.voxels.spacing_mm).astype(int)
        if occupied[*indices[((indices >= 0) & (indices < occupied.shape)).all(axis=1)].T].any():
            touched.append(str(wire.port))
    if touched:
        raise InputError(
            f"The phantom touches the antenna of port {', '.join(touched)}. Crop the phantom, "
            "choose a smaller one, or move the antennas outwards."
        )


def _names_at(scanner: Scanner, points_mm: np.ndarray) -> str:
    """Of the solids that show at these points."""
    names = np.full(len(points_mm), "the air", object)
    for number, solid in enumerate(scanner.solids, 1):
        name = f"the solid `{solid.name}`" if solid.name else f"solid {number}"
        names[solid.contains(points_mm)] = name
    return " and ".join(sorted(set(names)))


def _without(medium: Medium, indices: np.ndarray) -> Medium:
    scene, cut = medium.scene, np.zeros(medium.scene.voxels.shape, bool)
    cut[*indices.T] = True
    liquid = {
        "permittivity": scene.background,
        "conductivity": scene.background_conductivity,
        "relaxation": (scene.background_relaxation or (0,))[0],
    }
    volumes: dict[str, Any] = {
        name: np.where(cut, np.float32(value), getattr(medium, name))
        for name, value in liquid.items()
        if getattr(medium, name) is not None
    }
    return replace(medium, **volumes)
