"""Work in a thread, whose reports and outcome reach the window's thread.

napari's own thread workers pause and stop only where a generator yields, and quitting waits for
them without limit. A solve can take minutes between two iterates, so a task is polled instead.
"""

import atexit
import logging
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any

from qtpy.QtCore import QObject, QTimer

from napari_microwave.errors import Cancelled, InputError

Listener = Callable[[Any], object]
Work = Callable[["Task"], Any]


class Task(threading.Thread):
    """One call of `work(task)`, which begins once the task that it comes `after` has ended.

    It holds no Qt object, so it may outlive its window.
    """

    def __init__(self, work: Work, after: "Task | None") -> None:
        super().__init__(target=self._attempt, args=(work, after), daemon=True)
        self.reports: SimpleQueue = SimpleQueue()
        self.outcome: Future = Future()
        self.report, self.stop, self.paused = self.reports.put, threading.Event(), False
        self.start()

    def cancelled(self) -> bool:
        """The solver asks this between short chunks, so this is also where a pause waits."""
        while self.paused and not self.stop.wait(0.05):
            pass
        return self.stop.is_set()

    def sleep(self, seconds: float = 0) -> None:
        """Waits, but raises `Cancelled` as soon as the task is."""
        self.stop.wait(seconds)
        if self.cancelled():
            raise Cancelled

    def _attempt(self, work: Work, after: "Task | None") -> None:
        if after:
            after.join()
        try:
            self.sleep()
            self.outcome.set_result(work(self))
        except Exception as error:
            if not isinstance(error, InputError | Cancelled | MemoryError | OSError):
                logging.getLogger(__name__).exception("A task failed")  # a fault of the program
            self.outcome.set_exception(error)


class Worker(QTimer):
    """Runs one task at a time, and is active until that has been heard out.

    A task's error goes to `failed`. A cancelled or replaced task is never heard from again.
    """

    def __init__(self, parent: QObject, failed: Listener) -> None:
        super().__init__(parent)
        self.task: Any = None
        self._failed = failed
        self.timeout.connect(self._deliver)

    def submit(self, work: Work, done: Listener, report: Any = None) -> None:
        """`done` gets what `work` returns, and `report` all that it passes to `task.report`."""
        self.cancel()
        self.task, self._done, self._report = Task(work, after=self.task), done, report
        self.start(25)

    def cancel(self) -> None:
        """Takes effect at once. The thread ends by itself, when it next looks."""
        self.stop()
        if self.task:
            self.task.stop.set()

    def _deliver(self) -> None:
        task = self.task
        ended = task.outcome.done()
        while self._report and not task.reports.empty():
            self._report(task.reports.get())
        if ended:
            self.stop()
            if error := task.outcome.exception():
                self._failed(error)
            else:
                self._done(task.outcome.result())


@atexit.register
def _stop_all() -> None:
    """Gives each thread a moment to leave the solver before Python is taken down."""
    tasks = [thread for thread in threading.enumerate() if isinstance(thread, Task)]
    for task in tasks:
        task.stop.set()
    for task in tasks:
        task.join(0.5)
