"""The folder of a difference between two images."""

import json
import os
from pathlib import Path
from typing import Any

from napari_microwave.diagnostics.differences import Change, Difference
from napari_microwave.diagnostics.scores import BLUR_MM
from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.nifti import write_nifti
from napari_microwave.io.results.outputs import refuse_earlier_outputs
from napari_microwave.io.writing import atomic, claim, write_text, writing

FORMAT_VERSION = 1
_VOLUMES = ("permittivity_change.nii.gz", "conductivity_change.nii.gz")
_OF_OTHER_IMAGES = ("result.h5", "unfinished", "intensity.nii.gz")


def claim_difference(folder: Path, overwrite: bool) -> None:
    """Other images have a summary and an overview too, which must go on describing them."""
    if any(os.path.lexists(folder / name) for name in _OF_OTHER_IMAGES):
        raise InputError(f"{folder}: it holds an image. Choose another folder for the difference.")
    if not overwrite:
        refuse_earlier_outputs(folder)
    for name in _VOLUMES:
        claim(folder / name, overwrite)


def write_difference(
    folder: Path, difference: Difference, sources: dict[str, str], overwrite: bool
) -> None:
    """`sources` name the "later" and the "earlier" result."""
    from napari_microwave.io.results.difference_figure import save_difference  # slow to import

    claim_difference(folder, overwrite)
    with writing(folder):
        # The summary goes first and comes last, so it never describes a mixture of two.
        for name in ("summary.json", *_VOLUMES):
            (folder / name).unlink(missing_ok=True)
    changes = difference.permittivity, difference.conductivity
    for name, change in zip(_VOLUMES, changes, strict=True):
        if change is not None:
            with atomic(folder / name, overwrite) as partial:
                write_nifti(partial, change.values, difference.voxels)
    save_difference(folder / "overview.png", difference, overwrite)
    summary = {
        "format_version": FORMAT_VERSION,
        "quantity": "the later image less the earlier",
        **sources,
        "explained": difference.explained,
        "comparable": difference.comparable,
        "warnings": list(difference.warnings),
        **_largest("largest_change", difference.permittivity),
        **_largest("largest_conductivity_change", difference.conductivity),
        "blur_mm": BLUR_MM,
        "shape": list(difference.voxels.shape),
        "spacing_mm": list(difference.voxels.spacing_mm),
    }
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n", overwrite)


def _largest(key: str, change: Change | None) -> dict[str, Any]:
    return {key: change and change.largest, f"{key}_mm": change and change.place_mm}
