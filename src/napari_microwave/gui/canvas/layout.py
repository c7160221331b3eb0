"""Where the parts of a result lie in the slice. Boxes are (lower | upper, down | across) in mm."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Layout:
    """Tiles of anatomy, with the reconstruction on the phantom itself, and panels clear of them."""

    home: np.ndarray  # the box of the reconstruction
    columns: tuple[int, ...]  # −1 is the reference, 0 the reconstruction, 1 their difference
    rows: int  # ε, then σ

    @property
    def unit(self) -> float:
        """A hundredth of a tile: margins and line widths are counted in it."""
        return float(np.ptp(self.home, axis=0).max() / 100)

    @property
    def pitch(self) -> np.ndarray:
        return np.ptp(self.home, axis=0) + np.array([10, 3]) * self.unit

    def shift(self, row: int, column: int) -> np.ndarray:
        return self.pitch * (row, column)

    @property
    def tiles(self) -> np.ndarray:
        first, last = self.shift(0, min(self.columns)), self.shift(self.rows - 1, max(self.columns))
        return self.home + [first, last]

    @property
    def mosaic(self) -> np.ndarray:
        """Under one row of tiles, or to the right of two."""
        (top, left), (bottom, right) = self.tiles
        unit = self.unit
        below = bottom + 20 * unit, (left + right) / 2 - 91 * unit
        corner = below if self.rows == 1 else (top + 10 * unit, right + 14 * unit)
        return corner + unit * np.array([[0, 0], [66, 87]])

    @property
    def charts(self) -> tuple[np.ndarray, np.ndarray]:
        """The boxes of the traces and of the misfit."""
        offset = (0, 97) if self.rows == 1 else (78, 0)
        width = 92 if self.rows == 1 else 87
        first = self.mosaic[0] + self.unit * (offset + np.array([[0, 0], [28, width]]))
        return first, first + (37 * self.unit, 0)

    def bounds(self, with_panels: bool) -> np.ndarray:
        corners = [*self.tiles]
        if with_panels:
            corners += [self.mosaic[0] - 8 * self.unit, *self.mosaic, *self.charts[1]]
        margins = self.unit * np.array([[-9, -2], [4, 2]])
        return np.array([np.min(corners, axis=0), np.max(corners, axis=0)]) + margins

    def at_home(self, point: np.ndarray) -> np.ndarray:
        """The shift that takes a point of any tile to the same place in the reconstruction."""
        row, column = np.rint((point - self.home.mean(axis=0)) / self.pitch)
        row = np.clip(row, 0, self.rows - 1)
        return -self.shift(row, np.clip(column, min(self.columns), max(self.columns)))
