"""The Yee grid (Yee, 1966), and how it is laid over a scanner.

E lies on the edges of equal cells, and H on their faces. The grid is a metal box. Each of its faces
that is no wall of the scanner is lined with an absorbing layer.
"""

from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.constants import speed_of_light

from napari_microwave.model.materials import Material
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.shapes import box_round
from napari_microwave.solvers.backend import whole_vectors

LAYER_CELLS = 5  # the thickness of an absorbing layer
COURANT = 0.99  # the time step, over the longest that is stable
_MARGIN_CELLS = 2  # between what matters and a layer: the reach of an antenna's weights
_ALIGNING_SOLIDS = 16  # a face costs less on a plane of the grid, but is right anywhere


@dataclass
class YeeGrid:
    """A uniform Yee grid. One that is one cell thick is *planar*: nothing varies along z.

    Each cell owns the three edges that leave its lowest corner, and the three faces that meet
    there. Arrays over edges are flat, in the order (axis, z, y, x). A face is numbered like the
    edge along its normal. `interior_mm` (lower | upper, axis) is the box inside the layers.
    """

    shape: tuple[int, ...]  # cells along x, y and z, layers included
    corner: tuple[float, ...]  # the lowest, in mm
    steps: tuple[float, ...]  # in mm
    layers: tuple[tuple[int, int], ...]  # for each axis, the absorbing cells at its two ends
    padding: int = 0  # cells beyond a metal wall at the upper end of x, which only fill the row

    def __post_init__(self) -> None:
        self.step_mm, self.origin_mm = np.array(self.steps), np.array(self.corner)
        self.is_planar = self.shape[2] == 1
        self.dimensions = 3 - self.is_planar
        self.cell_count = prod(self.shape)
        self.edge_count = 3 * self.cell_count
        below, above = np.transpose(self.layers)
        inner = np.array([below, self.shape - above - [self.padding, 0, 0]])
        self.interior_mm = self.origin_mm + inner * self.step_mm

    @classmethod
    def covering(
        cls,
        points_mm: np.ndarray,
        step_mm: float,
        scanner: Scanner,
        is_planar: bool = False,
        layer_cells: int = LAYER_CELLS,
    ) -> "YeeGrid":
        """The grid that holds some points (n, 3), and all of a scanner that their waves can feel.

        The scanner's outermost metal planes lie on planes of the grid, for which a step may differ
        a little from `step_mm`. Without such planes, the nodes lie at multiples of the step.
        """
        box = scanner.bounds_round(points_mm)
        axes = [_axis(scanner, box, axis, step_mm, layer_cells) for axis in range(3 - is_planar)]
        if is_planar:
            axes.append((1, box_round(points_mm)[:, 2].mean() - step_mm / 2, step_mm, (0, 0), 0))
        shape, corner, steps, layers, paddings = zip(*axes, strict=True)
        return cls(shape, corner, steps, layers, paddings[0])

    def in_cells(self, points_mm: np.ndarray) -> np.ndarray:
        """Points (..., 3), measured in cells from the lowest corner."""
        return (points_mm - self.origin_mm) / self.step_mm

    def in_mm(self, cells: np.ndarray) -> np.ndarray:
        """The inverse of `in_cells`. On a planar grid all points lie in its plane."""
        return self.origin_mm + np.where([0, 0, self.is_planar], 0.5, cells) * self.step_mm

    def cells_of(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells (n, 3) and the axes (n,) of edges (n,)."""
        axes, z, y, x = np.unravel_index(edges, (3, *self.shape[::-1]))
        return np.stack([x, y, z], axis=-1), axes

    def edges_at(self, cells: np.ndarray, axes: np.ndarray | int) -> np.ndarray:
        """The edges of cells (..., 3) along axes (...). Outside the grid it is edge 0, a wall."""
        flat = cells @ np.cumprod([1, *self.shape[:2]]) + axes * self.cell_count
        return flat * ((cells >= 0) & (cells < self.shape)).all(axis=-1)

    def points_on(self, edges: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        """(n, 3) in mm: the point at a share of the length of each of the edges (n,)."""
        cells, axes = self.cells_of(edges)
        return self.in_mm(cells + (np.eye(3)[:, axes] * shares).T)

    def walls(self) -> np.ndarray:
        """(edge,): whether each lies in the grid's own metal box. Edge 0 always does."""
        nx, ny, nz = self.shape
        walls = np.zeros((3, nz, ny, nx), bool)
        walls[1:, :, :, 0] = walls[::2, :, 0] = walls[..., nx - self.padding :] = True
        walls[:2, 0] |= not self.is_planar
        return walls.ravel()

    def time_step(self, lowest_permittivity: float) -> float:
        """The time step in s, just within Courant's limit for the fastest wave."""
        reach = np.linalg.norm(1e3 / self.step_mm[: self.dimensions])
        return float(COURANT * np.sqrt(lowest_permittivity) / (speed_of_light * reach))

    def cells_per_wavelength(self, material: Material, frequency_hz: float) -> float:
        """How many of the longest steps a wave in a material spans."""
        index = np.sqrt(material.permittivity_at(frequency_hz)).real
        return speed_of_light / (frequency_hz * index * self.step_mm.max() * 1e-3)


def _axis(scanner: Scanner, box: np.ndarray, axis: int, step: float, layer_cells: int) -> tuple:
    """The fields of a `YeeGrid` along one axis."""
    planes = _metal_planes(scanner, box, axis) or [0.0]
    anchor, span = min(planes), max(planes) - min(planes)
    if span > 4 * step:  # so the step changes by an eighth at most
        step = span / round(span / step)
    lower, upper = (box[:, axis] - anchor) / step
    # An end needs a layer unless metal fills its plane, across the box and a step beyond it.
    wider = box + [[-step], [step]]
    probes = 2 + int(2 * np.ptp(wider, axis=0).max() / step)
    below, above = (not _is_metal_on(scanner, wider, axis, at, probes).all() for at in box[:, axis])
    first = int(np.floor(lower + 1e-6)) - below * (_MARGIN_CELLS + layer_cells)
    count = int(np.ceil(upper - 1e-6)) + above * (_MARGIN_CELLS + layer_cells) - first
    # The back end takes whole rows along x, and the cells that fill one up may as well absorb.
    spare = 0 if axis else whole_vectors(count) - count
    under = below * (spare // 2 if above else spare)
    over = above * (spare - under)
    layers = below * layer_cells + under, above * layer_cells + over
    return count + spare, anchor + (first - under) * step, step, layers, spare - under - over


def _metal_planes(scanner: Scanner, box: np.ndarray, axis: int) -> list[float]:
    """Where in the box one of the larger solids ends with metal on one side, or is a sheet."""
    planes, wider = [], box + np.outer([-0.1, 0.1], box[1] - box[0])
    held = scanner.shape_bounds_mm[: len(scanner.solids)].clip(*wider)
    areas = np.delete(np.ptp(held, axis=1), axis, axis=1).prod(axis=1)
    for number in np.argsort(-areas, kind="stable")[:_ALIGNING_SOLIDS]:
        solid = scanner.solids[number]
        ends = solid.shape.bounds_mm[:, axis]
        for plane in ends[ends == ends.clip(*box[:, axis])].tolist():
            below, above = (
                _is_metal_on(scanner, held[number], axis, plane + hair, 24)
                for hair in (-1e-3, 1e-3)
            )
            if (solid.material.is_metal and ends[0] == ends[1]) or (below != above).any():
                planes.append(plane)
    return planes


def _is_metal_on(
    scanner: Scanner, box: np.ndarray, axis: int, plane: float, count: int
) -> np.ndarray:
    """Whether there is metal at count × count points, spread over a cut through the box."""
    lines = list(box[0, :, None] + np.outer(box[1] - box[0], np.arange(count) + 0.5) / count)
    lines[axis] = plane
    return scanner.is_metal_at(np.stack(np.meshgrid(*lines), axis=-1))
