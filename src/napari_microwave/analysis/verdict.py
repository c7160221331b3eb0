"""Whether an image accounts for its data. docs/results.md says how well this was found to judge.

Residual over noise cannot decide it: a quiet scan shows the mesh's own error, and a noisy one hides
a wrong image. So the residual is held against the scattered field.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from napari_microwave.analysis.contents import NOTHING_KNOWN, Contents
from napari_microwave.inversion.iterates import Iterate, Verdict
from napari_microwave.simulation.residuals import Residuals
from napari_microwave.survey.sentences import too_few

# Shares of the scattered amplitude.
_POORLY_FITTED = 0.38  # of one view or port
# What the channels that were left out of the fit may lack, beside the tolerance. In 2D a few
# antennas give a good image of a breast, and yet predict the channels between them poorly.
_OF_PREDICTING, _OF_PREDICTING_IN_2D = 0.18, 0.35
_MOST_EMPTY_MISFIT = 0.25  # of the empty scan's amplitude
_MOST_AT_EDGE = 0.3  # of the edge of the region, in 3D. An image mimics a change of gain there.
_DOUBTFUL = 0.15  # too much, if the scan has a likely fault or the image presses on its bound
MOST_PINNED = 0.25  # of the image's contrast
_CLIPPED, _DENSE_TISSUE = 0.15, 40.0  # so much at a bound below this ε is wrong, however it fits
_STANDS_OUT = 2.5  # a view or port, over the median one


def judged(
    last: Iterate,
    residuals: Residuals,
    highest: float,
    findings: Sequence[str],
    notes: Sequence[str] = (),
    contents: Contents = NOTHING_KNOWN,
) -> Verdict:
    """`highest` is the upper bound of the nodal ε.

    `findings` are those of the scan's check. All but the `notes` among them are likely faults.
    """
    evidence = {
        "unexplained": residuals.whole.unexplained,
        "structure": residuals.whole.structure,
        "pinned": _pinned(last, highest),
        "channels": float(residuals.whole.channels),
    }
    if residuals.held_out is not None:
        evidence["unpredicted"] = residuals.held_out.unexplained
        evidence["empty_misfit"] = residuals.empty_misfit
    if pressed_or_faulty := evidence["pinned"] > MOST_PINNED or bool({*findings} - {*notes}):
        # Then more than the model's own error is known to be at work.
        evidence["unexplained"] = replace(residuals.whole, model_error=0).unexplained
    evidence["tolerance"] = min(residuals.tolerance, _DOUBTFUL if pressed_or_faulty else 1)
    evidence |= contents.evidence
    bound = highest * last.scene.background
    reasons = list(_reasons(last, residuals, evidence, bound, pressed_or_faulty))
    doubts = [*contents.remarks, *_doubts(last, residuals, evidence, bound)]
    return Verdict(not reasons, tuple(dict.fromkeys([*reasons, *findings, *doubts])), evidence)


def _pinned(last: Iterate, highest: float) -> float:
    """The share of the contrast that lies in nodes at the upper bound."""
    contrast = last.mesh.mass * np.abs(last.nodal_permittivity - 1)
    at_bound = last.nodal_permittivity >= 0.999 * highest
    return float(contrast[at_bound].sum() / contrast.sum()) if contrast.any() else 0.0


def _reasons(
    last: Iterate, residuals: Residuals, evidence: dict[str, float], bound: float, is_suspect: bool
) -> Iterator[str]:
    """Why the image cannot be trusted."""
    whole, unexplained = residuals.whole, evidence["unexplained"]
    yield from too_few(whole.channels, residuals.fewest)
    if whole.scattered == 0 and residuals.held_out is not None:
        yield "The scan does not differ from the empty scan at all. Check that they are two scans."
    pressed = evidence["pinned"] > MOST_PINNED
    predicting = _OF_PREDICTING_IN_2D if last.scene.flat and not is_suspect else _OF_PREDICTING
    if unexplained > evidence["tolerance"]:
        yield (
            f"The image leaves {unexplained:.0%} of the scattered signal unexplained, beyond the "
            f"noise; the model's own error accounts for {evidence['tolerance']:.0%} at most. "
            f"{_remedy(last, residuals, pressed)}"
        )
    elif evidence["pinned"] > _CLIPPED and bound < _DENSE_TISSUE:
        yield (
            f"The image is cut off by its upper bound, ε = {bound:.3g}, and spreads the object to "
            "make up for that. Raise `permittivity_max`."
        )
    elif evidence.get("unpredicted", 0) > np.hypot(predicting, evidence["tolerance"]):
        yield (
            f"The image fits its data, but misses channels that were left out of the fit by "
            f"{evidence['unpredicted']:.0%}. Check that cables and gains were the same in "
            "both scans, and the antennas' table; or use more antennas."
        )
    elif evidence.get("at_edge", 0) > _MOST_AT_EDGE and not last.scene.flat:
        yield (
            f"The image reaches {evidence['at_edge']:.0%} of the imaged region's edge. Either the "
            "object lies partly outside it, or cables or gains changed between the two scans."
        )
    elif residuals.empty_misfit > _MOST_EMPTY_MISFIT:
        yield (
            f"The model leaves {min(residuals.empty_misfit, 1):.0%} of the empty scan unexplained, "
            "and an image fits such an error as if it were part of the object. Check the "
            "description of the liquid, the antennas and any metal, or lower `sampling_mm`."
        )


def _remedy(last: Iterate, residuals: Residuals, pressed: bool) -> str:
    if residuals.whole.residual < residuals.whole.noise and last.residual_over_noise is not None:
        return "The stated noise is too high, so the fit ended early. Correct it, or leave it out."
    if pressed:
        return (
            "It presses against its upper bound. Check the set-up; if it is right, raise "
            "`permittivity_max`, with `bounds` set to relative."
        )
    limits = "`iterations` and `refined_iterations`" if last.level else "`iterations`"
    more = f"raise {limits}, " if "iteration limit" in last.stage_ended else ""
    return (
        f"Check the set-up (sources, positions, {residuals.set_up}); if it is right, "
        f"{more}lower `sampling_mm`, or use lower frequencies."
    )


def _doubts(
    last: Iterate, residuals: Residuals, evidence: dict[str, float], bound: float
) -> Iterator[str]:
    """What a user should know even of an image that explains its data."""
    if not residuals.whole.has_signal:
        yield (
            "No scattered field stands out from the noise and the model's own error, so as far as "
            "these data can tell the scene is empty. Any pattern in the image is noise."
        )
    if evidence["pinned"] > MOST_PINNED:
        yield (
            f"{evidence['pinned']:.0%} of the image's contrast lies at the upper bound, ε = "
            f"{bound:.3g}, so the true values there may be higher."
        )
    shares = {name: energies.unexplained for name, energies in residuals.parts.items()}
    limit = max(_STANDS_OUT * float(np.median(list(shares.values()))), _POORLY_FITTED)
    if worst := [name for name, share in shares.items() if share > limit]:
        yield (
            f"The image fits {', '.join(worst)} far worse than the rest. Check how that was "
            "connected and described, or leave it out."
        )
