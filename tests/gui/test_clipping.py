"""At the dock's default width, and in napari's style, no words are cut off or run together."""

import numpy as np
import pytest
from napari.qt import get_stylesheet
from qtpy.QtGui import QImage, QPainter
from qtpy.QtWidgets import QComboBox, QStyle, QStyleOptionComboBox

from napari_microwave.gui.canvas.data_panels import Mosaic
from napari_microwave.gui.canvas.notes import Text
from napari_microwave.gui.canvas.painter import Painter
from napari_microwave.gui.canvas.panels import Panel
from napari_microwave.gui.dock.parts import WIDTH
from napari_microwave.gui.dock.tables import Table


@pytest.fixture
def dock(empty_workbench, settle):
    empty_workbench.setStyleSheet(get_stylesheet("dark", extra_variables={"font_size": "9pt"}))
    empty_workbench.setFixedSize(WIDTH, 700)
    settle(empty_workbench)
    return empty_workbench


def test_choices_buttons_and_charts_have_their_room(dock, qtbot):
    for tab, parts in (
        (dock.form.folded, [field.widget.native for field in dock.form.fields.values()]),
        (dock.ports, dock.ports.charts),
    ):
        dock.tabs.setCurrentWidget(tab)
        for part in (*parts, dock.buttons.wave, dock.buttons.radar, dock.buttons.figure):
            part.show()
        dock.form.unfold("optimiser")
        dock.ports.checks.say("A check that has passed, and takes more than one line. " * 3)
        qtbot.wait(20)
    for key in ("preset", "optimiser"):
        box, option = dock.form.fields[key].widget.native, QStyleOptionComboBox()
        assert isinstance(box, QComboBox)
        option.initFrom(box)
        field = QStyle.ComplexControl.CC_ComboBox, option, QStyle.SubControl.SC_ComboBoxEditField
        widths = [box.fontMetrics().horizontalAdvance(box.itemText(n)) for n in range(box.count())]
        assert max(widths) <= box.style().subControlRect(*field, box).width()
    assert dock.buttons.radar.width() >= dock.buttons.radar.sizeHint().width()
    spectrum, trace = dock.ports.spectrum.geometry(), dock.ports.trace.geometry()
    assert spectrum.bottom() < trace.top() < trace.bottom() < dock.ports.checks.y()


def test_a_long_number_is_shown_short_and_kept_whole(dock, tiny):
    dock.form.settings = tiny.changed(background_permittivity=15.843245300125787)
    assert dock.form.fields["background_permittivity"].widget.value == "15.8432"
    assert dock.form.settings.background_permittivity == 15.843245300125787


def test_a_table_of_many_columns_cuts_no_number(qtbot):
    qtbot.addWidget(table := Table())
    table.setFixedWidth(WIDTH)
    table.show()
    table.fill([{"σ": 0.009123, "area": 5036.2}] * 9)
    assert [table.item(row, 8).text() for row in (0, 1)] == ["0.00912", "5036"]
    assert table.columnWidth(8) >= table.sizeHintForColumn(0)


def test_port_numbers_in_one_place_do_not_cover_each_other(qapp):
    def inked(count):
        image = QImage(100, 100, QImage.Format.Format_ARGB32)
        image.fill(0)
        notes = [Text(f"{n}8", np.full(3, 50.0), (0, 1)) for n in range(1, count + 1)]
        panel = Panel("", None, (0, 0), np.zeros(3), np.ones(2), notes=notes)
        painter = QPainter(image)
        Painter(painter, "#ffffff").panel(panel, None, lambda points: points[..., :2], 1)
        painter.end()
        return image.copy(0, 0, 50, 100), image.copy(50, 0, 50, 100)

    (blank, first), (left, right) = inked(1), inked(3)
    assert right == first and left != blank


def test_matrices_of_many_receivers_stand_apart():
    mosaic = Mosaic(np.ones((1, 3, 8, 240)), "", [""], list("abc"), "", (0, 1), "viridis")
    assert np.isnan(mosaic.joined()[0]).sum() == 2 * 12
    assert mosaic.item_at(np.arange(8 * 240).reshape(8, 240), np.array([0, 252])) == (0, 0)
