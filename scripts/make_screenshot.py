"""Remakes the window's pictures in docs/images from a real run on the synthetic sample.

xvfb-run -a -s "-screen 0 1920x1080x24" python scripts/make_screenshot.py [--set KEY=VALUE]

With --scan FILE it makes workbench-scan.png instead, from a scan such as sample:scan or its result.
With --ring it makes the pictures of a scan, of regions and of a change, from two runs in a ring.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from qtpy.QtCore import QEventLoop, QTimer

from napari_microwave import Settings
from napari_microwave.runs.choices import assigned

IMAGES = Path(__file__).parents[1] / "docs" / "images"
FILM_FRAMES, FRAME_MS, LINGERING_MS = 14, 300, 1500


def settle(workbench):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: loop.quit() if workbench.settled else None)
    timer.start(300)
    loop.exec()


def opened():
    from napari_microwave.gui.launch import open_window

    workbench = open_window()
    workbench.window().resize(1366, 768)
    return workbench


def finished(workbench, assignments):
    workbench.controller.fill(assigned(workbench.state.settings, assignments))
    settle(workbench)
    workbench.controller.run()
    settle(workbench)
    run = workbench.state.run
    if not (run and run.complete):
        raise SystemExit(f"The run did not finish. {workbench.status.error.text()}")
    return run


def photograph(workbench, path):
    settle(workbench)
    image = Image.fromarray(workbench.viewer.screenshot(canvas_only=False, flash=False)[..., :3])
    image.quantize(256, Image.Quantize.MAXCOVERAGE, 3, dither=Image.Dither.NONE).save(
        path, optimize=True
    )


def film(workbench, path):
    """The canvas through the run. It lingers on both sides of each refinement, and at the end."""
    levels = [iterate.level for iterate in workbench.state.run.iterates]
    before = np.flatnonzero(np.diff(levels))
    lingering = {*before, *(before + 1), len(levels) - 1}
    spread = (np.linspace(0, 1, FILM_FRAMES) ** 1.5 * (len(levels) - 1)).astype(int)
    numbers, frames = sorted({*spread, *lingering}), []
    workbench.state.error_bar = False  # only the last iterate has one
    for number in numbers:
        workbench.inspector.iterate.setValue(number)
        settle(workbench)
        frames.append(Image.fromarray(workbench.viewer.screenshot(flash=False)[..., :3]))
    palette = Image.fromarray(np.vstack(frames[::3])).quantize(128, Image.Quantize.MAXCOVERAGE)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    times = [LINGERING_MS if number in lingering else FRAME_MS for number in numbers]
    first.save(path, save_all=True, append_images=rest, duration=times, loop=0, optimize=True)


def make_run(workbench, assignments, folder):
    finished(workbench, assignments)
    photograph(workbench, folder / "workbench.png")
    workbench.viewer.dims.ndisplay = 3
    photograph(workbench, folder / "workbench-3d.png")
    workbench.viewer.dims.ndisplay = 2
    film(workbench, folder / "refining.gif")


def make_scan(workbench, assignments, scan, folder):
    workbench.viewer.layers.clear()
    workbench.files.open(scan)
    if workbench.state.run is None:
        finished(workbench, assignments)
    photograph(workbench, folder / "workbench-scan.png")


def make_ring(workbench, assignments, folder):
    """The sample, and the same with a second tumour and other noise."""
    workbench.controller.fill(Settings.from_preset("ring"))
    earlier, depth = finished(workbench, assignments), workbench.state.view.position_mm
    tumour = np.array([56.0, 48, depth])
    workbench.controller.image_point(tumour)
    workbench.regions.paint.click()
    settle(workbench)
    region = workbench.viewer.layers["Region"]
    region.paint(region.world_to_data(tumour), 1)
    region.paint(region.world_to_data((76, 104, depth)), 2)
    workbench.tabs.setCurrentWidget(workbench.measure)
    photograph(workbench, folder / "window-regions.png")
    workbench.viewer.layers.remove(region)

    finished(workbench, ["seed=1", "tumour_diameter_mm=10", f"tumour_centre_mm=70,40,{depth}"])
    workbench.state.earlier = earlier
    workbench.tabs.setCurrentWidget(workbench.inspector)
    photograph(workbench, folder / "workbench-change.png")

    workbench.files.open("sample:scan")
    photograph(workbench, folder / "window-scan.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, default=IMAGES, metavar="FOLDER")
    parser.add_argument("--scan", metavar="FILE")
    parser.add_argument("--ring", "--change", action="store_true")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        # napari reads this on import. The user's theme and window neither show nor change.
        os.environ["NAPARI_CONFIG"] = str(Path(folder) / "settings.yaml")
        workbench = opened()
        if arguments.ring:
            make_ring(workbench, arguments.set, arguments.out)
        elif arguments.scan:
            make_scan(workbench, arguments.set, arguments.scan, arguments.out)
        else:
            make_run(workbench, arguments.set, arguments.out)
        workbench.viewer.close()


if __name__ == "__main__":
    main()
