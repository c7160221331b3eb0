"""The picture before a run: the subject among its sources, and beside it what the mesh samples."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_microwave.gui.canvas import drawings, guides, scanner_picture, solids
from napari_microwave.gui.canvas.data_panels import Probe
from napari_microwave.gui.canvas.drawings import FOUND, GUIDE, MEASURED, REFERENCE
from napari_microwave.gui.canvas.mosaic_panel import mosaic_panel
from napari_microwave.gui.canvas.notes import Bar, Key, Lines, Note
from napari_microwave.gui.canvas.panels import LINE_PIXELS, TICK_PIXELS, Panel
from napari_microwave.gui.canvas.pictures import (
    FIRST_THRESHOLD,
    PERMITTIVITY,
    SOLID_PIXELS,
    Picture,
    grown,
    solid_size,
    solid_tile,
    tile,
)
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.canvas.sweeps import Sweep
from napari_microwave.gui.work import saving
from napari_microwave.gui.work.activities import WaveFrame
from napari_microwave.gui.work.frames import permittivity_top
from napari_microwave.gui.work.previews import Preview
from napari_microwave.gui.work.sites import Site

SUBJECT = "Subject"  # the role of the user's own layer
_WAVE_COLOURS = drawings.fading("viridis", 0, 0.4)  # the phantom shows where there is no field


@dataclass(frozen=True, eq=False)
class SetupPicture(Picture):
    preview: Preview
    name: str = ""
    layer_mm: np.ndarray | None = None  # (lower | upper, axis): the phantom's layer, uncropped
    legend: Sequence[tuple[str, str]] = ()  # the colour and the name of each tissue in the layer
    tumour_mm: np.ndarray | None = None
    wave: WaveFrame | None = None
    sweep: Sweep | None = None
    channel: tuple[int, int] = (0, 0)  # the ports that are marked in the S-matrix

    @property
    def site(self) -> Site:
        return self.preview.site

    @property
    def interest_mm(self) -> np.ndarray:
        box, tumour = self.site.box_mm, self.tumour_mm
        if tumour is not None and (box[0] <= tumour).all() and (tumour <= box[1]).all():
            return tumour
        return super().interest_mm

    @property
    def marked_mm(self) -> np.ndarray:
        """(lower | upper, axis): the domain, with the scanner and the antennas near it."""
        antennas, domain = self.preview.antennas, scanner_picture.with_scanner(self.site)
        return domain if antennas is None else grown(domain, antennas.positions_mm, 0)

    def panels(self, plane: Plane) -> Iterator[Panel]:
        preview, site = self.preview, self.site
        box = self.marked_mm
        if preview.antennas is not None:
            box = grown(box, guides.shown_at(preview.antennas, plane, box))
        if self.layer_mm is not None:
            box = np.array(
                [np.minimum(box[0], self.layer_mm[0]), np.maximum(box[1], self.layer_mm[1])]
            )
        notes, entries = self._sources(plane)
        lines, parts = scanner_picture.marks(site, plane, preview.settings.ports_off)
        notes = [*lines, *notes]
        key = Key([*self.legend, (REFERENCE, "imaged region Ω_IN"), *parts, *entries], columns=2)
        if plane.solid:
            notes += [Lines(guides.edges(site.region_mm), f"{REFERENCE}90")]
            notes += guides.solid_axes(box, plane)
            centre, size, below = box.mean(axis=0), solid_size(box, plane), SOLID_PIXELS
        else:
            notes += [Lines(plane.lifted(drawings.outline(plane.flat(site.region_mm))), REFERENCE)]
            notes += guides.flat_axes(box, plane, left=True)
            flat = plane.flat(box)
            centre, size, below = plane.lifted(flat.mean(axis=0)), np.ptp(flat, axis=0), TICK_PIXELS
        yield Panel(SUBJECT, None, (0, 0), centre, size, self.name, notes, key, below=below)
        if plane.solid and site.scene.scanner is not None:
            yield Panel("Scanner", scanner_picture.glass(site, plane), (0, 0), centre, size)
        if (wave := self.wave) is not None:
            step = np.ptp(wave.domain_mm, axis=0) / np.subtract(wave.strength.shape, 1).clip(1)
            # A scanner's grid reaches beyond what is shown of it.
            first, last = np.rint((box - wave.domain_mm[0]) / step.clip(1e-9)).clip(0).astype(int)
            shown = wave.strength[*map(slice, first, last + 1)]
            drawing = drawings.image(
                shown, wave.domain_mm[0] + first * step, step, wave.limits, _WAVE_COLOURS,
                interpolation2d="linear",
            )  # fmt: skip
            below += LINE_PIXELS * key.rows + 4
            bar = Bar(f"{wave.quantity}, at {wave.time_ns:.2f} ns")
            yield Panel("Wave", drawing, (0, 0), centre, size, legend=bar, below=below)
        if preview.sampled is not None:
            yield self._sampled(preview.sampled, plane)
        if (sweep := self.sweep) is not None and not plane.solid:
            item, count = sweep.item_of(self.channel), len(sweep.mosaic.columns)
            probe, extent = (
                Probe(0, -2 if item is None else item),
                0.6 * size[1] * np.array([1, count]),
            )
            yield mosaic_panel(sweep.mosaic, sweep.items, probe, site, plane, (1, 0), extent)

    def _sources(self, plane: Plane) -> tuple[list[Note], list[tuple[str, str]]]:
        settings, antennas = self.preview.settings, self.preview.antennas
        if antennas is not None:
            if self.site.scene.scanner is not None:
                antennas = replace(antennas, directions=None)  # the wires show them
            marks = guides.antenna_marks(antennas, plane, self.marked_mm, settings.ports_off)
            shown = guides.shown_at(antennas, plane, self.marked_mm)
            far = not np.allclose(plane.flat(shown), plane.flat(antennas.positions_mm))
            entries = [(MEASURED, f"{len(antennas)} antennas" + ", drawn nearer" * far)]
            return marks, [*entries, (GUIDE, "off: click an antenna")]
        marks = guides.wave_marks(settings.views, settings.receivers, self.site.domain_mm, plane)
        count = len(settings.views)
        return marks, [(FOUND, f"{count} plane wave{'s' * (count > 1)}"), (MEASURED, "receivers")]

    def _sampled(self, values: np.ndarray, plane: Plane) -> Panel:
        site, title = self.site, "As the coarse mesh samples it"
        top = permittivity_top(values.max(), site.scene.background)
        if not plane.solid:
            write = partial(saving.write_drawn, values, site)
            return tile(
                "Sampled phantom", values, site, plane, (0, 1), title=title, top=top,
                bar=Bar(PERMITTIVITY), write=write,
            )  # fmt: skip
        level = site.scene.background + FIRST_THRESHOLD * (top - site.scene.background)
        patches = [solids.opaque(solids.shell(values, level, site), plane)]
        if (placed := self.preview.phantom) is not None and placed.body is not None:
            patches.append(solids.glass(site.volume(placed.body), site, plane))
        key = Key([(drawings.TISSUE, f"ε/ε₀ above {level:.3g}")])
        return solid_tile("Isosurface", patches, site, plane, (0, 1), title=title, key=key)
