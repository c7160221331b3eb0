"""Progress on the screen, and Ctrl-C from the keyboard."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Self

from rich import progress
from rich.console import Console

from napari_microwave.cli import INTERRUPTED

_ECHO_SECONDS = 0.5


def say(*lines: str) -> None:
    print(*(f"{line}\n" for line in lines), sep="", end="", flush=True)


def warned(warnings: Iterable[str]) -> list[str]:
    return [f"Warning: {warning}" for warning in warnings]


def tabulated(numbers: Mapping[str, float | None]) -> list[str]:
    return [f"  {name:28}{value:.4g}" for name, value in numbers.items() if value is not None]


class Bar:
    """A progress bar from the first `show` on. Without a terminal, a line at every tenth."""

    def __init__(self, title: str) -> None:
        self._title, self._tenths = title, -1
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(20),
            progress.TaskProgressColumn(),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            console=Console(),
            refresh_per_second=4,
        )
        self._task = self._bar.add_task(title, total=1, detail="")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def download(self, received: int, total: int) -> None:
        self.show(received / total if total else 0)

    def show(self, share: float, detail: str = "", milestone: bool = False) -> None:
        """A `milestone` gets a line of its own in a log."""
        if sys.stdout.isatty():
            self._bar.update(self._task, completed=share, detail=detail)
            self._bar.start()
        elif milestone or int(10 * share) > self._tenths:
            self._tenths = int(10 * share)
            say(f"{self._title} {share:4.0%}  {detail}".rstrip())


@contextmanager
def interruptible() -> Iterator[Callable[[], bool]]:
    """Gives a `cancelled` callback for Ctrl-C and SIGTERM. A second signal quits at once."""
    asked: list[float] = []

    def handle(*_: object) -> None:
        # Wrappers such as `timeout` deliver one signal twice.
        if asked and time.monotonic() > asked[0] + _ECHO_SECONDS:
            # An exception would wait for the solver's threads. Every write is safe against this.
            if sys.stdout.isatty():
                os.write(sys.stdout.fileno(), b"\x1b[?25h\n")  # the bar has hidden the cursor
            os._exit(INTERRUPTED)
        asked.append(time.monotonic())

    former = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: bool(asked)
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
