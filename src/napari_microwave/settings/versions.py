"""What files of earlier releases mean today."""

from typing import Any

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
    4: {},
    5: {"scanner": None, "liquid_tolerance": 0.0, "antenna_tolerance_mm": 0.0},
    6: {"edge_refinements": 0},
}
# The values of each preset that a version changed, as they were before it.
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
    6: {"tissue": {"permittivity_min": 0.8, "permittivity_max": 12.0}},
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
    4: {
        preset: {"refined_narrowing": 2.0}
        for preset in ("multiview", "paper", "tissue", "scanner", "ring")
    },
}
ADDED_PRESETS = {"scanner": 2, "ring": 2}
FORMAT_VERSION = max(ADDED_SETTINGS)


def lacking_in(version: int) -> dict[str, Any]:
    """The settings that a file of this version could not state, as it meant them."""
    later = [added for since, added in ADDED_SETTINGS.items() if since > version]
    return {key: value for added in later for key, value in added.items()}


def preset_in(version: int, preset: str) -> dict[str, Any]:
    """Where a preset may then have differed from today's. No version is older than its preset."""
    version = max(version, ADDED_PRESETS.get(preset, 1))
    values: dict[str, Any] = {}
    for since in sorted(CHANGED_PRESETS, reverse=True):
        values |= CHANGED_PRESETS[since].get(preset, {}) if since > version else {}
    return values | lacking_in(version)
