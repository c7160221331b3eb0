"""Figures for papers. They use neither pyplot nor a display, and may be made in any thread."""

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

from napari_microwave.experiment.medium import Medium
from napari_microwave.experiment.plane_waves import AXES
from napari_microwave.inversion.iterates import Result
from napari_microwave.inversion.scores import BLUR_MM
from napari_microwave.io.writing import atomic

_ONE_AT_A_TIME = threading.Lock()  # all figures share Matplotlib's parser for tick labels


@contextmanager
def saved_figure(
    path: str | Path, inches: tuple[float, float], overwrite: bool
) -> Iterator[Figure]:
    with atomic(path, overwrite) as partial, _ONE_AT_A_TIME:
        figure = Figure(inches, layout="constrained")
        yield figure
        figure.savefig(partial, dpi=200)


def save_overview(path: str | Path, result: Result, truth: Medium | None, overwrite: bool) -> None:
    """Three slices through the strongest contrast, above the course of the misfit."""
    final = result.final
    spacing = np.array(final.scene.voxels.spacing_mm)
    found = final.permittivity()
    guide = (found if truth is None else truth.permittivity) - final.scene.background
    centre = _strongest(guide, spacing)
    known = (None, None) if truth is None else (truth.permittivity, truth.conductivity)
    quantities = [("relative permittivity", "viridis", found, known[0])]
    if (conductivity := final.conductivity()) is not None:
        quantities.append(("conductivity (S/m)", "magma", conductivity, known[1]))
    # With a truth each quantity takes three rows, so the two stand side by side.
    rows, columns = (len(quantities), 1) if truth is None else (1, len(quantities))
    height = 2.4 * rows if truth is None else 7.4
    with saved_figure(path, (7.5 * columns, height + 2.4), overwrite) as figure:
        above, below = figure.subfigures(2, squeeze=False, height_ratios=[height, 2.4]).flat
        parts = above.subfigures(rows, columns, squeeze=False).flat
        for part, (label, colours, volume, true) in zip(parts, quantities, strict=True):
            volumes = {"Reconstruction": volume}
            if true is not None:
                volumes = {"Truth": true, **volumes, "|Difference|": np.abs(volume - true)}
            _draw_slices(part, volumes, centre, spacing, label, colours)
        _draw_misfit(below.subplots(), result)
        if not final.stopped:
            figure.suptitle("Incomplete run", color="firebrick")


def _strongest(contrast: np.ndarray, spacing_mm: np.ndarray) -> tuple[int, ...]:
    """The voxel where the blurred contrast peaks, or the middle of a uniform volume."""
    stride = np.maximum(BLUR_MM // spacing_mm, 1).astype(int)
    sparse = contrast[tuple(slice(None, None, step) for step in stride)]
    if not np.ptp(sparse):
        return tuple(size // 2 for size in contrast.shape)
    blurred = ndimage.gaussian_filter(np.abs(sparse), 2 * BLUR_MM / (spacing_mm * stride))
    return tuple((np.unravel_index(blurred.argmax(), blurred.shape) * stride).tolist())


def _draw_slices(
    part: SubFigure,
    volumes: dict[str, np.ndarray],
    centre: tuple[int, ...],
    spacing_mm: np.ndarray,
    label: str,
    colours: str,
) -> None:
    highest = max(float(volume.max()) for volume in volumes.values()) or 1.0
    compared = len(volumes) > 1
    panels = part.subplots(3, 3, sharey="row") if compared else part.subplots(1, 3)[:, None]
    for row, normal in zip(panels, (2, 1, 0), strict=True):
        across, up = (axis for axis in range(3) if axis != normal)
        place = f"{AXES[normal]} = {centre[normal] * spacing_mm[normal]:.0f} mm"
        for panel, (title, volume) in zip(row, volumes.items(), strict=True):
            edges = (np.array([np.zeros(3), volume.shape]) - 0.5) * spacing_mm
            image = panel.imshow(
                volume.take(centre[normal], axis=normal).T,
                cmap=colours,
                vmin=0,
                vmax=highest,
                origin="lower",
                interpolation="nearest",
                extent=(*edges[:, across], *edges[:, up]),
            )
            panel.set_title(f"{title}, {place}", fontsize=9)
            panel.set_xlabel(f"{AXES[across]} (mm)", fontsize=9)
            panel.tick_params(labelsize=8)
        row[0].set_ylabel(f"{AXES[up]} (mm)", fontsize=9)
    part.colorbar(image, ax=panels, label=label, shrink=0.8, aspect=30 if compared else 15)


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
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="iteration", ylabel="misfit / noise floor" if noisy else "misfit")
    panel.spines[["top", "right"]].set_visible(False)
    panel.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
