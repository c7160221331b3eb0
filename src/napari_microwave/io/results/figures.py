"""Figures for papers. They use neither pyplot nor a display, and may be made in any thread."""

import io
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from napari_microwave.analysis.differences import NOT_TRUSTED, Difference
from napari_microwave.analysis.radar import RadarImage
from napari_microwave.analysis.scores import BLUR_MM, patient_voxels
from napari_microwave.io.results.fonts import make_legible
from napari_microwave.io.results.summary import NOT_EXPLAINED, given
from napari_microwave.io.writing import atomic
from napari_microwave.model.medium import Medium
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.results import Result
from napari_microwave.survey.plane_waves import AXES

_ONE_AT_A_TIME = threading.Lock()  # all figures share Matplotlib's parser for tick labels
_MOST_WARNINGS = 5
_LINE_INCHES, _LETTERS_AN_INCH = 0.14, 15.5  # of the warnings' type


@contextmanager
def saved_figure(
    path: str | Path, inches: tuple[float, float], overwrite: bool, dpi: int = 200
) -> Iterator[Figure]:
    with atomic(path, overwrite) as partial, _ONE_AT_A_TIME:
        figure = Figure(inches, layout="constrained")
        yield figure
        make_legible(figure)
        drawn = io.BytesIO()  # Matplotlib's writer of PDF does not recover from a full disk
        with rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
            figure.savefig(drawn, format=partial.suffix[1:], dpi=dpi)
        partial.write_bytes(drawn.getbuffer())


@contextmanager
def _figure_rows(
    path: str | Path,
    overwrite: bool,
    headline: str,
    warnings: Sequence[str],
    heights: list[float],
    width: float = 7.5,
) -> Iterator[list[SubFigure]]:
    """Rows of these heights in inches, under a banner if there is a headline or a warning."""
    shown = list(warnings[:_MOST_WARNINGS])
    if hidden := len(warnings) - len(shown):
        shown.append(f"summary.json has {hidden} more.")
    wrapper = textwrap.TextWrapper(
        int(_LETTERS_AN_INCH * width), initial_indent="• ", subsequent_indent="   ", max_lines=4
    )
    lines = [line for warning in shown for line in wrapper.wrap(warning)]
    if banner := 0.4 * bool(headline) + _LINE_INCHES * len(lines):
        heights = [banner + 0.1, *heights]
    with saved_figure(path, (width, sum(heights)), overwrite) as figure:
        rows = list(figure.subfigures(len(heights), squeeze=False, height_ratios=heights).flat)
        if banner:
            top, ink = rows.pop(0), "white" if headline else "black"
            top.set_facecolor("firebrick" if headline else "lemonchiffon")
            if headline:
                top.suptitle(headline, color=ink, weight="bold", fontsize=11)
            top.text(
                0.015, 0.08, "\n".join(lines), color=ink, size=8, va="bottom", parse_math=False
            )
        yield rows


def save_overview(path: str | Path, result: Result, truth: Medium | None, overwrite: bool) -> None:
    """The verdict, slices through the strongest contrast, and the course of the misfit."""
    final, voxels = result.final, result.final.scene.voxels
    found, truth = final.permittivity(), truth and truth.resampled_to(final.scene)
    guide = (found if truth is None else truth.permittivity) - final.scene.background
    centre = strongest(guide * ~patient_voxels(final.scene), np.array(voxels.spacing_mm))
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
    headline = NOT_EXPLAINED * (result.explained is False) if final.stopped else "Incomplete run"
    heights = [height, 2.4]
    with _figure_rows(path, overwrite, headline, result.warnings, heights, width) as (
        middle,
        below,
    ):
        parts = middle.subfigures(rows, columns, squeeze=False).flat
        for part, (label, colours, volume, true) in zip(parts, quantities, strict=True):
            volumes = {"Reconstruction": volume}
            if true is not None:
                volumes = {"Truth": true, **volumes, "|Difference|": np.abs(volume - true)}
            _draw_slices(part, volumes, centre, voxels, label, colours)
        _draw_misfit(panel := below.subplots(), result)
        panel.set_title(given(result, truth), fontsize=9)


def save_radar_overview(path: str | Path, image: RadarImage, overwrite: bool) -> None:
    """Any doubts, slices through the peak, and the focus over a sweep."""
    headline = "" if image.clear_peak else "No clear peak"
    heights = [4.5 if image.voxels.is_2d else 2.6] + [1.8] * (image.sweep is not None)
    with _figure_rows(path, overwrite, headline, image.warnings, heights) as rows:
        peak = tuple(np.argwhere(image.intensity == image.intensity.max())[0].tolist())
        label = "radar intensity / peak"
        _draw_slices(rows[0], {"Intensity": image.intensity}, peak, image.voxels, label, "hot")
        if image.sweep is not None:
            panel = rows[1].subplots()
            panel.plot(*image.sweep.T, ".-")
            panel.set(xlabel="assumed permittivity", ylabel="focus")
            panel.spines[["top", "right"]].set_visible(False)


def save_difference(path: Path, difference: Difference, overwrite: bool) -> None:
    """The warnings, and slices through the largest change of ε, which is ringed."""
    voxels, largest = difference.voxels, difference.permittivity.voxel
    centre = largest or tuple(size // 2 for size in voxels.shape)
    changes = {"change of ε": difference.permittivity, "change of σ (S/m)": difference.conductivity}
    volumes = {label: change.values for label, change in changes.items() if change is not None}
    headline = "" if difference.explained else NOT_TRUSTED
    height = 3.7 if voxels.is_2d else 0.3 + 2.4 * len(volumes)
    _, first, steps = _coordinates(voxels)
    with _figure_rows(path, overwrite, headline, difference.warnings, [height]) as (row,):
        row.suptitle(difference.outcome(), fontsize=9)
        table = (1, len(volumes)) if voxels.is_2d else (len(volumes), 1)
        parts = row.subfigures(*table, squeeze=False).flat
        for part, (label, values) in zip(parts, volumes.items(), strict=True):
            _draw_slices(part, {"Change": values}, centre, voxels, label, "RdBu_r")
            reach = float(np.abs(values).max()) or 1.0
            for panel, normal in zip((p for p in part.axes if p.images), (2, 1, 0), strict=False):
                panel.images[0].set_clim(-reach, reach)
                if largest is not None:
                    place = np.delete(first + steps * largest, normal)
                    panel.plot(*place, "ko", ms=20, mfc="none", mew=0.8, scalex=False, scaley=False)


def strongest(contrast: np.ndarray, spacing_mm: np.ndarray) -> tuple[int, ...]:
    """The voxel where the blurred contrast peaks, or the middle of a uniform volume."""
    stride = np.maximum(BLUR_MM // spacing_mm, 1).astype(int)
    sparse = contrast[tuple(slice(None, None, step) for step in stride)]
    if not np.ptp(sparse):
        return tuple(size // 2 for size in contrast.shape)
    blurred = ndimage.gaussian_filter(np.abs(sparse), 2 * BLUR_MM / (spacing_mm * stride))
    return tuple((np.unravel_index(blurred.argmax(), blurred.shape) * stride).tolist())


def _coordinates(voxels: VoxelGrid) -> tuple[list[str], np.ndarray, np.ndarray]:
    """For each array axis its name, and in mm the first voxel's place and the step.

    They are the file's own, unless its axes are oblique and no one coordinate runs along each.
    """
    axes, spacing = voxels.affine[:3, :3], np.array(voxels.spacing_mm)
    along = np.abs(axes).argmax(axis=0)
    steps = axes[along, range(3)]
    if np.allclose(np.abs(steps), spacing):
        return [AXES[axis] for axis in along], voxels.affine[along, 3], steps
    return [f"array {name}" for name in AXES], np.zeros(3), spacing


def _draw_slices(
    part: SubFigure,
    volumes: dict[str, np.ndarray],
    centre: tuple[int, ...],
    voxels: VoxelGrid,
    label: str,
    colours: str,
) -> None:
    highest = max(float(volume.max()) for volume in volumes.values()) or 1.0
    names, first, steps = _coordinates(voxels)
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
