"""The command line. Nothing heavy is imported before the arguments are read."""

import atexit
import errno
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from napari_microwave.cli.arguments import parser
from napari_microwave.errors import Cancelled, InputError

BAD_INPUT, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # not every console has ε and ω
    arguments = parser().parse_args(argv)
    try:
        module, function = arguments.handler.split(".")
        getattr(_imported(module), function)(arguments)
        sys.stdout.flush()
    except InputError as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except MemoryError:
        return _fail("error: memory ran out. Raise `sampling_mm`, or lower `threads`.", BAD_INPUT)
    except (Cancelled, KeyboardInterrupt) as stop:
        return _fail(f"interrupted. {stop}".strip(), INTERRUPTED)
    except OSError as error:
        is_unread = isinstance(error, BrokenPipeError)
        if not is_unread and error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        # What is printed has nowhere to go, and Python would complain once more on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if is_unread:  # the reader, such as `head`, has had enough
            return 1
        return _fail(f"error: the output cannot be written ({error.strerror}).", BAD_INPUT)
    return 0


def _imported(module: str) -> ModuleType:
    """Python would search all that is imported for garbage, again and again and at the exit."""
    atexit.register(gc.freeze)
    gc.disable()
    try:
        return import_module(f"{__name__}.{module}")
    finally:
        gc.enable()


def _fail(message: str, status: int) -> int:
    print(f"napari-microwave: {message}", file=sys.stderr)
    return status
