"""Quantitative microwave imaging. The names here are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .errors import Cancelled, InputError
    from .inversion.iterates import Iterate, Result
    from .inversion.reconstruction import reconstruct
    from .inversion.scores import score
    from .io.phantoms import load_phantom
    from .phantoms.placement import place
    from .settings import Settings
    from .solver.simulation import simulate

__all__ = [
    "Cancelled",
    "InputError",
    "Iterate",
    "Result",
    "Settings",
    "load_phantom",
    "place",
    "reconstruct",
    "score",
    "simulate",
]

# Imported on first use, so that `napari-microwave --help` loads neither SciPy nor Numba.
_HOMES = {
    "Cancelled": "errors",
    "InputError": "errors",
    "Iterate": "inversion.iterates",
    "Result": "inversion.iterates",
    "Settings": "settings",
    "load_phantom": "io.phantoms",
    "place": "phantoms.placement",
    "reconstruct": "inversion.reconstruction",
    "score": "inversion.scores",
    "simulate": "solver.simulation",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
