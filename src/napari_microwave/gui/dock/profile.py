"""The values along a line, of the image that it was drawn on and of those on the same scale."""

from itertools import cycle

import numpy as np
from qtpy.QtWidgets import QLabel, QLineEdit, QWidget

from napari_microwave.analysis.readings import profile
from napari_microwave.gui.canvas.board import Board
from napari_microwave.gui.canvas.data_panels import Curves
from napari_microwave.gui.canvas.drawings import FOUND, GUIDE, REFERENCE
from napari_microwave.gui.dock.fields import make_narrow, new_grid
from napari_microwave.gui.dock.labels import ERROR, Note, button, in_a_row, stacked, tooltip
from napari_microwave.gui.dock.plots import Chart


class Profile(QWidget):
    def __init__(self, board: Board) -> None:
        super().__init__()
        self._board, self._role = board, ""
        self._box_mm: np.ndarray | None = None  # of the image that the line was set on
        self._columns: dict[str, np.ndarray] = {}
        self.draw = button("Draw", "Then drag across any image. A click removes the line.")
        self.draw.setCheckable(True)
        self.export = button("Export…", "Writes the profile as CSV.")
        self.ends, self.problem = (QLineEdit(), QLineEdit()), Note(ERROR)
        self.chart = Chart("distance, mm", "", "The values along the green line.")
        typed = QWidget()
        grid = new_grid(typed)
        grid.setColumnStretch(3, 1)
        for column, (title, entry) in enumerate(zip(("From", "to"), self.ends, strict=True)):
            entry.setPlaceholderText("x y z, in mm")
            entry.setToolTip(tooltip("An end of the line, as x, y and z in mm."))
            entry.textEdited.connect(lambda: self.problem.say(""))
            entry.editingFinished.connect(self._on_typed)
            make_narrow(entry)
            grid.addWidget(QLabel(title), 0, 2 * column)
            grid.addWidget(entry, 0, 2 * column + 1)
        layout = stacked(self, in_a_row(self.draw, self.export), typed, self.problem)
        layout.addWidget(self.chart, stretch=100)
        layout.addStretch(1)
        self.refresh()

    @property
    def role(self) -> str:
        """That of the image which the line was drawn on, while that is on show."""
        images = self._board.picture.images() if self._board.picture else {}
        return self._role if self._role in images else next(iter(images), "")

    def rows(self) -> list[dict[str, object]]:
        lines = np.array(list(self._columns.values())).T.tolist()
        return [dict(zip(self._columns, line, strict=True)) for line in lines]

    def set_line(self, line_mm: np.ndarray | None, role: str) -> None:
        """`line_mm` is (start | end, axis). It is rounded, so that the fields state it exactly."""
        self._role, line = role, None if line_mm is None else line_mm.round(1) + 0.0
        for entry, end in zip(self.ends, [(), ()] if line is None else line, strict=True):
            entry.setText(" ".join(f"{mm:g}" for mm in end))
            entry.setCursorPosition(0)
        self._box_mm = self._board.picture.site.box_mm if self._board.picture else None
        self._board.show_line(line)
        self.refresh()

    def refresh(self) -> None:
        picture, line, role = self._board.picture, self._board.line_mm, self.role
        self.chart.setVisible(shown := line is not None and bool(role))
        self.export.setEnabled(shown)
        if picture is None or line is None or not role:
            return
        site, images, lines = picture.site, picture.images(), {}
        outside = ((line < site.box_mm[0]) | (line > site.box_mm[1])).any(axis=0)
        moved = (site.box_mm != self._box_mm).any(axis=0)
        if np.delete(outside & moved, [] if site.thin is None else site.thin).any():
            self.set_line(None, "")  # it belongs to another subject
            return
        quantity = images[role].quantity
        alike = [images.pop(role), *(each for each in images.values() if each.quantity == quantity)]
        for image, colour in zip(alike, cycle((FOUND, REFERENCE, GUIDE))):
            distance, values = profile(image.values, site.spacing_mm, line - site.origin_mm)
            lines[image.name] = distance, values, colour
        self.chart.draw_curves(Curves("distance, mm", quantity, lines))
        points = np.linspace(line[0], line[1], len(distance)).T
        self._columns = dict(
            zip(("distance_mm", "x_mm", "y_mm", "z_mm"), (distance, *points), strict=True)
        )
        self._columns |= {f"{name} ({quantity})": values for name, (_, values, _) in lines.items()}

    def _on_typed(self) -> None:
        ends = [entry.text().replace(",", " ").split() for entry in self.ends]
        if not all(ends):
            if not any(ends):
                self.set_line(None, "")
            return
        try:
            line = np.array(ends, float).reshape(2, 3)
        except ValueError:
            line = np.full((2, 3), np.nan)
        if np.isfinite(line).all():
            self.set_line(line, self._role)
        else:
            self.problem.say("Give each end as three numbers: x, y and z in mm.")
