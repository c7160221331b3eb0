"""A ring images the slice on show: the viewer's slider and the settings follow each other."""

import numpy as np

from napari_microwave.experiment.plane_waves import AXES
from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.setup_picture import SetupPicture
from napari_microwave.gui.dock.form import SettingsForm


class RingSlice:
    def __init__(self, board: Board, form: SettingsForm) -> None:
        self._board, self._form = board, form
        self._asked: tuple[int, float] | None = None  # the slice that the settings last chose
        self._typed_here = False

    def follow(self) -> None:
        """Call it whenever the board has settled."""
        board, picture = self._board, self._board.picture
        placed = picture.preview.phantom if isinstance(picture, SetupPicture) else None
        if picture is None or placed is None or placed.part_shape[2] == 1:
            self._asked = None
            return
        site, plane = picture.site, board.plane
        if site.thin is None:
            self._asked = None
            return
        chosen, shown = (
            (site.thin, float(site.origin_mm[site.thin])),
            (plane.normal, plane.position_mm),
        )
        if chosen != self._asked:
            self._asked = chosen
            if not self._typed_here:
                board.turn_to(*chosen)
            self._typed_here = False
        elif shown[0] != chosen[0] or abs(shown[1] - chosen[1]) > site.spacing_mm[site.thin] / 2:
            steps = (plane.position_mm - placed.part_origin_mm) / site.spacing_mm
            index = int(np.clip(round(steps[plane.normal]), 0, placed.part_shape[plane.normal] - 1))
            fields = self._form.fields
            if (fields["slice_axis"].value, fields["slice_index"].value) != (
                AXES[plane.normal],
                str(index),
            ):
                self._typed_here = True
                self._form.change(slice_axis=AXES[plane.normal], slice_index=index)
