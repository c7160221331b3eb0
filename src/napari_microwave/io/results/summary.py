"""A result in plain numbers and words: the summary, the history and the outcome."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

from napari_microwave.analysis.radar import RadarImage
from napari_microwave.analysis.scores import score
from napari_microwave.io.files import naming
from napari_microwave.io.results.stored import HISTORY, versions
from napari_microwave.model.medium import Medium
from napari_microwave.model.scene import frequency_ghz
from napari_microwave.results import Result
from napari_microwave.schema import readable_version

FORMAT_VERSION = 3
_LACKING_BEFORE: dict[str, Any] = {
    "explained": None, "warnings": [], "evidence": {}, "inputs": None, "error_bars": None,
    "given": "",
}  # fmt: skip

NOT_EXPLAINED = "NOT EXPLAINED: this image does not account for its data. Do not trust it."
_NOT_JUDGED = (
    "The image was not judged against its data, because its run is incomplete or was made by an "
    "earlier release. Repeat the run."
)
_SAMPLED_BARS = "of the image blurred by 4 mm: noise, model error and what the array cannot see"
_ROUGH_BARS = "of the image blurred by 4 mm, and rough: from its values and the residual alone"


def summary(
    result: Result,
    truth: Medium | None = None,
    credit: str = "",
    inputs: dict[str, str] | None = None,
) -> dict[str, Any]:
    """What summary.json holds. `inputs` are digests of what the run read."""
    final, scene, settings = result.final, result.final.scene, result.settings
    pulsed = final.spectra is None
    return {
        "format_version": FORMAT_VERSION,
        "complete": bool(final.stopped),
        "stopped": final.stopped or "the run was interrupted",
        "stage_ended": final.stage_ended,
        "explained": bool(result.explained),
        "warnings": [_NOT_JUDGED] * (final.verdict is None) + result.warnings,
        "evidence": final.verdict.evidence if final.verdict else {},
        "error_bars": None if final.nodal_sd is None else _ROUGH_BARS if pulsed else _SAMPLED_BARS,
        "given": given(result, truth),
        "scores": None if truth is None else score(final, truth),
        "misfit": float(final.misfit),
        "noise_floor": float(final.noise_floor),
        "residual_over_noise": final.residual_over_noise,
        "seconds": final.seconds,
        "meshes": _meshes(result, truth),
        "scaling": {
            "kind": scene.scaling,
            "background_permittivity": scene.background,
            "background_conductivity": scene.background_conductivity,
            "walls": scene.walls,
            "length_unit_mm": list(scene.unit_mm),
            "time_unit_ns": scene.time_unit_ns,
            "conductivity_unit_s_per_m": scene.conductivity_unit,
            "pulse_frequency_ghz": frequency_ghz(settings.omega, scene.background)
            if pulsed
            else None,
        },
        "shape": list(scene.voxels.shape),
        "spacing_mm": list(scene.voxels.spacing_mm),
        "preset": settings.preset,
        "seed": settings.seed,
        "credit": credit,
        "inputs": inputs,
        "versions": versions(),
    }


def given(result: Result, truth: Medium | None) -> str:
    """What the inversion knew of the object, which a real scan would not tell it; or ""."""
    if result.settings.conductivity != "known":
        return ""
    which = "the conductivity in the data's file" if truth is None else "the true conductivity σ"
    return f"The inversion was given {which}, and sought only ε."


def read_summary(path: Path) -> dict[str, Any] | None:
    """A summary of any release up to this one. None if it is absent or torn."""
    try:
        found = json.loads(path.read_bytes())
        version = found["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    with naming(path):
        readable_version(version, FORMAT_VERSION)
    return _LACKING_BEFORE | dict(found)


def verdict_lines(described: dict[str, Any]) -> list[str]:
    """How a terminal ends, from a summary."""
    warnings = [f"Warning: {warning}" for warning in described["warnings"]]
    verdict = "The image explains its data." if described["explained"] else NOT_EXPLAINED
    return [*filter(None, [described["given"]]), *warnings, verdict]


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


def radar_outcome(image: RadarImage) -> str:
    place, ratio = ", ".join(f"{mm:.4g}" for mm in image.peak_mm), image.signal_to_clutter_db
    focus = "The focus is best at" if image.sweep is not None else "Focused with"
    return (
        f"The intensity peaks at ({place}) mm"
        + ("" if ratio is None else f", {ratio:.1f} dB over the clutter")
        + f". {focus} ε = {image.permittivity:.3g}."
    )
