"""Follows the form and the phantom with a picture of the set-up, an estimate, or a problem."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_microwave.errors import SettingError
from napari_microwave.gui.canvas.phantom_layers import OPENED, mm_per_unit, subject_of
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.canvas.sweeps import Sweep
from napari_microwave.gui.canvas.tissue_labels import tissue_features, tissue_legend, tumour_centre
from napari_microwave.gui.dock.form import SettingsForm
from napari_microwave.gui.dock.phantom_picker import PhantomPicker
from napari_microwave.gui.work.previews import checked, preview
from napari_microwave.gui.work.subjects import Measured
from napari_microwave.gui.work.tasks import Task, Worker
from napari_microwave.settings import Settings
from napari_microwave.settings.objects import in_scanner

_TYPING_MS = 250


class Previewer(QObject):
    ready = Signal(object)  # a `SetupPicture`, or None
    checked = Signal(object)  # the same picture of a file, with what its checks found
    failed = Signal(Exception)

    def __init__(
        self, viewer: ViewerModel, form: SettingsForm, picker: PhantomPicker, parent: Any
    ) -> None:
        super().__init__(parent)
        self._viewer, self._form, self._picker = viewer, form, picker
        self._features: dict[str, list[Any]] = {}
        viewer.dims.events.ndisplay.connect(self.name_tissues, position="first")
        self.picture: SetupPicture | None = None
        self._worker, self._checker = Worker(self), Worker(self)
        self._typing = QTimer(self)
        self._typing.setSingleShot(True)
        self._typing.timeout.connect(self._compute)

    @property
    def settled(self) -> bool:
        return not (self._typing.isActive() or self._worker.busy or self._checker.busy)

    def update(self) -> None:
        self._worker.cancel()
        self._checker.cancel()
        self._typing.start(_TYPING_MS)

    def close(self) -> None:
        self._worker.cancel()
        self._checker.cancel()
        self._typing.stop()
        self._viewer.dims.events.ndisplay.disconnect(self.name_tissues)

    def name_tissues(self) -> None:
        """In 2D only: in 3D napari fails on a label's features until the pointer has moved."""
        for layer in self._viewer.layers:
            if isinstance(layer, Labels) and OPENED in layer.metadata:
                named = layer is self._picker.layer and self._viewer.dims.ndisplay == 2
                layer.features = self._features if named else {}

    def _compute(self) -> None:
        layer = self._picker.layer
        try:
            settings = self._form.settings
        except SettingError as error:
            self.failed.emit(error)
            return
        if layer is None:
            self._announce(None)
            return
        subject, name = subject_of(layer, settings), layer.name
        opened, data = layer.metadata.get(OPENED), layer.data
        labelled = opened is not None and opened.phantom.tissues is not None
        layer_mm = None if isinstance(subject, Measured) else _box_mm(layer)
        first_mm, step_mm = (
            np.multiply(v, mm_per_unit(layer.units)) for v in (layer.translate, layer.scale)
        )

        def name_with(used: Settings) -> None:
            self._features = tissue_features(used, opened.phantom.named_curves) if labelled else {}
            self.name_tissues()

        def done(picture: SetupPicture) -> None:
            if (scanner := picture.site.scene.scanner) is not None:
                name_with(in_scanner(settings, scanner))
            self._announce(picture)
            if isinstance(subject, Measured):
                self._checker.start(
                    lambda _: replace(picture, preview=checked(subject, picture.preview)),
                    done=self._on_checked,
                    failed=self.failed.emit,
                )

        name_with(settings)

        def work(task: Task) -> SetupPicture:
            picture = SetupPicture(preview(subject, settings), name, layer_mm)
            if isinstance(subject, Measured) and subject.file.scan is not None:
                return replace(picture, sweep=Sweep.of(subject.file.scan, settings))
            if not labelled:
                return picture
            centre = tumour_centre(data)
            tumour = None if centre is None else first_mm + centre * step_mm
            return replace(picture, legend=tissue_legend(data), tumour_mm=tumour)

        self._worker.start(work, done=done, failed=self.failed.emit)

    def _announce(self, picture: SetupPicture | None) -> None:
        self.picture = picture
        self.ready.emit(picture)

    def _on_checked(self, picture: SetupPicture) -> None:
        self.picture = picture
        self.checked.emit(picture)


def _box_mm(layer: Layer) -> np.ndarray:
    return np.pad(layer.extent.world * mm_per_unit(layer.units), ((0, 0), (3, 0)))[:, -3:]
