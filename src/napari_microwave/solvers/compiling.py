"""Keeps a compiled kernel on disk, for as long as none of its sources changes."""

import hashlib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit


def _sources_digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for source in [*sorted(folder.glob("*.py")), Path(__file__).with_name("simd.py")]:
        digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def cached(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a function that calls only what lies in its own folder, and `simd`.

    Numba watches the function's own file alone, but it files machine code under the function's
    name. So the name carries a digest of the folder.
    """
    function.__qualname__ += "_" + _sources_digest(Path(function.__code__.co_filename).parent)
    try:
        return njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:
        warnings.warn(
            "No folder for compiled code can be written, so the solver is compiled anew at each "
            "start. Set NUMBA_CACHE_DIR to a folder that you may write to.",
            stacklevel=1,  # so that it is shown once, and not for each kernel
        )
        return njit(nogil=True, error_model="numpy")(function)
