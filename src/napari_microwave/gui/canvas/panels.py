"""A picture is rows of panels. Each is composed in the scene's own place, and then moved aside."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_microwave.gui.canvas.drawings import Drawing
from napari_microwave.gui.canvas.notes import Bar, Key, Note

LINE_PIXELS, BAR_PIXELS = 15, 30
LEFT_PIXELS, TICK_PIXELS = 34, 17  # kept for the numbers on the axes
_TITLE_PIXELS, _GAP_PIXELS, _MARGIN_PIXELS = 22, 12, 6


@dataclass(frozen=True, eq=False)
class Panel:
    role: str  # of the layer that it shows. Its notes are hidden with that layer.
    drawing: Drawing | None  # None where the layer is the user's
    cell: tuple[int, int]  # row | column
    centre_mm: np.ndarray  # (axis,)
    size_mm: np.ndarray  # (down | across) on the screen
    title: str = ""
    notes: Sequence[Note] = ()
    legend: Bar | Key | None = None
    span: tuple[int, int] = (1, 1)  # rows | columns
    above: int = 0  # pixels between the panel and its title
    below: int = 0  # and its legend
    accent: str | None = None  # the colour of a title that announces something

    @property
    def pixels(self) -> tuple[int, int]:
        """What its words take above and below it."""
        legend = 0 if self.legend is None else BAR_PIXELS
        if isinstance(self.legend, Key):
            legend = LINE_PIXELS * self.legend.rows + 4
        return _TITLE_PIXELS + self.above, self.below + legend


@dataclass(frozen=True, eq=False)
class Layout:
    """Places are (down | across) in mm on the screen, from the centre of the first panel."""

    offsets: dict[str, np.ndarray]  # of each panel's centre, by role
    middle: np.ndarray
    zoom: float  # pixels a millimetre, at which all of it fits

    @classmethod
    def of(cls, panels: Sequence[Panel], room: np.ndarray, top: int = 0) -> "Layout":
        """Fits a table of panels to `room` (down | across) pixels, less `top` for a banner."""
        counts = np.max([np.add(panel.cell, panel.span) for panel in panels], axis=0)
        heights, widths = (_extents(panels, direction, counts[direction]) for direction in (0, 1))
        above, below = np.zeros((2, counts[0]))
        for panel in panels:
            first, last = panel.cell[0], panel.cell[0] + panel.span[0] - 1
            above[first] = max(above[first], panel.pixels[0])
            below[last] = max(below[last], panel.pixels[1])
        above[0] += top
        before = above, np.array([LEFT_PIXELS, *[_GAP_PIXELS] * (counts[1] - 1)])
        after = below + _MARGIN_PIXELS, np.append(np.zeros(counts[1] - 1), _GAP_PIXELS)
        words = np.array([a.sum() + b.sum() for a, b in zip(before, after, strict=True)])
        lengths = np.array([heights.sum(), widths.sum()])
        zoom = float(np.min(np.maximum(room - words, np.divide(room, 4)) / lengths))
        ends = [
            np.cumsum(sizes + (a + b) / zoom) - b / zoom
            for sizes, a, b in zip((heights, widths), before, after, strict=True)
        ]
        starts = ends[0] - heights, ends[1] - widths
        centres = {
            panel.role: np.array(
                [
                    (starts[d][panel.cell[d]] + ends[d][panel.cell[d] + panel.span[d] - 1]) / 2
                    for d in (0, 1)
                ]
            )
            for panel in panels
        }
        home = centres[panels[0].role]
        offsets = {role: centre - home for role, centre in centres.items()}
        return cls(offsets, (lengths + words / zoom) / 2 - home, zoom)

    @classmethod
    def stacked(cls, panels: Sequence[Panel], room: np.ndarray) -> "Layout":
        """All in one place, for napari's grid, which gives each layer a `room` of its own."""
        words = np.max([panel.pixels for panel in panels], axis=0)
        free = np.maximum(room - [words.sum(), 2 * LEFT_PIXELS], np.divide(room, 4))
        zoom = float(np.min(free / np.max([panel.size_mm for panel in panels], axis=0)))
        middle = np.array([(words[1] - words[0]) / 2 / zoom, 0])
        return cls({panel.role: np.zeros(2) for panel in panels}, middle, zoom)


def _extents(panels: Sequence[Panel], direction: int, count: int) -> np.ndarray:
    """The heights of the rows, or the widths of the columns, in mm."""
    sizes = np.zeros(count)
    for panel in sorted(panels, key=lambda panel: panel.span[direction]):
        cells = slice(panel.cell[direction], panel.cell[direction] + panel.span[direction])
        sizes[cells] += max(panel.size_mm[direction] - sizes[cells].sum(), 0) / len(sizes[cells])
    return sizes
