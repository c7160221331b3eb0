"""An image in plain numbers and words, and the truth that it is scored against.

The functions named `summary` give what a folder's summary.json holds. docs/files.md and
docs/radar.md explain its keys.
"""

import json
from dataclasses import asdict, replace
from itertools import groupby, product
from pathlib import Path
from typing import Any

import numpy as np

from napari_microwave.analysis.differences import Difference
from napari_microwave.analysis.radar import RadarImage
from napari_microwave.analysis.scores import BLUR_MM, Scores, score
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.io.files import naming
from napari_microwave.io.phantoms.loading import load_phantom
from napari_microwave.io.results import load_result, require_iterates, versions
from napari_microwave.io.toml_files import read_solids
from napari_microwave.model.materials import AIR
from napari_microwave.model.medium import Medium, on_voxels
from napari_microwave.model.phantoms.tissues import PERMITTIVITY, AmbiguousLabels
from napari_microwave.model.scanner import Scanner
from napari_microwave.model.scene import Scene, frequency_ghz
from napari_microwave.results import Result
from napari_microwave.schema import readable_version, require

FORMAT_VERSION = 3  # of a run's summary
NOT_EXPLAINED = "NOT EXPLAINED: this image does not account for its data. Do not trust it."
_NOT_JUDGED = (
    "The image was not judged against its data, because its run is incomplete or was made by an "
    "earlier release. Repeat the run."
)


def require_type(name: str, value: object, kind: type) -> None:
    """Refuses an argument of a public function that is not of its kind."""
    found = type(value).__name__
    require(isinstance(value, kind), f"`{name}` must have the type {kind.__name__}, not {found}.")


def as_result(result: Any) -> Result:
    """A result that has an image: the one given, or that of a run's folder or a result.h5."""
    result = load_result(result) if isinstance(result, str | Path) else result
    require_type("result", result, Result)
    require_iterates(result)
    return result


def read_truth(source: Any, result: Result, **reading: Any) -> Medium | None:
    """A known object on the voxels of a result's image. None stays None.

    The `source` is a medium, an array of ε on those voxels, a TOML file of solids, or whatever
    `load_phantom` takes with the keywords `reading`. There, numbers that may be ε are ε, and
    tissues get their values from the result's settings. A truth of ε alone has a σ of zero.
    """
    scene, settings = result.final.scene, result.settings
    if source is None or isinstance(source, Medium):
        return source and source.resampled_to(scene)
    if isinstance(source, np.ndarray):
        return Medium(scene, on_voxels(scene, source, "ε"), on_voxels(scene, 0, "σ"))
    if str(source).lower().endswith(".toml"):
        return _of_solids(source, scene, settings.frequency_ghz)
    reading.setdefault("breast", "whole")
    try:
        phantom = load_phantom(source, **reading)
    except AmbiguousLabels as error:
        if PERMITTIVITY not in error.candidates:
            raise
        reading["labels"] = PERMITTIVITY
        phantom = load_phantom(source, **reading)
    permittivity, conductivity = phantom.properties(
        background=scene.background,
        background_conductivity=scene.background_conductivity,
        frequency_ghz=settings.frequency_ghz,
        table=settings.tissue_table,
    )
    own = Medium(replace(scene, voxels=phantom.grid), permittivity, conductivity)
    truth = own.resampled_to(scene)  # which fills in the liquid, with its σ
    return replace(truth, conductivity=truth.conductivity * conductivity.any())


def _of_solids(source: str, scene: Scene, ghz: float) -> Medium:
    """A later solid replaces an earlier one. Each voxel averages two points along each axis."""
    solids, shape = read_solids(source), scene.voxels.shape
    has_metal = any(solid.material.is_metal for solid in solids)
    require(not has_metal, f"{source}: metal has no ε to compare an image with. Leave it out.")
    drawing, centres = Scanner(AIR, solids, ()), np.indices(shape).reshape(3, -1).T
    offsets = product(*((-0.25, 0.25) if size > 1 else (0,) for size in shape))
    found = [drawing.solid_at(scene.voxels.to_world(centres + offset)) for offset in offsets]
    is_met = np.max(found) >= 0
    require(is_met, f"{source}: its solids lie outside the image. Give them in its frame.")
    values = [solid.material.values_at(ghz) for solid in solids]
    values.append((scene.background, scene.background_conductivity))  # at -1, for no solid
    return Medium(scene, *np.array(values, np.float32)[found].mean(axis=0).T.reshape(2, *shape))


def score_known(iterate: Iterate, truth: Medium) -> Scores:
    """The scores of an image, without those of σ if the truth gives ε alone."""
    lossy = truth.conductivity.any()
    return {k: v for k, v in score(iterate, truth).items() if lossy or "conductivity" not in k}


def summary(
    result: Result, truth: Medium | None = None, credit: str = "", inputs: Any = None
) -> dict[str, Any]:
    """The summary of a run. `inputs` are the digests of what it read."""
    final, scene, settings = result.final, result.final.scene, result.settings
    meshes, began = list[dict[str, Any]](), 0.0
    for level, (*earlier, last) in groupby(result.iterates, lambda iterate: iterate.level):
        mesh = {"level": level, "nodes": last.mesh.node_count}
        mesh["iterations"] = sum(iterate.iteration > 0 for iterate in (*earlier, last))
        mesh |= {"peak": float(last.nodal_permittivity.max()), "seconds": last.seconds - began}
        meshes.append(mesh | {"scores": truth and score(last, truth)})
        began = last.seconds
    pulse_ghz = None if final.spectra else frequency_ghz(settings.omega, scene.background)
    bars = ": noise, model error and what the array cannot see"
    if pulse_ghz:
        bars = ", and rough: from its values and the residual alone"
    return {
        "format_version": FORMAT_VERSION,
        "complete": bool(final.stopped),
        "stopped": final.stopped or "the run was interrupted",
        "stage_ended": final.stage_ended,
        "explained": bool(result.explained),
        "warnings": [_NOT_JUDGED] * (final.verdict is None) + result.warnings,
        "evidence": final.verdict.evidence if final.verdict else {},
        "error_bars": None if final.nodal_sd is None else f"of the image blurred by 4 mm{bars}",
        "given": given(result, truth),
        "scores": meshes[-1]["scores"],
        "misfit": float(final.misfit),
        "noise_floor": float(final.noise_floor),
        "residual_over_noise": final.residual_over_noise,
        "seconds": final.seconds,
        "meshes": meshes,
        "scaling": {
            "kind": scene.scaling,
            "background_permittivity": scene.background,
            "background_conductivity": scene.background_conductivity,
            "walls": scene.walls,
            "length_unit_mm": list(scene.unit_mm),
            "time_unit_ns": scene.time_unit_ns,
            "conductivity_unit_s_per_m": scene.conductivity_unit,
            "pulse_frequency_ghz": pulse_ghz,
        },
        "preset": settings.preset,
        "seed": settings.seed,
        "credit": credit,
        "inputs": inputs,
        "versions": versions(),
    }


def radar_summary(image: RadarImage) -> dict[str, Any]:
    """The summary of a radar image."""
    names = "peak_mm", "signal_to_clutter_db", "clear_peak", "warnings"
    return {
        "format_version": 1,
        "quantity": "radar intensity, relative to its peak",
        "background_permittivity": image.permittivity,
        **{name: getattr(image, name) for name in names},
        "sweep": None if image.sweep is None else np.round(image.sweep, 4).tolist(),
    }


def difference_summary(difference: Difference) -> dict[str, Any]:
    """The summary of the change between two images or scans."""
    change, loss, findings = difference.permittivity, difference.conductivity, difference.findings
    names = "explained", "comparable", "warnings", "alarm"
    return {
        "format_version": 2,
        "quantity": "the later image less the earlier",
        "method": "subtracted images" if findings is None else "fitted difference of the scans",
        **{name: getattr(difference, name) for name in names},
        "largest_change": change.largest,
        "largest_change_mm": change.place_mm,
        "largest_conductivity_change": loss and loss.largest,
        "largest_conductivity_change_mm": loss and loss.place_mm,
        "blur_mm": BLUR_MM,
        "changes": findings and [{**asdict(f), "significant": f.significant} for f in findings],
        "motion": difference.motion and asdict(difference.motion),
    }


def read_summary(path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """A JSON file of ours, up to the `newest` version. It is empty if it is absent or torn."""
    try:
        found = json.loads(path.read_bytes())
        version = found["format_version"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    with naming(path):
        readable_version(version, newest)
    return found


def given(result: Result, truth: Medium | None) -> str:
    """What the inversion knew of the object, which a real scan would not tell it; or ""."""
    which = "the conductivity in the data's file" if truth is None else "the true conductivity σ"
    is_known = result.settings.conductivity == "known"
    return f"The inversion was given {which}, and sought only ε." if is_known else ""


def radar_outcome(image: RadarImage) -> str:
    """Where a radar image peaks, and how clearly, in two sentences."""
    place, ratio = ", ".join(f"{mm:.4g}" for mm in image.peak_mm), image.signal_to_clutter_db
    clutter = "" if ratio is None else f", {ratio:.1f} dB over the clutter"
    focus = "Focused with" if image.sweep is None else "The focus is best at"
    return f"The intensity peaks at ({place}) mm{clutter}. {focus} ε = {image.permittivity:.3g}."
