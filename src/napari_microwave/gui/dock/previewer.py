"""Follows the form and the phantom with a picture of the set-up, an estimate, or a problem."""

from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_microwave.gui.canvas.phantom_layers import MEASURED, mm_per_unit, specimen_of
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.form import SettingsForm
from napari_microwave.gui.dock.phantom_picker import PhantomPicker
from napari_microwave.gui.work.kept_runs import WaveFrame
from napari_microwave.gui.work.previews import Preview, preview
from napari_microwave.gui.work.tasks import Task, Worker
from napari_microwave.io.scans.native import describing
from napari_microwave.settings import SettingError

_TYPING_MS = 250


class Previewer(QObject):
    ready = Signal(object)  # a `SetupPicture`, or None
    failed = Signal(Exception)

    def __init__(self, form: SettingsForm, picker: PhantomPicker, parent: Any) -> None:
        super().__init__(parent)
        self._form, self._picker = form, picker
        self.picture: SetupPicture | None = None
        self._worker = Worker(self)
        self._typing = QTimer(self)
        self._typing.setSingleShot(True)
        self._typing.timeout.connect(self._compute)

    @property
    def settled(self) -> bool:
        return not (self._typing.isActive() or self._worker.busy)

    def update(self) -> None:
        self._worker.cancel()
        self._typing.start(_TYPING_MS)

    def close(self) -> None:
        self._worker.cancel()
        self._typing.stop()

    def with_wave(self, wave: WaveFrame | None) -> SetupPicture | None:
        return None if self.picture is None else replace(self.picture, wave=wave)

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
        specimen, measured = specimen_of(layer, settings), layer.metadata.get(MEASURED)
        layer_mm = _box_mm(layer, specimen.origin_mm)

        def work(task: Task) -> Preview:
            if measured is not None:
                described = describing(measured.measurements, settings)
                return preview(measured.measurements.scene, described, specimen.origin_mm)
            medium, origin_mm = specimen.placed(settings)
            return preview(medium.scene, settings, origin_mm, medium)

        self._worker.start(
            work,
            done=lambda made: self._announce(SetupPicture(made, layer_mm)),
            failed=self.failed.emit,
        )

    def _announce(self, picture: SetupPicture | None) -> None:
        self.picture = picture
        self.ready.emit(picture)


def _box_mm(layer: Layer, origin_mm: np.ndarray) -> np.ndarray:
    size = np.ptp(layer.extent.world, axis=0) * mm_per_unit(layer)
    return np.array([origin_mm, origin_mm + np.resize(size[::-1], 3)[::-1]])
