"""The verdict: whether an image explains its data, and what else a user should know of it.

Residual over noise cannot decide it: a quiet scan shows the mesh's own error, and a noisy one hides
a wrong image. So the residual is held against the scattered field. The thresholds were chosen on
small random phantoms with and without faults. docs/results.md lists them, and says how they judge
other seeds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median

import numpy as np
from scipy import ndimage

from napari_microwave.inversion.iterates import Iterate, Verdict
from napari_microwave.simulation.residuals import Residuals
from napari_microwave.simulation.simulation import Simulation
from napari_microwave.survey.coverage import FEWEST_PAIRS, FEWEST_RECEIVERS, too_few

# Shares of the scattered amplitude.
_DOUBTFUL = 0.15  # too much, if the scan has a likely fault or the image presses on its bound
# What the channels that were left out of the fit may lack, beside the tolerance. In 2D a few
# antennas give a good image of a breast, and yet predict the channels between them poorly.
_OF_PREDICTING, _OF_PREDICTING_IN_2D = 0.18, 0.35
# One view or port is named if it leaves more than any image may, and so many times the median one.
_POORLY_FITTED, _STANDS_OUT = 0.38, 2.5
_MOST_EMPTY_MISFIT = 0.25  # of the empty scan: an image fits such an error as part of the object
# Shares of the image's contrast that lie at a bound.
_MOST_PINNED = 0.25  # at the upper one: the true values may be higher
_CLIPPED, _DENSE_TISSUE = 0.15, 40.0  # so much at a bound below this ε is wrong, however it fits
_MOSTLY_LOWEST = 0.5  # at the lower one; a breast's fat has less there
# The edge of the imaged region.
_PRESENT = 0.4  # |log ε| over the background's, from which a node holds an object
_MOST_AT_EDGE = 0.3  # of the edge, in 3D. An image mimics a change of gain there.
_CROSSING = 0.04  # of the edge: an object that holds more, and fits poorly, crosses it
_MOSTLY_AT_EDGE = 0.4  # of the object's nodes: then it lies outside, however well it fits

Contents = tuple[list[str], dict[str, float]]
"""Sentences on what an image holds, and the figures behind them."""


def judged(
    last: Iterate,
    residuals: Residuals,
    highest: float,
    findings: Sequence[str],
    notes: Sequence[str],
    contents: Contents,
) -> Verdict:
    """The verdict on the last iterate of a run. `highest` is the upper bound of its nodal ε.

    `findings` are those of the checks before the run. All but the `notes` among them are likely
    faults. With one, or with an image that presses on its bound, more than the model's own error
    is known to be at work, so less may be left over. `contents` are those of `contents_of`.
    """
    # A node counts as at a bound within 0.1 % of it, which allows for float32.
    contrast, whole = last.mesh.mass * abs(last.nodal_permittivity - 1), residuals.whole
    pinned = contrast @ (last.nodal_permittivity >= 0.999 * highest) / (contrast.sum() or 1)
    is_suspect = pinned > _MOST_PINNED or bool({*findings} - {*notes})
    evidence = {
        "unexplained": (replace(whole, model_error=0) if is_suspect else whole).unexplained,
        "structure": whole.structure,
        "pinned": float(pinned),
        "channels": float(whole.channels),
    }
    if residuals.held_out is not None:
        evidence["unpredicted"] = residuals.held_out.unexplained
        evidence["empty_misfit"] = residuals.empty_misfit
    evidence["tolerance"] = min(residuals.tolerance, _DOUBTFUL if is_suspect else 1)
    evidence |= contents[1]
    bound = highest * last.scene.background
    reasons = list(_reasons(last, residuals, evidence, bound, is_suspect))
    warnings = [*reasons, *findings, *contents[0], *_doubts(residuals, pinned, bound)]
    return Verdict(not reasons, tuple(dict.fromkeys(warnings)), evidence)


def _reasons(
    last: Iterate, residuals: Residuals, evidence: dict[str, float], bound: float, is_suspect: bool
) -> Iterator[str]:
    """Why the image cannot be trusted."""
    whole, tolerance, flat = residuals.whole, evidence["tolerance"], last.scene.flat
    yield from too_few(
        whole.channels, FEWEST_PAIRS[3 - flat] if residuals.is_scan else FEWEST_RECEIVERS
    )
    if whole.scattered == 0 and residuals.held_out is not None:
        yield "The scan does not differ from the empty scan at all. Check that they are two scans."
    predicting = _OF_PREDICTING_IN_2D if flat and not is_suspect else _OF_PREDICTING
    if evidence["unexplained"] > tolerance:
        yield (
            f"The image leaves {evidence['unexplained']:.0%} of the scattered signal unexplained, "
            f"beyond the noise; the model's own error accounts for {tolerance:.0%} at most. "
            f"{_remedy(last, residuals, evidence['pinned'])}"
        )
    elif evidence["pinned"] > _CLIPPED and bound < _DENSE_TISSUE:
        yield (
            f"The image is cut off by its upper bound, ε = {bound:.3g}, and spreads the object to "
            "make up for that. Raise `permittivity_max`."
        )
    elif evidence.get("unpredicted", 0) > np.hypot(predicting, tolerance):
        yield (
            "The image fits its data, but misses channels that were left out of the fit by "
            f"{evidence['unpredicted']:.0%}. Check that cables and gains were the same in "
            "both scans, and the antennas' table; or use more antennas."
        )
    elif evidence.get("at_edge", 0) > _MOST_AT_EDGE and not flat:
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


def _remedy(last: Iterate, residuals: Residuals, pinned: float) -> str:
    """The likeliest way to explain more of the data."""
    if residuals.whole.residual < residuals.whole.noise and last.noise_floor:
        return "The stated noise is too high, so the fit ended early. Correct it, or leave it out."
    if pinned > _MOST_PINNED:
        return (
            "It presses against its upper bound. Check the set-up; if it is right, raise "
            "`permittivity_max`, with `bounds` set to relative."
        )
    limits = "`iterations` and `refined_iterations`" if last.level else "`iterations`"
    more = f"raise {limits}, " if last.ran_out else ""
    walls = "" if residuals.is_scan else ", `walls`"
    return (
        f"Check the set-up (sources, positions, timing, scale, liquid{walls}); if it is right, "
        f"{more}lower `sampling_mm`, or use lower frequencies."
    )


def _doubts(residuals: Residuals, pinned: float, bound: float) -> Iterator[str]:
    """What a user should know even of an image that explains its data."""
    if not residuals.whole.has_signal:
        yield (
            "No scattered field stands out from the noise and the model's own error, so as far as "
            "these data can tell the scene is empty. Any pattern in the image is noise."
        )
    if pinned > _MOST_PINNED:
        yield (
            f"{pinned:.0%} of the image's contrast lies at the upper bound, ε = {bound:.3g}, so "
            "the true values there may be higher."
        )
    shares = {name: energies.unexplained for name, energies in residuals.parts.items()}
    limit = max(_STANDS_OUT * median(shares.values()), _POORLY_FITTED)
    if worst := ", ".join(name for name in shares if shares[name] > limit):
        yield (
            f"The image fits {worst} far worse than the rest. Check how that was connected and "
            "described, or leave it out."
        )


def contents_of(
    simulation: Simulation, model: np.ndarray, priors_gave_way: bool, fits_poorly: bool
) -> Contents:
    """What an image holds that its values do not tell: metal, a cut-off object, a prior's share.

    The model is (ε | σ, node), on the simulation's mesh.
    """
    scene, materials, mesh = simulation.scene, simulation.materials, simulation.mesh
    background, remarks, evidence = simulation.background, [], {}

    def where(weights: np.ndarray) -> str:
        x, y, z = scene.to_world(scene.nodes_mm(mesh)[weights.argmax()])
        return f"({x:z.0f}, {y:z.0f}, {z:z.0f}) mm"

    if priors_gave_way:
        evidence["priors_dropped"] = 1.0
        remarks.append(
            "The object does not look like tissue, so tissue's priors were dropped: ε was sought "
            "from 1 to 90, with σ free and no dispersion."
        )
    if not materials.conductivity_is_known:
        # Of σ's departure from the background, one part merely follows from ε by the tissue line.
        tied = ([m[0], materials.usual_conductivity(m[0])[0]] for m in (model, background))
        found, usual, drawn = (materials.as_reported(np.array(m))[1] for m in (model, *tied))
        parts = np.abs([usual - drawn, found - usual]) @ (mesh.mass * simulation.free)
        evidence["conductivity_from_prior"] = float(parts[0] / (parts.sum() or 1))
        if (metal := materials.is_like_metal(model)).any() and scene.scaling == "physical":
            remarks.append(
                f"Something conducts like metal at {where(metal * found)}. No wave enters it, so ε "
                "and σ there show only its place and size."
            )
    contrast, lowest = abs(np.log(model[0] / background[0])), materials.bounds[0]
    amounts = mesh.mass * contrast
    is_clipped = amounts @ (model[0] < 1.001 * lowest) > _MOSTLY_LOWEST * amounts.sum()
    if is_clipped and lowest < 1 < 0.99 * lowest * scene.background:
        remarks.append(
            f"Most of the object lies at the lower bound, ε = {lowest * scene.background:.3g}, so "
            "its true ε may be lower. Set `bounds` to relative, with a lower `permittivity_min`."
        )
    # The edge is the free nodes of the first mesh that lie beside fixed ones, outside a patient.
    free, contrast, base = (
        mesh.on_lattice(v, 0) for v in (simulation.free, contrast, background[0])
    )
    edge = free & ~ndimage.binary_erosion(free, border_value=1) & (base == 1)
    present = contrast > _PRESENT
    if edge.any():
        evidence["at_edge"] = float(present[edge].mean())
        is_outside = present[edge].sum() > _MOSTLY_AT_EDGE * present.sum()
        if is_outside or (fits_poorly and evidence["at_edge"] > _CROSSING):
            remarks.append(
                f"The object crosses the edge of the imaged region near {where(edge * contrast)}. "
                "What lies beyond is not modelled, and distorts the image. Move it inside the "
                "array."
            )
    return remarks, evidence
