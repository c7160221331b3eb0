"""How close an image is to the truth. docs/results.md defines the scores."""

import numpy as np
from scipy import ndimage

from napari_microwave.inversion.iterates import Iterate
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Scene
from napari_microwave.survey.coverage import is_patient

BLUR_MM = 4.0
DICE_THRESHOLD = 4.5  # ε over the liquid's

Scores = dict[str, float | None]


def score(iterate: Iterate, truth: Medium) -> Scores:
    """Scores on the image's voxels. One that an empty truth leaves undefined is None."""
    truth = truth.resampled_to(iterate.scene)
    background, voxels = truth.scene.background, truth.scene.voxels
    found, true = iterate.permittivity() / background, truth.permittivity / background
    chest = patient_voxels(iterate.scene)
    found, true = np.where(chest, 1, found), np.where(chest, 1, true)
    smooth = blurred(found - 1, voxels), blurred(true - 1, voxels)
    inside = found >= DICE_THRESHOLD, true >= DICE_THRESHOLD
    scores: Scores = {
        "error": _error(found - 1, true - 1),
        "blurred_error": _error(*smooth),
        "dice": _ratio(2 * int(np.sum(inside[0] & inside[1])), inside[0].sum() + inside[1].sum()),
        "centroid_mm": None,
        "peak": float(found.max()),
        "peak_error": _ratio(abs(found.max() - true.max()), true.max()),
    }
    if min(volume.max() for volume in smooth) > 0:
        shift = (_centroid(smooth[0]) - _centroid(smooth[1])) * voxels.spacing_mm
        scores["centroid_mm"] = float(np.linalg.norm(shift))
    if (conductivity := iterate.conductivity()) is not None:
        liquid = truth.scene.background_conductivity
        pair = [np.where(chest, 0, v - liquid) for v in (conductivity, truth.conductivity)]
        scores["conductivity_error"] = _error(*pair)
        scores["conductivity_blurred_error"] = _error(*(blurred(v, voxels) for v in pair))
    return scores


def blurred(values: np.ndarray, voxels: VoxelGrid, sigma_mm: float = BLUR_MM) -> np.ndarray:
    return ndimage.gaussian_filter(values, np.divide(sigma_mm, voxels.spacing_mm))


def patient_voxels(scene: Scene) -> np.ndarray:
    """Marks the voxels in a scanner's patient. An image has her there, but a truth has liquid."""
    if scene.scanner is None:
        return np.array(False)
    shape = scene.voxels.shape
    points = scene.to_world(np.indices(shape).reshape(3, -1).T * scene.voxels.spacing_mm)
    return is_patient(scene.scanner, points).reshape(shape)


def _ratio(above: float, below: float) -> float | None:
    return float(above / below) if below else None


def _error(found: np.ndarray, true: np.ndarray) -> float | None:
    return _ratio(*(np.sqrt(np.square(v).sum(dtype=np.float64)) for v in (found - true, true)))


def _centroid(volume: np.ndarray) -> np.ndarray:
    return np.array(ndimage.center_of_mass(np.where(volume >= volume.max() / 2, volume, 0)))
