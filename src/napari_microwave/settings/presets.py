"""The presets, each as its departures from the defaults."""

from typing import Any

_ANTENNAS: dict[str, Any] = {
    "scaling": "physical",
    "weights": "cole-cole",
    "frequency_ghz": 1.5,
    "background_permittivity": 10.0,
    "background_conductivity": 0.15,
    "dispersion": "tissue",
    "noise": 0.01,
    "conductivity": "unknown",
    "bounds": "tissue",
    "optimiser": "gauss-newton",
    "logarithmic": False,
    "iterations": 8,
    "refined_iterations": 3,
    "beta": 0.2,
    "stagnation": 0.02,
    "stage_reduction": 0.07,
    "stop_at_noise": False,
    "refined_share": 0.5,
}

# No preset gives a value to a setting that may be unset: TOML could not unset it again.
PRESETS: dict[str, dict[str, Any]] = {
    "multiview": {},
    "paper": {
        "views": ("+z/y",),
        "receivers": "transmitted",
        "smoothness": 0.05,
        "widest_smoothing": 0.35,
        "stop_at_noise": False,
        "stage_reduction": 0.0,
        "iterations": 36,
        "refined_iterations": 18,
        "stagnation": 0.015,
        "refine_by_contrast": False,
        "optimiser": "cg",
        "beta": 0.8,
        "refined_narrowing": 1.0,
    },
    "tissue": {
        "scaling": "physical",
        "weights": "cole-cole",
        "frequency_ghz": 1.5,
        "noise": 0.03,
        "conductivity": "unknown",
        "tie_conductivity": True,
        "permittivity_min": 0.48,
        "permittivity_max": 13.4,
        "stage_reduction": 0.05,
        "iterations": 20,
        "refined_iterations": 8,
        "beta": 0.3,
        "refined_share": 0.5,
        "refined_narrowing": 1.0,
    },
    "scanner": _ANTENNAS | {"sources": "bowl", "refined_iterations": 5},
    "ring": _ANTENNAS
    | {"sources": "ring", "antenna_count": 24, "sampling_mm": 3.0, "edge_refinements": 2},
}
