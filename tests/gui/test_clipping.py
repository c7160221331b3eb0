"""At the dock's default width, and in napari's style, no words are cut off or run together."""

import numpy as np
import pytest
from napari.qt import get_stylesheet
from qtpy.QtGui import QImage
from qtpy.QtWidgets import QComboBox, QStyle, QStyleOptionComboBox, QToolButton

from napari_microwave.gui.canvas.overlay import Painter
from napari_microwave.gui.dock.plots import Chart
from napari_microwave.gui.dock.widgets import Table
from napari_microwave.gui.dock.workbench import WIDTH
from napari_microwave.gui.pictures.data import Mosaic
from napari_microwave.gui.pictures.marks import Text
from napari_microwave.gui.pictures.panels import Panel


@pytest.fixture
def dock(empty_workbench, settle):
    empty_workbench.setStyleSheet(get_stylesheet("dark", extra_variables={"font_size": "9pt"}))
    empty_workbench.setFixedSize(WIDTH, 700)
    settle(empty_workbench)
    return empty_workbench


def test_choices_buttons_and_charts_have_their_room(dock, qtbot):
    dock.shut_down()  # or it would hide what does not apply
    for tab, parts in (
        (dock.form, [field.control for field in dock.form.fields.values()]),
        (dock.ports, dock.ports.findChildren(Chart)),
    ):
        dock.tabs.setCurrentWidget(tab)
        for part in (*parts, dock.buttons.wave, dock.buttons.radar, dock.buttons.figure):
            part.show()
        for heading in dock.form.findChildren(QToolButton):
            heading.setChecked(True)
        dock.ports.checks.put("A check that has passed, and takes more than one line. " * 3)
        qtbot.wait(20)
    for key in ("preset", "optimiser"):
        box, option = dock.form.fields[key].control, QStyleOptionComboBox()
        assert isinstance(box, QComboBox)
        option.initFrom(box)
        field = QStyle.ComplexControl.CC_ComboBox, option, QStyle.SubControl.SC_ComboBoxEditField
        widths = [box.fontMetrics().horizontalAdvance(box.itemText(n)) for n in range(box.count())]
        assert max(widths) <= box.style().subControlRect(*field, box).width()
    assert dock.buttons.radar.width() >= dock.buttons.radar.sizeHint().width()
    spectrum, trace = dock.ports.spectrum.geometry(), dock.ports.trace.geometry()
    assert spectrum.bottom() < trace.top() < trace.bottom() < dock.ports.checks.y()


def test_a_long_number_is_shown_short_and_kept_whole(dock, tiny, settle):
    dock.controller.fill(tiny.changed(background_permittivity=15.843245300125787))
    settle(dock)
    assert dock.form.fields["background_permittivity"].control.text() == "15.8432"
    assert dock.state.settings.background_permittivity == 15.843245300125787


def test_a_table_of_many_columns_cuts_no_number(qtbot):
    qtbot.addWidget(table := Table())
    table.setFixedWidth(WIDTH)
    table.show()
    table.put([{"σ": 0.009123, "area": 5036.2}] * 9)
    assert [table.item(row, 8).text() for row in (0, 1)] == ["0.00912", "5036"]
    assert table.columnWidth(8) >= table.sizeHintForColumn(0)


def test_port_numbers_in_one_place_do_not_cover_each_other(qapp):
    def inked(count):
        image = QImage(100, 100, QImage.Format.Format_ARGB32)
        image.fill(0)
        marks = [Text(f"{n}8", np.full(3, 50.0), (0, 1)) for n in range(1, count + 1)]
        with Painter(image, "#ffffff", 1) as painter:
            painter.panel(Panel("", (0, 0), np.zeros(3), np.ones(2), marks=marks), lambda p: p[:2])
        return image.copy(0, 0, 50, 100), image.copy(50, 0, 50, 100)

    (blank, first), (left, right) = inked(1), inked(3)
    assert right == first and left != blank


def test_matrices_of_many_receivers_stand_apart():
    items = np.arange(8 * 240).reshape(8, 240)
    mosaic = Mosaic(np.ones((1, 3, items.size)), items, "", list("abc"), "", (0, 1))
    assert np.isnan(mosaic.image[0]).sum() == 2 * 12
    assert mosaic.item_at(np.array([0, 252])) == (0, 0)
