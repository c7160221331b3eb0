"""Quantitative microwave imaging. The names here are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_microwave.analysis.differences import difference
    from napari_microwave.analysis.findings import findings
    from napari_microwave.analysis.scores import score
    from napari_microwave.errors import Cancelled, InputError
    from napari_microwave.inversion.derivatives import check_derivatives
    from napari_microwave.inversion.iterates import Iterate
    from napari_microwave.io.outputs import export, write_outputs
    from napari_microwave.io.phantoms.loading import load_phantom
    from napari_microwave.io.results.stored import load_result
    from napari_microwave.io.scans.antenna_tables import write_antennas
    from napari_microwave.io.scans.loading import load_measurements, load_scan, open_measurements
    from napari_microwave.io.scans.native import save_measurements
    from napari_microwave.model.phantoms.synthetic import synthetic_breast
    from napari_microwave.results import Result
    from napari_microwave.runs.analyses import beamform, point_spread, scan_difference
    from napari_microwave.runs.computing import Simulation, reconstruct, simulate
    from napari_microwave.runs.placing import place
    from napari_microwave.runs.run import Run
    from napari_microwave.runs.training import training_set
    from napari_microwave.settings import Settings
    from napari_microwave.survey.arrays import bowl, cylinder, ring

__all__ = [
    "Cancelled",
    "InputError",
    "Iterate",
    "Result",
    "Run",
    "Settings",
    "Simulation",
    "beamform",
    "bowl",
    "check_derivatives",
    "cylinder",
    "difference",
    "export",
    "findings",
    "load_measurements",
    "load_phantom",
    "load_result",
    "load_scan",
    "open_measurements",
    "place",
    "point_spread",
    "reconstruct",
    "ring",
    "save_measurements",
    "scan_difference",
    "score",
    "simulate",
    "synthetic_breast",
    "training_set",
    "write_antennas",
    "write_outputs",
]

# Imported on first use, so that `napari-microwave --help` loads neither SciPy nor Numba.
_HOMES = {
    "Cancelled": "errors",
    "InputError": "errors",
    "Iterate": "inversion.iterates",
    "Result": "results",
    "Run": "runs.run",
    "Settings": "settings",
    "Simulation": "runs.computing",
    "beamform": "runs.radar",
    "check_derivatives": "inversion.derivatives",
    "synthetic_breast": "model.phantoms.synthetic",
    "bowl": "survey.arrays",
    "cylinder": "survey.arrays",
    "difference": "analysis.differences",
    "export": "io.results.outputs",
    "findings": "calibration.checks",
    "load_measurements": "io.scans.loading",
    "load_phantom": "io.phantoms.loading",
    "load_result": "io.results.stored",
    "load_scan": "io.scans.loading",
    "open_measurements": "io.scans.loading",
    "place": "runs.placing",
    "point_spread": "runs.resolution",
    "reconstruct": "runs.computing",
    "ring": "survey.arrays",
    "save_measurements": "io.scans.saving",
    "scan_difference": "runs.resolution",
    "score": "analysis.scores",
    "simulate": "runs.computing",
    "training_set": "runs.training",
    "write_antennas": "io.scans.antenna_tables",
    "write_outputs": "io.results.outputs",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
