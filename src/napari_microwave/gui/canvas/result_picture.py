"""The picture of a run: the images side by side, the mesh and its indicator, and the data."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_microwave.gui.canvas import drawings, guides, mesh_panel, scanner_picture, solids
from napari_microwave.gui.canvas.data_panels import DataPanel, Mosaic, Probe
from napari_microwave.gui.canvas.drawings import (
    GLASS,
    LEVELS,
    LINE,
    MEASURED,
    TISSUE,
    WHITE,
    Patch,
)
from napari_microwave.gui.canvas.mosaic_panel import mosaic_panel
from napari_microwave.gui.canvas.notes import Bar, Dots, Key, Lines, Note, Text
from napari_microwave.gui.canvas.panels import Panel
from napari_microwave.gui.canvas.pictures import (
    CONDUCTIVITY,
    FIRST_THRESHOLD,
    PERMITTIVITY,
    SOLID_PIXELS,
    Measurable,
    Picture,
    grown,
    solid_size,
    solid_tile,
    tile,
)
from napari_microwave.gui.canvas.plane import Plane
from napari_microwave.gui.work import saving
from napari_microwave.gui.work.frames import Frame, Volumes, round_up
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.spreads import Spread
from napari_microwave.survey.plane_waves import AXES
from napari_microwave.survey.scan import Spectra

SPREAD = "Point spread"
_NAMES = ("permittivity", "conductivity")
_INDICATOR_TOP = 3.0  # in units of the threshold
_FRESH_ITERATIONS = 3  # for so long, a refinement is announced
_MESH_MAGNIFIED = 1.25  # in 3D, where it stands beside two images


@dataclass(frozen=True, eq=False)
class ResultPicture(Picture):
    frame: Frame
    data: DataPanel | None = None
    probe: Probe | None = None
    difference: bool = False
    error_bar: bool = True
    spread: Spread | None = None
    threshold: float = FIRST_THRESHOLD

    @property
    def site(self) -> Site:
        return self.frame.site

    @property
    def banner(self) -> str:
        result = self.frame.run.result
        if result.explained is not False:
            return ""
        return " ".join(["Do not trust this image.", *result.warnings[:1]])

    @property
    def interest_mm(self) -> np.ndarray:
        """The middle of the highest permittivity, as far as it is known."""
        values = self.frame.without_chest(self.frame.reference or self.frame.found)
        low, high = float(values.min()), float(values.max())
        if high - low < 0.2 * low:
            return super().interest_mm
        middle = np.median(np.argwhere(values >= high - 0.05 * (high - low)), axis=0)
        return self.site.origin_mm + middle.round() * self.site.spacing_mm

    @property
    def isovalue(self) -> float:
        liquid = self.site.scene.background
        return liquid + self.threshold * (self.frame.tops[0] - liquid)

    def panels(self, plane: Plane) -> Iterator[Panel]:
        return self._solid_panels(plane) if plane.solid else self._flat_panels(plane)

    def images(self) -> dict[str, Measurable]:
        frame, images = self.frame, {}
        for (*roles, image, _), prefix in zip(
            self._images(), ("", "reference_", None), strict=False
        ):
            for role, name, quantity in zip(
                roles, _NAMES, (PERMITTIVITY, CONDUCTIVITY), strict=True
            ):
                if all(getattr(each, name) is not None for each in (image, frame.found)):
                    key = "" if prefix is None else prefix + name
                    images[role] = Measurable(image.name, quantity, getattr(image, name), key)
                if image is frame.found and (bar := frame.error_bars.get(name)) is not None:
                    images[f"{role} error bar"] = Measurable(
                        "Error bar", f"± {quantity}", bar, f"{name}_sd"
                    )
                    images[f"{role} blurred"] = Measurable(
                        "SD", f"blurred {quantity}", frame.blurred_sd[name], f"{name}_blurred_sd"
                    )
        if self.spread is not None:
            images[SPREAD] = Measurable(SPREAD, "over its peak", self.spread.values)
        if frame.indicator is not None:
            values = frame.indicator.values
            images["Refinement indicator"] = Measurable("Indicator", "over its threshold", values)
        return images

    def mosaic(self) -> Mosaic | None:
        if self.data is None or self.probe is None or self.frame.data is None:
            return None
        mosaic = self.data.mosaic(self.frame, self.probe.moment)
        return replace(
            mosaic, title=mosaic.title + ", latest iterate" * (not self.frame.data_is_own)
        )

    def _flat_panels(self, plane: Plane) -> Iterator[Panel]:
        frame, site, outline = self.frame, self.site, self._outline(plane)
        rows = columns = 0
        marks = scanner_picture.marks(site, plane, frame.run.settings.ports_off)[0]
        for panel in self._tiles(plane, scanner_picture.within(marks, plane, site.box_mm)):
            rows, columns = max(rows, panel.cell[0] + 1), max(columns, panel.cell[1] + 1)
            yield panel
        # Without a reference, ε and σ have one row, and these come below them.
        below = frame.reference is None
        bars = list(self._error_bars(plane, lambda n: (1, n) if below else (n, columns)))
        yield from bars
        rows, columns = rows + (below and bool(bars)), columns + (not below and bool(bars))
        mesh = self._titled(
            mesh_panel.flat_mesh(frame.cells, site, plane, (0, columns), frame.is_of_a_scan)
        )
        notes = [*mesh.notes, *outline, *self._antennas(plane, site.domain_mm)]
        notes += scanner_picture.within(marks, plane, site.domain_mm)
        yield replace(mesh, notes=notes, span=(rows, 1))
        if self.spread is not None:
            yield self._flat_spread(self.spread, plane, (rows, columns))
        elif frame.run.settings.deepest_level:
            yield self._indicator(plane, (rows, columns))
        if (mosaic := self.mosaic()) is not None:
            yield self._data(mosaic, plane, (rows, 0), columns)

    def _images(self) -> list[tuple[str, str, Volumes, int]]:
        """Each with the roles of its ε and its σ, and with its column."""
        frame, reference = self.frame, self.frame.reference
        images = [("Permittivity", "Conductivity", frame.found, int(reference is not None))]
        if reference is not None:
            images.append(("Reference", "Reference conductivity", reference, 0))
            if self.difference and frame.change is None:
                difference = _difference(frame.found, reference)
                images.append(("Difference", "Conductivity difference", difference, 2))
        return images

    def _tiles(self, plane: Plane, scanner: Sequence[Note] = ()) -> Iterator[Panel]:
        """A row for ε and one for σ: the reference, the image, and their difference."""
        frame, site, reference = self.frame, self.site, self.frame.reference
        images = self._images()
        rows, outline = 1 + (frame.found.conductivity is not None), self._outline(plane)
        where = f" at {AXES[plane.normal]} = {plane.position_mm:.4g} mm" * (site.thin is None)
        for row, (symbol, quantity) in enumerate([("ε", PERMITTIVITY), ("σ", CONDUCTIVITY)][:rows]):
            for *roles, image, column in images:
                values = image.conductivity if row else image.permittivity
                if values is None:
                    continue
                cell = (0, row) if reference is None else (row, column)  # alone, σ is beside ε
                panel = tile(
                    roles[row], values, site, plane, cell,
                    title=f"{image.name}: {symbol}" + where * (image is frame.found),
                    top=frame.tops[row], bar=Bar(quantity),
                    write=partial(saving.write_image, image, bool(row), site),
                    notes=outline if row else [*outline, *scanner],
                )  # fmt: skip
                if image is reference and panel.drawing is not None:
                    panel.drawing.follows["name"] = f"{image.name} σ" if row else image.name
                yield panel

    def _error_bars(self, plane: Plane, cell: Callable[[int], tuple[int, int]]) -> Iterator[Panel]:
        shown = self.frame.error_bars if self.error_bar else {}
        for number, (name, values) in enumerate(shown.items()):
            symbol, quantity = (("ε", PERMITTIVITY), ("σ", CONDUCTIVITY))[number]
            yield tile(
                f"{name.capitalize()} error bar", values, self.site, plane, cell(number),
                title=f"Error bar: {symbol}", top=round_up(float(values.max()) or 1.0),
                bar=Bar(quantity), notes=self._outline(plane), colormap="viridis",
                write=partial(saving.write_drawn, values, self.site),
            )  # fmt: skip

    def _flat_spread(self, spread: Spread, plane: Plane, cell: tuple[int, int]) -> Panel:
        site, corner = self.site, plane.lifted(plane.flat(self.site.box_mm)[0])
        notes: list[Note] = [
            Lines(solids.contour(spread.values, 0.5, site, plane), LINE),
            Dots(plane.lifted(plane.flat(spread.point_mm))[None], LINE),
            Text(", ".join(spread.widths), corner, (1, 1), WHITE),
        ]
        return tile(
            SPREAD, spread.values, site, plane, cell, title=SPREAD, top=1.0, notes=notes,
            bar=Bar("over its peak", mark=0.5),
            write=partial(saving.write_drawn, spread.values, site),
        )  # fmt: skip

    def _outline(self, plane: Plane, colour: str = WHITE) -> list[Note]:
        if self.frame.body is None:
            return []
        return [Lines(solids.contour(self.frame.body, 0.5, self.site, plane), f"{colour}70")]

    def _antennas(self, plane: Plane, box: np.ndarray) -> list[Note]:
        """Only those of the channel that the plots show have their numbers."""
        frame, ports = self.frame, []
        if frame.antennas is None:
            return []
        if isinstance(frame.data, Spectra) and self.probe is not None:
            ports = frame.data.ports[self.probe.item].tolist()
        off = frame.run.settings.ports_off
        arrows = plane.solid and self.site.scene.scanner is None
        antennas = frame.antennas if arrows else replace(frame.antennas, directions=None)
        return guides.antenna_marks(
            antennas, plane, box, off, ports, MEASURED if plane.solid else WHITE
        )

    def _titled(self, mesh: Panel) -> Panel:
        """Just after a refinement, the title says so in the new level's colour."""
        frame, iterate = self.frame, self.frame.iterate
        assert mesh.drawing is not None
        write = partial(saving.write_mesh, frame.run.settings, iterate)
        mesh = replace(mesh, drawing=replace(mesh.drawing, write=write))
        coarser = [former for former in frame.run.iterates if former.level < iterate.level]
        nodes = sum(frame.cells.nodes)
        if coarser and frame.number - len(coarser) < _FRESH_ITERATIONS and not iterate.stopped:
            title = f"Just refined: +{nodes - coarser[-1].mesh.node_count:,} nodes"
            return replace(mesh, title=title, accent=LEVELS[iterate.mesh.depth])
        return replace(mesh, title=f"Mesh: {nodes:,} FE nodes")

    def _indicator(self, plane: Plane, cell: tuple[int, int]) -> Panel:
        site, indicator = self.site, self.frame.indicator
        values = np.zeros(site.shape, np.float32) if indicator is None else indicator.values
        title = "Known at a stage's end" if indicator is None else "Refinement indicator"
        formula = "|g|" if indicator is None else indicator.formula
        return tile(
            "Refinement indicator", values, site, plane, cell, title=title, top=_INDICATOR_TOP,
            bar=Bar(f"{formula} / threshold", mark=1), colormap="cividis",
            write=partial(saving.write_drawn, values, site),
            notes=[Lines(solids.contour(values, 1, site, plane), WHITE, 1.2)],
        )  # fmt: skip

    def _data(self, mosaic: Mosaic, plane: Plane, cell: tuple[int, int], span: int) -> Panel:
        assert self.data is not None and self.probe is not None
        site = self.site
        width = np.ptp(plane.flat(site.box_mm), axis=0)[1] * span * (0.85 if mosaic.rows[0] else 1)
        size = np.array([width * (0.25 * len(mosaic.rows) if mosaic.rows[0] else 0.32), width])
        panel = mosaic_panel(mosaic, self.data.items, self.probe, site, plane, cell, size)
        return replace(panel, span=(1, span))

    def _solid_panels(self, plane: Plane) -> Iterator[Panel]:
        frame, site, box = self.frame, self.site, self.site.box_mm
        size, row = solid_size(box, plane), int(frame.reference is not None)
        yield from self._isosurfaces(plane, self._glass(plane))
        # The volume itself would be mud, but it can be switched on in the layer list.
        volume = drawings.volume(frame.found.permittivity, site, plane, frame.tops[0])
        write = partial(saving.write_image, frame.found, False, site)
        volume = replace(volume, write=write, hidden=True)
        yield Panel("Permittivity", volume, (row, 0), box.mean(axis=0), size)
        for bar in self._error_bars(plane, lambda _: (row, 0)):
            assert bar.drawing is not None
            yield Panel(
                bar.role, replace(bar.drawing, hidden=True), bar.cell, box.mean(axis=0), size
            )
        if (spread := self.spread) is not None:
            patch = solids.opaque(solids.shell(spread.values, 0.5, site), plane)
            yield solid_tile(
                "Point spread isosurface", [patch, *self._glass(plane)], site, plane, (0, 2),
                title=f"{SPREAD}, at half its peak", key=Key([(TISSUE, w) for w in spread.widths]),
            )  # fmt: skip
        width = size.max() * (_MESH_MAGNIFIED if row else 1)
        mesh = mesh_panel.solid_mesh(frame.cells, site, plane, (0, 1), width)
        yield replace(self._titled(mesh), span=(row + 1, 1), below=SOLID_PIXELS)

    def _glass(self, plane: Plane) -> list[Patch]:
        return [] if self.frame.body is None else [solids.glass(self.frame.body, self.site, plane)]

    def _isosurfaces(self, plane: Plane, glass: list[Patch]) -> Iterator[Panel]:
        """The image, below any reference."""
        frame, site, level = self.frame, self.site, self.isovalue
        entries = [(TISSUE, f"ε/ε₀ above {level:.3g}"), *[(GLASS[:7], "outline")] * len(glass)]
        notes: list[Note] = []
        if frame.antennas is not None:
            notes = self._antennas(plane, grown(site.box_mm, frame.antennas.positions_mm, 0))
        notes += scanner_picture.wires(site, plane, frame.run.settings.ports_off)
        images = {"Isosurface": frame.found, "Reference isosurface": frame.reference}
        for role, image in images.items():
            if image is None:
                continue
            if level not in image.isosurfaces:
                image.isosurfaces.clear()
                image.isosurfaces[level] = solids.shell(frame.without_chest(image), level, site)
            patch, found = solids.opaque(image.isosurfaces[level], plane), image is frame.found
            yield solid_tile(
                role, [patch, *glass], site, plane, (int(found and frame.reference is not None), 0),
                title=f"{image.name}: ε", key=Key(entries, columns=2) if found else None,
                write=partial(saving.write_surface, patch.vertices, patch.faces, site),
                notes=notes if found else (),
            )  # fmt: skip


def _difference(found: Volumes, reference: Volumes) -> Volumes:
    conductivity = None
    if found.conductivity is not None and reference.conductivity is not None:
        conductivity = np.abs(found.conductivity - reference.conductivity)
    permittivity = np.abs(found.permittivity - reference.permittivity)
    return Volumes("|Difference|", permittivity, conductivity, None)
