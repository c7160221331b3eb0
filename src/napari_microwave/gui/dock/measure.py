"""The Measure tab: the numbers of each region that is painted or drawn, and a line's profile."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain, cycle, islice
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.layers import Labels, Shapes
from napari.utils.colormaps import CyclicLabelColormap
from qtpy.QtWidgets import QLineEdit, QWidget
from scipy.ndimage import affine_transform

from napari_microwave.analysis.readings import (
    GLAND_PERMITTIVITY,
    SKIN_MM,
    TISSUE_CLASSES,
    polygon_mask,
    profile,
    region_statistics,
    tissue_classes,
)
from napari_microwave.gui.canvas.layers import Steps, appended
from napari_microwave.gui.controller import Controller
from napari_microwave.gui.dock.plots import Chart
from napari_microwave.gui.dock.widgets import (
    ERROR,
    Grid,
    Note,
    Rows,
    Table,
    View,
    column,
    narrow,
    row,
    styled,
    written,
)
from napari_microwave.gui.geometry import Points, Viewpoint, middle
from napari_microwave.gui.inputs import IN_MM, PHANTOM, ROLE, in_3d, mm_per_unit
from napari_microwave.gui.pictures.data import Curves
from napari_microwave.gui.pictures.marks import FOUND, GUIDE, REFERENCE
from napari_microwave.gui.state import State
from napari_microwave.gui.writers import WRITER, write_drawn
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.model.shapes import circle, norm

Masks = Iterator[tuple[str, np.ndarray]]  # each region's name, and its voxels

_PURPOSE = "napari_microwave.regions"  # in the metadata of our Labels layers: a key of `_COLOURS`
# They stand out on the colour map of the images. The first is that of no label.
_COLOURS = {
    "Region": ["transparent", "#35c48b", "#ff4fd8", "#19b5d8", "#b6f23a"],
    "Tissues": ["transparent", "#9aa3b0", "#1f5fff", "#ffffff"],
}
_PAINTING_MS, _MOST_REGIONS, _BRUSH_MM = 120, 64, 10
_EDITS = (
    "data",
    "paint",
    "set_data",
    "visible",
    "name",
    "scale",
    "translate",
    "inserted",
    "removed",
)
_WORDS = {
    "volume_ml": "volume, ml",
    "area_mm2": "area, mm²",
    "permittivity": "ε",
    "conductivity": "σ",
    "reference": "ref.",
    "_": " ",
}


class Regions(View, QWidget):
    """A table of every visible Labels layer and shape, which follows as they are made."""

    follows = ("panels",)

    def build(self, controller: Controller) -> None:
        """The buttons and the table. It listens to the layers too."""
        self._layers, loop = controller.viewer.layers, controller.loop
        self._worker = loop.worker()
        self._labeller = loop.worker()
        self._timer = loop.timer(partial(self.draw, self.state))
        self._put_away: WeakSet[Labels] = WeakSet()
        self.table, self._hint = Table(), Note()
        self.paint = self.button(
            "Paint", "Gives you a brush, with a new label each time.", self._paint
        )
        self.tissues = self.button(
            "Tissues",
            f"Labels the outer {SKIN_MM:g} mm as skin, ε from {GLAND_PERMITTIVITY:g} as gland, and "
            "the rest as fat. The outline is the phantom's if that is open, or else the image's.",
            self._label_tissues,
        )
        tip = "Writes the table as CSV. σ is in S/m."
        self.export = self.files.export_button("regions.csv", tip, lambda: self.rows)
        column(row(self.paint, self.tissues, self.export), self._hint, self.table, None, on=self)
        self._show([])
        loop.listen(self._on_layers, self._layers.events)

    def draw(self, state: State) -> None:
        """Measures the regions in a thread. One measurement is finished before the next."""
        view, volumes = state.view, {v.key: v.values for v in state.volumes if v.key}
        self.tissues.setVisible(bool(state.result))
        self._follow(view if volumes else None)
        if self._worker.isActive():
            self._timer.start(_PAINTING_MS)
        elif view and volumes and (regions := [*self._regions(view)]):
            self._worker.submit(lambda _: _measured(regions, view, volumes), self._show)
        else:
            self._show([])

    def _on_layers(self, event: Any) -> None:
        """The list passes on its layers' events too. A stroke is measured a few times a second."""
        if event.type in _EDITS and not self._timer.isActive():
            self._timer.start(_PAINTING_MS)

    def _regions(self, view: Viewpoint) -> Iterator[Masks]:
        """What is painted or drawn. The masks are made only as a thread goes through them."""
        shifts = [panel.shift_mm for panel in self.state.panels if panel.volume]
        for layer in self._layers:
            if not layer.visible or layer.ndim > 3:
                continue
            origin, step = np.multiply([layer.translate, layer.scale], mm_per_unit(layer.units))
            if isinstance(layer, Labels) and not layer.multiscale:
                names = {t.value: t.key for t in Tissue} if PHANTOM in layer.metadata else {}
                names = TISSUE_CLASSES if layer.metadata.get(_PURPOSE) == "Tissues" else names
                yield _painted(layer.name, names, layer.data, origin, step, view)
            elif isinstance(layer, Shapes) and layer.ndim == 3:
                for n, kind in enumerate(layer.shape_type):
                    if kind not in ("line", "path"):
                        yield _drawn(kind, n + 1, origin + step * layer.data[n], shifts, view)

    def _follow(self, view: Viewpoint | None) -> None:
        """Our layers stay on a 2D image, and give way to a picture on other voxels."""
        for layer in self._layers:
            if _PURPOSE not in layer.metadata:
                continue
            if view and np.array_equal(layer.data.shape, view.shape):
                if layer in self._put_away:
                    self._put_away.remove(layer)
                    layer.visible = True
                if view.thin is not None and layer.translate[view.thin] != view.position_mm:
                    layer.translate = view.lifted(np.array(layer.translate))
            elif layer.visible:
                layer.visible = False
                self._put_away.add(layer)
                if self._layers.selection.active is layer:
                    self.controller.canvas.select_image()

    def _show(self, rows: Rows) -> None:
        self.rows = rows
        self.table.put([{_in_words(key): value for key, value in each.items()} for each in rows])
        self.table.setVisible(bool(rows))
        self.export.setEnabled(bool(rows))
        hints = {
            0: "Paint or draw on the image. Every visible Labels or Shapes layer is measured.",
            _MOST_REGIONS: f"Only the first {_MOST_REGIONS} regions are measured.",
        }
        self._hint.put(hints.get(len(rows), ""))

    def _paint(self) -> None:
        self.controller.viewer.dims.ndisplay = 2
        self.controller.loop.gradually(self._fill("Region", None))

    def _label_tissues(self) -> None:
        if result := self.state.result:
            values, transform = result.without_chest(result.images["found"][0]), result.transform
            body = None if result.tissues is None else result.tissues > 0
            given = values, transform.spacing_mm, transform.scene.background, body
            self._labeller.submit(
                lambda _: tissue_classes(*given),
                lambda labels: self.controller.loop.gradually(self._fill("Tissues", labels)),
            )

    def _fill(self, name: str, labels: np.ndarray | None) -> Steps:
        """Gives our layer of that name these labels, or else a brush. It is made if need be."""
        layers, view = self._layers, self.state.view
        if view is None:
            return
        place = view.shape, view.spacing_mm, view.origin_mm
        for layer in layers:
            ours = layer.metadata.get(_PURPOSE) == name
            if ours and np.allclose([layer.data.shape, layer.scale, layer.translate], place):
                layer.visible = True
                yield
                layers.move(layers.index(layer), len(layers))
                break
        else:
            layer = Labels(
                np.zeros(view.shape, np.uint8),
                name=name,
                scale=view.spacing_mm,
                translate=view.origin_mm,
                colormap=CyclicLabelColormap(_COLOURS[name]),
                opacity=0.6,
                metadata={ROLE: "", _PURPOSE: name},
                **IN_MM,
            )
            layer.metadata[WRITER] = partial(write_drawn, layer.data, view)  # filled in place
            layer.brush_size = max(round(_BRUSH_MM / view.spacing_mm.min()), 1)
            yield
            yield from appended(layers, layer)
            # Only now: napari's controls set this to 2 as they are made.
            layer.n_edit_dimensions = 3 if view.thin is None else 2
        if labels is None:
            layers.selection.active = layer
            layer.selected_label, layer.mode = min(int(layer.data.max()) + 1, 255), "paint"
        else:
            layer.data[...] = labels
            layer.refresh()


class Profile(View, QWidget):
    """The values along a line, of the image that it was drawn on and of all like it."""

    follows = ("line", "tool", "panels")
    _line: object = ()  # that the entries show

    def build(self, controller: Controller) -> None:
        """The buttons, an entry for each end, and the chart."""
        tip = "Then drag across any image. A click removes the line."
        self.pencil = self.button("Draw", tip, partial(controller.arm, "line"), checkable=True)
        tip = "Writes the profile as CSV."
        self.export = self.files.export_button("profile.csv", tip, self._rows)
        self.ends, self.problem = (QLineEdit(), QLineEdit()), Note(ERROR)
        self.chart = Chart(controller, "The values along the green line.")
        for entry in self.ends:
            narrow(
                entry, "An end of the line, as x, y and z in mm.", placeholderText="x y z, in mm"
            )
            entry.textEdited.connect(lambda: self.problem.put(""))
            entry.editingFinished.connect(self._on_typed)
        typed = Grid(["From", self.ends[0], "to", self.ends[1]], wide=(1, 3))
        column(row(self.pencil, self.export), typed, self.problem, self.chart, None, on=self)

    def draw(self, state: State) -> None:
        """A line that lies outside the image of another subject is removed."""
        view, line = state.view, np.reshape(state.line, (-1, 3))
        self.pencil.setChecked(state.tool == "line")
        if state.line != self._line:
            self._line, self._box_mm = state.line, view and view.box_mm
            for n, entry in enumerate(self.ends):
                styled(entry, text=written(state.line[3 * n : 3 * n + 3]), cursorPosition=0)
        self.export.setEnabled(shown := bool(state.line and state.volumes))
        if not (shown and view):
            self.chart.put(None)
            return
        outside = (line != line.clip(*view.box_mm)).any(axis=0) & (view.shape > 1)
        if (outside & (view.box_mm != self._box_mm)).any():
            state.line = ()
        first, *others = sorted(state.volumes, key=lambda volume: volume.role != state.line_role)
        alike, lines = [first, *(each for each in others if each.quantity == first.quantity)], {}
        for volume, colour in zip(alike, cycle((FOUND, REFERENCE, GUIDE))):
            distance, values = profile(volume.values, view.spacing_mm, line - view.origin_mm)
            lines[volume.name] = distance, values, colour
        self.chart.put(Curves("distance, mm", first.quantity, lines))
        x, y, z = np.linspace(line[0], line[1], len(distance)).T
        self._columns = {"distance_mm": distance, "x_mm": x, "y_mm": y, "z_mm": z}
        self._columns |= {f"{name} ({first.quantity})": lines[name][1] for name in lines}

    def _rows(self) -> Rows:
        lines = np.transpose([*self._columns.values()]).tolist()
        return [dict(zip(self._columns, line, strict=True)) for line in lines]

    def _on_typed(self) -> None:
        ends = [entry.text().replace(",", " ").split() for entry in self.ends]
        if not any(ends):
            self.state.line = ()
        elif all(ends):
            try:
                self.state.set_line(np.asarray_chkfinite(ends, float).reshape(2, 3))
            except ValueError:
                self.problem.put("Give each end as three numbers: x, y and z in mm.")


def _measured(regions: list[Masks], view: Viewpoint, volumes: Mapping[str, np.ndarray]) -> Rows:
    """A row for each region that covers a voxel."""
    masks = ((name, mask) for name, mask in chain(*regions) if mask.any())
    return [
        {"region": name, **region_statistics(mask, view.spacing_mm, volumes)}
        for name, mask in islice(masks, _MOST_REGIONS)
    ]


def _painted(
    name: str, names: Mapping[int, str], labels: Any, origin_mm: Any, step_mm: Any, view: Viewpoint
) -> Masks:
    """Each voxel takes the label at its centre. A 2D layer holds in every slice, as it is drawn."""
    labels, per_mm = np.array(labels, copy=None, ndmin=3), in_3d(1 / step_mm)
    first = (view.origin_mm - in_3d(origin_mm)) * per_mm
    first = np.where(view.shape > 1, first, first.clip(0, np.subtract(labels.shape, 1)))
    steps = view.spacing_mm * per_mm
    labels = affine_transform(
        labels, np.diag(steps), first, view.shape, order=0, mode="grid-constant"
    )
    for label in np.unique(labels[labels != 0]).tolist():
        yield names.get(label, f"{name} {label}"), labels == label


def _drawn(kind: str, number: int, corners_mm: Points, shifts_mm: Any, view: Viewpoint) -> Masks:
    """A shape, which is one voxel thick. It counts on whichever image it was drawn."""
    centre = middle(corners_mm)
    if kind == "ellipse":  # its corners are those of its box
        corners_mm = centre + circle(64) @ (corners_mm[[1, 3]] - corners_mm[0]) / 2
    away = centre - middle(view.box_mm)
    shift = min([0, *shifts_mm], key=lambda shift: norm(away - shift))
    voxels = (corners_mm - shift - view.origin_mm) / view.spacing_mm
    yield f"{kind} {number}", polygon_mask(tuple(view.shape), voxels)


def _in_words(key: str) -> str:
    for part, words in _WORDS.items():
        key = key.replace(part, words)
    return key
