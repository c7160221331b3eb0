"""The picture of what has changed: the earlier image, the later one, and the later less that."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_microwave.analysis.differences import NOT_TRUSTED, Change, Difference
from napari_microwave.gui.canvas import drawings, solids
from napari_microwave.gui.canvas.drawings import BLACK, FALL, GUIDE, LINE, RISE, Patch
from napari_microwave.gui.canvas.notes import Bar, Dots, Key, Lines, Note, Text
from napari_microwave.gui.canvas.panels import Panel
from napari_microwave.gui.canvas.pictures import (
    CONDUCTIVITY,
    PERMITTIVITY,
    Measurable,
    solid_tile,
    tile,
)
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.work import saving
from napari_microwave.gui.work.frames import round_up
from napari_microwave.survey.plane_waves import AXES

_RING_MM = 10.0
_CIRCLE = np.exp(2j * np.pi * np.linspace(0, 1, 33)).view(float).reshape(-1, 2)


@dataclass(frozen=True, eq=False)
class ChangePicture(ResultPicture):
    @property
    def change(self) -> Difference:
        assert self.frame.change is not None
        return self.frame.change

    @property
    def banner(self) -> str:
        return "" if self.change.explained else f"{NOT_TRUSTED} {self.change.warnings[0]}"

    @property
    def interest_mm(self) -> np.ndarray:
        """The largest change of ε, in the viewer."""
        voxel = self.change.permittivity.voxel
        if voxel is None:
            return super().interest_mm
        return self.site.placement.points(np.multiply(voxel, self.change.voxels.spacing_mm))

    def images(self) -> dict[str, Measurable]:
        images = super().images()
        for name, quantity in (("permittivity", PERMITTIVITY), ("conductivity", CONDUCTIVITY)):
            if (change := getattr(self.change, name)) is not None:
                values, role = self.site.volume(change.values), f"{name.capitalize()} change"
                images[role] = Measurable("Change", quantity, values, f"{name}_change")
        return images

    def panels(self, plane: Plane) -> Iterator[Panel]:
        if plane.solid:
            glass = self._glass(plane)
            yield from self._isosurfaces(plane, glass)
            yield self._solid_change(plane, glass)
            return
        yield from self._tiles(plane)
        yield self._flat_change(self.change.permittivity, plane, row=0)
        if self.change.conductivity is not None:
            yield self._flat_change(self.change.conductivity, plane, row=1)

    def _flat_change(self, change: Change, plane: Plane, row: int) -> Panel:
        role, symbol, quantity = (
            ("Permittivity change", "ε", PERMITTIVITY),
            ("Conductivity change", "σ", CONDUCTIVITY),
        )[row]
        reach = round_up(float(np.abs(change.values).max()) or 1.0)
        marks = [] if row else self._mark(plane)
        return tile(
            role, self.site.volume(change.values), self.site, plane, (row, 2),
            title=f"Change of {symbol}", top=reach, bar=Bar(quantity),
            write=partial(saving.write_volume, change.values, self.change.voxels),
            notes=[*self._outline(plane, BLACK), *marks],
            colormap="RdBu_r", contrast_limits=(-reach, reach),
        )  # fmt: skip

    def _solid_change(self, plane: Plane, glass: list[Patch]) -> Panel:
        change = self.change.permittivity
        values = self.site.volume(change.values)
        level = self.threshold * float(np.abs(values).max())
        patches = [
            solids.opaque(solids.shell(sign * values, level, self.site), plane, colour)
            for sign, colour in ((1, RISE), (-1, FALL))
        ]
        entries = [(RISE, f"rose by over {level:.2g}"), (FALL, f"fell by over {level:.2g}")]
        notes = []
        if change.voxel is not None:
            entries.append((LINE, f"largest, blurred: {change.largest:+.3g}"))
            notes.append(Dots(self.interest_mm[None], LINE, 4))
        panel = solid_tile(
            "Change isosurface", [*patches, *glass], self.site, plane, (0, 1), title="Change of ε",
            key=Key(entries), notes=notes,
        )  # fmt: skip
        return replace(panel, span=(2, 1))

    def _mark(self, plane: Plane) -> list[Note]:
        """At the largest change. In another slice it is faint, and says where that is."""
        change, site, at = self.change.permittivity, self.site, self.interest_mm
        if change.voxel is None:
            return []
        words, colour = f"{change.largest:+.3g}", BLACK
        away = abs(plane.position_mm - at[plane.normal])
        if site.thin is None and away >= site.spacing_mm[plane.normal]:
            words, colour = f"{words} at {AXES[plane.normal]} = {at[plane.normal]:.4g}", GUIDE
        centre = plane.flat(at)
        ring = plane.lifted(drawings.chain(centre + _RING_MM * _CIRCLE))
        # The words stand on the side that has room for them.
        side = 1 if centre[0] < plane.flat(site.box_mm)[:, 0].mean() else -1
        beside = plane.lifted(centre + (side * _RING_MM, 0))
        return [Lines(ring, colour, 1.5), Text(words, beside, (side, 0), colour)]
