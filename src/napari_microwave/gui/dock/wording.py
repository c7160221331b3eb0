"""What the dock says of a run."""

from napari_microwave.analysis.scores import Scores
from napari_microwave.gui.work.kept_runs import KeptRun
from napari_microwave.inversion.iterates import Iterate

NO_PHANTOM = "Drop a phantom or a scan here, or choose one under Files."
NOT_OPEN = "To run again, open this result's phantom or scan."
_SCORES = {
    "blurred_error": "blurred error {:.2f}",
    "conductivity_blurred_error": "of σ {:.2f}",
    "dice": "Dice {:.2f}",
    "centroid_mm": "centroid {:.1f}\N{NO-BREAK SPACE}mm",
}


def position(iterate: Iterate) -> str:
    """Where an iterate stands in its run, and how well it fits."""
    fit = f"Misfit {iterate.misfit:.3g}"
    if iterate.noise_floor:
        fit += f", {iterate.misfit / iterate.noise_floor:.4g} × the noise floor"
    return (
        f"Stage {iterate.stage + 1}, mesh level {iterate.level}, iteration {iterate.iteration}\n"
        f"{fit}"
    )


def outcome(run: KeptRun) -> str:
    if not run.iterates:
        return ""
    final = run.result.final
    if not final.stopped:
        return f"{run.name} is unfinished. {position(final)}"
    if "iteration limit" in final.stopped:
        key = "refined_iterations" if final.level else "iterations"
        return (
            f"{run.name} ended at iteration {final.iteration}, the last that its finest mesh is "
            f"allowed. A higher `{key}` may sharpen the image."
        )
    return f"{run.name} ended: {final.stopped}."


def verdict(explained: bool | None) -> str:
    if explained is None:
        return ""
    return "The image explains the data." if explained else "The image does NOT explain the data."


def scored(scores: Scores | None) -> str:
    known = {key: value for key, value in (scores or {}).items() if value is not None}
    text = ", ".join(form.format(known[key]) for key, form in _SCORES.items() if key in known)
    return text[:1].upper() + text[1:]
