"""What every picture is made of: volumes, the panels that show them, and their layout.

A picture is a table of panels. Each panel is composed in the scene's own place, as one napari
layer with marks, a title and a legend. The canvas then moves it aside to its cell.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from math import ceil
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap
from napari.utils.colormaps.standardize_color import transform_color
from scipy.ndimage import gaussian_filter
from skimage.measure import marching_cubes

from napari_microwave.gui.geometry import (
    OBLIQUE,
    Box,
    Points,
    ViewerTransform,
    Viewpoint,
    middle,
)
from napari_microwave.gui.pictures.marks import LEVELS, Mark, flat_axes, round_up, solid_axes
from napari_microwave.gui.runs import PointSpread, WaveFrame
from napari_microwave.gui.writers import write_drawn
from napari_microwave.survey.scan import Antennas

Cell = tuple[int, int]  # row | column
Drawing = dict[str, Any]  # the properties of a layer; `data` is a tuple for a surface
Entries = list[tuple[str, str]]  # of a key: a colour, and what it stands for
Writer = Callable[[Path], object]

FIRST_THRESHOLD = 0.4  # of the surfaces in 3D, from the liquid's ε to the top of the scale
LINE_PIXELS, BANNER_PIXELS = 15, 46
SOLID_PIXELS, _TICK_PIXELS, _LEFT_PIXELS = 26, 17, 34  # kept for the numbers on the axes
_TITLE_PIXELS, _BAR_PIXELS, _GAP_PIXELS, _MARGIN_PIXELS = 22, 30, 12, 6

DIFFERENCES, OVERLAP, VEIL = "#4b4f58", "#8d7bb8", f"{LEVELS[0]}99"
TISSUE, GLASS, RISE, FALL = "#ffa94d", "#9fc4dd38", "#d6604d", "#4393c3"
SCANNER = {"liquid": "#35c48b", "metal": "#9aa3b0", "patient": "#f2558c", "other": "#d9b52b"}
SCANNER["board"] = "#b07de0"
FAINT, CLEAR = "14", "60"  # the opacities of a scanner's glass

# Colours by a map cost one update of a layer, where colours by vertex cost three. Each colour has
# a ramp from black, and faces carry their own light, which spares the window vispy's normals.
_PALETTE = [*LEVELS, DIFFERENCES, OVERLAP, VEIL, TISSUE, GLASS, RISE, FALL]
_PALETTE += [colour + opacity for colour in SCANNER.values() for opacity in (FAINT, CLEAR)]
_RAMP = np.linspace((0, 0, 0, 1), 1, 32)
_SHADES = Colormap(np.vstack(transform_color(_PALETTE)[:, None] * _RAMP), name="microwave surfaces")
_BRIGHTEST = 0.95  # of a ramp, whose very end blends into the next
# Directions as (normal, down, across). Their lengths are the lamps' strengths.
_LAMPS = np.array([[0.6, -0.75, -0.1], [0.35, 0.1, 0.55], [-0.5, -0.3, 0.1], [-0.1, 0.3, -0.3]])
# Marching cubes holds Python's lock, so it gets no more samples than it passes in a moment.
_MOST_SAMPLES, _MOST_OUTLINE_SAMPLES = 300_000, 40_000


def fading(name: str, clear: float, opaque: float) -> Colormap:
    """A colour map that turns from invisible to opaque between two shares of its range."""
    shares = np.linspace(0, 1, 64)
    colours = ensure_colormap(name).map(shares)
    colours[:, 3] = np.interp(shares, (clear, opaque), (0, 1))
    return Colormap(colours, name=f"fading {name}")


_VOLUME_MAPS = "inferno", fading("inferno", 0.12, 0.3)  # in 3D the liquid would hide what is in it


def scale_top(highest: float, liquid: float) -> float:
    """The end of a colour scale. It lies well above the liquid, so that mere noise stays dark."""
    return round_up(max(highest, 1.5 * liquid))


class Probe(NamedTuple):
    """What the user points at in the data: a receiver or a channel, and a field's component.

    `moment` runs from 0 to 1 along the times or the frequencies.
    """

    moment: float
    item: int
    row: int = 0


@dataclass(eq=False)
class Look:
    """The part of the window's state that decides how a picture is drawn."""

    difference: bool = False
    error_bar: bool = True
    threshold: float = FIRST_THRESHOLD
    probe: Probe = Probe(0, 0)  # in a run's data
    channel: tuple[int, int] = (1, 2)  # the ports that send and receive, in a scan or a scanner
    spread: PointSpread | None = None
    wave: WaveFrame | None = None


@dataclass(eq=False)
class Volume:
    """One quantity on the drawn voxels. It can be shown as a tile, measured and saved."""

    role: str  # of its layer
    name: str  # of its curve in a profile
    quantity: str  # with its unit
    values: np.ndarray
    top: float = 1  # of its colour scale
    key: str = ""  # in the table of regions, if it belongs there
    style: Drawing = field(default_factory=dict)  # further properties of its layer
    write: Writer | None = None  # saves all of its voxels, if more exist than are drawn


class Bar(NamedTuple):
    """A colour bar, with the colours and limits that its layer has when it is painted."""

    quantity: str
    mark: float | None = None


class Key(NamedTuple):
    """A legend of colours."""

    entries: Entries
    columns: int = 1

    @property
    def rows(self) -> int:
        """The entries in its longest column."""
        return ceil(len(self.entries) / self.columns)


@dataclass(eq=False)
class Panel:
    """One layer with its words. Those are hidden with the layer."""

    role: str
    cell: Cell
    centre_mm: Points
    size_mm: np.ndarray  # (down | across) on the screen
    drawing: Drawing | None = None  # None where the layer is the user's
    title: str = ""
    legend: Bar | Key | None = None
    marks: Sequence[Mark] = ()
    span: Cell = (1, 1)
    above: int = 0  # pixels between the panel and its title
    below: int = 0  # and its legend
    accent: str = ""  # the colour of a title that announces something
    write: Writer | None = None  # saves all that the layer stands for
    volume: Volume | None = None  # what it shows, if a profile or a region can be drawn on it
    pick: Callable[[np.ndarray], tuple[int, int] | None] | None = None  # data under a flat point
    antennas: Antennas | None = None  # where they are drawn, if a click switches one off
    # The canvas fills these in.
    layer: Any = None
    shift_mm: Any = 0

    @property
    def foot(self) -> int:
        """The pixels that its words take below it."""
        if isinstance(self.legend, Key):
            return self.below + LINE_PIXELS * self.legend.rows + 4
        return self.below + _BAR_PIXELS * bool(self.legend)


class Picture:
    """All that the canvas shows at one time, with what the dock says of it."""

    transform: ViewerTransform
    layer: Any = None  # of its phantom or scan, or a stand-in; another one resets the slices
    subject: object = None  # while this stays the same, a layer that the user deleted stays away
    tissues: Any = None  # their labels on the drawn voxels, if it has a phantom's
    crop_mm: Any = None  # the box of the slices that a ring may image, if there are several
    banner = summary = credit = ""  # the first is a warning across the canvas
    warnings: Sequence[str] = ()
    scores: Mapping[str, Any] = {}
    explained: Any = None  # whether its image explains its data, if that has been judged

    @cached_property
    def interest_mm(self) -> Points:
        """The point that the first slices go through."""
        return self.transform.point(self.transform.shape // 2)

    def volumes(self, look: Look) -> list[Volume]:
        """What can be measured in it. The chief one comes first."""
        return []

    def panels(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """One at a time, since some take a moment. The first stays in the scene's own place."""
        raise NotImplementedError

    def glass(self, view: Viewpoint) -> list["Patch"]:
        """The phantom's outline in 3D, if its tissues are known."""
        return [] if self.tissues is None else [isosurface(self.tissues > 0, 0.5, view, GLASS)]


def framed(
    role: str,
    view: Viewpoint,
    cell: Cell,
    marks: Iterable[Mark] = (),
    box: Box | None = None,
    **fields: Any,
) -> Panel:
    """A panel with numbered axes round `box`, or else round the voxels."""
    box = view.box_mm if box is None else box
    axes = solid_axes(box, view) if view.solid else flat_axes(box, view, left=cell[1] == 0)
    fields |= {"marks": [*axes, *marks], "below": SOLID_PIXELS if view.solid else _TICK_PIXELS}
    return Panel(role, cell, view.lifted(middle(box)), view.size_mm(box), **fields)


def tile(volume: Volume, view: Viewpoint, cell: Cell, title: str, **fields: Any) -> Panel:
    """The slice of a volume, with a colour bar.

    In 3D the volume itself would be mud. There it has no words and is hidden, but is kept up to
    date for the user to switch on.
    """
    limits, colours = (0, volume.top), _VOLUME_MAPS[view.solid]
    drawing = image(volume.values, view.origin_mm, view.spacing_mm, limits, colours) | volume.style
    if view.solid:
        panel = Panel(volume.role, cell, middle(view.box_mm), view.size_mm(view.box_mm))
    else:
        fields.setdefault("legend", Bar(volume.quantity))
        panel = framed(volume.role, view, cell, title=title, volume=volume, **fields)
    panel.drawing = drawing | {"visible": not view.solid}
    panel.write = volume.write or partial(write_drawn, volume.values, view)
    return panel


def solid(
    role: str, view: Viewpoint, cell: Cell, title: str, patches: Iterable["Patch"], **fields: Any
) -> Panel:
    """Like `tile`, for surfaces in 3D."""
    return framed(role, view, cell, title=title, drawing=surface(patches, view), **fields)


def image(
    values: np.ndarray, origin_mm: Points, step_mm: np.ndarray, limits: Any, colours: Any
) -> Drawing:
    """The properties of an Image layer."""
    return {
        "data": values,
        "scale": step_mm,
        "translate": origin_mm,
        "contrast_limits": limits,
        "colormap": ensure_colormap(colours),
        "blending": "translucent_no_depth",
    }


class Patch(NamedTuple):
    """Triangles of one colour. `light` runs from 0 to 1, for all vertices or for each."""

    vertices: Points
    faces: np.ndarray
    colour: str
    light: np.ndarray | float = 1


NO_PATCH = Patch(np.empty((0, 3)), np.empty((0, 3), int), TISSUE)


def surface(patches: Iterable[Patch], view: Viewpoint, wired: bool = False) -> Drawing:
    """The properties of a Surface layer, which may show the edges of its triangles.

    Its scale is the voxel's, because napari steps through slices by the smallest scale.
    """
    parts, count = [], 0
    for vertices, faces, colour, light in (NO_PATCH, *patches):
        shades = np.full(len(vertices), _PALETTE.index(colour) + _BRIGHTEST * light, np.float32)
        parts.append((vertices / view.spacing_mm, faces + count, shades))
        count += len(vertices)
    return {
        "data": tuple(map(np.concatenate, zip(*parts, strict=True))),
        "scale": view.spacing_mm,
        "translate": np.zeros(3),
        "contrast_limits": (0, len(_PALETTE)),
        "colormap": _SHADES,
        "blending": "translucent" if view.solid else "translucent_no_depth",
        "wireframe": {"visible": wired, "color": "#1b2430", "width": 0.45},
        "shading": "none",
    }


def lit(normals: np.ndarray, view: Viewpoint) -> np.ndarray:
    """The light on faces with these normals: an ambient quarter, and the lamps by Lambert's law."""
    return np.minimum(0.25 + 0.7 * (normals[..., view.axes] @ _LAMPS.T).clip(0).sum(axis=-1), 1)


def isosurface(values: np.ndarray, level: float, view: Viewpoint, colour: str = TISSUE) -> Patch:
    """Where a volume passes a level (marching cubes), closed at the volume's edge.

    One of `GLASS` is the smoothed outline of a mask. Its far faces come first, so that they show
    through the near ones.
    """
    glass = colour == GLASS
    stride = ceil(np.cbrt(values.size / (_MOST_OUTLINE_SAMPLES if glass else _MOST_SAMPLES)))
    samples = np.pad(np.nan_to_num(values[::stride, ::stride, ::stride].astype(np.float32)), 1)
    samples = gaussian_filter(samples, 0.8 * glass, mode="constant")
    if not 0 < level < samples.max():
        return NO_PATCH
    vertices, faces, normals, _ = _marched(samples.tobytes(), samples.shape, level)
    vertices, light = view.point(stride * (vertices - 1)), lit(normals, view)
    if glass:
        depth = vertices[faces[:, 0]][:, view.axes] @ OBLIQUE
        faces, light = faces[np.argsort(-depth)], 0.4 + 0.6 * light
    return Patch(vertices, faces, colour, light)


@lru_cache(maxsize=6)
def _marched(samples: bytes, shape: tuple[int, ...], level: float) -> Any:
    """The last few surfaces are kept, since each step of the cut draws the whole picture again."""
    return marching_cubes(np.frombuffer(samples, np.float32).reshape(shape).copy(), level)


def arranged(
    panels: list[Panel], room: np.ndarray, banner: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fits a table of panels to `room`, which is (down | across) in pixels.

    Panels scale with the zoom, and the words between them do not. Returns the centre of each panel
    and the middle of all, in mm (down | across) from the first panel's centre, and the zoom in
    pixels a millimetre.
    """
    first = np.array([panel.cell for panel in panels])
    stop = first + [panel.span for panel in panels]
    rows, columns = stop.max(axis=0)
    heads, feet = np.zeros((2, rows + 1))
    np.maximum.at(heads, first[:, 0], [_TITLE_PIXELS + panel.above for panel in panels])
    np.maximum.at(feet, stop[:, 0], [panel.foot + _MARGIN_PIXELS for panel in panels])
    heads[0] += BANNER_PIXELS * banner
    # For each direction, the pixels before each cell and after the last, and the cells' sizes.
    gaps = heads + feet, np.array([_LEFT_PIXELS, *[_GAP_PIXELS] * columns])
    sizes = np.zeros(rows), np.zeros(columns)
    for d, lengths in enumerate(sizes):
        for panel in sorted(panels, key=lambda panel: panel.span[d]):
            spanned = lengths[panel.cell[d] :][: panel.span[d]]
            spanned += max(panel.size_mm[d] - spanned.sum(), 0) / len(spanned)
    zoom = min(max(room[d] - gaps[d].sum(), room[d] / 4) / sizes[d].sum() for d in (0, 1))
    centres, centre = np.zeros(first.shape), np.zeros(2)
    for d, lengths in enumerate(sizes):
        ends = np.cumsum(lengths + gaps[d][:-1] / zoom)
        centres[:, d] = ((ends - lengths)[first[:, d]] + ends[stop[:, d] - 1]) / 2
        centre[d] = (ends[-1] + gaps[d][-1] / zoom) / 2
    return centres - centres[0], centre - centres[0], zoom
