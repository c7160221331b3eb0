"""The presets, each as its departures from the defaults, and what they were in earlier releases.

A settings file states its `format_version`, and keeps the meaning that it had in that version.
"""

from collections import ChainMap
from typing import Any

FORMAT_VERSION = 6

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
# What differs for a scan between horns. They stand in air, and what they look at is no tissue.
HORNS_IN_AIR = {
    "background_permittivity": 1,
    "background_conductivity": 0,
    "dispersion": "none",
    "bounds": "relative",
    # Horns depart from dipoles in a way that a rough image can mimic, and rods are plain.
    "smoothness": 25,
    "edge_refinements": 0,
    "iterations": 3,
    "refined_iterations": 2,
    "stagnation": 0.1,
    "stage_reduction": 0.2,
}

# The settings that each version of the format added, with the value that does what was done before.
# These never change, whatever becomes of the defaults and the presets.
ADDED_SETTINGS: dict[int, dict[str, Any]] = {
    2: {
        "override_voxel_mm": False,
        "slice_axis": "z",
        "slice_index": None,
        "background_conductivity": 0.0,
        "background_relaxation": None,
        "dispersion": "none",
        "walls": None,
        "sources": "plane_waves",
        "antenna_count": 40,
        "antenna_table": None,
        "polarisation": None,
        "band_ghz": None,
        "ports_off": (),
        "bounds": "relative",
        "start_image": None,
        "outline": None,
        "beamformer": "das",
        "antenna_delay_ns": 0.0,
        "permittivity_sweep": None,
        "radar_step_mm": None,
        "radar_region_mm": None,
        "reach_mm": 20.0,
        "field_of_view_mm": None,
    },
    3: {
        "absorbing_cells": 4,
        "tie_conductivity": False,
        "coarse_stages": False,
        "refined_narrowing": 3.0,
    },
    5: {"scanner": None, "liquid_tolerance": 0.0, "antenna_tolerance_mm": 0.0},
    6: {"edge_refinements": 0},
}
# The values of each preset that a version changed, as they were before it. Oldest first.
CHANGED_PRESETS: dict[int, dict[str, dict[str, Any]]] = {
    3: {
        "multiview": {
            "logarithmic": False,
            "stage_reduction": 0.05,
            "iterations": 36,
            "refined_iterations": 18,
            "stagnation": 0.02,
        },
        "paper": {"smoothness": 0.0, "stagnation": 0.05},
        "tissue": {
            "logarithmic": False,
            "iterations": 60,
            "refined_iterations": 12,
            "stagnation": 0.008,
            "beta": 0.09,
        },
    },
    4: {preset: {"refined_narrowing": 2.0} for preset in PRESETS},
    5: {
        "scanner": {"beta": 0.45, "iterations": 3, "refined_iterations": 1, "stagnation": 0.1},
        "ring": {
            "beta": 0.3,
            "iterations": 3,
            "refined_iterations": 2,
            "stagnation": 0.1,
            "stage_reduction": 0.2,
        },
    },
    6: {"tissue": {"permittivity_min": 0.8, "permittivity_max": 12.0}},
}
ADDED_PRESETS = {"scanner": 2, "ring": 2}


def lacking_in(version: int) -> dict[str, Any]:
    """The settings that a file of this version could not state, with the values that it meant."""
    return dict(ChainMap(*(added for since, added in ADDED_SETTINGS.items() if since > version)))


def preset_in(version: int, preset: str) -> dict[str, Any]:
    """The values of a preset in an earlier version, wherever they may differ from today's.

    A version that is older than the preset gets the preset's first values.
    """
    version = max(version, ADDED_PRESETS.get(preset, 1))
    later = (changed for since, changed in CHANGED_PRESETS.items() if since > version)
    return dict(ChainMap(lacking_in(version), *(changed.get(preset, {}) for changed in later)))
