"""Descriptions of layers. Lines are thin triangles, which napari updates far faster than shapes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap
from numpy.typing import ArrayLike

from napari_microwave.gui.canvas.plane import Plane

# These read on both themes, and against the colour map of the volumes.
FOUND, REFERENCE, MEASURED, GUIDE = "#ff7f2a", "#19b5d8", "#4a90e2", "#8a8f98"
WHITE, BLACK, LINE, GLASS, CLEAR = "#ffffff", "#000000", "#5fd35f", f"{REFERENCE}4d", "#b4b9c200"
# Colours by a map cost one update of a layer, where colours by vertex cost three.
PALETTE = (FOUND, REFERENCE, MEASURED, GUIDE, WHITE, BLACK, LINE, GLASS, CLEAR)
_PALETTE_MAP = Colormap(list(PALETTE), name="microwave guides", interpolation="zero")


def fading(name: str, clear: float, opaque: float) -> Colormap:
    """A colour map that is invisible up to the share `clear` of its range."""
    shares = np.linspace(0, 1, 64)
    colours = ensure_colormap(name).map(shares)
    colours[:, 3] = np.interp(shares, (clear, opaque), (0, 1))
    return Colormap(colours, name=f"fading {name}")


# In 2D, then in 3D, where the immersion medium would hide the volumes behind it.
VOLUME_MAPS = ensure_colormap("inferno"), fading("inferno", 0.12, 0.3)


@dataclass(frozen=True, eq=False)
class Drawing:
    kind: str  # a napari layer type
    data: Any
    follows: dict[str, Any]  # properties that are set with the data
    style: dict[str, Any] = field(default_factory=dict)  # the user's to change afterwards


@dataclass(frozen=True, eq=False)
class Patch:
    vertices: np.ndarray  # (vertex, axis), mm
    faces: np.ndarray  # (face, 3)
    colour: str  # of `PALETTE`


@dataclass(frozen=True)
class Lettering:
    colour: str
    points: float


Caption = tuple[str, Any]  # the text, and its middle (down | across) in mm


def strokes(plane: Plane, segments: ArrayLike, width_mm: float, colour: str) -> Patch:
    """Lines in the slice, from `segments`: (segment, start | end, down | across)."""
    ends = np.asarray(segments, float).reshape(-1, 2, 2)
    along = ends[:, 1] - ends[:, 0]
    along *= width_mm / 2 / np.linalg.norm(along, axis=1, keepdims=True).clip(1e-9)
    side = along[:, ::-1] * [1, -1]
    start, end = ends[:, 0] - along, ends[:, 1] + along
    corners = np.stack([start - side, start + side, end + side, end - side], axis=1)
    return quadrilaterals(plane.lifted(corners), colour)


def quadrilaterals(corners: np.ndarray, colour: str) -> Patch:
    """`corners` is (quadrilateral, 4, axis), in order round each. The cut runs from 0 to 2."""
    faces = 4 * np.arange(len(corners))[:, None, None] + [[0, 1, 2], [0, 2, 3]]
    return Patch(corners.reshape(-1, 3), faces.reshape(-1, 3), colour)


def chain(points: ArrayLike) -> np.ndarray:
    """The segments that join `points` (point, down | across) in turn."""
    points = np.asarray(points, float)
    return np.stack([points[:-1], points[1:]], axis=1)


def outline(box: np.ndarray) -> np.ndarray:
    """The segments round `box`: (lower | upper, down | across)."""
    (top, left), (bottom, right) = box
    return chain([(top, left), (top, right), (bottom, right), (bottom, left), (top, left)])


def surface(patches: Sequence[Patch], voxel_mm: Sequence[float], **style: Any) -> Drawing:
    """Its scale is the voxel's, because napari steps through slices by the smallest scale."""
    patches = [*patches, Patch(np.empty((0, 3)), np.empty((0, 3), int), GUIDE)]
    counts = [len(patch.vertices) for patch in patches]
    firsts = np.cumsum([0, *counts[:-1]])
    vertices = np.concatenate([patch.vertices for patch in patches]) / voxel_mm
    faces = np.concatenate([p.faces + first for p, first in zip(patches, firsts, strict=True)])
    shades = np.repeat([PALETTE.index(patch.colour) for patch in patches], counts)
    return Drawing(
        "surface",
        (vertices, faces, shades.astype(np.float32)),
        {"scale": tuple(voxel_mm)},
        {
            "colormap": _PALETTE_MAP,
            "contrast_limits": (-0.5, len(PALETTE) - 0.5),
            "shading": "none",
            "blending": "translucent_no_depth",
            **style,
        },
    )


def volume(
    plane: Plane,
    values: np.ndarray,
    origin_mm: ArrayLike,
    voxel_mm: ArrayLike,
    top: float,
    **style: Any,
) -> Drawing:
    return Drawing(
        "image",
        values,
        {"scale": np.asarray(voxel_mm, float), "translate": np.asarray(origin_mm, float)},
        {
            "colormap": VOLUME_MAPS[plane.solid],
            "contrast_limits": (0.0, top),
            "blending": "translucent_no_depth",
            **style,
        },
    )


def captions(
    plane: Plane, texts: Sequence[Caption], voxel_mm: Sequence[float], lettering: Lettering
) -> Drawing:
    points = plane.lifted([position for _, position in texts]) / voxel_mm
    text = {
        "string": [words for words, _ in texts],
        "color": lettering.colour,
        "size": lettering.points,
        "blending": "translucent_no_depth",
    }
    style = {
        "face_color": "transparent",
        "border_color": "transparent",
        "size": 1,
        "blending": "translucent_no_depth",
    }
    return Drawing("points", points, {"scale": tuple(voxel_mm), "text": text}, style)
