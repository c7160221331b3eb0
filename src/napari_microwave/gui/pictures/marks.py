"""What is written and ruled over the layers: axes, contours, antennas and plane waves.

A mark's places are in mm, flat or not, and its sizes are in pixels. In 2D the painter projects all
places on the slice. Colours are #rrggbb, perhaps with two more digits of opacity.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations, product
from math import ceil
from typing import NamedTuple

import numpy as np
from skimage.measure import find_contours

from napari_microwave.gui.geometry import Box, Points, Viewpoint, longest_side, middle
from napari_microwave.model.shapes import norm
from napari_microwave.settings import Settings
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Antennas

# These read on both themes, and against the colour map of the volumes.
FOUND, REFERENCE, MEASURED, GUIDE = "#ff7f2a", "#19b5d8", "#4a90e2", "#8a8f98"
WHITE, BLACK, LINE = "#ffffff", "#000000", "#5fd35f"
LEVELS = ("#3f6fb5", "#35c48b", "#f7d43a", "#f2558c")  # of the mesh

_BAR_ENDS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8)  # they suit the end of a colour bar
NEAR_SHARE = 0.15  # of the array's size: antennas farther from the slice are faint
_DIPOLE_SHARE = 0.035  # of the same: half the stroke along a dipole
_MOST_NUMBERS = 48  # in a larger array, only some ports are numbered


class Text(NamedTuple):
    """Plain words, `gap` pixels from a point. Without a colour they have the theme's.

    `side` is (down | across), each from −1 to 1: where they stand from the point. With
    `outward_of` they stand away from that other point instead.
    """

    words: str
    at: Points
    side: tuple[int, int] = (0, 0)
    colour: str = ""
    gap: float = 3
    outward_of: Points | None = None


class Lines(NamedTuple):
    """Segments (n, start | end, axis). With a `spacing_mm`, they fade before they would merge."""

    segments: Points
    colour: str
    width: float = 1
    spacing_mm: float | None = None


class Dots(NamedTuple):
    """Discs at one point or at several."""

    points: Points
    colour: str
    radius: float = 2


Mark = Text | Lines | Dots
Marks = Iterator[Mark]


def chain(points: Points) -> Points:
    """The segments that join `points` in turn."""
    return np.stack([points[:-1], points[1:]], axis=1)


def edges(box: Box) -> Points:
    """The 12 edges of a box as segments, or the 4 of a flat one."""
    axes = range(box.shape[1])
    corners = combinations(product((0, 1), repeat=len(axes)), 2)
    return box[np.array([pair for pair in corners if sum(np.not_equal(*pair)) == 1]), axes]


def isolines(image: np.ndarray, level: float) -> Points:
    """The segments, in pixels, along which an image passes a level (marching squares)."""
    lines = find_contours(image, level) if min(image.shape) > 1 else []
    return np.concatenate([np.empty((0, 2, 2)), *map(chain, lines)])


def contour(values: np.ndarray, level: float, view: Viewpoint) -> Points:
    """The segments along which a volume on the drawn voxels passes a level in the slice."""
    index = round(((view.position_mm - view.origin_mm) / view.spacing_mm)[view.normal])
    inside = 0 <= index < values.shape[view.normal]
    pixels = isolines(values.transpose(view.axes)[index] if inside else np.empty(0), level)
    return view.point(view.vector(pixels))


def round_up(value: float, mantissas: Sequence[float] = _BAR_ENDS) -> float:
    """The next of these numbers times a power of ten. For zero it is one."""
    steps = np.append(mantissas, 10) * 10 ** np.floor(np.log10(value or 1))
    return float(f"{steps[np.searchsorted(steps, value * (1 - 1e-6))]:.2g}")


def ticks(lower: float, upper: float, most: float) -> np.ndarray:
    """Round numbers between the two, at steps of 1, 2 or 5 times a power of ten."""
    step = round_up((upper - lower) / most, (1, 2, 5))
    return step * np.arange(ceil(lower / step - 1e-6), upper / step + 1e-6)


def flat_axes(box: Box, view: Viewpoint, left: bool) -> Marks:
    """A frame round a box in the slice, with numbers below it and perhaps to its `left`."""
    (_, start), (bottom, _) = flat = view.flat(box)
    yield Lines(edges(flat), f"{GUIDE}a0")
    down, across = (AXES[axis] for axis in view.axes[1:])
    # The name of an axis stands at a share of its length, in the place of the last numbers.
    axes = [(0, down, (0, -1), 0.95)] * left + [(1, f"{across}, mm", (1, 0), 0.9)]
    for direction, name, side, share in axes:
        lower, upper = flat[:, direction]
        named_at = lower + share * (upper - lower)
        for value in (*ticks(lower, upper, 4.5), named_at):
            at = np.array((bottom, value) if direction else (value, start))
            if value == named_at:
                yield Text(name, at, side, GUIDE)
            elif value < named_at - 0.17 * (upper - lower):
                yield from (Text(f"{value:g}", at, side, GUIDE), Dots(at, GUIDE, 1.5))


def solid_axes(box: Box, view: Viewpoint, magnified: float = 1) -> Marks:
    """A box in 3D with numbers along three edges. It may be drawn larger about its centre."""
    centre = middle(box)
    drawn = centre + magnified * (box - centre)
    yield Lines(edges(drawn), f"{GUIDE}70")
    # These edges lie on the box's outline, as the camera first sees it.
    for axis, corner in zip(view.axes, ((0, 1, 1), (1, 0, 0), (1, 1, 0)), strict=True):
        place = drawn[corner, view.axes][np.argsort(view.axes)]
        place[axis] = centre[axis]
        yield Text(AXES[axis] + ", mm" * (axis != view.axes[1]), place, gap=22, outward_of=centre)
        for value in ticks(box[0, axis], box[1, axis], 3.9):
            along = np.eye(3)[axis] * magnified * (value - centre[axis])
            yield Dots(place + along, GUIDE, 1.5)
            yield Text(f"{value:g}", place + along, colour=GUIDE, outward_of=centre + along)


def shown_at(antennas: Antennas, view: Viewpoint, box: Box) -> Points:
    """(antenna, axis): where they are drawn. Those far outside `box` come in to a circle."""
    points, box = view.lifted(antennas.positions_mm), view.lifted(box)
    centre = middle(box)
    away = norm(points - centre)[:, None] / longest_side(box)
    return centre + (points - centre) / np.where(away > 1, 2 * away, 1)


def antenna_marks(
    antennas: Antennas,
    view: Viewpoint,
    box: Box,
    off: Iterable[int],
    picked: Collection[int] | None = None,
    live: str = MEASURED,
) -> Marks:
    """For each antenna a dot, a stroke along its dipole, and its port's number.

    Those that are `off` are grey. If ports are `picked`, only they are numbered and stand out, and
    in 2D there are no strokes. A scanner's antennas are drawn in their place.
    """
    ports, depth = antennas.ports, antennas.positions_mm[:, view.normal]
    points, dead = shown_at(antennas, view, box), np.isin(ports, list(off))
    crowded, reach = len(ports) > _MOST_NUMBERS, NEAR_SHARE * longest_side(box)
    near = view.solid | (np.ptp(depth) < reach) | (abs(depth - view.position_mm) < reach) | dead
    stroked = view.scene.scanner is None and (view.solid or picked is None)
    yield Dots(points[~near], f"{live}90", 1.5)
    for chosen, colour in ((near & ~dead, live), (dead, GUIDE)):
        if stroked and antennas.directions is not None:
            half = _DIPOLE_SHARE * longest_side(box) * antennas.directions
            yield Lines(np.stack([points - half, points + half], 1)[chosen], colour, 2 - crowded)
        yield Dots(points[chosen], colour, 1.5 if crowded else 3)
    every = ceil(2 * len(ports) / _MOST_NUMBERS) if crowded else 1
    numbered = {*ports[near][::every], *off} if picked is None else picked
    for n in np.argsort(~dead, kind="stable"):  # the first have room
        if ports[n] in numbered:
            colour = FOUND if picked else GUIDE if dead[n] else MEASURED
            if picked:
                yield Dots(points[n], colour, 4)
            words = f"{ports[n]} off" if dead[n] else str(ports[n])
            yield Text(words, points[n], colour=colour, gap=5, outward_of=middle(points))


def wave_marks(settings: Settings, view: Viewpoint) -> Marks:
    """An arrow into each face of the domain that is lit, and dots on each face that records."""
    lit = {(AXES.index(name[1]), int(name[0] == "-")) for name in settings.views}
    opposite = {(axis, 1 - side) for axis, side in lit}
    recording = {"lit": lit, "transmitted": opposite, "both": lit | opposite}[settings.receivers]
    seen, count = (view.axes, 5) if view.solid else (view.axes[1:], 20)
    steps = np.eye(3) * longest_side(view.domain_mm) / 11  # an arrow's length, along each axis
    for axis, side in product(seen, (0, 1)):
        face = view.lifted(view.domain_mm.copy())
        face[:, axis] = face[side, axis]
        if (axis, side) in recording:
            rows = np.linspace(face[0], face[1], 2 * count + 1)[1::2].T
            dots = np.array(list(product(*map(np.unique, rows))))
            yield Dots(dots, MEASURED + "b0" * view.solid, 1.5)
        if (axis, side) in lit:
            inward, tail = steps[axis] * (1 - 2 * side), middle(face)
            barbs = [0.6 * inward + s * steps[a] for a in {*seen} - {axis} for s in (-0.25, 0.25)]
            yield Lines(tail + np.array([(inward, end) for end in (0 * inward, *barbs)]), FOUND, 2)
