"""A table of a scanner's file, whose errors name it."""

import difflib
from collections.abc import Collection
from typing import Any

import numpy as np

from napari_microwave.errors import InputError

FORMAT_VERSION = 1
LARGEST_MM = 1e4


def choices(word: str, known: Collection[str]) -> str:
    """A sentence that helps with a word that is not known."""
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return f"Did you mean `{close[0]}`?" if close else f"Use one of {', '.join(known)}."


class Entry:
    def __init__(self, table: Any, label: str) -> None:
        self.table, self.label = table, label
        if not isinstance(table, dict):
            raise self.error("it is not a table. Write it as { key = value, ... }.")

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.label}: {problem}" if self.label else problem)

    def allow(self, *known: str) -> None:
        for key in self.table:
            if key not in known:
                raise self.error(f"`{key}` does not belong here. {choices(key, known)}")

    def value(self, key: str, kind: Any, wanted: str, default: Any = None) -> Any:
        found = self.table.get(key, default)
        if found is None:
            raise self.error(f"`{key}` is missing. Give {wanted}.")
        if not isinstance(found, kind) or (isinstance(found, bool) and kind is not bool):
            raise self.error(f"`{key}` is {found!r:.60}. Give {wanted}.")
        return found

    def number(
        self, key: str, lowest: float, highest: float, unit: str, default: float | None = None
    ) -> float:
        wanted = f"a number from {lowest:g} to {highest:g}, {unit}"
        found = self.value(key, int | float, wanted, default)
        if key in self and not lowest <= found <= highest:
            raise self.error(f"`{key}` is {found}. Give {wanted}.")
        return float(found)

    def length(self, key: str, lowest_mm: float) -> float:
        return self.number(key, lowest_mm, LARGEST_MM, "in mm and not in metres")

    def points(self, key: str, *shape: int, may_be_infinite: bool = False) -> np.ndarray:
        """(*shape, 3) in mm, where -1 stands for any number from 2."""
        wanted = {(): "one point", (2,): "two points", (-1,): "two or more points"}.get(
            shape, "triangles of three points"
        ) + (", each as [x, y, z]" if shape else ", as [x, y, z]")
        found = np.array(self.value(key, list, wanted), dtype=object)
        fits = found.ndim == len(shape) + 1 and all(
            size == expected or (expected < 0 and size >= 2)
            for size, expected in zip(found.shape, (*shape, 3), strict=True)
        )
        if not fits or not {type(number) for number in found.flat} <= {int, float}:
            raise self.error(f"`{key}` is {self.table[key]!r:.60}. Give {wanted}.")
        points = found.astype(float)
        wrong = ~(np.abs(points) <= LARGEST_MM) & ~(np.isinf(points) & may_be_infinite)
        if wrong.any():
            raise self.error(
                f"`{key}` holds {points[wrong][0]:g}. Give positions in mm, within "
                f"{LARGEST_MM:g} of the origin. Only a box may reach to inf."
            )
        return points
