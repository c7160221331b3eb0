"""The coarse grid that the finite differences and the finite elements share."""

from dataclasses import dataclass, field
from math import prod

OVERLAP = 2
"""Cells of Ω_OUT round Ω_IN. They belong to both schemes, are empty, and are never refined."""

MIN_MARGIN = OVERLAP + 2
"""The fewest cells between Ω_IN and the end of a grid that may be refined."""


@dataclass(frozen=True)
class Grid:
    """Nodes of Ω, from the origin in steps of `step`, and the box Ω_IN among them.

    It has three axes, or two. In open space it runs on for `layers` cells past each side of Ω, and
    all but the first of those absorb.
    """

    shape: tuple[int, ...]
    step: tuple[float, ...]
    inner_start: tuple[int, ...]
    inner_shape: tuple[int, ...]
    layers: int = field(default=0, repr=False)  # journals are keyed on the repr

    def __post_init__(self) -> None:
        for nodes, start, inner in zip(self.shape, self.inner_start, self.inner_shape, strict=True):
            if inner < 2 or min(start, nodes - start - inner) < OVERLAP:
                raise ValueError(f"Ω_IN needs one cell, and {OVERLAP} more on each side: {self}")

    @classmethod
    def around(
        cls, inner_shape: tuple[int, ...], step: tuple[float, ...], margin: int, layers: int = 0
    ) -> "Grid":
        """The grid with `margin` cells of Ω on every side of Ω_IN."""
        start = margin + layers
        shape = tuple(n + 2 * start for n in inner_shape)
        return cls(shape, step, (start,) * len(shape), inner_shape, layers)

    @property
    def dimensions(self) -> int:
        return len(self.shape)

    @property
    def inner_offset(self) -> tuple[int, ...]:
        """The cells from the origin of Ω to Ω_IN."""
        return tuple(start - self.layers for start in self.inner_start)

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
            2 * self.layers,
        )
