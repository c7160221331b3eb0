"""Quantitative microwave imaging. The names here are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_microwave.errors import Cancelled, InputError
    from napari_microwave.inversion.iterates import Iterate, Result
    from napari_microwave.inversion.reconstruction import reconstruct
    from napari_microwave.inversion.scores import score
    from napari_microwave.io.measurements import load_measurements, save_measurements
    from napari_microwave.io.outputs import export, write_outputs
    from napari_microwave.io.phantoms import load_phantom
    from napari_microwave.io.results import load_result
    from napari_microwave.io.runs import Run
    from napari_microwave.phantoms.placement import place
    from napari_microwave.settings import Settings
    from napari_microwave.solver.simulation import simulate

__all__ = [
    "Cancelled",
    "InputError",
    "Iterate",
    "Result",
    "Run",
    "Settings",
    "export",
    "load_measurements",
    "load_phantom",
    "load_result",
    "place",
    "reconstruct",
    "save_measurements",
    "score",
    "simulate",
    "write_outputs",
]

# Imported on first use, so that `napari-microwave --help` loads neither SciPy nor Numba.
_HOMES = {
    "Cancelled": "errors",
    "InputError": "errors",
    "Iterate": "inversion.iterates",
    "Result": "inversion.iterates",
    "Run": "io.runs",
    "Settings": "settings",
    "export": "io.outputs",
    "load_measurements": "io.measurements",
    "load_phantom": "io.phantoms",
    "load_result": "io.results",
    "place": "phantoms.placement",
    "reconstruct": "inversion.reconstruction",
    "save_measurements": "io.measurements",
    "score": "inversion.scores",
    "simulate": "solver.simulation",
    "write_outputs": "io.outputs",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
