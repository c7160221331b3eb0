"""When a stage ends, where to refine, and when to stop.

All of it follows from the noise, the mesh and the current image, never from a truth.
"""

from collections.abc import Sequence

import numpy as np

from napari_microwave.forward.fits import Fit
from napari_microwave.inversion.iterates import Iterate
from napari_microwave.model.mesh.mesh import Mesh
from napari_microwave.settings import Settings

_REFINED_COST = 3  # of an iteration on a refined mesh, which must earn as much more
_RECENT = 3  # iterations over which progress is judged


def at_noise_floor(iterate: Iterate, spread: float, settings: Settings) -> bool:
    return settings.stop_at_noise and iterate.misfit <= iterate.noise_floor * (1 + 2 * spread)


def excess(fit: Fit | Iterate, spread: float) -> float:
    """The misfit that is surely not noise, and a little more, so that progress has a measure."""
    surely = max(fit.misfit - fit.noise_floor * (1 + 2 * spread), 0)
    return surely + 0.2 * spread * fit.noise_floor


def iteration_limit(level: int, settings: Settings) -> int:
    return min(settings.iterations, settings.refined_iterations) if level else settings.iterations


def stage_end(history: Sequence[Iterate], spread: float, final: bool, settings: Settings) -> str:
    """Why the stage with these iterates ends now, or "". A `final` stage has none after it."""
    last = history[-1]
    left = excess(last, spread)
    if at_noise_floor(last, spread, settings):
        return "the misfit reached the noise floor"
    if last.gradient_norm <= settings.gradient_tolerance:
        return "the gradient norm fell to θ"
    if last.iteration >= iteration_limit(last.level, settings):
        return "the iteration limit was reached"
    if not final and left < settings.stage_reduction * excess(history[0], spread):
        return "the band is fitted well enough to widen it"
    # The first steps of a stage are short: the optimiser has yet to learn the curvature.
    learning, window = (1, 1) if settings.optimiser == "gauss-newton" else (2 * _RECENT, _RECENT)
    if last.iteration >= learning:
        recent = history[-1 - window :]
        worthwhile = settings.stagnation * left * (_REFINED_COST if last.level else 1)
        if recent[0].misfit - last.misfit < window * worthwhile:
            return "the misfit stagnated"
        norms = [last.mesh.norm(iterate.nodal_permittivity) for iterate in recent]
        if np.abs(np.diff(norms)).max() < settings.norm_tolerance * norms[-1]:
            return "‖ε‖ stabilised"
    return ""


def refinement_end(last: Iterate, former: Iterate | None, spread: float, settings: Settings) -> str:
    """Why the mesh of `last` is the final one, or "". `former` ended the mesh before."""
    if at_noise_floor(last, spread, settings):
        return "the data are explained down to the noise"
    if last.level >= settings.deepest_level:
        return f"{last.stage_ended} on the last mesh allowed"
    if last.gradient_norm < settings.tol2:
        return "the gradient norm fell below tol₂"
    if former is not None:
        before = former.mesh.transfer(former.nodal_permittivity, last.mesh)
        if last.mesh.norm(last.nodal_permittivity - before) < settings.tol1:
            return "ε changed by less than tol₁ between meshes"
    return ""


def indicator(iterate: Iterate, settings: Settings) -> tuple[np.ndarray, float] | None:
    """What refinement goes by (node,), and the value from which it marks a node.

    That is |hε| in Algorithm 4. Algorithm 5 goes by |g|, which only a stage's last iterate keeps.
    """
    if settings.algorithm != 5:
        return _thresholded(
            _contrast_indicator(iterate.mesh, iterate.nodal_permittivity, settings), settings
        )
    gradient = iterate.nodal_gradient
    return None if gradient is None else _thresholded(np.abs(gradient), settings)


def _contrast_indicator(mesh: Mesh, permittivity: np.ndarray, settings: Settings) -> np.ndarray:
    return np.abs(mesh.local_step * (permittivity - settings.refine_by_contrast))


def _thresholded(values: np.ndarray, settings: Settings) -> tuple[np.ndarray, float]:
    share = np.quantile(values, 1 - settings.refined_share)
    return values, max(settings.beta * values.max(), share)


def refined(mesh: Mesh, permittivity: np.ndarray, gradient: np.ndarray, settings: Settings) -> Mesh:
    """Refines where the `indicator` is largest."""
    by_gradient = settings.algorithm == 5
    values = np.abs(gradient) if by_gradient else _contrast_indicator(mesh, permittivity, settings)
    return mesh.refined(values >= _thresholded(values, settings)[1])
