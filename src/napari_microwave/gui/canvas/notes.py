"""What is written and ruled over the layers. Places are (..., axis) in mm; sizes are pixels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

INK = "ink"  # in place of a colour: that of the theme's text


@dataclass(frozen=True, eq=False)
class Text:
    """Always plain text."""

    words: str
    at: np.ndarray
    side: tuple[int, int] = (0, 0)  # down | across: −1, 0 or 1, where it stands from `at`
    colour: str = INK
    gap: float = 3
    outward_of: np.ndarray | None = None  # stands away from this point, in place of `side`


@dataclass(frozen=True, eq=False)
class Lines:
    segments: np.ndarray  # (segment, start | end, axis)
    colour: str
    width: float = 1
    spacing_mm: float | None = None  # lines so far apart fade before they would merge


@dataclass(frozen=True, eq=False)
class Dots:
    points: np.ndarray
    colour: str
    radius: float = 2


Note = Text | Lines | Dots


@dataclass(frozen=True)
class Bar:
    """A colour bar, with the colours and limits that its layer has when it is painted."""

    quantity: str
    mark: float | None = None


@dataclass(frozen=True)
class Key:
    entries: Sequence[tuple[str, str]]  # a colour, and what it stands for
    columns: int = 1

    @property
    def rows(self) -> int:
        return -(-len(self.entries) // self.columns)
