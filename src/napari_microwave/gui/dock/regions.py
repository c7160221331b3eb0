"""The numbers of every region that is painted or drawn on the image, as it is being made."""

from collections.abc import Generator, Iterator
from functools import partial
from itertools import chain
from typing import Any
from weakref import WeakSet

import numpy as np
from napari.layers import Labels, Shapes
from napari.utils.colormaps import CyclicLabelColormap
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_microwave.analysis.readings import GLAND_PERMITTIVITY, SKIN_MM, TISSUE_CLASSES
from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.layers import IN_MM, ROLE, WRITER, appended
from napari_microwave.gui.canvas.phantom_layers import OPENED, mm_per_unit
from napari_microwave.gui.canvas.pictures import Picture
from napari_microwave.gui.canvas.result_picture import ResultPicture
from napari_microwave.gui.dock.labels import Note, button, in_a_row, stacked
from napari_microwave.gui.dock.tables import Table
from napari_microwave.gui.work.measuring import Drawn, Painted, region_rows, tissues_of
from napari_microwave.gui.work.saving import write_drawn
from napari_microwave.gui.work.sites import Site
from napari_microwave.gui.work.tasks import Worker
from napari_microwave.model.phantoms.tissues import Tissue

_NAMES, _PURPOSE = "napari_microwave.label_names", "napari_microwave.regions"
_PAINTING_MS, _STEP_MS, _MOST_REGIONS, _BRUSH_MM = 120, 30, 64, 10
_EDITS = ("data", "paint", "set_data", "visible", "name", "scale", "translate")
_WORDS = {
    "volume_ml": "volume, ml", "area_mm2": "area, mm²", "permittivity": "ε", "conductivity": "σ",
    "reference": "ref.", "_": " ",
}  # fmt: skip
# They stand out on the colour map of the images. The first is that of no label.
_COLOURS = {
    "Region": ["transparent", "#35c48b", "#ff4fd8", "#19b5d8", "#b6f23a"],
    "Tissues": ["transparent", "#9aa3b0", "#1f5fff", "#ffffff"],
}
_HINT = "Paint or draw on the image. Every visible Labels or Shapes layer is measured."


class Regions(QWidget):
    failed = Signal(Exception)

    def __init__(self, board: Board) -> None:
        super().__init__()
        self._board, self._viewer = board, board.viewer
        self.rows: list[dict[str, object]] = []
        self._put_away: WeakSet[Any] = WeakSet()
        self.table, self._hint = Table(), Note()
        self._worker, self._labeller = Worker(self), Worker(self)
        self._painting = QTimer(self)
        self._painting.setSingleShot(True)
        self._painting.timeout.connect(self._measure)
        self._steps: Iterator[None] = iter(())
        self._stepping = QTimer(self)
        self._stepping.timeout.connect(self._step)
        self.paint = button("Paint", "Gives you a brush, with a new label each time.")
        self.paint.clicked.connect(lambda: self._in_steps(self._paint()))
        self.tissues = button(
            "Tissues",
            f"Labels the outer {SKIN_MM:g} mm as skin, ε from {GLAND_PERMITTIVITY:g} as gland, and "
            "the rest as fat. The outline is the phantom's if that is open, or else the image's.",
            self._label_tissues,
        )
        self.export = button("Export…", "Writes the table as CSV. σ is in S/m.")
        buttons = in_a_row(self.paint, self.tissues, self.export)
        layout = stacked(self, buttons, self._hint)
        layout.addWidget(self.table, stretch=100)
        layout.addStretch(1)
        self._show([])
        for event in self._list_events():
            event.connect(self._watch)
        self._watch()

    @property
    def settled(self) -> bool:
        waiting = self._painting.isActive() or self._stepping.isActive()
        return not (waiting or self._worker.busy or self._labeller.busy)

    def stop(self) -> None:
        for event in self._list_events():
            event.disconnect(self._watch)
        for event in self._layer_events():
            event.disconnect(self.refresh)
        self._painting.stop()
        self._stepping.stop()
        self._steps = iter(())
        self._worker.cancel()
        self._labeller.cancel()

    def refresh(self) -> None:
        if not self._painting.isActive():
            self._painting.start(_PAINTING_MS)

    def _list_events(self) -> tuple[Any, Any]:
        return self._viewer.layers.events.inserted, self._viewer.layers.events.removed

    def _layer_events(self) -> list[Any]:
        layers = [layer for layer in self._viewer.layers if isinstance(layer, Labels | Shapes)]
        return [layer.events[name] for layer in layers for name in _EDITS if name in layer.events]

    def _watch(self) -> None:
        for event in self._layer_events():
            event.connect(self.refresh)
        self.refresh()

    def _marks(self) -> Iterator[Painted | Drawn]:
        tiles = self._board.tiles()
        shifts = [np.zeros(3), *(placed.shift_mm for placed in tiles.values())]
        for layer in self._viewer.layers:
            if not (isinstance(layer, Labels | Shapes) and layer.visible and layer.ndim <= 3):
                continue
            origin, step = (
                np.multiply(v, mm_per_unit(layer.units)) for v in (layer.translate, layer.scale)
            )
            if isinstance(layer, Labels) and not layer.multiscale:
                names = {t.value: t.key for t in Tissue} if OPENED in layer.metadata else {}
                yield Painted(
                    layer.name, layer.data, origin, step, layer.metadata.get(_NAMES, names)
                )
            elif isinstance(layer, Shapes) and layer.ndim == 3:
                for number, (kind, corners) in enumerate(
                    zip(layer.shape_type, layer.data, strict=False)
                ):
                    if kind not in ("line", "path"):
                        yield Drawn(f"{kind} {number + 1}", kind, origin + step * corners, shifts)

    def _measure(self) -> None:
        picture = self._board.picture
        self._follow(picture)
        if self._worker.busy:
            self.refresh()
        elif picture is None or not picture.images() or not (marks := list(self._marks())):
            self._show([])
        else:
            volumes = {each.key: each.values for each in picture.images().values() if each.key}
            rows = partial(region_rows, marks, picture.site, volumes, _MOST_REGIONS)
            self._worker.start(lambda _: rows(), done=self._show, failed=self.failed.emit)
        self.tissues.setVisible(isinstance(picture, ResultPicture))

    def _origin_mm(self, site: Site) -> np.ndarray:
        """A 2D image comes along to every slice."""
        plane = self._board.plane
        return (
            plane.lifted(plane.flat(site.origin_mm))
            if site.thin == plane.normal
            else site.origin_mm
        )

    def _follow(self, picture: Picture | None) -> None:
        """Our layers stay on a 2D image, and give way to a picture on other voxels."""
        site = picture.site if picture and picture.images() else None
        for layer in (each for each in self._viewer.layers if _PURPOSE in each.metadata):
            fits = site is not None and layer.data.shape == tuple(site.shape)
            if not fits and layer.visible:
                layer.visible = False
                self._put_away.add(layer)
                if (selection := self._viewer.layers.selection).active is layer:
                    selection.active = self._board.layers.get("Permittivity")
            elif fits and layer in self._put_away:
                self._put_away.remove(layer)
                layer.visible = True
            if fits and site is not None and site.thin is not None:
                origin = np.array(layer.translate)
                origin[site.thin] = self._origin_mm(site)[site.thin]
                if not np.array_equal(origin, layer.translate):
                    layer.translate = origin

    def _show(self, rows: list[dict[str, object]]) -> None:
        self.rows = rows
        self.table.fill([{_in_words(key): value for key, value in row.items()} for row in rows])
        self.table.setVisible(bool(rows))
        self.export.setEnabled(bool(rows))
        full = f"Only the first {_MOST_REGIONS} regions are measured." * (
            len(rows) == _MOST_REGIONS
        )
        self._hint.say(full if rows else _HINT)

    def _in_steps(self, steps: Iterator[None]) -> None:
        """A new layer all at once would hold the window."""
        self._steps = chain(self._steps, steps)
        self._stepping.start(_STEP_MS)

    def _step(self) -> None:
        if next(self._steps, True):
            self._stepping.stop()
        else:
            self._stepping.start()  # the pause counts from now, and lets Qt paint

    def _layer(self, name: str, site: Site) -> Generator[None, None, Labels]:
        """Ours of that name on the image's voxels, which is made if there is none."""
        layers, place = self._viewer.layers, [site.shape, site.spacing_mm, self._origin_mm(site)]
        for layer in (each for each in layers if each.metadata.get(_PURPOSE) == name):
            if np.allclose([layer.data.shape, layer.scale, layer.translate], place):
                layer.visible = True
                yield
                layers.move(layers.index(layer), len(layers))
                return layer
        made = Labels(
            np.zeros(site.shape, np.uint8), name=name, scale=site.spacing_mm, opacity=0.6,
            colormap=CyclicLabelColormap(_COLOURS[name]),
            translate=self._origin_mm(site), metadata={ROLE: "", _PURPOSE: name}, **IN_MM,
        )  # fmt: skip
        made.metadata[WRITER] = lambda path: write_drawn(np.asarray(made.data), site, path)
        made.n_edit_dimensions = 3 if site.thin is None else 2
        made.brush_size = max(round(_BRUSH_MM / site.spacing_mm.min()), 1)
        yield
        yield from appended(layers, made)
        return made

    def _paint(self) -> Iterator[None]:
        self._viewer.dims.ndisplay = 2
        while not self._board.settled:
            yield
        if (picture := self._board.picture) is not None:
            layer = yield from self._layer("Region", picture.site)
            self._viewer.layers.selection.active = layer
            layer.selected_label, layer.mode = min(int(layer.data.max()) + 1, 255), "paint"

    def _label_tissues(self) -> None:
        if not isinstance(picture := self._board.picture, ResultPicture):
            return

        def fill(labels: np.ndarray) -> Iterator[None]:
            layer = yield from self._layer("Tissues", picture.site)
            layer.metadata[_NAMES], layer.data = TISSUE_CLASSES, labels

        self._labeller.start(
            lambda _: tissues_of(picture.frame),
            done=lambda labels: self._in_steps(fill(labels)),
            failed=self.failed.emit,
        )


def _in_words(key: str) -> str:
    for part, words in _WORDS.items():
        key = key.replace(part, words)
    return key
