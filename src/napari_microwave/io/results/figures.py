"""Figures for papers. They use neither pyplot nor a display, and may be made in any thread."""

import textwrap
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from napari_microwave.diagnostics.scores import BLUR_MM
from napari_microwave.inversion.iterates import Result
from napari_microwave.io.results.fonts import make_legible
from napari_microwave.io.results.summary import NOT_EXPLAINED
from napari_microwave.io.writing import atomic
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.radar.beamforming import RadarImage
from napari_microwave.survey.plane_waves import AXES

_ONE_AT_A_TIME = threading.Lock()  # all figures share Matplotlib's parser for tick labels
_MOST_WARNINGS = 5
LINE_INCHES, _LETTERS_AN_INCH = 0.14, 15.5  # of the warnings' type


@contextmanager
def saved_figure(
    path: str | Path, inches: tuple[float, float], overwrite: bool
) -> Iterator[Figure]:
    with atomic(path, overwrite) as partial, _ONE_AT_A_TIME:
        figure = Figure(inches, layout="constrained")
        yield figure
        make_legible(figure)
        figure.savefig(partial, dpi=200)


def save_overview(path: str | Path, result: Result, truth: Medium | None, overwrite: bool) -> None:
    """The verdict, slices through the strongest contrast, and the course of the misfit."""
    final, voxels = result.final, result.final.scene.voxels
    found, truth = final.permittivity(), truth and truth.resampled_to(final.scene)
    guide = (found if truth is None else truth.permittivity) - final.scene.background
    centre = _strongest(guide, np.array(voxels.spacing_mm))
    known = (None, None) if truth is None else (truth.permittivity, truth.conductivity)
    quantities = [("relative permittivity", "viridis", found, known[0])]
    if (conductivity := final.conductivity()) is not None:
        quantities.append(("conductivity (S/m)", "magma", conductivity, known[1]))
    # A quantity takes one row of panels, one panel, or three rows; the last two stand side by side.
    one_row = (truth is None) != final.scene.flat
    rows, columns = (len(quantities), 1) if one_row else (1, len(quantities))
    if one_row:
        width, height = 7.5, 2.4 * rows
    else:
        width, height = (7.5, 3.4) if final.scene.flat else (7.5 * columns, 7.4)
    headline, warnings = _headline(result), wrapped(result.warnings, width)
    banner = 0.4 * bool(headline) + LINE_INCHES * len(warnings)
    heights = [banner + 0.1] * bool(banner) + [height, 2.4]
    with saved_figure(path, (width, sum(heights)), overwrite) as figure:
        *top, middle, below = figure.subfigures(
            len(heights), squeeze=False, height_ratios=heights
        ).flat
        for part in top:
            draw_verdict(part, headline, warnings)
        parts = middle.subfigures(rows, columns, squeeze=False).flat
        for part, (label, colours, volume, true) in zip(parts, quantities, strict=True):
            volumes = {"Reconstruction": volume}
            if true is not None:
                volumes = {"Truth": true, **volumes, "|Difference|": np.abs(volume - true)}
            draw_slices(part, volumes, centre, voxels, label, colours)
        _draw_misfit(below.subplots(), result)


def save_radar_overview(path: str | Path, image: RadarImage, overwrite: bool) -> None:
    """Any doubts, slices through the peak, and the focus over a sweep."""
    headline, warnings = "No clear peak" * (not image.clear_peak), wrapped([*image.warnings], 7.5)
    banner = 0.4 * bool(headline) + LINE_INCHES * len(warnings)
    heights = [banner + 0.1] * bool(banner) + [4.5 if image.voxels.is_2d else 2.6]
    heights += [1.8] * (image.sweep is not None)
    with saved_figure(path, (7.5, sum(heights)), overwrite) as figure:
        parts = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
        if banner:
            draw_verdict(next(parts), headline, warnings)
        peak = tuple(np.argwhere(image.intensity == image.intensity.max())[0].tolist())
        label = "radar intensity / peak"
        draw_slices(next(parts), {"Intensity": image.intensity}, peak, image.voxels, label, "hot")
        if image.sweep is not None:
            panel = next(parts).subplots()
            panel.plot(*image.sweep.T, ".-")
            panel.set(xlabel="assumed permittivity", ylabel="focus")
            panel.spines[["top", "right"]].set_visible(False)


def _headline(result: Result) -> str:
    if not result.final.stopped:
        return "Incomplete run"
    return NOT_EXPLAINED if result.explained is False else ""


def wrapped(warnings: list[str], inches: float) -> list[str]:
    shown = warnings[:_MOST_WARNINGS]
    if hidden := len(warnings) - len(shown):
        shown.append(f"summary.json has {hidden} more.")
    width = int(_LETTERS_AN_INCH * inches)
    return [
        line
        for warning in shown
        for line in textwrap.wrap(f"• {warning}", width, subsequent_indent="   ", max_lines=4)
    ]


def draw_verdict(part: SubFigure, headline: str, lines: list[str]) -> None:
    part.set_facecolor("firebrick" if headline else "lemonchiffon")
    if headline:
        part.suptitle(headline, color="white", weight="bold", fontsize=11)
    ink = "white" if headline else "black"
    part.text(0.015, 0.08, "\n".join(lines), color=ink, size=8, va="bottom", parse_math=False)


def _strongest(contrast: np.ndarray, spacing_mm: np.ndarray) -> tuple[int, ...]:
    """The voxel where the blurred contrast peaks, or the middle of a uniform volume."""
    stride = np.maximum(BLUR_MM // spacing_mm, 1).astype(int)
    sparse = contrast[tuple(slice(None, None, step) for step in stride)]
    if not np.ptp(sparse):
        return tuple(size // 2 for size in contrast.shape)
    blurred = ndimage.gaussian_filter(np.abs(sparse), 2 * BLUR_MM / (spacing_mm * stride))
    return tuple((np.unravel_index(blurred.argmax(), blurred.shape) * stride).tolist())


def coordinates(voxels: VoxelGrid) -> tuple[list[str], np.ndarray, np.ndarray]:
    """For each array axis its name, and in mm the first voxel's place and the step.

    They are the file's own, unless its axes are oblique and no one coordinate runs along each.
    """
    axes, spacing = voxels.affine[:3, :3], np.array(voxels.spacing_mm)
    along = np.abs(axes).argmax(axis=0)
    steps = axes[along, range(3)]
    if np.allclose(np.abs(steps), spacing):
        return [AXES[axis] for axis in along], voxels.affine[along, 3], steps
    return [f"array {name}" for name in AXES], np.zeros(3), spacing


def draw_slices(
    part: SubFigure,
    volumes: dict[str, np.ndarray],
    centre: tuple[int, ...],
    voxels: VoxelGrid,
    label: str,
    colours: str,
) -> None:
    highest = max(float(volume.max()) for volume in volumes.values()) or 1.0
    names, first, steps = coordinates(voxels)
    edges = first + (np.array([np.zeros(3), voxels.shape]) - 0.5) * steps
    normals = (2,) if voxels.shape[2] == 1 else (2, 1, 0)
    if len(volumes) > 1:
        panels = part.subplots(len(normals), len(volumes), sharey="row", squeeze=False)
    else:
        panels = part.subplots(1, len(normals), squeeze=False).T
    for row, normal in zip(panels, normals, strict=True):
        across, up = (axis for axis in range(3) if axis != normal)
        place = f"{names[normal]} = {round(first[normal] + centre[normal] * steps[normal])} mm"
        for panel, (title, volume) in zip(row, volumes.items(), strict=True):
            image = panel.imshow(
                volume.take(centre[normal], axis=normal).T,
                cmap=colours,
                vmin=0,
                vmax=highest,
                origin="lower",
                interpolation="nearest",
                extent=(*edges[:, across], *edges[:, up]),
            )
            panel.set_title(f"{title}, {place}" if len(normals) > 1 else title, fontsize=9)
            panel.set_xlabel(f"{names[across]} (mm)", fontsize=9)
            panel.tick_params(labelsize=8)
        row[0].set_ylabel(f"{names[up]} (mm)", fontsize=9)
    part.colorbar(image, ax=panels, label=label, shrink=0.8, aspect=30 if panels.size > 3 else 15)


def _draw_misfit(panel: Axes, result: Result) -> None:
    """One curve a stage, because each stage measures the misfit in a band of its own."""
    start, lowest, highest = 0, np.inf, 0.0
    named: set[str] = set()
    for _, group in groupby(result.iterates, lambda iterate: iterate.stage):
        stage = list(group)
        first, steps = stage[0], start + np.arange(len(stage))
        name = f"mesh {first.level}: {first.mesh.node_count:,} nodes"
        misfits = [iterate.misfit / (iterate.noise_floor or 1) for iterate in stage]
        panel.plot(steps, misfits, f"C{first.level}.-", label=None if name in named else name)
        named.add(name)
        start, lowest, highest = steps[-1], min(lowest, *misfits), max(highest, *misfits)
    if noisy := bool(result.final.noise_floor):
        panel.axhline(1, color="k", linestyle="--", linewidth=1, label="noise floor")
    if 0 < 10 * lowest < highest:
        panel.set_yscale("log")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    panel.set(xlabel="iteration", ylabel="misfit / noise floor" if noisy else "misfit")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
