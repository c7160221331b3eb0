"""What a figure of one's own choosing shows. Each field is an option of the command `figure`."""

from dataclasses import dataclass, fields

import numpy as np

from napari_microwave.errors import InputError

PANELS = ("truth", "image", "second", "difference", "error-bar", "mesh", "profile", "data")
MOST_PANELS = 26  # each has a letter
COLUMN_MM, PAGE_MM = 85.0, 175.0


@dataclass(frozen=True)
class FigureOptions:
    """Whatever is None follows from the image."""

    panels: tuple[str, ...] | None = None
    quantity: str = "permittivity"
    axes: str | None = None  # across the slice, down the page, and to the right
    slice_mm: float | None = None
    colormap: tuple[str, ...] = ("inferno",)  # Matplotlib's name for one, or its colours
    limits: tuple[float, ...] | None = None
    width_mm: float = PAGE_MM
    line_mm: tuple[float, ...] | None = None  # x, y and z of the profile's start, then of its end
    iterate: int | None = None
    channel: tuple[int, ...] | None = None  # two ports; or a receiver and a component, from 0
    names: tuple[str, ...] | None = None  # of the image, and of the second one
    origin_mm: tuple[float, ...] | None = None  # of the first voxel
    array_axes: str = "xyz"  # what the axes of the image's array are called

    def __post_init__(self) -> None:
        if unknown := [name for name in self.panels or () if name not in PANELS]:
            raise InputError(f"{unknown[0]!r} is no panel. Choose among {', '.join(PANELS)}.")
        if len(self.panels or ()) > MOST_PANELS:
            raise InputError(f"A figure holds at most {MOST_PANELS} panels. Choose fewer.")
        for axes in (self.axes or "xyz", self.array_axes):
            if sorted(axes) != list("xyz"):
                raise InputError(f"{axes!r} are no axes. Give x, y and z in any order, as in zxy.")
        numbers = [*(self.limits or ()), *(self.line_mm or ()), *(self.origin_mm or ())]
        if not np.isfinite([*numbers, self.slice_mm or 0]).all():
            raise InputError("A figure's limits and places must be finite numbers.")
        if self.limits and not self.limits[0] < self.limits[1]:
            raise InputError("The colour scale is empty. Give the lower limit first.")
        if not 40 <= self.width_mm <= 1000:
            raise InputError(f"A figure cannot be {self.width_mm:g} mm wide. Give 40 to 1000 mm.")

    def arguments(self) -> list[str]:
        """The options of the command that draws the same."""
        words: list[str] = []
        for field in fields(self):
            value, option = getattr(self, field.name), f"--{field.name.replace('_', '-')}"
            if value == field.default:
                continue
            if field.name == "names":  # one may begin with a dash
                words += [f"--name={name}" for name in value]
            else:
                words += [option, *map(_written, value if isinstance(value, tuple) else [value])]
        return words


def _written(value: object) -> str:
    """Without an exponent, which would make a negative number look like an option."""
    return np.format_float_positional(value, trim="-") if isinstance(value, float) else str(value)
