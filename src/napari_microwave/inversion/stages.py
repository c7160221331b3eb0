"""When a stage ends, where to refine, and when to stop.

All of it follows from the noise, the mesh and the current image, never from a truth.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from napari_microwave.inversion.iterates import Iterate
from napari_microwave.inversion.options import Method, Refinement, Stopping
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.simulation.fits import Fit

FITTED = "the band is fitted well enough to hop to the next"

_REFINED_COST = 3  # of a gradient step on a refined mesh, which must earn as much more
_HOPPING_COST = 6  # likewise of a Gauss-Newton step, where higher frequencies are waiting
_POOR_MISFIT = 0.5 * 0.12**2  # of a scan, above the noise
_STEPS_BEFORE_REFINING = 3  # of Gauss-Newton on the whole band
# A mesh blurs an edge, which adds 1 to 3 % to an object's contrast. For each further refinement:
# the share of the liquid's ε below which that is much of the object's own, and the least liquid.
_NEEDS_AN_EDGE = (0.5, 4.0), (0.06, 40.0)
_RECENT = 3  # iterations over which progress is judged


def at_noise_floor(iterate: Iterate, spread: float, stopping: Stopping) -> bool:
    return stopping.stop_at_noise and iterate.misfit <= iterate.noise_floor * (1 + 2 * spread)


def excess(fit: Fit | Iterate, spread: float) -> float:
    """The misfit that is surely not noise, and a little more, so that progress has a measure."""
    surely = max(fit.misfit - fit.noise_floor * (1 + 2 * spread), 0)
    return surely + 0.2 * spread * fit.noise_floor


def fits_poorly(last: Iterate, spread: float, method: Method) -> bool:
    """Only Gauss-Newton comes near its minimum in a few steps, and only scans take it."""
    return method.optimiser == "gauss-newton" and excess(last, spread) > _POOR_MISFIT


def iteration_limit(level: int, method: Method) -> int:
    most = method.stopping.iterations
    return min(most, method.refinement.refined_iterations) if level and method.refinement else most


def stage_end(history: Sequence[Iterate], spread: float, after: int, method: Method) -> str:
    """Why the stage with these iterates ends now, or "". `after` it come so many more at most."""
    last, stopping = history[-1], method.stopping
    left = excess(last, spread)
    if at_noise_floor(last, spread, stopping):
        return "the misfit reached the noise floor"
    if last.gradient_norm <= stopping.gradient_tolerance:
        return "the gradient norm fell to θ"
    if last.iteration >= iteration_limit(last.level, method):
        return "the iteration limit was reached"
    if after and left < stopping.stage_reduction * excess(history[0], spread):
        return FITTED
    newton = method.optimiser == "gauss-newton"
    if newton and 0 < after <= method.refinements and last.iteration >= _STEPS_BEFORE_REFINING:
        return "the finer mesh will do the rest better"
    # The first steps of a stage are short: the optimiser has yet to learn the curvature.
    learning, window = (1, 1) if newton else (2 * _RECENT, _RECENT)
    if last.iteration >= learning:
        recent = history[-1 - window :]
        # After a poor fit, slow steps may be the way off a plateau.
        may_hop = newton and after > method.refinements and not fits_poorly(last, spread, method)
        # A slow step of Gauss-Newton on a refined mesh is often followed by better ones.
        cost = _HOPPING_COST if may_hop else _REFINED_COST if last.level and not newton else 1
        worthwhile = stopping.stagnation * left * cost
        if recent[0].misfit - last.misfit < window * worthwhile:
            return "the misfit stagnated"
        norms = [last.mesh.norm(iterate.nodal_permittivity) for iterate in recent]
        if np.abs(np.diff(norms)).max() < stopping.norm_tolerance * norms[-1]:
            return "‖ε‖ stabilised"
    return ""


def for_edges(method: Method, lowest: float, liquid: float) -> Method:
    """With the refinements that uniform objects need, whose `lowest` ε is over the `liquid`'s."""
    most = method.refinement.edge_refinements if method.refinement else 0
    more = sum(lowest < share and liquid > least for share, least in _NEEDS_AN_EDGE[:most])
    return replace(method, refinements=method.refinements + more)


def refinement_end(last: Iterate, former: Iterate | None, spread: float, method: Method) -> str:
    """Why the mesh of `last` is the final one, or "". `former` ended the mesh before."""
    if at_noise_floor(last, spread, method.stopping):
        return "the data are explained down to the noise"
    if method.refinement is None or last.level >= method.refinements:
        return f"{last.stage_ended} on the last mesh allowed"
    if last.gradient_norm < method.refinement.tol2:
        return "the gradient norm fell below tol₂"
    if former is not None:
        before = former.mesh.transfer(former.nodal_permittivity, last.mesh)
        if last.mesh.norm(last.nodal_permittivity - before) < method.refinement.tol1:
            return "ε changed by less than tol₁ between meshes"
    return ""


def indicator(
    mesh: Mesh, permittivity: np.ndarray, gradient: np.ndarray | None, refinement: Refinement
) -> tuple[np.ndarray, float] | None:
    """What refinement goes by (node,), and the value from which it marks a node.

    That is |hε| in Algorithm 4. Algorithm 5 goes by |g|, and gives None without it.
    """
    if refinement.refine_by_contrast is not None:
        gradient = mesh.local_step * (permittivity - refinement.refine_by_contrast)
    if gradient is None:
        return None
    values = np.abs(gradient)
    share = np.quantile(values, 1 - refinement.refined_share)
    return values, max(refinement.beta * values.max(), share)


def refined(mesh: Mesh, permittivity: np.ndarray, gradient: np.ndarray, method: Method) -> Mesh:
    """Refines where the `indicator` is largest."""
    found = method.refinement and indicator(mesh, permittivity, gradient, method.refinement)
    assert found
    return mesh.refined(found[0] >= found[1])
