"""The folder of a radar image."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.io.phantoms.nifti import write_nifti
from napari_microwave.io.results.outputs import refuse_earlier_outputs
from napari_microwave.io.writing import atomic, claim, write_text, writing
from napari_microwave.radar.beamforming import RadarImage
from napari_microwave.settings import Settings

FORMAT_VERSION = 1


def write_radar(
    folder: str | Path,
    image: RadarImage,
    settings: Settings,
    *,
    credit: str = "",
    overwrite: bool = False,
) -> dict[str, Any]:
    """Writes intensity.nii.gz, overview.png, settings.toml and summary.json, and returns that."""
    from napari_microwave.io.results.figures import save_radar_overview  # slow to import

    folder = Path(folder).expanduser()
    claim_radar(folder, overwrite)
    with writing(folder):
        (folder / "summary.json").unlink(missing_ok=True)
    with atomic(folder / "intensity.nii.gz", overwrite) as partial:
        write_nifti(partial, image.intensity, image.voxels)
    save_radar_overview(folder / "overview.png", image, overwrite)
    write_text(folder / "settings.toml", settings.to_toml(), overwrite)
    summary = {
        "format_version": FORMAT_VERSION,
        "quantity": "radar intensity, relative to its peak",
        "beamformer": settings.beamformer,
        "background_permittivity": image.permittivity,
        "peak_mm": list(image.peak_mm),
        "signal_to_clutter_db": image.signal_to_clutter_db,
        "clear_peak": image.clear_peak,
        "warnings": list(image.warnings),
        "sweep": None if image.sweep is None else np.round(image.sweep, 4).tolist(),
        "shape": list(image.voxels.shape),
        "spacing_mm": list(image.voxels.spacing_mm),
        "credit": credit,
    }
    write_text(folder / "summary.json", json.dumps(summary, indent=2) + "\n", overwrite)
    return summary


def claim_radar(folder: Path, overwrite: bool) -> None:
    """A reconstruction has files of the same names, which must not describe another image."""
    if any(os.path.lexists(folder / name) for name in ("result.h5", "unfinished")):
        raise InputError(f"{folder}: it holds a reconstruction. Choose another folder.")
    if not overwrite:
        refuse_earlier_outputs(folder)
        claim(folder / "intensity.nii.gz", overwrite)
