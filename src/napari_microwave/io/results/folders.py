"""The folders of a radar image, and of a difference between two images."""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.analysis.differences import Difference
from napari_microwave.analysis.radar import RadarImage
from napari_microwave.analysis.scores import BLUR_MM
from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.volumes import write_volume
from napari_microwave.io.results.outputs import (
    CHANGES,
    INTENSITY,
    discard_outputs,
    refuse_earlier_outputs,
)
from napari_microwave.io.writing import atomic, claim, write_text
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.settings import Settings

_RADAR_VERSION, _DIFFERENCE_VERSION = 1, 2


def claim_radar(folder: Path, overwrite: bool) -> None:
    _claim(folder, overwrite, "a reconstruction", own=(INTENSITY,))


def claim_difference(folder: Path, overwrite: bool) -> None:
    _claim(folder, overwrite, "an image", own=CHANGES)


def write_radar(
    folder: Path, image: RadarImage, settings: Settings, credit: str, overwrite: bool
) -> None:
    from napari_microwave.io.results.figures import save_radar_overview  # slow to import

    claim_radar(folder, overwrite)
    summary = {
        "format_version": _RADAR_VERSION,
        "quantity": "radar intensity, relative to its peak",
        "beamformer": settings.beamformer,
        "background_permittivity": image.permittivity,
        "peak_mm": list(image.peak_mm),
        "signal_to_clutter_db": image.signal_to_clutter_db,
        "clear_peak": image.clear_peak,
        "warnings": list(image.warnings),
        "sweep": None if image.sweep is None else np.round(image.sweep, 4).tolist(),
        "credit": credit,
    }
    with _filling(folder, {INTENSITY: image.intensity}, image.voxels, summary):
        save_radar_overview(folder / "overview.png", image, overwrite)
        write_text(folder / "settings.toml", settings.to_toml(), overwrite)


def read_intensity(folder: Path) -> tuple[np.ndarray, VoxelGrid] | None:
    """The radar image that a folder holds, if it holds one."""
    import nibabel

    if not (path := folder / INTENSITY).is_file():
        return None
    try:
        image: Any = nibabel.load(path)
        return np.atleast_3d(image.get_fdata()), VoxelGrid(image.shape, image.affine)
    except (OSError, EOFError, zlib.error, nibabel.filebasedimages.ImageFileError):
        raise InputError(f"{path}: it is damaged. Beamform the scan again.") from None


def write_difference(
    folder: Path, difference: Difference, sources: dict[str, str], overwrite: bool
) -> None:
    """`sources` name the "later" and the "earlier" result."""
    from napari_microwave.io.results.figures import save_difference  # slow to import

    claim_difference(folder, overwrite)
    change, loss, findings = difference.permittivity, difference.conductivity, difference.findings
    summary = {
        "format_version": _DIFFERENCE_VERSION,
        "quantity": "the later image less the earlier",
        "method": "subtracted images" if findings is None else "fitted difference of the scans",
        **sources,
        "explained": difference.explained,
        "comparable": difference.comparable,
        "warnings": list(difference.warnings),
        "largest_change": change.largest,
        "largest_change_mm": change.place_mm,
        "largest_conductivity_change": loss and loss.largest,
        "largest_conductivity_change_mm": loss and loss.place_mm,
        "blur_mm": BLUR_MM,
        "alarm": difference.alarm,
        "changes": findings and [{**asdict(f), "significant": f.significant} for f in findings],
        "motion": difference.motion and asdict(difference.motion),
    }
    values = change.values, loss and loss.values, difference.significance
    volumes = dict(zip(CHANGES, values, strict=True))
    with _filling(folder, volumes, difference.voxels, summary):
        save_difference(folder / "overview.png", difference, overwrite)


def _claim(folder: Path, overwrite: bool, other: str, own: tuple[str, ...]) -> None:
    """Another image has a summary and an overview too, which must go on describing it."""
    marks = {"result.h5", "unfinished", INTENSITY} - {*own}
    if any(os.path.lexists(folder / name) for name in marks):
        raise InputError(f"{folder}: it holds {other}. Choose another folder.")
    if not overwrite:
        refuse_earlier_outputs(folder)
    for name in own:
        claim(folder / name, overwrite)


@contextmanager
def _filling(
    folder: Path, volumes: Mapping[str, Any], voxels: VoxelGrid, summary: Mapping[str, Any]
) -> Iterator[None]:
    """Replaces an earlier image. The summary comes last."""
    discard_outputs(folder, kept=("settings.toml",))  # the command may have read it
    for name, volume in volumes.items():
        if volume is not None:
            with atomic(folder / name, overwrite=True) as partial:
                write_volume(partial, volume, voxels)
    yield
    grid = {"shape": list(voxels.shape), "spacing_mm": list(voxels.spacing_mm)}
    text = json.dumps({**summary, **grid}, indent=2)
    write_text(folder / "summary.json", text + "\n", overwrite=True)
