"""Digests of values, and the folder for what can be fetched or computed again."""

import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, fields, is_dataclass
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

CACHE_VARIABLE = "NAPARI_MICROWAVE_CACHE"
_MOST_ARRAYS = 200  # of under a megabyte each, for a usual scanner
_LIBRARIES = "numpy", "scipy", "numba", "llvmlite"
_PACKAGE = Path(__file__).parent
# Read at import, since the files may be updated while a window runs the code that it loaded.
_SOURCE = [
    hashlib.sha256(file.read_bytes()).digest()
    for file in sorted(_PACKAGE.rglob("*.py"))
    if file.relative_to(_PACKAGE).parts[0] not in ("gui", "cli")
]


def digest(value: object) -> bytes:
    """32 bytes that depend on every number in nested dataclasses, whatever its type or layout.

    A field counts only where it departs from its default, so that a later release can add one.
    `notes` are sentences for the user, which decide nothing.
    """
    found = hashlib.sha256()
    if is_dataclass(value):
        value = {
            entry.name: getattr(value, entry.name)
            for entry in fields(value)
            if entry.name != "notes" and not _is_default(getattr(value, entry.name), entry.default)
        }
    if isinstance(value, dict):
        value = tuple(sorted(value.items()))
    if isinstance(value, tuple):
        found.update(b"".join(map(digest, value)))
    elif isinstance(value, str | None):
        found.update(repr(value).encode())
    else:
        array = np.asarray(value)
        found.update(repr(array.shape).encode())
        for part in array if array.ndim == 3 else [array]:  # a volume is converted slice by slice
            found.update(part.astype("<c16" if np.iscomplexobj(part) else "<f8").tobytes())
    return found.digest()


def _is_default(value: object, default: object) -> bool:
    return default is not MISSING and digest(value) == digest(default)


def cache_folder() -> Path:
    import pooch  # slow to import

    return Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("napari-microwave"))


def cached_array(make: Callable[..., np.ndarray], *inputs: object, **means: object) -> np.ndarray:
    """`make(*inputs, **means)`, or what it gave before with equal inputs, source and libraries.

    `means`, such as an executor, must not change the result. `make` must be a plain function: a
    closure could hide an input, and cannot be pickled. A damaged or full cache only costs time.
    """
    described = BytesIO()
    _ValuePickler(described).dump((_SOURCE, list(map(version, _LIBRARIES)), make, inputs))
    name = hashlib.sha256(described.getvalue()).hexdigest()
    path = cache_folder() / "arrays" / f"{name}.npz"  # a zip file, for its checksum
    # A damaged zip file raises errors of many kinds.
    with suppress(Exception), path.open("rb") as stream, np.load(stream) as stored:
        return stored["values"]
    values, partial = make(*inputs, **means), path.with_stem(uuid4().hex)
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(partial, values=values)
        partial.replace(path)
        for old in sorted(path.parent.glob("*.npz"), key=os.path.getmtime)[:-_MOST_ARRAYS]:
            old.unlink()
    return values


class _ValuePickler(pickle.Pickler):
    """Gives equal values equal bytes, whichever objects they share and whatever they memoise."""

    def __init__(self, stream: BytesIO) -> None:
        super().__init__(stream, protocol=4)
        self.fast = True

    def reducer_override(self, value: Any) -> Any:
        if is_dataclass(value) and not isinstance(value, type):
            return type(value), tuple(getattr(value, field.name) for field in fields(value))
        return NotImplemented
