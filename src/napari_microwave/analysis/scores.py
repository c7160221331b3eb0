"""How close an image is to the truth. docs/results.md defines the scores."""

import numpy as np
from numpy.linalg import norm
from numpy.typing import ArrayLike
from scipy import ndimage

from napari_microwave.inversion.iterates import Iterate
from napari_microwave.model.medium import Medium, on_voxels
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.results import Result
from napari_microwave.schema import require
from napari_microwave.survey.coverage import patient_voxels

BLUR_MM = 4.0  # the standard deviation of the Gaussian: finer detail is not resolved by the data
_DICE_THRESHOLD = 4.5  # ε over the liquid's, which sets gland and tumour apart

Scores = dict[str, float | None]


def score(
    iterate: Iterate | Result | ArrayLike, truth: Medium, *, conductivity: ArrayLike | None = None
) -> Scores:
    """The scores of an image against the medium. One that an empty truth leaves undefined is None.

    The image is an iterate, a result, or any method's array of ε on the medium's voxels.
    `conductivity` is such an array of σ in S/m.
    """
    require(
        isinstance(truth, Medium),
        f"The truth must be a medium from `place`, not a {type(truth).__name__}.",
    )
    scene = truth.scene
    if isinstance(iterate, Iterate | Result):
        last = final_iterate(iterate)
        scene, iterate = last.scene, last.permittivity()
        conductivity = last.conductivity() if conductivity is None else conductivity
    truth, chest, voxels = truth.resampled_to(scene), patient_voxels(scene), scene.voxels
    images = on_voxels(scene, iterate, "ε"), truth.permittivity
    found, true = (np.where(chest, 1, image / truth.scene.background) for image in images)
    smooth = blurred(found - 1, voxels), blurred(true - 1, voxels)
    dense = np.array([found, true]) >= _DICE_THRESHOLD
    scores = {
        "error": _error(found - 1, true - 1),
        "blurred_error": _error(*smooth),
        "dice": _ratio(2 * dense.all(axis=0).sum(), dense.sum()),
        "centroid_mm": None,
        "peak": float(found.max()),
        "peak_error": _ratio(abs(found.max() - true.max()), true.max()),
    }
    if min(map(np.max, smooth)) > 0:
        centres = [ndimage.center_of_mass(image * (image >= image.max() / 2)) for image in smooth]
        scores["centroid_mm"] = float(norm(np.subtract(*centres) * voxels.spacing_mm))
    if conductivity is not None:
        images = on_voxels(scene, conductivity, "σ"), truth.conductivity
        pair = [np.where(chest, 0, image - truth.scene.background_conductivity) for image in images]
        scores["conductivity_error"] = _error(*pair)
        scores["conductivity_blurred_error"] = _error(*(blurred(image, voxels) for image in pair))
    return scores


def final_iterate(image: Iterate | Result) -> Iterate:
    """The last iterate of a result, or the iterate itself."""
    if isinstance(image, Iterate):
        return image
    require(image.iterates, "A result has no iterate yet. Let its reconstruction run for longer.")
    return image.final


def blurred(values: np.ndarray, voxels: VoxelGrid) -> np.ndarray:
    """A volume after the Gaussian blur of `BLUR_MM`."""
    return ndimage.gaussian_filter(values, np.divide(BLUR_MM, voxels.spacing_mm))


def _ratio(above: float, below: float) -> float | None:
    return float(above / below) if below else None


def _error(found: np.ndarray, true: np.ndarray) -> float | None:
    return _ratio(*(np.square(image).sum(dtype=float) ** 0.5 for image in (found - true, true)))
