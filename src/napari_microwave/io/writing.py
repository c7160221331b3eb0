"""Writes files whole or not at all, and replaces none unasked.

A file is written under a hidden name beside its place, and renamed once it is on the disk.
"""

import csv
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_microwave.errors import InputError
from napari_microwave.schema import require

PARTIAL_PREFIX = ".partial-"


class WriteError(InputError):
    """The system refused a write."""


class AlreadyExists(InputError):
    """Going on would replace earlier work. `overwrite` allows that."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a refusal by the system into one message that names `path`."""
    try:
        yield
    except OSError as error:
        raise WriteError(
            f"{path}: it cannot be written ({error.strerror or error}). Free some space or check "
            "the path and its permissions, then try again."
        ) from error


def claim(path: str | Path, overwrite: bool) -> Path:
    """Checks that a file may be written there, and makes its folder.

    Call it before a long computation, to be refused early.
    """
    path = Path(path).expanduser()
    with writing(path):
        require(not path.is_dir(), f"{path}: it is a folder. Give the name of a file.")
        if os.path.lexists(path) and not overwrite:
            raise AlreadyExists(
                f"{path}: it exists already. Choose another name, or replace it with --overwrite."
            )
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


@contextmanager
def atomic(path: str | Path, overwrite: bool) -> Iterator[Path]:
    """Gives a file to write, with the suffixes of `path`. It becomes `path` once it is whole."""
    path = claim(path, overwrite)
    partial = path.with_name(PARTIAL_PREFIX + secrets.token_hex(4) + path.name[-40:].lower())
    try:
        with writing(path):
            yield partial
            with partial.open("rb+") as stream:
                os.fsync(stream.fileno())
            partial.replace(claim(path, overwrite))
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: str | Path, text: str, overwrite: bool) -> None:
    """Writes UTF-8."""
    with atomic(path, overwrite) as partial:
        partial.write_text(text, "utf-8", errors="replace")


def write_csv(path: str | Path, rows: Sequence[Mapping[str, object]], overwrite: bool) -> None:
    """Writes a table with one column for every key that any row has."""
    columns = dict.fromkeys(key for row in rows for key in row)
    with (
        atomic(path, overwrite) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as stream,
    ):
        lines = columns, *(map(row.get, columns) for row in rows)
        csv.writer(stream).writerows(map(_inert, line) for line in lines)


def _inert(cell: object) -> object:
    """Puts a quote before text that a spreadsheet would run as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
