"""What all pictures have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.gui.canvas import drawings, guides
from napari_microwave.gui.canvas.drawings import Patch
from napari_microwave.gui.canvas.notes import Bar, Key, Note
from napari_microwave.gui.canvas.panels import TICK_PIXELS, Panel
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.solids import OBLIQUE
from napari_microwave.gui.work.sites import Site

PERMITTIVITY, CONDUCTIVITY = "ε/ε₀", "σ, S/m"
FIRST_THRESHOLD = 0.4  # of the surfaces in 3D, from the liquid's ε to the top of the scale
SOLID_PIXELS = 26  # between a box in 3D and its legend, for the numbers on its axes


@dataclass(frozen=True, eq=False)
class Measurable:
    """A volume on the site's voxels, in which regions and profiles are measured."""

    name: str
    quantity: str
    values: np.ndarray
    key: str = ""  # its name in the table of regions, if it belongs there


class Picture(ABC):
    @property
    @abstractmethod
    def site(self) -> Site: ...

    @property
    def banner(self) -> str:
        """A warning across the top of the canvas."""
        return ""

    @property
    def interest_mm(self) -> np.ndarray:
        """(axis,): the point that the first slices go through."""
        return self.site.origin_mm + self.site.shape // 2 * self.site.spacing_mm

    def images(self) -> dict[str, Measurable]:
        """By the role of the layer that shows each in 2D. The chief one comes first."""
        return {}

    @abstractmethod
    def panels(self, plane: Plane) -> Iterator[Panel]:
        """One at a time, since some take a moment. The first stays in the scene's own place."""


def tile(
    role: str,
    values: np.ndarray,
    site: Site,
    plane: Plane,
    cell: tuple[int, int],
    *,
    title: str,
    top: float,
    bar: Bar | None,
    write: Callable[[Path], None] | None = None,
    notes: Sequence[Note] = (),
    box: np.ndarray | None = None,
    **style: Any,
) -> Panel:
    """A slice of a volume in a frame, which is `box` or else that of the voxels."""
    box = site.box_mm if box is None else box
    drawing = replace(drawings.volume(values, site, plane, top, **style), write=write)
    notes = [*guides.flat_axes(box, plane, left=cell[1] == 0), *notes]
    centre, size = plane.lifted(plane.flat(box).mean(axis=0)), np.ptp(plane.flat(box), axis=0)
    return Panel(role, drawing, cell, centre, size, title, notes, bar, below=TICK_PIXELS)


def solid_tile(
    role: str,
    patches: Sequence[Patch],
    site: Site,
    plane: Plane,
    cell: tuple[int, int],
    *,
    title: str,
    key: Key | None,
    write: Callable[[Path], None] | None = None,
    notes: Sequence[Note] = (),
    box: np.ndarray | None = None,
) -> Panel:
    """Like `tile`, for surfaces in 3D."""
    box = site.box_mm if box is None else box
    drawing = replace(drawings.surface(patches, site, plane), write=write)
    notes, size = [*guides.solid_axes(box, plane), *notes], solid_size(box, plane)
    return Panel(role, drawing, cell, box.mean(axis=0), size, title, notes, key, below=SOLID_PIXELS)


def solid_size(box: np.ndarray, plane: Plane) -> np.ndarray:
    """(down | across) on the screen: a box as the camera first sees it, and room for numbers."""
    across = np.cross(OBLIQUE, (0, 1, 0))
    directions = np.array([np.cross(across, OBLIQUE), across])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return np.abs(directions) @ np.ptp(box, axis=0)[plane.axes] * (1, 1.1)


def grown(box: np.ndarray, points: np.ndarray, share: float = 0.08) -> np.ndarray:
    """`box` with room for marks at `points`, unless those lie far outside it."""
    size = np.ptp(box, axis=0).max()
    points = points[np.linalg.norm(points - box.mean(axis=0), axis=1) < size]
    marks = [*(points - share * size), *(points + share * size)]
    return np.array([np.min([box[0], *marks], axis=0), np.max([box[1], *marks], axis=0)])
