"""Grids of the plane waves' solver that belong to no scene."""

from napari_microwave.model.mesh import Grid


def grid_around(inner_shape, step, margin, layers=0):
    """The grid with `margin` cells of Ω on every side of Ω_IN."""
    start = margin + layers
    shape = tuple(n + 2 * start for n in inner_shape)
    return Grid(shape, step, (start,) * len(shape), inner_shape, layers)
