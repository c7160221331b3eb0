"""The figure of a difference between two images."""

from pathlib import Path

import numpy as np
from matplotlib.figure import SubFigure

from napari_microwave.diagnostics.differences import NOT_TRUSTED, Difference
from napari_microwave.io.results import figures
from napari_microwave.model.phantoms.voxels import VoxelGrid

_INCHES = 7.5


def save_difference(path: Path, difference: Difference, overwrite: bool) -> None:
    """The warnings, and slices through the largest change of ε, which is ringed."""
    voxels, largest = difference.voxels, difference.permittivity.voxel
    centre = largest or tuple(size // 2 for size in voxels.shape)
    changes = {"change of ε": difference.permittivity, "change of σ (S/m)": difference.conductivity}
    volumes = {label: change.values for label, change in changes.items() if change is not None}
    headline = "" if difference.explained else NOT_TRUSTED
    warnings = figures.wrapped([*difference.warnings], _INCHES)
    banner = 0.4 * bool(headline) + figures.LINE_INCHES * len(warnings)
    heights = [banner + 0.1] * bool(banner) + [3.7 if voxels.is_2d else 0.3 + 2.4 * len(volumes)]
    with figures.saved_figure(path, (_INCHES, sum(heights)), overwrite) as figure:
        *top, below = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat
        for part in top:
            figures.draw_verdict(part, headline, warnings)
        below.suptitle(difference.outcome(), fontsize=9)
        table = (1, len(volumes)) if voxels.is_2d else (len(volumes), 1)
        parts = below.subfigures(*table, squeeze=False).flat
        for part, (label, values) in zip(parts, volumes.items(), strict=True):
            figures.draw_slices(part, {"Change": values}, centre, voxels, label, "RdBu_r")
            reach = float(np.abs(values).max()) or 1.0
            for image in (image for panel in part.axes for image in panel.images):
                image.set_clim(-reach, reach)
            if largest is not None:
                _ring(part, largest, voxels)


def _ring(part: SubFigure, voxel: tuple[int, ...], voxels: VoxelGrid) -> None:
    _, first, steps = figures.coordinates(voxels)
    slices = [panel for panel in part.axes if panel.images]
    for panel, normal in zip(slices, (2, 1, 0), strict=False):
        place = np.delete(first + steps * voxel, normal)
        panel.plot(
            *place, "ko", markersize=20, fillstyle="none", mew=0.8, scalex=False, scaley=False
        )
