"""Work in a thread, whose reports reach the GUI thread."""

import atexit
import logging
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any
from weakref import WeakSet

from qtpy.QtCore import QObject, QTimer

from napari_microwave.errors import Cancelled, InputError

_POLL_MS = 25
_EXIT_WAIT_SECONDS = 0.5
_started: "WeakSet[Task]" = WeakSet()


class Task:
    """One call of `work` in a thread. It holds no Qt object, so it may outlive its window."""

    def __init__(self, work: Callable[["Task"], Any], after: "Task | None" = None) -> None:
        self.reports: SimpleQueue[tuple[str, Any]] = SimpleQueue()
        self.paused = False
        self._cancelled = threading.Event()
        self.thread = threading.Thread(target=self._run, args=(work, after), daemon=True)
        _started.add(self)
        self.thread.start()

    def report(self, value: Any) -> None:
        self.reports.put(("report", value))

    def cancel(self) -> None:
        self._cancelled.set()

    def cancelled(self) -> bool:
        """The solver asks this between short chunks, so this is also where a pause waits."""
        while self.paused and not self._cancelled.wait(0.05):
            pass
        return self._cancelled.is_set()

    def sleep(self, seconds: float) -> None:
        """Raises `Cancelled` as soon as the task is."""
        self._cancelled.wait(seconds)
        if self.cancelled():
            raise Cancelled

    def _run(self, work: Callable[["Task"], Any], after: "Task | None") -> None:
        if after is not None:
            after.thread.join()
        try:
            self.sleep(0)
            self.reports.put(("done", work(self)))
        except Cancelled:
            pass
        except Exception as error:
            self.reports.put(("failed", error))


class Worker(QObject):
    """Runs one task at a time. A cancelled or replaced task is never heard from again."""

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self.task: Task | None = None
        self._listeners: dict[str, Callable[[Any], Any]] = {}
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._deliver)

    @property
    def busy(self) -> bool:
        return bool(self._listeners)

    def start(
        self,
        work: Callable[[Task], Any],
        *,
        done: Callable[[Any], Any],
        failed: Callable[[Exception], Any],
        report: Callable[[Any], Any] = lambda value: None,
    ) -> None:
        self.cancel()
        self.task = Task(work, after=self.task)
        self._listeners = {"report": report, "done": done, "failed": failed}
        self._timer.start(_POLL_MS)

    def cancel(self) -> None:
        self.abandon()
        self._timer.stop()

    def abandon(self) -> None:
        """Cancels without touching Qt, whose objects may be gone already."""
        if self.task is not None:
            self.task.cancel()
        self._listeners = {}

    def _deliver(self) -> None:
        task = self.task
        while task is not None and task is self.task and self.busy and not task.reports.empty():
            kind, value = task.reports.get()
            listener = self._listeners[kind]
            if kind != "report":
                self.cancel()
            listener(value)


def explained(error: Exception) -> str:
    """One message for the user. Only a fault of the program leaves a traceback, in the log."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Raise `sampling_mm`, or crop the phantom."
    if isinstance(error, OSError):
        return f"{error}. Check the folder, its permissions and the free space."
    logging.getLogger(__name__).error("A task failed", exc_info=error)
    return f"Unexpected {type(error).__name__}: {error}. Please report it; the log has the details."


@atexit.register
def stop_all() -> None:
    tasks = list(_started)
    for task in tasks:
        task.cancel()
    for task in tasks:
        task.thread.join(_EXIT_WAIT_SECONDS)
