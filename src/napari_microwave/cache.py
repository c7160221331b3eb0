"""The folder for what can be fetched or computed again."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

import numpy as np

CACHE_VARIABLE = "NAPARI_MICROWAVE_CACHE"
_MOST_ARRAYS = 200  # of under a megabyte each, for a usual scanner


def cache_folder() -> Path:
    import pooch  # slow to import

    return Path(os.environ.get(CACHE_VARIABLE) or pooch.os_cache("napari-microwave"))


def cached_array(name: str, make: Callable[[], np.ndarray]) -> np.ndarray:
    """What `make` gave under this name before. A cache that is damaged or full only costs time."""
    path = cache_folder() / "arrays" / f"{name}.npz"  # a zip file, for its checksum
    # A damaged zip file raises errors of many kinds.
    with suppress(Exception), path.open("rb") as stream, np.load(stream) as stored:
        return stored["values"]
    values, partial = make(), path.with_stem(uuid4().hex)
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(partial, values=values)
        partial.replace(path)
        for old in sorted(path.parent.glob("*.npz"), key=os.path.getmtime)[:-_MOST_ARRAYS]:
            old.unlink()
    return values
