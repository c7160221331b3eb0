"""A user's hand on the real window: its events enter where those of a mouse and a keyboard do."""

import numpy as np
from qtpy.QtCore import QEventLoop, QPoint, Qt, QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QApplication, QDialogButtonBox, QFileDialog, QScrollArea

LEFT, PLAIN = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
CONTROL, BUTTON = Qt.KeyboardModifier.ControlModifier, QDialogButtonBox.StandardButton


def wait_until(condition, milliseconds=20):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: loop.quit() if condition() else None)
    timer.start(milliseconds)
    loop.exec()


class Hand:
    """It accepts every question, and answers a file dialog with `path`."""

    def __init__(self, workbench):
        self.workbench, self.path = workbench, ""
        self.canvas = workbench.controller.canvas.overlay.widget
        self.on_dialog = lambda dialog: None
        QFileDialog.getOpenFileName = QFileDialog.getSaveFileName = lambda *_: (str(self.path), "")
        self._watch = QTimer()
        self._watch.timeout.connect(self._accept)
        self._watch.start(300)

    def settle(self):
        for _ in range(2):
            wait_until(lambda: self.workbench.settled, 50)

    def drag(self, widget, *points):
        """Through points in the widget's pixels. With one it is a click."""
        if not (widget.isVisible() and widget.isEnabled()):
            raise SystemExit(f"{widget} cannot be used. {self.workbench.status.error.text()}")
        top = widget.window()
        window, places = top.windowHandle(), [widget.mapTo(top, point) for point in points]
        QTest.mouseMove(window, places[0])
        QTest.mousePress(window, LEFT, PLAIN, places[0])
        for place in places[1:]:
            wait_until(lambda: True, 40)
            QTest.mouseMove(window, place)
        wait_until(lambda: True)
        QTest.mouseRelease(window, LEFT, PLAIN, places[-1])

    def click(self, widget, point=None):
        for area in self.workbench.findChildren(QScrollArea):
            if area.widget().isAncestorOf(widget):
                area.ensureWidgetVisible(widget)
        self.drag(widget, point or QPoint(min(widget.width() // 2, 10), widget.height() // 2))

    def slide(self, slider, *shares):
        """From where its handle stands."""
        now = (slider.value() - slider.minimum()) / max(slider.maximum() - slider.minimum(), 1)
        across = [round(8 + share * (slider.width() - 16)) for share in (now, *shares)]
        self.drag(slider, *(QPoint(x, slider.height() // 2) for x in across))

    def tab(self, *pages):
        for page in pages:
            tabs = page.parent().parent()
            self.click(tabs.tabBar(), tabs.tabBar().tabRect(tabs.indexOf(page)).center())

    def cell(self, table, row, column):
        table.scrollToItem(table.item(row, column))
        self.click(table.viewport(), table.visualItemRect(table.item(row, column)).center())

    def menu(self, text, path=""):
        """An entry of the Files menu."""
        self.path, menu = path, self.workbench.files.menu()
        self.click(self.workbench.status.viewport())  # a menu ignores a mouse that has not moved
        menu.popup(self.workbench.files.mapToGlobal(QPoint()))
        action = next(action for action in menu.actions() if action.text().startswith(text))
        self.click(menu, menu.actionGeometry(action).center())

    def on_panel(self, role, *shares):
        """Drags through places (down | across) of a panel, each from -0.5 to 0.5."""
        state, overlay = self.workbench.state, self.workbench.controller.canvas.overlay
        panel = next(panel for panel in state.panels if panel.role == role)
        offsets = state.view.vector(np.array(shares) * panel.size_mm)
        self.on_canvas(*overlay.projection(panel)(panel.centre_mm + offsets))

    def on_canvas(self, *pixels):
        self.drag(self.canvas, *(QPoint(round(x), round(y)) for x, y in pixels))

    def press(self, key):
        """With Ctrl, on the canvas."""
        self.canvas.setFocus()
        QTest.keyClick(self.canvas, key, CONTROL)

    def write(self, entry, text):
        entry.setFocus()
        entry.selectAll()
        QTest.keyClicks(entry, text)
        QTest.keyClick(entry, Qt.Key.Key_Return)

    def _accept(self):
        dialog = QApplication.activeModalWidget()
        box = dialog and dialog.findChild(QDialogButtonBox)
        if agree := box and (box.button(BUTTON.Ok) or box.button(BUTTON.Yes)):
            self.on_dialog(dialog)
            self.click(agree)
