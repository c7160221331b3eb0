"""A layer of a circuit board, from its Gerber file. Lengths are in mm.

gerbonara parses the file into primitives, which are circles, rectangles, regions and strokes.
Each adds to the picture or erases from it, in the file's order.
"""

import re
import warnings
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from gerbonara import MM, GerberFile
from gerbonara import graphic_primitives as primitives
from gerbonara.apertures import CircleAperture
from gerbonara.utils import approximate_arc
from manifold3d import CrossSection, OpType

from napari_microwave.errors import InputError
from napari_microwave.io.files import read_text
from napari_microwave.model.shapes import FOIL_MM, circle
from napari_microwave.schema import require

_ERROR_MM = 0.01  # of a curve that is drawn as a polygon, and of the joints of an outline
_MOST_BYTES = 2**20


def read_gerber(path: Path, z_mm: float | list[float]) -> np.ndarray:
    """The closed surface (triangle, corner, axis) of a layer.

    At one height `z_mm` it is a foil of all that the layer draws. Between two heights it is the
    board that the layer's lines enclose.
    """
    drawn = _parsed(read_text(path, _MOST_BYTES), is_outline := isinstance(z_mm, list))
    if is_outline:
        lines = _united([_stroke(_path(each), _ERROR_MM) for each in drawn])
        # A closed line has two rims, and only its outer one runs anticlockwise.
        rims = [rim for rim in lines.to_polygons() if not CrossSection(rim).is_empty()]
        area = CrossSection.even_odd(rims).offset(-1.01 * _ERROR_MM)
        is_closed = np.allclose(area.bounds(), lines.bounds(), rtol=0, atol=50 * _ERROR_MM)
        require(is_closed, "a line of it encloses nothing. Close the board's outline.")
    else:
        area = CrossSection()
        for is_dark, group in groupby(drawn, lambda each: each.polarity_dark):
            painted = _united([*map(_covered, group)])
            area = area + painted if is_dark else area - painted
        require(not area.is_empty(), "it draws no copper. Give another layer.")
    heights = np.add(z_mm, 0 if is_outline else [-FOIL_MM / 2, FOIL_MM / 2])
    solid = area.simplify(_ERROR_MM / 5).extrude(np.ptp(heights))
    mesh = solid.translate((0, 0, heights.min())).to_mesh64()
    return np.array(mesh.vert_properties)[mesh.tri_verts]


def _parsed(text: str, is_outline: bool) -> list[Any]:
    """The primitives of a file. What gerbonara would skip or draw wrongly is refused."""
    remedy = "Export one board as RS-274X, with its copper as regions."
    require("M02*" in text, "it is no Gerber file, or its end is missing. Export it again.")
    if found := re.search(r"%(SRX(?!1Y1\D)|AB|LM[XY]|LR(?!0\W)|LS(?!1\W)|IPNEG)", text):
        raise InputError(f"its command {found[1][:2]} is not supported. {remedy}")
    with warnings.catch_warnings(action="ignore"):  # of the old forms that most programs write
        objects = GerberFile.from_string(text).objects
    pens = (each.aperture for each in objects if hasattr(each, "p1"))
    is_round = is_outline or all(isinstance(pen, CircleAperture) for pen in pens)
    require(is_round, f"it draws a track with an aperture that is not round. {remedy}")
    return [primitive for each in objects for primitive in each.to_primitives(MM)]


def _path(shape: Any) -> np.ndarray:
    """(point, 2): the middle line of a stroke, or the closed rim of any other primitive."""
    if isinstance(shape, primitives.Rectangle):
        corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) / 2
        turned = corners @ [shape.w, 1j * shape.h] * np.exp(1j * shape.rotation)
        return np.c_[turned.real + shape.x, turned.imag + shape.y]
    if hasattr(shape, "width"):
        arc = (shape.clockwise, (shape.cx, shape.cy)) if hasattr(shape, "cx") else (None, ())
        segments = [((shape.x1, shape.y1), (shape.x2, shape.y2), arc)]
    else:
        segments = shape.to_arc_poly().segments
    points: list[Any] = []
    for start, end, (clockwise, centre) in segments:
        if clockwise is None:
            points += start, end
        else:
            points += approximate_arc(*centre, *start, *end, clockwise, _ERROR_MM)
    return np.reshape(points, (-1, 2))


def _covered(shape: Any) -> CrossSection:
    if hasattr(shape, "width"):
        return _stroke(_path(shape), shape.width / 2)
    return CrossSection.non_zero([_path(shape)])


def _stroke(points: np.ndarray, radius_mm: float) -> CrossSection:
    """All that a round pen covers along points (n, 2)."""
    tips = points[:, None] + radius_mm * circle(32)
    return _united([CrossSection.hull_points(np.vstack(pair)) for pair in pairwise(tips)])


def _united(areas: list[CrossSection]) -> CrossSection:
    return CrossSection.batch_boolean(areas, OpType.Add)
