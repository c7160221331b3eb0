"""How a simulation brings a phantom and antennas together.

Either an array of dipoles is fitted round the phantom, or the phantom is moved into a scanner.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.shapes import box_round, norm
from napari_microwave.schema import require
from napari_microwave.settings import Settings
from napari_microwave.survey.arrays import bowl, cylinder, ring
from napari_microwave.survey.coverage import enclosing, is_patient
from napari_microwave.survey.imaged_nodes import on_antennas
from napari_microwave.survey.scan import Antennas

_SEARCH_STEP_MM = 0.05  # along the way to the patient: far below any voxel
_STAND_OFF_MM = 10.0  # from tissue to antennas, since the nodes beside those are not sought
_SMALLEST_MM = 15.0  # of the half widths that an array is fitted to, so that antennas stay apart
_CHEST_SHARE = 0.15  # of a face of the phantom's box: tissue over this much of it is a cut
# A phantom is in the scanner's frame already if so much of it is in the liquid, and all but a
# trace of the rest is in the patient.
_LEAST_IN_LIQUID, _MOST_ELSEWHERE = 0.25, 0.02


def antennas_round(medium: Medium, settings: Settings) -> Antennas:
    """A ring, cylinder or bowl that fits round the tissue, in the frame of the phantom's affine.

    Its axis points to the chest, towards which a bowl opens.
    """
    scene, occupied, count = medium.scene, _tissue(medium), settings.antenna_count
    stride = np.maximum(2 // np.array(scene.voxels.spacing_mm), 1).astype(int)  # about 2 mm
    indices = np.argwhere(occupied[*(np.s_[::step] for step in stride)]) * stride
    turn = np.eye(3) if scene.flat else towards_chest(occupied)
    points = (indices if len(indices) else np.argwhere(occupied)) * scene.voxels.spacing_mm @ turn
    lower, upper = box_round(points)
    centre = (lower + upper) / 2
    radius = max(np.hypot(*(points - centre)[:, :2].T).max(), _SMALLEST_MM) + _STAND_OFF_MM
    if settings.sources == "ring":
        array = ring(count, radius, along="tangent" if settings.polarisation == "TE" else "z")
    elif settings.sources == "cylinder":
        array = cylinder(count, radius, max(upper[2] - lower[2], 2 * _SMALLEST_MM))
    else:  # of some half ellipsoids that hold the tissue, from shallow to deep, the smallest
        centre[2] = upper[2]
        points = points - centre
        extent = abs(points).max(axis=0).clip(_SMALLEST_MM)
        shapes = [extent * (1, 1, depth) for depth in np.geomspace(0.7, 1.5, 9)]
        fitted = [axes * norm(points / axes).max(initial=1) for axes in shapes]
        array = bowl(count, min(fitted, key=np.prod) + _STAND_OFF_MM)
    directions = np.asarray(array.directions) @ turn.T @ scene.world_axes.T
    return Antennas(array.ports, scene.to_world((array.positions_mm + centre) @ turn.T), directions)


def placement_findings(antennas: Antennas, medium: Medium) -> list[str]:
    """A warning if an antenna table seems to be in another frame than the phantom."""
    scene, occupied = medium.scene, medium.occupied
    if scene.scanner is not None or not occupied.any():
        return []
    places, buried = _on_voxels(medium, occupied, antennas.positions_mm)
    middle = np.array([(side.start + side.stop - 1) / 2 for side in _box(occupied)])
    outside = middle != middle.clip(*box_round(places))
    beside = (outside & (np.ptp(places, axis=0) > 1)).any()  # a flat array may face it
    if not (buried or beside):
        return []
    x, y, z = scene.voxels.to_world(middle)
    fault = f"Tissue covers {buried} of the antennas" if buried else "The array misses the phantom"
    return [
        f"{fault}. Give their table in the phantom's frame, where its middle is "
        f"({x:z.0f}, {y:z.0f}, {z:z.0f}) mm."
    ]


def positioned(medium: Medium, scanner: Scanner) -> Medium:
    """The medium in the scanner's frame. Its array stays as it is, and only its affine may change.

    Tissue that would replace a wall, metal or air is cut off. Tissue on an antenna is refused.
    """
    voxels, occupied, notes = medium.scene.voxels, medium.occupied, []
    tissue = np.argwhere(occupied)
    if not _is_in_place(voxels, tissue, scanner):
        voxels, note = _moved(voxels, _tissue(medium), scanner)
        notes.append(note)
    scene = replace(medium.scene, voxels=voxels, scanner=scanner)
    medium, touched = replace(medium, scene=scene), []
    for antenna in scanner.antennas:
        body = on_antennas(replace(scanner, antennas=(antenna,)))[:, None]
        surface = body + getattr(antenna, "radius_mm", 0) * np.vstack([np.eye(3), -np.eye(3)])
        if _on_voxels(medium, occupied, surface.reshape(-1, 3))[1]:
            touched.append(str(antenna.port))
    require(
        not touched,
        f"The phantom touches the antenna of port {', '.join(touched)}. Crop the phantom, choose a "
        "smaller one, or move the antennas outwards.",
    )
    points = voxels.to_world(tissue)
    outside = ~(_is_liquid(scanner, points) | is_patient(scanner, points))
    if not outside.any():
        return replace(medium, notes=tuple(notes))
    solids = enumerate(scanner.solids, 1)
    names = [*(f"the solid `{s.name}`" if s.name else f"solid {n}" for n, s in solids), "the air"]
    met = " and ".join(sorted({names[number] for number in scanner.solid_at(points[outside])}))
    notes.append(
        f"{outside.sum() * np.prod(voxels.spacing_mm) / 1e3:.2g} ml of tissue leaves the liquid "
        f"for {met}, and is cut off. Crop the phantom, or widen the scanner."
    )
    liquid = scene.background, scene.background_conductivity, *(scene.background_relaxation or [0])
    volumes: dict[str, Any] = {}
    for name, value in zip(("permittivity", "conductivity", "relaxation"), liquid, strict=False):
        if (volume := getattr(medium, name)) is not None:
            volumes[name] = volume.copy()
            volumes[name][*tissue[outside].T] = value
    return replace(medium, notes=tuple(notes), **volumes)


def towards_chest(occupied: np.ndarray) -> np.ndarray:
    """(array axis, bowl axis): a rotation whose z points to the face where most tissue ends."""
    box = occupied[_box(occupied)]
    shares = [box.take(end, axis).mean() for axis in (2, 1, 0) for end in (-1, 0)]
    face = int(np.argmax(shares)) if max(shares) > _CHEST_SHARE else 0
    return _upright(2 - face // 2, 1 - 2 * (face % 2))


def _upright(axis: int, sign: float) -> np.ndarray:
    """A rotation (3, 3) by right angles, whose last column is that axis with that sign."""
    return np.roll(np.eye(3), 2 - axis, axis=1) * (1, sign, sign)


def _box(occupied: np.ndarray) -> tuple[slice, ...]:
    """The slices of the least box that holds all that is marked."""
    return ndimage.find_objects(occupied.view(np.uint8))[0]


def _tissue(medium: Medium) -> np.ndarray:
    """Marks the voxels of tissue. An empty phantom is placed as if all of them were."""
    occupied = medium.occupied
    return occupied if occupied.any() else ~occupied


def _on_voxels(medium: Medium, occupied: np.ndarray, points_mm: np.ndarray) -> tuple[Any, int]:
    """The nearest voxel (point, axis) of each point, and how many of those are `occupied`."""
    indices = np.rint(medium.scene.from_world(points_mm) / medium.scene.voxels.spacing_mm)
    indices[:, 2] *= not medium.scene.flat
    return indices, ndimage.map_coordinates(occupied, indices.T, order=0).sum()


def _is_liquid(scanner: Scanner, points_mm: np.ndarray) -> np.ndarray:
    """(point,): marks the points in any material like the liquid. Air serves if that is air."""
    liquid = scanner.liquid.permittivity_at(1e9)
    alike = [not m.is_metal and m.permittivity_at(1e9) == liquid for m in scanner.materials]
    return np.array(alike)[scanner.material_at(points_mm)]


def _is_in_place(voxels: VoxelGrid, tissue: np.ndarray, scanner: Scanner) -> bool:
    """Whether the phantom's axes lie along the scanner's, and its tissue in liquid and patient."""
    along = voxels.affine[:3, :3] / voxels.spacing_mm
    if not (len(tissue) and np.allclose(along, along.round(), atol=1e-5)):
        return False
    points = voxels.to_world(tissue[:: 1 + len(tissue) // 50_000])  # enough to tell the shares
    within = (points == points.clip(*scanner.bounds_mm)).all(axis=1)  # a liquid may have no end
    wet = _is_liquid(scanner, points) & within
    elsewhere = ~(wet | is_patient(scanner, points))
    return wet.mean() >= _LEAST_IN_LIQUID and elsewhere.mean() <= _MOST_ELSEWHERE


def _moved(voxels: VoxelGrid, occupied: np.ndarray, scanner: Scanner) -> tuple[VoxelGrid, str]:
    """The voxels turned by right angles and shifted into the scanner, and a note that says so."""
    target = box_round(Antennas.feeds_of(scanner).positions_mm).mean(axis=0)
    upright, distance_mm = _way_to_patient(scanner, target)
    # An array that is stored mirrored stays so, or a left breast would become a right one.
    handed = upright * (np.sign(np.linalg.det(voxels.affine)), 1, 1)
    affine = np.eye(4)
    affine[:3, :3] = handed @ towards_chest(occupied).T * voxels.spacing_mm
    ends = (affine[:3, :3] @ [(side.start - 0.5, side.stop - 0.5) for side in _box(occupied)]).T
    how = "it is centred among the feeds"
    if distance_mm:
        target += upright[:, 2] * (distance_mm - np.ptp(ends @ upright[:, 2]) / 2)
        how = "its chest meets the scanner's patient"
    affine[:3, 3] = target - ends.mean(axis=0)
    x, y, z = target
    return VoxelGrid(voxels.shape, affine), (
        f"The phantom was moved into the scanner's frame, so that {how}. The middle of its tissue "
        f"is at ({x:z.0f}, {y:z.0f}, {z:z.0f}) mm."
    )


def _way_to_patient(scanner: Scanner, start_mm: np.ndarray) -> tuple[np.ndarray, float]:
    """A rotation whose z points to the patient, and her distance that way; 0 if she is not met."""
    nearest = enclosing(replace(scanner, positions=()))[len(scanner.antennas) :]
    if len(nearest):
        way = (nearest - scanner.feeds_mm).mean(axis=0)
        upright = _upright(axis := abs(way).argmax(), np.sign(way[axis]))
        steps = np.arange(0, np.ptp(scanner.bounds_mm, axis=0).max() + 1, _SEARCH_STEP_MM)
        if met := is_patient(scanner, start_mm + np.outer(steps, upright[:, 2])).argmax():
            return upright, steps[met]
    return np.eye(3), 0.0
