"""The Yee grid, and how it is laid over a scanner."""

from dataclasses import dataclass

import numpy as np

from napari_microwave.errors import InputError
from napari_microwave.model.scanner import Scanner
from napari_microwave.solvers.backend import LANES

LAYER_CELLS = 5
MARGIN_CELLS = 2  # between what matters and an absorbing layer: the reach of an antenna's weights
_ALIGNING_SOLIDS = 16  # a face costs less on a plane of the grid, but is right anywhere


@dataclass(frozen=True)
class YeeGrid:
    """Equal cells inside a metal box, whose open faces are lined with absorbing layers.

    Each cell owns the three edges that leave its lowest corner. Arrays over edges are flat, in the
    order (axis, z, y, x). A grid one cell thick is invariant along z.
    """

    shape: tuple[int, ...]  # cells along x, y and z, layers included; along x a multiple of LANES
    corner: tuple[float, ...]  # the lowest, in mm
    steps: tuple[float, ...]  # in mm
    layers: tuple[tuple[int, int], ...]  # for each axis, the absorbing cells at its two ends
    padding: int = 0  # cells beyond a metal wall at the upper end of x, which only fill the row

    @classmethod
    def covering(
        cls,
        box_mm: np.ndarray,
        step_mm: float,
        *,
        scanner: Scanner | None = None,
        is_planar: bool = False,
        layer_cells: int = LAYER_CELLS,
    ) -> "YeeGrid":
        """The grid over a box (lower | upper, axis) and a scanner, if there is one.

        The scanner's outermost metal planes lie on grid planes, for which a step may differ a
        little from `step_mm`. Without such planes, nodes lie at multiples of the step.
        """
        box = np.array(box_mm, dtype=float)
        height = box[:, 2].mean()
        if not (step_mm > 0 and np.isfinite(box).all() and (box[0] <= box[1]).all()):
            raise InputError(f"No grid of {step_mm} mm covers the box {box.tolist()}.")
        if scanner is not None:
            box = scanner.bounds_round(box)
        shape, corner, steps, layers, padding = [], [], [], [], 0
        for axis in range(2 if is_planar else 3):
            anchor, step = _aligned(_metal_planes(scanner, box, axis), step_mm)
            first = int(np.floor((box[0, axis] - anchor) / step + 1e-6))
            last = int(np.ceil((box[1, axis] - anchor) / step - 1e-6))
            below, above = (not _is_wall(scanner, box, axis, end, step) for end in (0, 1))
            first -= below * (MARGIN_CELLS + layer_cells)
            count = last + above * (MARGIN_CELLS + layer_cells) - first
            spare = -count % LANES if axis == 0 else 0
            # Rows are whole vectors, and the cells that fill them up may as well absorb.
            under = below * (spare // 2 if above else spare)
            over = above * (spare - under)
            padding += spare - under - over
            shape.append(count + spare)
            corner.append(float(anchor + (first - under) * step))
            steps.append(float(step))
            layers.append((below * layer_cells + under, above * layer_cells + over))
        if is_planar:
            shape, corner = [*shape, 1], [*corner, float(height - step_mm / 2)]
            steps, layers = [*steps, float(step_mm)], [*layers, (0, 0)]
        return cls(tuple(shape), tuple(corner), tuple(steps), tuple(layers), padding)

    @property
    def step_mm(self) -> np.ndarray:
        return np.array(self.steps)

    @property
    def origin_mm(self) -> np.ndarray:
        return np.array(self.corner)

    @property
    def is_planar(self) -> bool:
        return self.shape[2] == 1

    @property
    def dimensions(self) -> int:
        return 2 if self.is_planar else 3

    @property
    def cell_count(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def edge_count(self) -> int:
        return 3 * self.cell_count

    @property
    def interior_mm(self) -> np.ndarray:
        """(lower | upper, axis): the box inside the absorbing layers."""
        below, above = np.transpose(self.layers)
        cells = np.array([below, self.shape - above - [self.padding, 0, 0]])
        return self.origin_mm + cells * self.step_mm

    def in_cells(self, points_mm: np.ndarray) -> np.ndarray:
        """Points (..., 3), measured in cells from the lowest corner."""
        return (points_mm - self.origin_mm) / self.step_mm

    def in_mm(self, cells: np.ndarray) -> np.ndarray:
        """The inverse of `in_cells`. On a planar grid all points lie in its plane."""
        return self.origin_mm + np.where([0, 0, self.is_planar], 0.5, cells) * self.step_mm

    def cells_of(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells (n, 3) and the axes (n,) of edges (n,)."""
        axes, *cells = np.unravel_index(edges, (3, *self.shape[::-1]))
        return np.stack(cells[::-1], axis=-1), axes

    def edges_at(self, cells: np.ndarray, axes: np.ndarray | int) -> np.ndarray:
        """The flat indices of the edges of cells (..., 3) along axes (...); -1 outside the grid."""
        x, y, z = np.moveaxis(cells, -1, 0)
        flat = ((axes * self.shape[2] + z) * self.shape[1] + y) * self.shape[0] + x
        return np.where(((cells >= 0) & (cells < self.shape)).all(axis=-1), flat, -1)

    def edges_within(self, box_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges whose centres lie in a box and not in a layer. A planar grid ignores z.

        Returns their flat indices (n,), ascending, their centres (n, 3) in mm, and their axes (n,).
        """
        lower, upper = self.in_cells(np.asarray(box_mm, dtype=float))
        inner, outer = self.in_cells(self.interior_mm)
        lower, upper = np.fmax(lower, inner) - 1e-9, np.fmin(upper, outer) + 1e-9
        found = []
        for axis, half in enumerate(np.eye(3) / 2):
            first = np.ceil(lower - half).astype(np.int64)
            stop = np.minimum(np.floor(upper - half).astype(np.int64) + 1, self.shape)
            if self.is_planar:
                first[2], stop[2], half[2] = 0, 1, 0.5
            cells = np.indices((stop - first).clip(0)[::-1]).reshape(3, -1).T[:, ::-1] + first
            centres = self.origin_mm + (cells + half) * self.step_mm
            found.append((self.edges_at(cells, axis), centres, np.full(len(cells), axis)))
        edges, centres, axes = map(np.concatenate, zip(*found, strict=True))
        return edges, centres, axes

    def walls(self) -> np.ndarray:
        """(edges,) booleans: the edges in the grid's own metal box."""
        nx, ny, nz = self.shape
        walls = np.zeros((3, nz, ny, nx), bool)
        walls[1:, :, :, 0] = walls[::2, :, 0] = walls[..., nx - self.padding :] = True
        walls[:2, 0] |= not self.is_planar
        return walls.ravel()


def _metal_planes(scanner: Scanner | None, box: np.ndarray, axis: int) -> list[float]:
    """Where in the box one of the larger solids ends with metal on one side, or is a sheet."""
    if scanner is None:
        return []
    planes, wider = [], box + np.outer([-0.1, 0.1], np.ptp(box, axis=0))
    held = scanner.shape_bounds_mm[: len(scanner.solids)].clip(*wider)
    areas = np.delete(np.ptp(held, axis=1), axis, axis=1).prod(axis=1)
    for number in np.argsort(-areas, kind="stable")[:_ALIGNING_SOLIDS]:
        solid = scanner.solids[number]
        ends = solid.shape.bounds_mm[:, axis]
        for plane in ends[ends == ends.clip(*box[:, axis])]:
            below, above = (
                scanner.is_metal_at(_face(held[number], axis, plane + hair, 24))
                for hair in (-1e-3, 1e-3)
            )
            if (solid.material.is_metal and ends[0] == ends[1]) or (below != above).any():
                planes.append(float(plane))
    return planes


def _aligned(planes: list[float], step_mm: float) -> tuple[float, float]:
    """A node and a step that meet the outermost of the planes."""
    span = max(planes, default=0.0) - min(planes, default=0.0)
    step = span / round(span / step_mm) if span > 4 * step_mm else step_mm
    return min(planes, default=0.0), step


def _is_wall(scanner: Scanner | None, box: np.ndarray, axis: int, end: int, step: float) -> bool:
    """Whether metal fills the plane of a face of the box, also beyond the face's rim."""
    if scanner is None:
        return False
    wider = box + [[-step], [step]]
    points = _face(wider, axis, box[end, axis], 2 + int(2 * np.ptp(wider, axis=0).max() / step))
    return bool(scanner.is_metal_at(points).all())


def _face(box: np.ndarray, axis: int, plane: float, count: int) -> np.ndarray:
    """(count², 3): points spread over a cut through the box."""
    lines = list(box[0, :, None] + np.ptp(box, axis=0)[:, None] * (np.arange(count) + 0.5) / count)
    lines[axis] = np.array([plane])
    return np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 3)
