"""Remakes docs/images/workbench.png from a real run on the synthetic sample.

xvfb-run -a -s "-screen 0 1920x1080x24" python scripts/make_screenshot.py [--set KEY=VALUE]
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from qtpy.QtCore import QEventLoop, QTimer

from napari_microwave.phantoms.tissues import Tissue
from napari_microwave.runs.command_line import assigned

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "workbench.png"


def settle(workbench):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: loop.quit() if workbench.settled else None)
    timer.start(500)
    loop.exec()


def photograph(assignments, path):
    from napari_microwave.gui.launch import open_window

    workbench = open_window()
    workbench.window().resize(1366, 768)
    workbench.form.settings = assigned(workbench.form.settings, assignments)
    settle(workbench)
    tumour_by_slice = (workbench.picker.layer.data == Tissue.MALIGNANT).sum(axis=(1, 2))
    workbench.viewer.dims.set_current_step(0, int(np.argmax(tumour_by_slice)))
    workbench.run()
    settle(workbench)
    run = workbench.inspector.run
    if not run.iterates or not run.result.final.stopped:
        raise SystemExit(f"The run did not finish. {workbench.status.error.text()}")
    path.parent.mkdir(parents=True, exist_ok=True)
    workbench.viewer.screenshot(str(path), canvas_only=False, flash=False)
    workbench.viewer.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--out", type=Path, default=PICTURE)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        # napari reads this on import. The user's theme and window neither show nor change.
        os.environ["NAPARI_CONFIG"] = str(Path(folder) / "settings.yaml")
        photograph(arguments.set, arguments.out)


if __name__ == "__main__":
    main()
