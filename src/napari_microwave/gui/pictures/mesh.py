"""The mesh, coloured by level: the cells that the slice cuts, or the refined region cut open."""

from typing import Any

import numpy as np

from napari_microwave.gui.geometry import Points, ViewerTransform, Viewpoint, bounds, middle, sides
from napari_microwave.gui.pictures.marks import LEVELS, Lines, solid_axes
from napari_microwave.gui.pictures.panels import (
    DIFFERENCES,
    LINE_PIXELS,
    OVERLAP,
    SOLID_PIXELS,
    VEIL,
    Cell,
    Key,
    Panel,
    Patch,
    lit,
    surface,
)
from napari_microwave.model.mesh import OVERLAP as OVERLAP_CELLS
from napari_microwave.model.mesh import Mesh

_OUTWARD = np.array([[-1], [1]])  # widens a box by one step on each side
_SQUARE = np.array([(0, 0), (0, 1), (1, 1), (1, 0)])  # the tetrahedra cut it from corner 0 to 2
_FD_CELLS = 2  # the least that is shown of the finite-difference grid
_EDGE = "#0b0e14"
_DIAGONAL_SHARE = 0.3  # diagonals appear only once cells are large on the screen


class MeshCells:
    """The cubic cells of a mesh, along the viewer's axes.

    `present` marks, for each level, the cells that exist, split or not. Those of level 0 measure
    `step_mm` and fill the imaged region Ω_IN from its lower corner `first_mm`. A 2D mesh is one
    cell thick on every level.
    """

    def __init__(self, mesh: Mesh, transform: ViewerTransform) -> None:
        scene, placement = transform.scene, transform.placement
        first, step = np.zeros(3), np.array(scene.voxels.spacing_mm)
        for axis, nodes in enumerate(scene.lattice_mm(mesh.grid, 0)):
            first[axis], step[axis] = nodes[0], nodes[1] - nodes[0]
        self.first_mm, self.step_mm = placement.points(first), placement.vectors(step)
        self.absorbing, size = bool(mesh.grid.layers), step[: 3 - scene.flat].mean()
        self.present, self.entries, self.nodes = [], [], 0
        for level in range(mesh.depth + 1):
            added = Mesh(mesh.grid, mesh.splits[:level]).node_count - self.nodes
            words = f"FE level {level}, {size / 2**level:.2g} mm: {'+' * bool(level)}{added:,}"
            self.present.append(placement.volume(mesh.cells(level)))
            self.entries.append((LEVELS[level], words))
            self.nodes += added

    def cut(self, view: Viewpoint) -> list[np.ndarray]:
        """For each level, (down, across): the cells in the slice. There is none outside Ω_IN."""
        if not self._is_met(view):
            return []
        depth = self._depth(view)
        return [
            present.transpose(view.axes).take(int(depth * 2**level), axis=0, mode="clip")
            for level, present in enumerate(self.present)
        ]

    def flat_panel(self, view: Viewpoint, cell: Cell, alone: bool) -> Panel:
        """The FD grid, the overlap of FD and FE within it, and each level over the one before.

        The mesh of a scan is `alone`: it holds the image, and the waves have a grid of their own.
        """
        first, step = view.flat(self.first_mm), view.flat(self.step_mm)
        box = first + step * [(0, 0), view.flat(self.present[0].shape)]
        patches, marks, entries = [], [], self.entries
        if not alone:
            elements = box + OVERLAP_CELLS * step * _OUTWARD
            box = bounds(view.flat(view.domain_mm), elements + _FD_CELLS * step * _OUTWARD)
            cells = np.ones(np.rint(sides(box) / step).astype(int), bool)
            marks.append(Lines(box[0] + step * _ruling(cells), _EDGE, spacing_mm=step.min()))
            patches.append(_rectangles(box[None], view, DIFFERENCES))
            if self._is_met(view, OVERLAP_CELLS):
                patches.append(_rectangles(elements[None], view, OVERLAP))
            grid = "FD grid" + ", then absorbing layers" * self.absorbing
            entries = [(DIFFERENCES, grid), (OVERLAP, "overlap of FD and FE"), *entries]
        for level, present in enumerate(self.cut(view)):
            size = step / 2**level
            strips = first + size * (_stretches(present) + [(0, 0), (1, 0)])
            patches.append(_rectangles(strips, view, LEVELS[level]))
            marks.append(
                Lines(first + size * _diagonals(present), _EDGE, 1, _DIAGONAL_SHARE * size.min())
            )
            if level or alone:
                marks.append(Lines(first + size * _ruling(present), _EDGE, 1, size.min()))
        room = LINE_PIXELS // 2 * alone  # for the numbers of antennas at its edge
        parts = view.lifted(middle(box)), sides(box), surface(patches, view), "", Key(entries)
        return Panel("Mesh", cell, *parts, marks, above=room, below=room)

    def solid_panel(self, view: Viewpoint, cell: Cell, width_mm: float) -> Panel:
        """Each refined level's surface behind the cut, and through it the coarse cells on the cut.

        It shows the refined region with a rim of one cell, enlarged to `width_mm` on the screen.
        """
        coarse, *refined = self.present
        near = np.array([(0, 0, 0), coarse.shape])
        if refined:
            near = (bounds(np.argwhere(refined[0][::2, ::2, ::2])) + [[-1], [2]]).clip(*near)
        box = self.first_mm + self.step_mm * near
        centre, magnified = middle(box), width_mm / view.size_mm(box).max()
        rim = np.zeros_like(coarse)
        rim[*map(slice, *near)] = True
        # Whole cells of the coarse mesh stay, so that all levels end in one face.
        kept = int(np.clip(np.ceil(self._depth(view)), *near[:, view.normal] + (1, 0)))
        patches, front = [], (view.normal, 1)
        for level, present in (*enumerate(refined, 1), (0, rim)):
            solid = present.take(range(kept * 2**level), axis=view.normal)
            for axis, side in np.ndindex(3, 2) if level else [front]:
                # Cells that differ from their neighbour on this side, or have none.
                beyond: Any = {"append" if side else "prepend": False}
                exposed = solid & np.diff(solid, axis=axis, **beyond)
                if level < len(refined) and (axis, side) == front:
                    exposed &= ~refined[level][::2, ::2, ::2][*map(slice, solid.shape)]
                cells = np.argwhere(exposed)[:, None] + np.insert(_SQUARE, axis, side, axis=1)
                corners = self.first_mm + cells * self.step_mm / 2**level
                light = min(1.2 * float(lit(np.eye(3)[axis] * (2 * side - 1), view)), 1)
                colour = LEVELS[level] if level else VEIL
                patches.append(
                    _quadrilaterals(centre + magnified * (corners - centre), colour, light)
                )
        size, marks = magnified * view.size_mm(box), [*solid_axes(box, view, magnified)]
        drawing, key = surface(patches, view, wired=True), Key(self.entries)
        return Panel("Mesh", cell, centre, size, drawing, "", key, marks, below=SOLID_PIXELS)

    def _is_met(self, view: Viewpoint, margin: int = 0) -> bool:
        """Whether the slice passes through Ω_IN, or within so many coarse cells of it."""
        return -margin <= self._depth(view) <= self.present[0].shape[view.normal] + margin + 2e-6

    def _depth(self, view: Viewpoint) -> float:
        """The slice's place in coarse cells. One on a face between cells counts to the next."""
        depth = ((view.position_mm - self.first_mm) / self.step_mm)[view.normal]
        return depth + 1e-6 if view.thin is None else 0


def _quadrilaterals(corners: Points, colour: str, light: float = 1) -> Patch:
    """`corners` is (quadrilateral, 4, axis), in the order of `_SQUARE`."""
    faces = 4 * np.arange(len(corners))[:, None, None] + [[0, 1, 2], [0, 2, 3]]
    return Patch(corners.reshape(-1, 3), faces.reshape(-1, 3), colour, light)


def _rectangles(boxes: np.ndarray, view: Viewpoint, colour: str) -> Patch:
    """Flat boxes, filled."""
    return _quadrilaterals(view.lifted(boxes[:, _SQUARE, (0, 1)]), colour)


def _stretches(marked: np.ndarray) -> np.ndarray:
    """(n, start | stop, row | column): the unbroken runs of marks along each row.

    Drawing these in place of single cells keeps a fine mesh quick.
    """
    return np.argwhere(np.diff(marked, prepend=False, append=False)).reshape(-1, 2, 2)


def _ruling(present: np.ndarray) -> Points:
    """The edges of the marked cells as long segments, in cells."""
    padded = np.pad(present, 1)
    across = _stretches((padded[1:] | padded[:-1])[:, 1:-1])
    down = _stretches((padded[:, 1:] | padded[:, :-1])[1:-1].T)
    return np.concatenate([across, down[..., ::-1]])


def _diagonals(present: np.ndarray) -> Points:
    """Where the tetrahedra or triangles divide the marked cells. A shear turns those into rows."""
    (rows, columns), height = np.nonzero(present), len(present)
    sheared = np.zeros((sum(present.shape), height), bool)
    sheared[columns - rows + height, rows] = True
    return _stretches(sheared) @ [(0, 1), (1, 1)] - (0, height)
