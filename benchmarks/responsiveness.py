"""How long the plugin holds the GUI thread during a run, and how soon a cancel takes effect.

    xvfb-run -a -s "-screen 0 1920x1080x24" python benchmarks/responsiveness.py [--set KEY=VALUE]

"Our code" is each call that Qt makes into the plugin, with all that napari does inside it. Its CPU
time leaves out the waits for a core and for Python's lock.
"Any cause" is the longest gap between the ticks of a timer, so it includes napari's painting.
"""

import argparse
import json
import time
from collections import defaultdict
from functools import wraps

from qtpy.QtCore import QEventLoop, QTimer

from napari_microwave.gui.dock.presenter import Presenter
from napari_microwave.gui.dock.previewer import Previewer
from napari_microwave.gui.dock.workbench import Workbench
from napari_microwave.gui.launch import open_window
from napari_microwave.gui.work.tasks import Worker
from napari_microwave.runs.command_line import assigned

ENTRY_POINTS = {
    Presenter: ("_take_turn", "_request"),
    Previewer: ("_compute",),
    Worker: ("_deliver",),
    Workbench: ("run",),
}


class Holds:
    """The longest times in ms, by the phase of the session."""

    def __init__(self):
        self.phase = "start-up"
        self.longest = defaultdict(lambda: defaultdict(int))
        self._tick = None
        for owner, names in ENTRY_POINTS.items():
            for name in names:
                setattr(owner, name, self._timed(getattr(owner, name)))

    def tick(self):
        if self._tick is not None:
            self._note("any_cause_ms", time.perf_counter() - self._tick)
        self._tick = time.perf_counter()

    def _timed(self, method):
        @wraps(method)
        def timed(owner):
            began, cpu_began = time.perf_counter(), time.thread_time()
            method(owner)
            self._note("our_code_ms", time.perf_counter() - began)
            self._note("our_code_cpu_ms", time.thread_time() - cpu_began)

        return timed

    def _note(self, key, seconds):
        longest = self.longest[self.phase]
        longest[key] = max(longest[key], round(1000 * seconds))


def wait_until(condition):
    loop, timer = QEventLoop(), QTimer()
    timer.timeout.connect(lambda: loop.quit() if condition() else None)
    timer.start(5)
    loop.exec()


def cancel_latency(workbench):
    """Cancels in the middle of a gradient, and times the button and the solver's thread."""
    workbench.commands.run()
    run = workbench.runner.runs[-1]
    wait_until(lambda: len(run.iterates) > 1 or not workbench.runner.busy)
    thread, began = workbench.runner.worker.task.thread, time.perf_counter()
    workbench.buttons.cancel.click()
    shown = time.perf_counter()
    wait_until(lambda: not thread.is_alive())
    return {
        "window_ms": round(1000 * (shown - began)),
        "solver_ms": round(1000 * (time.perf_counter() - began)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()

    holds = Holds()
    workbench = open_window()
    workbench.window().resize(1366, 768)
    workbench.form.settings = assigned(workbench.form.settings, arguments.set)
    heartbeat = QTimer()
    heartbeat.timeout.connect(holds.tick)
    heartbeat.start(5)
    wait_until(lambda: workbench.settled)

    holds.phase = "until the first picture, which makes the layers"
    workbench.commands.run()
    presenter = workbench.presenter
    wait_until(lambda: (presenter.result and presenter.board.settled) or workbench.settled)
    if not workbench.runner.runs[-1].iterates:
        raise SystemExit("The run did not start. Try these settings in the window.")
    holds.phase = "the rest of the run"
    wait_until(lambda: workbench.settled)

    holds.phase = "moving through the slices"
    for step in range(15, 35):
        workbench.viewer.dims.set_current_step(2, step)
        wait_until(lambda: workbench.settled)

    holds.phase = "in 3D, turning and dragging the threshold and the cut"
    workbench.viewer.dims.ndisplay = 3
    for step in range(60, 110, 10):
        wait_until(lambda: workbench.settled)
        workbench.viewer.scene.camera.angles = (step, 20, 10)
        workbench.inspector.threshold.setValue(step)
        workbench.inspector.cut.setValue(step)
    workbench.viewer.dims.ndisplay = 2
    wait_until(lambda: workbench.settled)

    holds.phase = "a second run, cancelled"
    cancel = cancel_latency(workbench)
    print(json.dumps({"longest_hold": holds.longest, "cancel": cancel}, indent=2))
    workbench.viewer.close()


if __name__ == "__main__":
    main()
