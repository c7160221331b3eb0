"""How long each control of the workbench holds the window, and how soon a cancel takes effect.

    xvfb-run -a -s "-screen 0 1920x1080x24" python benchmarks/responsiveness.py [--preset ring]

It runs the sample, and then measures, checks, exports, compares and looks at a scan, by mouse.
A hold is the longest gap between the ticks of a timer, so it includes napari's own work and its
painting. Its CPU time leaves out the waits for a core and for Python's lock.
"""

import argparse
import os
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from hand import Hand, wait_until
from qtpy.QtCore import QPointF, Qt, QTimer
from qtpy.QtWidgets import QApplication
from reporting import print_header, print_row

from napari_microwave import Settings
from napari_microwave.runs.choices import assigned


class Tour:
    def __init__(self, workbench, folder, pictures):
        self.workbench, self.hand = workbench, Hand(workbench)
        self.folder, self.pictures = folder, pictures

    @contextmanager
    def timed(self, name):
        """What is done within it, until the window has settled."""
        ticks, heartbeat = [], QTimer()
        heartbeat.timeout.connect(lambda: ticks.append((time.perf_counter(), time.thread_time())))
        heartbeat.start(5)
        wait_until(lambda: ticks)
        yield
        self.hand.settle()
        heartbeat.stop()
        print_row(name, *(round(1000 * gap) for gap in np.diff(ticks, axis=0).max(axis=0)))
        if error := self.workbench.status.error.text():
            print(f"The dock says: {error}")
        if self.pictures is not None:
            window = self.workbench.window()
            shot = QApplication.primaryScreen().grabWindow(int(window.winId()))
            shot.save(str(self.pictures / f"{name}.png"))

    def click(self, name, widget, file=""):
        self.hand.path = self.folder / file
        with self.timed(name):
            self.hand.click(widget)

    def run(self, results):
        """Two runs, of which the second is cancelled in the middle of a gradient."""
        workbench, hand = self.workbench, self.hand
        for result in results:
            with self.timed("Open a result"):
                hand.menu("Open a file", result)
        if results:
            return
        self.click("Run", workbench.buttons.run)
        with self.timed("Run again, and Cancel"):
            hand.click(workbench.buttons.run)
            run = workbench.state.runs[-1]
            wait_until(lambda: len(run.iterates) > 1 or not workbench.state.busy)
            thread, began = workbench.controller.job.task, time.perf_counter()
            workbench.controller.cancel()
            wait_until(lambda: not thread.is_alive(), 5)
            cancel_ms = round(1000 * (time.perf_counter() - began))
        print_row("The solver ends after Cancel", cancel_ms, None)

    def compare(self):
        runs, hand = self.workbench.run_table, self.hand
        hand.tab(runs)
        for column in (0, len(self.workbench.state.runs) - 1, 0):
            with self.timed("Choose a run"):
                hand.cell(runs.table, 2, column)
        with self.timed("Rename a run"):
            runs.table.editItem(runs.table.item(0, 0))
            hand.write(runs.table.indexWidget(runs.table.model().index(0, 0)), "First")
        self.click("Export the runs", runs.export, "runs.csv")

    def measure(self):
        workbench, hand = self.workbench, self.hand
        regions, profile = workbench.regions, workbench.profile
        hand.tab(workbench.measure, regions)
        self.click("Tissues", regions.tissues)
        self.click("Paint", regions.paint)
        with self.timed("A stroke of the brush"):
            hand.on_panel("Permittivity", (0, -0.1), (0.03, -0.05), (0.05, 0))
        self.click("Export the regions", regions.export, "regions.csv")
        hand.path = self.folder / "mask"
        with self.timed("Ctrl+S"):
            hand.press(Qt.Key.Key_S)
        self.take_profile("Permittivity")
        with self.timed("Type an end of the profile"):
            hand.write(profile.ends[0], " ".join(map(str, workbench.state.picture.interest_mm)))

    def take_profile(self, role):
        profile = self.workbench.profile
        self.hand.tab(self.workbench.measure, profile)
        with self.timed(f"Draw a profile of {role}"):
            self.hand.click(profile.pencil)
            self.hand.on_panel(role, (0, -0.35), (0, 0), (0.1, 0.35))
        self.click("Export the profile", profile.export, "profile.csv")
        self.click("Figure", self.workbench.buttons.figure, f"{role}.pdf")

    def inspect(self, truth):
        workbench, hand, inspector = self.workbench, self.hand, self.workbench.inspector
        with self.timed("Check against a known object"):
            hand.menu("Check against", truth)
        hand.tab(inspector)
        self.click("Difference", inspector.difference)
        self.click("Difference, off", inspector.difference)
        if inspector.error_bar.isEnabled():
            self.click("Error bar, off", inspector.error_bar)
            self.click("Error bar", inspector.error_bar)
        with self.timed("Point spread"):
            hand.click(inspector.spread)
            hand.on_panel("Permittivity", (0.05, 0.05))
        with self.timed("Data time or frequency"):
            hand.slide(inspector.time, 0.4, 0.6)
        with self.timed("Move through the slices"):
            for step in (1, 1, -1, -1):
                dims = workbench.viewer.dims
                dims.set_current_step(dims.order[0], dims.current_step[dims.order[0]] + step)
                hand.settle()
        with self.timed("napari's switch to 3D"):
            hand.press(Qt.Key.Key_Y)
        if workbench.state.view.solid:
            with self.timed("Turn, Threshold and Cut"):
                hand.on_canvas((100, 100), (120, 105), (140, 110))
                hand.slide(inspector.threshold, 0.35, 0.3)
                hand.slide(inspector.cut, 0.4, 0.45)
            with self.timed("The data in 3D"):
                hand.tab(workbench.plots)
                hand.click(workbench.plots.mosaic, workbench.plots.mosaic.rect().center())
            hand.tab(inspector)
        with self.timed("napari's switch to 2D"):
            hand.press(Qt.Key.Key_Y)
        with self.timed("Iterate"):
            hand.slide(inspector.iterate, 0.7, 0.9, 1)
        hand.tab(workbench.run_table)
        self.click("Close run", workbench.run_table.close_button)

    def look_at(self, scan):
        workbench, hand, ports = self.workbench, self.hand, self.workbench.ports
        with self.timed("Open a scan"):
            hand.menu("Open a file", scan)
        with self.timed("Pick a channel"):
            hand.on_panel("Receiver data", (0.1, -0.4))
        self.click("Switch a port off", ports.off)
        chart, (low, high) = ports.spectrum, ports.band.getRegion()
        level = chart.getViewBox().viewRect().center().y()
        edge = (QPointF(high - share * (high - low), level) for share in (0, 0.1, 0.2, 0.3))
        with self.timed("Drag the band"):
            hand.drag(
                chart, *(chart.mapFromScene(chart.getViewBox().mapViewToScene(p)) for p in edge)
            )
        self.click("Beamform", workbench.buttons.radar)
        self.take_profile("Radar intensity")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--preset", default="multiview")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--result", action="append", default=[], help="in place of the runs")
    parser.add_argument("--truth", default="sample:breast", help="of the first run or result")
    parser.add_argument("--scan", default="sample:scan", help="one that holds its liquid")
    parser.add_argument("--size", type=int, nargs=2, default=(1366, 768))
    parser.add_argument("--pictures", type=Path, help="a folder for a screenshot of each step")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NAPARI_CONFIG"] = str(Path(folder) / "settings.yaml")  # read on import
        from napari_microwave.gui.launch import open_window

        workbench = open_window()
        workbench.window().move(0, 0)
        workbench.window().resize(*arguments.size)
        workbench.controller.fill(assigned(Settings.from_preset(arguments.preset), arguments.set))
        tour = Tour(workbench, Path(folder), arguments.pictures)
        tour.hand.settle()
        print_header("control", "longest hold, ms", "in CPU time, ms")
        tour.run(arguments.result)
        tour.compare()
        tour.measure()
        tour.inspect(arguments.truth)
        tour.look_at(arguments.scan)
        workbench.viewer.close()


if __name__ == "__main__":
    main()
