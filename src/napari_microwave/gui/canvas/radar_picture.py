"""The picture of a radar image, which is an intensity and never called ε."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from napari_microwave.analysis.radar import RadarImage
from napari_microwave.gui.canvas import guides, solids
from napari_microwave.gui.canvas.drawings import LINE, TISSUE
from napari_microwave.gui.canvas.notes import Bar, Dots, Key, Note, Text
from napari_microwave.gui.canvas.panels import Panel
from napari_microwave.gui.canvas.pictures import Measurable, Picture, grown, solid_tile, tile
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work import saving
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.subjects import scene_on
from napari_microwave.model.scene import Placement
from napari_microwave.survey.scan import Antennas

_TITLE = "Radar intensity: where something scatters, not what it is"


@dataclass(frozen=True, eq=False)
class RadarPicture(Picture):
    image: RadarImage
    antennas: Antennas
    ports_off: tuple[int, ...] = ()

    @cached_property
    def site(self) -> Site:
        scene = scene_on(self.image.voxels, self.image.permittivity)
        return Site.of(scene, Placement.in_own_frame(scene.voxels))

    @property
    def banner(self) -> str:
        return "" if self.image.clear_peak else "There is no clear peak. Do not trust its place."

    @property
    def interest_mm(self) -> np.ndarray:
        return np.array(self.image.peak_mm)

    def images(self) -> dict[str, Measurable]:
        values = self.site.volume(self.image.intensity)
        return {"Radar intensity": Measurable("Radar", "intensity / peak", values, "intensity")}

    def panels(self, plane: Plane) -> Iterator[Panel]:
        site, peak = self.site, self.interest_mm
        values, antennas = site.volume(self.image.intensity), site.antennas(self.antennas)
        box = grown(site.box_mm, antennas.positions_mm, 0)
        notes: list[Note] = guides.antenna_marks(antennas, plane, box, self.ports_off)
        box = grown(box, guides.shown_at(antennas, plane, box))
        if plane.solid:
            patch = solids.opaque(solids.shell(values, 0.5, site), plane)
            yield solid_tile(
                "Isosurface", [patch], site, plane, (0, 0), title=_TITLE, notes=notes, box=box,
                key=Key([(TISSUE, "intensity above half its peak")]),
            )  # fmt: skip
            return
        near = abs(plane.position_mm - peak[plane.normal]) < site.spacing_mm[plane.normal]
        if near or site.thin is not None:
            at = plane.lifted(plane.flat(peak))
            notes += [Dots(at[None], LINE, 3), Text("peak", at, (-1, 1), LINE)]
        yield tile(
            "Radar intensity", values, site, plane, (0, 0), title=_TITLE, top=1.0, box=box,
            bar=Bar("intensity over its peak"), notes=notes,
            write=partial(saving.write_volume, self.image.intensity, self.image.voxels),
        )  # fmt: skip
