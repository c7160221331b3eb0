"""Descriptions of layers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap
from napari.utils.colormaps.standardize_color import transform_color
from numpy.typing import ArrayLike

from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.sites import Site

# These read on both themes, and against the colour map of the volumes.
FOUND, REFERENCE, MEASURED, GUIDE = "#ff7f2a", "#19b5d8", "#4a90e2", "#8a8f98"
WHITE, BLACK, LINE, ALARM = "#ffffff", "#000000", "#5fd35f", "#c62828"
LEVELS = ("#3f6fb5", "#35c48b", "#f7d43a", "#f2558c")
DIFFERENCES, OVERLAP = "#4b4f58", "#8d7bb8"
RISE, FALL = "#d6604d", "#4393c3"
TISSUE, GLASS, VEIL = "#ffa94d", "#9fc4dd38", f"{LEVELS[0]}99"
SCANNER = {"liquid": "#35c48b", "metal": "#9aa3b0", "patient": "#f2558c", "other": "#d9b52b"}
SCANNER_GLASS = {kind: (f"{colour}14", f"{colour}60") for kind, colour in SCANNER.items()}

# Colours by a map cost one update of a layer, where colours by vertex cost three. Each colour has
# a ramp from black, and faces carry their own light, which spares the window vispy's normals.
PALETTE = (
    *LEVELS,
    DIFFERENCES,
    OVERLAP,
    TISSUE,
    GLASS,
    VEIL,
    RISE,
    FALL,
    *sum(SCANNER_GLASS.values(), ()),
)
_RAMP = np.linspace(0, 1, 32)
_PALETTE_MAP = Colormap(
    [[*(rgba[:3] * light), rgba[3]] for rgba in transform_color(PALETTE) for light in _RAMP],
    name="microwave surfaces",
)
_BRIGHTEST = 0.95  # of a ramp, whose very end blends into the next


def fading(name: str, clear: float, opaque: float) -> Colormap:
    """A colour map that is invisible up to the share `clear` of its range."""
    shares = np.linspace(0, 1, 64)
    colours = ensure_colormap(name).map(shares)
    colours[:, 3] = np.interp(shares, (clear, opaque), (0, 1))
    return Colormap(colours, name=f"fading {name}")


# In 2D, then in 3D, where the liquid would hide all that lies in it.
VOLUME_MAPS = ensure_colormap("inferno"), fading("inferno", 0.12, 0.3)


@dataclass(frozen=True, eq=False)
class Drawing:
    kind: str  # a napari layer type
    data: Any
    origin_mm: np.ndarray  # (axis,), before its panel is moved
    follows: dict[str, Any]  # properties that are set with the data
    style: dict[str, Any] = field(default_factory=dict)  # the user's to change afterwards
    write: Callable[[Path], None] | None = None  # saves all that the layer stands for
    hidden: bool = False  # kept up to date, for the user to switch on


@dataclass(frozen=True, eq=False)
class Patch:
    vertices: np.ndarray  # (vertex, axis), mm
    faces: np.ndarray  # (face, 3)
    colour: str  # of `PALETTE`
    light: np.ndarray | float = 1.0  # (vertex,), 0 to 1


def quadrilaterals(corners: np.ndarray, colour: str, light: float = 1.0) -> Patch:
    """`corners` is (quadrilateral, 4, axis), in order round each. The cut runs from 0 to 2."""
    faces = 4 * np.arange(len(corners))[:, None, None] + [[0, 1, 2], [0, 2, 3]]
    return Patch(corners.reshape(-1, 3), faces.reshape(-1, 3), colour, light)


def corners_of(boxes: ArrayLike) -> np.ndarray:
    """(..., lower | upper, down | across) → (..., 4, down | across), in order round each."""
    boxes = np.asarray(boxes, float)
    return np.stack([boxes[..., [0, 0, 1, 1], 0], boxes[..., [0, 1, 1, 0], 1]], axis=-1)


def chain(points: ArrayLike) -> np.ndarray:
    """The segments that join `points` in turn."""
    points = np.asarray(points, float)
    return np.stack([points[:-1], points[1:]], axis=1)


def outline(box: np.ndarray) -> np.ndarray:
    """The segments round `box`: (lower | upper, down | across)."""
    return chain(corners_of(box)[[0, 1, 2, 3, 0]])


def surface(patches: Sequence[Patch], site: Site, plane: Plane, wired: bool = False) -> Drawing:
    """Its scale is the voxel's, because napari steps through slices by the smallest scale."""
    patches = [*patches, Patch(np.empty((0, 3)), np.empty((0, 3), int), TISSUE)]
    firsts = np.cumsum([0, *(len(patch.vertices) for patch in patches[:-1])])
    vertices = np.concatenate([patch.vertices for patch in patches]) / site.spacing_mm
    faces = np.concatenate([p.faces + first for p, first in zip(patches, firsts, strict=True)])
    shades = [
        np.broadcast_to(PALETTE.index(p.colour) + _BRIGHTEST * p.light, len(p.vertices))
        for p in patches
    ]
    follows = {
        "scale": site.spacing_mm,
        "blending": "translucent" if plane.solid else "translucent_no_depth",
        "wireframe": {"visible": wired, "color": "#1b2430", "width": 0.45},
    }
    style = {"colormap": _PALETTE_MAP, "contrast_limits": (0, len(PALETTE)), "shading": "none"}
    data = vertices, faces, np.concatenate(shades).astype(np.float32)
    return Drawing("surface", data, np.zeros(3), follows, style)


def volume(values: np.ndarray, site: Site, plane: Plane, top: float, **style: Any) -> Drawing:
    """On the site's voxels. A 2D scene is the same in every slice, so it comes along."""
    origin = site.origin_mm
    if site.thin == plane.normal:
        origin = plane.lifted(plane.flat(origin))
    return image(values, origin, site.spacing_mm, (0.0, top), VOLUME_MAPS[plane.solid], **style)


def image(
    values: np.ndarray,
    origin_mm: np.ndarray,
    voxel_mm: np.ndarray,
    limits: tuple[float, float],
    colours: Colormap | str,
    **style: Any,
) -> Drawing:
    style = {"colormap": colours, "contrast_limits": limits, **style}
    follows = {"scale": np.asarray(voxel_mm, float)}
    return Drawing(
        "image", values, origin_mm, follows, {"blending": "translucent_no_depth", **style}
    )
