"""The pictures of a run: one iterate with its mesh and its data, or the change since another run.

They are made in a thread, which does all that does not depend on the slice.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from napari_microwave.analysis.differences import NOT_TRUSTED, difference
from napari_microwave.analysis.scores import Scores, score
from napari_microwave.analysis.uncertainty import voxel_sd
from napari_microwave.gui.geometry import Box, Points, ViewerTransform, Viewpoint, grown
from napari_microwave.gui.pictures.data import Mosaic, ReceiverFace, ScatteringMatrix
from napari_microwave.gui.pictures.marks import (
    BLACK,
    GUIDE,
    LEVELS,
    LINE,
    MEASURED,
    WHITE,
    Dots,
    Lines,
    Marks,
    Text,
    antenna_marks,
    chain,
    contour,
    round_up,
)
from napari_microwave.gui.pictures.mesh import MeshCells
from napari_microwave.gui.pictures.panels import (
    FALL,
    GLASS,
    RISE,
    TISSUE,
    Bar,
    Cell,
    Key,
    Look,
    Panel,
    Picture,
    Volume,
    Writer,
    isosurface,
    scale_top,
    solid,
    tile,
)
from napari_microwave.gui.pictures.scanner import DrawnScanner, within
from napari_microwave.gui.runs import KeptRun
from napari_microwave.gui.writers import write_surface, write_whole
from napari_microwave.inversion.adaptive_loop import indicator
from napari_microwave.io.outputs import export
from napari_microwave.io.summary import given, score_known
from napari_microwave.model.medium import to_voxels
from napari_microwave.model.shapes import circle
from napari_microwave.results import Result
from napari_microwave.simulation.residuals import Spectra
from napari_microwave.survey.coverage import patient_voxels
from napari_microwave.survey.plane_waves import AXES, pulse, receivers_mm
from napari_microwave.survey.scan import View

QUANTITIES = {"permittivity": ("ε", "ε/ε₀"), "conductivity": ("σ", "σ, S/m")}  # symbol and unit
# For each kind of image: the role of its layer and its key among a region's numbers, both with the
# quantity filled in, and what stands before its unit.
_KINDS = {
    "found": ("{}", "{}", ""),
    "reference": ("reference {}", "reference_{}", ""),
    "difference": ("{} difference", "", ""),
    "error bar": ("{} error bar", "{}_sd", "± "),
    "blurred": ("", "{}_blurred_sd", "blurred "),
    "change": ("{} change", "{}_change", ""),
}
_SPREAD, _INDICATOR = "Point spread", "Refinement indicator"
_LEAST_S_PER_M = 0.1  # at the top of the scale of σ
_FRESH_ITERATIONS = 3  # for so long, a refinement is announced
_RING_MM = 10 * circle(32)[[*range(32), 0]]  # closed


class ResultPicture(Picture):
    """One iterate beside the truth, or beside the last iterate of an `other` run on its voxels.

    `images` holds each kind of image as a list: that of ε, and then that of σ if it is known.
    """

    def __init__(self, run: KeptRun, number: int, other: KeptRun | None = None) -> None:
        self.run, self.number, self.other = run, number, other
        self.iterate = iterate = run.iterates[number]
        self.transform = transform = ViewerTransform(iterate.scene, run.placement)
        self.layer, self.subject, self.credit = run.layer, (run, run.known), run.credit
        self.summary, self.warnings = given(run.result, run.truth), run.result.warnings
        self.explained, self.truth = run.result.explained, run.known or run.truth
        if self.explained is False:
            self.banner = " ".join(["Do not trust this image.", *self.warnings[:1]])
        self.images: dict[str, list[Volume]] = {kind: [] for kind in _KINDS}
        for quantity in QUANTITIES:
            if (found := self._drawn(iterate, quantity)) is not None:
                self._add_images(quantity, found)
        self.scores, self.indicator = self._scores(), self._indicator()
        self.cells = MeshCells(iterate.mesh, transform)
        self.tissues = transform.volume(run.tissues)
        self.chest = transform.placement.volume(patient_voxels(transform.scene))
        scan, data = run.measurements and run.measurements.scan, run.data
        self.antennas = scan and transform.antennas(scan.antennas)
        self._late = number not in data  # then the latest iterate's data are shown
        self.data: Any = data and self._data(data[max(data) if self._late else number])
        self.seconds = time.thread_time()  # that it took, since each has a thread of its own

    def without_chest(self, volume: Volume) -> np.ndarray:
        """ε, with liquid in the place of a scanner's chest, which would hide the breast."""
        return np.where(self.chest, self.transform.scene.background, volume.values)

    @cached_property
    def interest_mm(self) -> Points:
        """The middle of the highest permittivity, as far as it is known."""
        values = self.without_chest((self.images["reference"] or self.images["found"])[0])
        low, high = values.min(), values.max()
        if high - low < 0.2 * low:
            return super().interest_mm
        highest = np.argwhere(values >= high - 0.05 * (high - low))
        return self.transform.point(np.median(highest, axis=0).round())

    def isovalue(self, look: Look) -> float:
        """The ε of the surfaces in 3D."""
        liquid = self.transform.scene.background
        return liquid + look.threshold * (self.images["found"][0].top - liquid)

    def volumes(self, look: Look) -> list[Volume]:
        """The images, their error bars, the point spread and the indicator."""
        kinds = dict.fromkeys(["found", *self._kinds(look), "error bar", "blurred", "change"])
        images = [volume for kind in kinds for volume in self.images[kind]]
        return [*images, *filter(None, (_spread(look), self.indicator))]

    def mosaic(self, look: Look) -> Mosaic:
        """The data at the probe's moment."""
        mosaic = self.data.mosaic(look.probe.moment)
        mosaic.title += ", latest iterate" * self._late
        return mosaic

    def panels(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """In 2D: the images, the mesh to their right, and below them the data and the indicator."""
        if view.solid:
            yield from self._solid_panels(view, look)
            return
        settings, rows, columns = self.run.settings, 0, 0
        scanner = [*DrawnScanner(view, settings.ports_off).lines()]
        for panel in self._tiles(view, look, [*within(scanner, view, view.box_mm)]):
            rows, columns = max(rows, panel.cell[0] + 1), max(columns, panel.cell[1] + 1)
            yield panel
        mesh = self.cells.flat_panel(view, (0, columns), alone=settings.sources != "plane_waves")
        mesh.marks = [*mesh.marks, *self._outline(view)]
        mesh.marks += self._antennas(view, look, view.domain_mm)
        mesh.marks += within(scanner, view, view.domain_mm)
        yield self._titled(mesh, rows)
        if look.spread or settings.deepest_level:
            yield self._aside(view, look, (rows, columns))
        if self.data:
            mosaic, width = self.mosaic(look), view.size_mm(view.box_mm)[1] * columns
            # The names of the rows take some of the width.
            shares = 0.85 * np.array([len(mosaic.rows) / 4, 1]) if mosaic.rows[0] else (0.32, 1)
            panel = mosaic.panel(view, (rows, 0), np.multiply(width, shares), *look.probe[1:])
            yield replace(panel, span=(1, columns))

    def _drawn(self, source: Any, name: str) -> Any:
        """A quantity of an iterate or a medium, on the drawn voxels. It is None if not known."""
        transform = self.transform
        if not callable(values := getattr(source, name)):
            return transform.volume(values)
        scene = replace(source.scene, voxels=transform.scene.voxels)
        values = getattr(replace(source, scene=scene), name)()
        return None if values is None else transform.placement.volume(values)

    def _add(
        self, kind: str, quantity: str, name: str, values: Any, top: float, **style: Any
    ) -> Volume:
        role, key, prefix = (each.format(quantity) for each in _KINDS[kind])
        symbol, unit = QUANTITIES[quantity]
        if kind == "reference":  # the truth or the other run gives its name to the layer
            style["name"] = name + " σ" * (symbol == "σ")
        elif role == "permittivity difference":
            style["name"] = "Difference"
        volume = Volume(role.capitalize(), name, prefix + unit, values, top, key, style)
        self.images[kind].append(volume)
        return volume

    def _add_images(self, quantity: str, found: np.ndarray) -> None:
        """The colour scale is the truth's, or else the latest iterate's, so scrubbing keeps it."""
        run, other, truth, scene = self.run, self.other, self.truth, self.iterate.scene
        unit = liquid = scene.background
        if quantity == "conductivity":
            unit, liquid = scene.conductivity_unit, scene.background_conductivity
            truth = None if run.known and not run.known.conductivity.any() else truth
        nodal = getattr(run.result.final, f"nodal_{quantity}")
        highest = getattr(truth, quantity).max() if truth else nodal.max() * unit
        top = scale_top(max(highest, _LEAST_S_PER_M), liquid)
        name = run.name if other else "Found"
        self._add("found", quantity, name, found, top).write = _writer(self.iterate, quantity)
        beside, name = (other.result.final, other.name) if other else (truth, "Truth")
        if beside and (values := self._drawn(beside, quantity)) is not None:
            self._add("reference", quantity, name, values, top).write = _writer(beside, quantity)
            self._add("difference", quantity, "|Difference|", np.abs(found - values), top)
        if (blurred := self._drawn(self.iterate, f"{quantity}_sd")) is not None:
            bars = voxel_sd(found, blurred, self.transform.spacing_mm)
            top = round_up(bars.max())
            self._add("error bar", quantity, "Error bar", bars, top, colormap="viridis")
            self._add("blurred", quantity, "SD", blurred, top)

    def _scores(self) -> Scores:
        """Only the final ones are worth the wait for every voxel of a large phantom."""
        run, iterate, truth, scene = self.run, self.iterate, self.truth, self.transform.scene
        scored = score_known if run.known else score
        if truth is None:
            return {}
        if iterate.stopped:
            run.scores = scored(iterate, truth)
            return run.scores
        values: Any = {name: getattr(truth, name)[self.transform.kept] for name in QUANTITIES}
        return scored(replace(iterate, scene=scene), replace(truth, scene=scene, **values))

    def _indicator(self) -> Volume | None:
        """What decides where to refine, over the threshold from which cells are marked."""
        iterate, transform = self.iterate, self.transform
        settings, nodal = self.run.settings, iterate.nodal_permittivity
        known = settings.deepest_level and indicator(
            iterate.mesh, nodal, iterate.nodal_gradient, settings
        )
        if not known:
            return None
        nodal, threshold = known
        over = (nodal / (threshold or np.inf)).astype(np.float32)
        values = transform.placement.volume(to_voxels(transform.scene, over, iterate.mesh))
        return Volume(_INDICATOR, "Indicator", "over its threshold", values)

    def _data(self, data: Any) -> Any:
        """A result file keeps no raw data, but its settings tell where simulated receivers lay."""
        run, settings = self.run, self.run.settings
        if isinstance(data, Spectra):
            return ScatteringMatrix(data)
        if run.measurements:
            return ReceiverFace(run.measurements.views[0], data, raw=True)
        if run.truth is None:
            return None
        source = pulse(settings.views[0], settings.omega, run.truth.scene)
        positions = receivers_mm(source, run.truth.scene, settings)
        return ReceiverFace(View(source, positions, data.times_ns, data.smoothed), data, raw=False)

    def _kinds(self, look: Look) -> list[str]:
        """The kinds of image that have tiles, in their order."""
        kinds = ["reference", "found"] + ["difference"] * look.difference
        return [kind for kind in kinds + ["error bar"] * look.error_bar if self.images[kind]]

    def _tiles(self, view: Viewpoint, look: Look, scanner: list[Lines]) -> Iterator[Panel]:
        """A column for each kind of image, with ε over σ. Without a reference, σ is beside ε."""
        kinds, outline = self._kinds(look), [*self._outline(view)]
        where = f" at {AXES[view.normal]} = {view.position_mm:.4g} mm" * (view.thin is None)
        for column, kind in sorted(enumerate(kinds), key=lambda each: each[1] != "found"):
            for row, volume in enumerate(self.images[kind]):
                symbol, unit = [*QUANTITIES.values()][row]
                cell = (row, column) if "reference" in kinds else (column, row)
                title = f"{volume.name}: {symbol}" + where * (kind == "found")
                marks = *outline, *scanner * (row == 0 and kind != "error bar")
                yield tile(volume, view, cell, title, marks=marks, legend=Bar(unit))

    def _aside(self, view: Viewpoint, look: Look, cell: Cell) -> Panel:
        """The point spread if there is one, or else the refinement indicator."""
        settings = self.run.settings
        if look.spread and (volume := _spread(look)):
            marks = (
                Lines(contour(volume.values, 0.5, view), LINE),
                Dots(look.spread.point_mm, LINE),
                Text(", ".join(look.spread.widths), view.box_mm[0], (1, 1), WHITE),
            )
            return tile(volume, view, cell, _SPREAD, marks=marks, legend=Bar(volume.quantity, 0.5))
        volume = self.indicator or Volume(_INDICATOR, "", "", np.zeros(view.shape, np.float32))
        volume.top, volume.style["colormap"] = 3, "cividis"
        formula = "|h(ε − 1)|" if settings.refine_by_contrast else "|hε|"
        bar = Bar(f"{'|g|' if settings.algorithm == 5 else formula} / threshold", 1)
        title = _INDICATOR if self.indicator else "Known at a stage's end"
        marked = Lines(contour(volume.values, 1, view), WHITE, 1.2)
        return tile(volume, view, cell, title, marks=[marked], legend=bar)

    def _outline(self, view: Viewpoint, colour: str = WHITE) -> Marks:
        """Of the phantom."""
        if self.tissues is not None:
            yield Lines(contour(self.tissues > 0, 0.5, view), f"{colour}70")

    def _antennas(self, view: Viewpoint, look: Look, box: Box | None = None) -> Marks:
        """Only those of the channel that the plots show have their numbers."""
        if antennas := self.antennas:
            ports = self.data.channel(look.probe) if self.data else ()
            box = grown(view.box_mm, antennas.positions_mm) if box is None else box
            off = self.run.settings.ports_off
            colour = MEASURED if view.solid else WHITE
            yield from antenna_marks(antennas, view, box, off, ports, colour)

    def _titled(self, mesh: Panel, rows: int) -> Panel:
        """Just after a refinement, the mesh's title says so in the new level's colour."""
        iterate, nodes = self.iterate, self.cells.nodes
        mesh.title, mesh.span = f"Mesh: {nodes:,} FE nodes", (rows, 1)
        mesh.write = partial(export, Result(self.run.settings, (iterate,)), overwrite=True)
        coarser = [former for former in self.run.iterates if former.level < iterate.level]
        if coarser and self.number - len(coarser) < _FRESH_ITERATIONS and not iterate.stopped:
            mesh.title = f"Just refined: +{nodes - coarser[-1].mesh.node_count:,} nodes"
            mesh.accent = LEVELS[iterate.mesh.depth]
        return mesh

    def _solid_panels(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """In 3D: the isosurfaces, the volumes hidden within them, and the mesh cut open."""
        row = len(self.images["reference"][:1])
        yield from self._isosurfaces(view, look)
        for volume in self.images["found"][:1] + self.images["error bar"] * look.error_bar:
            yield tile(volume, view, (row, 0), "")
        if spread := look.spread:
            patches = isosurface(spread.values, 0.5, view), *self.glass(view)
            key = Key([(TISSUE, each) for each in spread.widths])
            title = f"{_SPREAD}, at half its peak"
            yield solid(f"{_SPREAD} isosurface", view, (0, 2), title, patches, legend=key)
        width = view.size_mm(view.box_mm).max() * (1.25 if row else 1)  # beside two, it has room
        yield self._titled(self.cells.solid_panel(view, (0, 1), width), row + 1)

    def _isosurfaces(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """The image's ε, below any reference's. Only the image has the key and the antennas."""
        level, glass = self.isovalue(look), self.glass(view)
        volumes = self.images["found"][:1] + self.images["reference"][:1]
        key: Any = Key(
            [(TISSUE, f"ε/ε₀ above {level:.3g}"), *[(GLASS[:7], "outline")] * len(glass)], 2
        )
        drawn = DrawnScanner(view, self.run.settings.ports_off).antennas()
        role, marks = "Isosurface", [*self._antennas(view, look), *drawn]
        for n, volume in enumerate(volumes, 1):
            patch = isosurface(self.without_chest(volume), level, view)
            write = partial(write_surface, view.to_world(patch.vertices), patch.faces)
            parts = (len(volumes) - n, 0), f"{volume.name}: ε", [patch, *glass]
            yield solid(role, view, *parts, legend=key, marks=marks, volume=volume, write=write)
            role, key, marks = "Reference isosurface", None, []


class ChangePicture(ResultPicture):
    """A run's last image, an earlier run's on the same voxels, and the later less the earlier."""

    def __init__(self, run: KeptRun, number: int, earlier: Any) -> None:
        super().__init__(run, number)
        # A run under way may have a newer iterate by now.
        change = difference(replace(run.result, iterates=(self.iterate,)), earlier.result)
        self.change, self.other, self.images["reference"] = change, earlier, []
        self.subject = self.layer = run, earlier
        if (voxel := change.permittivity.voxel) is not None:  # that of the largest change
            spacing = change.voxels.spacing_mm
            self.interest_mm = self.transform.placement.points(np.multiply(voxel, spacing))
        self.summary, self.warnings = change.outcome(self.interest_mm.tolist()), change.warnings
        self.banner = "" if change.explained else f"{NOT_TRUSTED} {change.warnings[0]}"
        self.explained, self.scores = None, {}
        for quantity, later in zip(QUANTITIES, self.images["found"], strict=False):
            later.name = run.name
            if part := getattr(change, quantity):
                before, values = map(self.transform.volume, (part.earlier, part.values))
                volume = self._add("reference", quantity, earlier.name, before, later.top)
                volume.write = _writer(earlier.result.final, quantity)
                top = round_up(abs(values).max())
                style = {"colormap": "RdBu_r", "contrast_limits": (-top, top)}
                volume = self._add("change", quantity, "Change", values, top, **style)
                volume.write = partial(write_whole, part.values, change.voxels)

    def panels(self, view: Viewpoint, look: Look) -> Iterator[Panel]:
        """The two images, and to their right the change."""
        if view.solid:
            yield from self._isosurfaces(view, look)
            yield self._solid_change(view, look)
            return
        yield from self._tiles(view, look, [])
        for row, volume in enumerate(self.images["change"]):
            marks = *self._outline(view, BLACK), *(() if row else self._ring(view))
            yield tile(volume, view, (row, 2), f"Change of {'εσ'[row]}", marks=marks)

    def _kinds(self, look: Look) -> list[str]:
        return ["reference", "found"]

    def _solid_change(self, view: Viewpoint, look: Look) -> Panel:
        """The rise and the fall of ε, at the threshold's share of the strongest change."""
        change, values = self.change.permittivity, self.images["change"][0].values
        level, marks = look.threshold * np.abs(values).max(), []
        patches = isosurface(values, level, view, RISE), isosurface(-values, level, view, FALL)
        entries = [(RISE, f"rose by over {level:.2g}"), (FALL, f"fell by over {level:.2g}")]
        if change.voxel is not None:
            entries.append((LINE, f"largest, blurred: {change.largest:+.3g}"))
            marks.append(Dots(self.interest_mm, LINE, 4))
        parts = (0, 1), "Change of ε", [*patches, *self.glass(view)]
        return solid(
            "Change isosurface", view, *parts, legend=Key(entries), marks=marks, span=(2, 1)
        )

    def _ring(self, view: Viewpoint) -> Marks:
        """Round the largest change. In another slice it is faint, and says where that is."""
        change, at = self.change.permittivity, self.interest_mm
        if change.voxel is not None:
            words, colour, centre = f"{change.largest:+.3g}", BLACK, view.flat(at)
            if not view.passes(at):
                words, colour = f"{words} at {AXES[view.normal]} = {at[view.normal]:.4g}", GUIDE
            yield Lines(chain(centre + _RING_MM), colour, 1.5)
            # The words stand on the side that has room for them.
            side = 1 if centre[0] < view.flat(view.box_mm)[:, 0].mean() else -1
            yield Text(words, centre + side * _RING_MM[0], (side, 0), colour)


def _spread(look: Look) -> Volume | None:
    return Volume(_SPREAD, _SPREAD, "over its peak", look.spread.values) if look.spread else None


def _writer(source: Any, quantity: str) -> Writer:
    """Saves a quantity of an iterate or a medium, on all of its voxels."""
    return partial(write_whole, getattr(source, quantity), source.scene.voxels)
