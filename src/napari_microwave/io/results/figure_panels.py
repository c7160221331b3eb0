"""A figure of chosen panels, at a journal's width. The window and the command line both draw it."""

from dataclasses import dataclass, field
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, is_color_like
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from napari_microwave.analysis.readings import profile
from napari_microwave.analysis.scores import patient_voxels
from napari_microwave.analysis.uncertainty import voxel_sd
from napari_microwave.errors import InputError
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.results.figure_options import FigureOptions
from napari_microwave.io.results.figures import saved_figure, strongest
from napari_microwave.io.results.outputs import FIGURE_SUFFIXES
from napari_microwave.io.results.summary import NOT_EXPLAINED
from napari_microwave.model.medium import Medium, resampled
from napari_microwave.model.phantoms.voxels import VoxelGrid
from napari_microwave.model.scene import Placement
from napari_microwave.results import Result
from napari_microwave.survey.plane_waves import AXES

Intensity = tuple[np.ndarray, VoxelGrid]  # a radar image

_LABELS = {"permittivity": "ε/ε₀", "conductivity": "σ (S/m)", "intensity": "intensity / peak"}
_LACKING = {
    "truth": "there is no truth. Give one",
    "second": "there is no second run with this quantity. Give one",
    "difference": "there is neither a truth nor a second run. Give one",
    "error-bar": "this image has no error bar. Leave it out",
    "mesh": "a radar image has no mesh. Leave it out",
    "profile": "there is no line. Draw one, or give its ends",
    "data": "this image keeps no data. Leave them out",
}
_LEVELS = ("#c6d7f0", "#35c48b", "#f7d43a", "#f2558c")
_POINTS, _DPI, _MM_AN_INCH = 7, 600, 25.4
_NARROWEST_MM = 40  # of a panel with its labels


@dataclass(frozen=True, eq=False)
class _Content:
    voxels: VoxelGrid
    label: str
    volumes: dict[str, np.ndarray]  # by panel
    titles: dict[str, str] = field(default_factory=dict)
    iterate: Iterate | None = None


def save_figure(
    path: str | Path,
    subject: Result | Intensity,
    options: FigureOptions,
    *,
    truth: Medium | None = None,
    second: Result | None = None,
    overwrite: bool = False,
) -> None:
    if not str(path).lower().endswith(FIGURE_SUFFIXES):
        raise InputError(f"{path}: a figure is written as {', '.join(FIGURE_SUFFIXES)}.")
    final = subject.final if isinstance(subject, Result) else None
    if isinstance(subject, Result):
        content = _content(subject, options, truth, second)
    else:
        content = _Content(
            subject[1], _LABELS["intensity"], {"image": subject[0]}, {"image": "Radar"}
        )
    present = dict.fromkeys(content.volumes, True) | {
        "mesh": final is not None,
        "profile": options.line_mm is not None,
        "data": final is not None and bool(final.traces or final.spectra),
    }
    panels = options.panels or [
        p for p in ("truth", "image", "second", "profile") if present.get(p)
    ]
    for name in panels:
        if not present.get(name):
            raise InputError(f"The panel “{name}” cannot be drawn: {_LACKING[name]}.")
    cut = _Slice(content, options)
    rows = -(-len(panels) // max(int(options.width_mm // _NARROWEST_MM), 1))
    columns = -(-len(panels) // rows)
    height = rows * ((options.width_mm / columns - 12) * np.clip(cut.aspect, 0.5, 1.5) + 29)
    inches = options.width_mm / _MM_AN_INCH, height / _MM_AN_INCH
    with saved_figure(path, inches, overwrite, _DPI) as figure:
        # Panels of a fixed aspect settle a little outside the room that the layout gives them.
        figure.set_layout_engine("constrained", h_pad=0.08)
        for number, name in enumerate(panels):
            panel = figure.add_subplot(rows, columns, number + 1)
            if name == "data":
                assert final is not None
                title = _draw_data(panel, final, options.channel)
                title += ", last iterate" * (content.iterate is not final)
            else:
                draw = {"mesh": cut.draw_mesh, "profile": cut.draw_profile}.get(name)
                title = draw(panel) if draw else cut.draw_volume(panel, name)
            letter = f"({ascii_lowercase[number % 26]}) " * (len(panels) > 1)
            panel.set_title(letter + title, fontsize=_POINTS + 1, loc="left", parse_math=False)
        for panel in figure.findobj(Axes):
            panel.tick_params(labelsize=_POINTS, length=2, pad=1.5)
            for axis in (panel.xaxis, panel.yaxis):
                axis.label.set_fontsize(_POINTS)
                axis.labelpad = 1.5
        if isinstance(subject, Result) and subject.explained is False:
            figure.suptitle(NOT_EXPLAINED, color="firebrick", size=_POINTS + 1, wrap=True)


def _content(
    result: Result, options: FigureOptions, truth: Medium | None, second: Result | None
) -> _Content:
    count, quantity = len(result.iterates), options.quantity
    if options.iterate is not None and not 0 <= options.iterate < count:
        raise InputError(f"There is no iterate {options.iterate}. Choose from 0 to {count - 1}.")
    iterate = result.iterates[-1 if options.iterate is None else options.iterate]
    voxels, image = iterate.scene.voxels, getattr(iterate, quantity)()
    if image is None:
        raise InputError("This run was given σ, and did not reconstruct it. Draw permittivity.")
    volumes = {"image": image}
    if (blurred_sd := getattr(iterate, f"{quantity}_sd")()) is not None:
        volumes["error-bar"] = voxel_sd(image, blurred_sd, voxels.spacing_mm)
    if truth is not None:
        volumes["truth"] = getattr(truth.resampled_to(iterate.scene), quantity)
    if second is not None and (other := getattr(second.final, quantity)()) is not None:
        volumes["second"] = resampled(other, second.final.scene.voxels, voxels, np.nan)
        if np.isnan(volumes["second"]).all():
            raise InputError("The two runs have no place in common. Image both in one frame.")
    titles = {"truth": "Truth", "image": "Reconstruction", "second": "Second run"}
    titles |= dict(zip(("image", "second"), options.names or (), strict=False))
    if against := next((name for name in ("second", "truth") if name in volumes), None):
        volumes["difference"], titles["difference"] = image - volumes[against], f"Image − {against}"
    kept = {name: values for name, values in volumes.items() if values is not None}
    return _Content(voxels, _LABELS[quantity], kept, titles | {"error-bar": "Error bar"}, iterate)


class _Slice:
    """One plane through the content, with its first axis down the page, as napari shows it."""

    def __init__(self, content: _Content, options: FigureOptions) -> None:
        self._content, self._options, voxels = content, options, content.voxels
        origin = Placement.in_own_frame(voxels).origin_mm
        origin = origin if options.origin_mm is None else np.array(options.origin_mm)
        self._placement = placement = Placement(origin, tuple(map(AXES.index, options.array_axes)))
        self._volumes = {name: placement.volume(v) for name, v in content.volumes.items()}
        self._steps, shape = placement.vectors(voxels.spacing_mm), placement.vectors(voxels.shape)
        axes = options.axes or options.array_axes[2] + options.array_axes[:2]
        self._axes = normal, down, across = [AXES.index(name) for name in axes]
        if min(shape[down], shape[across]) == 1:
            raise InputError(f"The image is one slice. Give {options.array_axes[2]} as first axis.")
        self._edges = origin + self._steps * [np.full(3, -0.5), shape - 0.5]
        if options.slice_mm is None or voxels.is_2d:
            guide = content.volumes.get("truth", content.volumes["image"])
            guide = guide - np.median(guide)
            if content.iterate is not None:
                guide = guide * ~patient_voxels(content.iterate.scene)
            self._index = strongest(placement.volume(guide), self._steps)[normal]
        else:
            self._index = round((options.slice_mm - origin[normal]) / self._steps[normal])
        if not 0 <= self._index < shape[normal]:
            span = "{:g} to {:g} mm".format(*self._edges[:, normal])
            raise InputError(f"The slice misses the image. Choose {AXES[normal]} from {span}.")
        self._at_mm = origin[normal] + self._index * self._steps[normal]
        self._line = None if options.line_mm is None else np.reshape(options.line_mm, (2, 3))
        self.aspect = np.ptp(self._edges[:, down]) / np.ptp(self._edges[:, across])

    def draw_volume(self, panel: Axes, name: str) -> str:
        (normal, down, across), label = self._axes, self._content.label
        values = self._volumes[name].transpose(self._axes)[self._index]
        top = float(np.nanmax(self._volumes.get("truth", self._volumes["image"]))) or 1.0
        colours, limits = _colormap(self._options.colormap), self._options.limits or (0, top)
        if name in ("difference", "error-bar"):
            reach = float(np.abs(np.nan_to_num(values)).max()) or 1.0
            colours, limits = colormaps["RdBu_r"], (-reach, reach)
            if name == "error-bar":
                colours, limits, label = colormaps["viridis"], (0, reach), f"SD of {label}"
        extent: Any = (*self._edges[:, across], *self._edges[::-1, down])
        image = panel.imshow(values, colours, clim=limits, interpolation="none", extent=extent)
        below = offset_copy(panel.transAxes, panel.figure.figure, y=-25, units="points")
        bar = panel.inset_axes((0, -0.05, 1, 0.05), transform=below)
        panel.figure.colorbar(image, bar, orientation="horizontal", label=label)
        if self._line is not None and "profile" in (self._options.panels or ["profile"]):
            panel.plot(
                *self._line[:, [across, down]].T, "o-", c="#5fd35f", lw=0.8, ms=2, markevery=[0]
            )
        self._frame(panel)
        if not self._content.voxels.is_2d:
            panel.set_xlabel(f"{AXES[across]} (mm), at {AXES[normal]} = {self._at_mm:.4g} mm")
        return self._content.titles[name]

    def draw_mesh(self, panel: Axes) -> str:
        iterate, (normal, down, across) = self._content.iterate, self._axes
        assert iterate is not None
        mesh, first, step = iterate.mesh, np.zeros(3), np.ones(3)
        lattice = list(iterate.scene.lattice_mm(mesh.grid, 0))
        for axis, nodes in enumerate(lattice):
            first[axis], step[axis] = nodes[0], nodes[1] - nodes[0]
        size, key = step[: len(lattice)].mean(), []
        first, step = self._placement.points(first), self._placement.vectors(step)
        for level in range(mesh.depth + 1):
            cells, cell = self._placement.volume(mesh.cells(level)), step / 2**level
            depth = 0 if iterate.scene.flat else (self._at_mm - first[normal]) / cell[normal]
            if -1e-6 <= depth <= cells.shape[normal] + 1e-6:
                present = cells.transpose(self._axes)[
                    min(int(depth + 1e-6), cells.shape[normal] - 1)
                ]
                x, y = (first[a] + cell[a] * np.arange(cells.shape[a] + 1) for a in (across, down))
                marked, colour = np.ma.masked_equal(present, 0), ListedColormap([_LEVELS[level]])
                panel.pcolor(x, y, marked, cmap=colour, edgecolors="0.25", linewidths=0.1)
            key.append(Patch(color=_LEVELS[level], label=f"{size / 2**level:.2g} mm"))
        self._frame(panel)
        _legend(panel, key)
        return f"{mesh.node_count:,} nodes"

    def draw_profile(self, panel: Axes) -> str:
        assert self._line is not None
        line, lines = self._line - self._placement.origin_mm, list[Any]()
        along = {name: profile(v, self._steps, line) for name, v in self._volumes.items()}
        for name, style in (("truth", "k-"), ("image", "C1-"), ("second", "C0--")):
            if name in along:
                lines += panel.plot(*along[name], style, lw=0.9, label=self._content.titles[name])
        if "error-bar" in along:
            (distance, values), bar = along["image"], along["error-bar"][1]
            band = panel.fill_between(distance, values - bar, values + bar, color="C1", lw=0)
            band.set(alpha=0.25, label="± SD")
            lines.append(band)
        panel.set(xlabel="distance (mm)", ylabel=self._content.label)
        _legend(panel, lines)
        return "Profile"

    def _frame(self, panel: Axes) -> None:
        _, down, across = self._axes
        panel.set(xlabel=f"{AXES[across]} (mm)", ylabel=f"{AXES[down]} (mm)", aspect="equal")
        panel.set(xlim=self._edges[:, across], ylim=self._edges[::-1, down])
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def _draw_data(panel: Axes, final: Iterate, channel: tuple[int, ...] | None) -> str:
    """One channel or receiver beside its prediction: by default, the strongest."""
    if (spectra := final.spectra) is not None:
        wanted = channel or spectra.ports[np.abs(spectra.measured).sum(axis=0).argmax()]
        found = np.flatnonzero((np.sort(spectra.ports) == np.sort(wanted)).all(axis=1))
        if not len(found):
            raise InputError("The data have no channel between ports {} and {}.".format(*wanted))
        both = np.abs([spectra.measured[:, found[0]], spectra.predicted[:, found[0]]])
        both = 20 * np.log10(np.where(both > 0, both, np.nan) / np.abs(spectra.measured).max())
        x, title = spectra.frequencies_ghz, "Port {} → {}".format(*wanted)
        panel.set(xlabel="frequency (GHz)", ylabel="|ΔS| / largest (dB)")
    else:
        assert (traces := final.traces) is not None
        peaks = np.abs(traces.smoothed).max(axis=0)
        receiver, component = channel or np.unravel_index(peaks.argmax(), peaks.shape)
        if not (0 <= receiver < len(peaks) and 0 <= component < peaks.shape[1]):
            raise InputError("The data have {} receivers of {} components.".format(*peaks.shape))
        both = np.array(
            [part[:, receiver, component] for part in (traces.smoothed, traces.predicted)]
        )
        x, title = traces.times_ns, f"Receiver {receiver}"
        name = AXES[component] if peaks.shape[1] == 3 else ""
        panel.set(xlabel="time (ns)", ylabel=f"E{name} (V/m)")
    lines = panel.plot(
        x, both[0], "k-", lw=0.9, label="measured" if spectra else "measured, smoothed"
    )
    _legend(panel, lines + panel.plot(x, both[1], "C1--", lw=0.9, label="predicted"))
    return title


def _legend(panel: Axes, handles: list[Any]) -> None:
    """Below the panel, where it covers nothing."""
    legend = panel.legend(
        handles, [handle.get_label() for handle in handles], fontsize=_POINTS, frameon=False,
        loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3, handlelength=1.2,
        labelspacing=0.2,
    )  # fmt: skip
    for text in legend.get_texts():
        text.set_parse_math(False)


def _colormap(words: tuple[str, ...]) -> Colormap:
    if len(words) == 1 and words[0] in colormaps:
        return colormaps[words[0]]
    if len(words) < 2 or not all(map(is_color_like, words)):
        raise InputError(f"{words[0]!r} is no colour map. Name one of Matplotlib's.")
    return LinearSegmentedColormap.from_list("given", words)
