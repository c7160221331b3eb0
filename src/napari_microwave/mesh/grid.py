"""The coarse grid that the finite differences and the finite elements share."""

from dataclasses import dataclass
from math import prod

OVERLAP = 2
"""Cells of Ω_OUT round Ω_IN. They belong to both schemes, are empty, and are never refined."""

MIN_MARGIN = OVERLAP + 2
"""The fewest cells between Ω_IN and the boundary of Ω."""


@dataclass(frozen=True)
class Grid:
    """Nodes of Ω, from the origin in steps of `step`, and the box Ω_IN among them."""

    shape: tuple[int, ...]
    step: tuple[float, ...]
    inner_start: tuple[int, ...]
    inner_shape: tuple[int, ...]

    def __post_init__(self) -> None:
        for nodes, start, inner in zip(self.shape, self.inner_start, self.inner_shape, strict=True):
            if inner < 2 or min(start, nodes - start - inner) < MIN_MARGIN:
                raise ValueError(f"Ω_IN needs one cell, and {MIN_MARGIN} more on each side: {self}")

    @classmethod
    def around(cls, inner_shape: tuple[int, ...], step: tuple[float, ...], margin: int) -> "Grid":
        """The grid with `margin` cells on every side of Ω_IN."""
        return cls(tuple(n + 2 * margin for n in inner_shape), step, (margin,) * 3, inner_shape)

    @property
    def inner(self) -> tuple[slice, ...]:
        return tuple(
            slice(start, start + n)
            for start, n in zip(self.inner_start, self.inner_shape, strict=True)
        )

    @property
    def fem_shape(self) -> tuple[int, ...]:
        return tuple(n + 2 * OVERLAP for n in self.inner_shape)

    @property
    def cell_volume(self) -> float:
        return prod(self.step)

    def halved(self) -> "Grid":
        """The same boxes at half the step."""
        return Grid(
            tuple(2 * n - 1 for n in self.shape),
            tuple(h / 2 for h in self.step),
            tuple(2 * start for start in self.inner_start),
            tuple(2 * n - 1 for n in self.inner_shape),
        )
