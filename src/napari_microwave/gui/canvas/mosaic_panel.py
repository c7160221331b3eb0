"""A table of small images of the data, as a panel in which a click picks a pixel."""

import numpy as np

from napari_microwave.gui.canvas import drawings
from napari_microwave.gui.canvas.data_panels import Mosaic, Probe
from napari_microwave.gui.canvas.drawings import BLACK, WHITE
from napari_microwave.gui.canvas.notes import Bar, Lines, Note, Text
from napari_microwave.gui.canvas.panels import LINE_PIXELS, Panel
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work.sites import Site

DATA = "Receiver data"


def mosaic_panel(
    mosaic: Mosaic,
    items: np.ndarray,
    probe: Probe,
    site: Site,
    plane: Plane,
    cell: tuple[int, int],
    size: np.ndarray,
) -> Panel:
    """`size` is (down | across) in mm."""
    image = mosaic.joined()
    centre, pixel = plane.flat(site.box_mm).mean(axis=0), size / image.shape
    corner, pitch = centre - size / 2, mosaic.pitch * pixel
    drawing = drawings.image(
        image[None].transpose(np.argsort(plane.axes)),
        plane.lifted(corner + pixel / 2),
        plane.vector(pixel, site.spacing_mm[plane.normal]),
        mosaic.limits,
        mosaic.colours,
    )
    half = pixel * items.shape / 2
    notes: list[Note] = [
        Text(name, plane.lifted(corner + (row * pitch[0] + half[0], 0)), (0, -1))
        for row, name in enumerate(mosaic.rows)
    ]
    marked = corner + (np.argwhere(items == probe.item)[:1] + 0.5) * pixel
    reach = np.maximum(pixel / 2, 0.015 * size[0])
    for column, name in enumerate(mosaic.columns):
        notes.append(Text(name, plane.lifted(corner + (0, column * pitch[1] + half[1])), (-1, 0)))
        for at in marked + pitch * (probe.row, column):
            square = plane.lifted(drawings.outline(np.array([at - reach, at + reach])))
            notes += [Lines(square, WHITE, 3), Lines(square, BLACK)]
    middle, bar = plane.lifted(centre), Bar(mosaic.quantity)
    return Panel(DATA, drawing, cell, middle, size, mosaic.title, notes, bar, above=LINE_PIXELS)


def pixel_at(panel: Panel, plane: Plane, point: np.ndarray) -> np.ndarray:
    """Of a mosaic's panel, at a point (down | across)."""
    assert panel.drawing is not None
    first, pixel = map(plane.flat, (panel.drawing.origin_mm, panel.drawing.follows["scale"]))
    return np.rint((point - first) / pixel).astype(int)
