"""A result in plain numbers: the summary, and the history."""

from itertools import groupby
from typing import Any

from napari_microwave.experiment.medium import Medium
from napari_microwave.experiment.scene import frequency_ghz
from napari_microwave.inversion.iterates import Result
from napari_microwave.inversion.scores import score
from napari_microwave.io.results.stored import HISTORY, versions

FORMAT_VERSION = 1


def summary(result: Result, truth: Medium | None = None, credit: str = "") -> dict[str, Any]:
    """What summary.json holds."""
    final, scene, settings = result.final, result.final.scene, result.settings
    return {
        "format_version": FORMAT_VERSION,
        "complete": bool(final.stopped),
        "stopped": final.stopped or "the run was interrupted",
        "stage_ended": final.stage_ended,
        "scores": None if truth is None else score(final, truth),
        "misfit": float(final.misfit),
        "noise_floor": float(final.noise_floor),
        "residual_over_noise": final.residual_over_noise,
        "seconds": final.seconds,
        "meshes": _meshes(result, truth),
        "scaling": {
            "kind": scene.scaling,
            "background_permittivity": scene.background,
            "length_unit_mm": list(scene.unit_mm),
            "time_unit_ns": scene.time_unit_ns,
            "conductivity_unit_s_per_m": scene.conductivity_unit,
            "pulse_frequency_ghz": frequency_ghz(settings.omega, scene.background),
        },
        "shape": list(scene.voxels.shape),
        "spacing_mm": list(scene.voxels.spacing_mm),
        "preset": settings.preset,
        "seed": settings.seed,
        "credit": credit,
        "versions": versions(),
    }


def history_rows(result: Result) -> list[dict[str, Any]]:
    """One row for each iterate."""
    return [
        {
            "nodes": iterate.mesh.node_count,
            "peak": float(iterate.nodal_permittivity.max()),
            "residual_over_noise": iterate.residual_over_noise,
            **{name: kind(getattr(iterate, name)) for name, kind in HISTORY.items()},
        }
        for iterate in result.iterates
    ]


def _meshes(result: Result, truth: Medium | None) -> list[dict[str, Any]]:
    rows, began = [], 0.0
    for level, group in groupby(result.iterates, lambda iterate: iterate.level):
        iterates = list(group)
        last = iterates[-1]
        rows.append(
            {
                "level": level,
                "nodes": last.mesh.node_count,
                "iterations": sum(iterate.iteration > 0 for iterate in iterates),
                "peak": float(last.nodal_permittivity.max()),
                "seconds": last.seconds - began,
                "scores": None if truth is None else score(last, truth),
            }
        )
        began = last.seconds
    return rows
