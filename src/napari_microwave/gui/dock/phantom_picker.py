"""Chooses the layer to image."""

from typing import Any

from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Image, Labels
from qtpy.QtCore import QObject, Signal

from napari_microwave.gui.canvas.phantom_layers import MEASURED, OPENED, can_be_phantom
from napari_microwave.gui.dock.fields import make_narrow
from napari_microwave.gui.dock.labels import tooltip
from napari_microwave.gui.work.subjects import Measured
from napari_microwave.model.phantoms.tissues import Tissue
from napari_microwave.survey.scan import Scan

_EDITS = ("data", "paint", "scale", "translate", "affine")


class PhantomPicker(QObject):
    """Follows the layer list. A phantom that our reader opens is chosen at once."""

    chosen = Signal()
    edited = Signal()

    def __init__(self, viewer: ViewerModel, parent: Any) -> None:
        super().__init__(parent)
        self._viewer = viewer
        self.layer: Image | Labels | None = None
        self._stand_in = ""  # in the list while no layer is chosen on purpose
        self._shown: tuple[bool, Image | Labels | None] | None = None
        labels = ", ".join(f"{tissue:d} {tissue.key}" for tissue in Tissue)
        self.box = ComboBox(name="phantom", choices=self._choices)
        self.box.native.setToolTip(
            tooltip(
                "Any Image or Labels layer, or a measurement file that is open. To paint an "
                f"opened phantom, use these labels: {labels}."
            )
        )
        make_narrow(self.box.native)
        self.box.native.activated.connect(self._follow_box)  # magicgui keeps silent on None
        self.box.changed.connect(self._follow_box)
        events = viewer.layers.events
        self._events = events.inserted, events.removed, events.renamed
        for event in self._events:
            event.connect(self._follow_layers)
        own = [layer for _, layer in self._choices() if _is_ours(layer)]
        if own:
            self.box.value = own[-1]
        self._follow_box()

    @property
    def measured(self) -> Measured | None:
        """The measurement file that the chosen layer stands for, if it is no phantom."""
        return None if self.layer is None else self.layer.metadata.get(MEASURED)

    @property
    def scan(self) -> Scan | None:
        return None if self.measured is None else self.measured.file.scan

    def close(self) -> None:
        for event in self._events:
            event.disconnect(self._follow_layers)
        self._watch(None)

    def choose(self, layer: Image | Labels | None, stand_in: str = "") -> None:
        """Without a layer the list shows `stand_in`, or else goes back to one of ours."""
        self._stand_in = stand_in if layer is None else ""
        own = [each for each in self._viewer.layers if _is_ours(each)]
        with self.box.changed.blocked():
            self.box.reset_choices()
            if layer is not None or stand_in or own:
                self.box.value = layer or (None if stand_in else own[-1])
        self._follow_box()

    def show_layer(self, wanted: bool) -> None:
        """The chosen phantom gives way to a result, and other phantoms give way to it."""
        chosen, layers = self.layer, self._viewer.layers
        if self._shown == (wanted, chosen):
            return
        self._shown = wanted, chosen
        for layer in layers:
            if layer is chosen or _is_ours(layer):
                layer.visible = wanted and layer is chosen
        if wanted and chosen in layers:
            layers.selection.active = chosen

    def _choices(self, box: Any = None) -> list[tuple[str, Any]]:
        layers = [(layer.name, layer) for layer in self._viewer.layers if can_be_phantom(layer)]
        return [*[(self._stand_in, None)] * bool(self._stand_in), *layers]

    def _follow_layers(self, event: Any) -> None:
        with self.box.changed.blocked():
            self.box.reset_choices()
            if event.type == "inserted" and _is_ours(event.value):
                self.box.value = event.value
        self._follow_box()

    def _follow_box(self) -> None:
        if self.box.value is not self.layer:
            self._watch(self.box.value)
            self.chosen.emit()

    def _watch(self, layer: Image | Labels | None) -> None:
        for event in self._edit_events():
            event.disconnect(self._announce_edit)
        self.layer = layer
        for event in self._edit_events():
            event.connect(self._announce_edit)

    def _edit_events(self) -> list[Any]:
        if self.layer is None:
            return []
        return [getattr(self.layer.events, name) for name in _EDITS if name in self.layer.events]

    def _announce_edit(self) -> None:
        self.edited.emit()


def _is_ours(layer: Any) -> bool:
    return OPENED in layer.metadata or MEASURED in layer.metadata
