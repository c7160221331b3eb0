"""A ring images the slice on show: the viewer's slider and the settings follow each other."""

import numpy as np

from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.form import SettingsForm
from napari_microwave.survey.plane_waves import AXES


class RingSlice:
    def __init__(self, board: Board, form: SettingsForm) -> None:
        self._board, self._form = board, form
        self._agreed: tuple[str, str] | None = None  # the fields, when both last said the same
        self._set_here = False

    def forget(self) -> None:
        """Another phantom has other slices."""
        if self._set_here:
            self._set_here = False
            self._form.change(slice_axis="z", slice_index=None)

    def follow(self) -> None:
        """Call it whenever the board has settled."""
        picture, plane = self._board.picture, self._board.plane
        if not isinstance(picture, SetupPicture):
            return
        placed = picture.preview.phantom
        if placed is None or placed.part_shape[2] == 1:
            return
        site, fields = picture.site, self._form.fields
        if site.thin is None:
            return
        typed = fields["slice_axis"].value, fields["slice_index"].value
        steps = (plane.position_mm - placed.part_origin_mm) / site.spacing_mm
        index = int(np.clip(round(steps[plane.normal]), 0, placed.part_shape[plane.normal] - 1))
        shown = AXES[plane.normal], str(index)
        if typed[1] is not None and typed != self._agreed:
            settings = picture.preview.settings
            if typed == (settings.slice_axis, str(settings.slice_index)):
                self._agreed, self._set_here = typed, False
                self._board.turn_to(site.thin, float(site.origin_mm[site.thin]))
        elif typed != shown:
            self._agreed, self._set_here = shown, True
            self._form.change(slice_axis=shown[0], slice_index=index)
