"""The figure maker: overviews of any image, panels at a journal's width, and a study's plot.

Every figure is a page (`_page`) of rows, perhaps under a banner with the verdict. Every picture of
a volume on it is a `_Slice`. Figures need neither pyplot nor a display, and may be made in any
thread. Matplotlib is slow to import, so it is loaded only once something is drawn.
"""

from __future__ import annotations

import io
import textwrap
import threading
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from math import ceil
from pathlib import Path
from statistics import fmean
from string import ascii_lowercase
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field
from scipy import ndimage

from napari_microwave.analysis.differences import NOT_TRUSTED, Difference
from napari_microwave.analysis.radar import RadarImage
from napari_microwave.analysis.readings import profile
from napari_microwave.analysis.scores import BLUR_MM
from napari_microwave.analysis.uncertainty import voxel_sd
from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.summary import NOT_EXPLAINED, as_result, given, read_truth
from napari_microwave.io.writing import atomic
from napari_microwave.model.medium import Medium, resampled
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Placement
from napari_microwave.results import Result
from napari_microwave.schema import Schema, between, require, validated, wanted
from napari_microwave.survey.coverage import patient_voxels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

FIGURE_SUFFIXES = (".png", ".pdf", ".svg")
COLUMN_MM, PAGE_MM = 85.0, 175.0  # the widths of a journal's figures

_LABELS = {"permittivity": "ε/ε₀", "conductivity": "σ (S/m)", "intensity": "intensity / peak"}
_SWEPT = {"noise": "noise δ", "omega": "pulse", "variant": "variant"}
_SIGNED = "RdBu_r"  # the colours of a change, with white at zero
_OWN_COLOURS = {"difference": _SIGNED, "error-bar": "viridis"}  # their scales are their own too
_LEVELS = ("#c6d7f0", "#35c48b", "#f7d43a", "#f2558c")  # of the mesh's cells, as in the window
_STYLE: Any = {
    "font.size": 7,  # points: the least that journals take
    "axes.titlelocation": "left",
    "axes.labelpad": 1.5,
    "legend.frameon": False,
    "text.parse_math": False,  # dollar signs in a user's name are no formula
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
_ONE_AT_A_TIME = threading.Lock()  # the style is global to Matplotlib while it holds

_Panel = Literal["truth", "image", "second", "difference", "error-bar", "mesh", "profile", "data"]
_Axes = Annotated[str, wanted("x, y and z in any order", lambda axes: sorted(axes) == [*"xyz"])]
_FLAT = BeforeValidator(lambda values: np.ravel(values).tolist())  # takes one word, or an array
_RISING = wanted("the lower limit first", lambda limits: limits[0] < limits[1])


class FigureOptions(Schema):
    """The options of the command `figure`, which explains them. None follows from the image."""

    noun = "option of a figure"

    panels: Annotated[tuple[_Panel, ...], Field(max_length=26), _FLAT] | None = None  # a to z
    quantity: Literal["permittivity", "conductivity"] = "permittivity"
    axes: _Axes | None = None
    slice_mm: float | None = None
    colormap: Annotated[tuple[str, ...], _FLAT] = ("inferno",)
    limits: Annotated[tuple[float, float], _RISING] | None = None
    width_mm: Annotated[float, between(40, 1000, "in mm")] = PAGE_MM
    line_mm: Annotated[tuple[float, float, float, float, float, float], _FLAT] | None = None
    iterate: int | None = None
    channel: tuple[int, int] | None = None
    names: Annotated[tuple[str, ...], _FLAT] | None = None
    origin_mm: tuple[float, float, float] | None = None
    array_axes: _Axes = "xyz"


def plot(
    subject: Result | RadarImage, truth: Any = None, second: Any = None, **options: Any
) -> Figure:
    """A figure of a result or a radar image. A notebook shows it as it is.

    With no option it is the overview that their folders hold. With a `second` result, or any option
    of the command `figure` as a keyword, it has the chosen panels of one slice.
    """
    if isinstance(subject, Result):
        truth = read_truth(truth, as_result(subject))
    if options or second:
        return _panel_figure(subject, truth, second, validated(FigureOptions, options))
    return _overview(subject, truth) if isinstance(subject, Result) else _radar_overview(subject)


def save_figure(path: str | Path, figure: Figure, overwrite: bool, dpi: int = 600) -> None:
    """Writes a figure in the format that the suffix names."""
    is_known = str(path).lower().endswith(FIGURE_SUFFIXES)
    require(is_known, f"{path}: a figure is written as {', '.join(FIGURE_SUFFIXES)}.")
    with atomic(path, overwrite) as file:
        # In memory first: Matplotlib's writer of PDF does not recover from a full disk.
        file.write_bytes(_rendered(figure, file.suffix[1:], dpi))


def figure_arguments(options: Mapping[str, Any]) -> list[str]:
    """The options of the command `figure` that draw the same as these keywords of `plot`."""
    words = []
    for key, value in validated(FigureOptions, options).model_dump(exclude_defaults=True).items():
        if key == "names":  # one may begin with a dash
            words += [f"--name={name}" for name in value]
        else:
            words += [f"--{key.replace('_', '-')}", *map(_written, np.ravel(value))]
    return words


def _written(value: object) -> str:
    """A number has no exponent, with which a negative one would look like an option."""
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)


# The page


@contextmanager
def _page(
    width_mm: float, heights_mm: list, headline: str = "", warnings: Sequence[str] = ()
) -> Iterator[tuple[Figure, list[SubFigure]]]:
    """A figure and its rows, under a banner that is red for a `headline` or yellow for warnings."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.text import Text

    shown = [*warnings[:5], *["summary.json has more."] * (len(warnings) > 5)]
    letters = int(0.6 * width_mm)  # that a line holds, even in bold
    lines = textwrap.wrap(headline, letters)
    for warning in shown:
        lines += textwrap.wrap(f"• {warning}", letters, subsequent_indent="   ", max_lines=4)
    heights_mm = [3.3 * len(lines) + 3] * bool(lines) + heights_mm
    with _ONE_AT_A_TIME, rc_context(_STYLE):
        figure = Figure((width_mm / 25.4, sum(heights_mm) / 25.4), layout="constrained")
        rows = [*figure.subfigures(len(heights_mm), squeeze=False, height_ratios=heights_mm).flat]
        if lines:
            banner, ink = rows.pop(0), {"color": "white", "weight": "bold"} if headline else {}
            banner.set_facecolor("firebrick" if headline else "lemonchiffon")
            banner.text(0.015, 0.5, "\n".join(lines), ink, va="center", size=7.5)
        yield figure, rows
        # A user's name may be in a script that Matplotlib's own font lacks.
        for text in figure.findobj(Text):
            families = dict.fromkeys(filter(None, map(_family_with, text.get_text())))
            text.set(text=spelt_out(text.get_text()), family=[*text.get_fontfamily(), *families])
    # A notebook asks for this. Matplotlib itself shows a figure only once pyplot is in use.
    vars(figure)["_repr_png_"] = partial(_rendered, figure, "png", 130)


def _rendered(figure: Figure, kind: str, dpi: int) -> bytes:
    """The content of a file of this kind, such as "png"."""
    from matplotlib import rc_context

    with _ONE_AT_A_TIME, rc_context(_STYLE):
        figure.savefig(drawn := io.BytesIO(), format=kind, dpi=dpi)
    return drawn.getvalue()


def spelt_out(text: str) -> str:
    """The text, with code points for the letters that no font has. Boxes would all look alike."""
    return "".join(c if _family_with(c) is not None else f"<U+{ord(c):04X}>" for c in text)


@cache
def _family_with(letter: str) -> str | None:
    """The family of an installed font that has a letter: "" for the default, None for none."""
    from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

    if letter == "\n" or get_font(findfont(FontProperties())).get_char_index(ord(letter)):
        return ""
    for entry in sorted(fontManager.ttflist, key=lambda entry: entry.name):
        # Last Resort has a box for every letter. A listed font may have been removed since.
        is_plain = (entry.style, entry.weight) == ("normal", 400) and "Last" not in entry.name
        font = is_plain and Path(entry.fname).is_file() and get_font(entry.fname)
        if font and font.scalable and font.get_char_index(ord(letter)):
            return entry.name
    return None


@dataclass(frozen=True, eq=False)
class _Slice:
    """One plane of voxels, and the coordinates that it is drawn in. All is by the array's axes."""

    voxels: VoxelGrid
    names: Sequence[str]  # (axis,)
    first_mm: np.ndarray  # (axis,): the place of the first voxel
    steps_mm: np.ndarray  # (axis,): negative where a coordinate falls
    axes: Sequence[int]  # the one across the plane, the one down the page, and the one to the right
    index: int  # of the plane

    def of(self, volume: np.ndarray) -> np.ndarray:
        """(down, right): the plane's values."""
        return volume.transpose(self.axes)[self.index]

    def mm(self, indices: Any) -> np.ndarray:
        """Where voxel indices (..., axis) lie, as (across | down | right, ...)."""
        return (self.first_mm + self.steps_mm * indices).T[[*self.axes]]

    def frame(self, panel: Axes) -> tuple[float, float, float, float]:
        """Gives a panel the plane's extent and labels. Returns its left, right, bottom and top."""
        normal, down, right = (self.names[axis] for axis in self.axes)
        _, y, x = self.mm(np.array([(0, 0, 0), self.voxels.shape]) - 0.5)
        place = "" if self.voxels.is_2d else f", at {normal} = {self.mm(self.index)[0]:.4g} mm"
        panel.set(xlabel=f"{right} (mm){place}", ylabel=f"{down} (mm)")
        panel.set(xlim=x, ylim=y[::-1], aspect="equal")
        panel.locator_params(nbins=4, steps=[1, 2, 5, 10])
        return x[0], x[1], y[1], y[0]

    def draw(self, panel: Axes, volume: np.ndarray, colours: Any, limits: Any) -> Any:
        """Draws the plane of a volume, and returns the image, for its colour bar."""
        style: Any = {"clim": limits, "extent": self.frame(panel), "interpolation": "none"}
        return panel.imshow(self.of(volume), colours, **style)


def _limits(values: Any, colours: Any = None) -> tuple[float, float]:
    """A colour scale that holds all the values. It begins at zero, or has that in its middle."""
    reach = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    return -reach if colours == _SIGNED else 0, reach


def _strongest(volume: np.ndarray, voxels: VoxelGrid, last: Iterate | None) -> np.ndarray:
    """(axis,): the voxel where the blurred contrast peaks, outside a scanner's patient."""
    if last is not None:
        volume = np.where(patient_voxels(last.scene), np.median(volume), volume)
    stride = np.maximum(BLUR_MM // np.array(voxels.spacing_mm), 1).astype(int)
    sparse = volume[:: stride[0], :: stride[1], :: stride[2]]
    if not np.ptp(sparse):
        return np.array(volume.shape) // 2
    sigma = 2 * BLUR_MM / (stride * voxels.spacing_mm)
    blurred = ndimage.gaussian_filter(np.abs(sparse - np.median(sparse)), sigma)
    return stride * np.unravel_index(blurred.argmax(), blurred.shape)


# Overviews


def _overview(result: Result, truth: Medium | None) -> Figure:
    """The verdict, slices through the strongest contrast, and the course of the misfit."""
    last, blocks = result.final, []
    for quantity, colours in (("permittivity", "viridis"), ("conductivity", "magma")):
        if (found := getattr(last, quantity)()) is not None:
            volumes = {"Reconstruction": found}
            if truth and (true := getattr(truth, quantity)).any():
                volumes = {"Truth": true, **volumes, "|Difference|": np.abs(found - true)}
            blocks.append((_LABELS[quantity], colours, volumes))
    guide, *_ = blocks[0][2].values()
    voxels, misfit = last.scene.voxels, partial(_draw_misfit, result)
    headline = NOT_EXPLAINED * (result.explained is False) if last.stopped else "Incomplete run"
    centre, caption = _strongest(guide, voxels, last), given(result, truth)
    return _three_planes(voxels, centre, blocks, caption, misfit, headline, result.warnings)


def _radar_overview(image: RadarImage) -> Figure:
    """Any doubts, slices through the peak, and the focus over a sweep."""

    def draw_focus(panel: Axes) -> None:
        panel.plot(*np.transpose(sweep), ".-")
        panel.set(xlabel="assumed permittivity", ylabel="focus")

    sweep: Any = image.sweep
    peak = np.unravel_index(image.intensity.argmax(), image.intensity.shape)
    blocks = [(_LABELS["intensity"], "hot", {"Radar": image.intensity})]
    banner = "" if image.clear_peak else "No clear peak", image.warnings
    return _three_planes(image.voxels, peak, blocks, "", sweep is not None and draw_focus, *banner)


def difference_overview(difference: Difference) -> Figure:
    """The warnings, and slices through the largest change of ε, which is ringed."""
    changes = {"ε": difference.permittivity, "σ (S/m)": difference.conductivity}
    blocks = [(f"change of {n}", _SIGNED, {"Change": c.values}) for n, c in changes.items() if c]
    centre = difference.permittivity.voxel or np.array(difference.voxels.shape) // 2
    banner = "" if difference.explained else NOT_TRUSTED, difference.warnings
    return _three_planes(difference.voxels, centre, blocks, difference.outcome(), None, *banner)


def _three_planes(
    voxels: VoxelGrid, centre: Any, blocks: list, caption: str, graph: Any, *banner: Any
) -> Figure:
    """The planes through the voxel `centre`, in the file's own coordinates, above a `graph`.

    Each of the `blocks` is a label, a colour map, and the volumes that share them, by title.
    `graph`, if any, draws on a panel, and the `banner` is the headline and the warnings.
    """
    along = np.abs(voxels.affine[:3, :3]).argmax(axis=0)
    frame = ["xyz"[axis] for axis in along], voxels.affine[along, 3], voxels.affine[along, range(3)]
    if not np.allclose(np.abs(frame[2]), voxels.spacing_mm):  # no coordinate runs along its axes
        frame = ["array x", "array y", "array z"], np.zeros(3), np.array(voxels.spacing_mm)
    planes = [(2, 1, 0)] if voxels.is_2d else [(2, 1, 0), (1, 2, 0), (0, 2, 1)]
    # A block has 1, 3 or 9 panels. Those of one row are stacked, and the others stand side by side.
    count = len(planes) * len(blocks[0][2])
    table = (len(blocks), 1) if count == 3 else (1, len(blocks))
    width, height = {1: (170, 80), 3: (170, 55 * len(blocks)), 9: (160 * len(blocks), 160)}[count]
    with _page(width, [height + 5] + [50] * bool(graph), *banner) as (figure, rows):
        rows[0].suptitle(caption)
        parts = rows[0].subfigures(*table, squeeze=False).flat
        for part, (label, colours, volumes) in zip(parts, blocks, strict=True):
            count = len(planes) * len(volumes)
            panels = part.subplots(ceil(count / 3), min(count, 3), squeeze=False).flat
            limits = _limits([np.abs(volume).max() for volume in volumes.values()], colours)
            for cut in (_Slice(voxels, *frame, axes, centre[axes[0]]) for axes in planes):
                for title, volume in volumes.items():
                    image = cut.draw(panel := next(panels), volume, colours, limits)
                    panel.set_title(title)
                    panel.invert_yaxis()
                    if colours == _SIGNED and volume.any():
                        panel.plot(*cut.mm(centre)[:0:-1], "ko", ms=20, mfc="none", mew=0.8)
            part.colorbar(image, ax=part.axes, label=label, shrink=0.8)
        if graph:
            graph(rows[1].subplots())
    return figure


def _draw_misfit(result: Result, panel: Axes) -> None:
    """One curve a stage, because each stage measures the misfit in a band of its own."""
    start, curves = 0, {}
    for _, (*stage,) in groupby(result.iterates, lambda iterate: iterate.stage):
        first, steps = stage[0], start + np.arange(len(stage))
        misfits = [iterate.misfit / (iterate.noise_floor or 1) for iterate in stage]
        name, start = f"mesh {first.level}: {first.mesh.node_count:,} nodes", steps[-1]
        (curves[name],) = panel.plot(steps, misfits, f"C{first.level}.-")
    if 0 < 10 * panel.dataLim.y0 < panel.dataLim.y1:
        panel.set_yscale("log")
        panel.yaxis.set(major_formatter="{x:g}", minor_formatter="")
    if noisy := result.final.noise_floor:
        curves["noise floor"] = panel.axhline(1, color="k", linestyle="--", linewidth=1)
    panel.locator_params("x", integer=True, min_n_ticks=1)
    panel.set(xlabel="iteration", ylabel="misfit / noise floor" if noisy else "misfit")
    panel.legend(curves.values(), curves, loc="upper left", bbox_to_anchor=(1, 1))


# Chosen panels


def _panel_figure(
    subject: Result | RadarImage, truth: Medium | None, second: Any, options: FigureOptions
) -> Figure:
    """The panels that the options name. They show a slice as the window does."""
    last = iterate = None
    if isinstance(subject, Result):
        count, number = len(subject.iterates), options.iterate
        is_known = number is None or 0 <= number < count
        require(is_known, f"There is no iterate {number}. Choose from 0 to {count - 1}.")
        last, iterate = subject.final, subject.iterates[-1 if number is None else number]
        voxels, label = iterate.scene.voxels, _LABELS[options.quantity]
        volumes = _volumes(iterate, options.quantity, truth, second)
    else:
        voxels, label, volumes = subject.voxels, _LABELS["intensity"], {"image": subject.intensity}
    titles = {
        "truth": "Truth",
        "image": "Reconstruction" if last else "Radar",
        "second": "Second run",
        "difference": "Image − second" if "second" in volumes else "Image − truth",
        "error-bar": "Error bar",
    }
    titles |= zip(("image", "second"), options.names or (), strict=False)
    guide = volumes.get("truth", volumes["image"])
    cut = _chosen_slice(voxels, _strongest(guide, voxels, last), options)

    def draw_volume(name: str, panel: Axes) -> str:
        colours, limits = _colour_map(options.colormap), options.limits or _limits(guide)
        if name in _OWN_COLOURS:
            colours = _OWN_COLOURS[name]
            limits = _limits(cut.of(volumes[name]), colours)
        image = cut.draw(panel, volumes[name], colours, limits)
        _bar_below(image, f"SD of {label}" if name == "error-bar" else label)
        if "profile" in names:
            line = cut.mm(ends / cut.steps_mm)[:0:-1]
            panel.plot(*line, "o-", color="#5fd35f", lw=0.8, ms=2, markevery=[0])
        return titles[name]

    # All that could be drawn, each as a function that draws on a panel and returns its title.
    panels = {name: partial(draw_volume, name) for name in volumes}
    if last and iterate:
        panels["mesh"] = partial(_draw_mesh, cut, iterate)
        if last.traces or last.spectra:
            remark = "" if iterate is last else ", last iterate"
            panels["data"] = partial(_draw_data, last, options.channel, remark)
    if options.line_mm:
        ends = np.reshape(options.line_mm, (2, 3))[:, [*map("xyz".index, cut.names)]] - cut.first_mm
        along = {name: profile(volume, cut.steps_mm, ends) for name, volume in volumes.items()}
        panels["profile"] = partial(_draw_profile, along, titles, label)
    names = options.panels or [n for n in ("truth", "image", "second", "profile") if n in panels]
    if lacking := [name for name in names if name not in panels]:
        raise InputError(
            f"The panel “{lacking[0]}” cannot be drawn from what was given. Choose among "
            f"{', '.join(panels)}; or give a truth, a second run or the ends of a line."
        )
    _, down, right = np.multiply(voxels.shape, cut.steps_mm)[[*cut.axes]]
    headline = NOT_EXPLAINED if getattr(subject, "explained", None) is False else ""
    return _in_rows([panels[name] for name in names], options.width_mm, down / right, headline)


def _in_rows(panels: list, width_mm: float, aspect: float, headline: str) -> Figure:
    """Lettered panels in as few rows as the width allows. `aspect` is a slice's height to width."""
    # A panel with its labels needs 40 mm. Those take 12 mm beside it, and 29 mm above and below.
    rows = ceil(len(panels) / (width_mm // 40))
    columns = ceil(len(panels) / rows)
    height = rows * ((width_mm / columns - 12) * np.clip(aspect, 0.5, 1.5) + 29)
    with _page(width_mm, [height], headline) as (figure, (body,)):
        # Panels of a fixed aspect settle a little outside the room that the layout gives them.
        figure.set_layout_engine("constrained", h_pad=0.08)
        for number, draw in enumerate(panels):
            title = draw(panel := body.add_subplot(rows, columns, number + 1))
            panel.set_title(f"({ascii_lowercase[number]}) {title}" if panels[1:] else title)
            if not panel.images:  # the legend takes the place of the colour bar
                panel.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.5)
    return figure


def _volumes(
    iterate: Iterate, quantity: str, truth: Medium | None, second: Any
) -> dict[str, np.ndarray]:
    """All that can be shown of a quantity on the iterate's voxels, by the name of its panel."""
    voxels, image = iterate.scene.voxels, getattr(iterate, quantity)()
    require(image is not None, "This run was given σ, and did not seek it. Draw permittivity.")
    volumes = {"image": image}
    if (blurred_sd := getattr(iterate, f"{quantity}_sd")()) is not None:
        volumes["error-bar"] = voxel_sd(image, blurred_sd, voxels.spacing_mm)
    if truth is not None:
        volumes["truth"] = getattr(truth, quantity)
        volumes["difference"] = image - volumes["truth"]
    if second and (other := getattr(last := as_result(second).final, quantity)()) is not None:
        volumes["second"] = other = resampled(other, last.scene.voxels, voxels, np.nan)
        volumes["difference"] = image - other
        require(np.isfinite(other).any(), "The two runs lie apart. Image both in one frame.")
    return volumes


def _chosen_slice(voxels: VoxelGrid, centre: np.ndarray, options: FigureOptions) -> _Slice:
    """The slice that the options name, or else the one through the voxel `centre`.

    As in the window, coordinates count along the array's axes. They are the file's own only where
    that has the same axes.
    """
    names, steps = options.array_axes, np.array(voxels.spacing_mm)
    origin = options.origin_mm or Placement.in_own_frame(voxels).origin_mm
    first = np.take(origin, [*map("xyz".index, names)])
    normal, *_ = axes = [*map(names.index, options.axes or names[2] + names[:2])]
    index, size = centre[normal], voxels.shape[normal]
    if voxels.is_2d:
        require(normal == 2, f"The image is one slice. Give {names[2]} as first axis.")
    elif options.slice_mm is not None:
        index = round((options.slice_mm - first[normal]) / steps[normal])
        low, high = first[normal] + steps[normal] * np.array([-0.5, size - 0.5])
        span = f"{names[normal]} from {low:g} to {high:g} mm"
        require(0 <= index < size, f"The slice misses the image. Choose {span}.")
    return _Slice(voxels, names, first, steps, axes, index)


def _colour_map(words: Sequence[str]) -> Any:
    """One of Matplotlib's by its name, or the one through a row of colours."""
    from matplotlib import colormaps, colors

    if len(words) == 1 and words[0] in colormaps:
        return words[0]
    is_row = len(words) > 1 and all(map(colors.is_color_like, words))
    require(is_row, f"{' '.join(words)!r} is no colour map. Name one of Matplotlib's.")
    return colors.LinearSegmentedColormap.from_list("given", words)


def _bar_below(image: Any, label: str) -> None:
    """A colour bar as wide as its image, under the labels of the axis.

    Matplotlib's own would go below the legends of the whole row, and push the titles off the page.
    """
    from matplotlib.transforms import offset_copy

    panel = image.axes
    below = offset_copy(panel.transAxes, panel.figure.figure, y=-28, units="points")
    bar = panel.inset_axes((0, -0.05, 1, 0.05), transform=below)
    panel.figure.colorbar(image, bar, orientation="horizontal", label=label)


def _draw_mesh(cut: _Slice, iterate: Iterate, panel: Axes) -> str:
    """The cells that the slice passes through, coloured by their level. Returns the title."""
    mesh, scene, (normal, down, right) = iterate.mesh, iterate.scene, cut.axes
    for level in range(mesh.depth + 1):
        nodes, colour = scene.lattice_mm(mesh.grid, level), _LEVELS[level]
        cells, steps = mesh.cells(level), np.array(scene.steps_mm(mesh.grid)) / 2**level
        if not scene.flat:
            depth = (cut.index * cut.steps_mm[normal] - nodes[normal][0]) / steps[normal]
            layer = int(np.clip(depth + 1e-6, 0, cells.shape[normal] - 1))
            cells = cells.take(layer, normal) * (abs(depth - layer - 0.5) < 0.501)
        x, y = (cut.first_mm[axis] + nodes[axis] for axis in (right, down))
        marked = np.ma.masked_equal(cells if down < right else cells.T, 0)
        panel.pcolor(x, y, marked, cmap=_colour_map([colour] * 2), edgecolors="0.25", lw=0.1)
        panel.fill([], [], colour, label=f"{steps.mean():.2g} mm")
    cut.frame(panel)
    return f"{mesh.node_count:,} nodes"


def _draw_profile(along: dict, titles: dict, label: str, panel: Axes) -> str:
    """The distances and values `along` a line, for each volume. Returns the title."""
    for name, style in (("truth", "k-"), ("image", "C1-"), ("second", "C0--")):
        if name in along:  # without the space, a legend would drop a name that begins with _
            panel.plot(*along[name], style, lw=0.9, label=f" {titles[name]}")
    if "error-bar" in along:
        (x, y), (_, bar) = along["image"], along["error-bar"]
        panel.fill_between(x, y - bar, y + bar, color="C1", alpha=0.25, lw=0, label=" ± SD")
    panel.set(xlabel="distance (mm)", ylabel=label)
    return "Profile"


def _draw_data(last: Iterate, channel: Any, remark: str, panel: Axes) -> str:
    """One channel or receiver, by default the strongest, and its prediction. Returns the title."""
    if spectra := last.spectra:
        both = np.abs([spectra.measured, spectra.predicted])
        ports = channel or spectra.ports[both[0].sum(axis=0).argmax()]
        is_it = (np.sort(spectra.ports) == np.sort(ports)).all(axis=1)
        require(is_it.any(), "The data have no channel between ports {} and {}.".format(*ports))
        curves = 20 * np.ma.log10(both[..., is_it.argmax()] / both[0].max())
        x, title, name = spectra.frequencies_ghz, "Port {} → {}".format(*ports), "measured"
        panel.set(xlabel="frequency (GHz)", ylabel="|ΔS| / largest (dB)")
    elif traces := last.traces:
        peaks = np.abs(traces.smoothed).max(axis=0)
        receiver, part = channel or np.unravel_index(peaks.argmax(), peaks.shape)
        is_known = 0 <= receiver < len(peaks) and 0 <= part < peaks.shape[1]
        require(is_known, "The data have {} receivers of {} components.".format(*peaks.shape))
        curves = traces.smoothed[:, receiver, part], traces.predicted[:, receiver, part]
        x, title, name = traces.times_ns, f"Receiver {receiver}", "measured, smoothed"
        panel.set(xlabel="time (ns)", ylabel=f"E{'xyz'[part] * (peaks.shape[1] == 3)} (V/m)")
    panel.plot(x, curves[0], "k-", lw=0.9, label=name)
    panel.plot(x, curves[1], "C1--", lw=0.9, label="predicted")
    return title + remark


# A study


def study_figure(rows: Sequence[Mapping[str, Any]]) -> Figure:
    """For each phantom of a study's table, the mean and range of the blurred error over the seeds.

    It is drawn over the first of noise, ω and variant that varies, with a curve for the others.
    """
    rows = sorted(rows, key=lambda row: (row["noise"], row["omega"] or 0))
    rows = [{**r, "omega": f"ω = {r['omega']:g}" if r["omega"] else "antennas"} for r in rows]
    values = {key: [*dict.fromkeys(row[key] for row in rows)] for key in ("phantom", *_SWEPT)}
    across, *others = [key for key in _SWEPT if len(values[key]) > 1] or ["variant"]
    curves = [", ".join(row[key] for key in others) or "mean" for row in rows]
    phantoms, ticks = values["phantom"], values[across]
    columns, lines = min(len(phantoms), 3), ceil(len(phantoms) / 3)
    with _page(70 * columns + 40, [65 * lines]) as (figure, (body,)):
        panel, legend = None, {}
        for number, phantom in enumerate(phantoms, 1):
            panel = body.add_subplot(lines, columns, number, sharey=panel)
            panel.set(title=phantom[-40:], xlabel=_SWEPT[across], ylabel="blurred error")
            panel.set_xticks(range(len(ticks)), [spelt_out(str(tick)) for tick in ticks])
            errors: Any = {curve: defaultdict(list) for curve in curves}  # and then by tick
            for row, curve in zip(rows, curves, strict=True):
                if row["phantom"] == phantom and (error := row.get("blurred_error")) is not None:
                    errors[curve][x := ticks.index(row[across])].append(error)
                    if row["explained"] is False:
                        (legend["not explained"],) = panel.plot(x, error, "rx", ms=10)
            for curve, found in errors.items():
                low, mean, high = ([*map(f, found.values())] for f in (min, fmean, max))
                (legend[curve],) = panel.plot([*found], mean, "o" if across == "variant" else "o-")
                panel.vlines([*found], low, high, legend[curve].get_color())
        figure.legend(legend.values(), [*legend], loc="outside right upper")
    return figure
